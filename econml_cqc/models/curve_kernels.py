"""The compiled loops of `CurveForm`.

Most have the rows innermost, so that the loops vectorise.
"""

import numpy as np

from econml_cqc._numeric.compiled import BLOCK, at_least, at_most, inline, kernel, plain
from econml_cqc._numeric.splines import KNOT_STEP

# Bounded factors keep a product from running away in a column's tail.
LARGEST_FACTOR = 3.0
_SPARSE = 10
"""With more knots than this for each point, visiting the points beats making whole curves."""


@inline
def _bounded(factor: float) -> float:
    return at_most(at_least(factor, -LARGEST_FACTOR), LARGEST_FACTOR)


@kernel
def fill_plain_terms(
    features: np.ndarray, centre: np.ndarray, pairs: np.ndarray, out: np.ndarray
) -> None:
    """The first and last columns of φ: the centred features, and their products."""
    first = out.shape[1] - len(pairs)
    for i in range(len(features)):
        for f in range(len(centre)):
            out[i, f] = features[i, f] - centre[f]
        for k in range(len(pairs)):
            out[i, first + k] = _bounded(out[i, pairs[k, 0]]) * _bounded(out[i, pairs[k, 1]])


@kernel
def transpose(
    features: np.ndarray,
    origin: np.ndarray,
    per_unit: np.ndarray,
    centre: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill out, (d, n), with the standardised features less their centre."""
    for i in range(len(features)):
        for f in range(len(centre)):
            out[f, i] = (features[i, f] - origin[f]) * per_unit[f] - centre[f]


@kernel
def weigh_terms(
    by_column: np.ndarray,
    pairs: np.ndarray,
    products: np.ndarray,
    columns: np.ndarray,
    knots: np.ndarray,
    bends: np.ndarray,
    curved: np.ndarray,
    constant: np.ndarray,
    start: int,
    out: np.ndarray,
) -> None:
    """Add the constant, (j, 1), and the terms that are not linear, to out, (j, n), from `start`.

    Products are weighted by `products`, (j, pairs). Each column that is `curved`, (columns, j), has
    its hinges weighted by `bends`, (columns, j, knots).
    """
    for j in range(len(out)):
        total, level = out[j, start : start + by_column.shape[1]], constant[j, 0]
        for i in range(len(total)):
            total[i] += level
        for k in range(len(pairs)):
            weight, one, other = products[j, k], by_column[pairs[k, 0]], by_column[pairs[k, 1]]
            for i in range(len(total) if weight else 0):
                total[i] += weight * _bounded(one[i]) * _bounded(other[i])
        for c in range(len(columns)):
            column, last = by_column[columns[c]], knots[c, -1]
            for first in range(0, knots.shape[1] if curved[c, j] else 0, KNOT_STEP):
                size, knot = bends[c, j, first:], knots[c, first:]
                for i in range(len(total)):
                    x, value = at_most(column[i], last), total[i]
                    for k in range(KNOT_STEP):
                        value += size[k] * at_least(x, knot[k])
                    total[i] = value


@kernel
def sum_terms(
    by_column: np.ndarray,
    loadings: np.ndarray,
    start: int,
    pairs: np.ndarray,
    paired: np.ndarray,
    columns: np.ndarray,
    knots: np.ndarray,
    curved: np.ndarray,
    products: np.ndarray,
    bends: np.ndarray,
) -> None:
    """The adjoint of `weigh_terms`: add to `products` if `paired`, and `bends` if `curved`."""
    for j in range(len(loadings)):
        loading = loadings[j, start : start + by_column.shape[1]]
        for k in range(len(pairs)):
            total, one, other = 0.0, by_column[pairs[k, 0]], by_column[pairs[k, 1]]
            for i in range(len(loading) if paired[j, k] else 0):
                total += loading[i] * _bounded(one[i]) * _bounded(other[i])
            products[j, k] += total
        for c in range(len(columns)):
            column, last = by_column[columns[c]], knots[c, -1]
            # Four knots at a time, as one would wait on the memory.
            for k in range(0, knots.shape[1] if curved[c, j] else 0, 4):
                knot, first, second, third, fourth = knots[c, k:], 0.0, 0.0, 0.0, 0.0
                for i in range(len(loading)):
                    x = at_most(column[i], last)
                    first += loading[i] * at_least(x, knot[0])
                    second += loading[i] * at_least(x, knot[1])
                    third += loading[i] * at_least(x, knot[2])
                    fourth += loading[i] * at_least(x, knot[3])
                bends[c, j, k] += first
                bends[c, j, k + 1] += second
                bends[c, j, k + 2] += third
                bends[c, j, k + 3] += fourth


def locate(knots: np.ndarray, y0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's cell between knots, and how far along it lies. The end cells have no end."""
    cells, shares = np.zeros(y0.shape, np.uint32), np.empty(y0.shape)
    # Padded with what no point passes, so that eight knots can be tried in one sweep.
    inner = np.full((len(knots) + 5) // 8 * 8, np.nan)
    inner[: len(knots) - 2] = knots[1:-1]
    per_width = 1 / (knots[1:] - knots[:-1])
    _locate(knots, inner, per_width, plain(y0).ravel(), cells.ravel(), shares.ravel())
    return cells, shares


@kernel
def _locate(
    knots: np.ndarray,
    inner: np.ndarray,
    per_width: np.ndarray,
    points: np.ndarray,
    cells: np.ndarray,
    shares: np.ndarray,
) -> None:
    for first in range(0, len(inner), 8):
        for i in range(len(points)):
            passed = 0
            for k in range(8):
                passed += points[i] >= inner[np.uintp(first + k)]
            cells[i] += passed
    for i in range(len(points)):
        shares[i] = (points[i] - knots[cells[i]]) * per_width[cells[i]]


def evaluate(
    base: np.ndarray,
    varying: np.ndarray,
    loadings: np.ndarray,
    cells: np.ndarray,
    shares: np.ndarray,
    monotone: bool,
) -> np.ndarray:
    """Each row's curve, base + varying · loadings, at its located points."""
    out = np.empty(cells.shape)
    if not monotone and _SPARSE * cells.shape[1] < len(base):
        _evaluate_points(base, varying, loadings, cells, shares, out)
    else:
        curves = np.empty((len(base), min(BLOCK, len(cells))))
        _evaluate_curves(base, varying, loadings, cells, shares, monotone, curves, out)
    return out


@kernel
def _evaluate_points(
    base: np.ndarray,
    varying: np.ndarray,
    loadings: np.ndarray,
    cells: np.ndarray,
    shares: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(cells)):
        for m in range(cells.shape[1]):
            k = cells[i, m]
            below, above = base[k], base[k + 1]
            for j in range(len(loadings)):
                below += varying[k, j] * loadings[j, i]
                above += varying[k + 1, j] * loadings[j, i]
            out[i, m] = below + shares[i, m] * (above - below)


@kernel
def _evaluate_curves(
    base: np.ndarray,
    varying: np.ndarray,
    loadings: np.ndarray,
    cells: np.ndarray,
    shares: np.ndarray,
    monotone: bool,
    curves: np.ndarray,
    out: np.ndarray,
) -> None:
    middle = len(base) // 2
    for start in range(0, len(cells), BLOCK):
        size = at_most(BLOCK, len(cells) - start)
        for step in range(len(base)):
            # Outward from the middle, where the curve is known best: down, and then up.
            k = middle - step if step <= middle else step
            level = base[k]
            for i in range(size):
                curves[k, i] = level
            for j in range(len(loadings)):
                height, loading = varying[k, j], loadings[j, start:]
                for i in range(size):
                    curves[k, i] += height * loading[i]
            if monotone and k < middle:
                for i in range(size):
                    curves[k, i] = at_most(curves[k, i], curves[k + 1, i])
            elif monotone and k > middle:
                for i in range(size):
                    curves[k, i] = at_least(curves[k, i], curves[k - 1, i])
        for i in range(size):
            row = np.uintp(start + i)
            for m in range(cells.shape[1]):
                below, above = curves[cells[row, m], i], curves[cells[row, m] + 1, i]
                out[row, m] = below + shares[row, m] * (above - below)


def pull_back(
    varying: np.ndarray, cells: np.ndarray, shares: np.ndarray, h: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of the sum of h·g in the base, (knots,), and in the loadings, (j, n)."""
    of_base, of_loadings = np.zeros(len(varying)), np.zeros((varying.shape[1], len(h)))
    _pull_back(varying, cells, shares, plain(h), of_base, of_loadings)
    return of_base, of_loadings


@kernel
def _pull_back(
    varying: np.ndarray,
    cells: np.ndarray,
    shares: np.ndarray,
    h: np.ndarray,
    of_base: np.ndarray,
    of_loadings: np.ndarray,
) -> None:
    for i in range(len(h)):
        for m in range(cells.shape[1]):
            k, right = cells[i, m], h[i, m] * shares[i, m]
            left = h[i, m] - right
            of_base[k] += left
            of_base[k + 1] += right
            for j in range(len(of_loadings)):
                of_loadings[j, i] += left * varying[k, j] + right * varying[k + 1, j]


def spread_to_knots(
    n_knots: int, cells: np.ndarray, shares: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(n, knots): each row's weights, shared between the knots on either side of its points."""
    out = np.zeros((len(cells), n_knots))
    _spread_to_knots(cells, shares, plain(weights), out)
    return out


@kernel
def _spread_to_knots(
    cells: np.ndarray, shares: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(cells)):
        for m in range(cells.shape[1]):
            out[i, cells[i, m]] += weights[i, m] * (1 - shares[i, m])
            out[i, cells[i, m] + 1] += weights[i, m] * shares[i, m]


@kernel
def fill_blocks(
    loadings: np.ndarray, widths: np.ndarray, terms: np.ndarray, start: int, out: np.ndarray
) -> None:
    """Write each row's leading terms, times its loading, into one block of `out` for each j."""
    for i in range(len(terms)):
        first = np.uintp(start)
        for j in range(len(widths)):
            loading, width = loadings[i, j], np.uintp(widths[j])
            for f in range(width):
                out[i, first + f] = loading * terms[i, f]
            first += width


def knot_moments(
    varying: np.ndarray, cells: np.ndarray, shares: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted sums of knot × knot over all rows, and of varying curve × knot for each row."""
    pairs = np.zeros((len(varying), len(varying)))
    loaded = np.zeros((varying.shape[1], len(cells), len(varying)))
    _knot_moments(varying, cells, shares, plain(weights), pairs, loaded)
    return pairs, loaded


@kernel
def _knot_moments(
    varying: np.ndarray,
    cells: np.ndarray,
    shares: np.ndarray,
    weights: np.ndarray,
    pairs: np.ndarray,
    loaded: np.ndarray,
) -> None:
    for i in range(len(cells)):
        for m in range(cells.shape[1]):
            cell, share = cells[i, m], shares[i, m]
            left, right = weights[i, m] * (1 - share), weights[i, m] * share
            pairs[cell, cell] += left * (1 - share)
            pairs[cell, cell + 1] += left * share
            pairs[cell + 1, cell] += left * share
            pairs[cell + 1, cell + 1] += right * share
            for j in range(varying.shape[1]):
                value = varying[cell, j] + share * (varying[cell + 1, j] - varying[cell, j])
                loaded[j, i, cell] += left * value
                loaded[j, i, cell + 1] += right * value
