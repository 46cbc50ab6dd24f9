"""The one way in which loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Reordered sums let loops vectorise; infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}

BLOCK = 256
"""How many rows a kernel works on at once, so that they stay in the fastest cache."""


def kernel(function: Callable) -> Any:
    """Compile on first use, free of the interpreter lock, and cache the code on disk."""
    return _compile(function, _FAST_MATH)


def exact_kernel(function: Callable) -> Any:
    """For kernels that call kernels. Fresh and cached code are linked differently, so with sums
    reordered the first process after an install would round differently from later ones."""
    return _compile(function, False)


def _compile(function: Callable, fastmath: set[str] | bool) -> Any:
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the package's folder nor the user's cache folder can be written.
        return numba.njit(**options)(function)


def inline(function: Callable) -> Any:
    """A helper that is compiled into the kernels that call it."""
    return numba.njit(inline="always", error_model="numpy")(function)


@inline
def at_least(value: float, low: float) -> float:
    """In this form it is one vector instruction, which `max` is not."""
    return value if value > low else low


@inline
def at_most(value: float, high: float) -> float:
    return value if value < high else high


@inline
def clip(value: float, low: float, high: float) -> float:
    return at_most(at_least(value, low), high)


@inline
def count_below(grid: Any, value: float) -> int:
    """How many entries are ≤ value. On a short grid this beats a search, as it never branches."""
    count = 0
    for k in range(grid.shape[0]):
        count += grid[k] <= value
    return count
