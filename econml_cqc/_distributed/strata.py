"""The cells of X and their AIPW means (see `_model_free`), from each bucket's sums.

The sample names the values of X that may be cells. One pass sums the weights and the means of each,
and those sums decide. A stratum is a cell, or else all the rows that are in none.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from econml_cqc._designs.sample import Pair, Sample
from econml_cqc._distributed.batches import ScoredBatch
from econml_cqc._distributed.buckets import BUCKETS
from econml_cqc._model_free.cells import (
    FEWEST_CLUSTERS,
    FEWEST_ROWS,
    MOST_CELLS,
    Cells,
    number_values,
)
from econml_cqc._model_free.sums import ArmInCell
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._numeric.arrays import effective_size
from econml_cqc._rows.totals import grouped_sums
from econml_cqc._surface.features import Features

_MARGIN = 0.8
"""A value is tried if the sample gives it this much of a cell's least share: four standard errors
short of it in a default sample."""
_FEW_CANDIDATES, _FEWER_BUCKETS = 32, 1024
"""More candidates share fewer buckets, which keeps a task's result small."""


class ArmWeights(NamedTuple):
    """One arm's weights and weighted values: for each row, or summed in each bucket."""

    inverse: np.ndarray
    modelled: np.ndarray
    """The target weight times the nuisance mean."""
    residual: np.ndarray
    """The inverse weight times the outcome less that mean."""
    squares: np.ndarray
    expected_squares: np.ndarray


@dataclass(frozen=True)
class Stratum:
    """Sums by bucket."""

    share: np.ndarray
    arms: tuple[ArmWeights, ArmWeights]

    def as_rows(self, scales: tuple[OutcomeScale, ...]) -> list[ArmInCell]:
        """Each bucket as one row, which has the same means and the bucket's influence on them."""
        rows = []
        for arm, scale in zip(self.arms, scales, strict=True):
            expected = ratio(arm.modelled, self.share)
            outcome = expected + ratio(arm.residual, arm.inverse)
            share, inverse = (ratio(own, own.sum()) for own in (self.share, arm.inverse))
            rows.append(ArmInCell(outcome, share, inverse, scale, expected))
        return rows

    def effective_rows(self, arm: int) -> float:
        return float(ratio(self.arms[arm].inverse.sum() ** 2, self.arms[arm].squares.sum()))


@dataclass(frozen=True)
class Candidates:
    """The values of X that may be cells, and the workers' sums for each."""

    pair: Pair
    features: Features
    keys: np.ndarray
    saturated: bool
    """Whether the rows of a cell are alike in every covariate, and need no nuisances."""
    n_values: int
    """How many values X takes in the sample, if it is discrete."""
    seem_to_cover: bool
    """Whether the sample has no row outside the likely cells."""

    @classmethod
    def find(
        cls, pair: Pair, features: Features, sample: Sample, stands_for: np.ndarray, saturated: bool
    ) -> "Candidates":
        values = features.featurize(sample.data.modifiers)
        codes = number_values(values)
        if codes is None:
            return cls(pair, features, values[:0], saturated, 0, False)
        size = np.bincount(codes, stands_for) / stands_for.sum() * MOST_CELLS
        keys = values[np.unique(codes, return_index=True)[1][size >= _MARGIN]]
        fewest = min(np.bincount(codes, sample.data.arm == arm).min() for arm in pair)
        return cls(
            pair, features, keys, saturated, len(size), size.min() >= 1 and fewest >= FEWEST_ROWS
        )

    @property
    def n_buckets(self) -> int:
        return BUCKETS if len(self.keys) <= _FEW_CANDIDATES else _FEWER_BUCKETS

    def locate(self, sample: Sample) -> np.ndarray:
        """Each row's candidate, or one past the last."""
        if not len(self.keys):
            return np.zeros(len(sample), np.intp)
        codes = Cells(self.keys, (), True).locate(self.features.featurize(sample.data.modifiers))
        return np.where(codes < 0, len(self.keys), codes)

    def __call__(self, batch: ScoredBatch) -> np.ndarray:
        """(candidates + 1, buckets, columns): the count, the target weight, and `ArmWeights` for
        each arm; then, if `saturated`, for each arm with no nuisances."""
        sample, comparison = batch.sample, batch.for_population(self.pair, floored=True)
        outcome, share = sample.data.outcome, comparison.treated.target_weight
        columns = [np.ones(len(sample)), share]
        for arm, score in zip(self.pair, (comparison.untreated, comparison.treated), strict=True):
            w, mean = score.inverse_weight, sample.means[arm]
            columns += ArmWeights(w, share * mean, w * (outcome - mean), w**2, score.rms_weight**2)
        for arm in self.pair if self.saturated else ():
            w = sampling_weights(sample, arm)
            columns += ArmWeights(w, np.zeros(len(w)), w * outcome, w**2, w**2)
        slot = self.locate(sample) * self.n_buckets + batch.bucket % self.n_buckets
        shape = len(self.keys) + 1, self.n_buckets
        return grouped_sums(slot, shape[0] * shape[1], np.column_stack(columns)).reshape(*shape, -1)


class Strata:
    """The candidates that are cells, and the rest."""

    def __init__(self, candidates: Candidates, sums: np.ndarray, clustered: bool) -> None:
        self.candidates, self.clustered = candidates, clustered
        self.occupied = sums[..., 0].any(axis=0)
        n_rows, has_x = sums[..., 0].sum(), candidates.keys.shape[1] > 0
        tried = [_stratum(own, candidates.saturated) for own in sums[:-1]]
        is_cell = np.array(
            [
                not has_x or (own[:, 0].sum() * MOST_CELLS >= n_rows and self._is_large(stratum))
                for own, stratum in zip(sums, tried, strict=False)
            ]
            + [False]
        )
        self.keys = candidates.keys[is_cell[:-1]]
        self.cells = [stratum for stratum, kept in zip(tried, is_cell, strict=False) if kept]
        self.rest = _stratum(sums[~is_cell].sum(axis=0), saturated=False)
        self.of_candidate = np.where(is_cell, np.cumsum(is_cell) - 1, len(self.cells))
        """Each candidate's place in `all`."""
        self.modelled = [_stratum(own, saturated=False) for own in sums[is_cell]] + [self.rest]
        """`all`, with the nuisances' weights even in saturated cells."""

    @property
    def all(self) -> list[Stratum]:
        return [*self.cells, self.rest]

    def _is_large(self, stratum: Stratum) -> bool:
        rows = min(stratum.effective_rows(arm) for arm in (0, 1))
        buckets = min(effective_size(arm.inverse) for arm in stratum.arms)
        slack = 1e-6  # for rounding, where equal weights meet a limit exactly
        return rows >= FEWEST_ROWS - slack and buckets >= FEWEST_CLUSTERS - slack


def sampling_weights(sample: Sample, arm: int) -> np.ndarray:
    return sample.data.weight * (sample.data.arm == arm)


def ratio(numerator: np.ndarray | float, weight: np.ndarray | float) -> np.ndarray:
    """0 where there is no weight."""
    return numerator / np.where(np.asarray(weight) > 0, weight, np.inf)


def _stratum(sums: np.ndarray, saturated: bool) -> Stratum:
    arms = sums[:, 2:].T.reshape(-1, len(ArmWeights._fields), len(sums))
    first, second = arms[2:] if saturated else arms[:2]
    return Stratum(sums[:, 1], (ArmWeights(*first), ArmWeights(*second)))
