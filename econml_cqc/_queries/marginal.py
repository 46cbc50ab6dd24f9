"""EconML's `const_marginal_*` and `marginal_*` family: every arm against the control."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from econml_cqc._fitting.pipeline import Fit
from econml_cqc._inputs.indicators import from_indicators
from econml_cqc._nuisance.econml_private import (
    CateEstimator,
    NormalInferenceResults,
    PopulationSummaryResults,
    explain_effect,
)
from econml_cqc._queries import names
from econml_cqc._queries.asking import Bounds, Question, ask
from econml_cqc._queries.inference_results import Backing, EffectResults
from econml_cqc._surface.query import Query


class MarginalEffects(CateEstimator):
    """Results have a column for each arm but the control. The treatment is discrete, so the
    `marginal_*` forms do not depend on T."""

    @property
    def _fitted(self) -> Fit:
        raise NotImplementedError

    @property
    def _point(self) -> dict[str, Any]:
        """The y0 or quantile at which these effects are read; the mean if empty."""
        return {}

    def const_marginal_effect(self, X: Any = None) -> np.ndarray:
        """Each arm's effect against the control: (n, arms − 1)."""
        return np.hstack([question.effects() for question in self._against_control(X)])

    def const_marginal_effect_interval(self, X: Any = None, *, alpha: float = 0.05) -> Bounds:
        """(lower, upper) for `const_marginal_effect`."""
        found = [q.uncertainty().interval(alpha) for q in self._against_control(X)]
        return tuple(np.hstack(ends) for ends in zip(*found, strict=True))  # type: ignore[return-value]

    def const_marginal_effect_inference(self, X: Any = None) -> EffectResults:
        """`const_marginal_effect` with standard errors."""
        questions = self._against_control(X)
        shape = len(questions[0].query.values), len(questions)
        return EffectResults(
            Backing(tuple(question.uncertainty() for question in questions), shape),
            shape[1:],
            output_names=self.cate_output_names(),
            treatment_names=self.cate_treatment_names(),
        )

    def const_marginal_ate_interval(self, X: Any = None, *, alpha: float = 0.05) -> Bounds:
        """(lower, upper) for `const_marginal_ate`."""
        questions = self._against_control(X)
        found = [q.mean_interval(alpha) for q in questions]
        return tuple(np.hstack(ends) for ends in zip(*found, strict=True))  # type: ignore[return-value]

    def const_marginal_ate_inference(self, X: Any = None) -> PopulationSummaryResults:
        """`const_marginal_ate` with its standard error."""
        return self.const_marginal_effect_inference(X).population_summary()

    def marginal_effect(self, T: Any, X: Any = None) -> np.ndarray:
        """`const_marginal_effect`, with a row for each of T if there is no X."""
        return _repeater(T, X)(self.const_marginal_effect(X))

    def marginal_effect_interval(self, T: Any, X: Any = None, *, alpha: float = 0.05) -> Bounds:
        """(lower, upper) for `marginal_effect`."""
        lower, upper = map(_repeater(T, X), self.const_marginal_effect_interval(X, alpha=alpha))
        return lower, upper

    def marginal_effect_inference(self, T: Any, X: Any = None) -> NormalInferenceResults:
        """`marginal_effect` with standard errors."""
        return self.const_marginal_effect_inference(X).repeated(_repeats(T, X))

    def marginal_ate_interval(self, T: Any, X: Any = None, *, alpha: float = 0.05) -> Bounds:
        """The same as `const_marginal_ate_interval`."""
        return self.const_marginal_ate_interval(X, alpha=alpha)

    def marginal_ate_inference(self, T: Any, X: Any = None) -> PopulationSummaryResults:
        """The same as `const_marginal_ate_inference`."""
        return self.const_marginal_ate_inference(X)

    def shap_values(
        self,
        X: Any,
        *,
        feature_names: Iterable[str] | None = None,
        treatment_names: Iterable[str] | None = None,
        output_names: Iterable[str] | None = None,
        background_samples: int | None = 100,
    ) -> dict:
        """SHAP explanations of `const_marginal_effect`, as `[outcome name][treatment name]`.

        A categorical column is explained through its indicator columns.
        """
        questions, fit = self._against_control(X), self._fitted
        if not fit.schema.modifiers.feature_names:
            raise ValueError("shap_values explains how the effect varies with X. Fit with an X.")

        def effects(modifiers: np.ndarray) -> np.ndarray:
            values = np.broadcast_to(questions[0].query.values[0], (len(modifiers), 1))
            queries = (Query(modifiers, q.query.kind, values, q.query.pair) for q in questions)
            return np.hstack([fit.answers.effects(query) for query in queries])

        columns = fit.schema.modifiers
        arms = names.read_names(treatment_names, "treatment_names", [len(questions), 1]) or []
        return explain_effect(
            effects,
            questions[0].query.modifiers,
            (len(questions),),
            (),
            feature_names=names.feature_names(feature_names, columns, columns.feature_names),
            treatment_names=arms
            if len(arms) == len(questions)
            else self.cate_treatment_names(arms),
            output_names=self.cate_output_names(output_names),
            input_names={},
            background_samples=background_samples,
        )

    def cate_feature_names(self, feature_names: Iterable[str] | None = None) -> list[str]:
        """The names of the features that g sees, made from X's names or from `feature_names`."""
        fit = self._fitted
        features = fit.features.names
        return names.feature_names(feature_names, fit.schema.modifiers, features)

    def cate_output_names(self, output_names: Iterable[str] | None = None) -> list[str]:
        """The outcome's name."""
        given = names.read_names(output_names, "output_names", [1])
        return given or [self._fitted.schema.outcome_name]

    def cate_treatment_names(self, treatment_names: Iterable[str] | None = None) -> list[str]:
        """A name for each arm but the control, made from T's name or from the one given."""
        schema = self._fitted.schema
        given = names.read_names(treatment_names, "treatment_names", [1, len(schema.arms) - 1])
        given = given or [schema.treatment_name]
        return given if len(given) > 1 else [f"{given[0]}_{arm}" for arm in schema.arms[1:]]

    def _against_control(self, X: Any) -> list[Question]:
        fit = self._fitted
        control, *others = fit.schema.arms
        X = from_indicators(X, fit.schema.modifiers)
        return [ask(fit, X, **self._point, T0=control, T1=arm) for arm in others]


def _repeater(T: Any, X: Any) -> Callable[[np.ndarray], np.ndarray]:
    return lambda values: np.repeat(values, _repeats(T, X), axis=0)


def _repeats(T: Any, X: Any) -> int:
    return len(T) if X is None and np.ndim(T) else 1
