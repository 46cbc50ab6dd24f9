"""Coordinate-wise updates of the groups' prior variances, for `GroupPrior`.

With H the likelihood's precision and Σ the prior covariance, the sweep holds R = (I + HΣ)⁻¹H and
r = (I + HΣ)⁻¹·score. For a group with directions D and variance v, let DᵀRD = U·diag(λ)·Uᵀ. Along
the axes U, and given the other groups, the data have precision h = λ/(1 − vλ) and score
s = UᵀDᵀr/(1 − vλ). So the log marginal likelihood of any other variance v′, against v′ = 0, is

    ½ Σ_a [v′·s_a²/(1 + v′·h_a) − log(1 + v′·h_a)].

These are the sparsity and quality factors of Tipping and Faul (2003), for groups. When v changes,
Woodbury's identity updates R and r.
"""

import math
from typing import NamedTuple

import numpy as np

from econml_cqc._numeric.compiled import at_least, at_most, exact_kernel, inline

_MOST_SWEEPS, _SETTLED, _UNMOVED, _SATURATED_MOVE = 15, 0.03, 1e-3, 0.05
"""Moves are in standard errors of a group's coefficients."""
# A group is saturated if it is hardly shrunk at all. Then 1 − vλ is lost to rounding.
_IMPOSSIBLE, _LEAST_SHRINKAGE, _SATURATED, _LARGEST_FALL, _SAME_FACTOR = 1.05, 1e-4, 1e-3, 100, 4
_MOST_SIGNAL_TO_NOISE, _NEWTON_STEPS, _NEWTON_TOLERANCE = 1e7, 60, 1e-6


class Swept(NamedTuple):
    """What the last visit to each group found."""

    variances: np.ndarray
    posterior_inclusion: np.ndarray
    """The probability that the group's variance is not 0."""
    log_prior: np.ndarray
    """The group's log evidence over the whole grid, less that at its chosen variance."""
    effective_df: np.ndarray


def sweep(
    residual_precision: np.ndarray,
    residual_score: np.ndarray,
    directions: np.ndarray,
    starts: np.ndarray,
    inclusion: np.ndarray,
    grid: np.ndarray,
    log_slab: np.ndarray,
    variances: np.ndarray,
) -> Swept:
    """Visit the groups in turn until none moves, from R and r at these `variances`.

    Group g has the rows `starts[g]:starts[g + 1]` of `directions`. A priori its variance is
    `grid[0]` = 0, or with probability `inclusion[g]` one of the rest, with log masses `log_slab`.
    """
    if not np.isfinite(residual_precision).all():
        raise np.linalg.LinAlgError("The precision must not contain infinities or NaN.")
    # As a last column of R, r gets the same updates.
    residual = np.ascontiguousarray(np.column_stack([residual_precision, residual_score]))
    swept = Swept(variances.copy(), *np.zeros((3, len(variances))))
    for _ in range(_MOST_SWEEPS):
        if (
            _visit_groups(residual, directions, starts, inclusion, grid, log_slab, *swept)
            < _SETTLED
        ):
            break
    return swept


@exact_kernel
def _visit_groups(
    residual: np.ndarray,
    directions: np.ndarray,
    starts: np.ndarray,
    inclusion: np.ndarray,
    grid: np.ndarray,
    log_slab: np.ndarray,
    variances: np.ndarray,
    posterior_inclusion: np.ndarray,
    log_prior: np.ndarray,
    effective_df: np.ndarray,
) -> float:
    """Update each group once, in place, and return the largest move."""
    largest_move, posterior = 0.0, np.empty(len(grid))
    for group in range(len(variances)):
        old, block = variances[group], directions[starts[group] : starts[group + 1]]
        if inclusion[group] == 0 and old == 0:
            continue
        size = len(block)
        projected = _sparse_product(block, residual)  # Dᵀ[R r]
        eigenvalues, axes = np.linalg.eigh(_restricted(block, projected))
        if old * eigenvalues[size - 1] > _IMPOSSIBLE:
            continue  # vλ ≤ 1 but for rounding, which an update would amplify

        precision, score, saturated = np.empty(size), np.empty(size), False
        for a in range(size):
            along_axis = 0.0
            for b in range(size):
                along_axis += axes[b, a] * projected[b, -1]
            # The floor understates evidence that is overwhelming anyway, and keeps s/h.
            shrinkage = at_least(1 - old * eigenvalues[a], _LEAST_SHRINKAGE)
            saturated |= shrinkage < _SATURATED
            precision[a] = at_least(eigenvalues[a], 0.0) / shrinkage
            score[a] = along_axis / shrinkage if eigenvalues[a] > 0 else 0.0
        log_evidence = _posterior(precision, score, inclusion[group], grid, log_slab, posterior)
        new = _matching_variance(precision, score, posterior, grid)
        new = at_least(new, old / _LARGEST_FALL) if saturated else new
        posterior_inclusion[group] = 1 - posterior[0]
        log_prior[group] = log_evidence - _log_likelihood(precision, score, new)

        move = effective_df[group] = 0.0
        for a in range(size):
            df_before = old * precision[a] / (1 + old * precision[a])
            df_after = new * precision[a] / (1 + new * precision[a])
            effective_df[group] += df_after
            z_score = abs(score[a]) / math.sqrt(precision[a] + 1e-300)
            move = at_least(move, abs(df_after - df_before) * (1 + z_score))
        if saturated:
            same = old / _SAME_FACTOR < new < _SAME_FACTOR * old and move < _UNMOVED
            move = 0.0 if same else at_least(move, _SATURATED_MOVE)
        if move >= _UNMOVED:
            largest_move, variances[group] = at_least(largest_move, move), new
            _woodbury(residual, projected, axes, eigenvalues, new - old)
    return largest_move


