"""Format 3: an object's state as plain records, with arrays and library models beside them.

The records are a JSON list of nodes, the first of which is the state. A value is a JSON scalar,
or [k] for node k, so that what was shared stays shared. A node is one of

    {"record": name, "fields": {field: value}}    an object of one of our classes
    {"list": [value]}                             likewise "tuple", "set" and "frozenset"
    {"dict": [[key, value]]}
    {"beside": position}                          anything else; see `beside.py`
    {"owner": true}                               the object whose state this is
"""

import dataclasses
import json
from typing import Any

import lightgbm

from econml_cqc._stored import beside, names, upgrades

_SCALARS = frozenset({str, int, float, bool, type(None)})
_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_HOLD_MORE_THAN_FIELDS = (tuple, list, dict, lightgbm.Booster)


def pack(owner: Any) -> dict[str, Any]:
    """The state of `owner`, as `records` and the parts that lie beside them."""
    writer = _RecordWriter(owner)
    writer.value(fields_of(owner))
    # A library's model may hold records of ours, so the nodes are complete only after this.
    parts = writer.beside.finish()
    return {"records": json.dumps(writer.nodes, separators=(",", ":")), **parts}


def unpack(owner: Any, contents: dict[str, Any], version: int) -> Any:
    """The state that `pack` was given, with `owner` in the place of the object that had it."""
    return _RecordReader(owner, contents, version).state()


def is_record(cls: type) -> bool:
    """Whether a class is ours, and its objects are nothing more than their fields."""
    plain = cls.__reduce__ is object.__reduce__ or hasattr(cls.__reduce__, "packs_contents")
    plain = plain and cls.__reduce_ex__ is object.__reduce_ex__
    return plain and names.is_ours(cls) and not issubclass(cls, _HOLD_MORE_THAN_FIELDS)


def fields_of(item: Any) -> Any:
    """A dataclass of ours stores its declared fields alone, and so nothing that it has cached."""
    if dataclasses.is_dataclass(item) and names.is_ours(type(item)):
        declared = {field.name for field in dataclasses.fields(item)}
        return {name: value for name, value in vars(item).items() if name in declared}
    return (item.__getstate__() if hasattr(item, "__getstate__") else dict(vars(item))) or {}


class _RecordWriter:
    def __init__(self, owner: Any) -> None:
        self.nodes: list[dict[str, Any]] = []
        self.beside = beside.Writer(self._reference_to_ours)
        self._owner = owner
        # Each object is held, so that no later one gets its id.
        self._seen: dict[int, tuple[int, Any]] = {}

    def value(self, item: Any) -> Any:
        if type(item) in _SCALARS:
            return item
        if id(item) not in self._seen:
            self._seen[id(item)] = len(self.nodes), item
            self.nodes.append(node := {})
            node.update(self._node(item))
        return [self._seen[id(item)][0]]

    def _node(self, item: Any) -> dict[str, Any]:
        kind = type(item)
        if item is self._owner:
            return {"owner": True}
        if kind is dict:
            return {"dict": [[self.value(key), self.value(value)] for key, value in item.items()]}
        if kind in _COLLECTIONS.values():
            return {kind.__name__: [self.value(value) for value in item]}
        if not is_record(kind):
            return {"beside": self.beside.add(item)}
        fields = {name: self.value(value) for name, value in fields_of(item).items()}
        return {"record": names.stored_name(kind), "fields": fields}

    def _reference_to_ours(self, item: Any) -> list[int] | None:
        return self.value(item) if item is self._owner or is_record(type(item)) else None


class _RecordReader:
    """Records are made empty first, so that library models and other records can refer to them."""

    def __init__(self, owner: Any, contents: dict[str, Any], version: int) -> None:
        self._nodes = json.loads(contents["records"])
        self._unfilled = {k for k, node in enumerate(self._nodes) if "record" in node}
        self._made = {k: owner for k, node in enumerate(self._nodes) if "owner" in node}
        for k in self._unfilled:
            self._made[k] = object.__new__(upgrades.class_for(self._nodes[k]["record"], version))

        def ours(key: str | list[int]) -> Any:
            return upgrades.class_for(key, version) if isinstance(key, str) else self._made[key[0]]

        batches = beside.read(contents["beside"], contents, ours)
        self._beside = [item for batch in batches for item in batch]

    def state(self) -> Any:
        state = self._value([0])
        while self._unfilled:
            self._value([min(self._unfilled)])
        return state

    def _value(self, value: Any) -> Any:
        if not isinstance(value, list):
            return value
        node = self._nodes[k := value[0]]
        if k in self._unfilled:
            self._unfilled.remove(k)
            fields = {name: self._value(field) for name, field in node["fields"].items()}
            upgrades.fill_checked(self._made[k], fields)
        elif k not in self._made:
            self._make(k, *next(iter(node.items())))
        return self._made[k]

    def _make(self, k: int, kind: str, content: Any) -> None:
        # A list or a dict is known before its items are read, as it may be among them.
        if kind == "beside":
            self._made[k] = self._beside[content]
        elif kind == "dict":
            self._made[k] = {}
            self._made[k].update((self._value(key), self._value(value)) for key, value in content)
        elif kind == "list":
            self._made[k] = []
            self._made[k].extend(map(self._value, content))
        else:
            self._made.setdefault(k, _COLLECTIONS[kind](map(self._value, content)))
