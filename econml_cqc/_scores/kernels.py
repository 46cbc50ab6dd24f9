"""The compiled row loops of the loss.

With weights s on the nuisance model and a on the observed outcome y, and a target c,

    h(g) = a·1{y ≤ g} + (s − a)·F(g) − c
    ℓ(g) = a·(g − y)₊ + (s − a)·∫_y^g F(t) dt − c·(g − y)

The doubly robust estimate of a CDF, s·F + a·(1{y ≤ t} − F), is h with c = 0.

A function of `*arguments` takes those of the kernel below it, without the arrays that it fills.
"""

from typing import Any

import numpy as np

from econml_cqc._nuisance.table import LEVELS, cdf_at, cdf_in_cell, share_below
from econml_cqc._numeric.compiled import at_least, at_most, count_below, inline, kernel, plain

MODEL_KNOTS = 48
"""The most values that `table_sums` takes. Fixed lengths let its loops unroll."""
_TABLE_CELLS = len(LEVELS) - 1
_WINDOW_CELLS = 3
"""A density is taken over this many cells of a table: a seventh of the ranks, at the median."""


def robust_cdf(*arguments: np.ndarray) -> np.ndarray:
    """observed·1{y ≤ t} + modelled·F(t) at each row's values t."""
    *score, values = arguments
    out = np.empty(values.shape)
    _robust_cdf(*score, plain(values), out)
    return out


