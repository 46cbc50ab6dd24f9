"""The fitted surface: the untreated quantiles q̂₀(u | x), and the curve ĝ that gives q̂₁ = ĝ∘q̂₀."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._surface.features import Features
from econml_cqc._surface.query import Query
from econml_cqc._surface.reference import Reference
from econml_cqc._surface.stage import Curve

_EVEN_NODES, _EVEN_NODES_WITH_TIES = 17, 201
"""Where outcomes jump, no step of the mean's integral spans more than 0.5% of the ranks."""
FLATTEST = 0.05
"""The least slope of g by which anything is divided. Conventional."""
_ROUNDING_DOWN, _MOST_ROUNDING_DOWN = 6, 0.3
"""A count's g is lowered by 6/√n of a step: about a standard error, where steps hold a fifth of
the rows. So it vanishes with the noise that it offsets."""
_BISECTIONS, _LEAST_MARGIN = 48, 1e-3


@dataclass(frozen=True)
class Surface:
    """From an earlier arm, called untreated here, to a later one. The reverse is its inverse."""

    curve: Curve
    features: Features
    reference: Reference
    unfolded: tuple[OutcomeScale, OutcomeScale]
    sees_ties: bool
    span: tuple[float, float]
    """The range of the test points."""
    n_rows: int

    @property
    def scales(self) -> tuple[OutcomeScale, OutcomeScale]:
        """The scales that the curve maps between."""
        untreated, treated = self.unfolded
        return self.unfolded if self.sees_ties else (untreated.plain(), treated.plain())

    def at(self, modifiers: np.ndarray, stretch: int = 0) -> "SurfaceAt":
        """See `Box` for `stretch`."""
        return SurfaceAt(self, modifiers, self.features(modifiers, stretch))

    def outcomes(self, query: Query) -> np.ndarray:
        """(2, n, m): the matching outcomes, or their means, in the query's two arms."""
        return self.at(query.modifiers).outcomes(query)


@dataclass(frozen=True)
class SurfaceAt:
    """The surface at n rows of X. Outcomes are on the curve's scales unless said otherwise."""

    surface: Surface
    modifiers: np.ndarray
    features: np.ndarray
    known_table: np.ndarray | None = None
    """The untreated distribution at these rows, if it has been worked out already."""

    @cached_property
    def table(self) -> np.ndarray:
        if self.known_table is not None:
            return self.known_table
        return self.surface.reference.table(self.modifiers, self.features)

    def outcomes(self, query: Query) -> np.ndarray:
        surface = self.surface
        if query.kind == "y0":
            given = self.given(query)
            return self.matched(query, self.inverse(given) if query.reverse else self.curve(given))
        if query.kind == "quantile":
            return self.folded(self.quantiles(query.values))[query.order]
        nodes = integration_nodes(surface.reference.levels, surface.unfolded)
        means = self.folded(self.quantiles(nodes)) @ tables.trapezoid_weights(nodes)
        return means[query.order, :, None]

    def given(self, query: Query) -> np.ndarray:
        """The query's y0, at the top of any tie."""
        unfolded = self.surface.scales[query.reverse].interval(query.values)[1]
        return tables.as_points(unfolded, len(query.values))

    def matched(self, query: Query, match: np.ndarray) -> np.ndarray:
        """(2, n, m) in the data's units: the query's y0, and its match in the other arm."""
        scale = self.surface.scales[not query.reverse]
        # Where two ranks are equal, as under no effect on counts, noise alone would otherwise
        # tip g a whole step up half of the time.
        if scale.isolated.any():
            share = min(_MOST_ROUNDING_DOWN, _ROUNDING_DOWN / np.sqrt(self.surface.n_rows))
            match = match - share * scale.step_width(match)
        return np.array([query.values, scale.fold(match)])

    def untreated(self, levels: np.ndarray) -> np.ndarray:
        """q̂₀ at levels (n, m) or (m,)."""
        quantiles = self._unfolded_untreated(levels)
        return quantiles if self.surface.sees_ties else self.surface.unfolded[0].narrow(quantiles)

    def curve(self, untreated: np.ndarray) -> np.ndarray:
        return self.surface.curve(self.features, untreated)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """(2, n, m): q̂₀ and q̂₁."""
        untreated = self.untreated(levels)
        return np.array([untreated, self.curve(untreated)])

    def unfolded_quantiles(self, levels: np.ndarray) -> np.ndarray:
        """`quantiles` at increasing levels, with ties spread out whatever the curve's scales."""
        surface, quantiles = self.surface, self.quantiles(levels)
        if not surface.sees_ties:
            quantiles[0] = self._unfolded_untreated(levels)
            quantiles[1] = self.spread_out(quantiles[1], arm=1)
        if not getattr(surface.curve.form, "monotone", False):
            quantiles[1].sort(axis=1)
        return quantiles

    def folded(self, both: np.ndarray) -> np.ndarray:
        """(2, n, m), in the data's units."""
        return np.array([scale.fold(t) for scale, t in zip(self.surface.scales, both, strict=True)])

    def rank(self, unfolded: np.ndarray) -> np.ndarray:
        """The inverse of q̂₀, at outcomes on the unfolded scale."""
        return tables.cdf(self.table, unfolded, self.surface.reference.levels)

    def rank_of(self, query: Query) -> np.ndarray:
        """Of the query's y0, in its own arm."""
        if query.reverse:
            return self.rank(self.spread_out(self.inverse(self.given(query))))
        return self.rank(self.surface.unfolded[0].interval(query.values)[1])

    def spread_out(self, values: np.ndarray, arm: int = 0) -> np.ndarray:
        """From the curve's scale to the unfolded one."""
        surface = self.surface
        if surface.sees_ties:
            return values
        return surface.unfolded[arm].interval(surface.scales[arm].fold(values))[1]

    def inverse(self, treated: np.ndarray) -> np.ndarray:
        """The inverse of the curve."""
        form, theta, span = self.surface.curve.form, self.surface.curve.theta, self.surface.span
        rows = form.encode(self.features)
        margin = (span[1] - span[0]) / 2 + _LEAST_MARGIN
        ends = np.array([span[0] - margin, span[1] + margin])
        low, high = (np.full(treated.shape, end) for end in ends)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            reached = form.predict(theta, rows, middle) >= treated
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        # Past the bracket, carry on at the curve's overall slope.
        at_ends = form.predict(theta, rows, tables.as_points(ends, len(rows)))
        slope = np.maximum(np.diff(at_ends) / np.diff(ends), FLATTEST)
        beyond = np.minimum(treated - at_ends[:, :1], 0) + np.maximum(treated - at_ends[:, 1:], 0)
        return high + beyond / slope

    def _unfolded_untreated(self, levels: np.ndarray) -> np.ndarray:
        if len(self.table) < len(self.features):
            levels = tables.as_points(levels, len(self.features))
        return tables.quantile(self.table, levels, self.surface.reference.levels)


def integration_nodes(levels: np.ndarray, scales: tuple[OutcomeScale, OutcomeScale]) -> np.ndarray:
    """Ranks for the trapezoid rule: the reference's own, and even ones between them.

    One step of the reference can span most of the ranks, across a tie, while the other arm varies
    inside it. The even ranks bound every step's width, and are closer where outcomes jump.
    """
    tied = any(len(scale.values) for scale in scales)
    return np.union1d(levels, np.linspace(0, 1, _EVEN_NODES_WITH_TIES if tied else _EVEN_NODES))
