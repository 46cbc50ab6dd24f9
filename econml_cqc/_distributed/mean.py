"""The correction of the mean effect (see `_final.mean`), from sums over all the rows.

The workers sum b = Σ φ·(a − w·m)/s by bucket. The mean m that g implies is slow to find, so they
take its projection on φ at every row, and what that leaves at a random few, weighted up. That is
unbiased, and its small noise is in the buckets' sums like any other.
"""

from dataclasses import dataclass

import numpy as np

from econml_cqc._distributed.buckets import BUCKETS, covariance_of_total
from econml_cqc._distributed.streams import Salt
from econml_cqc._numeric.arrays import stable_inverse
from econml_cqc._numeric.parallel import map_threads
from econml_cqc._rows import budgets
from econml_cqc._rows.totals import Totals, grouped_sums
from econml_cqc._surface.comparator import Comparator, Query
from econml_cqc._surface.mean import MeanCorrection, MeanRegression, MeanTerms
from econml_cqc.models.base import Structure

_EXACT_SHARE = 1 / 32
"""Of the rows. If the projection misses by 3% of a's spread, this adds 1.5% to a standard error."""


def implied_means(comparator: Comparator, modifiers: np.ndarray, threads: int = 1) -> np.ndarray:
    query = Query(modifiers, "mean", np.zeros((len(modifiers), 1)))
    parts = map_threads(comparator.effect, [query[piece] for piece in query.pieces()], threads)
    return np.concatenate([np.zeros((0, 1)), *parts])[:, 0]


@dataclass(frozen=True)
class MeanScores:
    """What a worker needs for its part of b."""

    comparator: Comparator
    terms: MeanTerms
    projection: np.ndarray
    salt: Salt

    def residuals(
        self, features: np.ndarray, spread: np.ndarray, score: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        """(a − w·m)/s, with the projection for m."""
        return (score - weight * self.terms.weigh(features, spread, self.projection)) / spread

    def __call__(
        self,
        modifiers: np.ndarray,
        features: np.ndarray,
        table: np.ndarray,
        score: np.ndarray,
        weight: np.ndarray,
        position: np.ndarray,
        bucket: np.ndarray,
    ) -> Totals:
        spread = self.terms.spread(table)
        terms, residual = (
            self.terms(features, spread),
            self.residuals(features, spread, score, weight),
        )
        few = np.flatnonzero((self.salt.uniform(position) < _EXACT_SHARE) & (weight > 0))
        missed = implied_means(self.comparator, modifiers[few]) - terms[few] @ self.projection
        residual[few] -= weight[few] * missed / spread[few] / _EXACT_SHARE
        return Totals(
            scores=grouped_sums(bucket, BUCKETS, terms, residual),
            weights=grouped_sums(bucket, BUCKETS, terms, weight),
        )


class WholeMeanRegression(MeanRegression):
    """The regression on sampled rows, weighted to stand for all, with the whole data's b and its
    covariance in place of their own."""

    def prepare(
        self, comparator: Comparator, modifiers: np.ndarray, salt: Salt, threads: int
    ) -> MeanScores:
        """`comparator` has the final curve, and a reference whose ranks are not yet calibrated."""
        self.modifiers, self.threads = modifiers, threads
        size = budgets.IMPLIED_MEAN(len(modifiers), self.terms.expansion.width)
        rows, stands_for = self.sampler(self.weight, size)
        terms = self._terms(rows)
        weighted = terms.T * stands_for
        exact = implied_means(comparator, modifiers[rows], threads)
        projection = stable_inverse(weighted @ terms) @ (weighted @ exact)
        self.scores = MeanScores(comparator, self.terms, projection, salt)
        return self.scores

    def finish(
        self,
        sums: Totals,
        comparator: Comparator,
        score: np.ndarray,
        stands_for: np.ndarray,
        structure: Structure,
        in_use: np.ndarray,
        nonlinear_df: float,
    ) -> MeanCorrection:
        """`score` is a at the sampled rows, and `comparator` has the calibrated reference."""
        total, weights = sums["scores"].sum(axis=0), sums["weights"]
        centred = sums["scores"] - weights * (total[0] / weights[:, 0].sum())
        self.meat = covariance_of_total(centred, weights[:, 0])
        self.n_counted = round(stands_for[self.weight > 0].sum())

        # The sample's residuals are benchmarked to the known totals, as in survey calibration:
        # their squares sum to about those of all the rows, and their products with φ to exactly b.
        own = self.scores.residuals(self.features, self.spread, score, self.weight / stands_for)
        residual, terms = own * np.sqrt(stands_for), self._terms(np.arange(len(score)))
        gram = terms.T * self.weight @ terms
        residual += self.weight * (terms @ (stable_inverse(gram) @ (total - residual @ terms)))

        def moved_by_calibration(rows: np.ndarray) -> np.ndarray:
            after, before = (
                implied_means(version, self.modifiers[rows], self.threads)
                for version in (comparator, self.scores.comparator)
            )
            return after - before

        return self.fit(
            residual * self.spread, moved_by_calibration, structure, in_use, nonlinear_df
        )

    def _score_covariance(self, residual: np.ndarray) -> np.ndarray:
        return self.meat
