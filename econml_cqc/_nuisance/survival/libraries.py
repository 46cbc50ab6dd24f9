"""Reading S(t | x) at given times from the fitted models of scikit-survival and lifelines."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._nuisance import wrappers

_MOST_VALUES = 2**21
"""Some models predict each row at every training time. This bounds the values held at once."""
_PROPORTIONAL_HAZARDS = (
    "CoxPHSurvivalAnalysis",
    "CoxnetSurvivalAnalysis",
    "GradientBoostingSurvivalAnalysis",
    "ComponentwiseGradientBoostingSurvivalAnalysis",
)
"""scikit-survival's models whose `predict` is the log hazard ratio, if they give curves at all."""


def sksurv_curves(fitted: Any, data: Any, times: np.ndarray) -> np.ndarray:
    """(rows, times), from a model that gives step functions, however it is wrapped."""

    def ask(model: Any, features: Any) -> np.ndarray:
        if wrappers.unfrozen(model) is not model:
            return sksurv_curves(wrappers.unfrozen(model), features, times)
        kind = type(model)
        if kind.__module__.startswith("sksurv.") and kind.__name__ in _PROPORTIONAL_HAZARDS:
            return _proportional_curves(model, features, times)
        return np.array(
            [
                _step_values(curve, times, before=1.0)
                for rows in _chunks(len(data), len(getattr(model, "unique_times_", ())))
                for curve in model.predict_survival_function(features[rows])
            ]
        )

    return wrappers.ask_delegate(fitted, data, ask)


def _proportional_curves(model: Any, features: Any, times: np.ndarray) -> np.ndarray:
    """Λ(t | x) = Λ(t | x₀)·exp(η(x) − η(x₀)), so one row's step function serves every row."""
    log_ratio = model.predict(features)
    row = int(np.abs(log_ratio).argmin())  # the least likely to overflow
    (hazard,) = model.predict_cumulative_hazard_function(features[row : row + 1])
    with np.errstate(divide="ignore", over="ignore"):
        log_hazard = np.log(_step_values(hazard, times, before=0.0))
        return np.exp(-np.exp(log_hazard + (log_ratio - log_ratio[row])[:, None]))


def _step_values(function: Any, times: np.ndarray, before: float) -> np.ndarray:
    first, last = function.x[0], function.x[-1]
    return np.where(times < first, before, function(np.clip(times, first, last)))


def lifelines_curves(model: Any, frame: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """(rows, times), from a regression of lifelines."""
    asked = times
    if getattr(model, "baseline_estimation_method", None) == "breslow":
        # Between its training times lifelines interpolates, which would bring each jump forward.
        jumps = model.baseline_cumulative_hazard_.index.to_numpy(float)
        asked = jumps[np.maximum(np.searchsorted(jumps, times, side="right") - 1, 0)]
    curves = []
    # Aalen's additive model ignores `times`, and answers at every time in `cumulative_hazards_`.
    for rows in _chunks(len(frame), len(getattr(model, "cumulative_hazards_", times))):
        table = model.predict_survival_function(frame[rows], times=np.unique(asked))
        # There is a column for each row, but a stratified model groups them by stratum.
        values = table.reindex(columns=frame.index[rows]).to_numpy()
        steps = np.searchsorted(table.index.to_numpy(float), times, side="right")
        curves.append(np.vstack([np.ones(values.shape[1]), values])[steps].T)
    return np.vstack(curves)


def _chunks(n_rows: int, values_per_row: int) -> Iterator[slice]:
    """If a model does not say how long its curves are, they are taken to be as long as the data."""
    size = max(_MOST_VALUES // (values_per_row or n_rows), 1)
    return (slice(start, start + size) for start in range(0, n_rows, size))
