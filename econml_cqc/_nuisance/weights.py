"""Row weights and clusters: how much evidence the rows carry, and how to hold some out."""

import numpy as np
from scipy import sparse

from econml_cqc._numeric.arrays import effective_size

HELD_OUT_SHARE = 0.3
"""A conventional split: enough rows to judge trees by, and most left to grow them on."""


def scaled_to_information(weight: np.ndarray) -> np.ndarray:
    """Weights that sum to the effective number of rows, as a likelihood needs."""
    return weight * (effective_size(weight) / weight.sum())


def by_cluster(values: np.ndarray, cluster: np.ndarray | None) -> np.ndarray:
    """(clusters, k): the sums of `values`, (n, k). With no clusters, the rows as they are."""
    if cluster is None:
        return values
    return sparse.csr_array((np.ones(len(cluster)), (cluster, np.arange(len(cluster))))) @ values


def design_effect(signal: np.ndarray, weight: np.ndarray, cluster: np.ndarray | None) -> float:
    """The variance of a mean of clustered rows, over that of as many independent ones.

    With weighted residuals r_i = w_i (s_i − s̄), it is Σ_c (Σ_{i in c} r_i)² / Σ_i r_i², and is
    taken to be at least 1. All three arguments are (n,).
    """
    if cluster is None:
        return 1.0
    residual = weight * (signal - np.average(signal, weights=weight))
    totals = np.bincount(cluster, residual)
    return max(float(totals @ totals / max(residual @ residual, 1e-300)), 1.0)


def shuffled(n_rows: int, cluster: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """A random order that keeps clusters together, so that any stretch of it can be held out."""
    if cluster is None:
        return rng.permutation(n_rows)
    return np.argsort(rng.permutation(cluster.max() + 1)[cluster], kind="stable")


def hold_out(n_rows: int, cluster: np.ndarray | None, seed: int) -> np.ndarray:
    """(n_rows,): a mask of about `HELD_OUT_SHARE` of the rows, which splits no cluster."""
    order = shuffled(n_rows, cluster, np.random.default_rng(seed))
    held_out = np.full(n_rows, False)
    held_out[order[: int(HELD_OUT_SHARE * n_rows)]] = True
    return held_out if cluster is None else np.isin(cluster, cluster[held_out])
