"""Which column of the source plays which part."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._designs.base import Design
from econml_cqc._rows.hashing import label_keys


@dataclass(frozen=True)
class ColumnRoles:
    outcome: str
    treatment: str | None
    """None if the design does not read its arms from T."""
    modifiers: tuple[str, ...]
    controls: tuple[str, ...]
    weight: str | None
    cluster: str | None
    of_design: dict[str, str]
    """The design's own columns, by argument."""
    may_be_missing: frozenset[str]
    is_time: bool
    """Whether the outcome is a censored time."""

    @classmethod
    def named(
        cls, names: dict[str, Any], design: Design, allow_missing: bool, missing_outcomes: bool
    ) -> "ColumnRoles":
        """`names` has the arguments of `fit_dataset` that name columns, and are not None."""
        extras = [column.argument for column in design.columns]
        required = ["Y", *["T"] * (design.fixed_arms is None), *extras]
        accepted = [*required, "X", "W", "sample_weight", "groups"]
        for argument in (*names, *required):
            if argument not in accepted or argument not in names:
                fault = "got the unexpected" if argument in names else "needs the"
                raise TypeError(
                    f"fit_dataset {fault} argument {argument}. This estimator takes the names of "
                    f"columns as {', '.join(accepted)}."
                )
        single = {k: _one_name(name, k) for k, name in names.items() if k not in ("X", "W")}
        modifiers, controls = _names(names.get("X"), "X"), _names(names.get("W"), "W")
        parts = {argument: [single[argument]] for argument in required}
        parts |= {"X": list(modifiers), "W": list(controls)}
        for position, argument in enumerate(required):
            for other in list(parts)[position + 1 :]:
                # Whether a design's column may be another's too is for the design to say.
                if single[argument] in parts[other] and not {argument, other} & set(extras):
                    raise ValueError(
                        f"{argument} and {other} both name the column {single[argument]!r}. Give "
                        "it one part."
                    )
        lenient = {single[c.argument] for c in design.columns if not getattr(c, "finite", True)}
        lenient |= {single["Y"]} if missing_outcomes else set()
        return cls(
            single["Y"],
            single["T"] if design.fixed_arms is None else None,
            modifiers,
            controls,
            single.get("sample_weight"),
            single.get("groups"),
            {argument: single[argument] for argument in extras},
            frozenset(lenient | (set(controls) - set(modifiers) if allow_missing else set())),
            design.survival_models,
        )

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.modifiers + self.controls))

    @property
    def assigned(self) -> dict[str, str]:
        """By argument, the columns that say what was done to a row: T and the design's own."""
        return ({} if self.treatment is None else {"T": self.treatment}) | self.of_design

    @property
    def arguments(self) -> dict[str, str]:
        """Each column that is read, with the first argument that names it."""
        named = [("Y", self.outcome), *self.assigned.items()]
        named += [("X" if name in self.modifiers else "W", name) for name in self.covariates]
        arguments: dict[str, str] = {}
        for argument, name in (*named, ("sample_weight", self.weight), ("groups", self.cluster)):
            if name is not None:
                arguments.setdefault(name, argument)
        return arguments

    def values(self, frame: pd.DataFrame) -> dict[str, Any]:
        """The arguments of `fit` for these rows."""
        names: dict[str, Any] = {
            "Y": self.outcome,
            "X": list(self.modifiers),
            "W": list(self.controls),
        }
        names |= {"sample_weight": self.weight, "groups": self.cluster, **self.assigned}
        return {k: None if name in (None, []) else frame[name] for k, name in names.items()}

    def weights(self, frame: pd.DataFrame) -> np.ndarray:
        return np.ones(len(frame)) if self.weight is None else frame[self.weight].to_numpy(float)

    def counted(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Without the rows of zero weight, which may hold anything."""
        positive = self.weights(frame) > 0
        return frame if positive.all() else frame[positive]

    def keys(self, frame: pd.DataFrame) -> np.ndarray:
        """An integer for each row's cluster, or else its position."""
        return frame.index.to_numpy() if self.cluster is None else label_keys(frame[self.cluster])


def _one_name(name: Any, argument: str) -> str:
    if not isinstance(name, str):
        shown = repr(name) if np.isscalar(name) or name is None else f"a {type(name).__name__}"
        raise ValueError(
            f"{argument} is {shown}, but fit_dataset takes the names of columns. Pass a name as a "
            "string; for values in memory, use fit."
        )
    return str(name)


def _names(names: Any, argument: str) -> tuple[str, ...]:
    if names is None:
        return ()
    listed = names if isinstance(names, list | tuple | pd.Index) else [names]
    checked = tuple(_one_name(name, argument) for name in listed)
    if len(set(checked)) < len(checked):
        raise ValueError(f"{argument}={list(checked)!r} names a column twice. List each once.")
    return checked
