"""Where the adaptive curves may bend in y0, and what the test points say of the outcome's shape."""

from dataclasses import dataclass

import numpy as np

from econml_cqc._nuisance.table import tail_dense
from econml_cqc._numeric.arrays import RESOLUTION, weighted_quantile
from econml_cqc._numeric.splines import knot_mass
from econml_cqc._rows import budgets
from econml_cqc.models.base import Setting

# Between K knots a smooth curve's bias is of order 1/K², so it falls faster than 1/√n if K grows
# faster than n^(1/4). These give 10 knots at 500 rows, 15 at 2,000 and 49 at 100,000.
_KNOTS_AT_ONE_ROW, KNOT_GROWTH = 1.57, 0.3
_FEWEST_KNOTS, _MOST_KNOTS = 6, 200
_SKEWED = 2
"""The upper decile lies this many times further from the median than the lower, as a lognormal's
does from σ = 0.54 on."""
_CLEARANCE = 0.2
"""A knot within this share of a cell from the end of a tie gives way to it."""


@dataclass(frozen=True)
class Knots:
    values: np.ndarray
    mass: np.ndarray
    """The share of the test points that lies nearest to each."""
    rank: np.ndarray
    middle: int
    core: float
    """Half the interquartile range."""
    proportional: bool
    """An outcome that is skewed up from a floor, as money and time are, changes in proportion."""
    floor_tie: float | None
    """The top of a tie at the lowest outcome, if there is one."""

    @classmethod
    def place(cls, setting: Setting, points: np.ndarray, weight: np.ndarray) -> "Knots":
        """`points` are some rows of the test points, and `weight` is those rows'."""
        step = max(1, points.size // budgets.KNOT_POINTS) | 1
        weight, points = np.repeat(weight, points.shape[1])[::step], points.ravel()[::step]
        values = _spaced(setting, points, weight)
        mass = knot_mass(values, points, weight)
        rank = (np.cumsum(mass) - mass / 2) / mass.sum()
        low, median, high = np.interp([0.1, 0.5, 0.9], rank, values)
        at_floor = len(setting.ties) and setting.ties[0, 0] <= values[0] + RESOLUTION
        return cls(
            values=values,
            mass=mass,
            rank=rank,
            middle=int(np.clip(np.searchsorted(rank, 0.5), 1, len(values) - 2)),
            core=np.diff(np.interp([0.25, 0.75], rank, values))[0] / 2,
            proportional=setting.origin is not None or high - median > _SKEWED * (median - low),
            floor_tie=setting.ties[0, 1] if at_floor else None,
        )


def _spaced(setting: Setting, points: np.ndarray, weight: np.ndarray) -> np.ndarray:
    has_x = setting.features.shape[1] > 0
    count = _KNOTS_AT_ONE_ROW * setting.n_rows**KNOT_GROWTH * (1 if has_x else 2)
    even = np.linspace(0, 1, int(np.clip(count, _FEWEST_KNOTS, _MOST_KNOTS)))
    # With no x the test points already crowd the tails; mixing over x thins that out.
    levels = (even + tail_dense(even)) / 2 if has_x else even
    knots = np.unique(weighted_quantile(points, levels, weight))
    ends = np.unique(setting.ties)
    if len(ends):
        clear = np.abs(knots[:, None] - ends).min(axis=1) > _CLEARANCE * np.gradient(knots)
        knots = np.union1d(knots[clear], ends)
    knots = knots[np.r_[True, np.diff(knots) > RESOLUTION]]
    return knots if len(knots) >= 3 else knots[0] + np.array([-1.0, 0.0, 1.0])
