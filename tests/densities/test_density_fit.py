"""Densities fitted by themselves."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import twins
from bases import Choice, series
from cases import reference
from scipy import stats

import tiltcore as tc

pytestmark = pytest.mark.filterwarnings("ignore::tiltcore.BoundaryWarning")
DENSITIES = {
    "var": tc.VAR(["y", "v"], log="v", errors="t"),
    "arch": tc.GARCH("y", 1, arch=3, garch=0, leverage=True, exog="d"),
    "capped": tc.GARCH("y", errors="t", max_scale=3),
    "ccc": tc.GARCH(["y", "v"], log="v", errors="t"),
    "bekk": tc.GARCH(["y", "v"], log="v", arch=2, garch=0, covariance="bekk"),
    "snp": tc.SNP("y", 1, tame=1.5, state_degree=1, degree=3, exog="d"),
    "snp2": tc.SNP(["y", "v"], arch=0, log="v", degree=3, interactions=True),
    "network": tc.NeuralNetwork("y", units=1, exog="d"),
    "mixture": tc.Mixture(tc.VAR("y")),
    "custom": Choice(),
}
GRIDS = {"y": np.linspace(-25, 25, 501), "v": np.geomspace(0.01, 100, 250), "d": [0, 1]}


@functools.cache
def returns():
    from arch.data import sp500

    return (100 * sp500.load()["Adj Close"].pct_change()).to_frame("y")


@functools.cache
def fitted(name):
    return DENSITIES[name].fit(series(1000))


@pytest.mark.parametrize("case", reference("garch")["fits"])
def test_garch_is_archs(case, instruction_set):
    errors, start = case.split("_", 1)
    fit = tc.GARCH("y", errors=errors, presample="weighted" if start == "default" else "variance").fit(returns())
    exact = reference("garch")["fits"][case]
    assert fit.llf == pytest.approx(exact["loglik"], abs=1e-6)
    np.testing.assert_allclose(fit.params, list(exact["params"].values()), rtol=1e-4)
    np.testing.assert_allclose(fit.bse, list(exact["se_robust"].values()), rtol=2e-3)


def test_leverage_is_archs():
    from arch import arch_model

    theirs = arch_model(returns().y.dropna(), o=1, dist="t").fit(disp="off", tol=1e-12)
    assert tc.GARCH("y", leverage=True, errors="t").fit(returns()).llf == pytest.approx(theirs.loglikelihood, abs=1e-4)


def test_the_filter_against_its_twin():
    fit, y = tc.GARCH("y", arch=2, leverage=True, presample="variance").fit(series()), series().y.to_numpy()
    mean, constant, first, second, leverage, garch = fit.params
    variances = twins.garch_variances(y - mean, constant, [first, second], leverage, garch, y[1:].var())
    np.testing.assert_allclose(fit.llf_obs, stats.norm.logpdf(y[1:], mean, np.sqrt(variances)))


def test_bekk_against_its_formula():
    fit = tc.GARCH(["y", "g"], covariance="bekk", presample="variance").fit(series())
    p, x = fit.params, series()[["y", "g"]].to_numpy()
    a, b = (np.diag(p[[f"root({name}):{kind}" for name in "yg"]]) for kind in ("arch", "garch"))
    constant = p[["cov(y,y):const", "cov(y,g):const", "cov(y,g):const", "cov(g,g):const"]].to_numpy().reshape(2, 2)
    cov = news = np.cov(x.T, ddof=0)
    for error, found in zip(x[:20] - p[:2].to_numpy(), fit.llf_obs, strict=False):
        cov, news = constant + a @ news @ a + b @ cov @ b, np.outer(error, error)
        assert found == pytest.approx(stats.multivariate_normal.logpdf(error, cov=cov))


@pytest.mark.parametrize("name", DENSITIES)
def test_scores_against_differences(name):
    own = fitted(name)._fitted
    point, steps = np.clip(own.estimate * 0.97, own.lower + 1e-3, None), 1e-6 * np.eye(len(own.estimate))
    slopes = [(own.at(point + h, h[:0]).state.logpdf - own.at(point - h, h[:0]).state.logpdf) / 2e-6 for h in steps]
    np.testing.assert_allclose(own.at(point, point[:0]).scores(None, by_row=True).T, slopes, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", DENSITIES)
def test_each_integrates_to_one_and_is_sampled(name):
    from bases import product_grid

    fit = pickle.loads(pickle.dumps(fitted(name)))
    grid, widths = product_grid({variable: GRIDS[variable] for variable in DENSITIES[name].variables})
    mass, draws = np.exp(fit.logpdf(grid, row=40)) * widths, fit.sample(20_000, row=40, rng=0)
    assert mass.sum() == pytest.approx(1, abs=1e-4)
    for measure in (np.sin, np.cos):
        assert measure(draws.sum(axis=1)).mean() == pytest.approx(mass @ measure(grid.sum(axis=1)), abs=0.02)


@pytest.mark.parametrize(
    "density", [tc.GARCH("y", 1, leverage=True, errors="t"), tc.SNP("y", state_degree=1)], ids=repr
)
def test_percent_and_decimals_give_one_fit(density):
    percent, decimal = density.fit(returns()[:2000]), density.fit(returns()[:2000] / 100)
    assert decimal.llf == pytest.approx(percent.llf + percent.nobs * np.log(100), abs=1e-5)
    np.testing.assert_allclose(decimal.tvalues, percent.tvalues, rtol=1e-3, atol=1e-3)


def test_a_simulated_path_gives_the_parameters_back():
    fit = tc.SNP("y", 1).fit(series(1000))
    again = fit.density().fit(fit.simulate(1500, rng=0))
    assert again.wald_test(fit.params.to_dict()).pvalue > 0.01


def test_a_network_finds_a_bend():
    x, e = np.random.default_rng(0).normal(size=(2, 500))
    fit = tc.NeuralNetwork("y", 0, units=1, exog="x").fit({"x": x, "y": np.tanh(3 * x) + 0.1 * e})
    assert fit.params["cov(y,y)"] == pytest.approx(0.01, rel=0.15)


def test_the_search_finds_what_is_there():
    plain = tc.select_snp("y", {"y": np.random.default_rng(0).normal(size=500)})
    assert list(plain.params.index) == ["y:const", "cov(y,y)"]
    found = tc.select_snp("y", returns(), max_lags=1, max_degree=4, lags=0, state_degree=0)
    assert found.candidates.loc[0, ["arch", "leverage", "degree", "bic"]].tolist() == [1, True, 4, found.bic]


def test_a_variance_starts_again_after_a_gap():
    data = series().set_axis(pd.period_range("1950", periods=300, freq="Q")).y.to_frame()
    twice = pd.concat([data[:100], data[100:110] * np.nan, data[:100].set_axis(data.index[110:210])])
    with pytest.raises(tc.InputError, match="missing inside"):
        tc.GARCH("y").fit(twice)
    logpdf = tc.GARCH("y").fit(twice, missing="drop").llf_obs.to_numpy()
    np.testing.assert_allclose(logpdf[:100], logpdf[100:])


def test_the_plot_and_the_summary(pyplot):
    assert len(fitted("bekk").plot().axes) == 4
    assert "Gaussian ARCH(2) with diagonal BEKK covariances, in y, log v" in str(fitted("bekk").summary())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tc.GARCH("y", arch=0), "at least 1"),
        (lambda: tc.GARCH("y", covariance="vech"), "Unknown covariance"),
        (lambda: tc.SNP("y", arch=0, leverage=True), "need arch"),
        (lambda: tc.SNP("y", degree=0, state_degree=1), "no effect"),
        (lambda: tc.SNP(list("abcdefgh"), degree=8, interactions=True), "limit"),
        (lambda: tc.NeuralNetwork("y", 0).fit(series()), "needs inputs"),
        (lambda: tc.SNP("y").fit(series()[:6]), "Too few rows"),
        (lambda: fitted("network").simulate(3), "future values of 'd'"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(tc.InputError, match=message):
        make()
