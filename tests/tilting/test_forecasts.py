import numpy as np
import pandas as pd
import pytest
from bases import fitted, series
from cases import (
    bundled_fit,
    euler,
    fails_base_check,
    log_var,
    macro,
    weakly_identified,
)
from scipy import stats

import tiltcore as tc

LINE = tc.Model("y(+1) = b + rho * y", {"b": 0.2, "rho": 0.4})


@pytest.fixture(scope="module")
def autoregression():
    """Whatever the VAR says, y is then an AR(1) with these coefficients."""
    fit = tc.tilt(LINE, series(), tc.VAR(["y", "g"], lags=2))
    return fit.counterfactual({"b": 0.1, "rho": 0.7}), fit.base_params


def test_forecasts_of_an_autoregression(autoregression):
    (distribution, base), horizon = autoregression, np.arange(1, 7)
    forecast = distribution.forecast(6, paths=20_000, start=100, rng=0)
    mean = 1 / 3 + 0.7**horizon * (series().y[100] - 1 / 3)
    spread = np.sqrt(base["cov(y,y)"] * (1 - 0.49**horizon) / 0.51)
    assert forecast.mean.index.tolist() == list(range(101, 107))
    assert (np.abs(forecast.mean.y - mean) < 3.5 * forecast.simulation_error.y).all()
    np.testing.assert_allclose(forecast.quantile([0.1, 0.9])["y", 0.9], stats.norm.ppf(0.9, mean, spread), atol=0.05)
    pd.testing.assert_frame_equal(forecast.paths.groupby(level=1).mean(), forecast.mean, check_index_type=False)


def test_impulse_responses_of_an_autoregression(autoregression):
    distribution, base = autoregression
    response, spread = distribution.impulse_response("y", 4, size=-2, paths=500, rng=0).mean, base["cov(y,y)"] ** 0.5
    np.testing.assert_allclose(response.y, -2 * spread * 0.7 ** np.arange(5), rtol=1e-5)
    assert response.g[0] == pytest.approx(-2 * base["cov(y,g)"] / spread)


def test_garch_paths_carry_their_variance():
    fit = fitted("garch")
    p, start = fit.base_params, int(series().y.diff().abs().idxmax())
    paths = fit.forecast(3, paths=100_000, start=start, rng=0).paths.y.unstack()
    first = fit.counterfactual().expect("(y(+1) - b - rho * y)^2")[start + 1]
    assert paths.iloc[:, 0].var() == pytest.approx(first, rel=0.015)
    errors = paths.iloc[:, 0] - p["y:const"] - p["y:y(-1)"] * series().y[start]
    variances = p["var(y):const"] + p["var(y):arch"] * errors**2 + p["var(y):garch"] * first
    standard = (paths.iloc[:, 1] - fit.params["b"] - fit.params["rho"] * paths.iloc[:, 0]) / np.sqrt(variances)
    assert stats.kstest(standard, "norm").pvalue > 0.001


@pytest.mark.parametrize("name", ["student", "mixture", "equations", "custom", "garch2"])
def test_paths_satisfy_the_condition_in_later_periods(name):
    distribution = fitted(name).counterfactual({"b": 0.5, "rho": 0.5})
    paths = distribution.forecast(2, paths=10_000, rng=0).paths
    first, second = (paths.xs(period, level=1) for period in (300, 301))
    residual = second.y - 0.5 - 0.5 * first.y + (0.5 * second.d - 0.25 if "d" in paths else 0)
    for instrument in (1, first.y):
        assert stats.ttest_1samp(residual * instrument, 0).pvalue > 0.001


def test_a_simulated_series_gives_back_its_parameters():
    fit = bundled_fit()
    data = fit.simulate(600, rng=0)
    again = tc.gmm(euler(), data, instruments=["c", "R"])
    assert data.index[0] == macro().index[-1] + 1
    assert again.wald_test(fit.params).pvalue > 0.01
    pd.testing.assert_frame_equal(fit.simulate(5, rng=0), data[:5])


def test_exogenous_columns_come_from_the_user_or_the_data():
    fit = tc.tilt(tc.Model("y(+1) = b * w(+1) + 0.2 * g", {"b": 0.2}), series(), tc.VAR("y", exog="w"))
    b, future = fit.params["b"], {"w": [1, 2], "g": [5, np.nan]}
    given = fit.forecast(2, exog=future, rng=0)
    np.testing.assert_allclose(given.mean.y, [b + 0.2 * series().g.iloc[-1], 2 * b + 1], atol=0.03)
    inside = fit.forecast(2, start=50, rng=0)
    np.testing.assert_allclose(inside.mean.y, (b * series().w + 0.2 * series().g.shift())[51:53], atol=0.03)
    with pytest.raises(tc.InputError, match=r"'w' is not known in period .3"):
        fit.forecast(3, exog={"w": [1, 2], "g": [1, 1]})
    with pytest.raises(tc.InputError, match="none of the columns"):
        fit.forecast(1, exog={"z": [1]})


