"""Estimates and draws at rows of X that are in no cell."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from econml_cqc._designs.limits import Limits
from econml_cqc._inference.cdfs import CDFs
from econml_cqc._inference.draws import Compared, Draws
from econml_cqc._inference.holding import FINE_RANKS, Held, Tolerances
from econml_cqc._inference.projection import Projection
from econml_cqc._inference.sandwich import Sandwich
from econml_cqc._inference.sites import Sites
from econml_cqc._inference.support import Support
from econml_cqc._surface.query import Query
from econml_cqc._surface.surface import Surface
from econml_cqc.statistics import Distribution


@dataclass(frozen=True)
class AlongSurface:
    """A surface alone, or with the projection that corrects it."""

    surface: Surface
    limits: Limits | None = None
    projection: Projection | None = None
    tolerances: Tolerances | None = None
    sandwich: Sandwich | None = None
    support: Support | None = None

    @property
    def is_chained(self) -> bool:
        """Whether the later arm's distribution is only g of the earlier's, with no correction."""
        return self.tolerances is None or not self.tolerances.holds_effect

    @property
    def has_errors(self) -> bool:
        return self.projection is not None and self.projection.errors is not None

    @property
    def of_risks(self) -> bool:
        """Whether the estimate is the corrected CDF itself. A smooth g cannot follow the step of a
        binary outcome, so the surface is then only an offset in the projection."""
        binary = all(scale.is_binary for scale in self.surface.unfolded)
        return binary and self.tolerances is not None and self.tolerances.holds_effect

    def outcomes(self, query: Query) -> np.ndarray:
        """(2, n, m)."""
        held = self._held(query)
        if held is None or not (held.tolerances.holds_effect or query.kind == "quantile"):
            return self.surface.outcomes(query)
        outcomes = self.corrected(query) if self.of_risks else held.outcomes(query)
        if self.support is not None and held.projection.denominator is not None:
            # A population that is estimated, as compliers are, does not exist there.
            outcomes[int(query.kind == "y0") :, self.support.lacking(held.at.features)] = np.nan
        return outcomes

    def corrected(self, query: Query) -> np.ndarray:
        """(2, n, m): what the draws are centred on."""
        if self.sandwich is not None:
            return self.outcomes(query)
        at = self.surface.at(query.modifiers)
        if query.kind == "mean" and not self.of_risks:
            return self._projection.means_at(at).values.cumsum(axis=0)[query.order, :, None]
        return self._projection.sites(at).outcomes(query)

    def ranks(self, query: Query) -> np.ndarray:
        """(n, m)."""
        held, at = self._held(query), self.surface.at(query.modifiers)
        return at.rank_of(query) if held is None else held.ranks(query)

    def cdfs(self, row: Query) -> list[CDFs]:
        """The estimates of the earlier and the later arm's."""
        if self.of_risks:
            return [self.sites(row.modifiers).estimate(arm) for arm in (0, 1)]
        if held := self._held(row):
            return held.cdfs()
        quantiles = np.sort(self.surface.at(row.modifiers).quantiles(FINE_RANKS))
        by_arm = zip(quantiles, self.surface.scales, strict=True)
        return [CDFs.of(values, FINE_RANKS[None], scale) for values, scale in by_arm]

    def sites(self, modifiers: np.ndarray) -> Sites:
        return self._projection.sites(self.surface.at(modifiers))

    def tested_sites(self, modifiers: np.ndarray) -> tuple[Sites, np.ndarray]:
        """The sites of a test, and the terms in x along which the arms' gap is corrected."""
        at, projection = self.surface.at(modifiers), self._projection
        terms = replace(projection.basis, finer=())(at.modifiers, at.features, extrapolate=True)
        return projection.sites(at, in_contrasts=True), terms

    def drawn_distributions(self, row: Query, tails: bool) -> tuple[list, np.ndarray]:
        """As `Sites.distributions`."""
        at, sites = self.surface.at(row.modifiers), self.sites(row.modifiers)
        if self.sandwich is not None:
            pair: list[Distribution] = self.sandwich.distributions(at, sites.drawn(0, 0, tails))
            return [pair], np.array(False)
        leaning, unbounded = sites.distributions(tails)
        return leaning, unbounded | self._lacking(at.features)

    def draws(self, query: Query, estimates: np.ndarray, pooled: bool) -> Compared:
        """Flattened. If they are to be `pooled` over rows, an outcome that has no bounds at some x
        is given those of the data, so that a few such rows do not leave the average unbounded."""
        at = self.surface.at(query.modifiers)
        if self.sandwich is not None:
            return self.sandwich.draws(at, self._projection, query)
        if query.kind == "mean" and not self.of_risks:
            first, second = self._projection.means_at(at).draws(query.reverse)
        else:
            first, second = self._projection.sites(at).draws(query)
        lacking = np.repeat(self._lacking(at.features), query.values.shape[1])[:, None]
        first = first if query.kind == "y0" else first.opened(lacking, lacking)
        second = second.opened(lacking, lacking)
        if not pooled:
            return Compared(first, self._across_edges(query, second))
        least, most = self._tolerances.reach
        reached = [(np.fmin(least, e), np.fmax(most, e)) for e in estimates.reshape(2, -1, 1)]
        return Compared(first.clipped(*reached[0]), second.clipped(*reached[1]))

    def uninformed(self, modifiers: np.ndarray) -> np.ndarray:
        """(n,): where an arm has no rows, or the population's size may be 0."""
        unknown = np.full(len(modifiers), False)
        if self.support is not None and len(self.support.columns):
            unknown = self._lacking(self.surface.features(modifiers))
        if self.support is not None and self._projection.denominator is not None:
            held = Held(self.surface.at(modifiers), self._projection, self._tolerances)
            unknown |= held.denominator[1] == 0
        return unknown

    def _lacking(self, features: np.ndarray) -> np.ndarray:
        return (
            np.full(len(features), False)
            if self.support is None
            else self.support.lacking(features)
        )

    def _across_edges(self, query: Query, second: Draws) -> Draws:
        """A box's edges and a tree's values are estimates too. The draws are widened to hold under
        the largest and the smallest that are plausible (Berger and Boos, 1994)."""
        features = self.surface.features
        if features.structure is None or not features.structure.n_found:
            return second
        widest, narrowest = (features(query.modifiers, stretch) for stretch in (1, -1))
        rows = np.flatnonzero((widest != narrowest).any(axis=1))
        if not len(rows):
            return second
        near, changes = query.rows(rows), np.zeros((3, *query.values.shape))
        for k, stretch in enumerate((0, 1, -1)):
            changes[k, rows] = np.diff(
                self.surface.at(near.modifiers, stretch).outcomes(near), 1, 0
            )
        changes = (changes - changes[0]).reshape(3, -1, 1)
        return replace(second, low=second.low + changes.min(0), high=second.high + changes.max(0))

    def _held(self, query: Query) -> Held | None:
        if self.projection is None or self.tolerances is None:
            return None
        return Held(self.surface.at(query.modifiers), self.projection, self.tolerances)

    @property
    def _projection(self) -> Projection:
        if self.projection is None:
            raise ValueError("This model has no intervals. Refit with inference='bootstrap'.")
        return self.projection

    @property
    def _tolerances(self) -> Tolerances:
        return cast(Tolerances, self.tolerances)
