"""`project` from a cold start."""

import math

import numpy as np

import tiltcore as tc
from tiltcore._kernels import simd

from . import projection_peers as peers
from .timing import median_times, speedup, unit, use_one_core


def log_normal_moments(states, q, draws):
    rng = np.random.default_rng(0)
    return np.expm1(rng.normal(0, 0.02, (states, q, 1)) + rng.normal(0, 0.05, (q, draws)))


class Projection:
    """200 states by 5,000 draws."""

    params, param_names = ([1, 3],), ("q",)

    def setup(self, q):
        self.moments = log_normal_moments(200, q, 5000)

    def solve(self, threads=1):
        return tc.project(self.moments.swapaxes(1, 2), threads=threads).multipliers

    def time_one_thread(self, q):
        self.solve()

    @unit("times the fastest of NumPy, Numba and JAX")
    def track_speedup(self, q):
        use_one_core()
        numba_solve, (jax_loop, jax_batch, to_device) = peers.compile_numba(), peers.compile_jax()
        resident = to_device(self.moments)
        others = [
            lambda: peers.with_numpy(self.moments)[0],
            lambda: numba_solve(self.moments),
            lambda: jax_loop(resident).block_until_ready(),
            lambda: jax_batch(resident).block_until_ready(),
        ]
        for other in others:
            np.testing.assert_allclose(other(), self.solve(), atol=1e-7)
        return speedup(self.solve, *others)

    @unit("times one thread")
    def track_two_threads(self, q):
        return speedup(lambda: self.solve(2), self.solve, rounds=201)


@unit("times one thread")
def track_two_threads_on_one_state():
    moments = log_normal_moments(1, 3, 1_000_000)[0].T
    one, two = median_times([lambda threads=threads: tc.project(moments, threads=threads) for threads in (1, 2)], 101)
    return round(one / two, 2)


@unit("times as long as reading the moments once")
def track_against_memory():
    use_one_core()
    moments = log_normal_moments(200, 1, 5000)
    own, reading = median_times([lambda: tc.project(moments.swapaxes(1, 2)), lambda: np.vdot(moments, moments)], 101)
    return round(own / reading, 2)


@unit("percent of the vector instructions a second that a large matrix product reaches")
def track_against_arithmetic():
    """One tilted pass in cache, with one moment. Under AVX-512 it takes 21 vector instructions for 8 draws."""
    use_one_core()
    if simd.active() != "avx512":
        return math.nan
    states, draws, matrix = 1000, 4096, np.ones((1000, 1000))
    moments = np.broadcast_to(log_normal_moments(1, 1, draws).swapaxes(1, 2), (states, draws, 1))
    solved = tc.project(moments)
    batch, outputs = solved._problem.batch(), (solved.multipliers.copy(), np.empty(states), np.empty(states, np.int8))
    own, product = median_times([lambda: batch.solve(*outputs), lambda: matrix @ matrix])
    return round(100 * (21 * states * draws / own) / (len(matrix) ** 3 / product))
