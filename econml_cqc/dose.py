"""`CQCDose`: the comparator between any two doses of a continuous treatment."""

import copy
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from econml_cqc._designs.base import Design
from econml_cqc._designs.dose_response import DoseResponse
from econml_cqc._inference.answers import critical_value
from econml_cqc._inference.hypotheses import HypothesisTest
from econml_cqc._inputs.doses import read_doses
from econml_cqc._queries import dose_tables, tabulating
from econml_cqc._queries.asking import ask, warn_of_doubt
from econml_cqc._queries.dose_estimator import BaseDoseCQC
from econml_cqc.exceptions import warn
from econml_cqc.statistics import Distribution


class CQCDose(BaseDoseCQC):
    """The conditional quantile comparator of a continuous treatment,

        g(y0 | x) = F⁻¹(F(y0 | T0, x) | T1, x),

    which is what the outcome y0 at the dose T0 becomes at the dose T1; and the dose-response curve
    of any quantile or statistic.

    The dose must be as good as random given X and W, and each dose compared must be plausible for
    everyone. Where it is not, use `CQCShift`. The queries, and the arguments that are not listed
    here, are those of `CQCLearner`. `T0` and `T1` are doses, one for all rows or one for each, and
    as in EconML they default to 0 and 1. `arms_` holds the dose's quartiles, which `ate_`,
    `summary`, the tests and the plots compare unless they are told otherwise.

    Args:
        model_propensity: `"auto"`, or a classifier. Its classes are narrow bins of the dose.
        model_distribution: The one model of the outcome. Its columns are X, W and then the dose.
        interval_basis: As for `CQCLearner`. A number sets the dose's terms too.
        min_propensity: `"auto"`, or a floor: no density ratio passes 1/(2·min_propensity).

    Examples:
        >>> import numpy as np
        >>> from econml_cqc import CQCDose
        >>> w, e, noise = np.random.default_rng(0).normal(size=(3, 4000))
        >>> dose = w / 2 + e
        >>> fit = CQCDose(random_state=0).fit(w + 2 * dose**2 + noise, dose, W=w)
        >>> fit.comparator(y0=1.0, T0=0, T1=1).round()
        array([3.])
    """

    _fixed = {
        "model_final": "auto",
        "featurizer": None,
        "gradient": "dr",
        "solver": "auto",
        "y0_sampler": "auto",
        "weighting": None,
        "penalty": "auto",
        "population": "all",
        "fold_agg": "pool",
    }

    def __init__(
        self,
        *,
        model_propensity: Any = "auto",
        model_distribution: Any = "auto",
        interval_basis: Any = "auto",
        min_propensity: float | str = "auto",
        cv: Any = "auto",
        allow_missing: bool = False,
        mc_iters: int | str | None = "auto",
        mc_agg: str = "mean",
        random_state: Any = None,
        use_ray: bool = False,
        ray_remote_func_options: dict | None = None,
        n_jobs: int | None = -1,
        verbose: int = 0,
    ) -> None:
        self.model_propensity = model_propensity
        self.model_distribution = model_distribution
        self.interval_basis = interval_basis
        self.min_propensity = min_propensity
        self.cv = cv
        self.allow_missing = allow_missing
        self.mc_iters = mc_iters
        self.mc_agg = mc_agg
        self.random_state = random_state
        self.use_ray = use_ray
        self.ray_remote_func_options = ray_remote_func_options
        self.n_jobs = n_jobs
        self.verbose = verbose

    def dose_table(
        self,
        doses: ArrayLike,
        X: Any = None,
        *,
        quantile: ArrayLike | None = None,
        statistic: Callable[[Distribution], float] | None = None,
        uniform: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The dose-response curve: what the outcome would be if everyone had each dose.

        Args:
            doses: Each is crossed with every row of X, and every level.
            X: Rows of the effect modifiers. With none, the table is about the whole population.
            quantile: Levels of the outcome.
            statistic: In their place, as for `statistic_effect`. With neither, it is the mean.
            uniform: Whether the intervals hold in every row at once.
            alpha: One less the intervals' coverage.

        Returns:
            X's columns, `dose`, any `quantile`, `value`, `stderr`, `lower` and `upper`.
        """
        fit, doses, asked = self._fitted, read_doses(doses, "doses"), {"quantile": quantile}
        critical_value(alpha)
        if quantile is not None and statistic is not None:
            raise ValueError("Both quantile and statistic were given. Ask for one, or for neither.")
        if statistic is not None and (same := tabulating.as_query(statistic)) is not None:
            asked, statistic = dict(same), None
        query = ask(fit, X, **tabulating.grids(**asked), tabulated=True, checked=False).query
        n_rows = len(query.values)
        query = query.rows(np.repeat(np.arange(n_rows), len(doses)))
        query = replace(query, doses=np.tile(doses, (2, n_rows)).T)
        warn_of_doubt(fit, query)
        measure = None if statistic is None else tabulating.measure_of(fit, query, statistic)
        columns = {"dose": np.repeat(np.tile(doses, n_rows), query.values.shape[1])}
        columns |= {} if quantile is None else {"quantile": query.values}
        columns |= dose_tables.of_curve(fit, query, measure, alpha, uniform)
        return tabulating.led_by_rows(fit, replace(query, doses=None), columns)

    def overlap_table(self) -> pd.DataFrame:
        """How far the data bear out each dose, in the narrow bins that the weights use.

        Returns:
            For each bin: its mean `dose`, and the doses that it runs `from` and `to`; its `rows`;
            its `effective_rows` after weighting; and `implausible`, the share of everyone who is
            less than a twentieth as likely to have it as the average row.
        """
        report: Any = self._fitted.report
        ends = np.r_[report.bins.span[0], report.bins.edges, report.bins.span[1]]
        columns = {"dose": report.bins.centres, "from": ends[:-1], "to": ends[1:]}
        columns |= {
            "rows": report.rows.round().astype(int),
            "effective_rows": report.effective_rows,
        }
        return pd.DataFrame(columns | {"implausible": report.implausible[0]})

    def test_hypothesis(self, name: str, *, T0: Any = None, T1: Any = None) -> HypothesisTest:
        """As for `CQCLearner`, between two doses. They default to `arms_`."""
        between = self._between(T0, T1)
        fit, (first, second) = between._fitted, between.arms_
        if (
            not fit.design.bins.span[0]
            <= min(first, second)
            <= max(first, second)
            <= fit.design.bins.span[1]
        ):
            raise ValueError(f"T0={first:g} or T1={second:g} lies outside the doses seen.")
        if message := fit.report.doubt(np.array([between.arms_]), np.empty((1, 0))):
            warn(message, stacklevel=3)
        test = BaseDoseCQC.test_hypothesis(between, name)
        return replace(test, untested=test.untested or f"doses other than {first:g} and {second:g}")

    def _between(self, T0: Any, T1: Any) -> Any:
        fit: Any = self._fitted
        given = (
            np.unique(read_doses(default if dose is None else dose, name))
            for name, dose, default in zip(("T0", "T1"), (T0, T1), self.arms_, strict=True)
        )
        doses = tuple(np.concatenate(list(given)).tolist())
        if len(doses) != 2 or doses[0] == doses[1]:
            raise ValueError(f"T0={T0!r} and T1={T1!r} must be two different doses, one each.")
        between, comparator = copy.copy(self), fit.answers.comparators[0, 1].between(doses)
        refits = [{(0, 1): refit[0, 1].between(doses)} for refit in fit.answers.refits]
        answers = replace(fit.answers, comparators={(0, 1): comparator}, refits=refits)
        average = answers.average((0, 1))
        between._fit = replace(
            fit,
            design=replace(fit.design, compared=doses),
            ate=average.estimate,
            ate_stderr=average.stderr(),
            schema=replace(fit.schema, arms=doses, defaults=doses),
            answers=answers,
        )
        return between

    def _against_control(self, X: Any) -> NoReturn:
        raise ValueError(
            "A dose has no control arm, and its effect need not be a slope. Use effect(X, T0=..., "
            "T1=...), or dose_table."
        )

    def _design_for(self, arguments: Collection[str]) -> Design:
        return DoseResponse()
