"""Independent units, the buckets that they are dealt into, and the buckets' random multipliers.

A unit is a cluster, or else a row. Every error of a fit is kept as a sum in each bucket, and a draw
reweights the buckets. All of a fit's sums share their buckets, and all fits their multipliers, so
the draws of any two estimates can be added.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from econml_cqc._designs.sample import Sample
from econml_cqc._rows.store import RowStore
from econml_cqc._rows.totals import Totals

MOST_UNITS = 2**16
"""Further units are merged at random, which costs a standard error 0.3% of noise."""
MOST_BUCKETS, FEWEST_BUCKETS = 512, 128
"""They cost a standard error 3% or 6% of noise, which `small_sample_factor` allows for."""
_MOST_COLUMNS = 6144
"""Sums in each bucket, for one arm. With more, a fit has fewer buckets, so that it stays small."""
DRAWS = 1999
"""Enough to place a 95% bound to 0.06 standard errors. With 2,000 less one, the usual levels fall
on an order statistic."""


@dataclass(frozen=True)
class Batch:
    sample: Sample
    unit: np.ndarray
    """(n,): each row's unit, in an order that is unrelated to the data. Its bucket is this number
    modulo the count of buckets."""


def deal_units(cluster: np.ndarray | None, n_rows: int) -> tuple[np.ndarray, int]:
    """Each row's unit, and their count. They depend on the order of the rows alone."""
    count = n_rows if cluster is None else int(cluster.max()) + 1
    unit = np.random.default_rng(count).permutation(count) % MOST_UNITS
    return unit if cluster is None else unit[cluster], min(count, MOST_UNITS)


def count_buckets(n_columns: int, n_units: int) -> int:
    return min(MOST_BUCKETS if n_columns <= _MOST_COLUMNS else FEWEST_BUCKETS, n_units)


def sums_by_bucket(
    of_rows: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, Totals]],
    batch: Batch,
    n_buckets: int,
    store: RowStore,
    shard: int,
) -> Totals:
    """Each bucket's Σ b·columnsᵀ, as `by_bucket`. From some rows' positions, `of_rows` gives b and
    the columns, (rows, ..., size) each, and any sums that need no buckets."""
    bucket = (batch.unit % n_buckets).astype(np.int16)

    def of_shard(some: np.ndarray) -> tuple[np.ndarray, np.ndarray, Totals]:
        basis, columns, totals = of_rows(some)
        # The rows come in the order of their buckets, so each bucket is one matrix product.
        labels, starts = np.unique(bucket[some], return_index=True)
        starts *= basis[0].size // basis.shape[-1]
        basis, columns = (factor.reshape(-1, factor.shape[-1]) for factor in (basis, columns))
        runs = map(slice, starts, np.r_[starts[1:], len(basis)])
        return labels, np.array([basis[run].T @ columns[run] for run in runs]), totals

    parts = store.map(of_shard, np.argsort(bucket, kind="stable"), size=shard)
    by_bucket = np.zeros((n_buckets, *parts[0][1].shape[1:]))
    for labels, sums, _ in parts:
        by_bucket[labels] += sums
    return sum((totals for _, _, totals in parts), Totals(by_bucket=by_bucket))


class Multipliers(NamedTuple):
    buckets: np.ndarray
    """(MOST_BUCKETS, DRAWS): exponential weights less 1, so of mean 0 and variance 1."""
    beyond: np.ndarray
    """(2, DRAWS): the weight, in rows, that lies below and above every outcome seen."""
    extent: np.ndarray
    """(arms, 2, DRAWS): how far that weight is spread, as a multiple of the distance from the
    median to the last outcome."""


@cache
def multipliers() -> Multipliers:
    """The Bayesian bootstrap's (Rubin, 1981), with Jeffreys's half a row beyond each end.

    The draws of an unweighted quantile then give the distribution-free interval between order
    statistics.
    """
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=(MOST_BUCKETS, DRAWS))
    weights = (weights - weights.mean(axis=1, keepdims=True)) / weights.std(axis=1, keepdims=True)
    beyond, extent = rng.gamma(0.5, size=(2, DRAWS)), rng.exponential(size=(2, 2, DRAWS))
    return Multipliers(weights.astype(np.float32), beyond, extent)


def drawn(errors: np.ndarray) -> np.ndarray:
    """From errors by bucket, (..., buckets), to Σ multiplier·error: (..., DRAWS)."""
    size = errors.shape[-1]
    moves = errors.reshape(-1, size) @ multipliers().buckets[:size]
    return moves.reshape(*errors.shape[:-1], DRAWS)


def effective_count(totals: np.ndarray) -> np.ndarray:
    """Kish's count, from each unit's total weight along the last axis."""
    return np.maximum(totals.sum(axis=-1), 0) ** 2 / np.maximum((totals**2).sum(axis=-1), 1e-300)


def small_sample_factor(totals: np.ndarray, in_contrasts: bool = False) -> np.ndarray:
    """√(ν/(ν − 1)) for the estimated centre, times the ratio of t to z at 95%.

    `totals`, (arms, ..., units), is each unit's weight on its outcomes, and ν each arm's effective
    count of units. t has Welch's degrees of freedom, and is folded into the standard error as by
    Imbens and Kolesár (2016). A contrast of sites gives units weights of both signs, so
    `in_contrasts` an arm has Bell and McCaffrey's (2002) degrees, the count of the squared weights.
    """
    counts = np.maximum(effective_count(totals), 2.0)
    variance = 1 / (counts - 1)
    by_arm = np.maximum(effective_count(totals**2), 2.0) if in_contrasts else counts
    freedom = variance.sum(axis=0) ** 2 / np.sum(variance**2 / (by_arm - 1), axis=0)
    freedom = np.minimum(freedom, np.maximum(np.count_nonzero(totals.any(axis=0), axis=-1) - 1, 1))
    centring = np.sqrt(variance.sum(axis=0) / np.sum(1 / counts, axis=0))
    return centring * stdtrit(freedom, 0.975) / ndtri(0.975)


def overlap_factor(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """√(E[Σ w² | covariates] / Σ w²), if that exceeds 1.

    Under poor overlap the rows that would carry the large weights are often absent. The nuisance's
    error there goes uncorrected, just as the sample's variance falls. The expected weights do not
    miss it (Tran, Petersen, Schwab and van der Laan, 2023).
    """
    return np.sqrt(np.maximum(expected / np.maximum(seen, 1e-300), 1.0))
