"""The row store, through which the final stage passes over its rows and samples them."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc._numeric.parallel import map_chunks

Result = TypeVar("Result")

# Rows in a shard, by the memory that the work takes for each. They fix the order of a sum, and so
# its rounding, whatever the number of threads.
WIDE_SHARD, SMALL_SHARD, SHARD, LARGE_SHARD = 2048, 4096, 16_384, 32_768


class RowStore(ABC):
    """Runs an operation on each shard of some columns, and draws samples of their rows.

    A column is an array, or a record of arrays with `take` and a length, such as a CDF score. An
    operation gets the same rows of each. It returns its result and writes to nothing that it
    shares, so a store may run it anywhere.
    """

    @abstractmethod
    def map(self, operation: Callable[..., Result], *columns: Any, size: int) -> list[Result]:
        """`operation(*shards)` for consecutive shards of at most `size` rows, in order."""

    def total(self, operation: Callable[..., Any], *columns: Any, size: int = SHARD) -> Any:
        """The sum of the operation's results."""
        return sum(self.map(operation, *columns, size=size))

    def stack(
        self, operation: Callable[..., np.ndarray], *columns: Any, size: int = SHARD
    ) -> np.ndarray:
        """A new column, from an operation that gives a result for each row."""
        return np.concatenate(self.map(operation, *columns, size=size))

    def spaced_sample(self, weight: np.ndarray, size: int) -> np.ndarray:
        """The positions of at most `size` evenly spaced rows, among those with positive weight."""
        counted = np.flatnonzero(weight > 0)
        return counted[spaced_rows(len(counted), size)]

    def poisson_sample(
        self, importance: np.ndarray, size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """About `size` rows, each drawn in proportion to its importance; and their chances."""
        chance = importance * (size / importance.sum())
        chosen = np.flatnonzero(rng.random(len(chance)) < chance)
        return chosen, np.minimum(chance[chosen], 1)


@dataclass(frozen=True)
class InMemory(RowStore):
    """Shards are views of the columns, and are worked on by threads."""

    threads: int = 1

    def map(self, operation: Callable[..., Result], *columns: Any, size: int) -> list[Result]:
        def of_rows(rows: slice) -> Result:
            return operation(*(shard(column, rows) for column in columns))

        if len(columns[0]) <= size:
            return [operation(*columns)]
        return map_chunks(of_rows, len(columns[0]), self.threads, size)

    def stack(
        self, operation: Callable[..., np.ndarray], *columns: Any, size: int = SHARD
    ) -> np.ndarray:
        """Results go straight to their place, so that the new column is never held twice."""
        n, lock = len(columns[0]), threading.Lock()
        if n <= size:
            return operation(*columns)
        made: list[np.ndarray] = []

        def fill(rows: slice) -> None:
            result = operation(*(shard(column, rows) for column in columns))
            with lock:
                if not made:
                    made.append(np.empty((n, *result.shape[1:]), result.dtype))
            made[0][rows] = result

        map_chunks(fill, n, self.threads, size)
        return made[0]


def shard(column: Any, rows: slice) -> Any:
    return column[rows] if isinstance(column, np.ndarray) else column.take(rows)
