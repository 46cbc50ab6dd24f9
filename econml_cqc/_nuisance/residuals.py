"""From a predicted index to a table: transforms of the outcome, and quantiles of residuals."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from econml_cqc._nuisance.table import ASKED_LEVELS
from econml_cqc._numeric.arrays import (
    NORMAL_DECILE_RANGE,
    RESOLUTION,
    interpolate,
    weighted_quantile,
    winsorise_outliers,
)
from econml_cqc._numeric.compiled import at_most, clip, kernel

_LAST_OUTCOMES, _WIDEST_TAIL = 3, 0.1
"""Normal scores run straight on beyond the third outcome from each end."""
_ROOT_ROWS_PER_KNOT, _KNOTS = 1.5, (5, 61)
_ROOT_ROWS_PER_BIN, _BINS, _FEWEST_IN_A_BIN = 6, (2, 24), 10
"""Knots and bins grow as √n, so that the rows in each do too. The factors are conventional."""
_NEGLIGIBLE_MOVE = 0.05
"""Of an index, as a share of the residuals' size."""
_LEAST_SPREAD, _LEAST_RANGE = 1e-6, 1e-3


@dataclass(frozen=True)
class Transform:
    """An increasing piecewise-linear map from outcomes to evenly spaced scores."""

    outcomes: np.ndarray
    scores: np.ndarray

    @classmethod
    def linear(cls, outcome: np.ndarray) -> "Transform":
        low, high = np.quantile(outcome, [0.1, 0.9])
        half = max((high - low) / NORMAL_DECILE_RANGE, _LEAST_SPREAD)
        return cls((low + high) / 2 + np.array([-half, half]), np.array([-1.0, 1.0]))

    @classmethod
    def normal_scores(cls, outcome: np.ndarray, weight: np.ndarray) -> "Transform":
        last_score = -ndtri(min(_LAST_OUTCOMES / len(outcome), _WIDEST_TAIL))
        count = int(np.clip(np.sqrt(len(outcome)) / _ROOT_ROWS_PER_KNOT, *_KNOTS))
        scores = np.linspace(-last_score, last_score, count)
        outcomes = weighted_quantile(outcome, ndtr(scores), weight)
        return cls(outcomes + RESOLUTION * max(np.ptp(outcomes), _LEAST_RANGE) * scores, scores)

    def __call__(self, outcome: np.ndarray) -> np.ndarray:
        return interpolate(outcome, self.outcomes, self.scores)

    def inverse(self, score: np.ndarray) -> np.ndarray:
        return interpolate(score, self.scores, self.outcomes)

    @property
    def is_linear(self) -> bool:
        return len(self.scores) == 2


@dataclass(frozen=True)
class Residuals:
    """Quantiles of the residual within bins of the index, blended between neighbouring bins."""

    centres: np.ndarray
    quantiles: np.ndarray

    @classmethod
    def build(
        cls, index: np.ndarray, residual: np.ndarray, weight: np.ndarray, n_bins: int
    ) -> "Residuals":
        residual = winsorise_outliers(residual)
        bins: list = [slice(None)]
        if n_bins > 1:
            # Bins never split equal indexes, which a few discrete covariates give.
            edges = np.unique(np.quantile(index, np.arange(1, n_bins) / n_bins, method="lower"))
            place = np.searchsorted(edges + 1e-9, index)
            members = (place == k for k in range(len(edges) + 1))
            bins = [rows for rows in members if rows.sum() >= _FEWEST_IN_A_BIN] or bins
        quantiles = np.array(
            [weighted_quantile(residual[b], ASKED_LEVELS, weight[b]) for b in bins]
        )
        # A row with no spread would have no density.
        floor = RESOLUTION * (ASKED_LEVELS - 0.5)
        return cls(np.array([index[b].mean() for b in bins]), quantiles + floor)

    def table(
        self,
        index: np.ndarray,
        spread: np.ndarray,
        transform: Transform,
        binned_on: np.ndarray | None = None,
    ) -> np.ndarray:
        binned_on = index if binned_on is None else binned_on
        position = np.interp(binned_on, self.centres, np.arange(len(self.centres)))
        out = np.empty((len(index), self.quantiles.shape[1]), np.float32)
        _table(index, spread, position, self.quantiles, transform.scores, transform.outcomes, out)
        return out


def left_out_index(fitted: np.ndarray, left_out: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """The index on which to bin residuals: as if each row had been left out, since bins of a fitted
    index would learn its overfit again.

    Leaving a row out moves its index against its own residual. Among rows whose fitted indexes are
    alike that is all the variation there is, and bins would sort the residuals themselves. So equal
    indexes stay equal, and a move too small to matter is not made.
    """
    move = left_out - fitted
    size = np.abs(move).mean() / max(np.abs(residual).mean(), 1e-300)
    _, tie, counts = np.unique(fitted, return_inverse=True, return_counts=True)
    share = 1 - _NEGLIGIBLE_MOVE / max(size, _NEGLIGIBLE_MOVE)
    return fitted + share * (np.bincount(tie, move) / counts)[tie]


def count_bins(n_rows: int) -> int:
    return int(np.clip(np.sqrt(n_rows) / _ROOT_ROWS_PER_BIN, *_BINS))


@kernel
def _table(
    index: np.ndarray,
    spread: np.ndarray,
    position: np.ndarray,
    quantiles: np.ndarray,
    scores: np.ndarray,
    outcomes: np.ndarray,
    out: np.ndarray,
) -> None:
    per_score, last = 1 / (scores[1] - scores[0]), len(scores) - 2.0
    first, rise = outcomes[0], outcomes[1] - outcomes[0]
    for i in range(len(index)):
        below = np.intp(position[i])
        above = at_most(below + 1, len(quantiles) - 1)
        share, centre, size, start = position[i] - below, index[i], spread[i], scores[0]
        for k in range(quantiles.shape[1]):
            residual = quantiles[below, k] + share * (quantiles[above, k] - quantiles[below, k])
            place = (centre + size * residual - start) * per_score
            if last == 0:
                out[i, k] = first + place * rise
            else:
                cell = np.uint32(clip(place, 0.0, last))
                out[i, k] = outcomes[cell] + (place - cell) * (outcomes[cell + 1] - outcomes[cell])
