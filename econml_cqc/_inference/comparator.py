"""One pair of arms: who answers each row of X, and what the design's limits leave unknown."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from econml_cqc._designs.limits import Limits
from econml_cqc._inference.along_surface import AlongSurface
from econml_cqc._inference.between_cells import interpolation_weights
from econml_cqc._inference.buckets import DRAWS
from econml_cqc._inference.cells import Cell, locate, members
from econml_cqc._inference.draws import Compared, Draws
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._surface.features import Features
from econml_cqc._surface.query import Query

Source = Cell | AlongSurface
Key = tuple
"""A pair of arms; followed, unless it is the main contrast, by the design's key for its part."""


@dataclass(frozen=True)
class Comparator:
    features: Features
    keys: np.ndarray
    """(cells, d): each cell's features, in their own units."""
    modifiers: np.ndarray
    """(cells, d): a value of X in each cell."""
    cells: tuple[Cell, ...]
    population: Cell
    along: AlongSurface | None
    """None where the cells hold everyone."""
    cells_answer: bool
    """Whether an X that is one of the cells gets the model-free answer, and not the surface's."""
    scales: tuple[OutcomeScale, OutcomeScale]

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """Each arm's floor and ceiling. A horizon is none: outcomes go on past it."""
        return [(s.bounds[0], np.inf if s.capped else s.bounds[1]) for s in self.scales]

    @property
    def has_errors(self) -> bool:
        in_cells = self.population.site.arms[0].errors is not None
        return in_cells and (self.along is None or self.along.has_errors)

    def has_cells(self, query: Query) -> bool:
        chosen = self.cells_answer or query.answered_by == "cells"
        return query.answered_by == "everyone" or (chosen and bool(self.cells))

    def cell_of(self, query: Query) -> np.ndarray:
        """(n,): each row's place in `cells`, or −1. For everyone, it is 0."""
        if query.answered_by == "everyone" or not self.has_cells(query):
            return np.full(len(query.values), self.has_cells(query) - 1)
        return locate(self.keys, self.features.featurize(query.modifiers))

    def sources(self, query: Query) -> Iterator[tuple[Source, np.ndarray, np.ndarray]]:
        """Each source of answers, with the rows that it serves and its weight in each of them."""
        cells = (self.population,) if query.answered_by == "everyone" else self.cells
        for code, rows in members(self.cell_of(query)).items():
            if code >= 0:
                yield cells[code], rows, np.ones(len(rows))
            elif self.along is not None:
                yield self.along, rows, np.ones(len(rows))
            else:
                features = self.features.featurize(query.modifiers[rows])
                weights = interpolation_weights(self.keys, features)
                for k in np.flatnonzero(weights.any(axis=0)):
                    served = np.flatnonzero(weights[:, k])
                    yield cells[k], rows[served], weights[served, k]

    def gather(self, query: Query, answer: Callable[[Source, Query], np.ndarray]) -> np.ndarray:
        """(..., n, m), from each source's answer at its own rows."""
        total = np.zeros(0)
        for source, rows, weights in self.sources(query):
            values = answer(source, query.rows(rows)) * weights[:, None]
            total = total if total.size else np.zeros((*values.shape[:-2], *query.values.shape))
            total[..., rows, :] += values
        return total

    def outcomes(self, query: Query) -> np.ndarray:
        """(2, n, m), with NaN for those that are not known."""
        return self.gather(query, _known_outcomes)

    def unlimited(self, query: Query) -> np.ndarray:
        """`outcomes`, whatever the design's limits."""
        return self.gather(query, lambda source, part: source.outcomes(part))

    def centres(self, query: Query) -> np.ndarray:
        """(2, n, m): what the draws are centred on."""
        return self.gather(query, lambda source, part: source.corrected(part))

    def ranks(self, query: Query) -> np.ndarray:
        return self.gather(query, lambda source, part: source.ranks(part))

    def draws(self, query: Query, pooled: bool, refitted: Callable | None = None) -> Compared:
        """Of `outcomes`, flattened. `refitted` gives a query's draws in the sources' place."""
        (n, m), parts = query.values.shape, []
        for source, rows, weights in self.sources(query):
            part = query.rows(rows)
            estimates = _known_outcomes(source, part)
            draws = refitted(part) if refitted else source.draws(part, estimates, pooled)
            draws = self._limited(draws.about(estimates), source, part)
            parts.append((draws, (m * rows[:, None] + np.arange(m)).ravel(), np.repeat(weights, m)))
        if len(parts) == 1:
            return parts[0][0]
        by_arm = [[(tuple(both)[arm], at, by) for both, at, by in parts] for arm in (0, 1)]
        return Compared(*(Draws.scattered(arm, n * m) for arm in by_arm))

    def vanishes(self, source: Source) -> np.ndarray:
        """(1, DRAWS): the draws in which the population has no size, and nothing has bounds."""
        return (source if isinstance(source, Cell) else self.population).site.denominator.vanishes

    def _limited(self, draws: Compared, source: Source, query: Query) -> Compared:
        arms, limits = [], source.limits or Limits()
        vanishes = np.broadcast_to(self.vanishes(source), (len(draws.first), DRAWS))
        for side, (arm, bounds) in enumerate(zip(draws, self.bounds[query.order], strict=True)):
            if query.kind == "y0" and not side:
                arms.append(arm)
                continue
            unknown = np.isnan(arm.estimate)[:, None]
            below = above = vanishes | unknown
            if np.isfinite(limits.horizon) and query.kind != "mean":
                # Past the horizon a time is known only to be later than it.
                past_it = np.isnan(draws.first.estimate)[:, None] & (query.kind == "y0")
                below, above = vanishes | past_it, above | limits.is_beyond(arm.high)
                arm = arm.clipped(-np.inf, limits.horizon)
            arms.append(arm.opened(below, above).clipped(*bounds))
        return Compared(*arms)


def _known_outcomes(source: Source, query: Query) -> np.ndarray:
    outcomes, limits = source.outcomes(query), source.limits
    if limits is None:
        return outcomes
    if query.kind == "mean":
        return outcomes if limits.has_mean else outcomes * np.nan
    unknown = limits.is_beyond(outcomes)
    # The match of an unknown outcome is unknown.
    if query.kind == "y0" or source.is_chained:
        unknown |= unknown[int(query.reverse and query.kind != "y0")]
    if limits.outside != (0.0, 0.0):
        ranks = query.values if query.kind == "quantile" else source.ranks(query)
        ends = limits.ranks(query.modifiers)
        unknown |= (ranks < ends[:, :1]) | (ranks > ends[:, 1:])
    return np.where(unknown, np.nan, outcomes)
