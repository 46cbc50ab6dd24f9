"""A binary instrument that is as good as random given V = (X, W), and has no defiers.

With e = P(Z = 1 | V), κ = Z/e − (1 − Z)/(1 − e) and m_z(t) = P(T = 1, Y ≤ t | Z = z, V), the AIPW
contrast of T·1{Y ≤ t} across Z (Tan, 2006) has the mean P(complier | V)·F1(t | complier, V). It is

    ψ1(t) = κ·(T·1{Y ≤ t} − M(t)),    M = (1 − e)·m_1 + e·m_0,

and ψ0 is minus the same with 1 − T. M is a mixture of two tables, so one table holds it. Both
scores end at the same signed weight, whose mean is the compliers' share.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from econml_cqc._designs import complier_report, two_by_two
from econml_cqc._designs.base import Comparison, Design
from econml_cqc._designs.limits import Limits, Report
from econml_cqc._designs.options import Options
from econml_cqc._designs.sample import Pair, Rows, Sample
from econml_cqc._designs.unconfounded import propensity_floor
from econml_cqc._inputs import Dataset, Schema
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._nuisance.scale import build_scales
from econml_cqc._rows.store import SMALL_SHARD
from econml_cqc._scores.piecewise import PiecewiseScore

_FEWEST_FOR_A_TABLE = 20
"""A smaller cell, such as that of a few always-takers, shares its treatment's other table."""
_LEAST_COMPLIERS = 0.1
"""Of their mean share, and of a cell. It bounds the working model, which is no part of the
score."""


@dataclass(frozen=True, kw_only=True)
class InstrumentSample(Sample):
    """Its marker is Z, turned so that 1 raises the treatment. Its tables are the compliers'."""

    offer: np.ndarray
    """(n,): P(Z = 1 | V), unclipped."""
    uptake: np.ndarray
    """(n, 2): P(T = 1 | Z, V)."""
    mixtures: tuple[np.ndarray, ...]
    """For each arm, the table of M."""
    noncompliers: tuple[np.ndarray, ...]
    """The tables of the never-takers, and of the always-takers."""
    reversed: bool
    """Whether the user's first value of Z is the one that raises the treatment."""


@dataclass(frozen=True)
class Instrument(Design):
    instrument_model: Any = "auto"

    empirical_in_cells = piecewise = signed = True
    checks_overlap = False

    def fit_nuisances(self, data: Dataset, options: Options) -> tuple[Sample, CrossFit]:
        scales, cell = build_scales(data.outcome, data.arm, 2), 2 * data.marked + data.arm
        table_of, arm_of = _share_tables(cell)
        layout = two_by_two.Layout(
            cell,
            table_of,
            tuple(scales[arm] for arm in arm_of),
            (self.instrument_model, options.propensity),
            ((), data.arms),
            ("the instrument", "the treatment"),
        )
        found, models = two_by_two.fit_cells(data, layout, options)
        instrument, arm = np.divmod(found.data.marked, 2)
        data, chance = replace(found.data, arm=arm, n_arms=2), found.propensity.reshape(-1, 2, 2)
        offer, uptake = chance[:, 1].sum(axis=1), chance[:, :, 1] / chance.sum(axis=2)
        clipped, table_of = _clipped(offer, options), table_of.reshape(2, 2)
        reverse = bool(data.weight @ _contrasts(instrument, arm, clipped, uptake)[1] < 0)
        if reverse:
            instrument, offer, clipped = 1 - instrument, 1 - offer, 1 - clipped
            uptake, table_of = uptake[:, ::-1], table_of[::-1]
        compliers, mixtures = [], []
        for own in (0, 1):
            # The cell that holds this arm's compliers comes first, then the one that has none.
            shares = (uptake if own else 1 - uptake)[:, [own, 1 - own]]
            weights = np.c_[clipped, 1 - clipped][:, [own, 1 - own]]
            pair = [found.tables[k] for k in table_of[[own, 1 - own], own]]
            both = np.stack([pair[0], pair[0]], axis=1)
            if shares[:, 1].any() and pair[0] is not pair[1]:
                both = options.store.stack(_mix, *pair, shares, weights, size=SMALL_SHARD)
            compliers.append(np.ascontiguousarray(both[:, 0]))
            mixtures.append(np.ascontiguousarray(both[:, 1]))
        return InstrumentSample(
            replace(data, marker=instrument),
            chance.sum(axis=1),
            tuple(compliers),
            scales,
            found.fold,
            own_ranks=found.own_ranks,
            offer=offer,
            uptake=uptake,
            mixtures=tuple(mixtures),
            noncompliers=(found.tables[table_of[1, 0]], found.tables[table_of[0, 1]]),
            reversed=reverse,
        ), models

    def compare(
        self, sample: Any, pair: Pair, options: Options, given_x: np.ndarray | None
    ) -> Comparison:
        data, weight, uptake = sample.data, sample.counted_weight, sample.uptake
        offer = _clipped(sample.offer, options)
        contrast, complier = _contrasts(data.marked, data.arm, offer, uptake)
        expected = np.maximum(uptake[:, 1] - uptake[:, 0], 0)
        mass = weight * (
            expected + _LEAST_COMPLIERS * np.maximum(expected.mean() - expected, 0) + 1e-9
        )
        weight = weight / (np.mean(weight * complier) or 1e-12)
        mass, scores = mass / mass.mean(), []
        for arm, sign in ((0, -1), (1, 1)):
            jump, share = sign * weight * contrast * (data.arm == arm), weight * complier
            chance = uptake if arm else 1 - uptake
            scores.append(
                PiecewiseScore(
                    table=sample.tables[arm],
                    outcome=data.outcome,
                    low=sample.outcome[0],
                    high=sample.outcome[1],
                    jump=jump,
                    knots=sample.mixtures[arm],
                    values=np.outer(
                        (share - jump).astype(np.float32), tables.LEVELS.astype(np.float32)
                    ),
                    target_weight=share,
                    mass=mass,
                    inverse_weight=np.abs(jump),
                    rms_weight=np.abs(weight)
                    * np.sqrt(chance[:, 1] / offer + chance[:, 0] / (1 - offer)),
                )
            )
        n_clipped = int(np.sum((offer != sample.offer) & (mass > 0)))
        return Comparison(scores[0], scores[1], mass, n_clipped, _floor(len(sample), options))

    def cell_weights(self, sample: Sample, comparison: Comparison) -> list[np.ndarray]:
        scores = comparison.untreated, comparison.treated
        inverse = scores[0].inverse_weight + scores[1].inverse_weight
        return [
            inverse * (own == k) for own in (sample.data.arm, sample.data.marked) for k in (0, 1)
        ]

    def within_cells(self, sample: Any, cells: list[np.ndarray], options: Options) -> Sample:
        """With each cell's own shares, under which the scores add up to Wald's ratios."""
        data, offer, uptake = sample.data, sample.offer.copy(), sample.uptake.copy()
        mixtures, (low, high) = [table.copy() for table in sample.mixtures], sample.outcome
        for rows in cells:
            instrument, arm, weight = data.marked[rows], data.arm[rows], data.weight[rows]
            shares = two_by_two.cell_shares(2 * instrument + arm, weight).reshape(2, 2)
            offered = shares.sum(axis=1)
            offer[rows], uptake[rows] = offered[1], shares[:, 1] / offered
            for k in (0, 1):
                own = rows[arm == k]
                place = two_by_two.positions_in_ties([high[own]], data.weight[own], options.seed)
                odds = (offered[::-1] / offered)[data.marked[own]]
                unfolded = low[own] + place * (high[own] - low[own])
                mixtures[k][rows] = two_by_two.empirical_table(unfolded, data.weight[own] * odds)
        return replace(sample, offer=offer, uptake=uptake, mixtures=tuple(mixtures))

    def limits(
        self, sample: Sample, pair: Pair, comparison: Comparison, rows: Rows, seed: int | None
    ) -> Limits:
        return Limits(first_stage=complier_report.first_stage(sample, comparison, rows))

    def balance_weights(self, sample: Any, pair: Pair, options: Options) -> tuple:
        """Across the instrument, which is what must be as good as random."""
        offer, instrument = _clipped(sample.offer, options), sample.data.marked
        return instrument, sample.counted_weight / np.where(instrument, offer, 1 - offer)

    def arm_models(self, models: CrossFit) -> list[Any]:
        return models.all_models[0].distributions[:2]

    def report(self, sample: Any, models: CrossFit, schema: Schema, options: Options) -> Report:
        if not (sample.has_x or sample.has_w):
            sample = self.within_cells(sample, [np.arange(len(sample))], options)
        known = sample.data.marked, sample.data.arm, _clipped(sample.offer, options), sample.uptake
        share = float(np.average(_contrasts(*known)[1], weights=sample.counted_weight))
        return complier_report.report(
            sample, self.compare(sample, (0, 1), options, None), share, schema
        )