@inline
def _sparse_product(sparse: np.ndarray, dense: np.ndarray) -> np.ndarray:
    """sparse · dense, skipping the zeros of the first."""
    product = np.empty((len(sparse), dense.shape[1]))
    for a in range(len(sparse)):
        for k in range(dense.shape[1]):
            product[a, k] = 0.0
        for j in range(len(dense)):
            entry = sparse[a, j]
            if entry:
                for k in range(dense.shape[1]):
                    product[a, k] += entry * dense[j, k]
    return product


@inline
def _restricted(block: np.ndarray, projected: np.ndarray) -> np.ndarray:
    """DᵀRD, from Dᵀ and Dᵀ[R r]."""
    product = np.empty((len(block), len(block)))
    for a in range(len(block)):
        for b in range(len(block)):
            product[a, b] = 0.0
        for j in range(block.shape[1]):
            if block[a, j]:
                for b in range(len(block)):
                    product[a, b] += block[a, j] * projected[b, j]
    return product


@inline
def _woodbury(
    residual: np.ndarray,
    projected: np.ndarray,
    axes: np.ndarray,
    eigenvalues: np.ndarray,
    rise: float,
) -> None:
    """[R r] −= RDU · diag(rise/(1 + rise·λ)) · UᵀDᵀ[R r], as the group's variance rises."""
    rotated = _sparse_product(axes.T, projected)
    for j in range(len(residual)):
        for a in range(len(eigenvalues)):
            if eigenvalues[a] > 0:
                factor = rotated[a, j] * rise / at_least(1 + rise * eigenvalues[a], _SATURATED)
                for k in range(residual.shape[1]):
                    residual[j, k] -= factor * rotated[a, k]


@inline
def _log_likelihood(precision: np.ndarray, score: np.ndarray, variance: float) -> float:
    quadratic, determinant = 0.0, 1.0
    for a in range(len(precision)):
        inflation = 1 + variance * precision[a]
        quadratic += variance * (score[a] * score[a]) / inflation
        determinant *= inflation
        if determinant > 1e200:
            quadratic, determinant = quadratic - math.log(determinant), 1.0
    return (quadratic - math.log(determinant)) / 2


@inline
def _posterior(
    precision: np.ndarray,
    score: np.ndarray,
    inclusion: float,
    grid: np.ndarray,
    log_slab: np.ndarray,
    posterior: np.ndarray,
) -> float:
    """Fill `posterior` with each grid variance's probability, and return the log evidence."""
    largest = posterior[0] = math.log(1 - inclusion)
    log_inclusion = math.log(inclusion)
    for j in range(1, len(grid)):
        posterior[j] = log_inclusion + log_slab[j - 1] + _log_likelihood(precision, score, grid[j])
        largest = at_least(largest, posterior[j])
    total = 0.0
    for j in range(len(grid)):
        posterior[j] = math.exp(posterior[j] - largest)
        total += posterior[j]
    for j in range(len(grid)):
        posterior[j] /= total
    return largest + math.log(total)


@inline
def _matching_variance(
    precision: np.ndarray, score: np.ndarray, posterior: np.ndarray, grid: np.ndarray
) -> float:
    """The v at which Σ_a v·s_a²/(1 + v·h_a) equals its posterior mean."""
    target, most_precise = 0.0, 1e-300
    for a in range(len(precision)):
        most_precise, square = at_least(most_precise, precision[a]), score[a] * score[a]
        for j in range(len(grid)):
            target += posterior[j] * square * grid[j] / (1 + grid[j] * precision[a])
    # Beyond this cap nothing is shrunk anyway, and Woodbury's update would lose digits.
    cap = at_most(grid[-1], _MOST_SIGNAL_TO_NOISE / most_precise)
    variance = 0.0
    for _ in range(_NEWTON_STEPS):  # Newton's method on a concave function climbs from the left
        value, slope = 0.0, 1e-300
        for a in range(len(precision)):
            shrunk = score[a] / (1 + variance * precision[a])
            value += score[a] * shrunk * variance
            slope += shrunk * shrunk
        step = (target - value) / slope
        variance += step
        if step <= _NEWTON_TOLERANCE * variance or variance >= cap:
            break
    return at_most(at_least(variance, 0.0), cap)
