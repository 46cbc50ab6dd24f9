"""An estimate with its draws. Every interval, band and p-value is read from one of these."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from econml_cqc._inference.answers import Z95, Bounds, Columns, critical_value
from econml_cqc._inference.buckets import DRAWS, drawn

_NORMAL_SCORES = ndtri(np.arange(1, DRAWS + 1) / (DRAWS + 1))
_RESOLVED = 4
"""Bounds further out than the draw with this many beyond it carry on at its distance per z, or
follow the last draws if those lie further. In a tie, that distance may be 0."""
_FARTHEST, _BISECTIONS = 40.0, 36
"""A z whose p-value is 0 in double precision."""
_BAND_DRAWS = 2000
_HUGE = 1e30


@dataclass(frozen=True)
class Draws:
    """Draws of an estimate at several points.

    A draw is a range, whose two ends are usually the same array. They differ where the data place
    a draw only roughly, and are infinite where it has no bound, as past a horizon.
    """

    estimate: np.ndarray
    """(points,): NaN where there is no answer."""
    low: np.ndarray
    high: np.ndarray
    """(points, DRAWS)."""

    @classmethod
    def exact(cls, values: np.ndarray) -> "Draws":
        same = np.broadcast_to(values[:, None], (len(values), DRAWS))
        return cls(values, same, same)

    @classmethod
    def without_draws(cls, values: np.ndarray) -> "Draws":
        """For a fit that has no intervals. Its bounds are NaN."""
        return replace(cls.exact(values * np.nan), estimate=values)

    @classmethod
    def between(cls, estimate: np.ndarray, ends: list[np.ndarray]) -> "Draws":
        """From the draws, or from both ends of their ranges in either order."""
        if len(ends) == 1:
            return cls(estimate, ends[0], ends[0])
        return cls(estimate, np.minimum(*ends), np.maximum(*ends))

    @classmethod
    def scattered(cls, parts: list[tuple["Draws", np.ndarray, np.ndarray]], size: int) -> "Draws":
        """The sum at so many points of (draws, their points, their weights)."""
        low = np.zeros((size, DRAWS))
        high = low if all(part.is_sharp for part, _, _ in parts) else low.copy()
        total = cls(np.zeros(size), low, high)
        for part, points, weights in parts:
            part = part.scaled(weights)
            total.estimate[points] += part.estimate
            low[points] += part.low
            if not total.is_sharp:
                high[points] += part.high
        return total

    @classmethod
    def joined(cls, parts: list["Draws"]) -> "Draws":
        if len(parts) == 1:
            return parts[0]
        low = high = np.concatenate([part.low for part in parts])
        if not all(part.is_sharp for part in parts):
            high = np.concatenate([part.high for part in parts])
        return cls(np.concatenate([part.estimate for part in parts]), low, high)

    @property
    def is_sharp(self) -> bool:
        return self.low is self.high

    def __len__(self) -> int:
        return len(self.estimate)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Draws":
        """Through a non-decreasing function of (points, k) values."""
        low = function(self.low)
        high = low if self.is_sharp else function(self.high)
        return Draws(function(self.estimate[:, None])[:, 0], low, high)

    def __getitem__(self, points: Any) -> "Draws":
        return self.map(lambda values: values[points])

    def __add__(self, other: "Draws") -> "Draws":
        low = self.low + other.low
        high = low if self.is_sharp and other.is_sharp else self.high + other.high
        return Draws(self.estimate + other.estimate, low, high)

    def __neg__(self) -> "Draws":
        low = -self.high
        return Draws(-self.estimate, low, low if self.is_sharp else -self.low)

    def __sub__(self, other: "Draws") -> "Draws":
        return self + -other

    def scaled(self, factors: np.ndarray) -> "Draws":
        """By a factor for each point, or one for all. None is 0."""
        if np.all(factors == 1):
            return self
        ends = [self.low] if self.is_sharp else [self.low, self.high]
        return Draws.between(factors * self.estimate, [factors[:, None] * end for end in ends])

    def averaged(self, weights: np.ndarray) -> "Draws":
        """From n·m points to m: the sum over the n rows, with positive weights."""
        return self.map(lambda v: np.tensordot(weights, v.reshape(len(weights), -1, v.shape[1]), 1))

    def clipped(self, least: Any, most: Any) -> "Draws":
        if np.all(np.isinf(least)) and np.all(np.isinf(most)):
            return self
        return replace(self.map(lambda v: np.clip(v, least, most)), estimate=self.estimate)

    def opened(self, below: Any, above: Any) -> "Draws":
        """With no lower bound on the draws marked `below`, and no upper on those marked `above`."""
        if not (np.any(below) or np.any(above)):
            return self
        low, high = np.where(below, -np.inf, self.low), np.where(above, np.inf, self.high)
        return replace(self, low=low, high=high)

    def bounds(self, z: Any) -> Bounds:
        """The percentiles at z normal standard errors, widened if need be to hold the estimate."""
        # 0 − x, since −x would print a zero as −0.0.
        lower, upper = _percentile(self._sorted[0], z), 0 - _percentile(self._sorted[1], z)
        # A comparison with NaN is false, so a missing estimate or draw changes nothing.
        estimate = self.estimate
        return np.where(estimate < lower, estimate, lower), np.where(
            estimate > upper, estimate, upper
        )

    def stderr(self) -> np.ndarray:
        """What makes a normal 95% interval as wide as this one."""
        lower, upper = self.bounds(Z95)
        return (upper - lower) / (2 * Z95)

    def columns(self, z: float) -> Columns:
        lower, upper = self.bounds(z)
        return {"effect": self.estimate, "stderr": self.stderr(), "lower": lower, "upper": upper}

    def zscore(self, value: np.ndarray) -> np.ndarray:
        """The z at which the interval reaches the value: positive if the value lies below it."""
        near, far = np.zeros(len(value)), np.full(len(value), _FARTHEST)
        for _ in range(_BISECTIONS):
            lower, upper = self.bounds(middle := (near + far) / 2)
            inside = (lower <= value) & (value <= upper)
            near, far = np.where(inside, near, middle), np.where(inside, middle, far)
        return np.sign(self.estimate - value) * near + 0.0

    def largest_errors(self) -> np.ndarray:
        """Draws of the largest standardised error, by normals with these points' correlations."""
        lower, upper = (end[:, None] for end in self.bounds(_NORMAL_SCORES[-1 - _RESOLVED]))
        inner = np.where(np.isfinite(self.low), self.low, self.high)
        inner = np.ma.masked_invalid(np.clip(inner, lower, upper))
        errors = (inner - inner.mean(axis=1, keepdims=True)).filled(0)
        size = np.linalg.norm(errors, axis=1, keepdims=True)
        varies = inner.ptp(axis=1).filled(0) > 0
        directions = (errors[varies] / size[varies]).astype(np.float32)
        return np.abs(directions @ _band_normals()).max(axis=0, initial=0)

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower ends, and minus the upper ends, each increasing."""
        least = np.sort(self.low, axis=1)
        return least, -(least if self.is_sharp else np.sort(self.high, axis=1))[:, ::-1]


@dataclass(frozen=True)
class Compared:
    """Draws of the two outcomes that an effect compares."""

    first: Draws
    second: Draws

    @classmethod
    def joined(cls, parts: list["Compared"]) -> "Compared":
        return cls(Draws.joined([p.first for p in parts]), Draws.joined([p.second for p in parts]))

    @classmethod
    def normal(cls, centres: np.ndarray, first: np.ndarray, effect: np.ndarray) -> "Compared":
        """From both outcomes, (2, points), and the drawn errors of the first and of the effect."""
        one, other = centres[0][:, None] + first, centres[1][:, None] + first + effect
        return cls(Draws(centres[0], one, one), Draws(centres[1], other, other))

    def __iter__(self) -> Any:
        return iter((self.first, self.second))

    def __getitem__(self, points: Any) -> "Compared":
        return Compared(self.first[points], self.second[points])

    def about(self, estimates: np.ndarray) -> "Compared":
        """With these estimates, (2, ...), in the place of the draws' own centres."""
        pairs = zip(self, estimates, strict=True)
        return Compared(*(replace(arm, estimate=values.ravel()) for arm, values in pairs))

    @property
    def effect(self) -> Draws:
        return self.second - self.first

    @property
    def lift(self) -> Draws:
        """second/first − 1. A draw whose denominator has crossed 0 has no bounds, which makes the
        percentiles Fieller's (1954) interval. Where neither outcome is negative, as for risks, a
        denominator of 0 only takes away the upper bound."""
        sign = np.where(self.first.estimate < 0, -1.0, 1.0)
        below, above = (arm.scaled(sign) for arm in self)
        ratios = [_ratio(a, b) for a in (above.low, above.high) for b in (below.low, below.high)]
        low, high = np.min(ratios, axis=0), np.max(ratios, axis=0)
        drawn = ~(np.isnan(below.low) | np.isnan(above.low))
        unbounded = drawn & (np.isnan(low) | (below.low < 0) | (below.estimate == 0)[:, None])
        least = np.where((below.low >= 0) & (above.low >= 0), 0.0, -np.inf)
        # An infinite lower end could not be interpolated between.
        low = np.where(unbounded, least, np.minimum(low, _HUGE))
        high = np.where(unbounded, np.inf, np.maximum(high, -_HUGE))
        return Draws(lift(self.first.estimate, self.second.estimate), low - 1, high - 1)

    def change(self, relative: bool) -> Draws:
        return self.lift if relative else self.effect


