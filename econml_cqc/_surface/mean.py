"""The doubly robust correction of the mean effect that g implies.

The equations for g see only ranks, so they say little about the far tail, where a skewed outcome
keeps much of its mean. The AIPW score a has that information: its mean is w·CATE(x), for the row's
target weight w. Let m(x) be the mean that g implies, s(x) the untreated outcome's relative spread,
and φ(x) a constant, min(s, 2) and the model's terms. Then

    CATE(x) = m(x) + s(x)·φ(x)·β,    H = Σ w·φφᵀ,    b = Σ φ·(a − w·m)/s,    β = (H + σ²Λ⁻¹)⁻¹ b,

which is Kennedy's (2023) DR-learner with m as an offset, by generalised least squares. The first
two terms are hardly shrunk, so the weighted average of the CATE is the AIPW one, but that a row
with s > 2 counts as 2/s of a row. Λ is chosen as for g; the interval comes from the same formula
with the kept variances added to Λ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from econml_cqc._numeric.arrays import effective_size, matrix_root, stable_inverse
from econml_cqc._numeric.shrinkage import GroupPrior, posterior_covariance
from econml_cqc._rows import budgets
from econml_cqc._rows.store import LARGE_SHARD, SMALL_SHARD, RowStore
from econml_cqc._scores.moments import cluster_totals, small_sample_inflation
from econml_cqc._surface.leverage import LeverageSampler
from econml_cqc.models._groups import KEPT, ORDINARY, term_groups
from econml_cqc.models.base import Structure
from econml_cqc.models.curves import Expansion

_FREE = (1e4, 25.0)
"""The prior variances of the constant and of s, in ordinary sizes. Where s hardly varies, the
constant does its work."""
_SPREAD_COLUMNS = (3, -4)
"""Of a table: about the ranks 0.02 and 0.98."""
_SPREAD_RANGE = (0.1, 10.0)
"""No row is trusted to be more than ten times as narrow, or as wide, as a typical one."""
_WIDEST_TERM = 2.0
"""Where s stops as a term. Its part in the CATE grows as s², which would carry the noise of typical
rows a hundredfold to the widest."""


@dataclass(frozen=True)
class MeanTerms:
    expansion: Expansion
    typical_spread: float

    def spread(self, table: np.ndarray) -> np.ndarray:
        """s, from the untreated distribution's table: (n,)."""
        return np.clip(_width(table) / self.typical_spread, *_SPREAD_RANGE)

    def __call__(self, features: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """φ: (n, 2 + terms)."""
        terms = np.ones((len(features), len(_FREE) + self.expansion.width))
        terms[:, 1], terms[:, 2:] = np.minimum(spread, _WIDEST_TERM), self.expansion(features)
        return terms

    def weigh(self, features: np.ndarray, spread: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """φ·β, without the cost of making φ."""
        free = beta[0] + beta[1] * np.minimum(spread, _WIDEST_TERM)
        return free + self.expansion.weigh(features, beta[None, 2:].copy())[0]


@dataclass(frozen=True)
class MeanCorrection:
    terms: MeanTerms
    coefficients: np.ndarray
    """β, in the outcome's units."""
    debiased: np.ndarray
    root: np.ndarray
    """L, where L Lᵀ is the covariance of the debiased β."""
    unseen: float
    """The variance of what selection missed, as a share of a point's own."""

    def __call__(self, features: np.ndarray, table: np.ndarray) -> np.ndarray:
        spread = self.terms.spread(table)
        return spread * self.terms.weigh(features, spread, self.coefficients)

    def errors(self, features: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the debiased CATE lies above the estimate, (n,), and its loadings, (n, k)."""
        spread = self.terms.spread(table)
        terms = self.terms(features, spread) * spread[:, None]
        return terms @ (self.debiased - self.coefficients), terms @ self.root


class MeanRegression:
    """The rows of the regression. `table` is the untreated distribution's, given X."""

    def __init__(
        self,
        expansion: Expansion,
        features: np.ndarray,
        table: np.ndarray,
        weight: np.ndarray,
        cluster: np.ndarray | None,
        store: RowStore,
    ) -> None:
        self.features, self.weight, self.cluster, self.store = features, weight, cluster, store
        self.n_counted = int(np.sum(weight > 0))
        typical = np.sqrt(np.average(_width(table) ** 2, weights=weight))
        self.terms = MeanTerms(expansion, max(float(typical), 1e-300))
        self.spread = self.terms.spread(table)
        self.sampler = LeverageSampler(expansion, features, weight, store)

    def fit(
        self,
        score: np.ndarray,
        implied: Callable[[np.ndarray], np.ndarray],
        structure: Structure,
        in_use: np.ndarray,
        nonlinear_df: float,
        target_weight: np.ndarray | None = None,
    ) -> MeanCorrection:
        """`implied(rows)` gives m. `in_use`, (terms,), is the variance with which m may err in each
        of the model's terms, in the outcome's units, and the debiased β frees them by as much.
        `nonlinear_df` is what g spent on curves and interactions. `target_weight` is w where that
        may be negative, and the regression's own weight only stands in for it."""
        weight, n, first = self.weight, self.n_counted, len(_FREE)
        own = weight if target_weight is None else target_weight
        residual = (score - own * self._implied_everywhere(implied)) / self.spread
        constant = residual.sum() / weight.sum()
        centred = residual - own * constant
        # The matrices need only be roughly right, as β is small.
        rows, stands_for = self.sampler(weight, budgets.MEAN_MOMENTS(n))
        terms = self._terms(rows)
        hessian = (terms * stands_for[:, None]).T @ terms * (weight.sum() / stands_for.sum())
        meat = self._score_covariance(centred)
        in_terms = self.terms.expansion.total(self.features, centred, self.store)
        total = (
            np.r_[0, np.minimum(self.spread, _WIDEST_TERM) @ centred, in_terms]
            + constant * hessian[0]
        )
        variance = max(meat[0, 0] / weight.sum(), 1e-24 * residual @ residual, 1e-300)
        # Under a fair coin the score's standard deviation is twice the outcome's.
        level = ORDINARY / 2 * np.sqrt(max(centred @ centred / weight.sum(), variance * 1e-12))
        groups = [group for group, _ in term_groups(self.terms.expansion, structure, first, 1.0)]
        prior = GroupPrior(groups, np.r_[_FREE, np.zeros(len(in_terms))])
        precision, pull = hessian * level**2 / variance, total * level / variance
        chosen = prior.choose(precision, pull)
        # The CATE inherits curves from the untreated distribution, so no group is ever quite off.
        kept = prior.covariance(chosen.variances + prior.kept + KEPT.in_the_mean / np.sqrt(n))
        kept += np.diag(np.r_[np.zeros(first), in_use / level**2])
        bread = posterior_covariance(kept, precision) * level**2 / variance
        unexplained = np.eye(len(total)) - bread @ hessian
        sizes = np.abs(centred) if self.cluster is None else np.bincount(self.cluster, weight)
        inflation = small_sample_inflation(1 + chosen.effective_df, max(effective_size(sizes), 2))
        covariance = (
            inflation * bread @ meat @ bread + level**2 * unexplained @ kept @ unexplained.T
        )
        nonlinear_df += chosen.effective_df_of(np.arange(first + structure.n_given, len(total)))
        return MeanCorrection(
            self.terms,
            coefficients=level * chosen.posterior @ pull,
            debiased=bread @ total,
            root=matrix_root(covariance),
            unseen=structure.unseen(nonlinear_df, np.sum(bread * hessian)),
        )

    def _implied_everywhere(self, implied: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """m at some rows; at the others its projection on φ, which has the same sums with φ/s."""
        n, terms_of = self.n_counted, self.terms
        size = budgets.IMPLIED_MEAN(n, terms_of.expansion.width)
        rows, stands_for = self.sampler(self.weight, size)
        exact, values = implied(rows), np.zeros(len(self.weight))
        if len(rows) < n:
            terms = self._terms(rows)
            weighted = terms.T * (stands_for / self.spread[rows])
            projection = stable_inverse(weighted @ terms) @ (weighted @ exact)
            values = self.store.stack(
                lambda x, spread: terms_of.weigh(x, spread, projection),
                self.features,
                self.spread,
                size=LARGE_SHARD,
            )
        values[rows] = exact
        return values

    def _score_covariance(self, residual: np.ndarray) -> np.ndarray:
        """Σ φφᵀ·r², or the like over clusters' sums, which need all their rows."""
        if (cluster := self.cluster) is not None:
            order = np.argsort(cluster, kind="stable")

            def sums(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                return cluster_totals(cluster[own], self._terms(own) * residual[own, None])

            labels, totals = zip(*self.store.map(sums, order, size=SMALL_SHARD), strict=True)
            scores = cluster_totals(np.concatenate(labels), np.concatenate(totals))[1]
            return scores.T @ scores
        # Rows are drawn in proportion to r² too, so that a heavy tail is not missed.
        rows, squares = self.sampler(residual**2, budgets.MEAN_MOMENTS(len(residual)))
        scores = self._terms(rows) * np.sqrt(squares)[:, None]
        return scores.T @ scores

    def _terms(self, rows: np.ndarray) -> np.ndarray:
        return self.terms(self.features[rows], self.spread[rows])


def _width(table: np.ndarray) -> np.ndarray:
    return table[:, _SPREAD_COLUMNS[1]].astype(float) - table[:, _SPREAD_COLUMNS[0]]
