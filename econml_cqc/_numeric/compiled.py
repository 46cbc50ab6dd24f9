"""The one way in which loops are compiled.

Every new install compiles them, so a kernel should hold loops and nothing else. These cost from a
tenth of a second to several seconds each, and belong in the Python function that calls it: array
expressions, assigning an array to a slice, `np.linalg`, and methods such as `sum` and `ravel`. A
strided or read-only argument compiles the whole kernel again, which `plain` prevents.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable
from numpy.typing import ArrayLike

from econml_cqc._numeric.kernel_cache import cache_on_disk

Number = TypeVar("Number", int, float)

# Reordered sums let loops vectorise; infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}

BLOCK = 256
"""How many rows a kernel works on at once, so that they stay in the fastest cache."""

_COMPILING = "econml-cqc is compiling its loops, which takes some seconds. "
_ONCE = "They are kept for later runs; `python -m econml_cqc` compiles them ahead of time."
_EVERY_TIME = "To keep them for later runs, set NUMBA_CACHE_DIR to a folder that can be written."


def kernel(function: Callable) -> Any:
    """Compile on first use, free of the interpreter lock, and cache the code on disk."""
    return _compile(function, _FAST_MATH)


def exact_kernel(function: Callable) -> Any:
    """For kernels that call kernels. Fresh and cached code are linked differently, so with sums
    reordered the first process after an install would round differently from later ones."""
    return _compile(function, False)


def _compile(function: Callable, fastmath: set[str] | bool) -> Any:
    compiled = numba.njit(
        function, nogil=True, fastmath=fastmath, error_model="numpy", no_cfunc_wrapper=True
    )
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        _watcher.cached[function] = cache_on_disk(compiled)
    return compiled


class _Watcher(event.Listener):
    """Hears when numba compiles a kernel, under its own lock, and not when it loads one."""

    def __init__(self) -> None:
        self.cached: dict[Callable, bool] = {}
        """For each kernel, whether its code can be kept."""
        self.announced = False

    def on_start(self, happening: Any) -> None:
        function = happening.data["dispatcher"].py_func
        if function in self.cached and not self.announced:
            self.announced = True
            _say(_COMPILING + (_ONCE if self.cached[function] else _EVERY_TIME))

    def on_end(self, happening: Any) -> None:
        """numba's listeners must have this method."""


def _say(message: str) -> None:
    # A missing or closed stream must not stop a fit.
    with suppress(AttributeError, OSError, ValueError):
        sys.stderr.write(message + "\n")
        sys.stderr.flush()


_watcher = _Watcher()
event.register("numba:compile", _watcher)


def can_be_kept() -> bool:
    """Whether every kernel has a folder for its compiled code."""
    return all(_watcher.cached.values())


def stop_announcing() -> None:
    """Compile in silence for the rest of this process."""
    _watcher.announced = True


def inline(function: Callable) -> Any:
    """A helper that is compiled once, and then copied into the kernels that call it."""
    return register_jitable(forceinline=True, error_model="numpy", no_cfunc_wrapper=True)(function)


def plain(array: ArrayLike, dtype: type = np.float64) -> np.ndarray:
    """Contiguous and writeable, by a copy if need be: the one type that kernels compile for."""
    out: np.ndarray = np.ascontiguousarray(array, dtype)
    return out if out.flags.writeable else out.copy()


@inline
def at_least(value: Number, low: Number) -> Number:
    """In this form it is one vector instruction, which `max` is not."""
    return value if value > low else low


@inline
def at_most(value: Number, high: Number) -> Number:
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
