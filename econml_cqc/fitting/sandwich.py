"""The covariance of a fitted curve, jointly with the error of the reference's ranks."""

from dataclasses import dataclass

import numpy as np

from econml_cqc._arrays import matrix_root
from econml_cqc.fitting.reference import TrainedReference
from econml_cqc.fitting.stage import Solved
from econml_cqc.loss import moments
from econml_cqc.loss.objective import Objective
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


@dataclass(frozen=True)
class Targeting:
    """A step of theta that closes a share of the gap between the AIPW and the implied mean."""

    share_closed: float
    direction: np.ndarray
    """The step that raises the implied mean by 1."""
    gap: float
    slope: np.ndarray
    """Of the implied mean, in theta and in the errors of the ranks."""
    scores: np.ndarray
    """Each row's part in the error of the AIPW mean."""

    @property
    def step(self) -> np.ndarray:
        return self.share_closed * self.gap * self.direction

    def carry(self, covariance: np.ndarray) -> np.ndarray:
        """From the covariance of (theta, ranks, AIPW mean) to that of (theta, ranks) after it."""
        gap, share = np.r_[-self.slope, 1], self.share_closed
        direction = np.pad(self.direction, (0, len(self.slope) - len(self.direction)))
        after = np.eye(len(gap))[:-1] + share * np.outer(direction, gap)
        # Closing this share is optimal if g's own bias has the variance that this leaves open.
        left_open = share * (1 - share) * (gap @ covariance @ gap)
        return after @ covariance @ after.T + left_open * np.outer(direction, direction)


def rank_weights(known: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Weights that interpolate the rank's error, which shrinks like a square root at the ends."""
    weights = np.column_stack([np.interp(levels, known, unit) for unit in np.eye(len(known))])
    tail = np.minimum(levels / known[0], (1 - levels) / max(1 - known[-1], 1e-12))
    return weights * np.sqrt(np.minimum(tail, 1))[:, None]


def sandwich(
    solved: Solved,
    reference: TrainedReference,
    targeting: Targeting | None,
    rng: np.random.Generator,
) -> Sandwich | None:
    """None for a fit whose error has no linear approximation."""
    form, objective, solution = solved.form, solved.objective, solved.solution
    if solved.penalty is None and not isinstance(solution, AdaptiveSolution):
        return None

    def more_scores(part: Objective) -> np.ndarray:
        ranks = reference.rank_scores(part.positions)
        return ranks if targeting is None else np.c_[ranks, targeting.scores[part.positions]]

    theta, p = solution.theta, len(solution.theta)
    joint = moments.observed_noise(objective, form, theta, more_scores) / len(objective)
    pilot = objective.subsample(12_000 + len(objective) // 50, rng)
    plug_in, robust = moments.hessians(pilot, form, theta, robust=True)
    units = min(moments.count_units(objective), len(pilot))

    if isinstance(solution, AdaptiveSolution):
        hessian = _blend(plug_in, robust, units / (units + 100 * solution.freedom))
        gain, bias = _of_adaptive(solution, hessian, joint[:p, :p])
    else:
        hessian = _blend(plug_in, robust, units / (units + 30 * p))
        gain = stable_inverse(hessian + np.diag(solved.penalty))
        # A ridge is a prior; this is the bias that it would leave on average.
        bias = noise_per_curvature(objective) * (gain * solved.penalty) @ gain
    carry = np.eye(len(joint))
    carry[:p, :p] = -gain
    covariance = carry @ joint @ carry.T
    covariance[:p, :p] += bias
    covariance = covariance if targeting is None else targeting.carry(covariance)
    score = hessian @ theta - objective.gradient(form, theta)
    return Sandwich(matrix_root(covariance), reference.rank_levels, hessian, score, joint[:p, :p])


def _of_adaptive(
    solution: AdaptiveSolution, hessian: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How the gradient's noise moves theta, and the rest of its error: shrinkage and choice."""
    gain, total = np.zeros_like(hessian), solution.disagreement.copy()
    for chance, choice in solution.choices:
        pull = choice.covariance @ solution.weighting
        unexplained = np.linalg.inv(np.eye(len(pull)) + pull @ hessian)
        own = unexplained @ pull
        gain += chance * own
        total += chance * unexplained @ (choice.covariance + choice.doubt) @ unexplained.T
        total += chance * own @ noise @ own.T
    return gain, total - gain @ noise @ gain.T


def _blend(plug_in: np.ndarray, robust: np.ndarray, trust: float) -> np.ndarray:
    """Move towards the noisy DR Hessian, but in no direction by more than a bounded factor."""
    root = matrix_root(plug_in + 1e-9 * np.diag(np.diag(plug_in)))
    whiten = np.linalg.pinv(root, rcond=1e-7)
    ratios, vectors = np.linalg.eigh(whiten @ (robust - plug_in) @ whiten.T)
    vectors = root @ vectors
    return plug_in + (vectors * np.clip(trust * ratios, -0.7, 3)) @ vectors.T
