"""Covariates that fix the follow-up and say nothing of the time, such as a trial's entry date.

Given such a column, some rows have no chance of being followed to the horizon, and a censoring
model that uses it gives enormous weights at the edge of their follow-up. Censoring need only be
independent given the covariates that predict the time (van der Laan and Gruber, 2010). So the
default censoring model leaves the column out, and the model of the time keeps it.
"""

import numpy as np
from scipy.special import chdtri
from scipy.stats import rankdata

from econml_cqc._nuisance.additive import slopes_prior
from econml_cqc._nuisance.survival.grid import TimeGrid
from econml_cqc._nuisance.survival.kaplan_meier import kaplan_meier
from econml_cqc._nuisance.survival.likelihood import Likelihood
from econml_cqc._nuisance.weights import design_effect, scaled_to_information
from econml_cqc._numeric.shrinkage import posterior_covariance

_END_SHARES, _FEWEST_AT_AN_END = (0.03, 0.1), 20
_HEAVIER = 10
"""A column fixes the follow-up if the rows at one end need so many times the average weight."""
_LEVEL = 0.01
"""Of the test that a column predicts the time."""


def needless_for_censoring(
    data: np.ndarray,
    times: np.ndarray,
    weight: np.ndarray,
    cluster: np.ndarray | None,
    arm: np.ndarray,
    grid: TimeGrid,
) -> np.ndarray:
    """Such columns of the standardised `data`. `times` is (n, 2): the time, and the event."""
    time, event = np.minimum(times[:, 0], grid.horizon), times[:, 1] * (times[:, 0] <= grid.horizon)

    def followed(rows: np.ndarray | slice) -> float:
        return float(kaplan_meier(time[rows], event[rows], weight[rows]).uncensored[-1])

    least = followed(slice(None)) / _HEAVIER
    fixing = np.flatnonzero([any(followed(end) < least for end in _ends(x)) for x in data.T])
    if not len(fixing):
        return fixing
    arms = [np.flatnonzero(arm == k) for k in np.unique(arm)]
    squares = sum(
        _score_tests(
            data[rows],
            fixing,
            times[rows],
            weight[rows],
            None if cluster is None else cluster[rows],
            grid,
        )
        for rows in arms
    )
    return fixing[squares < chdtri(2 * len(arms), _LEVEL)]


def _ends(values: np.ndarray) -> list[np.ndarray]:
    """Masks of the lowest rows, and of the highest."""
    ordered = np.sort(values)
    sizes = {
        min(max(int(share * len(values)), _FEWEST_AT_AN_END), len(values)) for share in _END_SHARES
    }
    return [end for k in sizes for end in (values <= ordered[k - 1], values >= ordered[-k])]


def _score_tests(
    data: np.ndarray,
    tested: np.ndarray,
    times: np.ndarray,
    weight: np.ndarray,
    cluster: np.ndarray | None,
    grid: TimeGrid,
) -> np.ndarray:
    """χ² for a quadratic in each tested column's rank, given the rest, in a model of the time."""
    spans = grid.spans(times[:, 0], times[:, 1], False)
    if not spans.seen.any():
        return np.zeros(len(tested))
    weight = scaled_to_information(weight) / design_effect(1.0 * spans.passed, weight, cluster)
    rest = np.c_[np.ones(len(data)), np.delete(data, tested, axis=1)]
    ranks = rankdata(data[:, tested], axis=0) / len(data) - 0.5
    size, prior = rest.shape[1], slopes_prior(rest.shape[1] - 1)
    null, full = (
        Likelihood.of("proportional odds", design, spans, weight, len(grid.single))
        for design in (rest, np.c_[rest, ranks, ranks**2])
    )
    at = null.maximised(prior, null.start(np.zeros(size)))
    coefficients = np.pad(at.coefficients, (0, 2 * len(tested)))
    information, score, _ = full.profile(at._replace(coefficients=coefficients))
    gradient = (score - information @ coefficients)[size:]
    explained = posterior_covariance(prior, information[:size, :size]) @ information[:size, size:]
    variance = information[size:, size:] - information[size:, :size] @ explained
    pairs = np.arange(2 * len(tested)).reshape(2, -1).T
    return np.array(
        [gradient[p] @ np.linalg.pinv(variance[np.ix_(p, p)], 1e-8) @ gradient[p] for p in pairs]
    )
