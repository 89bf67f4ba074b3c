"""How many threads a kernel may use."""

import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

from tiltcore._checks import whole_number
from tiltcore._kernels import simd

MAX_THREADS = 1024
# With fewer values than this for each thread, waiting on a busy core costs more than threads save.
_MIN_WORK = 100_000

_importing_process = os.getpid()

P = ParamSpec("P")
T = TypeVar("T")


def thread_count(requested: int | None = None, work: float = math.inf) -> int:
    """The threads to use for `work` values: as requested, or else as many as this job was given."""
    if requested is not None:
        count = whole_number("threads", requested, 1, MAX_THREADS)
    else:
        count = 1 if work < 2 * _MIN_WORK else int(min(_allowance(), work / _MIN_WORK))
    # libgomp waits for ever on threads that a fork did not copy.
    return count if simd.OPENMP and os.getpid() == _importing_process else 1


def serial_blas(function: Callable[P, T]) -> Callable[P, T]:
    """Run with BLAS on one thread. Its pool would fight OpenMP's, and its sums depend on its size."""

    @functools.wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        with _thread_pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _allowance() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for variable in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        setting = os.environ.get(variable, "").partition(",")[0].strip()
        if setting.isdecimal() and int(setting) > 0:
            cores = min(cores, int(setting))
    return min(cores, _container_quota())


@functools.cache
def _container_quota() -> int:
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return math.ceil(int(quota) / int(period))
    except (OSError, ValueError):
        return MAX_THREADS
