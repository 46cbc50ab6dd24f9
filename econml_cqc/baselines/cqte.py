"""The doubly robust conditional quantile treatment effect of Kallus and Oprescu (2023)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from econml_cqc._nuisance import table as tables
from econml_cqc._numeric.parallel import single_threaded_blas
from econml_cqc.baselines._smoother import SmoothedBaseline

_SEARCH_LEVELS = np.array([0.25, 0.5, 0.75])


class DRCQTE(SmoothedBaseline):
    """Smooths a doubly robust pseudo-outcome for F1⁻¹(τ | x) − F0⁻¹(τ | x) over X.

    With quantiles q_a(x) and densities f_a at them, a row's pseudo-outcome is

        q1 − q0 + a/π · (τ − 1{y ≤ q1}) / f1 − (1 − a)/(1 − π) · (τ − 1{y ≤ q0}) / f0.

    It refuses W: a mean of quantiles given (X, W) is not a quantile given X.

    Args:
        density: The exact `density(X, values, arm)`, with `values` and the result of shape (n, m),
            and arm 0 the control. By default it is read off the spacing of the estimated quantiles.
        bandwidth: As in `InvertingCQC`, but chosen once, on the three quartiles.
        model_propensity: As in `InvertingCQC`.
        model_distribution: Likewise.
        min_propensity: Likewise.
        cv: Likewise.
        categories: As in `CQCLearner`.
        random_state: Likewise.

    Attributes:
        bandwidth_ (float): The one that was used.
    """

    def __init__(
        self,
        *,
        bandwidth: float | str = "auto",
        model_propensity: Any = "auto",
        model_distribution: Any = "kernel",
        density: Callable | None = None,
        min_propensity: float = 0.01,
        cv: Any = "split",
        categories: Any = "auto",
        random_state: Any = None,
    ) -> None:
        self.bandwidth = bandwidth
        self.model_propensity = model_propensity
        self.model_distribution = model_distribution
        self.density = density
        self.min_propensity = min_propensity
        self.cv = cv
        self.categories = categories
        self.random_state = random_state

    def effect(
        self,
        X: Any = None,
        *,
        quantile: Any,
        T0: Any = None,
        T1: Any = None,
        bandwidth: float | None = None,
    ) -> np.ndarray:
        """The CQTE, shaped as in `CQCLearner`. `bandwidth` tries another without a refit."""
        query = self._read_query(X, quantile, "quantile", T0, T1)
        effect = np.empty(query.values.shape)
        with single_threaded_blas():
            for at, weights in self._weights(query, bandwidth):
                for m, asked in enumerate(query.values[at].T):
                    levels, which = np.unique(asked, return_inverse=True)
                    gaps = self._robust_quantiles(query.target, levels)
                    gaps -= self._robust_quantiles(query.base, levels)
                    effect[at, m] = np.einsum("qi,qi->q", weights, gaps.T[which])
        return self._scale.scale * effect.reshape(query.shape)

    def _search_targets(self, arm: int) -> np.ndarray:
        treated = self._robust_quantiles(arm, _SEARCH_LEVELS)
        return treated - self._robust_quantiles(0, _SEARCH_LEVELS)

    def _robust_quantiles(self, arm: int, levels: np.ndarray) -> np.ndarray:
        """(rows, levels): one arm's half of the pseudo-outcome, on the standardised scale."""
        score = self._sides[arm]
        quantiles = tables.quantile(score.table, levels)
        residual = levels - (score.high[:, None] <= quantiles)
        sparsity = self._sparsity(arm, levels, quantiles)
        return quantiles + score.inverse_weight[:, None] * residual * sparsity

    def _sparsity(self, arm: int, levels: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
        """One over the density at the quantiles."""
        if self.density is None:
            table, bandwidth = self._sides[arm].table, np.minimum(levels, 1 - levels) / 3
            width = tables.quantile(table, levels + bandwidth) - tables.quantile(
                table, levels - bandwidth
            )
            return width / (2 * bandwidth)
        scale, found = self._scale, np.zeros(0)
        if callable(self.density):
            values = scale.centre + scale.scale * quantiles
            found = np.asarray(self.density(self._rows.modifiers, values, arm), dtype=float)
        if found.shape != quantiles.shape or not (found > 0).all():
            raise ValueError(
                f"density={self.density!r} did not give positive values of shape "
                f"{quantiles.shape}. Pass such a function of (X, values, arm), or None."
            )
        return 1 / (found * scale.scale)
