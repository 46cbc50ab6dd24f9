"""The map k from before to after, and each row's term of the score that `changes` describes."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.special import ndtri

from econml_cqc._designs.sample import Rows, Sample
from econml_cqc._designs.two_by_two import empirical_table, positions_in_ties
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.scale import OutcomeScale, build_scales
from econml_cqc._numeric.arrays import effective_size
from econml_cqc._numeric.parallel import map_chunks
from econml_cqc._rows.hashing import uniform
from econml_cqc._rows.store import SMALL_SHARD

_SLOPE_CELLS, _OUTER_CELLS = 3, 2
"""r comes from so many cells of a table on each side. Its outermost cells rest on a few rows."""
_RAREST, _STEEPEST = 1e-4, 20.0
_SPREAD_COLUMNS = [8, 23]
_ROUNDING = 1e-12
_FEWEST_FOR_SLOPES = 10
"""With fewer earlier treated rows, r is taken to be 1. Their own error then dwarfs that of k."""
MARGIN_ALPHA = 0.005
"""The chance that some tie's end lies further from its estimate than `rank_margin` allows."""


@dataclass(frozen=True)
class Mapped:
    outcome: np.ndarray
    unfolded: np.ndarray
    """(n,): y*, in the data's units and unfolded. A tied row has one position within its tie."""
    ends: np.ndarray
    """(n, 4): y*, were the row at the bottom of its earlier tie, and at the top; then likewise,
    with the ranks of those ends moved outwards by their sampling error. The cached rows of
    earlier releases have only the first two."""
    outside: np.ndarray
    """(n,): −1 or 1 for an earlier outcome below or above the controls' range."""
    table: np.ndarray
    """Of F*."""
    jump: np.ndarray
    knots: np.ndarray
    line: np.ndarray
    """The row's term, before it is weighted by its odds."""
    mean_square: np.ndarray
    """(n,): of r."""

    def copy(self) -> "Mapped":
        return Mapped(*(getattr(self, f.name).copy() for f in fields(self)))

    def take(self, rows: Rows) -> "Mapped":
        return Mapped(*(getattr(self, f.name)[rows] for f in fields(self)))

    def put(self, rows: np.ndarray, other: "Mapped") -> None:
        for f in fields(self):
            own, new = getattr(self, f.name), getattr(other, f.name)
            own[rows] = new[:, : own.shape[1]] if f.name == "ends" else new


def rank_margin(
    n_ties: int, cell: np.ndarray, weight: np.ndarray, cluster: np.ndarray | None
) -> float:
    """Times √(u(1 − u)): how far F_1 − F_0 may be from its estimate at any tie's end, of rank u.

    That is by Bonferroni's inequality, and for clusters whose rows may be perfectly correlated.
    """
    if not n_ties:
        return 0.0
    variance = 0.0
    for own in (cell == 0, cell == 1):
        totals = weight[own] if cluster is None else np.bincount(cluster[own], weight[own])
        variance += 1 / effective_size(totals)
    return float(-ndtri(MARGIN_ALPHA / (2 * n_ties)) * np.sqrt(variance))


