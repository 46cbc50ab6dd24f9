"""From scored rows to each pair's comparator: plan the sums on the sample, add them up over all the
rows in one pass, and finish."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from econml_cqc._designs.base import Comparison, Design
from econml_cqc._designs.dose_response import DoseResponse
from econml_cqc._designs.options import Options
from econml_cqc._designs.sample import Pair, Sample
from econml_cqc._fitting.dose_estimate import DoseEstimate
from econml_cqc._fitting.refinement import refine
from econml_cqc._fitting.scored_rows import OnPart, PartOfRows, ScoredRows
from econml_cqc._inference.along_surface import AlongSurface
from econml_cqc._inference.basis import choose_basis, chosen_terms, terms_per_column
from econml_cqc._inference.buckets import Batch, count_buckets
from econml_cqc._inference.cell_sums import CellSums
from econml_cqc._inference.cells import Cell, find_cells, locate, members, number_values
from econml_cqc._inference.comparator import Comparator, Key
from econml_cqc._inference.projection_sums import ProjectionSums
from econml_cqc._inference.rounding import unrounded
from econml_cqc._inference.sandwich import Sandwich, sandwich_sums
from econml_cqc._inference.support import Support
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._nuisance.featurizer import supplied_featurizer
from econml_cqc._rows.totals import Totals
from econml_cqc._surface.features import Features
from econml_cqc._surface.pair import SurfaceFit, SurfaceStage, follows_data
from econml_cqc._surface.scoring import SurfaceRows, SurfaceScorer


def population_scores(design: Design, sample: Sample, pair: Pair, options: Options) -> Comparison:
    """With no overlap weights. Nothing then cancels 1/π, so a floor of 0 is not taken."""
    floored = replace(options, min_propensity=options.min_propensity or None)
    return design.compare(sample, pair, floored, None)


@dataclass(frozen=True)
class ScoreSums:
    """All that one pair of arms needs of a batch of rows."""

    design: Design
    options: Options
    features: Features
    keys: np.ndarray
    cells: CellSums
    scorer: SurfaceScorer | None = None
    projection: ProjectionSums | None = None
    with_sandwich: bool = False
    known: tuple[Comparison, np.ndarray, SurfaceRows | None] | None = None
    """If the only batch is the sample: its scores, its rows' cells, and the surface at them."""

    @property
    def n_columns(self) -> int:
        return self.cells.n_columns + (self.projection.n_columns if self.projection else 0)

    def total(self, batch: Batch, n_buckets: int) -> Totals:
        comparison, codes, rows = self.known or self._score(batch.sample)
        store = self.options.store
        sums = Totals(cells=self.cells.total(batch, comparison, codes, n_buckets, store))
        if rows is not None and self.projection is not None:
            sums["projection"] = self.projection.total(batch, rows, n_buckets, store)
        if rows is not None and rows.objective is not None and self.with_sandwich:
            sums["sandwich"] = sandwich_sums(rows.surface.curve, rows.objective, batch, n_buckets)
        return sums

    def _score(self, sample: Sample) -> tuple[Comparison, np.ndarray, SurfaceRows | None]:
        return (
            population_scores(self.design, sample, self.cells.pair, self.options),
            locate(self.keys, self.features.featurize(sample.data.modifiers)),
            self.scorer(sample, self.with_sandwich) if self.scorer and self.projection else None,
        )


@dataclass(frozen=True)
class _EveryContrast:
    operations: dict[Key, OnPart]

    def __call__(self, batch: Batch) -> Totals:
        return Totals({key: operation(batch) for key, operation in self.operations.items()})


