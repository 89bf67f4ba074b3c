"""Forecasts, distributions and scores when the base draws several periods together."""

import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bases import CASES, series
from cases import outside_file
from scipy import stats

import tiltcore as tc

TRANSITION = np.array([[0.7, 0.15], [-0.1, 0.6]])
NAMES = ["p", "x"]
# The same equation, with the information dated in two ways. It is false of the base, so the tilt matters.
MODELS = {
    0: tc.Model("p(+3) + p(+1) - 0.5 * x(+2) = k + 0.8 * p", {"k": 0.0}),
    -1: tc.Model("p(+2) + p - 0.5 * x(+1) = k + 0.8 * p(-1)", {"k": 0.0}, given=-1),
}
LOADINGS = np.array([1, 0, 0, -0.5, 1, 0])
LABELS = ["p(+1)", "x(+1)", "p(+2)", "x(+2)", "p(+3)", "x(+3)"]
K = 1.5


def economy(rows=200, seed=0):
    values = np.random.default_rng(seed).standard_normal((rows, 2)) @ np.array([[1, 0.4], [0, 0.8]])
    for t in range(1, rows):
        values[t] += TRANSITION @ values[t - 1]
    return pd.DataFrame(values, pd.period_range("1970Q1", periods=rows, freq="Q"), NAMES)


@functools.cache
def linear_fit(given=0, rows=200):
    return tc.tilt(MODELS[given], economy()[:rows], tc.VAR(NAMES))


class NormalBlock:
    """Three periods of a VAR(1) by least squares, and their tilt in closed form."""

    def __init__(self, data):
        values = data.to_numpy()[:-2]
        regressors = np.column_stack([np.ones(len(values) - 1), values[:-1]])
        coefficients = np.linalg.lstsq(regressors, values[1:])[0]
        self.errors = np.cov((values[1:] - regressors @ coefficients).T, ddof=0)
        self.constant = coefficients[0]
        self.slopes = coefficients[1:].T
        self.responses = np.linalg.inv(np.eye(6) - np.kron(np.eye(3, k=-1), self.slopes))
        self.cov = self.responses @ np.kron(np.eye(3), self.errors) @ self.responses.T

    def base_mean(self, known):
        return self.responses @ (np.tile(self.constant, 3) + np.append(self.slopes @ known, np.zeros(4)))

    def mean(self, known, k=K):
        base = self.base_mean(known)
        residual = LOADINGS @ base - k - 0.8 * known[0]
        return base - self.cov @ LOADINGS * residual / (LOADINGS @ self.cov @ LOADINGS)

    def path(self, known, steps, k=K):
        periods = [known]
        while len(periods) <= steps:
            periods.extend(self.mean(periods[-1], k).reshape(3, 2))
        return np.array(periods[1 : steps + 1])


def assert_mean_is(draws, expected):
    """Each column's mean is within four standard errors of its expected value."""
    np.testing.assert_array_less(np.abs(np.mean(draws, axis=0) - expected), 4 * stats.sem(draws, axis=0))


def by_path(forecast, name):
    return forecast.paths[name].to_numpy().reshape(-1, len(forecast.mean))


