"""Additive models whose terms and ridges are chosen by empirical Bayes."""

from dataclasses import dataclass

import numpy as np

from econml_cqc._nuisance.budget import SUMMARY_ROWS
from econml_cqc._nuisance.screening import curved_columns, strongest_slopes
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
"""Of the slopes' mean χ² over 1: it keeps a little of each, where they are too many to sweep."""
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

    @classmethod
    def offer(cls, data: np.ndarray, signal: np.ndarray, weight: np.ndarray, size: int) -> "Terms":
        """Every term worth trying, as yet with no ridge."""
        rows = spaced_rows(len(data), SUMMARY_ROWS)
        curved = curved_columns(data, signal)
        splines = Splines.build(data[rows], curved, weight[rows], size)
        return cls(data.shape[1], splines, splines.places(1 + data.shape[1]), np.zeros((0, 0)))

    def design(self, data: np.ndarray) -> np.ndarray:
        """(n, terms): a constant, the columns of `data`, then the curves' shapes."""
        design = np.zeros((len(data), 1 + self.n_columns + np.sum(self.places >= 0)))
        design[:, 0] = 1
        design[:, 1 : 1 + self.n_columns] = data
        self.splines.add_to(design, data, self.places)
        return design

    def select(
        self, precision: np.ndarray, score: np.ndarray, scale: float
    ) -> tuple["Terms", np.ndarray]:
        """Choose ridges under a spike-and-slab prior, for the log likelihood θ·s − θᵀPθ / 2.

        Args:
            precision: P, (terms, terms).
            score: s, (terms,).
            scale: The prior size of a term that matters.

        Returns:
            The terms that the likelihood supports, and their columns in this one's design.
        """
        d = self.n_columns
        slopes = np.arange(1, d + 1)
        # The slopes' likelihood, with the intercept profiled out.
        means = precision[slopes, 0] / precision[0, 0]
        slope_score = score[slopes] - means * score[0]
        slope_precision = precision[1 : d + 1, 1 : d + 1] - np.outer(means, precision[0, slopes])
        groups, fixed = [], np.r_[INTERCEPT_VARIANCE, np.zeros(len(score) - 1)]
        if d > _MOST_SLOPES_IN_A_GROUP:
            # With prior variance v, E[s_j² / P_jj] = 1 + v P_jj.
            information = np.diag(precision)[slopes] + 1e-300
            excess = (
                max(np.mean(slope_score**2 / information) - 1, _LEAST_EXCESS) / information.mean()
            )
            fixed[slopes] = min(excess, SLOPES_VARIANCE / d)
        elif d:
            groups.append(Group.diagonal(slopes, scale / np.sqrt(d), _DENSE_INCLUSION))
        # Strongest first, so that a weak column cannot stand in for a strong one.
        for column in slopes[strongest_slopes(slope_precision, slope_score)]:
            groups.append(Group.diagonal(column, scale, min(_MOST_INCLUSION, _EXPECTED_SLOPES / d)))
        inclusion = min(_MOST_INCLUSION, _EXPECTED_CURVES / max(len(self.places), 1))
        groups += self.splines.groups(self.places, scale, inclusion)
        prior = GroupPrior(groups, fixed)
        variance = prior.variance(prior.choose(precision, score).variances)
        keep = variance * np.diag(precision) > _LEAST_SIGNAL_TO_NOISE
        keep[: d + 1] = True
        places = np.where((self.places >= 0) & keep[self.places], np.cumsum(keep)[self.places], 0)
        used = places.any(axis=1)
        s = self.splines
        splines = Splines(s.columns[used], s.knots[used], s.values[used], s.spread[used])
        return Terms(d, splines, places[used] - 1, np.diag(variance[keep])), np.flatnonzero(keep)

    def model(self, coefficients: np.ndarray) -> Additive:
        curves = self.splines.combine(self.places, coefficients)
        return Additive(coefficients[0], coefficients[1 : 1 + self.n_columns], curves)

    def describe(self) -> str:
        return "additive" if len(self.places) else "linear"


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
