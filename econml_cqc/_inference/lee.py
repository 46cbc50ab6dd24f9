"""Lee's (2009) bounds, for those whose outcome would be seen in either arm.

If the treatment moves being seen in one direction only, they are a share k_a = min(q₀, q₁)/q_a of
those seen in arm a, where q_a = P(seen under a). At worst they are its lowest or its highest k_a.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from econml_cqc._inference.answers import Bounds, critical_value
from econml_cqc._inference.buckets import drawn
from econml_cqc._inference.draws import Draws


@dataclass(frozen=True)
class SeenArm:
    """Sums of AIPW scores in each bucket, which is the last axis."""

    outcomes: np.ndarray
    """(k,), never decreasing. The CDF is straight between them."""
    below: np.ndarray
    """(k, buckets): of S·1{Y ≤ t}."""
    seen: np.ndarray
    """Of S."""
    population: np.ndarray

    def draws(self, inflation: float) -> tuple[np.ndarray, np.ndarray]:
        """The CDF of those seen, (k, 1 + DRAWS), and q. The first column is the estimate."""

        def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
            value = above.sum(axis=-1, keepdims=True) / below.sum()
            moves = inflation * drawn((above - value * below) / below.sum())
            return np.concatenate([value, value + moves], axis=-1)

        levels = np.sort(ratio(self.below, self.seen).clip(0, 1), axis=0)
        levels[0], levels[-1] = 0, 1
        return levels, ratio(self.seen, self.population).clip(1e-6)


@dataclass(frozen=True)
class LeeBounds:
    arms: tuple[SeenArm, SeenArm]
    inflation: float
    """The small-sample factor."""

    def __call__(self, levels: np.ndarray | None, alpha: float | None) -> Bounds:
        """For the later arm less the earlier: at those quantiles, or on the mean."""
        cdfs, shares = zip(*(arm.draws(self.inflation) for arm in self.arms), strict=True)
        kept = np.minimum(*shares) / np.array(shares)
        (lowest0, highest0), (lowest1, highest1) = (
            [_trimmed(arm.outcomes, cdf, start, share, levels) for start in (0, 1 - share)]
            for arm, cdf, share in zip(self.arms, cdfs, kept, strict=True)
        )
        lower, upper = (
            Draws.between(end[:, 0], [end[:, 1:]])
            for end in (lowest1 - highest0, highest1 - lowest0)
        )
        if alpha is None:
            return lower.estimate, upper.estimate
        stderr = np.maximum(np.maximum(lower.stderr(), upper.stderr()), 1e-300)
        z = [_critical_value(width, alpha) for width in (upper.estimate - lower.estimate) / stderr]
        return lower.bounds(np.array(z))[0], upper.bounds(np.array(z))[1]


def _trimmed(
    outcomes: np.ndarray,
    cdf: np.ndarray,
    start: np.ndarray | float,
    share: np.ndarray,
    levels: np.ndarray | None,
) -> np.ndarray:
    """(m, draws): quantiles, or the mean, of the ranks from `start` to `start` + `share`."""
    if levels is not None:
        return np.array([_quantile(outcomes, cdf, start + share * level) for level in levels])
    ends = (_quantile(outcomes, cdf, rank) for rank in (start + 0 * share, start + share))
    values, ranks = np.clip(outcomes[:, None], *ends), np.clip(cdf, start, start + share)
    return np.sum(np.diff(ranks, axis=0) * (values[1:] + values[:-1]) / 2, 0, keepdims=True) / share


def _quantile(outcomes: np.ndarray, cdf: np.ndarray, rank: np.ndarray) -> np.ndarray:
    # A sum of weights that meets the rank exactly must not miss it by rounding.
    above = np.clip(np.sum(cdf < rank - 1e-7, axis=0), 1, len(cdf) - 1)
    low, high = (cdf[k, np.arange(len(rank))] for k in (above - 1, above))
    along = np.clip((rank - low) / np.maximum(high - low, 1e-12), 0, 1)
    return outcomes[above - 1] + along * (outcomes[above] - outcomes[above - 1])


def _critical_value(width: float, alpha: float) -> float:
    """Imbens and Manski's (2004), for bounds so many standard errors apart. The effect is near one
    end at most, so it falls from the two-sided value to the one-sided."""
    two_sided = critical_value(alpha)
    return brentq(lambda z: ndtr(z + width) - ndtr(-z) - (1 - alpha), -10, two_sided + 1)
