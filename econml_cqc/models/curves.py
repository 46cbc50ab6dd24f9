"""g as a piecewise-linear curve in y0 for each x, which every built-in linear model is.

    g(y0 | x) = y0 + Σ_k θ_k common_k(y0) + Σ_j varying_j(y0) · (φ(x)[:width_j] · θ_j)

The curves are given by their values at shared knots, and continue straight beyond them.
"""

from dataclasses import dataclass

import numpy as np

from econml_cqc._compiled import count_below, inline, kernel
from econml_cqc._shrinkage import GroupPrior
from econml_cqc._splines import Splines
from econml_cqc.models.base import Form, Pullback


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
        _fill_linear(features, self.centre, self.pairs, rows)
        self.splines.add_to(rows, features, self.places)
        return rows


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
    """The groups among which `penalty="auto"` chooses, for a model that has them."""
    families: dict[str, dict[str, np.ndarray]] | None = None
    """For each hypothesis, the sets of parameters that it sets to 0, with their natural sizes."""
    within_ties: np.ndarray | None = None
    """(p, k): directions of theta that bend g only inside a tie of y0."""
    tails: np.ndarray | None = None
    """(p, 2): directions of theta that steepen g in either far tail of y0."""
    monotone: bool = False
    linear_in_theta = True

    def __post_init__(self) -> None:
        self.start = np.zeros(len(self.ridge))
        self.varying = np.ascontiguousarray(self.varying)

    def encode(self, features: np.ndarray) -> np.ndarray:
        features = np.require(features, np.float64, ["C", "W"])
        return features if self.expansion is None else self.expansion(features)

    def forward(
        self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray
    ) -> tuple[np.ndarray, Pullback]:
        def pull_back(h: np.ndarray) -> np.ndarray:
            at_knots, rest = _pull_back(self.knots, self.varying, self.widths, rows, y0, h)
            return np.r_[at_knots @ self.common, rest]

        return self._evaluate(theta, rows, y0, False), pull_back

    def predict(self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray) -> np.ndarray:
        return self._evaluate(theta, rows, y0, self.monotone)

    def jacobian(self, rows: np.ndarray, y0: np.ndarray, weights: np.ndarray) -> np.ndarray:
        at_knots = _spread_to_knots(self.knots, y0, weights)
        out = np.empty((len(rows), len(self.ridge)), rows.dtype)
        out[:, : self.common.shape[1]] = at_knots @ self.common
        _fill_blocks(at_knots @ self.varying, self.widths, rows, out)
        return out

    def curvature(self, rows: np.ndarray, y0: np.ndarray, weights: np.ndarray) -> np.ndarray:
        # Summing over a row's points first makes this n·p², however many points there are.
        knot_pairs, loaded = _knot_moments(self.knots, self.varying, y0, weights)
        rows = rows.astype(float, copy=False)
        edges = self.common.shape[1] + np.r_[0, np.cumsum(self.widths)]
        upper = np.zeros((edges[-1], edges[-1]))
        upper[: edges[0], : edges[0]] = self.common.T @ knot_pairs @ self.common
        for j, width in enumerate(self.widths):
            block, features = slice(edges[j], edges[j + 1]), rows[:, :width]
            upper[: edges[0], block] = self.common.T @ (loaded[j].T @ features)
            products = loaded[j] @ self.varying
            for k in range(j, len(self.widths)):
                other = rows[:, : self.widths[k]] * products[:, [k]]
                upper[block, edges[k] : edges[k + 1]] = features.T @ other
        return np.triu(upper) + np.triu(upper, 1).T

    def _evaluate(
        self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray, monotone: bool
    ) -> np.ndarray:
        split = self.common.shape[1]
        base = self.knots + self.common @ theta[:split]
        rest = np.array(theta[split:], dtype=rows.dtype)
        return _evaluate(self.knots, base, self.varying, self.widths, rest, rows, y0, monotone)


@inline
def _locate(knots: np.ndarray, y0: float) -> tuple[int, float]:
    cell = min(max(count_below(knots, y0) - 1, 0), knots.shape[0] - 2)
    return cell, (y0 - knots[cell]) / (knots[cell + 1] - knots[cell])


@kernel
def _fill_linear(
    features: np.ndarray, centre: np.ndarray, pairs: np.ndarray, out: np.ndarray
) -> None:
    first = out.shape[1] - pairs.shape[0]
    for i in range(features.shape[0]):
        for f in range(centre.shape[0]):
            out[i, f] = features[i, f] - centre[f]
        for k in range(pairs.shape[0]):
            # Bounded factors keep a product from running away in a column's tail.
            left = min(max(out[i, pairs[k, 0]], -3.0), 3.0)
            out[i, first + k] = left * min(max(out[i, pairs[k, 1]], -3.0), 3.0)


