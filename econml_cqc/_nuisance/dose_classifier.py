"""The chance of each bin of doses, given covariates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr, ndtri

from econml_cqc._inputs import Columns
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.budget import selection_rows
from econml_cqc._nuisance.distribution import AutoDistribution
from econml_cqc._nuisance.dose_bins import DoseBins
from econml_cqc._nuisance.folds import Fold
from econml_cqc._nuisance.propensity import AutoPropensity
from econml_cqc._nuisance.selection import Classes, choose_classifier, fitted_on
from econml_cqc._nuisance.supplied_propensity import SuppliedPropensity
from econml_cqc._numeric.arrays import spaced_rows

_RAKING_STEPS = 3
_LEAST_CHANCE = 1e-4
"""Of a bin's share: no dose is quite impossible."""
_COLUMNS = np.r_[2:15:2, 17:30:2]
"""Of a table, from the rank 0.01 to 0.99. Closer or further ones would give a noisy density."""
_LAST_SCORE = 8.0
_BANDWIDTH, _GRID_POINTS = 0.5, 129
"""In normal scores: about the width of a heap that holds a fifth of the rows."""


@dataclass(frozen=True, repr=False)
class OrderedClassifier:
    """The default: the dose's own conditional distribution, cut at the bins' edges.

    An atom has a logistic model apart, as in a hurdle model. Heaps are smoothed away for the
    fit, and each bin's edges move with them. The chances are then raked to the bins' shares.
    """

    bins: DoseBins
    seed: int
    distribution: AutoDistribution | None = None
    """Of the doses other than the atom. None if there are no covariates."""
    hurdle: AutoPropensity | None = None
    factors: np.ndarray | None = None

    @classmethod
    def select(
        cls,
        bins: DoseBins,
        covariates: np.ndarray,
        dose: np.ndarray,
        weight: np.ndarray,
        seed: int,
        cluster: np.ndarray | None,
    ) -> "OrderedClassifier":
        model = cls(bins, seed)
        if not covariates.shape[1]:
            return model
        rows, spread_out = model._continuous(dose)
        clusters = None if cluster is None else cluster[rows]
        chosen = AutoDistribution.select(covariates[rows], spread_out, weight[rows], seed, clusters)
        if bins.atom is None:
            return replace(model, distribution=chosen)
        hurdle = AutoPropensity.select(covariates, (~rows).astype(np.intp), weight, seed, cluster)
        return replace(model, distribution=chosen, hurdle=hurdle)

    def fitted(
        self, covariates: np.ndarray, dose: np.ndarray, weight: np.ndarray, cluster: Any = None
    ) -> "OrderedClassifier":
        if self.distribution is None:
            return self
        rows, spread_out = self._continuous(dose)
        model = replace(
            self,
            distribution=self.distribution.fitted(covariates[rows], spread_out, weight[rows]),
            hurdle=self.hurdle and self.hurdle.fitted(covariates, (~rows).astype(np.intp), weight),
            factors=None,
        )
        some = spaced_rows(len(dose), selection_rows(len(dose)))
        chance, factors = model.predict_proba(covariates[some]), np.ones(len(self.bins))
        for _ in range(_RAKING_STEPS):
            implied = (weight[some] / (chance @ factors)) @ chance / weight[some].sum()
            factors = self.bins.shares / implied
        return replace(model, factors=factors)

    def predict_proba(self, covariates: np.ndarray) -> np.ndarray:
        bins = self.bins
        if self.distribution is None:
            return np.tile(bins.shares, (len(covariates), 1))
        size = bins.points.shape[1]
        edges = self._smoothed(self._points[1][size:-1:size])
        below = _smooth_cdf(self.distribution.table(covariates), edges)
        chance = np.diff(below, axis=1, prepend=0, append=1)
        if self.hurdle is not None and bins.atom is not None:
            at_atom = self.hurdle.predict_proba(covariates)
            chance = np.insert(chance * at_atom[:, :1], bins.atom, at_atom[:, 1], axis=1)
        chance += _LEAST_CHANCE * bins.shares
        if self.factors is not None:
            chance *= self.factors
        return chance / chance.sum(axis=1, keepdims=True)

    def __repr__(self) -> str:
        form = "shares" if self.distribution is None else repr(self.distribution)
        return f"{len(self.bins)} bins of doses by {form}" + (
            f"; {self.hurdle!r} for the commonest dose" if self.hurdle else ""
        )

    def _continuous(self, dose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the rows away from the atom, and their doses with any heaps smoothed away."""
        rows, (points, ranks) = self.bins(dose) != self.bins.atom, self._points
        low, high = (ranks[np.searchsorted(points, dose[rows], end)] for end in ("left", "right"))  # type: ignore[call-overload]
        within = np.random.default_rng(self.seed).random(len(low))
        return rows, self._smoothed(low + within * (high - low))

    @property
    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        """The bins' points away from the atom, and the ranks between which each lies."""
        others, size = np.arange(len(self.bins)) != self.bins.atom, self.bins.points.shape[1]
        through = np.r_[0, np.repeat(self.bins.shares[others], size).cumsum()]
        return self.bins.points[others].ravel(), through / through[-1]

    def _smoothed(self, rank: np.ndarray) -> np.ndarray:
        """Those doses' quantile function, standardised, after a normal kernel has smoothed it over
        normal scores. That keeps the shape of a normal or a lognormal dose."""
        points, ranks = self._points
        scores = ndtri((ranks[1:] + ranks[:-1]) / 2)
        grid = np.linspace(scores[0], scores[-1], _GRID_POINTS)
        smooth = np.pad(
            np.interp(grid, scores, points), _GRID_POINTS - 1, "reflect", reflect_type="odd"
        )
        smooth = gaussian_filter1d(smooth, _BANDWIDTH / (grid[1] - grid[0]))
        smooth = smooth[_GRID_POINTS - 1 : 1 - _GRID_POINTS]
        low, middle, high = np.interp([-1, 0, 1], grid, smooth)
        return (np.interp(ndtri(rank), grid, smooth) - middle) * 2 / (high - low)


def _smooth_cdf(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Straight between a table's quantiles in normal scores, and carried on so into both tails.

    A table's own CDF ends abruptly, and a row just past that end would get an enormous weight.
    """
    inner, scores = table[:, _COLUMNS], ndtri(tables.LEVELS[_COLUMNS])
    reach = np.float32((_LAST_SCORE - scores[-1]) / (scores[-1] - scores[-3]))
    ends = inner[:, [0, -1]] + reach * (inner[:, [0, -1]] - inner[:, [2, -3]])
    extended = np.ascontiguousarray(np.hstack([ends[:, :1], inner, ends[:, 1:]]))
    positions = np.r_[0, (1 + scores / _LAST_SCORE) / 2, 1]
    return ndtr(_LAST_SCORE * (2 * tables.cdf(extended, values, positions) - 1))


@dataclass(frozen=True, repr=False)
class BinClassifier:
    """The user's own classifier, whose classes are the bins."""

    bins: DoseBins
    classifier: Any
    present: np.ndarray | None = None
    """The bins that its training rows had."""

    @property
    def model(self) -> Any:
        return getattr(self.classifier, "model", self.classifier)

    def fitted(
        self, covariates: np.ndarray, dose: np.ndarray, weight: np.ndarray, cluster: Any = None
    ) -> "BinClassifier":
        present, label = np.unique(self.bins(dose), return_inverse=True)
        classifier = self.classifier
        if isinstance(classifier, SuppliedPropensity):
            classifier = replace(classifier, n_arms=len(present))
        else:
            present, label = np.arange(len(self.bins)), present[label]
        fitted = fitted_on(classifier, slice(None), covariates, label, weight, cluster)
        return BinClassifier(self.bins, fitted, present)

    def predict_proba(self, covariates: np.ndarray) -> np.ndarray:
        chance = np.tile(self.bins.shares, (len(covariates), 1))
        chance[:, self.present] *= _LEAST_CHANCE
        known = self.bins.shares[self.present].sum() * self.classifier.predict_proba(covariates)
        chance[:, self.present] += known
        return chance / chance.sum(axis=1, keepdims=True)

    def __repr__(self) -> str:
        return f"{len(self.bins)} bins of doses by {self.classifier!r}"


def choose_dose_classifier(
    setting: Any,
    bins: DoseBins,
    columns: tuple[Columns, ...],
    seed: int,
    folds: list[Fold],
    covariates: np.ndarray,
    dose: np.ndarray,
    weight: np.ndarray,
    cluster: np.ndarray | None,
) -> OrderedClassifier | BinClassifier:
    """From a value of `model_propensity` to one model, which is yet to be fitted."""
    if (isinstance(setting, str) and setting == "auto") or not covariates.shape[1]:
        return OrderedClassifier.select(bins, covariates, dose, weight, seed, cluster)
    classes = Classes(len(bins), seed, (), columns)
    known = covariates, bins(dose), weight, cluster
    return BinClassifier(bins, choose_classifier(setting, classes, folds, *known))
