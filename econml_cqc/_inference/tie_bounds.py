"""Athey and Imbens's (2006) bounds for a tied outcome, for the whole treated group."""

from dataclasses import replace

import numpy as np

from econml_cqc._designs.changes_report import ChangesReport
from econml_cqc._inference.answers import Answers
from econml_cqc._inference.cdfs import CDFs
from econml_cqc._surface.query import Query


def tie_bounds(
    answers: Answers, report: ChangesReport, query: Query
) -> tuple[np.ndarray, np.ndarray]:
    """(m,) each: the doubly robust CDF is moved as each end of the ties moves the plug-in."""
    untreated, treated = answers.outcomes(replace(query, answered_by="everyone"))[:, 0]
    if query.kind == "mean":
        ends = untreated + report.mean_shifts[:, None]
    else:
        estimate = answers.population((0, 1))[0]
        knots = estimate.values[::2]
        steps = np.c_[
            np.searchsorted(report.outcomes, knots),
            np.searchsorted(report.outcomes, knots, "right"),
        ]
        moved = estimate.levels + report.cdf_shifts[:, steps.ravel()]
        cdfs = CDFs.of(np.tile(estimate.values, (2, 1)), moved, None)
        ends = cdfs.quantile(np.tile(query.values[..., None], (2, 1, 1)))[..., 0]
    effects = treated - np.vstack([ends, untreated])
    return effects.min(axis=0), effects.max(axis=0)
