"""Running numbered tasks in batches: here, on local processes, or on any concurrent.futures executor."""

from __future__ import annotations

import functools
import itertools
import math
import numbers
import time
from collections.abc import Callable, Generator, Iterator
from concurrent import futures
from contextlib import closing
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from tiltcore._errors import InputError
from tiltcore._types import Indices
from tiltcore.runtime.progress import progress
from tiltcore.runtime.threads import as_worker, blas_limit, serial_blas, usable_cores

T = TypeVar("T")


class Submitter(Protocol):
    """Anything that takes work as a `concurrent.futures` executor does, such as a dask Client."""

    def submit(self, function: Any, /, *args: Any) -> Any: ...


# None runs the work here, a number on that many local processes, and -1 on one for each core.
Executor: TypeAlias = int | Submitter | None

# Long enough to hide the cost of sending a batch, and short enough for progress and checkpoints.
_BATCH_SECONDS = 0.25


def check_executor(executor: object) -> None:
    """Refuse a user's `executor` if it is of no known kind."""
    if isinstance(executor, type):
        raise InputError(f"executor must be an instance, such as {executor.__name__}(), not the class itself.")
    if not (executor is None or hasattr(executor, "submit") or _is_process_count(executor)):
        raise InputError(
            "executor must be None, a number of local processes (-1 for all cores), a dask Client, or a "
            f"concurrent.futures executor, not {executor!r}."
        )


def _is_process_count(executor: object) -> bool:
    if isinstance(executor, bool) or not isinstance(executor, numbers.Integral):
        return False
    return int(executor) == -1 or int(executor) > 0


class _Batches:
    """The indices cut into batches, each sized by how long the last one took."""

    def __init__(self, indices: Indices, smallest: int, workers: Callable[[], int]) -> None:
        self._indices = indices
        self._smallest = smallest
        self._workers = workers
        self._size = smallest

    def __iter__(self) -> Iterator[Indices]:
        start = 0
        while start < len(self._indices):
            # Batches shrink near the end, so that the workers finish together.
            workers = self._workers()
            largest = len(self._indices) - start
            if workers > 1:
                largest //= 2 * workers
            size = max(self._smallest, min(self._size, largest))
            yield self._indices[start : start + size]
            start += size

    def record(self, count: int, seconds: float) -> None:
        """Size the next batches, given that `count` tasks took that long."""
        ideal = math.ceil(count * _BATCH_SECONDS / max(seconds, 1e-9))
        self._size = min(8 * max(count, self._size), ideal)


def run_batches(
    task: Callable[[Indices], T], indices: Indices, executor: Executor, smallest: int = 1
) -> Generator[tuple[Indices, T], None, None]:
    """Yield each batch of indices with `task` of it, in the order of completion.

    A task's result for one index must not depend on the batch that it is in.
    """
    check_executor(executor)
    if isinstance(executor, numbers.Integral) and executor == -1:
        executor = usable_cores(processes=True)
    if executor is None or executor == 1:
        batches = _Batches(indices, smallest, lambda: 1)
        finished: Generator[Any, None, None] = (_timed(task, batch) for batch in batches)
    elif hasattr(executor, "submit"):
        batches = _Batches(indices, smallest, functools.partial(_worker_count, executor))
        finished = _on_futures(_pickled(task), batches, executor)
    else:
        batches = _Batches(indices, smallest, functools.partial(int, executor))
        finished = _on_processes(_pickled(task), batches, int(executor))
    # Set here too, since threadpoolctl lets only one thread change OpenBLAS, and a worker thread may not be it.
    with closing(finished), blas_limit:
        for batch, result, seconds in finished:
            batches.record(len(batch), seconds)
            yield batch, result


def map_indices(function: Callable[[int], T], count: int, executor: Executor, label: str) -> list[T]:
    """Return [function(0), ..., function(count - 1)], with a progress bar that has that label."""
    results: dict[int, T] = {}
    with progress(count, label) as advance:
        for batch, values in run_batches(functools.partial(_each, function), np.arange(count), executor):
            results.update(zip(batch.tolist(), values, strict=True))
            advance(len(batch))
    return [results[index] for index in range(count)]


def _each(function: Callable[[int], T], batch: Indices) -> list[T]:
    return [function(index) for index in batch.tolist()]


@serial_blas
def _timed(task: Callable[[Indices], T], batch: Indices) -> tuple[Indices, T, float]:
    """Return the batch, its result, and the seconds that it took."""
    start = time.perf_counter()
    result = task(batch)
    return batch, result, time.perf_counter() - start


def _pickled(task: Callable[[Indices], object]) -> bytes:
    """Pickle the task once for all batches, and by value, so that lambdas and functions of a notebook travel."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(task))
    except Exception as error:
        raise InputError(f"The work cannot be sent to other processes: {error}") from error


def _in_worker(payload: bytes, batch: Indices) -> tuple[Indices, Any, float]:
    """Run one batch of a pickled task. This is the function that workers are sent."""
    import cloudpickle

    with as_worker():
        return _timed(cloudpickle.loads(payload), batch)


def _on_processes(payload: bytes, batches: _Batches, workers: int) -> Generator[Any, None, None]:
    """Yield the timed results of the batches from local processes, as they finish."""
    import joblib

    pool = joblib.Parallel(workers, backend="loky", return_as="generator_unordered", batch_size=1)
    yield from pool(joblib.delayed(_in_worker)(payload, batch) for batch in batches)


def _on_futures(payload: bytes, batches: _Batches, executor: Any) -> Generator[Any, None, None]:
    """Yield the timed results of the batches from an executor, keeping two in flight for each worker."""
    # A dask Client has futures of its own, and offers the standard ones through this method.
    pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    waiting = iter(batches)
    running: set[futures.Future[Any]] = set()
    try:
        while True:
            room = max(0, 2 * _worker_count(executor) - len(running))
            running.update(pool.submit(_in_worker, payload, batch) for batch in itertools.islice(waiting, room))
            if not running:
                return
            # The timeout lets a cluster that has grown get more work.
            done, running = futures.wait(running, timeout=5, return_when=futures.FIRST_COMPLETED)
            # Finished work is handed over before any failure is raised.
            for future in sorted(done, key=lambda future: future.exception() is not None):
                yield future.result()
    finally:
        for future in running:
            future.cancel()


def _worker_count(executor: Any) -> int:
    """Return the number of workers. There is no standard way to ask, so try those of dask, mpi4py and Python."""
    if hasattr(executor, "nthreads"):
        return max(1, sum(executor.nthreads().values()))
    return int(getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None) or 64)
