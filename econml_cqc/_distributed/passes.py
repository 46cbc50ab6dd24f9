"""Running passes over a source on Ray, each with its progress bar."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import ray
import ray.data

from econml_cqc._distributed.batches import ScoredBatch, Scorer
from econml_cqc._distributed.census import Census, take_census
from econml_cqc._distributed.frames import full_frames, read_frames
from econml_cqc._distributed.roles import ColumnRoles
from econml_cqc._distributed.sampling import SamplePlan, draw_sample, gather
from econml_cqc._numeric.parallel import Workers
from econml_cqc._rows import blocks, parquet
from econml_cqc._rows.hashing import label_keys
from econml_cqc._rows.on_ray import OnRay
from econml_cqc._rows.segments import ShardedSource, check_types, pack
from econml_cqc._rows.totals import Totals

Operations = dict[Any, Callable[[ScoredBatch], Any]]

_ROWS_IN_A_COUNT = 10_000_000
"""Their clusters' keys take one task 80 MB at most."""


class Passes:
    def __init__(self, source: Any, roles: ColumnRoles, workers: Workers) -> None:
        self.roles, self.workers = roles, workers
        self.source = self._open(source)

    def census(self, allow_missing: bool) -> Census:
        operation = partial(take_census, self.roles, allow_missing)
        # Added here, in order, so that the fault which is reported is always the first.
        parts = self._store("Checking").map(operation, self.source.shards, size=1)
        census = sum(parts, Census())
        if not census.n_rows:
            raise ValueError(
                f"sample_weight column {self.roles.weight!r} is zero in every row. Give some rows "
                "a weight."
            )
        return census

    def sample(self, plan: SamplePlan, census: Census) -> pd.DataFrame:
        operation = partial(draw_sample, self.roles, plan)
        parts = self._store("Sampling").map(operation, self.source.shards, size=1)
        return gather([frame for part in parts for frame in part], census)

    def count_clusters(self) -> int | None:
        if self.roles.cluster is None:
            return None
        return self._store("Counting clusters").count_distinct(
            partial(_cluster_hashes, self.roles),
            self.source.shards,
            size=1,
            parts=1 + self.source.n_rows // _ROWS_IN_A_COUNT,
        )

    def total(self, label: str, scorer: Scorer, operations: Operations) -> Totals:
        """Each operation's sum over all the rows, under its key. They share the nuisances."""
        operation = partial(_score_and_sum, scorer, operations)
        return self._store(label).total(operation, self.source.shards, size=1)

    def _open(self, source: Any) -> ShardedSource:
        files = None if isinstance(source, ray.data.Dataset) else parquet.list_files(source)
        if not ray.is_initialized():
            ray.init()
        store, warnings = self._store("Opening"), []
        if files is None:
            segments = blocks.materialise(source, self.roles.arguments, store)
        else:
            segments = parquet.read_footers([file for file in files if file.version[0]], store)
            if blank := [file.path for file in files if not file.version[0]]:
                warnings.append(
                    f"source has files of 0 bytes, which were taken to hold no rows: {blank[0]}"
                    + (f" and {len(blank) - 1:,} more" if len(blank) > 1 else "")
                    + ". If a write failed, rows are missing: write them again."
                )
        if not segments:
            raise ValueError("source has no rows. Check its path, and any filter applied to it.")
        check_types(segments, self.roles.arguments)
        return pack(segments, tuple(warnings))

    def _store(self, label: str) -> OnRay:
        return OnRay(self.workers.ray_options or {}, label if self.workers.verbose else None)


def _score_and_sum(scorer: Scorer, operations: Operations, shards: np.ndarray) -> Totals:
    sums = Totals()
    for batch in map(scorer, full_frames(scorer.roles, shards)):
        sums += Totals({key: operation(batch) for key, operation in operations.items()})
    return sums


def _cluster_hashes(roles: ColumnRoles, shards: np.ndarray) -> np.ndarray:
    keys = [pd.unique(label_keys(own[roles.cluster])) for _, own in read_frames(roles, shards)]
    return pd.util.hash_array(np.concatenate([np.zeros(0, np.uint64), *keys]))
