"""The estimator behind `backdoor.cqc` and `iv.cqc`."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from dowhy.causal_estimator import CausalEstimate
from dowhy.causal_identifier import IdentifiedEstimand
from sklearn.exceptions import NotFittedError

from econml_cqc._stored.format import Stored
from econml_cqc.dowhy_plugin import _options
from econml_cqc.dowhy_plugin._analysis import Analysis
from econml_cqc.dowhy_plugin._balance import warn_if_instrument_is_related
from econml_cqc.dowhy_plugin._doses import DoseAnalysis, DoseFitting, with_dose
from econml_cqc.dowhy_plugin._dowhy_private import EstimatorHooks
from econml_cqc.dowhy_plugin._estimand import check_estimand, copy_estimand, read_roles
from econml_cqc.dowhy_plugin._estimate import CQCEstimate
from econml_cqc.dowhy_plugin._fitting import Fitting, new_learner
from econml_cqc.dowhy_plugin._instrument import (
    check_binary,
    declare_instrument,
    has_instrument,
    uses_instrument,
)
from econml_cqc.dowhy_plugin._refits import Original, check_answered, check_same_design
from econml_cqc.dowhy_plugin._unadjusted import unadjusted_effect
from econml_cqc.exceptions import warn
from econml_cqc.iv import CQCIV
from econml_cqc.learner import CQCLearner
from econml_cqc.shift import CQCShift


class CQCEstimator(Stored, EstimatorHooks):
    """The conditional quantile comparator as a DoWhy method.

    DoWhy builds it for `method_name="backdoor.cqc"`, `"general_adjustment.cqc"` or
    `"backdoor.econml_cqc.CQCEstimator"`, from the keys of `method_params`. The effect modifiers
    are the learner's X, and the rest of the identified set is its W, each in the order of the
    data's columns. For `"iv.cqc"` the learner is a `CQCIV` with the graph's instrument, its W
    is `controls`, and every result is about the compliers.

    A numeric treatment with more than 12 values is a dose. The learner is then a `CQCDose`, which
    compares `control_value` with `treatment_value`; or given `shift`, a `CQCShift`.

    The effect compares distributions: it is one person's only if the treatment keeps ranks.

    Args:
        identified_estimand: A backdoor, general adjustment or instrument estimand, with one
            treatment and one outcome.
        test_significance: As in DoWhy. `True` uses the learner's own inference, with no refits.
        evaluate_effect_strength: As in DoWhy.
        confidence_intervals: As for `test_significance`.
        init_params: The arguments of `CQCLearner`, or of `CQCIV`.
        fit_params: `sample_weight`, `groups` and `event`, as column names, and `inference`.
        y0: The untreated outcome at which the effect is read.
        quantile: Or else the quantile. With neither, the value is the average effect; with
            `event`, that on the restricted mean.
        shift: Moves every dose by this amount, or by this function; see `CQCShift`.
        iv_instrument_name: The instrument to use, if the graph has several.
        controls: The columns that `"iv.cqc"` adjusts for. With them, `iv_instrument_name` may name
            an instrument that is valid only given them, which DoWhy does not find.
        **options: Those of DoWhy's `CausalEstimator`, such as `confidence_level`. `random_state`
            seeds the resamples of DoWhy's bootstrap, and the learner unless `init_params` has its
            own. DoWhy itself refuses it in both places under the short names.
    """

    # Estimators that were stored before these existed fall back on them.
    iv_instrument_name: Any = None
    controls: tuple[str, ...] = ()
    shift: Any = None
    _allows_nan = False

    def __init__(
        self,
        identified_estimand: IdentifiedEstimand,
        test_significance: bool | str = False,
        evaluate_effect_strength: bool = False,
        confidence_intervals: bool | str = False,
        *,
        init_params: dict[str, Any] | None = None,
        fit_params: dict[str, Any] | None = None,
        y0: float | None = None,
        quantile: float | None = None,
        iv_instrument_name: str | Sequence[str] | None = None,
        controls: Sequence[str] | None = None,
        shift: Any = None,
        **options: Any,
    ) -> None:
        estimand = copy_estimand(identified_estimand)
        if estimand.identifier_method is None and iv_instrument_name is not None:
            estimand.set_identifier_method("iv")
        self.controls = _options.check_controls(controls)
        if declare_instrument(estimand, iv_instrument_name, self.controls):
            warn(
                f"DoWhy does not find {iv_instrument_name!r} to be an instrument. It is taken as "
                f"one given {list(self.controls)}, which is not checked against the graph: they "
                "must block its every path to the outcome but through the treatment."
            )
        # The functional API names its method only later, and `fit` then checks against that.
        may_be_iv = estimand.identifier_method is None and has_instrument(estimand)
        # For an effect that is not identified DoWhy never calls `fit`, so the refusal is here.
        check_estimand(estimand, may_be_iv)
        self.iv_instrument_name, self.shift = iv_instrument_name, shift
        self._init_params = _options.check_init_params(
            init_params,
            None if may_be_iv else uses_instrument(estimand),
            None if shift is None else CQCShift(),
        )
        self._standing_fit_params = _options.check_fit_params(fit_params)
        self._query = _options.check_query(y0, quantile)
        super().__init__(
            estimand,
            test_significance=test_significance,
            evaluate_effect_strength=evaluate_effect_strength,
            confidence_intervals=confidence_intervals,
            **_options.dowhy_options(options, self._init_params),
        )
        _options.check_fraction("confidence_level", self.confidence_level)
        self._resampling_seed = options.get("random_state", self._init_params.get("random_state"))
        if self._resampling_seed is not None:
            self._init_params.setdefault("random_state", self._resampling_seed)
        self.interpret_method = ["cqc_interpreter"]
        self._conditional = bool(self.need_conditional_estimates)
        self._original: Original | None = None
        self._fitting: Fitting | None = None
        self._analysis: Analysis | None = None
        self._estimates: list[CQCEstimate] = []

    @property
    def learner(self) -> CQCLearner | CQCIV:
        """The fitted `CQCLearner` or `CQCIV`, for the population of the estimate."""
        if self._analysis is not None:
            return self._analysis.learner
        return self._fitted().learner()

    @property
    def estimating_instrument_names(self) -> list[str]:
        """The instrument in use, if any, under the name that DoWhy's placebo reads."""
        instrument = self._fitted().roles.instrument
        return [] if instrument is None else [instrument]

    def fit(
        self,
        data: pd.DataFrame,
        effect_modifier_names: Sequence[str] | None = None,
        **fit_params: Any,
    ) -> "CQCEstimator":
        """Take the data and the effect modifiers.

        The learner is fitted when it is first needed, as DoWhy names the arms and the population
        only in `estimate_effect`.
        """
        params = {**self._standing_fit_params, **_options.check_fit_params(fit_params)}
        with_instrument = uses_instrument(self.estimand)
        if self._original is not None and self._original.roles is not None:
            check_same_design(self._original.roles, with_instrument)
        _options.check_design(with_instrument, self.iv_instrument_name, self.controls, params)
        roles = read_roles(
            self.estimand,
            data,
            effect_modifier_names,
            params,
            self.iv_instrument_name,
            self.controls,
        )
        roles = with_dose(roles, data, self.shift, self._original)
        init_params = _options.check_init_params(
            self._init_params, with_instrument, new_learner(roles)
        )
        fitting = (DoseFitting if roles.is_dose else Fitting)(
            data, roles, init_params, params, self._original
        )
        if with_instrument and self._original is None:
            check_binary(data[roles.instrument][roles.weights(data) > 0])
            warn_if_instrument_is_related(self.estimand, data, roles)
        self._release_estimates()
        self._fitting, self._analysis = fitting, None
        self._publish_fit(roles.modifiers, params)
        return self

    def estimate_effect(
        self,
        data: pd.DataFrame | None = None,
        treatment_value: Any = None,
        control_value: Any = None,
        target_units: Any = "ate",
        **_: Any,
    ) -> CausalEstimate:
        """The effect, averaged over the `target_units` of `data` (by default, the fit's).

        With neither `treatment_value` nor `control_value`, the arms are the learner's first two.
        """
        fitting = self._fitted()
        check_estimand(self.estimand)
        check_same_design(fitting.roles, uses_instrument(self.estimand))
        data = fitting.data if data is None else data
        analysis = fitting.answer(data, control_value, treatment_value, target_units, self._query)
        if self._original is not None and not self._allows_nan:
            check_answered(analysis)
        estimate = CQCEstimate(
            data=data,
            treatment_name=[analysis.roles.treatment],
            outcome_name=[analysis.roles.outcome],
            estimate=analysis.value,
            target_estimand=copy_estimand(self.estimand),
            realized_estimand_expr=analysis.describe(),
            control_value=analysis.control,
            treatment_value=analysis.treated,
        )
        estimate.analysis = analysis
        if self._conditional and analysis.roles.modifiers:
            estimate.conditional_estimates = estimate.estimate_conditional_effects(
                num_quantiles=self.num_quantiles_to_discretize_cont_cols
            )
        if not _same_question(analysis, self._analysis):
            self._release_estimates()
        self._analysis = analysis
        self._estimates.append(estimate)
        self.update_input(analysis.treated, analysis.control, target_units)
        estimate.add_estimator(self)
        return estimate

    def get_new_estimator_object(
        self,
        identified_estimand: IdentifiedEstimand,
        test_significance: bool | str = False,
        evaluate_effect_strength: bool = False,
        confidence_intervals: bool | str | None = None,
    ) -> "CQCEstimator":
        """An unfitted estimator with the same settings, for a refuter to fit on its own data."""
        new = copy.copy(self)
        new._fitting, new._analysis, new._estimates = None, None, []
        new._conditional = False
        estimand = copy_estimand(identified_estimand)
        declare_instrument(estimand, self.iv_instrument_name, self.controls)
        new._use_estimand(estimand)
        new._forget_resamples()
        new._request(
            test=test_significance,
            strength=evaluate_effect_strength,
            intervals=confidence_intervals,
        )
        if self._fitting is not None:
            # DoWhy's bootstrap passes neither the fit's parameters nor, in its test, the arms.
            new._standing_fit_params = self._fitting.fit_params
            new._original = self._fitting.as_original(self._analysis)
        return new

    def estimate_effect_naive(self, data: pd.DataFrame | None = None) -> CausalEstimate:
        """The estimate's question, asked of the fit's data with no adjustment."""
        analysis = self._answered()
        return CausalEstimate(
            analysis.data,
            [analysis.roles.treatment],
            [analysis.roles.outcome],
            analysis.unadjusted()
            if isinstance(analysis, DoseAnalysis)
            else unadjusted_effect(analysis),
            self.estimand,
            f"The unadjusted {analysis.quantity().removesuffix(analysis.among())}",
            control_value=analysis.control,
            treatment_value=analysis.treated,
        )

    def evaluate_effect_strength(
        self, data: pd.DataFrame, estimate: CausalEstimate
    ) -> dict[str, float]:
        """The estimate as a fraction of the unadjusted one; NaN where that is zero."""
        naive = estimate.estimator.estimate_effect_naive(data).value
        return {"fraction-effect": estimate.value / naive if naive else np.nan}

    def _variant(
        self,
        estimand: IdentifiedEstimand,
        query: dict[str, float],
        event: str | None,
        **changes: Any,
    ) -> "CQCEstimator":
        """A new estimator for `query`, with no intervals and `changes` to its learner."""
        new = self.get_new_estimator_object(estimand, confidence_intervals=False)
        new._standing_fit_params = {**new._standing_fit_params, "inference": None, "event": event}
        new._allows_nan = True
        new._query, new._init_params = query, {**self._init_params, **changes}
        return new

    def _interval(self, confidence_level: float) -> tuple[float, float]:
        level = _options.check_fraction("confidence_level", confidence_level)
        return self._answered().interval(level)

    def _standard_error(self) -> float:
        return self._answered().standard_error()

    def _p_value(self) -> float:
        return self._answered().p_value()

    def _cluster_column(self) -> str | None:
        return self._fitted().roles.groups

    def _may_shuffle(self) -> bool:
        roles = self._fitted().roles
        return roles.groups is None and roles.columns.keys() == {"Y", "T"}

    def _release_estimates(self) -> None:
        """Leave earlier estimates with the estimator as it is, before it changes.

        DoWhy asks an estimate's estimator for its intervals, and reuses that estimator under
        `fit_estimator=False`.
        """
        if self._estimates:
            earlier = copy.copy(self)
            earlier._use_estimand(copy_estimand(self._estimates[-1].target_estimand))
            for estimate in self._estimates:
                estimate.add_estimator(earlier)
        self._estimates = []
        self._forget_resamples()

    def _fitted(self) -> Fitting:
        if self._fitting is None:
            raise NotFittedError(
                "This CQCEstimator is not fitted. Call fit, or estimate_effect with "
                "fit_estimator=True."
            )
        return self._fitting

    def _answered(self) -> Analysis:
        if self._analysis is None:
            raise NotFittedError("This CQCEstimator has no estimate. Call estimate_effect first.")
        return self._analysis


def _same_question(new: Analysis, old: Analysis | None) -> bool:
    return (
        old is not None
        and new.learner is old.learner
        and new.arms == old.arms
        and isinstance(new.target.units, str)
        and isinstance(old.target.units, str)
        and new.target.frame.equals(old.target.frame)
    )
