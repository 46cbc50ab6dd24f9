"""Nuisance models for many two-by-two comparisons that share their rows.

The rows are stacked, with a copy for each comparison that they serve. Every model is trained on one
copy of its rows, and serves all the comparisons that need it.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from econml_cqc._inputs.limits import MIN_ARM_ROWS
from econml_cqc._nuisance.distribution import pinball_loss
from econml_cqc._nuisance.folds import Fold
from econml_cqc._nuisance.scaler import Scaler
from econml_cqc._nuisance.selection import (
    SCORED_ROWS,
    Classes,
    NuisanceModels,
    choose_classifier,
    fitted_on,
    folds_within,
)
from econml_cqc._nuisance.shares import FEWEST_TO_MODEL
from econml_cqc._nuisance.table import LEVELS
from econml_cqc._numeric.arrays import spaced_rows


@dataclass(frozen=True, repr=False)
class Merged:
    """A classifier whose rare labels are one class, of which each has a constant share."""

    model: Any
    """None if there is one class."""
    class_of: np.ndarray
    share: np.ndarray
    """(labels,) each."""

    def fitted(
        self, covariates: np.ndarray, label: np.ndarray, weight: np.ndarray, cluster: Any = None
    ) -> "Merged":
        if self.model is None:
            return self
        model = fitted_on(
            self.model, slice(None), covariates, self.class_of[label], weight, cluster
        )
        return replace(self, model=model)

    def predict_proba(self, covariates: np.ndarray) -> np.ndarray:
        if self.model is None:
            return np.broadcast_to(self.share, (len(covariates), len(self.share)))
        return self.model.predict_proba(covariates)[:, self.class_of] * self.share

    def __repr__(self) -> str:
        return "constant" if self.model is None else repr(self.model)


@dataclass(frozen=True, repr=False)
class SlotChances:
    """P(slot | V) = P(cohort | V)·P(period | cohort, V). Rows whose slot is −1 are not used."""

    models: tuple[Merged, ...]
    """Of the cohort; then of the period, in each cohort."""

    def fitted(
        self, covariates: np.ndarray, slot: np.ndarray, weight: np.ndarray, cluster: Any = None
    ) -> "SlotChances":
        tasks = _tasks(slot, len(self.models) - 1, len(self.models[1].share))
        return SlotChances(
            tuple(
                fitted_on(model, rows, covariates, label, weight, cluster)
                for model, (rows, label) in zip(self.models, tasks, strict=True)
            )
        )

    def predict_proba(self, covariates: np.ndarray) -> np.ndarray:
        cohort, *periods = (model.predict_proba(covariates) for model in self.models)
        return np.hstack([np.maximum(cohort[:, [k]], 1e-12) * p for k, p in enumerate(periods)])

    def __repr__(self) -> str:
        cohort, *periods = map(repr, self.models)
        return (
            f"{cohort} for the cohort, then {' and '.join(dict.fromkeys(periods))} for the period"
        )


@dataclass(frozen=True, repr=False)
class CellTables:
    """One cell's distribution in every comparison, whose number follows the covariates."""

    models: tuple[Any, ...]
    """(comparisons,)."""

    def table(self, tagged: np.ndarray) -> np.ndarray:
        table = np.empty((len(tagged), len(LEVELS)), np.float32)
        for k, rows in _runs(tagged[:, -1]):
            table[rows] = self.models[k].table(tagged[rows, :-1])
        return table

    def __repr__(self) -> str:
        (commonest, _), *others = Counter(map(repr, self.models)).most_common()
        return commonest + ", in most comparisons" * bool(others)


@dataclass
class SlotModels(NuisanceModels):
    """`arm` is the table that a row trains, and `cell` its slot. Either is −1 in a further copy."""

    shape: tuple[int, int] = (0, 0)
    """Cohorts and periods."""
    period: Any = "auto"

    def _choose_propensity(self, folds: list[Fold], *known: Any) -> SlotChances:
        covariates, slot, weight, cluster = known
        chosen = []
        for task, (rows, label) in enumerate(_tasks(slot, *self.shape)):
            within = folds_within(folds, rows, len(slot))
            data = covariates[rows], label[rows], weight[rows]
            class_of = _classes(label[rows], self.shape[bool(task)], within) * (
                not _are_alike(*data)
            )
            totals = np.bincount(label[rows], weight[rows], len(class_of))
            share = totals / np.maximum(np.bincount(class_of, totals)[class_of], 1e-300)
            model, size = None, class_of.max() + 1
            if size > 1:
                model = choose_classifier(
                    self.period if task else self.propensity,
                    Classes(size, self.seed, tuple(range(size)), self.columns),
                    within,
                    covariates[rows],
                    class_of[label[rows]],
                    weight[rows],
                    None if cluster is None else cluster[rows],
                )
            chosen.append(Merged(model, class_of, share))
        return SlotChances(tuple(chosen))

    def _scaler(self, covariates: np.ndarray) -> Scaler | None:
        of_cohort = replace(self, propensity=self.propensity.models[0].model)
        return NuisanceModels._scaler(of_cohort, covariates)


