"""Categories in an encoded matrix, so that no level is treated as the baseline."""

import numpy as np


def factors(matrix: np.ndarray) -> list[np.ndarray]:
    """The columns in runs: each alone, but for neighbouring indicators that exclude each other.

    They are found from the values, so dummies that the user made count as a category too.
    """
    raised = matrix > matrix.min(axis=0)
    binary = (~raised | (matrix == matrix.max(axis=0))).all(axis=0)
    runs: list[list[int]] = []
    for column in range(matrix.shape[1]):
        last = runs[-1] if runs else []
        if (
            last
            and binary[[last[0], column]].all()
            and not raised[raised[:, column]][:, last].any()
        ):
            last.append(column)
        else:
            runs.append([column])
    return [np.array(columns) for columns in runs]


def dropped_levels(matrix: np.ndarray) -> list[np.ndarray]:
    """The runs of two or more indicators that leave out a level, whose own is 1 less their sum."""
    least = matrix.min(axis=0)
    return [
        run
        for run in factors(matrix)
        if len(run) > 1 and (matrix[:, run] == least[run]).all(axis=1).any()
    ]
