"""The ranks at which a projection takes the scores, and what the surface says of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from econml_cqc._designs.limits import horizon_under
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._scores.cdf import CDFScore
from econml_cqc._surface.surface import SurfaceAt

_RANKS_PER_FOURTH_ROOT = 7
"""A straight line between K tail-dense ranks misses an exponential tail's CDF by 1.2/K². With
K = 7·ν^(1/4), for ν rows near x, that is a quarter of a standard error at the rank 0.99."""
_MOST_TIES = 4
"""The largest ties get thresholds of their own, if they hold more than a step of the grid."""
_SPREAD_RANKS = np.array([0.02, 0.98])
_SPREAD_RANGE = (0.1, 10.0)
"""No row is taken to be more than ten times as narrow, or as wide, as a typical one. The spread
only weighs the rows, so this bound costs at most some efficiency."""
LAST_RANK = float(tables.ASKED_LEVELS[0])
"""The share of a distribution that lies beyond each end of its table."""


@dataclass(frozen=True)
class Grid:
    ranks: np.ndarray
    corners: tuple[np.ndarray, ...]
    """For each arm, the unfolded ends of its largest ties and any horizon. A CDF bends there, so
    their ranks at each x join the grid."""
    local_rows: float
    """ν: an arm's effective rows for each term of the basis."""
    typical_spread: float
    stretch: float
    """The later arm's spread over the earlier arm's."""

    @classmethod
    def place(cls, at: SurfaceAt, scores: Sequence[CDFScore], local_rows: float) -> "Grid":
        """`at` holds some rows of the population."""
        size = _count_ranks(local_rows)
        by_arm = zip(scores, at.surface.unfolded, strict=True)
        levels = at.surface.reference.levels
        spreads = np.diff(at.folded(at.quantiles(_SPREAD_RANKS))).mean(axis=(1, 2))
        return cls(
            ranks=tables.tail_dense(np.linspace(0, 1, size)),
            corners=tuple(_corners(score, scale, 1 / size) for score, scale in by_arm),
            local_rows=local_rows,
            typical_spread=max(float(np.median(_central_width(at.table, levels))), 1e-300),
            stretch=float(spreads[1] / spreads[0]) if spreads[0] > 0 else 1.0,
        )

    @classmethod
    def for_one(cls, score: CDFScore, scale: OutcomeScale, local_rows: float) -> "Grid":
        """For a single distribution, whose surface is the score's table."""
        size, widths = _count_ranks(local_rows), _central_width(score.table, tables.LEVELS)
        ranks, corners = (
            tables.tail_dense(np.linspace(0, 1, size)),
            _corners(score, scale, 1 / size),
        )
        return cls(ranks, (corners,), local_rows, max(float(np.median(widths)), 1e-300), 1.0)

    @property
    def size(self) -> int:
        return len(self.ranks) + sum(map(len, self.corners))

    def thresholds(self, quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From both arms' quantiles at the ranks: thresholds (2, n, size), and ranks (n, size)."""
        thresholds, ranks = [quantiles], [np.broadcast_to(self.ranks, quantiles.shape[1:])]
        for arm in np.flatnonzero([len(corners) for corners in self.corners]):
            table, other = quantiles[[arm, 1 - arm]].astype(np.float32)
            corners = np.clip(self.corners[arm], quantiles[arm, :, :1], quantiles[arm, :, -1:])
            ranks.append(tables.cdf(table, corners, self.ranks))
            pair = corners, tables.quantile(other, ranks[-1], self.ranks)
            thresholds.append(np.array(pair[::-1] if arm else pair))
        if len(ranks) == 1:
            return quantiles, ranks[0]
        return np.concatenate(thresholds, axis=2), np.hstack(ranks)

    def means(self, at: SurfaceAt, quantiles: np.ndarray) -> np.ndarray:
        """(2, n): the surface's mean in the earlier arm, and its mean effect."""
        steps = np.diff(self.ranks)
        pairs = zip(at.surface.unfolded, quantiles, strict=True)
        return np.diff([scale.integral(values, steps) for scale, values in pairs], 1, 0, prepend=0)

    def spread(self, at: SurfaceAt) -> np.ndarray:
        """(n,): of the untreated outcome, over that at a typical x."""
        return self.spread_of(at.table, at.surface.reference.levels)

    def spread_of(self, table: np.ndarray, levels: np.ndarray = tables.LEVELS) -> np.ndarray:
        return np.clip(_central_width(table, levels) / self.typical_spread, *_SPREAD_RANGE)

    def smoother(self) -> np.ndarray:
        """(ranks, ranks): averages a correction over neighbouring ranks (Kaplan and Sun, 2017).

        With z a rank's normal score, a small shift and stretch of a normal distribution move its
        CDF by φ(z)·(a + b·z). That form is fitted locally, by a normal kernel in z whose bandwidth
        is the usual one for a CDF from ν rows, (4/ν)^(1/3) (Azzalini, 1981). Only the surface's
        error is smoothed, so the bias is a small part of that error, and vanishes as ν grows.
        """
        inner = self.ranks[1:-1]
        z, bandwidth = ndtri(inner), (4 / self.local_rows) ** (1 / 3)
        density, gaps = np.exp(-(z**2) / 2), z - z[:, None]
        kernel = np.exp(-((gaps / bandwidth) ** 2) / 2) * np.gradient(z)
        weight = kernel * density**2 / (inner * (1 - inner))
        first, second = (np.sum(weight * gaps**power, axis=1, keepdims=True) for power in (1, 2))
        weight *= 1 - first * gaps / np.maximum(second, 1e-300)
        smoother = np.eye(len(self.ranks))
        smoother[1:-1, 1:-1] = weight / weight.sum(1, keepdims=True) * density[:, None] / density
        return smoother


def _count_ranks(local_rows: float) -> int:
    return max(len(tables.LEVELS), int(_RANKS_PER_FOURTH_ROOT * local_rows**0.25))


def _central_width(table: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return np.diff(tables.quantile(table, _SPREAD_RANKS, levels))[:, 0]


def _corners(score: CDFScore, scale: OutcomeScale, least_share: float) -> np.ndarray:
    corners = (
        [scale.interval(np.array([horizon_under(scale.bounds[1])]))[1]] if scale.capped else []
    )
    if len(scale.values):
        tie = np.minimum(np.searchsorted(scale.tops, score.high), len(scale.tops) - 1)
        inside = (scale.bottoms[tie] < score.high) & (score.high <= scale.tops[tie])
        shares = np.bincount(tie, score.inverse_weight * inside, len(scale.tops))
        largest = np.argsort(-shares, kind="stable")[:_MOST_TIES]
        largest = largest[shares[largest] > least_share * score.inverse_weight.sum()]
        above_floor = largest[scale.values[largest] > scale.bounds[0]]
        corners += [scale.tops[largest], scale.bottoms[above_floor]]
    return np.unique(np.concatenate([np.zeros(0), *corners]))
