import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import (
    EULER,
    bundled_fit,
    ccapm,
    euler,
    euler_economy,
    fails_base_check,
    ignores_column,
    log_var,
    macro,
    reference,
    rests_on_few_rows,
    tolerates_base_check,
)

import tiltcore as tc
from tiltcore.estimators.tilting.estimation import search

CASES = {case["id"]: case for case in reference("tilt")["cases"]}


@pytest.fixture(scope="module")
def fit():
    return bundled_fit()


@pytest.fixture(scope="module")
def regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    errors = np.convolve(rng.normal(size=302), [1, 0.6, 0.3], "valid") * (1 + np.abs(x))
    return pd.DataFrame({"x": x, "y": 1 + 2 * x + errors, "group": np.arange(300) // 10})


def assert_same_fit(ours, theirs, tolerance=1e-4):
    np.testing.assert_allclose((ours.params - theirs.params) / theirs.bse, 0, atol=tolerance)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=tolerance)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("name", CASES)
def test_reference_fits(name):
    case, data = CASES[name], ccapm() if name == "ccapm" else tc.datasets.us_macro()
    with fails_base_check():
        fit = tc.tilt(tc.Model(case["equations"], case["start"]), data, tc.VAR(case["variables"], log=True))
    errors = pd.Series(case["bse_sandwich"])
    assert (fit.converged, fit.nobs, len(fit.warnings)) == (True, case["nobs"], 1)
    np.testing.assert_allclose((fit.params - pd.Series(case["params"])) / errors, 0, atol=1e-3)
    np.testing.assert_allclose(fit.bse, errors, rtol=0.01)
    assert fit.llf == pytest.approx(case["llf"], abs=1e-6)
    np.testing.assert_allclose([fit.kl.mean(), fit.kl.max()], [case["kl_mean"], case["kl_max"]], rtol=1e-5)
    np.testing.assert_allclose(fit.multipliers[:3], case["multipliers_first_rows"], rtol=1e-4)
    covariance = np.array(case["base_covariance"])
    base = [*np.transpose(case["base_coefficients"]).ravel(), *covariance[np.tril_indices(len(covariance))]]
    np.testing.assert_allclose(fit.base_params, base, rtol=1e-8)


@pytest.mark.parametrize("method", ["two_step", "joint"])
@pytest.mark.parametrize(
    ("cov", "peer"),
    [
        (None, {"cov_type": "HC0"}),
        (tc.HAC(bandwidth=5), {"cov_type": "HAC", "cov_kwds": {"maxlags": 4, "use_correction": False}}),
        (
            tc.Cluster("group"),
            {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(300) // 10, "use_correction": False}},
        ),
    ],
)
def test_a_linear_condition_is_least_squares(regression, method, cov, peer):
    """Here the tilt undoes the base's mean entirely, so its information is singular under joint estimation."""
    model = tc.Model("y = const + x_ * x", {"const": 0, "x_": 0})
    fit = tc.tilt(model, regression, tc.VAR("y", lags=0, exog="x"), method=method, cov=cov)
    ols = sm.OLS(regression["y"], sm.add_constant(regression["x"].rename("x_"))).fit(**peer)
    assert_same_fit(fit, ols, 1e-6)
    assert fit.llf == pytest.approx(ols.llf)
    np.testing.assert_allclose(fit.conf_int(0.1), ols.conf_int(0.1), rtol=1e-6)
    np.testing.assert_allclose(fit.pvalues, ols.pvalues, rtol=1e-3)


def test_joint_estimation_warns_of_drift(fit):
    with pytest.warns(tc.ConvergenceWarning), pytest.warns(tc.DriftWarning, match="kl_penalty=1"):
        joint = tc.tilt(euler(), macro(), log_var(), method="joint")
    assert not joint.converged
    assert joint.base_drift > search.DRIFT_WARNING
    assert "Warning: The base drifted" in str(joint.summary())
    accurate = tc.TiltedLikelihood(euler(), macro(), log_var(), integration=tc.Quadrature(30))
    assert joint.llf == pytest.approx(accurate.loglike({**joint.params, **joint.base_params}), abs=1e-6)
    assert fit.llf < joint.llf < fit.llf + 5


def test_a_kl_penalty_holds_the_base():
    fit = bundled_fit(method="joint", kl_penalty=1)
    assert fit.converged
    assert fit.params["beta"] == pytest.approx(1.00664, abs=5e-6)
    assert fit.params["alpha"] == pytest.approx(1.787, abs=5e-4)


@pytest.mark.parametrize("start", [(0.8, 0.0), (1.2, 10.0), (0.5, 1.0), (1.0, 30.0)])
def test_distant_start_values(fit, start):
    assert_same_fit(bundled_fit(tc.Model(EULER, dict(zip(["beta", "alpha"], start, strict=True)))), fit)


@pytest.mark.parametrize("cov", [None, tc.HAC()])
def test_units_do_not_matter(cov):
    model = tc.Model("1e-8 * (b / 1e7) * (c(+1) / 100)^(-1e6 * a) * R(+1) = 1e-8", {"b": 0.99e7, "a": 1e-6})
    with fails_base_check():
        scaled = tc.tilt(model, macro() * [100, 1], log_var(), cov=cov)
    plain = bundled_fit(cov=cov)
    assert scaled.base_check.distance == pytest.approx(plain.base_check.distance, rel=1e-5)
    np.testing.assert_allclose(scaled.params, plain.params * [1e7, 1e-6], rtol=1e-6)
    np.testing.assert_allclose(scaled.bse, plain.bse * [1e7, 1e-6], rtol=1e-5)


def test_a_python_function(fit):
    def residual(p, data):
        return p["beta"] * data["c(+1)"] ** -p["alpha"] * data["R(+1)"] - 1

    assert_same_fit(bundled_fit(tc.Model(residual, {"beta": 0.99, "alpha": 0.0})), fit)


@tolerates_base_check
def test_fixed_parameters_and_bounds(fit):
    fixed = tc.tilt(euler(fixed={"alpha": 1.2}), macro(), log_var())
    assert fixed.params["alpha"] == 1.2
    assert np.isnan(fixed.bse["alpha"])
    assert "fixed" in str(fixed.summary())
    with pytest.warns(tc.BoundaryWarning, match="'alpha'"):
        bounded = tc.tilt(euler(bounds={"alpha": (0, 1.2)}), macro(), log_var())
    assert (bounded.at_bound, bounded.converged) == (("alpha",), True)
    assert "is on a bound" in str(bounded.summary())
    np.testing.assert_allclose(bounded.params, fixed.params, rtol=1e-9)
    assert_same_fit(tc.tilt(euler(bounds={"alpha": (1, None), "beta": (0, 2)}), macro(), log_var()), fit)


def test_nothing_to_estimate():
    fit = tc.tilt(euler(fixed={"beta": 1.005, "alpha": 1.5}), macro(), log_var())
    assert fit.llf == pytest.approx(1454.3673064807585, abs=1e-6)


def test_no_convergence_shows_three_ways(monkeypatch):
    monkeypatch.setitem(search.minimize.__kwdefaults__, "max_iterations", 1)
    with pytest.warns(tc.ConvergenceWarning, match="limit") as caught:
        fit = tc.tilt(euler(), macro(), log_var())
    assert caught[0].filename == __file__
    assert not fit.converged
    assert "did not converge" in str(fit.summary())


@pytest.mark.parametrize("seed", range(4))
def test_random_draws_converge_and_the_audit_objects(fit, seed):
    with pytest.warns(tc.IntegrationWarning, match="MonteCarlo"):
        rough = bundled_fit(integration=tc.MonteCarlo(500, rng=seed))
    assert rough.converged
    assert_same_fit(rough, fit, tolerance=0.3)
    exact = tc.TiltedLikelihood(euler(), macro(), log_var()).loglike(rough.params)
    assert rough.integration_error == pytest.approx(abs(rough.llf - exact), abs=0.02)


def test_the_default_rule_is_refined_at_the_estimate():
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=200)}
    data["y"] = rng.normal(size=200) * np.exp(0.3 * data["x"])
    model = tc.Model("y^2 = exp(a + b * x)", {"a": 0, "b": 0}, bounds={"b": (-1, 1)})
    with ignores_column("x"), rests_on_few_rows():
        fit = tc.tilt(model, {**data, "x": np.clip(data["x"], -1.5, 1.5)}, tc.VAR("y", lags=0, constant=False))
    variance = np.exp(fit.params["a"] + fit.params["b"] * np.clip(data["x"], -1.5, 1.5))
    assert fit.integration.order > 24
    assert fit.llf == pytest.approx(-(np.log(2 * np.pi * variance) + data["y"] ** 2 / variance).sum() / 2, abs=1e-6)


