"""The columns of X or W: what a fit learnt about them, and their encoding as a matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._inputs import values
from econml_cqc._inputs.limits import MAX_LEVELS, check_cells
from econml_cqc._inputs.tables import RawColumn, Table, read_table, same_values
from econml_cqc._inputs.values import Labels
from econml_cqc._inputs.wording import count, listing

# Writing a few rows of every column at a time keeps the output in the cache.
_BLOCK_ROWS = 8192
_FEW_LEVELS = 20


@dataclass(frozen=True)
class Columns:
    """The user's columns, and how they map to the encoded matrix.

    Numbers and booleans give one encoded column each. A categorical gives an indicator for each
    level but the first; under `allow_missing`, its missing values are a last level, `None`.
    """

    argument: str  # "X" or "W"
    names: tuple[str, ...] = ()
    feature_names: tuple[str, ...] = ()
    levels: dict[str, tuple] = field(default_factory=dict)
    source: tuple[int, ...] = ()  # for each encoded column, its position in `names`
    named: bool = False  # whether the names are the user's own
    layout: tuple[str, ...] = ()  # the columns as given, with any that were dropped as repeats
    allow_missing: bool = False
    dtypes: tuple[str, ...] = field(default=(), compare=False)  # of `names`, as they were given

    def transform(self, X: Any) -> np.ndarray:
        """Encode new rows as an (n, d) float64 matrix. No X counts as one row."""
        if X is None:
            return self.encode(None, 1)
        if isinstance(X, pd.Series) and self._is_one_row(X):
            X = X.to_frame().T
        table = read_table(X, self.argument)
        if table.n_rows == 0:
            raise ValueError(f"{self.argument} has no rows. Pass at least one.")
        return self.encode(table, table.n_rows)

    def encode(self, table: Table | None, n_rows: int) -> np.ndarray:
        """`transform`, for an argument that has been read already."""
        argument = self.argument
        if table is None and self.names:
            raise ValueError(
                f"{argument} is None, but the fit had {argument} with the columns "
                f"{listing(self.names)}. Pass {argument}."
                + " For the whole population, use ate_ or effect_table()."
                * (argument == "X")
            )
        if table is not None and table.columns and not self.layout:
            raise ValueError(
                f"{argument} was given, but the fit had no {argument}. Leave {argument} out, or "
                "fit again with it."
            )
        if table is None or not self.names:
            return np.empty((n_rows, 0))
        return self._encode(self._match(table), {})

    def decode(self, encoded: np.ndarray) -> pd.DataFrame:
        """The rows of an encoded matrix, in the user's columns."""
        encoded = np.asarray(encoded, dtype=np.float64)
        if encoded.ndim != 2 or encoded.shape[1] != len(self.source):
            raise ValueError(
                f"An encoded {self.argument} has the columns {listing(self.feature_names)}, but "
                f"this one has shape {encoded.shape}."
            )
        starts = np.searchsorted(self.source, np.arange(len(self.names) + 1))
        decoded = {}
        for position, name in enumerate(self.names):
            block = encoded[:, starts[position] : starts[position + 1]]
            if name not in self.levels:
                decoded[name] = block[:, 0]
                continue
            levels = [level for level in self.levels[name] if level is not None]
            codes = np.column_stack([1 - block.sum(axis=1), block]).argmax(axis=1)
            codes[np.isnan(block).any(axis=1) | (codes == len(levels))] = -1
            decoded[name] = pd.Categorical.from_codes(codes, pd.Index(levels, tupleize_cols=False))
        return pd.DataFrame(decoded, index=pd.RangeIndex(len(encoded)))

    def _is_one_row(self, series: pd.Series) -> bool:
        """Whether this is `frame.iloc[i]`, whose index holds the column names."""
        return (
            self.named
            and str(series.name) not in self.names
            and series.index.dtype.kind not in "iu"
            and set(self.names) <= set(series.index)
        )

    def _match(self, table: Table) -> Table:
        """The fitted columns in the fitted order: by name if possible, else by position."""
        argument = self.argument
        if table.names is not None:
            present = set(table.names)
            absent = [name for name in self.names if name not in present]
            if not absent:
                return table.select_names(self.names)
            numbered = table.names == tuple(map(str, range(len(table.names))))
            if self.named and not numbered:
                raise ValueError(
                    f"{argument} lacks {count(len(absent), 'column')} that the fit had: "
                    f"{listing(absent)}. It has {listing(table.names)}. Add or rename them."
                    + " For effects by some columns alone, see group_table."
                    * (argument == "X")
                )
        if len(table.columns) != len(self.layout):
            hint = " For a single row, write [[a, b, ...]]." if len(table.columns) == 1 else ""
            raise ValueError(
                f"{argument} has {count(len(table.columns), 'column')}, but the fit had "
                f"{len(self.layout)}: {listing(self.layout)}. Pass the same columns.{hint}"
            )
        if self.layout != self.names:
            table = table.select([self.layout.index(name) for name in self.names])
        return replace(table, names=self.names) if self.named else table

    def _encode(self, table: Table, labels: dict[str, Labels]) -> np.ndarray:
        if table.matrix is not None and not self.levels:
            matrix = np.ascontiguousarray(table.matrix, dtype=np.float64)
        else:
            matrix = self._assemble(table, labels)
        if not values.all_ordinary(matrix):
            for column, position in zip(matrix.T, self.source, strict=True):
                values.check_finite(column, table.where(position), allow_missing=self.allow_missing)
        return matrix

    def _assemble(self, table: Table, labels: dict[str, Labels]) -> np.ndarray:
        if len(self.source) > len(self.names):
            widest = max(self.levels, key=lambda name: len(self.levels[name]))
            remedy = f"Merge rare levels of {widest!r}, or encode it as a few numbers."
            check_cells(table.n_rows, len(self.source), f"One-hot encoded, {self.argument}", remedy)
        matrix = np.zeros((table.n_rows, len(self.source)))
        numeric = []
        start = 0
        for position, (name, column) in enumerate(zip(self.names, table.columns, strict=True)):
            where = table.where(position)
            if name in self.levels:
                found = labels.get(name) or values.read_labels(column, where)
                stop = start + len(self.levels[name]) - 1
                self._set_indicators(matrix[:, start:stop], found, self.levels[name], where)
                start = stop
            else:
                numeric.append((start, values.read_numbers(column, where)))
                start += 1
        for first in range(0, table.n_rows, _BLOCK_ROWS):
            rows = slice(first, first + _BLOCK_ROWS)
            for target, numbers in numeric:
                matrix[rows, target] = numbers[rows]
        return matrix

    def _set_indicators(self, block: np.ndarray, found: Labels, levels: tuple, where: str) -> None:
        if found.n_missing and not self.allow_missing:
            raise values.missing_error(where, found.n_missing)
        remedy = "A level that is unseen in the fit has no estimate: use one of those."
        codes = found.recode(levels, where, remedy)
        if levels[-1] is None:
            codes[codes < 0] = len(levels) - 1
        rows = np.flatnonzero(codes > 0)
        block[rows, codes[rows] - 1] = 1.0
        block[codes < 0] = np.nan


