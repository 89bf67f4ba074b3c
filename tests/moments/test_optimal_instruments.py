import pickle

import numpy as np
import pandas as pd
import pytest
from bases import CASES, series
from cases import LINE, Z3, euler, euler_economy, linear_iv, log_var, macro, outside_file, reference
from hypothesis import given, settings
from hypothesis import strategies as st
from moments.policy_rules import FOUR_LEADS, four_lead_economy, rule

import tiltcore as tc

REFERENCE = reference("tilt-applied")
MACRO = macro()
OPTIMAL = tc.OptimalInstruments(log_var())
IV_DATA = linear_iv(np.random.default_rng(0), 400)
FIRST_STAGE = tc.OptimalInstruments(tc.VAR(["y", "x"], lags=0, exog=Z3))

tolerates_weakness = pytest.mark.filterwarnings("ignore:Identification of:tiltcore.IdentificationWarning")


@pytest.fixture(scope="module")
def fit():
    return tc.gmm(euler(), MACRO, instruments=OPTIMAL)


def assert_matches(found, expected):
    np.testing.assert_allclose(found[list(expected)], list(expected.values()), rtol=1e-5)


def us_quarters():
    return pd.read_csv(outside_file("us_macro_2023.csv"), index_col=0)


def euler_moments(beta, alpha):
    """Each row's residual and optimal instruments under a least-squares VAR(1) in logs, by log-normal formulas."""
    logs = np.log(MACRO.to_numpy())
    regressors = np.column_stack([np.ones(len(logs) - 1), logs[:-1]])
    means = regressors @ np.linalg.lstsq(regressors, logs[1:])[0]
    cov = np.cov((logs[1:] - means).T, bias=True)
    loading = np.array([-alpha, 1.0])
    variance = loading @ cov @ loading
    level = beta * np.exp(means @ loading + variance / 2)
    jacobian = np.array([level / beta, -level * (means[:, 0] + cov[0] @ loading)])
    return beta * np.exp(logs[1:] @ loading) - 1, jacobian / (level**2 * np.expm1(variance))


def anderson_rubin(moments):
    mean = moments.mean(axis=1)
    return moments.shape[1] * mean @ np.linalg.solve(np.cov(moments, bias=True), mean)


@tolerates_weakness
class TestReference:
    @pytest.mark.filterwarnings("ignore:The sample is only:tiltcore.SamplingWarning")
    @pytest.mark.parametrize("name", ["phillips", "taylor"])
    def test_linear_equations_given_last_period(self, name):
        case = REFERENCE["linear"][name]
        model = tc.Model(case["equation"], case["start"], given=case["given"])
        optimal = tc.OptimalInstruments(tc.VAR(case["variables"], lags=case["lags"]))
        found = tc.gmm(model, us_quarters().loc[slice(*case["sample"])], instruments=optimal)
        assert found.nobs == case["nobs"]
        assert_matches(found.params, case["optimal_instruments"])

    @pytest.mark.parametrize("estimator", [tc.gmm, tc.gel])
    def test_the_euler_equation(self, estimator):
        case = REFERENCE["euler"]["to_2019"]
        model = tc.Model("beta * c(+1)^-gamma * R(+1) = 1", {"beta": 0.99, "gamma": 1.0})
        found = estimator(model, us_quarters().loc[: case["end"]], instruments=OPTIMAL)
        assert_matches(found.params, case["optimal_instruments"])
        assert_matches(found.bse, case["optimal_se"])

    @pytest.mark.parametrize("assets", ["6", "10", "25"])
    def test_portfolios(self, assets):
        case = REFERENCE["portfolios"][assets]
        data = pd.read_csv(outside_file("us_portfolios_monthly.csv"), index_col=0)
        equations = [f"beta * c(+1)^-gamma * {name}(+1) = 1" for name in case["returns"]]
        optimal = tc.OptimalInstruments(tc.VAR(["c", *case["returns"]], log=True))
        found = tc.gmm(tc.Model(equations, {"beta": 0.99, "gamma": 1.0}), data, instruments=optimal)
        assert found.nobs == case["nobs"]
        assert_matches(found.params, case["optimal_instruments"])
        assert_matches(found.bse, case["optimal_se"])