def test_a_tilt_that_rests_on_the_far_tail_is_caught():
    data = {"x": np.random.default_rng(0).lognormal(size=100)}
    with pytest.warns(tc.IntegrationWarning, match="far tail"):
        tc.tilt(tc.Model("x = m", {}, fixed={"m": 4.0}), data, tc.VAR("x", lags=0, log=True))


def test_a_search_that_escapes_into_the_tail_is_caught(fit):
    """From here the likelihood climbs, as alpha falls below -200, to where the tilt no longer exists."""
    start = {"beta": 0.95, "alpha": -3}
    assert_same_fit(bundled_fit(tc.Model(EULER, start)), fit)
    # The bound keeps the search from the optimal instruments off the true maximum.
    with pytest.warns(tc.IntegrationWarning, match="far tail"), rests_on_few_rows():
        lost = tc.tilt(tc.Model(EULER, start, bounds={"alpha": (None, -3)}), macro(), log_var())
    assert (lost.integration_error, lost.converged) == (np.inf, False)
    with pytest.warns(tc.IntegrationWarning, match="far tail"):
        tc.TiltedLikelihood(euler(), macro(), log_var()).loglike({"beta": 0.001, "alpha": -450})


def test_a_sharp_bend_falls_back_on_sobol_points():
    """Near the base every rule gives the same likelihood, so only the scores show the error."""
    data, model = {"y": np.random.default_rng(2).normal(size=500)}, tc.Model("normcdf((m - y) / 0.1) = 0.5", {"m": 0.1})
    fit = tc.tilt(model, data, tc.VAR("y", 0))
    assert isinstance(fit.integration, tc.Sobol)
    assert_same_fit(fit, tc.tilt(model, data, tc.VAR("y", 0), integration=tc.Sobol(1 << 15, 0)), 0.01)


