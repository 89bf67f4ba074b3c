"""Parameter uncertainty, recursive shocks and the warning of explosive paths."""

import itertools

import numpy as np
import pandas as pd
import pytest
from bases import fitted, series
from cases import (
    bundled_fit,
)
from scipy import signal, stats

import tiltcore as tc

LINE = tc.Model("y(+1) = b + rho * y", {"b": 0.2, "rho": 0.4})


def autoregression(rows, rho=0.6, drift=0.4, seed=0):
    errors = np.random.default_rng(seed).standard_normal(rows)
    return pd.DataFrame({"y": signal.lfilter([1], [1, -rho], drift + errors)})


def mean_path(b, rho, last, steps):
    powers = rho ** np.arange(steps + 1)
    return b * powers[:-1].cumsum() + powers[1:] * last


def delta_errors(function, estimate, cov):
    jacobian = np.array([function(*(estimate + 1e-20j * unit)).imag * 1e20 for unit in np.eye(len(estimate))])
    return np.sqrt(np.diag(jacobian.T @ cov @ jacobian))


def influence_covariance(y):
    """Least squares of an AR(1): the estimates (b, rho, variance), and their sandwich covariance."""
    regressors = np.column_stack([np.ones(len(y) - 1), y[:-1]])
    projection = np.linalg.pinv(regressors)
    coefficients = projection @ y[1:]
    errors = y[1:] - regressors @ coefficients
    influence = np.vstack([projection * errors, (errors**2 - errors.var()) / len(errors)])
    return np.append(coefficients, errors.var()), influence @ influence.T