class TestAlone:
    def test_the_estimate_solves_the_equations_with_the_instruments_taken_there(self, fit):
        residuals, instruments = euler_moments(*fit.params)
        assert anderson_rubin(instruments * residuals) < 1e-12

    @pytest.mark.parametrize(
        ("estimator", "options"),
        [
            *((tc.gmm, {"method": method}) for method in ("one_step", "iterated", "cue")),
            *((tc.gel, {"kind": kind}) for kind in ("el", "et", "etel", "cue")),
            (tc.gmm, {"constant": False}),
            (tc.gmm, {"starts": [{"beta": 0.9, "alpha": 5.0}]}),
        ],
    )
    def test_every_method_gives_that_root(self, fit, estimator, options):
        other = estimator(euler(), MACRO, instruments=[OPTIMAL], **options)
        np.testing.assert_allclose(other.params, fit.params, rtol=1e-6)
        np.testing.assert_allclose(other.bse, fit.bse, rtol=1e-6)

    def test_a_linear_first_stage_gives_two_stage_least_squares(self):
        found = tc.gmm(LINE, IV_DATA, instruments=FIRST_STAGE)
        two_stage = tc.gmm(LINE, IV_DATA, instruments=Z3, method="one_step")
        np.testing.assert_allclose(found.params, two_stage.params, rtol=1e-8)
        np.testing.assert_allclose(found.bse, two_stage.bse, rtol=1e-6)
        assert found.identification_f == pytest.approx(two_stage.identification_f, rel=0.1)

    def test_the_f_statistic_counts_every_regressor_of_the_base(self):
        data = linear_iv(np.random.default_rng(1), 500, strength=0.0, instruments=30)
        useless = tc.OptimalInstruments(tc.VAR(["y", "x"], lags=0, exog=[f"z{k}" for k in range(1, 31)]))
        with pytest.warns(tc.IdentificationWarning, match="'b' is weak"):
            assert tc.gmm(LINE, data, instruments=useless).identification_f < 2
        with pytest.warns(tc.IdentificationWarning, match="may cover too seldom"):
            tc.robust_set(LINE, data, {"b": np.linspace(1, 4, 31)}, instruments=useless)

    def test_the_summary_names_the_instruments_the_base_and_the_information(self, fit):
        summary = str(fit.summary())
        for words in ("optimal (2 moments)", "Gaussian VAR(1) in log c, log R", "period 0 and earlier"):
            assert words in summary
        assert "only as many moments as parameters" in fit.j_test.reason

    def test_several_leads_give_the_overlap_covariance_without_a_stated_date(self):
        data = four_lead_economy(np.random.default_rng(0), 600)
        found = tc.gmm(rule(FOUR_LEADS), data, instruments=tc.OptimalInstruments(tc.VAR(["pi", "x"])))
        # Under a VAR(1), the optimal instruments span the same space as these.
        plain = tc.gmm(rule(FOUR_LEADS, given=0), data, instruments=["pi", "x"])
        np.testing.assert_allclose(found.params, plain.params, rtol=1e-7)
        np.testing.assert_allclose(found.bse, plain.bse, rtol=1e-6)
        assert "Hansen-Hodrick for 3 overlapping periods" in str(found.summary())

    def test_a_python_function_agrees_with_its_text(self, fit):
        model = tc.Model(lambda p, data: p["beta"] * data["c(+1)"] ** -p["alpha"] * data["R(+1)"] - 1, euler().params)
        found = tc.gmm(model, MACRO, instruments=OPTIMAL)
        np.testing.assert_allclose(found.params, fit.params, rtol=1e-5)
        np.testing.assert_allclose(found.bse, fit.bse, rtol=1e-5)

    def test_a_fixed_parameter_has_no_moment(self):
        found = tc.gmm(euler(fixed={"alpha": 2.0}), MACRO, instruments=OPTIMAL)
        residuals, instruments = euler_moments(*found.params)
        assert np.average(residuals, weights=instruments[0]) == pytest.approx(0, abs=1e-9)
        assert "optimal (1 moment)" in str(found.summary())

    def test_a_bound_that_binds_is_reported(self):
        with pytest.warns(tc.TiltcoreWarning, match="bound"):
            found = tc.gmm(euler(bounds={"alpha": (1, None)}), MACRO, instruments=OPTIMAL)
        held = tc.gmm(euler(fixed={"alpha": 1.0}), MACRO, instruments=OPTIMAL)
        assert found.converged
        assert found.params["alpha"] == 1
        assert found.params["beta"] == pytest.approx(held.params["beta"], abs=0.5 * held.bse["beta"])

    def test_dropped_rows_leave_the_base_too(self):
        holed = IV_DATA.assign(z2=IV_DATA["z2"].mask(IV_DATA.index % 10 == 3))
        found = tc.gmm(LINE, holed, instruments=FIRST_STAGE, missing="drop")
        two_stage = tc.gmm(LINE, holed.dropna().reset_index(drop=True), instruments=Z3, method="one_step")
        assert found.nobs == 360
        np.testing.assert_allclose(found.params, two_stage.params, rtol=1e-8)

    def test_of_several_roots_the_one_that_meets_all_their_moments_is_used(self):
        # Domínguez and Lobato (2004): the optimal instrument also has a root near -1.25, where the model is false.
        x, u = np.random.default_rng(0).normal(size=(2, 2000))
        x += 1
        data = {"x": x, "y": 1.25**2 * x + 1.25 * x**2 + u}
        model = tc.Model("y = t^2 * x + t * x^2", {"t": -3.0})
        optimal = tc.OptimalInstruments(tc.VAR("y", lags=0, exog=["x"]))
        with pytest.warns(tc.IdentificationWarning, match="equations have [23] roots"):
            found = tc.gmm(model, data, instruments=optimal, starts=[{"t": -1.0}, {"t": 2.0}])
        assert found.params["t"] == pytest.approx(1.25, abs=3 * found.bse["t"])
        assert len(found.local_minima) > 1

    def test_equations_without_a_root_are_refused(self):
        model = tc.Model("y = -exp(a) + b * x", {"a": 0.0, "b": 2.0}, bounds={"b": (1.9, 2.1)})
        with pytest.raises(tc.InfeasibleError, match="no values were found"):
            tc.gmm(model, IV_DATA, instruments=FIRST_STAGE)