@dataclass
class Estimation:
    """What the pairs of arms share."""

    design: Design
    rows: ScoredRows
    models: CrossFit
    features: Features
    options: Options
    with_errors: bool
    by_x: bool = True
    """If not, there are neither cells of X nor a surface, and only everyone has an answer."""
    is_part: bool = False

    def __post_init__(self) -> None:
        # Risks, `ate_` among them, are read from CDFs that come with their errors.
        self.with_errors |= all(scale.is_binary for scale in self.rows.sample.scales)

    def run(self) -> dict[Key, "PairEstimate"]:
        """Each pair of arms, in the main contrast and in every part of the design."""
        design, sample, estimates, part_of = self.design, self.rows.sample, {}, {}
        kind: Any = DoseEstimate if isinstance(design, DoseResponse) else PairEstimate
        for part, by_x in ({None: True} | design.parts(sample)).items():
            rows = PartOfRows(self.rows, design, part)
            shared = replace(self, rows=rows, by_x=by_x, is_part=part is not None)
            for pair in design.pairs(sample.data.n_arms):
                key = pair if part is None else (*pair, part)
                estimates[key], part_of[key] = kind(shared, pair), part
        plans = {key: estimate.plan() for key, estimate in estimates.items()}
        n_buckets = count_buckets(sum(plan.n_columns for plan in plans.values()), self.rows.n_units)
        operations = {
            key: OnPart(design, part_of[key], partial(plan.total, n_buckets=n_buckets))
            for key, plan in plans.items()
        }
        sums = self.rows.total(_EveryContrast(operations), "Intervals")
        for key, estimate in estimates.items():
            estimate.finish(plans[key], sums[key])
        return estimates

    @cached_property
    def surfaces(self) -> SurfaceStage:
        known = self.design, self.rows.sample, self.models, self.features, self.options
        return SurfaceStage(*known, self.is_part)

    @cached_property
    def basis_setting(self) -> Any:
        """`interval_basis`, with a transformer fitted."""
        setting, columns = self.options.interval_basis, self.features.columns
        if not hasattr(setting, "transform"):
            return setting
        if not columns.names:
            return "linear"
        transformer = supplied_featurizer(setting, columns, self.options.seed)
        modifiers = self.rows.sample.data.modifiers
        return Features.learn(modifiers, columns, replace(self.options, featurizer=transformer))


