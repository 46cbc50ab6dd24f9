"""The questions that a fitted learner answers about two arms."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from econml_cqc._designs.sample import Sample
from econml_cqc._fitting import sensitivity
from econml_cqc._fitting.pipeline import Fit
from econml_cqc._inference.hypotheses import HYPOTHESES, HypothesisTest
from econml_cqc._nuisance.econml_private import NormalInferenceResults, PopulationSummaryResults
from econml_cqc._numeric.parallel import single_threaded_blas
from econml_cqc._queries.asking import Bounds, Question, ask, distinct
from econml_cqc.exceptions import warn


class Queries:
    """`y0` and `quantile` broadcast against the n rows of X; no X counts as one row.

    A scalar gives (n,). A 1-d array pairs with the rows, or runs along a single row. A 2-d array,
    (1, m) for a grid or (n, m), gives (n, m). `T0` and `T1` are labels as they appear in T, and
    default to the first two of `arms_`.
    """

    @property
    def _fitted(self) -> Fit:
        raise NotImplementedError

    def comparator(
        self, X: Any = None, *, y0: ArrayLike, T0: Any = None, T1: Any = None
    ) -> np.ndarray:
        """g(y0 | x): the outcome under `T1` that holds the same rank as `y0` does under `T0`.

        It compares distributions, and is one person's outcome only if treatment keeps ranks. At a
        tied `y0` it is the top of the matching range.
        """
        question = ask(self._fitted, X, _required(y0, "y0"), None, T0, T1)
        return _outcome(question, 1)

    def effect(
        self,
        X: Any = None,
        *,
        y0: ArrayLike | None = None,
        quantile: ArrayLike | None = None,
        T0: Any = None,
        T1: Any = None,
    ) -> np.ndarray:
        """g(y0 | x) − y0; the quantile treatment effect at `quantile`; with neither, the CATE.

        The first two compare distributions: they are one person's
        effect only if treatment keeps ranks.
        """
        question = ask(self._fitted, X, y0, quantile, T0, T1)
        return question.shaped(question.effects())

    def ate(
        self,
        X: Any = None,
        *,
        y0: ArrayLike | None = None,
        quantile: ArrayLike | None = None,
        T0: Any = None,
        T1: Any = None,
        sample_weight: ArrayLike | None = None,
    ) -> Any:
        """The mean of `effect` over the rows of X, which `sample_weight` weighs.

        A number, or (m,) for a grid or for values along a single row.
        """
        question = ask(self._fitted, X, y0, quantile, T0, T1, sample_weight)
        return question.averaged(question.effects())

    def untreated_quantile(
        self, X: Any = None, *, quantile: ArrayLike, T0: Any = None, T1: Any = None
    ) -> np.ndarray:
        """The quantile of the outcome under `T0`, given X alone, that `effect` compares at."""
        question = ask(self._fitted, X, None, _required(quantile, "quantile"), T0, T1, sides=(0,))
        return _outcome(question, 0)

    def comparator_interval(
        self,
        X: Any = None,
        *,
        y0: ArrayLike,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.05,
        uniform: bool = False,
    ) -> Bounds:
        """(lower, upper) for `comparator`. With `uniform`, they hold at all the points at once."""
        question = ask(self._fitted, X, _required(y0, "y0"), None, T0, T1)
        lower, upper = question.uncertainty().interval(alpha, uniform)
        asked = question.query.values
        return question.shaped(lower + asked), question.shaped(upper + asked)

    def effect_interval(
        self,
        X: Any = None,
        *,
        y0: ArrayLike | None = None,
        quantile: ArrayLike | None = None,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.05,
        uniform: bool = False,
    ) -> Bounds:
        """(lower, upper) for `effect`. With `uniform`, they hold at all the points at once.

        They hold the estimate but need not be symmetric round it. At `quantile` and for the CATE
        they count the error of the untreated distribution at that x.
        """
        return ask(self._fitted, X, y0, quantile, T0, T1).interval(alpha, uniform)

    def ate_interval(
        self,
        X: Any = None,
        *,
        y0: ArrayLike | None = None,
        quantile: ArrayLike | None = None,
        T0: Any = None,
        T1: Any = None,
        sample_weight: ArrayLike | None = None,
        alpha: float = 0.05,
        uniform: bool = False,
    ) -> Bounds:
        """(lower, upper) for `ate`. The rows of X are held fixed, not treated as a sample."""
        question = ask(self._fitted, X, y0, quantile, T0, T1, sample_weight)
        return question.mean_interval(alpha, uniform)

    def effect_inference(
        self,
        X: Any = None,
        *,
        y0: ArrayLike | None = None,
        quantile: ArrayLike | None = None,
        T0: Any = None,
        T1: Any = None,
    ) -> NormalInferenceResults:
        """`effect` with standard errors and two-sided p-values; see `effect_interval`."""
        return ask(self._fitted, X, y0, quantile, T0, T1).inference()

    def ate_inference(
        self,
        X: Any = None,
        *,
        y0: ArrayLike | None = None,
        quantile: ArrayLike | None = None,
        T0: Any = None,
        T1: Any = None,
        sample_weight: ArrayLike | None = None,
    ) -> PopulationSummaryResults:
        """`ate` with its standard error and two-sided p-value. The rows of X are held fixed."""
        return ask(self._fitted, X, y0, quantile, T0, T1, sample_weight).mean_inference()

    def effect_bounds(
        self,
        X: Any = None,
        *,
        y0: ArrayLike | None = None,
        quantile: ArrayLike | None = None,
        strength: float,
        T0: Any = None,
        T1: Any = None,
    ) -> Bounds:
        """(lower, upper) for `effect`, if a hidden confounder can multiply or divide the odds of
        treatment by up to `strength`.

        They are estimates of the bounds, without sampling error. Needs `cache_values=True`.
        """
        question = ask(self._fitted, X, y0, quantile, T0, T1)
        lower, upper = _bounds(question, strength)
        return question.shaped(lower), question.shaped(upper)

    def ate_bounds(
        self,
        X: Any = None,
        *,
        y0: ArrayLike | None = None,
        quantile: ArrayLike | None = None,
        strength: float,
        T0: Any = None,
        T1: Any = None,
        sample_weight: ArrayLike | None = None,
    ) -> Bounds:
        """The mean of `effect_bounds` over the rows of X."""
        question = ask(self._fitted, X, y0, quantile, T0, T1, sample_weight)
        lower, upper = _bounds(question, strength)
        return question.averaged(lower), question.averaged(upper)

    def test_hypothesis(self, name: str, *, T0: Any = None, T1: Any = None) -> HypothesisTest:
        """Test "no_effect", "pure_shift" (flat in y0) or "no_heterogeneity" (flat in x).

        The result has `pvalue`. It reads the same corrected distributions as the intervals do.
        """
        fit = self._fitted
        first, second = sorted(distinct(fit.schema.arm_pair(T0, T1)))
        if not isinstance(name, str) or name not in HYPOTHESES:
            raise ValueError(f"name={name!r} is not a hypothesis. Use one of {list(HYPOTHESES)}.")
        if fit.schema.binary_values and name != "no_effect":
            raise ValueError(
                f"name={name!r} is about matching outcomes, which say little of a binary one. Test "
                "'no_effect', or compare two risk differences with contrast."
            )
        if not fit.answers.can_test(name, (first, second)):
            needs = "X and " if name == "no_heterogeneity" else ""
            raise ValueError(
                f"This fit cannot test {name!r}: it has nothing to compare, or no errors. Fit with "
                f"{needs}model_final='auto' and the default solver and inference."
            )
        return fit.answers.test(name, (first, second))


def cached_sample(fit: Fit, purpose: str) -> Sample:
    if fit.sample is None:
        raise ValueError(
            f"{purpose} needs the training rows, which this fit did not keep. Refit with "
            "fit(..., cache_values=True)."
        )
    return fit.sample


def _required(value: Any, name: str) -> Any:
    if value is None:
        raise ValueError(f"{name} is None. Pass a number or an array of numbers.")
    return value


def _outcome(question: Question, side: int) -> np.ndarray:
    fit, query = question.fit, question.query
    if query.kind == "y0" and query.pair[0] == query.pair[1]:
        return question.shaped(query.values.copy())
    distinct(query.pair)
    return question.shaped(fit.answers.outcomes(query)[side])


def _bounds(question: Question, strength: Any) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(strength, Real) or not 1 <= float(strength) < np.inf:
        raise ValueError(
            f"strength={strength!r} must be a finite odds ratio of at least 1, where 1 means no "
            "hidden confounding."
        )
    if question.fit.schema.binary_values and question.fit.schema.modifiers.names:
        raise ValueError(
            "For a binary outcome, bounds under hidden confounding are for the whole population "
            "only. Fit with every covariate in W, and no X."
        )
    if question.fit.options.population == "overlap":
        raise ValueError(
            "A hidden confounder would change who is in the overlap population, so it has no such "
            "bounds. Use population='all', 'treated' or 'untreated'."
        )
    if population := question.fit.diagnostics.population:
        raise ValueError(
            "Bounds under hidden confounding are for a treatment that is otherwise as good as "
            f"random, which this fit for {population} does not assume. They apply to CQCLearner "
            "alone."
        )
    sample = cached_sample(question.fit, "A bound under hidden confounding")
    with single_threaded_blas():
        *found, problem = sensitivity.bounds(question.fit, sample, question.query, float(strength))
    if problem:
        warn(f"At strength={strength:g}: {problem}", stacklevel=4)
    return found[0], found[1]
