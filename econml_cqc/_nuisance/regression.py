"""Additive regressions that resist outliers, with their terms chosen once for all folds."""

from dataclasses import dataclass

import numpy as np

from econml_cqc._nuisance.additive import Additive, Terms, gram
from econml_cqc._nuisance.weights import design_effect
from econml_cqc._numeric.arrays import winsorise_outliers
from econml_cqc._numeric.shrinkage import posterior_covariance

_CUTOFF_LEVEL, _CUTOFF_MULTIPLE = 0.8, 3.0
"""Residuals are winsorised at this multiple of this quantile of their size: 3.8 σ if normal."""
_MOST_LEVERAGE = 0.9
"""Keeps the leave-one-out residual of a row that fits itself within ten times its own."""
_LEAST_CUTOFF, _LEAST_VARIANCE, _LEAST_RESIDUAL_SHARE = 1e-3, 1e-5, 1e-6
"""Floors for a target that the terms fit exactly."""
_PILOT_RIDGE_PER_ROW, _TERMS_PER_RIDGE_ROW = 1e-3, 20
"""Just enough to invert the matrix when terms outnumber rows."""
_SHAPES_PER_CUBE_ROOT, _WITH_FEW_COLUMNS, _FEW_COLUMNS = 1.6, 3, 3
_SHAPES, _SHAPES_EACH, _SHAPES_SHARED = (4, 28), 14, 40
"""Conventional. The prior drops the shapes that are not needed, so more only cost time."""


@dataclass(frozen=True)
class Regression:
    """A chosen additive regression."""

    terms: Terms
    noise: float
    """The residual variance, times the design effect."""
    start: np.ndarray
    """The coefficients on the rows that chose the terms."""
    cutoff: float
    """Residuals from `start` are winsorised at this size."""

    def fit(self, data: np.ndarray, target: np.ndarray, weight: np.ndarray) -> Additive:
        """The posterior mean (V⁻¹ + DᵀWD / σ²)⁻¹ DᵀWy / σ², for the design D and the prior V."""
        design = self.terms.design(data)
        posterior = posterior_covariance(self.terms.covariance, gram(design, weight) / self.noise)
        target = winsorise(target, design @ self.start, self.cutoff)
        return self.terms.model(posterior @ (design.T @ (weight * target)) / self.noise)


class Selector:
    """Chooses regressions for several targets on one design."""

    def __init__(
        self, data: np.ndarray, signal: np.ndarray, weight: np.ndarray, cluster: np.ndarray | None
    ) -> None:
        # In one period of a panel each cluster has one row, and every design effect is 1.
        self.cluster = None if cluster is None or np.bincount(cluster).max() == 1 else cluster
        self.offered = Terms.offer(data, signal, weight, _shapes_per_curve(*data.shape))
        self.design, self.weight = self.offered.design(data), weight
        self.gram = gram(self.design, weight)
        ridge = _PILOT_RIDGE_PER_ROW * weight.sum() + len(self.gram) / _TERMS_PER_RIDGE_ROW
        self.smoother = np.linalg.inv(self.gram + ridge * np.eye(len(self.gram)))
        # For the hat matrix H, the residuals' squares add up to σ²·tr (I − H)².
        hat = self.smoother @ self.gram
        self.residual_share = max(
            1 - (2 * np.trace(hat) - np.sum(hat * hat.T)) / len(data), _LEAST_RESIDUAL_SHARE
        )

    def choose(self, target: np.ndarray, scale: float) -> tuple[Regression, np.ndarray]:
        """Choose the terms for one target.

        Args:
            target: (n,), with a spread of about 1.
            scale: The prior size of a term that matters.

        Returns:
            The regression, and its leave-one-out predictions y − (y − ŷ) / (1 − leverage), (n,).
        """
        target, weight = winsorise_outliers(target), self.weight
        # A light ridge fit of every term gives the noise level, and shows the outliers.
        pilot = self.design @ (self.smoother @ (self.design.T @ (weight * target)))
        residual_share = self.residual_share
        size = np.quantile(np.abs(target - pilot), _CUTOFF_LEVEL) / np.sqrt(residual_share)
        cutoff = max(_CUTOFF_MULTIPLE * size, _LEAST_CUTOFF)
        target = winsorise(target, pilot, cutoff)
        variance = max(
            np.average((target - pilot) ** 2, weights=weight) / residual_share, _LEAST_VARIANCE
        )
        inflation = design_effect(target - pilot, weight, self.cluster)
        noise = variance * inflation
        score = self.design.T @ (weight * target) / noise
        by_term = self.offered.design_effects(self.design, target, weight, self.cluster)
        total = np.average((target - np.average(target, weights=weight)) ** 2, weights=weight)
        terms, kept = self.offered.select(
            self.gram / noise, score, scale, by_term / inflation, total / variance
        )
        design = self.design.take(kept, axis=1)
        posterior = posterior_covariance(terms.covariance, self.gram[np.ix_(kept, kept)] / noise)
        start = posterior @ score[kept]
        leverage = np.einsum("ij,ij->i", design @ posterior, design) * weight / variance
        residual = (target - design @ start) / (1 - np.minimum(leverage, _MOST_LEVERAGE))
        return Regression(terms, noise, start, cutoff), target - residual


def winsorise(target: np.ndarray, centre: np.ndarray, cutoff: float) -> np.ndarray:
    return np.clip(target, centre - cutoff, centre + cutoff)


def _shapes_per_curve(n_rows: int, n_columns: int) -> int:
    """Grows as ∛n, the rate for a curve with kinks, and is larger where columns are few."""
    rate = _SHAPES_PER_CUBE_ROOT if n_columns > _FEW_COLUMNS else _WITH_FEW_COLUMNS
    by_rows = int(np.clip(n_rows ** (1 / 3) * rate, *_SHAPES))
    return min(by_rows, _SHAPES_EACH + _SHAPES_SHARED // (1 + n_columns))
