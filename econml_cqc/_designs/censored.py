"""Right-censored times, where censoring is independent of the time given the arm, X and W.

With U the time seen, δ the event, S the time's survival function and G(u) = P(censoring ≥ u), a
row's indicator 1{time ≤ t} is replaced in the AIPW score by 1 − S(t) + R(t), where

    R(t) = S(t)·[δ·1{U ≤ t} / (S(U)·G(U)) − ∫₀^min(t, U) d(1/S) / G]

(Westling, Luedtke, Gilbert and Carone, 2024). That is exact at the grid's times. Between them the
jump δ/G(U) is kept and the rest is interpolated, which keeps the mean where G is right.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from econml_cqc._designs import nuisance_stage
from econml_cqc._designs.base import Comparison, Design
from econml_cqc._designs.censored_checks import CensoredRowModels, CensoredWording
from econml_cqc._designs.censored_inputs import EVENT, check_times, few_events
from econml_cqc._designs.limits import Limits, Report, ceiling_of
from econml_cqc._designs.options import Options, survival_setting
from econml_cqc._designs.sample import Pair, Rows, Sample, Whole, propensity_floor
from econml_cqc._designs.unconfounded import Unconfounded
from econml_cqc._inputs import Dataset, Schema
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.budget import SUMMARY_ROWS
from econml_cqc._nuisance.crossfit import CrossFit, covariates_of
from econml_cqc._nuisance.regression import Selector
from econml_cqc._nuisance.scale import OutcomeScale, build_scales
from econml_cqc._nuisance.scaler import Scaler
from econml_cqc._nuisance.survival import residuals
from econml_cqc._nuisance.survival.grid import TimeGrid
from econml_cqc._nuisance.survival.horizon import check_horizon, choose_horizon
from econml_cqc._nuisance.survival.kaplan_meier import kaplan_meier
from econml_cqc._nuisance.survival.selection import SurvivalModels
from econml_cqc._numeric.arrays import effective_size
from econml_cqc._numeric.parallel import map_chunks
from econml_cqc._rows.store import SMALL_SHARD
from econml_cqc._rows.totals import Totals
from econml_cqc._scores.piecewise import PiecewiseScore

# These decide only when to warn, and are conventional.
_RARELY_FOLLOWED, _RARELY_FOLLOWED_SHARE = 0.05, 0.03
_UNSEEN_MEAN = 0.01
"""The share of the horizon by which a cell's restricted mean may be in doubt, and still be
given."""
_FEWEST_RANKS = 0.02


@dataclass(frozen=True, kw_only=True)
class CensoredSample(Sample):
    """Its rows are censored at the horizon. Each curve is held at the grid, then along its tail."""

    event: np.ndarray
    """(n,): δ, which is 0 beyond the horizon."""
    grid: TimeGrid
    knots: tuple[np.ndarray, ...]
    cdfs: tuple[np.ndarray, ...]
    """For each arm, (n, knots): unfolded times, and 1 − S there."""
    jump: np.ndarray
    """(n,): δ/G(U)."""
    line: np.ndarray
    """(n, knots): R less its jump, in the row's own arm."""
    rarely_followed: np.ndarray
    """(n,): the chance of an event at a time when few such rows are still followed."""


