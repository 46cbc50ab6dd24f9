"""What a fit remembers about the form of its data."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from econml_cqc._inputs.arms import find_arm
from econml_cqc._inputs.columns import Columns
from econml_cqc._inputs.dataset import Dataset
from econml_cqc._inputs.extras import ExtraCoding
from econml_cqc._inputs.missing import with_placeholders
from econml_cqc._inputs.rows import read_rows


@dataclass(frozen=True)
class Schema:
    """Names, labels and levels; no training rows."""

    outcome_name: str
    treatment_name: str
    arms: tuple  # labels as they appear in T, control first
    modifiers: Columns
    controls: Columns
    extras: dict[str, ExtraCoding] = field(default_factory=dict)  # the design's own, by argument
    weight_unit: float = 1.0  # the mean of the training rows' sample_weight
    arms_in_treatment: bool = True  # if not, the design says which arm a row is in
    missing_outcomes: bool = False  # whether Y may hold NaN
    binary_values: tuple[float, ...] = ()  # the two values of Y, if it has no others

    def coding_of(self, argument: str) -> ExtraCoding:
        return self.extras[argument]

    def levels_of(self, argument: str) -> tuple:
        return self.coding_of(argument).levels or ()

    def with_doses(self, modifiers: np.ndarray, T0: Any, T1: Any) -> tuple[np.ndarray, Any]:
        """The rows of X, and the doses that each is asked at; None where T0 and T1 are arms."""
        return modifiers, None

    def arm_pair(self, T0: Any = None, T1: Any = None) -> tuple[int, int]:
        """The positions of two arms. One left out is its default, unless the other took that."""
        base = None if T0 is None else find_arm(T0, self.arms, "T0")
        target = None if T1 is None else find_arm(T1, self.arms, "T1")
        if base is None:
            base = 1 if target == 0 else 0
        if target is None:
            target = 0 if base == 1 else 1
        return base, target

    def check_new_data(
        self,
        Y: Any,
        T: Any = None,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        **extras: Any,
    ) -> Dataset:
        """Check rows to be scored, and encode them as the training rows were, weights included."""
        if T is not None and not self.arms_in_treatment:
            extras["T"] = T
        given = {"Y": Y, "T": T} if self.arms_in_treatment else {"Y": Y}
        given |= {"X": X, "W": W, "sample_weight": sample_weight, "groups": groups}
        rows = read_rows(given | extras)
        outcome, arm = rows.outcome(self.missing_outcomes), np.zeros(len(rows.kept), np.intp)
        if self.arms_in_treatment:
            remedy = "Pass only rows in the arms that the fit had."
            arm = rows.labels("T").recode(self.arms, "T", remedy)
        unit = 1.0 if sample_weight is None else rows.weight_unit / self.weight_unit
        data = Dataset(
            outcome=outcome,
            arm=arm,
            modifiers=self.modifiers.encode(rows.tables.get("X"), len(rows.kept)),
            controls=self.controls.encode(rows.tables.get("W"), len(rows.kept)),
            weight=rows.weight * unit,
            cluster=rows.clusters(),
            kept=rows.kept,
            n_given=rows.n_given,
            n_arms=len(self.arms),
            extras={name: self.coding_of(name).encode(rows, name) for name in extras},
        )
        return with_placeholders(data)
