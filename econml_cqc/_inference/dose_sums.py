"""From rows and their copies to a `DoseCurve`. The score is in `_designs/dose_response`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from econml_cqc._designs.dose_response import DoseResponse
from econml_cqc._designs.doses import DoseSample
from econml_cqc._designs.options import Options, Stream
from econml_cqc._inference.buckets import Batch, sums_by_bucket
from econml_cqc._inference.dose_basis import DoseBasis
from econml_cqc._inference.dose_curve import DoseCurve, DoseErrors, DoseSurface
from econml_cqc._inference.grid import Grid
from econml_cqc._inference.projection import PooledVariance
from econml_cqc._inference.projection_sums import pseudo_inverse
from econml_cqc._inference.sites import BucketErrors
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.dose_models import DoseDistribution
from econml_cqc._numeric.arrays import effective_size, spaced_rows
from econml_cqc._rows.totals import Totals
from econml_cqc._surface.features import Features
from econml_cqc._surface.test_points import stratified

_PLANNING_ROWS = 20_000
_UNCLIPPED = 0.99
"""Of the residuals that size the basis, so that no one heavy row earns a knot."""
_SHARD = 2048
_WEIGHT = -1
"""The columns that are summed against the basis are the CDF's, the mean's, and then w."""


@dataclass(frozen=True)
class DoseSums:
    design: DoseResponse
    options: Options
    surface: DoseSurface
    basis: DoseBasis
    n_terms: int

    @classmethod
    def plan(
        cls,
        design: DoseResponse,
        sample: DoseSample,
        options: Options,
        features: Features | None,
        setting: Any,
    ) -> "DoseSums":
        """For everyone's curve if `features` is None. `setting` is the user's `interval_basis`."""
        by_x, stands_for = features is not None, sample.whole.n_rows / len(sample)
        weights = sample.counted_weight * design.copies(sample, options, by_x).ratio
        n_effective, population = effective_size(weights) * stands_for, np.flatnonzero(weights)
        sample = sample.take(population[spaced_rows(len(population), _PLANNING_ROWS)])
        copies, modifiers = design.copies(sample, options, by_x), _modifiers(sample, by_x)
        model = _fit_surface(design, sample, modifiers, copies, options)

        table = model.table(np.column_stack([modifiers, sample.dose]))
        fitted, expected = (
            tables.quantile(t, np.array([0.5]))[:, 0] for t in (table, sample.own_table)
        )
        residuals = copies.ratio * (np.mean(sample.outcome, axis=0) - expected)
        largest = np.quantile(np.abs(residuals), _UNCLIPPED)
        pseudo_outcome = fitted + np.clip(residuals, -largest, largest)
        known = sample.dose, design.bins.end_atom, features, modifiers, pseudo_outcome
        basis = DoseBasis.choose(setting, *known, sample.data.cluster, n_effective)
        n_terms = basis(modifiers[:1], copies.doses[:1]).shape[2]
        score, scale = sample.moved_score(table, copies.ratio, copies.ratio), sample.scales[0]
        grid = Grid.for_one(score, scale, n_effective / n_terms)
        return cls(design, options, DoseSurface(model, scale, grid), basis, n_terms)

    @property
    def n_columns(self) -> int:
        return self.n_terms * self.surface.grid.size

    def total(self, batch: Batch, n_buckets: int) -> Totals:
        def of_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, Totals]:
            return self._of_rows(batch.sample.take(rows))

        mass = np.bincount(batch.unit % n_buckets, batch.sample.counted_weight, n_buckets)
        sums = sums_by_bucket(of_rows, batch, n_buckets, self.options.store, _SHARD)
        return sums + Totals(mass=mass)

    def _of_rows(self, sample: Any) -> tuple[np.ndarray, np.ndarray, Totals]:
        """b and the columns that are summed against it, (n, 1 + copies, ...), at each row's dose
        and then at its copies'; and the sums that need no buckets."""
        by_x = self.basis.features is not None
        copies, modifiers = self.design.copies(sample, self.options, by_x), _modifiers(sample, by_x)
        doses, (n, m) = np.column_stack([sample.dose, copies.doses]), copies.doses.shape
        thresholds, ranks, fitted, spread = (
            values.reshape(n, 1 + m, -1) for values in self.surface(modifiers, doses)
        )
        weight, basis = sample.counted_weight, self.basis(modifiers, doses)
        table = np.ascontiguousarray(copies.tables).reshape(n * m, -1)
        at_copies = (
            tables.cdf(table, thresholds[:, 1:].reshape(n * m, -1)).reshape(n, m, -1)
            - ranks[:, 1:],
            (sample.scales[0].mean(table).reshape(n, m, 1) - fitted[:, 1:]) / spread[:, 1:],
            np.zeros((n, m, 1)),
        )
        score = sample.residual_score(copies.ratio)
        inverse = score.inverse_weight
        residual = inverse * (sample.data.outcome - sample.own_mean) / spread[:, 0, 0]
        own = np.column_stack([score.cdf(thresholds[:, 0]), residual, inverse])
        of_copies = np.concatenate(at_copies, axis=2) * (weight / m)[:, None, None]

        def gram(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
            rooted = (terms * np.sqrt(weights)[..., None]).reshape(-1, self.n_terms)
            return rooted.T @ rooted

        expected = gram(basis[:, 1:], weight[:, None] ** 2 * copies.ratio_at_copies / m)
        totals = Totals(
            gram=gram(basis[:, 1:], weight[:, None] / m),
            squares=np.array([gram(basis[:, 0], inverse**2), expected]),
            residuals=basis[:, 0].T @ own,
        )
        return basis, np.concatenate([own[:, None], of_copies], axis=1), totals

    def finish(
        self, sums: Totals, noise: float, with_errors: bool, doses: tuple[float, float]
    ) -> DoseCurve:
        gram, inverse_gram = sums["gram"], pseudo_inverse(sums["gram"])
        smoother, mass = self.surface.grid.smoother(), sums["mass"]

        def projected(columns: np.ndarray) -> np.ndarray:
            """From (terms, columns, ...) sums, which are first smoothed over the ranks."""
            columns = columns.reshape(*columns.shape[:2], -1).copy()
            columns[:, : len(smoother)] = smoother @ columns[:, : len(smoother)]
            return np.tensordot(inverse_gram, columns, 1)

        parts = projected(sums["by_bucket"].transpose(1, 2, 0))
        coefficients, residuals = parts[:, :_WEIGHT].sum(axis=2), projected(sums["residuals"])
        # A bucket's error is its sum, less its share of the whole sum.
        errors = parts[:, :_WEIGHT] - coefficients[..., None] * mass / mass.sum()
        shrinkage, variances = residuals[:, :_WEIGHT, 0], []
        for columns in (slice(-1), slice(-1, None)):
            variances.append(PooledVariance.of(errors[:, columns], gram))
            size = np.sum(shrinkage[:, columns] * (gram @ shrinkage[:, columns]))
            shrinkage[:, columns] *= min(np.sum(gram * variances[-1].in_x) / max(size, 1e-300), 1.0)
        kept = DoseErrors(
            BucketErrors(errors[:, :-1].astype(np.float32)) if with_errors else None,
            errors[:, -1].copy(),
            parts[:, _WEIGHT].copy(),
            inverse_gram @ sums["squares"] @ inverse_gram,
            noise,
        )
        return DoseCurve(
            self.surface,
            self.basis,
            coefficients,
            shrinkage.copy(),
            tuple(variances),
            kept,
            self.design.bins.span,
            doses,
        )


def _modifiers(sample: DoseSample, by_x: bool) -> np.ndarray:
    return sample.data.modifiers if by_x else sample.data.modifiers[:, :0]


def _fit_surface(
    design: DoseResponse, sample: DoseSample, modifiers: np.ndarray, copies: Any, options: Options
) -> DoseDistribution:
    """The outcome model with W averaged out: a model of one outcome drawn for each copy."""
    (n, m), rng, data = copies.doses.shape, options.rng(Stream.REFERENCE), sample.data
    levels = rng.permuted(stratified(m, n, rng), axis=1).T.reshape(-1, 1)
    drawn = tables.quantile(np.ascontiguousarray(copies.tables).reshape(n * m, -1), levels)[:, 0]
    covariates = np.column_stack([np.repeat(modifiers, m, axis=0), copies.doses.ravel()])
    known = covariates, drawn, np.repeat(sample.counted_weight, m)
    cluster = np.repeat(np.arange(n) if data.cluster is None else data.cluster, m)
    chosen = DoseDistribution.select(design.bins, modifiers.shape[1], *known, options.seed, cluster)
    return chosen.fitted(*known)
