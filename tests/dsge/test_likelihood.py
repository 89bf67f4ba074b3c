import pickle

import numpy as np
import pandas as pd
import pytest
from economies import FIGURES, PLAIN, SOLVED, SPEC, VARIABLES, keynesian, us_data
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import tiltcore as tc
from tiltcore.markov_chains.priors import Prior

PROXY = {"observables": {**PLAIN, "okun_gaps": "0.5 * x"}, "noise": {"gap": 0.3, "okun_gaps": 0.8}}


@pytest.mark.parametrize("case", FIGURES["likelihood"].values(), ids=FIGURES["likelihood"])
def test_likelihoods_are_dynares(case):
    rows = case["observables"]
    model = keynesian(
        observables={row["column"]: " + ".join(f"{w} * {x}" for x, w in row["loadings"].items()) for row in rows},
        noise={row["column"]: row["noise_sd"] for row in rows},
    )
    assert model.loglike(us_data()) == pytest.approx(case["loglik_dynare"], abs=1e-8)
    filtered = model.solve().filter(us_data())
    np.testing.assert_allclose(filtered.mean.iloc[-1][VARIABLES], list(case["filtered_state_last"].values()), atol=1e-9)
    np.testing.assert_allclose(
        filtered.std.iloc[-1][VARIABLES] ** 2, list(case["filtered_variance_last"].values()), atol=1e-9
    )


def test_smoother_predictions_and_forecasts_are_statsmodels(pyplot):
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    data = us_data()[list(PROXY["observables"])]
    data = data.mask(np.random.default_rng(0).random(data.shape) < 0.2)
    data.iloc[60:63] = np.nan
    peer = KalmanSmoother(k_endog=4, k_states=5, k_posdef=3, tolerance=0)
    peer.bind(np.vstack([data, np.full((3, 4), np.nan)]).copy())
    peer["design"], peer["obs_cov"] = np.vstack([np.eye(3, 5), 0.5 * np.eye(1, 5)]), np.diag([0.09, 0, 0, 0.64])
    peer["transition"], peer["selection"] = np.array(SOLVED["P"]), np.array(SOLVED["Q"])
    peer["state_cov"] = np.diag(np.square(list(SPEC["shock_sd"].values())))
    peer.initialize_stationary()
    theirs, model = peer.smooth(), keynesian(**PROXY)
    smoothed, ahead, forecast = model.solve().smooth(data), model.solve().predict(data), model.solve().forecast(data, 3)
    assert model.loglike(data) == pytest.approx(theirs.llf, abs=1e-8)
    pairs = [
        (smoothed.mean[VARIABLES], theirs.smoothed_state.T[:101]),
        (smoothed.std[VARIABLES] ** 2, theirs.smoothed_state_cov.diagonal()[:101]),
        (smoothed.mean[SPEC["shocks"]][1:], theirs.smoothed_state_disturbance.T[:100]),
        (smoothed.std[SPEC["shocks"]][1:] ** 2, theirs.smoothed_state_disturbance_cov.diagonal()[:100]),
        (ahead.mean[data.columns], theirs.forecasts.T[:101]),
        (forecast.mean[VARIABLES], theirs.predicted_state.T[101:104]),
        (forecast.std[data.columns] ** 2, theirs.forecasts_error_cov.diagonal()[101:]),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, atol=1e-8)
    assert str(forecast.mean.index[0]) == "2006Q2"
    assert len(smoothed.plot().axes) == 8


@given(
    st.sampled_from(["x", "pie(+4)", "r - r(-1)", "e1 + e2"]), st.floats(-3, 3), st.floats(0.01, 10), st.floats(0, 0.95)
)
@settings(max_examples=30)
def test_a_proxy_never_raises_the_filtered_variance(concept, loading, noise, persistence):
    errors, data = {"gap": 0.5, "infl": 0.3, "rate": 0.1}, us_data()
    proxied = keynesian(
        observables={**PLAIN, "okun_gaps": f"{loading} * ({concept})"}, noise={**errors, "okun_gaps": noise}
    )
    more, less = (model.solve({"rho_1": persistence}).filter(data).std for model in (proxied, keynesian(noise=errors)))
    assert (more <= less + 1e-9).all(axis=None)


