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


def completions(
    pair: Any, estimates: Any, limits: Limits, row: np.ndarray, chained: bool
) -> tuple[list, list]:
    """The near and the far version of both arms' distributions, with the earlier arm first.

    They are the `estimates`, or draws of those. If they are `chained`, the later arm's is known
    only at the ranks where the earlier arm's is.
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
        elif chained or arm == 0:
            # The outcomes at which knowledge ends are the same in every draw. So the weight beyond
            # them, which bounds a share, carries its sampling error.
            seen, ranks = (np.ravel(a) for a in (estimates[arm].values, estimates[arm].levels))
            bottom = seen[ranks < least].max(initial=-np.inf)
            top = seen[ranks > most].min(initial=np.inf)
            side = 1 * ((levels > most) | (values > top)) - ((levels < least) | (values < bottom))
            if own is not estimates[arm]:
                side = np.where(values == top, 1, np.where(values == bottom, -1, side))
            near_values = np.clip(values, bottom, top)
            far_values = np.sort(near_values + side * _FAR * np.ptp(values))
        else:
            near_values = far_values = values
        near.append(Distribution(near_values, levels))
        far.append(Distribution(far_values, levels))
    return near, far


def direction(near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """1 or −1 where the unknown part may raise or lower the number, and 0 where it cannot."""
    return np.sign(far - near) * (np.abs(far - near) > _ROUNDING * np.abs(near) + 1e-12)
