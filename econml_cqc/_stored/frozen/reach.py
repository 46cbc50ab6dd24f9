"""Where a design has no answer, and whether a number depends on what the data do not reach.

Such a number is worked out with the unknown part as near as it can lie, and again with it far away.
If the two differ, it has no answer.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from econml_cqc.statistics import Distribution

_JUST_BEYOND = 1e-9


_FAR = 100
"""In horizons, or in ranges of the outcome."""
_ROUNDING = 1e-4


def ceiling_of(horizon: float) -> float:
    """The value that stands for every time beyond the horizon, so that one at it is still seen."""
    return horizon * (1 + 2 * _JUST_BEYOND)


@dataclass(frozen=True)
class Limits:
    """Of the answers in one cell, or on the curve."""

    horizon: float = np.inf
    """Nothing is known of outcomes above it."""
    outside: tuple[Any, Any] = (0.0, 0.0)
    """The shares of the untreated ranks, at the bottom and at the top, that have no answer:
    numbers, or classifiers of X."""
    has_mean: bool = True
    first_stage: float = np.inf
    """The z-score of the denominator, where the two CDFs are ratios."""

    def is_beyond(self, outcomes: np.ndarray) -> np.ndarray:
        return outcomes > self.horizon * (1 + _JUST_BEYOND)

    def ranks(self, modifiers: np.ndarray) -> np.ndarray:
        """(n, 2): the least and the greatest untreated rank with an answer."""
        below, above = (
            np.full(len(modifiers), side)
            if isinstance(side, float)
            else side.predict_proba(modifiers)[:, 1]
            for side in self.outside
        )
        return np.column_stack([below, 1 - above])

    def widened(self, z: Any) -> Any:
        return widened_for_ratio(z, self.first_stage)


def widened_for_ratio(z: Any, denominator: Any) -> Any:
    """z/(1 − z²/t²), for a ratio whose denominator lies t standard errors from 0.

    That is the half-width of Fieller's (1954) interval, which inverts the test of h = 0, when the
    two errors are perfectly correlated. Like that interval, it is infinite from z = t on.
    """
    left = 1 - (z / np.maximum(denominator, 1e-12)) ** 2
    return np.where(left > 0, z / np.maximum(left, 1e-12), np.inf)


def has_unknown_tails(limits: Limits) -> bool:
    return bool(np.isfinite(limits.horizon)) or not limits.has_mean


def completions(pair: Any, limits: Limits, row: np.ndarray, on_curve: bool) -> tuple[list, list]:
    """The near and the far version of both arms' distributions, with the earlier arm first."""
    near, far = [], []
    least, most = limits.ranks(row)[0]
    for arm, own in enumerate(pair):
        values, levels = np.broadcast_arrays(np.atleast_2d(own.values), own.levels)
        if np.isfinite(limits.horizon):
            above = limits.is_beyond(values) | (on_curve and limits.is_beyond(pair[0].values))
            last = np.where(above, values[:, :1], values).max(axis=1, keepdims=True)
            last = np.where(limits.is_beyond(values), limits.horizon, last)
            near_values = np.where(above, ceiling_of(last), values)  # type: ignore[arg-type]
            far_values = np.where(above, _FAR * limits.horizon, values)
        else:
            side = (1 * (levels > most) - (levels < least)) * (on_curve or arm == 0)
            near_values, far_values = values, values + side * _FAR * np.ptp(values)
        near.append(Distribution(near_values, levels))
        far.append(Distribution(far_values, levels))
    return near, far


def direction(near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """1 or −1 where the unknown part may raise or lower the number, and 0 where it cannot."""
    return np.sign(far - near) * (np.abs(far - near) > _ROUNDING * np.abs(near) + 1e-12)
