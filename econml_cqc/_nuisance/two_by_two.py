"""Nuisance models for rows in the four cells of two binary factors.

A row's cell is 2·first + second: the instrument and the treatment, or the group and the period.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from econml_cqc._nuisance.folds import Fold
from econml_cqc._nuisance.propensity import AutoPropensity
from econml_cqc._nuisance.scaler import Scaler
from econml_cqc._nuisance.selection import Classes, NuisanceModels, choose_within, fitted_on
from econml_cqc._nuisance.shares import Share


@dataclass(frozen=True, repr=False)
class Factored:
    """P(cell | V) = P(first | V)·P(second | first, V)."""

    models: tuple[Any, ...]
    """Of the first factor; then of the second, where the first is 0 and where it is 1."""
    names: tuple[str, str]

    def fitted(
        self,
        covariates: np.ndarray,
        cell: np.ndarray,
        weight: np.ndarray,
        cluster: np.ndarray | None = None,
    ) -> "Factored":
        return Factored(
            tuple(
                fitted_on(model, rows, covariates, label, weight, cluster)
                for model, (rows, label) in zip(self.models, _tasks(cell), strict=True)
            ),
            self.names,
        )

    def predict_proba(self, covariates: np.ndarray) -> np.ndarray:
        first, *second = (model.predict_proba(covariates) for model in self.models)
        return np.hstack([np.maximum(first[:, [k]], 1e-12) * second[k] for k in (0, 1)])

    def __repr__(self) -> str:
        first, second = self.names
        own, *within = map(repr, self.models)
        return f"{own} for {first}, then {' and '.join(dict.fromkeys(within))} for {second}"


@dataclass
class TwoByTwoModels(NuisanceModels):
    """`propensity` starts as the user's two settings, and `arms` as the two factors' labels."""

    names: tuple[str, str] = ("", "")
    extras = ("cell",)

    @property
    def _n_labels(self) -> int:
        return 4

    @property
    def _has_own_propensity(self) -> bool:
        return all(isinstance(model, AutoPropensity | Share) for model in self.propensity.models)

    def _choose_propensity(self, folds: list[Fold], *known: Any) -> Factored:
        covariates, cell, weight, cluster = known
        chosen = []
        for factor, (rows, label) in zip((0, 1, 1), _tasks(cell), strict=True):
            classes = Classes(2, self.seed, self.arms[factor], self.columns)
            data = covariates, label, weight, cluster
            chosen.append(choose_within(self.propensity[factor], classes, folds, rows, *data))
        return Factored(tuple(chosen), self.names)

    def _scaler(self, covariates: np.ndarray) -> Scaler | None:
        first = replace(self, propensity=self.propensity.models[0])
        return NuisanceModels._scaler(first, covariates)


def _tasks(cell: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows and the labels of each of the three models."""
    first, second = np.divmod(cell, 2)
    return [(np.arange(len(cell)), first)] + [(np.flatnonzero(first == k), second) for k in (0, 1)]
