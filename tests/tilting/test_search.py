"""Several starts, searches that run off, and the second opinion of the optimal instruments."""

import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from cases import EULER, LINE, Z3, bundled_fit, euler, euler_economy, linear_iv, log_var, macro, rests_on_few_rows
from scipy import optimize
from tilting import designs
from tilting.designs import quiet_fit, warns_that

import tiltcore as tc
from tiltcore.numerics.cubature import Cubature

IV_DATA = linear_iv(np.random.default_rng(0), 300)
FIRST_STAGE = designs.first_stage(*Z3)


@pytest.fixture(scope="module")
def fit():
    return tc.tilt(LINE, IV_DATA, FIRST_STAGE)


class TestStarts:
    """The two slopes of a regression are a^2 and a, so the sum of squares has a minimum for each sign of a."""

    x, w, u = np.random.default_rng(0).normal(size=(3, 300))
    DATA = pd.DataFrame({"x": x, "w": w, "y": 4 * x + 0.2 * 2 * w + u})
    BASE = tc.VAR("y", lags=0, exog=["x", "w"])

    def model(self, start, **options):
        return tc.Model("y = a^2 * x + 0.2 * a * w", {"a": start}, **options)

    def squares(self, a):
        return np.sum((self.DATA["y"] - a**2 * self.x - 0.2 * a * self.w) ** 2)

    def minima(self):
        return [optimize.minimize_scalar(self.squares, (a - 0.1, a + 0.1), tol=1e-10).x for a in (2, -2)]

    def test_one_start_finds_its_own_maximum(self):
        fit = tc.tilt(self.model(-1.5), self.DATA, self.BASE)
        assert fit.params["a"] == pytest.approx(self.minima()[1], abs=1e-6)
        assert len(fit.local_minima) == 1
        assert "Local minima" not in str(fit.summary())

    @pytest.mark.parametrize("starts", [[{"a": 1.0}], pd.DataFrame({"a": [-3, 3]}), 4], ids=["list", "table", "count"])
    def test_the_highest_is_returned_and_all_are_listed(self, starts):
        fit = tc.tilt(self.model(-1.5, bounds={"a": (-4, 4)}), self.DATA, self.BASE, starts=starts)
        table = fit.local_minima
        best, other = self.minima()
        assert list(table) == ["a", "criterion", "searches"]
        np.testing.assert_allclose(table["a"], [best, other], atol=1e-5)
        assert fit.params["a"] == pytest.approx(best, abs=1e-6)
        assert table["criterion"][0] == pytest.approx(-fit.llf)
        gap = (self.squares(other) - self.squares(best)) / (2 * fit.base_params["cov(y,y)"])
        assert table["criterion"].diff()[1] == pytest.approx(gap)
        # The model's values and the optimal instruments are starts too.
        assert table["searches"].sum() == 2 + (starts if isinstance(starts, int) else len(starts))
        assert f"2 from {table['searches'].sum()} searches" in str(fit.summary())

    def test_the_check_is_of_the_maximum_that_is_returned(self):
        """The base is right, so a root of the optimal instruments beside the other maximum is no cause to warn."""
        fit = tc.tilt(self.model(-1.5), self.DATA, self.BASE, starts=[{"a": 1.0}])
        assert fit.base_check.params["a"] == pytest.approx(self.minima()[0], abs=1e-5)

    def test_the_table_serves_as_starts(self):
        first = tc.tilt(self.model(1.5), self.DATA, self.BASE, starts=[{"a": -1.0}])
        again = tc.tilt(self.model(1.5), self.DATA, self.BASE, starts=first.local_minima)
        np.testing.assert_allclose(again.local_minima["a"], first.local_minima["a"], atol=1e-5)

    def test_a_start_without_a_tilt_is_passed_over(self):
        fit = bundled_fit(starts=[{"beta": -1.0}])
        assert fit.params["alpha"] == pytest.approx(1.75889, abs=1e-5)

    @pytest.mark.parametrize(
        ("starts", "message"),
        [
            (3, "'beta' has none"),
            (0, "starts"),
            ("many", "a number, or a list of dicts"),
            ([{"alfa": 1}], "Did you mean 'alpha'"),
            ([{"alpha": 9}], "outside the bounds"),
            ([{"alpha": np.nan}], "finite"),
        ],
    )
    def test_bad_starts(self, starts, message):
        with pytest.raises(tc.InputError, match=message):
            tc.tilt(euler(bounds={"alpha": (0, 5)}), macro(), log_var(), starts=starts)


