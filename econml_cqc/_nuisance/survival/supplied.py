"""The user's own scikit-survival or lifelines model, behind the interface that the default has."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._nuisance import wrappers
from econml_cqc._nuisance.adapter import Supplied, checked_prediction
from econml_cqc._nuisance.copies import fit_copy
from econml_cqc._nuisance.survival.grid import TimeGrid

_JUST_BEFORE = 1 - 1e-9
_EARLIEST = 1e-6
"""Of the horizon. Parametric models refuse a time of 0."""
_TIME, _EVENT, _WEIGHT = "cqc_time", "cqc_event", "cqc_weight"


def is_survival_model(model: Any) -> bool:
    """Whether it predicts survival functions, as those of lifelines and scikit-survival do."""
    return _is_lifelines(model) or hasattr(
        type(wrappers.delegate(model)), "predict_survival_function"
    )


@dataclass(frozen=True, repr=False)
class SuppliedSurvival(Supplied):
    grid: TimeGrid
    of_censoring: bool
    seed: int
    varying: np.ndarray | None = None
    """For lifelines, which refuses a constant column: those that are not."""

    def curves(self, covariates: np.ndarray) -> np.ndarray:
        """(n, bins): P(time > the end of each bin)."""
        if self.model is None:
            return np.ones((len(covariates), len(self.grid.single)), np.float32)
        times = np.maximum(self.grid.edges[1:], _EARLIEST * self.grid.horizon)
        found: Any
        if not _is_lifelines(self.model):
            # A search does not pass this method on to its best model.
            model = getattr(self.model, "best_estimator_", self.model)
            steps = model.predict_survival_function(self._shown(covariates))
            found = [np.r_[1, f(f.x)][np.searchsorted(f.x, times, side="right")] for f in steps]
        elif hasattr(self.model, "survival_function_at_times"):
            found = [self.model.survival_function_at_times(times).to_numpy()] * len(covariates)
        else:
            found = self.model.predict_survival_function(self._frame(covariates), times=times).T
        name = "model_censoring" if self.of_censoring else "model_distribution"
        found = checked_prediction(name, self.model, found, (len(covariates), len(times)))
        return np.minimum.accumulate(np.clip(found, 0, 1), axis=1).astype(np.float32)

    _predict = curves

    def _fitted(
        self, covariates: np.ndarray, label: np.ndarray, weight: np.ndarray, cluster: Any
    ) -> Any:
        time, event = np.maximum(label[:, 0], _EARLIEST * self.grid.horizon), label[:, 1] > 0
        if self.of_censoring:
            # At a tie the event comes first, and so is never at risk of that censoring.
            time, event = np.where(event, time * _JUST_BEFORE, time), ~event
        if not event.any():
            return replace(self, model=None)
        if not _is_lifelines(self.model):
            outcome = np.empty(len(time), [("event", bool), ("time", float)])
            outcome["event"], outcome["time"] = event, time
            data = self._shown(covariates)
            return replace(
                self, model=fit_copy(self.model, data, outcome, weight, self.seed, cluster)
            )
        model, weights = copy.deepcopy(self.model), weight if np.ptp(weight) else None
        if hasattr(model, "survival_function_at_times"):
            return replace(self, model=model.fit(time, event, weights=weights))
        own = replace(self, varying=np.ptp(covariates, axis=0) > 0)
        frame = own._frame(covariates).assign(**{_TIME: time, _EVENT: event})
        if weights is None:
            return replace(own, model=model.fit(frame, _TIME, _EVENT))
        frame[_WEIGHT] = weights
        return replace(own, model=model.fit(frame, _TIME, _EVENT, weights_col=_WEIGHT))

    def _frame(self, covariates: np.ndarray) -> pd.DataFrame:
        names = [name for part in self.columns for name in part.feature_names]
        if len(set(names)) != covariates.shape[1]:
            names = [f"v{k}" for k in range(covariates.shape[1])]
        return pd.DataFrame(covariates, columns=names).loc[:, self.varying]

    def __repr__(self) -> str:
        return "none" if self.model is None else super().__repr__()


def _is_lifelines(model: Any) -> bool:
    return any(kind.__module__.startswith("lifelines.") for kind in type(model).__mro__)
