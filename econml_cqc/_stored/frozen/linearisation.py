"""How an effect moves with the errors of the curve and of the untreated distribution's ranks."""

from dataclasses import replace
from typing import cast

import numpy as np

from econml_cqc._nuisance import table as tables
from econml_cqc._stored.frozen.comparator import FLATTEST, Comparator
from econml_cqc._stored.frozen.covariances import Sandwich, rank_weights
from econml_cqc._stored.frozen.laws import Z95, End, Folded, Normal
from econml_cqc._stored.frozen.predictors import OldCurveForm
from econml_cqc._surface.query import Query

_WINDOW_FACTOR = 1.5
"""Times √(τ(1 − τ))·n^(−1/3). Hall and Sheather's (1988) has 1.9 at the median, and 1.1 at 0.9."""
_FEWEST_SPACINGS = 2
"""An expansion in 1/m means nothing below this."""
_LEAST_STEP = 1e-6
_FORMAT_1_STEP = 0.97 * Z95


def curve_law(comparator: Comparator, query: Query, band: bool) -> Normal | Folded:
    """The law of the query's effects, flattened, where they are read from the curve."""
    sandwich = comparator.sandwich
    if sandwich is None:
        raise ValueError("This comparator was fitted without its covariance.")
    sandwich = replace(sandwich, root=sandwich.band_root) if band else sandwich
    features = comparator.features(query.modifiers)
    if query.kind == "mean":
        return _mean_law(comparator, sandwich, query, features)
    untreated, treated = unfolded_laws(comparator, sandwich, query, features)
    if query.kind == "quantile" and sandwich.debiased is not None:
        factor = _fixed_smoothing(comparator, query.values.ravel())
        untreated, treated = (
            replace(_scaled(law, factor), centre=law.centre) for law in (untreated, treated)
        )
    first, second = End(comparator.scales[0], untreated), End(comparator.scales[1], treated)
    first, second = (second, first) if query.reverse else (first, second)
    if query.kind == "y0":
        # The outcome asked at is exact, even if it lies between the values of a count.
        plain = first.scale.plain()
        first = End(plain, replace(first.unfolded, centre=plain.interval(query.values.ravel())[1]))
    if sandwich.debiased is None:
        loadings = _steeper_side(second) - _steeper_side(first)
        return Normal("curve", comparator.effect(query).ravel(), loadings)
    law = Folded(first, second)
    return law.linear if first.scale.is_linear and second.scale.is_linear else law


def _mean_law(
    comparator: Comparator, sandwich: Sandwich, query: Query, features: np.ndarray
) -> Normal:
    estimate, sign = comparator.effect(query)[:, 0], -1 if query.reverse else 1
    if comparator.mean is not None:
        table = comparator.reference.table(query.modifiers, features)
        offset, loadings = comparator.mean.errors(features, table)
        unseen = comparator.mean.unseen * np.sum(loadings**2, axis=1)
        local = np.sqrt(unseen + _edge_error(comparator, query) ** 2)
        return Normal("mean", estimate + sign * offset, sign * loadings, local)
    slopes = comparator.mean_slopes(
        features, *comparator.match(query, features), sandwich.rank_levels
    )
    if sandwich.debiased is not None:
        step = sandwich.debiased.copy()
        step[: len(comparator.curve.theta)] -= comparator.curve.theta
        estimate = estimate + sign * slopes @ step
    return Normal("curve", estimate, sign * slopes @ sandwich.root)


def unfolded_laws(
    comparator: Comparator, sandwich: Sandwich, query: Query, features: np.ndarray
) -> tuple[Normal, Normal]:
    """The untreated and the treated end of each point, on the curve's scales."""
    curve, p = comparator.curve, len(comparator.curve.theta)
    untreated, treated = comparator.match(query, features)
    rows = np.repeat(curve.form.encode(features), untreated.shape[1], axis=0)
    points = tables.as_points(untreated.reshape(-1, 1), len(rows))
    jacobian = curve.form.jacobian(rows, points, np.ones_like(points))
    error = Normal("curve", np.zeros(len(rows)), jacobian @ sandwich.root[:p])
    if sandwich.debiased is not None:
        debiased = curve.form.forward(sandwich.debiased[:p], rows, points)[0]
        form = cast(OldCurveForm, curve.form)  # no other form was debiased
        between_knots = form.interpolation_error(curve.theta, points).ravel() / Z95
        at_edges = _edge_error(comparator, query) / comparator.scales[1].scale
        local = np.sqrt(between_knots**2 + at_edges**2 + sandwich.unseen * error.stderr() ** 2)
        error = replace(error, centre=debiased.ravel() - treated.ravel(), local=local)
    exact = Normal("curve", np.zeros(len(rows)), np.zeros_like(error.loadings))
    if query.kind == "quantile":
        ranks = _rank_error(sandwich, features, query.values, p)
        slopes = _quantile_slopes(comparator, query, features)
        moved = _scaled(ranks, -slopes[1])
        both = {"centre": error.centre + moved.centre, "loadings": error.loadings + moved.loadings}
        errors = _scaled(ranks, -slopes[0]), replace(error, **both)
    elif query.reverse:
        step = np.maximum(error.stderr().reshape(untreated.shape), _LEAST_STEP)
        rise = curve(features, untreated + step) - curve(features, untreated - step)
        errors = _scaled(error, -1 / np.maximum(rise / (2 * step), FLATTEST).ravel()), exact
    else:
        errors = exact, error
    first, second = (
        replace(law, centre=law.centre + at.ravel())
        for law, at in zip(errors, (untreated, treated), strict=True)
    )
    return first, second


