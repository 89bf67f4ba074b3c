"""What a density's own fit gets from the shared estimation code, against least squares and SciPy."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import tiltcore as tc


@functools.cache
def data():
    errors = np.random.default_rng(5).standard_t(7, 300)
    y = np.zeros(300)
    for t in range(2, 300):
        y[t] = 0.5 + 0.5 * y[t - 1] + 0.2 * y[t - 2] + errors[t]
    return pd.DataFrame({"y": y})


def regression(outcome, *regressors):
    return sm.OLS(outcome, np.column_stack([np.ones(len(outcome)), *regressors])).fit()


def lagged():
    y = data().y.to_numpy()
    return y[2:], y[1:-1], y[:-2]


def scaled_ratio(free, held):
    """The likelihood ratio for the second coefficient, times its variance under normality over its robust one."""
    return 2 * (free.llf - held.llf) * free.ssr / free.nobs * free.normalized_cov_params[1, 1] / free.HC0_se[1] ** 2


def test_likelihood_ratio_and_its_interval():
    y, first, second = lagged()
    fit = tc.VAR("y", lags=2).fit(data())
    free = regression(y, first, second)

    def expected(value):
        return scaled_ratio(free, regression(y - value * first, second))

    assert_allclose(fit.criterion_test({"y:y(-1)": 0.3}).statistic, expected(0.3), rtol=1e-5)
    limits = fit.profile_conf_int(0.1, params="y:y(-1)").iloc[0]
    assert limits.lower < free.params[1] < limits.upper
    assert_allclose([expected(limit) for limit in limits], stats.chi2(1).ppf(0.9), rtol=1e-4)


@pytest.mark.parametrize(("name", "value"), [("y:y(-1)", 0.4), ("y:y(-2)", 0.3)])
def test_likelihood_ratio_in_either_of_two_tied_parameters(name, value):
    y, first, second = lagged()
    fit = tc.VAR("y", lags=2).restricted("`y:y(-1)` + `y:y(-2)` = 0.7").fit(data())
    free = regression(y - 0.7 * second, first - second)
    held = regression(y - 0.4 * first - 0.3 * second)
    assert_allclose(fit.criterion_test({name: value}).statistic, scaled_ratio(free, held), rtol=1e-4)
    limits = fit.profile_conf_int(params=["y:y(-1)", "y:y(-2)"]).to_numpy()
    assert_allclose(limits[0] + limits[1, ::-1], 0.7, atol=1e-5)
    draws = fit.bootstrap(reps=40, rng=0).bse
    assert_allclose(draws["y:y(-1)"], draws["y:y(-2)"])
    with pytest.raises(tc.InputError, match="restricted by equations"):
        tc.mcmc(fit)


def test_hausman_against_a_shorter_regression():
    y, first, second = lagged()
    long = regression(y, first, second)
    short = regression(y, first)
    gap = (long.model.pinv_wexog[1] * long.resid) - (short.model.pinv_wexog[1] * short.resid)
    density = tc.VAR("y", lags=2)
    test = density.fit(data()).hausman_test(density.restricted({"y:y(-2)": 0}).fit(data()), "y:y(-1)")
    assert_allclose(test.statistic, (long.params[1] - short.params[1]) ** 2 / (gap @ gap), rtol=1e-4)


def test_bootstrap_is_least_squares_on_the_same_resamples():
    y, first, second = lagged()
    rows = pd.DataFrame({"y": y, "first": first, "second": second})
    options = {"scheme": "iid", "reps": 60, "rng": 1}
    expected = tc.bootstrap(rows, lambda x: regression(x["y"], x["first"], x["second"]).params.to_numpy(), **options)
    fit = pickle.loads(pickle.dumps(tc.VAR("y", lags=2).fit(data())))
    assert_allclose(fit.bootstrap(**options).bse[:3], expected.bse, rtol=1e-8)


def test_a_garch_bootstrap_agrees_with_the_sandwich():
    generator = np.random.default_rng(0)
    y = np.zeros(1500)
    variance = 1.0
    for t in range(1, 1500):
        variance = 0.2 + 0.25 * y[t - 1] ** 2 + 0.55 * variance
        y[t] = np.sqrt(variance) * generator.standard_normal()
    fit = tc.GARCH("y").fit(pd.DataFrame({"y": y}))
    assert_allclose(fit.bootstrap(reps=150, rng=0).bse, fit.bse, rtol=0.3)
    assert_allclose(fit.residuals["y"], y - fit.params.iloc[0])
    assert 0 < fit.iterations < 100
    assert_allclose(fit.gradient, -fit.scores().sum(), atol=1e-8)


def test_residuals_are_those_of_least_squares(tmp_path):
    y, first, second = lagged()
    fit = tc.VAR("y", lags=2, log=True).fit(np.exp(data()))
    assert_allclose(fit.residuals["y"], regression(y, first, second).resid, atol=1e-10)
    assert fit.residuals.index.equals(data().index[2:])
    assert fit.iterations == 0
    assert_allclose(fit.gradient, 0, atol=1e-8)
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(tc.load(tmp_path / "fit").residuals, fit.residuals)
    with pytest.raises(tc.InputError, match="not a mean plus"):
        _ = tc.SNP("y", arch=0).fit(data()).residuals


def test_a_closed_form_ignores_starts_but_checks_them():
    density = tc.VAR("y", lags=2)
    fit = density.fit(data(), starts=[{"y:y(-1)": -0.9}])
    assert_allclose(fit.params[:3], regression(*lagged()).params)
    assert len(fit.local_minima) == 1
    with pytest.raises(tc.InputError, match="free parameter"):
        density.fit(data(), starts=[{"slope": 0.0}])


def test_starts_find_the_higher_of_two_maxima():
    generator = np.random.default_rng(2)
    y = np.append(generator.normal(-6, 0.5, 40), generator.normal(6, 0.5, 60))
    names = tc.VAR("y", lags=0, errors="t").fit(data()).params.index
    # With its scale and tails held, a Student-t likelihood has a peak at each cluster. The mean lies nearer the higher.
    density = tc.VAR("y", lags=0, errors="t").restricted({names[1]: 1.0, names[2]: 2.5})
    fit = density.fit(pd.DataFrame({"y": y}), starts=[{names[0]: -6.0}, {names[0]: 5.0}])

    def criterion(mean):
        return -stats.t.logpdf(y, 2.5, mean, np.sqrt(0.5 / 2.5)).sum()

    peaks = [optimize.minimize_scalar(criterion, bounds=ends) for ends in ((4, 8), (-8, -4))]
    assert_allclose(fit.local_minima[names[0]], [peak.x for peak in peaks], atol=1e-4)
    assert_allclose(fit.local_minima.criterion, [peak.fun for peak in peaks])
    assert fit.local_minima.searches.sum() == 3
    assert_allclose(fit.llf, -peaks[0].fun)


def test_an_estimate_on_a_bound_is_held():
    noise = pd.DataFrame({"y": np.random.default_rng(0).uniform(size=300)})
    with pytest.warns(tc.BoundaryWarning, match="taken as known") as caught:
        fit = tc.VAR("y", lags=0, errors="t").fit(noise)
    assert len(caught) == 1
    assert_allclose(fit.bse.iloc[0], noise.y.std(ddof=0) / np.sqrt(300), rtol=0.02)
    assert "on a bound" in fit.criterion_test({fit.params.index[0]: 0.5}).reason


@pytest.mark.slow
def test_a_chain_on_a_fit_has_its_robust_errors():
    fit = tc.VAR("y", lags=1).fit(data())
    posterior = tc.mcmc(fit, draws=4000, rng=0)
    assert_allclose(posterior.bse, fit.bse, rtol=0.12)
