"""The CDF score of every design but the unconfounded one: a jump, and a broken line."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._scores import line_kernels
from econml_cqc._scores.cdf import CDFScore
from econml_cqc._scores.knots import CellKnots


@dataclass(frozen=True)
class PiecewiseScore(CDFScore):
    """ψ(t) = j·1{y ≤ t} + C(t), where C joins a row's own points and is flat beyond them.

    C starts at 0, and the target weight is ψ(∞). That and j may be negative. The table is a working
    model of the distribution that ψ estimates, and is no part of ψ.
    """

    table: np.ndarray
    outcome: np.ndarray
    """(n,): y in the data's units."""
    low: np.ndarray
    high: np.ndarray
    jump: np.ndarray
    knots: np.ndarray
    values: np.ndarray
    """(n, k) each, in single precision: the points of C."""
    target_weight: np.ndarray
    mass: np.ndarray
    """(n,): a weight that is never negative, with the mean of `target_weight` given X."""
    inverse_weight: np.ndarray
    rms_weight: np.ndarray

    weights = (*CDFScore.weights, "jump", "values", "mass")
    has_integral = True

    @property
    def population_weight(self) -> np.ndarray:
        return self.mass

    @property
    def samples_outcome(self) -> np.ndarray:
        return np.full(len(self), False)

    def narrowed(self, scale: OutcomeScale, low: np.ndarray, high: np.ndarray) -> "PiecewiseScore":
        ends = {
            name: scale.narrow(getattr(self, name)) for name in ("table", "knots", "low", "high")
        }
        return replace(self, **ends)

    def reweighted(self, weight: np.ndarray, table: np.ndarray) -> "PiecewiseScore":
        """With F(t) + weight·(1{y ≤ t} − F(t)) in the place of 1{y ≤ t}, for F in that table."""
        knots = np.sort(np.hstack([self.knots, table]), axis=1)
        line = replace(self, jump=0 * self.jump).cdf(knots)
        line += (self.jump * (1 - weight))[:, None] * tables.cdf(table, knots)
        return replace(
            self,
            jump=self.jump * weight,
            knots=knots,
            values=line.astype(np.float32),
            inverse_weight=self.inverse_weight * weight,
        )

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return line_kernels.heights(*self._line(), tables.as_points(values, len(self)))

    def integral(self, target: np.ndarray, anchor: np.ndarray, values: np.ndarray) -> np.ndarray:
        values = tables.as_points(values, len(self))
        areas = line_kernels.areas(*self._line(), np.c_[anchor, values])
        gaps = areas[:, 1:] - areas[:, :1] - target * (values - anchor[:, None])
        return gaps.mean(axis=1)

    # The next three serve a tilt. They read ψ as an AIPW score of a pseudo-outcome.
    def residuals(self, values: np.ndarray) -> np.ndarray:
        return self._per_weight(self.cdf(values), self.model_cdf(values))

    def weighted_densities(
        self, values: np.ndarray, narrowest: float, target: np.ndarray, inverse: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        modelled, robust = self._slopes(values, narrowest)
        return target * modelled, target * modelled + inverse * self._per_weight(robust, modelled)

    def observed(self, function: Callable, scale: OutcomeScale, outcome: np.ndarray) -> np.ndarray:
        expected = function(scale.fold(self.table)) @ tables.trapezoid_weights(tables.LEVELS)
        along = np.einsum("ij,ij->i", np.diff(self.values), function(scale.averages(self.knots)))
        total = self.jump * function(self.outcome[:, None])[:, 0] + along
        return expected + self._per_weight(total[:, None], expected[:, None])[:, 0]

    def term_sums(
        self, knots: CellKnots, outcome: np.ndarray, bucket: np.ndarray, size: int, alike: bool
    ) -> np.ndarray:
        lines = line_kernels.line_sums(self.knots, self.values, knots.unfolded(), bucket, size)
        return (lines + knots.step_sums(self.outcome, self.jump, bucket, size))[None]

    def jumps(self, outcome: np.ndarray) -> np.ndarray:
        return self.outcome[self.jump != 0]

    def model_grid(self, alike: bool) -> np.ndarray:
        return super().model_grid(alike) if self.values.any() else np.zeros(0)

    def mean(self, scale: OutcomeScale, outcome: np.ndarray, expected: np.ndarray) -> np.ndarray:
        rises = np.diff(self.values, axis=1)
        along = np.einsum("ij,ij->i", rises, scale.averages(self.knots))
        # Rounding must not lend the line mass, which a large mean would magnify.
        lost = self.target_weight - self.jump - rises.sum(axis=1, dtype=float)
        return self.jump * self.outcome + along + lost * scale.centre

    def _per_weight(self, robust: np.ndarray, modelled: np.ndarray) -> np.ndarray:
        inverse = np.where(self.inverse_weight > 0, self.inverse_weight, np.inf)
        return (robust - self.target_weight[:, None] * modelled) / inverse[:, None]

    def _line(self) -> tuple[np.ndarray, ...]:
        return self.knots, self.values, self.low, self.high, self.jump
