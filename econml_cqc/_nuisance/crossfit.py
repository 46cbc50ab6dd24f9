"""Out-of-fold propensities and tables.

Each fold is fitted by EconML's own routine. The loop round it is ours because EconML's runs
folds one after another and copies every table to float64, which large data cannot afford.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from econml_cqc._inputs import Dataset
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.econml_private import fit_fold
from econml_cqc._nuisance.folds import Fold
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._nuisance.selection import NuisanceModels
from econml_cqc._numeric.arrays import put_rows
from econml_cqc._numeric.parallel import Workers, in_threads
from econml_cqc._rows.store import LARGE_SHARD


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
    seed_noise: float = 0.0
    """As in the sample, which a fit may not keep. It is 0 where it was not measured."""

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
    outcome: np.ndarray,
    folds: list[Fold],
    workers: Workers,
) -> tuple[CrossFit, list[np.ndarray], np.ndarray]:
    """One pass: the models; their out-of-fold predictions; and each row's fold, −1 if in none."""
    arrays = {
        "covariates": covariates_of(data),
        "arm": data.arm,
        "outcome": outcome,
        "weight": data.weight,
    }
    arrays |= {} if data.cluster is None else {"cluster": data.cluster}
    arrays |= {"seen": data.seen} if data.has_missing else {}
    arrays |= {name: data.extras[name] for name in unchosen.extras}
    chosen = replace(unchosen, threads=workers.threads).train(True, folds, **arrays)
    chosen.threads = 1 if workers.use_ray else max(1, workers.threads // len(folds))
    results = workers.run(_fit_one, (chosen, arrays), folds, label="Cross-fitting")

    n = len(data.arm)
    fit, fold = CrossFit([[]], [[]]), np.full(n, -1, dtype=np.int32)
    predictions: list[np.ndarray] = []
    for number, (parts, model, score) in enumerate(results):
        test = folds[number][1]
        predictions = predictions or [np.zeros((n, p.shape[1]), p.dtype) for p in parts]
        copies = [partial(put_rows, a, test, b) for a, b in zip(predictions, parts, strict=True)]
        in_threads(workers.threads if len(test) > LARGE_SHARD else 1, *copies)
        fit.models[0].append(model)
        fit.scores[0].append(score)
        fold[test] = number
    return fit, predictions, fold


def predict_by_next_fold(
    models: list[NuisanceModels], data: Dataset, fold: np.ndarray
) -> list[np.ndarray]:
    """Each row's predictions by the models of the fold after its own."""
    arrays = {"covariates": covariates_of(data), "arm": data.arm}
    arrays |= {name: data.extras[name] for name in models[0].extras}
    members = [np.flatnonzero(fold == k) for k in np.unique(fold)]
    by_fold = [
        models[(fold[rows[0]] + 1) % len(models)].predict(
            **{name: values[rows] for name, values in arrays.items()}
        )
        for rows in members
    ]
    order = np.argsort(np.concatenate(members))
    return [np.concatenate(parts)[order] for parts in zip(*by_fold, strict=True)]


def _fit_one(shared: tuple[NuisanceModels, dict], fold: Fold) -> Any:
    chosen, arrays = shared
    return fit_fold(chosen, *fold, True, (), arrays)
