"""Which view of the covariates a user's model gets.

A model that works on the encoded array must get those same numbers, and one that picks columns
must get the user's own. Its settings suggest an order, and the first view that works is kept.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from sklearn.compose import ColumnTransformer, make_column_selector

from econml_cqc._inputs import Columns
from econml_cqc._inputs.views import Kind, View, has_names
from econml_cqc._nuisance import wrappers
from econml_cqc._nuisance.frozen import frozen_views

Result = TypeVar("Result")

# Code from elsewhere may read a frame otherwise than an array, and give no error:
# `pd.DataFrame(Z, columns=names)` labels an array, but fills a frame with missing values.
_READ_BOTH_ALIKE = (
    "builtins",
    "lightgbm",
    "numpy",
    "pandas",
    "quantile_forest",
    "scipy",
    "sklearn",
    "xgboost",
)


def views_for(model: Any, columns: tuple[Columns, ...], argument: str) -> list[View]:
    """The views to try for a nuisance model, best first."""
    if views := frozen_views(model, columns, argument):
        return views
    if not has_names(columns):
        return [View()]
    parts = list(wrappers.contents(model, into_frozen=True))
    kinds: tuple[Kind, ...] = ("encoded", "array", "own")
    if any(map(wrappers.is_frozen, parts)) or not all(map(_reads_both_alike, parts)):
        kinds = ("array", "own", "encoded")
    elif picks_by_type(model) or any(map(_picks_by_name, parts)):
        kinds = ("own", "encoded", "array")
    return [View(columns, kind) for kind in kinds]


def picks_by_type(model: Any) -> bool:
    """Shown the encoded columns, which are all floats, such a model would pick wrongly."""
    return any(isinstance(part, make_column_selector) for part in wrappers.contents(model, True))


def first_that_works(views: Sequence[View], attempt: Callable[[View], Result]) -> Result:
    """If none does, the error is that of the first, which suits the model best."""
    errors = []
    for view in views:
        try:
            return attempt(view)
        except MemoryError:
            raise
        except Exception as error:
            errors.append(error)
    raise errors[0]


def _reads_both_alike(part: Any) -> bool:
    home = getattr(part, "__module__", None) or type(part).__module__
    return home.partition(".")[0] in _READ_BOTH_ALIKE


def _picks_by_name(part: Any) -> bool:
    if isinstance(part, ColumnTransformer):
        picked = [entry[2] for entry in part.transformers]
    else:
        picked = [getattr(part, "categorical_features", None)]
    names = (name for each in picked for name in np.ravel(np.asarray(each, dtype=object)))
    return any(isinstance(name, str) and name != "from_dtype" for name in names)
