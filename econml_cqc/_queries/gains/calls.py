"""The estimators' calls on who gains, and on whom to treat."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from econml_cqc._fitting.pipeline import Fit
from econml_cqc._inference.answers import critical_value
from econml_cqc._inputs.settings import finite_number, one_of, positive_count
from econml_cqc._numeric.parallel import single_threaded_blas
from econml_cqc._queries.asking import distinct
from econml_cqc._queries.gains import groups, harm, learning, projection, rules, sorting
from econml_cqc._queries.gains.policy import Policy, rule_table
from econml_cqc._queries.gains.questions import GainQuestion, effect_columns, estimates
from econml_cqc._queries.gains.rows import TrainingRows
from econml_cqc._queries.tabulating import labelled
from econml_cqc.exceptions import warn
from econml_cqc.statistics import Distribution, Mean

Statistic = Callable[[Distribution], float]


class Gains:
    """These need `fit(..., cache_values=True)`, and refit no nuisance.

    A question is one of `y0`, `quantile` and `statistic`; with none it is the mean. `T0`, `T1`,
    `alpha` and `relative` are as in `effect_table`.
    """

    @property
    def _fitted(self) -> Fit:
        raise NotImplementedError

    def group_table(
        self,
        by: Any,
        *,
        y0: ArrayLike | None = None,
        quantile: ArrayLike | None = None,
        statistic: Statistic | None = None,
        bins: int = 4,
        uniform: bool = False,
        reference: Any = None,
        relative: bool = False,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The model-free effect in each group of the training rows. It needs `cache_values=True`.

        Ranks are within the group. A group with too few rows gets NaN, and a warning.

        Args:
            by: A column of X or W, or a list of them; or a label for each row given to `fit`, which
                must not depend on the treatment.
            y0: Untreated outcomes.
            quantile: Levels.
            statistic: As in `statistic_effect`. With none of these three, the table is of means.
            bins: A column of more than 20 numbers is cut into this many equal groups.
            uniform: Whether the intervals hold in every row at once.
            reference: A group, as the table names it. Each row is then less that group's.
            relative: Whether the effect is treated/untreated − 1.
            T0: The base arm.
            T1: The arm that is compared with it.
            alpha: One less the intervals' coverage.

        Returns:
            The group, its `rows`, then `untreated`, `treated`, `effect`, `stderr`, `lower` and
            `upper`; and `quantile`, if that or `y0` was asked.
        """
        rows = self._rows("group_table", alpha, uniform=uniform, relative=relative)
        question = GainQuestion.read(rows.fit, y0, quantile, statistic, T0, T1)
        grouping = groups.read_groups(rows, by, positive_count(bins, "bins"))
        table = groups.group_table(rows, *grouping, question, reference, relative, alpha, uniform)
        return labelled(rows.fit, table, question.is_mean)

    def projection_table(
        self,
        columns: Any = None,
        *,
        y0: float | None = None,
        quantile: float | None = None,
        statistic: Statistic | None = None,
        uniform: bool = False,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The best linear summary of the effect given X. It needs `cache_values=True`.

        Args:
            columns: Columns of X; by default all. A category is compared with its first level.
            y0: An untreated outcome.
            quantile: A level.
            statistic: As in `statistic_effect`. With none of these three, it is of the mean.
            uniform: Whether the intervals hold in every row at once.
            T0: The base arm.
            T1: The arm that is compared with it.
            alpha: One less the intervals' coverage.

        Returns:
            Least-squares coefficients, indexed by `"intercept"` and the columns: for `untreated`,
            `treated` and `effect`, and the last's `stderr`, `lower` and `upper`.
        """
        rows = self._rows("projection_table", alpha, uniform=uniform)
        question = GainQuestion.read(rows.fit, y0, quantile, statistic, T0, T1)
        basis, names = projection.read_basis(rows, columns)
        both = projection.project(rows, basis, question.single("projection_table"))
        table = pd.DataFrame(effect_columns(estimates(both), both.effect, alpha, uniform), names)
        return labelled(rows.fit, table, question.is_mean)

    def sorted_groups(
        self,
        n_groups: int = 4,
        *,
        y0: float | None = None,
        quantile: float | None = None,
        statistic: Statistic | None = None,
        relative: bool = False,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Whether the effect really varies as the fit predicts. It needs `cache_values=True`.

        Rows are sorted by the effect that a surface fitted to other rows predicts, and each group's
        effect is then estimated with no model. A fifth of the rows only train, and are in no group.

        Args:
            n_groups: How many equal groups.
            y0: An untreated outcome.
            quantile: A level.
            statistic: As in `statistic_effect`. With none of these three, it is of the mean.
            relative: Whether rows are sorted by treated/untreated − 1, and that is the effect.
            T0: The base arm.
            T1: The arm that is compared with it.
            alpha: One less the intervals' coverage.

        Returns:
            A row for each `group`, from the lowest prediction up, and a last for the top less the
            bottom. After the usual columns come the covariates' means.
        """
        rows = self._rows("sorted_groups", alpha, relative=relative)
        question = GainQuestion.read(rows.fit, y0, quantile, statistic, T0, T1).single(
            "sorted_groups"
        )
        if positive_count(n_groups, "n_groups") < 2:
            raise ValueError("n_groups=1 leaves nothing to compare. Pass 2 or more.")
        with single_threaded_blas():
            table = sorting.sorted_groups(rows, n_groups, question, relative, alpha)
        return labelled(rows.fit, table, question.is_mean)

    def policy_table(
        self,
        rule: Any,
        statistic: Statistic | None = None,
        cost: Any = 0,
        baseline: Any = None,
        *,
        relative: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The population's outcome under a rule, against another. It needs `cache_values=True`.

        A rule that was chosen by looking at these rows seems better than it is. A `Policy` that was
        learnt from them is therefore valued only on those that did not choose it.

        Args:
            rule: An arm, an arm for each row given to `fit`, or a function from X to arms.
                Of two arms that have names, False is the control and True the other.
            statistic: As in `statistic_effect`. The default is the mean.
            cost: Taken off the outcome of each row that gets any arm but the control; or a dict by
                arm. If low outcomes are the good ones, make it negative.
            baseline: Likewise a rule. The default is the control arm for all.
            relative: Whether the effect is treated/untreated − 1.
            alpha: One less the interval's coverage.

        Returns:
            One row: the rule's `share_treated`, the statistic under the baseline (`untreated`) and
            under the rule (`treated`), then `effect`, `stderr`, `lower` and `upper`.
        """
        rows = self._rows("policy_table", alpha, relative=relative)
        fit, rows = rows.fit, learning.unseen_by(rows, rule, baseline)
        question = GainQuestion.read(fit, None, None, statistic)
        costs = rules.read_costs(cost, fit.schema.arms)
        given = rules.read_rule(rows, rule, "rule")
        base = rules.read_rule(
            rows, fit.schema.arms[0] if baseline is None else baseline, "baseline"
        )
        both = rules.compare_rules(rows, base, given, costs, question)
        if doubt := rules.few_differ(rows, base, given):
            warn(doubt)
        table = rule_table(both, learning.share_treated(rows, given), relative, alpha)
        return labelled(fit, table, question.is_mean)

    def learn_policy(
        self, goal: Any = None, max_depth: int = 2, cost: Any = 0, maximize: bool = True
    ) -> Policy:
        """A shallow tree of rules on X for whom to give which arm. It needs `cache_values=True`.

        Two thirds of the rows choose it, and the rest value it. A split is kept only if it pays in
        cross-validation, so the rule may be one arm for everyone.

        Args:
            goal: `Mean()`, the default; or a `Quantile`, `ShareBelow` or `TailMean` of the whole
                population's outcome.
            max_depth: The most conditions in one rule.
            cost: Of any arm but the control, in the outcome's units; or a dict by arm. It counts
                against the arm whichever way the goal runs.
            maximize: Whether the goal is to be high, or low.
        """
        rows = self._rows("learn_policy", maximize=maximize)
        costs, depth = rules.read_costs(cost, rows.fit.schema.arms), max_depth
        goal = Mean() if goal is None else goal
        return learning.learn_policy(
            rows, goal, positive_count(depth, "max_depth"), costs, maximize
        )

    def share_harmed(
        self,
        margin: float = 0,
        maximize: bool = True,
        *,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Bounds on the share who do worse under `T1` than `T0`. It needs `cache_values=True`.

        They assume nothing about ranks. Covariates that predict the outcome tighten them.

        Args:
            margin: Only a loss of more than this is a harm.
            maximize: Whether high outcomes are the good ones.
            T0: The base arm.
            T1: The arm that is compared with it.
            alpha: One less the interval's coverage.

        Returns:
            One row: the bounds `least` and `most`; `lower` and `upper`, which hold both; and
            `if_ranks_kept`, the share that the fit implies if treatment keeps ranks given X.
        """
        rows = self._rows("share_harmed", alpha, maximize=maximize)
        pair = distinct(rows.fit.schema.arm_pair(T0, T1))
        harmful = pair if maximize else (pair[1], pair[0])
        columns = harm.share_harmed(rows, harmful, finite_number(margin, "margin"), alpha)
        return labelled(rows.fit, pd.DataFrame(columns), of_means=False)

    def _rows(self, call: str, alpha: float = 0.05, **flags: Any) -> TrainingRows:
        critical_value(alpha)
        for name, flag in flags.items():
            one_of(bool(flag) if isinstance(flag, np.bool_) else flag, name, (False, True))
        return TrainingRows.of(self._fitted, call)
