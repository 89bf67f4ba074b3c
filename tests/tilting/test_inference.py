import numpy as np
import pytest
from bases import choice_equations, series
from cases import (
    bundled_fit,
    euler,
    euler_economy,
    log_var,
    macro,
    tolerates_base_check,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import tiltcore as tc
from tiltcore.inference.chi_square import weighted_critical_value, weighted_tail


@pytest.mark.parametrize("cov", [None, tc.HAC(), tc.HAC(prewhiten=True)])
def test_in_a_quadratic_likelihood_the_scaled_ratio_is_the_wald_statistic(cov):
    """The base's variance is far too small, so the plain ratio would be ten times too large."""
    base = tc.VAR("y").restricted({"cov(y,y)": 0.07})
    fit = tc.tilt(tc.Model("y(+1) = b + rho * y", {"b": 0.2, "rho": 0.5}), series(), base, cov=cov)
    for null in ({"rho": 0.4}, {"b": 0.3, "rho": 0.6}, "b + rho = 1"):
        assert fit.criterion_test(null).statistic == pytest.approx(fit.wald_test(null).statistic, rel=1e-5)
    np.testing.assert_allclose(fit.profile_conf_int(0.1), fit.conf_int(0.1), rtol=1e-5)
    assert np.linalg.eigvalsh(fit.base_fit().cov_params().iloc[:2, :2]).min() > 0


@tolerates_base_check
def test_the_ratio_against_a_second_fit_and_its_inversion():
    fit = bundled_fit()
    likelihood = tc.TiltedLikelihood(euler(), macro(), log_var())
    held = {
        alpha: tc.tilt(euler(fixed={"alpha": alpha}), macro(), log_var()).llf
        for alpha in fit.params["alpha"] + np.array([-0.01, 0.01, 2])
    }
    curvature = (2 * fit.llf - sum(list(held.values())[:2])) / 0.01**2
    alpha, llf = list(held.items())[2]
    expected = 2 * (likelihood.loglike(fit.params) - llf) / (curvature * fit.bse["alpha"] ** 2)
    for null in ({"alpha": alpha}, f"log(alpha) = {np.log(alpha)}"):
        assert fit.criterion_test(null).statistic == pytest.approx(expected, rel=1e-3)
    upper = fit.profile_conf_int(params="beta").upper["beta"]
    assert fit.criterion_test({"beta": upper}).pvalue == pytest.approx(0.05, rel=1e-3)


def test_a_poisson_interval_is_the_textbook_one_scaled_for_dispersion():
    k = series().k[:30]
    fit = tc.tilt(tc.Model("k = b", {"b": 2}), {"k": k}, tc.Marginals({"k": stats.poisson(2)}))

    def excess(b):
        return 2 * 30 * (k.mean() * np.log(k.mean() / b) + b - k.mean()) * k.mean() / k.var(ddof=0) - stats.chi2.ppf(
            0.95, 1
        )

    expected = [optimize.brentq(excess, k.mean(), end) for end in (0.1, 10)]
    np.testing.assert_allclose(fit.profile_conf_int().loc["b"], expected, rtol=1e-5)


def test_an_interval_stops_at_a_bound_and_a_test_beyond_it_says_so():
    fit = bundled_fit(euler(bounds={"alpha": (0.9, 2.5)}))
    assert fit.profile_conf_int(params="alpha").upper["alpha"] == 2.5
    assert "within the bounds" in fit.criterion_test({"alpha": 3}).reason


def test_profiles_concentrate_a_joint_base_out():
    model = tc.Model("y(+1) = b + r * y + j * d(+1)", {"b": 0.1, "r": 0.4, "j": 0.2})
    fit = tc.tilt(model, series(), choice_equations(), method="joint", kl_penalty=1)
    np.testing.assert_allclose(fit.profile_conf_int(params="r"), fit.conf_int().loc[["r"]], atol=2e-3)


class TestSpecification:
    def test_a_linear_case_is_a_wald_test_of_the_omitted_lag(self):
        import statsmodels.api as sm

        # The weights use the residuals of the fit, so the two agree only as the sample grows.
        y = series(5000).y.to_numpy()
        test = tc.tilt(
            tc.Model("y(+1) = b + rho * y", {"b": 0.2, "rho": 0.5}), {"y": y}, tc.VAR("y", lags=2)
        ).specification_test()
        line = sm.OLS(y[2:], np.column_stack([np.ones(len(y) - 2), y[1:-1], y[:-2]])).fit(cov_type="HC0")
        assert test.statistic / test.weights[0] == pytest.approx(line.tvalues[2] ** 2, rel=1e-3)
        assert sum(test.weights[1:]) < 1e-3 * test.weights[0]

    def test_it_rejects_on_the_bundled_data(self):
        test = bundled_fit().specification_test()
        assert test.statistic > test.critical_value(0.05)

    def test_it_says_when_it_does_not_apply(self):
        fit = tc.tilt(tc.Model("y = b", {"b": 0}), series(), tc.VAR("y", lags=0))
        assert "restrict nothing" in repr(fit.specification_test())

    @given(st.floats(1e-4, 1), st.floats(1e-3, 60), st.integers(1, 300))
    def test_weighted_tails(self, weight, x, count):
        assert weighted_tail(np.full(count, weight), x * weight * count) == pytest.approx(
            stats.chi2.sf(x * count, count), rel=1e-7, abs=1e-300
        )
        root = min(np.sqrt(x / weight), 30)
        pair = (
            2
            * integrate.quad(
                lambda z: stats.norm._pdf(z) * stats.chi2._sf(max(x - weight * z * z, 0), 1), 0, root, epsabs=0
            )[0]
        )
        assert weighted_tail(np.array([1, weight]), x) == pytest.approx(pair + 2 * stats.norm.sf(root), rel=1e-6)

    def test_critical_values(self):
        assert weighted_critical_value(np.full(3, 2.0), 0.01) == pytest.approx(2 * stats.chi2.isf(0.01, 3))


@pytest.mark.slow
def test_sizes():
    reps = 2000
    base = log_var().restricted({"c:R(-1)": 0, "R:R(-1)": 0})

    def replicate(rng):
        data = euler_economy(rng, 300)
        fit = tc.tilt(euler(), data, log_var())
        tests = (
            fit.criterion_test({"beta": 0.97, "alpha": 2}),
            fit.specification_test(),
            tc.tilt(euler(), data, base).restriction_test(),
        )
        return dict(
            zip(("ratio", "specification", "restrictions"), (test.pvalue < 0.05 for test in tests), strict=True)
        )

    rates = tc.monte_carlo(replicate, reps, rng=0).results.mean()
    print(rates)
    np.testing.assert_allclose(rates, 0.05, atol=0.01 + 3 * np.sqrt(0.05 * 0.95 / reps))


@pytest.mark.slow
def test_a_chain_samples_the_base_with_the_parameters_that_it_shares():
    model = tc.Model("y(+1) = b + r * y + j * d(+1)", {"b": 0.1, "r": 0.5, "j": 0.3}, fixed=["j"])
    base = choice_equations().restricted({"a": 0.1, "u": 0.6})
    fit = tc.tilt(model, series()[:100], base, method="joint")
    posterior = tc.mcmc(tc.TiltedLikelihood(model, series()[:100], base), draws=3000, chains=2, rng=0)
    assert list(posterior.params.index) == ["b", "r", "s"]
    np.testing.assert_allclose(posterior.params[:2], fit.params[:2], atol=0.03)
