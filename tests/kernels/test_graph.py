"""The expression graph: its derivatives, its sharing, and its cost on expressions that reuse their parts."""

import pickle
import random
import time

import numpy as np
import pytest
import twins
from scipy import special

import tiltcore as tc
from tiltcore.compiler import graph
from tiltcore.compiler.derivatives import gradient
from tiltcore.compiler.programs import compile_graph, compile_program, padded, run_along
from tiltcore.conditional.indices import index_structure
from tiltcore.language import syntax
from tiltcore.language.parser import parse_expression
from tiltcore.language.syntax import Call, Column, Number, Parameter
from tiltcore.runtime.fingerprints import fingerprint

A = Parameter("a")
B = Parameter("b")
X = Column("x")
Y = Column("y")
# Each form is smooth, and of moderate size, wherever its two arguments are.
FORMS = [
    "{0} + {1} - 0.3 * a",
    "{0} - {1} + x",
    "{0} * {1} / 3",
    "a * b * x * y * {0} / (2 + {1}^2)",
    "exp({0} / 9) * exp(-{1} / 7)",
    "log(exp({0} / 9) * (2 + {1}^2))",
    "sqrt(2 + {0}^2) - {1}",
    "(1.5 + {0}^2)^normcdf({1}) / 2",
    "(exp({0} / 9) / x)^-a - {1}",
    "1 / (1 + exp({0} - {1}))",
    "(2 + {0}^2)^-2 * {1}",
]


def run(expressions, values, x, y=None):
    program = compile_program(tuple(expressions), scalars=(A, B), cells=(X, Y))
    columns = padded([np.array(x, dtype=float), np.array(x if y is None else y, dtype=float)], len(x))
    return run_along(program, np.array(values, dtype=float), columns, len(x))


def parse(text, *definitions):
    return parse_expression(text, ("a", "b"), definitions)


def complex_step(expression, leaves, leaf):
    """The derivative to rounding error, from the imaginary part of a plain evaluation."""
    operations = {**twins.OPERATIONS, "normcdf": lambda z: (1 + special.erf(z / np.sqrt(2))) / 2}
    values = {key: value + 0j for key, value in leaves.items()}
    values[leaf] += 1e-30j
    for part in syntax.walk([expression]):
        if isinstance(part, Number):
            values[part] = part.value
        elif isinstance(part, Call):
            values[part] = operations[part.operation](*(values[arg] for arg in part.args))
    return np.imag(values[expression]) / 1e-30


@pytest.mark.parametrize("seed", range(40))
def test_derivatives_of_shared_definitions_match_the_complex_step(seed):
    rng = random.Random(seed)
    names = ["a", "b", "x", "y"]
    definitions = []
    for step in range(7):
        definitions.append(f"d{step} := " + rng.choice(FORMS).format(names[-1], rng.choice(names)))
        names.append(f"d{step}")
    expression = parse("d6 + d5 * d3", *definitions)
    x, y = np.random.default_rng(seed).uniform(0.5, 1.5, (2, 5))
    leaves = {A: 0.83, B: 1.21, X: x, Y: y}

    first = [syntax.derivative(expression, leaf) for leaf in leaves]
    value, *derivatives = run([expression, *first], [0.83, 1.21], x, y)
    np.testing.assert_allclose(value, twins.evaluate(expression, leaves), rtol=1e-12, atol=1e-13)
    for leaf, computed in zip(leaves, derivatives, strict=True):
        np.testing.assert_allclose(computed, complex_step(expression, leaves, leaf), rtol=1e-11, atol=1e-13)


def test_reverse_mode_matches_a_closed_form():
    mean = graph.Node()
    variance = graph.Node()
    y = graph.Node()
    standard = (y - mean) / graph.call("sqrt", variance)
    logpdf = (graph.call("log", variance) + standard * standard) * -0.5 + graph.tanh(mean)
    program = compile_graph(gradient([(logpdf, 1.0)], [mean, variance]), [mean, variance], [y])
    data = np.linspace(-2, 3, 6)
    errors = data - 0.4
    expected = [errors / 1.7 + np.cosh(0.4) ** -2, (errors**2 / 1.7 - 1) / 3.4]
    np.testing.assert_allclose(run_along(program, np.array([0.4, 1.7]), padded([data], 6), 6), expected, rtol=1e-13)


def test_equal_subexpressions_are_one_node():
    x = graph.Node()
    assert graph.call("exp", 2 * x + 1) is graph.call("exp", 2 * x + 1)
    assert graph.call("exp", 2 * x + 1) is not graph.call("exp", 2 * graph.Node() + 1)


@pytest.mark.parametrize(
    ("text", "x", "y", "expected"),
    [
        ("sqrt(x * x - y * y)", 0.1, 0.1, 0.0),
        ("indicator(x / y = 1)", 49.0, 49.0, 1.0),
        ("exp(x) / exp(y)", 1000.0, 1000.0, 1.0),
        ("log(exp(x) * y)", 1000.0, 1.0, 1000.0),
        ("u - x + 0 * u^2", 1e20, 1.0, 3.0),
    ],
)
def test_folding_keeps_exact_results(text, x, y, expected):
    assert run([parse(text, "u := x + y + a")], [2, 0], [x], [y]).item() == expected


