"""The compiled visit to each group in turn, by which `GroupPrior` chooses their variances."""

import math

import numpy as np
from numba.extending import get_cython_function_address

from econml_cqc._numeric.compiled import at_least, at_most, call_fortran, exact_kernel, inline

_MOST_SWEEPS, _SETTLED, _UNMOVED, _SATURATED_MOVE = 15, 0.03, 1e-3, 0.05
"""Moves are in standard errors of a group's coefficients."""
# Guards against rounding, where a group is hardly shrunk at all.
_IMPOSSIBLE, _LEAST_LEFT, _SATURATED, _LARGEST_FALL, _SAME_FACTOR = 1.05, 1e-4, 1e-3, 100, 4
_MOST_SIGNAL_TO_NOISE, _NEWTON_STEPS, _NEWTON_TOLERANCE = 1e7, 60, 1e-6

# What `@` and `np.linalg.eigh` would call, after seconds of compiling. The addresses differ between
# processes, so they reach the cached code as arguments.
_GEMM = get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
_SYEVD = get_cython_function_address("scipy.linalg.cython_lapack", "dsyevd")
_AS_IS, _TURNED, _VECTORS, _LOWER = (np.uint8(letter) for letter in b"NTVL")


def sweep(
    residual_precision: np.ndarray,
    residual_score: np.ndarray,
    directions: np.ndarray,
    starts: np.ndarray,
    inclusion: np.ndarray,
    grid: np.ndarray,
    log_slab: np.ndarray,
    variances: np.ndarray,
    by_group: np.ndarray,
    effective_df: np.ndarray,
) -> None:
    """Update `variances` in place, keeping (precision⁻¹ + prior)⁻¹ current by low-rank steps."""
    if not np.isfinite(residual_precision).all():
        raise np.linalg.LinAlgError("The precision must not contain infinities or NaN.")
    # As one more column, the score takes the same steps.
    residual = np.ascontiguousarray(np.column_stack([residual_precision, residual_score]))
    widest = int(np.diff(starts).max(initial=1))
    prior = directions, starts, inclusion, grid, log_slab
    results = variances, by_group, effective_df
    scratch = (
        *np.empty((2, widest, residual.shape[1])),
        np.empty((widest, widest)),
        *np.empty((3, widest)),
        np.empty(len(grid)),
    )
    # The sizes that LAPACK asks for.
    workspace = np.empty(1 + 6 * widest + 2 * widest**2), np.empty(3 + 5 * widest, np.intc)
    failed = np.zeros(1, np.intc)
    for _ in range(_MOST_SWEEPS):
        move = _visit(residual, *prior, *results, *scratch, *workspace, failed, _GEMM, _SYEVD)
        if failed[0]:
            raise np.linalg.LinAlgError("The eigenvalues of a group's precision were not found.")
        if move < _SETTLED:
            break


