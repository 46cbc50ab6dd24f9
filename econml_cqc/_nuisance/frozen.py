"""Matching our columns to those that a frozen model was fitted on.

LightGBM reads a frame by position, and scikit-learn only warns when it gets an array in place of a
frame. So a model that knows its columns' names is given those columns in its order, or refused.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.base import OneToOneFeatureMixin
from sklearn.compose import ColumnTransformer
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from econml_cqc._inputs import Columns
from econml_cqc._inputs.views import Kind, View, has_names
from econml_cqc._inputs.wording import listing
from econml_cqc._nuisance import wrappers

# Of scikit-learn and XGBoost; of LightGBM before 4.5; of CatBoost.
_NAME_ATTRIBUTES = ("feature_names_in_", "feature_name_", "feature_names_")


def frozen_views(model: Any, columns: tuple[Columns, ...], argument: str) -> list[View]:
    """The views to try, if a frozen part of `model` was fitted on named columns; else none."""
    parts = wrappers.contents(model, into_frozen=True)
    names = next(filter(None, map(_fitted_names, filter(wrappers.is_frozen, parts))), ())
    if not names:
        return []
    if not has_names(columns):
        if sum(bool(part.names) for part in columns) < 2:
            return []  # one array, whose columns are in the order that the user chose
        raise ValueError(
            f"{argument} holds a frozen model that was fitted on the columns {listing(names)}, "
            "which cannot be found in X and W. Pass X and W as frames with those column names."
        )
    views, refusals = [], []
    for kind in ("own", "encoded"):
        try:
            views.append(View(columns, kind, _order(model, _names(columns, kind), argument)))
        except ValueError as refusal:
            refusals.append(refusal)
    if not views:
        raise refusals[0]
    return views


def _order(model: Any, available: list[str], argument: str) -> tuple[str, ...]:
    """The one list of columns that suits every part that reads them; empty if any order does."""
    orders, takes_all = set(), False
    for reader in _readers(model):
        names = _fitted_names(reader)
        if not names or _picks_by_name(reader):
            takes_all = True
            continue
        matches = {name: _matches(name, available, reader) for name in names}
        if unmatched := [name for name in names if len(matches[name]) != 1]:
            raise ValueError(
                f"{argument} holds a frozen model that was fitted on the columns {listing(names)}. "
                f"No single column of X or W matches {listing(unmatched)}: they have "
                f"{listing(available)}. Pass those columns under the same names."
            )
        orders.add(tuple(matches[name][0] for name in names))
    if len(orders) > 1 or takes_all and any(len(order) < len(available) for order in orders):
        needs = [*sorted(orders), available][:2]
        raise ValueError(
            f"The parts of {argument} need different columns: {listing(needs[0])} for one, and "
            f"{listing(needs[1])} for another. Put each frozen model in a pipeline, after a "
            "ColumnTransformer that picks its columns by name and in its order."
        )
    return orders.pop() if orders else ()


def _readers(model: Any) -> Iterator[Any]:
    """The innermost parts that get the columns in the order in which `model` gets them."""
    inner = []
    if isinstance(model, Pipeline):
        inner = [step for _, step in model.steps if not _keeps_columns(step)][:1]
    elif isinstance(model, wrappers.STACKS):
        inner = [member for _, member in model.estimators if wrappers.is_estimator(member)]
    elif not wrappers.is_frozen(model) and not isinstance(model, ColumnTransformer):
        inner = wrappers.children(model)
    if not inner:
        yield model
    for part in inner:
        yield from _readers(part)


def _keeps_columns(step: Any) -> bool:
    """Whether a step that is yet to be fitted gives one column for each that it gets, in order."""
    if isinstance(step, Pipeline):
        return all(_keeps_columns(inner) for _, inner in step.steps)
    if isinstance(step, FunctionTransformer):
        return step.func is None or isinstance(step.func, np.ufunc)
    if isinstance(step, SimpleImputer | KNNImputer):
        return not step.add_indicator
    return isinstance(step, OneToOneFeatureMixin | str | None)


def _fitted_names(part: Any) -> tuple[str, ...]:
    """The columns that a frozen model was fitted on, unless they had no names."""
    if not wrappers.is_frozen(part):
        return ()
    sources = (getattr(each, name, None) for each in _entry(part) for name in _NAME_ATTRIBUTES)
    names = tuple(map(str, next((names for names in sources if names is not None), ())))
    made_up = all(name in (f"Column_{k}", str(k)) for k, name in enumerate(names))
    return () if made_up else names


def _entry(model: Any) -> Iterator[Any]:
    """A fitted model, then the part of it that first reads the input, and so on."""
    yield model
    if isinstance(model, Pipeline):
        yield from _entry(next((s for _, s in model.steps if hasattr(s, "fit")), None))
    elif wrappers.unfrozen(model) is not model:
        yield from _entry(wrappers.unfrozen(model))
    elif hasattr(model, "best_estimator_"):
        yield from _entry(model.best_estimator_)


def _picks_by_name(part: Any) -> bool:
    return any(isinstance(each, ColumnTransformer) for each in _entry(part))


def _matches(name: str, available: list[str], reader: Any) -> list[str]:
    """The columns that the reader would call `name`. LightGBM writes `_` for a space."""
    parts = wrappers.contents(reader, into_frozen=True)
    if "_" in name and any(type(part).__module__.startswith("lightgbm") for part in parts):
        return [column for column in available if name in (column, column.replace(" ", "_"))]
    return [name] if name in available else []


def _names(columns: tuple[Columns, ...], kind: Kind) -> list[str]:
    return [
        name for part in columns for name in (part.names if kind == "own" else part.feature_names)
    ]