@pytest.mark.parametrize("given", MODELS)
class TestNormalPaths:
    DATA = economy()
    BLOCK = NormalBlock(DATA)

    @pytest.mark.parametrize("start", [None, "1990Q1"])
    def test_forecasts_follow_successive_blocks(self, given, start):
        forecast = linear_fit(given).counterfactual({"k": K}).forecast(7, paths=8000, start=start, rng=0)
        history = self.DATA[:start]
        assert forecast.mean.index[0] == history.index[-1] + 1
        draws = forecast.paths.to_numpy().reshape(8000, 14)
        assert_mean_is(draws, self.BLOCK.path(history.to_numpy()[-1], 7).ravel())
        np.testing.assert_allclose(np.cov(draws[:, :6].T), self.BLOCK.cov, atol=0.1)
        # The second block's residual is unpredictable from the first block.
        residuals = draws[:, 6:12] @ LOADINGS - K - 0.8 * draws[:, 4]
        assert_mean_is(residuals[:, None] * np.column_stack([np.ones(8000), draws[:, :6]]), 0)

    @pytest.mark.parametrize("recursive", [False, True])
    def test_a_new_block_follows_the_shock(self, given, recursive):
        cov = self.BLOCK.errors
        impact = np.linalg.cholesky(cov)[:, 1] if recursive else cov[1] / cov[1, 1] ** 0.5
        later = self.BLOCK.path(impact, 5) - self.BLOCK.path(np.zeros(2), 5)
        response = linear_fit(given).impulse_response("x", 5, recursive=recursive, paths=20, rng=0)
        np.testing.assert_allclose(response.mean, np.vstack([impact, later]), atol=2e-3)

    def test_a_simulated_series_goes_on_from_the_data(self, given, pyplot):
        fit = linear_fit(given)
        assert fit.simulate(8, rng=0).index.equals(pd.period_range("2020Q1", periods=8, freq="Q"))
        observed = fit.forecast(2, paths=20, rng=0).plot().axes[0].lines[0].get_ydata()
        np.testing.assert_array_equal(observed, self.DATA.p[-24:])


class TestNormalDistribution:
    DATA = economy()
    BLOCK = NormalBlock(DATA)

    @pytest.fixture(scope="class")
    @staticmethod
    def tilted():
        return linear_fit().counterfactual({"k": K}, data=economy()[-12:])

    @property
    def means(self):
        return np.array([self.BLOCK.mean(known) for known in self.DATA.to_numpy()[-12:-3]])

    @property
    def outcomes(self):
        return np.hstack([self.DATA.shift(-lead).to_numpy()[-12:-3] for lead in (1, 2, 3)])

    @pytest.mark.parametrize("position", range(6))
    def test_means_and_quantiles(self, tilted, position):
        means = self.means[:, position]
        np.testing.assert_allclose(tilted.expect(LABELS[position]), means, atol=2e-3)
        upper = stats.norm.ppf(0.9, means, self.BLOCK.cov[position, position] ** 0.5)
        np.testing.assert_allclose(tilted.quantile(LABELS[position], 0.9), upper, atol=0.03)

    def test_densities(self, tilted):
        expected = stats.multivariate_normal(cov=self.BLOCK.cov).logpdf(self.outcomes - self.means)
        np.testing.assert_allclose(tilted.logpdf(), expected, atol=1e-5)
        expected = stats.multivariate_normal(self.means[-1], self.BLOCK.cov).logpdf(self.outcomes)
        np.testing.assert_allclose(tilted.logpdf(pd.DataFrame(self.outcomes, columns=LABELS)), expected, atol=1e-5)

    def test_transforms(self, tilted):
        pit = tilted.pit()
        assert list(pit) == LABELS
        np.testing.assert_allclose(
            pit, stats.norm.cdf(self.outcomes, self.means, np.diag(self.BLOCK.cov) ** 0.5), atol=5e-3
        )

    def test_draws(self, tilted):
        draws = tilted.sample(10_000, rng=0)
        assert list(draws) == LABELS
        assert_mean_is(draws.to_numpy(), self.means[-1])
        np.testing.assert_allclose(draws.cov(), self.BLOCK.cov, atol=0.1)

    def test_plots_have_dated_labels(self, tilted, pyplot):
        assert [axes.get_xlabel() for axes in tilted.plot(["p(+2)", "x(+3)"]).axes] == ["p(+2)", "p(+2)", "x(+3)"]
        assert {axes.get_xlabel() for axes in linear_fit().plot().axes[:3]} == {"p(+1)", "x(+2)", "p(+3)"}

    def test_bad_requests(self, tilted):
        with pytest.raises(tc.InputError, match=r"3 periods together.*'p\(\+1\)'"):
            tilted.logpdf({"p": [0.0], "x": [0.0]})
        with pytest.raises(tc.InputError, match=r"p\(\+1\)"):
            tilted.plot("p")
        with pytest.raises(tc.InputError, match="Use forecast"):
            tilted.expect("p(+4)")
        with pytest.raises(tc.InputError, match=r"z\(\+2\) is not known in period 0"):
            linear_fit().counterfactual(data=self.DATA.assign(z=1.0)).expect("p(+3) - z(+2)")