class TestBases:
    @pytest.mark.parametrize("name", CASES)
    def test_each_base_agrees_with_plain_instruments(self, name):
        case = CASES[name]
        found = tc.gmm(case.model(), series(), instruments=tc.OptimalInstruments(case.base()))
        plain = tc.gmm(case.model(), series(), instruments=["y"] if "rho" in case.params else [])
        assert found.converged
        assert (np.abs(found.params - plain.params) < 1.5 * plain.bse).all()
        np.testing.assert_allclose(found.bse, plain.bse, rtol=0.3)

    @pytest.mark.parametrize("name", ["student", "garch", "mixture", "equations", "custom"])
    def test_each_base_serves_two_leads(self, name):
        model = tc.Model("y(+2) = b + rho * y", {"b": 0.4, "rho": 0.2}, given=0)
        found = tc.gmm(model, series(), instruments=tc.OptimalInstruments(CASES[name].base()))
        plain = tc.gmm(model, series(), instruments=["y"])
        assert (np.abs(found.params - plain.params) < plain.bse).all()
        assert "1 overlapping period" in str(found.summary())

    @pytest.mark.parametrize("equation", ["y = a + b * x", "y * x = a + x + b * x^2"])
    def test_a_student_base_gives_the_same_by_formulas_and_by_nodes(self, equation):
        def residual(p, data):
            if "^" in equation:
                return data["y"] * data["x"] - p["a"] - data["x"] - p["b"] * data["x"] ** 2
            return data["y"] - p["a"] - p["b"] * data["x"]

        optimal = tc.OptimalInstruments(tc.VAR(["y", "x"], lags=0, exog=Z3, errors="t").restricted({"errors:df": 12}))
        by_text = tc.gmm(tc.Model(equation, LINE.params), IV_DATA, instruments=optimal)
        by_nodes = tc.gmm(tc.Model(residual, LINE.params), IV_DATA, instruments=optimal)
        assert (np.abs(by_text.params - by_nodes.params) < 0.02 * by_text.bse).all()

    def test_a_garch_base_gives_weighted_least_squares(self):
        base = tc.GARCH("y", lags=1)
        found = tc.gmm(CASES["garch"].model(), series(), instruments=tc.OptimalInstruments(base))
        # The quasi-likelihood also uses the mean's effect on later variances, so the two are close and not equal.
        likelihood = base.fit(series()).params
        assert found.params["rho"] == pytest.approx(likelihood["y:y(-1)"], abs=0.5 * found.bse["rho"])

    def test_a_solved_dsge_model_is_a_base(self):
        economy = tc.DSGE(
            ["g = 0.6 * g(-1) + e", "r = 0.02 + 2 * g(+1) + u"],
            {},
            shocks={"e": 0.02, "u": 0.005},
            observables={"g": "g", "r": "r"},
        ).solve()
        data = economy.simulate(400, rng=0)
        model = tc.Model("r = delta + gamma * g(+1)", {"delta": 0.0, "gamma": 1.0}, given=-1)
        found = tc.gmm(model, data, instruments=tc.OptimalInstruments(economy))
        # The economy's forecast of g is proportional to g(-1).
        plain = tc.gmm(model, data, instruments=["g(-1)"])
        np.testing.assert_allclose(found.params, plain.params, rtol=1e-3)


