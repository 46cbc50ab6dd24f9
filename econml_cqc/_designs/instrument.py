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

from econml_cqc._designs import complier_report, missing, two_by_two
from econml_cqc._designs.base import Comparison, Design
from econml_cqc._designs.instrument_checks import InstrumentRowModels, InstrumentWording
from econml_cqc._designs.instrument_inputs import Z, check_instrument
from econml_cqc._designs.limits import Limits, Report
from econml_cqc._designs.options import Options
from econml_cqc._designs.sample import Pair, Rows, Sample, Whole, propensity_floor
from econml_cqc._inputs import Dataset, Schema
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._nuisance.scale import build_scales
from econml_cqc._numeric.parallel import map_chunks
from econml_cqc._rows.store import SMALL_SHARD
from econml_cqc._rows.totals import Totals, grouped_sums
from econml_cqc._scores.piecewise import PiecewiseScore

_FEWEST_FOR_A_TABLE = 20
"""A smaller cell, such as that of a few always-takers, shares its treatment's other table."""
_LEAST_COMPLIERS = 0.1
"""Of their mean share, and of a cell. It bounds the working model, which is no part of the
score."""


@dataclass(frozen=True, kw_only=True)
class InstrumentWhole(Whole):
    """Here and below, Z is turned so that 1 raises the treatment."""

    mean_offer: float
    mean_compliance: float
    """Of P(complier | V), by the models."""
    mean_mass: float
    complier_share: float
    """The doubly robust estimate."""
    # These three turn the models' predictions into a sample.
    reversed: bool = False
    table_of: tuple[int, ...] = ()
    """The table of each cell, as the user coded Z."""
    min_propensity: float | None = None


@dataclass(frozen=True, kw_only=True)
class InstrumentSample(Sample):
    """Its tables are the compliers'."""

    instrument: np.ndarray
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

    def _measure(self) -> InstrumentWhole:
        return _measure_whole(self.data, self.instrument, self.offer, self.uptake, None)


