"""One small problem for each kind of base, with its density written again from SciPy."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from cases import ignores_column
from scipy import special, stats

import tiltcore as tc


@functools.cache
def series(rows=300, seed=3):
    """y has fat tails and a changing variance. d is a choice that depends on it. v is w with fat tails."""
    rng = np.random.default_rng(seed)
    y, d, variance, error = np.zeros(rows), np.zeros(rows), 1.0, 0.0
    for t in range(1, rows):
        variance = 0.08 + 0.2 * error**2 + 0.72 * variance
        error = np.sqrt(variance * 4 / 6) * rng.standard_t(6)
        d[t] = rng.random() < special.expit(0.6 * y[t - 1])
        y[t] = 0.1 + 0.5 * y[t - 1] + 0.3 * d[t] + error
    w = np.exp(0.1 * y + 0.2 * rng.normal(size=rows))
    table = pd.DataFrame({"y": y, "d": d, "w": w, "g": rng.gamma(3, 0.5, rows), "k": rng.poisson(2.5, rows)})
    return table.assign(v=np.exp(0.1 * y + 0.15 * rng.standard_t(5, rows)))


class Choice(tc.CustomDensity):
    variables, lags = ("d", "y"), 1
    params = dict(a=0.0, r=0.3, j=0.0, s=1.0, u=0.1)  # noqa: C408, RUF012
    bounds, discrete = {"s": (0.01, None)}, {"d": [0, 1]}

    def mean(self, p, data):
        return p["a"] + p["r"] * data["y(-1)"] + p["j"] * data["d"]

    def logpmf(self, p, data):
        return special.log_expit((2 * data["d"] - 1) * p["u"] * data["y(-1)"])

    def logpdf(self, p, data):
        return -np.square((data["y"] - self.mean(p, data)) / p["s"]) / 2 - np.log(2 * np.pi * p["s"] ** 2) / 2

    def draw(self, p, data, shocks):
        return {"y": self.mean(p, data) + p["s"] * shocks[0]}


def choice_equations():
    return tc.EquationDensity(
        "y = a + r * y(-1) + j * d + s * e",
        Choice.params,
        shocks="e",
        discrete={"d": {0: 1, 1: "exp(u * y(-1))"}},
        bounds=Choice.bounds,
    )


class Case(NamedTuple):
    base: Callable
    equations: str | list
    outcomes: dict  # a grid of each variable of the base
    params: dict = {"b": 0.25, "rho": 0.4}  # noqa: RUF012

    def model(self):
        return tc.Model(self.equations, self.params)


LINE, POSITIVE, WIDE = np.linspace(-30, 30, 1201), np.linspace(0.02, 6, 300), np.geomspace(1e-3, 300, 400)
MEAN = "y(+1) = b + rho * y"
BOTH = "y(+1) + 0.5 * d(+1) = b + 0.25 + rho * y"
CASES = {
    "normal": Case(
        lambda: tc.VAR(["y", "w"], log="w"), "y(+1) - 0.5 * w(+1) + 0.5 = b + rho * y", {"y": LINE[::2], "w": POSITIVE}
    ),
    "student": Case(lambda: tc.VAR("y", errors="t"), MEAN, {"y": LINE}),
    "student2": Case(
        lambda: tc.VAR(["y", "v"], log="v", errors="t"), "y(+1) + log(v(+1)) = b + rho * y", {"y": LINE[::2], "v": WIDE}
    ),
    "garch": Case(lambda: tc.GARCH("y", lags=1), MEAN, {"y": LINE}),
    "garch2": Case(
        lambda: tc.GARCH(["v", "y"], lags=1, log="v", errors="t").restricted(
            {"var(v):garch": 0.2, "var(v):arch": 0.05, "var(y):arch": 0.15}
        ),
        MEAN,
        {"v": WIDE, "y": LINE[::2]},
    ),
    "bekk": Case(
        lambda: tc.GARCH(["v", "y"], log="v", covariance="bekk").restricted(
            {"root(v):garch": 0.5, "root(v):arch": 0.2}
        ),
        "y(+1) + log(v(+1)) = b + rho * y",
        {"v": WIDE, "y": LINE[::2]},
    ),
    "snp": Case(lambda: tc.SNP("y", lags=1), MEAN, {"y": LINE}),
    "mixture": Case(lambda: tc.Mixture(tc.VAR("y"), 2), MEAN, {"y": LINE}),
    "restricted": Case(lambda: tc.VAR("y", lags=2).restricted("`y:y(-1)`^2 + `y:y(-2)` = 0.3"), MEAN, {"y": LINE}),
    "equations": Case(choice_equations, BOTH, {"d": [0, 1], "y": LINE}),
    "custom": Case(Choice, BOTH, {"d": [0, 1], "y": LINE}),
    "marginals": Case(
        lambda: tc.Marginals({"g": stats.gamma, "k": stats.poisson}),
        ["g = b", "k = b + 1"],
        {"g": np.geomspace(1e-4, 40, 600), "k": np.arange(40)},
        {"b": 1.5},
    ),
    "discrete": Case(lambda: tc.Marginals({"k": stats.poisson}), "sqrt(k) = b", {"k": np.arange(60)}, {"b": 1.4}),
}
DISCRETE = ("d", "k")


@functools.cache
def fitted(name):
    # That base has no lags.
    with ignores_column("y") if name == "bekk" else contextlib.nullcontext():
        return tc.tilt(CASES[name].model(), series(), CASES[name].base())


def product_grid(outcomes):
    """Every combination of the grids, and its weight under the trapezoid rule, in logs for a geometric grid."""

    def widths(name, x):
        if name in DISCRETE:
            return np.ones(len(x))
        return np.gradient(x) if np.allclose(np.diff(x, 2), 0) else x * np.log(x[1] / x[0])

    table = pd.MultiIndex.from_product(outcomes.values(), names=outcomes).to_frame(index=False)
    return table, functools.reduce(np.multiply.outer, [widths(*item) for item in outcomes.items()]).ravel()
