"""Piecewise-linear CDFs at several sites, each in many draws: how they are made and read."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from econml_cqc._designs.limits import horizon_under
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._numeric.compiled import at_least, at_most, kernel, plain
from econml_cqc.statistics import Distribution

_ROUNDING = 1e-9
"""A sum of weights that meets a level exactly must not pass it by rounding."""


@dataclass(frozen=True)
class CDFs:
    """Straight lines through (value, level). A value that is repeated is a jump."""

    values: np.ndarray
    """(sites, k), never decreasing."""
    ends: np.ndarray
    """(sites, 2, draws): where each CDF starts from 0 and reaches 1."""
    levels: np.ndarray
    """(sites, k + 2, draws): at the start, the values and the end."""
    scale: OutcomeScale | None
    """The scale that the values are unfolded on; None if they are in the data's units."""

    @classmethod
    def of(cls, values: np.ndarray, levels: np.ndarray, scale: OutcomeScale | None) -> "CDFs":
        """One for each site, from levels (sites, k).

        A doubly robust CDF may dip, or leave [0, 1]. Sorting and clipping it never adds error
        (Chernozhukov, Fernández-Val and Galichon, 2010).
        """
        whole = np.ones((len(values), levels.shape[1] + 2, 1))
        whole[:, 0], whole[:, 1:-1, 0] = 0, np.clip(np.sort(levels, axis=1), 0, 1)
        return cls(values, values[:, [0, -1], None], whole, scale)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        """At (sites, m) values: (sites, m, draws)."""
        out = np.empty((*values.shape, self.levels.shape[2]))
        _cdf(plain(self.values), plain(self.ends), self.levels, plain(values), out)
        return out

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        """The least value that reaches each level, (sites, m, draws or 1): (sites, m, draws)."""
        out = np.empty((*levels.shape[:2], self.levels.shape[2]))
        _quantile(plain(self.values), plain(self.ends), self.levels, plain(levels), out)
        return out

    def unfolded(self, outcomes: np.ndarray) -> np.ndarray:
        """Outcomes on the values' scale, each at the top of its tie."""
        return outcomes if self.scale is None else self.scale.interval(outcomes)[1]

    def folded(self, values: np.ndarray) -> np.ndarray:
        return values if self.scale is None else self.scale.fold(values)

    def means(self) -> np.ndarray:
        """(sites,): of the first draw, for unfolded values."""
        values = np.column_stack([self.ends[:, 0, 0], self.values, self.ends[:, 1, 0]])
        averages = cast(OutcomeScale, self.scale).averages(values)
        return np.sum(averages * np.diff(self.levels[..., 0]), axis=1)

    def distribution(self, site: int) -> Distribution:
        """One site's draws, in the data's units."""
        inner, (start, end), levels = self.values[site], self.ends[site], self.levels[site]
        if self.scale is not None and len(corners := _corners(self.scale, inner[0], inner[-1])):
            one = CDFs(inner[None], self.ends[[site]], levels[None], None)
            levels = np.sort(np.vstack([levels, one.cdf(corners[None])[0]]), axis=0)
            inner = np.sort(np.r_[inner, corners])
        middle = np.broadcast_to(self.folded(inner), (len(start), len(inner)))
        values = np.column_stack([self.folded(start), middle, self.folded(end)])
        return Distribution(values, np.ascontiguousarray(levels.T, float))


def _corners(scale: OutcomeScale, least: float, most: float) -> np.ndarray:
    """The unfolded values between these two at which folding bends or jumps."""
    ends = [*scale.bounds, horizon_under(scale.bounds[1])] if scale.capped else scale.bounds
    bounds = scale.interval(np.array([end for end in ends if np.isfinite(end)]))[1]
    just_inside = np.nextafter(scale.bottoms, np.inf)
    corners = np.unique(np.r_[scale.bottoms, just_inside, scale.tops, bounds])
    return corners[(least < corners) & (corners < most)]


def drawn_levels(
    offset: np.ndarray,
    numerator: np.ndarray,
    moves: np.ndarray,
    inflation: np.ndarray,
    denominator: np.ndarray,
    order: np.ndarray,
    beyond: np.ndarray,
    spread: np.ndarray,
    lean: int,
) -> np.ndarray:
    """offset + (numerator + inflation·move)/denominator, made into CDFs: (sites, k + 2, draws).

    Args:
        offset: (sites, k).
        numerator: (sites, k).
        moves: (sites, k, draws).
        inflation: (sites, k).
        denominator: (sites, draws).
        order: (sites, k): the columns, by increasing threshold.
        beyond: (sites, 2, draws): the weight that is added in each tail.
        spread: (sites, 2, k): the share of each that lies below each threshold, in order.
        lean: 0 sorts the levels. −1 and 1 give the CDFs whose quantiles are where the levels first
            and last cross. If a level is at least τ at y, the first crossing is at most y, and if
            it is below τ the last lies beyond y. So the two hold every y at which the test of
            F(y) = τ accepts.
    """
    out = np.empty((len(offset), offset.shape[1] + 2, moves.shape[2]), np.float32)
    parts = (offset, numerator, moves, inflation, 1 / denominator, beyond, spread)
    _drawn_levels(*(plain(part, np.float32) for part in parts), plain(order, np.intp), lean, out)
    return out


