import numpy as np
import pytest
from bases import series
from cases import (
    euler,
    euler_economy,
    log_var,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tiltcore as tc

LONG = euler_economy(np.random.default_rng(0), 4000)


@pytest.fixture(scope="module")
def likelihoods():
    return [tc.TiltedLikelihood(euler(), LONG, log_var(), interpolation=tolerance) for tolerance in (None, 1e-4)]


@settings(max_examples=20)
@given(beta=st.floats(0.9, 1.05), alpha=st.floats(0.2, 6), slope=st.floats(0.5, 0.8))
def test_interpolation_keeps_its_tolerance(likelihoods, beta, alpha, slope):
    point = {"beta": beta, "alpha": alpha, "c:c(-1)": slope}
    (exact, score), (value, approximate) = (each.loglike_and_score(point) for each in likelihoods)
    assert abs(value - exact) <= 1e-4
    np.testing.assert_allclose(approximate, score, rtol=1e-4, atol=1e-6 * np.abs(score).max())


@pytest.mark.parametrize("options", [{}, {"method": "joint", "kl_penalty": 1}])
def test_an_interpolated_fit_reports_its_error(options):
    exact, fit = (tc.tilt(euler(), LONG, log_var(), interpolation=tolerance, **options) for tolerance in (None, 1e-3))
    assert (exact.interpolation_error, 0 < fit.interpolation_error < 1e-3) == (0, True)
    assert (np.abs(fit.params - exact.params) < 1e-4 * exact.bse).all()
    np.testing.assert_allclose(fit.bse, exact.bse, rtol=1e-4)
    assert "degree" in str(fit.summary())


@pytest.mark.parametrize("equation", ["y(+1) = b + 0.3 * abs(y)", "y(+1) = b + 0.3 * indicator(y > 0)"])
def test_what_cannot_be_interpolated_is_projected(equation):
    model, data = tc.Model(equation, {"b": 0}), series(2000)
    exact, fit = (tc.tilt(model, data, tc.VAR("y"), interpolation=tolerance) for tolerance in (None, 1e-3))
    assert fit.llf == exact.llf
    assert "not used" in str(fit.summary())


@pytest.mark.parametrize(
    ("tolerance", "message"), [(True, "is a tolerance"), (0, "is a tolerance"), (1e-3, "depends on 5")]
)
def test_bad_interpolation(tolerance, message):
    model = tc.Model("y(+1) = b * y(-1) + g * w * k", {"b": 0})
    with pytest.raises(tc.InputError, match=message):
        tc.tilt(model, series(), tc.VAR("y"), interpolation=tolerance)


def test_a_short_sample_is_projected():
    assert tc.tilt(euler(), LONG[:40], log_var(), interpolation=1e-3).interpolation_error == 0


def test_rows_with_one_state_share_a_projection():
    cells = []

    def residual(p, data):
        cells.append(len(data["g"]))
        return data["g"] - p["b"] - p["j"] * data["d"]

    data, base, rule = series(), tc.Marginals({"g": stats.gamma}), tc.Quadrature(30)
    likelihood = tc.TiltedLikelihood(tc.Model(residual, {"b": 1.4, "j": 0.1}), data, base, integration=rule)
    cells.clear()
    value = likelihood.loglike()
    assert sorted(cells) == [2 * 30, len(data)]
    apart = tc.TiltedLikelihood(tc.Model("g = b + j * d + 0 * w", {"b": 1.4, "j": 0.1}), data, base, integration=rule)
    assert value == pytest.approx(apart.loglike())
    np.testing.assert_allclose(likelihood.loglike_and_score()[1], apart.loglike_and_score()[1], rtol=1e-5, atol=1e-5)
