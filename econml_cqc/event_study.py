"""`CQCEventStudy`: changes-in-changes, for cohorts that start treatment in different periods."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from econml_cqc._designs.staggered import Staggered
from econml_cqc._inference.hypotheses import HYPOTHESES, NO_PRE_TREND, STATEMENTS, HypothesisTest
from econml_cqc._inputs.settings import one_of
from econml_cqc._queries import event_tables, unanswered
from econml_cqc._queries.estimator import BaseCQC
from econml_cqc._queries.summary import FitSummary
from econml_cqc._queries.tabulating import on_scale
from econml_cqc._queries.ties import TieBounds
from econml_cqc.exceptions import CQCWarning
from econml_cqc.statistics import Distribution


class CQCEventStudy(TieBounds, BaseCQC):
    """The conditional quantile comparator of the treated, where treatment starts at several dates.

    Each cohort and period is one of `CQCDiD`'s comparisons, and their distributions are mixed.
    `effect` and the learner's other queries give the overall effect, over all treated periods and
    with each treated unit counted once. The arguments not listed here are those of `CQCLearner`.

    Args:
        control_group: `"not_yet_treated"`, all who are untreated in both periods of a comparison;
            or `"never_treated"`.
        base_period: `"universal"` compares every period with the last before the cohort's start.
            `"varying"` compares each placebo period with the one before it instead.
        anticipation: For how many periods before its start the treatment may already act.
        model_propensity: The model of P(cohort | X, W).
        model_period: The model of the period, given X and W. A copy is fitted in each cohort.
        model_distribution: The model of the outcome. A copy is fitted to each cohort, and to each
            set of controls, in each period.
        min_propensity: `"auto"`, or the floor for the chance of a cell that holds half the rows of
            its comparison.

    Examples:
        >>> import numpy as np
        >>> from econml_cqc import CQCEventStudy
        >>> rng = np.random.default_rng(0)
        >>> cohort, time = rng.choice([2, 3, np.nan], 9000), rng.integers(1, 4, 9000)
        >>> Y = rng.normal(size=9000) + time + np.fmax(time - cohort + 1, 0)
        >>> fit = CQCEventStudy(random_state=0).fit(Y, cohort=cohort, time=time)
        >>> table = fit.event_table(quantile=0.5)
        >>> table.event_time.tolist(), abs(table.effect.round()).tolist()
        ([-2, 0, 1], [0.0, 1.0, 2.0])
    """

    _fixed = {"gradient": "dr", "weighting": None, "population": "treated"}
    categories = "auto"

    def __init__(
        self,
        *,
        control_group: str = "not_yet_treated",
        base_period: str = "universal",
        anticipation: int = 0,
        model_propensity: Any = "auto",
        model_period: Any = "auto",
        model_distribution: Any = "auto",
        model_final: Any = "auto",
        featurizer: Any = None,
        interval_basis: Any = "auto",
        solver: Any = "auto",
        y0_sampler: Any = "auto",
        penalty: float | str = "auto",
        min_propensity: float | str = "auto",
        cv: Any = "auto",
        fold_agg: str = "pool",
        allow_missing: bool = False,
        mc_iters: int | str | None = "auto",
        mc_agg: str = "mean",
        random_state: Any = None,
        use_ray: bool = False,
        ray_remote_func_options: dict | None = None,
        n_jobs: int | None = -1,
        verbose: int = 0,
    ) -> None:
        self.control_group = control_group
        self.base_period = base_period
        self.anticipation = anticipation
        self.model_propensity = model_propensity
        self.model_period = model_period
        self.model_distribution = model_distribution
        self.model_final = model_final
        self.featurizer = featurizer
        self.interval_basis = interval_basis
        self.solver = solver
        self.y0_sampler = y0_sampler
        self.penalty = penalty
        self.min_propensity = min_propensity
        self.cv = cv
        self.fold_agg = fold_agg
        self.allow_missing = allow_missing
        self.mc_iters = mc_iters
        self.mc_agg = mc_agg
        self.random_state = random_state
        self.use_ray = use_ray
        self.ray_remote_func_options = ray_remote_func_options
        self.n_jobs = n_jobs
        self.verbose = verbose

    @property
    def _design(self) -> Staggered:  # type: ignore[override]
        one_of(self.control_group, "control_group", ("not_yet_treated", "never_treated"))
        one_of(self.base_period, "base_period", ("universal", "varying"))
        if isinstance(self.model_propensity, Real | Mapping):
            raise ValueError(
                f"model_propensity={self.model_propensity!r} gives known shares of arms, but here "
                "it models the cohort. Use 'auto', or a classifier."
            )
        early = self.anticipation
        if isinstance(early, bool) or not isinstance(early, Integral) or int(early) < 0:
            raise ValueError(
                f"anticipation={early!r} must be a whole number of periods, 0 or more."
            )
        return Staggered(
            self.control_group == "never_treated", self.base_period == "varying", int(early)
        )

    def fit(
        self,
        Y: Any,
        *,
        cohort: Any,
        time: Any,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        cache_values: bool = False,
        inference: Any = "auto",
    ) -> "CQCEventStudy":
        """As `CQCLearner.fit`, on rows in long form.

        `time` is each row's period: a number, a date or a pandas period. `cohort` is its unit's
        first treated period, in all the unit's rows; 0, NaN or infinity if there is none. In a
        panel, `groups` holds each row's unit, or a cluster of units.
        """
        rows = {"Y": Y, "X": X, "W": W, "sample_weight": sample_weight, "groups": groups}
        rows |= {"cohort": cohort, "time": time}
        return self._fit_rows(rows, self._design, cache_values, inference)

    def event_table(
        self,
        X: Any = None,
        *,
        y0: ArrayLike | None = None,
        quantile: ArrayLike | None = None,
        statistic: Callable[[Distribution], float] | None = None,
        uniform: bool = False,
        relative: bool = False,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The effect at each event time, over the cohorts that are seen then.

        Event time counts the data's periods since a cohort's start, however they are spaced.
        Negative times are placebos, but for those of `anticipation`. A universal base period has no
        row. The arguments are those of `effect_table`, or a `statistic`; `uniform` makes the
        intervals hold at all the times, rows of X and values at once.

        Returns:
            `event_time`, the columns of `effect_table`, the number of treated `clusters`, and the
            `cohorts` that are in.
        """
        fit: Any = on_scale(self._fitted, relative)
        question = {"y0": y0, "quantile": quantile, "statistic": statistic}
        mixtures = fit.design.schedule.by_event_time()
        return event_tables.by_mixture(
            fit, "event_time", mixtures, X, question, (T0, T1), uniform, alpha
        )

    def cohort_table(
        self,
        X: Any = None,
        *,
        y0: ArrayLike | None = None,
        quantile: ArrayLike | None = None,
        statistic: Callable[[Distribution], float] | None = None,
        uniform: bool = False,
        relative: bool = False,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """As `event_table`, for each `cohort` over its treated periods."""
        fit: Any = on_scale(self._fitted, relative)
        question = {"y0": y0, "quantile": quantile, "statistic": statistic}
        schedule, label = fit.design.schedule, fit.schema.coding_of("time").label
        mixtures = {label(schedule.periods[start]): m for start, m in schedule.by_cohort().items()}
        return event_tables.by_mixture(
            fit, "cohort", mixtures, X, question, (T0, T1), uniform, alpha
        )

    def test_hypothesis(self, name: str, *, T0: Any = None, T1: Any = None) -> HypothesisTest:
        """Test "no_pre_trend", that no placebo has an effect at any rank; or of the overall effect,
        "no_effect", "pure_shift" or "no_heterogeneity". The result has `pvalue`."""
        if not isinstance(name, str) or name not in STATEMENTS:
            raise ValueError(f"name={name!r} is not a hypothesis. Use one of {list(STATEMENTS)}.")
        if name in HYPOTHESES:
            return super().test_hypothesis(name, T0=T0, T1=T1)
        return event_tables.pre_trend_test(self._fitted)

    def summary(
        self, alpha: float = 0.05, *, quantile: ArrayLike | None = None, X: Any = None
    ) -> FitSummary:
        """As `CQCLearner.summary`, with the test of no pre-trend, and the mean at each event time
        beside Callaway and Sant'Anna's difference-in-differences."""
        summary, report = super().summary(alpha, quantile=quantile, X=X), self._fitted.report
        with suppress(ValueError):  # there may be no placebo to test
            pvalue = self.test_hypothesis(NO_PRE_TREND).pvalue
            summary.add_table(
                [[f"{pvalue:.4f}"]], ["p-value"], [STATEMENTS[NO_PRE_TREND]], "Test of no pre-trend"
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*{unanswered.PHRASE}", CQCWarning)
            table = self.event_table()
        ours = dict(
            zip(table.event_time, zip(table.effect, table.stderr, strict=True), strict=True)
        )
        ours[None] = self.ate_[0], self.ate_stderr_[0]
        rows = [(*means, *report.ordinary[time]) for time, means in ours.items()]  # type: ignore[union-attr]
        summary.add_table(
            [["" if pd.isna(value) else f"{value:.4g}" for value in row] for row in rows],
            ["effect", "standard error", "ordinary DiD", "standard error"],
            ["overall" if time is None else f"event time {time}" for time in ours],
            "Mean effect, beside difference-in-differences with no covariates",
        )
        return summary