@dataclass(frozen=True)
class Censored(Design):
    horizon: Any
    """A time; or "auto", until the design is settled."""
    censoring: Any = "auto"

    columns = (EVENT,)
    wording = CensoredWording
    row_models = CensoredRowModels
    empirical_in_cells = piecewise = survival_models = True
    settles_on_outcomes = True

    def check(self, data: Dataset, schema: Schema) -> list[str]:
        check_times(data, schema)
        return []

    def settled(self, data: Dataset) -> "Censored":
        return replace(self, horizon=choose_horizon(self.horizon, data))

    def fit_nuisances(self, data: Dataset, options: Options) -> tuple[Sample, CrossFit]:
        event = data.extras["event"]
        seen = (event == 1) & (data.outcome <= self.horizon)
        scales = tuple(
            scale.capped_at(0.0, ceiling_of(self.horizon))
            for scale in build_scales(data.outcome[seen], data.arm[seen], data.n_arms)
        )
        unchosen = SurvivalModels(
            options.propensity,
            options.distribution,
            scales,
            options.seed,
            arms=data.arms,
            columns=data.columns,
            censoring=self.censoring,
            grid=TimeGrid.build(data.outcome, event, self.horizon),
        )
        assemble = partial(_assemble, models=unchosen, threads=options.workers.threads)
        return nuisance_stage.fit_nuisances(self, unchosen, data, options, assemble)

    def on_new_rows(self, data: Dataset, models: CrossFit) -> Sample:
        predictions = models.predict(covariates_of(data), arm=data.arm)
        return _assemble(data, predictions, np.zeros(len(data.arm), int), models.all_models[0], 1)

    def compare(
        self, sample: Any, pair: Pair, options: Options, given_x: np.ndarray | None
    ) -> Comparison:
        plain, scores = Unconfounded().compare(sample, pair, options, given_x), []
        for arm, score in zip(pair, (plain.untreated, plain.treated), strict=True):
            share, inverse = score.target_weight, score.inverse_weight
            values = share.astype(np.float32)[:, None] * sample.cdfs[arm]
            values += inverse.astype(np.float32)[:, None] * sample.line
            scores.append(
                PiecewiseScore(
                    table=score.table,
                    outcome=sample.data.outcome,
                    low=score.low,
                    high=score.high,
                    jump=inverse * sample.jump,
                    knots=sample.knots[arm],
                    values=values,
                    target_weight=share,
                    mass=share,
                    inverse_weight=inverse,
                    rms_weight=score.rms_weight,
                )
            )
        return replace(plain, untreated=scores[0], treated=scores[1])

    def within_cells(self, sample: Any, cells: list[np.ndarray], options: Options) -> Sample:
        """With Kaplan and Meier's curves, which the scores then add up to."""
        data, propensity = sample.data, sample.propensity.copy()
        cdfs, jump, line = (
            [cdf.copy() for cdf in sample.cdfs],
            sample.jump.copy(),
            sample.line.copy(),
        )
        for rows in cells:
            sizes = np.bincount(data.arm[rows], data.weight[rows], data.n_arms)
            propensity[rows] = sizes / sizes.sum()
            for arm in np.flatnonzero(sizes):
                own = rows[data.arm[rows] == arm]
                known = data.outcome[own], sample.event[own]
                curve = kaplan_meier(*known, data.weight[own])
                cdfs[arm][rows], jump[own], line[own] = residuals.exact(
                    curve, known[1], sample.grid
                )
        return replace(sample, propensity=propensity, cdfs=tuple(cdfs), jump=jump, line=line)

    def limits(
        self, sample: Any, pair: Pair, comparison: Comparison, rows: Rows, seed: int | None
    ) -> Limits:
        """A cell's own follow-up may end before the horizon."""
        data, horizon, unseen = sample.data, self.horizon, 0.0
        for score in (comparison.untreated, comparison.treated):
            own = np.arange(len(sample))[rows][score.inverse_weight[rows] > 0]
            curve = kaplan_meier(data.outcome[own], sample.event[own], data.weight[own])
            horizon = min(horizon, curve.last_time())
            unseen = max(unseen, curve.survival[-1] * (1 - curve.times[-1] / self.horizon))
        return Limits(horizon=horizon, has_mean=unseen <= _UNSEEN_MEAN)

    def fitted_ranks(self, sample: Any, pair: Pair, options: Options) -> np.ndarray:
        """Up to the rank that both arms reach by the horizon, roughly, given X alone."""
        data, at_horizon = sample.data, len(sample.grid.single)
        reached = [sample.cdfs[arm][:, at_horizon].astype(float) for arm in pair]
        if sample.has_w:
            reached = [_given_modifiers(data, values) for values in reached]
        return np.c_[np.zeros(len(sample)), np.clip(np.minimum(*reached), _FEWEST_RANKS, 1)]

    def balance_weights(self, sample: Sample, pair: Pair, options: Options) -> tuple:
        return Unconfounded().balance_weights(sample, pair, options)

    def report(self, sample: Any, models: CrossFit, schema: Schema, options: Options) -> Report:
        data, chosen = sample.data, models.all_models[0]
        lines = (
            f"Horizon: {self.horizon:.6g}. Means are restricted to it, and no later time has an "
            "answer",
            _list_events(np.bincount(data.arm, sample.event), schema),
            *(
                f"Censoring under {a}: {m!r}"
                for a, m in zip(schema.arms, chosen.censoring, strict=True)
            ),  # type: ignore[attr-defined]
        )
        warnings = few_events(data.arm, sample.event, schema.arms) + _heavy_weights(sample)
        return Report(lines, warnings, horizon=self.horizon)

    def report_sums(
        self, sample: Any, bucket: np.ndarray, n_buckets: int, options: Options
    ) -> Totals:
        return Totals(events=np.bincount(sample.data.arm, sample.event, sample.data.n_arms))

    def revised_report(self, report: Any, sums: Totals, sample: Sample, schema: Schema) -> Report:
        horizon, _, *models = report.lines
        return replace(report, lines=(horizon, _list_events(sums["events"], schema), *models))