class TestInAList:
    def test_the_fit_is_gmm_with_the_instruments_of_the_root_as_columns(self, fit):
        instruments = euler_moments(*fit.params)[1]
        data = MACRO.assign(first=[*instruments[0], np.nan], second=[*instruments[1], np.nan])
        by_hand = tc.gmm(euler(), data, instruments=["R", "first", "second"], constant=False)
        found = tc.gmm(euler(), MACRO, instruments=[OPTIMAL, "R"], constant=False)
        np.testing.assert_allclose(found.params, by_hand.params, rtol=1e-5)
        np.testing.assert_allclose(found.bse, by_hand.bse, rtol=1e-5)
        assert found.j_test.statistic == pytest.approx(by_hand.j_test.statistic, rel=1e-5)
        assert found.subset_test("R").statistic == pytest.approx(found.j_test.statistic)

    @pytest.mark.parametrize("estimator", [tc.gmm, tc.gel])
    def test_redundant_optimal_moments_are_dropped(self, estimator):
        found = estimator(LINE, IV_DATA, instruments=[*Z3, FIRST_STAGE])
        plain = estimator(LINE, IV_DATA, instruments=Z3)
        np.testing.assert_allclose(found.params, plain.params, rtol=1e-7)
        assert found.j_test.df == 2
        assert "optimal(a), optimal(b)" in str(found.summary()).partition("Dropped as redundant")[2]

    def test_the_constant_displaces_one_of_them(self):
        found = tc.gel(LINE, IV_DATA, instruments=[FIRST_STAGE, "z1"])
        assert list(found.multipliers.index) == ["const", "z1", "optimal(b)"]

    @tolerates_weakness
    def test_without_a_root_the_fit_has_not_converged(self):
        data = euler_economy(np.random.default_rng(8), 40)
        shuffled = data.assign(c=np.random.default_rng(8).permutation(data["c"].to_numpy()))
        with pytest.warns(tc.ConvergenceWarning, match="held at the start values"):
            assert not tc.gmm(euler(), shuffled, instruments=[OPTIMAL, "c"]).converged


