"""Quantile tables: the one form in which every distribution model meets the final stage.

A table is a float32 array with a row of quantiles, at `LEVELS`, for each row of data. Between
them the CDF is linear, so it and its integral have closed forms.
"""

import numpy as np

from econml_cqc._numeric.compiled import at_least, at_most, count_below, inline, kernel, plain

LEAST_SPREAD = 0.01
"""Of the outcome given covariates, as a share of its overall spread: a floor for dividing."""
STRICTLY = 1e-5
"""The least slope of a table, which keeps its entries apart."""
_ROWS_IN_CACHE = 32


def tail_dense(position: np.ndarray) -> np.ndarray:
    """Map even positions in [0, 1] to levels that crowd towards both tails."""
    return (1 - np.cos(np.pi * position)) / 2


LEVELS = tail_dense(np.linspace(0, 1, 32))
# Levels 0 and 1 may be infinite, so models are asked for these in their place.
ASKED_LEVELS = np.clip(LEVELS, 3e-4, 1 - 3e-4)


@inline
def cdf_at(quantiles: np.ndarray, levels: np.ndarray, value: float) -> float:
    cell = count_below(quantiles, value) - 1
    return 0.0 if cell < 0 else cdf_in_cell(quantiles, levels, cell, value)


@inline
def cdf_in_cell(quantiles: np.ndarray, levels: np.ndarray, cell: int, value: float) -> float:
    """`cdf_at`, where `cell` is the last quantile that is at most the value."""
    if cell == quantiles.shape[0] - 1:
        return 1.0
    start = np.float64(quantiles[cell])
    share = (value - start) / (quantiles[cell + 1] - start)
    return levels[cell] + share * (levels[cell + 1] - levels[cell])


@inline
def share_below(low: float, high: float, value: float) -> float:
    """1{y ≤ value}, for an outcome that is spread evenly from low to high if it is tied."""
    if low == high:
        return np.float64(value >= high)  # as a branch this would be mispredicted half the time
    if value >= high:
        return 1.0
    return 0.0 if value <= low else (value - low) / (high - low)


def as_points(values: np.ndarray, n_rows: int) -> np.ndarray:
    """A fresh or already suitable (n_rows, m) array, of the one type that kernels compile for."""
    values = np.atleast_2d(values)
    if len(values) != n_rows:
        values = np.broadcast_to(values, (n_rows, values.shape[1]))
    return plain(values)


def cdf(table: np.ndarray, values: np.ndarray, levels: np.ndarray = LEVELS) -> np.ndarray:
    """Each row's CDF at its own values: (n, m)."""
    values = as_points(values, len(table))
    out = np.empty(values.shape)
    _cdf(table, levels, values, out)
    return out


def quantile(table: np.ndarray, at: np.ndarray, levels: np.ndarray = LEVELS) -> np.ndarray:
    """Each row's quantiles at its own levels `at`: (n, m). One row of the table serves them all."""
    at = plain(np.atleast_2d(at))
    if len(table) == 1:
        return np.interp(at, levels, table[0])
    at = at if len(at) == 1 else as_points(at, len(table))
    out = np.empty((len(table), at.shape[1]))
    _quantile(table, levels, at, out)
    return out


def from_cdf(knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The table of each row's CDF, which joins its points (knots, heights) from 0 to 1."""
    knots, heights = (np.require(a, np.float32, ["C", "W"]) for a in (knots, heights))
    out = np.empty((len(knots), len(ASKED_LEVELS)), np.float32)
    _invert(knots, heights, ASKED_LEVELS, out)
    return out


def trapezoid_weights(levels: np.ndarray) -> np.ndarray:
    """Weights that turn quantiles at these levels into a mean."""
    padded = np.r_[levels[0], levels, levels[-1]]
    return (padded[2:] - padded[:-2]) / 2


@kernel
def _cdf(table: np.ndarray, levels: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for i in range(values.shape[0]):
        for m in range(values.shape[1]):
            out[i, m] = cdf_at(table[i], levels, values[i, m])


@kernel
def _invert(knots: np.ndarray, heights: np.ndarray, levels: np.ndarray, out: np.ndarray) -> None:
    for i in range(knots.shape[0]):
        k = 1
        for m in range(levels.shape[0]):
            while k < knots.shape[1] - 1 and heights[i, k] < levels[m]:
                k += 1
            share = (levels[m] - heights[i, k - 1]) / max(heights[i, k] - heights[i, k - 1], 1e-12)
            value = knots[i, k - 1] + min(max(share, 0.0), 1.0) * (knots[i, k] - knots[i, k - 1])
            out[i, m] = value + STRICTLY * (levels[m] - 0.5)


@kernel
def _quantile(table: np.ndarray, levels: np.ndarray, at: np.ndarray, out: np.ndarray) -> None:
    last, is_shared = levels.shape[0] - 2, at.shape[0] == 1
    # Levels that all the rows share are looked up once for a block of rows.
    step = _ROWS_IN_CACHE if is_shared else 1
    for start in range(0, len(out), step):
        for m in range(at.shape[1]):
            level = at[0 if is_shared else start, m]
            cell = at_most(at_least(count_below(levels, level) - 1, 0), last)
            width = levels[cell + 1] - levels[cell]
            share = (level - levels[cell]) / width if width > 0 else 0.0
            for i in range(start, at_most(start + step, len(out))):
                out[i, m] = table[i, cell] + share * (table[i, cell + 1] - table[i, cell])
