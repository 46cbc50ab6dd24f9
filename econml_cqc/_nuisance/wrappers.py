"""What lies inside a user's model: the steps of pipelines, the members of ensembles, and grids."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingClassifier, StackingRegressor
from sklearn.pipeline import Pipeline

STACKS = (StackingClassifier, StackingRegressor)


def is_estimator(value: Any) -> bool:
    return hasattr(value, "get_params") and not isinstance(value, type)


def is_frozen(model: Any) -> bool:
    """Whether the model survives cloning with its fit, as a `FrozenEstimator` does."""
    return hasattr(type(model), "__sklearn_clone__") and model.__sklearn_clone__() is model


def unfrozen(model: Any) -> Any:
    """The fitted model inside a `FrozenEstimator`; any other model as it is."""
    wraps = is_frozen(model) and is_estimator(model)
    settings = model.get_params(deep=False) if wraps else {}
    return settings["estimator"] if list(settings) == ["estimator"] else model


def children(model: Any) -> list[Any]:
    """The models among this one's settings, lists and grids, but not those within them."""

    def models_in(value: Any) -> list[Any]:
        if isinstance(value, Mapping):
            value = list(value.values())
        if isinstance(value, list | tuple):
            return [inner for item in value for inner in models_in(item)]
        return [value] if is_estimator(value) else []

    return models_in(model.get_params(deep=False)) if is_estimator(model) else []


def contents(value: Any, into_frozen: bool = False) -> Iterator[Any]:
    """`value` and every setting below it. Unlike `get_params`, this goes into lists and grids."""
    if not into_frozen and is_frozen(value):
        return
    yield value
    if is_estimator(value):
        value = value.get_params(deep=False)
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for inner in value:
            yield from contents(inner, into_frozen)


def grid_parameter(model: Any) -> str | None:
    """The argument that holds a search's candidates; None for any other model."""
    if is_frozen(model) or not hasattr(model, "estimator"):
        return None
    return next(
        (name for name in ("param_grid", "param_distributions") if hasattr(model, name)), None
    )


def grids(search: Any) -> list[dict]:
    given = getattr(search, str(grid_parameter(search)))
    return [dict(grid) for grid in ([given] if isinstance(given, Mapping) else given)]


def predictors(model: Any) -> dict[str, Any]:
    """The models whose predictions this one passes on, by their names in `set_params`."""
    if is_frozen(model) or not is_estimator(model):
        return {}
    if isinstance(model, Pipeline):
        found = dict(model.steps[-1:])
    else:
        params = model.get_params(deep=False)
        found = {name: params.get(name) for name in ("estimator", "regressor", "final_estimator")}
        members = params.get("estimators")
        if isinstance(members, list):
            found |= dict(m for m in members if isinstance(m, tuple) and len(m) == 2)
    return {name: inner for name, inner in found.items() if hasattr(inner, "fit")}


def all_predictors(model: Any) -> Iterator[Any]:
    """The model, its `predictors`, theirs, and so on."""
    yield model
    for inner in predictors(model).values():
        yield from all_predictors(inner)


def delegate(model: Any) -> Any:
    """The model that does the predicting, under any pipelines, searches and target transforms."""
    wraps = isinstance(model, Pipeline | TransformedTargetRegressor) or grid_parameter(model)
    inner = list(predictors(model).values()) if wraps and not gives_distribution(model) else []
    return delegate(inner[0]) if inner else model


def gives_distribution(model: Any) -> bool:
    return hasattr(model, "predict_quantiles") or hasattr(model, "predict_cdf")


def will_have(model: Any, method: str) -> bool:
    """Whether a fitted copy has `method`. Some models learn only in `fit` what they end in."""
    if hasattr(model, method):
        return True
    if isinstance(model, STACKS):
        return model.final_estimator is None and hasattr(type(model), method)
    inner = list(predictors(model).values())
    if grid_parameter(model):
        inner += [value for value in contents(grids(model)) if is_estimator(value)]
    return hasattr(type(model), method) and any(will_have(each, method) for each in inner)


def ask_delegate(fitted: Any, data: Any, ask: Callable[[Any, Any], Any]) -> Any:
    """`ask(model, its input)` of the fitted `delegate`, for calls that wrappers do not pass on."""
    if gives_distribution(fitted):
        return ask(fitted, data)
    if isinstance(fitted, Pipeline):
        for _, step in fitted.steps[:-1]:
            data = step.transform(data) if hasattr(step, "transform") else data
        return ask_delegate(fitted.steps[-1][1], data, ask)
    if grid_parameter(fitted):
        return ask_delegate(fitted.best_estimator_, data, ask)
    if isinstance(fitted, TransformedTargetRegressor):
        quantiles = np.asarray(ask_delegate(fitted.regressor_, data, ask))
        restored = np.asarray(fitted.transformer_.inverse_transform(quantiles.reshape(-1, 1)))
        return np.sort(restored.reshape(quantiles.shape), axis=-1)  # the transform may decrease
    return ask(fitted, data)
