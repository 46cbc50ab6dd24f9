"""The smooth g of one pair of arms: from a pilot on the sample to a fit on all the rows."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.special import ndtr

from econml_cqc._designs.options import Stream
from econml_cqc._designs.sample import Pair
from econml_cqc._distributed.batches import ScoredBatch
from econml_cqc._distributed.covariance import CovarianceScores, CurveCovariance, for_all_rows
from econml_cqc._distributed.equations import EstimatingEquations, GradientAt, standing_for
from econml_cqc._distributed.mean import MeanScores, WholeMeanRegression
from econml_cqc._distributed.misfit import MisfitGrid
from econml_cqc._distributed.pilot import Pilot
from econml_cqc._distributed.points import PointPlan
from econml_cqc._distributed.reference import (
    Refinement,
    ReplicatedRanks,
    Subdivision,
    calibration_sums,
)
from econml_cqc._distributed.streams import RowStream, Salt
from econml_cqc._nuisance.table import LEVELS
from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc._rows import budgets
from econml_cqc._rows.totals import Totals
from econml_cqc._scores.objective import Objective
from econml_cqc._surface import stage
from econml_cqc._surface.comparator import Comparator, integration_nodes
from econml_cqc._surface.mean import MeanCorrection
from econml_cqc._surface.rank_errors import nuisance_roughness, regress_ranks
from econml_cqc._surface.reference import Reference, TrainedReference
from econml_cqc._surface.structure import describe, mean_scores
from econml_cqc._surface.test_points import count_points, unfitted_tail
from econml_cqc.models import Auto
from econml_cqc.models.base import Form, Structure
from econml_cqc.models.curves import CurveForm, Expansion
from econml_cqc.solvers.base import Selection, Solution


@dataclass(frozen=True)
class GradientPass:
    plan: PointPlan
    requests: dict[str, GradientAt]
    """By the name of the objective in `PairRows`."""

    def __call__(self, batch: ScoredBatch) -> Totals:
        rows = self.plan(batch)
        return Totals({k: at(getattr(rows, k), batch.bucket) for k, at in self.requests.items()})


@dataclass(frozen=True)
class LastPass:
    plan: PointPlan
    refinement: Refinement
    covariance: CovarianceScores
    mean: MeanScores | None
    grid: MisfitGrid | None

    def __call__(self, batch: ScoredBatch) -> Totals:
        rows, bucket = self.plan(batch), batch.bucket
        table = self.refinement.table(rows.rough, rows.features)
        rank_scores, cdf = self.refinement.rank_scores(rows.rough, table)
        sums = Totals(
            reference=calibration_sums(rows.rough, cdf, bucket),
            covariance=self.covariance(rows.of_curve, rank_scores, bucket),
            n_clipped=rows.comparison.n_clipped,
        )
        if self.mean is not None:
            score = mean_scores(batch.sample, self.plan.pair, rows.comparison)
            weight, modifiers = rows.comparison.treated.target_weight, batch.sample.data.modifiers
            sums["mean"] = self.mean(
                modifiers, rows.features, table, score, weight, batch.position, bucket
            )
        if self.grid is not None:
            at = self.covariance.at_debiased
            h = rows.of_curve.derivative(at.form.forward(at.theta, rows.features, rows.points)[0])
            sums["misfit"] = self.grid(rows.features, h, rows.ranks, bucket)
        return sums


class WholeCurve:
    """Make `gradient_pass` and give its sums to `step`, while there is one; then likewise
    `last_pass` and `finish`."""

    def __init__(self, pilot: Pilot, pair: Pair, searching: bool) -> None:
        self.pilot, self.pair, self.options = pilot, pair, pilot.scorer.options
        self.n_rows, sample = pilot.scorer.n_rows, pilot.stage.sample
        fit = pilot.stage.fit_curve(pair, searching)
        self.comparator = replace(fit.comparator, n_rows=self.n_rows)
        features = self.comparator.features
        self.misfit = describe(fit.misfit, features) if fit.misfit else None
        self.plan = PointPlan(
            pair,
            features,
            fit.reference.reference,
            count_points(sample, True),
            unfitted_tail(sample),
            Salt(self.options.seed, RowStream.TEST_POINTS),
            float(np.average(pilot.thinned.for_curve(pair).mass, None, pilot.thinned_stands_for)),
        )
        self.rows = self.plan(pilot.thinned)
        self.rng = self.options.rng(Stream.SANDWICH, *pair)
        form, theta = fit.solved.form, fit.solved.solution.theta
        self.equations = {"of_curve": self._equations(form, theta, self.rows.of_curve)}
        if sample.has_x:
            # It starts at no correction: what the sample can tell is in the reference already.
            form, rows = self._form_of_correction(), self.rows.of_reference
            self.equations["of_reference"] = self._equations(form, form.start, rows)
        # Only these rows are kept, so that one pair's arrays are freed before the next.
        objective = fit.solved.objective
        kept = objective.among(spaced_rows(len(objective), budgets.PRODUCT_SCAN(self.n_rows)))
        self.sampled = replace(kept, sampler=self.rows.of_curve.sampler)

    def gradient_pass(self) -> GradientPass | None:
        unsolved = {k: own.request() for k, own in self.equations.items() if own.solution is None}
        return GradientPass(self.plan, unsolved) if unsolved else None

    def step(self, sums: Totals) -> None:
        for name, own in sums.items():
            self.equations[name].step(own)

    @property
    def solution(self) -> Solution:
        return cast(Solution, self.equations["of_curve"].solution)

    def last_pass(self, checked: bool) -> LastPass:
        """`checked` says whether any row is answered by the curve, whose misfit then matters."""
        rows, equations, features = self.rows, self.equations["of_curve"], self.plan.features
        correction = self.equations.get("of_reference")
        subdivision = Subdivision.for_rows(self.n_rows)
        self.refinement = Refinement(subdivision, _pruned_curve(correction) if correction else None)
        self.comparator = replace(self.comparator, curve=_pruned_curve(equations))
        by_x, mean, self.grid = None, None, None
        if correction is not None and (structure := features.structure) is not None:
            expansion, store = cast(Expansion, equations.form.expansion), self.options.store
            table = self.refinement.table(rows.rough, rows.features)
            coarse = np.ascontiguousarray(table[:, :: subdivision.parts], np.float32)
            nominal = replace(rows.rough.reference, levels=LEVELS)
            self.trained = TrainedReference(nominal, coarse, rows.rough.score)
            stands_for = self.pilot.thinned_stands_for
            ranks = ReplicatedRanks.of(self.trained, self.trained.rank_scores(), stands_for)
            self.roughness = nuisance_roughness(self.trained, expansion, rows.features, store)
            by_x = regress_ranks(ranks, expansion, structure, rows.features, self.roughness, store)
            by_x = for_all_rows(by_x, len(stands_for), self.n_rows)
            weight = rows.comparison.treated.target_weight * stands_for
            self.mean = WholeMeanRegression(expansion, rows.features, table, weight, None, store)
            mean = self.mean.prepare(
                self._reading(self.refinement.at_levels(rows.rough.reference, subdivision.levels)),
                self.pilot.thinned.sample.data.modifiers,
                Salt(self.options.seed, RowStream.IMPLIED_MEAN),
                self.options.workers.threads,
            )
            if checked and self.options.model.follows_data:
                self.grid = MisfitGrid.over(rows.features, structure, len(features.names))
        self.covariance = CurveCovariance(equations, self.sampled, by_x)
        return LastPass(self.plan, self.refinement, self.covariance.request, mean, self.grid)

    def finish(self, sums: Totals, with_sandwich: bool) -> Comparator:
        reference, rank_levels = self.refinement.calibrated(self.rows.rough, sums["reference"])
        comparator, structure = self._reading(reference), self.plan.features.structure
        if "mean" in sums:
            comparator = replace(comparator, mean=self._corrected_mean(comparator, sums["mean"]))
        if not with_sandwich:
            return comparator
        target = sums["reference"]["target"]
        sandwich = self.covariance.sandwich(sums["covariance"], target, rank_levels, structure)
        return replace(comparator, sandwich=sandwich)

    def warnings(self, sums: Totals) -> list[str | None]:
        problems = (own.solution.problem for own in self.equations.values() if own.solution)
        faint = self.grid.warning(sums["misfit"], self.plan.features) if self.grid else None
        return [next(filter(None, problems), None), self.misfit or faint]

    def _equations(
        self, form: Form, start: np.ndarray, objective: Objective
    ) -> EstimatingEquations:
        objective = standing_for(objective, self.pilot.thinned_stands_for, self.n_rows)
        return EstimatingEquations(
            cast(CurveForm, form),
            start,
            replace(objective, store=self.options.store),
            self.n_rows,
            self.pilot.scorer.roles.cluster is not None,
            self.rng,
        )

    def _form_of_correction(self) -> Form:
        scale = self.pilot.stage.sample.scales[self.pair[0]]
        setting = stage._setting(self.rows.of_reference, self.plan.features, scale, self.rng)
        return Auto().build(replace(setting, n_rows=self.n_rows))

    def _reading(self, reference: Reference) -> Comparator:
        nodes = integration_nodes(reference.levels, self.comparator.unfolded)
        return replace(self.comparator, reference=reference, nodes=nodes)

    def _corrected_mean(self, comparator: Comparator, sums: Totals) -> MeanCorrection:
        """With the freedom that `FinalStage` gives the debiased mean."""
        selection, rows = cast(Selection, self.solution.selection), self.rows
        form, structure = selection.form, cast(Structure, self.plan.features.structure)
        in_g = sum(chance * np.diag(choice.covariance) for chance, choice in selection.choices)
        in_g = np.asarray(in_g)[form.common.shape[1] :][: len(self.roughness)]
        some = spaced_rows(len(rows.features), budgets.STRETCH)
        ends = self.trained.quantile(some, ndtr(np.array([-1.0, 1.0])))
        stretch = np.mean(np.diff(comparator.curve(rows.features[some], ends) - ends) ** 2) / 4
        return self.mean.finish(
            sums,
            comparator,
            mean_scores(self.pilot.thinned.sample, self.pair, rows.comparison),
            self.pilot.thinned_stands_for,
            structure,
            (in_g + stretch * self.roughness) * comparator.scales[1].scale ** 2,
            selection.effective_df_of(form.nonlinear(structure.n_given)),
        )


def _pruned_curve(equations: EstimatingEquations) -> stage.Curve:
    solution = cast(Solution, equations.solution)
    sensitivity = cast(Selection, solution.selection).sensitivity
    return stage.Curve(equations.form, equations.form.pruned(solution.theta, sensitivity))
