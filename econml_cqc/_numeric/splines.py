"""Additive piecewise-linear bases in the covariates, ordered from smooth to rough."""

from dataclasses import dataclass

import numpy as np

from econml_cqc._numeric.arrays import interpolate
from econml_cqc._numeric.compiled import at_least, at_most, kernel, plain
from econml_cqc._numeric.shrinkage import Group

KNOT_STEP = 16
"""Knots come in multiples of this, which kernels unroll."""
_LONG_TAIL = 5
"""In interquartile ranges. That is 6.7 σ, which a normal column never reaches."""
_LEAST_MASS = 0.01
"""Shared among the knots, so that no shape is unbounded where rows are absent."""
_ROUGHNESS = ((1.0, 0.8), (0.4, 0.2))
"""For the smooth prior and the rough one: the power of a shape's size, and its probability."""
_SCREENING_BINS = 8
_FAR = 100
"""Ranges of the knots, over which a shape runs straight on."""
_SAME_VALUE = 1e-6
_ROWS_IN_CACHE = 2500


def long_tail_fences(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """median ∓ 5 · IQR of each sorted column. Values beyond them make a long tail."""
    low, middle, high = ordered[np.arange(1, 4) * len(ordered) // 4]
    return middle - _LONG_TAIL * (high - low), middle + _LONG_TAIL * (high - low)


def bend_basis(
    knots: np.ndarray, mass: np.ndarray, bends: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The principal shapes of a random mix of `bends`, once any straight line is taken out.

    All are given by their values at the knots, which carry `mass`. Returns up to `size` shapes
    with mean square 1, and the standard deviation of each.
    """
    root = np.sqrt(mass / mass.sum())[:, None]
    line = np.linalg.qr(root * np.column_stack([np.ones_like(knots), knots]))[0]
    residual = root * bends - line @ (line.T @ (root * bends))
    shapes, spread, _ = np.linalg.svd(residual, full_matrices=False)
    size = min(size, len(knots) - 2)
    shapes = shapes[:, :size] / root
    return shapes * np.sign(shapes[-1] + 1e-300), spread[:size]


def knot_mass(knots: np.ndarray, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The share of the weight that lies nearest to each knot, never quite 0."""
    nearest = np.searchsorted((knots[1:] + knots[:-1]) / 2, values)
    mass = np.bincount(nearest, weight, len(knots)) / weight.sum()
    return mass + _LEAST_MASS / len(knots)


@dataclass(frozen=True)
class Splines:
    """Nonlinear shapes for some columns. Beyond the data they are flat, but for long tails."""

    columns: np.ndarray
    knots: np.ndarray
    """(columns, knots), padded with infinity."""
    values: np.ndarray
    """(columns, knots, shapes)."""
    spread: np.ndarray
    """(columns, shapes): each shape's size in a smooth function; 0 if the column lacks it."""

    @classmethod
    def build(
        cls, data: np.ndarray, columns: np.ndarray, weight: np.ndarray, size: int, fine: bool = True
    ) -> "Splines":
        count = KNOT_STEP * (2 if fine else 1)
        knots = np.full((len(columns), count), np.inf)
        values = np.zeros((len(columns), count, size))
        spread = np.zeros((len(columns), size))
        for c, column in enumerate(columns):
            ordered = np.sort(data[:, column])
            long_tails = _long_tails(ordered)
            own = _place_knots(ordered, count - sum(long_tails))
            knots[c, : len(own)] = own
            if len(own) < 3:
                continue
            mass = knot_mass(own, data[:, column], weight)
            # Halfway between the column's own scale and its ranks suits skewed columns too.
            rank = np.cumsum(mass) - mass / 2
            position = (rank / mass.sum() + (own - own[0]) / (own[-1] - own[0])) / 2
            hinges = np.maximum(position[:, None] - position[:-1], 0) * np.sqrt(np.diff(position))
            hinges[:, 0] = position / 2
            shapes, sizes = bend_basis(own, mass, hinges, size)
            own, shapes = _continued(own, shapes, long_tails)
            knots[c, : len(own)], values[c, : len(own), : len(sizes)] = own, shapes
            spread[c, : len(sizes)] = sizes / np.linalg.norm(sizes)
        return cls(np.asarray(columns, dtype=np.intp), knots, values, spread)

    def places(self, first: int) -> np.ndarray:
        """Each shape's output column, counting from `first`, smoothest first; −1 if absent."""
        present = (self.spread > 0).T
        order = first + np.cumsum(present).reshape(present.shape) - 1
        return np.ascontiguousarray(np.where(present, order, -1).T, dtype=np.intp)

    def groups(self, places: np.ndarray, scale: float, inclusion: float) -> list[Group]:
        """A smooth and a rough prior for each column, which share `inclusion`."""
        groups = []
        for place, spread in zip(places, self.spread, strict=True):
            present = place >= 0
            for power, share in _ROUGHNESS[: min(present.sum(), 2)]:
                sizes = spread[present] ** power
                sizes *= scale / np.linalg.norm(sizes)
                groups.append(Group.diagonal(place[present], sizes, inclusion * share))
        return groups

    def add_to(self, out: np.ndarray, data: np.ndarray, places: np.ndarray) -> None:
        """Add each shape's value to its place in the rows of `out`."""
        if not len(self.columns):
            return
        counts = np.isfinite(self.knots).sum(axis=1)
        for start in range(0, len(data), _ROWS_IN_CACHE):
            rows = slice(start, start + _ROWS_IN_CACHE)
            block = plain(data[rows])
            shares = np.empty((len(self.columns), len(block)))
            cells = np.zeros(shares.shape, np.uint32)
            _find_cells(block, self.columns, self.knots, counts, cells, shares)
            _add_shapes(cells, shares, self.values, places, out[rows])

    def as_hinges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each shape as a constant plus Σ_k bend_k·max(x, knot_k), for x up to the last knot.

        Gives the knots, padded with the last; the bends, (columns, shapes, knots); and the
        constants. In this form no row has to find its cell, so sums over rows vectorise.
        """
        used = np.isfinite(self.knots)
        knots = np.maximum.accumulate(np.where(used, self.knots, -np.inf), axis=1)
        widths = np.where(used[:, 1:], np.diff(knots), np.inf)
        slopes = np.diff(self.values.transpose(0, 2, 1)) / widths[:, None]
        bends = np.zeros((len(knots), self.values.shape[2], knots.shape[1]))
        bends[:, :, :-1] = np.diff(slopes, prepend=0) * used[:, None, 1:]
        return knots, bends, self.values[:, 0] - np.einsum("csk,ck->cs", bends, knots)

    def combine(self, places: np.ndarray, coefficients: np.ndarray) -> "Splines":
        """One shape a column, the weighted sum of its shapes, without the unused columns."""
        weights = np.where(places >= 0, coefficients[places], 0.0)
        used = np.flatnonzero(weights.any(axis=1))
        values = np.einsum("cks,cs->ck", self.values[used], weights[used])[:, :, None].copy()
        return Splines(self.columns[used], self.knots[used], values, np.ones((len(used), 1)))


def most_curved(data: np.ndarray, signal: np.ndarray, limit: int) -> np.ndarray:
    """Up to `limit` columns with three or more values: those that explain most of `signal`."""
    lowest, highest = data.min(axis=0), data.max(axis=0)
    candidates = np.flatnonzero(((data > lowest) & (data < highest)).any(axis=0))
    if len(candidates) <= limit:
        return candidates
    signal = signal - signal.mean()
    explained = []
    for column in candidates:
        values = data[:, column]
        edges = np.sort(values)[np.arange(1, _SCREENING_BINS) * len(values) // _SCREENING_BINS]
        bins = np.searchsorted(edges, values)
        explained.append(np.sum(np.bincount(bins, signal) ** 2 / (np.bincount(bins) + 1)))
    return np.sort(candidates[np.argsort(explained)[-limit:]])


def _long_tails(ordered: np.ndarray) -> tuple[bool, bool]:
    """Whether the column reaches far below its bulk, and far above it."""
    low, high = long_tail_fences(ordered)
    return bool(ordered[0] < low), bool(ordered[-1] > high)


def _continued(
    knots: np.ndarray, shapes: np.ndarray, tails: tuple[bool, bool]
) -> tuple[np.ndarray, np.ndarray]:
    """With a far knot on each of those sides, up to which the shapes run straight on.

    In a long tail, rows lie far beyond those that placed the knots. A flat shape would leave them
    with the column's average slope, which is far too steep if the curve has levelled off.
    """
    if not any(tails):
        return knots, shapes
    far = _FAR * (knots[-1] - knots[0])
    longer = np.r_[[knots[0] - far] * tails[0], knots, [knots[-1] + far] * tails[1]]
    added = (longer < knots[0]) | (longer > knots[-1])
    values = np.empty((len(longer), shapes.shape[1]))
    values[~added] = shapes
    values[added] = np.transpose([interpolate(longer[added], knots, shape) for shape in shapes.T])
    return longer, values


def _place_knots(ordered: np.ndarray, count: int) -> np.ndarray:
    distinct = ordered[np.r_[True, np.diff(ordered) > _SAME_VALUE]]
    if len(distinct) <= count:
        return distinct
    # Even in a mix of rank and value, so that neither the bulk nor the tails go short.
    rank = np.searchsorted(ordered, distinct) / len(ordered)
    position = 2 * rank + (distinct - distinct[0]) / (distinct[-1] - distinct[0])
    chosen = np.searchsorted(position, np.linspace(0, position[-1], count) - 1e-9)
    return distinct[np.unique(chosen)]


@kernel
def _find_cells(
    data: np.ndarray,
    columns: np.ndarray,
    knots: np.ndarray,
    counts: np.ndarray,
    cells: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Each value's cell between its column's knots, and how far along it lies: (columns, n)."""
    for c in range(len(columns)):
        column, own, last, cell, x = columns[c], knots[c], counts[c] - 1, cells[c], shares[c]
        low, high = own[0], own[last]
        for i in range(len(data)):
            x[i] = at_most(at_least(data[i, column], low), high)
        for first in range(0, len(own), 8):
            for i in range(len(data)):
                passed = 0
                for k in range(8):
                    passed += x[i] > own[np.uintp(first + k)]
                cell[i] += passed
        for i in range(len(data)):
            cell[i] -= cell[i] > 0
            # A column with one value has an endless cell, and so a share of 0.
            x[i] = (x[i] - own[cell[i]]) / (own[cell[i] + 1] - own[cell[i]])


@kernel
def _add_shapes(
    cells: np.ndarray, shares: np.ndarray, values: np.ndarray, places: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(out)):
        for c in range(len(cells)):
            cell, share = cells[c, i], shares[c, i]
            for s in range(places.shape[1]):
                if places[c, s] >= 0:
                    below, above = values[c, cell, s], values[c, cell + 1, s]
                    out[i, np.uintp(places[c, s])] += below + share * (above - below)
