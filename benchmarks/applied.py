"""Whole tilted fits of the sizes met in applied work: many assets, a linear discount factor and a policy rule."""

import functools
import tracemalloc
import warnings

import numpy as np
import pandas as pd

import tiltcore as tc

from .applied_peers import fit_euler_equations
from .timing import median_times, speedup, unit, use_one_core

MONTHS = 660


def stock_returns(count):
    """Monthly consumption growth and gross returns, which share a market shock and are a little predictable."""
    rng = np.random.default_rng(0)
    shocks = rng.standard_normal((MONTHS + 1, 2 + count))
    market = 0.042 * shocks[:, 0]
    growth = 0.001 + 0.006 * (0.2 * shocks[:, 0] + shocks[:, 1])
    for month in range(1, MONTHS + 1):
        growth[month] -= 0.3 * growth[month - 1]
    returns = 0.006 + np.outer(market, rng.uniform(0.7, 1.3, count)) + 0.025 * shocks[:, 2:]
    returns[1:] += np.outer(market[:-1], rng.uniform(0.0, 0.2, count))
    return pd.DataFrame(np.exp(np.column_stack([growth, returns])), columns=["c", *(f"R{k}" for k in range(count))])


def euler_equations(count):
    """The fit of one Euler equation for each of that many returns, as a function to call."""
    data = stock_returns(count)
    equations = [f"beta * c(+1)^-gamma * {name}(+1) = 1" for name in data.columns[1:]]
    model = tc.Model(equations, {"beta": 0.99, "gamma": 1.0})
    return functools.partial(tc.tilt, model, data, tc.VAR(list(data), log=True))


def three_factor_model():
    """The same for nine returns that are priced by a discount factor linear in three factors."""
    rng = np.random.default_rng(0)
    factors = 0.005 + 0.035 * rng.standard_normal((MONTHS + 1, 3))
    returns = 1.001 + factors @ rng.uniform(-0.5, 1.2, (3, 9)) + 0.015 * rng.standard_normal((MONTHS + 1, 9))
    assets = [f"R{k}" for k in range(9)]
    data = pd.DataFrame(np.hstack([factors, returns]), columns=["f1", "f2", "f3", *assets])
    equations = [f"(a - b1 * f1(+1) - b2 * f2(+1) - b3 * f3(+1)) * {name}(+1) = 1" for name in assets]
    model = tc.Model(equations, {"a": 1.0, "b1": 0.0, "b2": 0.0, "b3": 0.0})
    return functools.partial(tc.tilt, model, data, tc.VAR(list(data)))


def taylor_rule():
    """The same for a rule that looks a year ahead, on the bundled data. Its base draws five quarters."""
    data = tc.datasets.us_macro()
    rule = "tbilrate = a + rho * tbilrate(-1) + b * (infl(+1) + infl(+2) + infl(+3) + infl(+4)) / 4 + g * unemp(+1)"
    model = tc.Model(rule, {"a": 0.0, "rho": 0.8, "b": 0.3, "g": 0.0}, given=-1)
    return functools.partial(tc.tilt, model, data, tc.VAR(["tbilrate", "infl", "unemp"], lags=2))


def times_as_long(job, yardstick):
    assert job().converged
    own, other = median_times([job, yardstick], rounds=3)
    return round(own / other, 2)


class Applied:
    """Each fit has the default settings, so it includes the checks, the audit and the standard errors."""

    def setup(self):
        use_one_core()
        # The simulated returns do not obey the Euler equations, as real ones do not, and the checks say so.
        warnings.simplefilter("ignore", tc.SpecificationWarning)
        warnings.simplefilter("ignore", tc.IdentificationWarning)

    @unit("times NumPy")
    def track_speedup_on_ten_portfolios(self):
        """The peer gives estimates only."""
        ours = euler_equations(10)
        theirs = functools.partial(fit_euler_equations, np.log(stock_returns(10).to_numpy()))
        fit = ours()
        np.testing.assert_allclose((theirs() - fit.params) / fit.bse, 0, atol=0.02)
        return speedup(ours, theirs, rounds=5)

    @unit("times as long as ten")
    def track_25_portfolios(self):
        return times_as_long(euler_equations(25), euler_equations(10))

    @unit("MB of arrays at the peak")
    def track_memory_for_25_portfolios(self):
        job = euler_equations(25)
        job()
        tracemalloc.start()
        job()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return round(peak / 1e6, 1)

    @unit("times as long as ten Euler equations")
    def track_three_factors_on_nine_portfolios(self):
        return times_as_long(three_factor_model(), euler_equations(10))

    @unit("ms")
    def track_taylor_rule(self):
        job = taylor_rule()
        assert job().converged
        return round(1000 * median_times([job])[0], 1)
