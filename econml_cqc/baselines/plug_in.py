"""The plug-in estimator, which the paper calls the S-learner."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from econml_cqc._inputs import Dataset
from econml_cqc._inputs.settings import is_auto, positive_number
from econml_cqc._nuisance import table as tables
from econml_cqc._numeric.parallel import map_chunks, single_threaded_blas
from econml_cqc.baselines._base import Baseline, BaselineQuery, fit_distribution
from econml_cqc.nuisance.kernel import KernelDistribution


class PlugInCQC(Baseline):
    """g = F1⁻¹(F0(y0 | x) | x), from a distribution model fitted on all of each arm's rows.

    It uses no propensity, and is not doubly robust. It refuses W, which it cannot average over.

    Args:
        bandwidth: The kernel CDFs', as in `KernelDistribution`. Only for
            `model_distribution="kernel"`.
        model_distribution: "kernel" or one model object, as in `CQCLearner`. `KnownDistribution`
            gives the exact one.
        categories: As in `CQCLearner`.
        random_state: Likewise.
    """

    def __init__(
        self,
        *,
        bandwidth: float | str = "auto",
        model_distribution: Any = "kernel",
        categories: Any = "auto",
        random_state: Any = None,
    ) -> None:
        self.bandwidth = bandwidth
        self.model_distribution = model_distribution
        self.categories = categories
        self.random_state = random_state

    def comparator(
        self,
        X: Any = None,
        *,
        y0: Any,
        T0: Any = None,
        T1: Any = None,
        bandwidth: float | None = None,
    ) -> np.ndarray:
        """g(y0 | x), shaped as in `CQCLearner`. `bandwidth` tries another without a refit."""
        query = self._read_query(X, y0, "y0", T0, T1)
        return (query.values + self._effect(query, True, bandwidth)).reshape(query.shape)

    def effect(
        self,
        X: Any = None,
        *,
        y0: Any = None,
        quantile: Any = None,
        T0: Any = None,
        T1: Any = None,
        bandwidth: float | None = None,
    ) -> np.ndarray:
        """g(y0 | x) − y0, or the quantile treatment effect at `quantile`."""
        if (y0 is None) == (quantile is None):
            raise ValueError("PlugInCQC.effect needs one of y0 and quantile. Pass exactly one.")
        name, values = ("quantile", quantile) if y0 is None else ("y0", y0)
        query = self._read_query(X, values, name, T0, T1)
        return self._effect(query, name == "y0", bandwidth).reshape(query.shape)

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        model = self.model_distribution
        if not is_auto(self.bandwidth):
            model = KernelDistribution(self._kernel_bandwidth(self.bandwidth))
        seed = int(rng.integers(2**31))
        self._models = [
            fit_distribution(model, data, arm, self._scale, seed) for arm in range(data.n_arms)
        ]

    def _kernel_bandwidth(self, bandwidth: Any) -> float:
        if not (isinstance(self.model_distribution, str) and self.model_distribution == "kernel"):
            raise ValueError(
                f'bandwidth={bandwidth!r} is only for model_distribution="kernel". Leave it out.'
            )
        return positive_number(bandwidth, "bandwidth")

    def _effect(
        self, query: BaselineQuery, at_outcomes: bool, bandwidth: float | None
    ) -> np.ndarray:
        if query.base == query.target:
            return np.zeros(query.values.shape)
        models = [self._models[arm] for arm in (query.base, query.target)]
        if bandwidth is not None:
            models = [replace(adapter, model=copy(adapter.model)) for adapter in models]
            for adapter in models:
                adapter.model.bandwidth_ = self._kernel_bandwidth(bandwidth)

        def effect(rows: slice) -> np.ndarray:
            untreated, treated = (m.table(query.modifiers[rows]) for m in models)
            values = query.values[rows]
            if not at_outcomes:
                return tables.quantile(treated, values) - tables.quantile(untreated, values)
            y0 = self._standardise(values)
            return tables.quantile(treated, tables.cdf(untreated, y0)) - y0

        with single_threaded_blas():
            return self._scale.scale * np.vstack(map_chunks(effect, len(query.values), 1))
