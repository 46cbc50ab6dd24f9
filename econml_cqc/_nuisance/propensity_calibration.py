"""Repairing a classifier whose out-of-fold probabilities are not the rates at which arms occur.

Class weights, naive Bayes and deep trees all rank rows well and get the levels wrong. Double
robustness forgives that in the estimate, but the standard errors rest on 1/π. Platt's repair is

    π'_k ∝ exp(a_k + b · log π_k)
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import entr, log_softmax

from econml_cqc._inputs import Dataset
from econml_cqc._numeric.arrays import spaced_rows

_FITTED_ROWS = 100_000
_LEAST_GAIN = 0.02  # in held-out log loss, as a share of the treatment's entropy
_LEAST_STANDARD_ERRORS = 2.5
_FLOOR = 0.005  # times the arm's share: a forest's exact zeros would otherwise set the slope
_STEEPEST = 20.0
"""The most by which a repair may stretch the log odds. Conventional."""


@dataclass(frozen=True)
class Platt:
    intercepts: np.ndarray
    slope: float
    floor: np.ndarray

    @classmethod
    def fit(
        cls, chance: np.ndarray, arm: np.ndarray, weight: np.ndarray, floor: np.ndarray, most: float
    ) -> "Platt":
        """By maximum likelihood, with a slope from 0 to `most`."""
        rows = spaced_rows(len(arm), _FITTED_ROWS)
        logs, weight = np.log(np.maximum(chance[rows], floor)), weight[rows] / weight[rows].sum()
        happened = np.eye(len(floor))[arm[rows]]

        def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
            fitted = log_softmax(theta[1:] + theta[0] * logs, axis=1)
            residual = weight[:, None] * (np.exp(fitted) - happened)
            gradient = np.r_[np.sum(residual * logs), residual.sum(axis=0)]
            return -weight @ np.sum(fitted * happened, axis=1), gradient

        start, bounds = np.r_[1.0, 0 * floor], [(0, most)] + [(None, None)] * len(floor)
        theta = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
        return cls(theta[1:], float(theta[0]), floor)

    def __call__(self, chance: np.ndarray) -> np.ndarray:
        logs = np.log(np.maximum(chance, self.floor))
        return np.exp(log_softmax(self.intercepts + self.slope * logs, axis=1))


@dataclass(frozen=True, repr=False)
class RecalibratedPropensity:
    original: Any
    platt: Platt
    losses: tuple[float, float]
    """The held-out log loss before and after."""

    @property
    def model(self) -> Any:
        return self.original.model

    def predict_proba(self, covariates: np.ndarray) -> np.ndarray:
        return self.platt(self.original.predict_proba(covariates))

    def warning(self) -> str:
        return (
            f"model_propensity={self.original!r} is miscalibrated: its out-of-fold probabilities "
            "are not the rates at which the arms occur. They were recalibrated, which lowered the "
            f"held-out log loss from {self.losses[0]:.3g} to {self.losses[1]:.3g}. Drop any "
            "class_weight, regularise the model, or use model_propensity='auto'."
        )

    def __repr__(self) -> str:
        return f"{self.original!r}, recalibrated"


def recalibrate(
    chance: np.ndarray, data: Dataset, fold: np.ndarray, in_sample: bool
) -> tuple[np.ndarray, Platt, tuple[float, float]] | None:
    """Each fold's chances as repaired by the others, the map for new rows, and the log losses.

    None unless the gain is both large and beyond chance.
    """
    arm, weight = data.arm, data.weight
    unit = np.arange(len(arm)) if data.cluster is None else data.cluster
    part = fold if np.ptp(fold) else np.random.default_rng(0).permutation(unit.max() + 1)[unit] % 2
    shares = np.bincount(arm, weight, data.n_arms) / weight.sum()
    # On its own training rows a model looks too timid, and must not be made bolder.
    floor, most = _FLOOR * shares, 1.0 if in_sample else _STEEPEST
    repaired = np.empty_like(chance)
    for own in (part == k for k in np.unique(part)):
        if len(np.unique(arm[~own])) < data.n_arms:
            return None
        repaired[own] = Platt.fit(chance[~own], arm[~own], weight[~own], floor, most)(chance[own])

    rows = np.arange(len(arm))
    before, after = (-np.log(np.maximum(p, floor)[rows, arm]) for p in (chance, repaired))
    losses = float(np.average(before, weights=weight)), float(np.average(after, weights=weight))
    gain = losses[0] - losses[1]
    error = np.linalg.norm(np.bincount(unit, weight * (before - after - gain))) / weight.sum()
    if gain < max(_LEAST_GAIN * entr(shares).sum(), _LEAST_STANDARD_ERRORS * error):
        return None
    return repaired, Platt.fit(chance, arm, weight, floor, most), losses