def by_tables(
    sample: Sample, control_ranges: np.ndarray, margin: np.ndarray, seed: int, threads: int
) -> Mapped:
    """From out-of-fold tables of the four cells.

    `control_ranges`, (2, 2), has the controls' least and greatest outcomes, before and after.
    That and `margin` may have a first axis along the rows.
    """
    data, (low, high), scale = sample.data, sample.outcome, sample.scales[1]
    position = high if low is high else high - uniform(data.kept, seed) * (high - low)
    before, after = np.broadcast_to(control_ranges, (len(sample), 2, 2)).swapaxes(0, 1)
    margin = np.broadcast_to(margin, len(sample))
    beyond = 1 * (data.outcome > before[:, 1]) - (data.outcome < before[:, 0])

    def of_rows(rows: slice) -> Mapped:
        earlier, later, treated = (table[rows] for table in sample.tables[:3])
        cell, own = data.extras["cell"][rows], np.c_[low[rows], high[rows], position[rows]]
        mapped = np.where(cell[:, None] % 2, own, _carried(earlier, later, own))
        outcomes = np.where(cell[:, None] % 2, data.outcome[rows, None], scale.fold(mapped))
        # The end of an outermost tie lies past the tables, but cannot pass the controls' outcomes.
        point, (least, most) = outcomes[:, 2:], np.hsplit(after[rows], 2)
        ends, tied = np.tile(outcomes[:, :2], 2), (cell == 2) & (own[:, 0] < own[:, 1])
        if tied.any():
            ranks = _outwards(tables.cdf(earlier[tied], own[tied, :2]), margin[rows][tied, None])
            moved = scale.fold(tables.quantile(later[tied], ranks))
            ends[tied, 2] = np.minimum(ends[tied, 0], moved[:, 0])
            ends[tied, 3] = np.maximum(ends[tied, 1], moved[:, 1])
        ends = np.clip(ends, np.minimum(least, point), np.maximum(most, point))
        outside = 1 * (own[:, 0] > earlier[:, -1]) - (own[:, 1] < earlier[:, 0])
        table = _carried(earlier, later, treated) + tables.STRICTLY * (tables.LEVELS - 0.5)
        rank = tables.cdf(later, mapped[:, 2:])[:, 0]
        return Mapped(
            outcomes[:, 2],
            mapped[:, 2],
            ends,
            np.sign(outside + beyond[rows]),
            *_terms(cell, rank, later, table.astype(np.float32), tables.cdf(treated, earlier)),
        )

    parts = map_chunks(of_rows, len(sample), threads, SMALL_SHARD)
    return Mapped(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Mapped)))


def by_ranks(
    outcome: np.ndarray,
    cell: np.ndarray,
    weight: np.ndarray,
    cluster: np.ndarray | None,
    scale: OutcomeScale,
    seed: int,
) -> Mapped:
    """From the empirical distributions of rows that share their covariates."""
    place, after = positions_in_ties([outcome, cell], weight, seed), cell % 2 == 1
    steps = []
    for own in (cell == 0, cell == 1):
        values, index = np.unique(outcome[own], return_inverse=True)
        steps.append(
            (values, np.r_[0, np.cumsum(np.bincount(index, weight[own]))] / weight[own].sum())
        )
    bottom, top = (
        np.where(
            after,
            *(levels[np.searchsorted(values, outcome, side)] for values, levels in steps[::-1]),
        )
        for side in ("left", "right")
    )
    values, levels = steps[1]
    ranks = np.c_[np.minimum(bottom + 2 * _ROUNDING, top), top, bottom + place * (top - bottom)]
    ties = build_scales(outcome[~after], np.zeros(np.sum(~after), np.intp), 1)[0].values
    margin = rank_margin(len(ties), cell, weight, cluster) * np.isin(outcome, ties)[:, None]
    ranks = np.c_[ranks, _outwards(ranks[:, :2], margin)]
    matched = np.clip(np.searchsorted(levels, ranks - _ROUNDING) - 1, 0, len(values) - 1)
    outcomes, rank = np.where(after[:, None], outcome[:, None], values[matched]), ranks[:, 2]
    low, high = scale.interval(outcomes[:, 2])
    unfolded = low + (high - low) * (rank - levels[matched[:, 2]]) / np.diff(levels)[matched[:, 2]]
    later, table = (empirical_table(unfolded[cell == k], weight[cell == k]) for k in (1, 2))
    order = np.argsort(rank[cell == 2])
    own = weight[cell == 2][order] / weight[cell == 2].sum()
    curve = np.interp(tables.LEVELS, rank[cell == 2][order], np.cumsum(own) - own / 2)
    curve = curve if len(own) >= _FEWEST_FOR_SLOPES else tables.LEVELS
    shared = (np.repeat(row, len(cell), axis=0) for row in (later, table, curve[None]))
    outside = 1 * (outcome > steps[0][0][-1]) - (outcome < steps[0][0][0])
    ends = outcomes[:, [0, 1, 3, 4]]
    return Mapped(outcomes[:, 2], unfolded, ends, outside, *_terms(cell, rank, *shared))


