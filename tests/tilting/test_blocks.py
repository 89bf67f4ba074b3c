"""Conditions that span several periods, under every kind of base."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from bases import CASES, Choice, choice_equations, series
from moments.policy_rules import FOUR_LEADS, ONE_LEAD, four_lead_economy, policy_shock_economy, rule
from scipy import optimize, special, stats

import tiltcore as tc
from tiltcore.conditional import problem, simulated_blocks
from tiltcore.estimators.dsge.predictive import SolvedFamily

DATA = series()[:120]
TWO_LEADS = "(y(+1) + y(+2)) / 2 = b + rho * y"
START = {"b": 0.3, "rho": 0.4}
MODEL = tc.Model(TWO_LEADS, START)
TARGET = (START["b"] + START["rho"] * DATA["y"]).to_numpy()


def two_period_model(name):
    case = CASES[name]
    if name == "marginals":
        return tc.Model(["g(+1) + g(+2) = 2 * b", "k(+2) = b + 1"], case.params)
    if name == "discrete":
        return tc.Model("sqrt(k(+1) + k(+2)) = b", {"b": 2.1})
    return tc.Model(case.equations.replace("y(+1)", "(y(+1) + y(+2)) / 2"), case.params)


def divergence(log_mgf, target):
    """The KL divergence of the tilt that moves a mean to the target, from its log moment generating function."""
    return -optimize.minimize_scalar(lambda mu: log_mgf(mu) - mu * target, bracket=(-0.1, 0.1)).fun


def held(equation=TWO_LEADS):
    return tc.Model(equation, START, fixed=list(START))


class TestAgainstHandComputations:
    def test_garch(self):
        values = {"y:const": 0.2, "y:y(-1)": 0.5, "var(y):const": 0.1, "var(y):arch": 0.2, "var(y):garch": 0.7}
        fit = tc.tilt(held(), DATA, tc.GARCH("y", lags=1, presample="variance").restricted(values))
        y = DATA["y"].to_numpy()
        errors = y[1:] - 0.2 - 0.5 * y[:-1]
        variances = np.ones(len(y))
        for t, error in enumerate(errors):
            variances[t + 1] = 0.1 + 0.2 * error**2 + 0.7 * variances[t]
        shocks, weights = special.roots_hermitenorm(60)
        # By these rows the first variance is forgotten.
        for t in (70, 90, 117):
            first = 0.2 + 0.5 * y[t] + np.sqrt(variances[t]) * shocks
            later_variance = 0.1 + (0.2 * shocks**2 + 0.7) * variances[t]

            def log_mgf(mu, first=first, later_variance=later_variance):
                exponents = mu * (1.5 * first + 0.2) / 2 + mu**2 * later_variance / 8
                return special.logsumexp(exponents, b=weights / weights.sum())

            assert fit.kl.iloc[t] == pytest.approx(divergence(log_mgf, TARGET[t]), rel=1e-5)

    def test_a_mixture(self):
        fit = tc.tilt(held(), series(), tc.Mixture(tc.VAR("y"), 2))
        p = fit.base_params
        shares = (1 - p["weight[2]"], p["weight[2]"])
        parts = [(p[f"y:const[{k}]"], p[f"y:y(-1)[{k}]"], p[f"cov(y,y)[{k}]"], shares[k - 1]) for k in (1, 2)]
        for t in (3, 50, 100):
            sequences = []
            for (a, r, v, share), (a2, r2, v2, share2) in itertools.product(parts, parts):
                mean = ((1 + r2) * (a + r * DATA["y"][t]) + a2) / 2
                sequences.append((mean, ((1 + r2) ** 2 * v + v2) / 4, share * share2))
            assert fit.kl.iloc[t] == pytest.approx(divergence(normal_mixture(sequences), TARGET[t]), rel=1e-5)

    def test_a_markov_chain(self):
        chain = tc.EquationDensity([], {"u": 0.0, "v": 0.0}, discrete={"d": {0: 1, 1: "exp(u + v * d(-1))"}})
        fit = tc.tilt(tc.Model("d(+3) = b", {"b": 0.4}, fixed=["b"]), DATA, chain)
        rising = special.expit(fit.base_params["u"] + fit.base_params["v"] * np.arange(2))
        chances = np.linalg.matrix_power(np.column_stack([1 - rising, rising]), 3)[DATA["d"][:-3].astype(int)]
        np.testing.assert_allclose(fit.kl, special.rel_entr([0.6, 0.4], chances).sum(axis=1), rtol=1e-8)

    def test_independent_variables(self):
        base = tc.Marginals({"g": stats.gamma(3, scale=0.5), "k": stats.poisson(2.5)})
        model = tc.Model(["g(+1) + g(+2) = 3.3", "k(+1) + k(+2) = b"], {"b": 4.5}, fixed=["b"])
        of_gamma = 6 * (1.1 - 1 - np.log(1.1))
        of_poisson = 4.5 * np.log(4.5 / 5) + 0.5
        fit = tc.tilt(model, DATA[:30], base, integration=tc.Sobol(1 << 15, rng=0))
        np.testing.assert_allclose(fit.kl, of_gamma + of_poisson, rtol=0.01)

    def test_student_errors(self):
        base = tc.VAR("y", errors="t", max_scale=np.inf)
        values = {"y:const": 0.2, "y:y(-1)": 0.5, "cov(y,y)": 1.0, "errors:df": 5.0}
        model = tc.Model("1 / (1 + exp(-y(+2))) = b", {"b": 0.65}, fixed=["b"])
        fit = tc.tilt(model, DATA[:12], base.restricted(values), integration=tc.Sobol(1 << 14, rng=0))
        errors = stats.t.ppf((np.arange(600) + 0.5) / 600, 5, scale=np.sqrt(3 / 5))
        for t in (0, 5):
            outcomes = special.expit(0.3 + 0.25 * DATA["y"][t] + 0.5 * errors[:, None] + errors)
            expected = divergence(lambda mu, outcomes=outcomes: np.log(np.exp(mu * outcomes).mean()), 0.65)
            assert fit.kl.iloc[t] == pytest.approx(expected, rel=0.01)

    def test_a_solved_model_with_a_hidden_state(self):
        economy = tc.DSGE(["x = 0.6 * x(-1) + e", "y = x + u"], {}, shocks={"e": 0.8, "u": 0.5}, observables={"y": "y"})
        fit = tc.tilt(held(), DATA, economy.solve())
        dates = np.arange(len(DATA))
        cov = 0.6 ** np.abs(dates[:, None] - dates) + 0.25 * np.eye(len(dates))
        for t in (0, 4, 100):
            with_past = cov[t + 1 : t + 3, : t + 1].mean(axis=0)
            slopes = np.linalg.solve(cov[: t + 1, : t + 1], with_past)
            variance = cov[t + 1 : t + 3, t + 1 : t + 3].mean() - slopes @ with_past
            assert fit.kl.iloc[t] == pytest.approx(
                (slopes @ DATA["y"][: t + 1] - TARGET[t]) ** 2 / (2 * variance), rel=1e-6
            )


def normal_mixture(components):
    means, variances, weights = np.array(components).T
    return lambda mu: special.logsumexp(mu * means + mu**2 * variances / 2, b=weights)


class TestAgainstAnotherRoute:
    @pytest.mark.parametrize(
        "base",
        [
            tc.VAR("y", lags=2),
            tc.VAR("y", exog="g"),
            tc.VAR("y", lags=2).restricted("`y:y(-1)`^2 + `y:y(-2)` = 0.3"),
            tc.VAR(["y", "w"], log="w"),
        ],
        ids=repr,
    )
    def test_simulated_paths_of_a_gaussian_var_match_its_exact_block(self, base, monkeypatch):
        exact = tc.tilt(MODEL, DATA, base)
        monkeypatch.setattr(problem, "is_linear_and_normal", lambda family: False)
        simulated = tc.tilt(MODEL, DATA, base, integration=tc.Quadrature(10 if len(base.variables) == 1 else 6))
        assert simulated._optimum.problem.base.family.simulated
        np.testing.assert_allclose(simulated.llf, exact.llf, atol=1e-4)
        np.testing.assert_allclose(simulated.params, exact.params, rtol=1e-4)
        np.testing.assert_allclose(simulated.bse, exact.bse, rtol=1e-3)

    def test_simulated_paths_of_a_solved_model_match_its_exact_block(self, monkeypatch):
        solution = tc.DSGE(
            ["x = 0.6 * x(-1) + e", "g = x + u", "r = 0.02 + 2 * g(+1) + 0.3 * r(-1) + v"],
            {},
            shocks={"e": 0.02, "u": 0.02, "v": 0.002},
            observables={"g": "g", "r": "r"},
        ).solve()
        data = solution.simulate(40, rng=0)
        model = tc.Model("exp(r(+1) - delta - 2 * g(+2)) = 1", {"delta": 0.02})
        exact = tc.tilt(model, data, solution)
        assert exact.bootstrap(reps=5, rng=0).bse.item() > 0
        monkeypatch.setattr(SolvedFamily, "exact_block", lambda *_: None)
        simulated = tc.tilt(model, data, solution, integration=tc.Quadrature(5))
        assert simulated._optimum.problem.base.family.simulated
        np.testing.assert_allclose(simulated.llf_obs, exact.llf_obs, atol=1e-4)

    def test_a_class_matches_its_equations(self):
        by_class, by_equations = (tc.tilt(MODEL, DATA, base) for base in (Choice(), choice_equations()))
        np.testing.assert_allclose(by_class.params, by_equations.params, rtol=1e-5)
        np.testing.assert_allclose(by_class.bse, by_equations.bse, rtol=1e-4)

    @pytest.mark.parametrize("base", [choice_equations(), tc.Mixture(tc.VAR("y"), 2)], ids=["equations", "mixture"])
    def test_picked_outcomes_match_summed_ones(self, base, monkeypatch):
        summed = tc.tilt(MODEL, series(), base)
        monkeypatch.setattr(simulated_blocks, "_MAX_SEQUENCES_WITH_SHOCKS", 1)
        with warnings.catch_warnings(action="ignore", category=tc.IntegrationWarning):
            picked = tc.tilt(MODEL, series(), base, integration=tc.Sobol(1024, rng=0))
        assert picked._optimum.problem.base.family.branches == 1
        assert (np.abs(picked.params - summed.params) < 0.03 * summed.bse).all()
        np.testing.assert_allclose(picked.bse, summed.bse, rtol=0.03)

    @pytest.mark.parametrize("base", [tc.VAR("y"), tc.GARCH("y", lags=1)], ids=["var", "garch"])
    def test_a_function_matches_its_equation(self, base):
        def residual(p, data):
            return (data["y(+1)"] + data["y(+2)"]) / 2 - p["b"] - p["rho"] * data["y"]

        by_function, by_text = (tc.tilt(model, DATA, base) for model in (tc.Model(residual, START), MODEL))
        np.testing.assert_allclose(by_function.params, by_text.params, rtol=1e-5)
        np.testing.assert_allclose(by_function.bse, by_text.bse, rtol=1e-3)

    @pytest.mark.parametrize("base", [tc.VAR("y"), tc.GARCH("y", lags=1)], ids=["var", "garch"])
    def test_an_inequality_tilts_only_the_rows_that_break_it(self, base):
        equal, below, above = (tc.tilt(held(f"y(+2) {sign} b + rho * y"), DATA, base) for sign in ("=", "<=", ">="))
        assert 0 < (below.kl > 1e-12).mean() < 1
        np.testing.assert_allclose(below.kl * above.kl, 0, atol=1e-14)
        np.testing.assert_allclose(below.kl + above.kl, equal.kl, atol=1e-7)

    def test_a_nonlinear_lag_is_simulated_too(self):
        as_exog = tc.tilt(MODEL, DATA, tc.VAR("y", exog="exp(-y(-1)^2 / 8)"))
        equation = "y = a + r * y(-1) + q * exp(-y(-1)^2 / 8) + s * e"
        written = tc.tilt(MODEL, DATA, tc.EquationDensity(equation, {"a": 0, "r": 0.5, "q": 0, "s": 1}, shocks="e"))
        np.testing.assert_allclose(as_exog.params, written.params, rtol=1e-4)
        np.testing.assert_allclose(as_exog.bse, written.bse, rtol=1e-3)

    @pytest.mark.parametrize("base", [tc.VAR("y"), tc.GARCH("y", lags=1)], ids=["var", "garch"])
    def test_a_gap_drops_every_block_that_needs_it(self, base):
        gapped = series().assign(y=series()["y"].mask(series().index == 150))
        fit = tc.tilt(MODEL, gapped, base, missing="drop")
        whole = tc.tilt(MODEL, series(), base)
        assert list(whole.kl.index.difference(fit.kl.index)) == [150, 151, 152]
        assert (np.abs(fit.params - whole.params) < 0.3 * whole.bse).all()


NEED_MANY_PATHS = ("student2", "garch2", "bekk", "marginals")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in NEED_MANY_PATHS)) for name in CASES]
)
def test_scores_match_finite_differences(name):
    rules = {"discrete": None, "normal": tc.Quadrature(6)}
    rules |= dict.fromkeys(["garch", "mixture", "restricted", "equations", "custom", "snp"], tc.Quadrature(16))
    rules["marginals"] = tc.Sobol(1 << 16, rng=0)
    integration = rules.get(name, tc.Sobol(1 << 14 if name in NEED_MANY_PATHS else 1024, rng=0))
    model = two_period_model(name)
    likelihood = tc.TiltedLikelihood(model, series(), CASES[name].base(), integration=integration)
    _, score = likelihood.loglike_and_score()
    point = pd.concat([pd.Series(model.params), likelihood.base_params])[score.index]
    errors = CASES[name].base().fit(series()).bse.reindex(score.index).fillna(0.05)

    def slope(direction, step=1e-3):
        above, below = (likelihood.loglike(dict(point + sign * step * direction)) for sign in (1, -1))
        return (above - below) / (2 * step)

    signs = np.random.default_rng(0).choice([-1, 1], len(point))
    structural = errors * signs * score.index.isin(list(model.params))
    of_base = errors * signs - structural
    assert slope(structural) == pytest.approx(score @ structural, rel=1e-4, abs=1e-4)
    # The base's scores are integrals of their own, so on Sobol points they match only as well as those integrate.
    assert slope(of_base) == pytest.approx(score @ of_base, abs=0.15 if isinstance(integration, tc.Sobol) else 2e-3)


class TestRecovery:
    @pytest.mark.parametrize(
        ("model", "economy", "variables"),
        [
            (rule(FOUR_LEADS), four_lead_economy, ["pi", "x"]),
            (rule(ONE_LEAD, given=-1), policy_shock_economy, ["pi", "x", "i"]),
        ],
        ids=["four leads", "given last period"],
    )
    def test_policy_rules(self, model, economy, variables):
        fit = tc.tilt(model, economy(np.random.default_rng(0), 300), tc.VAR(variables), integration=tc.Quadrature(4))
        assert (np.abs(fit.params - [1, 1.5, 0.5]) < 3 * fit.bse).all()
        assert "Hansen-Hodrick" in str(fit.summary())

    def test_under_garch(self):
        values = {"y:const": 0.2, "y:y(-1)": 0.5, "var(y):const": 0.1, "var(y):arch": 0.15, "var(y):garch": 0.75}
        y = np.zeros(3000)
        variance = 1.0
        for t, shock in enumerate(np.random.default_rng(0).normal(size=len(y) - 1)):
            y[t + 1] = 0.2 + 0.5 * y[t] + np.sqrt(variance) * shock
            variance = 0.1 + (0.15 * shock**2 + 0.75) * variance
        fit = tc.tilt(MODEL, {"y": y}, tc.GARCH("y", lags=1))
        assert (np.abs(fit.params - [0.25, 0.375]) < 3 * fit.bse).all()
        base = fit.base_fit()
        assert (np.abs(base.params - pd.Series(values)) < 3 * base.bse).all()

    @pytest.mark.parametrize(
        "name", ["garch", "equations", "restricted", pytest.param("student", marks=pytest.mark.slow)]
    )
    def test_penalised_joint_estimation_stays_near_the_two_steps(self, name):
        two_step = tc.tilt(MODEL, series(), CASES[name].base())
        joint = tc.tilt(MODEL, series(), CASES[name].base(), method="joint", kl_penalty=1)
        assert joint.converged
        assert (np.abs(joint.params - two_step.params) < 0.5 * two_step.bse).all()

    def test_a_parameter_shared_with_the_base(self):
        base = tc.EquationDensity("y = a + r * y(-1) + s * e", {"a": 0.2, "r": 0.5, "s": 1.0}, shocks="e")
        model = tc.Model("y(+2) = a * (1 + r) + r^2 * y", {"a": 0.2, "r": 0.5})
        fit = tc.tilt(model, DATA, base, method="joint")
        # The base meets the condition, so this is least squares in which each period counts as often as it is drawn.
        y = DATA["y"].to_numpy()
        slope, intercept = np.polyfit(np.append(y[:-2], y[1:-1]), np.append(y[1:-1], y[2:]), 1)
        np.testing.assert_allclose(fit.params, [intercept, slope], rtol=1e-5)


def test_a_fit_does_not_depend_on_the_paths_that_were_kept():
    likelihood = tc.TiltedLikelihood(MODEL, DATA, tc.GARCH("y", lags=1))
    first = likelihood.loglike_and_score()
    likelihood.loglike_and_score({"b": 0.6})
    for again in (likelihood, pickle.loads(pickle.dumps(likelihood))):
        value, score = again.loglike_and_score()
        assert value == first[0]
        np.testing.assert_array_equal(score, first[1])


class TestErrors:
    @pytest.mark.parametrize("given", [0.5, "last", True, 10**6])
    def test_the_date_is_a_whole_number(self, given):
        with pytest.raises(tc.InputError, match="given"):
            tc.Model(TWO_LEADS, START, given=given)

    @pytest.mark.parametrize(
        ("equations", "given", "message"),
        [
            (TWO_LEADS, 2, "nothing is left to expect. Use given=1"),
            ("y(+2) = b + rho * g", -1, "g is no earlier than the draws, but the base omits it"),
            (["y(+2) = b", "y = rho"], 0, r"uses none of y\(\+1\), y\(\+2\)"),
            ("g(+2) = b + rho * g", 0, "none of the base's variables"),
        ],
    )
    def test_dates_that_cannot_work(self, equations, given, message):
        with pytest.raises(tc.InputError, match=message):
            tc.tilt(tc.Model(equations, START, given=given), DATA, tc.VAR("y"))

    def test_joint_estimation_where_outcomes_are_picked(self):
        with pytest.raises(tc.InputError, match=r"Over 4 periods.*likelihood jumps.*two_step"):
            tc.tilt(tc.Model("y(+4) = b + rho * y", START), DATA, choice_equations(), method="joint")

    def test_too_long_a_block(self):
        with pytest.raises(tc.InputError, match="variables times the periods ahead"):
            tc.tilt(tc.Model("y(+200) = b + rho * y", START), series(), tc.VAR(["y", "w", "g", "v"]))

    def test_a_base_that_cannot_take_its_own_draws(self):
        with pytest.raises(tc.InputError, match=r"iterated over 2 periods.*positive variable in logs"):
            tc.tilt(tc.Model("g(+2) = b", {"b": 1.5}), DATA, tc.VAR("g", lags=0, exog="log(g(-1))"))

    def test_equations_that_cannot_take_their_own_draws(self):
        base = tc.EquationDensity("g = a + s * sqrt(g(-1)) * e", {"a": 1.5, "s": 1.0}, shocks="e")
        with pytest.raises(tc.InputError, match=r"base draws g\(\+1\) = -.*must be positive"):
            tc.tilt(tc.Model("g(+2) = b", {"b": 1.5}), DATA, base)
