import pickle

import numpy as np
import pandas as pd
import pytest
import twins
from cases import EULER, ccapm, euler, log_var, macro, reference
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tiltcore as tc

CASES = {case["id"]: case for case in reference("tilt")["cases"]}
DATA = {"macro_euler": tc.datasets.us_macro, "ccapm": ccapm}


def normal_pairs(rows=60):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 2)), columns=["x", "y"])


def euler_function(p, data):
    return p["beta"] * data["c(+1)"] ** -p["alpha"] * data["R(+1)"] - 1


def numerical_score(likelihood, structural, lag_step=1e-6):
    base = likelihood.base_params
    point = {**structural, **base}
    steps = {name: 1e-4 * (base.filter(like="cov").abs().min() if "cov" in name else 0.01) for name in point}
    steps.update({name: lag_step for name in point if name.endswith("(-1)")})
    return twins.gradient(likelihood.loglike, point, steps)


@pytest.mark.usefixtures("instruction_set")
class TestEachInstructionSet:
    @pytest.mark.parametrize("name", CASES)
    def test_reference_points(self, name):
        case = CASES[name]
        model, base = tc.Model(case["equations"], case["start"]), tc.VAR(case["variables"], log=True)
        likelihood = tc.TiltedLikelihood(model, DATA[name](), base)
        for point in (*case["llf_at"], case):
            assert likelihood.loglike(point["params"]) == pytest.approx(point["llf"], abs=1e-6)

    @pytest.mark.parametrize("rule", [None, tc.Sobol(512, rng=0), tc.MonteCarlo(777, rng=0)])
    def test_gradient_under_each_rule(self, rule):
        likelihood, point = (
            tc.TiltedLikelihood(euler(), macro(), log_var(), integration=rule),
            {"beta": 0.99, "alpha": 1.5},
        )
        value, score = likelihood.loglike_and_score(point)
        assert value == likelihood.loglike(point)
        assert list(score.index) == [*point, *likelihood.base_params.index]
        # Lagged growth rates are near zero, so their coefficients need a longer step to rise above rounding.
        np.testing.assert_allclose(score, numerical_score(likelihood, point, lag_step=1e-5), rtol=2e-6)

    def test_threads_and_history_change_no_bit(self):
        one, two = (
            tc.TiltedLikelihood(euler(), macro(), log_var(), integration=tc.Sobol(999, 0), threads=t) for t in (1, 2)
        )
        two.loglike({"beta": 0.9})
        (value, score), (other_value, other_score) = one.loglike_and_score(), two.loglike_and_score()
        assert value == other_value
        np.testing.assert_array_equal(score, other_score)

    def test_against_the_twin_on_the_same_draws(self):
        data = normal_pairs(25)
        model = tc.Model(["x(+1) + a * x(+1) * y(+1) = 0.1 * y", "abs(y(+1)) = 0.7"], {"a": 0.1})
        likelihood = tc.TiltedLikelihood(model, data, tc.VAR(["x", "y"], lags=0), integration=tc.MonteCarlo(501, rng=3))
        observed, today = data.to_numpy()[1:], data["y"].to_numpy()
        base = stats.multivariate_normal(observed.mean(axis=0), np.cov(observed.T, bias=True))

        def residuals(row, draws):
            x, y = draws.T
            return np.column_stack([x + 0.1 * x * y - 0.1 * today[row], np.abs(y) - 0.7])

        shocks, prior = np.random.default_rng(3).standard_normal((501, 2)), np.full(501, 1 / 501)
        terms = twins.tilted_terms(residuals, observed, [base.mean] * 24, np.linalg.cholesky(base.cov), shocks, prior)
        assert likelihood.loglike() == pytest.approx(base.logpdf(observed).sum() + terms.sum(), abs=1e-9)


@settings(max_examples=30)
@given(st.floats(-60, 60), st.floats(-2, 2))
def test_a_mean_shift_is_a_shifted_normal(intercept, slope):
    data = normal_pairs()
    model, base = tc.Model("y = a + b * x", {"a": 0, "b": 0}), tc.VAR("y", lags=0, exog="x")
    likelihood = tc.TiltedLikelihood(model, data, base)
    exact = stats.norm.logpdf(data["y"], intercept + slope * data["x"], likelihood.base_params["cov(y,y)"] ** 0.5).sum()
    assert likelihood.loglike({"a": intercept, "b": slope}) == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("kappa", [-0.3, 0.5])
def test_a_covariance_condition_inflates_the_variances(kappa):
    data = normal_pairs()
    data = (data - data.mean()) @ np.linalg.inv(np.linalg.cholesky(data.cov(ddof=0))).T
    data.columns = ["x", "y"]
    likelihood = tc.TiltedLikelihood(tc.Model("x * y = kappa", {"kappa": kappa}), data, tc.VAR(["x", "y"], lags=0))
    mu = (np.sqrt(1 + 4 * kappa**2) - 1) / (2 * kappa)
    tilted = stats.multivariate_normal(cov=[[1 / (1 - mu**2), kappa], [kappa, 1 / (1 - mu**2)]])
    assert likelihood.loglike() == pytest.approx(tilted.logpdf(data).sum(), abs=1e-6)