def lift(untreated: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """Infinite where only the untreated outcome is 0, and NaN where both are."""
    return _ratio(treated, untreated) - 1


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return above / (below + 0.0)  # which turns −0 into 0


def as_normal(moves: np.ndarray, stderr: np.ndarray) -> np.ndarray:
    """Normal draws with that standard error, in the order of `moves`, (points, DRAWS).

    Their percentiles are the normal interval exactly, and they still add to other draws.
    """
    scores = np.empty(moves.shape)
    np.put_along_axis(scores, np.argsort(moves, axis=1), _NORMAL_SCORES, axis=1)
    return scores * np.reshape(stderr, (-1, 1))


def normal_errors(errors: np.ndarray) -> np.ndarray:
    """`as_normal`, for errors by bucket, (points, buckets)."""
    return as_normal(drawn(errors), np.linalg.norm(errors, axis=1))


def refit_draws(estimates: np.ndarray, refits: np.ndarray) -> Compared:
    """Normal draws about two outcomes, (2, points), from the bootstrap's, (refits, 2, points).

    Their spread is taken about the estimate, so that the bias of shrinkage counts too.
    """
    errors = np.diff(refits - estimates, axis=1, prepend=0).transpose(1, 2, 0) / np.sqrt(
        len(refits)
    )
    normals = np.random.default_rng(2).standard_normal((len(refits), DRAWS))
    first, effect = (as_normal(e @ normals, np.linalg.norm(e, axis=1)) for e in errors)
    return Compared.normal(estimates, first, effect)


def band_critical_value(largest_errors: Iterable[np.ndarray], alpha: float) -> float:
    """The z at which the intervals at all the points hold at once."""
    largest = np.max(list(largest_errors), axis=0)
    return max(critical_value(alpha), float(np.quantile(largest, 1 - alpha)))


def _percentile(ordered: np.ndarray, z: Any) -> np.ndarray:
    """Of increasing draws, z normal standard errors below their median."""
    z = np.broadcast_to(z, len(ordered))
    # A level that falls on an order statistic must not miss it by rounding.
    position = np.interp(-z, _NORMAL_SCORES, np.arange(DRAWS)).round(9)
    last, resolved = (_order_statistic(ordered, at) for at in (position, position.clip(_RESOLVED)))
    further = np.maximum(z / -_NORMAL_SCORES[_RESOLVED] - 1, 0)
    with np.errstate(invalid="ignore"):
        return np.fmin(last, resolved + further * (resolved - ordered[:, DRAWS // 2]))


def _order_statistic(ordered: np.ndarray, position: np.ndarray) -> np.ndarray:
    point = np.arange(len(ordered))
    below, above = (ordered[point, end(position).astype(np.intp)] for end in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(below), below, below + position % 1 * (above - below))


@cache
def _band_normals() -> np.ndarray:
    return np.random.default_rng(1).standard_normal((DRAWS, _BAND_DRAWS), np.float32)
