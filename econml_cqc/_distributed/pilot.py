"""The driver's work on the sample: the schema, the nuisances, and a first fit of each curve."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._designs.base import Comparison, Design
from econml_cqc._designs.options import Options, Stream
from econml_cqc._designs.sample import Sample
from econml_cqc._distributed.batches import ScoredBatch, Scorer
from econml_cqc._distributed.buckets import BUCKETS, Dealer
from econml_cqc._distributed.census import Census
from econml_cqc._distributed.roles import ColumnRoles
from econml_cqc._distributed.sampling import SamplePlan
from econml_cqc._distributed.streams import RowStream, Salt
from econml_cqc._inputs import Dataset, Schema
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._nuisance.folds import make_folds
from econml_cqc._nuisance.propensity import AutoPropensity
from econml_cqc._surface.features import Features
from econml_cqc._surface.pair import FinalStage
from econml_cqc.models.base import Form, Model, Setting

_MOMENT_ROWS = 150_000
"""Ordinary rows behind a Hessian. Its error slows Newton's steps, and does not move their limit."""
_SHOWN_ROWS = 50_000
"""Behind the diagnostics' histograms and percentiles, which look at no more in memory."""


class AtResolution(Model):
    """A model with the knots and shapes that it would have on so many rows."""

    sees_ties = sees_all_levels = True

    def __init__(self, model: Model, n_rows: int) -> None:
        self.model, self.n_rows, self.follows_data = model, n_rows, model.follows_data

    def build(self, setting: Setting) -> Form:
        return self.model.build(replace(setting, n_rows=self.n_rows))


@dataclass(frozen=True, kw_only=True)
class _WithOverlapModel(Sample):
    """Keeps the propensity given X alone as a model, which the workers need too."""

    given_x: AutoPropensity | None

    def propensity_given_x(self, seed: int) -> np.ndarray:
        if self.given_x is None:
            return super().propensity_given_x(seed)
        return self.given_x.predict_proba(self.data.modifiers)


class PilotStage(FinalStage):
    """The final stage on the sample, with the basis and the search of a fit on all the rows."""

    def __init__(
        self, scorer: Scorer, sample: Sample, models: CrossFit, features: Features
    ) -> None:
        self.n_rows = scorer.n_rows
        options = replace(scorer.options, model=AtResolution(scorer.options.model, self.n_rows))
        super().__init__(scorer.design, sample, models, features, options)

    def _count_rows(self, comparison: Comparison) -> int:
        return self.n_rows


@dataclass(frozen=True)
class Pilot:
    scorer: Scorer
    models: CrossFit
    stage: PilotStage
    stands_for: np.ndarray
    """For each row of the stage's sample: how many rows of the source."""
    thinned: ScoredBatch
    """Part of the sample, scored as the workers score rows, for Hessians and Gram matrices."""
    thinned_stands_for: np.ndarray
    ordinary: ScoredBatch
    """Part of it in which no level or arm is over-represented."""
    by_arm: ScoredBatch
    """Likewise, but with enough rows of a rare arm to describe it."""


def fit_pilot(
    design: Design,
    data: Dataset,
    schema: Schema,
    features: Features,
    frame: pd.DataFrame,
    roles: ColumnRoles,
    census: Census,
    plan: SamplePlan,
    options: Options,
) -> Pilot:
    # Every model is given X, so the rare levels of X may keep their extra rows. The extra rows of
    # an arm or of a level of W would change a propensity or the estimand, and the extremes would
    # thicken the tails. Those are weighted back.
    extra = plan.chance(frame) / plan.chance_by(frame, roles.modifiers)
    weight = data.weight / extra
    data = replace(data, weight=weight / weight.mean())
    dealer = Dealer(roles.cluster, Salt(options.seed, RowStream.BUCKETS))
    bucket = dealer(frame)
    fold_of_bucket, folds = _deal_folds(data, bucket, options)
    sample, models = design.fit_nuisances(data, replace(options, cv=folds))
    given_x = None
    if options.overlap_weights and sample.has_x and sample.has_w:
        known = data.modifiers, data.arm, data.weight
        given_x = AutoPropensity.select(*known, options.seed, data.cluster).fitted(*known)
    scorer = Scorer(
        roles,
        schema,
        design,
        options,
        dealer,
        fold_of_bucket,
        tuple(replace(model, threads=1) for model in models.all_models),
        given_x,
        census.n_rows,
        census.weight / census.n_rows,
        np.array([census.arm_weights[arm] for arm in schema.arms]) / census.weight,
    )
    sample = _WithOverlapModel(
        sample.data, sample.propensity, sample.tables, sample.scales, sample.fold, given_x=given_x
    )

    ordinary_rows = plan.base * census.n_rows
    chance = plan.thinned(_MOMENT_ROWS / ordinary_rows).chance(frame)
    drawn = plan.drawn(frame, chance)
    thinned, shown = scorer(frame[drawn]), plan.thinned(_SHOWN_ROWS / ordinary_rows)
    ordinary, by_arm = (
        scorer(frame[plan.is_extreme(frame) | plan.drawn(frame, shown.chance_by(frame, columns))])
        for columns in ((), (roles.treatment,))
    )
    return Pilot(
        scorer,
        models,
        PilotStage(scorer, sample, models, features),
        1 / plan.chance(frame),
        thinned,
        1 / chance[drawn][thinned.order],
        ordinary,
        by_arm,
    )


def _deal_folds(data: Dataset, bucket: np.ndarray, options: Options) -> tuple[np.ndarray, Any]:
    """Each bucket's fold, and the sample's (train, test) rows.

    A row is scored by the models that saw no row of its bucket, and so none of its cluster.
    """
    count = 2 if options.cv == "auto" else options.cv
    by_bucket = replace(data, cluster=np.unique(bucket, return_inverse=True)[1])
    folds = make_folds(count, by_bucket, options.rng(Stream.FOLDS))
    fold_of_bucket = np.arange(BUCKETS) % count
    for fold, (_, test) in enumerate(folds):
        fold_of_bucket[bucket[test]] = fold
    return fold_of_bucket, folds
