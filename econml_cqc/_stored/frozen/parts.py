"""A query cut into parts that each have one law, and are small enough to hold."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from econml_cqc._stored.frozen.cells import Cell, Cells, members
from econml_cqc._stored.frozen.comparator import Comparator
from econml_cqc._stored.frozen.fitted import OldFit, comparator_for, pieces
from econml_cqc._stored.frozen.laws import Drawn, Law, Normal
from econml_cqc._stored.frozen.limits import limited, z_of_share
from econml_cqc._stored.frozen.linearisation import (
    curve_law,
    z_to_horizon,
)
from econml_cqc._stored.frozen.reach import (
    Limits,
)
from econml_cqc._surface.query import Query

_CURVE_POINTS, _DRAWN_POINTS = 2048, 512


@dataclass(frozen=True)
class Part:
    law: Callable[[], Law]
    positions: np.ndarray
    """Its points among the query's, flattened."""
    index: np.ndarray
    """For each of those, its point in the law. Rows of one cell that ask alike share one."""


def source_of(name: str, query: Query) -> str:
    """Pairs of arms have normals of their own. Only the buckets' multipliers are shared by all."""
    return f"{name} {sorted(query.pair)}"


def split(
    fit: OldFit, query: Query, band: bool = False, drawn_means: bool = False
) -> Iterator[Part]:
    """With `drawn_means`, a cell's mean shares its draws with its quantiles and with other arms."""
    n, m = query.values.shape
    if query.pair[0] == query.pair[1]:
        zero = partial(Normal, "none", np.zeros(1), np.zeros((1, 1)))
        yield Part(zero, np.arange(n * m), np.zeros(n * m, dtype=np.intp))
        return
    comparator = comparator_for(fit.comparators, query)
    # Refits serve every row alike, unless the cells have limits of their own.
    alike = fit.replicates and comparator.limits is None
    codes = np.full(n, -1) if alike else comparator.cell_of(query)
    for code, rows in members(codes).items():
        own = query if len(rows) == n else query[rows, slice(None)]
        if code >= 0 and not fit.replicates and (cells := comparator.cells_for(query)) is not None:
            positions = (m * rows[:, None] + np.arange(m)).ravel()
            yield from _of_cell(comparator, cells, code, own, positions, drawn_means)
            continue
        for piece in pieces(own, _CURVE_POINTS):
            positions = (m * rows[piece[0], None] + np.arange(m)[piece[1]]).ravel()
            law = partial(_of_curve, comparator, own[piece], band)
            refitted = partial(_refitted, fit, own[piece])
            yield Part(refitted if fit.replicates else law, positions, np.arange(len(positions)))


def _of_curve(comparator: Comparator, query: Query, band: bool) -> Law:
    law = curve_law(comparator, query, band)
    law = replace(law, source=source_of(law.source, query))
    return limited(law, comparator, query, lambda own: z_to_horizon(comparator, query, own.horizon))


def _of_cell(
    comparator: Comparator,
    cells: Cells,
    code: int,
    query: Query,
    positions: np.ndarray,
    drawn_means: bool,
) -> Iterator[Part]:
    cell, row = cells.cells[code], query[slice(1), slice(1)]
    if query.kind == "mean" and not drawn_means:
        sign = -1 if query.reverse else 1
        effect = np.array([sign * (cell.arms[1].mean - cell.arms[0].mean)])
        law = Normal(source_of("cell means", query), effect, sign * cells.mean_loadings(code)[None])
        yield Part(
            partial(limited, law, comparator, row, None),
            positions,
            np.zeros(len(positions), dtype=np.intp),
        )
        return
    values, index = np.unique(query.values.ravel(), return_inverse=True)
    for batch, own in members(index // _DRAWN_POINTS).items():
        asked = replace(row, values=values[None, batch * _DRAWN_POINTS :][:, :_DRAWN_POINTS])
        yield Part(
            partial(_drawn, comparator, cell, asked), positions[own], index[own] % _DRAWN_POINTS
        )


def _drawn(comparator: Comparator, cell: Cell, row: Query) -> Law:
    found = [cell.outcomes(row.kind, row.values[0], row.reverse, True, lean) for lean in cell.leans]
    law = Drawn.between([second - first for first, second in found])

    def reaches(limits: Limits) -> list[np.ndarray]:
        return [z_of_share(limits.is_beyond(end)) for end in found[0]]

    return limited(law, comparator, row, reaches, cell.is_ratio and row.kind != "mean")


def _refitted(fit: OldFit, query: Query) -> Law:
    """About the estimate, not the refits' mean, so that the bias of shrinkage counts too."""
    comparator = comparator_for(fit.comparators, query)
    estimate = comparator.effect(query).ravel()
    refits = [
        np.broadcast_arrays(*comparator_for(r, query).outcomes(query)) for r in fit.replicates
    ]
    ends = np.reshape(refits, (len(refits), 2, -1))
    law = Normal("refits", estimate, (ends[:, 1] - ends[:, 0] - estimate).T / np.sqrt(len(ends)))
    return limited(law, comparator, query, lambda own: z_of_share(own.is_beyond(ends)))
