import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats

import tiltcore as tc
from tiltcore.densities.specification import required_columns
from tiltcore.estimators.simulation.statistics import Statistic

TRUTH = {"a": 0.2, "b": 0.6, "s": 1.5}
AR = tc.Simulator("y = a + b * y(-1) + s * e", TRUTH, shocks="e", bounds={"s": (0, None)})
SV_TRUTH = {"a": -0.736, "b": 0.9, "s": 0.363}
SV = tc.Simulator(
    ["w = a + b * w(-1) + s * u", "y = exp(w / 2) * z"], SV_TRUTH, shocks=["u", "z"], bounds={"b": (-1, 1), "s": (0, 2)}
)


@functools.cache
def autoregression():
    return pd.DataFrame({"y": signal.lfilter([1], [1, -0.6], 0.2 + 1.5 * np.random.default_rng(0).normal(size=500))})


@functools.cache
def volatility_fit():
    data = SV.simulate(4000, rng=1)
    return data, tc.emm(SV, data, score=tc.GARCH("y", errors="t"), length=40_000, rng=0)


def least_squares(y, x):
    import statsmodels.api as sm

    line = sm.OLS(y, sm.add_constant(x)).fit(cov_type="HC0")
    return np.append(line.params, np.sqrt(line.ssr / len(y))), line.bse


def by_function(p, shocks):
    return {"y": signal.lfilter([1], [1, -p["b"]], p["a"] + p["s"] * shocks["e"], axis=0)}


class TestANestingScoreGivesMaximumLikelihood:
    """To four simulation errors, each of which is sqrt(n / N) standard errors."""

    @pytest.mark.parametrize("options", [{}, {"antithetic": True}, {"paths": 3}, {"conditional": True}], ids=str)
    @pytest.mark.parametrize("estimator", [tc.emm, tc.indirect_inference])
    def test_an_autoregression(self, estimator, options):
        y, options = autoregression().y.to_numpy(), {**options, "length": 20_000}
        fit, (exact, errors) = (
            estimator(AR, autoregression(), score=tc.VAR("y"), rng=0, **options),
            least_squares(y[1:], y[:-1]),
        )
        np.testing.assert_allclose((fit.params - exact) / fit.bse, 0, atol=4 * np.sqrt(500 / 20_000))
        np.testing.assert_allclose(fit.bse[:2], errors, rtol=0.05)
        assert "just identified" in repr(fit.j_test)

    def test_garch(self):
        model = tc.Simulator(
            ["h = c + a * (y(-1) - m)^2 + b * h(-1)", "y = m + sqrt(h) * e"],
            {"m": 0.1, "c": 0.1, "a": 0.1, "b": 0.8},
            shocks="e",
        )
        data = model.simulate(3000, rng=0)
        fit, exact = tc.emm(model, data, score=tc.GARCH("y"), length=300_000, rng=1), tc.GARCH("y").fit(data)
        np.testing.assert_allclose((fit.params.to_numpy() - exact.params) / exact.bse, 0, atol=0.4)
        np.testing.assert_allclose(fit.bse, exact.bse, rtol=0.2)

    @pytest.mark.parametrize("recenter", [False, True])
    def test_a_regression_by_quadrature_has_no_simulation_error(self, recenter):
        x, e = np.random.default_rng(0).normal(size=(2, 200))
        data, model = {"x": x, "y": 1 + x + e * np.exp(x / 2)}, tc.Simulator("y = a + b * x + s * e", TRUTH, shocks="e")
        fit = tc.emm(model, data, score=tc.VAR("y", 0, exog="x"), integration=tc.Quadrature(3), recenter=recenter)
        exact, errors = least_squares(data["y"], x)
        np.testing.assert_allclose([*fit.params, *fit.bse[:2]], [*exact, *errors], rtol=1e-4)


