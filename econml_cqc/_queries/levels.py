"""The quantiles that are shown when none are named."""

import numpy as np

from econml_cqc._fitting.pipeline import Fit

_USUAL = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


def default_levels(fit: Fit) -> np.ndarray:
    """The usual five, unless every arm has one same outcome over most of the ranks. No effect can
    show there, so the five are then spread over the other ranks."""
    if not fit.answers.has_population:
        return _USUAL
    first, last = _ranks_of_shared_tie(fit)
    rest = 1 - (last - first)
    if not 0 < rest < 0.5:
        return _USUAL
    levels = _USUAL * rest
    levels = np.where(levels <= first, levels, levels + last - first)
    # The fewest decimals that keep the five apart, and short of 0 and 1.
    return np.round(levels, int(np.ceil(-np.log10(_USUAL[0] * rest * 2))))


def _ranks_of_shared_tie(fit: Fit) -> tuple[float, float]:
    """The ranks at which every arm's quantile is the control arm's median. A tie that holds most
    of the ranks holds that one."""
    others = range(1, len(fit.schema.arms))
    arms = [arm for other in others for arm in fit.answers.population((0, other))]
    tie = float(arms[0].quantile(0.5))
    if tie > (fit.diagnostics.horizon or np.inf):
        return 0.0, 0.0
    first = max(float(arm.cdf(np.nextafter(tie, -np.inf))) for arm in arms)
    return first, max(first, min(float(arm.cdf(tie)) for arm in arms))