@dataclass(frozen=True)
class Instrument(Design):
    instrument_model: Any = "auto"

    columns = (Z,)
    wording = InstrumentWording
    row_models = InstrumentRowModels
    empirical_in_cells = takes_missing_outcomes = True
    checks_overlap = False

    def check(self, data: Dataset, schema: Schema) -> list[str]:
        check_instrument(data, schema)
        return []

    def fit_nuisances(self, data: Dataset, options: Options) -> tuple[Sample, CrossFit]:
        scales, cell = build_scales(data.outcome[data.seen], data.arm[data.seen], 2), _cells(data)
        table_of, arm_of = _share_tables(cell[data.seen])
        layout = two_by_two.Layout(
            cell,
            table_of,
            tuple(scales[arm] for arm in arm_of),
            (self.instrument_model, options.propensity),
            (data.extra_levels["Z"], data.arms),
            ("the instrument", "the treatment"),
        )

        def from_cells(by_cell: Sample) -> Sample:
            whole = _measure_whole(*_oriented(by_cell, reverse=False), options.min_propensity)
            if whole.complier_share < 0:
                whole = _measure_whole(*_oriented(by_cell, reverse=True), options.min_propensity)
                whole = replace(whole, reversed=True)
            whole = replace(whole, table_of=tuple(table_of.tolist()))
            return _assemble(by_cell, whole, options.workers.threads)

        return two_by_two.fit_cells(self, data, layout, options, from_cells)

    def on_new_rows(self, data: Dataset, models: CrossFit) -> Sample:
        whole = models.all_models[0].whole
        by_cell = two_by_two.predict_cells(data, _cells(data), np.array(whole.table_of), models)
        return _assemble(by_cell, whole, 1)

    def compare(
        self, sample: Any, pair: Pair, options: Options, given_x: np.ndarray | None
    ) -> Comparison:
        data, whole, uptake = sample.data, sample.whole, sample.uptake
        offer = _clipped_offer(sample, options)
        contrast, complier = _contrasts(sample.instrument, data.arm, offer, uptake)
        mass = sample.counted_weight * _mass(uptake, whole.mean_compliance) / whole.mean_mass
        weight, scores = sample.counted_weight / (whole.complier_share or 1e-12), []
        seen = missing.seen_chances(sample).reshape(-1, 2, 2)[:, :: -1 if sample.reversed else 1]
        for arm, sign in ((0, -1), (1, 1)):
            jump, share = sign * weight * contrast * (data.arm == arm), weight * complier
            chance = (uptake if arm else 1 - uptake) / seen[:, :, arm]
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
        scores = [missing.imputed(score, sample) for score in scores]
        n_clipped = int(np.sum((offer != sample.offer) & (mass > 0)))
        floor = _floor(whole.n_rows, options.min_propensity)
        return Comparison(scores[0], scores[1], mass, n_clipped, floor)

    def cell_weights(self, sample: Any, comparison: Comparison) -> list[np.ndarray]:
        scores = comparison.untreated, comparison.treated
        inverse = scores[0].inverse_weight + scores[1].inverse_weight
        return [
            inverse * (own == k) for own in (sample.data.arm, sample.instrument) for k in (0, 1)
        ]

    def within_cells(self, sample: Any, cells: list[np.ndarray], options: Options) -> Sample:
        """With each cell's own shares, under which the scores add up to Wald's ratios."""
        sample = two_by_two.seen_within_cells(sample, cells, options.seed)
        data, offer, uptake = sample.data, sample.offer.copy(), sample.uptake.copy()
        mixtures = [table.copy() for table in sample.mixtures]
        seen_weight = data.weight * missing.seen_weight(sample)
        for rows in cells:
            instrument, arm, weight = sample.instrument[rows], data.arm[rows], data.weight[rows]
            shares = two_by_two.cell_shares(2 * instrument + arm, weight).reshape(2, 2)
            offered = shares.sum(axis=1)
            offer[rows], uptake[rows] = offered[1], shares[:, 1] / offered
            for k in (0, 1):
                own = rows[(arm == k) & data.seen[rows]]
                odds = (offered[::-1] / offered)[sample.instrument[own]]
                known = own, seen_weight[own] * odds, options.seed
                mixtures[k][rows] = two_by_two.table_of_rows(sample, *known)
        return replace(sample, offer=offer, uptake=uptake, mixtures=tuple(mixtures))

    def limits(
        self, sample: Sample, pair: Pair, comparison: Comparison, rows: Rows, seed: int | None
    ) -> Limits:
        return Limits(first_stage=complier_report.first_stage(sample, comparison, rows))

    def balance_weights(self, sample: Any, pair: Pair, options: Options) -> tuple:
        """Across the instrument, which is what must be as good as random."""
        offer, instrument = _clipped_offer(sample, options), sample.instrument
        weight = sample.counted_weight * missing.seen_weight(sample)
        return instrument, weight / np.where(instrument, offer, 1 - offer)

    def strata_names(self, schema: Schema) -> list[str]:
        instrument = schema.coding_of("Z").name, schema.levels_of("Z")
        return two_by_two.cell_names(instrument, (schema.treatment_name, schema.arms))

    def arm_models(self, models: CrossFit) -> list[Any]:
        return models.all_models[0].distributions[:2]

    def report(self, sample: Any, models: CrossFit, schema: Schema, options: Options) -> Report:
        if not (sample.has_x or sample.has_w):
            sample = self.within_cells(sample, [np.arange(len(sample))], options)
        known = sample.instrument, sample.data.arm, _clipped_offer(sample, options), sample.uptake
        share = float(np.average(_contrasts(*known)[1], weights=sample.counted_weight))
        return complier_report.report(
            sample, self.compare(sample, (0, 1), options, None), share, schema
        )

    def report_sums(
        self, sample: Any, bucket: np.ndarray, n_buckets: int, options: Options
    ) -> Totals:
        known = sample.instrument, sample.data.arm, _clipped_offer(sample, options), sample.uptake
        columns = np.c_[_contrasts(*known)[1], np.ones(len(sample))]
        return Totals(compliers=grouped_sums(bucket, n_buckets, columns, sample.data.weight))

    def revised_report(self, report: Any, sums: Totals, sample: Any, schema: Schema) -> Report:
        return complier_report.revised(report, *sums["compliers"].T)


