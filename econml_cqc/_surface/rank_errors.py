"""How the error of the untreated distribution varies with x.

At the fitted τ-quantile the true rank is τ + ρ(τ, x). Beyond its average over x, ρ is modelled as
the normal approximation to a shift and a stretch that vary with x:

    ρ(τ, x) = f(z)·[φ(x)·β + z·x·γ],    z = Φ⁻¹(τ),    f the normal density,

with φ the model's terms, centred. β and γ are ridge regressions of the doubly robust rank scores,
under the variances that a debiased estimate keeps.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from econml_cqc._numeric.shrinkage import GroupPrior, posterior_covariance
from econml_cqc._rows import budgets
from econml_cqc._rows.store import RowStore
from econml_cqc._surface.leverage import LeverageSampler
from econml_cqc._surface.reference import TrainedReference
from econml_cqc.models._groups import KEPT, ORDINARY, term_groups
from econml_cqc.models.base import Structure
from econml_cqc.models.curves import Expansion

_LEAST_SPREAD = 1e-6


@dataclass(frozen=True)
class RankTerms:
    expansion: Expansion
    centre: np.ndarray

    def __call__(self, features: np.ndarray, shift: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        """(n, terms + d): φ(x) times `shift`, then x times `stretch`."""
        terms = self.expansion(features) - self.centre
        return np.hstack([terms * shift[:, None], terms[:, : features.shape[1]] * stretch[:, None]])

    def at(self, features: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The derivative of ρ in (β, γ), at one level for each row."""
        return self(features, *_shapes(levels).T)


@dataclass(frozen=True)
class RankRegression:
    terms: RankTerms
    contrasts: np.ndarray
    """(levels, 2): from rank scores to a shift and a stretch."""
    bread: np.ndarray
    """From the mean of `scores` to (β, γ)."""
    estimate: np.ndarray
    bias: np.ndarray
    """The covariance of what the ridge leaves."""

    def scores(self, features: np.ndarray, rank_scores: np.ndarray) -> np.ndarray:
        return self.terms(features, *(rank_scores @ self.contrasts).T)


def nuisance_roughness(
    reference: TrainedReference, expansion: Expansion, features: np.ndarray, store: RowStore
) -> np.ndarray:
    """(terms,): a prior variance for the error of the untreated median, in standard deviations.

    Where the fitted median curves in a column, its error may take any of that column's shapes, and
    be as large in all as the curve itself. A product's error may be as large as its coefficient.
    """
    size = budgets.ROUGHNESS(len(features), expansion.width)
    rows = store.spaced_sample(reference.score.population_weight, size)
    low, median, high = reference.quantile(rows, ndtr(np.array([-1.0, 0.0, 1.0]))).T
    terms = np.c_[np.ones(len(rows)), expansion(features[rows])]
    # The ridge is one row's worth, and only settles terms that the rows cannot tell apart.
    coefficients = np.linalg.solve(
        terms.T @ terms + np.eye(terms.shape[1]), terms.T @ (median - median.mean())
    )
    variance = (coefficients[1:] / max(np.mean(high - low) / 2, _LEAST_SPREAD)) ** 2
    for places in expansion.places:
        own = places[places >= 0]
        variance[own] = variance[own].sum() / max(len(own), 1)
    return variance


def regress_ranks(
    reference: TrainedReference,
    expansion: Expansion,
    structure: Structure,
    features: np.ndarray,
    roughness: np.ndarray,
    store: RowStore,
) -> RankRegression:
    n, d = features.shape
    weight, contrasts = (
        reference.score.population_weight,
        np.linalg.pinv(_shapes(reference.rank_levels)).T,
    )
    shift, stretch = store.stack(lambda part: part.rank_scores() @ contrasts, reference).T
    centre = expansion.total(features, weight, store) / weight.sum()
    totals = [expansion.total(features, r, store) - centre * r.sum() for r in (shift, stretch)]
    sampler = LeverageSampler(expansion, features, weight, store)
    rows, stands_for = sampler(weight, budgets.RANK_GRAM(n, expansion.width))
    terms = (expansion(features[rows]) - centre) * np.sqrt(stands_for[:, None])
    gram = terms.T @ terms
    groups = [group for group, _ in term_groups(expansion, structure, 0, ORDINARY)]
    prior = GroupPrior(groups, np.zeros(expansion.width))
    blocks = [
        (prior.covariance(prior.kept) + np.diag(roughness), gram, shift),
        (KEPT.scale * (ORDINARY / 2) ** 2 * np.eye(d), gram[:d, :d], stretch),
    ]
    bread, bias = np.zeros((2, expansion.width + d, expansion.width + d))
    for place, (kept, hessian, score) in zip((np.s_[:-d], np.s_[-d:]), blocks, strict=True):
        variance = max(score @ score / weight.sum(), 1e-12)
        bread[place, place] = posterior_covariance(kept, hessian / variance) / variance
        unexplained = np.eye(len(kept)) - bread[place, place] @ hessian
        bias[place, place] = unexplained @ kept @ unexplained.T
    estimate = bread @ np.r_[totals[0], totals[1][:d]]
    return RankRegression(
        RankTerms(expansion, centre.astype(np.float32)), contrasts, n * bread, estimate, bias
    )


def _shapes(levels: np.ndarray) -> np.ndarray:
    z = ndtri(np.clip(levels, 1e-12, 1 - 1e-12))
    return (
        np.column_stack([np.ones_like(z), z]) * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))[:, None]
    )
