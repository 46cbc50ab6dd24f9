"""What a check of a fit needs of its design: each row's scores, and draws from its models."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from econml_cqc._designs import missing
from econml_cqc._designs.options import Options
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._nuisance.scale import OutcomeScale

Sources = dict[str, np.ndarray]
"""New values for some arguments of `fit`: for each row, another row that has its value."""


@dataclass(frozen=True)
class RowScores:
    """The design's terms for two arms, with the sampling weights and the population in them."""

    scores: tuple[Any, Any]
    scales: tuple[OutcomeScale, OutcomeScale]
    mass: np.ndarray
    """(n,): each row's expected weight given its covariates, which is never negative."""

    @property
    def weight(self) -> np.ndarray:
        """(n,): each row's doubly robust weight in the population; it can be negative."""
        return self.scores[0].target_weight

    def cdf(self, side: int, values: np.ndarray, strict: bool = False) -> np.ndarray:
        """Each row's term of the estimate of P(Y ≤ value), or of P(Y < value): (n, m)."""
        low, high = self.scales[side].interval(values)
        return self.scores[side].cdf(np.nextafter(low, -np.inf) if strict else high)


@dataclass(frozen=True)
class Simulator:
    """Draws data from the fitted models, for the rows that have out-of-fold nuisances.

    This one is for a treatment that depends on the covariates, and outcomes that are not censored.
    """

    sample: Any

    def placebo(self, rng: np.random.Generator) -> Sources:
        """A new assignment that is as confounded as the real one, and cannot have an effect."""
        steps = np.cumsum(self.sample.propensity, axis=1)[:, :-1]
        drawn = (rng.random((len(steps), 1)) > steps).sum(axis=1)
        return {"T": rows_with(drawn, self.sample.data.arm)}

    def assignment(self, rng: np.random.Generator) -> tuple[Sources, np.ndarray]:
        """Under which to plant an effect; and a mask of the rows that the effect is about."""
        return {}, np.full(len(self.sample), True)

    def quantiles(self, arm: int, levels: np.ndarray) -> np.ndarray:
        """(n, m): of each row's outcome in that arm, whether or not it would be seen."""
        return self.sample.scales[arm].fold(tables.quantile(self.sample.tables[arm], levels))

    def recorded(
        self, outcome: np.ndarray, compared: np.ndarray, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """What the data would hold, by argument of `fit`, if the compared rows had that outcome."""
        return {"Y": np.where(self.sample.data.seen, outcome, np.nan)}


def rows_with(drawn: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """For each drawn code, the first row that has it."""
    return np.unique(codes, return_index=True)[1][drawn]


@dataclass(frozen=True, repr=False)
class RowModels:
    """For the rows that have out-of-fold nuisances. Arms are given by position."""

    design: Any
    sample: Any
    models: CrossFit
    options: Options

    plain_aipw: ClassVar[bool] = False
    """Whether the scores follow from the arms' propensities and distributions alone."""

    def scores(self, arms: tuple[int, int], overlap: bool) -> RowScores:
        """`overlap` weighs rows by their propensities, in a design that has such weights."""
        sample, pair = self.sample, (min(arms), max(arms))
        given = sample.propensity if overlap else None
        comparison = self.design.compare(sample, pair, self.options, given).normalised()
        by_arm = dict(zip(pair, (comparison.untreated, comparison.treated), strict=True))
        first, second = arms
        scales = sample.scales[first], sample.scales[second]
        return RowScores((by_arm[first], by_arm[second]), scales, comparison.mass)

    def assignment_residuals(self, arm: int) -> np.ndarray:
        """(n,): what is as good as random given the covariates, less its fitted chance."""
        return (self.sample.data.arm == arm) - self.sample.propensity[:, arm]

    @property
    def seen_weight(self) -> np.ndarray:
        """(n,): 0 for a missing outcome, and else one over its chance of being seen."""
        return missing.seen_weight(self.sample)

    def simulator(self) -> Simulator:
        return Simulator(self.sample)


class AIPWRowModels(RowModels):
    plain_aipw = True
