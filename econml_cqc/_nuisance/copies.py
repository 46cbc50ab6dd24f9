"""Fitting a copy of a user's model, with the fit's seed, weights and clusters."""

import inspect
from contextlib import suppress
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import BaggingClassifier, BaggingRegressor, VotingClassifier, VotingRegressor
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from econml_cqc._nuisance import wrappers
from econml_cqc._nuisance.inner_folds import DEFAULT_FOLDS, ShuffledFolds, keeping_clusters_whole

_WEIGHT = "sample_weight"
_SEED_NAMES = ("random_state", "random_seed", "seed")
# These hand weights to their members under the plain name, or not at all.
_ENSEMBLES = (
    *wrappers.STACKS,
    VotingClassifier,
    VotingRegressor,
    BaggingClassifier,
    BaggingRegressor,
    CalibratedClassifierCV,
)


def seeded_copy(model: Any, seed: int) -> Any:
    """An unfitted copy, in which every source of randomness that was left open is seeded."""
    model = clone(model, safe=False)
    for part in wrappers.contents(model):
        if wrappers.is_estimator(part):
            if settings := _seeded_settings(part, seed):
                part.set_params(**settings)
        elif getattr(part, "__dict__", {}).get("random_state", 0) is None and getattr(
            part, "shuffle", True
        ):
            part.random_state = seed  # a splitter inside a search
    return model


def _seeded_settings(part: Any, seed: int) -> dict[str, Any]:
    settings = part.get_params(deep=False)
    seeded: dict[str, Any] = {}
    for name, value in settings.items():
        if name in _SEED_NAMES and value is None:
            seeded[name] = seed
        elif name == "score_func" and _takes_open_seed(value):  # such as mutual information
            seeded[name] = partial(value, random_state=seed)
    # From scikit-learn 1.9 this encoder shuffles unseeded, unless it is given a splitter.
    if (
        isinstance(part, TargetEncoder)
        and settings.get("random_state", "deprecated") == "deprecated"
        and settings.get("shuffle", True)
        and isinstance(part.cv, Integral | None)
    ):
        seeded["cv"] = ShuffledFolds(int(part.cv or DEFAULT_FOLDS), seed, part.target_type)
    return seeded


def _takes_open_seed(function: Any) -> bool:
    with suppress(TypeError, ValueError, KeyError):
        return inspect.signature(function).parameters["random_state"].default is None
    return False


def fit_copy(
    model: Any,
    data: Any,
    label: np.ndarray,
    weight: np.ndarray,
    seed: int,
    cluster: np.ndarray | None = None,
) -> Any:
    """Fit a copy. A model that takes no weights gets rows repeated in proportion to them."""
    model = seeded_copy(model, seed)
    weighted = np.ptp(weight) > 0
    weight, argument = weight / weight.mean(), _weight_argument(model) if weighted else None
    if weighted and argument is None:
        marks = np.arange(len(weight)) + np.random.default_rng(seed).random()
        rows = np.searchsorted(np.cumsum(weight)[:-1], marks)
        data, label = data.take(rows, axis=0), label[rows]
        # Copies of a row are a cluster too: a search must not test on what it trained on.
        cluster = rows if cluster is None else cluster[rows]
    with keeping_clusters_whole(model, data, label, cluster):
        if argument is None:
            model.fit(data, label)
        else:
            _fit_weighted(model, data, label, weight, argument)
    return model


def _fit_weighted(
    model: Any, data: Any, label: np.ndarray, weight: np.ndarray, argument: str
) -> None:
    """Follow the user's metadata requests where they are complete; else weigh the predictor."""
    if get_config()["enable_metadata_routing"]:
        with suppress(UnsetMetadataPassedError, NotImplementedError):
            if get_routing_for_object(model).consumes("fit", [_WEIGHT]):
                model.fit(data, label, sample_weight=weight)
                return
    with config_context(enable_metadata_routing=False):
        model.fit(data, label, **{argument: weight})


def _weight_argument(model: Any) -> str | None:
    """The keyword of `fit` by which weights reach every model that predicts, if there is one."""
    inner = {name: _weight_argument(part) for name, part in wrappers.predictors(model).items()}
    if isinstance(model, Pipeline):
        return next((f"{name}__{argument}" for name, argument in inner.items() if argument), None)
    if isinstance(model, TransformedTargetRegressor):
        return inner.get("regressor", _WEIGHT)
    if wrappers.grid_parameter(model):
        found = {_weight_argument(variant) for variant in _variants(model)}
        return found.pop() if len(found) == 1 else None
    if isinstance(model, _ENSEMBLES):
        return _WEIGHT if set(inner.values()) <= {_WEIGHT} else None
    return _WEIGHT if wrappers.is_frozen(model) or has_fit_parameter(model, _WEIGHT) else None


def _variants(search: Any) -> list[Any]:
    """A search's model, and that model with each of the parts that its grid swaps in."""
    return [search.estimator] + [
        clone(search.estimator).set_params(**{key: value})
        for grid in wrappers.grids(search)
        for key, values in grid.items()
        if isinstance(values, list | tuple)
        for value in values
        if wrappers.is_estimator(value)
    ]
