"""One distribution that varies with the dose and X. An answer compares it at two doses.

As in `projection`, scores are taken at a fitted surface's quantiles q̂(u | a, x), so that

    F̃(q̂(u | a, x) | a, x) = u + b(a, x)ᵀ·(β_copies + β_residuals).

The first coefficient projects the outcome model, and the second its weighted residuals. Intervals
are centred on F̃. If the outcome model is right the second is all noise, so the estimate shrinks it
(James and Stein, 1961), block by block, but by no more than 1.5 standard errors at any point.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from econml_cqc._inference.buckets import DRAWS, overlap_factor, small_sample_factor
from econml_cqc._inference.cdfs import CDFs
from econml_cqc._inference.comparator import Comparator
from econml_cqc._inference.dose_basis import DoseBasis
from econml_cqc._inference.draws import Compared
from econml_cqc._inference.grid import LAST_RANK, Grid
from econml_cqc._inference.holding import HELD_WITHIN
from econml_cqc._inference.projection import PooledVariance
from econml_cqc._inference.sites import ArmAtSites, BucketErrors, Denominator, MeansAtSites, Sites
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.dose_models import DoseDistribution
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._surface.query import Query


@dataclass(frozen=True)
class DoseSurface:
    """q̂, on the unfolded scale. Everyone's has no columns of X."""

    model: DoseDistribution
    scale: OutcomeScale
    grid: Grid

    def __call__(self, modifiers: np.ndarray, doses: np.ndarray) -> tuple[np.ndarray, ...]:
        """At m doses for each row of X: the thresholds and their ranks, (n·m, k); and the mean and
        the relative spread, (n·m,)."""
        grid, rows = self.grid, np.repeat(modifiers, doses.shape[1], axis=0)
        table = self.model.table(np.column_stack([rows, doses.ravel()]))
        quantiles = tables.quantile(table, grid.ranks)
        thresholds, ranks = grid.thresholds(np.broadcast_to(quantiles, (2, *quantiles.shape)))
        return thresholds[0], ranks, self.scale.mean(table), grid.spread_of(table)


@dataclass(frozen=True)
class DoseErrors:
    """Each is G⁻¹ times a sum, with the buckets along its last axis."""

    cdf: BucketErrors | None
    """None for a fit with no intervals, which still has that of `ate_`."""
    mean: np.ndarray
    inverse: np.ndarray
    """Of b·w."""
    squares: np.ndarray
    """(2, terms, terms): G⁻¹·(Σ w²·b·bᵀ)·G⁻¹, then that with E[w²]."""
    noise: float


@dataclass(frozen=True)
class DoseCurve:
    """It answers for a `Comparator`, as a cell or a surface does."""

    surface: DoseSurface
    basis: DoseBasis
    coefficients: np.ndarray
    """(terms, k + 1): β, for each threshold and then for the mean."""
    shrinkage: np.ndarray
    """Likewise, what the estimate would take off."""
    variances: tuple[PooledVariance, ...]
    """Of the CDF, and of the mean."""
    errors: DoseErrors
    span: tuple[float, float]
    doses: tuple[float, float]
    """Those that are compared where a query names none."""

    limits: ClassVar = None
    sandwich: ClassVar = None
    rows: ClassVar = np.nan

    def outcomes(self, query: Query, held: bool = True) -> np.ndarray:
        """(2, n, m). They are NaN at a dose beyond those seen."""
        pair = self._at(query.modifiers, query.doses)
        if query.kind == "mean":
            outcomes = np.clip(pair.means(held), *self.surface.scale.bounds)[..., None]
        else:
            outcomes = pair.sites(held, with_errors=False).outcomes(query)
        unknown = pair.unseen
        if query.kind == "y0":
            unknown = np.array([np.zeros_like(unknown[0]), unknown.any(axis=0)])
        return np.where(unknown[..., None], np.nan, outcomes)

    def corrected(self, query: Query) -> np.ndarray:
        return self.outcomes(query, held=False)

    def ranks(self, query: Query) -> np.ndarray:
        pair = self._at(query.modifiers, query.doses)
        cdfs = pair.sites(held=True, with_errors=False).estimate(0)
        ranks = cdfs.cdf(cdfs.unfolded(query.values))[..., 0]
        return np.where(pair.unseen[0, :, None], np.nan, ranks)

    def cdfs(self, row: Query) -> list[CDFs]:
        sites = self._at(row.modifiers, row.doses).sites(held=True, with_errors=False)
        return [sites.estimate(side) for side in (0, 1)]

    def sites(self, modifiers: np.ndarray) -> Sites:
        return self._at(modifiers, None).sites()

    @property
    def site(self) -> Sites:
        """Everyone's estimate, in the data's units, as a cell has it."""
        sites = self._at(np.empty((1, 0)), None).sites(held=True, with_errors=False)
        fold = self.surface.scale.fold
        first, second = (replace(a, thresholds=fold(a.thresholds), scale=None) for a in sites.arms)
        return replace(sites, arms=(first, second))

    def tested_sites(self, modifiers: np.ndarray) -> tuple[Sites, np.ndarray]:
        sites = self.sites(modifiers)
        return sites, sites.basis.reshape(len(sites), -1)

    def drawn_distributions(self, row: Query, tails: bool) -> tuple[list, np.ndarray]:
        pair = self._at(row.modifiers, row.doses)
        return pair.sites().distributions(tails)[0], pair.unseen.any()

    def draws(self, query: Query, estimates: np.ndarray, pooled: bool) -> Compared:
        pair = self._at(query.modifiers, query.doses)
        return pair.mean_draws() if query.kind == "mean" else pair.sites().draws(query)

    def uninformed(self, modifiers: np.ndarray) -> np.ndarray:
        return np.full(len(modifiers), False)

    def _at(self, modifiers: np.ndarray, doses: np.ndarray | None) -> "_TwoDoses":
        doses = np.tile(self.doses, (len(modifiers), 1)) if doses is None else doses
        return _TwoDoses(
            self, modifiers[:, :0] if self.basis.features is None else modifiers, doses
        )