def _contrasts(
    instrument: np.ndarray, arm: np.ndarray, offer: np.ndarray, uptake: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """κ, and the AIPW score of the compliers' share."""
    contrast = np.where(instrument, 1 / offer, -1 / (1 - offer))
    return contrast, contrast * (arm - (1 - offer) * uptake[:, 1] - offer * uptake[:, 0])


def _cells(data: Dataset) -> np.ndarray:
    return 2 * data.extras["Z"] + data.arm


def _oriented(by_cell: Sample, reverse: bool) -> tuple[Dataset, np.ndarray, np.ndarray, np.ndarray]:
    """The rows with T as their arm; then Z, P(Z = 1 | V) and P(T = 1 | Z, V), with Z turned."""
    instrument, arm = np.divmod(by_cell.data.extras["cell"], 2)
    chance = by_cell.propensity.reshape(-1, 2, 2)[:, :: -1 if reverse else 1]
    offer, uptake = chance[:, 1].sum(axis=1), chance[:, :, 1] / chance.sum(axis=2)
    return replace(by_cell.data, arm=arm, n_arms=2), instrument ^ reverse, offer, uptake


def _measure_whole(
    data: Dataset,
    instrument: np.ndarray,
    offer: np.ndarray,
    uptake: np.ndarray,
    min_propensity: float | None,
) -> InstrumentWhole:
    clipped = _clipped(offer, len(offer), float(offer.mean()), min_propensity)
    complier = _contrasts(instrument, data.arm, clipped, uptake)[1]
    mean_compliance = float(_compliance(uptake).mean())
    return InstrumentWhole(
        **vars(Whole.of(data)),
        mean_offer=float(offer.mean()),
        mean_compliance=mean_compliance,
        mean_mass=float(np.mean(data.weight * _mass(uptake, mean_compliance))),
        complier_share=float(np.mean(data.weight * complier)),
        min_propensity=min_propensity,
    )


def _assemble(by_cell: Sample, whole: InstrumentWhole, threads: int) -> InstrumentSample:
    data, instrument, offer, uptake = _oriented(by_cell, whole.reversed)
    clipped = _clipped(offer, whole.n_rows, whole.mean_offer, whole.min_propensity)
    table_of = np.reshape(whole.table_of, (2, 2))[:: -1 if whole.reversed else 1]
    compliers, mixtures = [], []
    for arm in (0, 1):
        # The cell that holds this arm's compliers comes first, then the one that has none.
        order = [arm, 1 - arm]
        shares, weights = (uptake if arm else 1 - uptake)[:, order], np.c_[clipped, 1 - clipped]
        first, second = (by_cell.tables[k] for k in table_of[order, arm])
        complier, mixture = _mix_rows(first, second, shares, weights[:, order], threads)
        compliers.append(complier)
        mixtures.append(mixture)
    return InstrumentSample(
        data,
        by_cell.propensity.reshape(-1, 2, 2).sum(axis=1),
        tuple(compliers),
        by_cell.scales[:2],
        by_cell.fold,
        own_ranks=by_cell.own_ranks,
        whole=whole,
        instrument=instrument,
        offer=offer,
        uptake=uptake,
        mixtures=tuple(mixtures),
        noncompliers=(by_cell.tables[table_of[1, 0]], by_cell.tables[table_of[0, 1]]),
        reversed=whole.reversed,
    )


def _compliance(uptake: np.ndarray) -> np.ndarray:
    return np.maximum(uptake[:, 1] - uptake[:, 0], 0)


def _mass(uptake: np.ndarray, mean_compliance: float) -> np.ndarray:
    """P(complier | V), raised where it is far below its mean."""
    compliance = _compliance(uptake)
    return compliance + _LEAST_COMPLIERS * np.maximum(mean_compliance - compliance, 0) + 1e-9


def _floor(n_rows: int, min_propensity: float | None) -> float:
    return propensity_floor(n_rows) if min_propensity is None else min_propensity


def _clipped(
    offer: np.ndarray, n_rows: int, mean_offer: float, min_propensity: float | None
) -> np.ndarray:
    """As for the treatment, the automatic floor is lowered for a value that is rare anyway."""
    rarity = np.minimum(1, 2 * np.array([mean_offer, 1 - mean_offer]))
    floors = _floor(n_rows, min_propensity) * (rarity if min_propensity is None else np.ones(2))
    return np.clip(offer, max(floors[0], 1e-6), 1 - max(floors[1], 1e-6))


def _clipped_offer(sample: InstrumentSample, options: Options) -> np.ndarray:
    whole = sample.whole
    return _clipped(sample.offer, whole.n_rows, whole.mean_offer, options.min_propensity)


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


def _mix_rows(
    first: np.ndarray, second: np.ndarray, shares: np.ndarray, weights: np.ndarray, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """`_mix`, except that a row with no noncompliers in this arm keeps its first table."""
    compliers, mixtures = first.copy(), first.copy()
    mixed = np.flatnonzero(shares[:, 1])

    def fill(chunk: slice) -> None:
        rows = mixed[chunk]
        compliers[rows], mixtures[rows] = _mix(
            first[rows], second[rows], shares[rows], weights[rows]
        )

    if len(mixed) and first is not second:
        map_chunks(fill, len(mixed), threads, SMALL_SHARD)
    return compliers, mixtures


def _mix(
    first: np.ndarray, second: np.ndarray, shares: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The tables of the compliers and of M, from those of an arm's two cells."""
    knots = np.sort(np.hstack([first, second]), axis=1)
    one, other = (tables.cdf(table, knots) for table in (first, second))
    odds = np.minimum(shares[:, 1:] / np.maximum(shares[:, :1], 1e-12), 1 - _LEAST_COMPLIERS)
    complier = np.clip(np.sort((one - odds * other) / (1 - odds), axis=1), 0, 1)
    parts = shares * weights + 1e-12
    mixture = one + (other - one) * (parts[:, 1:] / parts.sum(axis=1, keepdims=True))
    return tables.from_cdf(knots, complier), tables.from_cdf(knots, mixture)
