import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tiltcore as tc

EQUATIONS = ["shock = e; other = u", "log(k) = a * log(k(-2)) + e + 0.5 * u(-1)", "y = max(k, y(-1) / 2) - k(-1) * u"]


@given(st.integers(0, 1000), st.integers(1, 300))
@settings(max_examples=8)
def test_equations_against_a_plain_loop(instruction_set, seed, paths):
    model = tc.Simulator(EQUATIONS, {"a": 0.5}, shocks=["e", "u"], initial={"k": 2, "y": 3})
    table = model.simulate(12, {"a": 0.7}, paths=paths, burn_in=0, rng=seed).loc[paths - 1]
    k, y = [2, table.k[0]], [table.y[0]]
    for t in range(1, 12):
        k.append(k[-2] ** 0.7 * np.exp(table.shock[t] + 0.5 * table.other[t - 1]))
        y.append(max(k[-1], y[-1] / 2) - k[-2] * table.other[t])
    np.testing.assert_allclose([table.k, table.y], [k[1:], y], rtol=1e-10, atol=1e-12)
    assert y[0] == pytest.approx(max(k[1], 1.5) - 2 * table.other[0])


def test_the_stationary_distribution_and_antithetic_pairs():
    model = tc.Simulator("y = 1 + 0.9 * y(-1) + e", {}, shocks="e")
    y = model.simulate(1, paths=20_000, burn_in=200, antithetic=True, rng=0).y.to_numpy()
    np.testing.assert_allclose(y[::2] + y[1::2], 20)
    assert y.var() == pytest.approx(1 / 0.19, rel=0.04)


def test_given_data():
    model = tc.Simulator("y = y(-1) + x + s * e", {"s": 0}, shocks="e")
    table = model.simulate(data={"y": [10.0, 0, 0, 0], "x": [0, 1, 2, 3]})
    assert table.to_dict("list") == {"y": [11, 13, 16], "x": [1, 2, 3]}
    assert model.simulate(data={"x": [1, 2]}, burn_in=0).y.tolist() == [1, 3]
    with pytest.raises(tc.InputError, match="which holds x"):
        model.simulate(5)


@pytest.mark.parametrize(
    ("equations", "options", "message"),
    [
        ("y + 1 = e", {}, "left side"),
        ("y >= e", {}, "left side"),
        ("y - e", {}, "left side"),
        ("y = y(+1) + e", {}, "runs forward"),
        (["y = w + e", "w = e"], {}, "before that is defined"),
        ("y = y + e", {}, "before that is defined"),
        (["y = e", "y = 2 * e"], {}, "more than once"),
        ("y = a", {}, "No equation uses the shock"),
        ("y = e", {"initial": {"yy": 1}}, "Did you mean 'y'"),
        ("y = e", {"exog": "x"}, "Python function only"),
        ("y = 3 * y(-1) + e", {}, "explodes"),
        (lambda p, s: s["e"], {}, "dict of arrays"),
        (lambda p, s: {"y": s["e"][0]}, {}, "periods, paths"),
    ],
)
def test_bad_input(equations, options, message):
    with pytest.raises(tc.InputError, match=message):
        tc.Simulator(equations, {"a": 1}, shocks="e", **options).simulate(10)


def test_too_long_a_simulation_is_refused():
    with pytest.raises(tc.InputError, match="limit"):
        tc.Simulator("y = e", {}, shocks="e").simulate(10**12)
