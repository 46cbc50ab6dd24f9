"""A fitted learner together with the one question that an estimate answers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc.dowhy_plugin._estimand import Roles
from econml_cqc.dowhy_plugin._target import Target, in_arm
from econml_cqc.learner import CQCLearner


@dataclass(frozen=True)
class Analysis:
    learner: CQCLearner
    data: pd.DataFrame
    """The training data."""
    roles: Roles
    control: Any
    treated: Any
    query: dict[str, Any]
    """`y0`, `quantile` or neither."""
    target: Target
    value: float = np.nan

    @property
    def arms(self) -> dict[str, Any]:
        return {"T0": self.control, "T1": self.treated}

    @property
    def arm_indices(self) -> tuple[int, int]:
        labels = list(self.learner.arms_)
        return labels.index(self.control), labels.index(self.treated)

    @property
    def averaging(self) -> dict[str, Any]:
        """The arguments with which the learner's `ate` family averages over the target."""
        frame, roles = self.target.frame, self.roles
        arguments = {"X": roles.features(frame), **self.arms}
        if roles.modifiers and roles.sample_weight in frame:
            arguments["sample_weight"] = roles.weights(frame)
        return arguments

    def estimated(self) -> "Analysis":
        """This analysis with its `value` read from the learner."""
        return replace(self, value=_number(self.learner.ate(**self.averaging, **self.query)))

    def interval(self, confidence_level: float) -> tuple[float, float]:
        alpha = 1 - confidence_level
        lower, upper = self.learner.ate_interval(**self.averaging, **self.query, alpha=alpha)
        return _number(lower), _number(upper)

    def interval_if_any(self, confidence_level: float) -> tuple[float, float] | None:
        """None for a fit that has no intervals."""
        try:
            return self.interval(confidence_level)
        except ValueError:
            return None

    def standard_error(self) -> float:
        return _number(self.learner.ate_inference(**self.averaging, **self.query).stderr_mean)

    def p_value(self) -> float:
        return _number(self.learner.ate_inference(**self.averaging, **self.query).pvalue())

    def population(self) -> np.ndarray:
        """A mask of the training rows whose outcome distributions g compares."""
        rows = self.roles.weights(self.data) > 0
        if self.target.selected is not None:
            rows &= self.target.selected
        if self.target.arm is not None:
            rows &= in_arm(self.data[self.roles.treatment], self.target.arm)
        return rows

    def quantity(self) -> str:
        """What `value` is, in words."""
        outcome = self.roles.outcome
        if "y0" in self.query:
            return f"effect on {outcome} at an untreated {outcome} of {self.query['y0']:g}"
        if "quantile" in self.query:
            return f"effect on the {self.query['quantile']:g} quantile of {outcome}{self.within()}"
        return f"average effect on {outcome}"

    def within(self) -> str:
        """With modifiers, a quantile is taken among like rows, not in the whole population."""
        return f" given {list_names(self.roles.modifiers, most=3)}" if self.roles.modifiers else ""

    def contrast(self) -> str:
        return f"{self.roles.treatment} = {self.treated} against {self.control}"

    def describe(self) -> str:
        """The lines that DoWhy prints as the realized estimand."""
        lines = [
            f"Conditional quantile comparator, {self.contrast()}",
            f"Value: the {self.quantity()}",
            f"Averaged over: {self.target.description}",
            f"Adjusted for: {list_names(self.roles.covariates)}",
            f"Effect modifiers: {list_names(self.roles.modifiers)}",
            RANK_CAVEAT,
        ]
        return "\n".join(lines + [f"Warning: {text}" for text in self.learner.warnings_])


RANK_CAVEAT = (
    "The effect compares distributions: it is one person's only if the treatment keeps ranks."
)


def list_names(names: list[str], most: int = 12) -> str:
    shown = ", ".join(str(name) for name in names[:most]) or "none"
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def figure(value: float) -> str:
    """A number to three digits, or to the unit if it is large."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


def _number(value: Any) -> float:
    return float(np.asarray(value).item())
