"""From checked queries to the columns of the tables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._designs.sample import Pair
from econml_cqc._fitting.pipeline import Fit
from econml_cqc._inference.answers import Measure, Side
from econml_cqc._inputs import broadcast_query
from econml_cqc._queries import unanswered
from econml_cqc._surface.query import Query
from econml_cqc.exceptions import warn
from econml_cqc.statistics import Distribution, ShareBelow, _Statistic

Columns = dict[str, Any]
_CONTRASTED = ("X", "y0", "quantile", "statistic", "T0", "T1")


def grids(**given: Any) -> dict[str, Any]:
    """Each value that was given, checked, as one row that every row of X is crossed with."""
    found = {}
    for name, values in given.items():
        if values is None:
            continue
        if np.ndim(values) > 1 and np.shape(values)[0] != 1:
            raise ValueError(
                f"{name} has shape {np.shape(values)}, but a table crosses each row of X with "
                "every value. Pass a number or a flat list."
            )
        found[name] = broadcast_query(np.reshape(values, (1, -1)), 1, name)[0]
    return found


def on_scale(fit: Fit, relative: Any) -> Fit:
    """The fit; or if `relative`, one whose every effect is treated/untreated − 1."""
    if not isinstance(relative, bool | np.bool_):
        raise ValueError(f"relative={relative!r} is not valid. Use True for lifts, or False.")
    return replace(fit, answers=fit.answers.as_lifts()) if relative else fit


def as_query(statistic: Any) -> dict[str, float] | None:
    """The arguments with which `effect` gives this statistic's effect, if it does."""
    if isinstance(statistic, type) or not callable(statistic):
        raise ValueError(
            f"statistic={statistic!r} is not valid. Pass an object from econml_cqc.statistics, "
            "such as Gini(), or a function of a Distribution."
        )
    return statistic._as_query() if isinstance(statistic, _Statistic) else None


