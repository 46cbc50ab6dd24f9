"""The stored format: its version, its two entry points, and the mixin that writes it."""

import copy
from typing import Any, TypeVar

from econml_cqc._stored import beside, names, records, upgrades

FORMAT_VERSION = 3

Self = TypeVar("Self", bound="Stored")


def restore(cls: type | str, version: int) -> Any:
    """An empty object. Pickle calls this first, so a newer format is refused before it can fail.

    Args:
        cls: The short name of a class of ours; a class in format 1, or if it is the user's.
        version: The format that the object was stored in.
    """
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This fit was stored in format {version}, but this release of econml-cqc reads "
            f"formats up to {FORMAT_VERSION}. Upgrade econml-cqc to open it."
        )
    return object.__new__(upgrades.class_for(cls, version) if isinstance(cls, str) else cls)


def fill(empty: Any, packed: dict[str, Any]) -> None:
    """Give its state to the object that `restore` made."""
    if "records" in packed:
        upgrades.fill_checked(empty, records.unpack(empty, packed, packed["format"]))
        return

    # Format 2 is one pickle, in which our classes go by their names and () is the object itself.
    def ours(key: str | tuple) -> Any:
        return upgrades.class_to_unpickle(key, 2) if isinstance(key, str) else empty

    (state,) = beside.read(packed["pickle"], packed, ours)
    empty.__setstate__(upgrades.renamed(type(empty), state))


# Files name these as `econml_cqc._restore` and `econml_cqc._fill`, which must stay for ever.
for _entry in (restore, fill):
    _entry.__module__, _entry.__qualname__ = names.PACKAGE, f"_{_entry.__name__}"


class Stored:
    """Pickles in the stored format. For any object that users keep; list it first among bases."""

    def __reduce__(self) -> tuple:
        cls = type(self)
        header = names.stored_name(cls) if names.is_ours(cls) else cls, FORMAT_VERSION
        return restore, header, {"format": FORMAT_VERSION, **records.pack(self)}, None, None, fill

    __reduce__.packs_contents = True  # type: ignore[attr-defined]

    def __getstate__(self) -> dict[str, Any]:
        return dict(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    # Without these two, `copy` would go through `__reduce__`.
    def __copy__(self: Self) -> Self:
        new = object.__new__(type(self))
        new.__setstate__(self.__getstate__())
        return new

    def __deepcopy__(self: Self, memo: dict[int, Any]) -> Self:
        new = memo[id(self)] = object.__new__(type(self))
        new.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return new
