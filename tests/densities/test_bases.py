import math
import pickle

import numpy as np
import pandas as pd
import pytest
from bases import CASES, Choice, choice_equations, fitted, series
from cases import tolerates_base_check
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import tiltcore as tc

# It never binds, so the likelihood is that of the base.
SLACK = tc.Model("normcdf(y) >= -1", {})


def alone(base, data=None):
    return tc.tilt(SLACK, series() if data is None else data, base)


def central_differences(likelihood, point):
    def slope(name, step):
        return (
            likelihood.loglike({**point, name: point[name] + step})
            - likelihood.loglike({**point, name: point[name] - step})
        ) / (2 * step)

    return [slope(name, 1e-5 * max(abs(value), 0.01)) for name, value in point.items()]


@pytest.mark.parametrize("name", CASES)
def test_the_gradient(name):
    likelihood = tc.TiltedLikelihood(CASES[name].model(), series(), CASES[name].base())
    free = likelihood.loglike_and_score()[1].index
    point = (pd.Series({**CASES[name].params, **likelihood.base_params})[free] * 0.98).to_dict()
    score = likelihood.loglike_and_score(point)[1]
    np.testing.assert_allclose(score, central_differences(likelihood, point), rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize("name", ["student", "garch", "garch2", "snp", "mixture", "equations"])
def test_a_function_and_a_jump_differentiate_the_density_and_agree(name):
    def residual(p, data):
        return data["y(+1)"] - p["b"] - p["rho"] * data["y"]

    text, params, rule = "y(+1) - b - rho * y", CASES[name].params, tc.Quadrature(40)
    models = (text, residual, f"{text} + indicator(y(+1) > 1e6)")
    likelihoods = [
        tc.TiltedLikelihood(tc.Model(m, params), series(), CASES[name].base(), integration=rule) for m in models
    ]
    (value, score), *others = (likelihood.loglike_and_score() for likelihood in likelihoods)
    for other_value, other_score in others:
        assert other_value == pytest.approx(value, abs=1e-8)
        np.testing.assert_allclose(other_score, score, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_fits_converge_and_pickle(name):
    fit = fitted(name)
    # `fitted` requires the one warning of the base that has no lags.
    assert (fit.converged, len(fit.warnings)) == (True, name == "bekk")
    assert (fit.bse > 0).all()
    assert pickle.loads(pickle.dumps(fit)).counterfactual().logpdf().sum() == pytest.approx(fit.llf, abs=1e-3)


@pytest.mark.parametrize(
    "name",
    ["marginals", "restricted", *(pytest.param(x, marks=pytest.mark.slow) for x in ("student", "garch", "equations"))],
)
def test_the_bootstrap_agrees_with_the_sandwich(name):
    fit = fitted(name)
    replicates = fit.bootstrap(reps=40, block=1, rng=0)
    np.testing.assert_allclose(replicates.bse, fit.bse, rtol=0.35)


class TestStudent:
    def test_without_a_cap_it_is_scipys(self):
        data = series()
        fit = alone(tc.VAR(["y", "g"], lags=0, errors="t", max_scale=math.inf))
        p, df = fit.base_params, fit.base_params["errors:df"]
        cov = np.array([[p["cov(y,y)"], p["cov(y,g)"]], [p["cov(y,g)"], p["cov(g,g)"]]])
        reference = stats.multivariate_t([p["y:const"], p["g:const"]], cov * (df - 2) / df, df)
        np.testing.assert_allclose(fit.llf_obs, reference.logpdf(data[["y", "g"]]), atol=1e-9)
        one = alone(tc.VAR("y", lags=0, errors="t", max_scale=math.inf)).base_params
        np.testing.assert_allclose(one[["errors:df", "y:const"]], stats.t.fit(data.y)[:2], rtol=1e-3)

    @settings(max_examples=10)
    @given(df=st.floats(2.2, 100), cap=st.floats(2, 20), y=st.floats(-40, 40))
    def test_with_a_cap_it_is_a_mixture_of_normals(self, df, cap, y):
        base = tc.VAR("y", lags=0, constant=False, errors="t", max_scale=cap).restricted(
            {"cov(y,y)": 1, "errors:df": df}
        )
        precision = stats.gamma(df / 2, scale=2 / (df - 2))
        logs = np.linspace(-2 * np.log(cap), 8, 20001)
        terms = precision.pdf(np.exp(logs)) * np.exp(logs) * stats.norm.pdf(y, scale=np.exp(-logs / 2))
        expected = np.log(integrate.simpson(terms, x=logs) / precision.sf(cap**-2))
        assert alone(base, {"y": [y, 0, 1]}).llf_obs[0] == pytest.approx(expected, abs=1e-6)

    @pytest.mark.slow
    def test_without_a_cap_an_unbounded_moment_has_no_tilt(self):
        model = tc.Model("y(+1) = 0.8 + 0.5 * y", {})
        with pytest.warns(tc.IntegrationWarning, match="may not exist"):
            assert not tc.tilt(model, series(), tc.VAR("y", errors="t", max_scale=math.inf)).converged


@pytest.mark.parametrize("errors", ["normal", "t"])
def test_garch_matches_arch(errors):
    import arch

    options = {"errors": "t", "max_scale": math.inf} if errors == "t" else {}
    fit = alone(tc.GARCH("y", lags=1, **options))
    reference = arch.arch_model(series().y, mean="AR", lags=1, dist=errors).fit(disp="off", tol=1e-12)
    assert fit.llf == pytest.approx(reference.loglikelihood, abs=1e-6)
    np.testing.assert_allclose(fit.base_params, reference.params, rtol=1e-3)
    np.testing.assert_allclose(fit.base_fit().bse, reference.std_err, rtol=5e-3)


class TestMixture:
    def test_it_reaches_the_maximum(self):
        rng = np.random.default_rng(0)
        y = np.where(rng.random(600) < 0.3, rng.normal(2, 0.5, 600), rng.normal(-1, 1, 600))

        def minus(x):
            return -np.log(
                (1 - x[4]) * stats.norm.pdf(y, x[0], x[1] ** 0.5) + x[4] * stats.norm.pdf(y, x[2], x[3] ** 0.5)
            ).sum()

        reference = optimize.minimize(
            minus, [-1, 1, 2, 0.25, 0.3], method="Nelder-Mead", tol=1e-10, options={"maxiter": 5000}
        )
        fit = alone(tc.Mixture(tc.VAR("y", lags=0)), {"y": y})
        np.testing.assert_allclose(fit.base_params, reference.x, rtol=1e-5)
        assert fit.llf == pytest.approx(-reference.fun)

    def test_the_tilt_of_a_mean_has_a_closed_form(self):
        base = tc.Mixture(tc.VAR("y", lags=0)).restricted(
            {"y:const[1]": 0, "cov(y,y)[1]": 1, "y:const[2]": 3, "cov(y,y)[2]": 4, "weight[2]": 0.1}
        )

        def cumulant(mu):
            return np.log(0.9 * np.exp(mu**2 / 2) + 0.1 * np.exp(3 * mu + 2 * mu**2)) - 6 * mu

        best, fit = optimize.minimize_scalar(cumulant, tol=1e-12), tc.tilt(tc.Model("y = 6", {}), series(), base)
        assert (fit.multipliers.iloc[0, 0], fit.kl[0]) == pytest.approx((best.x, -best.fun), rel=1e-6)


class TestMarginals:
    def test_estimates_are_scipys(self):
        data = series()
        p = tc.tilt(tc.Model("g >= 0", {}), data, tc.Marginals({"g": stats.gamma, "k": stats.poisson})).base_params
        shape, _, scale = stats.gamma.fit(data.g, floc=0)
        np.testing.assert_allclose(p, [shape, scale, data.k.mean()], rtol=1e-6)

    def test_a_tilted_gamma_and_poisson_stay_in_their_families(self):
        data, base = series(), tc.Marginals({"g": stats.gamma(3, scale=1), "k": stats.poisson(1)})
        fit = tc.tilt(tc.Model(["g = a", "k = b"], {"a": 2, "b": 2}), data, base)
        np.testing.assert_allclose(fit.params, data[["g", "k"]].mean(), rtol=1e-6)
        np.testing.assert_allclose(fit.bse, data[["g", "k"]].std(ddof=0) / np.sqrt(len(data)), rtol=1e-4)
        expected = stats.gamma.logpdf(data.g, 3, scale=data.g.mean() / 3) + stats.poisson.logpmf(data.k, data.k.mean())
        np.testing.assert_allclose(fit.llf_obs, expected, atol=1e-5)

    def test_discrete_outcomes_are_summed_exactly(self, tmp_path):
        fit = fitted("discrete")
        assert (repr(fit.integration), fit.integration_error) == ("ExactSum()", 0)
        fit.save(tmp_path / "fit")
        assert tc.load(tmp_path / "fit").integration == fit.integration
        with pytest.raises(tc.InputError, match="summed exactly"):
            tc.tilt(CASES["discrete"].model(), series(), CASES["discrete"].base(), integration=tc.Quadrature(5))

    def test_a_mean_outside_the_support_is_infeasible(self):
        with pytest.raises(tc.InfeasibleError):
            tc.tilt(tc.Model("d = 1.2", {}), series(), tc.Marginals({"d": stats.bernoulli}))


class TestOwnBases:
    def test_equations_and_a_class_agree_with_logit_and_least_squares(self):
        import statsmodels.api as sm

        data = series()
        logit = sm.Logit(data.d[1:], data.y.shift()[1:]).fit(disp=0)
        line = sm.OLS(data.y[1:], np.column_stack([np.ones(len(data)), data.y.shift(), data.d])[1:]).fit(cov_type="HC0")
        for fit in (alone(choice_equations()), alone(Choice())):
            assert fit.llf == pytest.approx(logit.llf + line.llf)
            np.testing.assert_allclose(fit.base_params[["a", "r", "j", "u"]], [*line.params, *logit.params], rtol=1e-6)
            np.testing.assert_allclose(fit.base_fit().bse[["a", "r", "j"]], line.bse, rtol=1e-4)
        np.testing.assert_allclose(fitted("custom").bse, fitted("equations").bse, rtol=1e-4)

    def test_shared_parameters_give_maximum_likelihood(self):
        """The base's variance depends on the parameter that the condition sets the mean by."""
        y = np.random.default_rng(1).normal(2, 1, 400)
        base = tc.EquationDensity("y = 1.9 + b / 2 * e", {"b": 1}, shocks="e")
        model = tc.Model("y = b", {"b": 1.5}, bounds={"b": (0.1, 5)})
        fit = tc.tilt(model, {"y": y}, base, method="joint")
        best = optimize.minimize_scalar(lambda b: -stats.norm.logpdf(y, b, b / 2).sum(), (1, 3), tol=1e-12)
        assert (fit.params["b"], fit.llf) == pytest.approx((best.x, -best.fun), rel=1e-7)
        assert fit.bse["b"] == pytest.approx(2 / np.sqrt(6 * 400), rel=0.1)
        assert fit.counterfactual({"b": 3}).expect("(y - 3)^2")[0] == pytest.approx(1.5**2)
        with pytest.raises(tc.InputError, match=r'shares .b.*"joint"'):
            tc.tilt(model, {"y": y}, base)

    @pytest.mark.parametrize("base", [choice_equations, Choice])
    def test_shared_and_own_parameters_together(self, base):
        model = tc.Model("y(+1) = b + r * y + j * d(+1)", {"b": 0.1, "r": 0.4, "j": 0.2})
        likelihood = tc.TiltedLikelihood(model, series(), base())
        point = {"b": 0.1, "r": 0.45, "j": 0.3, "a": 0.2, "s": 1.1, "u": 0.5}
        np.testing.assert_allclose(
            likelihood.loglike_and_score(point)[1], central_differences(likelihood, point), rtol=1e-5, atol=1e-5
        )
        fit = tc.tilt(model, series(), base(), method="joint", kl_penalty=1)
        plain = alone(base()).base_fit()
        np.testing.assert_allclose(fit.params, plain.params[["a", "r", "j"]], rtol=1e-5)
        np.testing.assert_allclose(fit.base_fit().bse, plain.bse, rtol=1e-3)

    def test_an_impossible_outcome_gets_no_mass(self):
        base = tc.EquationDensity([], {}, discrete={"d": {0: 1, 1: 1, 2: 0}})
        assert tc.tilt(tc.Model("d = 0.9", {}), series(), base).counterfactual().expect("d^2")[0] == pytest.approx(0.9)
        with pytest.raises(tc.InfeasibleError):
            tc.tilt(tc.Model("d = 1.5", {}), series(), base)

    def test_a_class_whose_methods_disagree_is_refused(self):
        class Careless(Choice):
            def logpdf(self, p, data):
                return super().logpdf(p, data) + 0.9

        with pytest.raises(tc.InputError, match="different densities"):
            alone(Careless())


@pytest.mark.parametrize(
    "base",
    [
        lambda: tc.VAR("y", errors="t"),
        lambda: tc.GARCH("y", 1),
        lambda: tc.Mixture(tc.VAR("y")),
        pytest.param(
            lambda: tc.Marginals({"y": stats.logistic}),
            # This base has no lags, so it is wrong and is told so.
            marks=[
                pytest.mark.filterwarnings("ignore:The equations condition on y:tiltcore.SpecificationWarning"),
                tolerates_base_check,
            ],
        ),
    ],
)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(base, unit):
    def fit(scale):
        return tc.tilt(tc.Model("y(+1) = b + rho * y", {"b": 0.25 * scale, "rho": 0.1}), series() * scale, base())

    plain, scaled = fit(1), fit(unit)
    np.testing.assert_allclose(scaled.params / [unit, 1], plain.params, rtol=1e-4)
    np.testing.assert_allclose(scaled.bse / [unit, 1], plain.bse, rtol=1e-3)


@pytest.mark.parametrize(
    ("base", "message"),
    [
        (lambda: tc.VAR("y", errors="cauchy"), "Unknown kind of errors"),
        (lambda: tc.VAR("y", max_scale=4), "only with"),
        (lambda: tc.Mixture(tc.GARCH("y")), "takes one VAR"),
        (lambda: tc.Mixture(tc.VAR("y"), 11), "limit is 10"),
        (lambda: tc.Marginals({"y": "norm"}), "needs a distribution"),
        (lambda: tc.Marginals({"y": stats.uniform}), "ends of its support"),
        (lambda: tc.Marginals({"y": stats.gamma(2)}), "zero or undefined at"),
        (lambda: tc.EquationDensity("y = a + exp(e)", {"a": 0}, shocks="e"), "linear in 'e'"),
        (lambda: tc.EquationDensity("y = a + e", {"a": 0}), "exactly one new shock"),
        (lambda: tc.EquationDensity("y = y(+1) + e", {}, shocks="e"), "not drawn before"),
        (lambda: tc.EquationDensity("y = e", {"a": 0}, shocks="e"), "does not use 'a'"),
        (lambda: tc.EquationDensity("y = e", {}, shocks="e", discrete={"k": {0: 1, 1: 1}}), "lists only 0, 1"),
        (lambda: Choice, "not the class"),
    ],
)
def test_bad_bases(base, message):
    with pytest.raises(tc.InputError, match=message):
        alone(base())
