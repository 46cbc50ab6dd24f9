"""The distribution of the untreated outcome given X alone.

Test points are drawn from it, and it turns a quantile into the y0 at which g is read. With no W
it is the nuisance model. With W it starts from imputed outcomes and is corrected by a run of the
final stage. Either way its ranks are then calibrated to the doubly robust CDF.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from econml_cqc._designs.base import Comparison
from econml_cqc._designs.options import Options
from econml_cqc._designs.sample import Sample
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.distribution import AutoDistribution
from econml_cqc._numeric.arrays import RESOLUTION, sample_rows, take_rows, winsorise_outliers
from econml_cqc._rows import budgets
from econml_cqc._rows.store import SMALL_SHARD, RowStore
from econml_cqc._scores.cdf import AIPWScore, CDFScore, Rows
from econml_cqc._surface.features import Features
from econml_cqc._surface.stage import Curve, make_objective, solve
from econml_cqc._surface.test_points import (
    count_points,
    squeezed,
    stratified,
    towards_tails,
    unfitted_tail,
)
from econml_cqc.models import Auto

_MARGINAL_LEVELS = tables.tail_dense(np.linspace(0, 1, 257))
_EVEN_KNOTS, _OUTER_KNOTS, _RARE_ROWS = 65, 6, 0.01
"""With no X, the grid also has even knots, and some out to the tables of all but the rarest rows.
It is finer than the CDF's own error, so these numbers hardly matter."""
_CHECKED_COLUMNS = np.r_[1:16:2, 16:31:2]
"""Every other column of a table: a rank's error is smooth, and is interpolated between them."""
_MOST_CORRECTION_POINTS = 16
"""For each row. Ranks are calibrated afterwards, so the correction need not follow a far tail."""
_FEWEST_RANKS = 0.02
"""The correction is fitted up to a horizon, but over at least these ranks."""
_STRICTLY = 1e-6
"""Keeps levels apart, so that they can be inverted."""


@dataclass(frozen=True)
class Reference:
    """Quantile tables on the untreated arm's unfolded scale."""

    levels: np.ndarray
    marginal: np.ndarray | None = None
    """With no X: the one row of the table."""
    models: tuple[Any, ...] = ()
    """With X: distribution models, whose tables are averaged."""
    corrections: tuple[Curve, ...] = ()

    def table(self, modifiers: np.ndarray, features: np.ndarray) -> np.ndarray:
        if self.marginal is not None:
            return np.repeat(self.marginal, len(modifiers), axis=0)
        table = np.mean([model.table(modifiers) for model in self.models], axis=0)
        for correction in self.corrections:
            table = correction(features, table)
        return np.asarray(table, dtype=np.float32)


@dataclass(frozen=True)
class TrainedReference:
    """A reference with its tables at the training rows, out of fold where that applies."""

    reference: Reference
    table: np.ndarray
    score: CDFScore

    def quantile(self, rows: Rows, at: np.ndarray) -> np.ndarray:
        if self.reference.marginal is not None:
            return tables.quantile(self.table, at, self.reference.levels)
        return tables.quantile(take_rows(self.table, rows), at)


def fit_reference(
    sample: Sample,
    comparison: Comparison,
    arm: int,
    fold_models: list[Any],
    features: Features,
    standardised: np.ndarray,
    options: Options,
    rng: np.random.Generator,
    corrects: bool,
) -> TrainedReference:
    """Unless it `corrects`, the imputed outcomes are weighted to the population instead."""
    score, store = comparison.untreated, options.store
    if not sample.has_x:
        return marginal_reference(score, store)
    if fold_models and not sample.has_w and score.samples_outcome.any():
        reference = Reference(tables.LEVELS, models=tuple(fold_models))
        return calibrated(TrainedReference(reference, score.table, score), store)

    members = np.flatnonzero(score.population_weight > 0)
    rows = members[sample_rows(len(members), budgets.REFERENCE, rng)]
    drawn = tables.quantile(
        score.table[rows], stratified(1, len(rows), rng).T[rng.permutation(len(rows))]
    )
    low, high = score.low[rows], score.high[rows]
    imputed = np.where(
        score.samples_outcome[rows], high - (high - low) * rng.random(len(rows)), drawn[:, 0]
    )
    weight = sample.data.weight if corrects else score.population_weight
    known = sample.data.modifiers[rows], imputed, weight[rows]
    cluster = None if sample.data.cluster is None else sample.data.cluster[rows]
    model = AutoDistribution.select(*known, options.seed, cluster).fitted(*known)
    reference = Reference(tables.LEVELS, models=(model,))
    rough = TrainedReference(reference, store.stack(model.table, sample.data.modifiers), score)
    if not corrects:
        return calibrated(rough, store)
    return corrected(rough, sample, comparison.mass, arm, features, standardised, options, rng)


