"""Bounds on the share harmed, P(Y(1) < Y(0) − margin), with no assumption about ranks.

For any y, even one that depends on the covariates (Makarov, 1981; Ji, Lei and Spector, 2023),

    P(Y(1) ≤ y) − P(Y(0) ≤ y + margin)  ≤  share  ≤  1 − P(Y(0) ≤ y) + P(Y(1) < y − margin).

Each side is the largest of several gaps between two CDFs: at every y that is the same for all rows,
and at the y that each row's own nuisances choose. The interval holds for all the gaps that may be
the largest at once (Chernozhukov, Lee and Rosen, 2013).
"""

import numpy as np

from econml_cqc._designs.limits import Limits
from econml_cqc._designs.sample import Pair
from econml_cqc._inference.answers import Columns
from econml_cqc._inference.cells import Cell, number_rows
from econml_cqc._inference.draws import Draws, band_critical_value
from econml_cqc._nuisance import table as tables
from econml_cqc._queries.gains.rows import TrainingRows, refuse_unknown_ranks
from econml_cqc._surface.query import Query

_ROUNDING = 1e-9
"""Of the outcome's spread. Outcomes that differ by the margin to within this are tied."""
_RANKED_ROWS, _RANKS, _MOST_RANKS = 500, 200, 2000


def share_harmed(rows: TrainingRows, harmful: Pair, margin: float, alpha: float) -> Columns:
    """The share whose outcome under the second arm is more than `margin` below the first's."""
    pair = min(harmful), max(harmful)
    everyone, better = rows.everyone(pair), pair.index(harmful[0])
    refuse_unknown_ranks(everyone.limits, "share_harmed")
    scale = rows.sample.scales[0]
    margin += _ROUNDING * scale.scale + 8 * np.spacing(abs(scale.centre))
    least, lower = _largest_gap(rows, pair, everyone, 1 - better, margin, alpha)
    spared, surely_spared = _largest_gap(rows, pair, everyone, better, -margin, alpha)
    # Noise can make the two estimates cross, where they nearly meet.
    (least, most), (lower, upper) = np.sort([[least, 1 - spared], [lower, 1 - surely_spared]])
    kept = _if_ranks_kept(rows, harmful, margin)
    shares = {"least": least, "most": most, "lower": min(lower, least), "upper": max(upper, most)}
    return {name: np.array([share]) for name, share in (shares | {"if_ranks_kept": kept}).items()}


def _largest_gap(
    rows: TrainingRows, pair: Pair, everyone: Cell, side: int, shift: float, alpha: float
) -> tuple[float, float]:
    """max_y [F_side(y) − F_other(y + shift)]₊, and its lower confidence bound."""
    gaps = _shared_gaps(everyone, side, shift)
    if (rows.sample.has_x or rows.sample.has_w) and rows.sample.tables_given_covariates:
        gaps = Draws.joined([gaps, _rowwise_gap(rows, pair, everyone, side, shift)])
    # Those that are surely not the largest are set aside, with an error that vanishes as n grows.
    lower, upper = gaps.bounds(band_critical_value([gaps.largest_errors()], _slight(len(rows))))
    possible = gaps[upper >= lower.max()]
    lower = possible.bounds(band_critical_value([possible.largest_errors()], alpha))[0]
    estimate, bound = np.clip([gaps.estimate.max(), lower.max()], 0, 1)
    return estimate, bound


def _slight(n_rows: int) -> float:
    """Chernozhukov, Lee and Rosen's level for that first step."""
    return float(0.1 / np.log(n_rows))


def _shared_gaps(everyone: Cell, side: int, shift: float) -> Draws:
    site, limits = everyone.site, everyone.limits or Limits()
    y = np.unique(site.arms[side].thresholds)
    # Nothing is known past a horizon. Below every outcome, the gap is 0.
    y = np.r_[y[0] - 2 * abs(shift) - np.ptp(y), y[~limits.is_beyond(y + max(shift, 0))]][None]
    estimate = site.estimate(side).cdf(y) - site.estimate(1 - side).cdf(y + shift)
    ends = [
        site.drawn(side, lean).cdf(y)[0] - site.drawn(1 - side, -lean).cdf(y + shift)[0]
        for lean in site.leans
    ]
    vanishes = site.denominator.vanishes
    return Draws.between(estimate.ravel(), ends).opened(vanishes, vanishes)


def _rowwise_gap(rows: TrainingRows, pair: Pair, everyone: Cell, side: int, shift: float) -> Draws:
    """At the y where each row's out-of-fold tables differ the most; 0 if they never do."""
    scores, limits = rows.scores(pair), everyone.limits or Limits()
    own, other = scores.scores[side], scores.scores[1 - side]
    own_scale, other_scale = rows.sample.scales[pair[side]], rows.sample.scales[pair[1 - side]]

    def of_shard(some: np.ndarray) -> np.ndarray:
        first, second = own.take(some), other.take(some)
        y = np.minimum(own_scale.fold(first.table), limits.horizon - max(shift, 0))
        at, shifted = own_scale.interval(y)[1], other_scale.interval(y + shift)[1]
        gaps = tables.cdf(first.table, at) - tables.cdf(second.table, shifted)
        best = np.arange(len(y)), gaps.argmax(axis=1)
        values = np.c_[second.cdf(shifted[best][:, None]), first.cdf(at[best][:, None])]
        return values * (gaps[best] > 0)[:, None]

    values = rows.fit.options.store.stack(of_shard, np.arange(len(rows))).T
    constant = np.ones((len(rows), 1))
    return rows.regressed(scores, values, constant, everyone.means.denominator).effect


def _if_ranks_kept(rows: TrainingRows, harmful: Pair, margin: float) -> float:
    """The share of ranks, given X, at which the fit's effect is a harm. NaN if some ranks lie
    past a horizon in both arms."""
    fit, weight = rows.fit, rows.scores((min(harmful), max(harmful))).treated.population_weight
    counted = np.flatnonzero(weight > 0)
    if number_rows(rows.sample.data.modifiers[counted]).max() >= _RANKED_ROWS:
        counted = fit.options.store.spaced_sample(weight, _RANKED_ROWS)
    place = number_rows(rows.sample.data.modifiers[counted])
    modifiers = rows.sample.data.modifiers[counted[np.unique(place, return_index=True)[1]]]
    count = max(_RANKS, _MOST_RANKS // len(modifiers))
    query = Query.of_means(modifiers, harmful).at("quantile", (np.arange(count) + 0.5) / count)
    first, second = fit.answers.outcomes(query)
    if horizon := fit.diagnostics.horizon:
        # A time that is not known is later than the horizon.
        first = np.where(np.isnan(first) & (second <= horizon - margin), np.inf, first)
        second = np.where(np.isnan(second) & ~np.isnan(first), np.inf, second)
    by_row = [(second < first - margin).mean(1), (np.isnan(first) | np.isnan(second)).mean(1)]
    harmed, unknown = np.average(by_row, axis=1, weights=np.bincount(place, weight[counted]))
    return np.nan if horizon and unknown > 1 / _RANKS else float(harmed / (1 - unknown))
