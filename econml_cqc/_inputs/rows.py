"""The arguments of one call, paired row by row, without the rows of zero weight."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._inputs import values
from econml_cqc._inputs.tables import Table, check_same_rows, read_table, read_vector
from econml_cqc._inputs.wording import count


@dataclass(frozen=True)
class Rows:
    tables: dict[str, Table]  # by argument; those not given are absent
    weight: np.ndarray  # with mean 1
    kept: np.ndarray
    n_given: int
    weight_unit: float = 1.0  # the sample_weight that became 1

    def name(self, argument: str) -> str:
        return (self.tables[argument].names or (argument,))[0]

    def outcome(self, allow_missing: bool = False) -> np.ndarray:
        # A copy is cheap, and compiled code then sees one kind of array.
        return np.array(_finite_numbers(self.tables["Y"], allow_missing))

    def labels(self, argument: str) -> values.Labels:
        table = self.tables[argument]
        found = values.read_labels(table.columns[0], table.where(0))
        if found.n_missing:
            raise values.missing_error(table.where(0), found.n_missing)
        return found

    def clusters(self) -> np.ndarray | None:
        if "groups" not in self.tables:
            return None
        # Numbered as they first appear, so that renaming the clusters changes nothing.
        return pd.factorize(self.labels("groups").codes)[0]


Reader = Callable[[Any, str], Table]
_OPTIONAL: dict[str, Reader] = {
    "X": read_table,
    "W": read_table,
    "sample_weight": read_vector,
    "groups": read_vector,
}


def read_rows(given: Mapping[str, Any], readers: Mapping[str, Reader] | None = None) -> Rows:
    """`given` holds the data by argument. Any but X, W, the weights and the groups is required."""
    tables, readers = {"Y": read_vector(given["Y"], "Y")}, {**_OPTIONAL, **(readers or {})}
    for argument, column in given.items():
        if argument == "Y" or (column is None and argument in _OPTIONAL):
            continue
        read = readers.get(argument, read_vector)
        names = read is read_table and _is_list_of_names(column, tables["Y"])
        if names or (isinstance(column, str) and argument in readers):
            raise ValueError(
                f"{argument} is {column!r}, but must hold the values themselves. Pass "
                f"data[{column!r}]."
            )
        tables[argument] = read(column, argument)
    check_same_rows(list(tables.values()))
    n_given = tables["Y"].n_rows
    if n_given == 0:
        raise ValueError("Y has no rows. Check any filter that was applied to the data.")
    if "sample_weight" not in tables:
        return Rows(tables, np.ones(n_given), np.arange(n_given), n_given)

    weight = _read_weight(tables.pop("sample_weight"))
    largest = weight.max()
    weight = weight / largest
    kept = np.flatnonzero(weight)
    if len(kept) < n_given:
        tables = {argument: table.take(kept) for argument, table in tables.items()}
        weight = weight[kept]
    return Rows(tables, weight / weight.mean(), kept, n_given, float(largest * weight.mean()))


def _is_list_of_names(given: Any, outcome: Table) -> bool:
    return (
        isinstance(given, list)
        and 0 < len(given) < min(outcome.n_rows, 100)
        and all(isinstance(name, str) for name in given)
    )


def _finite_numbers(table: Table, allow_missing: bool = False) -> np.ndarray:
    numbers = values.read_numbers(table.columns[0], table.where(0))
    values.check_finite(numbers, table.where(0), allow_missing=allow_missing)
    return numbers


def _read_weight(table: Table) -> np.ndarray:
    weight = _finite_numbers(table)
    if weight.min() < 0:
        raise ValueError(
            f"{table.where(0)} has {count(int((weight < 0).sum()), 'negative value')}, down to "
            f"{weight.min():g}. Weights must be zero or more; zero leaves a row out."
        )
    if weight.max() == 0:
        raise ValueError(f"{table.where(0)} is zero in every row. Give some rows a weight.")
    return weight
