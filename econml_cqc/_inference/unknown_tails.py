"""Whether a number depends on a part of a distribution that the data do not reach.

It is worked out with that part as near as it can lie, and again with it far away. If the two
differ, the number has no answer.
"""

from typing import Any

import numpy as np

from econml_cqc._designs.limits import Limits, ceiling_of
from econml_cqc.statistics import Distribution

_FAR = 100
"""In horizons, or in ranges of the outcome."""
_ROUNDING = 1e-4


def has_unknown_tails(limits: Limits) -> bool:
    return bool(np.isfinite(limits.horizon)) or not limits.has_mean


def completions(pair: Any, limits: Limits, row: np.ndarray, chained: bool) -> tuple[list, list]:
    """The near and the far version of both arms' distributions, with the earlier arm first.

    If they are `chained`, the later arm's is known only at the ranks where the earlier arm's is.
    """
    near, far = [], []
    least, most = limits.ranks(row)[0]
    for arm, own in enumerate(pair):
        values, levels = np.broadcast_arrays(np.atleast_2d(own.values), own.levels)
        if np.isfinite(limits.horizon):
            above = limits.is_beyond(values)
            if chained and arm:
                above |= levels > np.reshape(pair[0].cdf(limits.horizon), (-1, 1))
            last = np.where(above, values[:, :1], values).max(axis=1, keepdims=True)
            last = np.where(limits.is_beyond(values), limits.horizon, last)
            near_values = np.where(above, ceiling_of(last), values)  # type: ignore[arg-type]
            far_values = np.where(above, _FAR * limits.horizon, values)
        else:
            side = (1 * (levels > most) - (levels < least)) * (chained or arm == 0)
            near_values, far_values = values, values + side * _FAR * np.ptp(values)
        near.append(Distribution(near_values, levels))
        far.append(Distribution(far_values, levels))
    return near, far


def direction(near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """1 or −1 where the unknown part may raise or lower the number, and 0 where it cannot."""
    return np.sign(far - near) * (np.abs(far - near) > _ROUNDING * np.abs(near) + 1e-12)
