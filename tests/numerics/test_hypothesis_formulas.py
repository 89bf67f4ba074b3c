"""Tests, profile intervals and errors beside a bound, on problems whose answers have a closed form."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import tiltcore as tc
from tiltcore.estimation.uncertainty import Uncertainty, from_scores
from tiltcore.evaluation.parameter_functions import ParameterFunction
from tiltcore.inference.criterion_test import Profile
from tiltcore.inference.long_run import LongRun
from tiltcore.language.model import Parameters
from tiltcore.numerics.optimize import Point, minimize

Z = stats.norm.isf(0.025)


class TestDistributions:
    @pytest.mark.parametrize("statistic", [0.0, 1e-3, 0.8, 12.0, 300.0, 2500.0, 1e6])
    def test_two_pairs_of_weights_give_a_mixture_of_exponentials(self, statistic):
        test = tc.WeightedChiSquareTest("Test", "null", statistic, (3.0, 3.0, 1.0, 1.0))
        expected = 1.5 * math.exp(-statistic / 6) - 0.5 * math.exp(-statistic / 2)
        assert test.pvalue == pytest.approx(expected, rel=1e-8, abs=0)

    def test_many_weights(self):
        test = tc.WeightedChiSquareTest("Test", "null", 1550.0, (0.5,) * 3000)
        assert test.pvalue == pytest.approx(stats.chi2.sf(3100, 3000))

    @pytest.mark.parametrize("weight", [0.01, 40.0])
    def test_critical_values(self, weight):
        weighted = tc.WeightedChiSquareTest("Test", "null", 1.0, (weight,) * 3)
        assert weighted.critical_value() == pytest.approx(weight * stats.chi2.isf(0.05, 3))
        assert weighted.critical_value(0.2) == pytest.approx(weight * stats.chi2.isf(0.2, 3))
        assert tc.ChiSquareTest("Test", "null", 1.0, 3).critical_value() == pytest.approx(stats.chi2.isf(0.05, 3))


def profile_of(objective, variance, bounds=None, **options):
    """The profile of a function of b, least at b = 3, that returns its value and slope at b - 3, or None."""
    parameters = Parameters.stated({"b": 3.0}, bounds, ())

    def descend(start, penalize):
        def penalized(x):
            found = objective(x[0] - 3)
            if found is None:
                return None
            return penalize(x, Point(7 + found[0], np.array([found[1]]), np.array([[1 / variance]])))

        return minimize(penalized, start, penalized(start), (parameters.lower, parameters.upper), max_iterations=30)

    covariance = np.array([[variance]])
    return Profile(
        parameters=parameters, x=np.array([3.0]), least=7.0, covariance=covariance, descend=descend, **options
    )


def criterion_test(profile, value):
    return profile.test("Test", ParameterFunction(("b",), ("b",), ()).of_restrictions({"b": value}))


def parabola(variance):
    return lambda gap: (gap**2 / (2 * variance), gap / variance)


class TestProfiles:
    @pytest.mark.parametrize("error", [0.01, 30.0])
    def test_a_sandwich_rescales_the_test_and_the_interval(self, error):
        profile = profile_of(parabola(error**2 / 4), error**2, inverse_hessian=np.array([[error**2 / 4]]))
        assert criterion_test(profile, 3 + 0.5 * error).statistic == pytest.approx(0.25, rel=1e-5)
        assert criterion_test(profile, 3).statistic == 0
        np.testing.assert_allclose((np.array(profile.interval(0, 0.05)) - 3) / error, [-Z, Z], rtol=1e-5)

    def test_a_short_interval(self):
        assert profile_of(parabola(1.0), 1.0).interval(0, 0.5) == pytest.approx(stats.norm.interval(0.5, 3), rel=1e-5)

    def test_several_restrictions_on_a_parabola_give_the_wald_statistic(self):
        estimate = np.array([3.0, -1.0])
        hessian = np.array([[2.0, 1.0], [1.0, 3.0]])
        covariance = np.diag([4.0, 0.1])
        parameters = Parameters.stated({"a": 3.0, "b": -1.0}, None, ())

        def descend(start, penalize):
            def penalized(x):
                gap = x - estimate
                return penalize(x, Point(gap @ hessian @ gap / 2, hessian @ gap, hessian))

            return minimize(penalized, start, penalized(start), (parameters.lower, parameters.upper))

        profile = Profile(
            parameters=parameters,
            x=estimate,
            least=0.0,
            covariance=covariance,
            descend=descend,
            inverse_hessian=np.linalg.inv(hessian),
        )
        restrictions = ParameterFunction(("a", "b"), ("a", "b"), ()).of_restrictions({"a": 2, "b": 0})
        assert profile.test("Test", restrictions).statistic == pytest.approx(1 / 4 + 1 / 0.1, rel=1e-5)

    def test_only_a_bound_inside_the_interval_cuts_it(self):
        profile = profile_of(parabola(0.01), 0.01, {"b": (2.9, 3.21)})
        assert profile.interval(0, 0.05) == pytest.approx([2.9, 3 + 0.1 * Z])

    def test_a_slow_rise_is_followed_far_out(self):
        profile = profile_of(lambda gap: (math.log1p(gap**2) / 2, gap / (1 + gap**2)), 1.0)
        reach = math.sqrt(math.expm1(Z**2))
        assert profile.interval(0, 0.05) == pytest.approx([3 - reach, 3 + reach], rel=1e-5)

    def test_a_profile_that_levels_off_has_no_limits(self):
        profile = profile_of(lambda gap: (gap**2 / (2 + 2 * gap**2), gap / (1 + gap**2) ** 2), 1.0)
        assert profile.interval(0, 0.05) == [-math.inf, math.inf]

    def test_a_limit_is_unknown_where_the_model_fails(self):
        profile = profile_of(lambda gap: (gap**2 / 2, gap) if gap < 1.5 else None, 1.0)
        with pytest.warns(tc.ConvergenceWarning, match="could not be followed"):
            np.testing.assert_allclose(profile.interval(0, 0.05), [3 - Z, np.nan], rtol=1e-5)

    def test_an_inaccurate_criterion_gives_no_figure(self):
        profile = profile_of(parabola(1.0), 1.0, trusted=lambda found: found.x[0] < 4)
        assert "not accurate" in criterion_test(profile, 5).reason
        with pytest.warns(tc.ConvergenceWarning, match="could not be followed"):
            np.testing.assert_allclose(profile.interval(0, 0.05), [3 - Z, np.nan], rtol=1e-5)

    def test_a_lower_minimum_is_reported(self):
        profile = replace(profile_of(parabola(1.0), 1.0), least=10.0)
        assert "local optimum" in criterion_test(profile, 5.4).reason
        with pytest.raises(tc.InputError, match="local optimum"):
            profile.interval(0, 0.05)

    def test_a_criterion_that_is_not_convex_gives_no_figure(self):
        test = criterion_test(profile_of(parabola(1.0), 1.0, inverse_hessian=-np.eye(1)), 4)
        assert "not convex" in test.reason
        assert math.isnan(test.pvalue)
        assert math.isnan(test.critical_value())


class TestBesideABound:
    def test_the_other_errors_are_those_of_the_shorter_regression(self):
        x, noise = np.random.default_rng(0).normal(size=(2, 100))
        x += 2
        y = 1 - 0.5 * x + noise * x
        model = tc.Model("y = a + b * x", {"a": 0.0, "b": 0.5}, bounds={"b": (0, 1)})
        design = np.array([x**0, x])
        weight = np.linalg.inv(design @ design.T)
        with pytest.warns(tc.BoundaryWarning):
            fit = tc.gmm(model, {"x": x, "y": y}, instruments="x", method="one_step", weight=weight)
        assert fit.params["a"] == pytest.approx(y.mean())
        assert fit.bse["a"] == pytest.approx(y.std() / 10)

    def test_the_influence_of_a_likelihood_is_held_too(self):
        scores = np.random.default_rng(0).normal(size=(2, 50))
        hessian = np.array([[2.0, 1.0], [1.0, 3.0]])
        free, _ = from_scores(("a", "b"), np.zeros(2), -scores, hessian, None, LongRun(center=False))
        np.testing.assert_allclose(hessian @ free.covariance @ hessian, scores @ scores.T)
        held = free.beside_bounds(np.array([False, True]))
        np.testing.assert_allclose(held.influence.by_row[0], scores[0] / 2)
        assert held.covariance[0, 0] == pytest.approx(scores[0] @ scores[0] / 2**2)

    def test_an_efficient_estimate_has_its_conditional_variance(self):
        covariance = np.array([[4.0, 1.0], [1.0, 2.0]])
        held = Uncertainty(covariance).beside_bounds(np.array([False, True]))
        np.testing.assert_allclose(held.covariance, [[4 - 1 / 2, 0], [0, 2]])


def measures():
    """Two serially correlated measures of one mean."""
    x, y = lfilter([1, 0.7], [1], np.random.default_rng(0).normal(size=(2, 200)))
    return pd.DataFrame({"x": x + 0.2, "y": y, "group": np.arange(200) // 4})


def mean_of(term, data, given=None, **options):
    return tc.gmm(tc.Model(f"{term} = mu", {"mu": 0.0}, given=given), data, **options)


class TestHausman:
    @pytest.mark.parametrize("clustered", [False, True])
    def test_a_mean_against_that_of_a_subsample(self, clustered):
        data = measures()
        cov = tc.Cluster("group") if clustered else None
        whole = mean_of("x", data, cov=cov)
        part = mean_of("x", data.iloc[60:], cov=cov)
        x = data.x.to_numpy()
        differences = (x - x.mean()) / 200
        differences[60:] -= (x[60:] - x[60:].mean()) / 140
        if clustered:
            differences = differences.reshape(-1, 4).sum(axis=1)
        expected = (x.mean() - x[60:].mean()) ** 2 / (differences @ differences)
        assert whole.hausman_test(part).statistic == pytest.approx(expected)
        assert part.hausman_test(whole).statistic == pytest.approx(expected)

    def test_the_longer_overlap_of_the_two_is_allowed_for(self):
        data = measures()
        plain = mean_of("x(+2)", data)
        overlapping = mean_of("y(+2)", data, given=0)
        x = data.x.to_numpy()[-plain.nobs :]
        y = data.y.to_numpy()[-overlapping.nobs :]
        differences = (x - x.mean()) / len(x)
        differences[-len(y) :] -= (y - y.mean()) / len(y)
        variance = differences @ differences + 2 * differences[1:] @ differences[:-1]
        expected = (x.mean() - y.mean()) ** 2 / variance
        assert plain.hausman_test(overlapping).statistic == pytest.approx(expected)
        assert overlapping.hausman_test(plain).statistic == pytest.approx(expected)

    @pytest.mark.parametrize(
        ("first", "second"),
        [
            (None, tc.HAC()),
            (None, tc.Cluster("group")),
            (tc.HAC(bandwidth=3), tc.HAC(bandwidth=4)),
            (tc.Cluster("group"), tc.Cluster(np.arange(200) % 50)),
        ],
    )
    def test_different_covariances_are_refused(self, first, second):
        one = mean_of("x", measures(), cov=first)
        other = mean_of("y", measures(), cov=second)
        for left, right in [(one, other), (other, one)]:
            with pytest.raises(tc.InputError, match="same `cov`"):
                left.hausman_test(right)

    @pytest.mark.parametrize("case", ["values", "rows", "repeated labels"])
    def test_different_data_are_refused(self, case):
        data = measures()
        repeated = data.set_axis(data.group)
        first, second = {
            "values": (mean_of("x", data), mean_of("x", data + 1)),
            "rows": (mean_of("x", data.iloc[1:]), mean_of("y", data.iloc[:150])),
            "repeated labels": (mean_of("x", repeated), mean_of("y", repeated.iloc[:150])),
        }[case]
        with pytest.raises(tc.InputError, match="same data"):
            first.hausman_test(second)

    def test_fits_without_a_difference_to_test(self):
        fit = mean_of("x", measures())
        other = tc.gmm(tc.Model("y = nu", {"nu": 0.0}), measures())
        assert "share no free parameter" in fit.hausman_test(other).reason
        assert "agree to first order" in fit.hausman_test(mean_of("x", measures(), method="one_step")).reason

    def test_a_few_lost_rows_leave_efficient_fits_in_agreement(self):
        data = measures()
        assert "agree to first order" in mean_of("x", data).hausman_test(mean_of("x", data.iloc[2:])).reason
