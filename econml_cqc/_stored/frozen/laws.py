"""The sampling uncertainty of estimates at several points, in the forms that it takes.

Each gives its bounds at z normal standard errors, which need not be symmetric. Its `loadings`,
(points, k), write each error, or its linear part, in k independent standard normals. Laws with the
same `source` share those normals.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._stored.frozen.cells import multipliers

Z95 = float(ndtri(0.975))
_FARTHEST = 40.0
"""A z whose p-value is 0 in double precision."""
_RESOLVED = 3.0
"""Two or three of the draws lie beyond this z. Further out, their spread is carried on."""

Bounds = tuple[np.ndarray, np.ndarray]
_BISECTIONS = 36
_DIRECTIONS = 5
"""Points on each arc of the circle over which `Folded` takes its extremes."""


class Law(ABC):
    source: str
    loadings: np.ndarray

    @abstractmethod
    def bounds(self, z: Any) -> Bounds:
        """(points,) each, for one z or one for each point."""

    @abstractmethod
    def combined(self, weights: Any) -> "Law":
        """The law of weights @ estimates, for a dense or sparse (m, points) matrix."""

    def plus(self, other: "Law") -> "Law":
        """The law of the sum of two estimates at each point."""
        return Sum((self, other))

    def stderr(self) -> np.ndarray:
        """What makes a normal 95% interval as wide as this law's."""
        lower, upper = self.bounds(Z95)
        return (upper - lower) / (2 * Z95)

    def zscore(self, value: np.ndarray) -> np.ndarray:
        """The z at which the interval reaches the value: positive if the value lies below it."""
        near, far = np.zeros(len(value)), np.full(len(value), _FARTHEST)
        for _ in range(_BISECTIONS):
            lower, upper = self.bounds(middle := (near + far) / 2)
            inside = (lower <= value) & (value <= upper)
            near, far = np.where(inside, near, middle), np.where(inside, middle, far)
        return np.where(value < self.bounds(near)[0], near, -near) + 0.0


@dataclass(frozen=True)
class Normal(Law):
    source: str
    centre: np.ndarray
    loadings: np.ndarray
    local: Any = 0.0
    """The standard deviation of errors that the loadings leave out, and that differ between x."""
    unaveraged: Any = None
    """In a sum over points: the length that the loadings would have if none cancelled."""

    def stderr(self) -> np.ndarray:
        # Local errors are whole in a sum of like points, and cancel sooner than the rest.
        shared = self._length()
        alike = 1 if self.unaveraged is None else shared / np.maximum(self.unaveraged, 1e-300)
        return np.hypot(shared, self.local * alike**2)

    def bounds(self, z: Any) -> Bounds:
        margin = z * self.stderr()
        return self.centre - margin, self.centre + margin

    def zscore(self, value: np.ndarray) -> np.ndarray:
        gap, stderr = self.centre - value, self.stderr()
        return np.where(stderr > 0, gap / np.where(stderr > 0, stderr, 1), np.sign(gap) * _FARTHEST)

    def combined(self, weights: Any) -> "Normal":
        local, whole = (
            abs(weights) @ (size + np.zeros(len(self.centre))) for size in self._sizes()
        )
        return Normal(self.source, weights @ self.centre, weights @ self.loadings, local, whole)

    def plus(self, other: Law) -> Law:
        if not isinstance(other, Normal) or other.source != self.source:
            return super().plus(other)
        local, whole = (a + b for a, b in zip(self._sizes(), other._sizes(), strict=True))
        centre, loadings = self.centre + other.centre, self.loadings + other.loadings
        return Normal(self.source, centre, loadings, local, whole)

    def _length(self) -> np.ndarray:
        return np.sqrt(np.einsum("pk,pk->p", self.loadings, self.loadings))

    def _sizes(self) -> tuple[Any, Any]:
        return self.local, self._length() if self.unaveraged is None else self.unaveraged


