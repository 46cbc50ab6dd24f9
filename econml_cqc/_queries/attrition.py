"""`attrition_bounds`: what can be said if outcomes are not missing at random."""

from typing import Any

import numpy as np

from econml_cqc._fitting.pipeline import Fit
from econml_cqc._inference.answers import critical_value
from econml_cqc._queries.asking import Bounds, ask
from econml_cqc._queries.tabulating import grids


def attrition_bounds(fit: Fit, quantile: Any, alpha: float | None, T0: Any, T1: Any) -> Bounds:
    if alpha is not None:
        critical_value(alpha)
    query = ask(fit, None, **grids(quantile=quantile), T0=T0, T1=T1, tabulated=True).query
    if fit.lee_bounds is not None:
        levels = None if quantile is None else query.values[0]
        lower, upper = fit.lee_bounds[query.fitted_pair](levels, alpha)
        lower, upper = (-upper, -lower) if query.reverse else (lower, upper)
    elif alpha is None:  # no outcome is missing, so the bounds meet
        lower, upper = fit.answers.effects(query)[[0, 0]]
    else:
        lower, upper = (end[0] for end in fit.answers.uncertainty(query).interval(alpha))
    return (lower, upper) if np.ndim(quantile) else (float(lower[0]), float(upper[0]))