def z_to_horizon(comparator: Comparator, query: Query, horizon: float) -> np.ndarray:
    """(2, points): the standard errors by which the query's two outcomes lie below the horizon."""
    sandwich, features = cast(Sandwich, comparator.sandwich), comparator.features(query.modifiers)
    laws = unfolded_laws(comparator, sandwich, query, features)
    gaps = [
        (scale.interval(np.array([horizon]))[1] + _LEAST_STEP - law.centre)
        / np.maximum(law.stderr(), 1e-300)
        for law, scale in zip(laws, comparator.scales, strict=True)
    ]
    return np.maximum(gaps[:: -1 if query.reverse else 1], 0)


def local_sample_size(sandwich: Sandwich, features: np.ndarray, p: int) -> float:
    """The rows of a plain sample whose median's rank is as uncertain as it is at this one x."""
    variance = _rank_error(sandwich, features, np.full((1, 1), 0.5), p).stderr()[0] ** 2
    return float(0.25 / max(variance, 1e-12))


def _rank_error(sandwich: Sandwich, features: np.ndarray, levels: np.ndarray, p: int) -> Normal:
    """How far the true rank of each fitted untreated quantile lies above its level."""
    slopes = rank_weights(sandwich.rank_levels, levels.ravel())
    if sandwich.rank_terms is not None:
        rows = np.repeat(features, levels.shape[1], axis=0)
        slopes = np.hstack([slopes, sandwich.rank_terms.at(rows, levels.ravel())])
    centre = np.zeros(len(slopes)) if sandwich.debiased is None else slopes @ sandwich.debiased[p:]
    return Normal("curve", centre, slopes @ sandwich.root[p:])


def _quantile_slopes(comparator: Comparator, query: Query, features: np.ndarray) -> np.ndarray:
    """(2, points): of each arm's quantile in the level."""
    levels, window = query.values, _window(comparator, query.values)
    table = comparator.reference.table(query.modifiers, features)
    below, above = (comparator.untreated(table, levels + side * window) for side in (-1, 1))
    rise = comparator.curve(features, above) - comparator.curve(features, below)
    return (np.array([above - below, rise]) / (2 * window)).reshape(2, -1)


def _window(comparator: Comparator, levels: np.ndarray) -> np.ndarray:
    """The ranks on each side of a level over which a slope is taken."""
    window = np.sqrt(levels * (1 - levels)) / comparator.n_rows ** (1 / 3)
    return np.minimum(_WINDOW_FACTOR * window, np.minimum(levels, 1 - levels))


def _fixed_smoothing(comparator: Comparator, levels: np.ndarray) -> np.ndarray:
    """1 + z²/4m: what the error of a quantile's slope adds to a 95% interval, if it is taken over
    m rows of an arm on each side (Kaplan, 2015)."""
    rows = _window(comparator, levels) * comparator.n_rows / 2
    return 1 + Z95**2 / (4 * np.maximum(rows, _FEWEST_SPACINGS))


def _scaled(law: Normal, factor: np.ndarray) -> Normal:
    loadings = factor[:, None] * law.loadings
    return Normal(law.source, factor * law.centre, loadings, np.abs(factor) * law.local)


def _edge_error(comparator: Comparator, query: Query) -> np.ndarray:
    """(points,): half the jump in the effect, at points that may lie on either side of an edge."""
    features, error = comparator.features, np.zeros(query.values.shape)
    if features.structure is not None and features.structure.n_found:
        widest, narrowest = (features(query.modifiers, stretch) for stretch in (1, -1))
        rows = np.flatnonzero((widest != narrowest).any(axis=1))
        if len(rows):
            near = query[rows, slice(None)]
            one, other = (comparator.modelled(near, own[rows]) for own in (widest, narrowest))
            error[rows] = np.abs(one[1] - one[0] - other[1] + other[0]) / 2
    return error.ravel()


def _steeper_side(end: End) -> np.ndarray:
    """Loadings in the outcome's units, for a symmetric interval round an estimate as it stands.

    Only fits in format 1 have ties here. Their slope is taken on the side where it is steeper, and
    an inner tie earns no credit.
    """
    scale, at, loadings = end.scale, end.unfolded.centre[:, None], end.unfolded.loadings
    if not len(scale.values):
        return scale.scale * loadings
    step = np.maximum(_FORMAT_1_STEP * np.linalg.norm(loadings, axis=1, keepdims=True), 1e-12)
    centre = scale.fold(at)
    rise = np.maximum(scale.fold(at + step) - centre, centre - scale.fold(at - step))
    inner = (centre > scale.bounds[0]) & (centre < scale.bounds[1]) & (scale.step_width(at) == 0)
    return np.maximum(rise / step, scale.scale * inner) * loadings
