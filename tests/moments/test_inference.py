import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import (
    LINE,
    WAGE_INSTRUMENTS,
    Z3,
    bundled_fit,
    euler,
    euler_economy,
    linear_iv,
    macro,
    mroz,
    wage_equation,
)
from scipy import optimize

import tiltcore as tc

pytestmark = pytest.mark.filterwarnings("ignore::tiltcore.IdentificationWarning")


@pytest.fixture(scope="module")
def data():
    return linear_iv(np.random.default_rng(0), 400)


@pytest.fixture(scope="module")
def fit():
    return tc.gmm(euler(), macro(), instruments=["c", "R"], method="iterated")


def test_wald_against_statsmodels():
    ols = sm.OLS.from_formula("lwage ~ exper + expersq + educ", mroz()).fit(cov_type="HC0")
    fit = tc.gmm(wage_equation(), mroz(), instruments=["exper", "expersq", "educ"])
    theirs = ols.wald_test("exper = 0.03, educ = 2 * exper", scalar=True)
    for restrictions in (
        ["b1 = 0.03", "b3 = 2 * b1"],
        {"b1": 0.03, "b3": 0.06},
        lambda p: [p["b1"] - 0.03, p["b3"] - 0.06],
    ):
        test = fit.wald_test(restrictions)
        assert (test.statistic, test.pvalue, test.df) == (
            pytest.approx(theirs.statistic),
            pytest.approx(theirs.pvalue),
            2,
        )
    assert test.critical_value(0.05) == pytest.approx(-2 * np.log(0.05))


def test_the_delta_method(fit, pyplot):
    alpha, error = fit.params["alpha"], fit.bse["alpha"]
    for r in ({"eis": "1 / alpha"}, lambda p: {"eis": 1 / p["alpha"]}):
        derived = fit.transform(r)
        assert (derived.params["eis"], derived.bse["eis"]) == pytest.approx((1 / alpha, error / alpha**2))
    assert fit.wald_test("1 / alpha = 2").statistic == pytest.approx(((1 / alpha - 2) * alpha**2 / error) ** 2)
    assert len(fit.transform(["beta^4", "alpha"]).plot().axes) == 2


def test_definitions_and_fixed_parameters_can_be_transformed():
    model = tc.Model("beta := 1 / (1 + rho); beta * c(+1)^-alpha * R(+1) = 1", {"rho": 0.01}, fixed={"alpha": 1})
    derived = tc.gmm(model, macro(), instruments="c").transform(["beta", "2 * alpha"])
    direct = tc.gmm(euler(fixed=["alpha"]), macro(), instruments="c")
    np.testing.assert_allclose(derived.bse, direct.bse, rtol=1e-6)


@pytest.mark.parametrize("method", ["iterated", "cue"])
def test_criterion_difference_is_wald_in_a_linear_model(data, method):
    fit = tc.gmm(LINE, data, instruments=Z3, method=method)
    test = fit.criterion_test("b = 1.9")
    assert test.statistic == pytest.approx(
        fit.wald_test("b = 1.9").statistic, rel=1e-6 if method == "iterated" else 0.2
    )
    assert fit.criterion_test("1 / b^3 = 1 / 1.9^3").statistic == pytest.approx(test.statistic, rel=1e-6)


def test_criterion_difference_against_a_direct_search(fit):
    c, r = macro().to_numpy().T

    def moments(beta, alpha):
        return (beta * c[1:] ** -alpha * r[1:] - 1) * np.array([c[:-1] ** 0, c[:-1] - 1, r[:-1] - 1])

    def criterion(alpha):
        mean = moments(np.exp(0.001 * alpha**2), alpha).mean(axis=1)
        return 201 * mean @ np.linalg.solve(np.cov(moments(*fit.params), ddof=0), mean)

    restricted = optimize.minimize_scalar(criterion, bounds=(0, 2), options={"xatol": 1e-10}).fun
    test = fit.criterion_test("log(beta) = 0.001 * alpha^2")
    assert test.statistic == pytest.approx(restricted - fit.j_test.statistic, rel=1e-6)
    bounded = tc.gmm(euler(bounds={"alpha": (0, 3)}), macro(), instruments=["c", "R"])
    assert "within the bounds" in bounded.criterion_test({"alpha": 5}).reason


