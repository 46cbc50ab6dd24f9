"""What a check of a fit needs of its design: each row's scores, and draws from its models."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from econml_cqc._designs.base import Design
from econml_cqc._designs.options import Options
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.crossfit import CrossFit, covariates_of
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._nuisance.survival.grid import TimeGrid


@dataclass(frozen=True)
class RowScores:
    """The design's terms for two arms, with the sampling weights and the population in them."""

    scores: tuple[Any, Any]
    scales: tuple[OutcomeScale, OutcomeScale]
    mass: np.ndarray
    """(n,): each row's expected weight given its covariates, which is never negative."""

    @property
    def weight(self) -> np.ndarray:
        """(n,): its doubly robust weight, which may be."""
        return self.scores[0].target_weight

    def cdf(self, side: int, values: np.ndarray, strict: bool = False) -> np.ndarray:
        """Each row's term of the estimate of P(Y ≤ value), or of P(Y < value): (n, m)."""
        low, high = self.scales[side].interval(values)
        return self.scores[side].cdf(np.nextafter(low, -np.inf) if strict else high)


@dataclass(frozen=True)
class FollowUp:
    """Each row's distribution of the censoring time, in its own arm."""

    grid: TimeGrid
    curves: np.ndarray
    """(n, bins): the chance of being followed past the end of each bin."""

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """(n,): censoring times. Those who outlast the horizon are censored at it."""
        edges, n = self.grid.edges, len(self.curves)
        passed = (self.curves > rng.random((n, 1))).sum(axis=1)
        place = np.minimum(passed, len(edges) - 2)
        early = np.where(self.grid.single[place] | (passed > place), 0, rng.random(n))
        return edges[place + 1] - early * np.diff(edges)[place]


@dataclass(frozen=True)
class Compliance:
    """Who complies, as far as the models tell. The instrument is 1 where it leads to arm 1."""

    instrument: np.ndarray
    arm: np.ndarray
    offer: np.ndarray
    """(n,): the chance that the instrument is 1."""
    uptake: np.ndarray
    """(n, 2): the chance of arm 1 at each value of the instrument."""

    def draw_compliers(self, rng: np.random.Generator) -> np.ndarray:
        """A mask, drawn given each row's instrument and arm. The rest keep their arm regardless."""
        stays = np.where(self.arm, self.uptake[:, 0], 1 - self.uptake[:, 1])
        moves = np.maximum(self.uptake[:, 1] - self.uptake[:, 0], 0)
        return (self.arm == self.instrument) & (rng.random(len(moves)) * (moves + stays) < moves)


@dataclass(frozen=True, repr=False)
class RowModels:
    """For the rows that have out-of-fold nuisances. Arms are given by position."""

    design: Design
    sample: Any
    models: CrossFit
    options: Options

    def scores(self, arms: tuple[int, int], overlap: bool) -> RowScores:
        """`overlap` weighs rows by their propensities, in a design that has such weights."""
        sample, pair = self.sample, (min(arms), max(arms))
        given = sample.propensity if overlap else None
        found = self.design.compare(sample, pair, self.options, given).normalised()
        by_arm = dict(zip(pair, (found.untreated, found.treated), strict=True))
        first, second = arms
        scales = sample.scales[first], sample.scales[second]
        return RowScores((by_arm[first], by_arm[second]), scales, found.mass)

    def times(self, arm: int, levels: np.ndarray) -> np.ndarray:
        """Quantiles of a censored time, which run on past the horizon along the model's tail."""
        scale = self.sample.scales[arm]
        unbounded = replace(scale, bounds=(scale.bounds[0], np.inf))
        return unbounded.fold(tables.quantile(self.sample.tables[arm], levels))

    def follow_up(self) -> FollowUp:
        data = self.sample.data
        return FollowUp(
            self.sample.grid, self.models.predict(covariates_of(data), arm=data.arm)[-1]
        )

    def compliance(self) -> Compliance:
        sample = self.sample
        return Compliance(sample.instrument, sample.data.arm, sample.offer, sample.uptake)

    def noncomplier_outcomes(self, levels: np.ndarray) -> np.ndarray:
        """(n,): a quantile for each row, of those who are in its arm whatever the instrument."""
        by_arm = [
            scale.fold(tables.quantile(table, levels[:, None]))[:, 0]
            for scale, table in zip(self.sample.scales, self.sample.noncompliers, strict=True)
        ]
        return np.choose(self.sample.data.arm, by_arm)
