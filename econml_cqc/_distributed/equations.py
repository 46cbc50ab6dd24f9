"""Penalised GMM whose gradient costs a pass over all the rows.

It solves θ + Λ·A·G(θ) = 0, as `solvers.adaptive` does. G has every row, and A = n·H S⁻¹ has the
whole count n, so the prior Λ is chosen afresh at the whole data's precision. H, and S for
independent rows, come from the sample: they set the weights and the speed, and add no bias.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from econml_cqc._distributed.buckets import (
    BUCKETS,
    covariance_of_total,
    gradient_by_bucket,
    in_parameters,
)
from econml_cqc._numeric.arrays import effective_size, stable_inverse
from econml_cqc._numeric.shrinkage import GroupPrior, posterior_covariance
from econml_cqc._rows import budgets
from econml_cqc._rows.totals import Totals
from econml_cqc._scores import moments
from econml_cqc._scores.objective import Objective
from econml_cqc.models.curves import CurveForm
from econml_cqc.solvers import adaptive
from econml_cqc.solvers.base import Selection, Solution

_MOST_PASSES = 15
"""Two or three are usual. Beyond this many, the fit warns that it has not converged."""


@dataclass(frozen=True)
class GradientAt:
    """What a worker is asked for: n·G(θ), and perhaps its sum in each bucket."""

    form: CurveForm
    theta: np.ndarray
    by_bucket: bool = False

    def __call__(self, objective: Objective, bucket: np.ndarray) -> Totals:
        form, rows, points = self.form, objective.rows, objective.points
        g, pull_back = form.forward(self.theta, rows, points)
        h = objective.derivative(g) / points.shape[1]
        sums = Totals(gradient=pull_back(h))
        if self.by_bucket:
            sums["buckets"] = gradient_by_bucket(form, rows, points, h, bucket)
            sums["mass"] = np.bincount(bucket, objective.mass, BUCKETS)
        return sums


class EstimatingEquations:
    """Ask `request`, sum it over all rows, give the sums to `step`; and so on until `solution`."""

    def __init__(
        self,
        form: CurveForm,
        theta: np.ndarray,
        pilot: Objective,
        n_rows: int,
        clustered: bool,
        rng: np.random.Generator,
    ) -> None:
        """`pilot` stands for all the rows, through its `repeat`."""
        self.form, self.theta, self.n_rows, self.clustered = form, theta, n_rows, clustered
        self.prior = cast(GroupPrior, form.prior)
        self.pilot = pilot.subsample(budgets.pilot(n_rows, len(theta)), rng)
        self.rng, self.refreshes = rng, 0
        self.anchor: np.ndarray | None = None
        """Where H and S were taken. None if the next step is to take them afresh."""
        self.solution: Solution | None = None
        self.visited: list[np.ndarray] = []
        self.scores: list[np.ndarray] = []
        self.path: list[float] = []
        self.variances: np.ndarray | None = None

    def request(self) -> GradientAt:
        # A cluster's score needs all of its rows, so S waits for a pass.
        return GradientAt(self.form, self.theta, self.clustered and self.anchor is None)

    def step(self, sums: Totals) -> None:
        """One Newton step with Anderson mixing, no longer than H can be trusted for."""
        if self.anchor is None:
            self._weigh(sums)
            self.anchor, self.refreshes = self.theta, self.refreshes + 1
            self.visited, self.scores = [], []
        precision, gradient = self.precision, sums["gradient"] / self.n_rows
        self.visited.append(self.theta)
        self.scores.append(precision @ self.theta - self.weighting @ gradient)
        if len(self.path) < adaptive._STEPS_WITH_CHOICE or len(self.visited) == 1:
            self.shrinkage = self.prior.choose(precision, self.scores[-1], self.variances)
            self.variances = self.shrinkage.variances
        points, scores = (np.array(own[-adaptive._MEMORY :]) for own in (self.visited, self.scores))
        steps = scores @ self.shrinkage.posterior - points
        mix = adaptive._best_mix(steps @ precision @ steps.T)
        self.path.append(np.sqrt(max(mix @ steps @ precision @ (mix @ steps), 0)))
        length = 1.0 if len(self.path) <= adaptive._WHOLE_STEPS else adaptive._DAMPING
        step = mix @ (points + length * steps) - self.theta
        self.theta = self.theta + step / max(1, self._movement(step) / adaptive._LONGEST_STEP)
        tolerance = adaptive._TOLERANCE + adaptive._EASING * len(self.path)
        left = adaptive._left(self.path) / np.sqrt(1 + self.shrinkage.effective_df)
        moved = self._movement(self.theta - self.anchor) > adaptive._REFRESH_AFTER * self.refreshes
        if moved and self.refreshes < adaptive._MOST_REFRESHES and len(self.path) < _MOST_PASSES:
            self.anchor = None
        elif left < tolerance or len(self.path) == _MOST_PASSES:
            self.solution = self._averaged(mix @ scores, gradient, left)

    def _movement(self, step: np.ndarray) -> float:
        return adaptive._movement(self.form, self.pilot, step)

    def _weigh(self, sums: Totals) -> None:
        """A = n·H S⁻¹, with S the observed covariance steadied by the one that the tables imply."""
        form, theta, pilot, n = self.form, self.theta, self.pilot, self.n_rows
        self.hessian = moments.hessian(pilot, form, theta)
        if self.clustered:
            observed = covariance_of_total(in_parameters(form, sums["buckets"]), sums["mass"]) / n
            units = seen = max(effective_size(sums["mass"]), 2.0)
            least = min(units * adaptive._TRUST_PER_CLUSTER, adaptive._CLUSTERED_TRUST)
        else:
            observed = moments.observed_covariance(pilot, form, theta)
            units, seen, least = n, moments.count_units(pilot), 0.0
        draws = budgets.SIMULATED_ROWS * adaptive._MORE_DRAWS
        simulated = moments.simulated_covariance(pilot, form, theta, draws, self.rng)
        used = np.diag(simulated) > 0
        level = max(np.median(np.diag(observed)[used] / np.diag(simulated)[used]), 0.5)
        trust = seen / (seen + adaptive._ROWS_PER_MOMENT * len(theta))
        trust = np.clip(trust, least, adaptive._MOST_TRUST)
        covariance = (1 - trust) * level * simulated + trust * observed
        inverse = stable_inverse(covariance, adaptive._LEAST_EIGENVALUE)
        self.leverage = float(min(trust * np.sum(inverse * observed) / units, 0.5))
        self.weighting = self.hessian @ inverse * n
        precision = self.weighting @ self.hessian
        self.precision = (precision + precision.T) / 2

    def _averaged(self, score: np.ndarray, gradient: np.ndarray, left: float) -> Solution:
        """Averaged over the models that drop a group, with each level near its own estimate."""
        form, prior, precision, chosen = self.form, self.prior, self.precision, self.shrinkage
        choices = prior.model_average(precision, score, chosen)
        averaged = sum(chance * choice.posterior for chance, choice in choices)
        theta = self.theta + (averaged - chosen.posterior) @ score
        if form.levels is not None and len(form.levels):
            free = posterior_covariance(prior.covariance(chosen.variances + prior.kept), precision)
            theta = adaptive._limit_translation(theta, free @ score, free, form.levels)
        sensitivity = np.sqrt(np.diag(self.hessian) / np.sum(chosen.posterior * self.hessian))
        last = self.visited[-1], gradient
        return Solution(
            theta=theta,
            path=np.array(self.path),
            path_label="step, in standard errors",
            problem=_unconverged(left, len(self.path)),
            selection=Selection(form, choices, self.weighting, self.leverage, last, sensitivity),
        )


def _unconverged(standard_errors: float, passes: int) -> str | None:
    if standard_errors <= 1:
        return None
    return (
        f"The final stage did not converge: after {passes} passes over the rows it was still about "
        f"{standard_errors:.2g} standard errors from a solution. Poor overlap or too small a "
        "sample can cause this; raise sample_rows or min_propensity."
    )


def standing_for(objective: Objective, stands_for: np.ndarray, n_rows: int) -> Objective:
    """With means over its rows that estimate those over all `n_rows`."""
    return replace(objective, repeat=stands_for * (len(objective) / n_rows))
