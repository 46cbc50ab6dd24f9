"""The rows of a fit with their out-of-fold nuisances, wherever they are held."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from econml_cqc._designs.base import Design
from econml_cqc._designs.sample import Sample
from econml_cqc._inference.buckets import Batch, deal_units
from econml_cqc._rows.totals import Totals


class ScoredRows(ABC):
    sample: Sample
    """The rows in memory, to which the nuisances were fitted and the surface is. If they are not
    all the rows, their weights make them stand for all."""
    n_rows: int
    """In the whole source."""
    repeat: np.ndarray
    """If they are not all: the factor on each one's own weight that makes it stand for others."""
    n_units: int
    """A batch's units lie below this: the clusters or rows if they are numbered from 0, or else
    `MOST_UNITS`, into which they are hashed."""

    @property
    def is_whole(self) -> bool:
        return len(self.sample) == self.n_rows

    @abstractmethod
    def total(self, operation: Callable[[Batch], Totals], label: str = "Summing") -> Totals:
        """The sum over batches that hold every row once. The operation can be pickled, unless the
        sample is the whole source: it is then the only batch. `label` is for a progress bar."""


@dataclass
class WholeSample(ScoredRows):
    sample: Sample

    def __post_init__(self) -> None:
        self.n_rows = len(self.sample)
        self.unit, self.n_units = deal_units(self.sample.data.cluster, self.n_rows)

    def total(self, operation: Callable[[Batch], Totals], label: str = "Summing") -> Totals:
        return operation(Batch(self.sample, self.unit))


@dataclass(frozen=True)
class OnPart:
    """An operation on the rows of a batch that are in one part of a design."""

    design: Design
    part: Any
    operation: Callable[[Batch], Totals]

    def __call__(self, batch: Batch) -> Totals:
        sample, rows = self.design.part_of(batch.sample, self.part)
        return self.operation(Batch(sample, batch.unit[rows])) if len(sample) else Totals()


class PartOfRows(ScoredRows):
    """They keep their units, so the errors of different parts add."""

    def __init__(self, whole: ScoredRows, design: Design, part: Any) -> None:
        self.whole, self.design, self.part, self.n_units = whole, design, part, whole.n_units
        self.sample, rows = design.part_of(whole.sample, part)
        self.n_rows = round(len(self.sample) * whole.n_rows / len(whole.sample))
        if not whole.is_whole:
            self.repeat = whole.repeat[rows]

    @property
    def is_whole(self) -> bool:
        return self.whole.is_whole

    def total(self, operation: Callable[[Batch], Totals], label: str = "Summing") -> Totals:
        return self.whole.total(OnPart(self.design, self.part, operation), label)
