"""Specifications as the literature writes them, with the default settings."""

import numpy as np
import pandas as pd
import pytest
from cases import (
    ccapm,
    fails_base_check,
    ignores_column,
    log_var,
    outside_file,
    reference,
    weakly_identified,
)
from moments.policy_rules import FOUR_LEADS, ONE_LEAD, four_lead_economy, policy_shock_economy, rule
from scipy import linalg, optimize
from tilting import designs
from tilting.designs import quiet_fit, warns_that

import tiltcore as tc

REFERENCE = reference("tilt-applied")


def quarters(first=None, last=None):
    return pd.read_csv(outside_file("us_macro_2023.csv"), index_col=0)[first:last]


def months():
    return pd.read_csv(outside_file("us_portfolios_monthly.csv"), index_col=0)


def pricing(returns=("R",), gamma=2.0):
    return tc.Model([f"beta * c(+1)^-gamma * {name}(+1) = 1" for name in returns], {"beta": 0.99, "gamma": gamma})


def assert_near(found, expected, tolerance=1e-5):
    np.testing.assert_array_less((found[list(expected)] - pd.Series(expected)).abs(), tolerance)


def assert_reports_its_check(fit):
    check = fit.base_check
    assert check.distance == pytest.approx(((fit.params - check.params) / check.bse).abs().max())
    assert warns_that(fit, designs.PARTED) == (check.distance > 0.5)


class TestReference:
    @pytest.mark.parametrize("name", ["phillips", "taylor"])
    def test_linear_equations(self, name):
        case = REFERENCE["linear"][name]
        model = tc.Model(case["equation"], case["start"], given=case["given"])
        fit = quiet_fit(model, quarters(*case["sample"]), tc.VAR(case["variables"], lags=case["lags"]))
        assert (fit.converged, fit.nobs) == (True, case["nobs"])
        assert_near(fit.params, case["two_step"])
        assert_near(fit.base_check.params, case["optimal_instruments"])
        assert llf_less_base(fit) == pytest.approx(case["llf_less_base"], abs=1e-5)
        assert_reports_its_check(fit)

    def test_the_euler_equation(self):
        case = REFERENCE["euler"]["to_2019"]
        with fails_base_check():
            fit = tc.tilt(pricing(), quarters(last=case["end"]), log_var())
        assert_near(fit.base_check.params, case["optimal_instruments"])
        assert_near(fit.base_check.bse, case["optimal_se"])
        assert fit.params["gamma"] == pytest.approx(3.74, abs=0.005)

    @pytest.mark.parametrize("count", ["6", "10", pytest.param("25", marks=pytest.mark.slow)])
    def test_portfolios(self, count):
        case = REFERENCE["portfolios"][count]
        fit = quiet_fit(pricing(case["returns"]), months(), tc.VAR(["c", *case["returns"]], log=True))
        assert (fit.converged, fit.nobs) == (True, case["nobs"])
        assert_near(fit.params, case["two_step"], 0.02 * pd.Series(case["hessian_se"]))
        assert_near(fit.base_check.params, case["optimal_instruments"])
        assert_near(fit.base_check.bse, case["optimal_se"])
        assert llf_less_base(fit) == pytest.approx(case["llf_less_base"], abs=0.2)
        assert not warns_that(fit, "not accurate")
        assert_reports_its_check(fit)


def llf_less_base(fit):
    return fit.llf - fit._optimum.result.base.state.logpdf.sum()


@pytest.mark.parametrize("log", [["c"], False])
def test_the_annual_equity_premium_is_the_root_of_the_sample_moment(log):
    monthly = months().loc["1960-01":"2014-12", ["c", "Rf", "Rw"]]
    years = monthly.groupby(monthly.index.str[:4].astype(int)).prod()
    years["premium"] = years["Rw"] - years["Rf"]
    root = optimize.brentq(lambda gamma: (years["c"] ** -gamma * years["premium"]).mean(), 1, 50)
    model = tc.Model("c(+1)^-gamma * premium(+1) = 0", {"gamma": 10})
    fit = quiet_fit(model, years, tc.VAR(["c", "premium"], lags=0, log=log))
    assert root == pytest.approx(22.49, abs=0.005)
    assert fit.base_check.params["gamma"] == pytest.approx(root, abs=1e-4)
    assert (fit.converged, fit.nobs) == (True, len(years))
    assert abs(fit.params["gamma"] - root) < 0.25 * fit.bse["gamma"]
    assert len(fit.warnings) == 1
    assert warns_that(fit, designs.WEAK)


class TestDatedInformation:
    def test_a_rule_with_its_own_shock_holds_given_last_period(self):
        data = policy_shock_economy(np.random.default_rng(0), 5000)
        base = tc.VAR(["pi", "x", "i"])
        fit = tc.tilt(rule(ONE_LEAD, given=-1), data, base)
        assert fit.wald_test(dict(rule(ONE_LEAD).params)).pvalue > 0.01
        assert fit.bse["b"] < 0.05
        with pytest.warns(tc.SpecificationWarning, match=r"take i.* as known.*given=-1"):
            undated = tc.tilt(rule(ONE_LEAD), data, base)
        assert undated.params["b"] > 1.7

    def test_four_leads_are_imposed_given_the_present(self):
        fit = tc.tilt(rule(FOUR_LEADS), four_lead_economy(np.random.default_rng(0), 5000), tc.VAR(["pi", "x"]))
        assert fit.wald_test(dict(rule(FOUR_LEADS).params)).pvalue > 0.01
        assert fit.bse["b"] < 0.1
        assert fit.kl.mean() < 0.01


