"""Athey and Imbens's (2006) bounds for a tied outcome, for the whole treated group.

The doubly robust CDF is moved as each end of the ties moves the plug-in. A bound is a step function
of the ranks at which the controls' ties end, so it has no standard error. For its interval those
ranks are moved outwards as far as is plausible, and the rest of the error comes from the draws, at
the level that is left (Berger and Boos, 1994).
"""

from dataclasses import replace

import numpy as np

from econml_cqc._designs.changes_report import ChangesReport
from econml_cqc._designs.time_map import MARGIN_ALPHA
from econml_cqc._inference.answers import Answers, Bounds, Measure, critical_value
from econml_cqc._inference.draws import Draws
from econml_cqc._inference.score_answers import ScoreAnswers
from econml_cqc._surface.query import Query
from econml_cqc.statistics import Distribution


def tie_bounds(answers: Answers, report: ChangesReport, query: Query) -> Bounds:
    """(m,) each."""
    untreated, treated = answers.outcomes(replace(query, answered_by="everyone"))[:, 0]
    if query.kind == "mean":
        ends = untreated + report.mean_shifts[:2, None]
    else:
        estimate = answers.population((0, 1))[0]
        ends = np.vstack([_quantiles(estimate, report, end, query.values[0]) for end in (0, 1)])
    effects = treated - np.vstack([ends, untreated])
    return effects.min(axis=0), effects.max(axis=0)


def tie_interval(answers: Answers, report: ChangesReport, query: Query, alpha: float) -> Bounds:
    """(m,) each: it holds both bounds with a chance of at least 1 − alpha."""
    if not (isinstance(answers, ScoreAnswers) and len(report.mean_shifts) > 2):
        raise ValueError(
            "alpha needs the sampling error of the ties' ranks, which a fit stored by an earlier "
            "release does not hold. Fit it again."
        )
    if not answers.has_intervals:
        raise ValueError("This fit has no intervals. Refit with inference='auto' or 'bootstrap'.")
    critical_value(alpha)
    spent = MARGIN_ALPHA * bool(report.mean_shifts.any())
    if alpha <= spent:
        raise ValueError(f"alpha={alpha!r} must exceed {spent}, which the ties' ranks take up.")
    query, z = replace(query, answered_by="everyone"), critical_value(alpha - spent)
    untreated, treated = answers.draws(query)

    def moved(end: int) -> Draws:
        if query.kind == "mean":
            return untreated + Draws.exact(report.mean_shifts[[end]])
        measure = Measure(lambda d: _quantiles(d, report, end, query.values[0]), of_ranks=True)
        return answers.measured(query, measure).first

    versions = [untreated, moved(2), moved(3)] if spent else [untreated]
    lower, upper = np.swapaxes([(treated - version).bounds(z) for version in versions], 0, 1)
    return lower.min(axis=0), upper.max(axis=0)


def _quantiles(
    untreated: Distribution, report: ChangesReport, end: int, levels: np.ndarray
) -> np.ndarray:
    """(..., m): with every tied row put at that end, which is a row of `cdf_shifts`."""
    values = untreated.values
    # A knot is given twice: for P(Y < y), and then for P(Y ≤ y).
    is_top = np.diff(values, append=np.inf) > 0
    below, up_to = (np.searchsorted(report.outcomes, values, side) for side in ("left", "right"))
    shifted = untreated.levels + report.cdf_shifts[end, np.where(is_top, up_to, below)]
    moved = Distribution(values, np.clip(np.sort(shifted), 0, 1))
    return np.stack([moved.quantile(level) for level in levels], axis=-1)