@pytest.mark.parametrize("options", [{"method": "one_step"}, {"misspecification_robust": True}])
def test_criterion_difference_needs_efficiency(data, options):
    assert "use wald_test" in tc.gmm(LINE, data, instruments=Z3, **options).criterion_test("b = 2").reason


def test_hausman_finds_one_direction_whatever_the_strength():
    from linearmodels.datasets import card

    controls = ["exper", "expersq", "black", "smsa", "south"]
    terms = " + ".join(f"b_{name} * {name}" for name in ["educ", *controls])
    model = tc.Model(f"lwage = a + {terms}", dict.fromkeys(["a", *(f"b_{name}" for name in ["educ", *controls])], 0))
    iv, ols = (tc.gmm(model, card.load(), instruments=[*controls, z]) for z in ("nearc4", "educ"))
    assert iv.hausman_test(ols).df == 1
    assert iv.hausman_test(ols).statistic == pytest.approx(iv.hausman_test(ols, "b_educ").statistic, rel=0.05)
    strong = linear_iv(np.random.default_rng(0), 200, strength=10, endogeneity=0.9)
    iv, ols = (tc.gmm(LINE, strong, instruments=z, method="one_step") for z in (Z3, "x"))
    assert iv.hausman_test(ols).pvalue < 1e-6
    assert tc.gmm(LINE, strong, instruments=Z3).hausman_test(tc.gel(LINE, strong, instruments=Z3)).reason


def test_subset_test_has_the_closed_form(data):
    fit = tc.gmm(LINE, data, instruments=Z3, method="iterated")
    z, x = sm.add_constant(data[Z3]).to_numpy().T, sm.add_constant(data["x"]).to_numpy()
    covariance = np.cov(z * (data["y"].to_numpy() - x @ fit.params), ddof=0)
    root = np.linalg.inv(np.linalg.cholesky(covariance[:3, :3]))
    remaining = np.linalg.lstsq(root @ z[:3] @ x, root @ z[:3] @ data["y"])[1][0] / 400
    assert fit.subset_test("z3").statistic == pytest.approx(fit.j_test.statistic - remaining)
    assert fit.subset_test(["z2", "z3"]).statistic == pytest.approx(fit.j_test.statistic)
    assert "fewer moments" in fit.subset_test(Z3).reason


def test_hausman_against_stacked_regressions():
    data = mroz().assign(const=1.0)
    iv = tc.gmm(wage_equation(), data, instruments=WAGE_INSTRUMENTS, method="one_step")
    ols = tc.gmm(wage_equation(), data, instruments=["exper", "expersq", "educ"])
    x, z = data[["const", "exper", "expersq", "educ"]].to_numpy(), data[["const", *WAGE_INSTRUMENTS]].to_numpy()
    shares = [
        np.linalg.pinv(regressors)[3] * (data["lwage"] - x @ fit.params)
        for fit, regressors in ((ols, x), (iv, z @ np.linalg.lstsq(z, x)[0]))
    ]
    exact = (ols.params["b3"] - iv.params["b3"]) ** 2 / np.sum((shares[0] - shares[1]) ** 2)
    assert iv.hausman_test(ols, "b3").statistic == pytest.approx(exact)
    whole = ols.hausman_test(iv)
    assert (whole.df, whole.statistic) == (1, pytest.approx(exact, rel=0.05))
    assert "agree to first order" in iv.hausman_test(iv).reason


