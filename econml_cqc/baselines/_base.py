"""What every baseline shares: the learner's inputs and shapes, and its distribution models."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from econml_cqc._inputs import Dataset, broadcast_query, check_aligned, check_training_data
from econml_cqc._nuisance.crossfit import covariates_of
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._nuisance.supplied import supplied_distribution
from econml_cqc._numeric.arrays import winsorise_outliers
from econml_cqc._numeric.parallel import single_threaded_blas
from econml_cqc._stored.format import Stored
from econml_cqc.exceptions import warn
from econml_cqc.nuisance.kernel import KernelDistribution

Fitted = TypeVar("Fitted", bound="Baseline")


@dataclass(frozen=True)
class BaselineQuery:
    modifiers: np.ndarray
    values: np.ndarray
    """(n, m): y0 or the quantile."""
    shape: tuple[int, ...]
    base: int
    target: int


def standard_scale(outcome: np.ndarray) -> OutcomeScale:
    """Tables are single precision, so they hold standardised outcomes. Ties stay whole."""
    none = np.zeros(0)
    spread = float(winsorise_outliers(outcome).std()) or 1.0
    return OutcomeScale(float(np.median(outcome)), spread, none, none, none, none > 0)


def fit_distribution(model: Any, data: Dataset, arm: int, scale: OutcomeScale, seed: int) -> Any:
    """`model_distribution` fitted on one arm's rows, as an adapter that gives quantile tables."""
    if isinstance(model, str) and model == "kernel":
        model = KernelDistribution()
    if not (hasattr(model, "fit") or hasattr(model, "for_arm")):
        raise ValueError(
            f'model_distribution={model!r} is not valid for a baseline. Pass "kernel", or one '
            "model object, such as KnownDistribution or a quantile forest."
        )
    rows = data.arm == arm
    outcome = (data.outcome[rows] - scale.centre) / scale.scale
    adapter = supplied_distribution(model, arm, scale, seed, data.columns)
    cluster = None if data.cluster is None else data.cluster[rows]
    return adapter.fitted(covariates_of(data)[rows], outcome, data.weight[rows], cluster)


class Baseline(Stored, BaseEstimator):
    categories: Any
    random_state: Any
    _takes_controls = False

    def fit(
        self: Fitted,
        Y: Any,
        T: Any,
        *,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        cache_values: bool = False,
        inference: Any = "auto",
    ) -> Fitted:
        """Fit, with the arguments of `CQCLearner.fit`.

        `cache_values` changes nothing, as a kernel smoother always keeps its rows.
        """
        name = type(self).__name__
        if inference not in ("auto", None):
            raise ValueError(
                f"inference={inference!r} is not available: {name} has no intervals. Leave it "
                "out, or use CQCLearner."
            )
        data, schema, cautions = check_training_data(
            Y, T, X, W, sample_weight, groups, categories=self.categories
        )
        if data.controls.shape[1] and not self._takes_controls:
            raise ValueError(
                f"W was given, but {name} can only adjust for what it conditions on. Move those "
                "columns into X, or use InvertingCQC or CQCLearner, which average over W."
            )
        for message in cautions:
            warn(message)
        seed = self.random_state
        rng = np.random.default_rng(seed.randint(2**31) if hasattr(seed, "randint") else seed)
        self._scale = standard_scale(data.outcome)
        with single_threaded_blas():
            self._fit(data, rng)
        self._schema = schema
        self.categories_ = schema.arms
        return self

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def _standardise(self, outcomes: np.ndarray) -> np.ndarray:
        return (outcomes - self._scale.centre) / self._scale.scale

    def _read_query(self, X: Any, values: Any, name: str, T0: Any, T1: Any) -> BaselineQuery:
        check_is_fitted(self, "categories_")
        check_aligned(X, values, name)
        modifiers = self._schema.modifiers.transform(X)
        points, shape = broadcast_query(values, len(modifiers), name)
        return BaselineQuery(modifiers, points, shape, *self._schema.arm_pair(T0, T1))
