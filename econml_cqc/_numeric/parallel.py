"""Running work on threads, worker processes or Ray, without two pools fighting for cores."""

import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import joblib
import sklearn
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from econml_cqc._numeric.start_ray import running_ray

Result = TypeVar("Result")

# Chunks never depend on the number of threads, so neither does the order of any sum.
CHUNK_ROWS = 4096
_ONE_THREAD = ContextVar("one_thread", default=False)


@contextmanager
def one_thread() -> Iterator[None]:
    """For a task of a pool that fills the cores already: inside it, every `n_jobs` means 1."""
    token = _ONE_THREAD.set(True)
    try:
        yield
    finally:
        _ONE_THREAD.reset(token)


def count_threads(n_jobs: int | None) -> int:
    """Resolve `n_jobs` as joblib does; inside a worker, a negative value means its share."""
    if n_jobs is None or _ONE_THREAD.get():
        return 1
    if n_jobs > 0:
        return n_jobs
    # joblib and Ray both tell a worker its share through this variable.
    share = os.environ.get("OMP_NUM_THREADS", "")
    cores = int(share) if share.isdigit() and int(share) > 0 else _count_cores()
    return max(1, cores + 1 + n_jobs)


@cache
def _count_cores() -> int:
    return int(joblib.cpu_count())


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """Holds BLAS to one thread. The limit is process-wide, so the last call out lifts it."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limiter: Any = None

    @contextmanager
    def hold(self) -> Iterator[None]:
        with self._lock:
            if self._holders == 0:
                self._limiter = _blas().limit(limits=1)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._limiter.restore_original_limits()


_blas_limit = _BlasLimit()
single_threaded_blas = _blas_limit.hold
if hasattr(os, "register_at_fork"):
    # A child must not inherit a lock that another thread held at the fork.
    os.register_at_fork(after_in_child=_blas_limit.reset)


@dataclass(frozen=True)
class _Configured:
    """A function under its sender's scikit-learn settings, which belong to one thread."""

    function: Callable[..., Any]
    config: dict[str, Any] = field(default_factory=sklearn.get_config)

    def __call__(self, *arguments: Any) -> Any:
        with sklearn.config_context(**self.config):
            return self.function(*arguments)


def map_threads(function: Callable[..., Result], items: Sequence, threads: int) -> list[Result]:
    """`function` over `items`, in order. The pool ends with the call, so forks stay safe."""
    if threads <= 1 or len(items) <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(min(threads, len(items)))
    try:
        return list(pool.map(_Configured(function), items))
    finally:
        pool.shutdown(cancel_futures=True)


def in_threads(threads: int, *tasks: Callable[[], Any]) -> list[Any]:
    """The results of independent tasks, in order."""
    return map_threads(lambda task: task(), tasks, threads)


def map_chunks(
    function: Callable[[slice], Result], n_rows: int, threads: int, size: int = CHUNK_ROWS
) -> list[Result]:
    """`function` over consecutive slices of the rows."""
    chunks = [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]
    return map_threads(function, chunks, threads)


@dataclass(frozen=True)
class Workers:
    """Where independent tasks run, and whether a bar shows their progress."""

    n_jobs: int | None = 1
    use_ray: bool = False
    ray_options: dict | None = None
    verbose: bool = False

    @property
    def threads(self) -> int:
        return count_threads(self.n_jobs)

    def run(
        self,
        function: Callable[[Any, Any], Result],
        shared: Any,
        tasks: Sequence,
        *,
        label: str,
        processes: bool = False,
    ) -> Generator[Result, None, None]:
        """Yield `function(shared, task)` for each task, in order.

        Ray gets `shared` once, through its object store. `processes` suits tasks that are whole
        fits, which hold the interpreter lock for much of their time.
        """
        results: Iterable[Result]
        function = _Configured(function)
        if self.use_ray:
            results = _run_on_ray(function, shared, tasks, self.ray_options or {})
        elif self.threads == 1 or len(tasks) == 1:
            results = (function(shared, task) for task in tasks)
        elif processes:
            parallel = joblib.Parallel(n_jobs=self.threads, return_as="generator")
            results = parallel(joblib.delayed(function)(shared, task) for task in tasks)
        else:
            results = _run_on_threads(function, shared, tasks, self.threads)
        # Even a disabled bar starts tqdm's monitor thread.
        yield from tqdm(results, total=len(tasks), desc=label) if self.verbose else results


def _run_on_threads(
    function: Callable[[Any, Any], Result], shared: Any, tasks: Sequence, threads: int
) -> Iterator[Result]:
    pool = ThreadPoolExecutor(min(threads, len(tasks)))
    try:
        yield from pool.map(lambda task: function(shared, task), tasks)
    finally:
        pool.shutdown(cancel_futures=True)


def _run_on_ray(
    function: Callable[[Any, Any], Result], shared: Any, tasks: Sequence, options: dict
) -> Iterator[Result]:
    try:
        ray = running_ray()
    except ImportError as error:
        raise ImportError(
            "use_ray=True needs Ray, which is not installed. Run `pip install ray`, or "
            '`pip install ".[ray]"` in the econml-cqc checkout; or set use_ray=False.'
        ) from error
    remote = ray.remote(_call).options(**options)
    stored = ray.put(shared)
    pending = [remote.remote(function, stored, task) for task in tasks]
    while pending:
        yield ray.get(pending.pop(0))


def _call(function: Callable[[Any, Any], Result], shared: Any, task: Any) -> Result:
    with single_threaded_blas():
        return function(shared, task)
