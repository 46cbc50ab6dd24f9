"""From rows to a cell's sums.

With target weights s and inverse-propensity weights w, each scaled to sum to 1 in the cell, a
function u of the outcome with nuisance mean m has the normalised AIPW estimate

    Σ s·m + Σ w·(u − m),    with influence    s·(m − Σ s·m) + w·(u − m − Σ w·(u − m)).

u is the outcome for the mean, and 1{y ≤ t} for the CDF. Where no covariate varies within the cell,
m is 0 and w is the sampling weight, which gives the empirical distribution.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri, stdtrit

from econml_cqc._model_free.cell import Arm, Cell
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._nuisance.table import LEVELS, tail_dense
from econml_cqc._numeric.arrays import effective_size, spaced_rows
from econml_cqc._rows.store import LARGE_SHARD, RowStore
from econml_cqc._scores.kernels import MODEL_KNOTS, table_sums

_FEWEST_KNOTS = 256
_KNOTS_PER_ROOT_ROW = 3
"""Tail-dense knots are then one standard error of a rank apart, or less."""
_GRID_ROWS, _GRID_TAIL = 1000, 0.001
"""The nuisance CDF is summed on a grid from these many tables, out to this rank among them."""


class Buckets(NamedTuple):
    of: np.ndarray
    """Each row's."""
    size: int


@dataclass(frozen=True)
class ArmInCell:
    """What one arm's estimate needs of the rows of a cell."""

    outcome: np.ndarray
    share: np.ndarray
    inverse: np.ndarray
    """Both sum to 1."""
    scale: OutcomeScale
    expected: np.ndarray | float = 0.0
    """The nuisance mean."""
    table: np.ndarray | None = None
    """The nuisance CDF."""

    def mean(self) -> tuple[float, np.ndarray]:
        """The estimate, and each row's influence."""
        modelled, residual = np.sum(self.share * self.expected), self.outcome - self.expected
        correction = self.inverse @ residual
        influence = self.share * (self.expected - modelled) + self.inverse * (residual - correction)
        return float(modelled + correction), influence

    def summarise(self, bucket: Buckets, errors: bool, store: RowStore) -> Arm:
        return _summarise_arm(self, bucket, errors, store)


class Summable(Protocol):
    @property
    def inverse(self) -> np.ndarray: ...

    def mean(self) -> tuple[float, np.ndarray]: ...

    def summarise(self, bucket: Buckets, errors: bool, store: RowStore) -> Arm: ...


def summarise_cell(
    arms: Sequence[Summable],
    bucket: Buckets,
    cluster: np.ndarray | None,
    widening: float,
    errors: bool,
    store: RowStore,
) -> Cell:
    first, second = (arm.summarise(bucket, errors, store) for arm in arms)
    influence = arms[1].mean()[1] - arms[0].mean()[1]
    return Cell(
        (first, second),
        widening * small_sample_factor([arm.inverse for arm in arms], bucket.of),
        widening * standard_error(influence, [arm.inverse for arm in arms], cluster),
    )


def standard_error(
    influence: np.ndarray, inverses: list[np.ndarray], cluster: np.ndarray | None
) -> float:
    totals = influence if cluster is None else np.bincount(cluster, influence)
    return float(np.linalg.norm(totals)) * small_sample_factor(inverses, cluster)


def small_sample_factor(inverses: list[np.ndarray], unit: np.ndarray | None) -> float:
    """√(ν/(ν − 1)) for the estimated centre, times the ratio of t to z at 95%.

    ν is each arm's effective number of independent units, and t has Welch's degrees of freedom.
    Folding t into the standard error follows Imbens and Kolesár (2016).
    """
    totals = [w if unit is None else np.bincount(unit, w) for w in inverses]
    units = np.maximum([effective_size(total) for total in totals], 2.0)
    variance = 1 / (units - 1)
    freedom = variance.sum() ** 2 / np.sum(variance**3)
    freedom = min(freedom, max(np.count_nonzero(sum(totals)) - 1, 1))
    return float(
        np.sqrt(variance.sum() / np.sum(1 / units)) * stdtrit(freedom, 0.975) / ndtri(0.975)
    )


