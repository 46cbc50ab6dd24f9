"""A quasi-Newton solver for forms that are not linear in their parameters."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, minimize
from sklearn.base import BaseEstimator

from econml_cqc._inputs.settings import positive_count, positive_number
from econml_cqc._scores.objective import Objective
from econml_cqc.models.base import Form
from econml_cqc.solvers.base import Solution, Solver
from econml_cqc.solvers.preparation import divergence, is_network, prepare

_WINDOW = 10
_NETWORK_POINTS, _FEWEST_POINTS = 8000, 6
_MEMORY = 20


class LBFGS(Solver, BaseEstimator):
    """L-BFGS on the sample loss at fixed test points, in coordinates of about unit curvature.

    Args:
        max_steps: Stopping here, before the loss has settled, gives a warning.
        tolerance: It stops once ten steps together gain less than this share of what one more
            parameter would gain by fitting noise.
        start: The first parameters, as one number or an array. None leaves them to the model.
    """

    minimises_loss = True

    def __init__(
        self, *, max_steps: int = 1000, tolerance: float = 0.2, start: ArrayLike | None = None
    ) -> None:
        self.max_steps = max_steps
        self.tolerance = tolerance
        self.start = start

    def solve(
        self, form: Form, objective: Objective, penalty: np.ndarray, rng: np.random.Generator
    ) -> Solution:
        max_steps = positive_count(self.max_steps, "max_steps")
        tolerance = positive_number(self.tolerance, "tolerance", or_zero=True)
        penalty = np.zeros(len(form.start)) + penalty
        n_points = max(_FEWEST_POINTS, _NETWORK_POINTS // len(objective))
        if is_network(form) and n_points < objective.points.shape[1]:
            # A network pays in full for each point, and a few a row already average well.
            objective = objective.redraw(n_points, rng)
        coordinates = prepare(form, objective, penalty, self.start, rng)
        # A free shift gains var(h) / (2·n·density), and an indicator's variance is about 1/6.
        variance = np.mean(objective.treated.rms_weight**2 + objective.untreated.rms_weight**2) / 6
        enough = tolerance * variance / (2 * len(objective) * coordinates.density)
        path: list[float] = []

        def evaluate(z: np.ndarray) -> tuple[float, np.ndarray]:
            theta = coordinates.theta(z)
            loss, gradient = objective.loss_and_gradient(form, theta)
            if not np.isfinite(loss + gradient.sum()):
                # A wall that the line search can back away from, which NaN is not.
                return 1e10, np.zeros_like(z)
            return loss + penalty @ theta**2 / 2, coordinates.gradient(gradient + penalty * theta)

        def record(intermediate_result: OptimizeResult) -> None:
            path.append(intermediate_result.fun)
            if len(path) > _WINDOW and path[-_WINDOW - 1] - path[-1] < enough:
                raise StopIteration

        options = {"maxiter": max_steps, "maxcor": _MEMORY, "ftol": 0, "gtol": 1e-9}
        with np.errstate(all="ignore"):
            fit = minimize(
                evaluate,
                coordinates.zeros(),
                jac=True,
                method="L-BFGS-B",
                callback=record,
                options=options,
            )
        theta = coordinates.theta(fit.x)
        remedy = 'Leave penalty and weighting at "auto", or use a simpler model_final.'
        problem = divergence(form, objective, theta, remedy)
        if problem is None and len(path) >= max_steps:
            problem = (
                f"The loss was still falling after max_steps={max_steps} steps. Pass "
                f"solver=LBFGS(max_steps={5 * max_steps}), or use a simpler model_final."
            )
        return Solution(theta, np.array(path or [fit.fun]), "loss", problem)
