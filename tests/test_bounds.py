"""What follows from a fit with an estimate on a bound, against the fit with that parameter fixed."""

import numpy as np
import pytest

import tiltcore as tc

x, w, u = np.random.default_rng(0).normal(size=(3, 400))
DATA = {"x": 10 + x, "w": w, "y": 1 + 0.5 * x + 0.3 * w + u}
START = {"a": 0.0, "b": 0.0, "c": 0.0}
ESTIMATORS = {
    "gmm": lambda model: tc.gmm(model, DATA, instruments=["x", "w"], method="one_step"),
    "tilt": lambda model: tc.tilt(model, DATA, tc.VAR("y", lags=0, exog=["x", "w"])),
}


def bounded_and_fixed(estimator):
    with pytest.warns(tc.BoundaryWarning):
        bounded = ESTIMATORS[estimator](tc.Model("y = a + b * x + c * w", START, bounds={"b": (None, 0.4)}))
    return bounded, ESTIMATORS[estimator](tc.Model("y = a + b * x + c * w", START, fixed={"b": 0.4}))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_functions_take_the_bound_as_fixed(estimator, tmp_path):
    bounded, fixed = bounded_and_fixed(estimator)
    bounded.save(tmp_path / "fit.tilt")
    for fit in (bounded, tc.load(tmp_path / "fit.tilt")):
        np.testing.assert_allclose(fit.transform("a + 10 * b").bse, fixed.transform("a + 10 * b").bse, rtol=1e-4)
        assert fit.wald_test("b = 0").statistic == pytest.approx(fit.tvalues["b"] ** 2)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_chain_keeps_the_correlation_with_the_bounded_parameter(estimator):
    """With x near 10 the intercept and the slope are almost perfectly correlated, whatever the bound."""
    bounded = bounded_and_fixed(estimator)[0]
    with pytest.warns(tc.SamplingWarning):
        posterior = tc.mcmc(bounded, draws=1500, chains=2, rng=0)
    assert any("on a bound" in message for message in posterior.warnings)
    covariance = posterior.cov_params()
    assert covariance.loc["a", "b"] / covariance.loc["b", "b"] == pytest.approx(-10, rel=0.15)


def test_the_estimates_of_a_fit_with_a_fixed_parameter_serve_as_a_start():
    model = tc.Model("y = a + b * x + c * w", START, fixed={"b": 0.4})
    fit = tc.gmm(model, DATA, instruments=["x", "w"])
    assert tc.gmm(model, DATA, instruments=["x", "w"], starts=[fit.params]).params["a"] == pytest.approx(
        fit.params["a"]
    )
    with pytest.raises(tc.InputError, match=r"'b' is no free parameter: it is fixed at 0\.4"):
        tc.gmm(model, DATA, instruments=["x", "w"], starts=[{"b": 1.0}])
