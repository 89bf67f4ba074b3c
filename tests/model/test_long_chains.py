"""Models typed as long chains of definitions."""

import pickle

import numpy as np
import pytest

import tiltcore as tc


def substeps(count):
    """The mean of next period's rate, by that many Euler steps of a drift that is nonlinear in its level."""
    steps = [f"r{j + 1} := r{j} + k * (1 - r{j}) * sqrt(max(r{j}, 0)) / {count}" for j in range(count)]
    return ["r0 := r", *steps, f"r(+1) = r{count}"]


def test_twenty_four_substeps_are_estimated():
    rng = np.random.default_rng(0)
    rates = [1.0]
    for shock in 0.1 * rng.normal(size=600):
        rate = rates[-1]
        for _ in range(24):
            rate += 0.5 * (1 - rate) * np.sqrt(rate) / 24
        rates.append(rate + shock)
    model = tc.Model(substeps(24), {"k": 0.3})
    for fit in (tc.gmm(model, {"r": rates}, instruments="r"), tc.tilt(model, {"r": rates}, tc.VAR("r"))):
        assert abs(fit.params["k"] - 0.5) < 2.5 * fit.bse["k"] < 0.2
        assert pickle.loads(pickle.dumps(fit)).criterion_test("k = 0.5").pvalue > 0.01


def test_a_chain_past_the_limit_is_refused():
    with pytest.raises(tc.InputError, match="limit of 150 levels"):
        tc.Model(substeps(60), {"k": 0.3})
