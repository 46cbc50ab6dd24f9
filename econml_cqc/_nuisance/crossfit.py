"""Out-of-fold propensities and tables.

Each fold is fitted by EconML's own routine. The loop round it is ours because EconML's runs
folds one after another and copies every table to float64, which large data cannot afford.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from econml_cqc._inputs import Dataset
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.econml_private import fit_fold
from econml_cqc._nuisance.folds import Fold
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._nuisance.selection import NuisanceModels
from econml_cqc._numeric.parallel import Workers


@dataclass(frozen=True, repr=False)
class Nuisances:
    """Out-of-fold predictions for the training rows."""

    rows: np.ndarray
    """(n,): their positions among the rows given to `fit`."""
    propensity: np.ndarray
    """(n, arms): the chance of each arm, unclipped."""
    _tables: tuple[np.ndarray, ...]
    _scales: tuple[OutcomeScale, ...]
    _design: Any = None
    """The design's `RowModels`, for the refuters."""

    def cdf(self, arm: int, values: ArrayLike, strict: bool = False) -> np.ndarray:
        """P(Y ≤ value) in the arm at that position, or P(Y < value): (n, m), as `values`."""
        low, high = self._scales[arm].interval(np.asarray(values, dtype=float))
        return tables.cdf(self._tables[arm], low if strict else high)

    def quantile(self, arm: int, levels: ArrayLike) -> np.ndarray:
        """Quantiles of Y in the arm at that position: (n, m), as `levels`."""
        unfolded = tables.quantile(self._tables[arm], np.asarray(levels, dtype=float))
        return self._scales[arm].fold(unfolded)


@dataclass(frozen=True)
class CrossFit:
    """The fitted models, as [repetition][fold], with their held-out scores."""

    models: list[list[NuisanceModels]]
    scores: list[list[tuple[float, float]]]

    @property
    def all_models(self) -> list[NuisanceModels]:
        return [model for repetition in self.models for model in repetition]

    def predict(self, covariates: np.ndarray, **arrays: np.ndarray) -> list[np.ndarray]:
        """For new rows: the mean of all the folds' predictions."""
        models = self.all_models
        totals = list(models[0].predict(covariates=covariates, **arrays))
        for model in models[1:]:
            parts = model.predict(covariates=covariates, **arrays)
            for total, part in zip(totals, parts, strict=True):
                total += part
        return [total / len(models) for total in totals]


def covariates_of(data: Dataset) -> np.ndarray:
    if data.modifiers.shape[1] and data.controls.shape[1]:
        return np.hstack([data.modifiers, data.controls])
    return data.controls if data.controls.shape[1] else data.modifiers


def cross_fit(
    unchosen: NuisanceModels,
    data: Dataset,
    unfolded: np.ndarray,
    repetitions: list[list[Fold]],
    aggregate: str,
    workers: Workers,
) -> tuple[CrossFit, list[np.ndarray], np.ndarray]:
    """The models; the propensities and tables; and each row's fold, −1 if it is in none."""
    arrays = {
        "covariates": covariates_of(data),
        "arm": data.arm,
        "outcome": unfolded,
        "weight": data.weight,
    }
    arrays |= {} if data.cluster is None else {"cluster": data.cluster}
    arrays |= {name: data.extras[name] for name in unchosen.extras}
    chosen = replace(unchosen, threads=workers.threads).train(True, repetitions[0], **arrays)
    tasks = [fold for folds in repetitions for fold in folds]
    chosen.threads = 1 if workers.use_ray else max(1, workers.threads // len(tasks))
    results = workers.run(_fit_one, (chosen, arrays), tasks, label="Cross-fitting")

    n = len(data.arm)
    fit = CrossFit([], [])
    combined: list[list[np.ndarray]] = []
    tested = []
    for folds in repetitions:
        predictions: list[np.ndarray] = []
        fit.models.append([])
        fit.scores.append([])
        tested.append(np.full(n, -1, dtype=np.int32))
        for number, (_, test) in enumerate(folds):
            parts, model, score = next(results)
            predictions = predictions or [np.zeros((n, p.shape[1]), p.dtype) for p in parts]
            for whole, part in zip(predictions, parts, strict=True):
                whole[test] = part
            fit.models[-1].append(model)
            fit.scores[-1].append(score)
            tested[-1][test] = number
        if combined and aggregate == "mean":
            for total, whole in zip(combined[0], predictions, strict=True):
                total += (whole - total) / len(tested)
        else:
            combined.append(predictions)
    next(results, None)  # lets the pool and the progress bar close
    if any(not np.array_equal(fold < 0, tested[0] < 0) for fold in tested[1:]):
        raise ValueError(
            "With mc_iters, cv must test the same rows in every repetition, and this one does "
            "not. Give cv as a number of folds, or leave mc_iters unset."
        )
    if len(combined) > 1:
        combined[0] = [np.median(parts, axis=0) for parts in zip(*combined, strict=True)]
        combined[0][0] /= combined[0][0].sum(axis=1, keepdims=True)
    return fit, combined[0], tested[0]


def _fit_one(shared: tuple[NuisanceModels, dict], fold: Fold) -> Any:
    chosen, arrays = shared
    return fit_fold(chosen, *fold, True, (), arrays)
