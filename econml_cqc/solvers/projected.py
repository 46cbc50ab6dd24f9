"""Theorem 1 of the paper: one pass of projected stochastic gradient descent, averaged."""

import numpy as np
from sklearn.base import BaseEstimator

from econml_cqc._inputs.settings import one_of, positive_number
from econml_cqc._nuisance.table import cdf_at, share_below
from econml_cqc._numeric.compiled import kernel
from econml_cqc._scores.objective import Objective
from econml_cqc.models.base import Form
from econml_cqc.solvers.base import Solution, Solver
from econml_cqc.solvers.preparation import divergence, is_network, prepare

_AUTO_STEPS = 1000
_ROWS_AT_ONCE = 8192
_CONSTANTS = ("radius", "feature_bound", "propensity_bound", "curvature")
_NETWORK_CURVATURE, _NETWORK_RADIUS, _RADIUS, _FORGETTING = 16, 100, 10, 8
"""Radii are in spreads of the outcome. The start's weight falls to exp(−8). Conventional."""


class ProjectedSGD(Solver, BaseEstimator):
    """Visits each row once, keeps the parameters in a ball, and returns their average.

    Args:
        schedule: "convex" and "strongly_convex" are Theorem 1's, for models that are linear in
            their parameters: from θ = 0, with one row and one test point a step, and a step size of
            B·a / (2ρ√n) or 1 / (ξη·t). They are made for the worst case, and are slow. "auto" is
            the practical one, for any model: it starts near the data, rescales the parameters by
            the curvature of the loss, takes small batches, and gives later steps more weight in the
            average.
        radius: B, the bound on ‖θ‖. By default, twice the norm of a rough estimate.
        feature_bound: ρ, the bound on the norm of the features. By default, the largest in the
            sample.
        propensity_bound: a, the least propensity of either arm. By default, one over the largest
            weight.
        curvature: ξη, the loss's strong convexity. By default, its least curvature under the
            nuisances.
    """

    def __init__(
        self,
        schedule: str = "auto",
        *,
        radius: float | None = None,
        feature_bound: float | None = None,
        propensity_bound: float | None = None,
        curvature: float | None = None,
    ) -> None:
        self.schedule = schedule
        self.radius = radius
        self.feature_bound = feature_bound
        self.propensity_bound = propensity_bound
        self.curvature = curvature

    def solve(
        self, form: Form, objective: Objective, penalty: np.ndarray, rng: np.random.Generator
    ) -> Solution:
        one_of(self.schedule, "schedule", ("auto", "convex", "strongly_convex"))
        given = {
            name: positive_number(getattr(self, name), name, " or None")
            for name in _CONSTANTS
            if getattr(self, name) is not None
        }
        penalty = np.zeros(len(form.start)) + penalty
        if self.schedule != "auto":
            theta, path = self._printed_pass(form, objective, penalty, given, rng)
        elif given:
            raise ValueError(
                f'schedule="auto" does not use {" or ".join(given)}. Pass schedule="convex" or '
                '"strongly_convex" to set the constants of Theorem 1.'
            )
        else:
            theta, path = _practical_pass(form, objective, penalty, rng)
        remedy = 'Lower radius, or leave solver, penalty and weighting at "auto".'
        return Solution(theta, path, "gradient norm", divergence(form, objective, theta, remedy))

    def _printed_pass(
        self,
        form: Form,
        objective: Objective,
        penalty: np.ndarray,
        given: dict[str, float],
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        if not form.linear_in_theta or not objective.treated.has_kernel:
            raise ValueError(
                f"schedule={self.schedule!r} needs a model_final that is linear in its parameters, "
                "and serves neither sensitivity bounds, censoring, instruments nor "
                "before-and-after "
                'data. Pass schedule="auto".'
            )
        n, scale = len(objective), float(form.gradient_scale)
        order = rng.permutation(n)
        drawn = objective.redraw(1, rng)
        pieces = [order[first : first + _ROWS_AT_ONCE] for first in range(0, n, _ROWS_AT_ONCE)]

        def features(at: np.ndarray) -> np.ndarray:
            return form.jacobian(drawn.rows[at], drawn.points[at], np.ones((len(at), 1)))

        radius = given.get("radius") or 2 * float(np.linalg.norm(_rough_estimate(form, drawn)))
        if self.schedule == "convex":
            largest_weight = max(
                drawn.treated.inverse_weight.max(), drawn.untreated.inverse_weight.max()
            )
            least = given.get("propensity_bound") or 1 / largest_weight
            bound = given.get("feature_bound") or scale * max(
                np.linalg.norm(features(at), axis=1).max() for at in pieces
            )
            rates = np.full(n, radius * least / (2 * bound * np.sqrt(n)))
        else:
            curvature = given.get("curvature") or scale * _least_curvature(form, drawn, penalty)
            rates = 1 / (curvature * np.arange(1, n + 1))

        zero, theta, total = np.zeros((3, len(penalty)))
        low, high = objective.barrier or (-np.inf, np.inf)
        path = []
        for number, at in enumerate(pieces):
            part = drawn.take(at)
            offset = form.forward(zero, part.rows, part.points)[0][:, 0]
            steps = scale * rates[number * _ROWS_AT_ONCE :]
            rows = features(at), offset, part.target[:, 0], part.weigh(np.ones((len(at), 1)))[:, 0]
            score, barrier = part.treated.kernel_arguments(), (part.mass, float(low), float(high))
            path.append(scale * _visit(theta, total, steps, radius, penalty, rows, score, barrier))
        return total / n, np.concatenate(path)


def _plug_in_density(objective: Objective) -> np.ndarray:
    density = objective.treated.densities(objective.plug_in(), objective.narrowest_window)[0]
    return density / density.size


def _rough_estimate(form: Form, objective: Objective) -> np.ndarray:
    """The least-squares fit of a linear form to the plug-in comparator."""
    rows, points = objective.rows, objective.points
    offset, pull_back = form.forward(np.zeros(len(form.start)), rows, points)
    gram = form.curvature(rows, points, np.ones(points.shape))
    return np.linalg.lstsq(gram, pull_back(objective.plug_in() - offset), 1e-12)[0]


def _least_curvature(form: Form, objective: Objective, penalty: np.ndarray) -> float:
    hessian = form.curvature(objective.rows, objective.points, _plug_in_density(objective))
    values = np.linalg.eigvalsh(hessian + np.diag(penalty))
    # Redundant features give flat directions, in which the gradient is zero too.
    return float(values[values > 1e-12 * values[-1]][0])


@kernel
def _visit(
    theta: np.ndarray,
    total: np.ndarray,
    rates: np.ndarray,
    radius: float,
    penalty: np.ndarray,
    rows: tuple,
    score: tuple,
    barrier: tuple,
) -> np.ndarray:
    """One projected step a row. Updates theta and the sum of the iterates in place."""
    features, offset, target, repeat = rows
    table, levels, low, high, observed, modelled = score
    mass, floor, ceiling = barrier
    norms = np.empty(len(features))
    for i in range(len(features)):
        g = offset[i]
        for j in range(len(theta)):
            total[j] += theta[j]
            g += features[i, j] * theta[j]
        h = observed[i] * share_below(low[i], high[i], g) - target[i]
        h += modelled[i] * cdf_at(table[i], levels, g)
        h += mass[i] * (g - min(max(g, min(floor, table[i, 0])), max(ceiling, table[i, -1])))
        slope_norm = theta_norm = 0.0
        for j in range(len(theta)):
            slope = repeat[i] * h * features[i, j] + penalty[j] * theta[j]
            theta[j] -= rates[i] * slope
            slope_norm += slope * slope
            theta_norm += theta[j] * theta[j]
        norms[i] = np.sqrt(slope_norm)
        if theta_norm > radius * radius:
            theta *= radius / np.sqrt(theta_norm)
    return norms


def _practical_pass(
    form: Form, objective: Objective, penalty: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    # One pass has no steps to spare for travelling.
    coordinates = prepare(form, objective, penalty, None, rng, near=0)
    batches = np.array_split(rng.permutation(len(objective)), min(len(objective), _AUTO_STEPS))
    z, average = coordinates.zeros(), coordinates.zeros()
    spread = np.sqrt(coordinates.density)
    size = len(batches[0])
    if is_network(form):
        rate, radius = 0.5 * size / (size + _NETWORK_CURVATURE), _NETWORK_RADIUS * spread
    else:
        # One row's curvature is about the number of parameters, against 1 for the mean of many.
        # Beyond what it takes to forget the start, a larger rate only adds noise.
        rate = min(0.5 * size / (size + len(z)), _FORGETTING / len(batches))
        radius = _RADIUS * spread
    path = np.empty(len(batches))
    for step, batch in enumerate(batches):
        theta = coordinates.theta(z)
        slope = coordinates.gradient(objective.take(batch).gradient(form, theta) + penalty * theta)
        path[step] = np.linalg.norm(slope)
        z -= _within(rate * slope, spread / 2)
        z = _within(z, radius)
        average += (z - average) * 2 / (step + 2)
    return coordinates.theta(average), path


def _within(vector: np.ndarray, radius: float) -> np.ndarray:
    length = np.linalg.norm(vector)
    return vector if length <= radius else vector * (radius / length)
