"""Records of formats 1 and 2 that need more than a renaming to become today's objects.

Each function takes today's class and the stored fields, and gives the class and fields to use. A
record's parts have been converted before it is.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from econml_cqc._designs.unconfounded import Unconfounded
from econml_cqc._inputs.extras import ExtraCoding
from econml_cqc._stored.frozen.answers import OldAnswers
from econml_cqc._stored.frozen.fitted import OldFit
from econml_cqc._stored.frozen.predictors import AdditiveWithTrees, OldCurveForm
from econml_cqc.models.curves import CurveForm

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
    return cls, vars(_built(cls, fields))


def _curve_form(cls: type, fields: Fields) -> Converted:
    return OldCurveForm, fields


def _comparator(cls: type, fields: Fields) -> Converted:
    """Format 1 names the form by a path that is still there, so it arrives unconverted."""
    curve = fields["curve"]
    if type(curve.form) is CurveForm:
        curve = replace(curve, form=_built(OldCurveForm, vars(curve.form)))
    return cls, fields | {"curve": curve}


def _fit(cls: type, fields: Fields) -> Converted:
    fields = {"design": Unconfounded(), "report": None} | fields
    schema, options, comparators = fields["schema"], fields["options"], fields["comparators"]
    if schema.extras:
        argument = _ARGUMENTS[type(fields["design"]).__name__]
        schema = replace(schema, extras={argument: schema.extras[_MARKER]})
    averages = fields["ate"], fields["ate_stderr"]
    old = OldFit(comparators, fields["replicates"], *averages, options.seed, options.workers)
    features = comparators[0, 1].features.plain()
    return cls, fields | {"schema": schema, "features": features, "answers": OldAnswers(old)}


def _built(cls: type, fields: Fields) -> Any:
    declared = {field.name for field in dataclasses.fields(cls)}
    return cls(**{name: value for name, value in fields.items() if name in declared})


CONVERSIONS: dict[str, Callable[[type, Fields], Converted]] = {
    "Additive": _additive,
    "CensoredSample": partial(_sample, "event"),
    "ChangesSample": partial(_sample, "cell"),
    "CurveForm": _curve_form,
    "Dataset": _dataset,
    "Fit": _fit,
    "InstrumentSample": partial(_sample, "instrument"),
    "Sample": partial(_sample, None),
    "Schema": _schema,
    "frozen.Comparator": _comparator,
}
"""By today's name of a class. `RENAMED_FIELDS` is applied to what each returns."""
