"""The answers of a fit in format 1 or 2, behind the interface that the queries use."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from econml_cqc._designs.limits import Limits
from econml_cqc._designs.sample import Pair
from econml_cqc._inference.answers import Answers, Columns, Measure, Side, critical_value
from econml_cqc._nuisance.table import as_points
from econml_cqc._stored.frozen import distributions, estimates, hypotheses
from econml_cqc._stored.frozen.comparator import Comparator
from econml_cqc._stored.frozen.fitted import TESTS, OldFit, comparator_for
from econml_cqc._stored.frozen.laws import Z95, Bounds, Law, total
from econml_cqc._stored.frozen.limits import by_limits, reported
from econml_cqc._surface.query import Query
from econml_cqc.statistics import Distribution


@dataclass(frozen=True)
class OldAnswers(Answers):
    fit: OldFit

    @property
    def has_intervals(self) -> bool:
        return self.fit.has_errors

    def outcomes(self, query: Query) -> np.ndarray:
        comparator = self._comparator(query)
        return estimates.evaluate(self.fit, query, lambda part: reported(comparator, part))

    def ranks(self, query: Query) -> np.ndarray:
        return self._comparator(query).ranks(query)

    def uncertainty(self, query: Query) -> estimates.LawUncertainty:
        return estimates.LawUncertainty(self.fit, query)

    def average_interval(self, arm: int, alpha: float) -> tuple[float, float]:
        z, mean = critical_value(alpha), self.fit.ate[arm - 1]
        margin = z * self.fit.ate_stderr[arm - 1]
        if (limits := self.fit.comparators[0, arm].limits) and np.isfinite(margin):
            # The standard error holds the widening for a 95% interval.
            margin *= limits.widened(z) / z * Z95 / limits.widened(Z95)
        return float(mean - margin), float(mean + margin)

    def statistic(self, query: Query, measure: Measure, alpha: float) -> Columns:
        outcomes, effects = self._statistic(query, measure)
        return {"untreated": outcomes[:, 0], "treated": outcomes[:, 1], **effects.columns(alpha)}

    def contrast(self, first: Side, second: Side, alpha: float) -> Columns:
        # Means in cells have exact errors of their own, which anything else shares only by draws.
        kinds = {(q.kind, frozenset(q.pair), q.answered_by) for q, _ in (first, second)}
        alike = len(kinds) == 1 and first[1] is None and second[1] is None

        def effects(query: Query, measure: Measure | None) -> Effects:
            if measure is not None:
                return self._statistic(query, measure)[1]
            law = self.uncertainty(query).whole_law(not alike) if self.has_intervals else None
            return Effects(self.effects(query).ravel(), law)

        return effects(*first).less(effects(*second)).columns(alpha)

    def distributions(
        self, query: Query, pairs: list[Pair], alpha: float, uniform: bool
    ) -> np.ndarray:
        def function(batch: Distribution) -> np.ndarray:
            read = batch.cdf if query.kind == "y0" else batch.quantile
            return np.column_stack([read(value) for value in query.values[0]])

        measure, z = Measure(function, of_ranks=True), critical_value(alpha)
        by_pair = [self._measure_rows(replace(query, pair=pair), measure) for pair in pairs]
        laws = [row.law for rows, _ in by_pair for row in rows if row.law is not None]
        if uniform and laws:
            z = estimates.band_critical_value(self.fit, laws, alpha)
        blocks: list[np.ndarray] = []
        for rows, place in by_pair:
            effects = [Effects(row.estimates.ravel(), row.law) for row in rows]
            block = np.array([[effect.estimate, *effect.bounds(z)] for effect in effects])
            blocks.append(block.reshape(len(rows), 3, 2, -1)[place][:, :, bool(blocks) :])
        table = np.concatenate(blocks, axis=2).transpose(1, 0, 2, 3)
        if query.kind == "y0":
            table[1:] = np.clip(table[1:], 0, 1)
        return table

    def can_test(self, name: str, pair: Pair) -> bool:
        return hypotheses.is_testable(self.fit.comparators[pair], name)

    def test(self, name: str, pair: Pair) -> Any:
        return hypotheses.run_test(self.fit.comparators[pair], name, self.fit.rng(TESTS))

    def in_cells(self, query: Query) -> np.ndarray:
        return self._comparator(query).cell_of(query) >= 0

    def has_cells(self, query: Query) -> bool:
        return self._comparator(query).cells_for(query) is not None

    def cell_rows(self, query: Query) -> np.ndarray:
        comparator = self._comparator(query)
        cells = comparator.cells_for(query)
        sizes = [min(arm.rows for arm in cell.arms) for cell in cells.cells] if cells else []
        return np.array([*sizes, np.nan])[comparator.cell_of(query)]

    def limits(self, row: Query) -> Limits | None:
        for _, limits, _ in by_limits(self._comparator(row), row[slice(1), slice(None)]):
            return Limits(**vars(limits))
        return None

    @property
    def has_population(self) -> bool:
        return all(pair.population is not None for pair in self.fit.comparators.values())

    def population(self, pair: Pair) -> tuple[Distribution, Distribution]:
        everyone = self.fit.comparators[pair].everyone()
        first, second = (arm.estimate() for arm in everyone.arms)
        one, other = (Distribution(d.values.ravel(), d.levels.ravel()) for d in (first, second))
        return one, other

    def surface(self, pair: Pair) -> Comparator:
        return self.fit.comparators[pair]

    def loss_points(self, query: Query, guide: Answers | None) -> tuple[np.ndarray, np.ndarray]:
        comparator = self._comparator(query)
        scale = comparator.unfolded[0]
        if guide is None and not self.has_cells(query):
            y0, g = comparator.match(query, comparator.features(query.modifiers))
            return scale.narrow(y0) if comparator.sees_ties else y0, comparator.scales[1].fold(g)
        # Only a choice among new fits has a guide. In cells, the cells' own g is scored.
        y0, g = comparator.outcomes(replace(query, kind="y0", values=comparator.outcomes(query)[0]))
        return as_points(scale.plain().interval(y0)[1], len(g)), g

    def _comparator(self, query: Query) -> Comparator:
        return comparator_for(self.fit.comparators, query)

    def _statistic(self, query: Query, measure: Measure) -> tuple[np.ndarray, "Effects"]:
        """Its value in each arm, (n, 2), and the difference."""
        rows, place = self._measure_rows(query, measure)
        outcomes = np.array([row.estimates[:, 0] for row in rows])[place]
        laws = [
            row.law.combined(np.outer(place == k, [-1.0, 1.0]))
            for k, row in enumerate(rows)
            if row.law is not None
        ]
        return outcomes, Effects(outcomes[:, 1] - outcomes[:, 0], total(laws) if laws else None)

    def _measure_rows(self, query: Query, measure: Measure) -> tuple[list, np.ndarray]:
        """For each distinct row of X; and each row's place among those."""
        _, firsts, place = np.unique(query.modifiers, True, True, axis=0)
        rows = (query[[row], slice(None)] for row in firsts)
        return [distributions.measure(self.fit, row, measure) for row in rows], place.ravel()


@dataclass(frozen=True)
class Effects:
    estimate: np.ndarray
    law: Law | None

    def less(self, other: "Effects") -> "Effects":
        if self.law is None or other.law is None:
            return Effects(self.estimate - other.estimate, None)
        sizes = len(self.estimate), len(other.estimate)
        first, second = (
            sparse.eye_array(size, format="csr")[np.arange(max(sizes)) % size] for size in sizes
        )
        law = total([self.law.combined(first), other.law.combined(-second)])
        return Effects(self.estimate - other.estimate, law)

    def bounds(self, z: float) -> Bounds:
        if self.law is None:
            return self.estimate * np.nan, self.estimate * np.nan
        lower, upper = self.law.bounds(z)
        return np.fmin(lower, self.estimate), np.fmax(upper, self.estimate)

    def columns(self, alpha: float) -> Columns:
        lower, upper = self.bounds(critical_value(alpha))
        stderr = np.ptp(self.bounds(Z95), axis=0) / (2 * Z95)
        return {"effect": self.estimate, "stderr": stderr, "lower": lower, "upper": upper}