def contrast_arguments(name: str, given: Any, T0: Any, T1: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not set(given) <= set(_CONTRASTED):
        shown = f"has the keys {list(given)}" if isinstance(given, Mapping) else f"is {given!r}"
        raise ValueError(f"{name} {shown}. Pass a dict with some of {', '.join(_CONTRASTED)}.")
    arguments = {"X": None, "T0": T0, "T1": T1, **given}
    if "statistic" in given and {"y0", "quantile"} & set(given):
        raise ValueError(f"{name} has both a statistic and a y0 or quantile. Give one of them.")
    if "statistic" in given and (same := as_query(given["statistic"])) is not None:
        del arguments["statistic"]
        arguments |= same
    return arguments


def refuse_contrast_in_unfitted(fit: Fit, first: Any, second: Any) -> None:
    """A query ignores the columns that are not in X, so a contrast in one would be exactly 0."""
    if not all(isinstance(X, Mapping | pd.DataFrame | pd.Series) for X in (first, second)):
        return
    modifiers, controls = fit.schema.modifiers, fit.schema.controls.names
    one, other = (modifiers.transform(X) if modifiers.names else 0 for X in (first, second))
    alike = np.array_equal(one, other)
    for name in first.keys():  # noqa: SIM118 - a Series iterates over its values
        if name in modifiers.names or name not in second:
            continue
        one, other = (pd.Series(X[name]).tolist() for X in (first, second))
        constant = len(set(map(str, one))) == len(set(map(str, other))) == 1
        differing = [(a, b) for a, b in zip(one, other, strict=False) if str(a) != str(b)]
        if differing and (alike or (constant and name in controls)):
            where = "in W, which effects are averaged over" if name in controls else "not fitted"
            raise ValueError(
                f"first has {name}={differing[0][0]!r} and second has {name}={differing[0][1]!r}, "
                f"but {name!r} was {where}. Fit with it in X, or leave it out here."
            )


def of_effects(fit: Fit, query: Query, alpha: float, uniform: bool) -> Columns:
    answers, answered = fit.answers, np.full(len(query.values), True)
    if query.answered_by == "cells":
        answered = answers.in_cells(query)
    names = ("quantile", "untreated", "treated", "effect", "stderr", "lower", "upper")
    table = np.full((len(names), *query.values.shape), np.nan)
    if answered.any():
        part = query.rows(answered)
        first, second = answers.outcomes(part)
        table[1:4, answered] = first, second, answers.effect_between(first, second)
        if query.kind == "y0":
            table[0, answered] = np.where(np.isnan(first), np.nan, answers.ranks(part))
        if answers.has_intervals:
            table[4:, answered] = answers.uncertainty(part).stderr_and_interval(alpha, uniform)
    if query.kind != "mean":
        table[names.index("quantile" if query.kind == "quantile" else "untreated")] = query.values
    return dict(zip(names, table, strict=True))


def measure_of(fit: Fit, query: Query, statistic: Any) -> Measure:
    built_in = isinstance(statistic, _Statistic)
    if built_in:
        statistic._check(fit.diagnostics.outcome_quantiles[list(query.pair), 0].min())

    def function(batch: Distribution) -> np.ndarray:
        values = statistic(batch) if built_in else _one_at_a_time(statistic, batch)
        if not np.isfinite(values).all():
            raise ValueError(
                f"statistic={statistic!r} is not finite for {np.mean(~np.isfinite(values)):.0%} of "
                "the distributions that the data allow, as a ratio is when an arm may be all "
                "zeros. Use one that is defined for them."
            )
        return np.reshape(values, (-1, 1))

    return Measure(function, built_in and statistic._of_ranks, isinstance(statistic, ShareBelow))


def of_statistic(fit: Fit, query: Query, statistic: Any, alpha: float) -> Columns:
    columns = fit.answers.statistic(query, measure_of(fit, query, statistic), alpha)
    _warn_of_unseen(fit, query, statistic, columns["treated"] - columns["untreated"])
    return columns


def of_contrast(fit: Fit, queries: list[Query], statistics: list[Any], alpha: float) -> Columns:
    """A side's statistic is None where it asks for effects."""
    sizes = [query.values.size for query in queries]
    if min(sizes) > 1 and sizes[0] != sizes[1]:
        raise ValueError(
            f"first asks for {sizes[0]} effects and second for {sizes[1]}. Ask for as many in "
            "each, or for one in either."
        )
    sides: list[Side] = [
        (query, None if statistic is None else measure_of(fit, query, statistic))
        for query, statistic in zip(queries, statistics, strict=True)
    ]
    columns = fit.answers.contrast(sides[0], sides[1], alpha)
    for (query, measure), statistic in zip(sides, statistics, strict=True):
        if measure is not None and np.isnan(columns["effect"]).any():
            side = fit.answers.statistic(query, measure, alpha)
            _warn_of_unseen(fit, query, statistic, side["treated"] - side["untreated"])
    return columns


def _warn_of_unseen(fit: Fit, query: Query, statistic: Any, effects: np.ndarray) -> None:
    what = f"statistic={statistic!r} depends on outcomes that were not seen, and"
    if message := unanswered.about_points(fit, query, np.isnan(effects), what=what):
        warn(message, stacklevel=5)


def of_distributions(
    fit: Fit, query: Query, pairs: list[Pair], alpha: float, uniform: bool
) -> Columns:
    """Columns of shape (n, arms, m). The pairs share their first arm, which is given once."""
    at_outcomes = query.kind == "y0"
    estimate, *ends = fit.answers.distributions(query, pairs, alpha, uniform)
    if message := unanswered.about_points(fit, query, np.isnan(estimate)):
        warn(message, stacklevel=4)
    lower, upper = np.clip(ends, 0, 1) if at_outcomes else ends
    labels = pd.Index([fit.schema.arms[k] for k in (pairs[0][0], *(pair[1] for pair in pairs))])
    arms = labels.to_numpy() if query.doses is None else query.doses
    given = np.broadcast_to(query.values[0], estimate.shape)
    return {
        "arm": np.broadcast_to(arms[..., None], estimate.shape),
        "y": given if at_outcomes else estimate,
        "cdf": estimate if at_outcomes else given,
        "lower": lower,
        "upper": upper,
    }


def led_by_rows(fit: Fit, query: Query, columns: Columns, of_means: bool = False) -> pd.DataFrame:
    """The columns, flattened, after X's own. A name of X that clashes gets the prefix `X_`."""
    table = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})
    if query.doses is not None and "arm" not in table:
        doses = np.repeat(query.doses, len(table) // len(query.doses), axis=0)
        table = pd.concat([pd.DataFrame(doses, columns=["T0", "T1"]), table], axis=1)
    if not query.modifiers.shape[1]:
        return labelled(fit, table, of_means)
    rows = fit.schema.modifiers.decode(query.modifiers)
    rows = rows.iloc[np.repeat(np.arange(len(rows)), len(table) // len(rows))]
    rows.columns = apart_from(list(rows.columns), set(table.columns))
    return labelled(fit, pd.concat([rows.reset_index(drop=True), table], axis=1), of_means)


def labelled(fit: Fit, table: pd.DataFrame, of_means: bool) -> pd.DataFrame:
    """With what a reader could otherwise mistake, as the name of its columns."""
    table.columns.name = label(fit, of_means)
    return table


def label(fit: Fit, of_means: bool) -> str | None:
    population, horizon = fit.diagnostics.population, fit.diagnostics.horizon
    labels = [f"restricted mean, to {horizon:.6g}"] if horizon and of_means else []
    labels += [f"among {population}"] if population else []
    return ", ".join(labels) or None


def apart_from(names: list[str], taken: set[str]) -> list[str]:
    """A name that is taken gets the prefix `X_`, as often as it needs to be unlike every other."""
    renamed: list[str] = []
    for name in names:
        clashes = name in taken
        while clashes:
            name = f"X_{name}"
            clashes = name in {*taken, *names, *renamed}
        renamed.append(name)
    return renamed


def _one_at_a_time(statistic: Any, batch: Distribution) -> np.ndarray:
    found = []
    for values, levels in zip(*np.broadcast_arrays(batch.values, batch.levels), strict=True):
        try:
            value = statistic(Distribution(values.copy(), levels.copy()))
        except (TypeError, AttributeError) as error:
            raise ValueError(
                f"statistic={statistic!r} failed ({error}). It gets a Distribution, not an array: "
                "use its cdf, quantile, mean or expectation, as in lambda d: d.quantile(0.5)."
            ) from error
        if np.ndim(value) or np.asarray(value).dtype.kind not in "fiub":
            raise ValueError(f"statistic={statistic!r} returned {value!r}. Return one number.")
        found.append(value)
    return np.array(found, dtype=float)
