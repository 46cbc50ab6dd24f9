"""Fitting the surface for each pair of arms."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from econml_cqc._designs.base import Comparison, Design
from econml_cqc._designs.options import Options, Stream
from econml_cqc._designs.sample import Pair, Sample
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._rows import budgets
from econml_cqc._scores.objective import Objective
from econml_cqc._surface import stage
from econml_cqc._surface.features import Features
from econml_cqc._surface.reference import TrainedReference, fit_reference
from econml_cqc._surface.scoring import Comparer, SurfaceRows, SurfaceScorer
from econml_cqc._surface.structure import Misfit, StructureSearch
from econml_cqc._surface.surface import Surface
from econml_cqc._surface.test_points import PointLayout

_MOST_REFITS = 2
"""How often the terms that a fit leaves are added, and g fitted again."""


@dataclass(frozen=True)
class SurfaceFit:
    """A surface, with the work behind it that the sums, the checks and the bounds build on."""

    rows: SurfaceRows
    solved: stage.Solved
    scorer: SurfaceScorer
    misfit: Misfit | None = None
    """The clearest structure that the fit leaves, if it is beyond chance."""

    @property
    def surface(self) -> Surface:
        return self.rows.surface


def follows_data(options: Options) -> bool:
    """Whether cells get the model-free estimate, and a search adds to the surface's features."""
    fixed_ridge = options.solver is not None or options.penalty is not None
    return options.model.follows_data and not (fixed_ridge or options.average_folds)


class SurfaceStage:
    """What the pairs of arms share.

    A design may have tens of parts. So where the sample `is_part`, the untreated quantiles get no
    run of the solver of their own. The projection still corrects them.
    """

    def __init__(
        self,
        design: Design,
        sample: Sample,
        models: CrossFit,
        features: Features,
        options: Options,
        is_part: bool = False,
    ) -> None:
        self.sample, self.models, self.options, self.is_part = sample, models, options, is_part
        self.features = features.plain()
        self.standardised = self.features(sample.data.modifiers)
        if options.model.sees_all_levels and sample.has_x:
            self.features, self.standardised = self.features.with_all_levels(self.standardised)
        self.comparer = Comparer.fit(design, sample, options)
        self.fitted_ranks = cache(lambda pair: design.fitted_ranks(sample, pair, options))

    def fit(self, pair: Pair, searching: bool) -> SurfaceFit:
        """If `searching`, with the terms that the model's basis lacks."""
        sample, features, standardised = self.sample, self.features, self.standardised
        comparison = self.comparer(sample, pair)
        factor = 1 / comparison.mass.mean()
        comparison = comparison.scaled(factor)
        if not searching or features.structure is None:
            return self._solve(pair, comparison, factor, features, standardised)
        size = budgets.SEARCH(int(np.sum(comparison.mass > 0)))
        rows = self.options.store.spaced_sample(comparison.mass, size)
        search = StructureSearch(standardised, rows, sample.data.cluster, self.options.seed)
        structure, findings = search.before_fit(sample, pair, comparison, features.structure)
        features = replace(features, structure=structure)
        for _ in range(1 + _MOST_REFITS):
            features, standardised = search.extended(features, standardised, findings)
            fit = self._solve(pair, comparison, factor, features, standardised)
            misfits = search.after_fit(fit.solved)
            if not misfits:
                return fit
            findings = [misfit.finding for misfit in misfits]
        worst = max(misfits, key=lambda misfit: misfit.finding.evidence)
        return replace(fit, misfit=worst if worst.is_clear else None)

    def objective(
        self, pair: Pair, comparison: Comparison, reference: TrainedReference, features: np.ndarray
    ) -> Objective:
        sample, sees_ties = self.sample, self.options.model.sees_ties
        layout = PointLayout.of(sample, sees_ties, self.fitted_ranks(pair))
        return self.comparer.objective(sample, pair, comparison, reference, features, layout)

    def _solve(
        self,
        pair: Pair,
        comparison: Comparison,
        factor: float,
        features: Features,
        standardised: np.ndarray,
    ) -> SurfaceFit:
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
            corrects=not self.is_part,
        )
        scales = sample.scales[pair[0]], sample.scales[pair[1]]
        sees_ties, rng = options.model.sees_ties, options.rng(Stream.SOLVER, *pair)
        objective = self.objective(pair, comparison, reference, standardised)
        scale = scales[0] if sees_ties else scales[0].plain()
        if options.average_folds and sample.fold.max() > 0:
            parts = (objective.take(sample.fold == k) for k in np.unique(sample.fold))
            solved = stage.average([stage.solve(p, options, features, scale, rng) for p in parts])
        else:
            solved = stage.solve(objective, options, features, scale, rng)
        surface = Surface(
            curve=solved.pruned_curve,
            features=features,
            reference=reference.reference,
            unfolded=scales,
            sees_ties=sees_ties,
            span=(objective.points.min(), objective.points.max()),
            n_rows=sample.whole.n_rows,
        )
        known = sample.data.modifiers, standardised, reference, solved.objective
        scorer = SurfaceScorer(self.comparer, pair, surface, factor)
        return SurfaceFit(SurfaceRows(surface, comparison, *known), solved, scorer)
