"""Each row's reward under each arm, for a statistic of the whole population.

The mean and a share are sums over rows. A quantile or a tail mean is not, but once its threshold t
is known, a rule improves it by raising Σ −ψ_d(t), or the integral of that over the tail.

One quantile of a sample is noisy, and a search would chase that noise. So a rule is chosen for an
average of the quantiles at nearby levels (Sheather and Marron, 1990). The kernel is normal in the
levels' normal scores, with the bandwidth for a CDF from ν rows, (4/ν)^(1/3) (Azzalini, 1981).
"""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from econml_cqc._nuisance.table import tail_dense
from econml_cqc._numeric.arrays import effective_size
from econml_cqc._queries.gains.rules import NetScore
from econml_cqc.statistics import Distribution, Mean, Quantile, ShareBelow, TailMean

GOALS = (Mean, Quantile, ShareBelow, TailMean)
_KNOTS = 160
_KERNEL = ndtri((np.arange(33) + 0.5) / 33)


class Goal:
    """A statistic that is to be raised, or with `sign` −1, lowered."""

    def __init__(self, statistic: Any, sign: int, arms: tuple[NetScore, ...]) -> None:
        self.statistic, self.sign = statistic, sign
        self.total_weight = arms[0].score.target_weight.sum()
        self.is_sum = isinstance(statistic, Mean | ShareBelow)
        self.bandwidth = (4 / min(effective_size(arm.score.inverse_weight) for arm in arms)) ** (
            1 / 3
        )
        if isinstance(statistic, Mean):
            self.scores = np.column_stack([arm.mean() for arm in arms])
        elif isinstance(statistic, ShareBelow):
            self.scores = np.hstack(
                [arm.cdf(np.array([statistic.threshold], float)) for arm in arms]
            )
        else:
            # Each outcome is rounded to the nearest knot, which leaves ties where they are.
            self.knots = _place_knots(arms)
            middles = (self.knots[1:] + self.knots[:-1]) / 2
            self.scores = np.stack([arm.cdf(middles).astype(np.float32) for arm in arms], axis=1)

    def value(self, rule: np.ndarray) -> float:
        """Of each row's arm, times the sign."""
        if self.is_sum:
            return float(self.sign * self._mean_score(rule))
        distribution = self._distribution(rule)
        if isinstance(self.statistic, Quantile):
            levels = ndtr(ndtri(self.statistic.level) + self.bandwidth * _KERNEL)
            return float(self.sign * np.mean([distribution.quantile(level) for level in levels]))
        return float(self.sign * self.statistic(distribution))

    def rewards(self, rule: np.ndarray) -> np.ndarray:
        """(n, arms), at the threshold that this rule has."""
        if self.is_sum:
            return self.sign * self.scores
        edge = self._distribution(rule).quantile(self.statistic.level)
        knot, weights = int(np.abs(self.knots - edge).argmin()), np.diff(self.knots)
        if isinstance(self.statistic, Quantile):
            # A quantile rises as F falls at it, and falls as F rises just below it.
            z = ndtri(np.clip(self._levels(rule), 1e-12, 1 - 1e-12))
            z -= z[np.clip(knot - (self.sign < 0), 0, len(weights) - 1)]
            weights = weights * np.exp(-((z / self.bandwidth) ** 2) / 2)
            weights /= weights.sum()
        else:
            weights = weights * (
                (np.arange(len(weights)) < knot) == (self.statistic.side == "lower")
            )
        return -self.sign * (self.scores @ weights.astype(np.float32)).astype(float)

    def _mean_score(self, rule: np.ndarray) -> Any:
        return self.scores[np.arange(len(rule)), rule].sum(axis=0, dtype=float) / self.total_weight

    def _levels(self, rule: np.ndarray) -> np.ndarray:
        """The CDF between each knot and the next."""
        return np.clip(np.sort(self._mean_score(rule)), 0, 1)

    def _distribution(self, rule: np.ndarray) -> Distribution:
        levels = np.r_[0, self._levels(rule), 1]
        return Distribution(self.knots.repeat(2), levels.repeat(2)[1:-1])


def _place_knots(arms: tuple[NetScore, ...]) -> np.ndarray:
    outcomes = np.concatenate([arm.jumps() for arm in arms])
    knots = np.quantile(outcomes, tail_dense(np.linspace(0, 1, _KNOTS)), method="nearest")
    return np.unique(np.r_[knots, [arm.scale.bounds[1] for arm in arms if arm.scale.capped]])
