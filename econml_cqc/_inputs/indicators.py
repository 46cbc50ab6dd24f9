"""X as `pd.get_dummies(X, drop_first=True)` gives it.

EconML's tree interpreters fit a tree to the X that they ask us about, so that X cannot hold text.
The policy interpreter also turns it into a bare array before we see it.
"""

from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._inputs.columns import Columns
from econml_cqc._inputs.wording import listing
from econml_cqc.exceptions import warn


def from_indicators(X: Any, columns: Columns) -> Any:
    """X in the fit's own columns, if it has indicators in place of categories; or else as it is."""
    names = list(columns.feature_names)
    if not columns.levels:
        return X
    if isinstance(X, pd.DataFrame) and len(X.columns) == len(names) and set(X) == set(names):
        encoded = X[names].to_numpy(dtype=float)
        return columns.decode(encoded) if _is_encoded(encoded, columns) else X
    has_text = any(isinstance(v, str) for levels in columns.levels.values() for v in levels)
    if not (has_text and isinstance(X, np.ndarray) and X.dtype.kind in "biuf"):
        return X
    if X.shape[1:] != (len(names),):
        return X
    # pandas moves the indicators behind the numbers, and other encoders leave them in place.
    moved = sorted(names, key=lambda name: name not in columns.names)
    orders = [names] if moved == names else [moved, names]
    readings = [(order, X[:, list(map(order.index, names))]) for order in orders]
    readings = [reading for reading in readings if _is_encoded(reading[1], columns)]
    if len(readings) != 1:
        raise ValueError(
            f"X is an array of numbers, but the fit had text in {listing(list(columns.levels))}, "
            "and it is not clear which columns are indicators. Pass a frame; or for EconML's "
            "interpreters, fit on pd.get_dummies(X, drop_first=True) and pass them the same."
        )
    ((order, encoded),) = readings
    warn(
        f"X is an array of numbers, so its columns are read as {listing(order)}. If they are "
        "anything else, the effects are wrong."
    )
    return columns.decode(encoded)


def _is_encoded(matrix: np.ndarray, columns: Columns) -> bool:
    source = np.array(columns.source)
    blocks = (matrix[:, source == columns.names.index(name)] for name in columns.levels)
    return all(np.isin(block, (0, 1)).all() and (block.sum(axis=1) <= 1).all() for block in blocks)
