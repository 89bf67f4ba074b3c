"""What a simulated fit can do as any other fit can, against closed forms."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import tiltcore as tc

LOCATION = tc.Simulator("y = a + e", {"a": 0.0}, shocks="e")
AR = tc.Simulator("y = a + b * y(-1) + s * e", {"a": 0.2, "b": 0.6, "s": 1.5}, shocks="e", bounds={"s": (0, None)})


@functools.cache
def normal(n=400):
    return pd.DataFrame({"y": 0.3 + np.random.default_rng(0).normal(size=n)})


@functools.cache
def autoregression():
    return pd.DataFrame({"y": signal.lfilter([1], [1, -0.6], 0.2 + 1.5 * np.random.default_rng(0).normal(size=500))})


def test_the_tables_are_the_parts_of_the_criterion():
    fit = tc.smm(LOCATION, normal(), moments=["y", "y^2"], cov=None, integration=tc.Quadrature(5))
    a = fit.params["a"]
    rows = np.array([normal().y, normal().y ** 2])
    np.testing.assert_allclose(fit.moments, [a, a**2 + 1] - rows.mean(axis=1), atol=1e-10)
    np.testing.assert_allclose(fit.jacobian["a"], [1, 2 * a], rtol=1e-6)
    np.testing.assert_allclose(fit.weight_matrix, 400 * np.linalg.inv(np.cov(rows, ddof=0)))
    assert fit.moments @ fit.weight_matrix @ fit.moments == pytest.approx(fit.j_test.statistic)
    assert fit.iterations >= 1
    assert abs(fit.gradient["a"] * fit.bse["a"]) < 1e-3
    with pytest.raises(tc.InputError, match="cannot be recovered"):
        _ = fit.residuals


def test_hausman_against_its_formula_with_simulation_noise():
    """The simulated fit matches the mean, and the other solves E[(y - a)^3] = 0."""
    simulated = tc.smm(LOCATION, normal(), moments="y", cov=None, length=1000, paths=4, rng=0)
    other = tc.gmm(tc.Model("(y - a)^3 = 0", {"a": 0.0}), normal())
    y = normal().y.to_numpy()
    errors = y - other.params["a"]
    influence_gap = y - y.mean() - errors**3 / (3 * np.mean(errors**2))
    variance = influence_gap.var() / 400 + y.var() / 1000
    expected = (simulated.params["a"] - other.params["a"]) ** 2 / variance
    assert simulated.hausman_test(other).statistic == pytest.approx(expected, rel=1e-4)
    assert other.hausman_test(simulated).statistic == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"conditional": True}], ids=str)
@pytest.mark.parametrize("estimator", [tc.emm, tc.indirect_inference])
def test_a_nesting_score_has_the_influence_of_least_squares(estimator, options):
    fit = estimator(AR, autoregression(), score=tc.VAR("y"), length=50_000, rng=0, **options)
    y = autoregression().y.to_numpy()
    regressors = np.column_stack([np.ones(499), y[:-1]])
    inverse = np.linalg.pinv(regressors)
    expected = inverse * (y[1:] - regressors @ inverse @ y[1:])
    gaps = np.linalg.norm(fit._influence.by_row[:2] - expected, axis=1)
    assert (gaps < 0.1 * np.linalg.norm(expected, axis=1)).all()


def test_the_bootstrap_of_a_mean_has_the_errors_of_the_data_and_the_simulation():
    fit = tc.smm(LOCATION, normal(), moments="y", cov=None, length=400, paths=4, rng=0)
    result = fit.bootstrap(scheme="iid", reps=300, rng=0)
    # With 300 replicates, a standard error is itself uncertain by 4%.
    assert result.bse["a"] == pytest.approx(normal().y.std() * np.sqrt(2 / 400), rel=0.12)


def test_the_bootstrap_recentres_moments_that_the_model_misses():
    """The data have variance 4 and the model 1. The weight varies, and would spread replicates that are not centred."""
    fit = tc.smm(LOCATION, 2 * normal(), moments=["y", "y^2"], cov=None, integration=tc.Quadrature(5))
    assert fit.j_test.statistic > 50
    result = fit.bootstrap(scheme="iid", reps=300, rng=0)
    assert result.bse["a"] == pytest.approx(fit.bse["a"], rel=0.12)


@pytest.mark.parametrize("estimator", [tc.emm, tc.indirect_inference])
def test_the_bootstrap_of_scores_is_that_of_a_mean_on_the_same_resamples(estimator):
    fit = estimator(LOCATION, normal(), score=tc.VAR("y", 0), integration=tc.Quadrature(5))
    mean = tc.gmm(tc.Model("y = a", {"a": 0.0}), normal())
    expected = mean.bootstrap(scheme="iid", reps=20, rng=0).bse["a"]
    assert fit.bootstrap(scheme="iid", reps=20, rng=0).bse["a"] == pytest.approx(expected, rel=0.05)


def test_a_bootstrap_is_the_same_in_processes_and_from_a_checkpoint(tmp_path):
    fit = tc.emm(AR, autoregression(), score=tc.VAR("y", 2), length=2000, rng=0)
    first = fit.bootstrap(reps=20, rng=0, checkpoint=tmp_path / "run")
    pd.testing.assert_series_equal(fit.bootstrap(reps=20, rng=0, checkpoint=tmp_path / "run").bse, first.bse)
    pd.testing.assert_series_equal(fit.bootstrap(reps=20, rng=0, executor=2).bse, first.bse)


def test_a_conditional_fit_says_why_it_has_no_bootstrap():
    fit = tc.emm(AR, autoregression(), score=tc.VAR("y"), conditional=True, length=5000, rng=0)
    with pytest.raises(tc.InputError, match="conditional on the data"):
        fit.bootstrap()


def test_beside_a_bound_the_errors_are_those_with_it_fixed():
    def fit(**limits):
        simulator = tc.Simulator("y = a + b * y(-1) + s * e", {"a": 0.2, "b": 0.4, "s": 1.5}, shocks="e", **limits)
        return tc.emm(simulator, autoregression() + 3, score=tc.VAR("y"), length=10_000, rng=0)

    with pytest.warns(tc.BoundaryWarning):
        bounded = fit(bounds={"b": (None, 0.4)})
    np.testing.assert_allclose(bounded.bse[["a", "s"]], fit(fixed=["b"]).bse[["a", "s"]], rtol=1e-3)


@pytest.mark.slow
def test_hausman_holds_its_level_with_a_short_simulation():
    rejections = 0
    for seed in range(300):
        data = LOCATION.simulate(300, rng=seed)
        fit = tc.smm(LOCATION, data, moments="y^3", cov=None, length=600, rng=1000 + seed)
        rejections += fit.hausman_test(tc.gmm(tc.Model("y = a", {"a": 0.0}), data)).pvalue < 0.05
    print(f"{rejections} rejections in 300")
    assert stats.binomtest(rejections, 300, 0.05).pvalue > 0.005