class TestKnownColumns:
    def test_a_column_is_needed_only_where_a_block_reads_it(self):
        data = economy()
        fit = tc.tilt(tc.Model("p(+1) + p(+2) = k + x", {"k": 0.0}), data, tc.VAR("p", exog="x(-2)"))
        tilted = fit.counterfactual({"k": 0.0})
        assert_mean_is(by_path(tilted.forecast(2, paths=4000, rng=0), "p").sum(axis=1), data.x.iloc[-1])
        with pytest.raises(tc.InputError, match=r"'x' is not known in period \+1.*next 2 periods"):
            tilted.forecast(3)
        paths = by_path(tilted.forecast(4, paths=4000, exog={"x": [0.0, 2.0]}, rng=0), "p")
        assert_mean_is(paths[:, 2:].sum(axis=1), 2.0)

    def test_the_last_block_needs_all_its_regressors(self):
        fit = tc.tilt(tc.Model("p(+1) + p(+2) = k + p", {"k": 0.0}), economy(), tc.VAR("p", exog="x"))
        with pytest.raises(tc.InputError, match=r"next 4 periods\. The last block of 2 periods is tilted as a whole"):
            fit.forecast(3, exog={"x": [0.0, 0.0, 0.0]})


@functools.cache
def other_fit(name):
    model = tc.Model("y(+1) + y(+2) = b + 0.7 * y", {"b": 0.5})
    # The tails are too thin for Student's t in the first half of the series.
    data = series() if name == "student" else series()[:150]
    rule = None if name == "garch" else tc.Sobol(1024, rng=0)
    return tc.tilt(model, data, CASES[name].base(), integration=rule)


@pytest.mark.filterwarnings("ignore:Sobol.* is not accurate")
@pytest.mark.parametrize("name", ["student", "garch", "mixture", "equations", "custom"])
class TestOtherBases:
    def test_the_condition_holds_in_every_block(self, name):
        paths = by_path(other_fit(name).counterfactual({"b": 1.5}).forecast(4, paths=1000, start=149, rng=0), "y")
        first = paths[:, :2].sum(axis=1) - 1.5 - 0.7 * series().y[149]
        second = paths[:, 2:].sum(axis=1) - 1.5 - 0.7 * paths[:, 1]
        assert_mean_is(np.column_stack([first, second, second * paths[:, 0], second * paths[:, 1]]), 0)

    def test_the_condition_holds_given_the_shock(self, name):
        response = other_fit(name).impulse_response("y", 2, paths=500, rng=0)
        mean = response.mean.y
        assert mean[0] > 0.3
        assert mean[1] + mean[2] == pytest.approx(0.7 * mean[0], abs=4 * response.simulation_error.y.sum() + 0.01)

    def test_draws_agree_with_the_integrals(self, name):
        tilted = other_fit(name).counterfactual({"b": 1.5}, data=series()[:12])
        draws = tilted.sample(4000, rng=0)
        assert_mean_is(draws.to_numpy(), [tilted.expect(label).iloc[-1] for label in draws])
        assert_mean_is((draws["y(+2)"] < series().y[11]).to_numpy(float), tilted.pit(rng=0)["y(+2)"].iloc[-1])
        assert_mean_is((draws["y(+2)"] < tilted.quantile("y(+2)", 0.8).iloc[-1]).to_numpy(float), 0.8)
        observed = {label: [series()[label[0]][9 + int(label[3])]] for label in draws}
        assert tilted.logpdf(observed).item() == pytest.approx(tilted.logpdf().iloc[-1])