def marginal_reference(score: CDFScore, store: RowStore) -> TrainedReference:
    seen = store.spaced_sample(score.inverse_weight, budgets.REFERENCE)
    # Both ends of a tie's interval count, so that the grid runs through it.
    ends = winsorise_outliers(np.sort(np.r_[score.low[seen], score.high[seen]]))
    even = np.linspace(0, 1, _EVEN_KNOTS)
    knots = np.unique(np.quantile(ends, _MARGINAL_LEVELS))
    knots = np.union1d(knots, np.interp(even, np.linspace(0, 1, len(knots)), knots))
    # The population may reach beyond this arm's own outcomes, where only the tables know it.
    some = score.table[store.spaced_sample(score.population_weight, budgets.REFERENCE_RANGE)]
    lowest, highest = np.quantile(some[:, 1], _RARE_ROWS), np.quantile(some[:, -2], 1 - _RARE_ROWS)
    beyond = (
        np.linspace(min(lowest, knots[0]), knots[0], _OUTER_KNOTS),
        np.linspace(knots[-1], max(highest, knots[-1]), _OUTER_KNOTS),
    )
    knots = np.concatenate([knots, *beyond])
    knots = np.unique(np.r_[knots.min() - RESOLUTION, knots].astype(np.float32))
    total = store.total(lambda part: part.total_cdf(knots), score, size=SMALL_SHARD)
    levels = _increasing(total[1:-1] / score.target_weight.sum())
    return TrainedReference(Reference(levels, marginal=knots[None]), knots[None], score)


def corrected(
    rough: TrainedReference,
    sample: Sample,
    mass: np.ndarray,
    arm: int,
    features: Features,
    standardised: np.ndarray,
    options: Options,
    rng: np.random.Generator,
) -> TrainedReference:
    """Fit the comparator from a rough reference to the arm's own distribution, and apply it."""
    score, store, zeros = rough.score, options.store, np.zeros(len(sample))
    exact = AIPWScore(
        rough.table,
        score.low,
        score.high,
        score.target_weight,
        inverse_weight=zeros,
        rms_weight=zeros,
    )

    tail, scale, ranks = unfitted_tail(sample), sample.scales[arm], None
    if scale.capped:
        last = tables.cdf(rough.table, scale.interval(np.array(scale.bounds[1:]))[1])
        ranks = np.c_[zeros, np.maximum(last, _FEWEST_RANKS)]

    def sampler(rows: np.ndarray, m: int, rng: np.random.Generator) -> np.ndarray:
        levels = towards_tails(stratified(len(rows), m, rng), tail)
        return rough.quantile(rows, levels if ranks is None else squeezed(levels, ranks[rows]))

    objective = make_objective(
        (exact, score.with_nuisance()),
        mass,
        standardised,
        sampler,
        min(count_points(sample, True), _MOST_CORRECTION_POINTS),
        sample.data.cluster,
        store,
        rng,
    )
    plain = replace(options, model=Auto(), solver=None, penalty=None)
    curve = solve(objective, plain, features, scale, rng).curve
    table = store.stack(
        lambda x, y0: curve(x, y0).astype(np.float32), standardised, rough.table, size=SMALL_SHARD
    )
    reference = replace(rough.reference, corrections=(*rough.reference.corrections, curve))
    return calibrated(TrainedReference(reference, table, score), store)


def calibrated(trained: TrainedReference, store: RowStore) -> TrainedReference:
    """Relabel the table's columns with the ranks that the doubly robust CDF gives them."""
    score = trained.score
    total = store.total(
        lambda own, at: own.total_cdf_at(at, _CHECKED_COLUMNS), score, trained.table
    )
    found = _increasing(total / score.target_weight.sum())
    levels = np.interp(tables.LEVELS, np.r_[0, tables.LEVELS[_CHECKED_COLUMNS], 1], found)
    return replace(trained, reference=replace(trained.reference, levels=levels))


def _increasing(inner: np.ndarray) -> np.ndarray:
    """A DR CDF may dip, or leave [0, 1]. Sorting it never makes it less accurate."""
    levels = np.r_[0, np.clip(np.sort(inner), 0, 1), 1]
    return (1 - _STRICTLY) * levels + _STRICTLY * np.linspace(0, 1, len(levels))