@dataclass
class StaggeredModels(NuisanceModels):
    """It predicts as a two-by-two's models do: the chances of the four cells, and their tables."""

    cells: Any = None
    """(comparisons, cohorts, periods): each slot's cell, or −1."""
    table_of: Any = None
    """(comparisons, 4)."""
    period: Any = "auto"
    """The setting of `model_period`."""
    chosen: Any = None
    """Until they are fitted: the `SlotModels`, and the rows that every fold trains on."""
    extras = ("comparison", "source", "trained_table", "trained_slot")

    def __sklearn_clone__(self) -> "StaggeredModels":
        """For each fold. Fitting changes no chosen model, so the folds hold and store one copy."""
        return replace(self)

    def train(  # type: ignore[override]
        self, is_selecting: bool, folds: list[Fold] | None, **data: np.ndarray
    ) -> "StaggeredModels":
        arrays: dict[str, np.ndarray] = {
            k: data[k] for k in ("covariates", "outcome", "weight", "cluster") if k in data
        }
        arrays |= {"arm": data["trained_table"], "cell": data["trained_slot"]}
        if is_selecting and folds:
            # A table is on the scale of the first cell that uses it, whose rows it models.
            firsts = np.unique(self.table_of, return_index=True)[1]
            scales = tuple(self.scales[first % 4] for first in firsts)
            settings = self.propensity, self.distributions, scales, self.seed, self.threads
            models = SlotModels(
                *settings, columns=self.columns, shape=self.cells.shape[1:], period=self.period
            )
            self.chosen = models.train(True, folds, **arrays), _unsplittable(arrays, folds)
            return self
        (models, shared), self.chosen = self.chosen, None
        if len(shared["arm"]):
            arrays["arm"] = np.where(np.isin(arrays["arm"], shared["arm"]), -1, arrays["arm"])
            arrays = {name: np.concatenate([arrays[name], shared[name]]) for name in arrays}
        models = replace(models).train(False, None, **arrays)
        self.propensity = models.propensity
        self.distributions = [
            CellTables(tuple(models.distributions[k] for k in tables)) for tables in self.table_of.T
        ]
        return self

    def predict(self, *, covariates: np.ndarray, **data: np.ndarray) -> tuple[np.ndarray, ...]:
        comparison, chance = data["comparison"], np.empty((len(covariates), 4))
        _, firsts, place = np.unique(data["source"], return_index=True, return_inverse=True)
        of_slots = self.propensity.predict_proba(covariates[firsts])
        for k, rows in _runs(comparison):
            cells = self.cells[k].ravel()
            slots = np.flatnonzero(cells >= 0)
            chance[rows] = of_slots[place[rows, None], slots] @ np.eye(4)[cells[slots]]
        chance /= np.maximum(chance.sum(axis=1, keepdims=True), 1e-300)
        tagged = np.c_[covariates, comparison]
        return chance, *(model.table(tagged) for model in self.distributions)

    def score(self, **data: np.ndarray) -> tuple[float, float]:
        rows = spaced_rows(len(data["arm"]), SCORED_ROWS)
        data = {name: column[rows] for name, column in data.items()}
        (chance, *tables), weight = self.predict(**data), data["weight"] / data["weight"].sum()
        log_loss = -weight @ np.log(np.maximum(chance[np.arange(len(weight)), data["arm"]], 1e-12))
        pinball = 0.0
        for cell, (table, scale) in enumerate(zip(tables, self.scales, strict=True)):
            if (own := data["arm"] == cell).any():
                known = scale.fold(table[own]), LEVELS, scale.fold(data["outcome"][own])
                pinball += pinball_loss(*known, weight[own]) * weight[own].sum()
        return -float(log_loss), -pinball


def _tasks(slot: np.ndarray, n_cohorts: int, n_periods: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows and the labels of each model in `SlotChances`."""
    cohort, period = np.divmod(slot, n_periods)
    by_cohort = [(np.flatnonzero(cohort == k), period) for k in range(n_cohorts)]
    return [(np.flatnonzero(slot >= 0), cohort), *by_cohort]


def _classes(label: np.ndarray, size: int, folds: list[Fold]) -> np.ndarray:
    """Each label's class. The labels that some fold could not model are merged; and if they are
    still too rare, so is the rarest of the others."""
    counts = np.array([np.bincount(label[train], minlength=size) for train, _ in folds])
    is_rare = (counts.min(axis=0) < MIN_ARM_ROWS) | (
        np.bincount(label, None, size) < FEWEST_TO_MODEL
    )
    if is_rare.any() and counts[:, is_rare].sum(axis=1).min() < FEWEST_TO_MODEL:
        is_rare[np.argmin(np.where(is_rare, np.inf, counts.sum(axis=0)))] = True
    return np.unique(np.where(is_rare, -1, np.arange(size)), return_inverse=True)[1]


def _are_alike(covariates: np.ndarray, label: np.ndarray, weight: np.ndarray) -> bool:
    """Whether every label has the very same covariates, as the periods of a balanced panel do."""
    powers = np.nan_to_num(np.c_[covariates, covariates**2])
    means = [np.average(powers[label == k], 0, weight[label == k]) for k in np.unique(label)]
    return len(means) < 2 or np.allclose(means, means[0], rtol=1e-9, atol=0)


def _unsplittable(arrays: dict[str, np.ndarray], folds: list[Fold]) -> dict[str, np.ndarray]:
    """The rows of any table that lie almost wholly in one fold, so cannot be cross-fitted."""
    table = arrays["arm"]
    counts = np.array([np.bincount(table[train] + 1, None, table.max() + 2) for train, _ in folds])
    rows = np.flatnonzero((table >= 0) & (counts.min(axis=0) < MIN_ARM_ROWS)[table + 1])
    return {name: column[rows] for name, column in arrays.items()} | {
        "cell": np.full(len(rows), -1)
    }


def _runs(comparison: np.ndarray) -> list[tuple[int, slice]]:
    starts = np.flatnonzero(np.diff(comparison, prepend=-1))
    stops = np.r_[starts[1:], len(comparison)]
    return [(int(comparison[a]), slice(a, b)) for a, b in zip(starts, stops, strict=False)]
