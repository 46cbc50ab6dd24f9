"""The Hessian and the covariance of the loss's gradient, for forms that are linear in theta."""

from typing import Any

import numpy as np
from scipy import sparse

from econml_cqc._nuisance import table as tables
from econml_cqc._numeric.arrays import effective_size
from econml_cqc._rows.store import WIDE_SHARD
from econml_cqc._scores.objective import Objective

_GOLDEN = (np.sqrt(5) - 1) / 2
_LEAST_DENSITY_RATIO, _LEAST_DENSITY = 0.05, 1e-6
"""The doubly robust density can be negative, so its mean is held above these."""
_RAREST_OUTCOME = 1e-3
"""About the rank at which a table ends."""
_SINGLE_PRECISION = 1e12
"""Sums of squares of larger values could overflow."""


def hessian(objective: Objective, form: Any, theta: np.ndarray) -> np.ndarray:
    """The expected Hessian, by the treated table's density."""
    return curvature(objective, form, densities(objective, form, theta)[0])


def robust_hessian(objective: Objective, form: Any, theta: np.ndarray) -> np.ndarray:
    """By the doubly robust density, which is right if either nuisance is."""
    return curvature(objective, form, densities(objective, form, theta)[1])


def densities(objective: Objective, form: Any, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope of h at each point: by the treated table, and doubly robustly.

    The first is smooth and never negative, but only as right as the table. It is rescaled to
    the mean of the second.
    """

    def of_part(part: Objective) -> np.ndarray:
        g = form.forward(theta, part.rows, part.points)[0]
        both = part.treated.densities(g, part.narrowest_window)
        return np.stack([part.weigh(density) for density in both])

    plug_in, doubly_robust = np.concatenate(objective.map(of_part), axis=1)
    level = max(doubly_robust.mean(), _LEAST_DENSITY_RATIO * plug_in.mean(), _LEAST_DENSITY)
    # If g has left every table, this gives each point the same density.
    plug_in += 1e-12
    return plug_in * (level / plug_in.mean()), doubly_robust


def curvature(objective: Objective, form: Any, weights: np.ndarray) -> np.ndarray:
    """The mean over points of weights·∇g ∇gᵀ."""
    columns, size = (objective.rows, objective.points, weights), objective.shard_rows(WIDE_SHARD)
    return objective.store.total(form.curvature, *columns, size=size) / weights.size


def simulated_covariance(
    objective: Objective, form: Any, theta: np.ndarray, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """The covariance of a row's gradient if outcomes came from the tables.

    Unlike the observed covariance, it is well conditioned however many parameters there are.
    """
    repeats = -(-draws // len(objective))
    offsets = rng.random((repeats, 2))

    def total(part: Objective) -> np.ndarray:
        g = form.forward(theta, part.rows, part.points)[0]
        # Beyond a table's ends an outcome is unlikely, not impossible.
        possible = _RAREST_OUTCOME, 1 - _RAREST_OUTCOME
        treated = tables.cdf(part.treated.table, g).clip(*possible)
        untreated = tables.cdf(part.untreated.table, part.points).clip(*possible)
        root = np.ones(len(part)) if part.repeat is None else np.sqrt(part.repeat)
        weights = (
            np.array(
                [part.treated.rms_weight, part.untreated.rms_weight, part.treated.target_weight]
            )
            * root
        )
        if not part.treated.augmented:
            weights[2] = 0
        covariance = 0.0
        for offset in offsets:
            # A lattice covers the ranks more evenly than random draws would.
            ranks = (offset[:, None] + np.outer([_GOLDEN, np.sqrt(2)], part.positions)) % 1
            # Crowded towards the tails and weighted back, so that rare outcomes are not missed.
            density = np.prod(np.pi / 2 * np.sin(np.pi * ranks), axis=0)
            ranks, weighted = tables.tail_dense(ranks), weights * np.sqrt(density)
            h = _simulate(treated, untreated, ranks, weighted, part.treated.augmented)
            scores = form.jacobian(part.rows, part.points, h)
            covariance = covariance + (scores.T @ scores).astype(float)
        return covariance / repeats / g.shape[1]

    return objective.mean(total, WIDE_SHARD)


def observed_covariance(objective: Objective, form: Any, theta: np.ndarray) -> np.ndarray:
    """The covariance of a row's gradient, allowing for clusters."""

    def scores(part: Objective) -> np.ndarray:
        g = form.forward(theta, part.rows, part.points)[0]
        values = form.jacobian(part.rows, part.points, part.derivative(g) / g.shape[1])
        if part.repeat is not None:
            values *= np.sqrt(part.repeat)[:, None]
        return values

    def square(values: np.ndarray) -> np.ndarray:
        # Single precision is twice as fast, but a wild test point would overflow it.
        values = (
            values
            if max(values.max(initial=0), -values.min(initial=0)) < _SINGLE_PRECISION
            else values.astype(float)
        )
        return (values.T @ values).astype(float)

    if objective.cluster is None:
        return (
            objective.mean(lambda part: square(scores(part)), WIDE_SHARD)
            * objective.points.shape[1]
        )

    if objective.n_rows > len(objective):
        return objective.cluster_covariance(form, scores)  # type: ignore[attr-defined]

    # In cluster order, only a chunk's first and last clusters can reach into other chunks.
    order = np.argsort(objective.cluster, kind="stable")

    def by_cluster(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        part = objective.take(rows)
        labels, totals = cluster_totals(part.cluster, scores(part))
        outer = np.unique([0, len(labels) - 1])
        return square(totals[1:-1]), labels[outer], totals[outer]

    parts = objective.store.map(by_cluster, order, size=objective.shard_rows(WIDE_SHARD))
    inner, labels, totals = zip(*parts, strict=True)
    shared = cluster_totals(np.concatenate(labels), np.concatenate(totals))[1]
    count = count_units(objective)
    return (sum(inner) + square(shared)) / len(objective) * count / (count - 1)


def count_units(objective: Objective) -> float:
    """The effective number of independent rows or clusters."""
    weight = objective.treated.inverse_weight + objective.untreated.inverse_weight
    if objective.cluster is not None:
        weight = np.bincount(objective.cluster, weight)
    return max(effective_size(weight), 2.0)


def cluster_totals(cluster: Any, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    labels, codes = np.unique(cluster, return_inverse=True)
    members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    return labels, members @ values


def _simulate(
    treated: np.ndarray,
    untreated: np.ndarray,
    ranks: np.ndarray,
    weights: np.ndarray,
    centred: bool,
) -> np.ndarray:
    """h at each point, (n, m), if each row's two outcomes had these ranks, (2, n)."""
    ranks, weights = ranks[:, :, None], weights[:, :, None]
    return (
        weights[0] * ((ranks[0] <= treated) - centred * treated)
        - weights[1] * ((ranks[1] <= untreated) - centred * untreated)
        + weights[2] * (treated - untreated)
    )
