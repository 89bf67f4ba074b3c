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
    def submit(self, function: Any, /, *args: Any) -> Any: ...


Executor: TypeAlias = int | Submitter | None

# Long enough to hide the cost of sending a batch, and short enough for progress and checkpoints.
_BATCH_SECONDS = 0.25


def check_executor(executor: object) -> None:
    if isinstance(executor, type):
        raise InputError(f"executor must be an instance, such as {executor.__name__}(), not the class itself.")
    count = isinstance(executor, numbers.Integral) and not isinstance(executor, bool)
    if not (executor is None or hasattr(executor, "submit") or (count and (executor == -1 or executor > 0))):  # type: ignore[operator]
        raise InputError(
            "executor must be None, a number of local processes (-1 for all cores), a dask Client, or a "
            f"concurrent.futures executor, not {executor!r}."
        )


class _Batches:
    """Cuts the indices into batches, sized by how long the last one took."""

    def __init__(self, indices: Indices, smallest: int, workers: Callable[[], int]) -> None:
        self._indices, self._smallest, self._workers, self._size = indices, smallest, workers, smallest

    def __iter__(self) -> Iterator[Indices]:
        start = 0
        while start < len(self._indices):
            # Batches shrink near the end, so that the workers finish together.
            workers, left = self._workers(), len(self._indices) - start
            size = max(self._smallest, min(self._size, left // (2 * workers) if workers > 1 else left))
            yield self._indices[start : start + size]
            start += size

    def record(self, count: int, seconds: float) -> None:
        self._size = min(8 * max(count, self._size), math.ceil(count * _BATCH_SECONDS / max(seconds, 1e-9)))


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
    """[function(0), ..., function(count - 1)]"""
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
    start = time.perf_counter()
    result = task(batch)
    return batch, result, time.perf_counter() - start


def _pickled(task: Callable[[Indices], object]) -> bytes:
    """Once for all batches, and by value, so that lambdas and functions from a notebook travel too."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(task))
    except Exception as error:
        raise InputError(f"The work cannot be sent to other processes: {error}") from error


def _in_worker(payload: bytes, batch: Indices) -> tuple[Indices, Any, float]:
    import cloudpickle

    with as_worker():
        return _timed(cloudpickle.loads(payload), batch)


def _on_processes(payload: bytes, batches: _Batches, workers: int) -> Generator[Any, None, None]:
    import joblib

    pool = joblib.Parallel(workers, backend="loky", return_as="generator_unordered", batch_size=1)
    yield from pool(joblib.delayed(_in_worker)(payload, batch) for batch in batches)


def _on_futures(payload: bytes, batches: _Batches, executor: Any) -> Generator[Any, None, None]:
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
            yield from (future.result() for future in sorted(done, key=lambda future: future.exception() is not None))
    finally:
        for future in running:
            future.cancel()


def _worker_count(executor: Any) -> int:
    """The interface has no standard way to ask, so try those of dask, mpi4py and the standard library."""
    if hasattr(executor, "nthreads"):
        return max(1, sum(executor.nthreads().values()))
    return int(getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None) or 64)