def _contrasts(
    instrument: np.ndarray, arm: np.ndarray, offer: np.ndarray, uptake: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """κ, and the AIPW score of the compliers' share."""
    contrast = np.where(instrument, 1 / offer, -1 / (1 - offer))
    return contrast, contrast * (arm - (1 - offer) * uptake[:, 1] - offer * uptake[:, 0])


def _floor(n: int, options: Options) -> float:
    return propensity_floor(n) if options.min_propensity is None else options.min_propensity


def _clipped(offer: np.ndarray, options: Options) -> np.ndarray:
    """As for the treatment, the automatic floor is lowered for a value that is rare anyway."""
    rarity = np.minimum(1, 2 * np.array([offer.mean(), 1 - offer.mean()]))
    floors = _floor(len(offer), options) * (
        rarity if options.min_propensity is None else np.ones(2)
    )
    return np.clip(offer, max(floors[0], 1e-6), 1 - max(floors[1], 1e-6))


def _share_tables(cell: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Each cell's table, and each table's arm, in an order that does not depend on Z's coding."""
    counts = np.bincount(cell, minlength=4)
    table_of, arm_of = np.array([0, 1, 0, 1]), [0, 1]
    for arm in (0, 1):
        smaller = min(arm, 2 + arm, key=lambda k: (counts[k], np.argmax(cell == k)))
        if counts[smaller] >= _FEWEST_FOR_A_TABLE:
            table_of[smaller] = len(arm_of)
            arm_of.append(arm)
    return table_of, arm_of


def _mix(
    first: np.ndarray, second: np.ndarray, shares: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(n, 2, levels): the tables of the compliers and of M, from those of an arm's two cells."""
    knots = np.sort(np.hstack([first, second]), axis=1)
    one, other = (tables.cdf(table, knots) for table in (first, second))
    odds = np.minimum(shares[:, 1:] / np.maximum(shares[:, :1], 1e-12), 1 - _LEAST_COMPLIERS)
    complier = np.clip(np.sort((one - odds * other) / (1 - odds), axis=1), 0, 1)
    parts = shares * weights + 1e-12
    mixture = one + (other - one) * (parts[:, 1:] / parts.sum(axis=1, keepdims=True))
    return np.stack([tables.from_cdf(knots, cdf) for cdf in (complier, mixture)], axis=1)
