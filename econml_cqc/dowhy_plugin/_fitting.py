"""Fitting the learner once, and its final stage again for each population."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc.dose import CQCDose
from econml_cqc.dowhy_plugin._analysis import Analysis
from econml_cqc.dowhy_plugin._balance import warn_if_selection_is_moved
from econml_cqc.dowhy_plugin._compliers import among_population
from econml_cqc.dowhy_plugin._estimand import Roles
from econml_cqc.dowhy_plugin._refits import Original, without_negative_times
from econml_cqc.dowhy_plugin._target import arm_labels, find_arms, in_arm, read_target
from econml_cqc.iv import CQCIV
from econml_cqc.learner import CQCLearner
from econml_cqc.shift import CQCShift


def new_learner(roles: Roles, **settings: Any) -> Any:
    if roles.is_dose:
        return CQCDose(**settings) if roles.shift is None else CQCShift(roles.shift, **settings)
    return (CQCLearner if roles.instrument is None else CQCIV)(**settings)


class Fitting:
    """One data set and the learner fitted on it."""

    def __init__(
        self,
        data: pd.DataFrame,
        roles: Roles,
        init_params: dict[str, Any],
        fit_params: dict[str, Any],
        original: Original | None,
    ) -> None:
        self.data = data.copy()  # refuters come back to it, after the user may have changed theirs
        self.roles = roles if original is None else original.roles_for(roles)
        self.fit_params = fit_params
        self._init_params = init_params
        self._original = original
        self._learner: Any = None
        if original is not None:
            original.check(data, self._treatment, self.roles)
            self.data = without_negative_times(self.data, self.roles)
            self._init_params = init_params | original.settings_for(self.roles, self.data)

    @property
    def _treatment(self) -> pd.Series:
        """The treatment of the rows that count."""
        column = self.data[self.roles.treatment]
        if self.roles.sample_weight is None:
            return column
        return column[~in_arm(self.data[self.roles.sample_weight], 0)]

    @property
    def _inference(self) -> Any:
        # A refuter's refit needs no intervals, least of all a bootstrap of its own.
        inference = self.fit_params.get("inference", "auto")
        return inference if self._original is None or inference is None else "auto"

    def as_original(self, analysis: Analysis | None) -> Original:
        arms = None if analysis is None else (analysis.control, analysis.treated)
        index = self.data.index
        return Original(
            arms,
            self._treatment.nunique(),
            index.is_unique,
            self.roles,
            np.inf if analysis is None else analysis.horizon,
            index.equals(pd.RangeIndex(len(index))),
            tuple(arm_labels(self._treatment)),
        )

    def learner(self, **settings: Any) -> Any:
        """The learner as first fitted. `settings` apply only to that first fit."""
        if self._learner is None:
            self._learner = self._fit(**settings)
        return self._learner

    def answer(
        self, data: pd.DataFrame, control: Any, treated: Any, units: Any, query: dict[str, float]
    ) -> Analysis:
        """The learner for these arms and units, with the question beside it."""
        self._check_population(units)
        if control is None and treated is None:
            earlier = self._original.arms if self._original else None
            control, treated = earlier or self.learner().arms_[:2]
        arms = find_arms(self._treatment, control, treated)
        target = read_target(units, self.data, data, self.roles, arms)

        order = self._order(arms)
        if target.arm is None:
            population = "overlap" if self._init_params.get("population") == "overlap" else "all"
        else:
            later = max(arms, key=order.index)
            population = "treated" if target.arm == later else "untreated"
        learner = self._learner_for(order, population, target.selected)
        if self.roles.instrument is not None or population == "overlap":
            target = among_population(target, learner, self.data, data, self.roles, arms)
        analysis = Analysis(learner, self.data, self.roles, *arms, query, target).estimated()
        if self._original is None and callable(units):
            warn_if_selection_is_moved(analysis)
        return analysis

    def _learner_for(self, order: list[Any], population: str, selected: np.ndarray | None) -> Any:
        # A bootstrap refits the nuisances too, so it cannot follow a refit of the final stage.
        resamples = self._inference not in ("auto", None)
        if resamples and selected is not None:
            raise ValueError(
                f"inference={self._inference!r} in fit_params does not work with a target_units "
                "function. Drop it, and call get_confidence_intervals(method='bootstrap')."
            )
        # An instrument leaves no choice of population.
        whom = {"population": population} if self.roles.instrument is None else {}
        learner = self.learner(categories=order, **whom)
        if (not whom or learner.population == population) and selected is None:
            return learner
        if resamples:
            return self._fit(categories=order, **whom)
        learner = copy.copy(learner).set_params(**whom)
        return learner.refit_final(inference=self._inference, rows=selected)

    def _fit(self, **settings: Any) -> Any:
        arguments = self.roles.fit_arguments(self.data)
        resampled = self._original is not None and self._original.unique_index
        if resampled and not self.data.index.is_unique and self.roles.groups is None:
            # Copies of a row in DoWhy's bootstrap share a label, and must share a fold.
            arguments["groups"] = pd.factorize(self.data.index)[0]
        learner = new_learner(self.roles, **{**self._init_params, **settings})
        return learner.fit(**arguments, cache_values=True, inference=self._inference)

    def _order(self, arms: tuple[Any, Any]) -> list[Any]:
        """The learner's arms: unless they are already fixed, the two compared come first."""
        if self._learner is not None:
            return list(self._learner.arms_)
        others = [label for label in arm_labels(self._treatment) if label not in arms]
        given = self._init_params.get("categories", "auto")
        if isinstance(given, str) and given == "auto":
            return [*arms, *others]
        if not pd.api.types.is_list_like(given) or not all(arm in list(given) for arm in arms):
            raise ValueError(
                f"categories={given!r} in init_params must list the arms {list(arms)}. Drop it: "
                "control_value and treatment_value already name them."
            )
        return [*arms, *(label for label in given if label not in arms)]

    def _check_population(self, units: Any) -> None:
        population = self._init_params.get("population", "all")
        matching = {"treated": "att", "untreated": "atc"}.get(population)
        if population == "overlap" and not (isinstance(units, str) and units in ("att", "atc")):
            return
        if population != "all" and not (isinstance(units, str) and units == matching):
            raise ValueError(
                f"population={population!r} in init_params disagrees with target_units, which "
                f"sets it in DoWhy. Drop it and pass target_units={matching or 'ate'!r}."
            )
