"""The nuisance models of one fit, in the form that EconML's cross-fitting trains."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from econml.sklearn_extensions.model_selection import ModelSelector
from sklearn.base import is_classifier

from econml_cqc._inputs import Columns
from econml_cqc._nuisance import named
from econml_cqc._nuisance.distribution import AutoDistribution, fit_arms, pinball_loss, select_arms
from econml_cqc._nuisance.folds import Fold
from econml_cqc._nuisance.propensity import AutoPropensity
from econml_cqc._nuisance.risk import RiskDistribution, has_event
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._nuisance.scaler import Scaler
from econml_cqc._nuisance.shares import FEWEST_TO_MODEL, KnownShares, Share
from econml_cqc._nuisance.supplied import supplied_distribution
from econml_cqc._nuisance.supplied_propensity import SuppliedPropensity
from econml_cqc._nuisance.table import LEVELS
from econml_cqc._numeric.arrays import spaced_rows, take_rows
from econml_cqc._numeric.parallel import map_chunks, map_threads
from econml_cqc._rows.store import SHARD

SCORED_ROWS = 2000


@dataclass
class NuisanceModels(ModelSelector):
    """A propensity model, and a distribution model for each arm.

    `train(True, ...)` turns the user's settings into chosen models, and `train(False, ...)`
    fits those. The outcome is on the unfolded scale.
    """

    propensity: Any
    distributions: Any
    scales: tuple[OutcomeScale, ...]
    seed: int
    threads: int = 1
    pooled: bool = False
    """Whether the distribution models were chosen together, and may share trees."""
    arms: tuple = ()
    columns: tuple[Columns, ...] = ()
    whole: Any = None
    """The design's constants of all the training rows. Every fold's models carry them."""
    missingness: Any = None
    """A `Missingness`, if some outcomes are missing."""
    extras: ClassVar[tuple[str, ...]] = ()
    """The columns of `Dataset.extras` that `train`, `predict` and `score` are given."""

    gives_tables: ClassVar[bool] = True
    """Whether it models the unfolded outcome, and predicts its quantile tables."""

    def train(
        self,
        is_selecting: bool,
        folds: list[Fold] | None,
        *,
        covariates: np.ndarray,
        arm: np.ndarray,
        outcome: np.ndarray,
        weight: np.ndarray,
        cluster: np.ndarray | None = None,
        cell: np.ndarray | None = None,
        seen: np.ndarray | None = None,
    ) -> "NuisanceModels":
        """`arm` says which table models a row. The propensity is of `cell`, if there is one."""
        label = arm if cell is None else cell
        arm = arm if seen is None else np.where(seen, arm, -1)  # no table models a missing outcome
        members = [np.flatnonzero(arm == k) for k in range(len(self.scales))]
        if is_selecting and folds:
            self.propensity = self._choose_propensity(folds, covariates, label, weight, cluster)
            binary = any(scale.is_binary for scale in self.scales)
            self.pooled = isinstance(self.distributions, str) and not binary
            if self.pooled:
                scaler = self._scaler(covariates)
                self.distributions = select_arms(
                    covariates, members, outcome, weight, self.seed, cluster, scaler, self.threads
                )
                return self
            choose = partial(
                self._choose_distribution, folds[0], covariates, arm, outcome, weight, cluster
            )
            self.distributions = map_threads(choose, range(len(self.scales)), self.threads)
            return self
        self.propensity = fitted_on(
            self.propensity, slice(None), covariates, label, weight, cluster
        )
        if self.pooled:
            self.distributions = fit_arms(self.distributions, covariates, members, outcome, weight)
            return self
        self.distributions = [
            fitted_on(model, rows, covariates, outcome, weight, cluster)
            for model, rows in zip(self.distributions, members, strict=True)
        ]
        return self

    def predict(self, *, covariates: np.ndarray, **_: np.ndarray) -> tuple[np.ndarray, ...]:
        """The propensities, then each arm's table."""
        n = len(covariates)
        propensity = np.empty((n, self._n_labels))
        tables = [np.empty((n, len(LEVELS)), np.float32) for _ in self.scales]

        def fill(rows: slice) -> None:
            propensity[rows] = self.propensity.predict_proba(covariates[rows])
            for table, model in zip(tables, self.distributions, strict=True):
                table[rows] = model.table(covariates[rows])

        # A user's model may not be safe to call from two threads.
        own = all(isinstance(model, AutoDistribution) for model in self.distributions)
        threads = self.threads if own and self._has_own_propensity else 1
        map_chunks(fill, n, threads, SHARD)
        return propensity, *tables

    def score(self, **data: np.ndarray) -> tuple[float, float]:
        """Minus the log loss, and minus the pinball loss in the outcome's units."""
        rows = spaced_rows(len(data["arm"]), SCORED_ROWS)
        covariates, arm, outcome, weight = (
            data[name][rows] for name in ("covariates", "arm", "outcome", "weight")
        )
        pinball, seen = 0.0, data["seen"][rows] if "seen" in data else np.full(len(arm), True)
        for k, (model, scale) in enumerate(zip(self.distributions, self.scales, strict=True)):
            if (own := (arm == k) & seen).any():
                table = scale.fold(model.table(covariates[own]))
                loss = pinball_loss(table, LEVELS, scale.fold(outcome[own]), weight[own])
                pinball += loss * weight[own].sum() / weight[seen].sum()
        label = data.get("cell", data["arm"])[rows]
        return -log_loss(self.propensity, covariates, label, weight), -pinball

    @property
    def _n_labels(self) -> int:
        return len(self.scales)

    @property
    def _has_own_propensity(self) -> bool:
        return isinstance(self.propensity, AutoPropensity)

    def _choose_propensity(self, folds: list[Fold], *known: Any) -> Any:
        setting = Classes(len(self.scales), self.seed, self.arms, self.columns)
        return choose_classifier(self.propensity, setting, folds, *known)

    def _scaler(self, covariates: np.ndarray) -> Scaler | None:
        """The propensity's, with its indexes: errors along those are the ones that confound."""
        if not isinstance(self.propensity, AutoPropensity):
            return None
        # Unlike the odds, an outcome may well follow a covariate far into its tail.
        return self.propensity.scaler.with_indexes(self.propensity.indexes(), covariates)

    def _choose_distribution(
        self,
        fold: Fold,
        covariates: np.ndarray,
        arm: np.ndarray,
        outcome: np.ndarray,
        weight: np.ndarray,
        cluster: np.ndarray | None,
        own: int,
    ) -> Any:
        def prepare(model: Any) -> Any:
            scale, rows = self.scales[own], np.flatnonzero(arm == own)
            classifies = hasattr(model, "__sklearn_tags__") and is_classifier(model)
            if scale.is_binary and (classifies or isinstance(model, str)):
                classes = Classes(2, self.seed, (0, 1), self.columns)
                known = covariates, has_event(outcome, scale), weight, cluster
                return RiskDistribution(choose_within(model, classes, [fold], rows, *known), scale)
            if classifies:
                raise ValueError(
                    f"model_distribution={model!r} is not valid. Use a regressor, or an object "
                    "with fit and either predict_quantiles or predict_cdf; a classifier needs a "
                    "binary Y."
                )
            if not isinstance(model, str):
                return supplied_distribution(model, own, scale, self.seed, self.columns)
            return AutoDistribution.select(
                covariates.take(rows, axis=0),
                outcome[rows],
                weight[rows],
                self.seed,
                None if cluster is None else cluster[rows],
                self._scaler(covariates),
            )

        def held_out_loss(model: Any) -> float:
            train, test = trial_rows(tuple(rows[arm[rows] == own] for rows in fold))
            if not len(test):
                return 0.0
            fitted = fitted_on(model, train, covariates, outcome, weight, cluster)
            return pinball_loss(fitted.table(covariates[test]), LEVELS, outcome[test], weight[test])

        return best_of(self.distributions, prepare, held_out_loss)


