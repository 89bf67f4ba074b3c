import contextlib
import pickle
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tiltcore as tc
from tiltcore.data.frame import Frame
from tiltcore.data.sample import align
from tiltcore.evaluation.residuals import residuals_of

X, Y = np.array([1.0, 2.0, 4.0, 3.0]), np.array([0.5, 1.5, 2.5, 0.1])


def residuals(equations, params=None, data=None):
    frame = Frame(data or {"x": X, "y": Y})
    bound = residuals_of(tc.Model(equations, params or {"a": 2.0}), frame)
    return bound.evaluate(bound.parameters.values, bound.prepare(align(frame, bound.columns).columns))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a * x = y", 2 * X - Y),
        ("a * x == y", 2 * X - Y),
        ("x - y - 1", X - Y - 1),
        ("x >= y", X - Y),
        ("x <= y", Y - X),
        ("-x^2", -(X**2)),
        ("a^-x", 2.0**-X),
        ("x^a^y", X**2**Y),
        ("x ** 2 / y / a * 3", X**2 / Y / 2 * 3),
        ("1/2 * x + .5e1 + 2.", X / 2 + 7),
        ("x(+1) - x(-1)", X[2:] - X[:-2]),
        ("x(1) - x(0)", np.diff(X)),
        ("max(x, y, 2.2) + min(x, a)", np.maximum(np.maximum(X, Y), 2.2) + np.minimum(X, 2)),
        ("indicator(x > 2) + 2 * indicator(x >= 2) + 4 * indicator(x == 3)", [0, 2, 3, 7]),
        ("a × x − y ≥ 0  # pasted from a paper", 2 * X - Y),
        ("a * (x\n + y)\n + 1 =\n 3", 2 * (X + Y) - 2),
        ("g := x / x(-1); g(+1)^a = k; k := 1 / a", (X[1:] / X[:-1]) ** 2 - 0.5),
        ("\ufeffx = 1\r\n", X - 1),
    ],
)
def test_meaning(text, expected):
    np.testing.assert_allclose(residuals(text), [expected], rtol=1e-14)


def test_several_equations():
    for equations in (["x = 1", "-y = 1"], "x = 1\n-y = 1", "x = 1; -y - 1"):
        np.testing.assert_array_equal(residuals(equations), [X - 1, -Y - 1])


@pytest.mark.parametrize("name", ["lambda", "pi", "E", "I", "gamma", "β", "S", "N", "in", "None", "σ_c", "exp"])
def test_economists_names(name):
    np.testing.assert_array_equal(residuals(f"{name} * x", {name: 3.0}), [3 * X])
    np.testing.assert_array_equal(residuals(f"a * {name}", data={name: X}), [2 * X])


def test_backticks_quote_any_column():
    data = {"real rate (%)": X, "exp": Y}
    np.testing.assert_array_equal(residuals("`real rate (%)`(+1) - `exp`(-1)", data=data), [X[2:] - Y[:-2]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 x", "To multiply, write"),
        ("a(1 - x)", "is a parameter"),
        ("x(1 - a)", "whole number"),
        ("x(+0.5)", "whole number"),
        ("x(+5000)", "limited to 1,000"),
        ("lg(x)", "Did you mean 'log'"),
        ("x[t+1]", r"x\(\+1\)"),
        ("(x + 1", "closing bracket"),
        ("x +", "Expected a number"),
        ("x = y = 1", "Unexpected '='"),
        ("x > 1", ">= or <="),
        ("indicator(x)", "needs a comparison"),
        ("log(x, 2)", "one argument"),
        ("max(x)", "two or more"),
        ("exp(+1) = x", "also a function"),
        ("exp - exp(-1) = x", "also a function"),
        ("u := v; v := u; x = u", "refers to itself"),
        ("a := 1; x = a", "already has a meaning"),
        ("k := 2 * a; x = k(1)", "holds no data"),
        ("x = a\n - y", "could continue"),
        ("x / 0", "divides by zero"),
        ("1e999 * x", "too large"),
        ("# nothing", "from 1 to 200 equations"),
        ("aa * x", "Did you mean 'a'"),
        ("a = 1", "no column"),
    ],
)
def test_mistakes_are_explained(text, message):
    with pytest.raises(tc.InputError, match=message):
        residuals(text)


def test_an_error_points_at_the_place():
    with pytest.raises(tc.InputError) as caught:
        residuals("y = 1\nx + * a")
    assert str(caught.value).endswith("    x + * a\n        ^")


def test_python_is_never_run(tmp_path):
    path = tmp_path / "made"
    for text in (f"open('{path}', 'w')", f"__import__('os').mkdir('{path}')", "x.real", "[x for x in y]", "lambda: x"):
        with pytest.raises(tc.InputError):
            tc.Model(text, {})
    assert not path.exists()


@pytest.mark.parametrize(
    "text",
    [
        "(" * 5000 + "x" + ")" * 5000,
        "-" * 5000 + "x",
        "x^" * 5000 + "x",
        "x + " * 200_000 + "x",
        "max(" + "x, " * 5000 + "x)",
        "d0 := x;" + "".join(f"d{k + 1} := d{k} * d{k}(-1) + d{k};" for k in range(100)) + "d100",
        "".join(f"d{k} := d{k + 1};" for k in range(3000)) + "d0",
        "x = 1;" * 201,
    ],
    ids=range(8),
)
def test_limits_are_enforced_quickly(text):
    start = time.process_time()
    with pytest.raises(tc.InputError, match=r"limit|from 1 to"):
        tc.Model(text, {})
    assert time.process_time() - start < 10


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*"axy12()+-*/^,=<;\n`.# ", ":=", ">=", "exp", "max", "indicator", "(+1)", "0"])))
def test_any_text_compiles_or_is_refused(pieces):
    with contextlib.suppress(tc.InputError):
        assert residuals("".join(pieces)).ndim == 2


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({"a": 2.0}, {"bounds": {"a": (0, 1)}}, "outside its bounds"),
        ({"a": 2.0}, {"bounds": {"a": (3, 1)}}, "no room"),
        ({"a": 2.0}, {"bounds": {"a": 3}}, "must be a pair"),
        ({"alpha": 2.0}, {"bounds": {"alfa": (0, 5)}}, "Did you mean 'alpha'"),
        ({"alpha": 2.0}, {"fixed": ["alfa"]}, "Did you mean 'alpha'"),
        ({"a": 2.0}, {"fixed": {"aa": 1}}, "Did you mean 'a'"),
        ({"a": np.nan}, {}, "finite number"),
        ({"a": "1"}, {}, "finite number"),
        ([1.0], {}, "map names to values"),
        ({"a": 2.0}, {"jacobian": print}, "Python functions only"),
    ],
)
def test_bad_model_options(params, options, message):
    with pytest.raises(tc.InputError, match=message):
        tc.Model("a * x", params, **options)


def test_model_round_trips():
    model = tc.Model("k := 2 * b\na * x  = k # note", {"a": 1}, bounds={"a": (0, None)}, fixed={"b": 3})
    copy = pickle.loads(pickle.dumps(model))
    assert (copy.equations, copy.params, copy.fixed) == (("a * x = k",), {"a": 1, "b": 3}, {"b": 3})
    assert copy.bounds == {"a": (0, np.inf)}
