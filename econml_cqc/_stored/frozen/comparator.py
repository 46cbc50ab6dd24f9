"""A comparator between two arms, and the three questions that it answers."""

from dataclasses import dataclass

import numpy as np

from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._stored.frozen.cells import Cell, Cells, members
from econml_cqc._stored.frozen.covariances import MeanCorrection, Sandwich, rank_weights
from econml_cqc._stored.frozen.reach import Limits
from econml_cqc._surface.features import Features
from econml_cqc._surface.query import Query
from econml_cqc._surface.reference import Reference
from econml_cqc._surface.stage import Curve

_FORMAT_1_PARTS, _FORMAT_1_PARTS_FOR_COUNTS = 2, 8
"""Fits in format 1 cut each step of the table into so many."""
FLATTEST = 0.05
"""The least slope of g by which anything is divided. Conventional."""
_NARROWEST_STEP = 0.05
"""In standard deviations: the least half-width over which a tie's slope is taken."""
_ROUNDING_DOWN, _MOST_ROUNDING_DOWN = 6, 0.3
"""A count's g is lowered by 6/√n of a step: about a standard error, where steps hold a fifth of
the rows. So it vanishes with the noise that it offsets."""
_BISECTIONS, _LEAST_MARGIN = 48, 1e-3


@dataclass(frozen=True)
class Comparator:
    """g from an earlier arm, called untreated here, to a later one. The reverse is its inverse."""

    curve: Curve
    features: Features
    reference: Reference
    unfolded: tuple[OutcomeScale, OutcomeScale]
    sees_ties: bool
    span: tuple[float, float]
    """The range of the test points."""
    n_rows: int
    sandwich: Sandwich | None = None
    cells: Cells | None = None
    cells_answer: bool = True
    """Whether, where X is one of the cells, the answer is model-free and the curve is not read."""
    population: Cell | None = None
    """The two distributions over everyone."""
    mean: MeanCorrection | None = None
    """What the outcomes' own average adds to the mean effect that the curve implies."""
    nodes: np.ndarray | None = None
    """Ranks at which the mean is integrated. Fits in format 1 have none."""
    limits: Limits | None = None
    """What the curve cannot answer. The methods here ignore it; `limits.py` applies it."""

    @property
    def scales(self) -> tuple[OutcomeScale, OutcomeScale]:
        """The scales that the curve maps between."""
        untreated, treated = self.unfolded
        return self.unfolded if self.sees_ties else (untreated.plain(), treated.plain())

    def outcomes(self, query: Query) -> tuple[np.ndarray, np.ndarray]:
        """The matching outcomes, or their means, under the query's first and second arm."""
        cells = self.cells_for(query)
        if cells is None:
            return self.modelled(query)
        first, second = np.empty((2, *query.values.shape))
        for code, rows in members(self.cell_of(query)).items():
            part = query[rows, slice(None)]
            if code < 0:
                first[rows], second[rows] = self.modelled(part)
                continue
            values, place = np.unique(part.values, return_inverse=True)
            found = cells.cells[code].outcomes(query.kind, values, query.reverse)
            first[rows], second[rows] = (own[0, place].reshape(len(rows), -1) for own in found)
        return first, second

    def cells_for(self, query: Query) -> Cells | None:
        if query.answered_by == "fit":
            return self.cells if self.cells_answer else None
        everyone = Cells(np.zeros((1, 0)), (self.everyone(),), independent=True)
        return everyone if query.answered_by == "everyone" else self.cells

    def everyone(self) -> Cell:
        if self.population is None:
            raise ValueError(
                "This fit was stored without its model-free distributions. Pass X, fit again, or "
                "call refit_final() if it was made with cache_values=True."
            )
        return self.population

    def cell_of(self, query: Query) -> np.ndarray:
        """(n,): each row's place in `cells_for`, or −1."""
        cells = self.cells_for(query)
        if cells is None or query.answered_by == "everyone":
            return np.full(len(query.values), -1 if cells is None else 0)
        return cells.locate(self.features.featurize(query.modifiers))

    def ranks(self, query: Query) -> np.ndarray:
        """(n, m): the CDF of the query's first arm at its y0."""
        ranks, cells = np.empty(query.values.shape), self.cells_for(query)
        for code, rows in members(self.cell_of(query)).items():
            part = query[rows, slice(None)]
            if cells is not None and code >= 0:
                own = cells.cells[code].arms[query.reverse].estimate()
                ranks[rows] = own.cdf(part.values.ravel()).reshape(len(rows), -1)
                continue
            features = self.features(part.modifiers)
            untreated = self.unfolded[0].interval(part.values)[1]
            if query.reverse:
                untreated = self.scales[0].fold(self.match(part, features)[0])
                untreated = self.unfolded[0].interval(untreated)[1]
            table = self.reference.table(part.modifiers, features)
            ranks[rows] = tables.cdf(table, untreated, self.reference.levels)
        return ranks

    def modelled(
        self, query: Query, features: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`outcomes` by the curve, at the query's own features unless others are given."""
        if query.kind == "y0":
            other = self.scales[0 if query.reverse else 1]
            return query.values, other.fold(self._match_outcomes(query, features)[1])
        features = self.features(query.modifiers) if features is None else features
        table = self.reference.table(query.modifiers, features)
        matched = self.match(query, features, table)
        first, second = (scale.fold(t) for scale, t in zip(self.scales, matched, strict=True))
        if query.kind == "mean":
            weights = tables.trapezoid_weights(self.mean_levels())[:, None]
            first, second = first @ weights, second @ weights
            if self.mean is not None:
                second += self.mean(features, table)[:, None]
        return (second, first) if query.reverse else (first, second)

    def effect(self, query: Query) -> np.ndarray:
        first, second = self.outcomes(query)
        return second - first

    def match(
        self, query: Query, features: np.ndarray, table: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points (t, curve(t)) at which the query is answered. The mean gets a row of nodes."""
        if query.kind != "y0":
            levels = query.values if query.kind == "quantile" else self.mean_levels()[None]
            table = self.reference.table(query.modifiers, features) if table is None else table
            untreated = self.untreated(table, levels)
            return untreated, self.curve(features, untreated)
        given, found = self._match_outcomes(query, features)
        return (found, given) if query.reverse else (given, found)

    def untreated(self, table: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Quantiles from reference tables, on the curve's scale."""
        quantiles = tables.quantile(table, levels, self.reference.levels)
        return quantiles if self.sees_ties else self.unfolded[0].narrow(quantiles)

    def mean_levels(self) -> np.ndarray:
        if self.nodes is not None:
            return self.nodes
        levels = self.reference.levels
        counts = any(scale.isolated.any() for scale in self.unfolded)
        parts = _FORMAT_1_PARTS_FOR_COUNTS if counts else _FORMAT_1_PARTS
        nodes = np.linspace(0, len(levels) - 1, parts * (len(levels) - 1) + 1)
        return np.interp(nodes, np.arange(len(levels)), levels)

    def mean_slopes(
        self, features: np.ndarray, untreated: np.ndarray, treated: np.ndarray, ranks: np.ndarray
    ) -> np.ndarray:
        """How each row's mean effect moves with theta, and with the errors at those ranks."""
        form, (first, second), levels = self.curve.form, self.scales, self.mean_levels()
        slope: np.ndarray | float = second.scale
        if not second.is_linear:
            step = np.maximum(second.step_width(treated), _NARROWEST_STEP)
            slope = (second.fold(treated + step) - second.fold(treated - step)) / (2 * step)
        weights = tables.as_points(slope * tables.trapezoid_weights(levels), len(features))
        of_curve = form.jacobian(form.encode(features), untreated, weights)
        change = np.diff(second.fold(treated) - first.fold(untreated), axis=1)
        return np.hstack([of_curve, -change @ rank_weights(ranks, (levels[1:] + levels[:-1]) / 2)])

    def _match_outcomes(
        self, query: Query, features: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The query's y0 on the curve's scale, and its match in the other arm."""
        own, other = self.scales[::-1] if query.reverse else self.scales
        curve, plain = self.curve, self.features
        given = tables.as_points(own.interval(query.values)[1], len(query.values))
        if features is None and not (query.reverse or plain.derived):
            # The commonest query standardises in passing, which saves a copy of X.
            values, units = plain.featurize(query.modifiers), (plain.centre, plain.scale)
            found = curve.form.predict_in_units(curve.theta, values, units, given)
        else:
            features = plain(query.modifiers) if features is None else features
            found = self._invert(features, given) if query.reverse else curve(features, given)
        # Where two ranks are equal, as under no effect on counts, noise alone would otherwise
        # tip g a whole step up half of the time.
        if other.isolated.any():
            share = min(_MOST_ROUNDING_DOWN, _ROUNDING_DOWN / np.sqrt(self.n_rows))
            found = found - share * other.step_width(found)
        return given, found

    def _invert(self, features: np.ndarray, treated: np.ndarray) -> np.ndarray:
        form, theta = self.curve.form, self.curve.theta
        rows = form.encode(features)
        margin = (self.span[1] - self.span[0]) / 2 + _LEAST_MARGIN
        ends = np.array([self.span[0] - margin, self.span[1] + margin])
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
