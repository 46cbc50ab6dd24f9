"""The gaps in rank that a hypothesis says are 0, with their errors. See `hypotheses`."""

from dataclasses import dataclass, fields

import numpy as np

from econml_cqc._inference.comparator import Comparator
from econml_cqc._inference.sites import Sites
from econml_cqc._surface.query import Query

_RANKS = np.r_[0.01, 0.025, 0.05, np.arange(1, 10) / 10, 0.95, 0.975, 0.99]
_FEWEST_BEYOND = 10
"""A share is close to normal with this many rows on its rarer side. The quartiles always count."""
_WINDOW = 0.25
"""A density is taken over this share of the nearer tail, on each side of a rank."""
_CANDIDATES = 33
"""Values that are tried for a hypothesis's shift or curve. Least squares goes on from the best."""
_COLLINEAR = _ROUNDING = 1e-8


@dataclass(frozen=True)
class RankGaps:
    """At (sites, outcomes). A gap that is not used is 0, with no error and no precision."""

    modifiers: np.ndarray
    ranks: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    """(sites, outcomes, buckets)."""
    precision: np.ndarray
    """One over each gap's variance, by the binomial formula, which its own noise does not move."""


def rank_gaps(comparator: Comparator, anchors: np.ndarray | None, name: str) -> RankGaps:
    """With no anchors, the one site is the whole population."""
    places = Query.of_everyone() if anchors is None else _choose_rows(comparator, anchors)
    query = places.at("quantile", _RANKS)
    if name == "no_heterogeneity":
        everyone = comparator.population.outcomes(query.rows([0]))[0, 0]
        query = query.at("y0", np.unique(everyone))
    else:
        query = query.at("y0", comparator.unlimited(query)[0])
    ranks, matches = comparator.ranks(query), comparator.outcomes(query)[1]
    groups = [
        (rows, *source.tested_sites(query.modifiers[rows]))
        for source, rows, _ in comparator.sources(query)
    ]
    sizes = np.empty((2, len(ranks), 1))
    for rows, sites, _ in groups:
        sizes[:, rows, 0] = [arm.rows for arm in sites.arms]
    tail = np.minimum(ranks, 1 - ranks)
    used = np.isfinite(matches) & ((tail * sizes.min(axis=0) >= _FEWEST_BEYOND) | (tail >= 0.25))
    used[:, 1:] &= np.diff(query.values) != 0
    variance = np.maximum(ranks * (1 - ranks), 1e-6) * np.sum(1 / sizes, axis=0)
    precision, axis = used / variance, int(name == "pure_shift")

    def gaps_at(targets: np.ndarray, with_errors: bool) -> np.ndarray:
        """(sites, tries, outcomes, 1 + any buckets), if each y0 becomes its target in each try."""
        gaps = np.empty((*targets.shape, 1 + with_errors * groups[0][1].n_buckets))
        for rows, sites, _ in groups:
            y0 = np.tile(query.values[rows], targets.shape[1])
            flat = _gaps(sites, y0, targets[rows].reshape(y0.shape), name, with_errors)
            gaps[rows] = flat.reshape(len(rows), *gaps.shape[1:])
        return gaps * used[:, None, :, None]

    targets, slope = query.values[:, None], np.zeros(ranks.shape)
    if name != "no_effect":
        # The hypothesis is given the shift or the curve that suits it best.
        tried = _candidates(comparator, query, used, axis).swapaxes(0, 1)
        squares = precision[:, None] * gaps_at(tried, with_errors=False)[..., 0] ** 2
        best = squares.sum(2 * axis, keepdims=True).argmin(axis=1, keepdims=True)
        targets = np.take_along_axis(tried, best, axis=1)
        is_tied = np.isin(targets[:, 0], comparator.scales[1].values)
        slope = _densities(comparator, query, ranks) * ~is_tied
    row_share = used * (comparator.cell_of(query) >= 0)[:, None] / sizes.min(axis=0)
    gaps = _with_one_more_row(gaps_at(targets, with_errors=True)[:, 0], row_share)
    # Weighted least squares takes out what an error in the shared parameter would do.
    weight = precision * slope
    weight /= np.maximum(np.sum(weight * slope, axis, keepdims=True), 1e-300)
    gaps -= (used * slope)[..., None] * np.sum(weight[..., None] * gaps, axis, keepdims=True)
    for rows, _, terms in groups:
        gaps[rows] = _along_terms(gaps[rows], terms, precision[rows])
    return RankGaps(query.modifiers, ranks, gaps[..., 0], gaps[..., 1:], precision)


