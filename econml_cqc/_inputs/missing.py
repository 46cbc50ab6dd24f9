"""Outcomes that are missing: NaN in Y, under `missing_outcomes="at_random"`."""

from dataclasses import replace

import numpy as np

from econml_cqc._inputs.dataset import Dataset


def with_placeholders(data: Dataset) -> Dataset:
    """With the column "seen", and a finite placeholder for each missing outcome.

    No model is fitted to a placeholder, and every score gives it the weight 0. It is a copy of an
    outcome with the same arm and labels, so that no range changes.
    """
    seen = ~np.isnan(data.outcome)
    if seen.all():
        return data
    outcome = np.where(seen, data.outcome, data.outcome[seen][0] if seen.any() else 0.0)
    stratum = data.arm
    for name, levels in data.extra_levels.items():
        stratum = stratum * len(levels) + data.extras[name]
    return replace(data, outcome=outcome[donors(seen, stratum)]).with_extras(seen=seen)


def donors(seen: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """(n,): for a missing row, a seen one in its stratum, if there is any; or else the row."""
    rows = np.arange(len(seen))
    for code in np.unique(stratum[~seen]):
        present, absent = (np.flatnonzero((stratum == code) & side) for side in (seen, ~seen))
        if len(present):
            rows[absent] = present[np.arange(len(absent)) * len(present) // len(absent)]
    return rows
