"""A batch's test points, and the two sets of estimating equations that share them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np

from econml_cqc._designs.base import Comparison
from econml_cqc._designs.sample import Pair
from econml_cqc._distributed.batches import ScoredBatch
from econml_cqc._distributed.streams import Salt
from econml_cqc._nuisance import table as tables
from econml_cqc._scores.cdf import AIPWScore
from econml_cqc._scores.objective import Objective
from econml_cqc._surface.features import Features
from econml_cqc._surface.reference import Reference, TrainedReference
from econml_cqc._surface.test_points import towards_tails


@dataclass(frozen=True)
class PairRows:
    """Rows as the final stage of one pair of arms sees them."""

    comparison: Comparison
    features: np.ndarray
    rough: TrainedReference
    """The untreated distribution given X, as the sample gave it."""
    ranks: np.ndarray
    """(n, m): those of the test points, in that distribution."""
    positions: np.ndarray

    @cached_property
    def points(self) -> np.ndarray:
        return tables.as_points(self.rough.quantile(slice(None), self.ranks), len(self.ranks))

    @cached_property
    def of_curve(self) -> Objective:
        """h = ψ₁(g(y0)) − ψ₀(y0)."""
        return self._objective(self.comparison.untreated, self.comparison.treated)

    @cached_property
    def of_reference(self) -> Objective:
        """h = ψ₀(c(y0)) − s·rank, for the map c from the rough distribution to the true one."""
        score, zeros = self.comparison.untreated, np.zeros(len(self.ranks))
        exact = AIPWScore(
            self.rough.table, score.low, score.high, score.target_weight, zeros, zeros
        )
        return self._objective(exact, score.with_nuisance())

    def _objective(self, untreated: AIPWScore, treated: AIPWScore) -> Objective:
        return Objective(
            untreated=untreated,
            treated=treated,
            rows=self.features,
            mass=self.comparison.mass,
            points=self.points,
            target=untreated.cdf(self.points),
            positions=self.positions,
            sampler=_fixed_points,
        )


@dataclass(frozen=True)
class PointPlan:
    """A row gets the same test points in every pass, so that the equations stay the same."""

    pair: Pair
    features: Features
    reference: Reference
    n_points: int
    tail: float
    salt: Salt
    mean_mass: float
    """Of all the rows, as the sample gives it. Priors are set for weights with a mean of 1."""

    def __call__(self, batch: ScoredBatch) -> PairRows:
        sample, reference = batch.sample, self.reference
        comparison = batch.for_curve(self.pair, self.mean_mass)
        features = self.features(sample.data.modifiers)
        if reference.marginal is not None:
            table = reference.marginal
        elif sample.has_w:
            table = reference.table(sample.data.modifiers, features)
        else:
            table = comparison.untreated.table  # the same models, out of fold
        rough = TrainedReference(reference, table, comparison.untreated)
        keys = batch.position
        strata = (np.arange(self.n_points) + self.salt.uniform(keys)[:, None]) / self.n_points
        ranks = towards_tails(strata, self.tail)
        return PairRows(comparison, features, rough, ranks, np.arange(len(keys)))


def _fixed_points(*_: object) -> NoReturn:
    raise NotImplementedError("These test points are fixed.")
