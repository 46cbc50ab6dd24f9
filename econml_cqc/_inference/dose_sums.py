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

_PLANNING_ROWS, _BLOCK_ROWS = 20_000, 4000
_UNCLIPPED = 0.99
"""Of the ratios and the residuals that size the basis, so that no one heavy row earns a knot."""
_NEW = 1e-6
"""The least share of a function's mean square by which it adds to others."""
_SHARD = 2048
_WEIGHT = -1
"""The columns that are summed against the basis are the CDF's, the mean's, and then w."""


@dataclass(frozen=True)
class DoseSums:
    design: DoseResponse
    options: Options
    surface: DoseSurface
    basis: DoseBasis
    blocks: list[np.ndarray]
    """Of functions in the basis, (terms, k), from the smoothest to the whole basis."""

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
        weights = sample.counted_weight * _clipped(design.copies(sample, options, by_x).ratio)
        n_effective, population = effective_size(weights) * stands_for, np.flatnonzero(weights)
        sample = sample.take(population[spaced_rows(len(population), _PLANNING_ROWS)])
        copies, modifiers = design.copies(sample, options, by_x), _modifiers(sample, by_x)
        model = _fit_surface(design, sample, modifiers, copies, options)

        table = model.table(np.column_stack([modifiers, sample.dose]))
        fitted, expected = (
            tables.quantile(t, np.array([0.5]))[:, 0] for t in (table, sample.own_table)
        )
        residuals = copies.ratio * (np.mean(sample.outcome, axis=0) - expected)
        parts = np.column_stack([fitted, _clipped(residuals)])
        known = sample.dose, design.bins.end_atom, features, modifiers, parts, sample.data.cluster
        # A source's sample gets the basis that a fit in memory would plan on its larger one.
        repeats = min(len(population) * stands_for, _PLANNING_ROWS) / len(sample)
        basis = DoseBasis.choose(setting, *known, n_effective, repeats)
        n_terms = basis(modifiers[:1], copies.doses[:1]).shape[2]
        score, scale = sample.moved_score(table, copies.ratio, copies.ratio), sample.scales[0]
        grid = Grid.for_one(score, scale, n_effective / n_terms)
        rows = spaced_rows(len(sample), _BLOCK_ROWS)
        blocks = [*basis.smooth_blocks(modifiers[rows], sample.dose[rows]), np.eye(n_terms)]
        return cls(design, options, DoseSurface(model, scale, grid), basis, blocks)

    @property
    def n_terms(self) -> int:
        return len(self.blocks[-1])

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
        """b and the columns that are summed against it, (n, 2 + copies, ...): for each row's
        residual, its control variate, and its copies. And the sums that need no buckets.

        A few copies leave noise, mostly because a row's W raises or lowers them all. So the row's
        term at its own dose, times E_g[b] less the copies' mean b, is added. That has the mean 0.
        """
        by_x = self.basis.features is not None
        copies, modifiers = self.design.copies(sample, self.options, by_x), _modifiers(sample, by_x)
        doses, (n, m) = np.column_stack([sample.dose, copies.doses]), copies.doses.shape
        thresholds, ranks, fitted, spread = (
            values.reshape(n, 1 + m, -1) for values in self.surface(modifiers, doses)
        )
        weight, basis = sample.counted_weight, self.basis(modifiers, doses)
        table = np.concatenate([sample.own_table[:, None], copies.tables], axis=1)
        table = table.reshape(doses.size, -1)
        modelled = (
            tables.cdf(table, thresholds.reshape(doses.size, -1)).reshape(ranks.shape) - ranks,
            (sample.scales[0].mean(table).reshape(fitted.shape) - fitted) / spread,
            np.zeros(fitted.shape),
        )
        score = sample.residual_score(copies.ratio)
        inverse = score.inverse_weight
        residual = inverse * (sample.data.outcome - sample.own_mean) / spread[:, 0, 0]
        own = np.column_stack([score.cdf(thresholds[:, 0]), residual, inverse])
        of_model = np.concatenate(modelled, axis=2) * (weight / m)[:, None, None]
        missed = m * self.basis.expected(modifiers, self.design.bins.points, copies.reference)
        missed -= basis[:, 1:].sum(axis=1, keepdims=True)

        def gram(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
            rooted = (terms * np.sqrt(weights)[..., None]).reshape(-1, self.n_terms)
            return rooted.T @ rooted

        expected = gram(basis[:, 1:], weight[:, None] ** 2 * copies.ratio_at_copies / m)
        totals = Totals(
            gram=gram(basis[:, 1:], weight[:, None] / m),
            squares=np.array([gram(basis[:, 0], inverse**2), expected]),
            residuals=basis[:, 0].T @ own,
        )
        terms = np.concatenate([basis[:, :1], missed, basis[:, 1:]], axis=1)
        return terms, np.concatenate([own[:, None], of_model], axis=1), totals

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
        blocks = _orthonormal(self.blocks, gram)
        for columns in (slice(-1), slice(-1, None)):
            variances.append(_pooled(errors[:, columns]))
            shrinkage[:, columns] = _noise_in(
                shrinkage[:, columns], variances[-1].in_x, blocks, gram
            )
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


def _pooled(errors: np.ndarray) -> PooledVariance:
    """Each function of the basis counts by its precision. Under G, the few heavy rows at rare doses
    would decide how the variance at every dose varies with the rank."""
    flat = errors.reshape(len(errors), -1)
    return PooledVariance.of(errors, pseudo_inverse(flat @ flat.T))


def _orthonormal(blocks: list[np.ndarray], gram: np.ndarray) -> list[np.ndarray]:
    """What each block adds to those before it, with Gram and Schmidt's method under G."""
    added, before = [], np.empty((len(gram), 0))
    for block in blocks:
        unit = block / np.sqrt(np.maximum(np.sum(block * (gram @ block), axis=0), 1e-300))
        new = unit - before @ (before.T @ gram @ unit)
        sizes, directions = np.linalg.eigh(new.T @ gram @ new)
        added.append(new @ directions[:, sizes > _NEW] / np.sqrt(sizes[sizes > _NEW]))
        before = np.hstack([before, added[-1]])
    return added


def _noise_in(
    coefficients: np.ndarray, covariance: np.ndarray, blocks: list[np.ndarray], gram: np.ndarray
) -> np.ndarray:
    """What James and Stein's rule takes off each block (Cavalier and Tsybakov, 2001).

    An outcome model's error is mostly smooth. Under one factor for the whole basis, the noise of
    the rough terms would hide it, and the estimate would keep that bias however many the rows.
    """
    noise = np.zeros(coefficients.shape)
    for block in blocks:
        dual = gram @ block
        part, variance = dual.T @ coefficients, np.sum(dual * (covariance @ dual))
        noise += block @ part * min(variance / max(np.sum(part**2), 1e-300), 1.0)
    return noise


def _clipped(values: np.ndarray) -> np.ndarray:
    largest = np.quantile(np.abs(values), _UNCLIPPED)
    return np.clip(values, -largest, largest)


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
