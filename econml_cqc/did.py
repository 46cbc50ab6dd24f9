"""`CQCDiD`: changes-in-changes, for two groups that are seen before and after."""

from typing import Any

from econml_cqc._designs.changes import ChangesInChanges
from econml_cqc._queries.estimator import BaseCQC
from econml_cqc._queries.ties import TieBounds


class CQCDiD(TieBounds, BaseCQC):
    """The conditional quantile comparator of the treated group after its treatment, by
    changes-in-changes (Athey and Imbens, 2006).

    Given X and W, time must act on the untreated outcome by an increasing map that is the same in
    both groups, and each group's make-up must stay as it was. The queries, and the arguments that
    are not listed here, are those of `CQCLearner`.

    Args:
        model_propensity: The model of P(T | X, W).
        model_period: The model of P(post | T, X, W), in any form that `model_propensity` takes. A
            copy is fitted in each group.
        model_distribution: The model of the outcome. A copy is fitted in each of the four cells.
        min_propensity: `"auto"`, or the floor for the chance of a cell that holds half the rows.

    Examples:
        >>> import numpy as np
        >>> from econml_cqc import CQCDiD
        >>> rng = np.random.default_rng(0)
        >>> T, post = rng.random((2, 8000)) < 0.5
        >>> before = rng.normal(size=8000) + T / 2
        >>> Y = np.where(post, np.exp(before / 2) + 2 * T, before)
        >>> CQCDiD(random_state=0).fit(Y, T, post=post).effect(quantile=0.5).round()
        array([2.])
    """

    _fixed = {"gradient": "dr", "weighting": None, "population": "treated"}
    model_period: Any = "auto"  # for fits that were stored before it was an argument

    _design = ChangesInChanges()

    def __init__(
        self,
        *,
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
        post: Any,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        cache_values: bool = False,
        inference: Any = "auto",
    ) -> "CQCDiD":
        """As `CQCLearner.fit`, on rows in long form.

        `T` marks the group that gets treated, in both periods. `post`, (n,), is 1 or True after the
        treatment starts. In a panel, `groups` holds each row's unit, or a cluster of units.
        """
        rows = {"Y": Y, "T": T, "X": X, "W": W, "sample_weight": sample_weight, "groups": groups}
        return self._fit_rows(rows | {"post": post}, self._design, cache_values, inference)