class TestMemory:
    def test_a_garch_variance_passes_from_block_to_block(self):
        """The equation is true of the base, so the variance follows the usual recursion."""
        held = {"y:const": 0.0, "var(y):const": 0.3, "var(y):arch": 0.1, "var(y):garch": 0.6}
        fit = tc.tilt(tc.Model("y(+1) + y(+2) = b", {"b": 0.0}), series()[:150], tc.GARCH("y", lags=0))
        data = series()[:60].copy()
        data.loc[59, "y"] = 10.0
        variance = 1.0
        for value in data.y:
            variance = 0.3 + 0.1 * value**2 + 0.6 * variance
        paths = by_path(fit.counterfactual({"b": 0.0, **held}, data=data).forecast(5, paths=2000, rng=0), "y")
        assert_mean_is(paths**2, 1 + (variance - 1) * 0.7 ** np.arange(5))

    def test_a_dsge_state_passes_from_block_to_block(self):
        """The equation is true of the solution, in which every expectation decays at the same rate."""
        economy = tc.DSGE(["x = 0.8 * x(-1) + e", "g = x + u"], {}, shocks={"e": 1, "u": 1}, observables={"g": "g"})
        solution = economy.solve()
        data = solution.simulate(100, rng=0)
        fit = tc.tilt(tc.Model("g(+2) = k + 0.8 * g(+1)", {"k": 0.0}), data, solution)
        tilted = fit.counterfactual({"k": 0.0})
        start = data.g[5:].idxmax()
        mean, variance = 0.0, 1 / (1 - 0.8**2)
        for value in data.g.loc[:start]:
            gain = variance / (variance + 1)
            mean = 0.8 * (mean + gain * (value - mean))
            variance = 0.8**2 * variance * (1 - gain) + 1
        decay = 0.8 ** np.arange(5)
        assert_mean_is(by_path(tilted.forecast(5, paths=3000, start=start, rng=0), "g"), mean * decay)
        response = tilted.impulse_response("g", 4, paths=50, start=start, rng=0).mean.g
        np.testing.assert_allclose(response[1:], variance / (variance + 1) ** 0.5 * decay[1:], atol=5e-3)


class TestScores:
    DATA = economy()

    def test_scores_are_joint_densities_of_blocks_after_the_sample(self):
        fit = linear_fit(0, 170)
        scores = fit.score_forecasts(self.DATA)
        assert scores.log_scores.index.equals(self.DATA.index[172:])
        block = NormalBlock(self.DATA[:170])
        values = self.DATA.to_numpy()
        density = stats.multivariate_normal(cov=block.cov)
        means = {"tilted": functools.partial(block.mean, k=fit.params["k"]), "base": block.base_mean}
        for model, mean in means.items():
            errors = [values[t + 1 : t + 4].ravel() - mean(values[t]) for t in range(169, 197)]
            np.testing.assert_allclose(scores.log_scores[model], density.logpdf(errors), atol=1e-5)
        assert list(scores.pit["base"]) == LABELS
        assert "Joint forecasts of 3 periods" in repr(scores)

        gains = (scores.log_scores.tilted - scores.log_scores.base).to_numpy()
        centred = gains - gains.mean()
        hansen_hodrick = centred @ centred + 2 * sum(centred[lag:] @ centred[:-lag] for lag in (1, 2))
        assert 0 < scores.test.statistic <= gains.sum() ** 2 / hansen_hodrick * (1 + 1e-9)

    @pytest.mark.parametrize("dated", [True, False])
    def test_overlap_is_found_without_any_row_of_the_fit(self, dated):
        data = self.DATA if dated else self.DATA.reset_index(drop=True)
        fit = tc.tilt(MODELS[0], data[:190], tc.VAR(NAMES))
        scores = fit.score_forecasts(data[187:])
        assert scores.log_scores.index.equals(data.index[192:])
        assert "under 15 rows" in repr(scores)
        with pytest.raises(tc.InputError, match="at least 3 periods after it"):
            fit.score_forecasts(data[:192])


