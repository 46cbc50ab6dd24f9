"""Any container, read as columns with their names and index. The values are not judged here."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from econml_cqc._inputs.limits import check_cells
from econml_cqc._inputs.wording import count, listing, quote

RawColumn: TypeAlias = "np.ndarray | pd.Series"


@dataclass(frozen=True)
class Table:
    """One argument of a call, as columns that share memory with it where they can."""

    argument: str
    columns: tuple[RawColumn, ...]
    n_rows: int
    names: tuple[str, ...] | None = None
    index: pd.Index | None = None
    matrix: np.ndarray | None = None  # all the columns, if they came as one array of numbers

    def where(self, position: int) -> str:
        """How a message refers to a column."""
        if self.names is not None:
            return f"{self.argument} column {quote(self.names[position])}"
        return self.argument if len(self.columns) == 1 else f"{self.argument} column {position}"

    def take(self, rows: np.ndarray) -> "Table":
        if self.matrix is not None:
            return replace(_from_array(self.matrix[rows], self.argument), names=self.names)
        columns = tuple(column.take(rows) for column in self.columns)
        return Table(self.argument, columns, len(rows), self.names)

    def select(self, positions: Sequence[int]) -> "Table":
        if list(positions) == list(range(len(self.columns))):
            return self
        names = None if self.names is None else tuple(self.names[j] for j in positions)
        columns = tuple(self.columns[j] for j in positions)
        return replace(self, columns=columns, names=names, matrix=None)

    def select_names(self, names: Iterable[str]) -> "Table":
        """The named columns. A name may be repeated in the table only with its values."""
        found: dict[str, list[int]] = {name: [] for name in names}
        for position, name in enumerate(self.names or ()):
            if name in found:
                found[name].append(position)
        for name, (first, *others) in found.items():
            if not all(same_values(self.columns[first], self.columns[j]) for j in others):
                raise ValueError(
                    f"{self.argument} has {len(others) + 1} different columns named "
                    f"{quote(name)}. Give each its own name."
                )
        return self.select([positions[0] for positions in found.values()])


def same_values(left: RawColumn, right: RawColumn) -> bool:
    first, second = np.asarray(left), np.asarray(right)
    missing = pd.isna(first)
    return np.array_equal(missing, pd.isna(second)) and np.array_equal(
        first[~missing], second[~missing]
    )


def read_table(values: Any, argument: str) -> Table:
    """Read a frame, series, array, list, dict of columns or sparse matrix."""
    if isinstance(values, pd.DataFrame):
        columns = tuple(column for _, column in values.items())
        return Table(argument, columns, len(values), _as_names(values.columns), values.index)
    if isinstance(values, pd.Series):
        names = None if values.name is None else _as_names([values.name])
        return Table(argument, (values,), len(values), names, values.index)
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return replace(read_table(pd.Series(values), argument), index=None)
    if isinstance(values, Mapping):
        return _from_mapping(values, argument)
    if sparse.issparse(values):
        width = values.shape[1] if values.ndim > 1 else 1
        remedy = "Reduce its columns first, for example with TruncatedSVD."
        check_cells(values.shape[0], width, f"{argument} is sparse, and made dense it", remedy)
        return _from_array(values.toarray(order="C"), argument)
    # Optional libraries are recognised without importing them.
    libraries = {kind.__module__.partition(".")[0] for kind in type(values).__mro__}
    if "polars" in libraries:
        return _from_polars(values, argument)
    if "pyarrow" in libraries and hasattr(values, "to_pandas"):
        return replace(read_table(values.to_pandas(), argument), index=None)
    if isinstance(values, list | tuple) and values and isinstance(values[0], Mapping):
        return replace(read_table(pd.DataFrame(list(values)), argument), index=None)
    return _from_array(as_array(values, argument), argument)


def read_vector(values: Any, argument: str) -> Table:
    """Read an argument that holds one value a row."""
    if values is None or isinstance(values, str):
        raise ValueError(
            f"{argument} is {quote(values)}, but must hold one value for each row. Pass the "
            "column itself, such as data['name']."
        )
    table = read_table(values, argument)
    if argument == "Y" and (status := _status_of_time(table)) is not None:
        names = list(table.names or ())
        raise ValueError(
            f"Y has the fields {listing(names)}, as scikit-survival's y has. Pass them apart: "
            f"fit(y[{names[1 - status]!r}], T, event=y[{names[status]!r}])."
        )
    if len(table.columns) != 1:
        remedies = {
            "Y": "Fit one outcome at a time. For censored times, pass the time as Y and the "
            "status as event=.",
            "T": "Pass one column of arm labels, not one indicator for each arm.",
        }
        raise ValueError(
            f"{argument} must be one column, but has {count(len(table.columns), 'column')}. "
            + remedies.get(argument, "Pass one value for each row.")
        )
    return table


def _status_of_time(table: Table) -> int | None:
    """The position of the boolean, if the table is one named boolean and one named number."""
    kinds = [column.dtype.kind for column in table.columns]
    is_pair = table.names is not None and len(kinds) == 2 and kinds.count("b") == 1
    return kinds.index("b") if is_pair else None


def as_array(values: Any, argument: str) -> np.ndarray:
    """`np.asarray`, except that masks survive and numbers beside text stay numbers."""
    if isinstance(values, np.ma.MaskedArray) and values.dtype.names is None:
        if values.dtype.kind in "biuf":
            return np.asarray(np.ma.filled(values.astype(np.float64), np.nan))
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(
            f"{argument} has rows of different lengths. Give every row the same columns."
        ) from error
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        return np.asarray(values, dtype=object)
    if array.ndim == 0 and array.dtype == object and isinstance(values, Iterable):
        raise ValueError(
            f"{argument} is a {type(values).__name__}, which has no rows to read. Pass an array, "
            "a list or a data frame."
        )
    return array


def check_same_rows(tables: Sequence[Table]) -> None:
    """Rows are paired by position, so lengths must agree, and so must any pandas indexes."""
    first = tables[0]
    for table in tables[1:]:
        if table.n_rows != first.n_rows:
            raise ValueError(
                f"{table.argument} has {count(table.n_rows, 'row')}, but {first.argument} has "
                f"{first.n_rows:,}. Pass the same rows in both."
            )
    indexed = [(table.argument, table.index) for table in tables if table.index is not None]
    for other in indexed[1:]:
        check_same_index(*indexed[0], *other)


def check_same_index(name: str, index: pd.Index, other_name: str, other: pd.Index) -> None:
    if index.equals(other):
        return
    ours, theirs = (pd.Series(each.to_flat_index(), dtype=object) for each in (index, other))
    differing = np.flatnonzero((ours != theirs) & ~(ours.isna() & theirs.isna()))
    if differing.size:
        row = differing[0]
        raise ValueError(
            f"The indexes of {name} and {other_name} disagree: row {row} is labelled "
            f"{quote(ours[row])} in {name} and {quote(theirs[row])} in {other_name}. To pair "
            f"rows by label, pass {other_name}.loc[{name}.index]; to pair them by position, "
            "call .reset_index(drop=True) on both."
        )


def _as_names(labels: Iterable) -> tuple[str, ...]:
    return tuple(str(label) for label in labels)


def _from_array(array: np.ndarray, argument: str) -> Table:
    if array.dtype.names is not None:
        return _from_mapping({name: array[name] for name in array.dtype.names}, argument)
    if array.ndim > 2:
        raise ValueError(
            f"{argument} has shape {array.shape}, but must be rows by columns. Reshape it."
        )
    if array.ndim < 2:
        array = array.reshape(-1, 1)
    matrix = array if array.dtype.kind in "biuf" else None
    return Table(argument, tuple(array.T), len(array), matrix=matrix)


def _from_mapping(values: Mapping, argument: str) -> Table:
    parts = {key: read_table(value, f"{argument}[{key!r}]") for key, value in values.items()}
    wide = [key for key, part in parts.items() if len(part.columns) != 1]
    if wide:
        raise ValueError(f"Each entry of {argument} must be one column; {listing(wide)} is not.")
    # As in pandas, a scalar stands for a constant column.
    full = {key: part for key, part in parts.items() if not pd.api.types.is_scalar(values[key])}
    if full:
        check_same_rows(list(full.values()))
    n_rows = next((part.n_rows for part in full.values()), 1)
    index = next((part.index for part in full.values() if part.index is not None), None)
    columns = tuple(
        part.columns[0] if key in full else part.columns[0].repeat(n_rows)
        for key, part in parts.items()
    )
    return Table(argument, columns, n_rows, _as_names(values), index)


def _from_polars(values: Any, argument: str) -> Table:
    if hasattr(values, "get_columns"):
        columns = tuple(_polars_column(column) for column in values.get_columns())
        return Table(argument, columns, values.height, _as_names(values.columns))
    if hasattr(values, "to_numpy"):
        names = (values.name,) if values.name else None
        return Table(argument, (_polars_column(values),), len(values), names)
    raise ValueError(
        f"{argument} is a Polars {type(values).__name__}, which holds no values yet. Pass a "
        "DataFrame or a Series; for a LazyFrame, call .collect()."
    )


def _polars_column(column: Any) -> RawColumn:
    # Polars' own to_pandas would need pyarrow.
    kind = column.dtype.base_type().__name__
    if kind == "Enum":
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_numpy(), categories=levels, ordered=True))
    if kind == "Categorical":
        return pd.Series(column.to_numpy(), dtype="category")
    if kind in ("Struct", "Array", "List"):
        return pd.Series(column.to_list(), dtype=object)
    return column.to_numpy()