@kernel
def _drawn_levels(
    offset: np.ndarray,
    numerator: np.ndarray,
    moves: np.ndarray,
    inflation: np.ndarray,
    reciprocal: np.ndarray,
    beyond: np.ndarray,
    spread: np.ndarray,
    order: np.ndarray,
    lean: int,
    out: np.ndarray,
) -> None:
    size, draws = moves.shape[1:]
    zero, one = np.float32(0), np.float32(1)
    for site in range(len(out)):
        levels, divide = out[site], reciprocal[site]
        for k in range(size):
            column = order[site, k]
            base, top, move = offset[site, column], numerator[site, column], moves[site, column]
            level, factor = levels[k + 1], inflation[site, column]
            for d in range(draws):
                level[d] = at_most(at_least(base + (top + factor * move[d]) * divide[d], zero), one)
        if lean:
            _envelope(levels[1:-1], lean)
        else:
            _sort_columns(levels[1:-1])
        below, above = beyond[site, 0], beyond[site, 1]
        share = one / (one + below + above)
        for k in range(size):
            level, of_below, of_above = levels[k + 1], spread[site, 0, k], spread[site, 1, k]
            for d in range(draws):
                level[d] = (level[d] + of_below * below[d] + of_above * above[d]) * share[d]
        for d in range(draws):
            levels[0, d], levels[size + 1, d] = zero, one


@kernel
def _sort_columns(levels: np.ndarray) -> None:
    """Insertion sort, of all the draws at once. They are nearly in order, so few rows move far."""
    for last in range(1, len(levels)):
        for k in range(last, 0, -1):
            lower, upper, swaps = levels[k - 1], levels[k], np.int32(0)
            for d in range(len(lower)):
                one, other = lower[d], upper[d]
                swaps |= np.int32(one > other)
                lower[d], upper[d] = at_most(one, other), at_least(one, other)
            if not swaps:
                break


@kernel
def _envelope(levels: np.ndarray, lean: int) -> None:
    size, draws = levels.shape
    for k in range(1, size):
        if lean < 0:
            for d in range(draws):
                levels[k, d] = at_least(levels[k, d], levels[k - 1, d])
        else:
            for d in range(draws):
                levels[size - 1 - k, d] = at_most(levels[size - 1 - k, d], levels[size - k, d])


@kernel
def _cdf(
    values: np.ndarray, ends: np.ndarray, levels: np.ndarray, at: np.ndarray, out: np.ndarray
) -> None:
    size = values.shape[1]
    for site in range(len(out)):
        for m in range(at.shape[1]):
            value, passed = at[site, m], 0
            while passed < size and values[site, passed] <= value:
                passed += 1
            for d in range(out.shape[2]):
                start = values[site, passed - 1] if passed else ends[site, 0, d]
                end = values[site, passed] if passed < size else ends[site, 1, d]
                along = 1.0 if value >= end else 0.0
                if start < value < end:
                    along = (value - start) / (end - start)
                below, above = levels[site, passed, d], levels[site, passed + 1, d]
                out[site, m, d] = below * (1 - along) + above * along


@kernel
def _quantile(
    values: np.ndarray, ends: np.ndarray, levels: np.ndarray, at: np.ndarray, out: np.ndarray
) -> None:
    size = values.shape[1]
    for site in range(len(out)):
        for m in range(at.shape[1]):
            for d in range(out.shape[2]):
                level = at[site, m, at_most(d, at.shape[2] - 1)]
                passed, span = 0, size + 1
                while span > 1:
                    half = span // 2
                    passed += half * (levels[site, passed + half, d] < level - _ROUNDING)
                    span -= half
                below, above = np.float64(levels[site, passed, d]), levels[site, passed + 1, d]
                along = at_most(
                    at_least((level - below) / at_least(above - below, 1e-300), 0.0), 1.0
                )
                start = values[site, passed - 1] if passed else ends[site, 0, d]
                end = values[site, passed] if passed < size else ends[site, 1, d]
                out[site, m, d] = start + along * (end - start)
