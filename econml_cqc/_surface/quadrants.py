"""The compiled scan of every pair of binned columns for its most telling quadrant."""

import numpy as np

from econml_cqc._numeric.compiled import at_least, at_most, exact_kernel, inline

BINS, FEW_BINS = 16, 4
"""The omnibus test joins bins in twos, unless a column has few."""
# A step's variance is a quarter of what it was once a slope is taken out, and no less.
_LEAST_LEFT = 0.2


def best_quadrants(
    bins: np.ndarray,
    counts: np.ndarray,
    slopes: np.ndarray,
    pairs: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
) -> np.ndarray:
    """(pairs, 7): the largest z², each column's cut and sign, and an omnibus χ² with its cells.

    `bins` is (d, n), and column j has `counts[j]` of them. A sign of 1 keeps the bins above the
    cut. z² is (Σ r)² / Σ r² over the quadrant, with the denominator cut by the share of the
    indicator that a constant and the two columns explain. `slopes`, (d, BINS), has each bin's mean
    of its column, scaled to unit weighted norm. The omnibus χ² sums z² over squares of 2 × 2 bins.
    """
    out = np.zeros((len(pairs), 7))
    # Of r, r², the weight, and the weight times each column. A border of zeros starts the sums.
    sums = np.zeros((BINS + 1, BINS + 1, 5))
    _scan(bins, counts, slopes, pairs, residual, weight, sums, np.empty(5), out)
    return out


@exact_kernel
def _scan(
    bins: np.ndarray,
    counts: np.ndarray,
    slopes: np.ndarray,
    pairs: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
    sums: np.ndarray,
    inside: np.ndarray,
    out: np.ndarray,
) -> None:
    for p in range(len(pairs)):
        a, b = pairs[p, 0], pairs[p, 1]
        rows, columns, found = counts[a], counts[b], out[p]
        for j in range(rows):
            for k in range(BINS):
                for s in range(3):
                    sums[j + 1, k + 1, s] = 0.0
        for i in range(len(residual)):
            cell = sums[bins[a, i] + 1, bins[b, i] + 1]
            cell[0] += residual[i]
            cell[1] += residual[i] * residual[i]
            cell[2] += weight[i]
        for j in range(rows):
            for k in range(columns):
                cell = sums[j + 1, k + 1]
                cell[3] = cell[2] * slopes[a, j]
                cell[4] = cell[2] * slopes[b, k] * (a != b)
                for s in range(5):
                    cell[s] += sums[j, k + 1, s] + sums[j + 1, k, s] - sums[j, k, s]
        total = sums[rows, columns, 2]
        typical = sums[rows, columns, 1] / total
        height, width = 1 + (rows > FEW_BINS), 1 + (columns > FEW_BINS)
        for j in range(0, rows, height):
            for k in range(0, columns, width):
                j1, k1 = at_most(j + height, rows), at_most(k + width, columns)
                _sum_box(sums, j, j1, k, k1, inside)
                if inside[1] > 1e-9 * typical * total:
                    found[5] += inside[0] * inside[0] / inside[1]
                    found[6] += 1
        for j in range(1, rows):
            for k in range(1, columns):
                for corner in range(4):
                    j0, j1 = (j, rows) if corner & 1 else (0, j)
                    k0, k1 = (k, columns) if corner & 2 else (0, k)
                    _sum_box(sums, j0, j1, k0, k1, inside)
                    square, size = inside[0] * inside[0], inside[2]
                    if size < 1e-9 * total or size > total / 2:
                        continue
                    sloping = inside[3] * inside[3] + inside[4] * inside[4]
                    left = at_least(1 - size / total - sloping / size, _LEAST_LEFT)
                    variance = at_least(inside[1], typical * size / 2) * left
                    if square > found[0] * variance:
                        found[0], found[1], found[3] = square / variance, j - 1, k - 1
                        found[2], found[4] = 2 * (corner & 1) - 1, (corner & 2) - 1


@inline
def _sum_box(sums: np.ndarray, j0: int, j1: int, k0: int, k1: int, inside: np.ndarray) -> None:
    for s in range(5):
        inside[s] = sums[j1, k1, s] - sums[j0, k1, s] - sums[j1, k0, s] + sums[j0, k0, s]
