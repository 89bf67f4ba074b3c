import numpy as np
import pytest
import statsmodels.api as sm
from bases import series
from scipy import optimize

import tiltcore as tc

SLACK = tc.Model("normcdf(y) >= -1", {})
AR2 = tc.VAR("y", lags=2)
Y = series().y.to_numpy()
LAGS = np.column_stack([np.ones(len(Y) - 2), Y[1:-1], Y[:-2]])


def test_a_fixed_value_gives_the_smaller_regression():
    fit = tc.tilt(SLACK, series(), AR2.restricted({"y:y(-2)": 0}))
    small, large = (sm.OLS(Y[2:], z).fit(cov_type="HC0") for z in (LAGS[:, :2], LAGS))
    base = fit.base_fit()
    np.testing.assert_allclose(base.params[:2], small.params, rtol=1e-7)
    np.testing.assert_allclose(base.bse[:2], small.bse, rtol=1e-5)
    assert np.isnan(base.bse["y:y(-2)"])
    assert "fixed" in str(base.summary())
    assert (fit.restriction_test().statistic, fit.restriction_test().df) == (pytest.approx(large.tvalues[2] ** 2), 1)
    assert "y:y(-2) = 0" in str(fit.summary())


@pytest.mark.parametrize(
    "restriction", ["`y:y(-2)` = -`y:y(-1)`^2 / 4", lambda p: p["y:y(-2)"] + p["y:y(-1)"] ** 2 / 4]
)
def test_a_double_root_is_nonlinear_least_squares(restriction):
    fit = tc.tilt(SLACK, series(), AR2.restricted(restriction))
    best = optimize.least_squares(lambda x: Y[2:] - LAGS @ [*x, -(x[1] ** 2) / 4], [0, 0.5], xtol=1e-14, ftol=1e-14)
    base, slope = fit.base_fit(), best.x[1]
    np.testing.assert_allclose(base.params[:3], [*best.x, -(slope**2) / 4], rtol=1e-6)
    hessian = best.jac.T @ best.jac + np.diag([0, best.fun @ LAGS[:, 2] / 2])
    shares = np.linalg.solve(hessian, best.jac.T * best.fun)
    chain = np.array([[1, 0], [0, 1], [0, -slope / 2]])
    np.testing.assert_allclose(base.cov_params().iloc[:3, :3], chain @ shares @ shares.T @ chain.T, rtol=1e-3)
    free = sm.OLS(Y[2:], LAGS).fit(cov_type="HC0")
    gradient = np.array([0, free.params[1] / 2, 1])
    wald = (free.params[2] + free.params[1] ** 2 / 4) ** 2 / (gradient @ free.cov_params() @ gradient)
    assert fit.restriction_test().statistic == pytest.approx(wald)


def test_restrictions_far_from_the_estimate_are_reached():
    base = tc.VAR(["y", "w"], lags=0).restricted({"cov(y,y)": 1e-3}).restricted("`cov(w,w)` = 1e-2 * `cov(y,y)`")
    assert tc.tilt(SLACK, series(), base).base_params["cov(w,w)"] == pytest.approx(1e-5)


def test_the_likelihood_takes_free_parameters_only():
    likelihood = tc.TiltedLikelihood(SLACK, series(), AR2.restricted({"y:const": 0.2}))
    assert likelihood.loglike(likelihood.base_params) == likelihood.loglike()
    assert "y:const" not in likelihood.loglike_and_score()[1]
    with pytest.raises(tc.InputError, match="not free"):
        likelihood.loglike({"y:const": 0.3})


def test_without_restrictions_the_test_says_so():
    assert tc.tilt(SLACK, series(), AR2).restriction_test().reason == "it has none"


@pytest.mark.parametrize(
    ("restrictions", "message"),
    [
        ({"y:cnst": 0}, "Did you mean 'y:const'"),
        ({"cov(y,y)": -1}, "no valid base"),
        (["`y:const` = 1", "`y:const` = 2"], "repeat or contradict"),
        ("`y:const` >= 0", "must be equalities"),
        ("`y:const`^2 = -1", "no valid base|repeat or contradict"),
    ],
)
def test_bad_restrictions(restrictions, message):
    with pytest.raises(tc.InputError, match=message):
        tc.tilt(SLACK, series(), AR2.restricted(restrictions))
