"""Answers at values of X that no row had, where cells held every row and no surface was fitted."""

import numpy as np

from econml_cqc._numeric.levels import factors

_MAIN_EFFECT = 0.25
"""The variance of one column's effect, beside that of their common level. Interactions get its
powers, so a combination that is missing is filled in mostly from main effects."""
_NEGLIGIBLE = 1e-8


def interpolation_weights(keys: np.ndarray, features: np.ndarray) -> np.ndarray:
    """(n, cells), summing to 1 in each row: ordinary kriging with a product of Brownian kernels.

    On a full grid of cells that is linear interpolation in each column. It is flat past them.
    """
    least, most = keys.min(axis=0), keys.max(axis=0)
    span, runs = np.where(most > least, most - least, 1), factors(keys)

    def kernel(rows: np.ndarray) -> np.ndarray:
        product = np.ones((len(rows), len(keys)))
        for run in runs:  # any two levels of a category are equally far apart
            gaps = np.abs(rows[:, None, run] - keys[:, run]) / span[run]
            product *= 1 - _MAIN_EFFECT * gaps.max(axis=2)
        return np.column_stack([product, np.ones(len(rows))])

    system = np.vstack([kernel(keys), np.r_[np.ones(len(keys)), 0]])
    weights = np.linalg.solve(system, kernel(np.clip(features, least, most)).T)[:-1].T
    return np.where(np.abs(weights) > _NEGLIGIBLE, weights, 0)
