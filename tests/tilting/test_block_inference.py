"""Standard errors, tests, chains and bootstraps when the rows' blocks overlap."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from bases import series
from moments.policy_rules import FOUR_LEADS, ONE_LEAD, four_lead_economy, policy_shock_economy, rule
from scipy import stats
from scipy.signal import lfilter

import tiltcore as tc
from tiltcore.data.frame import Frame
from tiltcore.data.sample import align
from tiltcore.inference.long_run import LongRun
from tiltcore.inference.sandwich import sandwich
from tiltcore.language.syntax import Column

TRUTH = {"b": 0.0, "rho": 0.8**4}
YEAR_AHEAD = tc.Model("y(+4) = b + rho * y", TRUTH, given=0)
PRIORS = {"b": stats.norm(0, 5), "rho": stats.norm(0, 5)}


def autoregression(rng, rows=500):
    return pd.DataFrame({"y": lfilter([1], [1, -0.8], rng.normal(size=rows + 50))[50:]})


DATA = autoregression(np.random.default_rng(0), 300)


@functools.cache
def fitted(**options):
    return tc.tilt(YEAR_AHEAD, DATA, tc.VAR("y"), **options)


def long_run(values, overlap):
    frame = Frame({"y": values})
    return LongRun.bind(None, frame, align(frame, [Column("y")], "drop", in_time=True), True, overlap)


def weighted_products(series, weights):
    centred = series - series.mean(axis=1, keepdims=True)
    return centred @ weights @ centred.T / series.shape[1]


def lags(periods):
    return np.abs(periods[:, None] - periods)


class TestCovariance:
    def test_overlapping_lags_have_equal_weights_even_across_a_gap(self):
        values = lfilter(np.ones(3), 1, np.random.default_rng(0).normal(size=200))
        values[[50, 120, 121]] = np.nan
        periods = np.flatnonzero(np.isfinite(values))
        series = values[None, periods]
        expected = weighted_products(series, lags(periods) <= 2)
        np.testing.assert_allclose(long_run(values, 2).tuned(series).matrix(series), expected)

    def test_declining_weights_take_over_from_a_negative_variance(self):
        series = (-1.0) ** np.arange(100)[None]
        assert weighted_products(series, lags(np.arange(100)) <= 1) < 0
        expected = weighted_products(series, np.maximum(1 - lags(np.arange(100)) / 4, 0))
        np.testing.assert_allclose(long_run(series[0], 1).tuned(series).matrix(series), expected)

    def test_the_whole_sandwich_is_positive_and_keeps_its_structural_rows(self):
        influence = np.random.default_rng(0).normal(size=(30, 80))
        influence[:2] = lfilter(np.ones(4), 1, influence[:2])
        equal = 80 * weighted_products(influence, lags(np.arange(80)) <= 3)
        assert np.linalg.eigvalsh(equal)[0] < -1
        covariance, _ = sandwich(influence, 2, long_run(influence[0], 3))
        assert np.linalg.eigvalsh(covariance)[0] > -1e-9
        np.testing.assert_allclose(covariance[:2], equal[:2])

    def test_a_direct_forecast_has_the_errors_of_least_squares(self):
        y = DATA["y"].to_numpy()
        regressors = np.column_stack([np.ones(len(y) - 4), y[:-4]])
        estimate = np.linalg.lstsq(regressors, y[4:])[0]
        influence = np.linalg.solve(regressors.T @ regressors, regressors.T) * (y[4:] - regressors @ estimate)
        covariance = len(regressors) * weighted_products(influence, lags(np.arange(len(regressors))) <= 3)
        np.testing.assert_allclose(fitted().params, estimate, rtol=1e-5)
        np.testing.assert_allclose(fitted().cov_params(), covariance, rtol=1e-3)


class TestTests:
    def test_the_ratio_is_the_wald_statistic_where_the_likelihood_is_quadratic(self):
        fit = fitted()
        assert fit.criterion_test(TRUTH).statistic == pytest.approx(fit.wald_test(TRUTH).statistic, rel=1e-3)
        np.testing.assert_allclose(fit.profile_conf_int(), fit.conf_int(), atol=1e-3)

    @pytest.mark.parametrize("base", [tc.VAR("y", lags=2), tc.VAR("y", exog="exp(-y(-1)^2 / 50)")], ids=repr)
    def test_restrictions_are_tested_on_the_base_alone(self, base):
        free = base.fit(DATA[:-1], cov=None)
        name = free.params.index[2]
        fit = tc.tilt(tc.Model("y(+2) = b + rho * y", TRUTH), DATA, base.restricted({name: 0}))
        assert fit.restriction_test().statistic == pytest.approx(free.wald_test({name: 0}).statistic, rel=0.3)


@pytest.mark.filterwarnings("ignore::tiltcore.SamplingWarning")
class TestChains:
    @pytest.mark.parametrize("target", [fitted, lambda: tc.TiltedLikelihood(YEAR_AHEAD, DATA, tc.VAR("y"))])
    def test_the_posterior_has_the_spread_of_the_sandwich(self, target):
        posterior = tc.mcmc(target(), priors=PRIORS, draws=2000, warmup=300, chains=1, rng=0)
        np.testing.assert_allclose(posterior.bse, fitted().bse, rtol=0.15)

    def test_a_base_that_is_sampled_is_adjusted_too(self):
        base = tc.EquationDensity("y = r * y(-1) + s * e", {"r": 0.8, "s": 1.0}, shocks="e", bounds={"s": (0, None)})
        model = tc.Model("y(+2) = r^2 * y", {"r": 0.8})
        likelihood = tc.TiltedLikelihood(model, DATA[:150], base, integration=tc.Quadrature(4))
        posterior = tc.mcmc(likelihood, draws=700, warmup=100, chains=1, rng=0)
        # Unadjusted, each period counts twice, and the spreads are 29% smaller.
        np.testing.assert_allclose(posterior.bse, base.fit(DATA[:150]).bse, rtol=0.2)

    def test_a_base_that_is_partly_sampled_is_warned_of(self):
        likelihood = tc.TiltedLikelihood(YEAR_AHEAD, DATA, tc.VAR("y"))
        priors = {**PRIORS, "cov(y,y)": stats.gamma(4, scale=0.25)}
        posterior = tc.mcmc(likelihood, priors=priors, draws=50, warmup=50, chains=1, rng=0)
        assert any("it is not adjusted" in message for message in posterior.warnings)

    @pytest.mark.parametrize("adjust", [True, False])
    def test_there_is_no_marginal_likelihood(self, adjust):
        posterior = tc.mcmc(fitted(), priors=PRIORS, adjust=adjust, draws=50, warmup=50, chains=1, rng=0)
        with pytest.raises(tc.InputError, match="overlap, so the target is a composite likelihood"):
            posterior.log_marginal_likelihood()


FITS = {
    "tilt": fitted,
    "tilt with HAC": lambda: fitted(cov=tc.HAC()),
    "gmm": lambda: tc.gmm(YEAR_AHEAD, DATA, instruments=["y"]),
    "gmm with HAC": lambda: tc.gmm(YEAR_AHEAD, DATA, instruments=["y"], cov=tc.HAC()),
}


class TestBootstrap:
    @pytest.mark.parametrize("name", FITS)
    def test_the_default_block_allows_for_the_overlap(self, name):
        result = FITS[name]().bootstrap(reps=99, rng=0)
        assert result.block >= 16
        np.testing.assert_allclose(result.bse, fitted().bse, rtol=0.3)

    @pytest.mark.parametrize("name", FITS)
    @pytest.mark.parametrize("options", [{"scheme": "iid"}, {"block": 3}], ids=str)
    def test_rows_or_short_blocks_are_warned_of(self, name, options):
        with pytest.warns(tc.SamplingWarning, match="span 4 periods.*too narrow"):
            result = FITS[name]().bootstrap(reps=5, rng=0, **options)
        assert "too narrow" in result.warnings[-1]

    def test_a_base_with_a_memory(self):
        fit = tc.tilt(tc.Model("y(+2) = b + rho * y", TRUTH), series(), tc.GARCH("y", lags=1))
        np.testing.assert_allclose(fit.bootstrap(reps=25, rng=0).bse, fit.bse, rtol=0.4)


def rates(replicate, reps):
    """The mean of each result over simulated samples. Diagnostics warn in some samples by chance."""
    with warnings.catch_warnings(action="ignore"):
        means = pd.DataFrame([replicate(np.random.default_rng(seed)) for seed in range(reps)]).mean()
    print(means)
    return means


def covers(interval, truth):
    return (interval["lower"] < truth) & (truth < interval["upper"])


@pytest.mark.slow
@pytest.mark.parametrize("rows", [500, 2000])
@pytest.mark.parametrize(
    ("model", "economy", "variables"),
    [
        (rule(FOUR_LEADS), four_lead_economy, ["pi", "x"]),
        (rule(ONE_LEAD, given=-1), policy_shock_economy, ["pi", "x", "i"]),
    ],
    ids=["four leads", "given last period"],
)
def test_default_intervals_cover(model, economy, variables, rows):
    def replicate(rng):
        fit = tc.tilt(model, economy(rng, rows), tc.VAR(variables))
        return covers(fit.conf_int(), np.array([1, 1.5, 0.5]))

    assert rates(replicate, 1000).between(0.92, 0.98).all()


@pytest.mark.slow
def test_sizes():
    base = tc.VAR("y", lags=2)

    def replicate(rng):
        data = autoregression(rng)
        fit = tc.tilt(YEAR_AHEAD, data, base)
        tests = {
            "criterion": fit.criterion_test({"rho": TRUTH["rho"]}),
            "specification": fit.specification_test(),
            "restrictions": tc.tilt(YEAR_AHEAD, data, base.restricted({"y:y(-2)": 0})).restriction_test(),
            "hausman": fit.hausman_test(tc.gmm(YEAR_AHEAD, data, instruments=["y(-1)"])),
        }
        assert all(np.isfinite(test.pvalue) for test in tests.values())
        return {
            **{name: test.pvalue < 0.05 for name, test in tests.items()},
            "profile": not covers(fit.profile_conf_int(params="rho"), TRUTH["rho"]).item(),
            **~covers(fit.base_fit().conf_int(), np.array([0, 0.8, 0, 1])),
        }

    assert rates(replicate, 1000).between(0.02, 0.08).all()


@pytest.mark.slow
def test_the_bootstrap_covers():
    def replicate(rng):
        result = tc.gmm(YEAR_AHEAD, autoregression(rng), instruments=["y"]).bootstrap(reps=99, rng=rng)
        return covers(result.conf_int(method="studentized"), np.array(list(TRUTH.values())))

    assert rates(replicate, 400).between(0.9, 0.98).all()
