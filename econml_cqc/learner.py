"""`CQCLearner`: the estimator that users construct and fit."""

from collections.abc import Collection
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from econml_cqc._designs.base import Design
from econml_cqc._designs.censored import censored_design
from econml_cqc._designs.unconfounded import Unconfounded
from econml_cqc._fitting.score import score
from econml_cqc._numeric.parallel import single_threaded_blas
from econml_cqc._queries.asking import Bounds
from econml_cqc._queries.attrition import attrition_bounds
from econml_cqc._queries.estimator import BaseCQC


class CQCLearner(BaseCQC):
    """Doubly robust estimator of the conditional quantile comparator,

        g(y0 | x) = F1⁻¹(F0(y0 | x) | x),

    the treated outcome that holds the same rank as the untreated outcome y0, among people like x.

    Args:
        model_propensity: `"auto"`, or a classifier, pipeline or search, or a list to choose from.
            In an experiment, the treated share or a dict of each arm's; the split is then checked.
        model_distribution: `"auto"`, `"kernel"`, one of EconML's names, a regressor, a quantile
            regressor or forest, an object with `predict_quantiles` or `predict_cdf`, or a list to
            choose from. With `event`: `"auto"`, or a model of scikit-survival or lifelines. For a
            binary Y, also a classifier.
        model_censoring: With `event`, the model of the censoring time: `"auto"`, a model of
            scikit-survival or lifelines, or a list to choose from.
        horizon: With `event`, the last time with an answer. `"auto"` is the last at which a tenth
            of each arm would still be followed.
        model_final: The form of g: `"auto"`, `"shift"`, `"linear"`, `"spline"`, `"fourier"`,
            `"mlp"`, `"boosting"`, an object from `econml_cqc.models`, your own, or a list to
            choose from by held-out loss.
        featurizer: A transformer of X, whose output g sees in place of X.
        interval_basis: The functions of X along which an interval allows for the surface's error:
            `"auto"`, `"linear"`, a number of spline terms for each column, or a transformer of X.
            Fewer terms give narrower intervals, and assume more.
        gradient: `"dr"`, or `"ipw"` to leave the distribution models out of the loss.
        solver: `"auto"`, `"adam"`, `"gd"`, `"projected_sgd"`, or an object from
            `econml_cqc.solvers`.
        y0_sampler: Where g is fitted: `"auto"`, `"conditional"`, `"unconditional"`, `"uniform"`,
            or `function(X, n_points, rng)` that returns shape (len(X), n_points).
        weighting: `"auto"` or `"overlap"` weighs rows by π(1 − π) given X; `None` does not.
        penalty: `"auto"`, or a ridge on the standardised scale. 0 also lifts the barrier that
            keeps g within reach of the treated outcomes.
        min_propensity: `"auto"`, or the floor to which propensities are raised.
        population: Whose distributions are compared: `"all"`, `"treated"`, `"untreated"`, or
            `"overlap"` for those who could have had either arm. Of two arms, the treated one is
            the later in `arms_`.
        cv: `"auto"`, a number of folds, a splitter, or a list of (train, test) rows. `"split"`
            fits the nuisances on one half and g on the other.
        fold_agg: `"pool"` fits one g to all folds; `"average"` fits one to each and averages.
        allow_missing: Whether W, and only W, may hold missing values.
        missing_outcomes: What NaN in Y means: `"refuse"`, or `"at_random"` to adjust for it, which
            assumes that being missing is unrelated to the outcome given the arm, X and W.
        model_missing: The model of the chance that Y is missing, in any form of classifier that
            `model_propensity` takes. A copy is fitted in each arm.
        categories: `"auto"`, or the arms in order, control first.
        mc_iters: How many times to repeat the split and the choice of nuisance models. `"auto"`
            repeats them until the seed hardly matters; `None` is once.
        mc_agg: `"mean"` or `"median"`, of the repetitions' nuisances.
        random_state: Fixes every result, those of the sub-models included.
        use_ray: Whether folds and bootstrap draws run as Ray tasks.
        ray_remote_func_options: Options for those tasks.
        n_jobs: Threads, or processes for the bootstrap. -1 is every core, or this worker's share.
        verbose: Whether to show progress bars.

    Examples:
        >>> from econml_cqc import CQCLearner, datasets
        >>> data = datasets.make("doubling", n=4000, random_state=0)
        >>> learner = CQCLearner(random_state=0).fit(data.Y, data.T, X=data.X)
        >>> learner.comparator([[0.5]], y0=[-1.0, 1.0]).round()
        array([-2.,  2.])
    """

    _design: Design = Unconfounded()
    _dowhy_wrapper: ClassVar[type]  # set by `dowhy_plugin`, which is built on this module
    # Learners that were stored before these were arguments fall back on them.
    model_censoring: Any = "auto"
    horizon: float | str = "auto"

    def __init__(
        self,
        *,
        model_propensity: Any = "auto",
        model_distribution: Any = "auto",
        model_censoring: Any = "auto",
        horizon: float | str = "auto",
        model_final: Any = "auto",
        featurizer: Any = None,
        gradient: str = "dr",
        interval_basis: Any = "auto",
        solver: Any = "auto",
        y0_sampler: Any = "auto",
        weighting: str | None = "auto",
        penalty: float | str = "auto",
        min_propensity: float | str = "auto",
        population: str = "all",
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
        self.model_distribution = model_distribution
        self.model_censoring = model_censoring
        self.horizon = horizon
        self.model_final = model_final
        self.featurizer = featurizer
        self.gradient = gradient
        self.interval_basis = interval_basis
        self.solver = solver
        self.y0_sampler = y0_sampler
        self.weighting = weighting
        self.penalty = penalty
        self.min_propensity = min_propensity
        self.population = population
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
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        event: Any = None,
        cache_values: bool = False,
        inference: Any = "auto",
    ) -> "CQCLearner":
        """Fit the nuisances out of fold, then g. If this fails, an earlier fit stays as it was.

        Args:
            Y: (n,) outcomes.
            T: (n,) arms.
            X: (n, dx) covariates that the effect may vary with. They are adjusted for too.
            W: (n, dw) covariates that are only adjusted for.
            sample_weight: (n,) sampling weights. Only their ratios matter.
            groups: (n,) clusters. Folds keep them whole, and errors allow for them.
            event: (n,) for censored times: 1 or True where the event was seen at Y, and 0 or False
                where the row was censored then.
            cache_values: Whether to keep the rows, for `refit_final` and `effect_bounds`.
            inference: `"auto"` for intervals from the doubly robust scores, with no refits;
                `"bootstrap"` for 100 refits; EconML's `BootstrapInference(n_bootstrap_samples=...)`
                for another number; or `None` for no intervals.
        """
        rows = {"Y": Y, "T": T, "X": X, "W": W, "sample_weight": sample_weight, "groups": groups}
        rows |= {} if event is None else {"event": event}
        return self._fit_rows(rows, self._design_for(rows), cache_values, inference)

    def _design_for(self, arguments: Collection[str]) -> Design:
        if "event" in arguments:
            return censored_design(self.horizon, self.model_censoring, self.gradient)
        for name in ("horizon", "model_censoring"):
            if not (isinstance(value := getattr(self, name), str) and value == "auto"):
                raise ValueError(
                    f"{name}={value!r} is for censored times, but no event was given. Pass "
                    f"fit(..., event=...), or leave {name} at 'auto'."
                )
        return self._design

    @property
    def horizon_(self) -> float:
        """The last time with an answer, to which means are restricted. Infinite with no `event`."""
        return self._fitted.diagnostics.horizon or np.inf

    def attrition_bounds(
        self,
        quantile: ArrayLike | None = None,
        alpha: float | None = None,
        *,
        T0: Any = None,
        T1: Any = None,
    ) -> Bounds:
        """Lee's bounds, (lower, upper), on the effect among those whose outcome would be seen in
        either arm. They hold whatever makes outcomes go missing, if the treatment moves that in
        the same direction for everyone.

        Args:
            quantile: Levels. With none, the bounds are on the mean.
            alpha: If given, the result is an interval that covers that effect with chance
                1 − alpha. Otherwise it holds no sampling error.
            T0: The base arm.
            T1: The arm that is compared with it.

        Returns:
            Two numbers, or two arrays as long as `quantile`.
        """
        return attrition_bounds(self._fitted, quantile, alpha, T0, T1)

    def score(
        self,
        Y: Any,
        T: Any,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        *,
        event: Any = None,
    ) -> float:
        """The doubly robust loss of g on these rows, in the outcome's units; lower is better.

        Its level means nothing. Compare fits that differ only in their final stage.

        scikit-learn's searches maximise `score`, so by default they would pick the worst model.
        Pass a list as `model_final` instead, or give the search a `scoring` that negates this.
        """
        fit, extras = self._fitted, {} if event is None else {"event": event}
        if bool(extras) != np.isfinite(self.horizon_):
            raise ValueError(
                "event was given to "
                f"{'score, but not to fit' if extras else 'fit, but not to score'}. Pass it to "
                "both, or to neither."
            )
        with single_threaded_blas():
            rows = {"Y": Y, "T": T, "X": X, "W": W, "sample_weight": sample_weight, **extras}
            return score(fit, fit.design.read_new(rows, fit.schema).rescaled())

    @property
    def dowhy(self) -> Any:
        """This learner behind a DoWhy model: `learner.dowhy.fit(Y, T, X=X, W=W)`."""
        return self._dowhy_wrapper(self)
