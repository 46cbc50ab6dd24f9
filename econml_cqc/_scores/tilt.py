"""A CDF score under the worst hidden confounding of a given strength."""

from typing import Any

import numpy as np

from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._scores.cdf import AIPWScore, CDFScore, Rows
from econml_cqc._scores.piecewise import PiecewiseScore


class TiltedScore(CDFScore):
    """Tan's (2006) marginal sensitivity model, as a wrapper round an AIPW score.

    Outcomes that are unseen in this arm may lie lower (`tilt` above 1) or higher than those seen,
    by that odds ratio. Their CDF is then b(F) = tilt·F up to F = 1/(1 + tilt), and
    1 − (1 − F)/tilt from there. With u the weight of rows whose outcome is unseen, and v that of
    the rows that stand in for them,

        ψ_tilted = ψ + u·(b(F) − F) + v·(b′(F) − 1)·(1{y ≤ t} − F).
    """

    def __init__(
        self, score: AIPWScore | PiecewiseScore, tilt: float, unseen: float | None = None
    ) -> None:
        """`unseen` is the share of the population that is, which a part takes from the whole."""
        self.score, self.tilt, self.odds = score, tilt, max(tilt, 1 / tilt)
        if unseen is None:
            unseen = float(self.unseen_weights()[0].sum() / score.target_weight.sum())
        self.unseen, self.augmented = unseen, score.augmented

    def __getattr__(self, name: str) -> Any:
        if name not in CDFScore.__annotations__:
            raise AttributeError(name)
        return getattr(self.score, name)

    def take(self, rows: Rows) -> "TiltedScore":
        return TiltedScore(self.score.take(rows), self.tilt, self.unseen)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        values = tables.as_points(values, len(self.table))
        level, residual = tables.cdf(self.table, values), self.score.residuals(values)
        (bound, slope), (unseen, stand_in) = self._bound(level), self.unseen_weights()
        # Tilting the table alone would do nothing: the doubly robust correction would undo it.
        return self.score.cdf(values) + (
            unseen * (bound - level) + stand_in * (slope - 1) * residual
        )

    def mean(self, scale: OutcomeScale, outcome: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Unseen outcomes weigh `tilt` below one quantile of the table, and 1/`tilt` above it."""
        pivot = scale.fold(tables.quantile(self.table, np.array([1 / (1 + self.tilt)])))

        def weighed(values: np.ndarray) -> np.ndarray:
            return pivot + (values - pivot) * np.where(values <= pivot, self.tilt, 1 / self.tilt)

        tilted = weighed(scale.fold(self.table)) @ tables.trapezoid_weights(tables.LEVELS)
        unseen, stand_in = (weight[:, 0] for weight in self.unseen_weights())
        residual = self.score.observed(weighed, scale, outcome) - tilted
        seen = self.score.observed(np.asarray, scale, outcome)
        return (self.target_weight - unseen) * seen + unseen * tilted + stand_in * residual

    def densities(self, values: np.ndarray, narrowest: float) -> tuple[np.ndarray, np.ndarray]:
        stretch = self._bound(tables.cdf(self.table, values))[1] - 1
        unseen, stand_in = self.unseen_weights()
        target = self.target_weight[:, None] + unseen * stretch
        inverse = self.inverse_weight[:, None] + stand_in * stretch
        return self.score.weighted_densities(values, narrowest, target, inverse)

    def model_quantile(self, levels: np.ndarray) -> np.ndarray:
        """Tilted as the average row is."""
        corners = np.array([0, 1 / (1 + self.tilt), 1])
        return self.score.model_quantile(np.interp(levels, self._mixed(corners), corners))

    def model_cdf(self, values: np.ndarray) -> np.ndarray:
        return self._mixed(self.score.model_cdf(values))

    def unseen_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """u and v: (n, 1) each."""
        own = np.where(self.inverse_weight > 0, self.target_weight, 0.0)
        return (self.target_weight - own)[:, None], (self.inverse_weight - own)[:, None]

    def _bound(self, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """b and b′."""
        below_kink = level < 1 / (1 + self.tilt)
        bound = np.where(below_kink, self.tilt * level, 1 - (1 - level) / self.tilt)
        return bound, np.where(below_kink, self.tilt, 1 / self.tilt)

    def _mixed(self, level: np.ndarray) -> np.ndarray:
        return level + self.unseen * (self._bound(level)[0] - level)