def test_a_moving_average_by_quadrature_against_its_closed_form():
    model = tc.Simulator("y = s * (e + b * e(-1))", {"b": 0.3, "s": 1.0}, shocks="e")
    data, score = model.simulate(1000, rng=0), tc.VAR("y", constant=False)
    fit, rho = tc.emm(model, data, score=score, integration=tc.Quadrature(3)), score.fit(data).params.iloc[0]
    assert fit.params["b"] == pytest.approx((1 - np.sqrt(1 - 4 * rho**2)) / (2 * rho), rel=1e-4)


def test_a_function_may_weight_its_own_nodes():
    def shifted(p, shocks):
        return {"y": shocks["e"]}, np.exp(p["m"] * shocks["e"])

    data = {"y": 0.3 + np.random.default_rng(0).normal(size=300)}
    fit = tc.smm(tc.Simulator(shifted, {"m": 0}, shocks="e"), data, moments="y", rng=0)
    assert fit.params["m"] == pytest.approx(data["y"].mean(), abs=0.015)


def test_a_function_gives_what_equations_give():
    fits = [
        tc.emm(model, autoregression(), score=tc.VAR("y", 2), length=5000, rng=0)
        for model in (AR, tc.Simulator(by_function, TRUTH, shocks="e"))
    ]
    np.testing.assert_allclose([fits[0].params, fits[0].bse], [fits[1].params, fits[1].bse], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::tiltcore.BoundaryWarning")
@pytest.mark.parametrize(
    "score",
    [
        tc.VAR("y", 2, errors="t").restricted("`y:y(-1)` = 3 * `y:y(-2)`"),
        tc.GARCH("y", 1, arch=2, leverage=True, exog="abs(y(-1))"),
        tc.SNP("y", 1, tame=1, state_degree=1),
    ],
    ids=["var", "garch", "snp"],
)
def test_scores_along_paths_are_those_along_rows(score, instruction_set):
    from tiltcore.estimators.simulation.matching import Matching
    from tiltcore.estimators.simulation.options import SimulationOptions
    from tiltcore.estimators.simulation.statistics import Scores

    data = volatility_fit()[0][:800]
    paths = Matching(SV, data, required_columns(score), SimulationOptions(length=900, paths=9, rng=0)).design.run(
        SV._parameters.values
    )
    scores = Scores(score.fit(data)._fitted, required_columns(score))
    np.testing.assert_allclose(scores.by_path(paths), Statistic.by_path(scores, paths), rtol=1e-5, atol=1e-6)


def test_the_test_and_the_ratios_against_their_formulas():
    """The mean scores of a regression under an AR(1) are known, so the whole estimator can be written out."""
    own, n, length = tc.VAR("y", 2).fit(autoregression()), 498, 2_000_000
    fit, (c, r1, r2, v) = tc.emm(AR, autoregression(), score=own, length=length, rng=0), own.params
    cov = own.scores().cov(ddof=0).to_numpy() * (1 + n / length) / n

    def means(x):
        mean, lags = x[0] / (1 - x[1]), x[2] ** 2 / (1 - x[1] ** 2) * x[1] ** np.abs(np.subtract.outer(*[range(3)] * 2))
        weights = np.array([1, -r1, -r2])
        bias = mean * weights.sum() - c
        return (
            np.array([bias, *(lags[1:] @ weights + bias * mean), ((weights @ lags @ weights + bias**2) / v - 1) / 2])
            / v
        )

    root = np.linalg.inv(np.linalg.cholesky(cov))
    exact = optimize.least_squares(lambda x: root @ means(x), [0.2, 0.6, 1.5])
    inverse, slopes = np.linalg.inv(exact.jac.T @ exact.jac), np.linalg.solve(root, exact.jac)
    np.testing.assert_allclose((fit.params - exact.x) / fit.bse, 0, atol=0.07)
    np.testing.assert_allclose(fit.cov_params(), inverse, rtol=0.05, atol=2e-5)
    assert np.sqrt(fit.j_test.statistic) == pytest.approx(np.sqrt(2 * exact.cost), abs=0.07)
    last = means(exact.x)[2] / np.sqrt([cov[2, 2], (cov - slopes @ inverse @ slopes.T)[2, 2]])
    np.testing.assert_allclose(fit.t_ratios.loc["y:y(-2)", ["t", "quasi_t"]], last, atol=0.07)


def test_a_short_simulation_widens_the_errors():
    model, data = tc.Simulator("y = m + e", {"m": 0}, shocks="e"), autoregression()
    fit = tc.smm(model, data, moments="y", cov=None, length=1000, paths=4, rng=0)
    assert fit.bse["m"] == pytest.approx(data.y.std(ddof=0) * np.sqrt(1.5 / 500))


def test_smm_is_gmm_when_the_moments_are_exact():
    model, data = tc.Simulator("y = m + s * e", {"m": 0, "s": 1}, shocks="e"), autoregression()
    fit = tc.smm(model, data, moments=["y", "y^2", "y * y(+1)"], cov=tc.HAC(bandwidth=5), integration=tc.Quadrature(3))
    shifted = tc.Model(["y = m", "y^2 = m^2 + s^2", "y * y(+1) = m^2"], model.params)
    exact = tc.gmm(shifted, data, method="iterated", cov=tc.HAC(bandwidth=5))
    np.testing.assert_allclose([fit.params, fit.bse], [exact.params, exact.bse], rtol=1e-3)
    assert fit.j_test.statistic == pytest.approx(exact.j_test.statistic, rel=1e-6)


def test_profiles_tests_and_chains_agree_with_wald_in_a_regular_model():
    fit = pickle.loads(pickle.dumps(tc.emm(AR, autoregression(), score=tc.VAR("y", 2), length=10_000, rng=0)))
    limits = fit.profile_conf_int(params="a")
    np.testing.assert_allclose(limits, fit.conf_int().loc[["a"]], atol=0.2 * fit.bse["a"])
    assert fit.criterion_test({"a": limits.loc["a", "upper"]}).pvalue == pytest.approx(0.05, abs=1e-3)
    with pytest.warns(tc.SamplingWarning):
        np.testing.assert_allclose(tc.mcmc(fit, draws=1500, warmup=300, chains=1, rng=0).bse, fit.bse, rtol=0.25)


def test_volatility_is_recovered_and_filtered(pyplot):
    data, fit = volatility_fit()
    assert fit.wald_test(SV_TRUTH).pvalue > 0.01
    filtered = fit.reproject("w")
    assert (filtered.estimate - data.w).std() == pytest.approx(filtered.rmse.iloc[-1], rel=0.1)
    assert filtered.rmse.iloc[-1] < 0.8 * data.w.std()
    assert [bar.get_width() for bar in fit.plot().axes[0].containers[0]] == list(fit.t_ratios["quasi_t"])


def test_reprojection_is_the_kalman_filter_in_a_linear_model():
    model = tc.Simulator(["x = b * x(-1) + e", "y = x + u"], {"b": 0.7}, shocks=["e", "u"])
    data = model.simulate(500, rng=0)
    fit = tc.emm(model, data, score=tc.VAR("y", 2), rng=1)
    b = fit.params["b"]
    gain = optimize.brentq(lambda k: (b**2 * k + 1) / (b**2 * k + 2) - k, 0, 1)
    exact = signal.lfilter([gain], [1, -b * (1 - gain)], data.y)
    np.testing.assert_allclose(fit.reproject("x", lags=8).estimate[20:], exact[22:], atol=0.06)


def test_reprojection_uses_the_simulators_weights_and_the_estimates():
    def wide(p, shocks):
        z = 2 * shocks["u"]
        return {"w": p["s"] * z, "y": p["s"] * z + shocks["e"]}, np.exp((shocks["u"] ** 2 - z**2) / 2)

    model, y = tc.Simulator(wide, {"s": 1.0}, shocks=["u", "e"]), np.random.default_rng(0).normal(0, 2**0.5, 2000)
    fit = tc.emm(model, {"y": y}, score=tc.VAR("y", 0), length=40_000, rng=0)
    s, table = fit.params["s"], model.simulate(20_000, rng=0)
    assert np.polyfit(y, fit.reproject("w / s", lags=0).estimate, 1)[0] == pytest.approx(s / (1 + s * s), abs=0.02)
    assert np.average(table.y**2, weights=table["(weight)"]) == pytest.approx(2, abs=0.1)


class TestConditionalOnCovariates:
    X = pd.DataFrame({"x": np.random.default_rng(0).normal(0, 3, 300)})

    def test_latent_variables_start_from_their_distribution(self):
        def model(**options):
            equations = ["w = 2 + 0.8 * w(-1) + s * u", "y = b * x + w"]
            return tc.Simulator(equations, {"b": 1, "s": 1}, shocks="u", **options)

        first = model().simulate(data=self.X[:1], paths=4000, rng=0).w
        assert (first.mean(), first.std()) == pytest.approx((10, 1 / 0.6), abs=0.08)
        data, score = model().simulate(data=self.X, rng=1)[["y", "x"]], tc.VAR("y", 1, exog=["x", "x(-1)"])
        found, told = (tc.emm(x, data, score=score, length=30_000, rng=0) for x in (model(), model(initial={"w": 10})))
        np.testing.assert_allclose(found.params, told.params, atol=0.01)

    def test_a_latent_random_walk_needs_initial_values(self):
        model = tc.Simulator(["w = w(-1) + 0.1 * u", "y = b * x + w"], {"b": 1}, shocks="u")
        with pytest.warns(tc.SamplingWarning, match="give initial values"):
            tc.smm(model, model.simulate(data=self.X, rng=0), moments=["x * y", "y^2"], burn_in=50, length=3000, rng=0)

    def test_covariates_do_not_count_as_noise(self):
        model = tc.Simulator("y = a + b * x + s * u", {"a": 0.5, "b": 1.5, "s": 1}, shocks="u")
        data = model.simulate(data=self.X, rng=0)
        fit = tc.smm(model, data, moments=["y", "x * y", "y^2"], length=30_000, rng=0)
        np.testing.assert_allclose(fit.bse[:2], tc.VAR("y", 0, exog="x").fit(data).bse[:2], rtol=0.2)

    def test_a_function_gets_the_first_values_and_is_told_if_it_ignores_them(self):
        def run(p, shocks, start):
            inputs = 2 + p["b"] * shocks["x"] + p["s"] * shocks["u"]
            return {"y": signal.lfilter([1], [1, -0.8], inputs, axis=0, zi=0.8 * start * shocks["y(-1)"][None])[0]}

        params, options = {"b": 1, "s": 1}, {"score": tc.VAR("y", 1, exog="x"), "length": 15_000, "rng": 0}
        stated = tc.Simulator("y = 2 + 0.8 * y(-1) + b * x + s * u", params, shocks="u", initial={"y": 30})
        data = stated.simulate(data=self.X, rng=1)
        good, bad = (tc.Simulator(functools.partial(run, start=k), params, shocks="u", exog="x") for k in (1, 0))
        np.testing.assert_allclose(tc.emm(good, data, **options).params, tc.emm(stated, data, **options).params, 1e-5)
        with pytest.warns(tc.TiltcoreWarning) as caught:
            tc.emm(bad, data, **options)
        assert any("first row" in str(warning.message) for warning in caught)


def test_a_gaussian_var_does_not_identify_volatility():
    with pytest.warns(tc.TiltcoreWarning) as caught:
        tc.emm(SV, volatility_fit()[0], score=tc.VAR("y"), length=10_000, rng=0)
    assert caught[0].category is tc.IdentificationWarning
    assert "flat in 'a', 'b', 's'" in str(caught[0].message)


def test_only_the_flat_parameters_are_named():
    model = tc.Simulator("y = a + b * y(-1) + s * e + t * u", {**TRUTH, "t": 0.5}, shocks=["e", "u"])
    with pytest.warns(tc.TiltcoreWarning) as caught:
        tc.emm(model, autoregression(), score=tc.VAR("y", 2), length=10_000, rng=0)
    assert "flat in 's', 't', or" in str(caught[0].message)


def test_a_persistent_model_gets_a_longer_burn_in_or_a_warning():
    model = tc.Simulator("y = a + 0.98 * y(-1) + e", {"a": 2}, shocks="e")
    options = {"data": model.simulate(1000, rng=0), "moments": "y", "cov": None, "rng": 0}
    assert "after 900" in str(tc.smm(model, **options).summary())
    with pytest.warns(tc.SamplingWarning, match="burn-in"):
        tc.smm(model, burn_in=20, **options)


def test_explosions_in_the_search_are_rejected_and_starts_are_listed():
    starts = [{"b": 1.5}, {"b": -0.97, "a": 5}]
    fit = tc.emm(AR, autoregression(), score=tc.VAR("y", 2), length=5000, starts=starts, rng=0)
    assert fit.params["b"] == pytest.approx(0.6, abs=0.1)
    assert fit.local_minima["searches"].sum() == 2


def test_any_density_is_a_score_generator():
    data = pd.DataFrame({"y": stats.lognorm(0.5).rvs(400, random_state=0)})
    model = tc.Simulator("log(y) = m + s * e", {"m": 0.1, "s": 1}, shocks="e")
    fit = tc.emm(model, data, score=tc.Marginals({"y": stats.lognorm}), integration=tc.Quadrature(5))
    np.testing.assert_allclose(fit.params, [np.log(data.y).mean(), np.log(data.y).std(ddof=0)], atol=1e-4)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (tc.Simulator("y = a + b * y(-1) + s * e", {**TRUTH, "b": 1.1}, shocks="e"), {}, "'y' explodes"),
        (tc.Simulator("y = log(a + s * e)", {"a": 1, "s": 1}, shocks="e"), {}, "undefined"),
        (tc.Simulator("y = aa + s * e", {"a": 1, "s": 1}, fixed=["a"], shocks="e"), {}, "Did you mean 'a'"),
        (tc.Simulator("x = a * e", {"a": 1}, shocks="e"), {}, "variable of the simulator 'y'"),
        (tc.Simulator(lambda p, s: {"x": s["e"]}, {"a": 1}, shocks="e"), {}, "does not return 'y'"),
        (
            tc.Simulator(lambda p, s: {"y": np.random.default_rng().normal(s["e"])}, {"a": 1}, shocks="e"),
            {},
            "same shocks",
        ),
        (AR, {"integration": tc.Quadrature(4), "length": 100_000}, "a few shocks only"),
        (AR, {"paths": 0}, "paths"),
        (AR, {"conditional": True, "paths": 4, "length": 500}, "length has no effect"),
        (AR, {"recenter": True}, "only to a model that is conditional"),
        (AR, {"conditional": True, "burn_in": 5}, "burn_in has no effect"),
        (AR, {"antithetic": True, "paths": 3}, "even"),
        (AR, {"length": 10**11}, "limit"),
        (AR, {"score": "VAR"}, "score must be"),
        (tc.Model("y = a", {"a": 0}), {}, "must be a Simulator"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(tc.InputError, match=message):
        tc.emm(model, autoregression(), **{"score": tc.VAR("y"), "length": 2000, **options})


def test_what_cannot_be_identified():
    with pytest.raises(tc.IdentificationError, match="2 scores cannot identify 3"):
        tc.emm(AR, autoregression(), score=tc.VAR("y", 0))
    with pytest.raises(tc.IdentificationError, match=r"'y', '2 \* y' are constant or redundant"):
        tc.smm(AR, autoregression(), moments=["y", "y^2", "2 * y"])
    with pytest.raises(tc.InputError, match="Did you mean 'length'"):
        tc.smm(AR, autoregression(), moments="y", lenght=5)