def test_data_as_users_hold_them():
    import polars as pl

    model, clean = keynesian(), us_data()[list(PLAIN)].round(2)
    forms = [
        clean.reset_index(drop=True),
        clean.iloc[:, ::-1].to_timestamp().assign(note="text"),
        clean.astype("Float64"),
        clean.reset_index(names="date").astype({"date": str}),
        clean.to_dict("list"),
        pl.DataFrame(clean.to_dict("list")),
    ]
    assert {model.loglike(form) for form in forms} == {model.loglike(clean)}
    assert keynesian(observables=None).loglike(clean.rename(columns=PLAIN)) == model.loglike(clean)
    percent = keynesian(observables={**PLAIN, "rate": "1e8 * r"}).loglike(clean.assign(rate=1e8 * clean.rate))
    assert percent == pytest.approx(model.loglike(clean) - 101 * np.log(1e8))


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (keynesian(), lambda data: data.drop(data.index[5]), "needs a row for every period"),
        (keynesian(), lambda data: data[::-1], "needs a row for every period"),
        (keynesian(), lambda data: data.assign(gap=np.inf), "infinite"),
        (keynesian(), lambda data: data.assign(gap="1,5"), "holds text"),
        (keynesian(), lambda data: data.assign(gap=np.nan), "'gap' is empty"),
        (keynesian(), lambda data: data.rename(columns={"gap": "gaps"}), "Did you mean 'gaps'"),
        (keynesian(observables=None), lambda data: data, "Give observables"),
        (keynesian(observables={**PLAIN, "okun": "e1"}), lambda data: data, "stochastically singular"),
    ],
)
def test_bad_data(model, change, message):
    with pytest.raises(tc.InputError, match=message):
        model.loglike(change(us_data()))


def test_maximum_likelihood_is_statsmodels():
    from statsmodels.tsa.arima.model import ARIMA

    y = us_data()["rate"] + 2
    model = tc.DSGE(
        "x = a * x(-1) + e + b * e(-1)",
        {"m": 0, "a": 0.5, "b": 0, "v": 0.1},
        shocks={"e": "sqrt(v)"},
        observables={"rate": "m + x"},
    )
    fit, theirs = (
        model.fit(y),
        ARIMA(y, order=(1, 0, 1)).fit(cov_type="robust_approx", method_kwargs={"pgtol": 1e-10, "factr": 10}),
    )
    assert fit.llf == pytest.approx(theirs.llf, abs=1e-5)
    np.testing.assert_allclose([fit.params, fit.bse], [theirs.params, theirs.bse], rtol=5e-3)


def test_parameters_and_loadings_are_recovered():
    extra = {"load": 0.8, "error": 0.4, "s1": 0.3}
    model = keynesian(
        extra,
        free=["sig", "kap", "rho_i", "phi_pie", "rho_1", *extra],
        shocks={**SPEC["shock_sd"], "eps1": "s1"},
        observables={**PLAIN, "survey": "load * (pie(+1) + pie(+2) + pie(+3) + pie(+4)) / 4"},
        noise={"survey": "error"},
        bounds={"rho_1": (0, 0.99), "error": (0, None)},
    )
    fit = pickle.loads(pickle.dumps(model.fit(model.solve().simulate(1500, rng=0))))
    free = fit.bse.dropna().index
    assert fit.wald_test(pd.Series(model.params)[free]).pvalue > 0.01
    assert (fit.bse[free] < 0.15 * fit.params[free]).all()
    assert fit.solution().params == fit.params.to_dict()


def test_the_posterior_and_its_evidence_against_quadrature():
    model, prior, data = keynesian(free=["kap"]), tc.prior("gamma", 0.1, 0.05), us_data()
    grid = np.linspace(0.001, 0.3, 600)
    heights = np.exp([model.loglike(data, {"kap": x}) + 280 for x in grid]) * prior.pdf(grid)
    mode, evidence = model.fit(data, priors={"kap": prior}), np.log(integrate.simpson(heights, x=grid)) - 280
    posterior = tc.mcmc(mode, draws=2500, warmup=500, rng=0)
    assert mode.params["kap"] == pytest.approx(grid[heights.argmax()], abs=5e-4)
    assert [mode.laplace, posterior.log_marginal_likelihood()] == pytest.approx([evidence] * 2, abs=0.06)
    assert posterior.params["kap"] == pytest.approx(grid @ heights / heights.sum(), abs=0.1 * posterior.bse["kap"])
    assert "Log marginal likelihood" in str(tc.compare([mode, posterior]))
    with pytest.warns(tc.TiltcoreWarning, match="not comparable"):
        tc.compare([posterior, keynesian(free=["kap"], **PROXY).fit(data, priors={"kap": prior})])


