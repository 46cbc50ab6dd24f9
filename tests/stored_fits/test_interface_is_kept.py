"""Programs written against any release keep working.

Each `stored/released_interface*.json` lists what one release's reference documents; the first is
7750f57's. To pin another, run this file as a script with the release first on the path and its name
as the argument. Never regenerate one.
"""

import dataclasses
import inspect
import json
import pkgutil
import re
import sys
from pathlib import Path

import pytest

import econml_cqc

STORED = Path(__file__).with_name("stored")
RELEASES = sorted(path.name for path in STORED.glob("released_interface*.json"))
CHANGED_DEFAULTS = {("mc_iters", "'auto'"): "None"}
"""For an argument and its present default, the one that it was released with."""
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def parameters(function):
    """[name, kind, default] for each; the default is None if there is none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def breaches(released, present):
    """What would break a call that the released parameters allowed."""
    names = [name for name, _, _ in released]
    # An argument that every call had to give may gain a default.
    required = {name for name, _, default in released if default is None}
    present = [
        [name, kind, None if name in required else CHANGED_DEFAULTS.get((name, default), default)]
        for name, kind, default in present
    ]
    found = [f"{old[0]} is gone or changed" for old in released if old not in present]
    if [name for name, _, _ in present if name in names] != names:
        found.append("the order has changed")
    positional = [p for p in released if p[1] in BY_POSITION]
    if present[: len(positional)] != positional:
        found.append("a position has changed")
    return found + [
        f"{name} is new and required"
        for name, kind, default in present
        if name not in names and default is None and not kind.startswith("VAR")
    ]


def exists(name):
    owner, _, last = name.rpartition(".")
    owner = pkgutil.resolve_name(owner)
    return hasattr(owner, last) or last in getattr(owner, "__dataclass_fields__", ())


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_is_where_it_was(release):
    pinned = json.loads((STORED / release).read_text())
    assert len(pinned) > 100
    assert [name for name in pinned if not exists(name)] == []


@pytest.mark.parametrize("release", RELEASES)
def test_released_signatures_still_hold(release):
    found = {
        name: breaches(released, parameters(pkgutil.resolve_name(name)))
        for name, released in json.loads((STORED / release).read_text()).items()
        if released is not None
    }
    assert {name: faults for name, faults in found.items() if faults} == {}


@pytest.mark.parametrize(
    ("later", "allowed"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, True),
        (lambda a, b=1, e=0, *, c=2, f=0, d=3: 0, True),
        (lambda a, b=1, *, c=2: 0, False),
        (lambda z, b=1, *, c=2, d=3: 0, False),
        (lambda a, e=0, b=1, *, c=2, d=3: 0, False),
        (lambda a, b=1, *, d=3, c=2: 0, False),
        (lambda a, b=1, *, c=5, d=3: 0, False),
        (lambda a, *, b=1, c=2, d=3: 0, False),
        (lambda a, b=1, *, c=2, d=3, e: 0, False),
    ],
)
def test_only_optional_additions_pass(later, allowed):
    released = parameters(lambda a, b=1, *, c=2, d=3: 0)
    assert (not breaches(released, parameters(later))) == allowed


def ours(item):
    return getattr(item, "__module__", "").startswith("econml_cqc")


def describe(name, item):
    """(name, parameters or None) for an item of the reference, and for its public members."""
    if inspect.ismodule(item):
        defined = [k for k, v in vars(item).items() if getattr(v, "__module__", "") == name]
        for member in getattr(item, "__all__", defined):
            if not member.startswith("_"):
                yield from describe(f"{name}.{member}", getattr(item, member))
    elif inspect.isclass(item):
        # Results are read, and never constructed by hand.
        result = name.rpartition(".")[2] in ("Diagnostics", "Nuisances", "HypothesisTest")
        built = not result and not issubclass(item, Warning) and "Differentiable" not in name
        yield name, parameters(item) if built else None
        fields = [f.name for f in dataclasses.fields(item)] if result else []
        yield from ((f"{name}.{field}", None) for field in fields if not field.startswith("_"))
        for member in sorted({k for base in item.__mro__ if ours(base) for k in vars(base)}):
            value = inspect.getattr_static(item, member)
            if member.startswith("_") or not (ours(value) or isinstance(value, property)):
                continue
            yield f"{name}.{member}", parameters(value) if inspect.isfunction(value) else None
    else:
        yield name, parameters(item) if callable(item) else None


if __name__ == "__main__":
    reference = Path(econml_cqc.__file__).parents[1] / "docs" / "reference.md"
    lines = [
        f"{json.dumps(member)}: {json.dumps(found)}"
        for name in re.findall(r"^::: (\S+)", reference.read_text(), re.MULTILINE)
        for member, found in describe(name, pkgutil.resolve_name(name))
    ]
    with open(STORED / f"released_interface_{sys.argv[1]}.json", "x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
