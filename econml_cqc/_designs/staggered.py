"""Staggered starts: a mixture of changes-in-changes comparisons, one for each cohort and period.

With ψ^{gt} the two-by-two's unnormalised score (see `changes`), a contrast has the score

    ψ_a = Σ ω_gt·ψ_a^{gt}.

So the CDFs are mixed and then inverted, and the error in the cohorts' shares enters by itself. The
sum is taken by stacking a copy of each row for every comparison that it serves, in one cluster.
"""

from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any, cast

import numpy as np

from econml_cqc._designs import changes, nuisance_stage, staggered_report, two_by_two
from econml_cqc._designs.changes import ChangesInChanges, ChangesSample, ChangesWhole
from econml_cqc._designs.changes_wording import StaggeredWording
from econml_cqc._designs.limits import Report
from econml_cqc._designs.options import Options, Stream
from econml_cqc._designs.sample import Rows, Sample
from econml_cqc._designs.schedule import Schedule
from econml_cqc._designs.staggered_inputs import COHORT, TIME, check_columns, check_schedule
from econml_cqc._inputs import Dataset, Schema
from econml_cqc._nuisance.crossfit import CrossFit, covariates_of
from econml_cqc._nuisance.folds import make_folds
from econml_cqc._nuisance.staggered import StaggeredModels
from econml_cqc._rows.totals import Totals

_FEWEST_FOR_X = 25
"""Treated rows, for a part of the study to have effects by x: as many as a cell of X needs."""


@dataclass(frozen=True, kw_only=True)
class StaggeredSample(ChangesSample):
    """The stacked rows. The arrays of its `whole` have a first axis along the comparisons."""

    mixing: np.ndarray
    """(n,): ω, of the row's comparison."""

    @property
    def counted_weight(self) -> np.ndarray:
        return super().counted_weight * self.mixing

    def of_comparison(self, values: np.ndarray) -> np.ndarray:
        return values[self.data.extras["comparison"]]

    def comparisons_among(self, rows: np.ndarray) -> list[np.ndarray]:
        comparison = self.data.extras["comparison"][rows]
        return np.split(rows, np.flatnonzero(np.diff(comparison)) + 1)

    def from_given(self, values: np.ndarray) -> np.ndarray:
        return values[self.data.extras["source"]]

    @property
    def n_groups(self) -> int | None:
        count = super().n_groups
        return None if count == len(np.unique(self.data.kept)) else count


