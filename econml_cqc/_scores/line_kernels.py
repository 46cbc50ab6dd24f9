"""The compiled row loops of a score that is a jump and a broken line.

`knots` and `values`, (n, k), are the line's points. The jump is spread from `low` to `high`.
"""

import numpy as np

from econml_cqc._nuisance.table import share_below
from econml_cqc._numeric.compiled import count_below, inline, kernel

_WINDOW_CELLS = 3
"""A density is taken over this many cells of a table, as for the AIPW score."""


@inline
def _height(knots: np.ndarray, values: np.ndarray, cell: int, at: float) -> float:
    if cell < 0:
        return 0.0
    start, height = np.float64(knots[cell]), np.float64(values[cell])
    if cell == knots.shape[0] - 1:
        return height
    return height + (at - start) / (knots[cell + 1] - start) * (values[cell + 1] - height)


@kernel
def heights(
    knots: np.ndarray,
    values: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    jump: np.ndarray,
    at: np.ndarray,
) -> np.ndarray:
    """ψ at each row's own points: (n, m)."""
    out = np.empty(at.shape)
    for i in range(at.shape[0]):
        for m in range(at.shape[1]):
            line = _height(knots[i], values[i], count_below(knots[i], at[i, m]) - 1, at[i, m])
            out[i, m] = line + jump[i] * share_below(low[i], high[i], at[i, m])
    return out


@kernel
def areas(
    knots: np.ndarray,
    values: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    jump: np.ndarray,
    at: np.ndarray,
) -> np.ndarray:
    """The integral of ψ up to each row's own points: (n, m)."""
    out, to_knot = np.empty(at.shape), np.zeros(knots.shape[1])
    for i in range(at.shape[0]):
        for k in range(1, knots.shape[1]):
            width = np.float64(knots[i, k]) - knots[i, k - 1]
            to_knot[k] = to_knot[k - 1] + width * (values[i, k] + values[i, k - 1]) / 2
        for m in range(at.shape[1]):
            end = at[i, m]
            cell = count_below(knots[i], end) - 1
            within = share_below(low[i], high[i], end) * (min(end, high[i]) - low[i]) / 2
            out[i, m] = jump[i] * (within + max(end - high[i], 0.0))
            if cell >= 0:
                height = (values[i, cell] + _height(knots[i], values[i], cell, end)) / 2
                out[i, m] += to_knot[cell] + height * (end - knots[i, cell])
    return out


@kernel
def half_windows(table: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Half the width of the table's cells round each point: (n, m)."""
    out, last = np.empty(at.shape), table.shape[1] - 2 - _WINDOW_CELLS
    for i in range(at.shape[0]):
        for m in range(at.shape[1]):
            first = min(max(count_below(table[i], at[i, m]) - 2, 1), last)
            out[i, m] = (table[i, first + _WINDOW_CELLS] - table[i, first]) / 2
    return out


@kernel
def line_sums(
    knots: np.ndarray, values: np.ndarray, at: np.ndarray, group: np.ndarray, n_groups: int
) -> np.ndarray:
    """(groups, m): each group's sum of the lines, at increasing points shared by all.

    A segment changes the sum's slope and intercept at two places, whatever lies between them.
    """
    size = at.shape[0]
    slopes, intercepts = np.zeros((n_groups, size + 1)), np.zeros((n_groups, size + 1))
    for i in range(knots.shape[0]):
        own, first = group[i], 0
        for k in range(knots.shape[1]):
            last, beyond = first, size
            while last < beyond:
                middle = (last + beyond) // 2
                if at[middle] < knots[i, k]:
                    last = middle + 1
                else:
                    beyond = middle
            if k:
                start, rise = (
                    np.float64(knots[i, k - 1]),
                    np.float64(values[i, k]) - values[i, k - 1],
                )
                intercepts[own, last] += rise
                if last > first:
                    slope = rise / (knots[i, k] - start)
                    slopes[own, first] += slope
                    slopes[own, last] -= slope
                    intercepts[own, first] -= slope * start
                    intercepts[own, last] += slope * start
            first = last
    out = np.empty((n_groups, size))
    for own in range(n_groups):
        slope, intercept = 0.0, 0.0
        for m in range(size):
            slope, intercept = slope + slopes[own, m], intercept + intercepts[own, m]
            out[own, m] = intercept + slope * at[m]
    return out
