"""Stretches of stored rows that a worker can read, and their packing into shards."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

BATCH_ROWS = 65_536
"""Rows that a worker holds at once: enough to make the interpreter's share of the time small."""
_FEWEST_SHARDS, _MOST_SHARD_ROWS = 16, 2_000_000
"""Several shards for each core of a small machine; and under a minute lost with a worker. They do
not depend on the cluster, so neither does the order of any sum."""


@dataclass(frozen=True, kw_only=True)
class Segment(ABC):
    name: str
    """How a message refers to it."""
    n_rows: int
    types: dict[str, pa.DataType]
    """Of every column that it has, as the writer declared them."""
    lost_orders: frozenset[str] = frozenset()
    """Columns that were written as ordered categories, in a way that does not keep the order."""
    first_row: int = 0
    """Its position in the whole source."""

    @abstractmethod
    def tables(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        """Those columns, at most `BATCH_ROWS` rows at a time."""


Shard = list[Segment]
"""The consecutive segments that one task reads."""


def pack(segments: list[Segment]) -> list[Shard]:
    n_rows = sum(segment.n_rows for segment in segments)
    size = np.clip(n_rows // _FEWEST_SHARDS, BATCH_ROWS, _MOST_SHARD_ROWS)
    packed: dict[int, Shard] = {}
    first = 0
    for segment in segments:
        packed.setdefault(first // size, []).append(replace(segment, first_row=first))
        first += segment.n_rows
    return list(packed.values())
