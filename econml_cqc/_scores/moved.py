"""The CDF score of an outcome after its dose has moved (Díaz and van der Laan, 2012)."""

from dataclasses import dataclass

import numpy as np

from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._scores.cdf import AIPWScore, CDFScore
from econml_cqc._scores.knots import CellKnots


@dataclass(frozen=True)
class MovedScore(CDFScore):
    """ψ(t) = s·F(t | new dose) + w·(1{y ≤ t} − F(t | own dose)), for a density ratio w.

    Each of the two terms is an AIPW score with one of its weights at 0.
    """

    table: np.ndarray
    own_table: np.ndarray
    own_mean: np.ndarray
    """(n,): of `own_table`, in the data's units."""
    low: np.ndarray
    high: np.ndarray
    target_weight: np.ndarray
    inverse_weight: np.ndarray
    rms_weight: np.ndarray

    has_integral = True

    @property
    def _terms(self) -> tuple[AIPWScore, AIPWScore]:
        outcome, zero = (self.low, self.high), np.zeros(len(self))
        return (
            AIPWScore(self.table, *outcome, self.target_weight, zero, zero),
            AIPWScore(self.own_table, *outcome, zero, self.inverse_weight, self.rms_weight),
        )

    @property
    def samples_outcome(self) -> np.ndarray:
        return np.full(len(self), False)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        plug_in, residual = self._terms
        return plug_in.cdf(values) + residual.cdf(values)

    def total_cdf(self, values: np.ndarray) -> np.ndarray:
        plug_in, residual = self._terms
        return plug_in.total_cdf(values) + residual.total_cdf(values)

    def integral(self, target: np.ndarray, anchor: np.ndarray, values: np.ndarray) -> np.ndarray:
        plug_in, residual = self._terms
        of_residual = residual.integral(np.zeros_like(target), anchor, values)
        return plug_in.integral(target, anchor, values) + of_residual

    def densities(self, values: np.ndarray, narrowest: float) -> tuple[np.ndarray, np.ndarray]:
        plug_in, residual = (term.densities(values, narrowest)[1] for term in self._terms)
        return plug_in, plug_in + residual

    def mean(self, scale: OutcomeScale, outcome: np.ndarray, expected: np.ndarray) -> np.ndarray:
        return self.target_weight * expected + self.inverse_weight * (outcome - self.own_mean)

    # The terms are normalised apart, as w has the mean 1 only if its model is right.
    def term_weights(self) -> np.ndarray:
        return np.array([self.target_weight, self.inverse_weight])

    def term_means(
        self, scale: OutcomeScale, outcome: np.ndarray, expected: np.ndarray, alike: np.ndarray
    ) -> np.ndarray:
        return self.term_weights() * np.array([expected, outcome - self.own_mean])

    def term_sums(
        self, knots: CellKnots, outcome: np.ndarray, bucket: np.ndarray, size: int, alike: bool
    ) -> np.ndarray:
        plug_in, residual = (t.term_sums(knots, outcome, bucket, size, False) for t in self._terms)
        return plug_in + residual

    def narrowed(self, scale: OutcomeScale, low: np.ndarray, high: np.ndarray) -> "MovedScore":
        tables = scale.narrow(self.table), scale.narrow(self.own_table)
        weights = self.target_weight, self.inverse_weight, self.rms_weight
        return MovedScore(*tables, self.own_mean, low, high, *weights)