def between_controls(sample: Any, controls: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """y* of these earlier treated rows, with k straight between the earlier controls' outcomes.
    Past them it goes on at its overall slope."""
    outcome, mapped = sample.observed, sample.mapped
    values, first = np.unique(outcome[controls], return_index=True)
    bottom, top = mapped.ends[controls[first], :2].T
    inside = np.clip(outcome[treated], values[0], values[-1])
    slope = np.std(mapped.outcome[controls]) / (np.std(outcome[controls]) or np.inf)
    line = np.interp(inside, values.repeat(2), np.c_[bottom, top].ravel())
    line[outcome[treated] < values[0]] = bottom[0]
    line = np.clip(line + slope * (outcome[treated] - inside), *sample.scales[0].bounds)
    return np.where(np.isin(outcome[treated], values), mapped.outcome[treated], line)


def _outwards(ranks: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """(n, 2): the ranks of the bottoms and the tops of ties, each moved away from the other."""
    ranks = np.clip(ranks, 0, 1)
    return np.clip(ranks + [-1, 1] * margin * np.sqrt(ranks * (1 - ranks)), 0, 1)


def _carried(earlier: np.ndarray, later: np.ndarray, values: np.ndarray) -> np.ndarray:
    """k at each row's values. Past the earlier table's ends it goes on at its overall slope."""
    spreads = [np.diff(table[:, _SPREAD_COLUMNS]) for table in (earlier, later)]
    excess = values - np.clip(values, earlier[:, :1], earlier[:, -1:])
    slope = spreads[1] / np.maximum(spreads[0], tables.LEAST_SPREAD)
    return tables.quantile(later, tables.cdf(earlier, values)) + slope * excess


def _terms(
    cell: np.ndarray, rank: np.ndarray, later: np.ndarray, table: np.ndarray, curve: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The last five fields of `Mapped`. `rank` is F_1(y*), and `curve` F_2∘F_0⁻¹ at the levels."""
    slopes, levels = _slopes(curve), tables.LEVELS.astype(np.float32)
    own = tables.quantile(slopes, rank[:, None]).astype(np.float32)
    passed = (rank[:, None] <= levels) & (levels > 0)
    control, sign = cell < 2, np.where(cell % 2, 1, -1).astype(np.float32)
    line = (
        np.where(control[:, None], (slopes - own) * passed - slopes * levels, levels)
        * sign[:, None]
    )
    jump = np.where(control, sign * own[:, 0], cell == 2).astype(float)
    mean_square = slopes**2 @ tables.trapezoid_weights(tables.LEVELS)
    return table, jump, np.where(control[:, None], later, table), line, mean_square


def _slopes(curve: np.ndarray) -> np.ndarray:
    """r at the levels, from a local line on the normal scale, where a shift is straight."""
    last = len(tables.LEVELS) - 1 - _OUTER_CELLS
    centre = np.clip(np.arange(len(tables.LEVELS)), 1, len(tables.LEVELS) - 2)
    low = np.clip(centre - _SLOPE_CELLS, _OUTER_CELLS, last - 2 * _SLOPE_CELLS)
    high = low + 2 * _SLOPE_CELLS
    z, seen = (
        ndtri(np.clip(p, _RAREST, 1 - _RAREST).astype(np.float32)) for p in (tables.LEVELS, curve)
    )
    slope = (seen[:, high] - seen[:, low]) / (z[high] - z[low])
    fitted = seen[:, low] + slope * (z[centre] - z[low])
    found = np.minimum(slope * np.exp((z[centre] ** 2 - fitted**2) / 2), np.float32(_STEEPEST))
    return np.ascontiguousarray(found)
