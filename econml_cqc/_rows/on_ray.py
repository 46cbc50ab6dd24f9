"""The row store whose shards are worked on by Ray tasks."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import ray
from tqdm.auto import tqdm

from econml_cqc._numeric.parallel import single_threaded_blas
from econml_cqc._rows.store import SHARD, Result, RowStore, shard

_ADDED_AT_ONCE = 8
"""Results that one task adds up. It bounds that task's memory, and fixes the order of the sum."""
_AHEAD = 3
"""Unfinished tasks for each core: enough to keep it busy, and to let a cluster grow. So few are
left after a failure that none is cancelled, which in Ray 2.61 can abort the calling process."""


@dataclass(frozen=True)
class OnRay(RowStore):
    """Ray runs a task again if its worker dies, and operations are pure, so that changes nothing.

    A column is sent to the tasks shard by shard. So for large data it should say where rows are,
    as `ShardedSource.shards` does, and leave the reading to the operation.
    """

    options: dict = field(default_factory=dict)
    """For each task, as for `ray.remote`."""
    label: str | None = None
    """Of the progress bar; None shows none."""

    def map(self, operation: Callable[..., Result], *columns: Any, size: int) -> list[Result]:
        return _fetch(list(self._results(operation, columns, size)))

    def total(self, operation: Callable[..., Any], *columns: Any, size: int = SHARD) -> Any:
        """The workers add the results up as they come, and only their sum comes back."""
        results, count = self._results(operation, columns, size), -(-len(columns[0]) // size)
        while count > 1:
            results, count = self._added(results), -(-count // _ADDED_AT_ONCE)
        return _fetch(list(results))[0]

    def count_distinct(
        self, operation: Callable[..., np.ndarray], *columns: Any, size: int, parts: int
    ) -> int:
        """How many different hashes the operation gives in all. A task holds 1/`parts` of them."""

        def dealt(*shards: Any) -> list[np.ndarray]:
            keys = np.unique(operation(*shards))
            return [keys[keys % parts == part] for part in range(parts)]

        by_part = zip(*self._submit(dealt, columns, size, parts), strict=True)
        count = self._remote(_count_distinct)
        return sum(_fetch([count.remote(*keys) for keys in by_part]))

    def _results(self, operation: Callable, columns: tuple, size: int) -> Iterator:
        tasks = self._submit(lambda *shards: [operation(*shards)], columns, size, 1)
        return (result for (result,) in tasks)

    def _submit(self, operation: Callable, columns: tuple, size: int, n_results: int) -> Iterator:
        """References to each shard's results. It raises the error of the first shard that fails."""
        # As bytes, since Ray's own arrays are read-only, for which every kernel would compile anew.
        stored = ray.put(ray.cloudpickle.dumps(operation))
        run, starts = self._remote(_run, num_returns=n_results + 1), range(0, len(columns[0]), size)
        waiting = deque(starts)
        running: deque = deque()
        for _ in starts if self.label is None else tqdm(starts, desc=self.label, unit="task"):
            most = _AHEAD * max(ray.cluster_resources().get("CPU", 0), 1)
            while waiting and len(running) < most:
                rows = slice(start := waiting.popleft(), start + size)
                *results, finished = run.remote(stored, [shard(own, rows) for own in columns])
                running.append(finished)
                yield results
            _fetch([running.popleft()])

    def _added(self, results: Iterator) -> Iterator:
        add = self._remote(_add)
        while some := list(islice(results, _ADDED_AT_ONCE)):
            yield add.remote(*some)

    def _remote(self, function: Callable, **more: Any) -> Any:
        return ray.remote(function).options(**self.options | more)


def _fetch(references: list) -> list:
    """Their values. A fault in the data is raised as itself."""
    try:
        return ray.get(references)
    except ray.exceptions.RayTaskError as error:
        cause = error.cause
        while isinstance(cause, ray.exceptions.RayTaskError):
            cause = cause.cause
        if isinstance(cause, ValueError):
            raise cause from error
        raise


def _run(pickled: bytes, shards: list) -> tuple:
    """The last result is empty, so that the caller can wait for it without moving the others."""
    operation = ray.cloudpickle.loads(pickled)
    with single_threaded_blas():
        return *operation(*shards), None


def _add(*results: Any) -> Any:
    return sum(results)


def _count_distinct(*keys: np.ndarray) -> int:
    return len(np.unique(np.concatenate(keys)))
