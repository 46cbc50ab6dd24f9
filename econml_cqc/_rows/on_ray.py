"""Running the tasks of a pass on Ray."""

import hashlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import ray
import sklearn
from tqdm.auto import tqdm

from econml_cqc._numeric.parallel import single_threaded_blas
from econml_cqc._rows.runners import Result, Runner, add_up, sum_in_tree, union

_AHEAD = 3
"""Unfinished tasks for each core: enough to keep it busy, and to let a cluster grow. So few are
left after a failure that none is cancelled, which in Ray 2.61 can abort the calling process."""
_HASHES_IN_A_TASK = 10_000_000


class OnRay(Runner):
    """Ray runs a task again if its worker dies, and operations are pure, so that changes nothing.

    A task that fails returns its error. If it raised it, Ray would print every such error that
    nobody had fetched, long after the caller had dealt with the first.
    """

    def map(self, operation: Callable[[Any], Result], tasks: Sequence, label: str) -> list[Result]:
        return _fetch(list(self._results(operation, tasks, label)))

    def total(self, operation: Callable[[Any], Any], tasks: Sequence, label: str) -> Any:
        """The workers add the results up as they come, and only their sum comes back."""
        add_some = partial(self._combine, add_up)
        return _fetch([sum_in_tree(self._results(operation, tasks, label), len(tasks), add_some)])[
            0
        ]

    def count_distinct(
        self, operation: Callable[[Any], np.ndarray], tasks: Sequence, label: str, most: int
    ) -> int:
        parts = 1 + most // _HASHES_IN_A_TASK

        def dealt(task: Any) -> list[np.ndarray]:
            hashes = operation(task)
            return [hashes[hashes % parts == part] for part in range(parts)]

        by_part = zip(*self._submit(dealt, tasks, label, parts), strict=True)
        return sum(_fetch([self._combine(_count_union, hashes) for hashes in by_part]))

    def _results(self, operation: Callable, tasks: Sequence, label: str) -> Iterator:
        submitted = self._submit(lambda task: [operation(task)], tasks, label, 1)
        return (result for (result,) in submitted)

    def _submit(self, operation: Callable, tasks: Sequence, label: str, n_results: int) -> Iterator:
        """References to each task's results. It raises the error of the first task that fails."""
        # As bytes, since Ray's own arrays are read-only, for which every kernel would compile anew.
        stored = ray.put(ray.cloudpickle.dumps(partial(_run, sklearn.get_config(), operation)))
        run = self._remote(n_results + 1)
        waiting = deque(tasks)
        running: deque = deque()
        for _ in tqdm(tasks, desc=label, unit="task") if self.workers.verbose else tasks:
            most = _AHEAD * max(ray.cluster_resources().get("CPU", 0), 1)
            while waiting and len(running) < most:
                *results, finished = run.remote(stored, waiting.popleft())
                running.append(finished)
                yield results
            _fetch([running.popleft()])

    def _combine(self, function: Callable, results: Iterable) -> Any:
        # Ray fetches only the references that are arguments themselves.
        spread = ray.cloudpickle.dumps(lambda *values: function(values))
        return self._remote(1).remote(spread, *results)

    def _remote(self, n_returns: int) -> Any:
        options = self.workers.ray_options or {}
        task = _guarded(installation(), n_returns, bool(options.get("retry_exceptions")))
        return ray.remote(task).options(**options | {"num_returns": n_returns})


@cache
def installation() -> str:
    """The version, and a digest of the code, as two checkouts may share a version."""
    package, digest = import_module("econml_cqc"), hashlib.sha256()
    for path in sorted(Path(package.__path__[0]).rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_text(encoding="utf-8").encode())
    return f"{package.__version__} ({digest.hexdigest()[:8]})"


def _guarded(expected: str, n_returns: int, raises: bool) -> Callable:
    """A task, which calls a pickled function if the worker has the caller's code.

    It is sent by value and names nothing of this package, so that any worker can run the check.
    """

    def task(pickled: bytes, *arguments: Any) -> Any:
        import traceback
        from importlib import import_module

        from ray import cloudpickle

        try:
            try:
                present = import_module("econml_cqc._rows.on_ray").installation()
            except (ImportError, AttributeError) as error:
                present = f"another version, or none ({error})"
            if present != expected:
                raise RuntimeError(
                    f"This process has econml-cqc {expected}, but a Ray worker has {present}, "
                    "and their sums may not agree. Install the same one on every node, and "
                    "restart Ray."
                )
            failures = [argument for argument in arguments if isinstance(argument, Exception)]
            result = failures[0] if failures else cloudpickle.loads(pickled)(*arguments)
        except Exception as error:
            if raises:
                raise
            try:
                result = cloudpickle.loads(cloudpickle.dumps(error))
            except Exception:
                result = RuntimeError(f"{type(error).__name__}: {error}")
            vars(result)["worker_traceback"] = "".join(traceback.format_exception(error))
        return [result] * n_returns if isinstance(result, Exception) and n_returns > 1 else result

    return task


def _run(config: dict, operation: Callable, task: Any) -> tuple:
    """The last result is empty, so that the caller can wait for it without moving the others."""
    with sklearn.config_context(**config), single_threaded_blas():
        return *operation(task), None


def _count_union(hashes: Iterable[np.ndarray]) -> int:
    return len(union(hashes))


def _fetch(references: list) -> list:
    """Their values. A task's error is raised as itself."""
    try:
        values = ray.get(references)
    except ray.exceptions.RayTaskError as error:
        if isinstance(error.cause, ray.exceptions.RaySystemError):
            raise RuntimeError(
                f"A Ray worker could not load a task of econml-cqc {installation()}. Install the "
                "same version on every node, and restart Ray."
            ) from error
        raise error.cause from error  # under the option `retry_exceptions`
    for value in values:
        if isinstance(value, Exception):
            raise value from RuntimeError(f"On a Ray worker:\n{vars(value)['worker_traceback']}")
    return values
