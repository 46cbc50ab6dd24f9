"""Groups sorted by their predicted effect (Chernozhukov, Demirer, Duflo and Fernández-Val, 2025).

The rows are dealt into parts, and each part is ranked by a surface fitted to the parts before it
(Wager, 2024). With no heterogeneity the parts' errors are then a martingale, and their variances
add. Ordinary cross-fitting would let two parts rank each other, which correlates their errors.
"""

import numpy as np
import pandas as pd

from econml_cqc._designs.options import Stream
from econml_cqc._inference.cells import FEWEST_ROWS
from econml_cqc._inference.draws import Draws
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._nuisance.table import tail_dense
from econml_cqc._queries import tabulating
from econml_cqc._queries.gains.groups import ENOUGH, covariates
from econml_cqc._queries.gains.questions import GainQuestion, effect_columns, estimates
from econml_cqc._queries.gains.rows import TrainingRows
from econml_cqc._surface.pair import SurfaceStage, follows_data
from econml_cqc._surface.surface import Surface
from econml_cqc.statistics import Distribution

_PARTS = 5
_LEVELS = tail_dense(np.linspace(0, 1, 65))
_ROWS_AT_ONCE = 8192
DIFFERENCE = "top less bottom"


def sorted_groups(
    rows: TrainingRows, n_groups: int, question: GainQuestion, relative: bool, alpha: float
) -> pd.DataFrame:
    fit, pair = rows.fit, question.pair
    if not rows.sample.has_x:
        raise ValueError("sorted_groups ranks the rows by X, but the fit had none. Fit with X.")
    groups = _sort(rows, n_groups, question, relative)
    codes = rows.large_groups(pair, groups)
    if codes.max() + 1 < n_groups:
        raise _too_few(rows, n_groups)
    both = question.in_cells(fit, rows.in_cells(pair, codes))
    effect = both.change(relative)
    effect = Draws.joined([effect, effect[[-1]] - effect[[0]]])
    outcomes = np.array([np.r_[arm, arm[-1] - arm[0]] for arm in estimates(both)])
    sizes = rows.count(groups)
    table = pd.DataFrame(
        {"group": [*range(1, n_groups + 1), DIFFERENCE], "rows": np.r_[sizes, sizes[[0, -1]].sum()]}
        | effect_columns(outcomes, effect, alpha)
    )
    means = _covariate_means(rows, groups, rows.scores(pair).treated.population_weight)
    means.columns = tabulating.apart_from(list(means.columns), set(table.columns))
    means.loc[n_groups] = means.iloc[-1] - means.iloc[0]
    return pd.concat([table, means], axis=1)


def _sort(rows: TrainingRows, n_groups: int, question: GainQuestion, relative: bool) -> np.ndarray:
    """(n,): each row's group. It is −1 in the first part, which no surface can rank."""
    fit, pair = rows.fit, question.pair
    rng, scores = fit.options.rng(Stream.MODEL_CHOICE, 1), rows.scores(pair)
    part, groups = rows.deal(_PARTS, rng), np.full(len(rows), -1)
    for weight in fit.design.cell_weights(rows.sample, scores):
        counts = np.bincount(part, weight > 0, _PARTS)
        if counts[1:].sum() < n_groups * FEWEST_ROWS or counts[0] < FEWEST_ROWS / 2:
            raise _too_few(rows, n_groups)
    for k in range(1, _PARTS):
        earlier, ranked = rows.sample.take(np.flatnonzero(part < k)), np.flatnonzero(part == k)
        # The nuisance models have seen every row, so none may serve as the surface's q̂₀.
        stage = SurfaceStage(fit.design, earlier, CrossFit([], []), fit.features, fit.options)
        surface = stage.fit(pair, searching=follows_data(fit.options)).surface
        pieces = np.array_split(ranked, -(-len(ranked) // _ROWS_AT_ONCE))
        modifiers = rows.sample.data.modifiers
        first, second = np.hstack([_predict(surface, modifiers[p], question) for p in pieces])
        with np.errstate(divide="ignore", invalid="ignore"):
            predicted = second / first if relative else second - first
        order = ranked[np.lexsort([rng.random(len(ranked)), predicted])]
        mass = scores.mass[order]
        rank = (mass.cumsum() - mass / 2) / mass.sum()
        groups[order] = np.minimum(rank * n_groups, n_groups - 1).astype(np.intp)
    return groups


def _predict(surface: Surface, modifiers: np.ndarray, question: GainQuestion) -> np.ndarray:
    """(2, n): the two outcomes."""
    if question.measure is None:
        return surface.outcomes(question.at(modifiers))[..., 0]
    quantiles = np.sort(surface.outcomes(question.at(modifiers).at("quantile", _LEVELS)))
    levels = np.broadcast_to(_LEVELS, quantiles.shape[1:])
    return np.array([question.measure.function(Distribution(q, levels))[:, 0] for q in quantiles])


def _covariate_means(rows: TrainingRows, groups: np.ndarray, weight: np.ndarray) -> pd.DataFrame:
    """A category has the share of each of its levels."""
    frame = pd.get_dummies(covariates(rows), dtype=float)[groups >= 0]
    groups, weight = groups[groups >= 0], weight[groups >= 0]
    totals = frame.mul(weight, axis=0).groupby(groups).sum()
    return totals / frame.notna().mul(weight, axis=0).groupby(groups).sum()


def _too_few(rows: TrainingRows, n_groups: int) -> ValueError:
    return ValueError(
        f"{len(rows):,} rows are too few for n_groups={n_groups}. A fifth of them only train, and "
        f"each group needs {ENOUGH}. Ask for fewer groups, or use group_table."
    )
