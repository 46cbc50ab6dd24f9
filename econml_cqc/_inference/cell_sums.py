"""From rows to cells. The basis is the cells' indicators, and the thresholds are fixed.

A score is one or more terms, each with a weight. In a cell, its estimate and a row's influence are

    Σ_terms (Σ term)/(Σ weight),    Σ_terms (term − weight·(Σ term)/(Σ weight))/(Σ weight),

for the CDF at each threshold and for the mean. The population's mean is that of the cells, and of
the rows in no cell as one more stratum, weighted by their shares.
"""

from dataclasses import dataclass

import numpy as np

from econml_cqc._designs.base import Comparison
from econml_cqc._designs.limits import Limits, horizon_under
from econml_cqc._designs.sample import Pair, Rows, Sample
from econml_cqc._inference.buckets import (
    MOST_BUCKETS,
    Batch,
    overlap_factor,
    small_sample_factor,
)
from econml_cqc._inference.cells import Cell, members
from econml_cqc._inference.sites import ArmAtSites, BucketErrors, Denominator, MeansAtSites, Sites
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._rows.store import RowStore
from econml_cqc._rows.totals import Totals, grouped_sums
from econml_cqc._scores.cdf import CDFScore
from econml_cqc._scores.knots import CellKnots, order_statistics

_MOST_MEAN_SUMS = 2**18
"""Over all strata. A mean is summed by unit, not by bucket, as far as this allows."""
_SHARD = 2**18
_EVERYONE = -1


