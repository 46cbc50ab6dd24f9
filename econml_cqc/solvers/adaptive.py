"""Solving the DR equations while their ridges are chosen from the data.

Near the solution the gradient G(θ) is Gaussian, with slope H and covariance S. That is a
likelihood for θ with precision H S⁻¹ H, from which `GroupPrior` chooses a prior covariance Λ.
The estimate is the posterior mean, which solves θ + Λ H S⁻¹ G(θ) = 0. Weighing by S⁻¹ makes the
evidence for each group honest, and gives noisy rows and ranks less say.
"""

from dataclasses import dataclass

import numpy as np

from econml_cqc._shrinkage import Shrinkage, posterior_covariance
from econml_cqc.loss import moments
from econml_cqc.loss.objective import Objective
from econml_cqc.models.curves import CurveForm
from econml_cqc.solvers.base import Solution
from econml_cqc.solvers.newton import (
    PILOT_ROWS,
    Newton,
    noise_per_curvature,
    plug_in_start,
    unconverged,
)

_MAX_STEPS = 40
_STEPS_WITH_CHOICE = 8


@dataclass(frozen=True, kw_only=True)
class AdaptiveSolution(Solution):
    shrinkage: Shrinkage
    weighting: np.ndarray
    """H S⁻¹."""


def solve_adaptively(
    form: CurveForm,
    objective: Objective,
    pilot: Objective,
    rng: np.random.Generator,
) -> AdaptiveSolution:
    """`pilot` is a subsample of `objective`, from which slope and noise are taken."""
    if form.prior is None:
        raise ValueError("This form has no groups of parameters to choose among.")
    theta = _rough_fit(form, pilot)
    seed = int(rng.integers(2**31))
    units = moments.count_units(objective)
    variances, previous, length, path = None, None, 1.0, []
    anchor, refreshes = None, 0
    for count in range(_MAX_STEPS):
        if anchor is None:
            hessian = moments.hessians(pilot, form, theta)[0]
            noise = _noise(form, objective, pilot, theta, units, seed)
            weighting = hessian @ floored_inverse(noise) * len(objective)
            precision = weighting @ hessian
            precision = (precision + precision.T) / 2
            anchor, previous, refreshes, chosen_at = theta, None, refreshes + 1, count
        score = precision @ theta - weighting @ objective.gradient(form, theta)
        if count < _STEPS_WITH_CHOICE or count == chosen_at:
            shrinkage = form.prior.choose(precision, score, variances)
            variances = shrinkage.variances
            posterior = posterior_covariance(shrinkage.covariance, precision)
        step = posterior @ score - theta
        path.append(np.sqrt(max(step @ precision @ step, 0)))
        if previous is not None:
            # H is approximate: a secant on the last two steps says how far to trust it.
            carried = step @ precision @ previous / (previous @ precision @ previous)
            length = float(np.clip(length / max(1 - carried, 0.1), 0.1, 1.2))
        theta = theta + length * step / max(1, _movement(form, pilot, length * step) / 0.75)
        previous = step
        freedom = 1 + shrinkage.freedom.sum()
        if refreshes < 6 and _movement(form, pilot, theta - anchor) > 0.15 * refreshes:
            anchor = None
        elif path[-1] < 0.15 * np.sqrt(freedom):
            break
    return AdaptiveSolution(
        theta=theta,
        path=np.array(path),
        path_label="step, in standard errors",
        problem=unconverged(path[-1] / np.sqrt(freedom), len(path)),
        shrinkage=shrinkage,
        weighting=weighting,
    )


def pilot_of(form: CurveForm, objective: Objective, rng: np.random.Generator) -> Objective:
    return objective.subsample(PILOT_ROWS + len(objective) // 100 + 10 * len(form.ridge), rng)


def floored_inverse(covariance: np.ndarray) -> np.ndarray:
    """An inverse that takes no direction to be known far better than rounding allows."""
    spread = np.sqrt(np.diag(covariance) + 1e-12 * np.diag(covariance).max() + 1e-300)
    values, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
    vectors = vectors / spread[:, None]
    return (vectors / np.maximum(values, 2e-5)) @ vectors.T


def _rough_fit(form: CurveForm, pilot: Objective) -> np.ndarray:
    """A few steps on the loss itself, which cannot go astray as Newton's on the equations can."""
    penalty = form.ridge * noise_per_curvature(pilot)
    start = plug_in_start(form, pilot, penalty)
    if pilot.treated.tilt != 1:
        return start  # a tilted side has a derivative, but no loss in closed form
    solver = Newton(tolerance=0.7 * np.sqrt(len(penalty)), max_steps=8)
    return solver.descend(form, pilot, pilot, penalty, start).theta


def _noise(
    form: CurveForm,
    objective: Objective,
    pilot: Objective,
    theta: np.ndarray,
    units: float,
    seed: int,
) -> np.ndarray:
    """The observed covariance of a row's gradient, steadied by the one that the tables imply."""
    p = len(theta)
    draws = int(np.clip(600_000 / (p + pilot.points.shape[1]), 6000, 12_000))
    simulated = moments.simulated_noise(pilot, form, theta, draws, np.random.default_rng(seed))
    observed = moments.observed_noise(
        pilot if objective.cluster is None else objective, form, theta
    )
    seen = np.diag(simulated) > 0
    level = np.median(np.diag(observed)[seen] / np.diag(simulated)[seen])
    units = min(units, len(pilot))
    trust = np.clip(units / (units + 20 * p), 0.2 if objective.cluster is None else 0.4, 0.6)
    return (1 - trust) * max(level, 0.5) * simulated + trust * observed


def _movement(form: CurveForm, pilot: Objective, step: np.ndarray) -> float:
    """How far a step moves g, in units of the treated outcome's spread at each point."""
    part = pilot.take(slice(None, None, max(1, len(pilot) // 500)))
    change = form.forward(step, part.rows, part.points)[0] - part.points
    table = part.treated.table
    spread = np.maximum((table[:, [23]] - table[:, [8]]) / 2, 0.01)
    # A point far out in a tail can move further before the density there changes.
    reach = np.maximum(spread, np.abs(part.points - np.median(part.points, axis=1)[:, None]) / 2)
    weights = part.weigh(part.mass[:, None])
    return float(np.sum(weights * np.abs(change) / reach) / weights.sum() / change.shape[1])
