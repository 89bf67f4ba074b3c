"""What a DSGE fit gets from the shared estimation code, against an AR(1)'s exact likelihood written out here."""

import functools

import numpy as np
import pandas as pd
import pytest
from cases import outside_file
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import tiltcore as tc


def autoregression(**options):
    return tc.DSGE("y = c + rho * y(-1) + e", {"c": 0.1, "rho": 0.3, "s": 1.0}, shocks={"e": "s"}, **options)


@functools.cache
def data():
    errors = np.random.default_rng(3).standard_t(6, 240)
    y = np.zeros(240)
    for t in range(1, 240):
        y[t] = 1 + 0.6 * y[t - 1] + errors[t]
    return pd.DataFrame({"y": y[40:]})


@functools.cache
def fitted():
    return autoregression().fit(data())


def terms(x):
    c, rho, s = x
    y = data().y.to_numpy()
    first = stats.norm.logpdf(y[0], c / (1 - rho), s / np.sqrt(1 - rho**2))
    return np.append(first, stats.norm.logpdf(y[1:], c + rho * y[:-1], s))


def influence(function, x):
    """Each period's influence on the maximiser of the sum of `function`, and the inverse Hessian."""
    inverse = np.linalg.inv(-approx_hess3(x, lambda at: function(at).sum()))
    return approx_fprime(x, function, centered=True) @ inverse, inverse


def scaled_ratio(rho):
    fit = fitted()
    x = fit.params.to_numpy()
    rows, inverse = influence(terms, x)
    held = optimize.minimize(lambda z: -terms([z[0], rho, z[1]]).sum(), x[[0, 2]], method="Nelder-Mead", tol=1e-9)
    return 2 * (terms(x).sum() + held.fun) * inverse[1, 1] / (rows[:, 1] @ rows[:, 1])


