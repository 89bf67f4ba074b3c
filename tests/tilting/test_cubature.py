"""Adapted cubature, against product rules over every shock, which know nothing of the equations' form."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import twins
from cases import tolerates_base_check
from hypothesis import given, settings
from hypothesis import strategies as st

import tiltcore as tc
from tiltcore.conditional.indices import index_structure
from tiltcore.language.syntax import Call, Column, Number, Parameter
from tiltcore.numerics.cubature import Cubature, degree_five


@functools.cache
def economy(rows=60):
    """Growth c and returns R and S are positive, with logs x, y and z. Their variance changes, and they predict."""
    rng = np.random.default_rng(1)
    root = np.array([[1.0, 0, 0], [0.4, 0.9, 0], [0.3, 0.3, 0.9]]) * 0.05
    logs = np.zeros((rows + 20, 3))
    shock = np.zeros(3)
    for t in range(1, len(logs)):
        shock = np.sqrt(0.6 + 0.4 * shock**2) * rng.normal(size=3)
        logs[t] = 0.01 + np.array([0.6, 0.8, 0.8]) * logs[t - 1, 0] + root @ shock
    return pd.DataFrame(np.hstack([logs, np.exp(logs)])[20:], columns=["x", "y", "z", "c", "R", "S"])


def route_of(likelihood):
    structure = likelihood._evaluator.problem.conditions.index_model.structure
    if structure.lognormal_scales:
        return "log-normal"
    if structure.has_discount_factor:
        return "linear factor" if structure.has_linear_discount_factor else "nonlinear factor"
    if not structure.indices:
        return "linear"
    return "general and linear" if structure.linear_terms else "general"


class Case(NamedTuple):
    route: str
    equations: str | list
    base: object
    params: dict = {"a": 0.99, "b": 1.2}  # noqa: RUF012
    given: int | None = None
    order: int = 12  # of the product rule
    level: int = 1
    tolerance: float = 1e-6

    def model(self):
        return tc.Model(self.equations, self.params, given=self.given)


def for_each_asset(equation, assets=("R", "S")):
    return [equation.format(asset) for asset in assets]


def garch(variables, **options):
    """Its dynamics are fixed inside their bounds, where so short a sample would not put them."""
    dynamics = {f"var({name}):garch": 0.3 for name in variables} | {f"var({name}):arch": 0.2 for name in variables}
    return tc.GARCH(variables, lags=1, **options).restricted(dynamics)


def student(variables, **options):
    """A low cap on the scale keeps a log-normal tilt off the far tail, where no two rules agree."""
    return tc.VAR(variables, errors="t", max_scale=2, **options)


LOGS = tc.VAR(["c", "R", "S"], log=True)
LEVELS = tc.VAR(["x", "y", "z"])
MIXED = tc.VAR(["c", "y", "z"], log="c")
EULER = "a * c(+1)^-b * {}(+1) = 1"
LINEAR = ["y(+1) = a - 1 + b * x(+1)", "z(+1) = b * x(+1) + 0.1 * a * y"]
LINEAR_FACTOR = for_each_asset("(a - b * x(+1)) * (1 + {}(+1)) = 1", "yz")
POWER_FACTOR = for_each_asset("a * c(+1)^-b * (1 + {}(+1)) = 1", "yz")
BOUNDED = "normcdf(5 * y(+1)) + normcdf(-5 * b * x(+1)) = a"
CASES = {
    "linear": Case("linear", LINEAR, LEVELS),
    "linear, varying coefficients": Case("linear", "c * y(+1) = a - 1 + b * R * x(+1)", tc.VAR(["x", "y"])),
    "linear, GARCH": Case("linear", LINEAR[0], garch(["x", "y"])),
    "linear in logs": Case("linear", "log(a * R(+1) / c(+1)^b) = 0", tc.VAR(["c", "R"], log=True)),
    "log-normal, one asset": Case("log-normal", EULER.format("R"), LOGS),
    "log-normal, shared": Case("log-normal", for_each_asset(EULER), LOGS),
    "log-normal, varying scale": Case("log-normal", for_each_asset("a * c(+1)^-b * {}(+1) = c^0.1"), LOGS),
    "log-normal, GARCH": Case("log-normal", for_each_asset(EULER), garch(["c", "R", "S"], log=True)),
    "linear factor": Case("linear factor", LINEAR_FACTOR, LEVELS),
    "linear factor, GARCH": Case("linear factor", LINEAR_FACTOR, garch(["x", "y", "z"])),
    "nonlinear factor": Case("nonlinear factor", POWER_FACTOR, MIXED),
    "excess returns": Case("nonlinear factor", for_each_asset("c(+1)^-b * ({}(+1) + a - 1) = 0", "yz"), MIXED),
    "general": Case("general", BOUNDED, LEVELS),
    "general, GARCH": Case("general", BOUNDED, garch(["x", "y"]), order=20),
    "general and linear": Case("general and linear", ["y(+1) = a - 1 + b * x(+1) + x(+1)^2", LINEAR[1]], LEVELS),
    "Student-t, linear": Case("linear", LINEAR[0], student(["x", "y"]), order=24, level=2),
    "Student-t, log-normal": Case("log-normal", EULER.format("R"), student(["c", "R"], log=True), order=24, level=2),
    "Student-t, factor": Case("linear factor", LINEAR_FACTOR[0], student(["x", "y"]), order=24, level=2),
    "Student-t, general": Case("general", BOUNDED, student(["x", "y"]), order=24, level=2),
    "block, linear": Case("linear", "y(+1) = a - 1 + b * x(+1) + 0.1 * y", tc.VAR(["x", "y"]), given=-1, order=6),
    "block, log-normal": Case("log-normal", "a * (c(+1) * c(+2))^b = c", tc.VAR("c", log=True), order=20),
    "block, general": Case("general", "normcdf(5 * x(+2)) + normcdf(b * x(+1)) = a + x", tc.VAR("x"), order=20),
}


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_every_score(name):
    case = CASES[name]
    adapted = tc.TiltedLikelihood(case.model(), economy(), case.base, integration=Cubature(case.level))
    product = tc.TiltedLikelihood(case.model(), economy(), case.base, integration=tc.Quadrature(case.order))
    assert route_of(adapted) == case.route
    value, scores = adapted.loglike_and_score()
    expected_value, expected_scores = product.loglike_and_score()
    assert list(scores.index) == list(expected_scores.index)
    assert value == adapted.loglike()
    assert value == pytest.approx(expected_value, abs=case.tolerance)
    np.testing.assert_allclose(scores, expected_scores, rtol=case.tolerance, atol=10 * case.tolerance)


@tolerates_base_check
@pytest.mark.filterwarnings("ignore:Identification of:tiltcore.IdentificationWarning")
@pytest.mark.parametrize(
    "options", [{}, {"kl_penalty": 0.5}, {"method": "joint", "kl_penalty": 1}], ids=["two-step", "penalty", "joint"]
)
@pytest.mark.parametrize(
    ("equation", "base"),
    [
        (LINEAR[0], tc.VAR(["x", "y"])),
        (EULER.format("R"), tc.VAR(["c", "R"], log=True)),
        (LINEAR_FACTOR[0], tc.VAR(["x", "y"])),
        (POWER_FACTOR[0], tc.VAR(["c", "y"], log="c")),
        (BOUNDED, tc.VAR(["x", "y"])),
    ],
    ids=["linear", "log-normal", "linear factor", "nonlinear factor", "general"],
)
def test_fits_agree_with_those_on_a_product_rule(equation, base, options):
    model = tc.Model(equation, {"a": 0.99, "b": 1.2})
    adapted = tc.tilt(model, economy(120), base, integration=Cubature(1), **options)
    product = tc.tilt(model, economy(120), base, integration=tc.Quadrature(20), **options)
    assert adapted.converged
    assert adapted.llf == pytest.approx(product.llf, abs=1e-4)
    np.testing.assert_allclose((adapted.params - product.params) / product.bse, 0, atol=1e-4)
    np.testing.assert_allclose(adapted.bse, product.bse, rtol=1e-3)
    np.testing.assert_allclose(adapted.base_params, product.base_params, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(adapted.kl, product.kl, atol=1e-5)
    np.testing.assert_allclose(adapted.multipliers, product.multipliers, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(("level", "tolerance"), [(0, 1e-3), (1, 1e-3), (2, 2e-3)])
def test_many_directions(level, tolerance):
    """Four indices take the symmetric rules. The product rule has 1,296 nodes."""
    rng = np.random.default_rng(0)
    names = ["A", "B", "C", "D"]
    data = pd.DataFrame(np.exp(0.01 + 0.04 * rng.normal(size=(60, 4)) + 0.02 * rng.normal(size=(60, 1))), columns=names)
    model = tc.Model(for_each_asset("a * {}(+1)^b = 1", names), {"a": 0.99, "b": 0.8})
    base = tc.VAR(names, log=True)
    value, scores = tc.TiltedLikelihood(model, data, base, integration=Cubature(level)).loglike_and_score()
    expected = tc.TiltedLikelihood(model, data, base, integration=tc.Quadrature(6)).loglike_and_score()
    assert value == pytest.approx(expected[0], abs=tolerance)
    assert np.linalg.norm(scores - expected[1]) < tolerance * np.linalg.norm(expected[1])


@pytest.mark.parametrize(
    ("equation", "base"),
    [
        ("y(+1) >= a + b * x", LEVELS),
        ("abs(y(+1)) = a * b / 20", LEVELS),
        ("y(+1) = a + b * x", tc.SNP("y", lags=1)),
        (lambda p, data: data["y(+1)"] - p["a"] - p["b"] * data["x"], LEVELS),
    ],
    ids=["inequality", "kink", "another base", "function"],
)
def test_cubature_is_refused_where_it_does_not_apply(equation, base):
    with pytest.raises(tc.InputError, match=r"needs smooth equations.*Leave out integration="):
        tc.TiltedLikelihood(tc.Model(equation, {"a": 1, "b": 1}), economy(), base, integration=Cubature())


@pytest.mark.parametrize("level", [-2, 0.5, 99, "fine"])
def test_bad_levels(level):
    with pytest.raises(tc.InputError, match="level"):
        Cubature(level)


def largest_error(nodes, degree):
    """Over the monomials of exactly that degree, against the moments of independent standard normals."""
    errors = []
    for factors in itertools.combinations_with_replacement(range(len(nodes.shocks)), degree):
        powers = np.bincount(np.array(factors, dtype=int))
        exact = math.prod(0 if power % 2 else math.prod(range(power - 1, 0, -2)) for power in powers)
        errors.append(abs(nodes.shocks[list(factors)].prod(axis=0) @ nodes.weights - exact) / max(exact, 1))
    return max(errors)


@pytest.mark.parametrize("directions", [4, 5, 8])
@pytest.mark.parametrize(("level", "degree"), [(-1, 3), (0, 5), (1, 5), (2, 3)])
def test_a_symmetric_rule_has_its_degree_and_no_more(directions, level, degree):
    nodes = Cubature(level).nodes(directions)
    assert max(largest_error(nodes, lower) for lower in range(degree + 1)) < 1e-11
    assert largest_error(nodes, degree + 1) > 1e-5


@pytest.mark.parametrize("directions", [1, 2, 3])
def test_rules_for_few_directions(directions):
    assert max(largest_error(Cubature().nodes(directions), degree) for degree in range(12)) < 1e-9
    assert max(largest_error(degree_five(directions), degree) for degree in range(6)) < 1e-12


# x and y are normal, c and R are log-normal, and the other leaves are known.
DRAWN = (Column("x", 1), Column("y", 1), Column("c", 1), Column("R", 1))
POSITIVE = ("c", "R")
KNOWN = (Parameter("a"), Parameter("b"), Column("c"), Column("k"))


def call(operation):
    return lambda *arguments: Call(operation, arguments)


def calls(operation, *arguments):
    return st.builds(call(operation), *arguments)


EXPONENTS = st.sampled_from([Number(-1.0), Number(2.0), Number(0.5), Number(-1.5), Parameter("a")])
POSITIVE_TREES = st.recursive(
    st.sampled_from([*DRAWN[2:], *KNOWN, Number(1.0), Number(0.7), *(Call("exp", (x,)) for x in DRAWN[:2])]),
    lambda trees: (
        calls("multiply", trees, trees)
        | calls("power", trees, EXPONENTS)
        | calls("sqrt", trees)
        | calls("add", trees, trees)
    ),
    max_leaves=4,
)
TREES = st.recursive(
    st.sampled_from([*DRAWN, *KNOWN, Number(-1.0), Number(0.0)]) | POSITIVE_TREES | calls("log", POSITIVE_TREES),
    lambda trees: (
        calls("add", trees, trees)
        | calls("multiply", trees, trees)
        | calls("multiply", trees, trees, trees)
        | calls("exp", calls("multiply", st.just(Number(0.1)), trees))
        | calls("normcdf", trees)
        | calls("power", trees, st.just(Number(2.0)))
    ),
    max_leaves=5,
)
# Equations that share a factor, and those that set a positive term to one, take their own branches.
SYSTEMS = (
    st.lists(TREES, min_size=1, max_size=3)
    | st.lists(calls("add", POSITIVE_TREES, st.just(Number(-1.0))), min_size=1, max_size=3)
    | TREES.flatmap(lambda factor: st.lists(calls("multiply", st.just(factor), TREES), min_size=2, max_size=3))
)


@settings(max_examples=200)
@given(SYSTEMS)
def test_rewriting_in_indices_changes_no_residual(residuals):
    rng = np.random.default_rng(0)
    normal = rng.uniform(-0.5, 0.5, (len(DRAWN), 5))
    known = {leaf: rng.uniform(0.5, 1.5, 5) for leaf in KNOWN}
    drawn = {column: np.exp(w) if column.name in POSITIVE else w for column, w in zip(DRAWN, normal, strict=True)}
    structure = index_structure(tuple(residuals), DRAWN, POSITIVE)

    def affine(form):
        # Only known leaves are supplied, so a coefficient that held a drawn variable would raise.
        terms = [twins.evaluate(coefficient, known) * normal[position] for position, coefficient in form.coefficients]
        return twins.evaluate(form.constant, known) + sum(terms)

    with np.errstate(all="ignore"):
        leaves = known | dict(zip(structure.index_inputs, map(affine, structure.indices), strict=True))
    for equation, residual in enumerate(residuals):
        expected = twins.evaluate(residual, known | drawn)
        if structure.lognormal_scales and not all(np.isfinite(values).all() for values in leaves.values()):
            # An exponential plus a term of the same sign has no index, and no root.
            continue
        rewritten = twins.evaluate(structure.intercepts[equation], leaves)
        if structure.linear_terms:
            slope = twins.evaluate(structure.slopes[equation], leaves)
            rewritten = rewritten + slope * affine(structure.linear_terms[equation])
        np.testing.assert_allclose(np.broadcast_to(rewritten, 5), np.broadcast_to(expected, 5), rtol=1e-9, atol=1e-11)
