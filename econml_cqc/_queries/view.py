"""The effect at one y0 or one quantile, as a plain CATE estimator."""

from typing import Any, NoReturn

import numpy as np

from econml_cqc._fitting.pipeline import Fit
from econml_cqc._inputs import broadcast_query
from econml_cqc._nuisance.econml_private import NormalInferenceResults, PopulationSummaryResults
from econml_cqc._queries.asking import Bounds
from econml_cqc._queries.marginal import MarginalEffects
from econml_cqc._stored.format import Stored


class EffectAt(Stored, MarginalEffects):
    """What `CQCLearner.at` returns: EconML's queries, with y0 or the quantile fixed.

    It keeps the fit that it was made from, even if the learner is refitted.
    """

    def __init__(self, learner: Any, y0: Any, quantile: Any) -> None:
        point = {k: v for k, v in (("y0", y0), ("quantile", quantile)) if v is not None}
        if len(point) != 1 or np.ndim(*point.values()) != 0:
            raise ValueError(
                f"at(y0={y0!r}, quantile={quantile!r}) needs a single number for exactly one of "
                "the two."
            )
        self._at = {k: float(broadcast_query(v, 1, k)[0][0, 0]) for k, v in point.items()}
        self._learner = learner

    @property
    def _fitted(self) -> Fit:
        return self._learner._fitted

    @property
    def _point(self) -> dict[str, float]:
        return self._at

    def __repr__(self) -> str:
        ((name, value),) = self._at.items()
        return f"{self._learner!r}.at({name}={value:g})"

    def fit(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError("A view cannot be fitted. Fit the CQCLearner, then call at() again.")

    def effect(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> np.ndarray:
        return self._learner.effect(X, T0=T0, T1=T1, **self._at)

    def effect_interval(
        self, X: Any = None, *, T0: Any = None, T1: Any = None, alpha: float = 0.05
    ) -> Bounds:
        return self._learner.effect_interval(X, T0=T0, T1=T1, alpha=alpha, **self._at)

    def effect_inference(
        self, X: Any = None, *, T0: Any = None, T1: Any = None
    ) -> NormalInferenceResults:
        return self._learner.effect_inference(X, T0=T0, T1=T1, **self._at)

    def ate(self, X: Any = None, *, T0: Any = None, T1: Any = None) -> float:
        return self._learner.ate(X, T0=T0, T1=T1, **self._at)

    def ate_interval(
        self, X: Any = None, *, T0: Any = None, T1: Any = None, alpha: float = 0.05
    ) -> Bounds:
        return self._learner.ate_interval(X, T0=T0, T1=T1, alpha=alpha, **self._at)

    def ate_inference(
        self, X: Any = None, *, T0: Any = None, T1: Any = None
    ) -> PopulationSummaryResults:
        return self._learner.ate_inference(X, T0=T0, T1=T1, **self._at)