def test_hac_and_clustered_errors():
    rows, _ = influence(terms, fitted().params.to_numpy())
    lags = np.abs(np.subtract.outer(np.arange(200), np.arange(200)))
    hac = autoregression().fit(data(), cov=tc.HAC(bandwidth=6))
    assert_allclose(hac.cov_params(), rows.T @ np.maximum(1 - lags / 6, 0) @ rows, rtol=2e-3)
    assert "Bartlett" in hac.summary().as_text()

    years = np.arange(200) // 4
    clustered = autoregression().fit(data().assign(year=years), cov=tc.Cluster("year"))
    totals = pd.DataFrame(rows).groupby(years).sum().to_numpy()
    assert_allclose(clustered.cov_params(), totals.T @ totals, rtol=2e-3)
    with pytest.warns(tc.SamplingWarning, match="only 5 clusters"):
        autoregression().fit(data(), cov=tc.Cluster(years // 10))
    with pytest.raises(tc.InputError, match="cov must be"):
        autoregression().fit(data(), cov="HAC")


def test_likelihood_ratio_and_its_interval():
    test = fitted().criterion_test("rho = 0.45")
    assert test.df == 1
    assert_allclose(test.statistic, scaled_ratio(0.45), rtol=1e-3)
    limits = fitted().profile_conf_int(params="rho").loc["rho"]
    assert limits.lower < fitted().params["rho"] < limits.upper
    assert_allclose([scaled_ratio(limit) for limit in limits], stats.chi2(1).ppf(0.95), rtol=1e-3)


def test_hausman_against_instrumental_variables():
    other = tc.gmm(tc.Model("y = c + rho * y(-1)", {"c": 0.0, "rho": 0.5}), data(), instruments="y(-2)")
    y = data().y.to_numpy()
    instrument = y[:-2] - y[:-2].mean()
    errors = y[2:] - other.params["c"] - other.params["rho"] * y[1:-1]
    gap = influence(terms, fitted().params.to_numpy())[0][:, 1]
    gap[2:] -= instrument * errors / (instrument @ y[1:-1])
    expected = (fitted().params["rho"] - other.params["rho"]) ** 2 / (gap @ gap)
    assert_allclose(fitted().hausman_test(other, "rho").statistic, expected, rtol=2e-3)


def test_hausman_with_missing_values_and_on_other_data():
    holes = data().assign(y=data().y.where(np.arange(200) != 50))
    free = autoregression().fit(holes)
    assert free.hausman_test(autoregression(fixed={"c": 1.0}).fit(holes), "rho").df == 1
    with pytest.raises(tc.InputError, match="same data"):
        free.hausman_test(fitted())


def test_residuals_are_prediction_errors(tmp_path):
    y = data().y.to_numpy(copy=True)
    y[50] = np.nan
    index = pd.period_range("1960Q1", periods=200, freq="Q")
    fit = autoregression().fit(pd.DataFrame({"y": y}, index))
    c, rho, _ = fit.params
    expected = y - np.append(c / (1 - rho), c + rho * y[:-1])
    expected[51] = y[51] - c - rho * (c + rho * y[49])
    assert fit.residuals.index.equals(index)
    assert_allclose(fit.residuals["y"], expected, atol=1e-9)
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(tc.load(tmp_path / "fit").residuals, fit.residuals)


def test_the_search_is_reported():
    fit = autoregression().fit(data(), starts=[{"rho": -0.5}, {"s": 3.0}])
    assert fit.local_minima.searches.tolist() == [3]
    assert_allclose(fit.local_minima.criterion, -terms(fit.params).sum())
    assert 0 < fit.iterations < 100
    with pytest.warns(tc.BoundaryWarning):
        held = autoregression(bounds={"rho": (0, 0.4)}).fit(data())
    slope = approx_fprime(held.params.to_numpy(), lambda x: -terms(x).sum(), centered=True)
    assert slope[1] < -10
    assert_allclose(held.gradient, slope, atol=1e-3)


def test_errors_beside_a_bound_are_those_with_it_held():
    with pytest.warns(tc.BoundaryWarning, match="'rho'"):
        fit = autoregression(bounds={"rho": (0, 0.4)}).fit(data())
    rows, _ = influence(lambda z: terms([z[0], 0.4, z[1]]), fit.params[["c", "s"]].to_numpy())
    assert_allclose(fit.bse[["c", "s"]], np.linalg.norm(rows, axis=0), rtol=1e-3)
    assert "on a bound" in fit.criterion_test("c = 1").reason

    priors = {"c": stats.norm(1, 2)}
    with pytest.warns(tc.BoundaryWarning):
        mode = autoregression(bounds={"rho": (0, 0.4)}).fit(data(), priors=priors)
    curvature = approx_hess3(
        mode.params[["c", "s"]].to_numpy(), lambda z: -terms([z[0], 0.4, z[1]]).sum() - priors["c"].logpdf(z[0])
    )
    assert_allclose(mode.bse[["c", "s"]], np.sqrt(np.linalg.inv(curvature).diagonal()), rtol=1e-3)


def test_errors_beside_a_bound_across_which_the_likelihood_is_not_concave():
    # Beyond sqrt(3) times its estimate, the log-likelihood is convex in a standard deviation.
    model = tc.DSGE("y = c + 0.6 * y(-1) + e", {"c": 0.1, "s": 5.0}, shocks={"e": "s"}, bounds={"s": (4, 9)})
    with pytest.warns(tc.BoundaryWarning, match="'s'"):
        fit = model.fit(data())
    rows, _ = influence(lambda z: terms([z[0], 0.6, 4.0]), fit.params[["c"]].to_numpy())
    assert_allclose(fit.bse["c"], np.linalg.norm(rows), rtol=1e-3)
    assert np.isnan(fit.bse["s"])


def test_errors_beside_the_bounds_of_ireland_2004():
    rows = np.loadtxt(outside_file("ireland_gpr.dat"))[127:]
    observed = pd.DataFrame(rows - rows.mean(axis=0), columns=["g", "pi", "r"])
    equations = [
        "a = rho_a * a(-1) + ea",
        "e = rho_e * e(-1) + ee",
        "x = alpha_x * x(-1) + (1 - alpha_x) * x(+1) - r + pi(+1) + (1 - omega) * (1 - rho_a) * a",
        "pi = 0.99 * alpha_pi * pi(-1) + 0.99 * (1 - alpha_pi) * pi(+1) + 0.1 * x - e",
        "y = x + omega * a",
        "g = y - y(-1) + ez",
        "r = r(-1) + rho_pi * pi + rho_g * g + rho_x * x + er",
    ]
    start = {"omega": 0.0581, "alpha_x": 1e-5, "alpha_pi": 1e-5, "rho_pi": 0.3866, "rho_g": 0.396, "rho_x": 0.1654}
    start |= {"rho_a": 0.9048, "rho_e": 0.9907, "sa": 0.0302, "se": 0.0002, "sz": 0.0089, "sr": 0.0028}
    options = {"shocks": {f"e{name}": f"s{name}" for name in "aezr"}, "bounds": dict.fromkeys(start, (0, 1))}
    with pytest.warns(tc.BoundaryWarning):
        fit = tc.DSGE(equations, start, **options).fit(observed)
    held = tc.DSGE(equations, start, fixed={"alpha_x": 0, "alpha_pi": 0}, **options).fit(observed)
    assert fit.at_bound == ("alpha_x", "alpha_pi")
    assert_allclose(fit.bse[held.bse.notna()], held.bse.dropna(), rtol=0.01)
    assert_allclose(fit.bse[["rho_pi", "rho_g", "sz"]], [0.29, 0.050, 0.0010], rtol=0.05)


def test_refusals_say_why():
    with pytest.raises(tc.InputError, match="rows cannot be resampled"):
        fitted().bootstrap()
    with pytest.raises(tc.InputError, match="distance between moments"):
        _ = fitted().moments

    priors = {"rho": stats.beta(2, 2)}
    mode = autoregression().fit(data(), priors=priors)
    assert "includes its priors" in mode.criterion_test("rho = 0.5").reason
    with pytest.raises(tc.InputError, match="includes its priors"):
        mode.profile_conf_int()
    with pytest.raises(tc.InputError, match=r"posterior mode .* no sandwich"):
        fitted().hausman_test(mode)
    with pytest.raises(tc.InputError, match="posterior mode"):
        mode.bootstrap()
    with pytest.raises(tc.InputError, match="cov does not apply to a posterior mode"):
        autoregression().fit(data(), priors=priors, cov=tc.HAC())
