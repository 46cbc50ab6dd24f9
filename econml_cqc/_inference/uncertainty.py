"""Intervals, bands and z-scores for a query of any size, a few points' draws at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from econml_cqc._inference.answers import Bounds, Uncertainty, critical_value
from econml_cqc._inference.cells import number_rows
from econml_cqc._inference.draws import Draws, band_critical_value
from econml_cqc._surface.query import Piece, Query

DRAWN_POINTS = 256
_POOLED_ROWS = 512
"""An average over more distinct rows takes its draws from this many, and its centre from all. With
p terms in the basis, that adds a share p/512 to its variance."""


def distinct_rows(query: Query) -> tuple[Query, np.ndarray]:
    """The query's distinct rows, and each row's place among them."""
    values = query.values[:, :0] if query.values.strides[0] == 0 else query.values
    place = number_rows(np.hstack([query.places, values]))
    return query.rows(np.unique(place, return_index=True)[1]), place


@dataclass(frozen=True)
class DrawnUncertainty(Uncertainty):
    answers: Any
    """A `ScoreAnswers`."""
    query: Query
    row_weight: np.ndarray | None = None

    def averaged(self, row_weight: np.ndarray) -> "DrawnUncertainty":
        return replace(self, row_weight=row_weight)

    def estimate(self) -> np.ndarray:
        effects = self.answers.effects(self.query)
        return effects if self.row_weight is None else np.average(effects, 0, self.row_weight)[None]

    def interval(self, alpha: float, uniform: bool = False) -> Bounds:
        _, lower, upper = self.stderr_and_interval(alpha, uniform)
        return lower, upper

    def stderr_and_interval(self, alpha: float, uniform: bool) -> tuple[np.ndarray, ...]:
        z, (query, place) = critical_value(alpha), self._points
        if uniform and query.values.size > 1:
            z = band_critical_value(self._each(query, lambda d, _: d.largest_errors()), alpha)
        columns = self._gather(query, lambda draws, _: [draws.stderr(), *draws.bounds(z)])
        return tuple(columns[:, place])

    def zscore(self, value: Any) -> np.ndarray:
        query, place = self._points
        if np.ptp(value) and self._pooled is None:
            query, place = self.query, np.arange(len(place))
        values = np.broadcast_to(
            np.ravel(value)[0] if not np.ptp(value) else value, query.values.shape
        )
        return self._gather(query, lambda draws, piece: [draws.zscore(values[piece].ravel())])[
            0, place
        ]

    @cached_property
    def _points(self) -> tuple[Query, np.ndarray]:
        """A query in the shape of the distinct results, and each result's row in it."""
        if self._pooled is not None:
            return self.query.rows(slice(1)), np.zeros(1, np.intp)
        query, place = distinct_rows(self.query)
        if query.pair[0] == query.pair[1] or not self.answers.has_cells(query):
            return query, place
        # Rows of one cell share the work on its draws.
        order = np.argsort(number_rows(query.modifiers), kind="stable")
        return query.rows(order), np.argsort(order)[place]

    @cached_property
    def _pooled(self) -> tuple[Query, np.ndarray, np.ndarray] | None:
        """For an average: rows and weights to draw from, and (m,) what their centre leaves out."""
        if self.row_weight is None or len(self.row_weight) == 1:
            return None
        query, place = distinct_rows(self.query)
        weight = np.bincount(place, self.row_weight) / self.row_weight.sum()
        if len(weight) <= _POOLED_ROWS or query.pair[0] == query.pair[1]:
            return query.rows(weight > 0), weight[weight > 0], np.zeros(query.values.shape[1])
        # A systematic sample, in proportion to the weights.
        steps = (np.arange(_POOLED_ROWS) + 0.5) / _POOLED_ROWS
        rows, counts = np.unique(np.searchsorted(weight.cumsum(), steps), return_counts=True)
        centres, shares = np.diff(self.answers.centres(query), axis=0)[0], counts / _POOLED_ROWS
        return query.rows(rows), shares, weight @ centres - shares @ centres[rows]

    @cached_property
    def _averages(self) -> Draws:
        query, weight, left_out = self._pooled  # type: ignore[misc]

        def of_piece(piece: Piece) -> Draws:
            return self.answers.draws(query[piece], pooled=True).effect.averaged(weight[piece[0]])

        pieces, by_columns = list(query.pieces(DRAWN_POINTS, DRAWN_POINTS)), {}  # type: ignore[var-annotated]
        for piece, draws in zip(pieces, self.answers.in_threads(of_piece, pieces), strict=True):
            by_columns.setdefault(piece[1].start, []).append(draws)
        total = Draws.joined([reduce(add, parts) for parts in by_columns.values()])
        return replace(total + Draws.exact(left_out), estimate=self.estimate()[0])

    def _each(self, query: Query, function: Callable[[Draws, Piece], Any]) -> list:
        if self._pooled is not None:
            return [function(self._averages, (slice(None), slice(None)))]
        answers = self.answers
        return answers.in_threads(
            lambda piece: function(answers.drawn_effect(answers.draws(query[piece])), piece),
            list(query.pieces(DRAWN_POINTS, DRAWN_POINTS)),
        )

    def _gather(self, query: Query, function: Callable[[Draws, Piece], list]) -> np.ndarray:
        """(j, n, m), from j flat arrays for each piece."""
        parts = self._each(query, function)
        if self._pooled is not None:
            return np.array(parts[0])[:, None]
        out = np.empty((len(parts[0]), *query.values.shape))
        for piece, part in zip(query.pieces(DRAWN_POINTS, DRAWN_POINTS), parts, strict=True):
            out[:, piece[0], piece[1]] = np.reshape(part, out[:, piece[0], piece[1]].shape)
        return out
