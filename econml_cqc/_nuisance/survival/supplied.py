"""The user's own scikit-survival or lifelines model, behind the interface that the default has."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._inputs.views import View, has_names
from econml_cqc._inputs.wording import listing
from econml_cqc._nuisance import wrappers
from econml_cqc._nuisance.adapter import Supplied, checked_prediction
from econml_cqc._nuisance.copies import fit_copy
from econml_cqc._nuisance.survival.grid import TimeGrid
from econml_cqc._nuisance.survival.libraries import lifelines_curves, sksurv_curves

_EARLIEST = 1e-6
"""Of the horizon. Parametric models refuse a time of 0."""
_TIME, _EVENT, _WEIGHT = "cqc_time", "cqc_event", "cqc_weight"
_UNSUITABLE = ("AalenJohansenFitter", "CoxTimeVaryingFitter", "NelsonAalenFitter")


def is_survival_model(model: Any) -> bool:
    """Whether it predicts survival functions, as those of lifelines and scikit-survival do."""
    predictor = _predictor(model)
    return _is_lifelines(predictor) or hasattr(type(predictor), "predict_survival_function")


@dataclass(frozen=True, repr=False)
class SuppliedSurvival(Supplied):
    grid: TimeGrid
    of_censoring: bool
    seed: int
    varying: np.ndarray | None = None
    """For lifelines, which refuses a constant column: the encoded columns that are not."""
    fitted_strata: frozenset[tuple] | None = None
    """For a stratified model of lifelines: the strata that have a baseline hazard."""

    @property
    def argument(self) -> str:
        return "model_censoring" if self.of_censoring else "model_distribution"

    def curves(self, covariates: np.ndarray) -> np.ndarray:
        """(n, bins): P(time > the end of each bin)."""
        if self.model is None:
            return np.ones((len(covariates), len(self.grid.single)), np.float32)
        times = np.maximum(self.grid.edges[1:], _EARLIEST * self.grid.horizon)
        model, shape = wrappers.unfrozen(self.model), (len(covariates), len(times))
        if not _is_lifelines(model):
            curves = sksurv_curves(model, self._shown(covariates), times)
        elif _takes_no_covariates(model):
            curves = np.broadcast_to(model.survival_function_at_times(times).to_numpy(), shape)
        elif wrappers.is_frozen(self.model):
            curves = lifelines_curves(model, self._shown(covariates), times)
        else:
            frame = self._frame(covariates)
            self._check_strata_are_known(frame)
            curves = lifelines_curves(model, frame, times)
        curves = checked_prediction(self.argument, self.model, curves, shape)
        return np.minimum.accumulate(np.clip(curves, 0, 1), axis=1).astype(np.float32)

    _predict = curves

    def _views(self) -> list[View]:
        predictor = _predictor(self.model)
        if not _is_lifelines(predictor):
            return super()._views()
        if predictor is not wrappers.unfrozen(self.model):
            raise ValueError(
                f"{self.argument} has a {type(predictor).__name__} inside a pipeline or a search, "
                "which lifelines does not support. Pass it alone, or use scikit-survival."
            )
        if type(predictor).__name__ in _UNSUITABLE:
            raise ValueError(
                f"{self.argument} is a {type(predictor).__name__}, which gives no survival curve "
                "from a time and an event alone. Use a regression such as CoxPHFitter, or 'auto'."
            )
        if predictor is self.model or _takes_no_covariates(predictor):
            return [View()]  # `_frame` is used instead
        if not has_names(self.columns):
            raise ValueError(
                f"{self.argument} is a frozen {type(predictor).__name__}, which reads columns by "
                "name. Pass X and W as frames, with the names that it was fitted on."
            )
        return [View(self.columns, "own"), View(self.columns, "encoded")]

    def _fitted(
        self, covariates: np.ndarray, label: np.ndarray, weight: np.ndarray, cluster: Any
    ) -> Any:
        time, event = np.maximum(label[:, 0], _EARLIEST * self.grid.horizon), label[:, 1] > 0
        if self.of_censoring:
            # At a tie the event comes first, and so is never at risk of that censoring.
            time, event = np.where(event, np.nextafter(time, 0), time), ~event
        if not event.any():
            return replace(self, model=None)
        if wrappers.is_frozen(self.model):
            return self
        if _is_lifelines(self.model):
            return self._fitted_lifelines(covariates, time, event, weight)
        outcome = np.empty(len(time), [("event", bool), ("time", float)])
        outcome["event"], outcome["time"] = event, time
        data = self._shown(covariates)
        return replace(self, model=fit_copy(self.model, data, outcome, weight, self.seed, cluster))

    def _fitted_lifelines(
        self, covariates: np.ndarray, time: np.ndarray, event: np.ndarray, weight: np.ndarray
    ) -> "SuppliedSurvival":
        model, weights = copy.deepcopy(self.model), weight if np.ptp(weight) else None
        if _takes_no_covariates(model):
            return replace(self, model=model.fit(time, event, weights=weights))
        adapter = replace(self, varying=np.ptp(covariates, axis=0) > 0)
        frame = adapter._frame(covariates).assign(**{_TIME: time, _EVENT: event})
        if weights is None:
            model.fit(frame, _TIME, _EVENT)
        else:
            model.fit(frame.assign(**{_WEIGHT: weights}), _TIME, _EVENT, weights_col=_WEIGHT)
        return replace(adapter, model=model, fitted_strata=self._strata_in(frame))

    def _frame(self, covariates: np.ndarray) -> pd.DataFrame:
        """The encoded columns that vary, but with each stratifying column whole."""
        names = [name for part in self.columns for name in part.feature_names]
        if len(set(names)) != covariates.shape[1]:
            names = [f"v{k}" for k in range(covariates.shape[1])]
        encoded = pd.DataFrame(covariates, columns=names)
        frame = encoded.loc[:, self.varying]
        for name in self._stratifiers:
            part = next((part for part in self.columns if name in part.levels), None)
            if name in encoded:
                frame = frame.assign(**{name: encoded[name]})
            elif part is not None and set(part.feature_names) <= set(names):
                labels = part.decode(encoded[list(part.feature_names)].to_numpy())[name]
                indicators = np.array(part.feature_names)[
                    np.equal(part.source, part.names.index(name))
                ]
                # lifelines drops rows whose stratum is missing, but not if it is the text "nan".
                strata = list(map(str, labels) if None in part.levels[name] else labels)
                frame = frame.drop(columns=indicators, errors="ignore").assign(**{name: strata})
            else:
                given = [name for part in self.columns for name in part.names]
                raise ValueError(
                    f"{self.argument} is stratified by {name!r}, but X and W have the columns "
                    f"{listing(given)}. Pass that column, in a frame."
                )
        return frame

    @property
    def _stratifiers(self) -> list[str]:
        strata = getattr(self.model, "strata", None)
        return [] if strata is None else [strata] if isinstance(strata, str) else list(strata)

    def _strata_in(self, frame: pd.DataFrame) -> frozenset[tuple]:
        return frozenset(zip(*(frame[name].tolist() for name in self._stratifiers), strict=True))

    def _check_strata_are_known(self, frame: pd.DataFrame) -> None:
        if self.fitted_strata and (unknown := self._strata_in(frame) - self.fitted_strata):
            stratum = dict(zip(self._stratifiers, min(unknown), strict=True))
            raise ValueError(
                f"{self.argument} has no baseline hazard for the stratum {stratum}: it is fitted "
                "within each arm and fold, and one of those has no such row. Merge the rare "
                "strata, or stratify by fewer columns."
            )

    def __repr__(self) -> str:
        return "none" if self.model is None else super().__repr__()


def _predictor(model: Any) -> Any:
    """The model under any pipelines, searches and freezing."""
    inner = wrappers.delegate(model)
    return inner if wrappers.unfrozen(inner) is inner else _predictor(wrappers.unfrozen(inner))


def _is_lifelines(model: Any) -> bool:
    return any(kind.__module__.startswith("lifelines.") for kind in type(model).__mro__)


def _takes_no_covariates(model: Any) -> bool:
    return hasattr(model, "survival_function_at_times")
