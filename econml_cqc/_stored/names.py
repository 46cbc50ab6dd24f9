"""The short names by which a stored fit knows our classes, wherever their files are."""

import importlib
import pkgutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import FunctionType
from typing import Any

PACKAGE = "econml_cqc"

RENAMED: dict[str, str] = {}
"""The name today of each class or function that was stored under another."""

# These need matplotlib or only re-export, and no fit holds anything of theirs.
_NOT_SEARCHED = ("plotting", "_shims")
_MODELS, _FROZEN = f"{PACKAGE}.models", f"{PACKAGE}._stored.frozen"
_homes: dict[str, str] = {}


class UnknownName(ValueError):
    def __init__(self, what: Any) -> None:
        super().__init__(
            f"This fit cannot be loaded: {what}. If a later release stored it, upgrade econml-cqc."
        )


def name_of(item: Any) -> str:
    """A class's or function's own name. Public models have a prefix, as theirs are common words,
    and so have frozen classes, whose names are free for live ones."""
    if str(item.__module__).startswith(_FROZEN):
        return f"frozen.{item.__qualname__}"
    exported = getattr(sys.modules.get(_MODELS), item.__qualname__, None) is item
    return f"models.{item.__qualname__}" if exported else item.__qualname__


def stored_name(item: Any) -> str:
    name = name_of(item)
    find(name)  # a clash must fail now, and not when the file is needed
    return name


def is_ours(item: Any) -> bool:
    return str(item.__module__).startswith(f"{PACKAGE}.") and is_importable(item)


def is_importable(item: Any) -> bool:
    return attribute(sys.modules.get(item.__module__), item.__qualname__) is item


def find(name: str) -> Any:
    """The one class or function that `name_of` gave this name, in this release or an earlier one.

    Raises:
        LookupError: If there is none, or several.
    """
    name = RENAMED.get(name, name)
    if name.startswith(("models.", "frozen.")):
        home, name = _MODELS if name.startswith("models.") else _FROZEN, name.partition(".")[2]
    else:
        outermost = name.partition(".")[0]
        if outermost not in _homes:
            _homes[outermost] = _home_of(outermost)
        home = _homes[outermost]
    item = attribute(importlib.import_module(home), name)
    if item is None:
        raise LookupError(f"{PACKAGE} has nothing named {name}")
    return item


def attribute(owner: Any, dotted: str) -> Any:
    """`owner.a.b`, or None."""
    for part in dotted.split("."):
        owner = getattr(owner, part, None)
    return owner


def modules(package: str = PACKAGE) -> Iterator[str]:
    """The name of every module that may define something stored."""
    for found in pkgutil.iter_modules(importlib.import_module(package).__path__):
        if found.name not in _NOT_SEARCHED:
            yield f"{package}.{found.name}"
            if found.ispkg:
                with suppress(ImportError):
                    yield from modules(f"{package}.{found.name}")


def _home_of(name: str) -> str:
    # A copy, as another thread may be importing.
    homes = [m for m in sys.modules.copy() if m.startswith(f"{PACKAGE}.") and _defines(m, name)]
    if len(homes) > 1:
        raise LookupError(f"{' and '.join(homes)} each define {name}; one needs another name")
    if homes:
        return homes[0]
    for module in modules():
        with suppress(ImportError):  # it needs an optional library
            importlib.import_module(module)
        if _defines(module, name):
            return module
    raise LookupError(f"{PACKAGE} has nothing named {name}")


def _defines(module: str, name: str) -> bool:
    item = getattr(sys.modules.get(module), "__dict__", {}).get(name)
    return (
        isinstance(item, type | FunctionType)
        and item.__module__ == module
        and name_of(item) == name
        and not set(module.split(".")) & set(_NOT_SEARCHED)
    )