class Classes(NamedTuple):
    """What a user's classifier has to be told."""

    size: int
    seed: int
    labels: tuple
    columns: tuple[Columns, ...]


def choose_classifier(
    models: Any,
    classes: Classes,
    folds: list[Fold],
    covariates: np.ndarray,
    label: np.ndarray,
    weight: np.ndarray,
    cluster: np.ndarray | None,
) -> Any:
    """From a value of `model_propensity` to one model, which is yet to be fitted."""

    def prepare(model: Any) -> Any:
        if isinstance(model, KnownShares):
            return model.for_arms(classes.labels)
        if not isinstance(model, str):
            return SuppliedPropensity(model, *classes[:3], columns=classes.columns)
        if model == "auto" or not covariates.shape[1]:
            return AutoPropensity.select(covariates, label, weight, classes.seed, cluster)
        return best_of(named.classifiers(model), prepare, loss_over_folds)

    def held_out_loss(model: Any, fold: Fold = folds[0]) -> float:
        train, test = trial_rows(fold)
        fitted = fitted_on(model, train, covariates, label, weight, cluster)
        return log_loss(fitted, covariates[test], label[test], weight[test])

    def loss_over_folds(model: Any) -> float:
        return sum(held_out_loss(model, fold) for fold in folds)

    return best_of(models, prepare, held_out_loss)


def choose_within(
    setting: Any, classes: Classes, folds: list[Fold], rows: np.ndarray, *known: Any
) -> Any:
    """A classifier of a binary label, for these rows. `known` is as for `choose_classifier`."""
    label = known[1]
    few = np.bincount(label[rows], minlength=2).min() < FEWEST_TO_MODEL
    if few and not isinstance(setting, KnownShares):
        return Share()
    arrays: Any = (None if column is None else column[rows] for column in known)
    return choose_classifier(setting, classes, folds_within(folds, rows, len(label)), *arrays)


def folds_within(folds: list[Fold], rows: np.ndarray, n_rows: int) -> list[Fold]:
    """The folds' share of these rows, as positions among them."""
    place = np.full(n_rows, -1)
    place[rows] = np.arange(len(rows))
    return [(place[a][place[a] >= 0], place[b][place[b] >= 0]) for a, b in folds]


def fitted_on(
    model: Any,
    rows: np.ndarray | slice,
    covariates: np.ndarray,
    label: np.ndarray,
    weight: np.ndarray,
    cluster: np.ndarray | None,
) -> Any:
    """Only a user's model is told the clusters: the defaults allowed for them when chosen."""
    known = take_rows(covariates, rows), label[rows], weight[rows]
    if cluster is None or isinstance(model, AutoPropensity | AutoDistribution):
        return model.fitted(*known)
    return model.fitted(*known, cluster[rows])


def best_of(models: Any, prepare: Any, held_out_loss: Any) -> Any:
    if not isinstance(models, list | tuple):
        return prepare(models)
    return prepare(models[0]) if len(models) == 1 else min(map(prepare, models), key=held_out_loss)


def trial_rows(fold: tuple) -> Fold:
    """Rows on which to compare models. Without cross-fitting, a fold has none to spare."""
    train, test = fold
    return (train[::2], train[1::2]) if np.array_equal(train, test) else (train, test)


def log_loss(model: Any, covariates: np.ndarray, arm: np.ndarray, weight: np.ndarray) -> float:
    chance = model.predict_proba(covariates)[np.arange(len(arm)), arm]
    return float(np.average(-np.log(np.maximum(chance, 1e-12)), weights=weight))
