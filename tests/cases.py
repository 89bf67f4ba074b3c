"""Data and models that several test modules use."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tiltcore as tc

EULER = "beta * c(+1)**(-alpha) * R(+1) = 1"
OUTSIDE_DATA = Path(__file__).parents[2] / "shared" / "data"

# The bundled data reject the Euler equation, so its tilted fit rightly parts from the optimal instruments.
BASE_CHECK = "The tilted estimate of .* standard errors from"
tolerates_base_check = pytest.mark.filterwarnings(f"ignore:{BASE_CHECK}:tiltcore.SpecificationWarning")


def fails_base_check():
    """A context that requires that warning."""
    return pytest.warns(tc.SpecificationWarning, match=BASE_CHECK)


def weakly_identified():
    return pytest.warns(tc.IdentificationWarning, match="Identification of .* is weak")


def rests_on_few_rows():
    return pytest.warns(tc.SpecificationWarning, match="A few rows decide the result")


def ignores_column(name):
    return pytest.warns(tc.SpecificationWarning, match=f"condition on {name}, which the base ignores")


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def euler(**options):
    return tc.Model(EULER, {"beta": 0.99, "alpha": 1.0}, **options)


def log_var():
    return tc.VAR(["c", "R"], lags=1, log=True)


def macro():
    return tc.datasets.us_macro()[["c", "R"]].dropna()


def bundled_fit(model=None, **options):
    """The tilted Euler equation on the bundled data, which must fail its base check."""
    with fails_base_check():
        return tc.tilt(model or euler(), macro(), log_var(), **options)


def outside_file(name):
    if not (OUTSIDE_DATA / name).exists():
        pytest.skip(f"{name} may not be redistributed, and is not in ../shared/data")
    return OUTSIDE_DATA / name


def ccapm():
    """Monthly consumption growth, and real returns on bonds and shares."""
    raw = pd.read_csv(outside_file("ccapm-long.csv"))
    prices = raw["PPCEND"]
    consumption = raw["PCEND"] / (prices * raw["CNP16OV"])
    data = {
        "c": consumption / consumption.shift(),
        "Rb": (1 + raw["GS1"] / 100 - (prices / prices.shift(12) - 1)) ** (1 / 12),
        "Rm": raw["SP500"] / raw["SP500"].shift() * prices.shift() / prices,
    }
    return pd.DataFrame(data).set_axis(pd.period_range("1959-01", periods=len(raw), freq="M")).iloc[12:]


def euler_economy(rng, rows, beta=0.97, alpha=2.0):
    """A log-normal VAR(1) that satisfies the Euler equation exactly."""
    cov = np.array([[1.0, 0.3], [0.3, 0.8]]) * 0.02**2
    loading = np.array([-alpha, 1.0])
    shocks = rng.multivariate_normal([0, 0], cov, rows + 50)
    logs = np.zeros_like(shocks)
    for t in range(1, len(logs)):
        growth = 0.005 + 0.7 * logs[t - 1, 0]
        logs[t] = np.array([growth, alpha * growth - np.log(beta) - loading @ cov @ loading / 2]) + shocks[t]
    return pd.DataFrame(np.exp(logs[50:]), columns=["c", "R"])


def mroz():
    from linearmodels.datasets import mroz

    return mroz.load().query("inlf == 1")


def wage_equation(**options):
    start = {"const": 0, "b1": 0.04, "b2": -0.001, "b3": 0.06}
    return tc.Model("lwage = const + b1 * exper + b2 * expersq + b3 * educ", start, **options)


WAGE_INSTRUMENTS = ["exper", "expersq", "motheduc", "fatheduc"]


def linear_iv(rng, rows, strength=0.6, instruments=3, endogeneity=0.6, violation=0.0):
    """y = 1 + 2 x + u. The first instrument enters u with weight `violation`."""
    z, (u, v) = rng.normal(size=(instruments, rows)), rng.normal(size=(2, rows))
    x = strength * z.sum(axis=0) + endogeneity * u + np.sqrt(1 - endogeneity**2) * v
    columns = {f"z{k + 1}": values for k, values in enumerate(z)}
    return pd.DataFrame({"y": 1 + 2 * x + u + violation * z[0], "x": x, **columns})


LINE = tc.Model("y = a + b * x", {"a": 0, "b": 1})
Z3 = ["z1", "z2", "z3"]