@dataclass(frozen=True)
class Staggered(ChangesInChanges):
    """Its main contrast is the overall effect. A part is a tuple of comparisons, mixed alike."""

    never_only: bool = False
    varying_base: bool = False
    anticipation: int = 0
    planned: Schedule | None = None

    columns = (COHORT, TIME)
    fixed_arms = ("untreated", "treated")
    wording = StaggeredWording
    takes_missing_outcomes = False

    @property
    def schedule(self) -> Schedule:
        return cast(Schedule, self.planned)

    def arm_of(self, data: Dataset) -> np.ndarray:
        cohort = data.extras["cohort"]
        return ((cohort != 0) & (data.extras["time"] >= cohort)).astype(np.intp)

    def check(self, data: Dataset, schema: Schema) -> list[str]:
        check_columns(data, schema)
        return check_schedule(self.settled(data).schedule, data, schema, self.never_only)

    def settled(self, data: Dataset) -> "Staggered":
        settings = self.never_only, self.varying_base, self.anticipation
        return replace(self, planned=Schedule.plan(data, *settings))

    def fit_nuisances(self, data: Dataset, options: Options) -> tuple[Sample, CrossFit]:
        schedule, stack = self.schedule, self.schedule.stack(data)
        cell, comparison, source = (stack.extras[k] for k in ("cell", "comparison", "source"))
        table_of = schedule.tables(data)
        stack = stack.with_extras(**_training_labels(stack, table_of))
        distinct = _first_copies(4 * source + cell)
        scales = changes.cell_scales(stack.outcome[distinct], cell[distinct])
        unchosen = StaggeredModels(
            options.propensity,
            options.distribution,
            scales,
            options.seed,
            columns=data.columns,
            cells=schedule.cells.reshape(len(schedule), len(schedule.starts), -1),
            table_of=table_of,
            period=options.period,
        )
        members = [np.flatnonzero(comparison == k) for k in range(len(schedule))]
        ranges, margins = zip(
            *(changes.measure_controls(stack.take(rows), scales[0]) for rows in members),
            strict=True,
        )

        def from_cells(by_cell: Sample) -> Sample:
            own, chance = by_cell.data.extras, by_cell.propensity
            sizes = np.bincount(own["comparison"], minlength=len(schedule)).clip(1)
            shares = [np.bincount(own["comparison"], p, len(schedule)) / sizes for p in chance.T]
            whole = replace(
                changes.measure_whole(by_cell.data, own["cell"], chance),
                n_rows=len(data.arm),
                cell_shares=np.column_stack(shares),
                control_ranges=np.array(ranges),
                rank_margin=np.array(margins),
                seed=options.seed,
            )
            by_cell = replace(by_cell, data=replace(by_cell.data, kept=data.kept[own["source"]]))
            return self._assemble(by_cell, whole, options.workers.threads)

        if not isinstance(options.cv, str | Integral):
            # The user's folds are of the rows as given, and every copy follows its row.
            folds = make_folds(options.cv, data, options.rng(Stream.FOLDS))
            copies = [tuple(np.flatnonzero(np.isin(source, rows)) for rows in f) for f in folds]
            stack = replace(stack, kept=np.arange(len(cell)), n_given=len(cell))
            options = replace(options, cv=copies)

        def assemble(rows: Dataset, predictions: list[np.ndarray], fold: np.ndarray) -> Sample:
            sample = from_cells(two_by_two.cell_sample(rows, predictions, scales, fold))
            return replace(sample, data=replace(sample.data, n_given=data.n_given))

        return nuisance_stage.fit_nuisances(self, unchosen, stack, options, assemble)

    def on_new_rows(self, data: Dataset, models: CrossFit) -> Sample:
        stack, first = self.schedule.stack(data), models.all_models[0]
        places = {name: stack.extras[name] for name in ("comparison", "source")}
        predictions = models.predict(covariates_of(stack), **places)
        fold = np.zeros(len(stack.arm), dtype=int)
        by_cell = two_by_two.cell_sample(stack, predictions, first.scales, fold)
        return self._assemble(by_cell, first.whole, 1)

    def _assemble(self, by_cell: Sample, whole: ChangesWhole, threads: int) -> StaggeredSample:
        comparison = by_cell.data.extras["comparison"]
        sample = changes.assemble(by_cell, whole, threads, comparison)
        known = {field.name: getattr(sample, field.name) for field in fields(sample)}
        return StaggeredSample(**known, mixing=self.schedule.overall_weight[comparison])

    def part_named(self, comparisons: tuple[int, ...]) -> tuple[int, ...] | None:
        """None where the mixture is the overall one, as with a single cohort."""
        weight = self.schedule.overall_weight
        is_overall = comparisons == tuple(np.flatnonzero(weight))
        return None if is_overall and not np.ptp(weight[weight > 0]) else comparisons

    def parts(self, sample: Any) -> dict[Any, bool]:
        mixtures = [*self.schedule.by_event_time().values(), *self.schedule.by_cohort().values()]
        sizes = staggered_report.count_treated(sample, mixtures)
        return {
            comparisons: rows >= _FEWEST_FOR_X and clusters >= staggered_report.FEWEST_CLUSTERS
            for comparisons, (rows, clusters) in sizes.items()
            if rows and self.part_named(comparisons)
        }

    def part_of(self, sample: Any, part: Any) -> tuple[Sample, Rows]:
        chosen = np.flatnonzero(self.schedule.overall_weight) if part is None else part
        positions = np.flatnonzero(np.isin(sample.data.extras["comparison"], chosen))
        rows: Rows = positions
        if len(positions) and np.ptp(positions) < len(positions):
            rows = slice(positions[0], positions[-1] + 1)  # a view, and no copy
        own = sample.take(rows)
        return own if part is None else replace(own, mixing=np.ones(len(own))), rows

    def report(self, sample: Any, models: CrossFit, schema: Schema, options: Options) -> Report:
        overall = self.part_of(sample, None)[0]
        of_changes = super().report(overall, models, schema, options)
        report = staggered_report.report(self, of_changes, sample, schema)
        unit = sample.data.extras["source"] if sample.data.cluster is None else sample.data.cluster
        n_buckets = min(int(unit.max()) + 1, staggered_report.MOST_BUCKETS)
        sums = self.report_sums(sample, unit % n_buckets, n_buckets, options)
        return self.revised_report(report, sums, sample, schema)

    def describe(self, report: Any, sample: Any, schema: Schema) -> Report:
        return report

    def report_sums(
        self, sample: Any, bucket: np.ndarray, n_buckets: int, options: Options
    ) -> Totals:
        return staggered_report.cell_sums(sample, len(self.schedule), bucket, n_buckets)

    def revised_report(self, report: Any, sums: Totals, sample: Sample, schema: Schema) -> Report:
        return staggered_report.with_sums(report, self.schedule, sums, schema)


def _first_copies(keys: np.ndarray) -> np.ndarray:
    is_first = np.full(len(keys), False)
    is_first[np.unique(keys, return_index=True)[1]] = True
    return is_first


def _training_labels(stack: Dataset, table_of: np.ndarray) -> dict[str, np.ndarray]:
    """The table that each stacked row trains, and its slot; −1 where another copy does that."""
    is_owner = _first_copies(table_of.ravel()).reshape(table_of.shape)
    trained = np.where(is_owner, table_of, -1)[stack.extras["comparison"], stack.arm]
    slot = np.where(_first_copies(stack.extras["source"]), stack.extras["slot"], -1)
    return {"trained_table": trained, "trained_slot": slot}
