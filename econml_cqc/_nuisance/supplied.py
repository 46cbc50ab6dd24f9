"""The user's own distribution models, behind the interface that the defaults have."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor

from econml_cqc._inputs import Columns
from econml_cqc._nuisance import wrappers
from econml_cqc._nuisance.adapter import Supplied, checked_prediction
from econml_cqc._nuisance.copies import fit_copy, seeded_copy
from econml_cqc._nuisance.distribution import pinball_loss
from econml_cqc._nuisance.objectives import level_settings
from econml_cqc._nuisance.residuals import Residuals, Transform, count_bins
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._nuisance.table import ASKED_LEVELS, LEVELS
from econml_cqc._numeric.arrays import winsorise_outliers

__all__ = ["seeded_copy", "supplied_distribution"]


_FITTED_LEVELS = np.array([0.02, 0.07, 0.15, 0.25, 0.37, 0.5, 0.63, 0.75, 0.85, 0.93, 0.98])
_FEWEST_CLUSTERS = 9  # with fewer, a third of them is too little to hold out
_UNCHANGED = Transform(np.array([-1.0, 1.0]), np.array([-1.0, 1.0]))
_GRID_POINTS, _JUST_BELOW = 160, 1e-7
"""A model's CDF is read at even values, at quantiles, and on both sides of each tie."""
_RESIDUAL_FOLDS = 3


@dataclass(frozen=True, repr=False)
class _SuppliedDistribution(Supplied):
    """These models see the outcome in the data's units, with its ties whole."""

    scale: OutcomeScale
    seed: int

    @property
    def argument(self) -> str:
        return "model_distribution"

    def table(self, covariates: np.ndarray) -> np.ndarray:
        return self._predict(covariates)

    def _fit(
        self, model: Any, covariates: np.ndarray, unfolded: np.ndarray, weight: Any, cluster: Any
    ) -> Any:
        data, outcome = self._shown(covariates), self.scale.fold(unfolded)
        return fit_copy(model, data, outcome, weight, self.seed, cluster)

    def _ask(self, covariates: np.ndarray, ask: Callable[[Any, Any], Any]) -> Any:
        return wrappers.ask_delegate(self.model, self._shown(covariates), ask)

    def _shown(self, covariates: np.ndarray) -> Any:
        ours = wrappers.gives_distribution(self.model)
        return self.view(covariates) if ours else super()._shown(covariates)

    def _finite(self, values: Any, *shape: int) -> np.ndarray:
        return checked_prediction(self.argument, self.model, values, shape)


@dataclass(frozen=True, repr=False)
class _Quantiles(_SuppliedDistribution):
    """An object with `predict_quantiles`, or a forest whose `predict` takes `quantiles`."""

    def _fitted(
        self, covariates: np.ndarray, label: np.ndarray, weight: np.ndarray, cluster: Any
    ) -> Any:
        return replace(self, model=self._fit(self.model, covariates, label, weight, cluster))

    def _predict(self, covariates: np.ndarray) -> np.ndarray:
        def ask(model: Any, data: Any) -> Any:
            if hasattr(model, "predict_quantiles"):
                return model.predict_quantiles(data, ASKED_LEVELS.copy())
            return model.predict(data, quantiles=list(ASKED_LEVELS))

        quantiles = self._finite(self._ask(covariates, ask), len(covariates), len(LEVELS))
        return self.scale.unfold_table(quantiles)


@dataclass(frozen=True, repr=False)
class _Cdf(_SuppliedDistribution):
    """An object with `predict_cdf`, inverted on a grid."""

    grid: Any = None

    def _fitted(
        self, covariates: np.ndarray, label: np.ndarray, weight: np.ndarray, cluster: Any
    ) -> Any:
        seen = self.scale.fold(winsorise_outliers(label))
        margin = max(np.ptp(seen), self.scale.scale) / 2
        even = np.linspace(seen.min() - margin, seen.max() + margin, _GRID_POINTS)
        ties = np.r_[self.scale.values, self.scale.values - _JUST_BELOW * self.scale.scale]
        grid = np.unique(np.r_[even, np.quantile(seen, np.linspace(0, 1, _GRID_POINTS)), ties])
        model = self._fit(self.model, covariates, label, weight, cluster)
        return replace(self, model=model, grid=grid)

    def _predict(self, covariates: np.ndarray) -> np.ndarray:
        cdf = self._ask(covariates, lambda model, data: model.predict_cdf(data, self.grid.copy()))
        cdf = np.maximum.accumulate(self._finite(cdf, len(covariates), len(self.grid)), axis=1)
        quantiles = np.array([np.interp(ASKED_LEVELS, row, self.grid) for row in cdf])
        return self.scale.unfold_table(quantiles)


