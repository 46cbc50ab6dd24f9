"""Whose effect is asked for: the two arms, and `target_units`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc.dowhy_plugin._estimand import Roles

_MOST_LABELS_SHOWN = 20
_FOR_AN_ARM = "; for the treated or the untreated, use target_units='att' or 'atc'."


@dataclass(frozen=True)
class ComplierWeights:
    """How much each row counts among the compliers, or in the overlap, sampling weight included."""

    expected: np.ndarray
    """By the model of who complies."""
    scored: np.ndarray
    """Doubly robust, and so right if that model is not; it may be negative."""
    clusters: np.ndarray

    def average(self, effects: np.ndarray) -> np.ndarray:
        return self.scored @ effects / self.scored.sum()

    def stderr(self, effects: np.ndarray) -> np.ndarray:
        """The error that `average` has from not knowing who complies: (m,), for (n, m)."""
        terms = self.scored[:, None] * (effects - self.average(effects)) / self.scored.sum()
        return np.array([np.linalg.norm(np.bincount(self.clusters, own)) for own in terms.T])


@dataclass(frozen=True)
class Target:
    """The population that g is fitted for, and the rows that its effect is averaged over."""

    units: Any
    arm: Any
    """The arm whose members are the population, or None."""
    selected: np.ndarray | None
    """The training rows that a function picks, or None."""
    frame: pd.DataFrame
    """The rows to average over."""
    description: str
    compliers: ComplierWeights | None = None
    """For the rows of `frame`, if the average is over the compliers among them."""


def arm_labels(treatment: pd.Series) -> list[Any]:
    """The labels that occur, in a fixed order."""
    labels = treatment.dropna().drop_duplicates().tolist()
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=str)


def find_arms(treatment: pd.Series, control_value: Any, treatment_value: Any) -> tuple[Any, Any]:
    """The two labels as they appear in the column, so that 0 finds False and 0.0."""
    labels = arm_labels(treatment)
    if len(labels) < 2:
        raise ValueError(
            f"The treatment {treatment.name!r} has a single arm, {labels}. The comparator needs "
            "rows in two arms."
        )
    found = []
    for name, value in (("control_value", control_value), ("treatment_value", treatment_value)):
        if isinstance(value, list | tuple | np.ndarray) and len(value) == 1:
            value = value[0]
        if np.ndim(value) == 0 and value in labels:
            found.append(labels[labels.index(value)])
        elif len(labels) > _MOST_LABELS_SHOWN:
            raise ValueError(
                f"The treatment {treatment.name!r} has {len(labels)} distinct values and looks "
                f"continuous; {name}={value!r} is not one of them. The comparator needs a discrete "
                "treatment: cut it into arms."
            )
        else:
            raise ValueError(
                f"{name}={value!r} is not an arm of {treatment.name!r}, whose labels are {labels}. "
                "Pass two of them as control_value and treatment_value."
            )
    if found[0] == found[1]:
        raise ValueError(
            f"control_value and treatment_value are both {found[0]!r}. Pass two of {labels}."
        )
    return found[0], found[1]


def in_arm(treatment: pd.Series, label: Any) -> np.ndarray:
    return (treatment == label).to_numpy(dtype=bool, na_value=False)


def read_target(
    units: Any, training: pd.DataFrame, data: pd.DataFrame, roles: Roles, arms: tuple[Any, Any]
) -> Target:
    """Interpret `target_units`. `data` is the training data, unless the fit is being reused."""
    arm, selected = None, None
    if isinstance(units, pd.DataFrame):
        if not roles.modifiers:
            raise ValueError(
                "target_units is a DataFrame, which gives values of the effect modifiers, but "
                "there are none. Name effect_modifiers, or select the rows with a function."
            )
        frame, wording = units, "{:,} given values of the effect modifiers"
    elif callable(units):
        selected = _select(units, training, roles)
        frame = data[_select(units, data, roles)]
        wording = "the {:,} rows that target_units selects"
    elif isinstance(units, str) and units in ("att", "atc"):
        if roles.instrument is not None:
            raise ValueError(
                f"target_units={units!r} has no meaning for 'iv.cqc': an instrument identifies "
                "the effect among compliers, not among the treated or the untreated. Use 'ate' "
                "for all compliers, or a function of the covariates for some."
            )
        arm = arms[units == "att"]
        _require([roles.treatment], data, "data")
        frame = data[in_arm(data[roles.treatment], arm)]
        wording = "the {:,} rows with "
    elif isinstance(units, str) and units == "ate":
        frame, wording = data, "all {:,} rows"
    else:
        shown = repr(units) if np.ndim(units) == 0 else f"a {type(units).__name__}"
        raise ValueError(
            f"target_units={shown} is unknown. Use 'ate', 'att', 'atc', a function from the data "
            "to a boolean mask, or a DataFrame of values of the effect modifiers."
        )
    _require(roles.modifiers, frame, "target_units" if frame is units else "data")
    kept = [name for name in frame if name in roles.modifiers or name == roles.sample_weight]
    weighted = roles.sample_weight in kept
    # A row of weight zero is left out, whatever else it holds.
    frame = frame.loc[roles.weights(frame) != 0, kept] if weighted else frame[kept]
    description = wording.format(len(frame)) + ("" if arm is None else f"{roles.treatment} = {arm}")
    if len(frame) == 0:
        raise ValueError(f"target_units leaves no rows to average over: {description}. Widen it.")
    if weighted:
        description += f", weighted by {roles.sample_weight}"
    return Target(units, arm, selected, frame, description)


def reads_other_columns(select: Callable, data: pd.DataFrame, roles: Roles) -> bool:
    """Whether the function needs a column that the nuisance models do not see."""
    try:
        select(data[roles.covariates].copy())
    except Exception:  # it ran on the whole frame, so a missing column is the cause
        return True
    return False


def _require(names: list[str], frame: pd.DataFrame, argument: str) -> None:
    absent = [name for name in names if name not in frame]
    if absent:
        raise ValueError(f"{argument} lacks the columns {absent}, which the fit used. Add them.")


def _select(select: Callable, data: pd.DataFrame, roles: Roles) -> np.ndarray:
    mask = _mask(select, data)
    order = np.random.default_rng(0).permutation(len(data))
    for name in roles.columns.values():
        if name not in data:
            continue
        shuffled = data.copy(deep=False)
        shuffled[name] = data[name].array[order]
        if not np.array_equal(mask, _mask(select, shuffled)):
            raise ValueError(
                f"The target_units function selects on {name!r}, or at random, which would bias "
                "the comparison. Select on covariates only"
                + ("." if roles.instrument else _FOR_AN_ARM)
            )
    return mask


def _mask(select: Callable, data: pd.DataFrame) -> np.ndarray:
    result = select(data)
    aligned = not isinstance(result, pd.Series) or result.index.equals(data.index)
    mask = np.asarray(result)
    if mask.dtype != bool or mask.shape != (len(data),) or not aligned:
        raise ValueError(
            f"The target_units function returned {mask.dtype} values of shape {mask.shape}. It "
            f"must return True or False for each of the {len(data)} rows, in their order, as "
            "`lambda data: data['age'] > 40` does."
        )
    return mask
