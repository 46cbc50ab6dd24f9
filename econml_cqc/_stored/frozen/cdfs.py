"""Piecewise-linear CDFs with jumps, many at a time."""

from dataclasses import dataclass

import numpy as np

# A sum of weights that meets a level exactly must not pass it by rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class CDFs:
    """Each row of `levels` joins the points (values, levels) by straight lines.

    A value that is repeated is a jump, and so a tie.
    """

    values: np.ndarray
    """(points,), never decreasing."""
    levels: np.ndarray
    """(CDFs, points), never decreasing, from 0 to 1."""

    def cdf(self, outcomes: np.ndarray) -> np.ndarray:
        """P(Y ≤ y) at outcomes (m,): (CDFs, m)."""
        above = np.clip(np.searchsorted(self.values, outcomes, "right"), 1, len(self.values) - 1)
        start, end = self.values[above - 1], self.values[above]
        along = np.where(end > start, (outcomes - start) / np.maximum(end - start, 1e-300), 0.0)
        along = np.where(outcomes >= end, 1.0, np.clip(along, 0, 1))
        return self.levels[:, above - 1] * (1 - along) + self.levels[:, above] * along

    def quantile(self, at: np.ndarray) -> np.ndarray:
        """The least y with P(Y ≤ y) ≥ τ, at levels (m,) or (CDFs, m): (CDFs, m)."""
        count, width = self.levels.shape
        row = np.arange(count)[:, None]
        # Each CDF is lifted above the one before, so that one search serves them all.
        above = np.searchsorted((self.levels + 2.0 * row).ravel(), at - _ROUNDING + 2.0 * row)
        above = np.clip(above - width * row, 1, width - 1)
        start, end = self.levels[row, above - 1], self.levels[row, above]
        along = np.clip((at - start) / np.maximum(end - start, 1e-300), 0, 1)
        return self.values[above - 1] + along * np.diff(self.values)[above - 1]


def rearranged(levels: np.ndarray) -> np.ndarray:
    """A doubly robust CDF may dip, or leave [0, 1]. Sorting and clipping it never adds error
    (Chernozhukov, Fernández-Val and Galichon, 2010)."""
    return np.clip(np.sort(levels, axis=-1), 0, 1)


def envelope(levels: np.ndarray, lean: int) -> np.ndarray:
    """The CDF whose quantiles are where `levels` first crosses each level (−1), or last does (1).

    If `levels` is at least τ at y, the first crossing is at most y, and if it is below τ the last
    lies beyond y. So bounds from the two hold each y at which the test of F(y) = τ accepts.
    """
    if lean < 0:
        return np.clip(np.maximum.accumulate(levels, axis=-1), 0, 1)
    return np.clip(np.minimum.accumulate(levels[..., ::-1], axis=-1)[..., ::-1], 0, 1)
