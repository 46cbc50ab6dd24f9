"""A fit's answers, from its sums of scores."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from econml_cqc._designs.limits import Limits
from econml_cqc._designs.options import Options, Stream
from econml_cqc._designs.sample import Pair
from econml_cqc._inference import hypotheses
from econml_cqc._inference.answers import Answers, Columns, Measure, Side, critical_value
from econml_cqc._inference.cells import number_rows
from econml_cqc._inference.comparator import Comparator, Key
from econml_cqc._inference.draws import Compared, Draws, band_critical_value, lift, refit_draws
from econml_cqc._inference.measures import measured
from econml_cqc._inference.uncertainty import DRAWN_POINTS, DrawnUncertainty, distinct_rows
from econml_cqc._nuisance.table import as_points
from econml_cqc._numeric.parallel import map_threads, single_threaded_blas
from econml_cqc._surface.query import Query
from econml_cqc._surface.surface import Surface
from econml_cqc.statistics import Distribution

Comparators = dict[Key, Comparator]

_ROWS_AT_ONCE = 2048
"""An estimate holds its row's whole distribution for a moment."""


@dataclass(frozen=True)
class ScoreAnswers(Answers):
    comparators: Comparators
    options: Options
    anchors: np.ndarray
    """Made-up rows of X that span the data, at which the tests compare the arms."""
    refits: list[Comparators] = field(default_factory=list)
    """The bootstrap's. If there are any, the intervals are theirs."""

    @property
    def has_intervals(self) -> bool:
        return bool(self.refits) or next(iter(self.comparators.values())).has_errors

    def of_part(self, part: Any) -> "ScoreAnswers | None":
        """With one part of the design in the main contrast's place; None if it has no rows."""
        if part is None:
            return self
        own, *refits = (
            {key[:2]: comparator for key, comparator in by_key.items() if key[2:] == (part,)}
            for by_key in (self.comparators, *self.refits)
        )
        return replace(self, comparators=own, refits=refits) if own else None

    def outcomes(self, query: Query) -> np.ndarray:
        return self.in_pieces(query, self._of(query).outcomes)

    def ranks(self, query: Query) -> np.ndarray:
        return self.in_pieces(query, self._of(query).ranks)

    def centres(self, query: Query) -> np.ndarray:
        """(2, n, m): what the draws are centred on."""
        comparator = self._of(query)
        return self.in_pieces(query, comparator.unlimited if self.refits else comparator.centres)

    def draws(self, query: Query, pooled: bool = False) -> Compared:
        """Of the outcomes at a few points, flattened. The arms may be the same."""
        if query.pair[0] == query.pair[1]:
            zero = Draws.exact(np.zeros(query.values.size))
            return Compared(zero, zero)
        if not self.has_intervals:
            return Compared(*(Draws.without_draws(arm.ravel()) for arm in self.outcomes(query)))
        return self._of(query).draws(query, pooled, self._refitted if self.refits else None)

    def drawn_effect(self, outcomes: Compared) -> Draws:
        return outcomes.effect

    def as_lifts(self) -> "LiftAnswers":
        return LiftAnswers(**{part.name: getattr(self, part.name) for part in fields(self)})

    def measured(self, row: Query, measure: Measure) -> Compared:
        refits = [refit[row.fitted_pair] for refit in self.refits]
        return measured(self._of(row), refits, row, measure)

    def uncertainty(self, query: Query) -> DrawnUncertainty:
        return DrawnUncertainty(self, query)

    def average_interval(self, arm: int, alpha: float) -> tuple[float, float]:
        lower, upper = self.average((0, arm)).bounds(critical_value(alpha))
        return float(lower[0]), float(upper[0])

    def average(self, pair: Pair) -> Draws:
        """`ate_`, which does not rest on the surface."""
        everyone = Query.of_everyone(pair)
        return self._of(everyone).draws(everyone, pooled=False).effect

    def statistic(self, query: Query, measure: Measure, alpha: float) -> Columns:
        def of_row(row: Query) -> Columns:
            both = self.measured(row, measure)
            outcomes = {"untreated": both.first.estimate, "treated": both.second.estimate}
            return outcomes | self.drawn_effect(both).columns(critical_value(alpha))

        rows, place = distinct_rows(query)
        return _joined(self._each_row(rows, of_row), place)

    def contrast(self, first: Side, second: Side, alpha: float) -> Columns:
        size = max(query.values.size for query, _ in (first, second))
        sides = [(_flattened(query, size), measure) for query, measure in (first, second)]
        codes = number_rows(np.hstack([np.c_[q.places, q.values] for q, _ in sides]))
        distinct = np.unique(codes, return_index=True)[1]

        def of_points(points: np.ndarray) -> Columns:
            one, other = (self._effects(query.rows(points), measure) for query, measure in sides)
            return (one - other).columns(critical_value(alpha))

        batches = np.array_split(distinct, -(-len(distinct) // DRAWN_POINTS))
        return _joined(self.in_threads(of_points, batches), codes)

    def distributions(
        self, query: Query, pairs: list[Pair], alpha: float, uniform: bool
    ) -> np.ndarray:
        def read(batch: Distribution) -> np.ndarray:
            at_value = batch.cdf if query.kind == "y0" else batch.quantile
            return np.column_stack([at_value(value) for value in query.values[0]])

        def of_row(row: Query) -> Draws:
            by_pair = [
                self.measured(replace(row, pair=pair), Measure(read, True, is_share=True))
                if row.kind == "y0"
                else self.draws(replace(row, pair=pair))
                for pair in pairs
            ]
            return Draws.joined([by_pair[0].first, *(both.second for both in by_pair)])

        def ends(row: Query) -> np.ndarray:
            draws = of_row(row)
            return np.reshape([draws.estimate, *draws.bounds(z)], (3, len(pairs) + 1, -1))

        (rows, place), z = distinct_rows(query), critical_value(alpha)
        if uniform and self.has_intervals:
            largest = self._each_row(rows, lambda row: of_row(row).largest_errors())
            z = band_critical_value(largest, alpha)
        return np.stack(self._each_row(rows, ends), axis=1)[:, place]

    def can_test(self, name: str, pair: Pair) -> bool:
        comparator = self.comparators[pair]
        varies = comparator.along is not None or len(comparator.cells) > 1
        has_x = bool(self.anchors.shape[1]) and varies
        return comparator.has_errors and (has_x or name != "no_heterogeneity")

    def test(self, name: str, pair: Pair) -> hypotheses.HypothesisTest:
        with single_threaded_blas():
            rng = self.options.rng(Stream.TESTS)
            return hypotheses.run_test(self.comparators[pair], self.anchors, name, rng)

    def in_cells(self, query: Query) -> np.ndarray:
        return self._of(query).cell_of(query) >= 0

    def has_cells(self, query: Query) -> bool:
        return self._of(query).has_cells(query)

    def cell_rows(self, query: Query) -> np.ndarray:
        comparator = self._of(query)
        cells = (comparator.population,) if query.answered_by == "everyone" else comparator.cells
        return np.array([*(cell.rows for cell in cells), np.nan])[comparator.cell_of(query)]

    def limits(self, row: Query) -> Limits | None:
        return next(self._of(row).sources(row.rows(slice(1))))[0].limits

    def uninformed(self, query: Query) -> np.ndarray:
        along, outside = self._of(query).along, ~self.in_cells(query)
        if along is None or not outside.any():
            return np.full(len(outside), False)
        return outside & along.uninformed(query.modifiers)

    def interpolated(self, query: Query) -> np.ndarray:
        if self._of(query).along is not None or query.answered_by == "cells":
            return super().interpolated(query)
        return ~self.in_cells(query)

    def population(self, pair: Pair) -> tuple[Distribution, Distribution]:
        first, second = self.comparators[pair].population.cdfs(Query.of_everyone(pair))
        one, other = (Distribution(c.values[0], c.levels[0, 1:-1, 0]) for c in (first, second))
        return one, other

    def surface(self, pair: Pair) -> Surface:
        along = self.comparators[pair].along
        if along is None:
            raise ValueError("The cells of this fit hold every row, so it has no surface.")
        return along.surface

    def loss_points(self, query: Query, guide: Answers | None) -> tuple[np.ndarray, np.ndarray]:
        comparator, leader = self._of(query), guide if isinstance(guide, ScoreAnswers) else self
        if guide is None and comparator.along is not None and not comparator.has_cells(query):
            surface = comparator.along.surface
            untreated, treated = surface.at(query.modifiers).quantiles(query.values)
            untreated = surface.unfolded[0].narrow(untreated) if surface.sees_ties else untreated
            return untreated, surface.scales[1].fold(treated)
        y0, g = comparator.unlimited(query.at("y0", leader._of(query).unlimited(query)[0]))
        return as_points(comparator.scales[0].plain().interval(y0)[1], len(g)), g

    def in_pieces(self, query: Query, function: Callable[[Query], np.ndarray]) -> np.ndarray:
        """(..., n, m), from a function of a part of the query."""
        pieces = list(query.pieces(_ROWS_AT_ONCE))
        parts = self.in_threads(lambda piece: function(query[piece]), pieces)
        out = np.empty((*parts[0].shape[:-2], *query.values.shape))
        for (rows, columns), part in zip(pieces, parts, strict=True):
            out[..., rows, columns] = part
        return out

    def in_threads(self, function: Callable[[Any], Any], items: list) -> list:
        if len(items) == 1:
            return [function(items[0])]
        with single_threaded_blas():
            return map_threads(function, items, self.options.workers.threads)

    def _each_row(self, query: Query, function: Callable[[Query], Any]) -> list:
        # In one thread: the function may be the user's own.
        return [function(query.rows([row])) for row in range(len(query.values))]

    def _of(self, query: Query) -> Comparator:
        return self.comparators[query.fitted_pair]

    def _effects(self, query: Query, measure: Measure | None) -> Draws:
        if query.pair[0] == query.pair[1]:
            return Draws.exact(np.zeros(query.values.size))
        if measure is None:
            return self.drawn_effect(self.draws(query))
        rows, place = distinct_rows(query)
        by_row = self._each_row(rows, lambda row: self.measured(row, measure))
        return self.drawn_effect(Compared.joined(by_row))[place]

    def _refitted(self, query: Query) -> Compared:
        outcomes = [refit[query.fitted_pair].unlimited(query) for refit in self.refits]
        estimates = self._of(query).unlimited(query).reshape(2, -1)
        return refit_draws(estimates, np.reshape(outcomes, (len(outcomes), 2, -1)))


class LiftAnswers(ScoreAnswers):
    """Made for one table, and never stored."""

    def effect_between(self, untreated: np.ndarray, treated: np.ndarray) -> np.ndarray:
        return lift(untreated, treated)

    def drawn_effect(self, outcomes: Compared) -> Draws:
        return outcomes.lift


def _flattened(query: Query, size: int) -> Query:
    """With a row for each point, repeated up to that many."""
    points = np.arange(size) % query.values.size
    rows = query[points // query.values.shape[1], slice(1)]
    return replace(rows, values=query.values.reshape(-1, 1)[points])


def _joined(parts: list[Columns], place: np.ndarray) -> Columns:
    return {name: np.concatenate([part[name] for part in parts])[place] for name in parts[0]}
