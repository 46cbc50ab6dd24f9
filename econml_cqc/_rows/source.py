"""Rows that stay in storage: Parquet files or a Ray dataset, read a batch at a time."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from econml_cqc._numeric.parallel import Workers
from econml_cqc._rows import parquet
from econml_cqc._rows.column_types import CommonType, common_type
from econml_cqc._rows.files import list_files
from econml_cqc._rows.hashing import Use, seeded_uniform
from econml_cqc._rows.runners import InThreads, Runner, choose_runner
from econml_cqc._rows.segments import BATCH_ROWS, Segment, Shard, pack
from econml_cqc._rows.totals import Totals


@dataclass(frozen=True)
class Source:
    """An operation gets the rows as data frames, indexed by their positions in the whole source.

    No result depends on the number of workers, or on whether they are threads or Ray's.
    """

    shards: list[Shard]
    columns: dict[str, CommonType]
    runner: Runner
    warnings: tuple[str, ...]

    @property
    def n_rows(self) -> int:
        return sum(segment.n_rows for shard in self.shards for segment in shard)

    def total(self, operation: Callable[[pd.DataFrame], Totals], label: str = "Summing") -> Totals:
        """The sum of the operation over batches that hold each row once."""
        return self.runner.total(partial(_sum_shard, self.columns, operation), self.shards, label)

    def inspect(self, operation: Callable[[pd.DataFrame, str], Totals]) -> Totals:
        """Like `total`, but a batch is from one file, and comes with words that say which. The
        sums are added in order, so the fault that is reported is always the first."""
        task = partial(_inspect_shard, self.columns, operation)
        return sum(self.runner.map(task, self.shards, "Checking"), Totals())

    def sample(
        self, size: int, seed: int, chance: Callable[[pd.DataFrame], np.ndarray] | None = None
    ) -> pd.DataFrame:
        """A Poisson sample of about `size` rows, or else with the chance that each row is given."""
        share = np.array(size / self.n_rows)
        task = partial(_sample_shard, self.columns, chance or (lambda _: share), seed)
        parts = self.runner.map(task, self.shards, "Sampling")
        return _joined([frame for part in parts for frame in part])

    def count_distinct(
        self, keys: Callable[[pd.DataFrame], np.ndarray], columns: Sequence[str], label: str
    ) -> int:
        """How many different integers `keys` gives over all the rows, from these columns."""
        task = partial(_hash_shard, {name: self.columns[name] for name in columns}, keys)
        return self.runner.count_distinct(task, self.shards, label, self.n_rows)

    def lost_order(self, column: str) -> str | None:
        """Where the column was written as an ordered category, if no file has kept its order."""
        segments = [segment for shard in self.shards for segment in shard]
        lost = [segment.name for segment in segments if column in segment.lost_orders]
        return lost[0] if len(lost) == len(segments) else None


def open_source(
    source: Any, arguments: dict[str, str], workers: Workers, ids: Sequence[str | None] = ()
) -> Source:
    """`arguments` has the columns to read, each with the argument that named it. `ids` are those
    that only tell units apart."""
    if isinstance(source, getattr(sys.modules.get("ray.data"), "Dataset", ())):
        from econml_cqc._rows.blocks import materialise

        if isinstance(runner := choose_runner(workers), InThreads):
            raise ValueError(
                "source is a Ray dataset, but Ray is not running. Call ray.init() before you make "
                "the dataset, or pass the Parquet files themselves."
            )
        segments, warnings = materialise(source, arguments, runner), list[str]()
    else:
        files, warnings = list_files(source)
        segments = parquet.read_footers(files, runner := choose_runner(workers))
    if not segments:
        raise ValueError("source has no rows. Check its path, and any filter applied to it.")
    columns = {
        name: common_type(segments, name, argument, name in ids)
        for name, argument in arguments.items()
    }
    return Source(pack(segments), columns, runner, tuple(warnings))


def _frames(columns: dict[str, CommonType], shard: Shard) -> Iterator[tuple[pd.DataFrame, str]]:
    for segment in shard:
        start = segment.first_row
        for table in segment.tables(list(columns)):
            arrays = {name: _convert(table, name, columns[name], segment) for name in columns}
            # Without pandas' notes, a column that it wrote as its index is like any other.
            frame = pa.table(arrays).to_pandas(use_threads=False)
            where = f"in a batch of {len(frame):,} rows of {segment.name}"
            yield frame.set_axis(np.arange(start, start + len(frame))), where
            start += len(frame)


def _convert(table: pa.Table, name: str, common: CommonType, segment: Segment) -> pa.Array:
    try:
        return common.convert(table[name], segment.types[name], name not in segment.lost_orders)
    except pa.ArrowException as error:
        raise ValueError(
            f"{common.argument} column {name!r} of {segment.name} cannot be read as "
            f"{common.values}, which other rows need ({error}). Write it with one type throughout."
        ) from error


def _full_frames(columns: dict[str, CommonType], shard: Shard) -> Iterator[pd.DataFrame]:
    """With small batches joined, as an operation has a fixed cost for each."""
    waiting: list[pd.DataFrame] = []
    count = 0
    for frame, _ in _frames(columns, shard):
        waiting.append(frame)
        count += len(frame)
        if 2 * count >= BATCH_ROWS:
            yield _joined(waiting)
            waiting, count = [], 0
    if waiting:
        yield _joined(waiting)


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    return frames[0] if len(frames) == 1 else pd.concat(frames)


def _sum_shard(columns: dict[str, CommonType], operation: Callable, shard: Shard) -> Totals:
    return sum(map(operation, _full_frames(columns, shard)), Totals())


def _inspect_shard(columns: dict[str, CommonType], operation: Callable, shard: Shard) -> Totals:
    return sum((operation(*batch) for batch in _frames(columns, shard)), Totals())


def _sample_shard(
    columns: dict[str, CommonType], chance: Callable, seed: int, shard: Shard
) -> list[pd.DataFrame]:
    return [
        frame[seeded_uniform(frame.index.to_numpy(), seed, Use.SAMPLE) < chance(frame)]
        for frame in _full_frames(columns, shard)
    ]


def _hash_shard(columns: dict[str, CommonType], keys: Callable, shard: Shard) -> np.ndarray:
    found = [pd.unique(keys(frame)) for frame in _full_frames(columns, shard)]
    return pd.util.hash_array(pd.unique(np.concatenate(found)))
