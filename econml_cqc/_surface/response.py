"""How a fitted theta responds to the error of the gradient, for each way of finding it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from econml_cqc._numeric.arrays import stable_inverse
from econml_cqc._rows import budgets
from econml_cqc._scores import moments
from econml_cqc._scores.objective import Objective
from econml_cqc._surface.stage import Solved
from econml_cqc.models._groups import KEPT
from econml_cqc.solvers.base import Selection
from econml_cqc.solvers.newton import variance_per_curvature

_ROWS_PER_PARAMETER = 30
"""What the tables' Hessian and covariance are worth beside the observed ones, in rows."""
_HESSIAN_LIMITS = (-0.7, 3)
"""The doubly robust Hessian may be a third to four times the plug-in one. Conventional."""
_BLEND_FLOOR = 1e-6
"""Keeps a matrix definite through single-precision rounding."""
_UNSEEN = 1e-20


@dataclass(frozen=True)
class Response:
    bread: np.ndarray
    """The sandwich's: an error in the gradient moves theta by minus this times it."""
    bias: np.ndarray
    """The covariance of the error that the ridge leaves."""
    effective_df: float
    plug_in: np.ndarray
    """The Hessian by the tables."""
    near: np.ndarray
    gradient: np.ndarray
    """A point close to theta, and the gradient there."""
    model_based: tuple[np.ndarray | None, np.ndarray]
    """Second covariances of theta, for intervals and for bands, which lean on the tables and not on
    the few outcomes in a corner. The larger is taken in each direction, up to `most_widening`."""
    most_widening: float
    widening_share: float = 1.0
    """The share of that widening which an interval takes. A band takes it all."""
    debiased: np.ndarray | None = None
    """For chosen ridges: the estimate whose error this is, in place of theta."""


def debiased_response(solved: Solved, selection: Selection, pilot: Objective) -> Response:
    """Two Newton steps from the shrunk fit, under a prior that selection cannot switch off.

    With Λ the chosen prior covariance plus the kept one, and A = n·H S⁻¹ the solver's weighting,

        K = (I + Λ A H)⁻¹ Λ A,    θ ← K·(H θ − G(θ)),    bias ~ N(0, (I − K H) Λ (I − K H)ᵀ).

    The second takes H afresh. Where shrinkage has pulled g in from a tail, the density there is too
    high: one step would fall short, with too small a standard error.
    """
    form, objective = solved.form, solved.objective
    prior = selection.choices[0][1].prior
    kept = prior.covariance(selection.freed)
    pull, identity = kept @ selection.weighting, np.eye(len(kept))
    plug_in = moments.hessian(pilot, form, solved.solution.theta)
    near, gradient = selection.last_gradient
    unexplained = np.linalg.inv(identity + pull @ plug_in)
    stepped = unexplained @ (pull @ (plug_in @ near - gradient))
    worth = _ROWS_PER_PARAMETER * (len(kept) - np.trace(unexplained))
    by_table, by_outcomes = moments.densities(pilot, form, stepped)
    hessian = _steadied(solved, pilot, moments.curvature(pilot, form, by_table), by_outcomes, worth)
    unexplained = np.linalg.inv(identity + pull @ hessian)
    bread = unexplained @ pull
    n, precision = len(objective), selection.weighting @ hessian

    def posterior(besides: float) -> np.ndarray:
        wider = prior.covariance(selection.freed + besides)
        return np.linalg.solve(identity + wider @ precision, wider)

    return Response(
        # As in a jackknife, each score counts as it would against weights made without it.
        bread=bread / (1 - selection.leverage),
        bias=unexplained @ kept @ unexplained.T,
        effective_df=selection.effective_df,
        plug_in=plug_in,
        near=near,
        gradient=gradient,
        model_based=(posterior(KEPT.in_a_width / n), posterior(KEPT.in_a_band / np.sqrt(n))),
        most_widening=np.inf,
        widening_share=worth / (worth + moments.count_units(objective)),
        debiased=bread @ (hessian @ stepped - objective.gradient(form, stepped)),
    )


def ridge_response(solved: Solved, pilot: Objective, rng: np.random.Generator) -> Response:
    form, objective, theta = solved.form, solved.objective, solved.solution.theta
    by_table, by_outcomes = moments.densities(pilot, form, theta)
    plug_in, penalty = moments.curvature(pilot, form, by_table), np.asarray(solved.penalty)
    hessian = _steadied(solved, pilot, plug_in, by_outcomes, _ROWS_PER_PARAMETER * len(theta))
    bread, modelled_bread = (stable_inverse(h + np.diag(penalty)) for h in (hessian, plug_in))
    modelled = moments.simulated_covariance(pilot, form, theta, budgets.SIMULATED_ROWS, rng)
    return Response(
        bread=bread,
        # A ridge is a prior; this is the bias that it would leave on average.
        bias=variance_per_curvature(objective) * (bread * penalty) @ bread,
        effective_df=len(theta),
        plug_in=plug_in,
        near=theta,
        gradient=objective.gradient(form, theta),
        model_based=(None, modelled_bread @ modelled @ modelled_bread / len(objective)),
        most_widening=1.0,
    )


def blend(
    base: np.ndarray, other: np.ndarray, trust: float, limits: tuple[float, float]
) -> np.ndarray:
    """Move towards another matrix, but in each direction by a share of `base` within limits."""
    size = np.maximum(np.diag(base), np.diag(other))
    # A parameter that neither matrix sees holds only rounding errors, which a ratio would magnify.
    seen = np.flatnonzero(size > _UNSEEN * size.max())
    block, blended = np.ix_(seen, seen), base.copy()
    if len(seen):
        definite = base[block] + _BLEND_FLOOR * np.diag(size[seen])
        ratios, vectors = eigh((other - base)[block], definite)
        vectors = definite @ vectors
        blended[block] += (vectors * np.clip(trust * ratios, *limits)) @ vectors.T
    return blended


def _steadied(
    solved: Solved, pilot: Objective, plug_in: np.ndarray, density: np.ndarray, worth: float
) -> np.ndarray:
    """The noisy DR Hessian, drawn towards the plug-in one as if that were worth so many rows."""
    units = min(moments.count_units(solved.objective), len(pilot))
    robust = moments.curvature(pilot, solved.form, density)
    return blend(plug_in, robust, units / (units + worth), _HESSIAN_LIMITS)
