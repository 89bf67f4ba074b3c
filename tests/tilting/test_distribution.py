import pickle

import numpy as np
import pandas as pd
import pytest
from bases import CASES, DISCRETE, fitted, product_grid, series
from cases import (
    bundled_fit,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tiltcore as tc

LINE = tc.Model("y(+1) = b + slope * y", {"b": 0.2, "slope": 0.4})


@pytest.fixture(scope="module")
def gaussian():
    """Tilting the mean of y moves a normal VAR in (y, g) along its regression line."""
    return tc.tilt(LINE, series(), tc.VAR(["y", "g"]))


@pytest.fixture(scope="module")
def consumption():
    return bundled_fit()


def moments_of(fit, b, slope):
    p, past = fit.base_params, series().iloc[:-1].set_axis(fit.kl.index)
    y, g = (p[f"{x}:const"] + p[f"{x}:y(-1)"] * past.y + p[f"{x}:g(-1)"] * past.g for x in "yg")
    cov = np.array([[p["cov(y,y)"], p["cov(y,g)"]], [p["cov(y,g)"], p["cov(g,g)"]]])
    mean = b + slope * past.y
    return mean, g + cov[0, 1] / cov[0, 0] * (mean - y), cov


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("change", [pytest.param(0, marks=pytest.mark.slow), 0.3])
def test_densities_integrate_to_one_meet_their_conditions_and_match_samples(name, change):
    fit, case, row = fitted(name), CASES[name], 120
    distribution = fit.counterfactual({"b": fit.params["b"] + change})
    table, widths = product_grid(case.outcomes)
    mass = np.exp(distribution.logpdf(table, row=row).to_numpy()) * widths
    assert mass.sum() == pytest.approx(1, abs=2e-6)
    draws, date = distribution.sample(20_000, row=row, rng=0), "" if "rho" not in case.params else "(+1)"
    known = {**distribution.params, "past": series().y[row - 1], "log": np.log, "sqrt": np.sqrt}
    for equation in np.atleast_1d(case.equations):
        residual = "({}) - ({})".format(*equation.replace("* y", "* past").replace("(+1)", "").split("="))
        assert mass @ eval(residual, known, dict(table)) == pytest.approx(0, abs=1e-5)
    for variable, grid in case.outcomes.items():
        x = table[variable].to_numpy()
        assert distribution.expect(f"sqrt(1 + {variable}{date}^2)")[row] == pytest.approx(
            mass @ np.sqrt(1 + x**2), rel=2e-4
        )
        marginal = pd.Series(mass).groupby(x).sum().to_numpy()
        if variable in DISCRETE:
            np.testing.assert_allclose([(draws[variable] == k).mean() for k in grid], marginal, atol=0.012)
        else:
            cdf = marginal.cumsum() - marginal / 2
            assert stats.kstest(np.interp(draws[variable], grid, cdf), "uniform").statistic < 0.0138  # the 0.1% level


@settings(max_examples=10)
@given(b=st.floats(-0.5, 1), slope=st.floats(0.3, 0.7))
def test_a_gaussian_counterfactual_has_a_closed_form(gaussian, b, slope):
    distribution, (y, g, cov) = gaussian.counterfactual({"b": b, "slope": slope}), moments_of(gaussian, b, slope)
    np.testing.assert_allclose(distribution.expect("y(+1)"), y, atol=1e-9)
    np.testing.assert_allclose(distribution.expect("g(+1)"), g, atol=1e-9)
    np.testing.assert_allclose(distribution.expect("(y(+1) - b - slope * y) * g(+1)"), cov[0, 1], atol=1e-9)
    errors = series()[["y", "g"]].iloc[1:] - np.column_stack([y, g])
    np.testing.assert_allclose(distribution.logpdf(), stats.multivariate_normal(cov=cov).logpdf(errors), atol=1e-9)


def test_quantiles_probabilities_and_transforms(gaussian):
    distribution, (y, g, cov) = (
        gaussian.counterfactual({"b": 1, "slope": 0.5}, data=series()[:40]),
        moments_of(gaussian, 1, 0.5),
    )
    of_y, of_g = stats.norm(y[:39], cov[0, 0] ** 0.5), stats.norm(g[:39], cov[1, 1] ** 0.5)
    np.testing.assert_allclose(distribution.quantile("g(+1)", 0.05), of_g.ppf(0.05), atol=5e-3)
    table = distribution.quantile("exp(y(+1))", [0.5, 0.99])
    np.testing.assert_allclose(np.log(table), np.column_stack([of_y.ppf(0.5), of_y.ppf(0.99)]), atol=5e-3)
    np.testing.assert_allclose(distribution.expect("indicator(y(+1) < 0)"), of_y.cdf(0), atol=5e-4)
    np.testing.assert_allclose(distribution.expect(lambda p, data: data["y(+1)"] < 0), of_y.cdf(0), atol=5e-4)
    np.testing.assert_allclose(
        distribution.pit(), np.column_stack([of_y.cdf(series().y[1:40]), of_g.cdf(series().g[1:40])]), atol=1e-3
    )


def test_a_tilted_covariance_is_sampled_in_full():
    """With unit normals and E[xy] = k, the variances are 1 / (1 - mu^2), where mu / (1 - mu^2) = k."""
    base = tc.Marginals({"y": stats.norm(), "g": stats.norm()})
    draws = tc.tilt(tc.Model("y * g = 1.5", {}), series(), base).counterfactual().sample(200_000, rng=0)
    mu = (np.sqrt(10) - 1) / 3
    np.testing.assert_allclose(draws.cov(), [[1 / (1 - mu**2), 1.5], [1.5, 1 / (1 - mu**2)]], rtol=0.012)


def test_bands_carry_the_error_of_the_model_and_of_the_base(gaussian):
    past, cov = series().y[:-1].to_numpy(), gaussian.cov_params().to_numpy()
    bands = gaussian.counterfactual().bands("y(+1)", alpha=0.1)
    np.testing.assert_allclose(bands.bse**2, cov[0, 0] + 2 * cov[0, 1] * past + cov[1, 1] * past**2, rtol=1e-5)
    np.testing.assert_allclose(bands.upper - bands.estimate, stats.norm.ppf(0.95) * bands.bse)
    held = gaussian.counterfactual({"b": 0, "slope": 0.5}, data=series()[:5])
    error, variance = gaussian.base_fit().bse["cov(y,y)"], gaussian.base_params["cov(y,y)"]
    np.testing.assert_allclose(held.bands("y(+1)^2").bse, error, rtol=1e-5)
    np.testing.assert_allclose(
        held.bands("y(+1)", 0.9).bse, stats.norm.ppf(0.9) * error / (2 * variance**0.5), rtol=0.01
    )


def test_bands_for_a_probability_stay_inside_the_unit_interval(gaussian):
    bands = gaussian.counterfactual(data=series()[:4]).bands("indicator(y(+1) < -1.5)")
    assert ((bands.lower > 0) & (bands.lower < bands.estimate) & (bands.estimate < bands.upper)).all()


def test_a_tilted_marginal_keeps_its_tail():
    fit = tc.tilt(tc.Model("g = m", {"m": 1.0}), series(), tc.Marginals({"g": stats.expon(scale=1.5)}))
    wide = fit.counterfactual({"m": 3})
    assert wide.expect("indicator(g > 15)")[0] == pytest.approx(np.exp(-5), rel=0.02)
    assert wide.quantile("g", 0.99)[0] == pytest.approx(3 * np.log(100), rel=0.01)


def test_a_tilt_that_reaches_the_cut_of_a_support_warns():
    fit = tc.tilt(tc.Model("k = m", {"m": 2.0}), series(), tc.Marginals({"k": stats.poisson}))
    with pytest.warns(tc.IntegrationWarning) as caught:
        fit.counterfactual({"m": 28})
    assert "cut short" in str(caught[0].message)


@pytest.mark.parametrize("seed", range(5))
def test_a_base_with_a_kink_has_sound_standard_errors(seed):
    z = np.random.default_rng(seed).laplace(1, 2, 1001 - seed % 2)
    fit = tc.tilt(tc.Model("z = m", {"m": 1.0}), {"z": z}, tc.Marginals({"z": stats.laplace}))
    assert fit.base_fit().bse["z:loc"] == pytest.approx(2 / np.sqrt(len(z)), rel=0.35)


def test_other_equations_and_another_base(gaussian):
    model = tc.Model(
        ["y(+1) = b + slope * y", "g(+1) = target * w"], {"b": 9, "slope": 0.3, "target": 1.4}, fixed=["slope"]
    )
    with pytest.warns(tc.TiltcoreWarning, match="'b' in the new model is only a start value"):
        distribution = gaussian.counterfactual({"cov(y,y)": 2}, model=model)
    assert distribution.params.to_dict() == {"b": gaussian.params["b"], "slope": 0.3, "target": 1.4}
    np.testing.assert_allclose(distribution.expect("g(+1) / w"), 1.4)
    np.testing.assert_allclose(distribution.expect("(y(+1) - b - slope * y)^2"), 2)


def test_other_columns_are_read_from_the_data_as_they_were():
    data = series().copy()
    distribution = tc.tilt(LINE, data, tc.VAR("y")).counterfactual()
    data["w"] = 0.0
    expected = distribution.expect("y(+1)") * series().w.shift(2)[1:]
    pd.testing.assert_series_equal(distribution.expect("y(+1) * w(-1)"), expected, check_names=False)


def test_the_density_outside_the_support(consumption):
    values = {"c": [1.0, -1.0, np.nan], "R(+1)": [1, 1, 1]}
    first, *others = consumption.counterfactual().logpdf(values, row="2000Q1")
    assert np.isfinite(first)
    np.testing.assert_equal(others, [-np.inf, np.nan])


def test_a_seed_gives_the_same_sample_after_pickling(consumption):
    distribution = consumption.counterfactual({"alpha": 5})
    pd.testing.assert_frame_equal(
        distribution.sample(50, rng=1), pickle.loads(pickle.dumps(distribution)).sample(50, rng=1)
    )


class TestTrouble:
    @pytest.mark.parametrize("beta", [-1, 0])
    def test_no_tilt(self, consumption, beta):
        with pytest.raises(tc.InfeasibleError, match="counterfactual"):
            consumption.counterfactual({"beta": beta})

    def test_a_tilt_that_only_the_outermost_node_supports(self):
        fit = tc.tilt(
            tc.Model("w = b", {"b": 0.9}, fixed=["b"]), {"w": np.exp(series().y)}, tc.VAR("w", lags=0, log=True)
        )
        with pytest.raises(tc.InfeasibleError, match="No tilt reaches"):
            fit.counterfactual({"b": 4})

    def test_a_tilt_on_a_few_draws(self, consumption):
        with pytest.warns(tc.IntegrationWarning, match="under 1% of the base's draws"):
            distribution = consumption.counterfactual({"beta": 0.95})
        assert "see .warnings" in repr(distribution)
        np.testing.assert_allclose(distribution.expect("beta * c(+1)^-alpha * R(+1)"), 1)

    def test_a_mean_that_does_not_exist(self, gaussian):
        with pytest.warns(tc.IntegrationWarning, match="may not exist"):
            gaussian.counterfactual(data=series()[:5]).expect("exp(y(+1)^2)")

    @pytest.mark.parametrize(
        ("call", "message"),
        [
            (lambda d: d.expect("y"), r"already known. The base draws y\(\+1\)"),
            (lambda d: d.expect("y(+2)"), "Use forecast"),
            (lambda d: d.expect("w(+1)"), "the base omits it"),
            (lambda d: d.expect("slop * y(+1)"), "neither a parameter nor a column"),
            (lambda d: d.expect("log(y(+1))"), "not finite at y"),
            (lambda d: d.expect("__import__('os')"), "."),
            (lambda d: d.quantile("y(+1)", 95), "between 0 and 1"),
            (lambda d: d.sample(10, row=999), "must label one row"),
            (lambda d: d.sample(10**9), "limit"),
            (lambda d: d.logpdf({"y": [0]}), "'g'"),
            (lambda d: d.plot("w"), "Unknown variable"),
        ],
    )
    def test_bad_questions(self, gaussian, call, message):
        with pytest.raises(tc.InputError, match=message):
            call(gaussian.counterfactual())

    def test_bad_counterfactuals(self, gaussian):
        with pytest.raises(tc.InputError, match="Did you mean 'slope'"):
            gaussian.counterfactual({"slop": 1})
        with pytest.raises(tc.InputError, match="same date"):
            gaussian.counterfactual(model=tc.Model("y = 0", {}))


def test_contours_surround_the_counterfactual_mean(gaussian, pyplot):
    joint, of_y, _ = gaussian.counterfactual({"b": 1.5, "slope": 0.5}).plot(row=50).axes
    y, g, cov = moments_of(gaussian, 1.5, 0.5)
    offsets = joint.collections[1].get_paths()[2].vertices - [y[50], g[50]]
    distances = np.einsum("na,ab,nb->n", offsets, np.linalg.inv(cov), offsets)
    np.testing.assert_allclose(distances, stats.chi2.ppf(0.5, 2), rtol=0.12)
    assert [line.get_label() for line in of_y.lines] == ["estimated", "counterfactual"]


def test_discrete_outcomes_are_plotted_as_probabilities(pyplot):
    panel = fitted("equations").counterfactual().plot().axes[0]
    assert panel.lines[1].get_ydata().sum() == pytest.approx(1)
