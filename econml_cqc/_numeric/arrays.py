"""Small array routines that several layers share."""

from typing import Any

import numpy as np

from econml_cqc._numeric.compiled import at_least, at_most, kernel, plain

RESOLUTION = 1e-4
"""In standard deviations: values nearer than this count as one. Single precision can part them."""
NORMAL_DECILE_RANGE = 2.56
"""From the 0.1 quantile of a normal to the 0.9 quantile, in standard deviations."""
RANK_DECIMALS = 6
"""Strengths are rounded before they are ranked, so that rounding errors break no tie."""
_OUTLIERS, _OUTLIER_GAP, _FEWEST_VALUES = 2, 5, 8
"""So many values at each end may be wild, if they pass the next by this multiple of its distance
from the median. Conventional; a t distribution with 3 degrees of freedom seldom does."""
_EMPTY_DIRECTION, _LEAST_EIGENVALUE, _LEAST_DIAGONAL = 1e-10, 1e-9, 1e-14
"""Guards against rounding in double precision. The last is a share of the greatest diagonal."""
# A loop along one short row cannot vectorise, so this many rows are walked as one.
_JOINED_ROWS = 32


def weighted_quantile(values: np.ndarray, levels: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Quantiles that interpolate between the midpoints of the steps of the empirical CDF."""
    order = np.argsort(values)
    sorted_weight = weight[order]
    position = np.cumsum(sorted_weight) - sorted_weight / 2
    return np.interp(np.asarray(levels) * sorted_weight.sum(), position, values[order])


def winsorise_outliers(values: np.ndarray) -> np.ndarray:
    """Pull in the one or two values, if any, that lie wildly far beyond all the others."""
    n = len(values)
    if n < _FEWEST_VALUES:
        return values
    places = [_OUTLIERS, n // 2, n - 1 - _OUTLIERS]
    low, middle, high = np.partition(values, places)[places]
    margin = _OUTLIER_GAP * max(high - middle, middle - low)
    return np.clip(values, low - margin, high + margin) if margin > 0 else values


def effective_size(weight: np.ndarray) -> float:
    """Kish's count of equally weighted rows that carry as much information."""
    return float(weight.sum() ** 2 / max(weight @ weight, 1e-300))


def sample_rows(n: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """At most `size` of the n rows, in order."""
    return np.arange(n) if n <= size else np.sort(rng.choice(n, size, replace=False))


def take_rows(array: np.ndarray, rows: slice | np.ndarray) -> Any:
    """`array[rows]`, by the route that is several times faster for positions."""
    return array[rows] if isinstance(rows, slice) or rows.dtype == bool else array.take(rows, 0)


def put_rows(matrix: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """`matrix[rows] = values` for a contiguous matrix, which moves each row as one item."""
    whole_row = np.dtype((np.void, matrix[:1].nbytes))
    if whole_row.itemsize:
        values = np.ascontiguousarray(values, matrix.dtype)
        matrix.view(whole_row)[:, 0][rows] = values.view(whole_row)[:, 0]


def spaced_rows(n: int, size: int) -> np.ndarray:
    """At most `size` evenly spaced rows, for summaries that need no randomness."""
    return np.linspace(0, n - 1, min(n, size)).astype(np.intp)


def standardise(matrix: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    out = np.empty(matrix.shape)
    if out.size:
        _standardise(plain(matrix).ravel(), _joined(centre), _joined(scale), out.ravel())
    return out


@kernel
def _standardise(
    values: np.ndarray, centres: np.ndarray, scales: np.ndarray, out: np.ndarray
) -> None:
    for start in range(0, len(values), len(centres)):
        given, found = values[start:], out[start:]
        for k in range(at_most(len(given), len(centres))):
            found[k] = (given[k] - centres[k]) / scales[k]


def column_ranges(matrix: np.ndarray) -> np.ndarray:
    """(columns, 2): the least and greatest value of each."""
    out = np.empty((matrix.shape[1], 2))
    if matrix.size:
        least, most = _joined(matrix[0]), _joined(matrix[0])
        _widen(plain(matrix).ravel(), least, most)
        least.reshape(_JOINED_ROWS, -1).min(axis=0, out=out[:, 0])
        most.reshape(_JOINED_ROWS, -1).max(axis=0, out=out[:, 1])
    return out


@kernel
def _widen(values: np.ndarray, least: np.ndarray, most: np.ndarray) -> None:
    for start in range(0, len(values), len(least)):
        given = values[start:]
        for k in range(at_most(len(given), len(least))):
            least[k], most[k] = at_most(least[k], given[k]), at_least(most[k], given[k])


def _joined(row: np.ndarray) -> np.ndarray:
    out = np.empty((_JOINED_ROWS, len(row)))
    out[:] = row
    return out.ravel()


def count_at_most(knots: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`np.searchsorted(knots, x, "right")`, several times as fast where x is in no order."""
    counts = np.zeros(np.shape(x), np.intp)
    if len(knots):
        _bisect(plain(knots), plain(x).ravel(), counts.ravel())
    return counts


@kernel
def _bisect(knots: np.ndarray, x: np.ndarray, counts: np.ndarray) -> None:
    # Every point takes each step before any takes the next, so none waits on a branch or a load.
    left = len(knots)
    while left:
        step = at_least(left // 2, 1)
        for i in range(len(x)):
            counts[i] += step * (not x[i] < knots[np.uintp(counts[i] + step - 1)])
        left -= step


def interpolate_within(x: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`np.interp` between distinct knots, by the faster search."""
    x, cell = np.clip(x, knots[0], knots[-1]), count_at_most(knots[1:], x)
    slopes = np.append(np.diff(values) / np.diff(knots), 0)
    return values.take(cell) + slopes.take(cell) * (x - knots.take(cell))


def interpolate(x: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`np.interp`, with the first and last segments continued beyond the knots."""
    first = (values[1] - values[0]) / (knots[1] - knots[0])
    last = (values[-1] - values[-2]) / (knots[-1] - knots[-2])
    inside = np.interp(x, knots, values)
    return inside + first * np.minimum(x - knots[0], 0) + last * np.maximum(x - knots[-1], 0)


def stable_inverse(matrix: np.ndarray, floor: float = _LEAST_EIGENVALUE) -> np.ndarray:
    """Of a symmetric matrix, whose eigenvalues at a unit diagonal are first raised to `floor`."""
    diagonal = np.diag(matrix)
    spread = np.sqrt(diagonal + _LEAST_DIAGONAL / floor * diagonal.max() + 1e-250)
    values, vectors = np.linalg.eigh(matrix / spread / spread[:, None])
    vectors = vectors / spread[:, None]
    return (vectors / np.maximum(values, floor)) @ vectors.T


def matrix_root(covariance: np.ndarray) -> np.ndarray:
    """L with L Lᵀ = covariance, without the columns that carry nothing."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
    keep = values > _EMPTY_DIRECTION
    # The signs of eigenvectors are arbitrary; fixing them makes seeded draws repeatable.
    vectors = vectors * np.sign(np.cos(np.arange(len(values))) @ vectors + 1e-300)
    return spread[:, None] * vectors[:, keep] * np.sqrt(values[keep])