@dataclass(frozen=True)
class Drawn(Law):
    """Percentiles of draws, such as the Bayesian bootstrap's."""

    draws: np.ndarray
    """(points, draws)."""
    source: str = "draws"
    normals: np.ndarray | None = None
    """(draws, k): what they were made from, if not the buckets' multipliers."""
    slack: np.ndarray | None = None
    """(points, draws): how far either way each draw may lie, if it is known only to a range."""

    @classmethod
    def between(cls, ends: list[np.ndarray]) -> "Drawn":
        """From the draws, or from the two ends of their ranges: (draws, points) each."""
        first, last = (np.ascontiguousarray(ends[k].T) for k in (0, -1))
        if len(ends) == 1:
            return cls(first)
        return cls((first + last) / 2, slack=np.abs(last - first) / 2)

    @cached_property
    def loadings(self) -> np.ndarray:  # type: ignore[override]
        centred = self.draws - self.draws.mean(axis=1, keepdims=True)
        return (
            centred
            @ (multipliers().buckets if self.normals is None else self.normals)
            / centred.shape[1]
        )

    @cached_property
    def _sorted(self) -> list[np.ndarray]:
        """The least of each draw, and the greatest."""
        if self.slack is None:
            return 2 * [np.sort(self.draws, axis=1)]
        return [np.sort(self.draws + side * self.slack, axis=1) for side in (-1, 1)]

    def bounds(self, z: Any) -> Bounds:
        (least, most), point = self._sorted, np.arange(len(self.draws))
        count = least.shape[1]
        rank = np.minimum(ndtr(-np.minimum(z, _RESOLVED)) * count, (count - 1) // 2).astype(np.intp)
        lower, upper = least[point, rank], most[point, count - 1 - rank]
        middle = (least[:, (count - 1) // 2] + most[:, count // 2]) / 2
        further = np.maximum(z / _RESOLVED - 1, 0)
        return lower + further * (lower - middle), upper + further * (upper - middle)

    def combined(self, weights: Any) -> "Drawn":
        slack = None if self.slack is None else abs(weights) @ self.slack
        return replace(self, draws=weights @ self.draws, slack=slack)

    def plus(self, other: Law) -> Law:
        if not isinstance(other, Drawn) or other.source != self.source:
            return super().plus(other)
        slacks = [law.slack for law in (self, other) if law.slack is not None]
        slack = np.sum(slacks, axis=0) if slacks else None
        return replace(self, draws=self.draws + other.draws, slack=slack)


@dataclass(frozen=True)
class End:
    """One of the two outcomes that an effect compares, normal on its arm's unfolded scale."""

    scale: OutcomeScale
    unfolded: Normal

    def slope(self) -> np.ndarray:
        """Of the outcome in the unfolded value, over the 95% interval."""
        lower, upper = self.unfolded.bounds(Z95)
        return (self.scale.fold(upper) - self.scale.fold(lower)) / np.maximum(upper - lower, 1e-300)


@dataclass(frozen=True)
class Folded(Law):
    """The second end less the first, where ties make the outcomes flat or jump.

    The bounds are the extremes over the circle of radius z in the plane of the two errors. Where
    both outcomes are straight, that is the normal interval.
    """

    first: End
    second: End
    source: str = "curve"

    @cached_property
    def linear(self) -> Normal:
        first, second = (
            Normal(
                self.source,
                sign * end.scale.fold(end.unfolded.centre),
                sign * end.slope()[:, None] * end.unfolded.loadings,
                end.slope() * end.unfolded.local,
            )
            for sign, end in ((-1, self.first), (1, self.second))
        )
        centre, loadings = first.centre + second.centre, first.loadings + second.loadings
        return Normal(self.source, centre, loadings, first.local + second.local)

    @property
    def loadings(self) -> np.ndarray:  # type: ignore[override]
        return self.linear.loadings

    @cached_property
    def _steps(self) -> np.ndarray:
        """(2, directions, points): how each end moves per unit of z, along the steepest ascent of
        (1 − share)·second − share·first."""
        first, second = self.first.unfolded, self.second.unfolded
        shared = np.einsum("pk,pk->p", first.loadings, second.loadings)
        share = np.linspace(0, 1, _DIRECTIONS)[:, None]
        of_first = (1 - share) * shared - share * first.stderr() ** 2
        of_second = (1 - share) * second.stderr() ** 2 - share * shared
        size = np.sqrt(np.maximum((1 - share) * of_second - share * of_first, 1e-300))
        return np.array([of_first, of_second]) / size

    def bounds(self, z: Any) -> Bounds:
        moves = np.concatenate([z * self._steps, -z * self._steps], axis=1)
        first, second = (
            end.scale.fold(end.unfolded.centre + move)
            for end, move in zip((self.first, self.second), moves, strict=True)
        )
        return (second - first).min(axis=0), (second - first).max(axis=0)

    def combined(self, weights: Any) -> Normal:
        return self.linear.combined(weights)


@dataclass(frozen=True)
class Sum(Law):
    """Estimates whose errors have an unknown correlation, taken to be the worst."""

    parts: tuple[Law, ...]
    source = "sum"

    @property
    def loadings(self) -> np.ndarray:  # type: ignore[override]
        return np.hstack([part.loadings for part in self.parts])

    def bounds(self, z: Any) -> Bounds:
        lower, upper = np.sum([part.bounds(z) for part in self.parts], axis=0)
        return lower, upper

    def combined(self, weights: Any) -> "Sum":
        return replace(self, parts=tuple(part.combined(weights) for part in self.parts))


def total(laws: list[Law]) -> Law:
    """The law of the sum, exact among those of one source."""
    by_source: dict[str, Law] = {}
    for law in laws:
        for part in law.parts if isinstance(law, Sum) else (law,):
            known = by_source.get(part.source)
            by_source[part.source] = part if known is None else known.plus(part)
    parts = tuple(by_source.values())
    return parts[0] if len(parts) == 1 else Sum(parts)