def learn_columns(
    table: Table | None,
    argument: str,
    n_rows: int,
    *,
    allow_missing: bool = False,
    known: Table | None = None,
) -> tuple[Columns, np.ndarray]:
    """Learn the columns and encode them, leaving out any that `known` holds already."""
    if table is None or not table.columns:
        return Columns(argument), np.empty((n_rows, 0))
    layout = table.names or tuple(f"{argument}{j}" for j in range(len(table.columns)))
    named = table.names is not None
    if named:
        table = _without_known(table.select_names(layout), known)
    names = layout if table.names is None else table.names

    labels = {}
    levels = {}
    for position, (name, column) in enumerate(zip(names, table.columns, strict=True)):
        if values.holds_labels(column):
            where = table.where(position)
            found = labels[name] = values.read_labels(column, where)
            if not values.is_categorical(column):
                values.check_text_is_labels(found.levels, where)
            _check_level_count(found, where)
            levels[name] = found.in_order() + ((None,) if found.n_missing else ())

    feature_names, source = _name_features(names, levels)
    dtypes = tuple(map(_name_type, table.columns, map(labels.get, names)))
    columns = Columns(
        argument, names, feature_names, levels, source, named, layout, allow_missing, dtypes
    )
    return columns, columns._encode(table, labels)


def _name_type(column: RawColumn, labels: Labels | None) -> str:
    """A name for `astype`, or "ordered". A pandas type itself may not open in another version."""
    if labels is None:
        return str(column.dtype) if column.dtype.kind in "biuf" else "float64"
    if values.is_categorical(column):
        return "ordered" if labels.ordered else "category"
    return str(column.dtype) if isinstance(column.dtype, pd.StringDtype) else "object"


def _without_known(table: Table, known: Table | None) -> Table:
    if known is None or known.names is None or table.names is None:
        return table
    theirs = dict(zip(known.names, known.columns, strict=True))
    return table.select(
        [
            position
            for position, name in enumerate(table.names)
            if name not in theirs or not same_values(table.columns[position], theirs[name])
        ]
    )


def _check_level_count(found: Labels, where: str) -> None:
    n_levels, n_rows = len(found.levels), len(found.codes)
    if n_levels > max(_FEW_LEVELS, n_rows / 2):
        raise ValueError(
            f"{where} looks like an ID: it has {n_levels:,} different values in {n_rows:,} rows "
            f"({listing(found.levels[:3])}, ...). Leave it out; if it marks clusters of rows, "
            "pass it as groups."
        )
    if n_levels > MAX_LEVELS:
        raise ValueError(
            f"{where} has {n_levels:,} levels; the limit is {MAX_LEVELS:,}. Merge the rare ones, "
            "or encode it as a few numbers. If it is an ID, leave it out or pass it as groups."
        )


def _name_features(
    names: Sequence[str], levels: dict[str, tuple]
) -> tuple[tuple[str, ...], tuple[int, ...]]:
    taken = set(names)
    source = {}
    for position, name in enumerate(names):
        if name not in levels:
            source[name] = position
        for level in levels.get(name, ())[1:]:
            feature = f"{name}_{'missing' if level is None else level}"
            while feature in taken:
                feature += "_"
            taken.add(feature)
            source[feature] = position
    return tuple(source), tuple(source.values())