class TestRunningOff:
    """The slope 1 / b reaches the data's negative value from a positive b only through infinity."""

    x, u = np.random.default_rng(0).normal(size=(2, 200))
    DATA = pd.DataFrame({"x": x, "y": -0.5 * x + u})
    BASE = tc.VAR("y", lags=0, exog="x")

    def test_it_shows_three_ways(self):
        model = tc.Model("y = x / b", {"b": 1.0}, bounds={"b": (0.1, None)})
        with pytest.warns(tc.ConvergenceWarning, match="keeps rising as 'b' runs to infinity"):
            fit = tc.tilt(model, self.DATA, self.BASE)
        assert not fit.converged
        assert np.isnan(fit.bse["b"])
        assert fit.local_minima.empty
        assert "runs to infinity" in " ".join(str(fit.summary()).split())

    def test_another_start_finds_the_maximum(self):
        fit = tc.tilt(tc.Model("y = x / b", {"b": 1.0}), self.DATA, self.BASE, starts=[{"b": -1.0}])
        assert fit.converged
        assert fit.params["b"] == pytest.approx(self.x @ self.x / (self.x @ self.DATA["y"]))

    def test_a_maximum_below_the_limit_is_called_local(self):
        """The two slopes pass near the data's at b = 0.9, and come nearer still as they both fall to zero."""
        x, w, u = np.random.default_rng(0).normal(size=(3, 500))
        data = {"x": x, "w": w, "y": 0.3 * x - 0.5 * w + u}
        model = tc.Model("y = x / b + 4 * (b - 1) / b^2 * w", {"b": 0.9}, bounds={"b": (0.1, None)})
        with pytest.warns(tc.IdentificationWarning, match="only local.*'b' runs to infinity"):
            fit = tc.tilt(model, data, tc.VAR("y", lags=0, exog=["x", "w"]), starts=[{"b": 10.0}])
        assert fit.converged
        assert fit.params["b"] < 1


class TestAdvice:
    def test_an_error_gives_the_estimate_that_needs_no_tilt(self):
        """No weights on the two outcomes give a mean above one, which some rows ask for."""
        rng = np.random.default_rng(0)
        x = rng.uniform(0, 3, 200)
        data = {"x": x, "d": (rng.random(200) < np.minimum(0.6 * x, 0.95)).astype(float)}
        base = tc.EquationDensity([], {"u": 0.0, "v": 1.0}, discrete={"d": {0: 1, 1: "exp(u + v * x)"}})
        model = tc.Model("d = b * x", {"b": 0.5})
        moments = tc.gmm(model, data, instruments=tc.OptimalInstruments(base))
        with pytest.raises(tc.InfeasibleError, match=r"OptimalInstruments\(base\)\) needs no tilt") as caught:
            tc.tilt(model, data, base)
        quoted = str(caught.value).partition("gives b = ")[2].split()[0]
        assert float(quoted.rstrip(".")) == pytest.approx(moments.params["b"], rel=1e-3)

    def test_there_is_none_where_that_estimator_does_not_apply(self):
        with pytest.raises(tc.InfeasibleError) as caught:
            tc.tilt(tc.Model("a * R(+1) <= 0", {"a": 1.0}), macro(), log_var())
        assert "OptimalInstruments" not in str(caught.value)

    def test_an_outlier_is_named(self):
        data = euler_economy(np.random.default_rng(0), 300)
        data.loc[120, "c"] = 0.7
        fit = quiet_fit(euler(), data, log_var())
        assert warns_that(fit, designs.DECISIVE)
        assert warns_that(fit, "The row 120 alone") or warns_that(fit, "The row 121 alone")

    def test_a_row_of_high_leverage_is_named(self):
        data = IV_DATA.copy()
        data.loc[17, ["z1", "x", "y"]] += [60, 36, 72]
        with rests_on_few_rows():
            fit = tc.tilt(LINE, data, FIRST_STAGE)
        assert warns_that(fit, "decide the result: 17. ")


