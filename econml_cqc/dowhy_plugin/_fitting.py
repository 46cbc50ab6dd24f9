"""Fitting the learner once, and its final stage again for each population."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc.dowhy_plugin._analysis import Analysis
from econml_cqc.dowhy_plugin._estimand import Roles
from econml_cqc.dowhy_plugin._target import (
    Target,
    arm_labels,
    find_arms,
    in_arm,
    read_target,
    reads_other_columns,
)
from econml_cqc.exceptions import warn
from econml_cqc.learner import CQCLearner

# Standard errors by which an arm's count among selected rows may miss its propensity.
_MOST_IMBALANCE = 3.5


@dataclass(frozen=True)
class Original:
    """What a refit on altered data needs to know of the fit that it checks."""

    arms: tuple[Any, Any] | None
    n_arms: int
    unique_index: bool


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
        self.roles = roles
        self.fit_params = fit_params
        self._init_params = init_params
        self._original = original
        self._learner: CQCLearner | None = None
        if original is not None:
            _check_simulated_treatment(self._treatment, original)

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
        return Original(arms, self._treatment.nunique(), self.data.index.is_unique)

    def learner(self, **settings: Any) -> CQCLearner:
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
            population = "all"
        else:
            later = max(arms, key=order.index)
            population = "treated" if target.arm == later else "untreated"
        learner = self._learner_for(order, population, target.selected)
        analysis = Analysis(learner, self.data, self.roles, *arms, query, target).estimated()
        if self._original is None and callable(units):
            _warn_if_treatment_moves_selection(analysis, target)
        return analysis

    def _learner_for(
        self, order: list[Any], population: str, selected: np.ndarray | None
    ) -> CQCLearner:
        # A bootstrap refits the nuisances too, so it cannot follow a refit of the final stage.
        resamples = self._inference not in ("auto", None)
        if resamples and selected is not None:
            raise ValueError(
                f"inference={self._inference!r} in fit_params does not work with a target_units "
                "function. Drop it, and call get_confidence_intervals(method='bootstrap')."
            )
        learner = self.learner(categories=order, population=population)
        if learner.population == population and selected is None:
            return learner
        if resamples:
            return self._fit(categories=order, population=population)
        learner = copy.copy(learner).set_params(population=population)
        return learner.refit_final(inference=self._inference, rows=selected)

    def _fit(self, **settings: Any) -> CQCLearner:
        arguments = self.roles.fit_arguments(self.data)
        resampled = self._original is not None and self._original.unique_index
        if resampled and not self.data.index.is_unique and self.roles.groups is None:
            # Copies of a row in DoWhy's bootstrap share a label, and must share a fold.
            arguments["groups"] = pd.factorize(self.data.index)[0]
        learner = CQCLearner(**{**self._init_params, **settings})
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
        if population != "all" and not (isinstance(units, str) and units == matching):
            raise ValueError(
                f"population={population!r} in init_params disagrees with target_units, which "
                f"sets it in DoWhy. Drop it and pass target_units={matching or 'ate'!r}."
            )


def _check_simulated_treatment(treatment: pd.Series, original: Original) -> None:
    """Two of DoWhy's refuters can destroy the arms; name the argument that does not."""
    n_arms = treatment.nunique()
    if treatment.name == "placebo" and n_arms < 2:
        raise ValueError(
            "DoWhy's default placebo turns a float treatment into all zeros. Pass "
            "placebo_type='permute', or use cqc_placebo_refuter."
        )
    if n_arms > max(original.n_arms, len(treatment) / 2):
        raise ValueError(
            f"The refuter made the treatment {treatment.name!r} continuous, and the comparator "
            "needs arms. Pass confounders_effect_on_treatment='binary_flip', or use "
            "cqc_sensitivity."
        )


def _warn_if_treatment_moves_selection(analysis: Analysis, target: Target) -> None:
    """A selection on a mediator or a collider shows as arms that the propensity cannot explain."""
    data, roles = analysis.data, analysis.roles
    if target.selected is None or not reads_other_columns(target.units, data, roles):
        return
    nuisances = analysis.learner.nuisances_
    treated = in_arm(data[roles.treatment], analysis.treated)[nuisances.rows]
    surplus = treated - nuisances.propensity[:, analysis.arm_indices[1]]
    terms = (roles.weights(data) * target.selected)[nuisances.rows] * surplus
    if roles.groups is not None:
        terms = np.bincount(pd.factorize(data[roles.groups].iloc[nuisances.rows])[0], terms)
    imbalance = abs(terms.sum()) / np.linalg.norm(terms)
    if imbalance > _MOST_IMBALANCE:
        warn(
            "The target_units function reads a column that is not adjusted for, and the rows it "
            f"selects are related to {roles.treatment!r} ({imbalance:.1f} standard errors). If the "
            "treatment can change that column, the estimate is biased: select on another. If it "
            "cannot, add the column to effect_modifiers."
        )
