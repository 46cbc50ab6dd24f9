"""Scores projected along the fitted surface (after Semenova and Chernozhukov, 2021).

At each rank u of a grid, a row's score is taken at its own fitted quantile, less what it would
average if the surface were right. With s its target weight and m the expected value of that,

    N_a(u | x) = b(x)ᵀ G⁻¹ Σ b_i·(ψ_ai(q̂_a(u | X_i)) − s_i·u),    G = Σ m_i·b_i·b_iᵀ,
    D(x) = b(x)ᵀ G⁻¹ Σ b_i·s_i,    F̃_a(q̂_a(u | x) | x) = u + N_a/D.

The mean's score is projected likewise, less the surface's mean, in units of the outcome's spread
at x. Each bucket's part of a sum is its error.
"""

from dataclasses import dataclass

import numpy as np

from econml_cqc._inference.basis import Basis
from econml_cqc._inference.buckets import overlap_factor, small_sample_factor
from econml_cqc._inference.grid import LAST_RANK, Grid
from econml_cqc._inference.sites import ArmAtSites, BucketErrors, Denominator, MeansAtSites, Sites
from econml_cqc._surface.surface import SurfaceAt


@dataclass(frozen=True)
class PooledVariance:
    """The variance of N at x and the k-th threshold, as by_rank[k]·b(x)ᵀ·in_x·b(x).

    In a tail, few of the rows near one x pass a threshold, so their own variance is erratic, and is
    least just when the estimate is furthest out. Pooled over x and over ranks, it is steady.
    """

    in_x: np.ndarray
    by_rank: np.ndarray

    @classmethod
    def of(cls, errors: np.ndarray, gram: np.ndarray) -> "PooledVariance":
        """From errors (terms, thresholds, buckets), and G."""
        by_rank = np.sum(errors * np.tensordot(gram, errors, 1), axis=(0, 2))
        flat = errors.reshape(len(gram), -1)
        return cls(flat @ flat.T, by_rank / max(by_rank.sum(), 1e-300))

    def at(self, basis: np.ndarray) -> np.ndarray:
        """(n, thresholds)."""
        return np.maximum(np.vecdot(basis @ self.in_x, basis), 0)[:, None] * self.by_rank


@dataclass(frozen=True)
class ProjectionErrors:
    """Each is G⁻¹ times a sum, with the buckets along its last axis."""

    cdfs: tuple[BucketErrors, ...]
    pooled: tuple[PooledVariance, ...]
    means: np.ndarray
    """(2, terms, buckets)."""
    denominator: np.ndarray | None
    inverse: np.ndarray
    """(2, terms, buckets): of b·w, for each arm's weight w on its outcomes."""
    squares: np.ndarray
    """(2, 2, terms, terms): G⁻¹·(Σ w²·b·bᵀ)·G⁻¹ for each arm, then that with E[w²]."""
    noise: float
    """A factor on every error, for the choice of folds."""


@dataclass(frozen=True)
class Projection:
    basis: Basis
    grid: Grid
    cdfs: tuple[np.ndarray, ...]
    """(terms, k) for each arm: N is b(x) times this."""
    means: np.ndarray
    """(2, terms): likewise for the earlier arm's mean, and for the mean effect."""
    denominator: np.ndarray | None
    """(terms,), or None where s = m, so that D is 1."""
    errors: ProjectionErrors | None

    def sites(self, at: SurfaceAt, in_contrasts: bool = False) -> Sites:
        basis, errors = self.basis(at.modifiers, at.features, extrapolate=True), self._errors
        inflation, rows, denominator = self._precision(basis, in_contrasts)
        thresholds, ranks = self.grid.thresholds(at.unfolded_quantiles(self.grid.ranks))
        arms = [
            ArmAtSites(
                thresholds[arm],
                offset=ranks,
                numerator=basis @ self.cdfs[arm],
                errors=errors.cdfs[arm],
                rows=rows[arm],
                scale=at.surface.unfolded[arm],
                bounds=at.surface.unfolded[arm].bounds,
                last_rank=LAST_RANK,
                least_variance=errors.pooled[arm].at(basis),
            )
            for arm in (0, 1)
        ]
        return Sites((arms[0], arms[1]), basis, inflation, denominator, swapped=False)

    def means_at(self, at: SurfaceAt) -> MeansAtSites:
        basis = self.basis(at.modifiers, at.features, extrapolate=True)
        (inflation, _, denominator), spread = self._precision(basis), self.grid.spread(at)
        corrections = self.means @ basis.T / denominator.positive
        errors = basis @ self._errors.means
        if denominator.errors is not None:
            errors = errors - corrections[..., None] * denominator.errors
        errors *= (spread / denominator.positive)[:, None]
        fitted = self.grid.means(at, at.unfolded_quantiles(self.grid.ranks))
        stderr = inflation * np.linalg.norm(errors, axis=2)
        return MeansAtSites(fitted + spread * corrections, errors, stderr, denominator)

    @property
    def _errors(self) -> ProjectionErrors:
        if self.errors is None:
            raise ValueError("This fit has no intervals. Refit with inference='auto'.")
        return self.errors

    def _precision(
        self, basis: np.ndarray, in_contrasts: bool = False
    ) -> tuple[np.ndarray, np.ndarray, Denominator]:
        """The factor on the errors at each site, each arm's effective rows there, and D."""
        errors = self._errors
        seen, expected = np.sum(basis @ errors.squares * basis, axis=-1)
        widening = errors.noise * overlap_factor(seen.sum(axis=0), expected.sum(axis=0))
        inflation = widening * small_sample_factor(basis @ errors.inverse, in_contrasts)
        denominator = Denominator(np.ones(len(basis)))
        if self.denominator is not None and errors.denominator is not None:
            by_bucket = basis @ errors.denominator
            stderr = inflation * np.linalg.norm(by_bucket, axis=1)
            denominator = Denominator(basis @ self.denominator, by_bucket, stderr)
        rows = denominator.positive**2 / np.maximum(np.maximum(seen, expected), 1e-300)
        return inflation, np.maximum(rows, 1.0), denominator
