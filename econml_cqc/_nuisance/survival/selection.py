"""The nuisance models of a censored fit, in the form that EconML's cross-fitting trains."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from econml_cqc._nuisance.budget import selection_rows
from econml_cqc._nuisance.folds import Fold
from econml_cqc._nuisance.scaler import Scaler
from econml_cqc._nuisance.selection import (
    SCORED_ROWS,
    NuisanceModels,
    best_of,
    fitted_on,
    log_loss,
    trial_rows,
)
from econml_cqc._nuisance.survival.default import AutoSurvival
from econml_cqc._nuisance.survival.follow_up import needless_for_censoring
from econml_cqc._nuisance.survival.grid import TimeGrid
from econml_cqc._nuisance.survival.supplied import SuppliedSurvival
from econml_cqc._numeric.arrays import sample_rows, spaced_rows
from econml_cqc._numeric.parallel import map_threads


@dataclass(kw_only=True)
class SurvivalModels(NuisanceModels):
    """A propensity model, and for each arm a model of the time and one of the censoring.

    The outcome is the time in its own units.
    """

    censoring: Any
    grid: TimeGrid
    extras = ("event",)

    gives_tables = False

    def train(self, is_selecting: bool, folds: list[Fold] | None, **data: Any) -> "SurvivalModels":  # type: ignore[override]
        covariates, arm, weight = data["covariates"], data["arm"], data["weight"]
        cluster, times = data.get("cluster"), np.c_[data["outcome"], data["event"]]
        members = [np.flatnonzero(arm == k) for k in range(len(self.scales))]
        known = covariates, times, weight, cluster
        if is_selecting and folds:
            self.propensity = self._choose_propensity(folds, covariates, arm, weight, cluster)
            scaler = self._scaler(covariates) or Scaler.build(covariates)
            scalers = {False: scaler, True: self._censoring_scaler(scaler, arm, known)}
            tasks = [(of_censoring, rows) for of_censoring in scalers for rows in members]
            chosen = map_threads(
                lambda t: self._choose(t[0], t[1], scalers[t[0]], folds[0], known),
                tasks,
                self.threads,
            )
            self.distributions, self.censoring = chosen[: len(members)], chosen[len(members) :]
            return self
        self.propensity = fitted_on(self.propensity, slice(None), covariates, arm, weight, cluster)
        self.distributions, self.censoring = (
            [fitted_on(model, rows, *known) for model, rows in zip(models, members, strict=True)]
            for models in (self.distributions, self.censoring)
        )
        return self

    def predict(self, *, covariates: np.ndarray, **data: np.ndarray) -> tuple[np.ndarray, ...]:
        """The propensities; each arm's survival curves; and the censoring's in the row's arm."""
        own = np.empty((len(covariates), len(self.grid.single)), np.float32)
        for k, model in enumerate(self.censoring):
            if (rows := data["arm"] == k).any():
                own[rows] = model.curves(covariates[rows])
        curves = [model.curves(covariates) for model in self.distributions]
        return self.propensity.predict_proba(covariates), *curves, own

    def score(self, **data: np.ndarray) -> tuple[float, float]:
        """Minus the log losses of the arm, and of the time's bin."""
        rows = spaced_rows(len(data["arm"]), SCORED_ROWS)
        covariates, arm, weight = (data[name][rows] for name in ("covariates", "arm", "weight"))
        times, total = np.c_[data["outcome"], data["event"]][rows], 0.0
        for k, model in enumerate(self.distributions):
            if (own := arm == k).any():
                total += _total_loss(model, covariates[own], times[own], weight[own])
        return -log_loss(self.propensity, covariates, arm, weight), -total / weight.sum()

    def _censoring_scaler(self, scaler: Scaler, arm: np.ndarray, known: tuple) -> Scaler:
        rows = sample_rows(len(arm), selection_rows(len(arm)), np.random.default_rng(self.seed))
        covariates, times, weight = (values[rows] for values in known[:3])
        cluster = None if known[3] is None else known[3][rows]
        data = scaler(covariates)[:, : len(scaler.centre)]
        return scaler.ignoring(
            needless_for_censoring(data, times, weight, cluster, arm[rows], self.grid)
        )

    def _choose(
        self, of_censoring: bool, rows: np.ndarray, scaler: Scaler, fold: Fold, known: tuple
    ) -> Any:
        def prepare(model: Any) -> Any:
            if not isinstance(model, str) and known[0].shape[1]:
                return SuppliedSurvival(
                    model, self.grid, of_censoring, self.seed, columns=self.columns
                )
            own = (None if values is None else values[rows] for values in known)
            return AutoSurvival(self.grid, of_censoring, scaler, self.seed).chosen(*own)  # type: ignore[arg-type]

        def held_out_loss(model: Any) -> float:
            train, test = trial_rows(tuple(part[np.isin(part, rows)] for part in fold))
            return _total_loss(fitted_on(model, train, *known), *(a[test] for a in known[:3]))

        return best_of(
            self.censoring if of_censoring else self.distributions, prepare, held_out_loss
        )


def _total_loss(model: Any, covariates: np.ndarray, times: np.ndarray, weight: np.ndarray) -> float:
    passed, seen = model.grid.spans(times[:, 0], times[:, 1], model.of_censoring)
    curves, row = np.pad(model.curves(covariates), ((0, 0), (1, 1))), np.arange(len(times))
    curves[:, 0] = 1
    chance = curves[row, passed] - seen * curves[row, passed + 1]
    return float(-weight @ np.log(np.maximum(chance, 1e-6)))