class TestBaseCheck:
    @pytest.mark.parametrize("cov", [None, tc.HAC(bandwidth=4), tc.Cluster(np.arange(300) // 5)])
    def test_on_a_linear_base_it_is_two_stage_least_squares(self, cov):
        fit = tc.tilt(LINE, IV_DATA, FIRST_STAGE, cov=cov)
        instruments = IV_DATA[Z3].assign(one=1.0).to_numpy()
        data = IV_DATA.assign(fitted=instruments @ np.linalg.lstsq(instruments, IV_DATA["x"])[0])
        two_stage = tc.gmm(LINE, data, instruments="fitted", cov=cov)
        np.testing.assert_allclose(fit.base_check.params, two_stage.params, rtol=1e-7)
        np.testing.assert_allclose(fit.base_check.bse, two_stage.bse, rtol=1e-6)
        assert f"{fit.base_check.distance:.2f} standard errors from the optimal instruments" in str(fit.summary())

    def test_the_f_statistic_is_that_of_the_first_stage(self, fit):
        import statsmodels.api as sm

        classical = sm.OLS(IV_DATA["x"], sm.add_constant(IV_DATA[Z3])).fit().fvalue
        # Ours is robust to heteroskedasticity, so they agree only as the sample grows.
        assert fit.identification_f == pytest.approx(classical, rel=0.15)

    def test_a_fixed_parameter_keeps_its_value(self):
        check = tc.tilt(tc.Model(LINE.equations, {"b": 1}, fixed={"a": 1.0}), IV_DATA, FIRST_STAGE).base_check
        assert check.params["a"] == 1
        assert np.isnan(check.bse["a"])
        assert np.isfinite(check.distance)

    @pytest.mark.parametrize("reason", ["the model has inequalities", "no parameter is free"])
    def test_it_says_why_it_does_not_apply(self, reason, tmp_path):
        rng = np.random.default_rng(0)
        x = rng.uniform(-2, 2, 200)
        data = {"x": x, "y": np.maximum(x, 0.5) + 0.3 * rng.normal(size=200)}
        model = tc.Model("y >= floor", {"floor": 1.0}, fixed=["floor"] if "free" in reason else [])
        fit = tc.tilt(model, data, tc.VAR("y", 0, exog="x"))
        fit.save(tmp_path / "fit")
        for check in (fit.base_check, tc.load(tmp_path / "fit").base_check):
            assert check.reason == reason
            assert np.isnan([check.distance, *check.params, *check.bse]).all()
            assert reason in repr(check)
        assert np.isnan(fit.identification_f)
        assert f"none, since {reason}" in str(fit.summary())

    def test_changing_it_leaves_the_fit_density(self, fit):
        values = fit.base_check.params
        values.iloc[0] = -7
        assert fit.base_check.params.iloc[0] != -7


@pytest.mark.parametrize("how", ["file", "pickle"])
def test_the_checks_and_the_rule_come_back(fit, how, tmp_path):
    fit.save(tmp_path / "fit")
    restored = tc.load(tmp_path / "fit") if how == "file" else pickle.loads(pickle.dumps(fit))
    assert restored.integration == fit.integration == Cubature()
    assert restored.identification_f == fit.identification_f
    assert (restored.base_check.distance, restored.base_check.reason) == (fit.base_check.distance, None)
    pd.testing.assert_series_equal(restored.base_check.params, fit.base_check.params, check_exact=True)
    pd.testing.assert_series_equal(restored.base_check.bse, fit.base_check.bse, check_exact=True)
    pd.testing.assert_frame_equal(restored.local_minima, fit.local_minima, check_exact=True)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("tiltcore.runtime.progress._DELAY", 0)
    tc.tilt(LINE, IV_DATA, FIRST_STAGE)
    assert ("likelihoods" in screen.getvalue()) == terminal


@pytest.mark.parametrize(
    ("equation", "logs"),
    [(EULER, True), (EULER, ["c"]), ("(beta - alpha * (c(+1) - 1)) * R(+1) = 1", False)],
    ids=["log-normal", "nonlinear factor", "linear factor"],
)
def test_threads_change_no_bit(equation, logs):
    rng = np.random.default_rng(0)
    data = euler_economy(rng, 1000)
    assets = {f"R{k}": data["R"] * np.exp(0.02 * rng.normal(size=1000) - 0.0002) for k in range(5)}
    model = tc.Model([equation.replace("R", name) for name in assets], euler().params)
    base = tc.VAR(["c", *assets], log=logs)
    one, *others = (quiet_fit(model, data.assign(**assets), base, threads=threads) for threads in (1, 2, 5))
    assert one.converged
    assert isinstance(one.integration, Cubature)
    for other in others:
        assert (other.llf, other.base_check.distance) == (one.llf, one.base_check.distance)
        pd.testing.assert_series_equal(other.params, one.params, check_exact=True)
        pd.testing.assert_frame_equal(other.cov_params(), one.cov_params(), check_exact=True)


class TestHardStarts:
    def test_a_start_far_in_the_tail_does_not_displace_the_maximum(self):
        """An exponential mean with a regressor that is mostly zero, as in Mullahy (1997), started from zeros."""
        rng = np.random.default_rng(0)
        z, u, v = rng.normal(size=(3, 600))
        packs = 8 * np.maximum(0.5 * z + v - 1, 0)
        data = {"y": np.exp(4.7 - 0.01 * packs + 0.2 * u - 0.02), "packs": packs, "z": z}
        model = tc.Model("y * exp(-a - b * packs) = 1", {"a": 0.0, "b": 0.0})
        fit = quiet_fit(model, data, tc.VAR(["y", "packs"], lags=0, log="y", exog="z"))
        assert fit.converged
        assert abs(fit.params["b"] + 0.01) < 2 * fit.bse["b"] < 0.05

    def test_a_tilt_narrower_than_the_nodes_gets_a_denser_rule(self):
        """Where x is small the conditions ask for a fifth of the base's spread, which falls between 24 nodes."""
        rng = np.random.default_rng(0)
        x = rng.uniform(0.12, 1.0, 400)
        data = {"y": x * rng.normal(size=400), "x": x}
        model = tc.Model(["y = a", "(y - a)^2 = (s * x)^2"], {"a": 0.0, "s": 1.0})
        base = tc.VAR("y", lags=0)
        with pytest.raises(tc.InfeasibleError, match="OptimalInstruments"):
            tc.tilt(model, data, base, integration=tc.Quadrature(24))
        fit = quiet_fit(model, data, base)
        # The tilt of a normal to a mean and a variance is normal, so this is weighted least squares.
        mean = np.average(data["y"], weights=x**-2)
        assert fit.params["a"] == pytest.approx(mean, abs=0.1 * fit.bse["a"])
        assert fit.params["s"] == pytest.approx(
            np.sqrt(np.mean((data["y"] - mean) ** 2 / x**2)), abs=0.1 * fit.bse["s"]
        )
