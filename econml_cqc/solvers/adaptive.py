"""Solving the DR equations while their ridges are chosen from the data.

Near the solution the gradient G(θ) is Gaussian, with slope H and covariance S. That is a
likelihood for θ with precision H S⁻¹ H, from which `GroupPrior` chooses a prior covariance Λ.
The estimate is the posterior mean, which solves θ + Λ H S⁻¹ G(θ) = 0. Weighing by S⁻¹ makes the
evidence for each group honest, and gives noisy rows and ranks less say.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from econml_cqc._nuisance.table import LEAST_SPREAD
from econml_cqc._numeric.arrays import stable_inverse
from econml_cqc._numeric.shrinkage import posterior_covariance
from econml_cqc._rows import budgets
from econml_cqc._scores import moments
from econml_cqc._scores.objective import Objective
from econml_cqc.models.base import Form
from econml_cqc.models.curves import CurveForm
from econml_cqc.solvers.base import Selection, Solution, Solver
from econml_cqc.solvers.newton import (
    Newton,
    plug_in_start,
    unconverged,
    variance_per_curvature,
)

# How the solution is reached. These are conventional, and move it by a fraction of an error.
_MAX_STEPS = 40
_STEPS_WITH_CHOICE = 8
"""After these the ridges are held, as choosing them at each step could cycle."""
_MEMORY, _MIXING_RIDGE = 8, 0.02
"""Anderson mixing's."""
_WHOLE_STEPS, _DAMPING = 3, 0.8
_LONGEST_STEP, _REFRESH_AFTER, _MOST_REFRESHES = 0.75, 0.15, 6
"""In spreads of the outcome. H and S are taken afresh once g has moved that far."""
_TOLERANCE, _EASING = 0.1, 0.005
"""In standard errors for each effective parameter; it is eased at each step."""
_CONTRACTION, _LEAST_LEFT = 3, 0.25
_START_RIDGE, _FIRST_FIT = 1e-4, Newton(tolerance=1.0, max_steps=8)
_SPREAD_COLUMNS = 8, 23
"""Of a table: about one standard deviation on either side."""
_LEAST_EIGENVALUE, _COLLINEAR = 2e-5, 1e-6
"""What single precision resolves, in a correlation matrix."""
_FEW_PARAMETERS, _MORE_DRAWS = 100, 3
"""Large data with few parameters can afford a finer simulation of S."""
# The observed covariance's share in S. Weights that come from the rows that they weigh bias GMM by
# about that share times p/n (Altonji and Segal, 1996), so it is small until rows are plentiful.
_ROWS_PER_MOMENT, _MOST_TRUST = 60, 0.6
_TRUST_PER_CLUSTER, _CLUSTERED_TRUST = 1 / 300, 0.4
_UNSHRUNK = 1.0
"""A prior variance that leaves a standardised coefficient all but free."""
_TRANSLATION = 0.75
"""In standard errors. It caps the error at 1.25 times the unshrunk one, and keeps half the gain of
shrinking (Efron and Morris, 1972)."""


@dataclass(frozen=True)
class PenalisedGMM(Solver):
    """Penalised GMM with an empirical-Bayes spike-and-slab prior. It ignores a fixed penalty."""

    def solve(
        self, form: Form, objective: Objective, penalty: np.ndarray, rng: np.random.Generator
    ) -> Solution:
        # The prior holds g in place, and a barrier would look to it like evidence.
        curves, unbounded = cast(CurveForm, form), replace(objective, barrier=None)
        return solve_adaptively(curves, unbounded, pilot_of(curves, unbounded, rng), rng)


