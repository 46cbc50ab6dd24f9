"""A Ray Data dataset as segments: its blocks, which stay in Ray's object store or spill."""

import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa
import ray
import ray.data

from econml_cqc._rows.runners import Runner
from econml_cqc._rows.segments import BATCH_ROWS, Segment

_BLOCKS_IN_A_TASK = 4


@dataclass(frozen=True, kw_only=True)
class DatasetBlock(Segment):
    reference: Any
    fingerprint: int

    def tables(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        table = _fetch_block(self.reference)
        if _fingerprint(table) != self.fingerprint:
            raise ValueError(
                f"Ray lost {self.name} and computed it again, with other rows than before, so the "
                "passes over it disagree. Seed any random step of the dataset, or write it to "
                "Parquet and pass the files."
            )
        for start in range(0, table.num_rows, BATCH_ROWS):
            yield table.select(columns).slice(start, BATCH_ROWS)


def materialise(dataset: Any, arguments: dict[str, str], runner: Runner) -> list[Segment]:
    """Run the dataset once, so that every pass sees the same rows in the same order.

    `arguments` has the columns to keep, each with the argument that named it.
    """
    # The setting is changed on a copy, and not on the user's own dataset.
    ordered = ray.data.Dataset.copy(dataset, _deep_copy=True)
    ordered.context.execution_options.preserve_order = True
    names = ordered.columns()
    if not names:
        return []
    for column, argument in arguments.items():
        if column not in names:
            raise ValueError(
                f"{argument} names the column {column!r}, which the dataset lacks. It has "
                f"{', '.join(map(repr, names))}. Correct the name, or add the column."
            )
    try:
        references = ordered.select_columns(list(arguments)).materialize().to_arrow_refs()
    except ray.exceptions.RayTaskError as error:
        # Ray Data's own message has a column's name only deep inside a worker's traceback.
        causes = re.findall(r"^[\w.]+(?:Error|Invalid): .*", str(error), re.MULTILINE)
        raise ValueError(
            f"The dataset failed while its columns {', '.join(map(repr, arguments))} were read"
            + (f" ({causes[0]})" if causes else "")
            + ". Check that every file or block of it is sound, and has them all."
        ) from error
    starts = range(0, len(references), _BLOCKS_IN_A_TASK)
    parts = runner.map(
        _describe, [references[k : k + _BLOCKS_IN_A_TASK] for k in starts], "Opening"
    )
    described = zip(references, (block for part in parts for block in part), strict=True)
    return [
        DatasetBlock(name=f"block {k} of the dataset", reference=reference, **description)
        for k, (reference, description) in enumerate(described)
        if description["n_rows"]
    ]


def _fetch_block(reference: Any) -> pa.Table:
    # In a union of datasets, Ray leaves blocks of pandas among those of Arrow.
    block = ray.get(reference)
    return block if isinstance(block, pa.Table) else pa.Table.from_pandas(block, None, False)


def _describe(references: list) -> list[dict[str, Any]]:
    return [
        {
            "n_rows": table.num_rows,
            "types": dict(zip(table.schema.names, table.schema.types, strict=True)),
            "fingerprint": _fingerprint(table),
        }
        for table in map(_fetch_block, references)
    ]


def _fingerprint(table: pa.Table) -> int:
    """Of the values in their order, however they lie in memory."""
    checksum = table.num_rows
    for column in table.columns:
        if not pa.types.is_nested(column.type):  # those are refused later, by name
            hashes = pd.util.hash_pandas_object(column.to_pandas(), index=False)
            checksum = zlib.crc32(hashes.to_numpy().tobytes(), checksum)
    return checksum
