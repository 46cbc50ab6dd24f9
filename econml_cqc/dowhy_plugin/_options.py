"""Checks of `method_params`."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc.iv import CQCIV
from econml_cqc.learner import CQCLearner

# What DoWhy's own estimators take, and its bootstrap reads.
_DOWHY_OPTIONS = (
    "num_null_simulations",
    "num_simulations",
    "sample_size_fraction",
    "confidence_level",
    "need_conditional_estimates",
    "num_quantiles_to_discretize_cont_cols",
    "random_state",
)
_FIT_PARAMS = ("sample_weight", "groups", "event", "inference")


def check_init_params(
    init_params: Any, with_instrument: bool | None, learner: Any = None
) -> dict[str, Any]:
    """`with_instrument` is None while the method is yet to be named. A `learner` overrules it."""
    params = _as_dict("init_params", init_params)
    learner = learner or (CQCIV() if with_instrument else CQCLearner())
    known = learner.get_params(deep=False)
    known.pop("shift", None)
    if with_instrument is None:
        known |= CQCIV().get_params(deep=False)
    for name in params:
        if name not in known:
            raise ValueError(
                f"init_params has the unknown parameter {name!r}. It takes the arguments of "
                f"{type(learner).__name__}: {', '.join(known)}. y0, quantile, shift and fit_params "
                "go beside it."
            )
    return params


def check_controls(controls: Any) -> tuple[str, ...]:
    names = [] if controls is None else [controls] if isinstance(controls, str) else controls
    if not isinstance(names, list | tuple | set | pd.Index) or not all(map(np.isscalar, names)):
        raise ValueError(f"controls is a {type(controls).__name__}. Pass a list of column names.")
    return tuple(names)


def check_design(
    with_instrument: bool, instrument_name: Any, controls: tuple, fit_params: dict[str, Any]
) -> None:
    """Refuse a parameter that belongs to the other method."""
    if controls and not with_instrument:
        raise ValueError(
            f"controls={list(controls)!r} is for 'iv.cqc'. Other methods adjust for the set that "
            "the graph gives: add those columns to it as common causes, and drop controls."
        )
    if instrument_name is not None and not with_instrument:
        raise ValueError(
            f"iv_instrument_name={instrument_name!r} does nothing in a method that adjusts for "
            "covariates. Use method_name='iv.cqc', or drop it."
        )
    if with_instrument and fit_params.get("event") is not None:
        raise ValueError(
            f"fit_params['event']={fit_params['event']!r} does not work with 'iv.cqc', which has "
            "no form for censored times. For the effect of the instrument itself, make it the "
            "treatment of 'backdoor.cqc'."
        )


def check_fit_params(fit_params: Any) -> dict[str, Any]:
    params = _as_dict("fit_params", fit_params)
    if params.get("cache_values") is True:  # always so here
        del params["cache_values"]
    for name, value in params.items():
        if name not in _FIT_PARAMS:
            raise ValueError(
                f"fit_params has the unknown parameter {name!r}. It takes {', '.join(_FIT_PARAMS)}."
            )
        if name != "inference" and not (value is None or isinstance(value, str)):
            raise ValueError(
                f"fit_params[{name!r}] is a {type(value).__name__}, which would not follow the "
                "rows when a refuter resamples them. Add it to the data and pass its column name."
            )
    return params


def check_query(y0: Any, quantile: Any) -> dict[str, float]:
    """The keyword that says where the effect is read; none for the average effect."""
    asked = {"y0": y0, "quantile": quantile}
    query = {name: value for name, value in asked.items() if value is not None}
    if len(query) == 2:
        raise ValueError(f"y0={y0!r} and quantile={quantile!r} are both given. Give at most one.")
    for name, value in query.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise ValueError(
                f"{name}={value!r} must be one finite number, as a DoWhy estimate is. For "
                f"several, ask estimate.estimator.learner.effect(X, {name}=...)."
            )
    if quantile is not None and not 0 < quantile < 1:
        raise ValueError(f"quantile={quantile!r} must lie strictly between 0 and 1.")
    return {name: float(value) for name, value in query.items()}


def check_fraction(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name}={value!r} must be a number strictly between 0 and 1.")
    return float(value)


def dowhy_options(extra: dict[str, Any], init_params: dict[str, Any]) -> dict[str, Any]:
    """Those of the remaining keywords that belong to DoWhy; any other is a mistake."""
    # Under the short name DoWhy also unpacks init_params; under the long one it adds a key.
    own = {
        name: value
        for name, value in extra.items()
        if name not in init_params and name != "econml_cqc_estimator"
    }
    for name in own:
        if name not in _DOWHY_OPTIONS:
            raise ValueError(f"method_params has the unknown parameter {name!r}. {_remedy(name)}")
    return own


def _remedy(name: str) -> str:
    if name in CQCLearner().get_params(deep=False) | CQCIV().get_params(deep=False):
        return f"Put it inside init_params: {{'init_params': {{{name!r}: ...}}}}."
    if name in _FIT_PARAMS:
        return f"Put it inside fit_params: {{'fit_params': {{{name!r}: ...}}}}."
    known = ", ".join(_DOWHY_OPTIONS)
    own = "init_params, fit_params, y0, quantile, shift, iv_instrument_name, controls"
    return f"It takes {own}, {known}."


def _as_dict(name: str, params: Any) -> dict[str, Any]:
    if params is not None and not isinstance(params, Mapping):
        raise ValueError(f"{name}={params!r} must be a dict of keyword arguments.")
    return dict(params or {})
