"""A design's limits, applied: NaN where there is no answer, and intervals that are open there."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from econml_cqc._stored.frozen.cells import members
from econml_cqc._stored.frozen.comparator import Comparator
from econml_cqc._stored.frozen.laws import Bounds, Law
from econml_cqc._stored.frozen.reach import (
    Limits,
    widened_for_ratio,
)
from econml_cqc._surface.query import Query


@dataclass(frozen=True)
class Limited(Law):
    """Another law, whose bounds become infinite. It holds reciprocals, so that 0 is no limit."""

    law: Law
    openness: np.ndarray
    """(2, points): 1 over the z from which the lower bound is open, and the upper."""
    weakness: np.ndarray
    """(points,): 1 over the z-score of the denominator."""

    @classmethod
    def of(cls, law: Law, limits: Limits, opens_at: np.ndarray, of_ratios: bool) -> "Limited":
        """A law `of_ratios` has drawn the denominator too, and needs no widening for it."""
        weakness = np.full(opens_at.shape[1], 1 / max(limits.first_stage, 1e-12))
        openness = np.maximum(1 / np.maximum(opens_at, 1e-300), weakness)
        return cls(law, openness, np.zeros_like(weakness) if of_ratios else weakness)

    @property
    def source(self) -> str:  # type: ignore[override]
        return self.law.source

    @property
    def loadings(self) -> np.ndarray:  # type: ignore[override]
        return self.law.loadings

    def bounds(self, z: Any) -> Bounds:
        wide = widened_for_ratio(z, 1 / np.maximum(self.weakness, 1e-300))
        lower, upper = self.law.bounds(np.where(np.isfinite(wide), wide, z))
        is_open = (z * self.openness >= 1) | np.isinf(wide)
        return np.where(is_open[0], -np.inf, lower), np.where(is_open[1], np.inf, upper)

    def combined(self, weights: Any) -> "Limited":
        """A sum is as limited as the worst of its terms."""
        entries = sparse.coo_array(weights)
        rows, columns = (index[entries.data != 0] for index in entries.coords)
        flipped = entries.data[entries.data != 0] < 0
        worst = np.zeros((3, entries.shape[0]))
        for side in (0, 1):
            np.maximum.at(worst[side], rows, self.openness[side ^ flipped, columns])
        np.maximum.at(worst[2], rows, self.weakness[columns])
        return Limited(self.law.combined(weights), worst[:2], worst[2])

    def plus(self, other: Law) -> Law:
        if not isinstance(other, Limited):
            return super().plus(other)
        worst = np.maximum(self.openness, other.openness), np.maximum(self.weakness, other.weakness)
        return Limited(self.law.plus(other.law), *worst)


def z_of_share(reached: np.ndarray) -> np.ndarray:
    """The z at which a one-sided bound takes in the marked draws, along the first axis."""
    return np.maximum(-ndtri(np.mean(reached, axis=0)), 0)


def by_limits(comparator: Comparator, query: Query) -> Iterator[tuple[np.ndarray, Limits, bool]]:
    """Sets of rows, with their limits and whether the curve answers them; if there are limits."""
    if comparator.limits is None:
        return
    cells = comparator.cells_for(query)
    for code, rows in members(comparator.cell_of(query)).items():
        own = cells.cells[code].limits if cells is not None and code >= 0 else None
        yield rows, own or comparator.limits, code < 0


def unanswered(comparator: Comparator, query: Query, outcomes: np.ndarray) -> np.ndarray:
    """(2, n, m): which of the outcomes that the query compares are not known."""
    unknown = np.full(outcomes.shape, False)
    for rows, limits, on_curve in by_limits(comparator, query):
        if query.kind == "mean":
            unknown[:, rows] = not limits.has_mean
            continue
        part, beyond = query[rows, slice(None)], limits.is_beyond(outcomes[:, rows])
        # The match of an unknown outcome is unknown; the curve reads it from the earlier arm's.
        if query.kind == "y0" or on_curve:
            beyond |= beyond[int(query.reverse and query.kind != "y0")]
        if limits.outside != (0.0, 0.0):
            ranks = part.values if query.kind == "quantile" else comparator.ranks(part)
            ends = limits.ranks(part.modifiers)
            beyond |= (ranks < ends[:, :1]) | (ranks > ends[:, 1:])
        unknown[:, rows] = beyond
    return unknown


def reported(comparator: Comparator, query: Query) -> Any:
    """`comparator.outcomes`, with NaN for those that are not known."""
    found = comparator.outcomes(query)
    if comparator.limits is None:
        return found
    outcomes = np.array(np.broadcast_arrays(*found))
    return np.where(unanswered(comparator, query, outcomes), np.nan, outcomes)


def limited(
    law: Law, comparator: Comparator, query: Query, reaches: Any, of_ratios: bool = False
) -> Law:
    """For a query whose rows share their limits, and whose flattened effects have this law.

    `reaches(limits)`, (2, points), is the z at which each outcome's interval reaches the horizon.
    """
    for _, limits, _ in by_limits(comparator, query):
        unknown = np.isnan(reported(comparator, query)).reshape(2, -1)
        opens_at = np.full(unknown.shape, np.inf)
        if np.isfinite(limits.horizon) and query.kind != "mean":
            opens_at = reaches(limits)
        return Limited.of(law, limits, np.where(unknown, 0.0, opens_at), of_ratios)
    return law
