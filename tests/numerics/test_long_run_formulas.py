"""Long-run covariances, their bandwidths and their warnings, against the formulas written out in full."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special
from scipy.signal import lfilter

import tiltcore as tc
from tiltcore.inference.bandwidth import KERNELS
from tiltcore.inference.long_run import LongRun
from tiltcore.inference.sandwich import sandwich

MEAN = tc.Model("x = mu", {"mu": 0.0})
TWO_AHEAD = tc.Model("x(+2) = mu + 0 * x", {"mu": 0.0}, given=0)
# The order, the constant (Andrews 1991) and the pilot rate (Newey and West 1994) of each kernel.
CONSTANTS = {"bartlett": (1, 1.1447, 2 / 9), "parzen": (2, 2.6614, 4 / 25), "qs": (2, 1.3221, 2 / 25)}


def autoregressions(rows=200):
    """Two correlated series, (2, rows), that differ in persistence, size and mean."""
    shocks = np.random.default_rng(0).normal(size=(2, rows))
    first = lfilter([1], [1, -0.6], shocks[0])
    second = lfilter([1], [1, -0.3], 2 * shocks[1] + first)
    return np.array([first + 1, second - 3])


def centred(series):
    return series - series.mean(axis=-1, keepdims=True)


def bartlett_sum(series, bandwidth, periods=None):
    """The sum over all pairs of dates of their weight times the product of the series."""
    if periods is None:
        periods = np.arange(series.shape[-1])
    distances = np.abs(np.subtract.outer(periods, periods))
    return series @ np.maximum(1 - distances / bandwidth, 0) @ series.T


def andrews_bandwidth(series, kernel):
    """Equations 6.2 and 6.4 of Andrews (1991)."""
    order, constant, _ = CONSTANTS[kernel]
    numerator = 0.0
    denominator = 0.0
    for values in series:
        rho, intercept = np.polyfit(values[:-1], values[1:], 1)
        variance = np.var(values[1:] - intercept - rho * values[:-1])
        divisor = {1: (1 - rho) ** 6 * (1 + rho) ** 2, 2: (1 - rho) ** 8}[order]
        numerator += 4 * rho**2 * variance**2 / divisor
        denominator += variance**2 / (1 - rho) ** 4
    return constant * (series.shape[1] * numerator / denominator) ** (1 / (2 * order + 1))


class TestBandwidths:
    @pytest.mark.parametrize("kernel", CONSTANTS)
    @pytest.mark.parametrize("units", [1.0, 1e-4])
    def test_andrews(self, kernel, units):
        series = units * autoregressions()
        tuned = LongRun(center=False, hac=tc.HAC(kernel)).tuned(series)
        assert tuned.bandwidth == pytest.approx(andrews_bandwidth(series, kernel), rel=1e-9)

    @pytest.mark.parametrize("kernel", CONSTANTS)
    @pytest.mark.parametrize("rows", [99, 100, 700])
    def test_newey_west(self, kernel, rows):
        order, constant, rate = CONSTANTS[kernel]
        series = autoregressions(rows)
        total = centred(series).sum(axis=0)
        lags = np.abs(np.arange(1 - rows, rows))
        pilot = np.correlate(total, total, "full") * (lags <= 4 * (rows / 100) ** rate)
        ratio = lags**order @ pilot / pilot.sum()
        tuned = LongRun(hac=tc.HAC(kernel, "newey_west")).tuned(series)
        assert tuned.bandwidth == pytest.approx(constant * (rows * ratio**2) ** (1 / (2 * order + 1)), rel=1e-9)

    def test_a_constant_series_has_no_say(self):
        series = autoregressions()
        tuned = LongRun(hac=tc.HAC()).tuned(np.vstack([series, np.zeros(200)]))
        assert tuned.bandwidth == pytest.approx(andrews_bandwidth(series, "bartlett"))

    def test_the_quadratic_spectral_weights_keep_their_digits_near_zero(self):
        angles = 1.2 * np.pi * np.arange(1, 2000) / 1000
        expected = [1.0, *(3 * special.spherical_jn(1, angles) / angles)]
        np.testing.assert_allclose(KERNELS["qs"].weights(1000.0, 2000), expected, rtol=0, atol=1e-11)

    @pytest.mark.parametrize("bandwidth", [0, 0.5, 1, 1.5])
    def test_a_narrow_bandwidth(self, bandwidth):
        x = autoregressions()[0]
        fit = tc.gmm(MEAN, {"x": x}, cov=tc.HAC(bandwidth=bandwidth))
        assert fit.bse["mu"] ** 2 == pytest.approx(bartlett_sum(centred(x), max(bandwidth, 1)) / 200**2)


class TestPrewhitening:
    @pytest.mark.parametrize("bandwidth", [4, "andrews"])
    def test_it_follows_andrews_and_monahan(self, bandwidth):
        series = autoregressions()
        past = centred(series)[:, :-1]
        present = centred(series)[:, 1:]
        coefficients = present @ past.T @ np.linalg.inv(past @ past.T)
        innovations = present - coefficients @ past
        recolour = np.linalg.inv(np.eye(2) - coefficients)
        width = {4: 4, "andrews": andrews_bandwidth(innovations, "bartlett")}[bandwidth]

        tuned = LongRun(hac=tc.HAC(bandwidth=bandwidth, prewhiten=True)).tuned(series)
        assert tuned.bandwidth == pytest.approx(width)
        np.testing.assert_allclose(tuned.matrix(series), bartlett_sum(recolour @ innovations, width) / 200)

    def test_a_multiple_of_a_structural_estimate_shares_its_correction(self):
        structural = centred(autoregressions())
        loadings = np.array([[1.0, 0.0], [0.0, 1.0], [2.0, -3.0]])
        long_run = LongRun(hac=tc.HAC(bandwidth=4, prewhiten=True))
        alone = 200 * long_run.tuned(structural).matrix(structural)
        covariance, _ = sandwich(loadings @ structural, 2, long_run)
        np.testing.assert_allclose(covariance, loadings @ alone @ loadings.T)


def test_a_stack_of_series_is_centred_and_clustered_one_by_one():
    stack = np.random.default_rng(0).normal(size=(3, 2, 6))
    totals = LongRun(groups=np.array([0, 0, 1, 1, 2, 2])).transform(stack)
    np.testing.assert_allclose(totals, centred(stack).reshape(3, 2, 3, 2).sum(axis=-1))
    spaced = LongRun(periods=np.array([0, 1, 2, 4, 5, 6])).transform(stack)
    np.testing.assert_allclose(spaced, np.insert(centred(stack), 3, 0.0, axis=-1))


class TestGaps:
    @pytest.mark.parametrize("gap", [[50], [198], [50, 51, 120]])
    def test_lags_are_counted_on_the_calendar(self, gap):
        x = autoregressions()[0]
        x[[0, 1, *gap]] = np.nan
        periods = np.flatnonzero(~np.isnan(x))
        fit = tc.gmm(MEAN, {"x": x}, cov=tc.HAC(bandwidth=6), missing="drop")
        assert fit.bse["mu"] ** 2 == pytest.approx(bartlett_sum(centred(x[periods]), 6, periods) / len(periods) ** 2)

    def test_the_longest_lag_spans_the_gaps(self):
        series = np.array([[1.0, 2.0, 3.0, 4.0]])
        periods = np.array([0, 1, 5, 6])
        tuned = LongRun(center=False, hac=tc.HAC(bandwidth=7), periods=periods).tuned(series)
        np.testing.assert_allclose(tuned.matrix(series), bartlett_sum(series, 7, periods) / 4)


class TestCalendar:
    @pytest.mark.parametrize(("model", "cov"), [(MEAN, tc.HAC()), (TWO_AHEAD, None)], ids=["kernel", "overlap"])
    def test_dates_out_of_order_are_refused(self, model, cov):
        dates = pd.period_range("1950Q1", periods=200, freq="Q")
        data = pd.DataFrame({"x": autoregressions()[0]}, dates[::-1])
        with pytest.raises(tc.InputError, match="run backwards"):
            tc.gmm(model, data, cov=cov)

    def test_their_order_does_not_matter_to_independent_rows(self):
        x = autoregressions()[0]
        dates = pd.period_range("1950Q1", periods=200, freq="Q")
        assert tc.gmm(MEAN, pd.DataFrame({"x": x}, dates[::-1])).bse["mu"] ** 2 == pytest.approx(x.var() / 200)


class TestOverlap:
    @staticmethod
    def moving_average(coefficient):
        return lfilter([1, coefficient], [1], np.random.default_rng(1).normal(size=302))

    def test_the_overlapping_lag_has_full_weight(self):
        x = self.moving_average(0.8)
        errors = centred(x[2:])
        expected = (errors @ errors + 2 * errors[1:] @ errors[:-1]) / 300**2
        assert tc.gmm(TWO_AHEAD, {"x": x}).bse["mu"] ** 2 == pytest.approx(expected)

    def test_bartlett_takes_over_where_full_weight_leaves_no_variance(self):
        x = self.moving_average(-1.0)
        expected = bartlett_sum(centred(x[2:]), 4) / 300**2
        assert tc.gmm(TWO_AHEAD, {"x": x}).bse["mu"] ** 2 == pytest.approx(expected)

    def test_a_sample_of_few_overlaps_is_reported(self):
        with pytest.warns(tc.SamplingWarning, match="only 9.5 bandwidths"):
            tc.gmm(TWO_AHEAD, {"x": self.moving_average(0.8)[:21]})

    @pytest.mark.parametrize("gap", [[], [100]])
    def test_a_bootstrap_that_breaks_the_overlap_is_reported_under_any_kernel(self, gap):
        x = self.moving_average(0.8)
        x[gap] = np.nan
        fit = tc.gmm(TWO_AHEAD, {"x": x}, cov=tc.HAC(bandwidth=3), missing="drop")
        with pytest.warns(tc.SamplingWarning, match="conditions span 2 periods"):
            fit.bootstrap(scheme="iid", reps=39, rng=0)

    def test_one_bad_direction_is_enough(self):
        series = np.array([self.moving_average(0.8), self.moving_average(-1.0)[::-1]])
        tuned = LongRun(hac=tc.HAC(bandwidth=4), overlap=1).tuned(series)
        np.testing.assert_allclose(tuned.matrix(series), bartlett_sum(centred(series), 4) / 302)

    def test_only_the_negative_variance_of_the_base_is_removed(self):
        rng = np.random.default_rng(2)
        structural = self.moving_average(0.8)
        alternating = (-1.0) ** np.arange(302)
        base = [3 * alternating + structural, 5 * rng.normal(size=302) + alternating]
        influence = centred(np.array([structural, *base]))
        raw = influence @ linalg.toeplitz([1, 1, *np.zeros(300)]) @ influence.T

        units = np.outer(*2 * [np.linalg.norm(influence[1:], axis=1)])
        explained = np.outer(raw[0], raw[0]) / raw[0, 0]
        unexplained = (raw - explained)[1:, 1:] / units
        assert np.linalg.det(unexplained) < 0
        # The positive part of a symmetric matrix is the mean of itself and its absolute value.
        absolute = linalg.sqrtm(unexplained @ unexplained)
        expected = explained.copy()
        expected[1:, 1:] += units * (unexplained + absolute) / 2

        covariance, _ = sandwich(influence, 1, LongRun(hac=tc.HAC(bandwidth=4), overlap=1))
        np.testing.assert_allclose(covariance, expected)


class TestSandwich:
    @pytest.mark.parametrize(("n_structural", "n_choosing"), [(0, 2), (1, 1), (2, 2)])
    def test_the_structural_estimates_choose_the_bandwidth_in_standard_units(self, n_structural, n_choosing):
        influence = centred(autoregressions()) * [[1e-3], [50.0]]
        standard = influence / influence.std(axis=1, keepdims=True)
        bandwidth = andrews_bandwidth(standard[:n_choosing], "bartlett")
        covariance, _ = sandwich(influence, n_structural, LongRun(hac=tc.HAC()))
        np.testing.assert_allclose(covariance, bartlett_sum(influence, bandwidth))

    def test_a_constant_estimate_has_no_say_in_the_bandwidth(self):
        x = centred(autoregressions()[0])
        covariance, _ = sandwich(np.array([x, 0 * x]), 2, LongRun(hac=tc.HAC()))
        np.testing.assert_allclose(covariance, np.diag([bartlett_sum(x, andrews_bandwidth(x[None], "bartlett")), 0]))

    def test_a_constant_estimate_has_no_variance_and_an_unknown_one_has_nan(self):
        influence = np.array([[1.0, -1.0], [0.0, 0.0], [np.nan, 1.0]])
        expected = [[2, 0, np.nan], [0, 0, np.nan], [np.nan] * 3]
        np.testing.assert_allclose(sandwich(influence, 1, LongRun())[0], expected)
        assert np.isnan(sandwich(influence[::-1], 1, LongRun())[0]).all()


class TestWarnings:
    @staticmethod
    def fit(cov, moments, rows=120):
        names = [f"x{position}" for position in range(moments)]
        data = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, moments)), columns=names)
        return tc.gmm(tc.Model([f"{name} = mu" for name in names], {"mu": 0.0}), data, cov=cov)

    @pytest.mark.parametrize(("moments", "enough"), [(1, 25), (10, 30)])
    def test_few_clusters(self, moments, enough):
        assert self.fit(tc.Cluster(np.arange(120) % enough), moments).warnings == ()
        with pytest.warns(tc.SamplingWarning, match=f"only {enough - 1} clusters"):
            self.fit(tc.Cluster(np.arange(120) % (enough - 1)), moments)

    @pytest.mark.parametrize(("moments", "widest", "length"), [(1, 12, "9.6"), (12, 10, "11.4")])
    def test_few_bandwidths(self, moments, widest, length):
        assert self.fit(tc.HAC(bandwidth=widest), moments).warnings == ()
        with pytest.warns(tc.SamplingWarning, match=f"only {length} bandwidths"):
            self.fit(tc.HAC(bandwidth=widest + 0.5), moments)


class TestResamples:
    def test_each_drawn_cluster_is_a_cluster(self):
        series = np.array([[1.0, 2.0, 3.0, 4.0]])
        resampled = LongRun(center=False, groups=np.array([0, 1, 1, 0])).resampled(np.array([0, 0, 1, 1]))
        assert resampled.matrix(series).item() == (3**2 + 7**2) / 4

    def test_the_kernel_and_the_overlap_are_kept(self):
        series = np.array([[1.0, 2.0, 3.0, 4.0]])
        resampled = LongRun(center=False, hac=tc.HAC(bandwidth=4), overlap=1).resampled(np.array([0, 0, 1, 1]))
        assert resampled.tuned(series).matrix(series).item() == (30 + 2 * (2 + 6 + 12)) / 4