@kernel
def _evaluate(
    knots: np.ndarray,
    base: np.ndarray,
    varying: np.ndarray,
    widths: np.ndarray,
    theta: np.ndarray,
    rows: np.ndarray,
    y0: np.ndarray,
    monotone: bool,
) -> np.ndarray:
    out = np.empty(y0.shape)
    curve = np.empty(knots.shape[0])
    by_curve = varying.T.copy()
    middle = knots.shape[0] // 2
    for i in range(y0.shape[0]):
        for k in range(knots.shape[0]):
            curve[k] = base[k]
        first = 0
        for j in range(widths.shape[0]):
            block, loading = theta[first : first + widths[j]], 0.0
            for f in range(widths[j]):
                loading += rows[i, f] * block[f]
            first += widths[j]
            for k in range(knots.shape[0]):
                curve[k] += loading * by_curve[j, k]
        if monotone:
            # Outward from the middle, where the curve is known best.
            for k in range(middle + 1, knots.shape[0]):
                curve[k] = max(curve[k], curve[k - 1])
            for k in range(middle - 1, -1, -1):
                curve[k] = min(curve[k], curve[k + 1])
        for m in range(y0.shape[1]):
            cell, share = _locate(knots, y0[i, m])
            out[i, m] = curve[cell] + share * (curve[cell + 1] - curve[cell])
    return out


@kernel
def _pull_back(
    knots: np.ndarray,
    varying: np.ndarray,
    widths: np.ndarray,
    rows: np.ndarray,
    y0: np.ndarray,
    h: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    at_knots, rest, loadings = (
        np.zeros(knots.shape[0]),
        np.zeros(widths.sum()),
        np.empty(len(widths)),
    )
    for i in range(y0.shape[0]):
        for j in range(widths.shape[0]):
            loadings[j] = 0.0
        for m in range(y0.shape[1]):
            cell, share = _locate(knots, y0[i, m])
            left, right = h[i, m] * (1 - share), h[i, m] * share
            at_knots[cell] += left
            at_knots[cell + 1] += right
            for j in range(widths.shape[0]):
                loadings[j] += left * varying[cell, j] + right * varying[cell + 1, j]
        first = 0
        for j in range(widths.shape[0]):
            block, loading = rest[first : first + widths[j]], loadings[j]
            for f in range(widths[j]):
                block[f] += loading * rows[i, f]
            first += widths[j]
    return at_knots, rest


@kernel
def _spread_to_knots(knots: np.ndarray, y0: np.ndarray, weights: np.ndarray) -> np.ndarray:
    out = np.zeros((y0.shape[0], knots.shape[0]))
    for i in range(y0.shape[0]):
        for m in range(y0.shape[1]):
            cell, share = _locate(knots, y0[i, m])
            out[i, cell] += weights[i, m] * (1 - share)
            out[i, cell + 1] += weights[i, m] * share
    return out


@kernel
def _fill_blocks(
    loadings: np.ndarray, widths: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    for i in range(rows.shape[0]):
        first = out.shape[1] - widths.sum()
        for j in range(widths.shape[0]):
            block, loading = out[i, first : first + widths[j]], loadings[i, j]
            for f in range(widths[j]):
                block[f] = loading * rows[i, f]
            first += widths[j]


@kernel
def _knot_moments(
    knots: np.ndarray, varying: np.ndarray, y0: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted sums of knot × knot over all rows, and of varying curve × knot for each row."""
    pairs = np.zeros((knots.shape[0], knots.shape[0]))
    loaded = np.zeros((varying.shape[1], y0.shape[0], knots.shape[0]))
    for i in range(y0.shape[0]):
        for m in range(y0.shape[1]):
            cell, share = _locate(knots, y0[i, m])
            left, right = weights[i, m] * (1 - share), weights[i, m] * share
            pairs[cell, cell] += left * (1 - share)
            pairs[cell, cell + 1] += left * share
            pairs[cell + 1, cell] += left * share
            pairs[cell + 1, cell + 1] += right * share
            for j in range(varying.shape[1]):
                value = varying[cell, j] + share * (varying[cell + 1, j] - varying[cell, j])
                loaded[j, i, cell] += left * value
                loaded[j, i, cell + 1] += right * value
    return pairs, loaded