def test_a_flat_likelihood_is_named():
    model = tc.DSGE("gap = a * b * gap(-1) + e", {"a": 0.5, "b": 0.5}, shocks={"e": 1})
    with pytest.raises(tc.IdentificationError, match="'a', 'b'"):
        model.fit(us_data())
    with pytest.raises(tc.ExplosiveError):
        tc.DSGE("gap = a * gap(-1) + e", {"a": 2}, shocks={"e": 1}).fit(us_data())


@pytest.mark.parametrize(
    "family", ["normal", "uniform", "beta", "gamma", "lognormal", "inverse_gamma", "root_inverse_gamma"]
)
@pytest.mark.parametrize("sd", [0.01, 0.3])
def test_priors_have_their_moments(family, sd):
    prior = tc.prior(family, 0.4, sd)
    assert (prior.mean(), prior.std()) == pytest.approx((0.4, sd), rel=1e-6)
    assert Prior("x", prior, -np.inf, np.inf)(0.39) == pytest.approx(prior.logpdf(0.39))


def test_an_observable_that_nothing_moves_is_singular():
    equations = ["x = x(+1) - (r - pie(+1)) / 2 + d", "pie = 0.99 * pie(+1) + 0.1 * x + u", "r = 1.5 * pie + 2 * d + v"]
    model = tc.DSGE(
        [*equations, "d = 0.9 * d(-1) + e"], {}, shocks=dict.fromkeys("uve", 1), observables={"r": "r", "f": "pie(+1)"}
    )
    with pytest.raises(tc.InputError, match="stochastically singular"):
        model.loglike({"r": [1.0, 2.0], "f": [1.0, 0.5]})


def test_standard_deviations_are_bounded_at_zero():
    def noisy(start):
        params = {"a": 0.8, "s": 1, "n": start}
        return tc.DSGE("x = a * x(-1) + e", params, shocks={"e": "s"}, observables={"x": "x"}, noise={"x": "n"})

    data = noisy(0.05).solve().simulate(100, rng=1)
    with pytest.warns(tc.BoundaryWarning, match="'n'"):
        assert noisy(0.5).fit(data).at_bound == ("n",)
    with pytest.raises(tc.InputError, match="above zero"):
        noisy(0).fit(data)


def test_a_start_may_replace_indeterminate_values():
    data, truth = keynesian().solve().simulate(300, rng=0), SOLVED["parameters"]["phi_pie"]
    fit = keynesian({"phi_pie": -0.1}, free=["phi_pie"]).fit(data, starts=[{"phi_pie": 0.6}])
    assert abs(fit.params["phi_pie"] - truth) < 3 * fit.bse["phi_pie"]


class TestWithOtherFamilies:
    GROWTH = tc.DSGE(
        ["x = 0.6 * x(-1) + e", "g = x + u", "r = 0.02 + 2 * g(+1) + v"],
        {},
        shocks={"e": 0.02, "u": 0.02, "v": 0.002},
        observables={"g": "g", "r": "r"},
    )

    def test_the_base_is_the_kalman_predictive_density(self):
        solution = self.GROWTH.solve()
        data = solution.simulate(200, rng=0)
        fit = tc.tilt(tc.Model("exp(r - delta - 2 * g(+1)) = 1", {"delta": 0.02}), data, solution)
        ahead = solution.predict(data)
        mean, variance = ahead.mean.g[1:].to_numpy(), ahead.std.g[1:].to_numpy() ** 2
        base_llf = solution._as_density().fit(data).llf
        assert base_llf == pytest.approx(self.GROWTH.loglike(data) - self.GROWTH.loglike(data[:1]))
        # To first order the tilt shifts the mean until the log-normal Euler equation holds.
        shift = (data.r[:-1].to_numpy() - fit.params["delta"] + 2 * variance) / 2 - mean
        np.testing.assert_allclose(fit.kl, shift**2 / variance / 2, atol=2e-4)
        np.testing.assert_allclose(fit.counterfactual().expect("exp(r - delta - 2 * g(+1))"), 1)
        assert fit.forecast(3, paths=4000, rng=0).paths.g.std() == pytest.approx(data.g.std(), rel=0.15)

    def test_emm_agrees_with_maximum_likelihood(self):
        model = keynesian(free=["kap", "rho_1"], bounds={"rho_1": (0, 0.95)})
        data = model.solve().simulate(5000, rng=0)
        fit, exact = tc.emm(model, data, score=tc.VAR(list(PLAIN), 2), length=100_000, rng=0), model.fit(data)
        np.testing.assert_allclose(((fit.params - exact.params) / exact.bse).dropna(), 0, atol=0.8)
        assert stats.chi2.sf(fit.j_test.statistic, fit.j_test.df) > 0.001
