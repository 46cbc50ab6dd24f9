"""Changes-in-changes (Athey and Imbens, 2006), given V = (X, W), for the treated group after.

Cells are numbered 2·group + period: 0 and 1 are the controls, 2 and 3 the treated. With F_c a
cell's distribution given V, time maps an untreated outcome by k = F_1⁻¹∘F_0, and the treated would
have had F* = F_2∘k⁻¹. Write y* for k(y) before and for y after, and p_c for the odds of cell 3 to
cell c. The efficient score of F*(t) is then, by cell,

    3:  F*(t)      2:  p_2·(1{y* ≤ t} − F*(t))      1 and 0:  ±p_c·r(t)·(1{y* ≤ t} − F_1(t)),

where r = dF*/dF_1 is the slope of the curve F_2∘F_0⁻¹ at the rank F_1(t). The controls' terms carry
the error of k, so no refit is needed (compare Sun and Tchetgen Tchetgen, 2025).
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from econml_cqc._designs import changes_report, missing, time_map, two_by_two
from econml_cqc._designs.base import Comparison, Design
from econml_cqc._designs.changes_inputs import POST, check_periods
from econml_cqc._designs.changes_wording import ChangesWording
from econml_cqc._designs.limits import Limits, Report
from econml_cqc._designs.options import Options
from econml_cqc._designs.sample import Pair, Rows, Sample, Whole, propensity_floor
from econml_cqc._designs.time_map import Mapped
from econml_cqc._inputs import Dataset, Schema
from econml_cqc._inputs.extras import ExtraColumn
from econml_cqc._inputs.limits import MIN_ARM_ROWS
from econml_cqc._inputs.missing import donors
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._nuisance.propensity import AutoPropensity
from econml_cqc._nuisance.scale import OutcomeScale, build_scales
from econml_cqc._rows.totals import Totals
from econml_cqc._scores.piecewise import PiecewiseScore

_FEWEST_TO_PLACE = 20
"""With so many rows outside the controls' range, their share is modelled as a function of X."""
_FEWEST_RANKS = 0.05
_FEWEST_FOR_RANKS = np.array([MIN_ARM_ROWS, MIN_ARM_ROWS, 1, 1])
"""Only the controls must be several: they give the time map."""


@dataclass(frozen=True, kw_only=True)
class ChangesWhole(Whole):
    cell_shares: np.ndarray
    """(4,): the mean chance of each cell."""
    mean_mass: float
    control_ranges: np.ndarray
    """(2, 2): the controls' least and greatest outcomes, before and after."""
    seed: int = 0
    """Of the rows' positions within their ties."""
    rank_margin: Any = 0.0
    """See `time_map.rank_margin`."""


@dataclass(frozen=True, kw_only=True)
class ChangesSample(Sample):
    """Its arm is 1 in cell 3 alone, and its outcome is y*."""

    cell: np.ndarray
    chance: np.ndarray
    """(n, 4): of each cell, unclipped."""
    observed: np.ndarray
    """(n,): the outcome as it was given."""
    mapped: Mapped

    def _measure(self) -> ChangesWhole:
        return measure_whole(replace(self.data, outcome=self.observed), self.cell, self.chance)

    def of_comparison(self, values: np.ndarray) -> np.ndarray:
        """An array of `whole`, for these rows. An event study has one for each comparison."""
        return values

    def comparisons_among(self, rows: np.ndarray) -> list[np.ndarray]:
        """These increasing positions, split by their two-by-two."""
        return [rows]

    def count_controls(self, rows: np.ndarray) -> float:
        """The earlier controls among these rows, in an average two-by-two."""
        earlier = (self.cell[rows] == 0) & self.data.seen[rows]
        return float(earlier.sum() / len(self.comparisons_among(rows)))


