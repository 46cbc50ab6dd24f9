"""The last time up to which a censored fit has answers."""

from numbers import Real
from typing import Any

import numpy as np

from econml_cqc._inputs import Dataset
from econml_cqc._inputs.limits import MIN_ARM_ROWS
from econml_cqc._inputs.wording import count, quote
from econml_cqc._nuisance.survival.kaplan_meier import kaplan_meier

_LEAST_FOLLOWED = 0.1
"""The horizon ends where fewer would still be followed, so the average weight stays below 10."""
_WIDEST_RANGE = 1e9
"""Of the last time to a typical one. Curves are held in single precision, and their tails grow
with the horizon."""


def check_horizon(horizon: Any) -> None:
    is_time = (
        isinstance(horizon, Real) and not isinstance(horizon, bool) and 0 < float(horizon) < np.inf
    )
    if not is_time and not (isinstance(horizon, str) and horizon == "auto"):
        raise ValueError(
            f"horizon={horizon!r} is not valid. Use 'auto', or a positive time in the units of Y."
        )


def choose_horizon(horizon: Any, data: Dataset) -> float:
    """`horizon`, checked against the follow-up; or for "auto", the last time that every arm has."""
    members = [data.arm == arm for arm in range(data.n_arms)]
    curves = [
        kaplan_meier(data.outcome[own], data.extras["event"][own], data.weight[own])
        for own in members
    ]
    if isinstance(horizon, str):
        horizon = min(data.outcome.max(), *(curve.last_time(_LEAST_FOLLOWED) for curve in curves))
    for label, curve in zip(data.arms, curves, strict=True):
        if horizon > curve.last_time():
            last = min(other.last_time() for other in curves)
            raise ValueError(
                f"horizon={horizon!r} lies beyond the follow-up of arm {quote(label)}, which ends "
                f"at {curve.last_time():g}. Pass at most {last:g}, or 'auto'."
            )
    events = int(np.sum(data.extras["event"] * (data.outcome <= horizon)))
    if events < MIN_ARM_ROWS:
        raise ValueError(
            f"The arms together have {count(events, 'event')} up to the horizon of {horizon:g}, "
            f"and need at least {MIN_ARM_ROWS}. Pass a later horizon, or add rows."
        )
    _check_extent(horizon, data.outcome)
    return float(horizon)


def _check_extent(horizon: float, times: np.ndarray) -> None:
    if horizon == 0:
        raise ValueError(
            "Nearly every time in Y is 0 in some arm, so there is no follow-up for horizon='auto'. "
            "Check Y, or pass a horizon."
        )
    last = min(horizon, times.max())
    typical = np.median(times[times > 0])
    if last > _WIDEST_RANGE * typical:
        raise ValueError(
            f"Y has times up to {last:g} within the horizon, where a typical one is {typical:g}. "
            "Correct any that are errors or codes for 'never', or pass an earlier horizon."
        )
