"""Every record that a stored fit may hold is declared, with its fields, and can still be read.

`stored/records-N.json` is format N's table. Running this file as a script brings the present
format's table up to date; its arguments name further classes or functions to declare.
"""

import ast
import dataclasses
import importlib
import inspect
import json
import sys
import typing
from functools import cache
from pathlib import Path

import pytest

from econml_cqc._stored import names, upgrades
from econml_cqc._stored.format import FORMAT_VERSION, Stored

STORED = Path(__file__).with_name("stored")
SCRIPT = "python tests/stored_fits/test_records.py"


def table(version):
    """{name: fields}, where a function has None."""
    return json.loads((STORED / f"records-{version}.json").read_text(encoding="utf-8"))


@cache
def classes_in(module):
    tree = ast.parse(inspect.getsource(sys.modules[module]))
    return {node.name: node for node in tree.body if isinstance(node, ast.ClassDef)}


def fields_of(cls):
    """A dataclass's fields; or the attributes that our methods assign to `self`."""
    if dataclasses.is_dataclass(cls):
        return sorted(field.name for field in dataclasses.fields(cls))
    assigned = {
        node.attr
        for base in filter(names.is_ours, cls.__mro__)
        for node in ast.walk(classes_in(base.__module__)[base.__name__])
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if getattr(node.value, "id", None) == "self"
    }
    return sorted(assigned | set(getattr(cls, "_fields", ())))


def faults(name, stored_fields, version):
    """Why a record of that format would not open as it was."""
    try:
        cls = upgrades.class_for(name, version)
    except names.UnknownName:
        return [f"{name} is gone: add it to RENAMED in _stored/names.py"]
    if stored_fields is None:
        return []
    today = fields_of(cls)
    read = upgrades.renamed(cls, dict.fromkeys(stored_fields))
    converted = version <= upgrades.LAST_PICKLED_FORMAT and name in upgrades.conversions()
    return [
        f"{name}.{field} is gone: add it to RENAMED_FIELDS in _stored/upgrades.py"
        for field in read
        if field not in today
    ] + [
        f"{name}.{field} is new: give it a default on the class, for older fits"
        for field in today
        if field not in read.keys() | upgrades.default_factories(cls).keys()
        if not hasattr(cls, field) and not converted
    ]


def with_subclasses(cls):
    return [cls, *(below for child in cls.__subclasses__() for below in with_subclasses(child))]


def annotated_in(hint):
    if inspect.isclass(hint) and names.is_ours(hint):
        yield hint
    if typing.get_origin(hint) is not typing.ClassVar:
        for argument in typing.get_args(hint):
            yield from annotated_in(argument)


def declared(roots):
    """The table of these, and of the classes that their annotations name, with their subclasses."""
    for module in names.modules():
        importlib.import_module(module)
    records, seen, pending = {}, set(), [*with_subclasses(Stored), *roots]
    while pending:
        if (item := pending.pop()) in seen or not names.is_ours(item):
            continue
        seen.add(item)
        if not inspect.isclass(item):
            records[names.name_of(item)] = None
            continue
        if not inspect.isabstract(item) and item is not Stored:
            records[names.name_of(item)] = fields_of(item)
        for hint in typing.get_type_hints(item).values():
            pending += [cls for named in annotated_in(hint) for cls in with_subclasses(named)]
    return records


def resolved(record_names):
    for name in record_names:
        try:
            yield names.find(name)
        except LookupError:
            continue


def faults_in(version):
    return [text for record in table(version).items() for text in faults(*record, version)]


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_every_record_of_a_format_can_still_be_read(version):
    assert len(table(version)) > 100
    assert faults_in(version) == [], "" if is_released(version) else f"Or run `{SCRIPT}`."


def test_every_record_and_field_is_declared():
    pinned = table(FORMAT_VERSION)
    today = declared(resolved(pinned))
    new = [name for name in today if not set(today[name] or ()) <= set(pinned.get(name) or ())]
    assert sorted({*new, *today.keys() - pinned.keys()}) == [], f"Run `{SCRIPT}`."


def test_a_renamed_field_is_not_in_use_again():
    for name, changes in upgrades.RENAMED_FIELDS.items():
        assert not set(changes) & set(fields_of(names.find(name))), name


@pytest.mark.parametrize(
    ("name", "fields", "fault"),
    [
        ("Crate", ["edges"], "Crate is gone"),
        ("Box", ["edges", "corners"], "Box.corners is gone"),
        ("Box", [], "Box.edges is new"),
    ],
)
def test_a_breaking_change_is_noticed(name, fields, fault):
    (text,) = faults(name, fields, FORMAT_VERSION)
    assert text.startswith(fault)


def is_released(version):
    return (STORED / f"format-{version}.joblib").exists()


def write(records, version):
    lines = [f"{json.dumps(name)}: {json.dumps(records[name])}" for name in sorted(records)]
    (STORED / f"records-{version}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    pinned = table(FORMAT_VERSION)
    records = declared([*resolved(pinned), *map(names.find, sys.argv[1:])])
    # Once fits are on file in a format, its table only grows.
    if is_released(FORMAT_VERSION):
        if breaking := faults_in(FORMAT_VERSION):
            sys.exit("\n".join(breaking))
        for name, fields in pinned.items():
            records[name] = fields and sorted({*fields, *records.get(name, ())})
    write(records, FORMAT_VERSION)
