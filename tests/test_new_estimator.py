"""The estimator that the manual adds in one file, against statsmodels."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import tiltcore as tc

PAGE = Path(__file__).parents[1] / "docs" / "new-estimator.md"
x, z, u = np.random.default_rng(0).normal(size=(3, 300))
DATA = pd.DataFrame({"x": x, "z": z + x, "y": 1 + 0.5 * x + u * (1 + x**2) ** 0.5})
START = {"a": 0.0, "b": 0.0, "c": 1.0}


@pytest.fixture(scope="module")
def least_squares():
    namespace = {}
    exec(re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)[0], namespace)
    return namespace["least_squares"]


def regression(columns, **options):
    return sm.OLS(DATA["y"], sm.add_constant(DATA[columns])).fit(**options)


@pytest.mark.parametrize(
    ("cov", "options"),
    [
        (None, {"cov_type": "HC0"}),
        (tc.HAC(bandwidth=4), {"cov_type": "HAC", "cov_kwds": {"maxlags": 3, "use_correction": False}}),
    ],
)
def test_it_is_least_squares(least_squares, cov, options):
    fit = least_squares(tc.Model("y = a + b * x + c * z", START), DATA, cov=cov, starts=[{"b": 5.0}])
    theirs = regression(["x", "z"], **options)
    np.testing.assert_allclose(fit.params, theirs.params, rtol=1e-7)
    np.testing.assert_allclose(fit.bse, theirs.bse, rtol=1e-6)
    np.testing.assert_allclose(fit.residuals["residual"], theirs.resid, atol=1e-7)
    # On a quadratic objective the scaled criterion test is Wald's, and profile intervals are the normal ones.
    assert fit.criterion_test("b = 0").statistic == pytest.approx(theirs.tvalues["x"] ** 2, rel=1e-5)
    np.testing.assert_allclose(fit.profile_conf_int(), theirs.conf_int(), atol=1e-5)
    assert fit.local_minima["searches"].tolist() == [2]
    assert np.abs(fit.gradient).max() < 1e-6


def test_beside_a_bound_the_other_errors_hold_it(least_squares):
    with pytest.warns(tc.BoundaryWarning, match="'c'"):
        fit = least_squares(tc.Model("y = a + b * x + c * z", START, bounds={"c": (0.3, None)}), DATA)
    theirs = sm.OLS(DATA["y"] - 0.3 * DATA["z"], sm.add_constant(DATA["x"])).fit(cov_type="HC0")
    np.testing.assert_allclose(fit.params[["a", "b"]], theirs.params, rtol=1e-7)
    np.testing.assert_allclose(fit.bse[["a", "b"]], theirs.bse, rtol=1e-5)


def test_it_can_be_bootstrapped_and_saved_and_says_what_it_lacks(least_squares, tmp_path):
    fit = least_squares(tc.Model("y = a + b * x + c * z", START), DATA)
    np.testing.assert_allclose(fit.bootstrap(reps=200, rng=0).bse, fit.bse, rtol=0.2)
    fit.save(tmp_path / "fit.tilt")
    pd.testing.assert_frame_equal(tc.load(tmp_path / "fit.tilt").residuals, fit.residuals)
    with pytest.raises(tc.InputError, match="no moments, Jacobian or weight matrix, since"):
        _ = fit.weight_matrix
