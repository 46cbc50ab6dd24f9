"""The covariance of a fitted curve, jointly with the error of the reference's ranks."""

from dataclasses import dataclass

import numpy as np

from econml_cqc._arrays import matrix_root
from econml_cqc.fitting.reference import TrainedReference
from econml_cqc.fitting.stage import Solved
from econml_cqc.loss import moments
from econml_cqc.loss.objective import Objective
from econml_cqc.models.curves import CurveForm
from econml_cqc.solvers.adaptive import AdaptiveSolution
from econml_cqc.solvers.newton import noise_per_curvature, stable_inverse

# Weights on two parts of the posterior variance, set by simulation. Its doubt about which groups
# matter is right on average over the prior, where most do not; an effect of two or three standard
# errors needs more to be covered. And true curves are smoother than draws from the prior.
_DOUBT, _SHRINKAGE = 3.0, 0.5


@dataclass(frozen=True)
class Sandwich:
    root: np.ndarray
    """L, where L Lᵀ is the covariance of theta followed by the errors at `rank_levels`."""
    band_root: np.ndarray
    """The same, with the error of shrinkage counted twice. That error is right on average over
    points, but a band has to hold at the worst of them."""
    rank_levels: np.ndarray
    hessian: np.ndarray
    score: np.ndarray
    noise: np.ndarray
    """Free of shrinkage and of selection, score ~ N(hessian · true theta, noise)."""
    null_scores: dict[str, np.ndarray] | None = None
    """For a hypothesis, a `score` that leans less on the Hessian being right if it holds."""


@dataclass(frozen=True)
class Targeting:
    """A step of theta that closes a share of the gap between the AIPW and the implied mean."""

    share_closed: float
    direction: np.ndarray
    """The step that raises the implied mean by 1."""
    gap: float
    room: float
    """The variance of the implied mean's bias, before the AIPW mean is seen."""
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
        left_open = share * (1 - share) * min(gap @ covariance @ gap, self.room)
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
    pilot, many = objective.subsample(12_000 + len(objective) // 40, rng), len(objective) > 50_000
    # Bounded scores have their covariance to a percent or two from a subsample. Those of a
    # mean may be heavy-tailed, and a cluster's needs all of its rows.
    rows = pilot if many and objective.cluster is None and targeting is None else objective
    joint = moments.observed_noise(rows, form, theta, more_scores) / len(objective)
    by_table, by_outcomes = moments.densities(pilot, form, theta)
    robust = moments.curvature(pilot, form, by_outcomes)
    if many and isinstance(solution, AdaptiveSolution):
        plug_in = solution.hessian  # it only steadies the other, which then needs little of that
    else:
        plug_in = moments.curvature(pilot, form, by_table)
    units = min(moments.count_units(objective), len(pilot))

    if isinstance(solution, AdaptiveSolution):
        hessian = _blend(plug_in, robust, units / (units + 100 * solution.freedom))
        gain, bias = _of_adaptive(solution, hessian, joint[:p, :p])
        # As in a jackknife, each score counts as it would against weights made without it.
        gain /= 1 - solution.leverage
        freedom = solution.freedom
        near, gradient = solution.last_gradient
    else:
        freedom = p
        near, gradient = theta, objective.gradient(form, theta)
        hessian = _blend(plug_in, robust, units / (units + 30 * p))
        penalty = np.asarray(solved.penalty)
        gain = stable_inverse(hessian + np.diag(penalty))
        # A ridge is a prior; this is the bias that it would leave on average.
        bias = noise_per_curvature(objective) * (gain * penalty) @ gain
    carry = np.eye(len(joint))
    carry[:p, :p] = -gain
    # Scores at the estimate are a little smaller than at the truth, as residuals are.
    inflation = 1 + min(3 * freedom / moments.count_units(objective), 1)
    covariance = inflation * carry @ joint @ carry.T
    covariance[:p, :p] += bias
    widened = covariance.copy()
    widened[:p, :p] += bias
    if not isinstance(solution, AdaptiveSolution):
        # A band fails in whichever direction the estimated variance came out too small.
        modelled = inflation * _by_tables(solved, pilot, plug_in, rng)
        widened[:p, :p] = _blend(widened[:p, :p], modelled, 1.0, limits=(0, 1))
    roots = (matrix_root(targeting.carry(c) if targeting else c) for c in (covariance, widened))
    # The DR Hessian shares its noise with the gradient, which would bias a test that frees many
    # parameters. The plug-in one does not.
    score = plug_in @ near - gradient
    # With many rows, shrinkage has itself put `near` on any hypothesis that holds.
    shrunk = many and isinstance(solution, AdaptiveSolution)
    null_scores = None if shrunk else _null_scores(solved, plug_in, near)
    return Sandwich(
        next(roots), next(roots), reference.rank_levels, plug_in, score, joint[:p, :p], null_scores
    )


def _null_scores(solved: Solved, hessian: np.ndarray, near: np.ndarray) -> dict[str, np.ndarray]:
    """`score` from the gradient at the nearest curve that obeys each hypothesis."""
    form, scores = solved.form, {}
    if not isinstance(form, CurveForm):
        return {}
    for name in (name for name, families in (form.families or {}).items() if families):
        free = form.free_under(name)
        nearest = free @ least_squares(hessian, free) @ hessian @ near
        scores[name] = hessian @ nearest - solved.objective.gradient(form, nearest)
    return scores


def least_squares(hessian: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The map from a score to the best coefficients of the free directions."""
    return stable_inverse(free.T @ hessian @ free) @ free.T if free.shape[1] else free.T


def _of_adaptive(
    solution: AdaptiveSolution, hessian: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How the gradient's noise moves theta, and the rest of its error: shrinkage and choice."""
    gain, total = np.zeros_like(hessian), _DOUBT * solution.disagreement
    for chance, choice in solution.choices:
        pull = choice.covariance @ solution.weighting
        unexplained = np.linalg.inv(np.eye(len(pull)) + pull @ hessian)
        own = unexplained @ pull
        gain += chance * own
        prior = _SHRINKAGE * choice.covariance + _DOUBT * choice.doubt
        total += chance * unexplained @ prior @ unexplained.T
        total += chance * own @ noise @ own.T
    return gain, total - gain @ noise @ gain.T


def _by_tables(
    solved: Solved, pilot: Objective, hessian: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The covariance that a ridge fit would have if outcomes came from the tables."""
    noise = moments.simulated_noise(pilot, solved.form, solved.solution.theta, 6000, rng)
    gain = stable_inverse(hessian + np.diag(np.asarray(solved.penalty)))
    return gain @ noise @ gain / len(solved.objective)


def _blend(
    base: np.ndarray, other: np.ndarray, trust: float, limits: tuple[float, float] = (-0.7, 3)
) -> np.ndarray:
    """Move towards a noisier matrix, but in each direction by a share of `base` within limits."""
    root = matrix_root(base + 1e-9 * np.diag(np.diag(base)))
    whiten = np.linalg.pinv(root, rcond=1e-7)
    ratios, vectors = np.linalg.eigh(whiten @ (other - base) @ whiten.T)
    vectors = root @ vectors
    return base + (vectors * np.clip(trust * ratios, *limits)) @ vectors.T
