"""Outcomes that are missing at random, given the covariates V and the row's stratum.

Every design's score is linear in 1{Y ≤ t}. With S the outcome's being seen, ρ the chance of that
and F the distribution of Y in the row's stratum, each replaces that indicator by

    F(t | V) + S/ρ·(1{Y ≤ t} − F(t | V))

(Robins, Rotnitzky and Zhao, 1994). A term that is already a residual is just multiplied by S/ρ.
Such rows have the columns "seen" and "seen_chance", (n, strata); and in a design with two binary
factors "own_table", which is F.
"""

from dataclasses import replace

import numpy as np

from econml_cqc._designs.sample import AnySample, Sample, propensity_floor
from econml_cqc._inputs import Dataset
from econml_cqc._nuisance.crossfit import CrossFit, covariates_of
from econml_cqc._nuisance.missingness import count_strata, strata_of
from econml_cqc._scores.piecewise import PiecewiseScore


def with_seen_chances(data: Dataset, models: CrossFit) -> Dataset:
    """For rows that the models were not fitted to."""
    if models.all_models[0].missingness is not None:
        covariates = covariates_of(data)
        chance = np.mean([fold.missingness.predict(covariates) for fold in models.all_models], 0)
        return data.with_extras(seen=data.seen, seen_chance=chance)
    if data.has_missing:  # though none of the training rows was
        return data.with_extras(seen_chance=np.ones((len(data.arm), count_strata(data))))
    return data


def seen_chances(sample: Sample) -> np.ndarray:
    """ρ, clipped as a propensity is: (n, strata), or a row of ones for any design's strata."""
    if not sample.data.has_missing:
        return np.ones((1, max(sample.data.n_arms, 4)))
    return np.maximum(sample.data.extras["seen_chance"], propensity_floor(sample.whole.n_rows))


def seen_weight(sample: Sample) -> np.ndarray:
    """(n,): S/ρ."""
    if not sample.data.has_missing:
        return np.ones(len(sample))
    return sample.data.seen / seen_chances(sample)[np.arange(len(sample)), strata_of(sample.data)]


def imputed(score: PiecewiseScore, sample: Sample) -> PiecewiseScore:
    """For a score that depends on the outcome through its jump alone."""
    if not sample.data.has_missing:
        return score
    return score.reweighted(seen_weight(sample), sample.data.extras["own_table"])


def within_cells(sample: AnySample, cells: list[np.ndarray]) -> AnySample:
    """With each cell's own shares that are seen."""
    data = sample.data
    if not data.has_missing:
        return sample
    chance, strata = data.extras["seen_chance"].copy(), strata_of(data)
    for rows in cells:
        weights = data.weight[rows], data.weight[rows] * data.seen[rows]
        total, seen = (np.bincount(strata[rows], w, chance.shape[1]) for w in weights)
        chance[np.ix_(rows, total > 0)] = seen[total > 0] / total[total > 0]
    return replace(sample, data=data.with_extras(seen_chance=chance))
