"""Effects with their standard errors, intervals and bands, a part of the query at a time.

An interval is its law's, widened if need be to hold the reported estimate.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from econml_cqc._inference.answers import Uncertainty, critical_value
from econml_cqc._numeric.parallel import map_threads, single_threaded_blas
from econml_cqc._stored.frozen.fitted import BANDS, OldFit, comparator_for, pieces
from econml_cqc._stored.frozen.laws import Bounds, Law, total
from econml_cqc._stored.frozen.limits import reported
from econml_cqc._stored.frozen.parts import Part, split
from econml_cqc._surface.query import Piece, Query

_BAND_DRAWS = 2000
_PARTS_AT_ONCE = 16


def evaluate(fit: OldFit, query: Query, function: Callable[[Query], Any]) -> np.ndarray:
    """A function with two values a point, over the whole query: (2, n, m)."""
    out = np.empty((2, *query.values.shape))

    def fill(piece: Piece) -> None:
        out[0][piece], out[1][piece] = function(query[piece])

    _in_threads(fit, fill, list(pieces(query)))
    return out


def effects(fit: OldFit, query: Query) -> np.ndarray:
    if query.pair[0] == query.pair[1]:
        return np.zeros(query.values.shape)
    comparator = comparator_for(fit.comparators, query)
    first, second = evaluate(fit, query, lambda part: reported(comparator, part))
    return second - first


@dataclass(frozen=True)
class LawUncertainty(Uncertainty):
    """Of the effects at a query's points, (n, m); or, by `row_weight`, of their means, (1, m)."""

    fit: OldFit
    query: Query
    row_weight: np.ndarray | None = None

    def averaged(self, row_weight: np.ndarray) -> "LawUncertainty":
        return replace(self, row_weight=row_weight)

    def estimate(self) -> np.ndarray:
        found = effects(self.fit, self.query)
        return found if self.row_weight is None else np.average(found, 0, self.row_weight)[None]

    def interval(self, alpha: float, uniform: bool = False) -> Bounds:
        z, estimate = critical_value(alpha), self.estimate()
        band = uniform and estimate.size > 1
        if band:
            maxima = [found for _, found in self._each(lambda law, _: _maxima(self.fit, law), True)]
            z = _widest(maxima, alpha)
        lower, upper = self._gather(lambda law, part: np.array(law.bounds(z))[:, part.index], band)
        if self.query.kind == "y0" and self.row_weight is None:
            # g cannot pass a bound of the outcome, such as 0 for earnings.
            least, most = self._outcome_bounds()
            lower = np.maximum(lower, least - self.query.values)
            upper = np.minimum(upper, most - self.query.values)
        return np.fmin(lower, estimate), np.fmax(upper, estimate)

    def zscore(self, value: Any) -> np.ndarray:
        """The z at which the interval reaches `value`: positive if it lies below the estimate."""
        estimate = self.estimate()
        values = np.broadcast_to(value, estimate.shape).ravel()

        def of_part(law: Law, part: Part) -> np.ndarray:
            asked, at = values[part.positions], np.zeros(part.index.max() + 1)
            at[part.index] = asked
            if (at[part.index] == asked).all():
                return law.zscore(at)[None, part.index]
            return law.combined(sparse.eye_array(len(at), format="csr")[part.index]).zscore(asked)[
                None
            ]

        z = self._gather(of_part)[0]
        return np.where(z * (estimate - value) > 0, z, 0 * estimate) + 0.0

    def mean_law(self, band: bool = False) -> Law:
        """The law of the m means."""
        n, m = self.query.values.shape
        weight = np.ones(n) if self.row_weight is None else self.row_weight
        share = weight / weight.sum()
        return self._summed(split(self.fit, self.query, band), m, lambda at: share[at // m])

    def whole_law(self, drawn_means: bool) -> Law:
        """The law of all the points at once, flattened."""
        parts = split(self.fit, self.query, drawn_means=drawn_means)
        return self._summed(parts, self.query.values.size, lambda at: np.ones(len(at)))

    def _summed(self, parts: Iterator[Part], size: int, weight_at: Callable) -> Law:
        """The law of `size` weighted sums, to which the query's points are added in rotation."""

        def of_part(part: Part) -> Law:
            entries = weight_at(part.positions), (part.positions % size, part.index)
            return part.law().combined(sparse.csr_array(entries, (size, part.index.max() + 1)))

        laws: list[Law] = []
        for batch in _batches(parts):
            laws = [total(laws + _in_threads(self.fit, of_part, batch))]
        return laws[0]

    @property
    def _averages(self) -> bool:
        return self.row_weight is not None and len(self.row_weight) > 1

    def _each(self, function: Callable[[Law, Part], Any], band: bool) -> Iterator[tuple[Part, Any]]:
        parts = split(self.fit, self.query, band)
        if self._averages:
            columns = np.arange(self.query.values.shape[1])
            parts = iter([Part(lambda: self.mean_law(band), columns, columns)])
        for batch in _batches(parts):
            found = _in_threads(self.fit, lambda part: function(part.law(), part), batch)
            yield from zip(batch, found, strict=True)

    def _gather(self, function: Callable[[Law, Part], Any], band: bool = False) -> np.ndarray:
        """(j, n, m), from (j, positions) for each part."""
        n, m = self.query.values.shape
        out = np.empty((0, 0))
        for part, values in self._each(function, band):
            out = out if out.size else np.empty((len(values), m if self._averages else n * m))
            out[:, part.positions] = values
        return out.reshape(len(out), -1, m)

    def _outcome_bounds(self) -> tuple[float, float]:
        if self.query.pair[0] == self.query.pair[1]:
            return -np.inf, np.inf
        scales = comparator_for(self.fit.comparators, self.query).scales
        scale = scales[0 if self.query.reverse else 1]
        return scale.bounds[0], np.inf if scale.capped else scale.bounds[1]


def band_critical_value(fit: OldFit, laws: list[Law], alpha: float) -> float:
    """The z at which the intervals of all these laws hold at once."""
    return _widest([_maxima(fit, law) for law in laws], alpha)


def _widest(maxima: list[np.ndarray], alpha: float) -> float:
    return max(critical_value(alpha), float(np.quantile(np.max(maxima, axis=0), 1 - alpha)))


def _maxima(fit: OldFit, law: Law) -> np.ndarray:
    """Draws of the largest standardised error. Every part of one source sees the same draws."""
    loadings = law.loadings
    size = np.linalg.norm(loadings, axis=1, keepdims=True)
    directions = (loadings / np.where(size > 0, size, 1)).astype(np.float32)
    rng = fit.rng(BANDS, *law.source.encode())
    normals = rng.standard_normal((loadings.shape[1], _BAND_DRAWS), np.float32)
    return np.abs(directions @ normals).max(axis=0)


def _batches(parts: Iterator[Part]) -> Iterator[list[Part]]:
    while batch := list(islice(parts, _PARTS_AT_ONCE)):
        yield batch


def _in_threads(fit: OldFit, function: Callable[[Any], Any], items: list) -> list:
    if len(items) == 1:
        return [function(items[0])]
    with single_threaded_blas():
        return map_threads(function, items, fit.workers.threads)
