"""The vector exp, log, power and normal cdf, in units in the last place."""

import mpmath
import numpy as np
import pytest

from tiltcore.compiler.programs import compile_program, padded, run_along
from tiltcore.language.syntax import Call, Column

pytestmark = pytest.mark.usefixtures("instruction_set")
SPECIAL = np.array(
    [0.0, -0.0, 1.0, -1.0, -2.0, 5e-324, 1e-310, 1e308, -1e308, np.inf, -np.inf, np.nan, 709.7, 710, -745]
)


def apply(operation, *args):
    columns = (Column("a"), Column("b"))[: len(args)]
    program = compile_program((Call(operation, columns),), cells=columns)
    return run_along(program, np.empty(0), padded(args, len(args[0])), len(args[0]))[0]


def worst_ulps(computed, exact, *args):
    with mpmath.workdps(40):
        truths = [exact(*map(mpmath.mpf, row)) for row in zip(*args, strict=True)]
        return max(abs(float((x - t) / np.spacing(abs(float(t))))) for x, t in zip(computed, truths, strict=True))


def test_exp():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-745, 709.7, 3000), rng.normal(size=3000), 1e-9 * rng.normal(size=100)])
    assert worst_ulps(apply("exp", x), mpmath.exp, x) < 1.5


def test_log():
    rng = np.random.default_rng(1)
    x = np.concatenate(
        [np.exp(rng.uniform(-744, 709, 3000)), rng.uniform(0.5, 2, 3000), 1 + 1e-8 * rng.normal(size=100)]
    )
    assert worst_ulps(apply("log", x), mpmath.log, x) < 1.5


def test_normal_cdf():
    rng = np.random.default_rng(2)
    x = np.concatenate([rng.uniform(-37, 9, 1500), rng.normal(size=1500)])
    assert worst_ulps(apply("normcdf", x), mpmath.ncdf, x) < 8


def test_power():
    rng = np.random.default_rng(3)
    x, y = rng.uniform(0.5, 2, 2000), rng.uniform(-5, 5, 2000)
    assert worst_ulps(apply("power", x, y), mpmath.power, x, y) < 8


@pytest.mark.parametrize(("name", "twin"), [("exp", np.exp), ("log", np.log), ("sqrt", np.sqrt), ("abs", np.abs)])
def test_special_values(name, twin):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(apply(name, SPECIAL), twin(SPECIAL), rtol=1e-15)


def test_power_of_zero_and_negative_numbers():
    x, y = np.array([0.0, 0.0, 0.0, -2.0, -2.0, -2.0]), np.array([0.0, 1.5, -1.0, 2.0, 3.0, 0.5])
    np.testing.assert_array_equal(apply("power", x, y), [1, 0, np.inf, 4, -8, np.nan])


def test_normal_cdf_limits():
    np.testing.assert_array_equal(apply("normcdf", np.array([-np.inf, -50, 50, np.inf, np.nan])), [0, 0, 1, 1, np.nan])


@pytest.mark.parametrize("name", ["min", "max", "less", "less_equal"])
def test_comparisons_keep_nan(name):
    assert np.isnan(apply(name, np.array([np.nan, 1.0]), np.array([1.0, np.nan]))).all()


def test_subnormals_survive_the_import():
    assert np.array([5e-324]) * 2 > 0
