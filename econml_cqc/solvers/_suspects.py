"""The groups that a debiased estimate frees on a hint, far short of what selects them.

A term of two or three standard errors is often not selected, and then biases an interval that holds
it at 0. Freeing every such term would widen every interval. So each of c suspects gets the odds

    O = (1.5/c) · p(score | v = 8·u) / p(score | v = 0),

where u is the sampling variance of its best-known direction, and is freed by the variance u·O³.
That is a test, but a smooth one: nothing jumps when the data change a little.
"""

import numpy as np

from econml_cqc._numeric.shrinkage import Shrinkage

_SIGNAL_TO_NOISE = 8.0
"""A term of about three standard errors, where selection does worst."""
_TOTAL_ODDS, _STEEPNESS = 1.5, 3
"""They add a few percent to an interval where no suspect matters. More would hold a bump's peak
better; `examples/benchmarks/points.py` measures both."""
_CERTAIN = 50.0


def suspected_variances(chosen: Shrinkage) -> np.ndarray:
    """(groups,): the variance by which each is freed, at most its `suspected`."""
    prior = chosen.prior
    suspects, freed = np.flatnonzero(prior.suspected), np.zeros(len(prior.sizes))
    if not len(suspects):
        return freed
    group = np.repeat(np.arange(len(prior.sizes)), prior.sizes)
    # Groups on the suspects' own coefficients are left out, or they would take up the evidence.
    touched = prior.directions[np.isin(group, suspects)].any(axis=0)
    rivals = np.bincount(group, prior.directions[:, touched].any(axis=1)) > 0
    others = prior.covariance((chosen.variances + prior.kept) * ~rivals)
    left = np.linalg.solve(
        np.eye(len(others)) + chosen.precision @ others, np.c_[chosen.precision, chosen.score]
    )
    for suspect in suspects:
        directions = prior.directions[group == suspect]
        information, axes = np.linalg.eigh(directions @ left[:, :-1] @ directions.T)
        score, unit = axes.T @ directions @ left[:, -1], 1 / max(information[-1], 1e-12)
        variance = _SIGNAL_TO_NOISE * unit
        inflation = 1 + variance * np.maximum(information, 0)
        log_factor = np.sum(variance * score**2 / inflation - np.log(inflation)) / 2
        log_odds = min(log_factor + np.log(_TOTAL_ODDS / len(suspects)), _CERTAIN)
        freed[suspect] = min(unit * np.exp(_STEEPNESS * log_odds), prior.suspected[suspect])
    return freed
