"""From the names and fields that a fit was stored with to those of today's classes."""

import dataclasses
import importlib
from collections.abc import Callable
from functools import cache
from typing import Any

from econml_cqc._stored import names

RENAMED_FIELDS: dict[str, dict[str, str | None]] = {
    "AIPWScore": {"share": "target_weight", "inverse": "inverse_weight", "noise": "rms_weight"},
    "Additive": {"trees": None},
    "AutoDistribution": {"boosting": None},
    "CurveForm": dict.fromkeys(["families", "vanishing", "within_ties"]),
    "Dataset": {"marker": None},
    "Fit": dict.fromkeys(["comparators", "replicates"]),
    "GroupPrior": dict.fromkeys(["kept", "suspected"]),
    "Regression": {"reach": "cutoff"},
    "Schema": {"marker_name": None, "marker_levels": None},
    "_Odds": {"redundancy": "design_effect", "boosting": None},
    "frozen.Sandwich": {"noise": "score_covariance"},
}
"""By today's name of a class: each field that it once stored, and today's field or None."""

RETIRED: frozenset[str] = frozenset(
    {
        "Arm",
        "Cell",
        "Cells",
        "Comparator",
        "Limits",
        "MeanCorrection",
        "MeanTerms",
        "RankTerms",
        "Sandwich",
        "Subdivision",
    }
)
"""In formats 1 and 2, these names mean classes of `frozen`. A live class may have the same name."""

LAST_PICKLED_FORMAT = 2


def class_for(name: str, version: int) -> Any:
    """The class, or function, that a name stood for in that format."""
    retired = version <= LAST_PICKLED_FORMAT and name in RETIRED
    try:
        return names.find(f"frozen.{name}" if retired else name)
    except LookupError as error:
        raise names.UnknownName(error) from None


def class_to_unpickle(name: str, version: int) -> Any:
    """Formats 1 and 2 are pickles, which give an object its fields unseen. So a class whose fields
    have changed is loaded as a stand-in, which turns into that class when it gets them."""
    cls = class_for(name, version)
    changed = names.name_of(cls) in RENAMED_FIELDS.keys() | conversions().keys()
    return _stand_in(cls) if changed or default_factories(cls) else cls


def conversions() -> dict[str, Callable]:
    """Imported late, as they need the very classes that import this package."""
    return importlib.import_module("econml_cqc._stored.frozen.conversions").CONVERSIONS


def renamed(cls: type, fields: dict[str, Any]) -> dict[str, Any]:
    changes = RENAMED_FIELDS.get(names.name_of(cls), {})
    return {new: value for old, value in fields.items() if (new := changes.get(old, old))}


def default_factories(cls: Any) -> dict[str, Callable]:
    """Of the fields whose default is not on the class, for an older record to fall back on."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return {f.name: f.default_factory for f in fields if callable(f.default_factory)}


def fill_checked(empty: Any, fields: dict[str, Any]) -> None:
    """A field that this release does not know may change the answers, so it is refused."""
    cls = type(empty)
    fields = renamed(cls, fields)
    if dataclasses.is_dataclass(cls) and names.is_ours(cls):
        for field in fields.keys() - {field.name for field in dataclasses.fields(cls)}:
            raise names.UnknownName(f"{names.name_of(cls)} has no field named {field}")
    _become(empty, cls, fields)


def _become(empty: Any, cls: type, fields: dict[str, Any]) -> None:
    """In place, as other objects may refer to it already."""
    object.__setattr__(empty, "__class__", cls)
    if factories := default_factories(cls):
        fields = {name: make() for name, make in factories.items()} | fields
    if hasattr(empty, "__setstate__"):
        empty.__setstate__(fields)
    else:
        vars(empty).update(fields)


@cache
def _stand_in(cls: type) -> type:
    class StandIn(cls):
        def __setstate__(self, fields: dict[str, Any]) -> None:
            convert = conversions().get(names.name_of(cls))
            today, fields = convert(cls, fields) if convert else (cls, fields)
            _become(self, today, renamed(today, fields))

    return StandIn