def joined(parts: list[RankGaps]) -> RankGaps:
    """The sites of several contrasts of one fit."""
    return RankGaps(
        *(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(RankGaps))
    )


def _with_one_more_row(gaps: np.ndarray, row_share: np.ndarray) -> np.ndarray:
    """In a cell a gap moves a row at a time. Where the same units are in both arms, few rows may
    cross an outcome, and its error may seem to be 0. So it gains an error of one row."""
    signs = np.random.default_rng(0).choice([-1, 1], gaps[..., 1:].shape)
    gaps[..., 1:] += signs * row_share[..., None] / np.sqrt(signs.shape[2])
    return gaps


def _along_terms(gaps: np.ndarray, terms: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Each outcome's gaps, fitted to the terms over the sites by weighted least squares.

    The scores correct the surface only along those terms. What else a gap holds is the surface's
    own noise, which has no error to be judged against.
    """
    root = np.sqrt(precision.T)[..., None]
    coefficients = np.linalg.pinv(root * terms, _COLLINEAR) @ (root * gaps.swapaxes(0, 1))
    return ((root > 0) * terms @ coefficients).swapaxes(0, 1)


def _choose_rows(comparator: Comparator, anchors: np.ndarray) -> Query:
    """The cells, and the anchors that are in none and that the data speak of."""
    query = Query.of_means(anchors)
    sites = [comparator.modifiers] * comparator.has_cells(query)
    if comparator.along is not None:
        outside = (comparator.cell_of(query) < 0) & ~comparator.along.uninformed(anchors)
        sites.append(
            np.unique(anchors[outside], axis=0) if anchors.shape[1] else anchors[outside][:1]
        )
    modifiers = np.vstack(sites)
    return Query.of_means(modifiers if len(modifiers) else anchors[:1])


def _candidates(comparator: Comparator, query: Query, used: np.ndarray, axis: int) -> np.ndarray:
    """(candidates, sites, outcomes): what each y0 may become, if the effect is the same along an
    axis. They are the corrected effects along it, which close one gap each, and those between."""
    effects = np.nan_to_num(np.diff(comparator.centres(query), axis=0)[0])
    effects = np.where(used | ~used.any(axis, keepdims=True), effects, np.nan)
    levels = np.linspace(0, 1, _CANDIDATES)
    tried = [
        np.nanquantile(effects, levels, axis, method=m, keepdims=True)
        for m in ("nearest", "linear")
    ]
    targets, scale = query.values + np.vstack(tried), comparator.scales[1]
    if len(ties := scale.values):  # a sum must not miss a tie by rounding
        nearest = ties[np.searchsorted((ties[1:] + ties[:-1]) / 2, targets)]
        targets = np.where(np.abs(nearest - targets) <= _ROUNDING * scale.scale, nearest, targets)
    return np.clip(targets, *comparator.bounds[1])


def _densities(comparator: Comparator, query: Query, ranks: np.ndarray) -> np.ndarray:
    """Of the treated outcome at these ranks; 0 within a tie."""
    window = np.maximum(_WINDOW * np.minimum(ranks, 1 - ranks), 1e-6)
    ends = (np.clip(ranks + side * window, 1e-9, 1 - 1e-9) for side in (-1, 1))
    below, above = (comparator.unlimited(query.at("quantile", end))[1] for end in ends)
    return 2 * window / np.where(above > below, above - below, np.inf)


def _gaps(
    sites: Sites, untreated: np.ndarray, treated: np.ndarray, name: str, with_errors: bool
) -> np.ndarray:
    """Under a shift or a curve, a rank anywhere within a treated tie matches it."""
    first = sites.linear_cdf(0, untreated, with_errors=with_errors)
    top = sites.linear_cdf(1, treated, with_errors=with_errors) - first
    if name == "no_effect":
        return top
    bottom = sites.linear_cdf(1, treated, strict=True, with_errors=with_errors) - first
    gaps = np.where(np.abs(top[..., :1]) <= np.abs(bottom[..., :1]), top, bottom)
    gaps[..., 0] *= top[..., 0] * bottom[..., 0] > 0
    return gaps