def test_a_path_without_a_tilt_is_reported():
    model, base = tc.Model("d(+1) = 0.5 + 0.12 * y", {}), tc.Marginals({"d": stats.bernoulli, "y": stats.norm(0, 3)})
    with pytest.raises(tc.InfeasibleError, match=r"step 2.*paths"):
        tc.tilt(model, series()[:20], base).forecast(2, rng=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.forecast(0), "at least 1"),
        (lambda fit: fit.forecast(10**5, paths=10**5), "limit"),
        (lambda fit: fit.impulse_response("d", 2), "is discrete"),
        (lambda fit: fit.score_forecasts(series()), "Every row"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(tc.InputError, match=message):
        call(fitted("equations"))


def test_scores_out_of_sample(pyplot):
    data, fit = series(), tc.tilt(tc.Model("y(+1) = 0.9 * y", {}), series()[:200], tc.VAR("y"))
    scores, p, past, y = fit.score_forecasts(data), fit.base_params, data.y[199:-1].to_numpy(), data.y[200:]
    laws = [stats.norm(mean, p["cov(y,y)"] ** 0.5) for mean in (0.9 * past, p["y:const"] + p["y:y(-1)"] * past)]
    assert scores.log_scores.index.equals(y.index)
    np.testing.assert_allclose(scores.log_scores, np.column_stack([law.logpdf(y) for law in laws]))
    np.testing.assert_allclose(scores.pit, np.column_stack([law.cdf(y) for law in laws]), atol=3e-4)
    gain = tc.gmm(tc.Model("x = mean", {"mean": 0}), {"x": laws[0].logpdf(y) - laws[1].logpdf(y)}, cov=tc.HAC())
    assert scores.test.statistic == pytest.approx(gain.tvalues["mean"] ** 2)
    assert "Mean log score" in repr(scores)
    assert scores.plot().axes[-1].lines[0].get_ydata()[-1] == pytest.approx(100 * gain.params["mean"])


def test_only_new_rows_are_scored_however_the_data_are_held():
    data = macro()[["c", "R"]]
    with weakly_identified(), fails_base_check():
        fit = tc.tilt(euler(), data[:"2004Q4"], log_var())
    for other in (
        data.round(6),
        data.reset_index(drop=True),
        data.to_timestamp(),
        data[100:].round(6).reset_index(drop=True),
    ):
        assert len(fit.score_forecasts(other).log_scores) == 19


def test_future_values_are_matched_by_date():
    data = macro().assign(x=np.sin(np.arange(len(macro()))))
    with weakly_identified(), fails_base_check():
        fit = tc.tilt(euler(), data[:"2004Q4"], tc.VAR(["c", "R"], log=True, exog="x"))
    expected = fit.simulate(3, exog={"x": data.x["2005Q1":].to_numpy()[:3]}, rng=0)
    for exog in (data, data.to_timestamp(), data["2005Q1":]):
        assert fit.simulate(3, exog=exog, rng=0).equals(expected)
    with pytest.raises(tc.InputError, match="draws 'R'"):
        fit.simulate(2, exog={"x": [0, 0], "R": [1, 1]})


def test_fans_and_responses_are_drawn(pyplot):
    fit = bundled_fit()
    forecast, response = fit.forecast(4, paths=501, rng=0), fit.impulse_response("R", 3, paths=100, rng=0)
    np.testing.assert_allclose(forecast.plot().axes[1].lines[1].get_ydata()[1:], forecast.quantile(0.5).R)
    np.testing.assert_allclose(response.plot().axes[0].lines[1].get_ydata(), response.mean.c)


class TestOwnDraws:
    DRAWS = pd.DataFrame(
        stats.qmc.MultivariateNormalQMC([0, 0], [[1, 0.5], [0.5, 1]], rng=0).random(1 << 14), columns=["y", "g"]
    )

    @pytest.mark.parametrize(
        "equation", [LINE.equations, lambda p, data: data["y(+1)"] - p["b"] - p["rho"] * data["y"]]
    )
    def test_a_normal_mean_shifts(self, equation):
        tilted = tc.tilt_draws(tc.Model(equation, LINE.params), self.DRAWS, params={"rho": 0.1}, known={"y": 3})
        figures = tilted.kl, tilted.multipliers["eq1"], tilted.expect("g(+1)"), tilted.quantile("y(+1)", 0.5)
        np.testing.assert_allclose(figures, [0.125, 0.5, 0.25, 0.5], atol=2e-3)
        assert tilted.weights @ self.DRAWS.y == pytest.approx(0.5)
        assert tilted.sample(40_000, rng=0).y.mean() == pytest.approx(0.5, abs=0.02)

    def test_several_horizons_and_an_inequality(self):
        model, draws = tc.Model(["y(+1) >= -1", "y(+2) = 1"], {}), self.DRAWS.set_axis(["y(+1)", "y(+2)"], axis=1)
        tilted = tc.tilt_draws(model, draws)
        assert (tilted.multipliers["eq1"], tilted.expect("y(+1)")) == (0, pytest.approx(0.5, abs=5e-3))

    def test_trouble(self):
        with pytest.raises(tc.InputError, match=r"y is neither drawn.*known=\{'y'"):
            tc.tilt_draws(LINE, self.DRAWS)
        with pytest.raises(tc.InfeasibleError, match="No weights"):
            tc.tilt_draws(LINE, self.DRAWS, known={"y": 30})
        with pytest.warns(tc.IntegrationWarning, match="rests on about"):
            tc.tilt_draws(LINE, self.DRAWS, known={"y": 7})
