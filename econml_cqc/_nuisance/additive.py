"""Additive models whose terms and ridges are chosen by empirical Bayes."""

from dataclasses import dataclass

import numpy as np

from econml_cqc._nuisance.budget import SUMMARY_ROWS
from econml_cqc._nuisance.screening import curved_columns, many_valued, strongest_slopes
from econml_cqc._nuisance.weights import by_cluster
from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc._numeric.shrinkage import Group, GroupPrior
from econml_cqc._numeric.splines import Splines

INTERCEPT_VARIANCE = 100.0
"""All but flat, for a standardised outcome or for log odds."""
SLOPES_VARIANCE = 10.0
"""The most prior variance that slopes under one fixed ridge have between them."""
_MOST_SLOPES_IN_A_GROUP = 150
"""Beyond this a sweep over their common ridge is slow, and it is set by moments instead."""
_DENSE_INCLUSION, _MOST_INCLUSION = 0.6, 0.4
"""Prior probabilities: that all the slopes matter a little; and, at most, that one term does."""
_EXPECTED_SLOPES, _EXPECTED_CURVES = 1.5, 1.0
"""How many stand out a priori, however many columns there are."""
_LEAST_SIGNAL_TO_NOISE = 0.05
"""A shape with less would be shrunk by over 95%, and is left out to save time."""
_LEAST_EXCESS = 0.1
"""Of the slopes' mean χ²: it keeps a little of each, where they are too many to sweep."""
_ROWS_IN_CACHE = 2048


@dataclass(frozen=True)
class Additive:
    """A constant, a slope for each column, and curves for some."""

    intercept: float
    slopes: np.ndarray
    curves: Splines

    def __call__(self, data: np.ndarray) -> np.ndarray:
        out = (self.intercept + data @ self.slopes)[:, None]
        self.curves.add_to(out, data, np.zeros((len(self.curves.columns), 1), dtype=np.intp))
        return out[:, 0]


