import numpy as np
import pytest

from tiltcore.numerics.differences import (
    Differences,
    derivative_by_relative_effect,
    difference,
    jacobian_in_metric,
    jacobian_with_steps,
)

ANYWHERE = (-np.inf, np.inf)


def square(x):
    return x * x


# At x = 1 with step 0.25, second-order schemes are exact for a square, and first-order ones miss by the step.
@pytest.mark.parametrize(
    ("scheme", "bounds", "expected"),
    [
        ("second_order", ANYWHERE, 2.0),
        ("second_order", (1, 9), 2.0),
        ("second_order", (-9, 1), 2.0),
        ("second_order", (1, 1.3), None),
        ("central", ANYWHERE, 2.0),
        ("central", (1, 9), 2.25),
        ("central", (-9, 1), 1.75),
        ("central", (0.9, 1.1), None),
        ("forward", ANYWHERE, 2.25),
        ("forward", (-9, 1), 1.75),
    ],
)
def test_each_scheme_avoids_bounds_and_undefined_points(scheme, bounds, expected):
    def strict(x):
        assert bounds[0] <= x <= bounds[1]
        return square(x)

    def partial(x):
        return square(x) if bounds[0] <= x <= bounds[1] else None

    assert difference(strict, 1.0, 0.25, value=1.0, bounds=bounds, scheme=scheme) == expected
    assert difference(partial, 1.0, 0.25, value=1.0, bounds=ANYWHERE, scheme=scheme) == expected


def test_every_rule_for_steps_gives_the_jacobian_in_awkward_units():
    units = np.array([1e-6, 1e5])

    def function(x):
        a, b = x / units
        return np.array([np.exp(a) * b, a + b**3])

    x = units * [0.5, 2.0]
    value = function(x)
    exact = np.array([[2 * np.exp(0.5), np.exp(0.5)], [1, 12]]) / units
    limits = np.array([[0, 0], [np.inf, x[1]]])
    np.testing.assert_allclose(jacobian_with_steps(function, x, 1e-5 * units).T, exact, rtol=1e-8)
    np.testing.assert_allclose(jacobian_in_metric(function, x, value, np.diag(units**-2), limits), exact, rtol=1e-4)
    sized = [Differences(function, limits, 1e-4).sized(x, value, j, 1e-5 * units[j])[0] for j in range(2)]
    np.testing.assert_allclose(np.transpose(sized), exact, rtol=1e-6)


@pytest.mark.parametrize("x", [-1.0, 0.0, 0.5, 1.0, 2.0])
def test_residuals_have_a_derivative_inside_on_and_beyond_the_bounds(x):
    rows = np.array([[1.0, 2.0, 3.0]])
    found = derivative_by_relative_effect(lambda at: np.exp(at * rows), x, np.exp(x * rows), 0.0, 1.0)
    np.testing.assert_allclose(found, rows * np.exp(x * rows), rtol=1e-7)
