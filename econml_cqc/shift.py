"""`CQCShift`: what would become of the outcome if everyone's dose moved."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from econml_cqc._designs.base import Design
from econml_cqc._designs.shift import shift_design
from econml_cqc._queries.dose_estimator import BaseDoseCQC

_FIGURES = (
    "share_moved",
    "share_held",
    "mean_shift",
    "mean_ratio",
    "effective_rows",
    "share_unmatched",
)


class CQCShift(BaseDoseCQC):
    """The conditional quantile comparator of a shift in a continuous treatment (Díaz and van der
    Laan, 2012): g(y0 | x) is what today's outcome y0 becomes if the doses move.

    The dose must be as good as random given X and W. Rows like each one must sometimes have the
    dose that it moves to, which asks much less than `CQCDose` does. The arms are `"observed"` and
    `"shifted"`. The queries, and the arguments that are not listed here, are those of `CQCLearner`.

    Args:
        shift: The amount that is added to every dose; or `function(dose, covariates)`, which
            returns the new doses. It gets X and W together, as a frame if they have names, and
            must treat each row by itself.
        dose_range: (least, greatest). A row that would move past either stays as it is. The
            default, and the widest, is the range of the doses seen.
        model_propensity: `"auto"`, or a classifier. Its classes are narrow bins of the dose.
        model_distribution: The one model of the outcome. Its columns are X, W and then the dose.
        min_propensity: `"auto"`, or a floor: no density ratio passes 1/(2·min_propensity).

    Examples:
        >>> import numpy as np
        >>> from econml_cqc import CQCShift
        >>> w, e, noise = np.random.default_rng(0).normal(size=(3, 4000))
        >>> dose = w + e
        >>> fit = CQCShift(shift=0.5, random_state=0).fit(w + 2 * dose + noise, dose, W=w)
        >>> fit.effect(quantile=0.5).round()
        array([1.])
    """

    _fixed = {"gradient": "dr", "weighting": None, "population": "all"}

    def __init__(
        self,
        shift: Any = None,
        *,
        dose_range: tuple[float | None, float | None] | None = None,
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
        mc_iters: int | str | None = "auto",
        mc_agg: str = "mean",
        random_state: Any = None,
        use_ray: bool = False,
        ray_remote_func_options: dict | None = None,
        n_jobs: int | None = -1,
        verbose: int = 0,
    ) -> None:
        self.shift = shift
        self.dose_range = dose_range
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
        self.mc_iters = mc_iters
        self.mc_agg = mc_agg
        self.random_state = random_state
        self.use_ray = use_ray
        self.ray_remote_func_options = ray_remote_func_options
        self.n_jobs = n_jobs
        self.verbose = verbose

    def overlap(self) -> pd.Series:
        """How far the data bear the shift out.

        Returns:
            `share_moved`; `share_held`, which stays so as not to leave `dose_range`; `mean_shift`,
            over all rows; `mean_ratio`, of the density ratio, which should be near 1;
            `effective_rows`, under that ratio; and `share_unmatched`, which moves to doses that
            rows like it hardly ever have.
        """
        report = self._fitted.report
        return pd.Series({name: getattr(report, name) for name in _FIGURES})

    def _design_for(self, arguments: Collection[str]) -> Design:
        return shift_design(self.shift, self.dose_range)