class TestRobustSet:
    @pytest.mark.filterwarnings("ignore:The set is at most:tiltcore.SamplingWarning")
    @pytest.mark.parametrize("method", ["ar", "k"])
    def test_the_instruments_are_taken_at_each_point(self, method):
        grid = {"beta": [0.995, 1.0, 1.005], "alpha": [0.0, 0.7, 2.0]}
        points = tc.robust_set(euler(), MACRO, grid, instruments=OPTIMAL, method=method).points
        for point in points.reset_index().itertuples():
            residuals, instruments = euler_moments(point.beta, point.alpha)
            assert point.statistic == pytest.approx(anderson_rubin(instruments * residuals), rel=1e-6)

    def test_a_profiled_set_is_near_the_wald_interval_when_identification_is_strong(self):
        data = euler_economy(np.random.default_rng(0), 2000)
        found = tc.gmm(euler(), data, instruments=OPTIMAL)
        grid = {"alpha": found.params["alpha"] + found.bse["alpha"] * np.linspace(-3, 3, 41)}
        (interval,) = tc.robust_set(euler(), data, grid, instruments=OPTIMAL).projection("alpha")
        np.testing.assert_allclose(interval, found.conf_int().loc["alpha"], atol=0.3 * found.bse["alpha"])


class TestAfterTheFit:
    def test_the_bootstrap_fits_the_base_again(self):
        # Only a first stage that is fitted to each resample reproduces two-stage least squares there.
        found = tc.gmm(LINE, IV_DATA, instruments=FIRST_STAGE).bootstrap(reps=99, rng=0)
        two_stage = tc.gmm(LINE, IV_DATA, instruments=Z3, method="one_step", misspecification_robust=True)
        np.testing.assert_allclose(found.bse, two_stage.bootstrap(reps=99, rng=0).bse, rtol=1e-6)

    @pytest.mark.parametrize("estimator", [tc.gmm, tc.gel])
    @pytest.mark.parametrize("others", [[], ["c(-1)"]])
    def test_bootstrap_errors_are_near_the_sandwich(self, estimator, others):
        found = estimator(euler(), euler_economy(np.random.default_rng(1), 600), instruments=[OPTIMAL, *others])
        np.testing.assert_allclose(found.bootstrap(reps=59, rng=0).bse, found.bse, rtol=0.3)

    def test_a_fit_survives_saving_and_pickling(self, fit, tmp_path):
        fit.save(tmp_path / "fit")
        loaded = tc.load(tmp_path / "fit")
        assert str(loaded.summary()) == str(fit.summary())
        copied = pickle.loads(pickle.dumps(fit))
        np.testing.assert_array_equal(copied.bootstrap(reps=49, rng=0).bse, fit.bootstrap(reps=49, rng=0).bse)

    def test_the_criterion_test_is_walds_in_a_linear_model(self):
        found = tc.gmm(LINE, IV_DATA, instruments=FIRST_STAGE)
        assert found.criterion_test("b = 2.1").statistic == pytest.approx(found.wald_test("b = 2.1").statistic)

    def test_hausman_tells_two_bases_apart(self):
        data = linear_iv(np.random.default_rng(2), 2000, violation=0.3)
        valid = tc.OptimalInstruments(tc.VAR(["y", "x"], lags=0, exog=["z2", "z3"]))
        fits = {"all": tc.gmm(LINE, data, instruments=FIRST_STAGE), "valid": tc.gmm(LINE, data, instruments=valid)}
        assert fits["all"].hausman_test(fits["valid"]).pvalue < 1e-6
        assert f"{fits['valid'].params['b']:.3f}"[:-1] in str(tc.compare(fits))

    def test_a_chain_has_the_spread_of_the_sandwich(self):
        found = tc.gmm(LINE, IV_DATA, instruments=FIRST_STAGE)
        np.testing.assert_allclose(tc.mcmc(found, draws=2000, rng=0).bse, found.bse, rtol=0.15)


def two_assets():
    rng = np.random.default_rng(4)
    data = euler_economy(rng, 300)
    return data.assign(S=data["R"] * np.exp(0.03 * rng.normal(size=300) - 0.03**2 / 2))