def test_hausman_across_estimators_and_samples(fit):
    assert fit.hausman_test(bundled_fit()).pvalue > 0
    assert fit.hausman_test(tc.gmm(euler(), macro(), instruments=["c(-1)", "R(-1)"])).pvalue > 0
    with pytest.raises(tc.InputError, match="same data"):
        fit.hausman_test(tc.gmm(euler(), macro() * 1.001, instruments=["c", "R"]))
    with pytest.raises(tc.InputError, match="same `cov`"):
        fit.hausman_test(tc.gmm(euler(), macro(), instruments="c", cov=tc.HAC()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.wald_test("alfa = 1"), "Did you mean 'alpha'"),
        (lambda fit: fit.wald_test(["alpha = 1", "2 * alpha = 2"]), "repeat each other"),
        (lambda fit: fit.criterion_test("alpha >= 1"), "equalities"),
        (lambda fit: fit.transform("log(-alpha)"), "not finite"),
        (lambda fit: fit.transform(lambda p: np.eye(2)), "shape"),
        (lambda fit: fit.subset_test("cc"), "Did you mean 'c'"),
        (lambda fit: fit.conf_int(95), "between 0 and 1"),
    ],
)
def test_bad_input(fit, call, message):
    with pytest.raises(tc.InputError, match=message):
        call(fit)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "one_step"},
        {"method": "one_step", "payoffs": "3 + x"},
        {"method": "two_step"},
        {"method": "two_step", "first_step": "identity"},
        {"method": "iterated"},
        {"method": "cue"},
        {"method": "two_step", "cov": tc.Cluster("pair")},
        {"method": "cue", "cov": tc.Cluster("pair")},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::tiltcore.SamplingWarning")
def test_misspecification_robust_errors_are_the_infinitesimal_jackknife(options, center):
    """Dropping or doubling one unit among twenty copies of the data is a small change in its weight."""
    size, model = 2 if "cov" in options else 1, tc.Model("y = a + exp(b) * x", {"a": 1, "b": 0.7})
    data = linear_iv(np.random.default_rng(1), 24 * size, strength=1, violation=1.0)

    def fit_to(rows, **more):
        rows = rows.assign(pair=np.arange(len(rows)) // size)
        return tc.gmm(model, rows, instruments=Z3, center=center, **options, **more)

    shares, copies = [], pd.concat([data] * 20, ignore_index=True)
    for unit in np.arange(len(data)).reshape(-1, size):
        shares.append(10 * (fit_to(pd.concat([copies, data.iloc[unit]])).params - fit_to(copies.drop(unit)).params))
    np.testing.assert_allclose(
        fit_to(data, misspecification_robust=True).bse, np.linalg.norm(shares, axis=0), rtol=0.01
    )


def test_identification_f_is_the_first_stage_f():
    data = linear_iv(np.random.default_rng(0), 20_000, strength=0.015).assign(
        w=np.random.default_rng(1).normal(size=20_000)
    )
    first_stage = sm.OLS.from_formula("x ~ z1 + z2 + z3 + w", data).fit().f_test("z1, z2, z3").fvalue
    with pytest.warns(tc.IdentificationWarning, match="Identification of 'b' is weak"):
        fit = tc.gmm(tc.Model("y = a + b * x + c * w", {"a": 0, "b": 1, "c": 0}), data, instruments=[*Z3, "w"])
    assert fit.identification_f == pytest.approx(first_stage, rel=0.05)
    assert "is weak" in str(fit.summary())
    assert tc.gmm(LINE, data, instruments="x").identification_f == np.inf


def rejection_rates(trial, reps):
    rng = np.random.default_rng(0)
    return pd.DataFrame([trial(rng) for _ in range(reps)]).lt(0.05).mean()


def all_tests(rng):
    data = linear_iv(rng, 500, endogeneity=0.0)
    fit = tc.gmm(LINE, data, instruments=Z3)
    tests = {
        "J": fit.j_test,
        "Wald": fit.wald_test("a * b = 2"),
        "criterion": fit.criterion_test("a * b = 2"),
        "subset": fit.subset_test("z1"),
        "Hausman": fit.hausman_test(tc.gmm(LINE, data, instruments="x")),
        "nonlinear J": tc.gmm(euler(), euler_economy(rng, 500), instruments=["c", "R", "c(-1)"], method="cue").j_test,
    }
    return {name: test.pvalue for name, test in tests.items()}


@pytest.mark.slow
def test_size():
    reps = 3000
    rates = rejection_rates(all_tests, reps)
    print(rates)
    np.testing.assert_allclose(rates, 0.05, atol=3 * np.sqrt(0.05 * 0.95 / reps))


def test_power():
    def trial(rng):
        data = linear_iv(rng, 500, violation=0.3)
        fit, ols = tc.gmm(LINE, data, instruments=Z3), tc.gmm(LINE, data, instruments="x")
        return [fit.j_test.pvalue, fit.subset_test("z1").pvalue, fit.hausman_test(ols).pvalue]

    assert (rejection_rates(trial, 20) > 0.9).all()