def _summarise_arm(arm: ArmInCell, bucket: Buckets, errors: bool, store: RowStore) -> Arm:
    own = np.flatnonzero(arm.inverse)
    outcome, inverse = arm.outcome[own], arm.inverse[own]
    knots = place_knots(outcome)
    if arm.table is not None:
        grid = model_grid(arm.table, arm.share)
        # The population may reach where this arm has no outcome, and only the nuisance knows it.
        knots = np.unique(np.r_[knots, arm.scale.fold(grid), arm.scale.values])
    residual = step_sums(knots, outcome, inverse, bucket._replace(of=bucket.of[own]))
    weights = [np.bincount(bucket.of, weight, bucket.size) for weight in (arm.share, arm.inverse)]
    modelled = np.zeros_like(residual)
    if arm.table is not None:
        unfolded = np.column_stack(arm.scale.interval(knots)).ravel()
        modelled, fitted = _model_sums(arm, arm.table, bucket, grid, unfolded, store)
        residual -= fitted
    influence = sum(
        part - np.outer(weight, part.sum(axis=0))
        for part, weight in zip((modelled, residual), weights, strict=True)
    )
    mean, mean_influence = arm.mean()
    return Arm(
        values=np.repeat(knots, 2),
        levels=np.r_[0, (modelled + residual).sum(axis=0)[1:-1], 1],
        errors=np.asarray(influence, np.float32) if errors else None,
        mean=mean,
        mean_errors=np.bincount(bucket.of, mean_influence, bucket.size),
        rows=effective_size(inverse),
        bounds=arm.scale.bounds,
    )


def step_sums(
    knots: np.ndarray, outcome: np.ndarray, weight: np.ndarray, bucket: Buckets
) -> np.ndarray:
    """(buckets, 2·knots): each bucket's weight on the outcomes below each knot, and up to it."""
    knot = np.searchsorted(knots, outcome)
    slot = 2 * (bucket.of * len(knots) + knot) + (knots[knot] == outcome)
    sums = np.bincount(slot, weight, 2 * bucket.size * len(knots))
    return sums.reshape(bucket.size, -1).cumsum(axis=1, dtype=float)


def place_knots(outcome: np.ndarray) -> np.ndarray:
    """Every distinct outcome, or else order statistics, among which is every heavy tie."""
    ordered = np.sort(outcome)
    count = max(_FEWEST_KNOTS, int(_KNOTS_PER_ROOT_ROW * np.sqrt(len(ordered))))
    if np.count_nonzero(np.diff(ordered)) >= count:
        ranks = tail_dense(np.linspace(0, 1, count)) * (len(ordered) - 1)
        ordered = ordered[np.round(ranks).astype(np.intp)]
    return np.unique(ordered)


def model_grid(table: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Each row's nuisance CDF is taken as straight between these. It is a nuisance all the same."""
    population = np.flatnonzero(share)
    # The table's own columns crowd the tails, so even ranks among its entries do too.
    entries = np.sort(table[population[spaced_rows(len(population), _GRID_ROWS)], 1:-1], axis=None)
    ranks = np.linspace(_GRID_TAIL, 1 - _GRID_TAIL, MODEL_KNOTS) * len(entries)
    return np.unique(entries[ranks.astype(np.intp)]).astype(float)


def _model_sums(
    arm: ArmInCell,
    table: np.ndarray,
    bucket: Buckets,
    grid: np.ndarray,
    unfolded: np.ndarray,
    store: RowStore,
) -> np.ndarray:
    """(2, buckets, points): each bucket's Σ s·F and Σ w·F, with F from 0 to 1 over the points."""

    def of_shard(table: np.ndarray, *weights_and_buckets: np.ndarray) -> np.ndarray:
        return table_sums(table, LEVELS, grid, *weights_and_buckets, n_buckets)

    n_buckets = bucket.size
    sums = store.total(of_shard, table, arm.share, arm.inverse, bucket.of, size=LARGE_SHARD)
    position = np.interp(unfolded, grid, np.arange(len(grid)))
    below = position.astype(np.intp)
    above, along = np.minimum(below + 1, len(grid) - 1), position - below
    sums = sums[..., below] * (1 - along) + sums[..., above] * along
    sums[..., 0] = 0
    sums[..., -1] = [
        np.bincount(bucket.of, weight, bucket.size) for weight in (arm.share, arm.inverse)
    ]
    return sums