def solve_adaptively(
    form: CurveForm,
    objective: Objective,
    pilot: Objective,
    rng: np.random.Generator,
) -> Solution:
    """`pilot` is a subsample of `objective`, from which slope and noise are taken."""
    if form.prior is None:
        raise ValueError("This form has no groups of parameters to choose among.")
    rough = pilot.subsample(budgets.FIRST_FIT(objective.n_rows, len(form.ridge)), rng)
    theta = _rough_fit(form, rough, rng)
    # What a tilt does to g is largely known, so bounds are shrunk towards that and not towards 0.
    centre = theta if objective.treated.odds != 1 else np.zeros_like(theta)
    seed = int(rng.integers(2**31))
    units = moments.count_units(objective)
    variances, path = None, []
    anchor, refreshes = None, 0
    for count in range(_MAX_STEPS):
        if anchor is None:
            hessian = moments.hessian(pilot, form, theta)
            inverse = _inverse_covariance(form, objective, pilot, theta, units, seed)
            weighting = hessian @ inverse * objective.n_rows
            precision = weighting @ hessian
            precision = (precision + precision.T) / 2
            anchor, refreshes, chosen_at = theta, refreshes + 1, count
            visited, scores = [], []
        visited.append(theta)
        gradient = objective.gradient(form, theta)
        scores.append(precision @ (theta - centre) - weighting @ gradient)
        score = scores[-1]
        if count < _STEPS_WITH_CHOICE or count == chosen_at:
            shrinkage = form.prior.choose(precision, score, variances)
            variances = shrinkage.variances
        points = np.array(visited[-_MEMORY:])
        steps = np.array(scores[-_MEMORY:]) @ shrinkage.posterior + centre - points
        mix = _best_mix(steps @ precision @ steps.T)
        path.append(np.sqrt(max(mix @ steps @ precision @ (mix @ steps), 0)))
        score = mix @ np.array(scores[-_MEMORY:])
        step = mix @ (points + (1.0 if count < _WHOLE_STEPS else _DAMPING) * steps) - theta
        theta = theta + step / max(1, _movement(form, pilot, step) / _LONGEST_STEP)
        effective_df = 1 + shrinkage.effective_df
        may_refresh = refreshes < _MOST_REFRESHES
        if may_refresh and _movement(form, pilot, theta - anchor) > _REFRESH_AFTER * refreshes:
            anchor = None
        elif _left(path) < (_TOLERANCE + _EASING * count) * np.sqrt(effective_df):
            break
    if count >= _STEPS_WITH_CHOICE:
        latest = form.prior.choose(precision, score, variances)
    else:
        latest = shrinkage
    choices = form.prior.model_average(precision, score, latest)
    chances = np.array([chance for chance, _ in choices])
    offsets = np.array([(choice.posterior - shrinkage.posterior) @ score for _, choice in choices])
    theta = theta + chances @ offsets
    if form.levels is not None and len(form.levels):
        of_levels = np.diag(_UNSHRUNK * form.levels.any(axis=0))
        posterior = posterior_covariance(latest.covariance + of_levels, precision)
        theta = _limit_translation(theta, centre + posterior @ score, posterior, form.levels)
    sensitivity = np.sqrt(np.diag(hessian) / np.sum(latest.posterior * hessian))
    return Solution(
        theta=theta,
        path=np.array(path),
        path_label="step, in standard errors",
        problem=unconverged(path[-1] / np.sqrt(effective_df), len(path)),
        selection=Selection(form, choices, sensitivity),
    )


def pilot_of(form: CurveForm, objective: Objective, rng: np.random.Generator) -> Objective:
    return objective.subsample(budgets.pilot(objective.n_rows, len(form.ridge)), rng)


def _limit_translation(
    theta: np.ndarray, unshrunk: np.ndarray, covariance: np.ndarray, contrasts: np.ndarray
) -> np.ndarray:
    """The nearest theta whose contrasts lie close to their unshrunk estimates.

    A user asks about the group that stands out, which is the one that shrinkage serves worst.
    """
    moves = covariance @ contrasts.T
    spread = contrasts @ moves
    gap, limit = contrasts @ (unshrunk - theta), _TRANSLATION * np.sqrt(np.abs(np.diag(spread)))
    excess = gap - np.clip(gap, -limit, limit)
    return theta + moves @ np.linalg.pinv(spread, _COLLINEAR, hermitian=True) @ excess


