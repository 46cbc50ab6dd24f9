"""The estimate: the surface, moved just enough to lie near the corrected distributions.

The surface has much less error than F̃ where it is right, and F̃ shows where it is not. So only the
part of a correction that passes 1.5 of its standard errors is applied, which is limited translation
(Efron and Morris, 1972). That is done to the earlier arm's rank, and to the gap between the two
arms' ranks; and likewise to the means. What those two leave of the later arm's correction may add
up to more, so that is held too.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from econml_cqc._inference.answers import Z95
from econml_cqc._inference.cdfs import CDFs
from econml_cqc._inference.projection import PooledVariance, Projection
from econml_cqc._nuisance import table as tables
from econml_cqc._numeric.compiled import kernel, plain
from econml_cqc._surface.query import Query
from econml_cqc._surface.surface import SurfaceAt

HELD_WITHIN = 1.5
"""Standard errors. Below 1.96 the estimate lies inside its interval; and a right surface is moved
at only 13% of points, by 0.06 standard errors on average."""
FINE_RANKS = tables.tail_dense(np.linspace(0, 1, 201))
"""At which a whole distribution is read. No step between them holds 1% of it."""


@dataclass(frozen=True)
class Tolerances:
    """Variances of the corrections. Each pair is for the earlier arm, then for the arms' gap."""

    of_ranks: tuple[PooledVariance, ...]
    of_means: np.ndarray
    """(2, terms, terms)."""
    of_denominator: np.ndarray | None
    mean_shifts: np.ndarray
    """(2,): in spreads, what makes the surface's means average to the scores' means. The equations
    for g see only ranks, so they say little of the far tail, where a skewed mean lies."""
    reach: tuple[float, float]
    """The range of the outcomes, and half as much again on each side. A surface that passes it,
    at a row far out in some column, is extrapolating."""
    holds_effect: bool = True
    of_later_ranks: PooledVariance | None = None

    def of_untreated_alone(self) -> "Tolerances":
        """For a parametric model, whose g is reported as it is."""
        return replace(self, holds_effect=False, of_later_ranks=None, reach=(-np.inf, np.inf))


@dataclass(frozen=True)
class Held:
    """The estimate at n rows of X."""

    at: SurfaceAt
    projection: Projection
    tolerances: Tolerances

    def outcomes(self, query: Query) -> np.ndarray:
        """(2, n, m), in the data's units."""
        at = self.at
        if query.kind == "y0":
            given = at.given(query)
            untreated = at.inverse(given) if query.reverse else given
            before = at.rank(untreated)
            after = self._rank_at(self._level_at(before, query.reverse), not query.reverse)
            beyond = untreated - np.clip(untreated, at.table[:, :1], at.table[:, -1:])
            moved = at.untreated(after) + beyond
            return at.matched(query, moved if query.reverse else at.curve(moved))
        if query.kind == "mean":
            outcomes = self._means()[..., None]
        else:
            first, second = (at.untreated(self._rank_at(query.values, arm)) for arm in (0, 1))
            outcomes = at.folded(np.array([first, at.curve(second)]))
        return np.clip(outcomes, *self.tolerances.reach)[query.order]

    def ranks(self, query: Query) -> np.ndarray:
        return np.clip(self._level_at(self.at.rank_of(query), query.reverse), 0, 1)

    def cdfs(self) -> list[CDFs]:
        ranks = np.broadcast_to(FINE_RANKS, (len(self.at.features), len(FINE_RANKS)))
        by_arm = zip(self.at.quantiles(FINE_RANKS), self.at.surface.scales, strict=True)
        return [
            CDFs.of(np.sort(quantiles), self._level_at(ranks, arm), scale)
            for arm, (quantiles, scale) in enumerate(by_arm)
        ]

    def _means(self) -> np.ndarray:
        """(2, n)."""
        at, grid, tolerances = self.at, self.projection.grid, self.tolerances
        scales = at.surface.unfolded
        if np.isfinite([scale.bounds for scale in scales]).all():
            # A bounded outcome has no far tail: its mean is the area over its reported CDF.
            return np.array([cdfs.means() for cdfs in self.cdfs()])
        shifts = tolerances.mean_shifts[:, None]
        corrections = self.projection.means @ self._basis.T - shifts * self.denominator[0]
        excess = _excess(corrections, self._variance(tolerances.of_means)) * self.denominator[1]
        fitted = grid.means(at, at.unfolded_quantiles(grid.ranks))
        means = (fitted + grid.spread(at) * (shifts + excess)).cumsum(axis=0)
        return np.array([np.clip(m, *scale.bounds) for m, scale in zip(means, scales, strict=True)])

    @cached_property
    def _basis(self) -> np.ndarray:
        return self.projection.basis(self.at.modifiers, self.at.features)

    def _variance(self, covariance: np.ndarray) -> np.ndarray:
        return np.maximum(np.sum(self._basis @ covariance * self._basis, axis=-1), 0)

    @cached_property
    def denominator(self) -> tuple[np.ndarray, np.ndarray]:
        """D; and 1/D, or 0 where D may be 0 and the corrections say nothing."""
        coefficients, covariance = self.projection.denominator, self.tolerances.of_denominator
        if coefficients is None or covariance is None:
            return (np.ones(len(self._basis)),) * 2
        value = self._basis @ coefficients
        return value, 1 / np.where(value > Z95 * np.sqrt(self._variance(covariance)), value, np.inf)

    @cached_property
    def _levels(self) -> np.ndarray:
        """(2, n, ranks): each arm's CDF at the surface's quantiles. It may leave [0, 1]."""
        ranks, tolerances = self.projection.grid.ranks, self.tolerances
        by_arm = [self._basis @ terms[:, : len(ranks)] for terms in self.projection.cdfs]
        variance = np.array([pooled.at(self._basis) for pooled in tolerances.of_ranks])
        excess = _excess(np.diff(by_arm, axis=0, prepend=0), variance)
        excess[1] *= tolerances.holds_effect
        if tolerances.of_later_ranks is not None:
            left = by_arm[1] - excess.sum(axis=0)
            excess[1] += _excess(left, tolerances.of_later_ranks.at(self._basis))
        return np.sort(ranks + excess.cumsum(axis=0) * self.denominator[1][:, None], axis=2)

    def _level_at(self, rank: np.ndarray, arm: int) -> np.ndarray:
        return _interpolate(rank, self.projection.grid.ranks[None], self._levels[int(arm)])

    def _rank_at(self, level: np.ndarray, arm: int) -> np.ndarray:
        return _interpolate(level, self._levels[int(arm)], self.projection.grid.ranks[None])


def _excess(correction: np.ndarray, variance: np.ndarray) -> np.ndarray:
    limit = HELD_WITHIN * np.sqrt(variance)
    return correction - np.clip(correction, -limit, limit)


def _interpolate(at: np.ndarray, along: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`np.interp` in each row. `along` or `values` may be one row for all."""
    out = np.empty(at.shape)
    _interpolate_rows(plain(at), plain(along), plain(values), out)
    return out


@kernel
def _interpolate_rows(
    at: np.ndarray, along: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    last = along.shape[1] - 1
    for i in range(len(at)):
        x, y = along[min(i, len(along) - 1)], values[min(i, len(values) - 1)]
        for m in range(at.shape[1]):
            k, span = 0, last
            while span > 1:
                half = span // 2
                k += half * (x[k + half] <= at[i, m])
                span -= half
            share = (at[i, m] - x[k]) / max(x[k + 1] - x[k], 1e-300)
            out[i, m] = y[k] + min(max(share, 0.0), 1.0) * (y[k + 1] - y[k])
