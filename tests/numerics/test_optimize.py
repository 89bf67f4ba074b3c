import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from tiltcore.numerics.optimize import Point, minimize
from tiltcore.numerics.rank import inverse_root


def rosenbrock(units):
    def objective(scaled):
        x = scaled / units
        residuals, jacobian = (
            np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]),
            np.array([[-20 * x[0], 10], [-1, 0]]) / units,
        )
        return Point(residuals @ residuals / 2, jacobian.T @ residuals, jacobian.T @ jacobian)

    return objective


def run(objective, start, lower=-np.inf, upper=np.inf, **options):
    start = np.asarray(start, dtype=float)
    return minimize(objective, start, objective(start), (start * 0 + lower, start * 0 + upper), **options)


@pytest.mark.parametrize("units", [(1, 1), (1e-9, 1e7)])
def test_a_curved_valley_in_any_units(units):
    found = run(rosenbrock(np.array(units)), np.array([-1.2, 1]) * units)
    assert found.converged
    np.testing.assert_allclose(found.x / units, 1, atol=1e-6)


@given(st.integers(0, 10_000))
def test_bounds_against_scipy_and_never_left(seed):
    rng = np.random.default_rng(seed)
    design, target = rng.normal(size=(30, 4)) @ (np.eye(4) + 0.6), rng.poisson(3, 30)

    def objective(x):
        assert (np.abs(x) <= 0.1).all()
        rate = np.exp(design @ x)
        return Point((rate - target * (design @ x)).sum(), (rate - target) @ design, design.T @ design)

    found = run(objective, np.zeros(4), -0.1, 0.1)
    peer = optimize.minimize(lambda x: objective(x)[:2], np.zeros(4), jac=True, bounds=[(-0.1, 0.1)] * 4, tol=1e-14)
    assert found.converged
    np.testing.assert_allclose(found.x, peer.x, atol=1e-5)
    np.testing.assert_array_equal(found.at_bound, np.abs(peer.x) == 0.1)


def test_rejected_points_are_stepped_around():
    def objective(x):
        return Point(x[0] - np.log(x[0]), 1 - 1 / x, np.array([[1e-3]])) if x[0] > 0 else None

    assert run(objective, [30.0]).x[0] == pytest.approx(1, abs=1e-6)


def test_running_out_of_iterations_is_reported():
    assert "2 iterations" in run(rosenbrock(np.ones(2)), [-1.2, 1], max_iterations=2).failure


@given(st.integers(0, 10_000), st.integers(1, 12))
def test_the_inverse_cholesky_kernel(seed, size):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-9, 9, size)
    correlation = np.corrcoef(rng.normal(size=(size, 40))).reshape(size, size)
    expected = np.linalg.inv(np.linalg.cholesky(correlation))
    np.testing.assert_allclose(inverse_root(correlation * units * units[:, None]) * units, expected, atol=1e-12)
    assert inverse_root(np.ones((size + 1, size + 1))) is None
