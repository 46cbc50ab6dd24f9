"""The whole final stage for one pair of arms."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import ndtr

from econml_cqc._designs.base import Comparison, Design
from econml_cqc._designs.options import Options, Stream
from econml_cqc._designs.sample import Pair, Sample
from econml_cqc._model_free.cell import Cell
from econml_cqc._model_free.cells import Cells
from econml_cqc._model_free.estimate import Average, model_free
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc._numeric.parallel import in_threads, map_threads
from econml_cqc._rows import budgets
from econml_cqc._scores.cdf import CDFScore
from econml_cqc._scores.objective import Objective
from econml_cqc._surface import stage
from econml_cqc._surface.comparator import Comparator, Query, integration_nodes
from econml_cqc._surface.features import Features
from econml_cqc._surface.mean import MeanCorrection, MeanRegression
from econml_cqc._surface.rank_errors import nuisance_roughness
from econml_cqc._surface.reference import TrainedReference, fit_reference
from econml_cqc._surface.sandwich import Sandwich, sandwich
from econml_cqc._surface.structure import Misfit, StructureSearch, mean_scores
from econml_cqc._surface.test_points import count_points, make_sampler, squeezed

_WINDOW_AT_WHOLE_TIES = 0.15
"""A whole tie has no density, so its mass is smoothed over this many spreads on either side."""
_THREADED_ROWS = 3000
_MOST_REFITS = 2
"""How often the terms that a fit leaves are added, and g fitted again."""


@dataclass(frozen=True)
class CurveFit:
    """A comparator, with the work behind it that checks and bounds build on."""

    comparator: Comparator
    solved: stage.Solved
    comparison: Comparison
    reference: TrainedReference
    standardised: np.ndarray
    """The comparator's features of the rows."""
    misfit: Misfit | None = None
    """The clearest structure that the fit leaves, if it is beyond chance."""


@dataclass(frozen=True, kw_only=True)
class PairFit(CurveFit):
    """With the model-free estimates, the mean's correction and the covariance in its comparator."""

    average: Average
    share: np.ndarray
    """Each row's weight in the population."""
    uses_curve: bool
    """Whether any row lies outside the cells."""


