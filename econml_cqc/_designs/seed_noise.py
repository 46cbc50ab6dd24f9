"""How far another seed would move a fit's estimates, judged from the design's own scores.

The estimates that are watched are each contrast's mean effect, and the gap between its two CDFs at
their own quantiles, which is proportional to the error of a quantile effect. Each is a sum of
terms, one for each row or cluster, and its noise is given as a share of its standard error.
"""

from typing import Any, NamedTuple

import numpy as np

from econml_cqc._designs.base import Design
from econml_cqc._designs.options import Options
from econml_cqc._designs.sample import Sample
from econml_cqc._nuisance.budget import SUMMARY_ROWS
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._nuisance.table import LEVELS, trapezoid_weights
from econml_cqc._nuisance.weights import by_cluster
from econml_cqc._numeric.arrays import spaced_rows, weighted_quantile

TOLERATED_NOISE = 0.15
"""It widens an interval by 1%, and two seeds then seldom differ by 0.4 standard errors."""
_MATERIAL_NOISE = 0.5
"""It widens an interval by 12%."""
_MOST_REPEATS, _MOST_ROWS_IN_ALL = 20, 100_000
_RECIPROCITY = 2
"""Row i trains row j's models as j trains i's. To first order, that at most doubles the variance
that the rows' changes would have if they were independent."""
_WATCHED_LEVELS = np.array([0.25, 0.5, 0.75])


def most_repeats(n_rows: int) -> int:
    """The cap of `mc_iters="auto"`. It bounds the time, and so is lower in large data."""
    return int(np.clip(_MOST_ROWS_IN_ALL // n_rows, 1, _MOST_REPEATS))


def describe(models: CrossFit, options: Options) -> list[str]:
    """The summary's line, if the noise was measured."""
    if not models.seed_noise:
        return []
    capped = options.repetitions is None and models.seed_noise > TOLERATED_NOISE
    return [
        f"Repeats of the split: {len(models.models)}{', the most that is automatic' * capped}; "
        f"the seed moves an estimate by about {models.seed_noise:.2f} standard errors"
    ]


def warning(models: CrossFit, options: Options) -> list[str]:
    if options.repetitions is not None or models.seed_noise <= _MATERIAL_NOISE:
        return []
    return [
        f"The seed matters: mc_iters='auto' stopped at its cap of {len(models.models)}, and "
        f"another random_state would still move an estimate by about {models.seed_noise:.1f} "
        "standard errors. The intervals allow for that. Pass a larger mc_iters, or restrict the "
        "data to where the arms overlap."
    ]


class WatchedTerms(NamedTuple):
    by_unit: np.ndarray
    """(rows or clusters, estimates): they add up to each watched estimate."""
    stderr: np.ndarray
    """(estimates,)."""


def noise_between_folds(own: WatchedTerms, swapped: WatchedTerms, n_folds: int) -> float:
    """The noise of one pass, from its terms under each row's own models and under another fold's.

    To first order a model's error is a mean over its training rows. With K folds, two folds' models
    then differ by 2K/(K − 1) times the variance that the split gives to either.
    """
    squares = np.sum((swapped.by_unit - own.by_unit) ** 2, axis=0)
    return _largest_share(_RECIPROCITY * squares * (n_folds - 1) / (2 * n_folds), own.stderr)


def noise_between_batches(
    batches: list[WatchedTerms], sizes: list[int], stderr: np.ndarray
) -> float:
    """The noise of the average of all passes, by the method of batch means.

    A few batches say little of a variance. So it is taken to be at least what the units' own
    changes imply, for which there are many degrees of freedom.
    """
    terms = np.array([batch.by_unit for batch in batches])
    gaps = terms - np.average(terms, axis=0, weights=sizes)
    of_totals, of_units = (
        np.average(squares, axis=0, weights=sizes) / (len(sizes) - 1)
        for squares in (gaps.sum(axis=1) ** 2, np.sum(gaps**2, axis=1))
    )
    return _largest_share(np.maximum(of_totals, _RECIPROCITY * of_units), stderr)


class WatchedEstimates:
    """The same estimates from any sample of a fit's rows. The first sample fixes the quantiles."""

    def __init__(self, design: Design, options: Options) -> None:
        self._design, self._options = design, options
        self._thresholds: dict[Any, np.ndarray] = {}

    def __call__(self, sample: Sample) -> WatchedTerms:
        columns = []
        for pair in self._design.pairs(sample.data.n_arms):
            comparison = self._design.compare(sample, pair, self._options, None)
            untreated, treated = (
                self._of_arm(sample, score, arm, (pair, arm))
                for score, arm in zip((comparison.untreated, comparison.treated), pair, strict=True)
            )
            columns.append(treated - untreated)
        terms, influence = (
            by_cluster(by_row, sample.data.cluster) for by_row in np.concatenate(columns, axis=2)
        )
        return WatchedTerms(terms, np.linalg.norm(influence, axis=0))

    def _of_arm(self, sample: Sample, score: Any, arm: int, key: Any) -> np.ndarray:
        """(2, n, estimates): each row's term of one arm's estimates, and its influence on them."""
        scale, weight = sample.scales[arm], score.target_weight
        if key not in self._thresholds:
            self._thresholds[key] = _quantiles(score, scale)
        expected = sample.means[arm]
        size, residual = score.mean_parts(scale, sample.data.outcome, expected)
        mean = weight * (expected - scale.centre) + size * residual
        terms = np.c_[mean, score.cdf(self._thresholds[key][None])] / (weight.sum() or 1e-12)
        influence = terms - np.outer(weight / (weight.sum() or 1e-12), terms.sum(axis=0))
        return np.array([influence + terms.mean(axis=0), influence])


def _quantiles(score: Any, scale: OutcomeScale) -> np.ndarray:
    """The watched quantiles of the population's mixture of tables, up to any horizon."""
    rows = spaced_rows(len(score), SUMMARY_ROWS)
    weight = np.outer(score.population_weight[rows] + 1e-12, trapezoid_weights(LEVELS))
    quantiles = weighted_quantile(
        score.table[rows].ravel().astype(float), _WATCHED_LEVELS, weight.ravel()
    )
    if scale.capped:
        return np.minimum(quantiles, scale.interval(np.array(scale.bounds[1:]))[1])
    return quantiles


def _largest_share(variance: np.ndarray, stderr: np.ndarray) -> float:
    shares = np.sqrt(variance) / np.where(stderr > 0, stderr, np.inf)
    return float(np.nan_to_num(shares).max())