def _left(path: list[float]) -> float:
    """How far the solution may still be, after the last step, in standard errors.

    Where G is smooth enough for it, a step far shorter than the one before leaves a shorter still.
    """
    if len(path) < 2 or path[-1] >= path[-2] / _CONTRACTION:
        return path[-1]
    return path[-1] * max(_CONTRACTION * path[-1] / path[-2], _LEAST_LEFT)


def _best_mix(products: np.ndarray) -> np.ndarray:
    """Anderson's weights, summing to 1, for the mix of recent points whose step is shortest.

    H is only approximate, most of all near heaped outcomes, and plain steps would swing there.
    """
    latest = np.eye(len(products))[-1]
    differences = np.eye(len(products))[:-1] - latest
    # The ridge falls back on the latest point where the others teach nothing.
    ridge = (_MIXING_RIDGE * products[-1, -1] + 1e-12) * np.eye(len(differences))
    normal = differences @ products @ differences.T + ridge
    return latest - np.linalg.solve(normal, differences @ products[-1]) @ differences


def _rough_fit(form: CurveForm, pilot: Objective, rng: np.random.Generator) -> np.ndarray:
    """A few steps on the loss itself, which cannot go astray as Newton's on the equations can."""
    penalty = form.ridge * variance_per_curvature(pilot)
    # The start and the curvature come from the tables, which have no noise to average away.
    size = budgets.START(len(pilot), len(penalty))
    few = pilot.subsample(size, rng) if len(pilot) > budgets.START_FROM else pilot
    # The plug-in curve is smooth already, and a full ridge would drag a large effect far off.
    start = plug_in_start(form, few, penalty * _START_RIDGE)
    if not pilot.treated.has_integral:
        return start  # a tilted score has a derivative, but no loss in closed form
    return _FIRST_FIT.descend(form, pilot, few, penalty, start, centre=start).theta


def _inverse_covariance(
    form: CurveForm,
    objective: Objective,
    pilot: Objective,
    theta: np.ndarray,
    units: float,
    seed: int,
) -> np.ndarray:
    """S⁻¹.

    S is the observed covariance of a row's gradient, steadied by the one that the tables imply.
    """
    p = len(theta)
    draws = budgets.SIMULATED_ROWS
    draws *= 1 if len(objective) < draws or p > _FEW_PARAMETERS else _MORE_DRAWS
    simulated = moments.simulated_covariance(pilot, form, theta, draws, np.random.default_rng(seed))
    observed = moments.observed_covariance(
        pilot if objective.cluster is None else objective, form, theta
    )
    seen = np.diag(simulated) > 0
    level = np.median(np.diag(observed)[seen] / np.diag(simulated)[seen])
    units = min(units, len(pilot))
    # The tables know nothing of clusters, but weights fitted to a few would hide their noise.
    least = 0.0 if objective.cluster is None else min(units * _TRUST_PER_CLUSTER, _CLUSTERED_TRUST)
    trust = np.clip(units / (units + _ROWS_PER_MOMENT * p), least, _MOST_TRUST)
    covariance = (1 - trust) * max(level, 0.5) * simulated + trust * observed
    return stable_inverse(covariance, _LEAST_EIGENVALUE)


def _movement(form: CurveForm, pilot: Objective, step: np.ndarray) -> float:
    """How far a step moves g, in units of the treated outcome's spread at each point."""
    part = pilot.take(slice(None, None, max(1, len(pilot) // budgets.MOVEMENT)))
    change = form.forward(step, part.rows, part.points)[0] - part.points
    spread = np.maximum(np.diff(part.treated.table[:, _SPREAD_COLUMNS]) / 2, LEAST_SPREAD)
    # A point far out in a tail can move further before the density there changes.
    unit = np.maximum(spread, np.abs(part.points - np.median(part.points, axis=1)[:, None]) / 2)
    weights = part.weigh(part.mass[:, None])
    return float(np.sum(weights * np.abs(change) / unit) / weights.sum() / change.shape[1])
