"""Where the tasks of a pass over stored rows run: in local threads, or on Ray."""

import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain, islice
from operator import add
from typing import Any, TypeVar

import numpy as np

from econml_cqc._numeric.parallel import Workers, one_thread
from econml_cqc._numeric.start_ray import running_ray

Result = TypeVar("Result")

_ADDED_AT_ONCE = 8
"""Results are added in a tree with this many branches. That bounds the memory of each addition,
and fixes the order of the sum, whoever runs the tasks."""


@dataclass(frozen=True)
class Runner(ABC):
    """An operation returns its result and writes to nothing that it shares, so it may run anywhere,
    and twice. Of several tasks that fail, the first in order raises its error."""

    workers: Workers

    @abstractmethod
    def map(self, operation: Callable[[Any], Result], tasks: Sequence, label: str) -> list[Result]:
        """`operation(task)` for each task, in order. `label` is for the progress bar."""

    @abstractmethod
    def total(self, operation: Callable[[Any], Any], tasks: Sequence, label: str) -> Any:
        """The sum of the results."""

    @abstractmethod
    def count_distinct(
        self, operation: Callable[[Any], np.ndarray], tasks: Sequence, label: str, most: int
    ) -> int:
        """How many different hashes the results hold, of at most `most`."""


class InThreads(Runner):
    def map(self, operation: Callable[[Any], Result], tasks: Sequence, label: str) -> list[Result]:
        return list(self._results(operation, tasks, label))

    def total(self, operation: Callable[[Any], Any], tasks: Sequence, label: str) -> Any:
        return sum_in_tree(self._results(operation, tasks, label), len(tasks), add_up)

    def count_distinct(
        self, operation: Callable[[Any], np.ndarray], tasks: Sequence, label: str, most: int
    ) -> int:
        return len(sum_in_tree(self._results(operation, tasks, label), len(tasks), union))

    def _results(self, operation: Callable, tasks: Sequence, label: str) -> Iterator:
        workers = replace(self.workers, use_ray=False)
        return workers.run(_on_a_copy, operation, tasks, label=label)


def _on_a_copy(operation: Callable, task: Any) -> Any:
    # The operation holds the user's models, which may not be safe to call from two threads.
    with one_thread():
        return deepcopy(operation)(task)


def choose_runner(workers: Workers) -> Runner:
    """Ray if it is running or `RAY_ADDRESS` names a cluster. Ray is never started unasked."""
    ray = sys.modules.get("ray")
    if ray is None or not ray.is_initialized():
        if not (address := os.environ.get("RAY_ADDRESS")):
            return InThreads(workers)
        try:
            running_ray()
        except ImportError as error:
            raise ImportError(
                f"RAY_ADDRESS is {address!r}, but Ray could not be imported ({error}). Run "
                '`pip install "ray[data]"`; or unset it, to read the files in local threads.'
            ) from error
    from econml_cqc._rows.on_ray import OnRay

    return OnRay(workers)


def sum_in_tree(terms: Iterator, count: int, add_some: Callable[[Iterable], Any]) -> Any:
    """The sum of `count` terms, which are added as they come."""

    def next_level(terms: Iterator) -> Iterator:
        for first in terms:
            yield add_some(chain([first], islice(terms, _ADDED_AT_ONCE - 1)))

    while count > 1:
        terms, count = next_level(terms), -(-count // _ADDED_AT_ONCE)
    (total,) = terms
    return total


def add_up(terms: Iterable) -> Any:
    return reduce(add, terms)


def union(hashes: Iterable[np.ndarray]) -> np.ndarray:
    return np.unique(np.concatenate(list(hashes)))