@pytest.mark.parametrize("resample", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_inequality_is_estimated_at_a_kink(resample):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 1000)
    data = {"x": x, "y": np.maximum(x, 0.5) + 0.3 * rng.normal(size=1000)}
    fit = tc.tilt(tc.Model("y >= floor", {"floor": 1.0}), data, tc.VAR("y", 0, exog="x"))
    mean = fit.base_params["y:const"] + fit.base_params["y:x"] * x
    floors = np.linspace(0, 1, 20_001)
    exact = floors[np.argmin([np.sum((data["y"] - np.maximum(mean, floor)) ** 2) for floor in floors])]
    assert fit.converged
    assert fit.params["floor"] == pytest.approx(exact, abs=0.1 * fit.bse["floor"])
    if resample:
        assert fit.bse["floor"] == pytest.approx(fit.bootstrap(reps=60, rng=0).bse["floor"], rel=0.3)
    with pytest.raises(tc.IdentificationError, match="set-identified"):
        tc.tilt(tc.Model("y >= floor", {"floor": -9.0}), data, tc.VAR("y", 0, exog="x"))


def test_one_unconditional_moment_cannot_identify_two_parameters():
    with pytest.raises(tc.IdentificationError, match="1 equation cannot identify 'beta', 'alpha'"):
        tc.tilt(euler(), macro(), tc.VAR(["c", "R"], lags=0, log=True))


def test_a_variable_left_out_of_the_base_is_never_quietly_taken_as_known(regression):
    with pytest.raises(tc.InputError, match="R is no earlier than the draws"):
        tc.tilt(tc.Model(EULER.replace("(+1)", ""), euler().params), macro(), tc.VAR("c", log=True))
    with ignores_column("x"):
        fit = tc.tilt(tc.Model("y = b * x", {"b": 1}), regression, tc.VAR("y", 0))
    assert "Taken as known   x" in str(fit.summary())


