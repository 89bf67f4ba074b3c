import json
import pickle
import shutil
import zipfile
from pathlib import Path

import jobs
import numpy as np
import pandas as pd
import pytest
from cases import LINE, Z3, euler, linear_iv, log_var, macro
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tiltcore as tc

pytestmark = pytest.mark.filterwarnings("ignore::tiltcore.TiltcoreWarning")
VERSION_1 = Path(__file__).parents[1] / "stored" / "version-1"
MOMENTS = {"instruments": ["c", "R"]}
BETWEEN = tc.Model(["m >= R - 0.005", "m <= c"], {"m": 1})
RESULTS = {
    "tilted": lambda: tc.tilt(euler(), macro()[:60], log_var()),
    "tilted-cubature": lambda: tc.tilt(
        LINE, linear_iv(np.random.default_rng(0), 60), tc.VAR(["y", "x"], lags=0, exog=Z3)
    ),
    "gmm": lambda: tc.gmm(euler(fixed=["beta"]), macro(), cov=tc.HAC(), **MOMENTS),
    "gel": lambda: tc.gel(euler(), macro().to_timestamp().tz_localize("Europe/Paris")[:60], instruments="c"),
    "estimates": lambda: tc.gmm(euler(), macro(), **MOMENTS).transform({"$": "1 / alpha"}),
    "set": lambda: tc.robust_set(
        euler(fixed={"beta": 1.005}), macro(), {"alpha": np.arange(30) / 10}, method="k", **MOMENTS
    ),
    "calibration": lambda: tc.calibrate(
        ["m = a", "v = a^2 * b", "k = b"], {"m": 1.0, "v": 2.2, "k": 2.0}, {"a": 1, "b": 1}, se=[0.1, 0.2, 0.3]
    ),
    "efficient": lambda: RESULTS["calibration"]().efficient(),
    "density": lambda: tc.select_snp("c", macro()[:80], max_lags=1, max_degree=0, arch=0),
    "emm": lambda: tc.emm(
        tc.Simulator("c = a + 0.3 * c(-1) + s * e", {"a": 0.7, "s": 0.01}, shocks="e"),
        macro(),
        score=tc.VAR("c"),
        length=2000,
        rng=0,
    ),
    "dsge": lambda: tc.DSGE("c = 0.7 + 0.3 * c(-1) + e", {"s": 0.01}, shocks={"e": "s"}).fit(
        macro(), priors={"s": tc.prior("gamma", 0.01, 0.005)}
    ),
    "inequalities": lambda: tc.inequality_set(BETWEEN, macro(), {"m": np.linspace(0.99, 1.02, 31)}, reps=99, rng=0),
    "identified": lambda: tc.identified_set(BETWEEN, macro(), {"m": np.linspace(0.99, 1.02, 31)}, rng=0),
    "bootstrap": lambda: tc.bootstrap(macro(), studentize=True, reps=40, rng=0),
    "study": lambda: tc.monte_carlo(lambda rng: {"$": 1 / int(rng.integers(4)), "far": np.inf, "s": "é"}, 12, rng=0),
    "posterior": lambda: tc.mcmc(lambda p: -p["x"], priors={"x": stats.gamma(2)}, draws=30, warmup=50, chains=2, rng=0),
}


def attributes(result):
    values = {name: getattr(result, name) for name in dir(result) if not name.startswith("_") and hasattr(result, name)}
    return {name: value for name, value in values.items() if not callable(value)}


def assert_same(loaded, original):
    assert str(loaded.summary()) == str(original.summary())
    found = attributes(loaded)
    for name, value in attributes(original).items():
        if isinstance(value, pd.Series | pd.DataFrame):
            assert value.equals(found[name]), name
            assert value.index.names == found[name].index.names
        else:
            assert repr(found[name]) == repr(value), name


@pytest.mark.parametrize("name", RESULTS)
def test_every_attribute_comes_back(name, tmp_path):
    original = RESULTS[name]()
    original.save(tmp_path / "once")
    pickle.loads(pickle.dumps(tc.load(tmp_path / "once"))).save(str(tmp_path / "twice"))
    assert_same(tc.load(tmp_path / "twice"), original)
    with zipfile.ZipFile(tmp_path / "once") as archive:
        assert json.loads(archive.read("tiltcore.json"), parse_constant=pytest.fail)["version"] == 1
        assert all(np.load(archive.open(member)).dtype.kind in "fiub" for member in archive.namelist()[1:])


