"""Fair comparisons on a machine whose speed drifts."""

import os
import time

import numpy as np
from threadpoolctl import threadpool_limits


def use_one_core():
    """Confine this process. Call it before importing Numba or JAX, which size their pools once."""
    os.environ["NUMBA_NUM_THREADS"] = "1"
    threadpool_limits(1)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])


def median_times(jobs, rounds=15):
    """The jobs take turns, each timed on its second call, when its data are back in cache."""
    times = np.empty((rounds, len(jobs)))
    for row in times:
        for k, job in enumerate(jobs):
            job()
            start = time.perf_counter()
            job()
            row[k] = time.perf_counter() - start
    return np.median(times, axis=0)


def speedup(ours, *peers, rounds=15):
    """The time of the fastest peer over ours."""
    own, *others = median_times([ours, *peers], rounds)
    return round(min(others) / own, 2)


def unit(name):
    def label(benchmark):
        benchmark.unit = name
        return benchmark

    return label
