"""Results as tidy tables."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from econml_cqc._inference.answers import critical_value
from econml_cqc._queries import tabulating
from econml_cqc._queries.asking import ask
from econml_cqc._queries.gains.calls import Gains
from econml_cqc.statistics import Distribution

_DEFAULT_LEVELS = np.arange(1, 20) / 20


class Tables(Gains):
    """Each row of X is crossed with every value, and leads its rows of the table.

    With no X a table is about the whole population, even after a fit with X. `T0` and `T1` are as
    in `effect`. Intervals cover 1 − `alpha`, and `stderr` is the width of the 95% one over 3.92;
    both are NaN for a fit that has no intervals. Effects compare distributions: they are one
    person's effect only if treatment keeps ranks.

    With `relative=True`, `effect` and its interval are of treated/untreated − 1: the lift, or the
    risk ratio less 1. Where the untreated value may be 0, the interval is unbounded.
    """

    def effect_table(
        self,
        X: Any = None,
        *,
        y0: ArrayLike | None = None,
        quantile: ArrayLike | None = None,
        uniform: bool = False,
        model_free: bool = False,
        relative: bool = False,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """`effect`, with the two outcomes that it compares and its interval.

        Args:
            X: Rows of the effect modifiers.
            y0: Untreated outcomes. The `quantile` column then holds their ranks.
            quantile: Levels. With neither, the table is of means, and `quantile` is NaN.
            uniform: Whether the intervals hold in every row at once.
            model_free: Whether to invert the doubly robust CDFs whatever `model_final` is. Rows of
                X that are not in a cell of discrete values with enough data then get NaN.
            relative: Whether the effect is treated/untreated − 1.
            T0: The base arm.
            T1: The arm that is compared with it.
            alpha: One less the intervals' coverage.

        Returns:
            X's columns, `quantile`, `untreated`, `treated`, `effect`, `stderr`, `lower`, `upper`.
        """
        fit = tabulating.on_scale(self._fitted, relative)
        values = tabulating.grids(y0=y0, quantile=quantile)
        critical_value(alpha)
        query = ask(fit, X, **values, T0=T0, T1=T1, tabulated=True).query
        if model_free and query.answered_by == "fit":
            query = replace(query, answered_by="cells" if X is not None else "everyone")
        columns = tabulating.of_effects(fit, query, alpha, uniform)
        return tabulating.led_by_rows(fit, query, columns, query.kind == "mean")

    def statistic_effect(
        self,
        statistic: Callable[[Distribution], float],
        X: Any = None,
        *,
        relative: bool = False,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """A statistic of each arm's distribution, and their difference.

        Args:
            statistic: An object from `econml_cqc.statistics`, or your own function of a
                `Distribution`, which is called for each of about 2,000 draws.
            X: Rows of the effect modifiers.
            relative: Whether the effect is treated/untreated − 1.
            T0: The base arm.
            T1: The arm that is compared with it.
            alpha: One less the intervals' coverage.

        Returns:
            X's columns, `untreated`, `treated`, `effect`, `stderr`, `lower` and `upper`.
        """
        fit = tabulating.on_scale(self._fitted, relative)
        critical_value(alpha)
        same = tabulating.as_query(statistic)
        asked, sides = tabulating.grids(**same or {}), () if same is None else (0, 1)
        query = ask(fit, X, **asked, T0=T0, T1=T1, tabulated=True, sides=sides).query
        if same is not None:
            columns = tabulating.of_effects(fit, query, alpha, uniform=False)
            del columns["quantile"]
        else:
            columns = tabulating.of_statistic(fit, query, statistic, alpha)
        return tabulating.led_by_rows(fit, query, columns, same == {})

    def contrast(
        self,
        first: Mapping[str, Any],
        second: Mapping[str, Any],
        *,
        relative: bool = False,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The first effect less the second, such as men's less women's, or the top's less the
        bottom's.

        Args:
            first: Arguments of `effect`, such as `{"X": {"sex": ["f"]}, "quantile": 0.5}`; or in
                place of `y0` and `quantile`, a `statistic`.
            second: Likewise. The two have as many effects as each other, or one of them has one.
            relative: Whether the two effects are lifts, so that the result is their difference.
            T0: The base arm, where `first` or `second` names none.
            T1: Likewise the arm that is compared with it.
            alpha: One less the intervals' coverage.

        Returns:
            `effect`, `stderr`, `lower` and `upper`, with a row for each pair of effects.
        """
        fit, sides, queries = tabulating.on_scale(self._fitted, relative), [], []
        critical_value(alpha)
        for name, given in (("first", first), ("second", second)):
            sides.append(tabulating.contrast_arguments(name, given, T0, T1))
            asked = {key: value for key, value in sides[-1].items() if key != "statistic"}
            needed = () if "statistic" in sides[-1] else (0, 1)
            queries.append(ask(fit, **asked, tabulated=True, sides=needed).query)
        tabulating.refuse_contrast_in_unfitted(fit, sides[0]["X"], sides[1]["X"])
        statistics = [side.get("statistic") for side in sides]
        columns = tabulating.of_contrast(fit, queries, statistics, alpha)
        of_means = any(
            q.kind == "mean" and "statistic" not in s for q, s in zip(queries, sides, strict=True)
        )
        return tabulating.labelled(fit, pd.DataFrame(columns), of_means)

    def distribution_table(
        self,
        X: Any = None,
        *,
        y: ArrayLike | None = None,
        quantile: ArrayLike | None = None,
        uniform: bool = False,
        T0: Any = None,
        T1: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The distribution that the outcome would have in each arm.

        Args:
            X: Rows of the effect modifiers.
            y: Outcomes at which to give the CDF, with bounds on it.
            quantile: Levels at which to give the outcome, with bounds on it. The default is
                0.05, 0.1, ..., 0.95.
            uniform: Whether the intervals hold in every row at once.
            T0: The base arm. With neither this nor `T1`, a fit for everyone gives all its arms.
            T1: The other arm.
            alpha: One less the intervals' coverage.

        Returns:
            X's columns, `arm`, `y`, `cdf`, `lower` and `upper`.
        """
        fit = self._fitted
        critical_value(alpha)
        if y is not None and quantile is not None:
            raise ValueError("Both y and quantile were given. Ask at one of them, or at neither.")
        quantile = _DEFAULT_LEVELS if y is None and quantile is None else quantile
        values = tabulating.grids(y=y, quantile=quantile)
        query = ask(fit, X, None, values.get("quantile"), T0, T1, tabulated=True, sides=()).query
        if y is not None:
            outcomes = np.broadcast_to(values["y"], (len(query.values), values["y"].size))
            query = replace(query, kind="y0", values=outcomes)
        pairs = [query.pair]
        if T0 is None and T1 is None and fit.options.population == "all":
            pairs = [(0, arm) for arm in range(1, len(fit.schema.arms))]
        columns = tabulating.of_distributions(fit, query, pairs, alpha, uniform)
        return tabulating.led_by_rows(fit, query, columns)