class FinalStage:
    """What the pairs of arms share."""

    def __init__(
        self, design: Design, sample: Sample, models: CrossFit, features: Features, options: Options
    ) -> None:
        self.sample, self.models, self.options = sample, models, options
        self.design = design
        self.features = features.plain()
        self.standardised = self.features(sample.data.modifiers)
        if options.model.sees_all_levels and sample.has_x:
            self.features, self.standardised = self.features.with_all_levels(self.standardised)
        self.given_x = sample.propensity_given_x(options.seed) if options.overlap_weights else None
        self.fitted_ranks = cache(lambda pair: design.fitted_ranks(sample, pair, options))
        fixed_ridge = options.solver is not None or options.penalty is not None
        self.follows_data = options.model.follows_data and not (
            fixed_ridge or options.average_folds
        )

    def fit(self, pair: Pair, with_sandwich: bool) -> PairFit:
        sample, options = self.sample, self.options
        free = model_free(
            self.design, sample, pair, self.features.featurize(sample.data.modifiers), options
        )
        needs_model = not (self.follows_data and free.covers_population)

        def in_cells() -> tuple[Cells | None, Cell, Average]:
            cells = free.cells(with_sandwich)
            whole = cells.cells[0] if cells and not sample.has_x else free.population(with_sandwich)
            return cells, whole, free.average()

        def errors() -> Sandwich | None:
            structure, rng = fit.comparator.features.structure, options.rng(Stream.SANDWICH, *pair)
            if not with_sandwich:
                return None
            return sandwich(fit.solved, fit.reference, structure, rng, options.workers.threads)

        # Each stage has long stretches on one thread, which its neighbour fills.
        threads = options.workers.threads if len(sample) >= _THREADED_ROWS else 1
        searching = self.follows_data and needs_model
        fit, (cells, whole, average) = in_threads(
            threads, lambda: self.fit_curve(pair, searching), in_cells
        )
        covariance, mean = in_threads(threads, errors, lambda: self._correct_mean(pair, fit))
        comparator = replace(
            fit.comparator,
            mean=mean,
            cells=cells,
            cells_answer=self.follows_data,
            population=whole,
            sandwich=covariance,
            limits=self.design.limits(sample, pair, fit.comparison, slice(None), options.seed),
        )
        parts = vars(fit) | {"comparator": comparator}
        return PairFit(**parts, average=average, share=free.share, uses_curve=needs_model)

    def fit_curve(self, pair: Pair, searching: bool) -> CurveFit:
        """The smooth g alone; if `searching`, with the terms that its basis lacks."""
        sample, features, standardised = self.sample, self.features, self.standardised
        comparison = self.design.compare(sample, pair, self.options, self.given_x).normalised()
        if not searching or features.structure is None:
            return self._solve(pair, comparison, features, standardised)
        rows = self.options.store.spaced_sample(
            comparison.mass, budgets.SEARCH(self._count_rows(comparison))
        )
        search = StructureSearch(standardised, rows, sample.data.cluster, self.options.seed)
        structure, found = search.before_fit(sample, pair, comparison, features.structure)
        features = replace(features, structure=structure)
        for _ in range(1 + _MOST_REFITS):
            features, standardised = search.extended(features, standardised, found)
            fit = self._solve(pair, comparison, features, standardised)
            misfits = search.after_fit(fit.solved)
            if not misfits:
                return fit
            found = [misfit.finding for misfit in misfits]
        worst = max(misfits, key=lambda misfit: misfit.finding.evidence)
        return replace(fit, misfit=worst if worst.is_clear else None)

    def _count_rows(self, comparison: Comparison) -> int:
        """Those that the fit will rest on, which set the size of its search."""
        return int(np.sum(comparison.mass > 0))

    def _solve(
        self, pair: Pair, comparison: Comparison, features: Features, standardised: np.ndarray
    ) -> CurveFit:
        sample, options = self.sample, self.options
        reference = fit_reference(
            sample,
            comparison,
            pair[0],
            [fold.distributions[pair[0]] for fold in self.models.all_models],
            features,
            standardised,
            options,
            options.rng(Stream.REFERENCE, *pair),
        )
        scales = sample.scales[pair[0]], sample.scales[pair[1]]
        sees_ties, rng = options.model.sees_ties, options.rng(Stream.SOLVER, *pair)
        seen = comparison if sees_ties else comparison.narrowed(scales, sample.data.arm == pair[1])
        objective = self.objective(
            pair, (seen.untreated, seen.treated), seen.mass, reference, standardised
        )
        if seen is not comparison:
            objective = replace(objective, narrowest_window=_WINDOW_AT_WHOLE_TIES)
        scale = scales[0] if sees_ties else scales[0].plain()
        if options.average_folds and sample.fold.max() > 0:
            parts = (objective.take(sample.fold == k) for k in np.unique(sample.fold))
            solved = stage.average([stage.solve(p, options, features, scale, rng) for p in parts])
        else:
            solved = stage.solve(objective, options, features, scale, rng)
        curve = solved.curve
        if selection := solved.solution.selection:
            curve = replace(curve, theta=selection.form.pruned(curve.theta, selection.sensitivity))
        comparator = Comparator(
            curve=curve,
            features=features,
            reference=reference.reference,
            unfolded=scales,
            sees_ties=sees_ties,
            span=(objective.points.min(), objective.points.max()),
            n_rows=len(sample),
            nodes=integration_nodes(reference.reference.levels, scales),
        )
        return CurveFit(comparator, solved, comparison, reference, standardised)

    def _correct_mean(self, pair: Pair, fit: CurveFit) -> MeanCorrection | None:
        sample, comparator, comparison = self.sample, fit.comparator, fit.comparison
        selection, structure = fit.solved.solution.selection, comparator.features.structure
        if selection is None or selection.form.expansion is None or structure is None:
            return None
        form, expansion = selection.form, selection.form.expansion

        def implied(rows: np.ndarray) -> np.ndarray:
            query = Query(sample.data.modifiers[rows], "mean", np.zeros((len(rows), 1)))
            pieces = [query[piece] for piece in query.pieces()]
            return np.concatenate(map_threads(comparator.effect, pieces, threads))[:, 0]

        threads, first = self.options.workers.threads, form.common.shape[1]
        in_g = np.sum(
            [chance * np.diag(choice.covariance) for chance, choice in selection.choices], 0
        )
        # An error in the untreated distribution moves the mean effect by as much as g stretches it.
        rows = spaced_rows(len(sample), budgets.STRETCH)
        ends = fit.reference.quantile(rows, ndtr(np.array([-1.0, 1.0])))
        stretch = np.mean(np.diff(comparator.curve(fit.standardised[rows], ends) - ends) ** 2) / 4
        store = self.options.store
        roughness = nuisance_roughness(fit.reference, expansion, fit.standardised, store)
        in_use = in_g[first : first + expansion.width] + stretch * roughness
        in_use = in_use * comparator.scales[1].scale ** 2
        weight, cluster = comparison.treated.population_weight, sample.data.cluster
        regression = MeanRegression(
            expansion, fit.standardised, fit.reference.table, weight, cluster, store
        )
        nonlinear = selection.effective_df_of(form.nonlinear(structure.n_given))
        scores = mean_scores(sample, pair, comparison), comparison.treated.target_weight
        return regression.fit(scores[0], implied, structure, in_use, nonlinear, scores[1])

    def objective(
        self,
        pair: Pair,
        scores: tuple[CDFScore, CDFScore],
        mass: np.ndarray,
        reference: TrainedReference,
        standardised: np.ndarray,
    ) -> Objective:
        sample, options, sees_ties = self.sample, self.options, self.options.model.sees_ties
        ranks = self.fitted_ranks(pair)

        def quantile(rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
            return reference.quantile(
                rows, levels if ranks is None else squeezed(levels, ranks[rows])
            )

        return stage.make_objective(
            scores,
            mass,
            standardised,
            make_sampler(options.sampler, sample, pair[0], quantile, sees_ties),
            count_points(sample, sees_ties),
            sample.data.cluster,
            options.store,
            options.rng(Stream.TEST_POINTS, *pair),
        )
