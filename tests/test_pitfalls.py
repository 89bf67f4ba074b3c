"""Every entry point that reads a table, through the faults that real tables have."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pytest

import tiltcore as tc

AR = tc.Model("y(+1) = a * y", {"a": 0.5})
BOUND = tc.Model(["(y(+1) - a * y) * y >= 0", "a >= 0.1 + y / 1e6"], {"a": 0.5})
SIMULATOR = tc.Simulator("y = a * y(-1) + 100 * e", {"a": 0.5}, shocks="e")
ECONOMY = tc.DSGE("y = a * y(-1) + e", {"a": 0.5}, shocks={"e": 100}, bounds={"a": (0, 0.9)})
GRID, SHORT = {"a": np.linspace(0, 0.9, 31)}, {"length": 2000, "rng": 0}
CALLS = {
    "tilt": lambda data: tc.tilt(AR, data, tc.VAR("y")).params,
    "TiltedLikelihood": lambda data: tc.TiltedLikelihood(AR, data, tc.VAR("y")).loglike({"a": 0.4}),
    "gmm": lambda data: tc.gmm(AR, data, instruments="y").params,
    "gel": lambda data: tc.gel(AR, data, instruments="y").params,
    "GMMCriterion": lambda data: tc.GMMCriterion(AR, data, instruments="y").loglike(),
    "robust_set": lambda data: tc.robust_set(AR, data, GRID, instruments="y").points.statistic,
    "bootstrap": lambda data: tc.bootstrap(data, reps=99, rng=0).bse,
    "VAR": lambda data: tc.VAR("y").fit(data).params,
    "select_snp": lambda data: tc.select_snp("y", data, max_lags=1, max_degree=0, arch=0).params,
    "emm": lambda data: tc.emm(SIMULATOR, data, score=tc.VAR("y"), **SHORT).params,
    "indirect_inference": lambda data: tc.indirect_inference(SIMULATOR, data, score=tc.VAR("y"), **SHORT).params,
    "smm": lambda data: tc.smm(SIMULATOR, data, moments="y * y(-1)", **SHORT).params,
    "DSGE.fit": lambda data: ECONOMY.fit(data).params,
    "DSGE.smooth": lambda data: ECONOMY.solve().smooth(data).mean.y.iloc[20],
    "identified_set": lambda data: tc.identified_set(BOUND, data, GRID).bounds(),
    "inequality_set": lambda data: tc.inequality_set(BOUND, data, GRID, rng=0).points.pvalue,
    "Frictions": lambda data: tc.identified_set(tc.Frictions(ECONOMY, "error_y * y(-1) >= 0"), data, GRID).bounds(),
}
entry_points = pytest.mark.parametrize("name", CALLS)


@functools.cache
def clean():
    values = SIMULATOR.simulate(150, rng=1).y.round().to_numpy()
    return pd.DataFrame({"y": values}, pd.period_range("1980Q1", periods=150, freq="Q"))


@functools.cache
def expected(name):
    return CALLS[name](clean())


def read_only():
    values = np.repeat(clean().y.to_numpy(), 2)[::2]
    values.flags.writeable = False
    return {"y": values}


ORDINARY = {
    "integer": lambda: clean().astype(int),
    "float32": lambda: clean().astype("float32"),
    "nullable": lambda: clean().astype("Int64"),
    "read-only and strided": read_only,
    "Polars": lambda: pl.DataFrame({"y": clean().y.to_numpy()}),
    "timestamps": lambda: clean().to_timestamp(),
    "dates as text": lambda: clean().set_axis(clean().index.astype(str)),
    "missing at the end": lambda: clean().reindex(pd.period_range("1980Q1", periods=153, freq="Q")),
}
FAULTY = {
    "text": (lambda: clean().astype(object).replace({clean().y.iloc[9]: "n/a"}), "'y'"),
    "duplicate columns": (lambda: pd.concat([clean()] * 2, axis=1), "'y'"),
    "infinity": (lambda: clean().replace({clean().y.iloc[9]: np.inf}), "infinite"),
    "a gap": (lambda: clean().drop(clean().index[50]), "skip"),
    "a repeat": (lambda: pd.concat([clean()[:50], clean()[49:]]), "repeat"),
    "backwards": (lambda: clean()[::-1], "backwards"),
    "empty column": (lambda: clean() * np.nan, "empty"),
    "no rows": (lambda: clean()[:0], "no rows"),
}


@entry_points
@pytest.mark.parametrize("form", ORDINARY)
def test_ordinary_tables_give_the_clean_answer(name, form):
    data = ORDINARY[form]()
    np.testing.assert_allclose(CALLS[name](data), expected(name), rtol=1e-9)
    np.testing.assert_array_equal(np.asarray(data["y"][:150], dtype=float), clean().y)


@entry_points
@pytest.mark.parametrize("fault", FAULTY)
def test_faulty_tables_are_refused_by_cause(name, fault):
    make, cause = FAULTY[fault]
    with pytest.raises(tc.InputError, match=cause):
        CALLS[name](make())


@pytest.mark.parametrize("name", [name for name in CALLS if name not in ("DSGE.fit", "DSGE.smooth")])
def test_a_hole_is_never_paired_across(name):
    with pytest.raises(tc.InputError, match="missing inside"):
        CALLS[name](clean().mask(np.arange(150)[:, None] == 70))


@pytest.mark.parametrize("name", [name for name in CALLS if name != "DSGE.smooth"])
def test_one_row_is_too_few(name):
    with pytest.raises(tc.InputError, match=r"(?i)few|at least"):
        CALLS[name](clean()[:1])


@pytest.mark.parametrize("name", [name for name in CALLS if name != "bootstrap"])
def test_a_misspelt_column_is_named(name):
    with pytest.raises(tc.InputError, match=r"'y'|\(y\)"):
        CALLS[name](clean().rename(columns={"y": "Y"}))


ODD = "<b>&_%"
MARKED = {
    "gmm": lambda: tc.gmm(tc.Model(f"y = `{ODD}`", {ODD: 0}), clean()),
    "calibrate": lambda: tc.calibrate([f"m = `{ODD}`"], {"m": 1}, {ODD: 0}, se=[1]),
    "DSGE": lambda: tc.DSGE(f"y = `{ODD}` + e", {ODD: 0}, shocks={"e": 100}).fit(clean()),
    "smm": lambda: tc.smm(tc.Simulator(f"y = `{ODD}` + e", {ODD: 0}, shocks="e"), clean(), moments="y", **SHORT),
    "identified_set": lambda: tc.identified_set(tc.Model(f"y >= `{ODD}`", {ODD: 0}), clean(), {ODD: [-99]}),
    "bootstrap": lambda: tc.bootstrap(clean().rename(columns={"y": ODD}), rng=0),
    "monte_carlo": lambda: tc.monte_carlo(lambda rng: {ODD: rng.random()}, 5, rng=0),
}


@pytest.mark.parametrize("name", MARKED)
def test_names_stay_text(name):
    summary = MARKED[name]().summary()
    assert "&lt;b&gt;&amp;_%" in summary.as_html()
    assert ODD not in summary.as_html() + summary.as_latex()


@pytest.mark.parametrize(
    "state",
    [
        lambda text: tc.Model(text, {"a": 1}),
        lambda text: tc.Simulator(text, {"a": 1}, shocks="e"),
        lambda text: tc.DSGE(text, {"a": 1}, shocks={"e": 1}),
        lambda text: tc.EquationDensity(text, {"a": 1}, shocks="e"),
        lambda text: tc.Frictions(ECONOMY, text),
        lambda text: tc.calibrate([text], {"y": 1}, {"a": 1}, se=[1]),
        lambda text: tc.gmm(AR, clean(), instruments=text.removeprefix("y = ")),
    ],
)
def test_python_in_an_equation_is_never_run(state, tmp_path):
    with pytest.raises(tc.InputError):
        state(f"y = a + e + open('{tmp_path / 'made'}', 'w').fileno()")
    assert not (tmp_path / "made").exists()