def test_a_probability_condition_reweights_two_regions():
    data, model = normal_pairs(), tc.Model("indicator(x < 0.3) = p", {"p": 0.4})
    likelihood = tc.TiltedLikelihood(model, data, tc.VAR("x", lags=0), integration=tc.Sobol(1 << 16, rng=0))

    def exact(p):
        base = stats.norm(p["x:const"], p["cov(x,x)"] ** 0.5)
        factor = np.where(data["x"] < 0.3, p["p"] / base.cdf(0.3), (1 - p["p"]) / base.sf(0.3))
        return (base.logpdf(data["x"]) + np.log(factor)).sum()

    point = {"p": 0.4, **likelihood.base_params}
    value, score = likelihood.loglike_and_score()
    assert value == pytest.approx(exact(point), abs=1e-3)
    np.testing.assert_allclose(score, twins.gradient(exact, point, dict.fromkeys(point, 1e-4)), atol=0.01)
    assert isinstance(tc.TiltedLikelihood(model, data, tc.VAR("x", lags=0)).integration, tc.Sobol)


def test_an_inequality_tilts_only_the_rows_that_break_it():
    data = normal_pairs()
    likelihood = tc.TiltedLikelihood(tc.Model("y >= a + x", {"a": 0.1}), data, tc.VAR("y", lags=0))
    mean, variance = likelihood.base_params
    exact = stats.norm.logpdf(data["y"], np.maximum(mean, 0.1 + data["x"]), variance**0.5).sum()
    value, score = likelihood.loglike_and_score()
    assert value == pytest.approx(exact, abs=1e-8)
    np.testing.assert_allclose(score, numerical_score(likelihood, {"a": 0.1}), rtol=1e-6)


@pytest.mark.parametrize(
    ("equations", "base"),
    [
        ([EULER], tc.VAR(["c", "R"], lags=2)),
        ([EULER], tc.VAR(["unemp", "R", "c"], log=["R"], exog=["infl(-1)^2 / 100"], constant=False)),
        (["beta * (realcons(+1) / realcons)^-alpha * R(+1) = 1"], tc.VAR(["realcons", "R"], log=True)),
        (["log(c(+1)) = (beta - 0.99) * R", "c(+1) / R(+1) = 1 + normcdf(alpha - 4) * c(-1)"], log_var()),
        (["beta * c(+1)^-alpha * (1 + tbilrate / 400) = 1"], tc.VAR("c", log=True)),
        (
            [f"beta * {x}(+1)^alpha = {x}^(alpha * 0.{k + 1})" for k, x in enumerate(["c", "R", "u", "v", "w"])],
            tc.VAR(["c", "R", "u", "v", "w"], lags=0, log=True),
        ),
    ],
    ids=["levels", "undrawn variable", "ratio", "two moments", "known return", "five moments"],
)
def test_gradient_for_other_models_and_bases(equations, base):
    data = tc.datasets.us_macro()[:60]
    data[["u", "v", "w"]] = np.random.default_rng(0).lognormal(sigma=0.01, size=(60, 3))
    point = {"beta": 0.995, "alpha": 1.3}
    likelihood = tc.TiltedLikelihood(tc.Model(equations, point), data, base, integration=tc.Quadrature(4))
    score = likelihood.loglike_and_score()[1]
    np.testing.assert_allclose(score, numerical_score(likelihood, point), rtol=1e-4, atol=1e-3)


def test_an_undrawn_variable_is_integrated_out():
    data, point = tc.datasets.us_macro(), {"beta": 1.0, "alpha": 0.5}
    base = tc.VAR(["unemp", "c", "R"], log=["c", "R"])
    needlessly_drawn = tc.Model(EULER + " + zero * unemp(+1)", point, fixed={"zero": 0})
    reduced, full = (tc.TiltedLikelihood(model, data, base).loglike(point) for model in (euler(), needlessly_drawn))
    assert reduced == pytest.approx(full, abs=1e-7)


def test_levels_do_not_overflow_under_a_large_power():
    data = tc.datasets.us_macro()
    model = tc.Model("beta * (realcons(+1) / realcons)^-alpha * R(+1) = 1", {"beta": 1.5, "alpha": 100})
    base, rule = tc.VAR(["realcons", "R"], log=True), tc.Quadrature(4)
    rescaled = data.assign(realcons=data["realcons"] / 4096)
    ours, theirs = (tc.TiltedLikelihood(model, d, base, integration=rule).loglike() for d in (data, rescaled))
    assert ours == pytest.approx(theirs - 201 * np.log(4096), abs=1e-5)


def test_the_rules_approach_one_answer():
    point, exact = {"beta": 1.0, "alpha": 0.5}, 1444.627853358106
    for rule, tolerance in ((tc.Quadrature(20), 1e-10), (tc.Sobol(4096, 0), 0.02), (tc.MonteCarlo(5000, 0), 1.0)):
        likelihood = tc.TiltedLikelihood(euler(), macro(), log_var(), integration=rule)
        error = abs(likelihood.loglike(point) - exact)
        assert error < tolerance
        assert likelihood.integration_error(point) == pytest.approx(error, abs=tolerance / 4)