@dataclass(frozen=True, repr=False)
class _QuantileRegressor(_SuppliedDistribution):
    """A regressor of one quantile, refitted at several levels and interpolated between them."""

    models: tuple = ()

    def _fitted(
        self, covariates: np.ndarray, label: np.ndarray, weight: np.ndarray, cluster: Any
    ) -> Any:
        settings = (level_settings(self.model, level) for level in _FITTED_LEVELS.tolist())
        copies = (clone(self.model).set_params(**each) for each in settings)
        models = tuple(self._fit(model, covariates, label, weight, cluster) for model in copies)
        return replace(self, models=models)

    def _predict(self, covariates: np.ndarray) -> np.ndarray:
        data = self._shown(covariates)
        known = np.sort([self._finite(m.predict(data), len(data)) for m in self.models], axis=0)
        have, want = ndtri(_FITTED_LEVELS), ndtri(ASKED_LEVELS)
        cell = np.clip(np.searchsorted(have, want) - 1, 0, len(have) - 2)
        share = ((want - have[cell]) / np.diff(have)[cell])[:, None]
        return self.scale.unfold_table((known[cell] + share * (known[cell + 1] - known[cell])).T)


@dataclass(frozen=True, repr=False)
class _Regressor(_SuppliedDistribution):
    """A regressor of the mean as the index, with quantiles of its out-of-fold residuals."""

    residuals: Any = None

    def _fitted(
        self, covariates: np.ndarray, label: np.ndarray, weight: np.ndarray, cluster: Any
    ) -> Any:
        def fit(rows: Any) -> Any:
            own = None if cluster is None else cluster[rows]
            return self._fit(self.model, covariates[rows], label[rows], weight[rows], own)

        # A flexible model's residuals on its own training rows, or clusters, are far too narrow.
        unit = np.arange(len(label))
        if cluster is not None and len(np.unique(cluster)) >= _FEWEST_CLUSTERS:
            unit = np.unique(cluster, return_inverse=True)[1]
        part = np.random.default_rng(self.seed).permutation(unit.max() + 1)[unit] % _RESIDUAL_FOLDS
        index = np.empty(len(label))
        for held_out in (part == k for k in range(part.max() + 1)):
            index[held_out] = self._index(fit(~held_out), covariates[held_out])

        def residuals(rows: Any, n_bins: int) -> Residuals:
            return Residuals.build(index[rows], (label - index)[rows], weight[rows], n_bins)

        def held_out_loss(n_bins: int) -> float:
            test = part == 0
            table = residuals(~test, n_bins).table(index[test], np.ones(test.sum()), _UNCHANGED)
            return pinball_loss(table, LEVELS, label[test], weight[test])

        n_bins = min((1, count_bins(len(label))), key=held_out_loss)
        return replace(
            self, model=fit(np.arange(len(label))), residuals=residuals(slice(None), n_bins)
        )

    def _predict(self, covariates: np.ndarray) -> np.ndarray:
        index = self._index(self.model, covariates)
        return self.residuals.table(index, np.ones(len(index)), _UNCHANGED)

    def _index(self, model: Any, covariates: np.ndarray) -> np.ndarray:
        prediction = self._finite(np.ravel(model.predict(self._shown(covariates))), len(covariates))
        return (prediction - self.scale.centre) / self.scale.scale


def supplied_distribution(
    model: Any, arm: int, scale: OutcomeScale, seed: int, columns: tuple[Columns, ...] = ()
) -> Any:
    """The adapter that suits what this model can predict, however it is wrapped."""
    model = model.for_arm(arm) if hasattr(model, "for_arm") else model
    return _adapter(model)(model, scale, seed, columns=columns)


def _adapter(model: Any) -> type[_SuppliedDistribution]:
    inner = wrappers.delegate(model)
    if hasattr(inner, "predict_quantiles"):
        return _Quantiles
    rescaled = any(
        isinstance(m, TransformedTargetRegressor) for m in wrappers.all_predictors(model)
    )
    if hasattr(inner, "predict_cdf") and not rescaled:
        return _Cdf
    if hasattr(inner, "predict") and "quantiles" in inspect.signature(inner.predict).parameters:
        return _Quantiles
    return _QuantileRegressor if level_settings(model, 0.5) else _Regressor
