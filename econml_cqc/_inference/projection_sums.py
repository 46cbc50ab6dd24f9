"""From rows to the sums of a projection. See `projection` for its formulas."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import pinvh

from econml_cqc._designs.sample import Pair, Sample
from econml_cqc._inference.basis import Basis
from econml_cqc._inference.buckets import Batch, small_sample_factor, sums_by_bucket
from econml_cqc._inference.grid import Grid
from econml_cqc._inference.holding import Tolerances
from econml_cqc._inference.projection import PooledVariance, Projection, ProjectionErrors
from econml_cqc._inference.sites import BucketErrors
from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc._rows.store import SMALL_SHARD, RowStore
from econml_cqc._rows.totals import Totals
from econml_cqc._surface.scoring import SurfaceRows

_PLANNING_ROWS = 2000
_COLLINEAR = 1e-10
# The columns that are summed against the basis: each arm's CDF, and then these.
_MEANS, _TARGET, _MASS, _INVERSE = slice(-6, -4), -4, -3, slice(-2, None)


@dataclass(frozen=True)
class ProjectionSums:
    pair: Pair
    basis: Basis
    grid: Grid
    n_terms: int
    n_coarse: int
    """The first terms of the basis, which the gap between the arms is projected on."""
    reach: tuple[float, float]

    @classmethod
    def plan(
        cls, sample: Sample, rows: SurfaceRows, pair: Pair, basis: Basis, n_effective: float
    ) -> "ProjectionSums":
        """`rows` are those of the sample; `n_effective` counts those that are to be summed."""
        population = np.flatnonzero(rows.comparison.mass > 0)
        at = rows.at(population[spaced_rows(len(population), _PLANNING_ROWS)])
        coarse = basis(at.modifiers, at.features)
        basis = basis.refined_for(at, coarse, n_effective / 2)
        grid = Grid.place(at, rows.comparison.scores, n_effective / 2 / coarse.shape[1])
        least, most = sample.data.outcome.min(), sample.data.outcome.max()
        reach = least - (most - least) / 2, most + (most - least) / 2
        n_terms = basis(at.modifiers[:1], at.features[:1]).shape[1]
        return cls(pair, basis, grid, n_terms, coarse.shape[1], reach)

    @property
    def n_columns(self) -> int:
        return self.n_terms * self.grid.size

    def total(self, batch: Batch, rows: SurfaceRows, n_buckets: int, store: RowStore) -> Totals:
        sample = batch.sample
        expected = [sample.means[arm] for arm in self.pair]

        def of_rows(some: np.ndarray) -> tuple[np.ndarray, np.ndarray, Totals]:
            known = sample.data.outcome[some], [means[some] for means in expected]
            return self._of_rows(rows, some, *known)

        return sums_by_bucket(of_rows, batch, n_buckets, store, SMALL_SHARD)

    def _of_rows(
        self, rows: SurfaceRows, some: np.ndarray, outcome: np.ndarray, expected: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, Totals]:
        """b(X), the columns that are summed against it, and the sums that need no buckets."""
        at, scores = rows.at(some), [score.take(some) for score in rows.comparison.scores]
        basis, spread = self.basis(at.modifiers, at.features), self.grid.spread(at)
        quantiles = at.unfolded_quantiles(self.grid.ranks)
        thresholds, levels = self.grid.thresholds(quantiles)
        target, mass = scores[1].target_weight, scores[1].population_weight
        cdfs, means, offset = [], [], target[:, None] * levels
        for arm, (score, scale) in enumerate(zip(scores, at.surface.unfolded, strict=True)):
            cdfs.append(score.cdf(thresholds[arm]) - offset)
            means.append(score.mean(scale, outcome, expected[arm]))
        residuals = np.diff(means, axis=0, prepend=0) - target * self.grid.means(at, quantiles)
        inverse = [score.inverse_weight for score in scores]
        columns = np.column_stack([*cdfs, *(residuals / spread), target, mass, *inverse])
        coarse, weights = basis[:, : self.n_coarse], (*inverse, *(s.rms_weight for s in scores))
        totals = Totals(
            gram=_gram(basis, np.sqrt(mass)),
            squares=np.array([_gram(coarse, weight) for weight in weights]),
            means=np.r_[residuals.sum(axis=1), target @ spread],
            signed=int(not np.array_equal(target, mass)),
        )
        return basis, columns, totals

    def finish(
        self, sums: Totals, noise: float, with_errors: bool
    ) -> tuple[Projection, Tolerances]:
        gram, by_bucket, coarse = sums["gram"], sums["by_bucket"], slice(self.n_coarse)
        inverse_gram = np.zeros_like(gram)
        inverse_gram[coarse, coarse] = pseudo_inverse(gram[coarse, coarse])
        parts = self._projected(by_bucket, inverse_gram, pseudo_inverse(gram))
        # A bucket's error is its sum, less its share of the whole sum.
        totals, weights = parts.sum(axis=2), by_bucket[:, 0]
        errors = parts - totals[..., None] * weights[:, _MASS] / gram[0, 0]
        size, n_ranks = self.grid.size, len(self.grid.ranks)
        arms = slice(size), slice(size, 2 * size)
        of_means, of_denominator = errors[:, _MEANS].transpose(1, 0, 2).copy(), None
        if sums["signed"]:
            ratio = weights[:, _TARGET].sum() / gram[0, 0]
            of_denominator = errors[:, _TARGET] - ratio * errors[:, _MASS]
        squares = inverse_gram[:, coarse] @ sums["squares"] @ inverse_gram[coarse]
        kept = ProjectionErrors(
            tuple(BucketErrors(errors[:, arm].astype(np.float32)) for arm in arms),
            tuple(PooledVariance.of(errors[:, arm], gram) for arm in arms),
            of_means,
            of_denominator,
            parts[:, _INVERSE].transpose(1, 0, 2).copy(),
            squares.reshape(2, 2, *gram.shape),
            noise,
        )
        projection = Projection(
            self.basis,
            self.grid,
            cdfs=tuple(totals[:, arm].copy() for arm in arms),
            means=totals[:, _MEANS].T.copy(),
            denominator=totals[:, _TARGET].copy() if sums["signed"] else None,
            errors=kept if with_errors else None,
        )
        factor = noise * small_sample_factor(weights[:, _INVERSE].T)
        by_arm = [errors[:, arm][:, :n_ranks] for arm in arms]
        of_ranks = factor * np.diff(by_arm, axis=0, prepend=0)
        return projection, Tolerances(
            of_ranks=tuple(PooledVariance.of(part, gram) for part in of_ranks),
            of_means=_square(factor * of_means),
            of_denominator=None if of_denominator is None else _square(factor * of_denominator),
            mean_shifts=sums["means"][:2] / (sums["means"][2] or np.inf),
            reach=self.reach,
            of_later_ranks=PooledVariance.of(factor * by_arm[1], gram),
        )

    def _projected(self, by_bucket: np.ndarray, coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
        """(terms, columns, buckets): the sums, smoothed over ranks, times the coarse G⁻¹.

        What the finer terms add for the earlier arm is an error of q̂₀, which moves both arms' ranks
        alike, and the mean effect by as much as g stretches the outcome.
        """
        sums, size = by_bucket.transpose(1, 2, 0).copy(), self.grid.size
        smoother = self.grid.smoother()
        for start in (0, size):
            ranks = slice(start, start + len(smoother))
            sums[:, ranks] = smoother @ sums[:, ranks]
        parts = np.tensordot(coarse, sums, 1)
        if self.n_coarse < self.n_terms:
            parts[:, : 2 * size] += np.tile(np.tensordot(fine - coarse, sums[:, :size], 1), (2, 1))
            of_mean = (fine - coarse) @ sums[:, _MEANS][:, 0]
            parts[:, _MEANS] += of_mean[:, None] * np.array([[1], [self.grid.stretch - 1]])
        return parts


def _gram(basis: np.ndarray, root_weight: np.ndarray) -> np.ndarray:
    """Σ weight·b·bᵀ. An arm's weight is 0 in the other arm, whose rows are skipped."""
    by_term, counted = basis.T, np.flatnonzero(root_weight)
    if len(counted) < len(basis):
        by_term, root_weight = by_term.take(counted, axis=1), root_weight[counted]
    weighted = by_term * root_weight
    return weighted @ weighted.T


def _square(errors: np.ndarray) -> np.ndarray:
    return errors @ errors.swapaxes(-1, -2)


def pseudo_inverse(gram: np.ndarray) -> np.ndarray:
    """Every level of a category has a term, so the terms are collinear."""
    size = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
    return pinvh(gram / size / size[:, None], rtol=_COLLINEAR) / size / size[:, None]