class TestParameterUncertainty:
    DATA = autoregression(400)

    @pytest.fixture(scope="class")
    @staticmethod
    def fit():
        return tc.tilt(LINE, TestParameterUncertainty.DATA, tc.VAR("y"))

    def test_forecast_bands_match_the_delta_method(self, fit):
        y = self.DATA.y.to_numpy()
        start = int(y.argmax())
        forecast = fit.forecast(3, paths=50, parameter_draws=500, start=start, rng=0)
        expected = delta_errors(lambda b, rho, _: mean_path(b, rho, y[start], 3), *influence_covariance(y))
        bands = forecast.bands(0.2)["y"]
        # A standard deviation from 500 draws has an error of 3%. Fifty paths alone would add far more noise.
        np.testing.assert_allclose(bands.bse, expected, rtol=0.1)
        np.testing.assert_allclose(bands.upper - bands.lower, 2 * stats.norm.ppf(0.9) * expected, rtol=0.12)
        assert bands.estimate.equals(fit.forecast(3, paths=50, start=start, rng=0).mean.y)

    def test_response_bands_match_the_delta_method(self, fit):
        bands = fit.impulse_response("y", 2, paths=2, parameter_draws=500, rng=0).bands()["y"]
        estimate, cov = influence_covariance(self.DATA.y.to_numpy())
        expected = delta_errors(lambda _, rho, variance: variance**0.5 * rho ** np.arange(3), estimate, cov)
        np.testing.assert_allclose(bands.bse, expected, rtol=0.1)

    def test_a_counterfactual_has_no_uncertainty_in_what_it_holds(self, fit):
        held = fit.counterfactual({"b": 0.3, "rho": 0.7, "cov(y,y)": 1.0})
        assert held.forecast(2, paths=50, parameter_draws=50, rng=0).bands()["y", "bse"].max() < 1e-8
        bands = fit.counterfactual({"rho": 0.7}).forecast(2, paths=50, parameter_draws=300, rng=0).bands()
        np.testing.assert_allclose(bands["y", "bse"], fit.bse["b"] * np.array([1, 1.7]), rtol=0.12)

    def test_quantiles_include_the_uncertainty(self):
        data = autoregression(60)
        estimate, cov = influence_covariance(data.y.to_numpy())
        far = pd.DataFrame({"y": [1.0, 2.0, 15.0]})
        distribution = tc.tilt(LINE, data, tc.VAR("y")).counterfactual(data=far)
        forecast = distribution.forecast(1, paths=20_000, parameter_draws=500, rng=0)
        variance = estimate[2] + np.array([1, 15, 0]) @ cov @ np.array([1, 15, 0])
        assert variance > 2 * estimate[2]
        low, high = forecast.quantile([0.1, 0.9]).iloc[0]
        assert high - low == pytest.approx(2 * stats.norm.ppf(0.9) * variance**0.5, rel=0.08)
        assert len(forecast.paths) == 20_000

    @pytest.mark.slow
    def test_bands_cover_the_truth(self):
        covered = []
        for seed in range(200):
            data = autoregression(300, seed=seed)
            fit = tc.tilt(LINE, data, tc.VAR("y"))
            forecast = fit.forecast(2, parameter_draws=50, rng=seed).bands(0.1)["y"]
            response = fit.impulse_response("y", 1, paths=2, parameter_draws=50, rng=seed).bands(0.1)["y"]
            bands = pd.concat([forecast, response])
            truth = np.append(mean_path(0.4, 0.6, data.y.iloc[-1], 2), [1, 0.6])
            covered.append((bands.lower < truth) & (truth < bands.upper))
        np.testing.assert_allclose(np.mean(covered, axis=0), 0.9, atol=3 * (0.9 * 0.1 / 200) ** 0.5)

    def test_draws_outside_the_bounds_are_counted_or_refused(self, fit):
        def forecast(standard_errors):
            bound = fit.params["rho"] + standard_errors * fit.bse["rho"]
            bounded = tc.tilt(tc.Model(LINE.equations, LINE.params, bounds={"rho": (0, bound)}), self.DATA, tc.VAR("y"))
            return bounded.forecast(1, paths=100, parameter_draws=100, rng=0)

        with pytest.warns(tc.SamplingWarning, match=r"\d+ of 100 parameter draws failed .*outside the bounds"):
            result = forecast(1.3)
        assert int(result.warnings[0].split()[0]) == 100 - len(result.paths)
        with pytest.raises(tc.InfeasibleError, match="over 20%"):
            forecast(0.2)

    def test_draws_without_a_tilt_are_counted(self):
        data = {"d": np.arange(40) > 1}
        fit = tc.tilt(tc.Model("d = p", {"p": 0.5}), data, tc.Marginals({"d": stats.bernoulli(0.5)}))
        with pytest.warns(tc.SamplingWarning, match="with a path that has no tilt"):
            forecast = fit.forecast(1, parameter_draws=100, rng=0)
        assert forecast.quantile(0.5).d.item() == 1

    @pytest.mark.filterwarnings("ignore:.*parameter draws failed")
    @pytest.mark.parametrize("name", ["student", "garch", "mixture", "equations", "custom"])
    def test_one_step_bands_of_other_bases(self, name):
        fit = fitted(name)
        start = int(series().y.idxmax())
        bands = fit.forecast(1, paths=100, parameter_draws=200, start=start, rng=0).bands()["y"]
        expected = fit.counterfactual().bands("y(+1)").bse[start + 1]
        assert bands.bse.item() == pytest.approx(expected, rel=0.2)

    def test_bad_requests(self, fit):
        with pytest.raises(tc.InputError, match="parameter_draws=200"):
            fit.forecast(1, paths=10).bands()
        with pytest.raises(tc.InputError, match="at least 50"):
            fit.forecast(1, parameter_draws=5)
        with pytest.raises(tc.InputError, match="at least 199 parameter draws"):
            fit.forecast(1, paths=10, parameter_draws=50).bands(0.01)

    def test_plots_show_the_bands(self, fit, pyplot):
        options = {"paths": 100, "parameter_draws": 50, "rng": 0}
        for result in (fit.forecast(2, **options), fit.impulse_response("y", 1, **options)):
            lower, upper = result.plot().axes[0].lines[-2:]
            np.testing.assert_allclose(lower.get_ydata()[-2:], result.bands()["y", "lower"])
            np.testing.assert_allclose(upper.get_ydata()[-2:], result.bands()["y", "upper"])


