"""Athey and Imbens's (2006) bounds for a tied outcome, for the whole treated group."""

from dataclasses import replace
from typing import cast

import numpy as np

from econml_cqc._designs.changes_report import ChangesReport
from econml_cqc._fitting.pipeline import Fit
from econml_cqc._inference import limits
from econml_cqc._model_free.cell import Cell
from econml_cqc._model_free.distribution import CDFs, rearranged
from econml_cqc._surface.comparator import Query


def tie_bounds(fit: Fit, query: Query) -> tuple[np.ndarray, np.ndarray]:
    """(m,) each: the doubly robust CDF is moved as each end of the ties moves the plug-in."""
    report, comparator = cast(ChangesReport, fit.report), fit.comparators[0, 1]
    untreated, treated = limits.reported(comparator, replace(query, answered_by="everyone"))[:, 0]
    if query.kind == "mean":
        ends = untreated + report.mean_shifts[:, None]
    else:
        own = cast(Cell, comparator.population).arms[0].estimate()
        steps = (
            np.searchsorted(report.outcomes, own.values[::2], side) for side in ("left", "right")
        )  # type: ignore[call-overload]
        levels = rearranged(own.levels + report.cdf_shifts[:, np.column_stack(list(steps)).ravel()])
        ends = CDFs(own.values, levels).quantile(query.values[0])
    effects = treated - np.vstack([ends, untreated])
    return effects.min(axis=0), effects.max(axis=0)
