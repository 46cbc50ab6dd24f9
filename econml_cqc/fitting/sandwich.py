"""The covariance of a fitted curve, jointly with the error of the reference's ranks."""

from dataclasses import dataclass

import numpy as np

from econml_cqc._arrays import matrix_root
from econml_cqc.fitting.reference import TrainedReference
from econml_cqc.fitting.stage import Solved
from econml_cqc.loss import moments
from econml_cqc.solvers.adaptive import AdaptiveSolution
from econml_cqc.solvers.newton import noise_per_curvature, stable_inverse


@dataclass(frozen=True)
class Sandwich:
    root: np.ndarray
    """L, where L Lᵀ is the covariance of theta followed by the errors at `rank_levels`."""
    rank_levels: np.ndarray
    hessian: np.ndarray
    score: np.ndarray
    noise: np.ndarray
    """Free of shrinkage and of selection, score ~ N(hessian · true theta, noise)."""


def sandwich(
    solved: Solved, reference: TrainedReference, rng: np.random.Generator
) -> Sandwich | None:
    """None for a fit whose error has no linear approximation."""
    form, objective, solution = solved.form, solved.objective, solved.solution
    if solved.penalty is None and not isinstance(solution, AdaptiveSolution):
        return None
    theta, p = solution.theta, len(solution.theta)
    joint = moments.observed_noise(
        objective, form, theta, lambda part: reference.rank_scores(part.positions)
    ) / len(objective)
    pilot = objective.subsample(12_000 + len(objective) // 50, rng)
    plug_in, robust = moments.hessians(pilot, form, theta, robust=True)
    units = min(moments.count_units(objective), len(pilot))

    if isinstance(solution, AdaptiveSolution):
        shrinkage = solution.shrinkage
        hessian = _blend(plug_in, robust, units / (units + 100 * (1 + shrinkage.freedom.sum())))
        pull = shrinkage.covariance @ solution.weighting
        unexplained = np.linalg.inv(np.eye(p) + pull @ hessian)
        gain = unexplained @ pull
        bias = unexplained @ (shrinkage.covariance + shrinkage.doubt()) @ unexplained.T
    else:
        hessian = _blend(plug_in, robust, units / (units + 30 * p))
        gain = stable_inverse(hessian + np.diag(solved.penalty))
        # A ridge is a prior; this is the bias that it would leave on average.
        bias = noise_per_curvature(objective) * (gain * solved.penalty) @ gain
    carry = np.eye(len(joint))
    carry[:p, :p] = -gain
    covariance = carry @ joint @ carry.T
    covariance[:p, :p] += bias
    score = hessian @ theta - objective.gradient(form, theta)
    return Sandwich(matrix_root(covariance), reference.rank_levels, hessian, score, joint[:p, :p])


def _blend(plug_in: np.ndarray, robust: np.ndarray, trust: float) -> np.ndarray:
    """Move towards the noisy DR Hessian, but in no direction by more than a bounded factor."""
    root = matrix_root(plug_in + 1e-9 * np.diag(np.diag(plug_in)))
    whiten = np.linalg.pinv(root, rcond=1e-7)
    ratios, vectors = np.linalg.eigh(whiten @ (robust - plug_in) @ whiten.T)
    vectors = root @ vectors
    return plug_in + (vectors * np.clip(trust * ratios, -0.7, 3)) @ vectors.T