@dataclass(frozen=True)
class ChangesInChanges(Design):
    columns: ClassVar[tuple[ExtraColumn, ...]] = (POST,)
    wording = ChangesWording
    empirical_in_cells = takes_missing_outcomes = True
    checks_overlap = False

    def check(self, data: Dataset, schema: Schema) -> list[str]:
        return check_periods(data, schema)

    def fit_nuisances(self, data: Dataset, options: Options) -> tuple[Sample, CrossFit]:
        seen = data.take(data.seen) if data.has_missing else data
        scales = cell_scales(seen.outcome, _cells(seen))
        margin = measure_controls(seen.with_extras(cell=_cells(seen)), scales[0])[1]
        layout = two_by_two.Layout(
            _cells(data),
            np.arange(4),
            scales,
            (options.propensity, options.period),
            (data.arms, ()),
            ("the group", "the period"),
        )

        def from_cells(by_cell: Sample) -> Sample:
            whole = measure_whole(by_cell.data, by_cell.data.extras["cell"], by_cell.propensity)
            whole = replace(whole, seed=options.seed, rank_margin=margin)
            return assemble(by_cell, whole, options.workers.threads)

        return two_by_two.fit_cells(self, data, layout, options, from_cells)

    def on_new_rows(self, data: Dataset, models: CrossFit) -> Sample:
        by_cell = two_by_two.predict_cells(data, _cells(data), np.arange(4), models)
        return assemble(by_cell, models.all_models[0].whole, 1)

    def compare(
        self, sample: Any, pair: Pair, options: Options, given_x: np.ndarray | None
    ) -> Comparison:
        mapped, cell, weight = sample.mapped, sample.cell, sample.counted_weight
        odds, clipped, floor = _odds(sample, options)
        mass = weight * sample.chance[:, 3] / sample.whole.mean_mass
        weight = weight / sample.arm_shares[1]
        share, own = weight * (cell == 3), weight * odds[np.arange(len(cell)), cell]
        # The term of cell 3 holds no outcome, and the others' are residuals.
        own = np.where(cell == 3, own, own * missing.seen_weight(sample))
        seen = missing.seen_chances(sample)
        odds = odds / seen
        variance = odds[:, 2] + mapped.mean_square * (odds[:, 0] + odds[:, 1])
        untreated = PiecewiseScore(
            table=mapped.table,
            outcome=mapped.outcome,
            low=mapped.unfolded,
            high=mapped.unfolded,
            jump=own * mapped.jump,
            knots=mapped.knots,
            values=own.astype(np.float32)[:, None] * mapped.line,
            target_weight=share,
            mass=share,
            inverse_weight=own * np.abs(mapped.jump),
            rms_weight=weight * np.sqrt(sample.chance[:, 3] * variance),
        )
        nothing = np.zeros((len(cell), 1), np.float32)
        treated = replace(
            untreated,
            table=sample.tables[1],
            low=sample.outcome[0],
            high=sample.outcome[1],
            jump=share,
            knots=nothing,
            values=nothing,
            inverse_weight=share,
            rms_weight=weight * np.sqrt(sample.chance[:, 3] / seen[:, 3]),
        )
        treated = missing.imputed(treated, sample)
        return Comparison(untreated, treated, mass, int(np.sum(clipped & (mass > 0))), floor)

    def cell_weights(self, sample: Any, comparison: Comparison) -> list[np.ndarray]:
        weight = sample.counted_weight * sample.data.seen
        return [weight * (sample.cell == cell) for cell in range(4)]

    def within_cells(self, sample: Any, cells: list[np.ndarray], options: Options) -> Sample:
        """With each cell's own ranks, under which the scores add up to Athey and Imbens's."""
        sample = two_by_two.seen_within_cells(sample, cells, options.seed)
        data, chance, mapped = sample.data, sample.chance.copy(), sample.mapped.copy()
        for rows in (own for alike in cells for own in sample.comparisons_among(alike)):
            cell, seen = sample.cell[rows], data.seen[rows]
            known = sample.observed[rows[seen]], cell[seen], data.weight[rows[seen]]
            if (np.bincount(known[1], minlength=4) < _FEWEST_FOR_RANKS).any():
                continue  # the models stay
            cluster = None if data.cluster is None else data.cluster[rows[seen]]
            chance[rows] = two_by_two.cell_shares(cell, data.weight[rows])
            of_seen = time_map.by_ranks(*known, cluster, sample.scales[0], options.seed)
            mapped.put(rows, of_seen.take((seen.cumsum() - 1)[donors(seen, cell)]))
        return replace(sample, chance=chance, mapped=mapped)

    def rounding(self, sample: Any, cells: list[np.ndarray]) -> np.ndarray:
        both = np.array([sample.mapped.outcome] * 2)
        for rows in (own for alike in cells for own in sample.comparisons_among(alike)):
            rows = rows[sample.data.seen[rows]]
            controls, treated = (rows[sample.cell[rows] == cell] for cell in (0, 2))
            if len(controls) >= MIN_ARM_ROWS:
                both[1, treated] = time_map.between_controls(sample, controls, treated)
        return both

    def limits(
        self, sample: Any, pair: Pair, comparison: Comparison, rows: Rows, seed: int | None
    ) -> Limits:
        data, own = sample.data, np.arange(len(sample))[rows]
        earlier = own[(sample.cell[own] == 2) & (comparison.untreated.inverse_weight[own] > 0)]
        weight, outside = (
            comparison.untreated.inverse_weight[earlier],
            sample.mapped.outside[earlier],
        )
        shares: list[Any] = [float(np.average(outside == side, weights=weight)) for side in (-1, 1)]
        has_mean = not changes_report.is_material(shares, sample.count_controls(own))
        for k, label in enumerate((outside == -1, outside == 1)):
            if (
                seed is not None
                and sample.has_x
                and min(label.sum(), np.sum(~label)) >= _FEWEST_TO_PLACE
            ):
                known = data.modifiers[earlier], label.astype(np.intp), weight
                shares[k] = AutoPropensity.select(*known, seed).fitted(*known)
        return Limits(outside=(shares[0], shares[1]), has_mean=has_mean)

    def fitted_ranks(self, sample: Sample, pair: Pair, options: Options) -> np.ndarray:
        comparison = self.compare(sample, pair, options, None)
        ranks = self.limits(sample, pair, comparison, slice(None), options.seed).ranks(
            sample.data.modifiers
        )
        least = np.minimum(ranks[:, 0], 1 - _FEWEST_RANKS)
        return np.c_[least, np.maximum(ranks[:, 1], least + _FEWEST_RANKS)]

    def balance_weights(self, sample: Any, pair: Pair, options: Options) -> tuple:
        """Across the groups, with every cell weighted to look like the treated group after."""
        cell, weight = sample.cell, sample.counted_weight * missing.seen_weight(sample)
        return cell // 2, weight * _odds(sample, options)[0][np.arange(len(cell)), cell]

    def strata_names(self, schema: Schema) -> list[str]:
        period = schema.coding_of("post").name, schema.levels_of("post")
        return two_by_two.cell_names((schema.treatment_name, schema.arms), period)

    def arm_models(self, models: CrossFit) -> list[Any]:
        return models.all_models[0].distributions[1::2]

    def report(self, sample: Any, models: CrossFit, schema: Schema, options: Options) -> Report:
        if not (sample.has_x or sample.has_w):
            sample = self.within_cells(sample, [np.arange(len(sample))], options)
        report = changes_report.report(sample, self.compare(sample, (0, 1), options, None))
        return self.describe(report, sample, schema)

    def describe(self, report: Any, sample: Any, schema: Schema) -> Report:
        return changes_report.described(report, sample, schema)

    def report_sums(
        self, sample: Any, bucket: np.ndarray, n_buckets: int, options: Options
    ) -> Totals:
        return Totals(sizes=np.bincount(sample.cell, minlength=4))

    def revised_report(self, report: Any, sums: Totals, sample: Sample, schema: Schema) -> Report:
        return replace(report, sizes=changes_report.list_sizes(sums["sizes"], schema))


