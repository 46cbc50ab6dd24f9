"""The untreated distribution given X, brought from the sample's precision to the whole data's.

A quantile effect reads g at this distribution's quantile, so its error would otherwise stop
falling at the sample's size. It is corrected by a curve that is solved on every row. Its tables
then get more columns, and each column is labelled with the rank that all the rows give it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from econml_cqc._distributed.buckets import BUCKETS
from econml_cqc._nuisance import table as tables
from econml_cqc._rows.store import SMALL_SHARD, InMemory
from econml_cqc._rows.totals import Totals
from econml_cqc._surface import reference as in_memory
from econml_cqc._surface.reference import Reference, TrainedReference
from econml_cqc._surface.stage import Curve

_ROWS_FOR_PLAIN_TABLES = 1_500_000
"""Up to here, a straight line between two columns misses a quantile by less than its standard
error. Cut into k steps it misses by 1/k² of that, so k grows as the fourth root of the rows."""


@dataclass(frozen=True)
class Subdivision:
    """Cuts each step of a table into equal parts. A stored fit holds one as a correction."""

    parts: int

    @classmethod
    def for_rows(cls, n_rows: int) -> "Subdivision":
        return cls(int(np.ceil((n_rows / _ROWS_FOR_PLAIN_TABLES) ** 0.25)))

    @property
    def levels(self) -> np.ndarray:
        return self(None, tables.LEVELS[None])[0]

    def __call__(self, features: Any, table: np.ndarray) -> np.ndarray:
        finer = np.empty((len(table), self.parts * (table.shape[1] - 1) + 1), table.dtype)
        finer[:, :: self.parts] = table
        for part in range(1, self.parts):
            finer[:, part :: self.parts] = table[:, :-1] + part / self.parts * np.diff(table)
        return finer


@dataclass(frozen=True)
class Refinement:
    """From the sample's reference to the final one. With no X, only the ranks change."""

    subdivision: Subdivision
    correction: Curve | None

    def table(self, rough: TrainedReference, features: np.ndarray) -> np.ndarray:
        if self.correction is None:
            return rough.table
        correction = self.correction
        # In shards, as the work takes several times the table's memory.
        return InMemory().stack(
            lambda x, table: correction(x, self.subdivision(x, table)),
            features,
            rough.table,
            size=SMALL_SHARD,
        )

    def rank_scores(self, rough: TrainedReference, table: np.ndarray) -> tuple[np.ndarray, Any]:
        """Each row's part in the error of the tracked ranks; and Σψ at every inner column."""
        score = rough.score
        if self.correction is None:
            return rough.rank_scores(), score.total_cdf(table[0])[1:-1]
        found, tracked = score.cdf(table), self._tracked
        errors = found[:, tracked] - score.target_weight[:, None] * self.subdivision.levels[tracked]
        return errors, found.sum(axis=0)[1:-1]

    def calibrated(self, rough: TrainedReference, sums: Totals) -> tuple[Reference, np.ndarray]:
        """The final reference, and the levels at which its ranks' errors are tracked."""
        levels = in_memory._increasing(sums["cdf"] / sums["target"].sum())
        tracked = rough.rank_levels if self.correction is None else levels[self._tracked]
        return self.at_levels(rough.reference, levels), tracked

    def at_levels(self, rough: Reference, levels: np.ndarray) -> Reference:
        steps: Any = () if self.correction is None else (self.subdivision, self.correction)
        return replace(rough, levels=levels, corrections=rough.corrections + steps)

    @property
    def _tracked(self) -> np.ndarray:
        return self.subdivision.parts * in_memory._CHECKED_COLUMNS


def calibration_sums(rough: TrainedReference, cdf: np.ndarray, bucket: np.ndarray) -> Totals:
    return Totals(cdf=cdf, target=np.bincount(bucket, rough.score.target_weight, BUCKETS))


@dataclass(frozen=True)
class ReplicatedRanks(TrainedReference):
    """Sampled rows whose weights and squared rank scores sum to those of all the rows, so that
    `regress_ranks` finds the bread and the bias of the whole data."""

    scores: np.ndarray

    @classmethod
    def of(
        cls, trained: TrainedReference, scores: np.ndarray, stands_for: np.ndarray
    ) -> "ReplicatedRanks":
        score: Any = trained.score
        score = replace(score, target_weight=score.target_weight * stands_for)
        return cls(trained.reference, trained.table, score, scores * np.sqrt(stands_for)[:, None])

    def take(self, rows: Any) -> "ReplicatedRanks":
        return replace(self, scores=self.scores[rows])

    def rank_scores(self) -> np.ndarray:
        return self.scores
