"""A fitted learner together with the one question that an estimate answers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from econml_cqc.dowhy_plugin._estimand import Roles
from econml_cqc.dowhy_plugin._quiet import quietly
from econml_cqc.dowhy_plugin._target import Target, in_arm

# Beyond these, a confidence level cannot be told from 0 or from 1.
_Z_RANGE = (1e-3, 8.0)


@dataclass(frozen=True)
class Analysis:
    learner: Any
    """A `CQCLearner`, or with an instrument a `CQCIV`."""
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
    def horizon(self) -> float:
        """Of the outcome in `roles`. A negative control with no event has none."""
        return np.inf if self.roles.event is None else self.learner.horizon_

    @property
    def has_horizon(self) -> bool:
        return bool(np.isfinite(self.horizon))

    @property
    def in_overlap(self) -> bool:
        return getattr(self.learner, "population", None) == "overlap"

    @property
    def binary_values(self) -> tuple[float, ...]:
        """The outcome's two values, if it has no others."""
        return self.learner._binary_values

    @property
    def wording(self) -> Any:
        """The design's `Wording`."""
        return self.learner._wording

    @property
    def row_models(self) -> Any:
        """The design's `RowModels`."""
        return self.learner.nuisances_._design

    @property
    def weights(self) -> np.ndarray:
        """Of the target's rows."""
        compliers = self.target.compliers
        return self.roles.weights(self.target.frame) if compliers is None else compliers.expected

    @property
    def averaging(self) -> dict[str, Any]:
        """The arguments with which the learner's `ate` family averages over the target."""
        frame, roles = self.target.frame, self.roles
        arguments = {"X": roles.features(frame), **self.arms}
        if roles.modifiers and (roles.sample_weight in frame or self.target.compliers):
            arguments["sample_weight"] = self.weights
        return arguments

    def estimated(self) -> "Analysis":
        """This analysis with its `value` read from the learner."""
        return replace(self, value=_number(self.average(self.query)))

    def average(self, query: dict[str, Any]) -> np.ndarray:
        """The target's mean effect, at one point or along a grid."""
        if self.target.compliers is None:
            return self.learner.ate(**self.averaging, **query)
        return self.target.compliers.average(self._effects(query))

    def bounds(self, query: dict[str, Any], confidence_level: float) -> tuple[Any, Any]:
        """The interval of `average`."""
        alpha = 1 - confidence_level
        lower, upper = self.learner.ate_interval(**self.averaging, **query, alpha=alpha)
        if self.target.compliers is None:
            return lower, upper
        # The learner holds the weights fixed, so their own error is added to its interval.
        effects = quietly(self._effects, query)
        centre, value = np.average(effects, 0, self.weights), self.target.compliers.average(effects)
        margin = ndtri(alpha / 2) * self.target.compliers.stderr(effects)
        return value - np.hypot(centre - lower, margin), value + np.hypot(upper - centre, margin)

    def interval(self, confidence_level: float) -> tuple[float, float]:
        lower, upper = self.bounds(self.query, confidence_level)
        return _number(lower), _number(upper)

    def interval_if_any(self, confidence_level: float) -> tuple[float, float] | None:
        """None for a fit that has no intervals."""
        try:
            return quietly(self.interval, confidence_level)
        except ValueError:
            return None

    def standard_error(self) -> float:
        if self.target.compliers is not None:
            return float(np.ptp(self.interval(0.95)) / (2 * ndtri(0.975)))
        return _number(self.learner.ate_inference(**self.averaging, **self.query).stderr_mean)

    def p_value(self) -> float:
        if self.target.compliers is None:
            return _number(self.learner.ate_inference(**self.averaging, **self.query).pvalue())

        def clearance(z: float) -> float:
            lower, upper = quietly(self.interval, 1 - 2 * float(ndtr(-z)))
            return max(lower, -upper, -abs(self.value))

        # The level at which the interval reaches zero, so that the two never disagree.
        least, most = _Z_RANGE
        if clearance(least) <= 0:
            return 1.0
        z = most if clearance(most) > 0 else brentq(clearance, least, most, xtol=1e-3)
        return float(2 * ndtr(-z))

    def _effects(self, query: dict[str, Any]) -> np.ndarray:
        """(n, m), at the target's rows."""
        X = self.roles.features(self.target.frame)
        return self.learner.effect(X, **query, **self.arms).reshape(len(self.target.frame), -1)

    def informs(self, frame: pd.DataFrame, label: Any) -> np.ndarray:
        """A mask of the rows whose outcomes speak of that arm."""
        return in_arm(frame[self.roles.treatment], label)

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
            at = f"at an untreated {outcome} of {self.query['y0']:g}"
            return f"effect on {outcome} {at}{self.among()}"
        if "quantile" in self.query:
            return f"effect on the {self.query['quantile']:g} quantile of {outcome}{self.within()}"
        if self.has_horizon:
            return f"effect on the restricted mean of {outcome} up to a horizon of {self.horizon:g}"
        if self.binary_values == (0, 1):
            return f"average effect on the risk of {outcome}{self.among()}"
        return f"average effect on {outcome}{self.among()}"

    def within(self) -> str:
        """With modifiers, a quantile is taken among like rows, not in the whole population."""
        given = f" given {list_names(self.roles.modifiers, most=3)}" if self.roles.modifiers else ""
        return given + self.among()

    def among(self) -> str:
        return self.wording.whom and f" {self.wording.whom}"

    def scope(self) -> list[str]:
        """What the design limits every result to."""
        unanswered = [self._unanswered()] if self.has_horizon and np.isnan(self.value) else []
        return self.wording.scope() + unanswered

    def _unanswered(self) -> str:
        """Leaving out the rows with no answer would change whom the average is about."""
        whom = ""
        if self.roles.modifiers:
            missing = np.isnan(quietly(self._effects, self.query))
            whom = f" for {missing.sum():,} of its {len(missing):,} rows"
        return (
            f"The estimate has no value, as it lies {self.wording.why_unanswered}{whom}. Ask at an "
            "earlier y0, quantile or horizon."
        )

    def notes(self) -> list[str]:
        """What closes every description of the estimate."""
        cautions = [f"Warning: {text}" for text in self.learner.warnings_]
        return [*self.scope(), self._risks() if self.binary_values else RANK_CAVEAT, *cautions]

    def _risks(self) -> str:
        rows = self.learner._risk_rows(None, **self.arms)
        listed = "; ".join(
            f"{name} {figure(value)}" + ("" if np.isnan(low) else f" ({low:.3g} to {high:.3g})")
            for name, (value, low, high) in rows.items()
        )
        return f"In the fit's whole population, with any 95% intervals: {listed}."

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
        ]
        return "\n".join(lines + self.notes())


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