class TestControls:
    DATA = designs.controlled_regression(np.random.default_rng(0), 5000)

    def test_with_every_control_in_the_base_it_is_liml(self):
        fit = tc.tilt(designs.CONTROLLED, self.DATA, designs.first_stage("z1", "z2", "w"))
        data = pd.DataFrame(self.DATA).assign(one=1.0)
        endogenous = data[["y", "x"]].to_numpy()

        def residual_squares(columns):
            residuals = endogenous - data[columns].to_numpy() @ np.linalg.lstsq(data[columns], endogenous)[0]
            return residuals.T @ residuals

        least = linalg.eigh(residual_squares(["one", "w"]), residual_squares(["one", "w", "z1", "z2"]))[1][:, 0]
        slope = -least[1] / least[0]
        controls = np.linalg.lstsq(data[["one", "w"]], data["y"] - slope * data["x"])[0]
        np.testing.assert_allclose(fit.params[["b", "a", "c"]], [slope, *controls], rtol=1e-6)

    def test_a_control_left_out_of_the_base_is_named(self):
        with ignores_column("w"), fails_base_check():
            fit = tc.tilt(designs.CONTROLLED, self.DATA, designs.first_stage("z1", "z2"))
        assert warns_that(fit, "add 'w' to its exog")
        assert abs(fit.base_check.params["b"] - 0.5) < 2 * fit.base_check.bse["b"]


class TestRunawaySearches:
    @pytest.mark.parametrize("gamma", [2, -1])
    def test_the_pandemic_quarter_is_named(self, gamma):
        fit = quiet_fit(pricing(gamma=gamma), quarters(), log_var())
        assert warns_that(fit, f"{designs.DECISIVE} the result: 2020Q2")
        assert warns_that(fit, "'gamma' runs to infinity")
        assert not fit.converged or warns_that(fit, "This maximum is only local")
        assert fit.base_check.params["gamma"] == pytest.approx(4.3, abs=0.1)

    def test_a_garch_base_absorbs_it(self):
        fit = quiet_fit(pricing(), quarters(), tc.GARCH(["c", "R"], lags=1, log=True))
        assert fit.converged
        assert fit.params["gamma"] == pytest.approx(3.45, abs=0.005)

    @pytest.mark.parametrize("forward", [0.6, 0, -0.5])
    def test_a_phillips_curve_from_any_start(self, forward):
        """Given the present it is a reverse regression, so least squares gives the answer."""
        data = quarters("1960Q1", "1997Q4")
        model = tc.Model("pi = k + lam * s + gf * pi(+1) + gb * pi(-1)", {"k": 0, "lam": 0, "gf": forward, "gb": 0.5})
        fit = quiet_fit(model, data, tc.VAR(["pi", "s"]))
        inflation = data["pi"].to_numpy()
        regressors = np.column_stack([inflation[1:-1], inflation[:-2], data["s"][1:-1], np.ones(len(data) - 2)])
        assert fit.converged
        assert fit.params["gf"] == pytest.approx(1 / np.linalg.lstsq(regressors, inflation[2:])[0][0], rel=1e-5)
        assert fit.params["gf"] == pytest.approx(1.32, abs=0.005)

    def test_two_assets_from_risk_neutrality(self):
        with fails_base_check():
            fit = tc.tilt(pricing(["Rb", "Rm"], gamma=0), ccapm(), tc.VAR(["c", "Rb", "Rm"], log=True))
        assert fit.converged
        assert fit.params["gamma"] == pytest.approx(4.127, abs=5e-4)


@pytest.mark.parametrize("seed", range(3))
def test_weak_instruments_draw_the_warning_that_gmm_gives(seed):
    data = designs.weak_predictor(np.random.default_rng(seed), 400)
    fit = quiet_fit(designs.SUBSTITUTION, data, tc.VAR(list(data)))
    with weakly_identified():
        moments = tc.gmm(designs.SUBSTITUTION, data, instruments=list(data))
    assert warns_that(fit, designs.WEAK)
    assert fit.identification_f == pytest.approx(moments.identification_f, rel=0.2)


def test_a_wrong_first_stage_biases_the_fit_but_not_its_check():
    data = designs.heteroskedastic_first_stage(np.random.default_rng(0), 10_000)
    with fails_base_check():
        fit = tc.tilt(designs.SQUARED, data, designs.first_stage("z"))
    assert fit.params["b"] == pytest.approx(0.4, abs=0.001)
    assert abs(fit.base_check.params["b"] - 0.5) < 2 * fit.base_check.bse["b"] < 0.03