class TestBands:
    def test_a_forecast_within_the_block_has_the_errors_of_the_delta_method(self):
        fit = linear_fit()
        data = economy()
        bands = fit.forecast(3, paths=50, parameter_draws=300, start=data.index[-4], rng=0).bands()
        tilted = fit.counterfactual(data=data[-6:])
        expected = [tilted.bands(f"x(+{lead})").bse.iloc[-1] for lead in (1, 2, 3)]
        np.testing.assert_allclose(bands["x", "bse"], expected, rtol=0.15)

    @pytest.mark.filterwarnings("ignore:.*parameter draws failed")
    def test_so_has_that_of_a_simulated_block(self):
        tilted = other_fit("garch").counterfactual()
        bands = tilted.forecast(2, paths=50, parameter_draws=200, start=147, rng=0).bands()
        expected = [tilted.bands(f"y(+{lead})").bse.iloc[-1] for lead in (1, 2)]
        np.testing.assert_allclose(bands["y", "bse"], expected, rtol=0.2)

    @pytest.mark.slow
    def test_bands_cover_the_truth(self):
        """The equation is true, so the truth is the VAR's own forecast and response."""
        powers = np.array([np.linalg.matrix_power(TRANSITION, h) for h in range(5)])
        model = tc.Model("p(+1) + p(+2) = k + a * p + b * x", dict.fromkeys("kab", 0.1))
        covered = []
        for seed in range(200):
            data = economy(300, seed)
            fit = tc.tilt(model, data, tc.VAR(NAMES))
            options = {"parameter_draws": 50, "rng": seed}
            forecast = fit.forecast(4, paths=10_000, **options).bands(0.1)
            response = fit.impulse_response("x", 3, recursive=True, paths=2, **options).bands(0.1)
            bands = pd.concat([forecast, response[1:]]).swaplevel(axis=1)
            truth = np.vstack([powers[1:] @ data.to_numpy()[-1], powers[1:4] @ [0, 0.8]])
            covered.append((bands["lower"] < truth) & (truth < bands["upper"]))
        np.testing.assert_allclose(np.mean(covered, axis=0), 0.9, atol=3 * (0.9 * 0.1 / 200) ** 0.5)


@pytest.mark.filterwarnings("ignore:The counterfactual rests")
def test_explosive_blocks_are_reported():
    fit = tc.tilt(tc.Model("p(+2) = k + rho * p", {"k": 0.0, "rho": 0.5}), economy(), tc.VAR("p"))
    with pytest.warns(tc.TiltcoreWarning, match="paths of 'p' explode"):
        fit.counterfactual({"rho": 1.5}).forecast(14, paths=100, rng=0)


@pytest.mark.filterwarnings("ignore::tiltcore.TiltcoreWarning")
@pytest.mark.parametrize("name", ["phillips", "taylor"])
def test_forecasts_of_us_data_stay_within_its_range(name):
    case = json.loads((Path(__file__).parents[1] / "reference" / "tilt-applied.json").read_text())["linear"][name]
    data = pd.read_csv(outside_file("us_macro_2023.csv"), index_col=0)[slice(*case["sample"])][case["variables"]]
    fit = tc.tilt(tc.Model(case["equation"], case["start"], given=-1), data, tc.VAR(case["variables"], lags=2))
    forecast = fit.forecast(20, paths=500, rng=0)
    assert forecast.warnings == fit.warnings
    assert ((data.min() < forecast.mean) & (forecast.mean < data.max())).all(axis=None)