@settings(max_examples=25)
@given(
    angle=st.floats(0, 6.28),
    shear=st.floats(-2, 2),
    log_scales=st.tuples(st.floats(-4, 4), st.floats(-4, 4)),
    row_power=st.integers(-3, 3),
)
def test_recombining_the_equations_changes_nothing(angle, shear, log_scales, row_power):
    """Optimal instruments undo any invertible mixture of the equations, even one that varies with what is known."""
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    mixture = 10.0 ** np.array(log_scales)[:, None] * np.array([[1, shear], [0, 1]]) @ rotation
    definitions = ["bond := beta * c(+1)^-alpha * R(+1) - 1", "share := beta * c(+1)^-alpha * S(+1) - 1"]
    mixed = [f"c^({row_power}) * (({first!r}) * bond + ({second!r}) * share)" for first, second in mixture.tolist()]
    optimal = tc.OptimalInstruments(tc.VAR(["c", "R", "S"], log=True))
    plain, recombined = (
        tc.gmm(tc.Model([*definitions, *equations], euler().params), two_assets(), instruments=optimal)
        for equations in (["bond", "share"], mixed)
    )
    assert (np.abs(recombined.params - plain.params) < 1e-4 * plain.bse).all()
    np.testing.assert_allclose(recombined.bse, plain.bse, rtol=1e-4)


INEQUALITY = tc.Model("beta * R(+1) >= 1", {"beta": 1.0})
TWICE = tc.Model(["y = a + b * x", "a + b * x = y"], LINE.params)
ONLY_IN = "works only in gmm, gel and robust_set"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tc.OptimalInstruments(tc.VAR), "must be an instance"),
        (lambda: tc.OptimalInstruments(["c", "R"]), "must be a density"),
        (lambda: tc.gmm(euler(), MACRO, instruments=log_var()), r"Pass OptimalInstruments\(base\)"),
        (lambda: tc.gmm(euler(), MACRO, instruments=[OPTIMAL, OPTIMAL]), "only one"),
        (lambda: tc.gmm(euler(), MACRO, instruments=OPTIMAL, weight=np.eye(2)), "no meaning"),
        (lambda: tc.gmm(euler(), MACRO, instruments=[OPTIMAL, "c(+1)"]), r"c\(\+1\) cannot be an instrument"),
        (lambda: tc.gmm(euler(), MACRO.assign(z=1.0), instruments=[OPTIMAL, "z(+1)"]), "not known when"),
        (lambda: tc.gmm(LINE, IV_DATA, instruments=[FIRST_STAGE, "x^2"]), "x cannot be an instrument"),
        (lambda: tc.gmm(euler(fixed=["beta", "alpha"]), MACRO, instruments=OPTIMAL), "Every parameter is fixed"),
        (lambda: tc.gmm(euler(), MACRO, instruments=tc.OptimalInstruments(tc.VAR("c"))), "the base omits it"),
        (lambda: tc.gmm(TWICE, IV_DATA, instruments=FIRST_STAGE), "redundant"),
        (lambda: tc.gmm(INEQUALITY, MACRO, instruments=OPTIMAL), "equalities only"),
        (lambda: tc.GMMCriterion(euler(), MACRO, instruments=OPTIMAL), ONLY_IN),
        (lambda: tc.inequality_set(INEQUALITY, MACRO, {"beta": [1.0]}, instruments=OPTIMAL), ONLY_IN),
        (lambda: tc.inequality_set(INEQUALITY, MACRO, {"beta": [1.0]}, instruments={0: [OPTIMAL]}), ONLY_IN),
        (lambda: tc.identified_set(INEQUALITY, MACRO, instruments=OPTIMAL), ONLY_IN),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(tc.InputError, match=message):
        call()


def test_a_base_with_nothing_to_condition_on_cannot_identify_two_parameters():
    with pytest.raises(tc.IdentificationError, match="Give the base more lags or exog"):
        tc.gmm(euler(), MACRO, instruments=tc.OptimalInstruments(tc.VAR(["c", "R"], lags=0, log=True)))


def test_a_parameter_shared_with_the_base_is_refused():
    case = CASES["custom"]
    model = tc.Model("y(+1) = b + r * y", {"b": 0.25, "r": 0.4})
    with pytest.raises(tc.InputError, match="share 'r'"):
        tc.gmm(model, series(), instruments=tc.OptimalInstruments(case.base()))