def _list_events(events: np.ndarray, schema: Schema) -> str:
    by_arm = zip(schema.arms, events, strict=True)
    return "Events by then: " + ", ".join(f"{arm} ({n:,.0f})" for arm, n in by_arm)


def censored_design(horizon: Any, censoring: Any, gradient: Any) -> Censored:
    """From the learner's arguments, which are checked before any rows are read."""
    check_horizon(horizon)
    censoring = survival_setting(censoring, "model_censoring")
    if gradient == "ipw":
        raise ValueError("gradient='ipw' does not serve censored times. Use 'dr'.")
    return Censored(horizon, censoring)


def _assemble(
    data: Dataset, predictions: list[np.ndarray], fold: np.ndarray, models: Any, threads: int
) -> CensoredSample:
    grid, scales, (propensity, *curves, censoring) = models.grid, models.scales, predictions
    time = np.minimum(data.outcome, grid.horizon)
    event = data.extras["event"] * (data.outcome <= grid.horizon)
    whole = models.whole or Whole.of(data)
    floor = propensity_floor(whole.n_rows)

    def of_rows(rows: slice) -> list[np.ndarray]:
        arm, survival = data.arm[rows], [curve[rows] for curve in curves]
        own = np.choose(arm[:, None], survival)
        followed = grid.uncensored(censoring[rows])
        parts = residuals.on_grid(grid, time[rows], event[rows], own, np.maximum(followed, floor))
        rare = np.sum(-np.diff(own, prepend=1) * (followed < _RARELY_FOLLOWED), axis=1)
        by_arm = [_completed(grid, *pair) for pair in zip(survival, scales, strict=True)]
        return [*parts, rare, *(array for arrays in by_arm for array in arrays)]

    found = map_chunks(of_rows, len(time), threads, SMALL_SHARD)
    jump, line, ranks, rare, *by_arm = map(np.concatenate, zip(*found, strict=True))
    return CensoredSample(
        replace(data, outcome=time),
        propensity,
        tuple(by_arm[2::3]),
        scales,
        fold,
        own_ranks=ranks,
        whole=whole,
        event=event,
        grid=grid,
        knots=tuple(by_arm[::3]),
        cdfs=tuple(by_arm[1::3]),
        jump=jump,
        line=line,
        rarely_followed=rare,
    )


def _completed(grid: TimeGrid, survival: np.ndarray, scale: OutcomeScale) -> tuple[np.ndarray, ...]:
    """The knots, the CDF at them, and the table."""
    low, high = scale.interval(grid.edges)
    shared = np.broadcast_to(np.r_[low[0], high[1:]], (len(survival), len(high)))
    tail = high[-1] + residuals.tail_times(grid, survival) / scale.scale
    knots, cdf = np.hstack([shared, tail], dtype=np.float32), 1 - residuals.with_tail(survival)
    return knots, cdf, tables.from_cdf(knots, cdf)


def _given_modifiers(data: Dataset, values: np.ndarray) -> np.ndarray:
    mean, spread = np.average(values, weights=data.weight), values.std()
    if not data.modifiers.shape[1] or not spread:
        return np.full(len(values), mean)
    rows = np.random.default_rng(0).permutation(len(values))[:SUMMARY_ROWS]
    features = Scaler.build(data.modifiers[rows])(data.modifiers)
    target, weight = (values[rows] - mean) / spread, data.weight[rows]
    chosen = Selector(features[rows], target, weight, None).choose(target, 1.0)[0]
    return mean + spread * chosen.terms.model(chosen.start)(features)


def _heavy_weights(sample: CensoredSample) -> tuple[str, ...]:
    weight = sample.data.weight
    share = np.average(sample.rarely_followed, weights=weight)
    if share < _RARELY_FOLLOWED_SHARE:
        return ()
    events, largest = weight * sample.jump, sample.jump.max()
    is_heavy = bool(largest * _RARELY_FOLLOWED > 1)
    weights = (
        f" The largest weight is {largest:.3g}, and the {np.count_nonzero(events):,} events are "
        f"worth {effective_size(events):,.0f}."
    )
    return (
        f"{'Heavy censoring weights' if is_heavy else 'Short follow-up'}: {share:.1%} of the rows "
        f"are expected to have their event at a time when fewer than {_RARELY_FOLLOWED:.0%} of "
        f"such rows are still followed.{weights * is_heavy} Late times then rest on the model of "
        f"the time. Pass a horizon earlier than {sample.grid.horizon:.6g}, or leave out those who "
        "are followed briefly.",
    )