@exact_kernel
def _visit(
    residual: np.ndarray,
    directions: np.ndarray,
    starts: np.ndarray,
    inclusion: np.ndarray,
    grid: np.ndarray,
    log_slab: np.ndarray,
    variances: np.ndarray,
    by_group: np.ndarray,
    effective_df: np.ndarray,
    projected: np.ndarray,
    rotated: np.ndarray,
    axes: np.ndarray,
    seen: np.ndarray,
    information: np.ndarray,
    evidence: np.ndarray,
    chance: np.ndarray,
    work: np.ndarray,
    int_work: np.ndarray,
    failed: np.ndarray,
    gemm: int,
    syevd: int,
) -> float:
    """Visit each group once, and give the largest move. Fortran sees each matrix transposed."""
    p, wide, widest, largest_move = len(residual), residual.shape[1], len(axes), 0.0
    for group in range(len(variances)):
        old, first, size = variances[group], starts[group], starts[group + 1] - starts[group]
        if inclusion[group] == 0 and old == 0:
            continue
        # projected = block · residual, for a block that is mostly zeros.
        block = directions[first:]
        for a in range(size):
            for k in range(wide):
                projected[a, k] = 0.0
            for j in range(p):
                entry = block[a, j]
                for k in range(wide if entry else 0):
                    projected[a, k] += entry * residual[j, k]
        # The eigenvalues of projected · blockᵀ go to `seen`, and its eigenvectors to `axes`.
        factors = projected, wide, block, p
        call_fortran(gemm, (_TURNED, _AS_IS, size, size, p, 1.0, *factors, 0.0, axes, widest))
        workspace = work, len(work), int_work, len(int_work)
        call_fortran(syevd, (_VECTORS, _LOWER, size, axes, widest, seen, *workspace, failed))
        if failed[0]:
            break
        if old * seen[size - 1] > _IMPOSSIBLE:
            # Impossible but for rounding, which a step would amplify.
            continue

        # Take this group's own prior out, to see the evidence given only the others.
        saturated = False
        for a in range(size):
            pull = 0.0
            for b in range(size):
                pull += axes[a, b] * projected[b, p]
            # Where almost nothing is shrunk this difference is lost to rounding. The floor
            # understates evidence that is overwhelming anyway, and keeps the estimate.
            left = at_least(1 - old * seen[a], _LEAST_LEFT)
            saturated |= left < _SATURATED
            information[a] = at_least(seen[a], 0.0) / left
            evidence[a] = pull / left if seen[a] > 0 else 0.0
        own = information[:size]
        log_total = _posterior(own, evidence, inclusion[group], grid, log_slab, chance)
        new = _matching_variance(own, evidence, chance, grid)
        new = at_least(new, old / _LARGEST_FALL) if saturated else new

        by_group[0, group] = 1 - chance[0]
        by_group[1, group] = log_total - _log_likelihood(own, evidence, new)

        move = 0.0
        for a in range(size):
            effective_df[first + a] = after = new * own[a] / (1 + new * own[a])
            before = old * own[a] / (1 + old * own[a])
            strength = abs(evidence[a]) / math.sqrt(own[a] + 1e-300)
            move = at_least(move, abs(after - before) * (1 + strength))
        if saturated:
            same = old / _SAME_FACTOR < new < _SAME_FACTOR * old and move < _UNMOVED
            move = 0.0 if same else at_least(move, _SATURATED_MOVE)
        if move < _UNMOVED:
            continue
        largest_move = at_least(largest_move, move)
        variances[group] = new
        # rotated = axes · projected, and residual −= rotatedᵀ · diag(update) · rotated.
        factors = projected, wide, axes, widest
        call_fortran(gemm, (_AS_IS, _AS_IS, wide, size, size, 1.0, *factors, 0.0, rotated, wide))
        for a in range(size):
            update = (new - old) / at_least(1 + (new - old) * seen[a], _SATURATED) * (seen[a] > 0)
            for k in range(p):
                projected[a, k] = update * rotated[a, k]
        factors = rotated, wide, projected, wide
        call_fortran(gemm, (_AS_IS, _TURNED, wide, p, size, -1.0, *factors, 1.0, residual, wide))
    return largest_move


@inline
def _log_likelihood(information: np.ndarray, evidence: np.ndarray, variance: float) -> float:
    fit, volume = 0.0, 1.0
    for a in range(len(information)):
        inflation = 1 + variance * information[a]
        fit += variance * (evidence[a] * evidence[a]) / inflation
        volume *= inflation
        if volume > 1e200:
            fit, volume = fit - math.log(volume), 1.0
    return (fit - math.log(volume)) / 2


@inline
def _posterior(
    information: np.ndarray,
    evidence: np.ndarray,
    inclusion: float,
    grid: np.ndarray,
    log_slab: np.ndarray,
    chance: np.ndarray,
) -> float:
    """Fill `chance` with the posterior of each variance on the grid; give their log evidence."""
    best = chance[0] = math.log(1 - inclusion)
    log_inclusion = math.log(inclusion)
    for j in range(1, len(grid)):
        fit = _log_likelihood(information, evidence, grid[j])
        chance[j] = log_inclusion + log_slab[j - 1] + fit
        best = at_least(best, chance[j])
    total = 0.0
    for j in range(len(grid)):
        chance[j] = math.exp(chance[j] - best)
        total += chance[j]
    for j in range(len(grid)):
        chance[j] /= total
    return best + math.log(total)


@inline
def _matching_variance(
    information: np.ndarray, evidence: np.ndarray, chance: np.ndarray, grid: np.ndarray
) -> float:
    """The v whose fit agrees with the data as much as the posterior's does on average."""
    wanted, most = 0.0, 1e-300
    for a in range(len(information)):
        most, square = at_least(most, information[a]), evidence[a] * evidence[a]
        for j in range(len(grid)):
            wanted += chance[j] * square * grid[j] / (1 + grid[j] * information[a])
    # Beyond this cap nothing is shrunk anyway, and the low-rank steps would lose precision.
    cap = at_most(grid[-1], _MOST_SIGNAL_TO_NOISE / most)
    variance = 0.0
    for _ in range(_NEWTON_STEPS):  # Newton's method on a concave function climbs from the left
        value, slope = 0.0, 1e-300
        for a in range(len(information)):
            shrunk = evidence[a] / (1 + variance * information[a])
            value += evidence[a] * shrunk * variance
            slope += shrunk * shrunk
        step = (wanted - value) / slope
        variance += step
        if step <= _NEWTON_TOLERANCE * variance or variance >= cap:
            break
    return at_most(at_least(variance, 0.0), cap)