@pytest.mark.parametrize(
    ("equations", "error", "message"),
    [
        ("a * b * c(+1)^-2 * R(+1) = 1", tc.IdentificationError, "flat along a combination of 'a', 'b'"),
        ("a * R(+1) = 1", tc.IdentificationError, "No equation uses 'b'"),
        (["a * R(+1) = b", "c(+1) = 1", "3 * a * R(+1) = 3 * b"], tc.IdentificationError, r"1 \(a .*3 \(3 .*redundant"),
        ("a * R(+1) + b * c(+1) = 0", tc.InfeasibleError, "start values.*1959Q3"),
        ("a * log(R(+1) - 1) = b", tc.InputError, r"not finite at 1960Q3.*takes the log of -6.77"),
        ("a * sqrt(R(+1) - 0.97) = b / 9", tc.InputError, r"where the base draws R\(\+1\) = 0.9"),
        ("a * R(+1) / (b - 1) = 1", tc.InputError, "divides by zero"),
        ("indicator(R(+1) < a) = b / 2", tc.InputError, "jump in 'a'"),
        ("a * R(+1) = b * cpi(+1)", tc.InputError, r"cpi\(\+1\) is no earlier"),
        (["a * R(+1) = 1", "c = b"], tc.InputError, r"2 \(c = b\) uses none of"),
        ("cpi(+1) = a + b", tc.InputError, "none of the base's variables"),
    ],
)
def test_models_that_cannot_be_estimated(equations, error, message):
    with pytest.raises(error, match=message):
        tc.tilt(tc.Model(equations, {"a": 1, "b": 1}), tc.datasets.us_macro(), log_var())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "twostep"}, "Did you mean 'two_step'"),
        ({"kl_penalty": -1}, "at least 0"),
        ({"cov": "hac"}, r"HAC\(...\)"),
        ({"cov": tc.Cluster([1, 2])}, "label all 202 rows"),
        ({"cov": tc.Cluster(np.arange(202) // 150)}, "Too few clusters"),
        ({"missing": "skip"}, "Choose from 'raise', 'drop'"),
        ({"threads": 1.5}, "whole number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(tc.InputError, match=message):
        tc.tilt(euler(), macro(), log_var(), **options)


def test_redundant_regressors_are_named():
    with pytest.raises(tc.IdentificationError, match=r"'R\(-1\)', '2 \* R\(-1\)'"):
        tc.tilt(euler(), macro(), tc.VAR(["c", "R"], exog="2 * R(-1)"))


def test_threads_change_no_bit():
    one, two = (bundled_fit(integration=tc.Quadrature(20), threads=t) for t in (1, 2))
    pd.testing.assert_frame_equal(one.cov_params(), two.cov_params(), check_exact=True)


def test_a_fit_is_immutable_and_picklable(fit):
    with pytest.raises(AttributeError):
        fit.llf = 0
    for values in (fit.params, fit.kl, fit.base_params):
        values.iloc[0] = -7
    assert -7 not in (fit.params.iloc[0], fit.kl.iloc[0], fit.base_params.iloc[0])
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())
    assert fit.llf_obs.sum() == pytest.approx(fit.llf)


def test_the_plot_shows_densities_that_satisfy_the_model(regression, pyplot):
    fit = tc.tilt(tc.Model("y = a", {"a": 0}), regression, tc.VAR("y", lags=0, exog="x"))
    panel, history = fit.plot(row=7).axes
    expected = fit.base_params["y:const"] + fit.base_params["y:x"] * regression["x"][7], fit.params["a"]
    for line, mean in zip(panel.lines, expected, strict=False):
        x, density = line.get_data()
        assert np.trapezoid(density, x) == pytest.approx(1, abs=2e-3)
        assert np.trapezoid(x * density, x) == pytest.approx(mean, abs=5e-3)
    np.testing.assert_array_equal(history.lines[0].get_ydata(), fit.kl)
    with pytest.raises(tc.InputError, match="from 0 to 299"):
        fit.plot(row="1980Q1")


@pytest.mark.parametrize("reps", [50, pytest.param(200, marks=pytest.mark.slow)])
def test_intervals_cover_the_truth(reps):
    rng, truth = np.random.default_rng(0), pd.Series({"beta": 0.97, "alpha": 2.0})
    fits = [tc.tilt(euler(), euler_economy(rng, 400), log_var()) for _ in range(reps)]
    errors = np.array([(fit.params - truth) / fit.bse for fit in fits])
    # Three simulation standard errors
    np.testing.assert_allclose((np.abs(errors) < 1.96).mean(axis=0), 0.95, atol=0.65 / reps**0.5)
    np.testing.assert_allclose(errors.std(axis=0), 1, atol=2.12 / reps**0.5)
