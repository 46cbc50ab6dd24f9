"""The best linear summary of the effect: its least-squares projection on columns of X.

The mean's is a regression of its doubly robust scores. Any other effect has no score of its own for
each row, so the fit's corrected effects are regressed, and so is each of their draws.
"""

from functools import reduce
from operator import add
from typing import Any

import numpy as np

from econml_cqc._inference.buckets import drawn
from econml_cqc._inference.cells import number_rows
from econml_cqc._inference.draws import Compared, Draws
from econml_cqc._inference.score_answers import ScoreAnswers
from econml_cqc._inputs.wording import listing
from econml_cqc._queries.gains.questions import GainQuestion
from econml_cqc._queries.gains.rows import TrainingRows, least_squares_weights
from econml_cqc.exceptions import warn

_REGRESSED_ROWS = 20_000
_DRAWN_ROWS, _DRAWN_PER_TERM = 256, 16
"""The draws come from a sample of the distinct rows of X, which has at least so many."""


def read_basis(rows: TrainingRows, columns: Any) -> tuple[np.ndarray, list[str]]:
    """The constant and those columns of X, with an indicator for each level but the first."""
    modifiers = rows.fit.schema.modifiers
    names = [columns] if isinstance(columns, str) or np.ndim(columns) == 0 else list(columns)
    names = list(modifiers.names) if columns is None else names
    for name in names:
        if name not in modifiers.names:
            raise ValueError(
                f"columns holds {name!r}, which is not among the columns of X "
                f"({listing(modifiers.names) or 'there are none'}). Name some of those, or use "
                "group_table, which takes those of W too."
            )
    source = np.array([modifiers.names[position] for position in modifiers.source], dtype=object)
    chosen = [j for name in names for j in np.flatnonzero(source == name)]
    basis = np.c_[np.ones(len(rows)), rows.sample.data.modifiers[:, chosen]]
    centred = basis[:, 1:] - basis[0, 1:]
    centred /= np.maximum(np.abs(centred).max(axis=0, initial=0), 1e-300)
    if chosen and np.linalg.matrix_rank(centred.T @ centred) < len(chosen):
        raise ValueError(
            f"The columns {listing(names)} are collinear, or one is constant, so no linear summary "
            "is the best. Pass fewer as columns."
        )
    return basis, ["intercept", *(modifiers.feature_names[j] for j in chosen)]


def project(rows: TrainingRows, basis: np.ndarray, question: GainQuestion) -> Compared:
    """The coefficients for each of the two outcomes."""
    both = (_of_means if question.is_mean else _of_fitted)(rows, basis, question)
    if np.isnan(both.effect.estimate).any():
        warn(
            "The effect cannot be answered at every row of X, so it has no linear summary, and "
            "the result is NaN. Ask where effect_table has answers throughout.",
            stacklevel=4,
        )
    return both


def _of_means(rows: TrainingRows, basis: np.ndarray, question: GainQuestion) -> Compared:
    sample, scores = rows.sample, rows.scores(question.pair)
    everyone = rows.everyone(question.pair)
    if everyone.limits is not None and not everyone.limits.has_mean:
        return _unknown(basis)
    values = [
        score.mean(sample.scales[arm], sample.data.outcome, sample.means[arm])
        for arm, score in zip(question.pair, scores.scores, strict=True)
    ]
    both = rows.regressed(scores, np.array(values), basis, everyone.means.denominator)
    return Compared(*tuple(both)[question.query.order])


def _of_fitted(rows: TrainingRows, basis: np.ndarray, question: GainQuestion) -> Compared:
    answers, weight = rows.fit.answers, rows.scores(question.pair).treated.population_weight
    if not isinstance(answers, ScoreAnswers):
        raise ValueError(
            "projection_table needs draws that a fit stored by an earlier release does not hold. "
            "Call refit_final() first."
        )
    counted = rows.fit.options.store.spaced_sample(weight, _REGRESSED_ROWS)
    rows, basis, weight = rows.take(counted), basis[counted], weight[counted]
    modifiers, place = rows.sample.data.modifiers, number_rows(rows.sample.data.modifiers)
    some, stands_for = _rows_to_draw(basis, weight, place)
    both = question.compared(answers, modifiers[some], pooled=True)
    weights = least_squares_weights(basis[some], stands_for) * stands_for

    if question.measure is None:
        query = question.at(modifiers)
        outcomes = answers.outcomes(query)[..., 0]
        centres = answers.centres(query)[..., 0] if answers.has_intervals else outcomes
        at_some = centres[:, some]
    else:
        # A statistic is worked out a row at a time, so only at the rows that are drawn.
        outcomes = np.array([arm.estimate for arm in both])
        in_cells = answers.in_cells(question.at(modifiers[some]))
        centres = at_some = np.where(in_cells, outcomes, [_centre(arm) for arm in both])
        if len(some) > place.max():
            centres = at_some[:, place]
        else:
            rows, basis, weight = rows.take(some), basis[some], stands_for
    if np.isnan(outcomes).any():
        return _unknown(basis)

    leverage, projected = least_squares_weights(basis, weight) * weight, []
    for arm, values, drawn_about in zip(both, centres, at_some, strict=True):
        beta = leverage @ values
        # The rows of X are a sample too.
        errors = drawn(rows.by_bucket(leverage * (values - basis @ beta)))
        moves = (beta - weights @ drawn_about)[:, None] + errors
        total = Draws.joined([_combined(arm, row) for row in weights]) + Draws(beta, moves, moves)
        projected.append(Draws(beta, total.low, total.high))
    return Compared(*projected)


def _rows_to_draw(
    basis: np.ndarray, weight: np.ndarray, place: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A row for each distinct X; or a systematic sample in proportion to weight times leverage, so
    that a rare level is in it. And the weight that each stands for."""
    size = max(_DRAWN_ROWS, _DRAWN_PER_TERM * basis.shape[1])
    if place.max() < size:
        return np.unique(place, return_index=True)[1], np.bincount(place, weight)
    chance = weight * np.sum(basis.T * least_squares_weights(basis, weight), axis=0)
    steps = (np.arange(size) + 0.5) / size * chance.sum()
    some, counts = np.unique(np.searchsorted(chance.cumsum(), steps), return_counts=True)
    return some, counts * weight[some] / chance[some]


def _centre(draws: Draws) -> np.ndarray:
    """Along a surface the estimate is shrunk, and its draws are not."""
    with np.errstate(invalid="ignore"):
        middle = (np.median(draws.low, axis=1) + np.median(draws.high, axis=1)) / 2
    return np.where(np.isfinite(middle), middle, draws.estimate)


def _combined(draws: Draws, weights: np.ndarray) -> Draws:
    """Σ weight·draws, for weights of either sign."""
    parts = [
        draws[sign * weights > 0].averaged(sign * weights[sign * weights > 0]).scaled(np.r_[sign])
        for sign in (1.0, -1.0)
        if (sign * weights > 0).any()
    ]
    return reduce(add, parts)


def _unknown(basis: np.ndarray) -> Compared:
    nothing = Draws.without_draws(np.full(basis.shape[1], np.nan))
    return Compared(nothing, nothing)
