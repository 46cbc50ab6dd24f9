"""g as a piecewise-linear curve in y0 for each x, which every built-in linear model is.

    g(y0 | x) = y0 + Σ_k θ_k common_k(y0) + Σ_j varying_j(y0) · (φ(x)[:width_j] · θ_j)

The curves are given by their values at shared knots, and continue straight beyond them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from econml_cqc._numeric.compiled import plain
from econml_cqc._numeric.shrinkage import GroupPrior
from econml_cqc._numeric.splines import Splines
from econml_cqc.models import curve_kernels as kernels
from econml_cqc.models.base import Form, Pullback, Units

_ROWS_IN_CACHE = 2048
# Not a power of two, at which the columns would compete for the same few lines of the cache.
_TRANSPOSED_ROWS = 5000
_WIDE_BLOCK = 40
# In standard errors, for all pruned terms together. It is less than the solver leaves undone.
_NEGLIGIBLE = 0.05


@dataclass(frozen=True)
class Expansion:
    """φ(x): the features, then their nonlinear shapes, then products of pairs of them."""

    centre: np.ndarray
    splines: Splines
    places: np.ndarray
    pairs: np.ndarray
    """(k, 2)."""

    @property
    def width(self) -> int:
        return len(self.centre) + int(np.sum(self.places >= 0)) + len(self.pairs)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        rows = np.zeros((len(features), self.width), np.float32)
        kernels.fill_plain_terms(plain(features), self.centre, self.pairs, rows)
        self.splines.add_to(rows, features, self.places)
        return rows

    def weigh(
        self, features: np.ndarray, weights: np.ndarray, units: Units | None = None
    ) -> np.ndarray:
        """weights · φᵀ, without the cost of making φ."""
        knots, bends = self._hinges
        # A column's shapes are first folded into one curve for each j.
        folded = plain(weights.take(self.places, axis=1).transpose(1, 0, 2) @ bends)
        slopes, products = weights[:, : len(self.centre)], plain(weights[:, self._products])
        terms = (
            self.pairs,
            products,
            self.splines.columns,
            knots,
            folded,
            plain(folded.any(2), bool),
        )
        constant = folded[:, :, -1:].sum(axis=0)
        out = np.empty((len(weights), len(features)))
        for rows, by_column in self._transposed(features, units):
            np.matmul(slopes, by_column, out=out[:, rows])
            kernels.weigh_terms(by_column, *terms, constant, rows.start, out)
        return out

    def sum(self, features: np.ndarray, loadings: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The wanted entries of loadings · φ, likewise."""
        knots, bends = self._hinges
        present, loadings = self.places >= 0, plain(loadings)
        curved = plain((wanted.take(self.places, axis=1) & present).any(axis=2).T, bool)
        paired = plain(wanted[:, self._products], bool)
        terms = self.pairs, paired, self.splines.columns, knots, curved
        out, of_products = np.zeros(wanted.shape), np.zeros(paired.shape)
        of_bends = np.zeros((len(knots), len(wanted), bends.shape[2]))
        for rows, by_column in self._transposed(features, None):
            out[:, : len(self.centre)] += loadings[:, rows] @ by_column.T
            kernels.sum_terms(by_column, loadings, rows.start, *terms, of_products, of_bends)
        of_bends[:, :, -1] = loadings.sum(axis=1)
        out[:, self.places[present]] = (bends @ of_bends.transpose(0, 2, 1))[present].T
        out[:, self._products] = of_products
        return out[wanted]

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "_hinges"}

    @cached_property
    def _hinges(self) -> tuple[np.ndarray, np.ndarray]:
        """The knots of the centred features; and each shape's bends, followed by its constant."""
        splines = self.splines
        centred = replace(splines, knots=splines.knots - self.centre[splines.columns, None])
        knots, bends, constants = centred.as_hinges()
        return knots, np.dstack([bends, constants]) * (self.places >= 0)[:, :, None]

    @property
    def _products(self) -> slice:
        return slice(-len(self.pairs), None) if len(self.pairs) else slice(0)

    def _transposed(
        self, features: np.ndarray, units: Units | None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Each run of rows, and its centred features as (d, rows), along which loops vectorise."""
        origin, unit = units or (np.zeros(len(self.centre)), np.ones(len(self.centre)))
        for start in range(0, len(features), _TRANSPOSED_ROWS):
            rows = slice(start, start + _TRANSPOSED_ROWS)
            given = plain(features[rows])
            by_column = np.empty((len(self.centre), len(given)))
            kernels.transpose(given, origin, 1 / unit, self.centre, by_column)
            yield rows, by_column


@dataclass
class CurveForm(Form):
    knots: np.ndarray
    common: np.ndarray
    """(knots, k): curves that are the same for every x."""
    varying: np.ndarray
    """(knots, j): curves whose size depends on x."""
    widths: np.ndarray
    """(j,): how many leading features each of those sees."""
    ridge: np.ndarray
    expansion: Expansion | None = None
    prior: GroupPrior | None = None
    monotone: bool = False
    levels: np.ndarray | None = None
    """(k, p): how far each level of a category, or of a binary column, stands from the rest."""
    linear_in_theta = True

    def __post_init__(self) -> None:
        self.start = np.zeros(len(self.ridge))
        self.varying = np.ascontiguousarray(self.varying)

    def encode(self, features: np.ndarray) -> np.ndarray:
        return plain(features)

    def forward(
        self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray
    ) -> tuple[np.ndarray, Pullback]:
        located = kernels.locate(self.knots, y0)

        def pull_back(h: np.ndarray) -> np.ndarray:
            at_knots, loadings = kernels.pull_back(self.varying, *located, h)
            if self.expansion is None:
                rest = (loadings @ rows)[self._seen]
            else:
                rest = self.expansion.sum(rows, loadings, self._seen)
            return np.concatenate([at_knots @ self.common, rest])

        return self._evaluate(theta, rows, located, False), pull_back

    def predict(self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray) -> np.ndarray:
        return self._evaluate(theta, rows, kernels.locate(self.knots, y0), self.monotone)

    def predict_in_units(
        self, theta: np.ndarray, features: np.ndarray, units: Units, y0: np.ndarray
    ) -> np.ndarray:
        if self.expansion is None:
            return super().predict_in_units(theta, features, units, y0)
        located = kernels.locate(self.knots, y0)
        return self._evaluate(theta, self.encode(features), located, self.monotone, units)

    def jacobian(self, rows: np.ndarray, y0: np.ndarray, weights: np.ndarray) -> np.ndarray:
        at_knots = kernels.spread_to_knots(
            len(self.knots), *kernels.locate(self.knots, y0), weights
        )
        terms = self._terms(rows)
        out = np.empty((len(rows), len(self.ridge)), terms.dtype)
        out[:, : self.common.shape[1]] = at_knots @ self.common
        kernels.fill_blocks(at_knots @ self.varying, self.widths, terms, self.common.shape[1], out)
        return out

    def curvature(self, rows: np.ndarray, y0: np.ndarray, weights: np.ndarray) -> np.ndarray:
        # Summing over a row's points first makes this n·p², however many points there are.
        edges = self.common.shape[1] + np.r_[0, np.cumsum(self.widths)]
        upper = np.zeros((edges[-1], edges[-1]))
        for start in range(0, len(rows), _ROWS_IN_CACHE):
            at = slice(start, start + _ROWS_IN_CACHE)
            located = kernels.locate(self.knots, y0[at])
            knot_pairs, loaded = kernels.knot_moments(self.varying, *located, weights[at])
            terms = self._terms(rows[at]).astype(float, copy=False)
            upper[: edges[0], : edges[0]] += self.common.T @ knot_pairs @ self.common
            for j, width in enumerate(self.widths):
                block, own = slice(edges[j], edges[j + 1]), terms[:, :width]
                upper[: edges[0], block] += self.common.T @ (loaded[j].T @ own)
                by_row = loaded[j] @ self.varying[:, j:]
                # A wide block is worth a product of its own, of an array with itself.
                alone = int(width >= _WIDE_BLOCK and by_row[:, 0].min() >= 0)
                if alone:
                    scaled = own * np.sqrt(by_row[:, :1])
                    upper[block, block] += scaled.T @ scaled
                first, widths = edges[j + alone], self.widths[j + alone :]
                others = np.empty((len(terms), edges[-1] - first))
                kernels.fill_blocks(plain(by_row[:, alone:]), widths, terms, 0, others)
                upper[block, first:] += own.T @ others
        return np.triu(upper) + np.triu(upper, 1).T

    def by_term(self, values: np.ndarray) -> np.ndarray:
        """From a value for each parameter to their sum for each term of φ."""
        return np.bincount(np.nonzero(self._seen)[1], values[self.common.shape[1] :])

    def nonlinear(self, n_linear: int) -> np.ndarray:
        """The parameters of every term in x but the first `n_linear`."""
        return self.common.shape[1] + np.flatnonzero(np.nonzero(self._seen)[1] >= n_linear)

    def shifts_only(self, theta: np.ndarray) -> np.ndarray:
        """Theta with 0 for every term in x but those of the first curve, which is the shift."""
        return theta * (np.arange(len(theta)) < self.common.shape[1] + self.widths[:1].sum())

    def pruned(self, theta: np.ndarray, sensitivity: np.ndarray) -> np.ndarray:
        """Theta with 0 for the shapes and products in x that hardly move g, which queries skip.

        `sensitivity` is how far a unit of each parameter moves g, in standard errors of g.
        """
        if self.expansion is None:
            return theta
        candidates = self.nonlinear(len(self.expansion.centre))
        squares = (theta * sensitivity)[candidates] ** 2
        order = np.argsort(squares, kind="stable")
        pruned = theta.copy()
        pruned[candidates[order[np.cumsum(squares[order]) < _NEGLIGIBLE**2]]] = 0.0
        return pruned

    @property
    def _seen(self) -> np.ndarray:
        """(j, width): the terms that each varying curve sees, in the order of their parameters."""
        return np.arange(self.widths.max(initial=0)) < self.widths[:, None]

    def _terms(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.expansion is None else self.expansion(rows)

    def _evaluate(
        self,
        theta: np.ndarray,
        rows: np.ndarray,
        located: tuple[np.ndarray, np.ndarray],
        monotone: bool,
        units: Units | None = None,
    ) -> np.ndarray:
        split, seen = self.common.shape[1], self._seen
        weights = np.zeros(seen.shape)
        weights[seen] = theta[split:]
        expansion = self.expansion
        loadings = weights @ rows.T if expansion is None else expansion.weigh(rows, weights, units)
        base = self.knots + self.common @ theta[:split]
        return kernels.evaluate(base, self.varying, loadings, *located, monotone)
