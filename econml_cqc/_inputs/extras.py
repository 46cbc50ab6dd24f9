"""The columns that a design reads besides Y, X and W: an event, an instrument, a cohort, a dose."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from econml_cqc._inputs import values
from econml_cqc._inputs.rows import Rows
from econml_cqc._inputs.tables import Table, read_vector


@dataclass(frozen=True)
class ExtraCoding:
    """What a fit remembers of such a column, so that new rows are encoded as its own were."""

    name: str
    """The user's name for it, or else the argument's."""
    levels: tuple | None = None
    """Its labels, in the order of their codes 0, 1, ...; None if it holds numbers."""
    finite: bool = True
    """Whether NaN and infinity are refused among its numbers."""

    def encode(self, rows: Rows, argument: str) -> np.ndarray:
        if self.levels is not None:
            return rows.labels(argument).recode(self.levels, argument, "Recode it.")
        table = rows.tables[argument]
        numbers = np.array(values.read_numbers(table.columns[0], table.where(0)))
        if self.finite:
            values.check_finite(numbers, table.where(0))
        return numbers


@dataclass(frozen=True)
class ExtraColumn(ABC):
    """A design's declaration of one column. Its values are in `Dataset.extras[argument]`."""

    argument: str
    """Its name in `fit`."""

    def read(self, given: Any, argument: str) -> Table:
        return read_vector(given, argument)

    @abstractmethod
    def learn(self, rows: Rows) -> ExtraCoding: ...


@dataclass(frozen=True)
class LabelColumn(ExtraColumn):
    """Labels of any type, held as integer codes."""

    order: Callable[[values.Labels], tuple] = values.Labels.in_order
    """Gives the labels in the order of their codes, or refuses them."""

    def learn(self, rows: Rows) -> ExtraCoding:
        return ExtraCoding(rows.name(self.argument), self.order(rows.labels(self.argument)))


@dataclass(frozen=True)
class NumberColumn(ExtraColumn):
    finite: bool = True

    def learn(self, rows: Rows) -> ExtraCoding:
        return ExtraCoding(rows.name(self.argument), None, self.finite)
