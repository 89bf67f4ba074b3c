import numpy as np
import pytest
from moments.policy_rules import FOUR_LEADS, ONE_LEAD, four_lead_economy, policy_shock_economy, rule

import tiltcore as tc

DATA = four_lead_economy(np.random.default_rng(0), 600)
MODEL = rule(FOUR_LEADS, given=0)
EXACT = ["pi", "x"]
SPARE = ["pi", "x", "pi(-1)", "x(-1)"]


def arrays(instruments):
    """The left side, the regressors and the instruments of FOUR_LEADS, by hand."""
    table = DATA.assign(
        one=1.0,
        year=sum(DATA["pi"].shift(-lead) for lead in (1, 2, 3, 4)) / 4,
        gap=DATA["x"].shift(-1),
        **{f"{name}(-1)": DATA[name].shift() for name in ("pi", "x")},
    )
    table = table[["i", "one", "year", "gap", *instruments]].dropna()
    return table["i"].to_numpy(), table[["one", "year", "gap"]].to_numpy(), table[["one", *instruments]].to_numpy()


def hansen_hodrick(series, lags=3):
    centred = series - series.mean(axis=0)
    rows = np.arange(len(series))
    return centred.T @ (np.abs(rows[:, None] - rows) <= lags) @ centred / len(series)


@pytest.mark.parametrize(
    "call",
    [
        tc.gmm,
        tc.gel,
        tc.GMMCriterion,
        lambda model, data, **options: tc.robust_set(model, data, {"b": [1.5]}, **options),
        lambda model, data, **options: tc.inequality_set(model, data, {"a": [1], "b": [1.5], "g": [0.5]}, **options),
        tc.identified_set,
    ],
)
@pytest.mark.parametrize("late", ["x", "x(-1) * x", tc.Dictionary(["x(-1)", "x"])])
def test_an_instrument_after_the_stated_date_is_refused(call, late):
    with pytest.raises(tc.InputError, match=r"is dated 0, but the model holds given period -1.*Use x\(-1\)"):
        call(rule(ONE_LEAD, given=-1), DATA, instruments=["pi(-1)", late])


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        *((tc.gmm, {"method": method}) for method in ("one_step", "two_step", "iterated", "cue")),
        *((tc.gmm, {"method": method, "misspecification_robust": True}) for method in ("two_step", "iterated", "cue")),
        *((tc.gel, {"kind": kind}) for kind in ("el", "et", "etel", "cue")),
    ],
)
def test_a_just_identified_fit_is_the_root_with_hansen_hodrick_errors(estimator, options):
    y, x, z = arrays(EXACT)
    root = np.linalg.solve(z.T @ x, z.T @ y)
    influence = (z * (y - x @ root)[:, None]) @ np.linalg.inv(z.T @ x / len(y)).T
    fit = estimator(MODEL, DATA, instruments=EXACT, **options)
    np.testing.assert_allclose(fit.params, root, rtol=1e-7)
    np.testing.assert_allclose(fit.bse, np.sqrt(hansen_hodrick(influence).diagonal() / len(y)), rtol=1e-5)
    assert "Hansen-Hodrick for 3 overlapping periods" in str(fit.summary())
    assert "period 0 and earlier" in str(fit.summary())


def test_the_default_covariance_changes_only_with_a_stated_date_and_no_choice():
    unstated = tc.gmm(rule(FOUR_LEADS), DATA, instruments=SPARE)
    assert "no serial correlation" in str(unstated.summary())
    assert "Information" not in str(unstated.summary())
    chosen = [tc.gmm(model, DATA, instruments=SPARE, cov=tc.HAC()) for model in (MODEL, rule(FOUR_LEADS))]
    np.testing.assert_array_equal(chosen[0].bse, chosen[1].bse)


def test_the_robust_statistic_and_the_criterion_allow_for_the_overlap():
    y, x, z = arrays(SPARE)
    moments = z * (y - x @ [1.0, 1.5, 0.5])[:, None]
    mean = moments.mean(axis=0)
    expected = len(y) * mean @ np.linalg.solve(hansen_hodrick(moments), mean)
    found = tc.robust_set(MODEL, DATA, {"a": [1.0], "b": [1.5], "g": [0.5]}, instruments=SPARE)
    assert found.points["statistic"].item() == pytest.approx(expected)
    assert tc.GMMCriterion(MODEL, DATA, instruments=SPARE).loglike() == pytest.approx(-expected / 2)


@pytest.mark.parametrize("method", ["two_step", "iterated", "cue"])
def test_robust_errors_are_the_usual_ones_when_the_model_is_right(method):
    data = four_lead_economy(np.random.default_rng(1), 20_000)
    usual = tc.gmm(MODEL, data, instruments=SPARE, method=method)
    robust = tc.gmm(MODEL, data, instruments=SPARE, method=method, misspecification_robust=True)
    np.testing.assert_allclose(robust.bse, usual.bse, rtol=0.01)


def test_gel_agrees_with_gmm_in_a_long_sample():
    data = four_lead_economy(np.random.default_rng(2), 20_000)
    by_gmm = tc.gmm(MODEL, data, instruments=SPARE)
    by_gel = tc.gel(MODEL, data, instruments=SPARE)
    assert (np.abs(by_gel.params - by_gmm.params) < 0.1 * by_gmm.bse).all()
    np.testing.assert_allclose(by_gel.bse, by_gmm.bse, rtol=0.01)
    for test in (by_gel.lr_test, by_gel.lm_test, by_gel.j_test):
        assert test.statistic == pytest.approx(by_gmm.j_test.statistic, rel=0.1)


@pytest.mark.parametrize("estimator", [tc.gmm, tc.gel])
def test_the_bootstrap_keeps_the_overlap(estimator):
    data = policy_shock_economy(np.random.default_rng(3), 500)
    fit = estimator(rule(ONE_LEAD, given=-1), data, instruments=["pi(-1)", "x(-1)", "pi(-2)"])
    np.testing.assert_allclose(fit.bootstrap(reps=99, rng=0).bse, fit.bse, rtol=0.3)
