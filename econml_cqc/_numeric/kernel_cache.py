"""numba's cache on disk, with two changes. Private names of numba are confined to this file.

numba reuses a kernel's code until the kernel's own file changes, though that code also holds the
helpers and constants of other files. Here those are part of the key. And numba passes over a
folder that it cannot write, such as one that root filled while an image was built. Here it is read.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache


def cache_on_disk(dispatcher: Any) -> bool:
    """Give a numba function this cache, and say whether new code can be saved in it."""
    dispatcher._cache = cache = _KernelCache(dispatcher)
    return cache.cache_path is not None


class _KernelCache(NullCache):
    """Saves where numba would, and loads from there or from a read-only folder."""

    def __init__(self, dispatcher: Any) -> None:
        self._writable = self._read_only = NullCache()
        # numba raises this error when it finds no folder.
        with suppress(RuntimeError):
            self._writable = _WritableCache(dispatcher)
        with suppress(RuntimeError):
            self._read_only = _ReadOnlyCache(dispatcher)

    @property
    def cache_path(self) -> str | None:
        return self._writable.cache_path

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = self._writable.load_overload(signature, context)
        if compiled is None:
            with suppress(OSError):
                return self._read_only.load_overload(signature, context)
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        self._writable.save_overload(signature, compiled)


class _WritableCache(FunctionCache):
    def __init__(self, dispatcher: Any) -> None:
        super().__init__(dispatcher.py_func)
        self._dispatcher = dispatcher

    def _index_key(self, signature: Any, codegen: Any) -> tuple:
        ingredients = "\n".join(_ingredients(self._dispatcher, set()))
        digest = hashlib.sha256(ingredients.encode()).hexdigest()
        return (*super()._index_key(signature, codegen), digest)


class _NeedOnlyExist:
    """Mixed into a numba locator, in place of its check that the folder can be written."""

    def ensure_cache_path(self: Any) -> None:
        os.stat(self.get_cache_path())


class _ReadOnlyFolders(CompileResultCacheImpl):
    # numba's first two places: NUMBA_CACHE_DIR, and `__pycache__` beside the source.
    _locator_classes = tuple(
        type(locator.__name__, (_NeedOnlyExist, locator), {})
        for locator in CompileResultCacheImpl._locator_classes[:2]
    )


class _ReadOnlyCache(_WritableCache):
    _impl_class = _ReadOnlyFolders


def _ingredients(value: Any, visited: set[FunctionType]) -> Iterator[str]:
    """Text for all that numba compiles into `value`, which is the same in every process."""
    if hasattr(value, "py_func"):
        yield from _ingredients(sorted(value.targetoptions.items()), visited)
        value = value.py_func
    if isinstance(value, FunctionType):
        if value not in visited:
            visited.add(value)
            used = _globals_used(value.__code__, value.__globals__)
            yield from _ingredients([value.__code__, value.__defaults__, *used], visited)
    elif isinstance(value, CodeType):
        yield from _ingredients([value.co_code, value.co_names, value.co_consts], visited)
    elif isinstance(value, set | frozenset):
        yield from sorted(map(repr, value))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _ingredients(item, visited)
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, value.tobytes()))
    elif isinstance(value, int | float | complex | str | bytes | np.generic | type | None):
        yield repr(value)


def _globals_used(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """The values that `code` names, as `name` or as `module.name` within its own package."""
    package = namespace["__name__"].partition(".")[0]
    for value in (namespace[name] for name in code.co_names if name in namespace):
        if not isinstance(value, ModuleType):
            yield value
        elif value.__name__.partition(".")[0] == package:
            yield from (vars(value).get(name) for name in code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_used(constant, namespace)
