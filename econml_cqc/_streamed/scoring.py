"""The rows of a source, each scored by models that saw neither it nor its cluster.

Rows or clusters are hashed into units, and each unit belongs to a fold. So a row's fold can be told
wherever the row is read, whether or not it is in the sample that the models were fitted to.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from econml_cqc._designs.base import Design
from econml_cqc._designs.options import Options, Stream
from econml_cqc._designs.sample import Sample
from econml_cqc._fitting.scored_rows import ScoredRows
from econml_cqc._inference.buckets import MOST_UNITS, Batch
from econml_cqc._inputs import Dataset, Schema
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._nuisance.folds import Fold, make_folds
from econml_cqc._rows.hashing import Use, seeded_uniform
from econml_cqc._rows.totals import Totals
from econml_cqc._streamed.roles import ColumnRoles

if TYPE_CHECKING:
    from econml_cqc._rows.source import Source


def hash_units(roles: ColumnRoles, frame: pd.DataFrame, seed: int) -> np.ndarray:
    return (seeded_uniform(roles.keys(frame), seed, Use.UNITS) * MOST_UNITS).astype(np.intp)


def deal_folds(data: Dataset, unit: np.ndarray, options: Options) -> tuple[np.ndarray, list[Fold]]:
    """Every unit's fold, and the sample's (train, test) rows."""
    by_unit = replace(data, cluster=np.unique(unit, return_inverse=True)[1])
    rng = options.rng(Stream.FOLDS)
    folds = make_folds(options.cv, by_unit, rng)
    fold_of_unit = rng.integers(len(folds), size=MOST_UNITS, dtype=np.int32)
    for fold, (_, test) in enumerate(folds):
        fold_of_unit[unit[test]] = fold
    return fold_of_unit, folds


@dataclass(frozen=True)
class Scorer:
    """All that a worker needs to turn a frame into batches, one for each fold."""

    roles: ColumnRoles
    schema: Schema
    design: Design
    models: list[CrossFit]
    """Each fold's."""
    fold_of_unit: np.ndarray
    mean_weight: float
    seed: int

    def total(self, operation: Callable[[Batch], Totals], frame: pd.DataFrame) -> Totals:
        if not len(frame := self.roles.counted(frame)):
            return Totals()
        unit = hash_units(self.roles, frame, self.seed)
        values = self.roles.values(frame) | {"sample_weight": None, "groups": None}
        data = replace(
            self.design.read_new(values, self.schema),
            weight=self.roles.weights(frame) / self.mean_weight,
            kept=frame.index.to_numpy(),
        )
        fold, sums = self.fold_of_unit[unit], Totals()
        for number in np.unique(fold):
            rows = np.flatnonzero(fold == number)
            sample = self.design.on_new_rows(data.take(rows), self.models[number])
            if len(sample):
                sums += operation(Batch(sample, sample.from_given(unit[rows])))
        return sums


@dataclass
class StreamedRows(ScoredRows):
    sample: Sample
    n_rows: int
    repeat: np.ndarray
    source: "Source"
    scorer: Scorer
    n_units: int = MOST_UNITS

    def total(self, operation: Callable[[Batch], Totals], label: str = "Summing") -> Totals:
        return self.source.total(partial(self.scorer.total, operation), label)
