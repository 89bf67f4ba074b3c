import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import tiltcore as tc

FLOORS = tc.Model(["theta >= a", "theta >= b", "theta >= c"], {"theta": 1}, bounds={"theta": (-3, 3)})
GRID = {"theta": np.linspace(-3, 3, 25)}


def series(rng, means, n=500, persistence=0.5):
    values = signal.lfilter([1], [1, -persistence], rng.standard_normal((n + 50, 4)), axis=0)[50:]
    return pd.DataFrame(values + means, columns=[*"abcy"])


def wald(data, **options):
    found = tc.identified_set(FLOORS, data, GRID, wedges="y - theta", scheme=options.pop("scheme", None))
    return found.wald_test(tc.gmm(tc.Model("y = theta", {"theta": 0}), data), **options)


def test_one_binding_bound_gives_a_one_sided_test_of_two_means():
    data = pd.DataFrame(np.random.default_rng(0).normal([0.1, -2, -2, 0], 1, (2000, 4)), columns=[*"abcy"])
    gap, test = data.a - data.y, wald(data, reps=9999, rng=0)
    assert test.statistic == pytest.approx(2000 * gap.mean() ** 2 / data.y.var(ddof=0), rel=1e-4)
    assert test.critical_value(0.05) == pytest.approx(gap.var() / data.y.var() * stats.norm.isf(0.05) ** 2, rel=0.07)
    known = tc.identified_set(FLOORS, data, GRID, wedges="y - theta").wald_test({"theta": 0.05}, reps=9999, rng=0)
    assert known.pvalue == pytest.approx(stats.norm.sf((data.a.mean() - 0.05) * 2000**0.5 / data.a.std()), abs=0.01)
    assert wald(data.assign(y=data.y + 1)).pvalue == 1


def test_only_the_wedges_need_be_in_the_set():
    model = tc.Model(
        ["theta >= a", "other >= b"], {"theta": 1, "other": 1}, bounds={"theta": (-3, 3), "other": (-3, 3)}
    )
    data = series(np.random.default_rng(0), 0)
    found = tc.identified_set(model, data, {**GRID, "other": GRID["theta"]}, wedges="y - theta", block=5)
    assert found.wald_test({"theta": 1, "other": -2}).statistic == 0
    assert found.wald_test({"theta": -1, "other": 2}).pvalue == 0.001


def test_a_dsge_fit_brings_its_sampling_error():
    model = tc.DSGE("y = a * y(-1) + e", {"a": 0.5}, shocks={"e": 1}, bounds={"a": (0, 0.99)}, observables={"y": "y"})
    data = model.solve().simulate(1000, rng=0)
    frictions = tc.Frictions(model, "error_y * y(-2) >= 0")
    found = tc.identified_set(frictions, data, {"a": np.linspace(0, 0.99, 34)}, wedges="error_y * y(-1)")
    equivalent = tc.gmm(tc.Model("y = a * y(-1)", {"a": 0}), data, instruments="y(-1)", constant=False)
    tests = [found.wald_test(fit, block=2, rng=0) for fit in (model.fit(data), equivalent)]
    assert tests[0].critical_value() == pytest.approx(tests[1].critical_value(), rel=0.05)


@pytest.mark.slow
def test_size_and_power_on_dependent_data():
    reps = 2000
    designs = {
        "inside": [-0.3, -0.3, -0.3, 0],
        "face": [0, -1, -1, 0],
        "corner": [0, 0, 0, 0],
        "outside": [0.4, 0, -1, 0],
    }

    def replicate(rng):
        options = {"scheme": "stationary", "reps": 199, "rng": rng}
        samples = {name: series(rng, means) for name, means in designs.items()}
        samples["short and persistent"] = series(rng, [0, -3, -3, 0], 200, 0.8)
        rejects = {name: wald(data, **options).pvalue <= 0.05 for name, data in samples.items()}
        return rejects | {"corner, plain": wald(samples["corner"], method="plain", **options).pvalue <= 0.05}

    rates = tc.monte_carlo(replicate, reps, rng=0).results.mean()
    print(rates)
    assert (rates[["inside", "face", "corner"]] <= (0.07 if reps > 1000 else 0.14)).all()
    assert rates["outside"] > 0.8
    assert rates["corner, plain"] >= rates["corner"]


def test_bad_input():
    data = series(np.random.default_rng(0), 0)
    found, mean = tc.identified_set(FLOORS, data, GRID, block=5), tc.Model("y = theta", {"theta": 0})
    for estimate, message in [
        ({"beta": 1}, "no value for 'theta'"),
        ({"theta": 1, "thet": 1}, "Unknown parameter"),
        ({"theta": 9}, "out of bounds"),
        (tc.gmm(mean, data.set_axis(data.index + 400)), "same data"),
    ]:
        with pytest.raises(tc.InputError, match=message):
            found.wald_test(estimate)
