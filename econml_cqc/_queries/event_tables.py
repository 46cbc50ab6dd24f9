"""An event study's tables by event time and by cohort, and its test of the placebos."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from econml_cqc._designs.options import Stream
from econml_cqc._designs.staggered_report import FEWEST_CLUSTERS, Mixture
from econml_cqc._inference.answers import critical_value
from econml_cqc._inference.draws import Draws, band_critical_value
from econml_cqc._inference.hypotheses import HypothesisTest, run_pre_trend_test
from econml_cqc._inference.uncertainty import DRAWN_POINTS, distinct_rows
from econml_cqc._numeric.parallel import single_threaded_blas
from econml_cqc._queries import tabulating, unanswered
from econml_cqc._queries.asking import ask
from econml_cqc._surface.query import Query
from econml_cqc.exceptions import CQCWarning, warn

_COLUMNS = ("quantile", "untreated", "treated", "effect", "stderr", "lower", "upper")


def by_mixture(
    fit: Any,
    name: str,
    mixtures: dict[Any, Mixture],
    X: Any,
    question: dict[str, Any],
    arms: tuple[Any, Any],
    uniform: bool,
    alpha: float,
) -> pd.DataFrame:
    """A table of effects for each mixture of comparisons, led by its label under `name`."""
    critical_value(alpha)
    asked, statistic = _read_question(question)
    query = ask(
        fit, X, **tabulating.grids(**asked), T0=arms[0], T1=arms[1], tabulated=True, sides=()
    ).query
    parts = {label: _part(fit, mixture, query) for label, mixture in mixtures.items()}
    is_bounded = {label: fit.report.clusters[mixture] > 1 for label, mixture in mixtures.items()}
    if uniform and fit.answers.has_intervals:
        largest = [
            draws.largest_errors()
            for label, part in parts.items()
            if part and is_bounded[label]
            for draws in _effect_draws(*part, statistic)
        ]
        alpha = float(2 * ndtr(-band_critical_value(largest, alpha))) if largest else alpha
    tables = []
    for label, part in parts.items():
        columns = _columns(part, query, statistic, alpha)
        if not is_bounded[label] and fit.answers.has_intervals:
            # One cluster has no spread, so its own error is unknown.
            for column, end in (("stderr", np.inf), ("lower", -np.inf), ("upper", np.inf)):
                columns[column] = np.full_like(columns[column], end)
        if question["statistic"] is not None:
            columns.pop("quantile", None)
        size, cohorts = query.values.size, _cohorts_in(fit, mixtures[label])
        columns |= {"clusters": np.full(size, fit.report.clusters[mixtures[label]])}
        if name != "cohort":
            columns |= {"cohorts": pd.Series([cohorts] * size, dtype=object)}
        table = tabulating.led_by_rows(fit, query, {name: [label] * size} | columns)
        tables.append(table[[name, *table.columns.drop(name)]])
    table = pd.concat(tables, ignore_index=True).rename_axis(columns=_settings(fit.design))
    _warn_of_blanks(table, name, [label for label, part in parts.items() if part is None])
    return table


def pre_trend_test(fit: Any) -> HypothesisTest:
    schedule = fit.design.schedule
    placebos = {e: m for e, m in schedule.by_event_time().items() if e < -schedule.anticipation}
    tested = {e: m for e, m in placebos.items() if fit.report.clusters[m] >= FEWEST_CLUSTERS}
    if not tested:
        raise ValueError(
            "This fit cannot test 'no_pre_trend': it needs two untreated periods of cohorts that "
            f"hold at least {FEWEST_CLUSTERS} clusters. Add earlier periods."
        )
    comparators = {e: fit.answers.of_part(m).comparators[0, 1] for e, m in tested.items()}
    if any(c.population.site.arms[0].errors is None for c in comparators.values()):
        raise ValueError("This fit cannot test 'no_pre_trend'. Refit with inference='auto'.")
    with single_threaded_blas():
        test = run_pre_trend_test(comparators, fit.options.rng(Stream.TESTS))
    if test.untested or len(tested) == len(placebos):
        return test
    left_out = ", ".join(str(e) for e in placebos if e not in tested)
    return replace(
        test, untested=f"event time {left_out}, with fewer than {FEWEST_CLUSTERS} clusters"
    )


def _read_question(question: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """The y0 or the quantile; and the statistic, unless it is one of those or the mean."""
    given = {name: value for name, value in question.items() if value is not None}
    if len(given) > 1:
        raise ValueError(f"Both {' and '.join(given)} were given. Ask at one of them, or at none.")
    if "statistic" not in given:
        return given, None
    same = tabulating.as_query(given["statistic"])
    return ({}, given["statistic"]) if same is None else (same, None)


def _part(fit: Any, mixture: Mixture, query: Query) -> tuple[Any, Query] | None:
    """The fit and the query that answer for a mixture; None if it has too few rows to."""
    answers = fit.answers.of_part(fit.design.part_named(mixture))
    if answers is None:
        return None
    comparator = answers.comparators[0, 1]
    if comparator.along is None and not (comparator.cells and comparator.cells_answer):
        if query.modifiers.shape[1]:
            return None
        query = replace(query, answered_by="everyone")
    return replace(fit, answers=answers), query


def _effect_draws(fit: Any, query: Query, statistic: Any) -> Iterator[Draws]:
    answers, rows = fit.answers, distinct_rows(query)[0]
    if statistic is None:
        for piece in rows.pieces(DRAWN_POINTS, DRAWN_POINTS):
            yield answers.drawn_effect(answers.draws(rows[piece]))
        return
    measure = tabulating.measure_of(fit, query, statistic)
    for row in range(len(rows.values)):
        yield answers.drawn_effect(answers.measured(rows.rows([row]), measure))


def _columns(
    part: tuple[Any, Query] | None, query: Query, statistic: Any, alpha: float
) -> dict[str, Any]:
    if part is None:
        columns = {column: np.full(query.values.shape, np.nan) for column in _COLUMNS}
        if query.kind != "mean":
            columns["quantile" if query.kind == "quantile" else "untreated"] = query.values
        return columns
    if statistic is None:
        return tabulating.of_effects(*part, alpha, uniform=False)
    with warnings.catch_warnings():
        # The table gives one warning for all its parts.
        warnings.filterwarnings("ignore", f".*{unanswered.PHRASE}", CQCWarning)
        return tabulating.of_statistic(*part, statistic, alpha)


def _settings(design: Any) -> str:
    """Short, as pandas prints it above the index."""
    controls = "never" if design.never_only else "not yet"
    return f"vs {controls} treated, {'varying' if design.varying_base else 'universal'} base"


def _cohorts_in(fit: Any, mixture: Mixture) -> tuple:
    schedule = fit.design.schedule
    starts = schedule.periods[schedule.starts[schedule.cohort[list(mixture)]]]
    return tuple(map(fit.schema.coding_of("time").label, starts))


def _warn_of_blanks(table: pd.DataFrame, name: str, too_small: list) -> None:
    is_blank = table.treated.isna() | table.untreated.isna()
    outside = [label for label in table[name][is_blank].unique() if label not in too_small]
    causes = {
        "there are too few treated rows; without X there may be enough": too_small,
        "earlier outcomes of the treated lie outside the controls' range, where what time does is "
        "unknown; ask at more central quantiles": outside,
    }
    texts = [
        f"At {name} {', '.join(map(str, labels))}, {cause}."
        for cause, labels in causes.items()
        if labels
    ]
    if texts:
        what = f"{is_blank.sum():,} of the table's {len(table):,} rows {unanswered.PHRASE}"
        warn(f"{what}, and are NaN. {' '.join(texts)}", stacklevel=5)
