"""Data and models that several test modules use."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tiltcore as tc

EULER = "beta * c(+1)**(-alpha) * R(+1) = 1"
OUTSIDE_DATA = Path(__file__).parents[2] / "shared" / "data"


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def euler(**options):
    return tc.Model(EULER, {"beta": 0.99, "alpha": 1.0}, **options)


def log_var():
    return tc.VAR(["c", "R"], lags=1, log=True)


def macro():
    return tc.datasets.us_macro()[["c", "R"]].dropna()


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
