"""The arrays and library models of a stored fit, as a pickle inside the one that the caller writes.

Ours is where a library's failure can be caught and explained. Large arrays and the user's own code
are left outside it, to the caller's pickler: joblib can then map the arrays, and cloudpickle can
send lambdas and the classes of `__main__`.
"""

import copyreg
import io
import pickle
import sys
from collections.abc import Callable, ItemsView, KeysView, ValuesView
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np

from econml_cqc._stored import libraries, names

_PROTOCOL = 4
# Below this, an array costs joblib more to write apart than it costs us to copy.
_LARGE_BYTES = 2**14
_PLAIN = frozenset({str, int, float, bool, bytes, type(None), tuple, list, dict})
_NEED_CLOUDPICKLE = (ModuleType, CodeType, MappingProxyType, property, io.TextIOWrapper)
_VIEWS = (KeysView, ValuesView, ItemsView)


class Writer(pickle.Pickler):
    """`reference` gives the key of an object that is stored as a record, and None for any other."""

    def __init__(self, reference: Callable[[Any], Any]) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file, _PROTOCOL)
        self._reference = reference
        self._items: list[Any] = []
        self._versions: dict[str, str] = {}
        self._outside: list[Any] = []
        self._positions: dict[int, int] = {}
        self._note_version(names.PACKAGE)

    def add(self, item: Any) -> int:
        """Its position among the items."""
        self._items.append(item)
        return len(self._items) - 1

    def finish(self) -> dict[str, Any]:
        """The items go in batches, as writing one may bring a record with items of its own."""
        written = 0
        while batch := self._items[written:]:
            written += len(batch)
            self.dump(batch)
        del self._reference  # a cycle would keep the fit alive until the next collection
        return {
            "versions": self._versions,
            "beside": self._file.getvalue(),
            "outside": self._outside,
        }

    def persistent_id(self, item: Any) -> Any:
        """A name for a class of ours, a key for a record, or a position outside."""
        if type(item) in _PLAIN:
            return None
        if isinstance(item, type | FunctionType):
            if names.is_ours(item):
                return names.stored_name(item)
            library = _library_of(item)
            shared = self._note_version(library) or library in sys.stdlib_module_names
            return None if shared and names.is_importable(item) else self._leave_outside(item)
        if (key := self._reference(item)) is not None:
            return key
        self._note_version(_library_of(type(item)))
        if type(item) in (np.ndarray, np.memmap):
            apart = item.nbytes >= _LARGE_BYTES and not item.dtype.hasobject
        else:
            view = type(item).__module__ == "builtins" and isinstance(item, _VIEWS)
            apart = view or isinstance(item, _NEED_CLOUDPICKLE)
        return self._leave_outside(item) if apart else None

    def reducer_override(self, item: Any) -> Any:
        # A user's subclass of a learner joins this pickle, so that what it shares stays shared.
        if hasattr(type(item).__reduce__, "packs_contents"):
            return copyreg.__newobj__, (type(item),), item.__getstate__()  # type: ignore[attr-defined]
        return NotImplemented

    def _note_version(self, library: str) -> bool:
        if library not in self._versions and (version := libraries.version_of(library)):
            self._versions[library] = version
        return library in self._versions

    def _leave_outside(self, item: Any) -> int:
        if id(item) not in self._positions:
            self._positions[id(item)] = len(self._outside)
            self._outside.append(item)
        return self._positions[id(item)]


def read(stream: bytes, contents: dict[str, Any], ours: Callable[[Any], Any]) -> list[Any]:
    """Each pickle in the stream. `ours` gives the class or the record that a key stands for."""
    file, loaded = io.BytesIO(stream), []
    reader = _Reader(file, contents["outside"], ours)
    try:
        while file.tell() < len(stream):
            loaded.append(reader.load())
    except names.UnknownName:
        raise
    except Exception as error:
        message = libraries.explain(error, contents["versions"], reader.sought)
        if message is None:
            raise
        raise ValueError(message) from error
    return loaded


class _Reader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, outside: list[Any], ours: Callable[[Any], Any]) -> None:
        super().__init__(file)
        self.sought: str | None = None
        self._outside, self._ours = outside, ours

    def persistent_load(self, key: Any) -> Any:
        return self._outside[key] if isinstance(key, int) else self._ours(key)

    def find_class(self, module: str, name: str) -> Any:
        self.sought = module.partition(".")[0]
        item = super().find_class(module, name)
        self.sought = None
        return item


def _library_of(item: Any) -> str:
    return str(item.__module__).partition(".")[0]
