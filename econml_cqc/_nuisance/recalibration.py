"""Repairing a distribution model whose out-of-fold ranks are nowhere near uniform.

Double robustness forgives a wrong table in the loss. But the test points, the solver's steps and
the untreated quantiles come from the tables too, and need them to lie where the outcomes do.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.residuals import Residuals
from econml_cqc._numeric.arrays import spaced_rows

_CHECKED_ROWS = 5000
_GROSS_GAP, _CHANCE_GAP = 0.25, 2
"""Only a gross miss is repaired. Kolmogorov's statistic passes 2/√n in one sample of 1,500."""


@dataclass(frozen=True, repr=False)
class Recalibrated:
    """Keeps a model's median, and takes the spread round it from out-of-fold residuals."""

    original: Any
    residuals: np.ndarray
    gap: float
    """How far the original's ranks were from uniform."""

    @property
    def model(self) -> Any:
        return getattr(self.original, "model", self.original)

    def table(self, covariates: np.ndarray) -> np.ndarray:
        return respread(self.original.table(covariates), self.residuals)

    def __repr__(self) -> str:
        return f"{self.original!r}, recalibrated"


def miscalibration(
    table: np.ndarray, outcome: np.ndarray, members: np.ndarray, weight: np.ndarray
) -> float:
    """The largest gap between the CDF of the ranks and a uniform one, beyond what chance gives."""
    rows = members[spaced_rows(len(members), _CHECKED_ROWS)]
    ranks = tables.cdf(table[rows], outcome[rows, None])[:, 0]
    order, weight = np.argsort(ranks), weight[rows] / weight[rows].sum()
    gap = np.abs(np.cumsum(weight[order]) - ranks[order]).max()
    return float(gap) if gap > _GROSS_GAP + _CHANCE_GAP * np.sqrt(weight @ weight) else 0.0


def residual_quantiles(table: np.ndarray, outcome: np.ndarray, weight: np.ndarray) -> np.ndarray:
    median = _median(table)[:, 0]
    return Residuals.build(median, outcome - median, weight, n_bins=1).quantiles


def respread(table: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    return (_median(table) + residuals).astype(np.float32)


def _median(table: np.ndarray) -> np.ndarray:
    return tables.quantile(table, np.array([0.5]))