class PairEstimate:
    """One pair of arms. After `finish` it has its `comparator`."""

    comparator: Comparator

    def __init__(self, shared: Estimation, pair: Pair) -> None:
        design, sample, options = shared.design, shared.rows.sample, shared.options
        self.shared, self.pair = shared, pair
        self.comparison = population_scores(design, sample, pair, options)
        self.needed = design.cell_weights(sample, self.comparison)
        features = shared.features.featurize(sample.data.modifiers)
        values = number_values(features) if shared.by_x or not features.shape[1] else None
        self.codes = np.full(len(sample), -1) if values is None else values
        if values is not None and features.shape[1]:
            self.codes = find_cells(values, self.needed, sample.data.cluster)
        self.members = {code: rows for code, rows in members(self.codes).items() if code >= 0}
        firsts = [rows[0] for rows in self.members.values()]
        self.keys, self.modifiers = features[firsts], sample.data.modifiers[firsts]
        self.alike = design.empirical_in_cells and not sample.has_w and options.featurizer is None
        self.cell_sample, self.cell_scores, self.rounding = sample, self.comparison, None
        if self.alike and self.members and shared.rows.is_whole:
            cells = list(self.members.values())
            self.cell_sample = design.within_cells(sample, cells, options)
            self.rounding = design.rounding(self.cell_sample, cells)
            self.cell_scores = population_scores(design, self.cell_sample, pair, options)
        covered = not self.comparison.treated.population_weight[self.codes < 0].any()
        self.surface: SurfaceFit | None = None
        if shared.by_x and not (follows_data(options) and covered):
            self.surface = shared.surfaces.fit(pair, searching=follows_data(options))
            if not shared.rows.is_whole:
                self.surface = refine(self.surface, shared.surfaces, shared.rows)

    def plan(self) -> ScoreSums:
        shared, rows, fit = self.shared, self.shared.rows, self.surface
        cells = CellSums.plan(
            self.cell_sample,
            self.cell_scores,
            self.pair,
            self.codes,
            self.alike,
            rows.n_rows,
            rows.n_units,
        )
        sums = ScoreSums(shared.design, shared.options, shared.features, self.keys, cells)
        if rows.is_whole:
            sums = replace(sums, known=(self.cell_scores, self.codes, fit.rows if fit else None))
        # Only these two kinds of fit solve their equations, and have errors without a bootstrap.
        if fit is None or (fit.solved.solution.selection is None and fit.solved.penalty is None):
            return sums
        basis = choose_basis(
            shared.basis_setting,
            fit.rows.features,
            len(shared.features.names),
            chosen_terms(fit.solved.solution.selection),
            self.comparison.treated.population_weight,
            self.n_effective,
        )
        return replace(
            sums,
            scorer=fit.scorer,
            projection=ProjectionSums.plan(
                rows.sample, fit.rows, self.pair, basis, self.n_effective
            ),
            with_sandwich=shared.with_errors and fit.solved.penalty is not None,
        )

    @cached_property
    def n_effective(self) -> float:
        """The rows of a balanced trial that would compare the arms as precisely."""
        scores, rows = (
            (self.surface.rows.comparison if self.surface else self.comparison).scores,
            self.shared.rows,
        )
        variance = sum(score.inverse_weight @ score.inverse_weight for score in scores)
        size = 4 * scores[1].target_weight.sum() ** 2 / variance
        return float(size * rows.n_rows / len(rows.sample))

    def finish(self, plan: ScoreSums, sums: Totals) -> None:
        shared, sample = self.shared, self.shared.rows.sample
        # Where the cells' own distributions give every answer, the folds play no part.
        is_empirical = self.alike and shared.rows.is_whole and not self.surface
        noise = 1.0 if is_empirical else float(np.hypot(1, sample.seed_noise))
        by_cell: dict[int, Any] = {-1: slice(None)} | self.members
        limits = {code: self._limits(by_cell[code]) for code in plan.cells.knots}
        cells, everyone = plan.cells.finish(sums["cells"], limits, noise, shared.with_errors)
        self.comparator = Comparator(
            features=shared.features,
            keys=self.keys,
            modifiers=self.modifiers,
            cells=tuple(self._unrounded(cell, by_cell[k]) for k, cell in enumerate(cells)),
            population=self._unrounded(everyone, slice(None)),
            along=self._along(self.surface, plan, sums, noise) if self.surface else None,
            cells_answer=follows_data(shared.options),
            scales=(sample.scales[self.pair[0]], sample.scales[self.pair[1]]),
        )

    def _unrounded(self, cell: Cell, rows: Any) -> Cell:
        if self.rounding is None:
            return cell
        score = self.cell_scores.untreated
        share = score.inverse_weight[rows] / score.target_weight[rows].sum()
        return unrounded(cell, self.rounding[0, rows], self.rounding[1, rows], share)

    def _limits(self, rows: Any) -> Any:
        limits = self.shared.design.limits(
            self.cell_sample, self.pair, self.cell_scores, rows, None
        )
        # A sample's first stage is weaker than that of all the rows, which the sums have.
        if limits is None or self.shared.rows.is_whole:
            return limits
        return replace(limits, first_stage=np.inf)

    def _along(self, fit: SurfaceFit, plan: ScoreSums, sums: Totals, noise: float) -> AlongSurface:
        shared, ridge = self.shared, fit.solved.penalty
        known = shared.rows.sample, self.pair, fit.rows.comparison, slice(None), shared.options.seed
        along = AlongSurface(fit.surface, shared.design.limits(*known))
        if plan.projection is None:
            return along
        projection, tolerances = plan.projection.finish(
            sums["projection"], noise, shared.with_errors
        )
        along = replace(along, projection=projection, tolerances=tolerances)
        if ridge is not None:
            sandwich = Sandwich.of(sums["sandwich"], ridge, noise) if plan.with_sandwich else None
            return replace(along, sandwich=sandwich, tolerances=tolerances.of_untreated_alone())
        structure, features = fit.surface.features.structure, fit.rows.features
        given = features[:, : structure.n_given] if structure else features
        n_terms = terms_per_column(self.n_effective, len(projection.basis.splines))
        return replace(along, support=Support.find(given, self.needed, n_terms))
