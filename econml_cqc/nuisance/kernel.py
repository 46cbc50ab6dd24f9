"""The paper's distribution model: an RBF-weighted empirical CDF."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from econml_cqc._inputs.settings import is_auto, positive_number
from econml_cqc._numeric.arrays import spaced_rows, weighted_quantile
from econml_cqc._numeric.compiled import kernel
from econml_cqc.nuisance._smoothing import Neighbours

_ROWS_ASKED = 500
_THRESHOLDS = (np.arange(12) + 0.5) / 12


class KernelDistribution(BaseEstimator):
    """F(y | z) = Σ k(z, z_i)·1{y_i ≤ y} / Σ k(z, z_i), with k = exp(−‖z − z_i‖² / 2·bandwidth²).

    Memory is bounded, but time grows with the square of the number of rows, and accuracy falls
    quickly with the number of columns.

    Args:
        bandwidth: In standard deviations of each column, among the rows it is fitted on. "auto"
            minimises the leave-one-out squared error of the CDF at twelve quantiles of the outcome.

    Attributes:
        bandwidth_ (float): The one that was used.
    """

    def __init__(self, bandwidth: float | str = "auto") -> None:
        self.bandwidth = bandwidth

    def fit(
        self, Z: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "KernelDistribution":
        rows, y = _as_rows(Z), np.asarray(y, dtype=float)
        weight = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
        if y.shape != (len(rows),) or weight.shape != y.shape or not (weight > 0).any():
            raise ValueError(
                f"Z has {len(rows)} rows, y has shape {y.shape} and sample_weight {weight.shape}. "
                "Pass one outcome and one weight for each row, with some weight above zero."
            )
        order = np.argsort(y, kind="stable")
        order = order[weight[order] > 0]
        rows, y, weight = rows[order], y[order], weight[order]
        neighbours = Neighbours(rows, weight)
        if is_auto(self.bandwidth):
            below = (y[:, None] <= weighted_quantile(y, _THRESHOLDS, weight)).astype(float)
            asked = spaced_rows(len(y), _ROWS_ASKED)
            self.bandwidth_ = neighbours.best_bandwidth(rows, below, asked)
        else:
            self.bandwidth_ = positive_number(self.bandwidth, "bandwidth", ' or "auto"')
        self._neighbours, self._outcomes = neighbours, y
        return self

    def predict_quantiles(self, Z: ArrayLike, levels: ArrayLike) -> np.ndarray:
        """The smallest outcomes at which each row's CDF reaches the levels: (n, len(levels))."""
        rows, levels = _as_rows(Z), np.asarray(levels, dtype=float).ravel()
        order = np.argsort(levels)
        quantiles = np.empty((len(rows), len(levels)))
        for at, weights in self._weights(rows):
            quantiles[at, order] = _reach(weights, self._outcomes, levels[order])
        return quantiles

    def predict_cdf(self, Z: ArrayLike, values: ArrayLike) -> np.ndarray:
        """Each row's CDF at the values: (n, len(values))."""
        rows, values = _as_rows(Z), np.asarray(values, dtype=float).ravel()
        cdf = np.empty((len(rows), len(values)))
        for at, weights in self._weights(rows):
            count = np.searchsorted(self._outcomes, values, side="right")
            cdf[at] = np.minimum(weights.cumsum(axis=1)[:, count - 1], 1) * (count > 0)
        return cdf

    def _weights(self, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        check_is_fitted(self)
        if rows.shape[1] != self._neighbours.rows.shape[1]:
            raise ValueError(
                f"Z has {rows.shape[1]} columns. Pass the {self._neighbours.rows.shape[1]} that "
                "the fit had."
            )
        if self._neighbours.n_columns == 0:
            yield slice(None), self._neighbours.weight[None] / self._neighbours.weight.sum()
            return
        for at, distances in self._neighbours.distances(rows):
            yield at, self._neighbours.weights(distances, self.bandwidth_)


def _as_rows(Z: ArrayLike) -> np.ndarray:
    rows = np.asarray(Z, dtype=float)
    if rows.ndim != 2:
        raise ValueError(f"Z has shape {rows.shape}. Pass one row of covariates for each outcome.")
    if not np.isfinite(rows).all():
        raise ValueError(
            "The kernel distribution model cannot use missing or infinite covariates. Impute "
            'them, or use model_distribution="auto".'
        )
    return rows


@kernel
def _reach(weights: np.ndarray, outcomes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Weighted quantiles, with outcomes and levels both in order."""
    quantiles = np.empty((len(weights), len(levels)))
    for i in range(len(weights)):
        j, total = 0, weights[i, 0]
        for k in range(len(levels)):
            # The slack keeps rounding from passing a level that the sum meets exactly.
            while total < levels[k] - 1e-12 and j < len(outcomes) - 1:
                j += 1
                total += weights[i, j]
            quantiles[i, k] = outcomes[j]
    return quantiles
