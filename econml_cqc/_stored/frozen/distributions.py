"""The two counterfactual distributions at a row of X, and draws of them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from econml_cqc._inference.answers import Measure
from econml_cqc._nuisance import table as tables
from econml_cqc._stored.frozen.cells import DRAWS
from econml_cqc._stored.frozen.comparator import Comparator
from econml_cqc._stored.frozen.fitted import CURVE_DRAWS, LOCAL_DRAWS, OldFit, comparator_for
from econml_cqc._stored.frozen.laws import Drawn, Law, Normal
from econml_cqc._stored.frozen.limits import Limited, by_limits, z_of_share
from econml_cqc._stored.frozen.linearisation import (
    local_sample_size,
    unfolded_laws,
)
from econml_cqc._stored.frozen.parts import source_of
from econml_cqc._stored.frozen.reach import (
    completions,
    direction,
    has_unknown_tails,
)
from econml_cqc._surface.query import Query
from econml_cqc.statistics import Distribution

_LEVELS = tables.tail_dense(np.linspace(0, 1, 201))
"""Where a curve's quantiles are read. No step between them holds 1% of the distribution."""
_OUTERMOST = 1e-4
_TAIL = 0.05
"""The curve's intervals are measured to hold from this rank inward."""


@dataclass(frozen=True)
class Measured:
    """m numbers for each of the query's two arms."""

    estimates: np.ndarray
    """(2, m)."""
    law: Law | None
    """Of those, flattened."""


def measure(fit: OldFit, row: Query, asked: Measure) -> Measured:
    """Of both distributions at the query's one row."""
    function, tails = asked.function, asked.of_ranks
    comparator, order = comparator_for(fit.comparators, row), np.s_[:: -1 if row.reverse else 1]
    _, limits, on_curve = next(by_limits(comparator, row), (None, None, False))

    def of(pair: Any) -> np.ndarray:
        """(2, draws, 2·m): the numbers, and the way in which an unknown tail may move them."""
        versions = [[Distribution(own.values, own.levels) for own in pair]]
        if limits is not None and has_unknown_tails(limits):
            found = completions(versions[0][order], limits, row.modifiers, on_curve)
            versions = [version[order] for version in found]
        numbers = [np.hstack([function(own) for own in version]) for version in versions]
        return np.array([numbers[0], direction(numbers[0], numbers[-1])])

    estimates, unknown = of(_estimate(comparator, row))[:, 0]
    known = np.where(unknown, np.nan, estimates).reshape(2, -1)
    if not fit.has_errors:
        return Measured(known, None)
    cells, code = comparator.cells_for(row), comparator.cell_of(row)[0]
    law: Law
    of_ratios = False
    if fit.replicates:
        refits = [of(_estimate(comparator_for(r, row), row)) for r in fit.replicates]
        draws, moves = np.concatenate(refits, axis=1)
        law = Normal("refits", estimates, (draws - estimates).T / np.sqrt(len(draws)))
    elif cells is not None and code >= 0:
        cell = cells.cells[code]
        leaning = [of(cell.draws(row.reverse, tails, lean)) for lean in cell.leans]
        law, moves = Drawn.between([draws for draws, _ in leaning]), leaning[0][1]
        of_ratios = cell.is_ratio
    else:
        pair, normals = _curve_draws(fit, comparator, row)
        draws, moves = of(pair[order])
        law = Drawn(np.ascontiguousarray(draws.T), source_of("curve draws", row), normals)
    if limits is None:
        return Measured(known, law)
    opens_at = np.array([z_of_share((moves == side) | (unknown == side)) for side in (-1, 1)])
    return Measured(known, Limited.of(law, limits, opens_at, of_ratios))


def _estimate(comparator: Comparator, row: Query) -> list:
    cells, code = comparator.cells_for(row), comparator.cell_of(row)[0]
    if cells is not None and code >= 0:
        return [arm.estimate() for arm in cells.cells[code].arms[:: -1 if row.reverse else 1]]
    return [Distribution(np.sort(own), _LEVELS) for own in comparator.outcomes(_quantiles(row))]


def _curve_draws(fit: OldFit, comparator: Comparator, row: Query) -> tuple[list, np.ndarray]:
    """Both quantile functions, moved by the curve's normal errors and rearranged."""
    query, sandwich = _quantiles(row), comparator.sandwich
    if sandwich is None:
        raise ValueError("This comparator was fitted without its covariance.")
    ends = unfolded_laws(comparator, sandwich, query, comparator.features(row.modifiers))
    normals = fit.rng(CURVE_DRAWS).standard_normal((DRAWS, ends[0].loadings.shape[1]))
    # A row's local errors move all its quantiles together, and differ from another row's.
    rng = fit.rng(LOCAL_DRAWS, *row.modifiers.tobytes())
    local = rng.standard_normal((DRAWS, 1))
    pair, rows = (
        [],
        local_sample_size(
            sandwich, comparator.features(row.modifiers), len(comparator.curve.theta)
        ),
    )
    for end, scale in zip(ends, comparator.scales, strict=True):
        unfolded = end.centre + normals @ end.loadings.T + local * end.local
        pair.append(Distribution(scale.fold(np.sort(unfolded)), _drawn_levels(rows, rng)))
    return pair, normals


def _drawn_levels(rows: float, rng: np.random.Generator) -> np.ndarray:
    """(DRAWS, levels), with each tail's weights from a Bayesian bootstrap of so many rows.

    The curve borrows its far tails from other x, and its errors hold only to first order. A moment
    rests on those tails, so it is known no better than a sample of the rows near x would know it.
    """
    mass = np.tile(np.diff(_LEVELS), (DRAWS, 1))
    outer = (_LEVELS[1:] <= _TAIL) | (_LEVELS[:-1] >= 1 - _TAIL)
    mass[:, outer] = rng.gamma(rows * mass[:, outer]) / rows
    return np.c_[np.zeros(DRAWS), mass.cumsum(axis=1)] / mass.sum(axis=1, keepdims=True)


def _quantiles(row: Query) -> Query:
    return replace(row, kind="quantile", values=np.clip(_LEVELS, _OUTERMOST, 1 - _OUTERMOST)[None])
