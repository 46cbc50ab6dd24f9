"""What lets a solver work untuned on any form: a start, coordinates, and a check of the result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc._scores.objective import Objective
from econml_cqc.models.base import Form

_ROWS_SEEN = 1024
# Beyond this many parameters, a curved form is taken to be a network: its curvature at the start
# says little about its curvature later, so each parameter is only rescaled.
_FEW_PARAMETERS = 40
# Conventional: these set where a solver starts and how fast it goes, not where it ends.
_DENSEST, _STIFFEST, _START_STEPS = 0.95, 0.9, 30
_PROBES, _PROBES_PER_PARAMETER = 32, 8
_TRIED_LENGTHS = 0.25 ** np.arange(15)
_MOST_LOST = 0.02


def is_network(form: Form) -> bool:
    return not form.linear_in_theta and len(form.start) > _FEW_PARAMETERS


@dataclass(frozen=True)
class Coordinates:
    """theta = origin + basis·z, chosen so that the loss has about unit curvature in z."""

    origin: np.ndarray
    basis: np.ndarray
    """(p, k), or (p,) for a diagonal."""
    density: float
    """The loss's mean curvature in g: a step of length √density moves g by one outcome spread."""

    def step(self, z: np.ndarray) -> np.ndarray:
        return self.basis * z if self.basis.ndim == 1 else self.basis @ z

    def theta(self, z: np.ndarray) -> np.ndarray:
        return self.origin + self.step(z)

    def gradient(self, in_theta: np.ndarray) -> np.ndarray:
        return self.basis * in_theta if self.basis.ndim == 1 else in_theta @ self.basis

    def zeros(self) -> np.ndarray:
        return np.zeros(self.basis.shape[-1])


def read_start(start: Any, form: Form) -> np.ndarray:
    """A solver's `start` argument as parameters."""
    if start is None:
        return np.array(form.start, dtype=float)
    try:
        theta = np.array(np.broadcast_to(start, form.start.shape), dtype=float)
    except (TypeError, ValueError):
        theta = np.array([np.nan])
    if not np.isfinite(theta).all():
        raise ValueError(
            f"start={start!r} does not fit a model with {len(form.start)} parameters. Pass None "
            f"for the model's own start, one number for all, or {len(form.start)} numbers."
        )
    return theta


def prepare(
    form: Form,
    objective: Objective,
    penalty: np.ndarray,
    start: Any,
    rng: np.random.Generator,
    near: float = 2.0,
) -> Coordinates:
    """Coordinates round `start`, or else round the form's own start.

    If that is more than `near` outcome spreads from the plug-in comparator, it is fitted to it.
    """
    part = objective.take(spaced_rows(len(objective), _ROWS_SEEN))
    plug_in = part.plug_in()
    density = part.weigh(part.treated.densities(plug_in, part.narrowest_window)[0])
    # A few rows with nearly no spread would otherwise stand for all.
    density = np.minimum(density, np.quantile(density, _DENSEST) or np.inf) + 1e-12
    weights = density / density.size

    theta = read_start(start, form)
    coordinates = _whiten(form, part, weights, penalty, theta, rng)

    def misfit(z: np.ndarray) -> tuple[float, np.ndarray]:
        at = coordinates.theta(z)
        g, pull_back = form.forward(at, part.rows, part.points)
        pull = weights * (g - plug_in)
        loss = float(np.vdot(pull, g - plug_in) + penalty @ at**2) / 2
        return loss, coordinates.gradient(pull_back(pull) + penalty * at)

    # Far from the data the loss is nearly linear, and its curvature is no guide.
    distance = np.sum(weights * (form.forward(theta, part.rows, part.points)[0] - plug_in) ** 2)
    if start is None and distance > near**2 * coordinates.density:
        with np.errstate(all="ignore"):
            options = {"maxiter": _START_STEPS}
            fit = minimize(
                misfit, coordinates.zeros(), jac=True, method="L-BFGS-B", options=options
            )
        if np.isfinite(fit.fun):
            return _whiten(form, part, weights, penalty, coordinates.theta(fit.x), rng)
    return coordinates


def _whiten(
    form: Form,
    part: Objective,
    weights: np.ndarray,
    penalty: np.ndarray,
    theta: np.ndarray,
    rng: np.random.Generator,
) -> Coordinates:
    density = float(weights.sum())
    if form.linear_in_theta:
        curvature = form.curvature(part.rows, part.points, weights)
    else:
        # Pulled back, random signs have the Gauss-Newton curvature as their covariance.
        some = np.s_[:, :: max(1, weights.shape[1] // 2)]
        root = np.sqrt(weights[some] * weights.size / weights[some].size)
        pull_back = form.forward(theta, part.rows, np.ascontiguousarray(part.points[some]))[1]
        few = not is_network(form)
        n_probes = _PROBES + _PROBES_PER_PARAMETER * len(theta) * few
        signs = rng.choice([-1.0, 1.0], (n_probes, *root.shape))
        probes = np.array([pull_back(sign * root) for sign in signs]) / np.sqrt(len(signs))
        if not few:
            diagonal = (probes**2).sum(axis=0) + penalty
            scale = 1 / np.sqrt(np.maximum(diagonal, np.quantile(diagonal, _STIFFEST) or 1.0))
            return Coordinates(theta, scale / np.linalg.norm(probes * scale, 2), density)
        curvature = probes.T @ probes
    curvature = curvature + np.diag(penalty)
    # A parameter with no effect yet, such as a rate under a zero amplitude, keeps its own units.
    idle = np.diag(curvature) <= 0
    curvature[idle, idle] = density
    spread = np.sqrt(np.diag(curvature))
    values, vectors = np.linalg.eigh(curvature / spread / spread[:, None])
    axes = vectors / np.sqrt(np.maximum(values, 1e-12)) / spread[:, None]
    if not form.linear_in_theta:
        axes *= [_trusted_length(form, part, weights, theta, axis) for axis in axes.T]
    # Turned back, the basis does not depend on the arbitrary signs of the eigenvectors.
    return Coordinates(theta, axes @ vectors.T, density)


def _trusted_length(
    form: Form, part: Objective, weights: np.ndarray, theta: np.ndarray, axis: np.ndarray
) -> float:
    """How much of an axis to keep. One that is flat at the start may bend sharply further on."""
    g = form.forward(theta, part.rows, part.points)[0]
    half_spread = np.sqrt(weights.sum()) / 2
    for length in _TRIED_LENGTHS:
        ends = theta + np.outer([-1, 1], length * half_spread * axis)
        with np.errstate(all="ignore"):
            low, high = (form.forward(end, part.rows, part.points)[0] for end in ends)
            if np.sum(weights * (low + high - 2 * g) ** 2) < (half_spread / 2) ** 2:
                break
    return float(length)


def divergence(form: Form, objective: Objective, theta: np.ndarray, remedy: str) -> str | None:
    """A warning if g has left the data behind, as it can: the sample loss may have no minimum."""
    some = spaced_rows(len(objective), _ROWS_SEEN)
    outcomes = objective.treated.high
    low, high = outcomes.min(), outcomes.max()
    with np.errstate(all="ignore"):
        g = form.forward(theta, objective.rows[some], objective.points[some])[0]
        lost = np.mean(~(np.abs(g - (low + high) / 2) <= high - low))
    if lost <= _MOST_LOST:
        return None
    return (
        f"The solver diverged: at {lost:.0%} of the test points, the comparator lies far outside "
        f"the range of the outcomes. Do not use this fit. {remedy}"
    )