class _TwoDoses:
    """The curve at two doses for each of n rows of X. Arrays lead with (2, n)."""

    def __init__(self, curve: DoseCurve, modifiers: np.ndarray, doses: np.ndarray) -> None:
        self.curve, within = curve, np.clip(doses, *curve.span)
        self.unseen = (within != doses).T
        self.basis = curve.basis(modifiers, within).swapaxes(0, 1)
        self.thresholds, self.ranks, self.fitted_mean, self.spread = (
            values.reshape(len(doses), 2, *values.shape[1:]).swapaxes(0, 1)
            for values in curve.surface(modifiers, within)
        )

    def means(self, held: bool) -> np.ndarray:
        return self.fitted_mean + self.spread * self._corrections(held)[..., -1]

    def mean_draws(self) -> Compared:
        errors = np.diff(
            self.spread[..., None] * (self.basis @ self.curve.errors.mean), 1, 0, prepend=0
        )
        stderr = self._precision()[0] * np.linalg.norm(errors, axis=2)
        values = np.diff(self.means(held=False), axis=0, prepend=0)
        return MeansAtSites(values, errors, stderr, self._known_size).draws(reverse=False)

    def sites(self, held: bool = False, with_errors: bool = True) -> Sites:
        scale, corrections = self.curve.surface.scale, self._corrections(held)[..., :-1]
        inflation, rows = self._precision() if with_errors else (self.spread[0], self.spread)
        first, second = (
            ArmAtSites(
                self.thresholds[side],
                offset=self.ranks[side],
                numerator=corrections[side],
                errors=self.curve.errors.cdf,
                rows=rows[side],
                scale=scale,
                bounds=scale.bounds,
                last_rank=LAST_RANK,
                least_variance=self.curve.variances[0].at(self.basis[side]),
            )
            for side in (0, 1)
        )
        return Sites((first, second), self.basis.swapaxes(0, 1), inflation, self._known_size, False)

    def _corrections(self, held: bool) -> np.ndarray:
        """(2, n, k + 1)."""
        curve, basis = self.curve, self.basis
        if not held:
            return basis @ curve.coefficients
        variance = np.array([np.hstack([v.at(b) for v in curve.variances]) for b in basis])
        limit = HELD_WITHIN * np.sqrt(variance)
        return basis @ curve.coefficients - np.clip(basis @ curve.shrinkage, -limit, limit)

    def _precision(self) -> tuple[np.ndarray, np.ndarray]:
        """The factor on the errors of each row, and the effective rows at each of its doses."""
        errors, basis = self.curve.errors, self.basis
        seen, expected = (np.sum(basis @ square * basis, axis=2) for square in errors.squares)
        widening = errors.noise * overlap_factor(seen.sum(axis=0), expected.sum(axis=0))
        rows = 1 / np.maximum(np.maximum(seen, expected), 1e-300)
        return widening * small_sample_factor(basis @ errors.inverse), np.maximum(rows, 1.0)

    @property
    def _known_size(self) -> Denominator:
        return Denominator(np.ones(self.basis.shape[1]))


@dataclass(frozen=True)
class DoseComparator(Comparator):
    """Its `population` is everyone's curve, `along` is the curve given X, and it has no cells."""

    population: Any
    along: Any

    @property
    def has_errors(self) -> bool:
        return self.population.errors.cdf is not None

    def vanishes(self, source: Any) -> np.ndarray:
        return np.full((1, DRAWS), False)

    def between(self, doses: tuple[float, float]) -> "DoseComparator":
        """With these for a query that names no doses."""
        population, along = (replace(curve, doses=doses) for curve in (self.population, self.along))
        return replace(self, population=population, along=along)
