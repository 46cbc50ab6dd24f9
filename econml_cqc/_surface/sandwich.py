"""The covariance of a fitted curve, jointly with the error of the reference's ranks."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from econml_cqc._numeric.arrays import matrix_root
from econml_cqc._numeric.parallel import map_threads
from econml_cqc._rows import budgets
from econml_cqc._scores import moments
from econml_cqc._scores.objective import Objective
from econml_cqc._surface.null_scores import Extreme, null_scores
from econml_cqc._surface.rank_errors import RankTerms, nuisance_roughness, regress_ranks
from econml_cqc._surface.reference import TrainedReference
from econml_cqc._surface.response import blend, debiased_response, ridge_response
from econml_cqc._surface.stage import Solved
from econml_cqc.models.base import Structure


@dataclass(frozen=True)
class Sandwich:
    root: np.ndarray
    """L, where L Lᵀ is the covariance of theta followed by the errors at `rank_levels`, and
    then by the coefficients of any `rank_terms`."""
    band_root: np.ndarray
    """The same, but wider: a band has to hold at the worst of its points."""
    rank_levels: np.ndarray
    hessian: np.ndarray
    score: np.ndarray
    score_covariance: np.ndarray
    """Free of shrinkage and of selection, score ~ N(hessian · true theta, score_covariance)."""
    null_scores: dict[str, np.ndarray] | None = None
    """For a hypothesis, a `score` that leans less on the Hessian being right if it holds."""
    products: dict[str, Extreme] | None = None
    debiased: np.ndarray | None = None
    """For chosen ridges: the values round which that covariance holds, in the same order."""
    rank_terms: RankTerms | None = None
    unseen: float = 0.0
    """The variance of what selection missed, as a share of a point's own."""

    def __setstate__(self, state: dict) -> None:
        vars(self).update({"score_covariance" if k == "noise" else k: v for k, v in state.items()})


def rank_weights(known: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Weights that interpolate the rank's error, which shrinks like a square root at the ends."""
    weights = np.column_stack([np.interp(levels, known, unit) for unit in np.eye(len(known))])
    tail = np.minimum(levels / known[0], (1 - levels) / max(1 - known[-1], 1e-12))
    return weights * np.sqrt(np.minimum(tail, 1))[:, None]


def sandwich(
    solved: Solved,
    reference: TrainedReference,
    structure: Structure | None,
    rng: np.random.Generator,
    threads: int,
) -> Sandwich | None:
    """None for a fit whose error has no linear approximation.

    With S the covariance of the mean scores of theta and of the ranks, K the map from those to the
    estimates, B the covariance of the ridges' bias, d the effective degrees of freedom and ν the
    effective rows or clusters,

        covariance = (1 + 3·d/ν)·K S Kᵀ + B.
    """
    form, objective, solution = solved.form, solved.objective, solved.solution
    p, pilot = len(solution.theta), objective.subsample(budgets.sandwich(len(objective)), rng)
    by_x, n_given, unseen = None, 0, 0.0
    if selection := solution.selection:
        response = debiased_response(solved, selection, pilot)
        if (expansion := selection.form.expansion) and structure and structure.factors:
            roughness = nuisance_roughness(reference, expansion, objective.rows, objective.store)
            by_x = regress_ranks(
                reference, expansion, structure, objective.rows, roughness, objective.store
            )
            n_given = structure.n_given
            nonlinear = selection.effective_df_of(selection.form.nonlinear(n_given))
            unseen = structure.unseen(nonlinear, np.sum(response.bread * response.plug_in))
    elif solved.penalty is not None:
        response = ridge_response(solved, pilot, rng)
    else:
        return None

    def rank_scores(part: Objective) -> np.ndarray:
        ranks = reference.take(part.positions).rank_scores()
        return ranks if by_x is None else np.hstack([ranks, by_x.scores(part.rows, ranks)])

    # Bounded scores have their covariance to a percent or two from a subsample, but a cluster's
    # needs all of its rows.
    rows = pilot if objective.cluster is None else objective
    joint = moments.observed_covariance(rows, form, solution.theta, rank_scores) / len(objective)
    levels = len(reference.rank_levels)
    parts = [(-response.bread, response.bias), (np.eye(levels), np.zeros((levels, levels)))]
    parts += [] if by_x is None else [(by_x.bread, by_x.bias)]
    bread, bias = (block_diag(*blocks) for blocks in zip(*parts, strict=True))
    inflation = moments.small_sample_inflation(
        response.effective_df, moments.count_units(objective)
    )
    covariance = inflation * bread @ joint @ bread.T + bias

    def root_with(band: bool) -> np.ndarray:
        """An interval fails in whichever direction the estimated variance came out too small."""
        widened, other = covariance.copy(), response.model_based[band]
        if other is not None:
            other = inflation * (other + other.T) / 2
            share, limits = 1.0 if band else response.widening_share, (0, response.most_widening)
            widened[:p, :p] = blend(covariance[:p, :p], other, share, limits)
        return matrix_root(widened)

    root, band_root = map_threads(root_with, (False, True), threads)
    debiased = response.debiased
    if debiased is not None:
        debiased = np.r_[debiased, np.zeros(levels), [] if by_x is None else by_x.estimate]
    # The DR Hessian shares its noise with the gradient, which would bias a test that frees many
    # parameters. The plug-in one does not.
    hessian, near = response.plug_in, response.near
    at_nulls, products = null_scores(solved, hessian, near, response.gradient, n_given)
    return Sandwich(
        root=root,
        band_root=band_root,
        rank_levels=reference.rank_levels,
        hessian=hessian,
        score=hessian @ near - response.gradient,
        score_covariance=joint[:p, :p].copy(),
        null_scores=at_nulls,
        products=products,
        debiased=debiased,
        unseen=unseen,
        rank_terms=by_x.terms if by_x else None,
    )
