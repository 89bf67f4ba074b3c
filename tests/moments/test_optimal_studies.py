"""Coverage and efficiency of optimal instruments. Run with `-m slow -s` to see the figures."""

import numpy as np
import pytest
from cases import LINE, euler, euler_economy, linear_iv, log_var
from moments.policy_rules import FOUR_LEADS, ONE_LEAD, four_lead_economy, policy_shock_economy, rule
from tilting.designs import CONTROLLED, SQUARED, controlled_regression, heteroskedastic_first_stage

import tiltcore as tc

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::tiltcore.TiltcoreWarning")]
SAMPLES = 1000


def garch_autoregression(rng, rows):
    """y is an AR(1) with GARCH errors. `next_variance` is the true variance of its next value."""
    y = np.zeros(rows + 50)
    next_variance = np.ones(rows + 50)
    for t in range(1, len(y)):
        error = np.sqrt(next_variance[t - 1]) * rng.normal()
        y[t] = 0.1 + 0.5 * y[t - 1] + error
        next_variance[t] = 0.05 + 0.25 * error**2 + 0.7 * next_variance[t - 1]
    return {"y": y[50:], "next_variance": next_variance[50:]}


def study(simulate, rows, model, instruments):
    """Each parameter's coverage and root mean squared error. The model's start values are the truth."""
    truth = np.array(list(model.params.values()))
    errors = []
    covered = []
    for seed in range(SAMPLES):
        fit = tc.gmm(model, simulate(np.random.default_rng(seed), rows), instruments=instruments)
        error = fit.params.to_numpy() - truth
        errors.append(error)
        covered.append(fit.converged & (np.abs(error) < 1.96 * fit.bse.to_numpy()))
    coverage = np.mean(covered, axis=0)
    rmse = np.sqrt(np.mean(np.square(errors), axis=0))
    print(f"\n{simulate.__name__}, n = {rows}, {type(instruments).__name__}: coverage {coverage}, RMSE {rmse.round(5)}")
    return coverage, rmse


def assert_covers(coverage):
    assert coverage.min() >= 0.92
    assert coverage.max() <= 0.98


DESIGNS = {
    "wrong first stage, 500": (heteroskedastic_first_stage, 500, SQUARED, tc.VAR(["y", "x"], lags=0, exog=["z"])),
    "wrong first stage, 2000": (heteroskedastic_first_stage, 2000, SQUARED, tc.VAR(["y", "x"], lags=0, exog=["z"])),
    "omitted control": (controlled_regression, 500, CONTROLLED, tc.VAR(["y", "x"], lags=0, exog=["z1", "z2"])),
    "four leads": (four_lead_economy, 500, rule(FOUR_LEADS), tc.VAR(["pi", "x"])),
    "last period": (policy_shock_economy, 500, rule(ONE_LEAD, given=-1), tc.VAR(["pi", "x", "i"])),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_intervals_cover(design):
    simulate, rows, model, base = DESIGNS[design]
    assert_covers(study(simulate, rows, model, tc.OptimalInstruments(base))[0])


def test_a_right_base_attains_the_bound_and_beats_plain_instruments():
    model = tc.Model("y(+1) = b + rho * y", {"b": 0.1, "rho": 0.5})
    coverage, optimal = study(garch_autoregression, 1000, model, tc.OptimalInstruments(tc.GARCH("y", lags=1)))
    plain = study(garch_autoregression, 1000, model, ["y", "y(-1)"])[1]
    # Dividing by the true variance gives the optimal instruments exactly.
    known = tc.Model("(y(+1) - b - rho * y) / next_variance", model.params)
    bound = study(garch_autoregression, 1000, known, ["y"])[1]
    assert_covers(coverage)
    assert (optimal < 0.85 * plain).all()
    assert (optimal < 1.05 * bound).all()


def test_nothing_is_lost_where_plain_instruments_are_efficient():
    model = tc.Model(euler().equations, {"beta": 0.97, "alpha": 2.0})
    coverage, optimal = study(euler_economy, 200, model, tc.OptimalInstruments(log_var()))
    plain = study(euler_economy, 200, model, ["c", "R"])[1]
    assert_covers(coverage)
    assert (optimal < 1.03 * plain).all()


def robust_set_study(strength, instruments):
    """How often the set holds the true slope, and how often it warns of weak identification."""
    optimal = tc.OptimalInstruments(tc.VAR(["y", "x"], lags=0, exog=[f"z{k + 1}" for k in range(instruments)]))
    outcomes = []
    for seed in range(SAMPLES):
        data = linear_iv(np.random.default_rng(seed), 300, strength, instruments)
        found = tc.robust_set(LINE, data, {"b": [2.0]}, instruments=optimal)
        outcomes.append((not found.empty, any("too seldom" in warning for warning in found.warnings)))
    coverage, warned = np.mean(outcomes, axis=0)
    print(f"\nrobust_set, {instruments} instruments of strength {strength}: coverage {coverage}, warned {warned}")
    return coverage, warned


def test_a_robust_set_covers_or_warns():
    coverage, warned = robust_set_study(strength=0.6, instruments=3)
    assert_covers(coverage)
    assert warned < 0.01
    assert robust_set_study(strength=0.03, instruments=10)[1] > 0.99
