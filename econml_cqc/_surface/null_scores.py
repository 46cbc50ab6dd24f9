"""What the tests of shape need from the rows, taken at the nearest curve that obeys each."""

import numpy as np

from econml_cqc._numeric.arrays import spaced_rows, stable_inverse
from econml_cqc._numeric.products import product_scores
from econml_cqc._rows import budgets
from econml_cqc._scores.objective import Objective
from econml_cqc._surface.stage import Solved
from econml_cqc._surface.terms import bounded
from econml_cqc.models.base import Form

Extreme = tuple[float, int]
"""The largest |z| among the products of two columns, and how many there are."""


def least_squares(hessian: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The map from a score to the best coefficients of the free directions."""
    return stable_inverse(free.T @ hessian @ free) @ free.T if free.shape[1] else free.T


def null_scores(
    solved: Solved, hessian: np.ndarray, near: np.ndarray, gradient: np.ndarray, n_given: int
) -> tuple[dict[str, np.ndarray], dict[str, Extreme]]:
    """For each hypothesis, Hθ₀ − G(θ₀) at its nearest θ₀; and the scan of all products of the
    first `n_given` features, which is left out if that is 0."""
    form, objective = solved.form, solved.objective
    scores: dict[str, np.ndarray] = {}
    extremes: dict[str, Extreme] = {}
    # `gradient`, at `near`, has every row. A subsample is enough for how G changes from there.
    some, rest = objective, np.zeros(len(near))
    if len(objective) > (size := budgets.NULL_GRADIENT(len(objective))):
        some = objective.take(spaced_rows(len(objective), size))
        rest = gradient - some.gradient(form, near)
    for name in filter(form.tested_by, form.families or {}):
        free = form.free_under(name)
        nearest = free @ least_squares(hessian, free) @ hessian @ near
        scores[name] = hessian @ nearest - some.gradient(form, nearest) - rest
        if n_given:
            extremes[name] = _scan(form, objective, nearest, n_given, name == "pure_shift")
    return scores, extremes


def _scan(
    form: Form, objective: Objective, theta: np.ndarray, n_given: int, in_y0: bool
) -> Extreme:
    """The score for a shift along each product; or, `in_y0`, for a tilt along it."""

    def of_part(part: Objective) -> np.ndarray:
        g = form.forward(theta, part.rows, part.points)[0]
        h = part.derivative(g)
        density = part.treated.densities(g, part.narrowest_window)[0] + 1e-300
        if not in_y0:
            return np.column_stack([h.sum(axis=1), density.sum(axis=1)])
        # Centred by the density, a tilt is blind to any error in the row's shift.
        tilt = np.arange(h.shape[1]) * 1.0
        tilt = tilt - (density @ tilt / density.sum(axis=1))[:, None]
        return np.column_stack([(h * tilt).sum(axis=1), (density * tilt**2).sum(axis=1)])

    size = budgets.PRODUCT_SCAN(int(np.count_nonzero(objective.mass)))
    objective = objective.among(objective.store.spaced_sample(objective.mass, size))
    residual, weight = np.concatenate(objective.map(of_part)).T
    residual = residual - weight * residual.sum() / weight.sum()
    z = product_scores(bounded(objective.rows[:, :n_given]), residual, weight, objective.cluster)
    z = z[np.triu_indices(n_given)]
    z = np.abs(z[~np.isnan(z)])
    return float(z.max(initial=0)), len(z)
