"""Quasi-Newton minimisation for forms that are linear in theta."""

from dataclasses import dataclass, replace

import numpy as np

from econml_cqc._numeric.arrays import stable_inverse
from econml_cqc._rows import budgets
from econml_cqc._scores import moments
from econml_cqc._scores.objective import Objective
from econml_cqc.models.base import Form
from econml_cqc.solvers.base import Solution, Solver

# The loss's curvature at the usual density, over the variance of h: it turns a prior precision
# into a penalty, and a decrement of the loss into squared standard errors.
_VARIANCE_OVER_CURVATURE = 1.2
_REFRESH_EVERY, _PILOT_TOLERANCE = 10, 0.5
_ARMIJO, _BACKTRACK, _LEAST_CURVATURE = 1e-4, 0.25, 0.05
"""The usual conditions of a line search and of a BFGS update (Nocedal and Wright, 2006)."""
_FAR, _TRIES_WHEN_FAR, _TRIES = 3, 12, 4
"""Within so many standard errors, a step that keeps failing has met a kink of the loss."""


@dataclass(frozen=True)
class Newton(Solver):
    """BFGS from the plug-in estimate and its Hessian, until a step is small beside the noise.

    Args:
        tolerance: Stop when the step left is below this many standard errors a parameter.
        max_steps: Warn if that has not happened after this many steps.
    """

    tolerance: float = 0.03
    max_steps: int = 100
    minimises_loss = True

    def solve(
        self, form: Form, objective: Objective, penalty: np.ndarray, rng: np.random.Generator
    ) -> Solution:
        if not form.linear_in_theta:
            raise ValueError(
                "solver=Newton() needs a model_final that is linear in its parameters. "
                "Use solver='auto'."
            )
        pilot = objective.subsample(budgets.NEWTON_PILOT(len(objective), len(penalty)), rng)
        theta = plug_in_start(form, pilot, penalty)
        if pilot is not objective:
            theta = (
                replace(self, tolerance=_PILOT_TOLERANCE)
                .descend(form, pilot, pilot, penalty, theta)
                .theta
            )
        return self.descend(form, objective, pilot, penalty, theta)

    def descend(
        self,
        form: Form,
        objective: Objective,
        pilot: Objective,
        penalty: np.ndarray,
        theta: np.ndarray,
        centre: np.ndarray | float = 0.0,
    ) -> Solution:
        """Minimise `objective` from theta, with a ridge towards `centre`.

        The curvature comes from `pilot`, a subsample.
        """

        def evaluate(theta: np.ndarray) -> tuple[float, np.ndarray]:
            loss, gradient = objective.loss_and_gradient(form, theta)
            return loss + penalty @ (theta - centre) ** 2 / 2, gradient + penalty * (theta - centre)

        unit = variance_per_curvature(objective)
        loss, gradient = evaluate(theta)
        path, inverse, left = [loss], None, np.inf
        for count in range(self.max_steps):
            fresh = inverse is None or count % _REFRESH_EVERY == 0
            if inverse is None or fresh:
                inverse = stable_inverse(moments.hessian(pilot, form, theta) + np.diag(penalty))
            step = -inverse @ gradient
            left = np.sqrt(max(-step @ gradient, 0) / unit)
            if left < self.tolerance * np.sqrt(len(theta)):
                return Solution(theta, np.array(path))
            for length in _BACKTRACK ** np.arange(_TRIES_WHEN_FAR if left > _FAR else _TRIES):
                new_loss, new_gradient = evaluate(theta + length * step)
                if new_loss <= loss + _ARMIJO * length * step @ gradient:
                    break
            else:
                # A kink of the loss: no downhill step is left along this direction.
                if fresh:
                    left = 0.0 if gradient @ step * (new_gradient @ step) < 0 else left
                    break
                inverse = None
                continue
            step, change = length * step, new_gradient - gradient
            if (bend := step @ change) > _LEAST_CURVATURE * length * abs(step @ gradient):
                turned = inverse @ change / bend
                inverse += (1 / bend + change @ turned / bend) * np.outer(step, step)
                inverse -= np.outer(turned, step) + np.outer(step, turned)
            theta, loss, gradient = theta + step, new_loss, new_gradient
            path.append(loss)
        return Solution(
            theta, np.array(path), problem=unconverged(left / np.sqrt(len(theta)), len(path) - 1)
        )


def unconverged(standard_errors: float, steps: int) -> str | None:
    if standard_errors <= 1:
        return None
    return (
        f"The final stage did not converge: after {steps} steps it was still about "
        f"{standard_errors:.2g} standard errors from a solution. Poor overlap or too rich a model "
        "can cause this; try a simpler model_final, a larger penalty or a larger min_propensity."
    )


def variance_per_curvature(objective: Objective) -> float:
    """Roughly the loss that an error of one standard error in one parameter costs, doubled."""
    variance = np.mean(objective.treated.rms_weight**2 + objective.untreated.rms_weight**2) / 4
    return float(_VARIANCE_OVER_CURVATURE * variance / objective.n_rows)


def plug_in_start(form: Form, objective: Objective, penalty: np.ndarray) -> np.ndarray:
    """The least-squares fit of the form to the comparator that the tables alone imply."""
    # Weighing by the table's density keeps the far tails from deciding the fit.
    plug_in = objective.plug_in()
    weights = objective.weigh(objective.treated.densities(plug_in, objective.narrowest_window)[0])
    g, pull_back = form.forward(form.start, objective.rows, objective.points)
    hessian = moments.curvature(objective, form, weights) + np.diag(penalty)
    return form.start + stable_inverse(hessian) @ pull_back(weights * (plug_in - g)) / g.size