@dataclass(frozen=True)
class Terms:
    """The terms of an additive model, and the prior covariance that acts as their ridge."""

    n_columns: int
    splines: Splines
    places: np.ndarray
    covariance: np.ndarray
    n_screened: int = 0
    """The columns from which the curves were picked, over which their prior chance is spread."""

    @classmethod
    def offer(cls, data: np.ndarray, signal: np.ndarray, weight: np.ndarray, size: int) -> "Terms":
        """Every term worth trying, as yet with no ridge."""
        rows = spaced_rows(len(data), SUMMARY_ROWS)
        curved = curved_columns(data, signal)
        splines = Splines.build(data[rows], curved, weight[rows], size)
        places = splines.places(1 + data.shape[1])
        return cls(data.shape[1], splines, places, np.zeros((0, 0)), len(many_valued(data)))

    def design(self, data: np.ndarray) -> np.ndarray:
        """(n, terms): a constant, the columns of `data`, then the curves' shapes."""
        design = np.zeros((len(data), 1 + self.n_columns + np.sum(self.places >= 0)))
        design[:, 0] = 1
        design[:, 1 : 1 + self.n_columns] = data
        self.splines.add_to(design, data, self.places)
        return design

    def design_effects(
        self, design: np.ndarray, signal: np.ndarray, weight: np.ndarray, cluster: np.ndarray | None
    ) -> np.ndarray:
        """(terms,): the clustered variance of each term's score, over that of independent rows.

        It is near 1 for a column that varies freely within clusters, and up to a cluster's size for
        one that does not. A column's slope and shapes share one value, from the residuals of that
        slope alone: a richer fit could pass through every cluster's mean.
        """
        if cluster is None or not self.n_columns:
            return np.ones(design.shape[1])
        column = np.r_[0, 1 : self.n_columns + 1, np.zeros(np.count_nonzero(self.places >= 0), int)]
        for curved, places in zip(self.splines.columns, self.places, strict=True):
            column[places[places >= 0]] = 1 + curved
        centred = design - np.average(design, axis=0, weights=weight)
        signal, linear = signal - np.average(signal, weights=weight), centred[:, column]
        slopes = (weight * signal) @ linear / np.maximum(weight @ linear**2, 1e-300)
        scores = weight[:, None] * centred * (signal[:, None] - slopes * linear)
        scores -= np.outer(weight / weight.sum(), scores.sum(axis=0))
        clustered, independent = (
            np.bincount(column, np.sum(terms**2, axis=0))
            for terms in (by_cluster(scores, cluster), scores)
        )
        return np.r_[1, (clustered / np.maximum(independent, 1e-300))[column[1:]]]

    def select(
        self,
        precision: np.ndarray,
        score: np.ndarray,
        scale: float,
        design_effects: np.ndarray,
        total_variance: float = 1.0,
    ) -> tuple["Terms", np.ndarray]:
        """Choose ridges under a spike-and-slab prior, for the log likelihood θ·s − θᵀPθ / 2.

        Args:
            precision: P, (terms, terms).
            score: s, (terms,).
            scale: The prior size of a term that matters.
            design_effects: (terms,): how many times P overstates what is known of each term.
            total_variance: The target's variance, over the noise variance that P assumes.

        Returns:
            The terms that the likelihood supports, and their columns in this one's design. Their
            ridges are for P as it was given.
        """
        overstated = np.maximum(design_effects, 1)
        if overstated.max() > 1:
            precision, score = _discounted(precision, score, overstated)
        d = self.n_columns
        slopes = np.arange(1, d + 1)
        # The slopes' likelihood, with the intercept profiled out.
        means = precision[slopes, 0] / precision[0, 0]
        slope_score = score[slopes] - means * score[0]
        slope_precision = precision[1 : d + 1, 1 : d + 1] - np.outer(means, precision[0, slopes])
        groups, fixed = [], np.r_[INTERCEPT_VARIANCE, np.zeros(len(score) - 1)]
        if d > _MOST_SLOPES_IN_A_GROUP:
            # With prior variance v, E[s_j² / P_jj] = the total variance + v P_jj (Dicker, 2014).
            information = np.diag(precision)[slopes] + 1e-300
            excess = (
                max(np.mean(slope_score**2 / information) - total_variance, _LEAST_EXCESS)
                / information.mean()
            )
            fixed[slopes] = min(excess, SLOPES_VARIANCE / d)
        elif d:
            groups.append(Group.diagonal(slopes, scale / np.sqrt(d), _DENSE_INCLUSION))
        # Strongest first, so that a weak column cannot stand in for a strong one.
        for column in slopes[strongest_slopes(slope_precision, slope_score)]:
            groups.append(Group.diagonal(column, scale, min(_MOST_INCLUSION, _EXPECTED_SLOPES / d)))
        inclusion = min(_MOST_INCLUSION, _EXPECTED_CURVES / max(self.n_screened, 1))
        groups += self.splines.groups(self.places, scale, inclusion)
        prior = GroupPrior(groups, fixed)
        variance = prior.variance(prior.choose(precision, score).variances)
        keep = variance * np.diag(precision) > _LEAST_SIGNAL_TO_NOISE
        keep[: d + 1] = True
        places = np.where((self.places >= 0) & keep[self.places], np.cumsum(keep)[self.places], 0)
        used = places.any(axis=1)
        s = self.splines
        splines = Splines(s.columns[used], s.knots[used], s.values[used], s.spread[used])
        covariance = np.diag((variance / overstated)[keep])
        return Terms(d, splines, places[used] - 1, covariance), np.flatnonzero(keep)

    def model(self, coefficients: np.ndarray) -> Additive:
        curves = self.splines.combine(self.places, coefficients)
        return Additive(coefficients[0], coefficients[1 : 1 + self.n_columns], curves)

    def describe(self) -> str:
        return "additive" if len(self.places) else "linear"


def slopes_prior(n_columns: int) -> np.ndarray:
    """The prior covariance of a constant and of slopes under one fixed ridge."""
    each = min(1.0, SLOPES_VARIANCE / max(n_columns, 1))
    return np.diag(np.r_[INTERCEPT_VARIANCE, np.full(n_columns, each)])


def _discounted(
    precision: np.ndarray, score: np.ndarray, design_effects: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The likelihood of the same estimate, with the variance P⁻¹ + C·P⁻¹·C for C² = effects − 1."""
    identity, root = np.eye(len(score)), np.sqrt(design_effects - 1)
    # A unit prior precision keeps collinear columns well defined.
    added = np.linalg.inv(precision + identity) * np.outer(root, root)
    solved = np.linalg.solve(identity + precision @ added, np.c_[score, precision])
    return (solved[:, 1:] + solved[:, 1:].T) / 2, solved[:, 0]


def gram(design: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """DᵀWD, for a design D (n, terms) and weights (n,)."""
    if len(weight) and np.all(weight == weight[0]):
        return weight[0] * (design.T @ design)
    total, root = np.zeros((design.shape[1],) * 2), np.sqrt(weight)[:, None]
    for start in range(0, len(design), _ROWS_IN_CACHE):
        scaled = design[start : start + _ROWS_IN_CACHE] * root[start : start + _ROWS_IN_CACHE]
        total += scaled.T @ scaled
    return total


def tree_settings(seed: int) -> dict:
    """LightGBM on one thread: repeatable, quiet, and safe after a fork."""
    return {
        "num_threads": 1,
        "deterministic": True,
        "force_col_wise": True,
        "verbosity": -1,
        "seed": seed,
    }
