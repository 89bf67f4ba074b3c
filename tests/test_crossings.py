"""Where two features cross: each test sets a public call against numbers that tiltcore did not produce."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.signal import lfilter

import tiltcore as tc

sm = pytest.importorskip("statsmodels.api")

LINE = tc.Model("y = a + b * x", {"a": 0.0, "b": 0.0})
COMMON_MEAN = tc.Model(["x = mu", "y = mu"], {"mu": 0.0})
ROWS = 240
GROUPS = np.arange(ROWS) // 8

# Each choice of `cov`, with the same in the words of statsmodels. Bartlett's kernel of bandwidth 5 uses four lags.
COVARIANCES = {
    "robust": (None, {"cov_type": "HC0"}),
    "hac": (tc.HAC(bandwidth=5), {"cov_type": "HAC", "cov_kwds": {"maxlags": 4, "use_correction": False}}),
    "cluster": (tc.Cluster("group"), {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS, "use_correction": False}}),
}


def resampled_rows(rows, reps, seed):
    """The rows of each iid resample, (reps, rows), which depend on the seed and not on the statistic."""
    result = tc.bootstrap(np.arange(rows), lambda resample: resample, scheme="iid", reps=reps, rng=seed)
    return result.replicates.to_numpy().astype(int)


def persistent(rng, columns, rho=0.6):
    """Independent AR(1) series, (columns, rows)."""
    return lfilter([1], [1, -rho], rng.normal(size=(columns, ROWS)))


def persistent_regression():
    """A regression with an instrument, whose scores are serially correlated."""
    z, noise, error = persistent(np.random.default_rng(0), 3)
    x = z + noise
    return pd.DataFrame({"y": 1 + 2 * x + error + 0.2 * noise, "x": x, "z": z, "group": GROUPS})


def two_means(gap):
    """Two correlated measures whose means differ by that much."""
    x, noise = np.random.default_rng(1).normal(size=(2, ROWS))
    return pd.DataFrame({"x": x, "y": gap + 0.3 * x + 1.5 * noise})


def empirical_likelihood(moments):
    """The sum of log(1 + λ'g) at its maximum over λ, and the implied probabilities, for (rows, moments)."""
    multipliers = np.zeros(moments.shape[1])
    for _ in range(30):
        scaled = moments / (1 + moments @ multipliers)[:, None]
        step = np.linalg.solve(scaled.T @ scaled, scaled.sum(axis=0))
        # The damped Newton step of a self-concordant function never leaves its domain.
        multipliers += step / (1 + np.linalg.norm(scaled @ step))
    tilts = 1 + moments @ multipliers
    return np.log(tilts).sum(), 1 / (len(tilts) * tilts)


def el_estimate(moments_at, near):
    """The scalar that minimises the empirical likelihood ratio of those moments."""
    found = optimize.minimize_scalar(
        lambda mu: empirical_likelihood(moments_at(mu))[0],
        bounds=(near - 0.4, near + 0.4),
        method="bounded",
        options={"xatol": 1e-9},
    )
    return found.x


def bootstrap_t_interval(estimate, error, replicates, replicate_errors):
    """The 90% interval from 99 replicates. The upper tail of the t-ratios gives the lower limit."""
    ratios = np.sort((replicates - estimate) / replicate_errors)
    assert len(ratios) == 99
    assert abs(ratios[4] + ratios[94]) > 0.2, "symmetric t-ratios could not tell a reflection"
    return [estimate - error * ratios[94], estimate - error * ratios[4]]


class TestBootstrapIntervalsOfSkewedData:
    values = np.random.default_rng(0).lognormal(size=30)

    @staticmethod
    def standard_error(values):
        return values.std(axis=-1) / np.sqrt(values.shape[-1])

    def expected(self):
        resamples = self.values[resampled_rows(30, 99, seed=2)]
        error = self.standard_error(self.values)
        return bootstrap_t_interval(self.values.mean(), error, resamples.mean(axis=1), self.standard_error(resamples))

    def test_the_studentised_interval_of_a_statistic_is_reflected(self):
        result = tc.bootstrap(self.values, np.mean, scheme="iid", studentize=self.standard_error, reps=99, rng=2)
        np.testing.assert_allclose(result.conf_int(0.1, "studentized").iloc[0], self.expected(), rtol=1e-10)

    def test_the_studentised_interval_of_a_fit_is_reflected(self):
        fit = tc.gmm(tc.Model("x = mu", {"mu": 1.0}), {"x": self.values})
        result = fit.bootstrap(scheme="iid", reps=99, rng=2)
        np.testing.assert_allclose(result.conf_int(0.1, "studentized").loc["mu"], self.expected(), rtol=1e-7)

    def test_the_basic_interval_is_reflected_and_the_percentile_interval_is_not(self):
        means = np.sort(self.values[resampled_rows(30, 99, seed=2)].mean(axis=1))
        result = tc.bootstrap(self.values, scheme="iid", reps=99, rng=2)
        np.testing.assert_allclose(result.conf_int(0.1, "percentile").iloc[0], means[[4, 94]])
        np.testing.assert_allclose(result.conf_int(0.1, "basic").iloc[0], 2 * self.values.mean() - means[[94, 4]])


def test_the_bootstrap_of_gel_recentres_the_moments():
    data = two_means(gap=0.4)
    values = data.to_numpy()
    estimate = el_estimate(lambda mu: values - mu, near=0.0)
    violation = values.mean(axis=0) - estimate
    expected = [
        el_estimate(lambda mu, rows=rows: values[rows] - mu - violation, near=estimate)
        for rows in resampled_rows(ROWS, 5, seed=0)
    ]
    result = tc.gel(COMMON_MEAN, data).bootstrap(scheme="iid", reps=5, rng=0)
    np.testing.assert_allclose(result.replicates["mu"], expected, atol=1e-6)


def test_the_bootstrap_of_a_tilt_fits_its_base_again():
    """Tilting a normal base to a common mean gives generalised least squares under the base's covariance."""

    def weighted_mean(values):
        weights = np.linalg.solve(np.cov(values.T), np.ones(2))
        return weights @ values.mean(axis=0) / weights.sum()

    data = two_means(gap=0.1)
    fit = tc.tilt(COMMON_MEAN, data, tc.VAR(["x", "y"], lags=0))
    assert fit.params["mu"] == pytest.approx(weighted_mean(data.to_numpy()), abs=1e-6)
    expected = [weighted_mean(data.to_numpy()[rows]) for rows in resampled_rows(ROWS, 5, seed=0)]
    result = fit.bootstrap(scheme="iid", reps=5, rng=0)
    np.testing.assert_allclose(result.replicates["mu"], expected, atol=1e-6)


@pytest.mark.parametrize("choice", COVARIANCES)
def test_the_hausman_test_uses_the_covariance_of_the_fits(choice):
    cov, options = COVARIANCES[choice]
    data = persistent_regression()
    regressors = sm.add_constant(data["x"].to_numpy())

    def slope_and_influence(instrument):
        instruments = sm.add_constant(data[instrument].to_numpy())
        loadings = np.linalg.solve(instruments.T @ regressors, instruments.T)
        coefficients = loadings @ data["y"].to_numpy()
        residuals = data["y"].to_numpy() - regressors @ coefficients
        return coefficients[1], ROWS * loadings[1] * residuals

    ols_slope, ols_influence = slope_and_influence("x")
    iv_slope, iv_influence = slope_and_influence("z")
    error = sm.OLS(ols_influence - iv_influence, np.ones(ROWS)).fit(**options).bse[0]

    ols = tc.gmm(LINE, data, instruments="x", cov=cov)
    iv = tc.gmm(LINE, data, instruments="z", cov=cov)
    test = ols.hausman_test(iv, "b")
    assert test.df == 1
    assert test.statistic == pytest.approx(((ols_slope - iv_slope) / error) ** 2, rel=1e-6)


def test_smoothed_gel_scales_its_tests_and_errors_by_the_window():
    """Bartlett's kernel of bandwidth 5 means averages of five rows, of which the sample holds a fifth as many."""
    values = persistent(np.random.default_rng(2), 2, rho=0.4).T

    def smooth(series):
        return np.apply_along_axis(np.convolve, 0, series, np.full(5, 0.2), "same")

    estimate = el_estimate(lambda mu: smooth(values - mu), near=0.0)
    moments = smooth(values - estimate)
    half_ratio, probabilities = empirical_likelihood(moments)
    precision = np.linalg.inv(moments.T @ (probabilities[:, None] * moments))
    jacobian = probabilities @ smooth(np.ones((ROWS, 2)))
    mean = moments.mean(axis=0)
    effective_rows = ROWS / 5

    fit = tc.gel(COMMON_MEAN, pd.DataFrame(values, columns=["x", "y"]), cov=tc.HAC(bandwidth=5))
    assert fit.params["mu"] == pytest.approx(estimate, abs=1e-6)
    assert fit.bse["mu"] == pytest.approx((effective_rows * jacobian @ precision @ jacobian) ** -0.5, rel=1e-5)
    assert fit.lr_test.statistic == pytest.approx(2 * half_ratio / 5, rel=1e-5)
    assert fit.j_test.statistic == pytest.approx(effective_rows * mean @ precision @ mean, rel=1e-5)


@pytest.mark.parametrize("choice", COVARIANCES)
def test_a_density_fit_uses_its_cov(choice):
    cov, options = COVARIANCES[choice]
    data = persistent_regression()
    expected = sm.OLS(data["y"], sm.add_constant(data["x"])).fit(**options)
    fit = tc.VAR("y", lags=0, exog="x").fit(data, cov=cov)
    np.testing.assert_allclose(fit.params.iloc[:2], expected.params, rtol=1e-8)
    np.testing.assert_allclose(fit.bse.iloc[:2], expected.bse, rtol=1e-6)


class TestInformationCriteria:
    series = persistent(np.random.default_rng(3), 1)[0]

    @pytest.mark.parametrize("lags", [1, 3])
    def test_an_autoregression_agrees_with_statsmodels(self, lags):
        expected = sm.tsa.AutoReg(self.series, lags).fit()
        fit = tc.VAR("y", lags=lags).fit({"y": self.series})
        np.testing.assert_allclose([fit.llf, fit.aic, fit.bic], [expected.llf, expected.aic, expected.bic], rtol=1e-10)

    def test_a_restricted_parameter_is_not_charged(self):
        """With its second lag held at zero, an AR(2) is an AR(1) on the same rows."""
        expected = sm.tsa.AutoReg(self.series, 1, hold_back=2).fit()
        density = tc.VAR("y", lags=2)
        second_lag = density.fit({"y": self.series}).params.index[2]
        fit = density.restricted({second_lag: 0.0}).fit({"y": self.series})
        np.testing.assert_allclose([fit.llf, fit.aic, fit.bic], [expected.llf, expected.aic, expected.bic], rtol=1e-8)