@dataclass(frozen=True)
class CellSums:
    """The sums for one pair of arms, in each cell and in the whole population."""

    pair: Pair
    knots: dict[int, tuple[CellKnots, ...]]
    """Each arm's, for every cell and for `_EVERYONE`, unless one cell holds everyone."""
    n_cells: int
    alike: bool
    """Whether the rows of a cell share every covariate."""
    n_units: int

    @classmethod
    def plan(
        cls,
        sample: Sample,
        comparison: Comparison,
        pair: Pair,
        codes: np.ndarray,
        alike: bool,
        n_rows: int,
        n_units: int,
    ) -> "CellSums":
        """`codes` gives each row of the sample its cell, or −1. `n_rows` are to be summed."""
        knots = {
            code: tuple(
                place_knots(
                    score.take(rows),
                    sample.data.outcome[rows],
                    sample.scales[arm],
                    alike and code != _EVERYONE,
                    n_rows / len(sample),
                )
                for arm, score in zip(pair, comparison.scores, strict=True)
            )
            for code, rows in _sets_of_rows(codes, everyone=bool(codes.any())).items()
        }
        n_cells = int(codes.max()) + 1
        affordable = max(_MOST_MEAN_SUMS // (n_cells + 1) // MOST_BUCKETS, 1) * MOST_BUCKETS
        return cls(pair, knots, n_cells, alike, min(n_units, affordable))

    @property
    def n_columns(self) -> int:
        return sum(2 * len(knots[0].outcomes) for knots in self.knots.values())

    def total(
        self,
        batch: Batch,
        comparison: Comparison,
        codes: np.ndarray,
        n_buckets: int,
        store: RowStore,
    ) -> Totals:
        sample, sums = batch.sample, Totals()
        outcome, bucket, alike = sample.data.outcome, batch.unit % n_buckets, self.alike
        for code, rows in _sets_of_rows(codes, _EVERYONE in self.knots).items():
            for side, score in enumerate(comparison.scores):
                knots, is_alike = self.knots[code][side], alike and code != _EVERYONE
                sums[code, side] = store.total(
                    lambda part, y, of, knots=knots, is_alike=is_alike: part.term_sums(
                        knots, y, of, n_buckets, is_alike
                    ),
                    score.take(rows),
                    outcome[rows],
                    bucket[rows],
                    size=_SHARD,
                )
        stratum, n_strata = codes % (self.n_cells + 1), self.n_cells + 1
        slot, are_alike = stratum * self.n_units + batch.unit % self.n_units, alike & (codes >= 0)

        def by_unit(*columns: np.ndarray) -> np.ndarray:
            totals = [np.bincount(slot, column, n_strata * self.n_units) for column in columns]
            return np.reshape(totals, (len(columns), n_strata, self.n_units))

        for side, (arm, score) in enumerate(zip(self.pair, comparison.scores, strict=True)):
            means = score.term_means(sample.scales[arm], outcome, sample.means[arm], are_alike)
            expected = np.where(are_alike, score.inverse_weight, score.rms_weight)
            squares = np.column_stack([score.inverse_weight, expected]) ** 2
            sums["means", side], sums["weights", side] = (
                by_unit(*means),
                by_unit(*score.term_weights()),
            )
            sums["inverse", side] = by_unit(score.inverse_weight)[0]
            sums["squares", side] = grouped_sums(stratum, n_strata, squares)
        sums["population"] = by_unit(
            comparison.treated.target_weight, comparison.treated.population_weight
        )
        return sums

    def finish(
        self,
        sums: Totals,
        limits: dict[int, Limits | None],
        noise: float,
        with_errors: bool,
    ) -> tuple[tuple[Cell, ...], Cell]:
        """The cells, and everyone. `limits` has −1 for everyone; `noise` multiplies every error."""
        cells = {
            code: self._cell(sums, code, limits[code], noise, with_errors) for code in self.knots
        }
        return tuple(cells[k] for k in range(self.n_cells)), cells.get(_EVERYONE) or cells[0]

    def _cell(
        self, sums: Totals, code: int, limits: Limits | None, noise: float, with_errors: bool
    ) -> Cell:
        strata = slice(None) if code == _EVERYONE else slice(code, code + 1)
        n_buckets = sums[code, 0].shape[1]

        def by_bucket(by_unit: np.ndarray) -> np.ndarray:
            flat = by_unit.reshape(-1, self.n_units).T
            totals = grouped_sums(np.arange(self.n_units) % n_buckets, n_buckets, flat)
            return totals.T.reshape(*by_unit.shape[:-1], n_buckets)

        inverse = np.array([sums["inverse", side][strata].sum(axis=0) for side in (0, 1)])
        squares = np.array([sums["squares", side][strata].sum(axis=0) for side in (0, 1)])
        widening = noise * overlap_factor(*squares.sum(axis=0))
        inflation = np.atleast_1d(widening * small_sample_factor(by_bucket(inverse)))
        target = sums["population"][0, strata]
        denominator = _denominator(
            by_bucket(sums["population"][:, strata].sum(1)), inflation, limits
        )
        arms, means, errors = [], [], []
        for side, knots in enumerate(self.knots[code]):
            weights = sums["weights", side][:, strata]
            known = sums[code, side], by_bucket(weights.sum(axis=1)), squares[side, 0]
            arms.append(_arm(knots, *known, with_errors))
            mean, influence = _stratified_mean(sums["means", side][:, strata], weights, target)
            means.append(mean)
            errors.append(influence)
        values, influence = (np.diff(both, axis=0, prepend=0) for both in (means, errors))
        stderr = widening * small_sample_factor(inverse) * np.linalg.norm(influence, axis=1)
        return Cell(
            Sites((arms[0], arms[1]), np.ones((1, 1)), inflation, denominator, bool(values[1] < 0)),
            MeansAtSites(
                values[:, None], by_bucket(influence)[:, None], stderr[:, None], denominator
            ),
            limits,
            all(knots.scale.is_binary for knots in self.knots[code]),
        )


def _sets_of_rows(codes: np.ndarray, everyone: bool) -> dict[int, Rows]:
    sets: dict[int, Rows] = {_EVERYONE: slice(None)} if everyone else {}
    if not codes.any():
        return sets | {0: slice(None)}
    return sets | {code: rows for code, rows in members(codes).items() if code >= 0}


def place_knots(
    score: CDFScore, outcome: np.ndarray, scale: OutcomeScale, alike: bool, stands_for: float
) -> CellKnots:
    outcomes, grid = order_statistics(score.jumps(outcome), stands_for), score.model_grid(alike)
    if len(grid) or scale.is_binary:
        # The population may reach where this arm has no outcome, and only the nuisance knows it.
        outcomes = np.r_[outcomes, scale.fold(grid), scale.values]
    if scale.capped:
        outcomes = np.r_[outcomes, horizon_under(scale.bounds[1]), scale.bounds[1]]
    return CellKnots(np.unique(outcomes), scale, grid)


def _nonzero(totals: np.ndarray) -> np.ndarray:
    """A term with no weight in a stratum adds nothing there."""
    return np.where(totals == 0, np.inf, totals)


def _arm(
    knots: CellKnots, sums: np.ndarray, weights: np.ndarray, squares: float, with_errors: bool
) -> ArmAtSites:
    """`sums` is (terms, buckets, columns), and `weights` (terms, buckets)."""
    totals = _nonzero(weights.sum(axis=1))[:, None]
    terms = sums.sum(axis=1) / totals
    levels, errors = np.r_[0, terms.sum(axis=0)[1:-1], 1][None], None
    if with_errors:
        influence = np.tensordot(1 / totals[:, 0], sums, 1) - (weights / totals).T @ terms
        influence[:, [0, -1]] = 0
        errors = BucketErrors(np.ascontiguousarray(influence.T[None], np.float32))
    rows = np.maximum(weights[-1:].sum(axis=1) ** 2 / max(squares, 1e-300), 1.0)
    thresholds = np.repeat(knots.outcomes, 2)[None]
    return ArmAtSites(thresholds, levels, 0 * levels, errors, rows, None, knots.scale.bounds)


def _stratified_mean(
    values: np.ndarray, weights: np.ndarray, target: np.ndarray
) -> tuple[float, np.ndarray]:
    """The mean and each unit's influence, from (terms, strata, units) sums of values and weights,
    and (strata, units) sums of the target weight."""
    totals = _nonzero(weights.sum(axis=2, keepdims=True))
    terms = values.sum(axis=2, keepdims=True) / totals
    means, within = terms.sum(axis=0)[:, 0], ((values - weights * terms) / totals).sum(axis=0)
    shares = target / _nonzero(target.sum())
    mean = shares.sum(axis=1) @ means
    return float(mean), shares.sum(axis=1) @ within + (means - mean) @ shares


def _denominator(
    population: np.ndarray, inflation: np.ndarray, limits: Limits | None
) -> Denominator:
    """From each bucket's target weight, and the weight that is expected of it."""
    if np.array_equal(*population):
        return Denominator(np.ones(1))
    target, expected = population / _nonzero(population.sum(axis=1, keepdims=True))
    first_stage = np.inf if limits is None else max(limits.first_stage, 1e-12)
    stderr = np.maximum(inflation * np.linalg.norm(target - expected), 1 / first_stage)
    return Denominator(np.ones(1), (target - expected)[None], stderr)
