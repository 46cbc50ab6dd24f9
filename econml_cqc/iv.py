"""`CQCIV`: the comparator for those whom a binary instrument moves into treatment."""

from collections.abc import Collection
from typing import Any, cast

import pandas as pd

from econml_cqc._designs.complier_report import ComplierReport
from econml_cqc._designs.instrument import Instrument
from econml_cqc._designs.options import Stream, assignment_setting, classifier_setting
from econml_cqc._inference.instrument_test import check_probabilities
from econml_cqc._queries.estimator import BaseCQC


class CQCIV(BaseCQC):
    """The conditional quantile comparator of the compliers, who take a binary treatment if and only
    if a binary instrument leads them to.

    The instrument must be as good as random given X and W, act on Y only through T, and move nobody
    out of treatment. Every result is about the compliers. The queries, and the arguments that are
    not listed here, are those of `CQCLearner`.

    Args:
        model_instrument: The model of P(Z | X, W), in any form that `model_propensity` takes.
        model_propensity: The model of P(T | Z, X, W). A copy is fitted at each value of Z.
        model_distribution: The model of the outcome. A copy is fitted in each cell of Z and T.
        min_propensity: `"auto"`, or the floor to which the chance of each value of Z is raised.

    Examples:
        >>> import numpy as np
        >>> from econml_cqc import CQCIV
        >>> rng = np.random.default_rng(0)
        >>> offer, eager = rng.random(8000) < 0.5, rng.normal(size=8000)
        >>> T = offer & (eager > -1)
        >>> fit = CQCIV(random_state=0).fit(eager + 2 * T, T, Z=offer)
        >>> fit.effect(quantile=0.5).round(), round(fit.complier_share_, 1)
        (array([2.]), 0.8)
    """

    _fixed = {"gradient": "dr", "weighting": None, "population": "all"}

    def __init__(
        self,
        *,
        model_instrument: Any = "auto",
        model_propensity: Any = "auto",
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
        missing_outcomes: str = "refuse",
        model_missing: Any = "auto",
        categories: Any = "auto",
        mc_iters: int | str | None = "auto",
        mc_agg: str = "mean",
        random_state: Any = None,
        use_ray: bool = False,
        ray_remote_func_options: dict | None = None,
        n_jobs: int | None = -1,
        verbose: int = 0,
    ) -> None:
        self.model_instrument = model_instrument
        self.model_propensity = model_propensity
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
        self.missing_outcomes = missing_outcomes
        self.model_missing = model_missing
        self.categories = categories
        self.mc_iters = mc_iters
        self.mc_agg = mc_agg
        self.random_state = random_state
        self.use_ray = use_ray
        self.ray_remote_func_options = ray_remote_func_options
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(
        self,
        Y: Any,
        T: Any,
        *,
        Z: Any,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        cache_values: bool = False,
        inference: Any = "auto",
    ) -> "CQCIV":
        """As `CQCLearner.fit`. `Z`, (n,), has two values, in either order."""
        rows = {"Y": Y, "T": T, "X": X, "W": W, "sample_weight": sample_weight, "groups": groups}
        rows |= {"Z": Z}
        return self._fit_rows(rows, self._design_for(rows), cache_values, inference)

    def _design_for(self, arguments: Collection[str]) -> Instrument:
        classifier_setting(self.model_propensity, "model_propensity")  # uptake is never known
        return Instrument(assignment_setting(self.model_instrument, "model_instrument"))

    @property
    def complier_share_(self) -> float:
        """The share of the population that the instrument moves into treatment."""
        return self._report.share

    @property
    def first_stage_f_(self) -> float:
        """The square of that share's z-score. Below 23.1 the instrument is called weak."""
        return self._report.first_stage**2

    def instrument_table(self) -> pd.DataFrame:
        """Kitagawa's test of the instrument: no set of outcomes may have a negative probability
        among the compliers. Passing it does not show that the instrument is valid.

        Returns:
            A row for each set, with the clearest violation first. A set holds the outcomes in `arm`
            from `from_rank` to `to_rank` of those who are in that arm whatever the instrument:
            of all of them, or of those with the row's own covariates (`given_covariates`).
            `probability` has its `stderr`, and a `p_value` that allows for all the sets.
        """
        return check_probabilities(self._report, self.arms_, self._fitted.options.rng(Stream.TESTS))

    @property
    def _report(self) -> ComplierReport:
        return cast(ComplierReport, self._fitted.report)