def _cells(data: Dataset) -> np.ndarray:
    return 2 * data.arm + data.extras["post"]


def _with_arms(data: Dataset, cell: np.ndarray) -> Dataset:
    return replace(data, arm=(cell == 3).astype(np.intp), n_arms=2)


def cell_scales(outcome: np.ndarray, cell: np.ndarray) -> tuple[OutcomeScale, ...]:
    """Of the four cells. The two earlier ones share theirs."""
    after = cell % 2 == 1
    (before,) = build_scales(outcome[~after], np.zeros(np.sum(~after), dtype=np.intp), 1)
    scales = build_scales(outcome[after], cell[after] // 2, 2)
    return before, scales[0], before, scales[1]


def measure_controls(data: Dataset, before: OutcomeScale) -> tuple[np.ndarray, float]:
    """`control_ranges` and `rank_margin`, from one two-by-two's rows with the column "cell"."""
    cell = data.extras["cell"]
    margin = time_map.rank_margin(len(before.values), cell, data.weight, data.cluster)
    return _control_ranges(data.outcome, cell), margin


def _control_ranges(outcome: np.ndarray, cell: np.ndarray) -> np.ndarray:
    return np.array([(own.min(), own.max()) for own in (outcome[cell == 0], outcome[cell == 1])])


def measure_whole(data: Dataset, cell: np.ndarray, chance: np.ndarray) -> ChangesWhole:
    return ChangesWhole(
        **vars(Whole.of(_with_arms(data, cell))),
        cell_shares=chance.mean(axis=0),
        mean_mass=float(np.mean(data.weight * chance[:, 3])),
        control_ranges=_control_ranges(data.outcome, cell),
    )


def assemble(
    by_cell: Sample, whole: ChangesWhole, threads: int, comparison: Any = ...
) -> ChangesSample:
    """`comparison` picks each row's part of the arrays of `whole`."""
    data, cell, treated = by_cell.data, by_cell.data.extras["cell"], by_cell.propensity[:, 3]
    ranges, margin = whole.control_ranges[comparison], np.asarray(whole.rank_margin)[comparison]
    mapped = time_map.by_tables(by_cell, ranges, margin, whole.seed, threads)
    return ChangesSample(
        replace(_with_arms(data, cell), outcome=mapped.outcome),
        np.c_[1 - treated, treated],
        (mapped.table, by_cell.tables[3]),
        by_cell.scales[1::2],
        by_cell.fold,
        own_ranks=by_cell.own_ranks,
        whole=whole,
        cell=cell,
        chance=by_cell.propensity,
        observed=data.outcome,
        mapped=mapped,
    )


def _odds(sample: ChangesSample, options: Options) -> tuple[np.ndarray, np.ndarray, float]:
    """p, (n, 4); whether the row's was clipped; and the floor, for a cell of half the rows."""
    floor = options.min_propensity
    floor = propensity_floor(sample.whole.n_rows) if floor is None else floor
    least = sample.of_comparison(
        np.maximum(floor * np.minimum(1, 2 * sample.whole.cell_shares), 1e-12)
    )
    odds = sample.chance[:, 3:] / np.maximum(sample.chance, least)
    odds[:, 3] = 1
    return odds, np.asarray((sample.chance[:, :3] < least[..., :3]).any(axis=1)), floor
