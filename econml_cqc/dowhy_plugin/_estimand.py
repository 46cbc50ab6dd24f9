"""Which estimands the method can estimate, and the part each column plays."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from dowhy.causal_identifier import EstimandType, IdentifiedEstimand

from econml_cqc.dowhy_plugin._instrument import (
    check_has_instrument,
    choose_instrument,
    instrument_adjustment,
    uses_instrument,
)
from econml_cqc.exceptions import warn


@dataclass(frozen=True)
class Roles:
    """Column names."""

    outcome: str
    treatment: str
    modifiers: list[str]
    adjustment: list[str]
    """The identified set, which may hold modifiers."""
    sample_weight: str | None
    groups: str | None
    event: str | None = None
    instrument: str | None = None
    is_dose: bool = False
    shift: Any = None
    """Of a dose, if that is the question and not two doses compared."""

    @property
    def controls(self) -> list[str]:
        return [name for name in self.adjustment if name not in self.modifiers]

    @property
    def covariates(self) -> list[str]:
        return self.modifiers + self.controls

    def features(self, frame: pd.DataFrame) -> pd.DataFrame | None:
        """The learner's X."""
        return frame[self.modifiers] if self.modifiers else None

    def weights(self, frame: pd.DataFrame) -> np.ndarray:
        """The weight of each row; 1 in a frame with no weight column."""
        if self.sample_weight is None or self.sample_weight not in frame:
            return np.ones(len(frame))
        return frame[self.sample_weight].to_numpy(dtype=float)

    def clusters(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's cluster, from 0; with no groups, each row is its own."""
        return np.arange(len(frame)) if self.groups is None else pd.factorize(frame[self.groups])[0]

    @property
    def columns(self) -> dict[str, str]:
        """The outcome, the treatment and the design's own columns, by their argument of `fit`."""
        names = {"Y": self.outcome, "T": self.treatment, "event": self.event, "Z": self.instrument}
        return {argument: name for argument, name in names.items() if name is not None}

    def fit_arguments(self, data: pd.DataFrame) -> dict[str, Any]:
        """The data as the learner's `fit` takes it."""
        return {
            **{argument: data[name] for argument, name in self.columns.items()},
            "X": self.features(data),
            "W": data[self.controls] if self.controls else None,
            "sample_weight": None if self.sample_weight is None else data[self.sample_weight],
            "groups": None if self.groups is None else data[self.groups],
        }


def copy_estimand(estimand: IdentifiedEstimand) -> IdentifiedEstimand:
    """A copy that DoWhy's later calls do not change."""
    duplicate = copy.deepcopy(estimand)
    duplicate.no_directed_path = estimand.no_directed_path  # DoWhy's deep copy drops it
    return duplicate


def check_estimand(estimand: IdentifiedEstimand, may_be_iv: bool = False) -> None:
    """Refuse whatever neither adjustment for covariates nor an instrument identifies."""
    for role, names in (
        ("treatment", estimand.treatment_variable),
        ("outcome", estimand.outcome_variable),
    ):
        if len(names) != 1:
            raise ValueError(
                f"{role}={names!r}: the comparator takes one {role}. Build one CausalModel for "
                "each, or combine several treatments into one column of labels."
            )
    if estimand.no_directed_path:
        return  # DoWhy itself answers 0, and never fits.
    if estimand.estimand_type not in (None, EstimandType.NONPARAMETRIC_ATE, "nonparametric-ate"):
        raise ValueError(
            f"estimand_type={estimand.estimand_type} is a direct or indirect effect; the "
            "comparator is a total effect. Use estimand_type='nonparametric-ate'."
        )
    if may_be_iv or uses_instrument(estimand):
        check_has_instrument(estimand)
        return
    method = estimand.identifier_method
    if method is not None and not (method.startswith("backdoor") or method == "general_adjustment"):
        raise ValueError(
            f"The estimand's identifier is {method!r}, but the comparator cannot use a front door: "
            "its answer would be confounded. Use method_name='backdoor.cqc', "
            "'general_adjustment.cqc' or 'iv.cqc'. If another estimate has since changed this "
            "estimand, call estimand.set_identifier_method('backdoor'), or 'iv'."
        )
    candidates = [method] if method else ["backdoor", "general_adjustment"]
    if all(estimand.estimands.get(name) is None for name in candidates):
        instruments = sorted(estimand.instrumental_variables, key=str)
        other_way = (
            f" The graph has the instruments {instruments}: method_name='iv.cqc' gives the effect "
            "among those whom one moves into treatment."
        )
        raise ValueError(
            f"The effect of {estimand.treatment_variable[0]!r} on "
            f"{estimand.outcome_variable[0]!r} is not identified by {candidates[0]!r}: no set of "
            "observed variables blocks every backdoor path in the graph. Add the missing "
            "confounders to the data, or check the graph's names against the columns."
            + (other_way if instruments else "")
        )


def read_roles(
    estimand: IdentifiedEstimand,
    data: pd.DataFrame,
    modifiers: Sequence[str] | str | None,
    fit_params: dict[str, Any],
    instrument_name: Any = None,
    controls: Sequence[str] = (),
) -> Roles:
    """The roles that the estimand gives the columns of `data`."""
    check_estimand(estimand)
    outcome, treatment = estimand.outcome_variable[0], estimand.treatment_variable[0]
    if estimand.no_directed_path:
        raise ValueError(
            f"The graph has no directed path from {treatment!r} to {outcome!r}, so it says that "
            "there is no effect. Add the edge to estimate one."
        )
    if not isinstance(data, pd.DataFrame):
        raise ValueError(f"data is a {type(data).__name__}. Pass a pandas DataFrame.")
    if estimand.identifier_method is None:
        backdoor = estimand.estimands.get("backdoor") is not None
        estimand.set_identifier_method("backdoor" if backdoor else "general_adjustment")
    weight, groups, event = (fit_params.get(key) for key in ("sample_weight", "groups", "event"))
    if uses_instrument(estimand):
        instrument = choose_instrument(estimand, data, instrument_name)
        adjustment = instrument_adjustment(estimand, controls)
        _check_not_moved(estimand, "controls", controls)
    else:
        # Asked by name: that is where `random_common_cause` writes under general adjustment.
        instrument, adjustment = None, estimand.get_adjustment_set(estimand.identifier_method)
    modifiers = [modifiers] if isinstance(modifiers, str) else list(modifiers or [])
    _check_modifiers(estimand, data, modifiers)

    for role, name in (("event", event), ("The instrument", instrument)):
        if name is not None and name in (outcome, treatment, *modifiers, *adjustment):
            raise ValueError(
                f"{role} {name!r} is also the outcome, the treatment, an effect modifier or a "
                "common cause. Give it that one part: leave it out of the others."
            )
    needed = [("outcome", outcome), ("treatment", treatment)]
    needed += [("The adjustment variable", name) for name in adjustment]
    needed += [("sample_weight", weight), ("groups", groups)]
    needed += [("event", event), ("The instrument", instrument)]
    needed += [("The effect modifier", name) for name in modifiers if name in data]
    for role, name in needed:
        count = list(data.columns).count(name)
        if name is not None and count != 1:
            raise ValueError(
                f"{role} {name!r} names {count} columns of the data. Give exactly one that name."
            )
    if weight is not None and not pd.api.types.is_numeric_dtype(data[weight]):
        raise ValueError(
            f"sample_weight {weight!r} has type {data[weight].dtype}. Convert it to numbers."
        )
    # DoWhy's lists come from sets, whose order changes from one process to the next.
    return Roles(
        outcome,
        treatment,
        [name for name in data.columns if name in modifiers],
        [name for name in data.columns if name in adjustment],
        weight,
        groups,
        event,
        instrument,
    )


def _check_not_moved(estimand: IdentifiedEstimand, argument: str, names: Sequence[str]) -> None:
    later = [
        *estimand.treatment_variable,
        *estimand.outcome_variable,
        *estimand.frontdoor_variables,
        *estimand.mediator_variables,
    ]
    for name in names:
        if name in later:
            raise ValueError(
                f"{argument} holds {name!r}, which is the treatment, the outcome or a "
                "mediator. Name only variables that the treatment cannot have changed."
            )


def _check_modifiers(
    estimand: IdentifiedEstimand, data: pd.DataFrame, modifiers: list[str]
) -> None:
    _check_not_moved(estimand, "effect_modifiers", modifiers)
    absent = sorted((name for name in modifiers if name not in data), key=str)
    if absent:
        warn(
            f"The effect modifiers {absent} are not columns of the data, so the effect does not "
            "vary with them. Name the observed ones in estimate_effect(effect_modifiers=[...])."
        )
