"""Kitagawa's (2015) test: if the instrument is valid, compliers have no negative probability.

The sets are the ranges between quantiles of the always-takers, or of the never-takers. The
statistic is the most negative z-score, and is judged as if every set's probability were 0.
"""

import numpy as np
import pandas as pd

from econml_cqc._designs.complier_report import CUTS, ComplierReport
from econml_cqc._numeric.arrays import matrix_root

_DRAWS = 10_000
_LEAST_ERROR = 0.2
"""Of the median standard error. A set with almost no rows would have a z that is not normal."""


def check_probabilities(
    report: ComplierReport, arms: tuple, rng: np.random.Generator
) -> pd.DataFrame:
    """A row for each set, with the least likely first. `p_value` allows for all the others."""
    size = len(CUTS) + 1
    starts, stops = np.triu_indices(size + 1, 1)
    within = (starts[:, None] <= np.arange(size)) & (np.arange(size) < stops[:, None])
    sums = np.kron(np.eye(4), within)
    mass, root = sums @ report.masses.ravel(), sums @ matrix_root(report.covariance)
    stderr = np.linalg.norm(root, axis=1)
    stderr = np.maximum(stderr, max(_LEAST_ERROR * float(np.median(stderr)), 1e-9))
    least = np.sort(
        (root / stderr[:, None] @ rng.standard_normal((root.shape[1], _DRAWS))).min(axis=0)
    )
    ranks, block = np.r_[0, CUTS, 1], np.repeat(np.arange(4), len(starts))
    table = pd.DataFrame(
        {
            "arm": [arms[k] for k in block // 2],
            "given_covariates": block % 2 == 1,
            "from_rank": np.tile(ranks[starts], 4),
            "to_rank": np.tile(ranks[stops], 4),
            "probability": mass,
            "stderr": stderr,
            "p_value": (1 + np.searchsorted(least, mass / stderr, side="right")) / (1 + _DRAWS),
        }
    )
    return table.iloc[np.argsort(mass / stderr, kind="stable")].reset_index(drop=True)
