"""Compiled equations against a direct evaluation of their trees."""

import numpy as np
import pytest
import twins
from hypothesis import given, settings
from hypothesis import strategies as st

from tiltcore.compiler.programs import compile_program, padded, run_along
from tiltcore.language import syntax
from tiltcore.language.parser import parse_expression
from tiltcore.language.syntax import Column, Parameter

PARAMETERS, COLUMNS = (Parameter("a"), Parameter("b")), (Column("x"), Column("y"))
FORMS = [
    "({} + {})", "({} - {})", "({} * {})", "({} / (1 + ({})^2))", "exp(({} - {}) / 9)", "log(1 + ({} * {})^2)",
    "sqrt(2 + ({})^2) * {}", "(1.5 + ({})^2)^normcdf({})", "exp({} / 9)^a * {}", "log(exp({} / 9) * (2 + ({})^2))",
    "-({})^3 / 9 + {}", "(2 + ({})^2)^-2 - {}",
]  # fmt: skip
KINKED = ["min({}, {} + 0.123)", "max({} + 0.123, {})", "abs({} + 0.123) * {}", "indicator(x > 1) * {} + {}"]


def formulas(forms):
    def join(parts):
        return st.builds(str.format, st.sampled_from(forms), parts, parts)

    return st.recursive(st.sampled_from(["a", "b", "x", "y", "x", "y", "1", "0.7", "2"]), join, max_leaves=7)


def run(trees, values, data, threads=1):
    program = compile_program(tuple(trees), scalars=PARAMETERS, cells=COLUMNS)
    return run_along(program, np.asarray(values), padded(data, data.shape[1]), data.shape[1], threads)


@pytest.mark.usefixtures("instruction_set")
@settings(max_examples=120)
@given(st.lists(formulas(FORMS + KINKED), min_size=1, max_size=3), st.sampled_from([1, 7, 8, 300]))
def test_values_and_derivatives(texts, rows):
    trees = [parse_expression(text, ("a", "b")) for text in texts]
    data, point = np.random.default_rng(rows).uniform(0.5, 1.5, (2, rows)), {"a": 0.83, "b": 1.21}
    computed = run([*trees, *(syntax.derivative(trees[0], p) for p in PARAMETERS)], [0.83, 1.21], data)

    def direct(tree, at):
        leaves = {**dict(zip(COLUMNS, data, strict=True)), **{Parameter(name): x for name, x in at.items()}}
        return np.broadcast_to(twins.evaluate(tree, leaves), rows)

    np.testing.assert_allclose(computed[:-2], [direct(tree, point) for tree in trees], rtol=1e-12, atol=1e-13)
    slopes = twins.gradient(lambda at: direct(trees[0], at), point, {"a": 1e-6, "b": 1e-6})
    np.testing.assert_allclose(computed[-2:], slopes, rtol=1e-6, atol=1e-7)


def test_threads_change_no_bit():
    data, trees = np.random.default_rng(0).uniform(1, 2, (2, 100_003)), [parse_expression("a * x^b - y", ("a", "b"))]
    np.testing.assert_array_equal(run(trees, [0.5, 2.5], data, 1), run(trees, [0.5, 2.5], data, 2))


def test_power_of_zero_has_a_derivative_in_the_exponent():
    tree = syntax.derivative(parse_expression("x^a", ("a",)), Parameter("a"))
    np.testing.assert_allclose(run([tree], [1.5, 0.0], np.array([[0.0, 2.0], [0, 0]]))[0], [0, 2**1.5 * np.log(2)])


@pytest.mark.parametrize("text", ["(a * x)^0.5", "sqrt(max(a * x - 1, 0))", "1 / (1 + exp((a - x) / 1e-4))"])
def test_an_exact_zero_wins_in_the_chain_rule(text):
    tree = syntax.derivative(parse_expression(text, ("a",)), Parameter("a"))
    assert run([tree], [1.5, 0.0], np.zeros((2, 1))).item() == 0


def test_repeated_powers_compile_quickly():
    tree = parse_expression("(" * 12 + "x + x" + ")^64" * 12)
    with pytest.raises(ValueError, match="too large"):
        run([tree], [0.0, 0.0], np.ones((2, 1)))
