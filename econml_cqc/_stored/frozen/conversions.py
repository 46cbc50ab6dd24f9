"""Records of formats 1 and 2 that need more than a renaming to become today's objects.

Each function takes today's class and the stored fields, and gives the class and fields to use. A
record's parts have been converted before it is.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from econml_cqc._inputs.extras import ExtraCoding
from econml_cqc._stored.frozen.predictors import AdditiveWithTrees

Fields = dict[str, Any]
Converted = tuple[type, Fields]

_MARKER = "marker"
"""These formats knew of one column beyond Y, T, X and W. Only the design says which it was."""
_ARGUMENTS = {"Censored": "event", "Instrument": "Z", "ChangesInChanges": "post"}


def _additive(cls: type, fields: Fields) -> Converted:
    return cls if fields.get("trees") is None else AdditiveWithTrees, fields


def _dataset(cls: type, fields: Fields) -> Converted:
    marker = fields.get("marker")
    return cls, fields | {"extras": {} if marker is None else {_MARKER: marker}}


def _schema(cls: type, fields: Fields) -> Converted:
    name, levels = fields.get("marker_name"), fields.get("marker_levels", ())
    return cls, fields | {"extras": {} if name is None else {_MARKER: ExtraCoding(name, levels)}}


def _sample(marker_field: str | None, cls: type, fields: Fields) -> Converted:
    """Built afresh, so that it measures what today's scores need of all the rows."""
    if marker_field:
        data = fields["data"]
        fields = fields | {marker_field: data.extras[_MARKER], "data": replace(data, extras={})}
    declared = {field.name for field in dataclasses.fields(cls)}
    return cls, vars(cls(**{name: value for name, value in fields.items() if name in declared}))


def _fit(cls: type, fields: Fields) -> Converted:
    schema = fields["schema"]
    if schema.extras:
        argument = _ARGUMENTS[type(fields["design"]).__name__]
        schema = replace(schema, extras={argument: schema.extras[_MARKER]})
    return cls, fields | {"schema": schema}


CONVERSIONS: dict[str, Callable[[type, Fields], Converted]] = {
    "Additive": _additive,
    "CensoredSample": partial(_sample, "event"),
    "ChangesSample": partial(_sample, "cell"),
    "Dataset": _dataset,
    "Fit": _fit,
    "InstrumentSample": partial(_sample, "instrument"),
    "Sample": partial(_sample, None),
    "Schema": _schema,
}
"""By today's name of a class. `RENAMED_FIELDS` is applied to what each returns."""
