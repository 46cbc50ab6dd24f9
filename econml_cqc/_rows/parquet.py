"""Parquet files as segments: a row group, or several small ones, each."""

import base64
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from econml_cqc._rows.files import File, resumed, retried
from econml_cqc._rows.runners import Runner
from econml_cqc._rows.segments import BATCH_ROWS, Segment

_FOOTERS_IN_A_TASK = 64
_READ_BUFFER = 1 << 20
"""Bytes. Without a buffer, a column's whole row group is read at once."""
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_INTEGER = re.compile(r"-?[0-9]{1,18}")
_REAL = re.compile(r"-?[0-9]{1,15}(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?")


@dataclass(frozen=True, kw_only=True)
class RowGroups(Segment):
    file: File
    groups: tuple[int, ...]
    partition: dict[str, Any]
    """The values that hive-style folders, such as `arm=b/`, give to every row."""

    def tables(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        stored = [name for name in columns if name not in self.partition]
        try:
            with _naming(self.name):
                for table in resumed(partial(self._read, stored)):
                    for name in filter(self.partition.__contains__, columns):
                        table = table.append_column(name, self._constant(name, table.num_rows))
                    yield table
        except ValueError as error:
            # Arrow does not say which column is corrupt. Alone, that one fails and others do not.
            corrupt = [name for name in stored if not self._is_readable(name)]
            if not 0 < len(corrupt) < len(stored):
                raise
            raise ValueError(f"The column {corrupt[0]!r} of {error}") from error.__cause__

    def _read(self, columns: list[str]) -> Iterator[pa.Table]:
        with _opened(self.file) as file:
            count = 0
            for batch in file.iter_batches(BATCH_ROWS, self.groups, columns, use_threads=False):
                count += batch.num_rows
                yield pa.Table.from_batches([batch])
            if count != self.n_rows:
                raise OSError(f"it gave {count:,} rows where its footer lists {self.n_rows:,}")

    def _is_readable(self, column: str) -> bool:
        try:
            return sum(table.num_rows for table in self._read([column])) == self.n_rows
        except (OSError, pa.ArrowException):
            return False

    def _constant(self, name: str, n_rows: int) -> pa.Array:
        if (value := self.partition[name]) is None:
            return pa.nulls(n_rows)
        return pa.DictionaryArray.from_arrays(np.zeros(n_rows, np.int32), [value])


def read_footers(files: list[File], runner: Runner) -> list[Segment]:
    tasks = [files[k : k + _FOOTERS_IN_A_TASK] for k in range(0, len(files), _FOOTERS_IN_A_TASK)]
    parts = runner.map(_read_footers, tasks, "Opening")
    return _with_partition_types([segment for part in parts for segment in part])


@contextmanager
def _opened(file: File) -> Iterator[pq.ParquetFile]:
    with file.open() as stream:
        yield pq.ParquetFile(
            stream, buffer_size=_READ_BUFFER, pre_buffer=False, page_checksum_verification=True
        )


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        raise ValueError(
            f"{path} cannot be read as Parquet: {str(error).strip().rstrip('.')}. Check the "
            "storage, and write the file again; or pass as source a list of files without it."
        ) from error


def _read_footers(files: list[File]) -> list[RowGroups]:
    segments = []
    for file in files:
        with _naming(file.path):
            segments += retried(_segments_of, file)
    return segments


def _segments_of(file: File) -> list[RowGroups]:
    with _opened(file) as opened:
        schema, footer = opened.schema_arrow, opened.metadata
    name, count = max(Counter(schema.names).items(), key=itemgetter(1), default=("", 0))
    if count > 1:
        raise ValueError(f"{file.path} has {count} columns named {name!r}. Rename them.")
    folders = (part.partition("=") for part in PurePosixPath(file.path).parent.parts)
    partition = {
        unquote(key): None if value == _HIVE_NULL else unquote(value)
        for key, equals, value in folders
        if equals and unquote(key) not in schema.names
    }
    types = dict(zip(schema.names, schema.types, strict=True))
    categories = _declared_categories(schema, footer)
    ordered = {name for name, is_ordered in categories.items() if is_ordered}
    # The order survives only as the dictionary of a column of text.
    text = {name for name in ordered & set(types) if pa.types.is_dictionary(types[name])}
    lost_orders = ordered - text | _without_dictionary(footer, text)
    for name in categories.keys() & types.keys():
        if not pa.types.is_dictionary(types[name]) and not pa.types.is_null(types[name]):
            types[name] = pa.dictionary(pa.int32(), types[name], categories[name])
    # Neighbouring small row groups are read as one.
    sizes = np.array([footer.row_group(k).num_rows for k in range(footer.num_row_groups)])
    stretch = (np.cumsum(sizes) - sizes) // BATCH_ROWS
    return [
        RowGroups(
            name=file.path,
            n_rows=int(sizes[groups].sum()),
            types=types,
            lost_orders=frozenset(lost_orders),
            file=file,
            groups=tuple(groups.tolist()),
            partition=partition,
        )
        for groups in (np.flatnonzero(stretch == k) for k in np.unique(stretch[sizes > 0]))
    ]


def _declared_categories(schema: pa.Schema, footer: pq.FileMetaData) -> dict[str, bool]:
    """The columns that the writer held as categories, and whether each was ordered.

    Arrow reads a category of numbers back as numbers. pandas' notes also cover partitions.
    """
    categories = {
        column["field_name"]: bool((column["metadata"] or {}).get("ordered"))
        for column in (schema.pandas_metadata or {}).get("columns", ())
        if column.get("pandas_type") == "categorical" and "field_name" in column
    }
    if written := (footer.metadata or {}).get(b"ARROW:schema"):
        for field in pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written))):
            categories.pop(field.name, None)
            if pa.types.is_dictionary(field.type):
                categories[field.name] = field.type.ordered
    return categories


def _without_dictionary(footer: pq.FileMetaData, columns: set[str]) -> set[str]:
    paths = (footer.schema.column(k).path for k in range(footer.num_columns))
    groups = [footer.row_group(k) for k in range(footer.num_row_groups)]
    return {
        path
        for k, path in enumerate(paths)
        if path in columns
        and any(group.num_rows and not group.column(k).has_dictionary_page for group in groups)
    }


def _with_partition_types(segments: list[RowGroups]) -> list[Segment]:
    spellings: dict[str, set[str]] = {}
    for segment in segments:
        for key, text in segment.partition.items():
            spellings.setdefault(key, set()).update(() if text is None else (text,))
    parse = {key: _parser(texts) for key, texts in spellings.items()}
    typed: list[Segment] = []
    for segment in segments:
        values = {
            key: None if text is None else parse[key](text)
            for key, text in segment.partition.items()
        }
        types = {
            key: pa.null() if value is None else pa.dictionary(pa.int32(), pa.scalar(value).type)
            for key, value in values.items()
        }
        typed.append(replace(segment, partition=values, types=segment.types | types))
    return typed


def _parser(texts: set[str]) -> type:
    """Numbers, which sort as numbers do, unless that would merge folders such as 01 and 1."""
    for pattern, parse in ((_INTEGER, int), (_REAL, float)):
        if all(map(pattern.fullmatch, texts)) and len(set(map(parse, texts))) == len(texts):
            return parse
    return str
