"""The shift and scale of a straight comparator, in the data's units."""

from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._fitting.pipeline import Fit


def coefficient_table(fit: Fit, T0: Any, T1: Any) -> pd.DataFrame:
    if not fit.options.model.straight:
        raise ValueError(
            f"model_final={type(fit.options.model).__name__} has no coefficients to read. Fit with "
            "model_final='linear' or 'shift', or ask comparator() for values of g."
        )
    pair = fit.schema.arm_pair(T0, T1)
    if pair[0] >= pair[1]:
        raise ValueError(
            f"Coefficients run from an earlier arm to a later one in {list(fit.schema.arms)}, as "
            "the inverse of such a map is not linear in x. Reorder the arms with categories=."
        )
    surface = fit.answers.surface(pair)
    features, outcome = surface.features, surface.scales[0]
    # g is bilinear, so its values at these corners give every coefficient.
    corners = np.vstack([np.zeros(len(features.names)), np.eye(len(features.names))])
    at_zero, at_one = surface.curve(corners, np.array([0.0, 1.0])).T
    table = np.column_stack([at_zero, at_one - at_zero])
    table[1:] = (table[1:] - table[0]) / features.scale[:, None]
    table[1:][np.abs(table[1:]) * features.scale[:, None] < 1e-14] = 0
    table[0] -= features.centre @ table[1:]
    table[:, 0] = outcome.scale * table[:, 0] - outcome.centre * table[:, 1]
    table[0, 0] += outcome.centre
    return pd.DataFrame(table, index=["intercept", *features.names], columns=["shift", "scale"])
