"""The outcomes at which a cell keeps its CDF, and sums of indicators there."""

from dataclasses import dataclass

import numpy as np

from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._nuisance.table import tail_dense
from econml_cqc._numeric.arrays import count_at_most, spaced_rows
from econml_cqc._scores.kernels import MODEL_KNOTS

_FEWEST_KNOTS = 256
_KNOTS_PER_ROOT_ROW = 3
"""Tail-dense knots are then one standard error of a rank apart, or less."""
_GRID_ROWS, _GRID_TAIL = 1000, 0.001
"""The nuisance CDF is summed on a grid from these many tables, out to this rank among them."""


@dataclass(frozen=True)
class CellKnots:
    """Each outcome has two columns of sums: for P(Y < y), then for P(Y ≤ y)."""

    outcomes: np.ndarray
    """Increasing, in the data's units."""
    scale: OutcomeScale
    grid: np.ndarray
    """Unfolded values, between which a row's nuisance CDF may be taken as straight."""

    def unfolded(self) -> np.ndarray:
        return np.maximum.accumulate(np.column_stack(self.scale.interval(self.outcomes)).ravel())

    def step_sums(
        self, outcome: np.ndarray, weight: np.ndarray, bucket: np.ndarray, n_buckets: int
    ) -> np.ndarray:
        """(buckets, columns): each bucket's Σ weight·1{outcome < y} and Σ weight·1{outcome ≤ y}."""
        counted, size = np.flatnonzero(weight), len(self.outcomes)
        outcome = outcome[counted]
        passed = count_at_most(self.outcomes, outcome)
        first_column = np.minimum(2 * passed - (self.outcomes[passed - 1] == outcome), 2 * size - 1)
        slot = 2 * size * bucket[counted] + first_column
        sums = np.bincount(slot, weight[counted], 2 * n_buckets * size)
        return sums.reshape(n_buckets, -1).cumsum(axis=1, dtype=float)


def order_statistics(outcome: np.ndarray, stands_for: float) -> np.ndarray:
    """Every distinct outcome, or else as many as a sample `stands_for` times as large would need.
    Every heavy tie is among them."""
    ordered = np.sort(outcome)
    count = max(_FEWEST_KNOTS, int(_KNOTS_PER_ROOT_ROW * np.sqrt(len(ordered) * stands_for)))
    if np.count_nonzero(np.diff(ordered)) >= count:
        ranks = tail_dense(np.linspace(0, 1, count)) * (len(ordered) - 1)
        ordered = ordered[np.round(ranks).astype(np.intp)]
    return np.unique(ordered)


def model_grid(table: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Unfolded values that span the nuisance distributions of the rows with any weight."""
    population = np.flatnonzero(weight)
    # The table's own columns crowd the tails, so even ranks among its entries do too.
    entries = np.sort(table[population[spaced_rows(len(population), _GRID_ROWS)], 1:-1], axis=None)
    ranks = np.linspace(_GRID_TAIL, 1 - _GRID_TAIL, MODEL_KNOTS) * len(entries)
    return np.unique(entries[ranks.astype(np.intp)]).astype(float)