@kernel
def _robust_cdf(
    table: np.ndarray,
    levels: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    observed: np.ndarray,
    modelled: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(values.shape[0]):
        for m in range(values.shape[1]):
            value = values[i, m]
            seen = observed[i] * share_below(low[i], high[i], value)
            out[i, m] = seen + modelled[i] * cdf_at(table[i], levels, value)


def own_rank_errors(*arguments: np.ndarray) -> np.ndarray:
    """The sum over rows of observed·(1{y ≤ t} − F(t)), where t is a column of the row's table."""
    *score, columns = arguments
    out = np.zeros(len(columns))
    _own_rank_errors(*score, columns, out)
    return out


@kernel
def _own_rank_errors(
    table: np.ndarray,
    levels: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    observed: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(table)):
        for m in range(len(columns) if observed[i] else 0):
            seen = share_below(low[i], high[i], np.float64(table[i, columns[m]]))
            out[m] += observed[i] * (seen - levels[columns[m]])


def robust_cdf_sorted(*arguments: np.ndarray) -> np.ndarray:
    """`robust_cdf` summed over rows, at increasing values shared by all: one walk a row."""
    *score, values = arguments
    out = np.zeros(len(values))
    _robust_cdf_sorted(*score, values, out)
    return out


@kernel
def _robust_cdf_sorted(
    table: np.ndarray,
    levels: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    observed: np.ndarray,
    modelled: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    last = levels.shape[0] - 1
    for i in range(table.shape[0]):
        cell, start, level, slope = -1, 0.0, 0.0, 0.0
        for m in range(values.shape[0]):
            value = values[m]
            while cell < last and table[i, cell + 1] <= value:
                cell += 1
                start, level, slope = np.float64(table[i, cell]), levels[cell], 0.0
                if cell < last and table[i, cell + 1] > start:
                    slope = (levels[cell + 1] - level) / (table[i, cell + 1] - start)
            seen = observed[i] * share_below(low[i], high[i], value)
            out[m] += seen + modelled[i] * (level + slope * (value - start))


def robust_cdf_integral(*arguments: np.ndarray) -> np.ndarray:
    """Each row's mean over its points of the integral of h, from its anchor to the value."""
    areas, out = np.zeros(len(arguments[1])), np.empty(len(arguments[0]))
    _robust_cdf_integral(*arguments, areas, out)
    return out


@kernel
def _robust_cdf_integral(
    table: np.ndarray,
    levels: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    observed: np.ndarray,
    modelled: np.ndarray,
    target: np.ndarray,
    anchor: np.ndarray,
    values: np.ndarray,
    areas: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(values.shape[0]):
        area = 0.0
        for k in range(len(levels) - 1):
            width = np.float64(table[i, k + 1]) - table[i, k]
            area += width * (levels[k + 1] + levels[k]) / 2
            areas[k + 1] = area
        total, at_anchor = 0.0, 0.0
        # The anchor goes first, as point −1.
        for m in range(-1, values.shape[1]):
            value = anchor[i] if m < 0 else values[i, m]
            integral = observed[i] * _ramp_integral(low[i], high[i], value)
            cell = count_below(table[i], value) - 1
            if cell >= 0:
                height = (levels[cell] + cdf_in_cell(table[i], levels, cell, value)) / 2
                integral += modelled[i] * (areas[cell] + height * (value - table[i, cell]))
            if m < 0:
                at_anchor = integral
            else:
                total += integral - at_anchor - target[i, m] * (value - anchor[i])
        out[i] = total / values.shape[1]


@inline
def _ramp_integral(low: float, high: float, value: float) -> float:
    if value >= high:
        return value - (low + high) / 2
    return 0.0 if value <= low else (value - low) ** 2 / (2 * (high - low))


def window_densities(
    table: np.ndarray,
    levels: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    values: np.ndarray,
    narrowest: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The table's and the outcome's mass in a window round each value, over its width.

    The window spans about three cells of the table, so it follows the row's own spread.
    """
    modelled, observed = np.empty(values.shape), np.empty(values.shape)
    _window_densities(table, levels, low, high, values, narrowest, modelled, observed)
    return modelled, observed


@kernel
def _window_densities(
    table: np.ndarray,
    levels: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    values: np.ndarray,
    narrowest: float,
    modelled: np.ndarray,
    observed: np.ndarray,
) -> None:
    last = levels.shape[0] - 1
    for i in range(values.shape[0]):
        for m in range(values.shape[1]):
            value = values[i, m]
            first = at_most(at_least(count_below(table[i], value) - 2, 1), last - 1 - _WINDOW_CELLS)
            width = table[i, first + _WINDOW_CELLS] - table[i, first]
            half_width = at_least(width / 2, narrowest)
            above, below = value + half_width, value - half_width
            mass = cdf_at(table[i], levels, above) - cdf_at(table[i], levels, below)
            seen = share_below(low[i], high[i], above) - share_below(low[i], high[i], below)
            modelled[i, m] = mass / (2 * half_width)
            observed[i, m] = seen / (2 * half_width)


def table_sums(table: np.ndarray, levels: np.ndarray, values: np.ndarray, *rest: Any) -> np.ndarray:
    """(2, groups, m): each group's sums of first·F(t) and second·F(t), at values t shared by all.

    The rest are `first`, `second` and `group`, each (n,), and the number of groups. F is the sum of
    its cells' ramps, which vectorises over t where a search would not.
    """
    first, second, group, n_groups = rest
    out = np.zeros((2, n_groups, MODEL_KNOTS))
    points = np.full(MODEL_KNOTS, np.float32(values[-1]))
    points[: len(values)] = values
    # One empty cell more makes a whole number of vectors.
    starts, steepness, rises = np.zeros((3, _TABLE_CELLS + 1), np.float32)
    rises[:-1] = np.diff(levels)
    cdf = np.empty(MODEL_KNOTS, np.float32)
    _table_sums(
        table, points, plain(first), plain(second), group, starts, steepness, rises, cdf, out
    )
    return out[:, :, : len(values)]


@kernel
def _table_sums(
    table: np.ndarray,
    points: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    group: np.ndarray,
    starts: np.ndarray,
    steepness: np.ndarray,
    rises: np.ndarray,
    cdf: np.ndarray,
    out: np.ndarray,
) -> None:
    zero = np.float32(0)
    for i in range(len(table)):
        for k in range(_TABLE_CELLS):
            starts[k] = table[i, k]
            steepness[k] = rises[k] / at_least(table[i, k + 1] - table[i, k], np.float32(1e-12))
        for first_cell in range(0, _TABLE_CELLS + 1, 8):
            for m in range(MODEL_KNOTS):
                total = cdf[m] if first_cell else zero
                for offset in range(8):
                    at = np.uintp(first_cell + offset)
                    ramp = (points[m] - starts[at]) * steepness[at]
                    total += at_most(at_least(ramp, zero), rises[at])
                cdf[m] = total
        own, one, other = group[i], first[i], second[i]
        for m in range(MODEL_KNOTS):
            out[0, own, m] += one * cdf[m]
            out[1, own, m] += other * cdf[m]