def test_a_rule_keeps_its_draws():
    rule = tc.MonteCarlo(100, rng=np.random.default_rng(0))
    np.testing.assert_array_equal(rule._nodes(2).shocks, rule._nodes(2).shocks)
    assert tc.Sobol(64) != tc.Sobol(64)
    np.testing.assert_allclose(np.cov(tc.Sobol(1000, 0)._nodes(3).shocks, ddof=0), np.eye(3), atol=1e-12)


def test_a_python_function_gives_the_same_answers():
    def jacobian(p, data):
        discounted = euler_function(p, data) + 1
        return {"beta": discounted / p["beta"], "alpha": -discounted * np.log(data["c(+1)"])}

    value, score = tc.TiltedLikelihood(euler(), macro(), log_var()).loglike_and_score()
    for options in ({}, {"jacobian": jacobian}):
        model = tc.Model(euler_function, euler().params, **options)
        other_value, other_score = tc.TiltedLikelihood(model, macro(), log_var()).loglike_and_score()
        assert other_value == pytest.approx(value, abs=1e-9)
        np.testing.assert_allclose(other_score, score, rtol=1e-7)
    rule = {"integration": tc.MonteCarlo(300, rng=0)}
    typed, called = (tc.TiltedLikelihood(m, macro(), log_var(), **rule).loglike() for m in (euler(), model))
    assert called == pytest.approx(typed, abs=1e-8)


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda p, d: 1 / 0, ZeroDivisionError, "division"),
        (lambda p, d: d["c(+1)"][1:], tc.InputError, r"given 211 rows.*it is \(210,\)"),
        (lambda p, d: d["c(+1)"].mean(), tc.InputError, r"it is \(\)"),
        (lambda p, d: None, tc.InputError, "returned None"),
        (lambda p, d: d["cc(+1)"], tc.InputError, "Did you mean 'c'"),
        (lambda p, d: np.negative(d["c"], out=d["c"]), ValueError, "read-only"),
        (lambda p, d: d["c(+1)"] - d["c(+1)"].mean(), tc.InputError, "each row on its own"),
    ],
)
def test_a_faulty_function(function, error, message):
    with pytest.raises(error, match=message):
        tc.TiltedLikelihood(tc.Model(function, {"a": 1}), macro(), log_var())


def test_parameters_by_name():
    likelihood = tc.TiltedLikelihood(euler(), macro(), log_var())
    assert likelihood.loglike({"alpha": 2}) == likelihood.loglike(pd.Series({"alpha": 2.0, "beta": 0.99}))
    assert likelihood.loglike(dict(likelihood.base_params)) == likelihood.loglike()
    assert pickle.loads(pickle.dumps(likelihood)).loglike() == likelihood.loglike()
    for params, message in (({"alfa": 1}, "'alpha'"), ({"beta": np.nan}, "finite"), ({"cov(c,c)": -1}, "definite")):
        with pytest.raises(tc.InputError, match=message):
            likelihood.loglike(params)
    with pytest.raises(tc.InfeasibleError, match=r"beta = -1.*201 rows \(1959Q3"):
        likelihood.loglike({"beta": -1})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tc.Quadrature(1), "at least 2"),
        (lambda: tc.Quadrature(10.5), "whole number"),
        (lambda: tc.Sobol(10**9), "limit"),
        (lambda: tc.MonteCarlo(100, rng="a"), "rng must be"),
        (lambda: tc.VAR(["c", "c"]), "more than once"),
        (lambda: tc.VAR(["c"], log=["cc"]), "Did you mean 'c'"),
        (lambda: tc.VAR(["c"], exog=["c"]), "Only its lags"),
        (lambda: tc.VAR(["c"], lags=-1), "at least 0"),
        (lambda: tc.TiltedLikelihood(euler(), macro(), log_var(), integration=20), "Quadrature"),
        (lambda: tc.TiltedLikelihood(euler(), macro(), "VAR"), "density"),
        (lambda: tc.TiltedLikelihood(EULER, macro(), log_var()), "a Model"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(tc.InputError, match=message):
        make()


def test_a_huge_grid_is_refused_before_it_is_built():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 8)), columns=list("abcdefgh"))
    model, base = tc.Model(" + ".join(data) + " = m", {"m": 0}), tc.VAR(list(data), lags=0)
    with pytest.raises(tc.InputError, match="10,000,000,000,000,000 nodes"):
        tc.TiltedLikelihood(model, data, base, integration=tc.Quadrature(100))
    # A kink rules out cubature, so the default must cover all eight shocks.
    kinked = tc.Model(" + ".join(data) + " + abs(a) = m", {"m": 0.8})
    assert isinstance(tc.TiltedLikelihood(kinked, data, base).integration, tc.Sobol)