def doubling(start, steps):
    """An expression whose tree has 2^steps copies of its start."""
    for _ in range(steps):
        start = syntax.add(syntax.multiply(Number(0.25), start), syntax.multiply(A, start))
    return start


def test_no_traversal_is_exponential():
    started = time.process_time()
    expression = doubling(X, 60)
    assert expression == doubling(X, 60) == pickle.loads(pickle.dumps(expression))
    assert len({expression, doubling(X, 60), doubling(Y, 60)}) == 2
    assert syntax.graph_size([expression]) == 1 + 6 * 60
    assert syntax.columns_in([syntax.shifted(expression, 1)]) == (Column("x", 1),)
    assert len(repr(expression)) < 1000

    coefficient = syntax.linear_coefficient(expression, X)
    computed = run([expression, syntax.derivative(expression, A), coefficient], [0.8, 0], [2.0])
    np.testing.assert_allclose(computed[:, 0], [2 * 1.05**60, 120 * 1.05**59, 1.05**60], rtol=1e-12)
    assert time.process_time() - started < 2


@pytest.mark.parametrize("operation", ["exp", "normcdf"])
def test_indices_are_found_in_an_expression_that_doubles(operation):
    structure = index_structure((doubling(Call(operation, (X,)), 40),), (X,), ())
    assert len(structure.indices) == 1
    intercept = syntax.substitute(structure.intercepts[0], {structure.index_inputs[0]: X})
    expected = 1.05**40 * twins.OPERATIONS[operation](0.3)
    assert run([intercept], [0.8, 0], [0.3]).item() == pytest.approx(expected, rel=1e-12)


def test_a_dsge_model_with_definitions_that_double():
    definitions = ["d0 := x(-1)", *(f"d{k + 1} := d{k} / 2 + d{k} / 2" for k in range(25))]
    nested = tc.DSGE([*definitions, "x = rho * d25 + e"], {"rho": 0.5}, shocks={"e": 1.0})
    plain = tc.DSGE("x = rho * x(-1) + e", {"rho": 0.5}, shocks={"e": 1.0})
    np.testing.assert_allclose(nested.solve().simulate(5, rng=0), plain.solve().simulate(5, rng=0))


def test_24_euler_substeps_match_a_loop():
    steps = 24
    h = 0.25 / steps
    names = ["r(-1)", *(f"r{j}" for j in range(steps - 1)), "r"]
    shocks = [f"e{j}" for j in range(steps)]
    equations = [f"z{j} = e{j}" for j in range(steps)]
    for old, new, shock in zip(names, names[1:], shocks, strict=False):
        equations.append(f"{new} = {old} + k * (m - {old}) * {h} + s * sqrt(max({old}, 0) * {h}) * {shock}")
    simulator = tc.Simulator(equations, {"k": 0.2, "m": 5, "s": 0.6}, shocks=shocks, initial={"r": 5})
    simulated = simulator.simulate(10, burn_in=0, rng=0)

    rate = 5.0
    expected = []
    for draws in simulated[[f"z{j}" for j in range(steps)]].to_numpy():
        for draw in draws:
            rate += 0.2 * (5 - rate) * h + 0.6 * np.sqrt(max(rate, 0) * h) * draw
        expected.append(rate)
    np.testing.assert_allclose(simulated["r"], expected, rtol=1e-12)


def chain(steps):
    equations = ["y0 = e", *(f"y{j + 1} = y{j} * (1 - y{j} / 50)" for j in range(steps))]
    return tc.Simulator(equations, {}, shocks="e")


def test_the_deepest_simulator_runs_and_a_deeper_one_is_refused():
    simulated = chain(49).simulate(3, burn_in=0, rng=0)
    np.testing.assert_allclose(simulated["y49"], simulated["y48"] * (1 - simulated["y48"] / 50), rtol=1e-12)
    with pytest.raises(tc.InputError, match="limit of 200 levels"):
        chain(50)


def test_many_lags_of_a_large_definition_are_refused_quickly():
    large = "d := " + " + ".join(f"x{k}" for k in range(5000))
    started = time.process_time()
    with pytest.raises(tc.InputError, match="limit of 200,000"):
        tc.Model([large, " + ".join(f"d(-{k})" for k in range(1, 1000))], {})
    assert time.process_time() - started < 5


def test_too_many_distinct_terms_are_refused():
    with pytest.raises(tc.InputError, match="limit is 20,000"):
        tc.Model([" + ".join(f"{k}*x{j}" for k in range(4000)) for j in range(2)], {})


def test_a_model_keeps_the_fingerprint_that_checkpoints_hold():
    model = tc.Model("u := x + a; v := u * u; v(-1) + v = x(+1)", {"a": 1.0})
    assert fingerprint(model) == "8e81d1b98d338eeb"
