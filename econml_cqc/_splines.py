"""Additive piecewise-linear bases in the covariates, ordered from smooth to rough."""

from dataclasses import dataclass

import numpy as np

from econml_cqc._compiled import count_below, kernel
from econml_cqc._shrinkage import Group

_KNOTS = 32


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
    return mass + 0.01 / len(knots)


@dataclass(frozen=True)
class Splines:
    """Nonlinear shapes for some columns. They are flat beyond the range of the data."""

    columns: np.ndarray
    knots: np.ndarray
    """(columns, knots), padded with infinity."""
    values: np.ndarray
    """(columns, knots, shapes)."""
    spread: np.ndarray
    """(columns, shapes): each shape's size in a smooth function; 0 if the column lacks it."""

    @classmethod
    def build(
        cls, data: np.ndarray, columns: np.ndarray, weight: np.ndarray, size: int
    ) -> "Splines":
        knots = np.full((len(columns), _KNOTS), np.inf)
        values = np.zeros((len(columns), _KNOTS, size))
        spread = np.zeros((len(columns), size))
        for c, column in enumerate(columns):
            own = _place_knots(np.sort(data[:, column]))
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
            values[c, : len(own), : len(sizes)] = shapes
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
            for power, share in ((1.0, 0.8), (0.4, 0.2))[: min(present.sum(), 2)]:
                sizes = spread[present] ** power
                sizes *= scale / np.linalg.norm(sizes)
                groups.append(Group.diagonal(place[present], sizes, inclusion * share))
        return groups

    def add_to(self, out: np.ndarray, data: np.ndarray, places: np.ndarray) -> None:
        """Add each shape's value to its place in the rows of `out`."""
        _add_shapes(data, self.columns, self.knots, self.values, places, out)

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
        bins = np.searchsorted(np.sort(values)[np.arange(1, 8) * len(values) // 8], values)
        explained.append(np.sum(np.bincount(bins, signal) ** 2 / (np.bincount(bins) + 1)))
    return np.sort(candidates[np.argsort(explained)[-limit:]])


def _place_knots(ordered: np.ndarray) -> np.ndarray:
    distinct = ordered[np.r_[True, np.diff(ordered) > 1e-6]]
    if len(distinct) <= _KNOTS:
        return distinct
    # Even in a mix of rank and value, so that neither the bulk nor the tails go short.
    rank = np.searchsorted(ordered, distinct) / len(ordered)
    position = 2 * rank + (distinct - distinct[0]) / (distinct[-1] - distinct[0])
    chosen = np.searchsorted(position, np.linspace(0, position[-1], _KNOTS) - 1e-9)
    return distinct[np.unique(chosen)]


@kernel
def _add_shapes(
    data: np.ndarray,
    columns: np.ndarray,
    knots: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
) -> None:
    for c in range(columns.shape[0]):
        last = count_below(knots[c], 1e300) - 1
        if last < 2:
            continue
        for i in range(data.shape[0]):
            x = min(max(data[i, columns[c]], knots[c, 0]), knots[c, last])
            cell = min(count_below(knots[c], x) - 1, last - 1)
            share = (x - knots[c, cell]) / (knots[c, cell + 1] - knots[c, cell])
            for s in range(places.shape[1]):
                if places[c, s] >= 0:
                    below = values[c, cell, s]
                    out[i, places[c, s]] += below + share * (values[c, cell + 1, s] - below)
