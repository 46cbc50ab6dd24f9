"""Checks of the settings that models, solvers and baselines store."""

import math
from numbers import Integral, Real
from typing import Any


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def positive_number(value: Any, name: str, otherwise: str = "", *, or_zero: bool = False) -> float:
    """`value` as a float. `otherwise` names what else the argument takes, for the message."""
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or value < 0 or (value == 0 and not or_zero):
        kind = "a number that is 0 or more" if or_zero else "a positive number"
        raise ValueError(f"{name}={value!r} is not valid. Pass {kind}{otherwise}.")
    return float(value)


def positive_count(value: Any, name: str) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
        raise ValueError(f"{name}={value!r} is not valid. Pass a whole number that is 1 or more.")
    return int(value)


def one_of(value: Any, name: str, choices: tuple) -> Any:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is not valid. Choose one of {listed}.")
    return value


def finite_number(value: Any, name: str) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
        raise ValueError(f"{name}={value!r} is not valid. Pass one finite number.")
    return float(value)


def proportion(value: Any, name: str) -> float:
    if not 0 < finite_number(value, name) < 1:
        raise ValueError(f"{name}={value!r} is not valid. Pass a number strictly between 0 and 1.")
    return float(value)
