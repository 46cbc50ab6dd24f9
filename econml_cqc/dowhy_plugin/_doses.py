"""`backdoor.cqc` with a continuous treatment: two doses compared, or every dose shifted."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc.dowhy_plugin._analysis import Analysis
from econml_cqc.dowhy_plugin._balance import warn_if_selection_is_moved
from econml_cqc.dowhy_plugin._estimand import Roles
from econml_cqc.dowhy_plugin._fitting import Fitting, new_learner
from econml_cqc.dowhy_plugin._quiet import quietly
from econml_cqc.dowhy_plugin._refits import Original
from econml_cqc.dowhy_plugin._target import read_target

_MOST_ARMS = 12
"""The learner's limit. A numeric treatment with more values is a dose."""
_SHIFT_ARMS = ("observed", "shifted")


def with_dose(roles: Roles, data: pd.DataFrame, shift: Any, original: Original | None) -> Roles:
    """A refuter's refit is of the same kind as the fit that it checks."""
    treatment = data[roles.treatment][roles.weights(data) > 0]
    is_dose = pd.api.types.is_numeric_dtype(treatment) and treatment.nunique() > _MOST_ARMS
    if original is not None and original.roles is not None:
        is_dose = original.roles.is_dose
    if shift is None and (not is_dose or roles.instrument is not None):
        return roles
    if roles.instrument is not None:
        raise ValueError(f"shift={shift!r} does not work with 'iv.cqc'. Use 'backdoor.cqc'.")
    if roles.event is not None:
        raise ValueError(
            f"The treatment {roles.treatment!r} is a dose, which has no form for censored times. "
            "Cut it into arms, or drop fit_params['event']."
        )
    return replace(roles, is_dose=True, shift=shift)


class DoseAnalysis(Analysis):
    def informs(self, frame: pd.DataFrame, label: Any) -> np.ndarray:
        return np.full(len(frame), True)

    def contrast(self) -> str:
        shift, name = self.roles.shift, self.roles.treatment
        if shift is None:
            return f"{name} = {self.treated:g} against {self.control:g}"
        amount = "a function" if callable(shift) else f"{shift:g}"
        return f"{name} shifted by {amount}, against as it is"

    def unadjusted(self) -> float:
        roles, data = replace(self.roles, modifiers=[], adjustment=[]), self.data
        if callable(roles.shift):  # it may read the covariates
            return np.nan
        data = data if self.target.selected is None else data[self.target.selected]
        settings = self.learner.get_params(deep=False)
        kept = {name: settings[name] for name in ("dose_range", "n_jobs") if name in settings}
        learner = new_learner(roles, random_state=0, **kept)
        quietly(learner.fit, **roles.fit_arguments(data), inference=None)
        return float(quietly(learner.ate, **self.query, **self.arms))


class DoseFitting(Fitting):
    def answer(
        self, data: pd.DataFrame, control: Any, treated: Any, units: Any, query: dict[str, float]
    ) -> Analysis:
        if isinstance(units, str) and units in ("att", "atc"):
            raise ValueError(
                f"target_units={units!r} has no meaning for a dose, which has no treated arm. Use "
                "'ate', or a function of the covariates."
            )
        if control is None and treated is None and self._original is not None:
            control, treated = self._original.arms or (None, None)
        if self.roles.shift is None:
            self._check_seen(control, "control_value")
            self._check_seen(treated, "treatment_value")
        elif tuple(np.ravel([control, treated]).tolist()) not in (
            (0, 1),
            (None, None),
            _SHIFT_ARMS,
        ):
            raise ValueError(
                f"control_value={control!r} and treatment_value={treated!r} name two doses, but "
                "method_params has a shift, which moves each row from its own. Drop one of them."
            )
        target = read_target(units, self.data, data, self.roles, (control, treated))
        learner = self.learner()
        if target.selected is not None:
            learner = copy.copy(learner).refit_final(self._inference, rows=target.selected)
        learner = learner._between(control, treated)
        control, treated = learner.arms_
        analysis = DoseAnalysis(learner, self.data, self.roles, control, treated, query, target)
        if self._original is None and callable(units):
            warn_if_selection_is_moved(analysis)
        return analysis.estimated()

    def _check_seen(self, dose: Any, name: str) -> None:
        """DoWhy would carry a NaN on into its tests, and give a wrong p-value."""
        if dose is None:
            return
        least, most = self._treatment.min(), self._treatment.max()
        given = np.ravel(dose)
        if len(given) != 1 or given.dtype.kind not in "iuf" or not least <= given[0] <= most:
            raise ValueError(
                f"The treatment {self.roles.treatment!r} is continuous, with doses from "
                f"{least:.4g} to {most:.4g}, and {name}={dose!r} is not among them. Pass two "
                "such doses as control_value and treatment_value, or move them all with "
                "method_params={'shift': ...}."
            )