@pytest.mark.parametrize("name", RESULTS)
def test_version_1_files_open_whole(name):
    """expected.json holds the attributes of each result as it was before it was saved."""
    loaded, expected = tc.load(VERSION_1 / f"{name}.tilt"), json.loads((VERSION_1 / "expected.json").read_text())[name]
    assert str(loaded.summary())
    for attribute, value in expected.items():
        for found, stored in zip(listed(plain(getattr(loaded, attribute))), listed(value), strict=True):
            assert found == (pytest.approx(stored, rel=1e-9, nan_ok=True) if isinstance(stored, float) else stored)


def listed(value):
    return value if isinstance(value, list) else [value]


def plain(value):
    if isinstance(value, pd.Series | pd.DataFrame):
        return [*map(str, value.index[:1]), *value.to_numpy(dtype=object)[:2].ravel().tolist(), len(value)]
    if hasattr(value, "distance"):
        return [*plain(value.params), *plain(value.bse), value.distance, value.reason]
    if hasattr(value, "statistic"):
        return [value.statistic, value.df, value.reason]
    return list(value) if isinstance(value, tuple) else value if isinstance(value, int | float | None) else str(value)


@pytest.mark.parametrize("job", jobs.RESUMABLE)
def test_version_1_checkpoints_resume(job, tmp_path):
    path = shutil.copy(VERSION_1 / f"checkpoint-{job}.tilt", tmp_path)
    np.testing.assert_allclose(jobs.RESUMABLE[job](30, checkpoint=path), jobs.RESUMABLE[job](30), rtol=1e-6)


def test_what_a_loaded_fit_can_and_cannot_do(tmp_path, pyplot):
    fit = tc.gmm(
        tc.Model("s := 2 * b; y = a + b * x", LINE.params), linear_iv(np.random.default_rng(0), 99), instruments=Z3
    )
    fit.save(tmp_path / "fit")
    loaded = tc.load(tmp_path / "fit")
    assert loaded.wald_test("s = 4") == fit.wald_test("s = 4")
    assert str(tc.compare([loaded])) == str(tc.compare([fit]))
    assert len(loaded.plot().axes) == 2
    with pytest.raises(AttributeError, match="needs a new fit"):
        loaded.bootstrap()
    for call in (lambda: loaded.hausman_test(fit), lambda: tc.mcmc(loaded)):
        with pytest.raises(tc.InputError, match="data"):
            call()


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"firm {k}" for k in range(30)], name="firm"),
        pd.MultiIndex.from_product([["a", "b"], pd.date_range("2000", periods=15)], names=["unit", None]),
        pd.Index([(k, "x") for k in range(30)], tupleize_cols=False),
        pd.period_range("2000-01", periods=30, freq="2M"),
        pd.Index(np.arange(30) / 4),
    ],
    ids=["text", "levels", "tuples", "periods", "floats"],
)
def test_row_labels_come_back(index, tmp_path):
    fit = tc.gel(LINE, linear_iv(np.random.default_rng(0), 30).set_axis(index), instruments=Z3)
    fit.save(tmp_path / "fit")
    pd.testing.assert_series_equal(tc.load(tmp_path / "fit").probabilities, fit.probabilities)


@given(st.sampled_from(list(RESULTS)), st.floats(0, 1, exclude_max=True), st.integers(1, 255))
def test_a_changed_byte_is_refused_or_harmless(tmp_path_factory, name, place, flip):
    original, path = VERSION_1 / f"{name}.tilt", tmp_path_factory.mktemp("damage") / "file"
    raw = bytearray(original.read_bytes())
    raw[int(place * len(raw))] ^= flip
    path.write_bytes(raw)
    try:
        loaded = tc.load(path)
    except tc.InputError:
        return
    assert_same(loaded, tc.load(original))


def test_other_files(tmp_path):
    with pytest.raises(tc.StorageError, match="No such file"):
        tc.load(tmp_path / "absent")
    (tmp_path / "pickled").write_bytes(pickle.dumps(1))
    with pytest.raises(tc.InputError, match="not a tiltcore file"):
        tc.load(tmp_path / "pickled")
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("tiltcore.json", json.dumps({"format": "tiltcore", "version": 99}))
    with pytest.raises(tc.InputError, match=r"version 99.*Upgrade"):
        tc.load(tmp_path / "newer")
