"""What a calibration can do as any other fit can, against linear algebra and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import tiltcore as tc
from tiltcore.inference.hypotheses import HypothesisTest

NAMES = ["m1", "m2", "m3", "m4"]
MOMENTS = pd.Series([1.1, 0.4, 1.7, 0.2], NAMES)
DESIGN = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0], [1.0, -2.0]])
SE = np.array([0.1, 0.2, 0.15, 0.3])
COV = np.outer(SE, SE) * 0.5 ** np.abs(np.subtract.outer(range(4), range(4)))
LINEAR = ["m1 = a", "m2 = b", "m3 = a + b", "m4 = a - 2 * b"]
START = {"a": 1.0, "b": 0.5}


def curved(p):
    return np.array([p["a"], p["b"], p["a"] * np.exp(p["b"]), p["a"] - 2 * p["b"]])


def least_distance(b):
    def distance(a):
        errors = MOMENTS.to_numpy() - curved({"a": a, "b": b})
        return errors @ np.linalg.solve(COV, errors)

    return optimize.minimize_scalar(distance).fun


def test_the_tables_are_the_parts_of_the_criterion():
    fit = tc.calibrate(LINEAR, MOMENTS, START, se=SE, weight=[7, 1, 2, 3])
    errors = MOMENTS - DESIGN @ fit.params
    pd.testing.assert_series_equal(fit.moments, errors)
    np.testing.assert_allclose(fit.jacobian, -DESIGN)
    np.testing.assert_allclose(fit.weight_matrix, np.diag([7, 1, 2, 3]))
    assert fit.local_minima.criterion.item() == pytest.approx(errors**2 @ [7, 1, 2, 3])
    assert fit.iterations >= 1
    assert fit.gradient.abs().max() < 1e-7


@pytest.mark.filterwarnings("ignore::tiltcore.ConvergenceWarning")
def test_the_gradient_at_given_estimates():
    fit = tc.calibrate(LINEAR, MOMENTS, START, cov=COV, weight=[7, 1, 2, 3], estimate=False)
    errors = MOMENTS.to_numpy() - DESIGN @ [1.0, 0.5]
    np.testing.assert_allclose(fit.gradient, -2 * (errors * [7, 1, 2, 3]) @ DESIGN)
    assert fit.iterations == 0
    assert "estimates were given" in fit.criterion_test("a = 1").reason


@pytest.mark.parametrize("scale", [1.0, 1e6])
def test_under_the_efficient_weight_the_test_is_the_rise_in_the_distance(scale):
    fit = tc.calibrate(curved, MOMENTS, START, cov=COV, weight=scale * np.linalg.inv(COV))
    least = optimize.minimize_scalar(least_distance, (0.2, 0.6)).fun
    assert fit.criterion_test("b = 0.7").statistic == pytest.approx(least_distance(0.7) - least, rel=1e-3)
    for limit in fit.profile_conf_int(params="b").loc["b"]:
        assert least_distance(limit) - least == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-3)


def test_under_another_weight_a_linear_model_gives_the_sandwich():
    fit = tc.calibrate(LINEAR, MOMENTS, START, cov=COV, weight=[7, 1, 2, 3])
    response = np.linalg.solve(DESIGN.T * [7, 1, 2, 3] @ DESIGN, DESIGN.T * [7, 1, 2, 3])
    covariance = response @ COV @ response.T
    gap = response @ MOMENTS - [1.0, 0.7]
    test = fit.criterion_test({"a": 1.0, "b": 0.7})
    assert test.statistic == pytest.approx(gap @ np.linalg.solve(covariance, gap), rel=1e-5)
    margins = np.outer(np.sqrt(covariance.diagonal()), stats.norm.ppf([0.025, 0.975]))
    np.testing.assert_allclose(fit.profile_conf_int(), (response @ MOMENTS)[:, None] + margins, rtol=1e-4)


@pytest.mark.parametrize(
    "known", [{"se": SE}, {"cov": COV}, {"se": [0.1, 0.2, 0.15, 0], "weight": [7, 1, 2, 3]}], ids=["se", "cov", "exact"]
)
def test_beside_a_bound_the_errors_are_those_with_it_fixed(known):
    with pytest.warns(tc.BoundaryWarning):
        bounded = tc.calibrate(curved, MOMENTS, {"a": 1, "b": 0.1}, bounds={"b": (None, 0.2)}, **known)
    fixed = tc.calibrate(curved, MOMENTS, {"a": 1, "b": 0.2}, fixed=["b"], **known)
    np.testing.assert_allclose(bounded.standard_errors.loc["a"], fixed.standard_errors.loc["a"], rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(bounded.sensitivity().loc["a"], fixed.sensitivity().loc["a"], atol=1e-6)


def test_what_a_calibration_cannot_do_says_why():
    fit = tc.calibrate(LINEAR, MOMENTS, START, se=SE)
    assert "whole covariance" in fit.criterion_test("a = 1").reason
    with pytest.raises(tc.InputError, match=r"whole covariance.*joint_test"):
        fit.profile_conf_int()
    for call in (fit.bootstrap, lambda: fit.hausman_test(fit), lambda: fit.residuals):
        with pytest.raises(tc.InputError, match="not the rows of data"):
            call()
    with pytest.raises(tc.InputError, match="not on the scale of a likelihood"):
        tc.mcmc(fit)
    exact = tc.calibrate(LINEAR, MOMENTS, START, se=[0.1, 0.2, 0.15, 0], corr=0)
    assert "matched exactly" in exact.criterion_test("a = 1").reason


@pytest.mark.parametrize(
    "index",
    [pd.MultiIndex.from_product([["y", "c"], [0, 1]]), pd.period_range("2000Q1", periods=4, freq="Q")],
    ids=["tuples", "periods"],
)
def test_a_file_keeps_the_tables(index, tmp_path):
    fit = tc.calibrate(curved, MOMENTS.set_axis(index), START, se=SE)
    fit.save(tmp_path / "fit.tilt")
    loaded = tc.load(tmp_path / "fit.tilt")
    np.testing.assert_allclose(loaded.weight_matrix, np.diag(SE**-2))
    assert list(map(str, loaded.weight_matrix.columns)) == list(map(str, index))
    assert loaded.iterations == fit.iterations


def test_worst_case_tests_are_hypothesis_tests():
    fit = tc.calibrate(LINEAR, MOMENTS, START, se=SE)
    for method, name in [("trace", "Joint test"), ("bonferroni", "Bonferroni test")]:
        test = fit.joint_test({"a": 0.5, "b": 0.5}, method=method)
        assert isinstance(test, HypothesisTest)
        assert (test.name, test.reason, test.df) == (name, None, 2)
        assert repr(test).startswith(f"{name} of ")
