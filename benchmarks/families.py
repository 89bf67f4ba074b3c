"""Each family's main call, at its usual size and at ten times that, and on two threads."""

import functools
import os
import tracemalloc
import warnings

import numpy as np

import tiltcore as tc

from .dsge import linked_economies
from .simulation import VOLATILITY
from .timing import median_times, unit

EULER = tc.Model("beta * c(+1)**(-alpha) * R(+1) = 1", {"beta": 0.99, "alpha": 1.0})


def euler_data(rows):
    economy = ["log(R) = 0.003 + 0.7 * log(R(-1)) + 0.004 * u", "log(c) = log(R) / 2 + 0.005 * e"]
    return tc.Simulator(economy, {}, shocks=["u", "e"]).simulate(rows, rng=0)


def calibration(count):
    slopes = np.random.default_rng(0).normal(size=(count, 5))
    moments = np.random.default_rng(1).normal(size=count)

    def model(params):
        return slopes @ list(params.values())

    return lambda: tc.calibrate(model, moments, dict.fromkeys("abcde", 0.0), se=np.ones(count)).efficient()


def likelihood(rows):
    model, observed = linked_economies(1)
    return functools.partial(model.fit, model.solve().simulate(rows, rng=0)[observed])


def bracket(rows):
    data, grid = euler_data(rows), {"m": np.linspace(0.99, 1.03, 1000)}
    model = tc.Model(["m >= c(+1)", "m <= R(+1)"], {"m": 1})
    return lambda: tc.inequality_set(model, data, grid, instruments=tc.Dictionary("R", "cells", 5), rng=0)


# What is scaled is the rows of data; for `calibrate` the moments; and for `emm` the simulation too.
JOBS = {
    "tilt": (200, lambda n: functools.partial(tc.tilt, EULER, euler_data(n), tc.VAR(["c", "R"], log=True))),
    "gmm": (200, lambda n: functools.partial(tc.gmm, EULER, euler_data(n), instruments=["c", "R"], method="cue")),
    "gel": (200, lambda n: functools.partial(tc.gel, EULER, euler_data(n), instruments=["c", "R"])),
    "bootstrap": (1000, lambda n: functools.partial(tc.bootstrap, euler_data(n), reps=9999, rng=0)),
    "calibrate": (20, calibration),
    "emm": (
        4000,
        lambda n: functools.partial(
            tc.emm, VOLATILITY, VOLATILITY.simulate(n, rng=1), score=tc.GARCH("y", errors="t"), length=25 * n, rng=0
        ),
    ),
    "DSGE.fit": (200, likelihood),
    "inequality_set": (200, bracket),
}


class Families:
    params, param_names = (list(JOBS), [1, 10]), ("call", "size")

    def setup(self, call, size):
        warnings.simplefilter("ignore", tc.TiltcoreWarning)
        os.environ["OMP_NUM_THREADS"] = "1"
        usual, make = JOBS[call]
        self.run = make(usual * size)

    @unit("ms")
    def track_time(self, call, size):
        return round(1000 * median_times([self.run], 3)[0], 1)

    @unit("MB of arrays at the peak")
    def track_memory(self, call, size):
        self.run()
        tracemalloc.start()
        self.run()
        return round(tracemalloc.get_traced_memory()[1] / 1e6, 2)

    @unit("times one thread")
    def track_two_threads(self, call, size):
        def on(threads):
            os.environ["OMP_NUM_THREADS"] = threads
            self.run()

        one, two = median_times([functools.partial(on, count) for count in "12"], 3)
        return round(one / two, 2)
