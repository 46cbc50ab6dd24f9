"""From checked queries to the columns of the tables."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from econml_cqc._designs.sample import Pair
from econml_cqc._fitting.pipeline import Fit
from econml_cqc._inference import estimates
from econml_cqc._inference.distributions import Measure, Measured, measure
from econml_cqc._inference.laws import Z95, Bounds, Law, total
from econml_cqc._inference.limits import reported
from econml_cqc._inference.parts import comparator_for
from econml_cqc._inputs import broadcast_query
from econml_cqc._queries import unanswered
from econml_cqc._surface.comparator import Query
from econml_cqc.exceptions import warn
from econml_cqc.statistics import Distribution, _Statistic

Columns = dict[str, Any]
_CONTRASTED = ("X", "y0", "quantile", "statistic", "T0", "T1")
_MOST_DISTRIBUTIONS = 2000
"""Distinct rows of X in one table of statistics or distributions. Each holds its draws."""


@dataclass(frozen=True)
class Effects:
    estimate: np.ndarray
    law: Law | None

    @classmethod
    def of(cls, fit: Fit, query: Query, drawn_means: bool) -> "Effects":
        law = None
        if estimates.has_errors(fit):
            law = estimates.Uncertainty(fit, query).whole_law(drawn_means)
        return cls(estimates.effects(fit, query).ravel(), law)

    def less(self, other: "Effects") -> "Effects":
        sizes = len(self.estimate), len(other.estimate)
        if min(sizes) > 1 and sizes[0] != sizes[1]:
            raise ValueError(
                f"first asks for {sizes[0]} effects and second for {sizes[1]}. Ask for as many in "
                "each, or for one in either."
            )
        if self.law is None or other.law is None:
            return Effects(self.estimate - other.estimate, None)
        first, second = (_picking(np.arange(max(sizes)) % size, size) for size in sizes)
        law = total([self.law.combined(first), other.law.combined(-second)])
        return Effects(self.estimate - other.estimate, law)

    def bounds(self, z: float) -> Bounds:
        if self.law is None:
            return self.estimate * np.nan, self.estimate * np.nan
        lower, upper = self.law.bounds(z)
        return np.fmin(lower, self.estimate), np.fmax(upper, self.estimate)

    def columns(self, alpha: float) -> Columns:
        lower, upper = self.bounds(estimates.critical_value(alpha))
        stderr = np.ptp(self.bounds(Z95), axis=0) / (2 * Z95)
        return {"effect": self.estimate, "stderr": stderr, "lower": lower, "upper": upper}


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


def refuse_contrast_in_controls(fit: Fit, first: Any, second: Any) -> None:
    """A query ignores the columns of W, so a contrast in one would be exactly 0."""
    if not all(isinstance(X, Mapping | pd.DataFrame) for X in (first, second)):
        return
    for name in set(fit.schema.controls.names) - set(fit.schema.modifiers.names):
        if name not in first or name not in second:
            continue
        one, other = (pd.Series(X[name]).unique().tolist() for X in (first, second))
        if len(one) == len(other) == 1 and one != other:
            raise ValueError(
                f"first has {name}={one[0]!r} and second has {name}={other[0]!r}, but {name!r} was "
                "in W, which effects are averaged over. Fit with it in X, or leave it out here."
            )


def of_effects(fit: Fit, query: Query, alpha: float, uniform: bool) -> Columns:
    comparator = comparator_for(fit.comparators, query)
    answered = np.full(len(query.values), True)
    if query.answered_by == "cells":
        answered = comparator.cell_of(query) >= 0
    names = ("quantile", "untreated", "treated", "effect", "stderr", "lower", "upper")
    table = np.full((len(names), *query.values.shape), np.nan)
    if answered.any():
        part = query[answered, slice(None)]
        first, second = (
            estimates.evaluate(fit, part, lambda q, arm=arm: reported(comparator, q)[arm])  # type: ignore[misc]
            for arm in (0, 1)
        )
        table[1:4, answered] = first, second, second - first
        if query.kind == "y0":
            table[0, answered] = np.where(np.isnan(first), np.nan, comparator.ranks(part))
        if estimates.has_errors(fit):
            errors = estimates.Uncertainty(fit, part)
            table[4:, answered] = errors.stderr(), *errors.interval(alpha, uniform)
    if query.kind != "mean":
        table[names.index("quantile" if query.kind == "quantile" else "untreated")] = query.values
    return dict(zip(names, table, strict=True))


def of_statistic(fit: Fit, query: Query, statistic: Any) -> tuple[np.ndarray, Effects]:
    """Its value in each arm, (n, 2), and the difference."""
    built_in = isinstance(statistic, _Statistic)
    if built_in:
        statistic._check(fit.diagnostics.outcome_quantiles[list(query.pair), 0].min())

    def function(batch: Distribution) -> np.ndarray:
        found = statistic(batch) if built_in else _one_at_a_time(statistic, batch)
        if not np.isfinite(found).all():
            raise ValueError(
                f"statistic={statistic!r} is not finite for {np.mean(~np.isfinite(found)):.0%} of "
                "the distributions that the data allow, as a ratio is when an arm may be all "
                "zeros. Use one that is defined for them."
            )
        return np.reshape(found, (-1, 1))

    found, place = _measure_rows(fit, query, function, built_in and statistic._of_ranks)
    outcomes = np.array([own.estimates[:, 0] for own in found])[place]
    laws = [
        own.law.combined(np.outer(place == k, [-1.0, 1.0]))
        for k, own in enumerate(found)
        if own.law is not None
    ]
    what = f"statistic={statistic!r} depends on outcomes that were not seen, and"
    if message := unanswered.about_points(fit, query, np.isnan(outcomes), what=what):
        warn(message, stacklevel=4)
    return outcomes, Effects(outcomes[:, 1] - outcomes[:, 0], total(laws) if laws else None)


def of_distributions(
    fit: Fit, query: Query, pairs: list[Pair], alpha: float, uniform: bool
) -> Columns:
    """Columns of shape (n, arms, m). The pairs share their first arm, which is given once."""
    asked, at_outcomes = query.values[0], query.kind == "y0"

    def function(batch: Distribution) -> np.ndarray:
        return np.column_stack([batch.cdf(v) if at_outcomes else batch.quantile(v) for v in asked])

    by_pair = [_measure_rows(fit, replace(query, pair=pair), function, True) for pair in pairs]
    laws = [own.law for found, _ in by_pair for own in found if own.law is not None]
    z = estimates.band_critical_value(fit, laws, alpha) if uniform and laws else None
    blocks: list[np.ndarray] = []
    for found, place in by_pair:
        effects = [Effects(own.estimates.ravel(), own.law) for own in found]
        block = np.array(
            [[e.estimate, *e.bounds(z or estimates.critical_value(alpha))] for e in effects]
        )
        blocks.append(block.reshape(len(found), 3, 2, -1)[place][:, :, bool(blocks) :])
    estimate, *ends = np.concatenate(blocks, axis=2).transpose(1, 0, 2, 3)
    if message := unanswered.about_points(fit, query, np.isnan(estimate)):
        warn(message, stacklevel=4)
    lower, upper = np.clip(ends, 0, 1) if at_outcomes else ends
    labels = pd.Index([fit.schema.arms[k] for k in (pairs[0][0], *(pair[1] for pair in pairs))])
    given = np.broadcast_to(asked, estimate.shape)
    return {
        "arm": np.broadcast_to(labels.to_numpy()[:, None], estimate.shape),
        "y": given if at_outcomes else estimate,
        "cdf": estimate if at_outcomes else given,
        "lower": lower,
        "upper": upper,
    }


def led_by_rows(fit: Fit, query: Query, columns: Columns, of_means: bool = False) -> pd.DataFrame:
    """The columns, flattened, after X's own. A name of X that clashes gets the prefix `X_`."""
    table = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})
    if not query.modifiers.shape[1]:
        return labelled(fit, table, of_means)
    rows = fit.schema.modifiers.decode(query.modifiers)
    rows = rows.iloc[np.repeat(np.arange(len(rows)), len(table) // len(rows))]
    rows = rows.rename(columns=lambda name: f"X_{name}" if name in table else name)
    return labelled(fit, pd.concat([rows.reset_index(drop=True), table], axis=1), of_means)


def labelled(fit: Fit, table: pd.DataFrame, of_means: bool) -> pd.DataFrame:
    """With what a reader could otherwise mistake, as the name of its columns."""
    population, horizon = fit.diagnostics.population, fit.diagnostics.horizon
    if population:
        table.columns.name = f"among {population}"
    elif horizon and of_means:
        table.columns.name = f"restricted mean, to {horizon:.6g}"
    return table


def _measure_rows(
    fit: Fit, query: Query, function: Measure, tails: bool
) -> tuple[list[Measured], np.ndarray]:
    """For each distinct row of X; and each row's place among those."""
    _, firsts, place = np.unique(query.modifiers, True, True, axis=0)
    if len(firsts) > _MOST_DISTRIBUTIONS:
        raise ValueError(
            f"X has {len(firsts):,} different rows, and each needs its own draws; the limit is "
            f"{_MOST_DISTRIBUTIONS:,}. Pass the rows to report, or no X for the whole population."
        )
    rows = (query[[row], slice(None)] for row in firsts)
    return [measure(fit, row, function, tails) for row in rows], place.ravel()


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


def _picking(columns: np.ndarray, width: int) -> Any:
    return sparse.eye_array(width, format="csr")[columns]