class TestRecursiveShocks:
    NAMES = ("x", "y", "z")

    @pytest.fixture(scope="class")
    @staticmethod
    def system():
        """The equation is the VAR's own first one, so the tilt at the estimate is nil."""
        rng = np.random.default_rng(1)
        values = rng.standard_normal((300, 3)) @ rng.standard_normal((3, 3))
        for t in range(1, len(values)):
            values[t] += np.array([[0.5, 0.2, 0], [-0.1, 0.4, 0.2], [0.2, 0, 0.6]]) @ values[t - 1]
        data = pd.DataFrame(values, columns=["x", "y", "z"])
        model = tc.Model("x(+1) = a + b * x + c * y + d * z", dict.fromkeys("abcd", 0.1))
        return data, tc.tilt(model, data, tc.VAR(["x", "y", "z"]))

    @pytest.mark.parametrize("order", [True, *itertools.permutations(NAMES)])
    def test_responses_match_statsmodels(self, system, order):
        api = pytest.importorskip("statsmodels.tsa.api")
        data, fit = system
        names = list(self.NAMES if order is True else order)
        var = api.VAR(data[names]).fit(1)
        expected = var.orth_ma_rep(3, np.linalg.cholesky(var.sigma_u_mle))
        for position, name in enumerate(names):
            response = fit.impulse_response(name, 3, recursive=order, paths=2, rng=0).mean
            np.testing.assert_allclose(response[names], expected[:, :, position], atol=1e-5)

    @pytest.mark.parametrize(
        ("order", "message"),
        [(["x", "y"], "Add 'z'"), (["x", "y", "q"], "Unknown variable"), (["x", "x"], "more than once"), (1, "True")],
    )
    def test_bad_orders(self, system, order, message):
        with pytest.raises(tc.InputError, match=message):
            system[1].impulse_response("x", 1, recursive=order)


class TestExplosions:
    @pytest.mark.filterwarnings("ignore:The counterfactual rests")
    @pytest.mark.parametrize("rho", [1.3, -1.3])
    def test_an_explosive_root_is_reported(self, rho):
        explosive = tc.tilt(LINE, autoregression(200), tc.VAR("y")).counterfactual({"rho": rho})
        message = r"paths of 'y' explode from step \d+.*fewer steps"
        with pytest.warns(tc.TiltcoreWarning, match=message):
            forecast = explosive.forecast(12, paths=100, rng=0)
        with pytest.warns(tc.TiltcoreWarning, match=message):
            response = explosive.impulse_response("y", 12, paths=100, rng=0)
        with pytest.warns(tc.TiltcoreWarning, match=message):
            explosive.simulate(20, rng=0)
        assert "explode" in forecast.warnings[-1]
        assert "explode" in repr(response)

    @pytest.mark.parametrize(("rho", "drift"), [(0, 0), (0.95, 0.1), (-0.9, 0), (1, 0), (1, 2)])
    @pytest.mark.parametrize("seed", range(3))
    def test_ordinary_series_are_not(self, rho, drift, seed):
        model = tc.Model(f"y(+1) = b + ({rho}) * y", {"b": drift})
        fit = tc.tilt(model, autoregression(80, rho, drift, seed), tc.VAR("y"))
        assert fit.forecast(60, paths=[2, 10, 200][seed], rng=seed).warnings == fit.warnings

    def test_growth_in_logs_and_a_far_steady_state_are_not(self):
        growing = np.exp(0.05 * autoregression(40, rho=1, drift=2))
        fit = tc.tilt(tc.Model("log(y(+1) / y) = b", {"b": 0.1}), growing, tc.VAR("y", log=True))
        assert fit.forecast(100, paths=20, rng=0).warnings == fit.warnings
        far = tc.tilt(LINE, autoregression(200), tc.VAR("y", lags=1)).counterfactual({"b": 2.0, "rho": 0.6})
        assert far.forecast(30, paths=20, rng=0).warnings == far.warnings
        bundled = bundled_fit()
        assert bundled.forecast(40, paths=20, rng=0).warnings == bundled.warnings
