"""The rows of X that a plot asks at."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._queries.estimator import BaseCQC
from econml_cqc.plotting._style import show

MOST_CURVES = 12
_MOST_DEFAULT_CURVES = 6
_MOST_NAMED = 3
_MAP_ROWS = 60


def columns_of(learner: BaseCQC) -> list[str]:
    return list(learner.feature_names_in_)


def find_column(learner: BaseCQC, name: Any, argument: str) -> str:
    columns = columns_of(learner)
    if str(name) not in columns:
        remedy = f"Use one of {columns}." if columns else f"It had no X: leave {argument} out."
        raise ValueError(f"{argument} names {name!r}, which is not a column of the fit. {remedy}")
    return str(name)


def levels_of(learner: BaseCQC, column: str) -> np.ndarray | None:
    """The values of a column that has only a few, between which nothing should be drawn."""
    values = learner.diagnostics_.modifier_values[column]
    if values.dtype == object:
        return values
    distinct = np.unique(values)
    return distinct if len(distinct) <= _MOST_DEFAULT_CURVES else None


def curve_rows(learner: BaseCQC, X: Any) -> tuple[pd.DataFrame | None, list[str]]:
    """A row for each curve, and the columns that were chosen rather than held."""
    columns = columns_of(learner)
    if X is None and not columns:
        return None, []
    if X is None or isinstance(X, str):
        column = columns[0] if X is None else find_column(learner, X, "X")
        values = levels_of(learner, column)
        if values is None:
            values = np.unique(learner.diagnostics_.modifier_values[column][[10, 50, 90]])
        X = {column: _some_levels(learner, column, values, _MOST_DEFAULT_CURVES)}
    chosen = _as_frame(X, columns)
    chosen.columns = [find_column(learner, name, "X") for name in chosen.columns]
    if not 1 <= len(chosen) <= MOST_CURVES:
        raise ValueError(
            f"X has {len(chosen):,} rows, and each is one curve. Pass from 1 to {MOST_CURVES}, or "
            "the name of a column; plot_heatmap shows a whole column."
        )
    return _completed(learner, chosen), list(chosen.columns)


def map_rows(learner: BaseCQC, column: str, most_levels: int) -> pd.DataFrame:
    """Rows that run along one column."""
    values = levels_of(learner, column)
    if values is None:
        seen = learner.diagnostics_.modifier_values[column]
        values = np.linspace(seen[1], seen[99], _MAP_ROWS)
    else:
        values = _some_levels(learner, column, values, most_levels)
    return _completed(learner, pd.DataFrame({column: pd.Series(values, dtype=values.dtype)}))


def describe_row(rows: pd.DataFrame, position: int, columns: list[str]) -> str:
    return ", ".join(f"{name} = {show(rows[name].iloc[position])}" for name in columns)


def describe_held(learner: BaseCQC, chosen: list[str]) -> list[str]:
    """A note on the columns that the plot keeps fixed, if there are any."""
    held = [name for name in columns_of(learner) if name not in chosen]
    if len(held) > _MOST_NAMED:
        return [f"The other {len(held)} columns are held at their typical values."]
    return [f"Held at {describe_row(learner.diagnostics_.typical_row, 0, held)}."] if held else []


def describe_omitted(learner: BaseCQC, rows: pd.DataFrame | None, column: str) -> list[str]:
    """A note if some levels of a column are not drawn."""
    levels = None if rows is None else levels_of(learner, column)
    if rows is None or levels is None or len(rows) >= len(levels):
        return []
    return [f"Shows {len(rows)} of {len(levels)} levels."]


def _some_levels(learner: BaseCQC, column: str, values: np.ndarray, most: int) -> np.ndarray:
    """The first few, always with the commonest."""
    if len(values) <= most:
        return values
    common = values == learner.diagnostics_.typical_row[column].iloc[0]
    return values[np.sort(np.argsort(~common, kind="stable")[:most])]


def _as_frame(X: Any, columns: list[str]) -> pd.DataFrame:
    try:
        if isinstance(X, pd.DataFrame):
            return X.reset_index(drop=True)
        if isinstance(X, Mapping | pd.Series):
            # A single value goes with every row.
            lists = {name: list(v) if np.ndim(v) else v for name, v in X.items()}
            single = not any(isinstance(v, list) for v in lists.values())
            return pd.DataFrame(lists, index=[0] if single else None)
        if hasattr(X, "columns"):
            return pd.DataFrame({name: list(X[name]) for name in X.columns})
        return pd.DataFrame(X, columns=columns)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"X could not be read as rows ({error}). Pass the name of a column, a dict of equally "
            f"long lists for some columns, or whole rows of {columns}."
        ) from error


def _completed(learner: BaseCQC, chosen: pd.DataFrame) -> pd.DataFrame:
    typical = learner.diagnostics_.typical_row
    held = typical.drop(columns=chosen.columns).iloc[[0] * len(chosen)].reset_index(drop=True)
    return pd.concat([chosen, held], axis=1)[typical.columns]
