"""The chance that an outcome is seen, given the covariates and the row's stratum.

A stratum is an arm, or one of the four cells of a design with two binary factors.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from econml_cqc._inputs import Dataset
from econml_cqc._nuisance.crossfit import covariates_of
from econml_cqc._nuisance.folds import Fold
from econml_cqc._nuisance.selection import Classes, choose_within, fitted_on


def strata_of(data: Dataset) -> np.ndarray:
    return data.extras.get("cell", data.arm)


def count_strata(data: Dataset) -> int:
    return 4 if "cell" in data.extras else data.n_arms


@dataclass(frozen=True, repr=False)
class Missingness:
    models: tuple[Any, ...]
    """For each stratum, a classifier whose second class is a missing outcome."""

    @classmethod
    def select(cls, setting: Any, data: Dataset, folds: list[Fold], seed: int) -> "Missingness":
        classes, strata = Classes(2, seed, (0, 1), data.columns), strata_of(data)
        members = (np.flatnonzero(strata == k) for k in range(count_strata(data)))
        known = _training_arrays(data)
        return cls(tuple(choose_within(setting, classes, folds, rows, *known) for rows in members))

    def fitted(self, data: Dataset, train: np.ndarray) -> "Missingness":
        strata, known = strata_of(data)[train], _training_arrays(data)
        by_stratum = enumerate(self.models)
        return Missingness(tuple(fitted_on(m, train[strata == k], *known) for k, m in by_stratum))

    def predict(self, covariates: np.ndarray) -> np.ndarray:
        """(n, strata): the chance of being seen."""
        return np.column_stack([model.predict_proba(covariates)[:, 0] for model in self.models])

    def __repr__(self) -> str:
        return " and ".join(dict.fromkeys(map(repr, self.models)))


def predict_by_fold(models: list[Any], data: Dataset, fold: np.ndarray) -> np.ndarray:
    """Each row's chances, by the `NuisanceModels` of that fold."""
    covariates, chances = covariates_of(data), np.ones((len(fold), count_strata(data)))
    for number, model in enumerate(models):
        if len(rows := np.flatnonzero(fold == number)):
            chances[rows] = model.missingness.predict(covariates[rows])
    return chances


def _training_arrays(data: Dataset) -> tuple:
    return covariates_of(data), (~data.seen).astype(np.intp), data.weight, data.cluster
