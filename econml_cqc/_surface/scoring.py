"""A batch of rows as the surface sees them: their scores, features and untreated distributions."""

from dataclasses import dataclass, replace

import numpy as np

from econml_cqc._designs.base import Comparison, Design
from econml_cqc._designs.options import Options, Stream
from econml_cqc._designs.sample import Pair, Sample
from econml_cqc._nuisance.propensity import AutoPropensity
from econml_cqc._scores.cdf import CDFScore
from econml_cqc._scores.objective import Objective
from econml_cqc._surface import stage
from econml_cqc._surface.reference import TrainedReference
from econml_cqc._surface.surface import Surface, SurfaceAt
from econml_cqc._surface.test_points import PointLayout, make_sampler, squeezed
from econml_cqc.models.base import Form

_WINDOW_AT_WHOLE_TIES = 0.15
"""A whole tie has no density, so its mass is smoothed over this many spreads on either side."""


@dataclass(frozen=True)
class Comparer:
    """Makes the scores of any rows, with the overlap weights that the surface is fitted under."""

    design: Design
    options: Options
    given_x: AutoPropensity | None
    """The propensity given X alone: weights that looked at W would change the estimand."""

    @classmethod
    def fit(cls, design: Design, sample: Sample, options: Options) -> "Comparer":
        if not (options.overlap_weights and sample.has_x and sample.has_w):
            return cls(design, options, None)
        known = sample.data.modifiers, sample.data.arm, sample.data.weight
        model = AutoPropensity.select(*known, options.seed, sample.data.cluster)
        return cls(design, options, model.fitted(*known))

    def __call__(self, sample: Sample, pair: Pair) -> Comparison:
        given_x = None
        if self.given_x is not None:
            given_x = self.given_x.predict_proba(sample.data.modifiers)
        elif self.options.overlap_weights:
            given_x = sample.propensity if sample.has_x else sample.arm_shares[None]
        return self.design.compare(sample, pair, self.options, given_x)

    def objective(
        self,
        sample: Sample,
        pair: Pair,
        comparison: Comparison,
        reference: TrainedReference,
        features: np.ndarray,
        layout: PointLayout,
    ) -> Objective:
        """The loss of g on these rows."""
        options, sees_ties, ranks = self.options, self.options.model.sees_ties, layout.ranks
        if not sees_ties:
            scales = sample.scales[pair[0]], sample.scales[pair[1]]
            whole_ties = comparison.narrowed(scales, sample.data.arm == pair[1])
        seen = comparison if sees_ties else whole_ties

        def quantile(rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
            within = levels if ranks is None else squeezed(levels, ranks[rows])
            return reference.quantile(rows, within)

        objective = stage.make_objective(
            seen.scores,
            seen.mass,
            features,
            make_sampler(options.sampler, sample, pair[0], quantile, sees_ties, layout.tail),
            layout.count,
            sample.data.cluster,
            options.store,
            options.rng(Stream.TEST_POINTS, *pair),
        )
        if seen is comparison:
            return objective
        return replace(objective, narrowest_window=_WINDOW_AT_WHOLE_TIES)


@dataclass(frozen=True)
class SurfaceRows:
    surface: Surface
    comparison: Comparison
    modifiers: np.ndarray
    features: np.ndarray
    reference: TrainedReference
    """The untreated distribution at each row: out of fold, where it is the nuisance model."""
    objective: Objective | None = None

    def at(self, rows: np.ndarray) -> SurfaceAt:
        table = self.reference.table
        table = table.take(rows, axis=0) if len(table) > 1 else np.repeat(table, len(rows), axis=0)
        known = (column.take(rows, axis=0) for column in (self.modifiers, self.features))
        return SurfaceAt(self.surface, next(known), next(known), table)


@dataclass(frozen=True)
class SurfaceScorer:
    """For rows that the surface was not fitted to. It holds no rows, so it can be sent anywhere."""

    comparer: Comparer
    pair: Pair
    surface: Surface
    factor: float
    """On every score. It gave the mass of the surface's own rows a mean of 1."""
    layout: PointLayout | None = None
    """The same for every batch. Only an objective needs it."""

    def __call__(
        self, sample: Sample, with_objective: bool, form: Form | None = None
    ) -> SurfaceRows:
        """The objective is for the surface's own form, unless another is given."""
        comparer, surface, modifiers = self.comparer, self.surface, sample.data.modifiers
        comparison = comparer(sample, self.pair).scaled(self.factor)
        features, objective = surface.features(modifiers), None
        table = self._table(sample, comparison.untreated, features)
        reference = TrainedReference(surface.reference, table, comparison.untreated)
        if with_objective and self.layout is not None:
            rows, layout = (form or surface.curve.form).encode(features), self.layout.at(modifiers)
            objective = comparer.objective(sample, self.pair, comparison, reference, rows, layout)
        return SurfaceRows(surface, comparison, modifiers, features, reference, objective)

    def _table(self, sample: Sample, score: CDFScore, features: np.ndarray) -> np.ndarray:
        reference = self.surface.reference
        if reference.marginal is not None:
            return reference.marginal
        # A reference that needed no correction is the nuisance model, which has scored these rows.
        if not reference.corrections:
            return score.table
        return reference.table(sample.data.modifiers, features)
