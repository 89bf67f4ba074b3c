import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal

import tiltcore as tc

# The set is the disc of radius one around the means of x and y.
DISC = tc.Model("(a - x) * (a - x2) + (b - y) * (b - y2) <= 1", {"a": 0, "b": 0}, bounds=dict.fromkeys("ab", (-3, 4)))
BOX = tc.Model(["theta >= low", "theta <= high"], {"theta": 0}, bounds={"theta": (-5, 5)})
LINE = {"theta": np.linspace(-2, 3, 501)}


@functools.cache
def disc_data():
    return dict(
        zip(["x", "x2", "y", "y2"], np.random.default_rng(0).normal([1, 1, 0, 0], 0.3, (2000, 4)).T, strict=True)
    )


def box_data(width=1.0, n=400, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"low": rng.normal(0, 1, n), "high": rng.normal(width, 1, n), "z": rng.normal(size=n)})


@pytest.mark.parametrize("grid", [None, {"a": np.linspace(-0.5, 2.5, 76), "b": np.linspace(-1.5, 1.5, 76)}])
def test_a_disc_is_recovered(grid, pyplot):
    found = tc.identified_set(DISC, disc_data(), grid, rng=0)
    np.testing.assert_allclose(found.bounds(), [[0, 2], [-1, 1]], atol=0.05)
    np.testing.assert_allclose(found.bounds("a + b").iloc[0], [1 - 2**0.5, 1 + 2**0.5], atol=0.06)
    np.testing.assert_allclose(found.bounds(lambda p: p["a"] + p["b"]), found.bounds("a + b"))
    np.testing.assert_allclose(found.wedge_bounds().iloc[0], [-1, 0], atol=0.04)
    assert (found.pvalue, found.empty) == (1, False)
    assert pickle.loads(pickle.dumps(found)).wedge_weights({"a": 1.6, "b": 0.6}).mean() == pytest.approx(1)
    assert found.plot().axes[0].get_ylabel() == "b"


def test_the_cutoff_the_criterion_and_the_smooth_maximum():
    data = box_data()
    sharp = tc.identified_set(BOX, data, LINE, cutoff=0).bounds().loc["theta"]
    np.testing.assert_allclose(sharp, data[["low", "high"]].mean(), atol=0.01)
    wide = tc.identified_set(BOX, data, LINE, cutoff=9)
    expected = 400 * (data.low.mean() - wide.points.theta[0]) ** 2 / data.low.var(ddof=0)
    assert wide.criterion[0] == pytest.approx(expected)
    lengths = [np.ptp(tc.identified_set(BOX, data, LINE, cutoff=0, smooth=k).points) for k in (2, 4, 100)]
    assert lengths[0] > lengths[1] > lengths[2] == pytest.approx(np.ptp(sharp))


def test_an_empty_set_is_a_rejection(pyplot):
    with pytest.warns(tc.IdentificationWarning, match="reject the model"):
        found = tc.identified_set(BOX, box_data(-0.5), LINE, rng=0)
    assert found.empty
    assert found.bounds(["theta^2"]).isna().all(axis=None)
    assert "REJECTED" in str(found.summary())
    assert "empty" in found.plot().legends[0].texts[0].get_text()
    with pytest.raises(tc.InfeasibleError, match="empty"):
        found.worst_case()
    assert not tc.identified_set(BOX, box_data(-0.5), LINE, alpha=None).empty
    assert not tc.identified_set(BOX, box_data(-0.03), LINE, rng=0).empty


def test_dated_rows_are_resampled_in_blocks_and_others_warn():
    data, model = tc.datasets.us_macro(), tc.Model("unemp <= m", {"m": 5}, bounds={"m": (0, 10)})
    grid = {"m": np.linspace(0, 10, 101)}
    found = tc.identified_set(model, data, grid)
    assert found.wald_test({"m": 5.6}, rng=0).pvalue == pytest.approx(
        tc.inequality_test(5.6 - data.unemp, rng=0).pvalue, abs=0.03
    )
    with pytest.warns(tc.SamplingWarning, match="autocorrelation"):
        tc.identified_set(model, {"unemp": data.unemp.to_numpy()}, grid)


def test_a_set_that_the_grid_cuts_off_warns():
    with pytest.warns(tc.SamplingWarning, match="edge of the grid in 'theta'"):
        tc.identified_set(BOX, box_data(), {"theta": np.linspace(-1, 0.5, 30)})


def test_a_function_and_other_units_give_the_same_set():
    data = box_data()
    function = tc.Model(
        lambda p, d: [p["theta"] - d["low"], 1e8 * (d["high"] - p["theta"])], {"theta": 0}, inequalities=[0, 1]
    )
    cells = tc.Dictionary("z", "cells", 3)
    one, other = (tc.identified_set(model, data, LINE, instruments=cells) for model in (BOX, function))
    np.testing.assert_allclose(one.criterion, other.criterion, atol=1e-9)


def test_cells_sharpen_a_conditional_bound():
    data = box_data(3, 4000).assign(low=lambda d: d.low + (d.z > 0), high=lambda d: d.high - 2 * (d.z > 0) + 1)
    found = tc.identified_set(BOX, data, {"theta": np.linspace(-2, 4, 301)}, instruments=tc.Dictionary("z", "cells"))
    np.testing.assert_allclose(found.bounds().loc["theta"], [1, 2], atol=0.1)


def test_cells_in_gmm_span_the_cell_means():
    data = box_data().assign(d=lambda d: (d.high > -0.5).astype(int))
    model, cells = tc.Model("low = m", {"m": 0}), tc.Dictionary(["z", "d"], "cells", interactions=True)
    with_constant, without = (tc.gmm(model, data, instruments=cells, constant=x).j_test for x in (True, False))
    assert (with_constant.df, with_constant.statistic) == (3, pytest.approx(without.statistic))


class TestWedgeWeights:
    MODEL = tc.Model(["low - m = 0", "high - m >= 0", "z - m >= 0"], {"m": 0})

    def weights(self, data, **options):
        found = tc.identified_set(self.MODEL, data, {"m": [0.0]}, alpha=None)
        return found.wedge_weights(**options), found.wedge_paths(**options)

    def test_opposite_bounds_cannot_both_bind(self):
        with pytest.raises(tc.InfeasibleError, match="opposite sides"):
            tc.identified_set(BOX, box_data().assign(high=lambda d: d.low + 1), LINE).wedge_paths()

    def test_equation_2_12(self):
        data = box_data(0.15).assign(z=lambda d: d.z - d.z.mean() - 0.05)
        centred, means = (data - data.mean()).to_numpy(), data.mean().to_numpy()
        removed = np.array([means[0], means[1], 0])
        weights, paths = self.weights(data)
        np.testing.assert_allclose(
            1 - weights, centred @ np.linalg.solve(centred.T @ centred / 400, removed), atol=1e-10
        )
        np.testing.assert_allclose(paths.mean(), removed, atol=1e-12)

    @pytest.mark.parametrize("divergence", ["chi_square", "kl", -0.5, 2])
    def test_a_large_wedge_leaves_no_weight_negative(self, divergence):
        data = box_data(0.9)
        assert self.weights(data, divergence="euclidean")[0].min() < 0
        weights, paths = self.weights(data, divergence=divergence)
        assert weights.min() >= 0
        assert paths.iloc[:, 1].mean() == pytest.approx(data.high.mean())


class TestSurvey:
    QUARTERS = pd.DataFrame({"x": 0.0}, pd.period_range("2000Q1", periods=3, freq="Q"))
    MONTHS = pd.Series([-40.0, -20, 0, 10, 20, 30, 50, 50], pd.period_range("2000-01", periods=8, freq="M"))

    @pytest.mark.parametrize("stamp", [lambda x: x, lambda x: x.to_timestamp(), lambda x: x.to_timestamp(how="end")])
    @pytest.mark.parametrize("as_text", [False, True])
    def test_months_become_complete_quarters(self, stamp, as_text):
        months = self.MONTHS.set_axis(self.MONTHS.index.astype(str)) if as_text else stamp(self.MONTHS)
        found = tc.Survey(months, "x", sign=1).probability(stamp(self.QUARTERS))
        np.testing.assert_allclose(found, [0.4, 0.6, np.nan])

    def test_days_are_averaged_and_fiscal_years_keep_their_months(self):
        days = pd.date_range("2000", "2001-12-31")
        survey = tc.Survey(pd.Series(np.where(days.day == 1, -80, 60), days), "x", sign=1)
        np.testing.assert_allclose(survey.probability(self.QUARTERS.to_timestamp()), 0.777, atol=1e-3)
        rising = tc.Survey(pd.Series(np.arange(48.0), pd.period_range("1999-01", periods=48, freq="M")), "x", sign=1)
        years = pd.DataFrame({"x": 0}, pd.date_range("2000-06-30", periods=2, freq="YE-JUN"))
        np.testing.assert_allclose(rising.probability(years), rising.probability(years.to_period()))

    def test_shares_become_balances(self):
        shares = pd.DataFrame([[0.1, 0.2, 0.3, 0.1, 0.3]] * 3, self.QUARTERS.index)
        np.testing.assert_allclose(tc.Survey(shares, "x", sign=1, percent=False).probability(self.QUARTERS), 0.575)
        yes_or_no = pd.DataFrame({"no": 70, "yes": 30}, self.QUARTERS.index)
        np.testing.assert_allclose(tc.Survey(yes_or_no, "x", sign=1).probability(self.QUARTERS), 0.3)

    @pytest.mark.parametrize("sign", [1, -1])
    def test_the_bound_is_a_quantile(self, sign, pyplot):
        data, model = box_data(n=2000).assign(balance=60), tc.Model("theta^2 <= 4 + z / 100", {"theta": 0})
        grid, survey = {"theta": np.linspace(-3, 3, 601)}, tc.Survey("balance", "low - theta", sign=sign)
        found, free = (tc.identified_set(model, data, grid, survey=x, cutoff=0) for x in (survey, None))
        assert found.bounds().iloc[0, int(sign > 0)] == pytest.approx(data.low.quantile(0.5 + sign * 0.1), abs=0.011)
        labels = [text.get_text() for text in found.plot(beside=free).legends[0].texts]
        assert labels == ["without the survey", "with the survey"]

    @pytest.mark.parametrize(
        ("answers", "options", "message"),
        [
            (MONTHS * 3, {}, "out of range at 2000-01"),
            (MONTHS, {"percent": False}, "out of range"),
            (MONTHS / 100, {}, "percent=False"),
            (pd.DataFrame({"no": MONTHS + 50, "yes": 60}), {}, "sum to over 100"),
            (MONTHS.set_axis(MONTHS.index + 120), {}, "dates do not overlap"),
            (MONTHS.reset_index(drop=True), {}, "dates do not overlap"),
            (pd.Series([10, 20], pd.period_range("2000", periods=2, freq="Y")), {}, "do not divide"),
            (pd.concat([MONTHS, MONTHS]), {}, "no date twice"),
            (MONTHS.set_axis(pd.MultiIndex.from_product([[1, 2], range(4)])), {}, "several levels"),
            (MONTHS, {"kappa": 2}, "kappa"),
            ([1, 2], {}, "answers must be"),
        ],
    )
    def test_bad_input(self, answers, options, message):
        with pytest.raises(tc.InputError, match=message):
            tc.Survey(answers, "x", sign=-1, **options).probability(self.QUARTERS)


class TestFrictions:
    AR = tc.DSGE("y = a * y(-1) + e", {"a": 0.5}, shocks={"e": 1}, bounds={"a": (0, 0.99)})
    GRID = {"a": np.linspace(0, 0.99, 100)}  # noqa: RUF012
    POLICY = tc.DSGE(
        ["pie = rho * pie(-1) - r + e", "r = phi * pie(-1) + inertia * r(-1) + u"],
        {"rho": 0.9, "phi": 0.2, "inertia": 0.0},
        shocks={"e": 1, "u": 0.1},
        bounds={"rho": (0.5, 1.1)},
        fixed=["phi", "inertia"],
    )

    def test_a_signed_covariance_bounds_the_persistence_by_least_squares(self):
        data = self.AR.solve({"a": 0.7}).simulate(500, rng=0)
        slope = data.y[1:].to_numpy() @ data.y[:-1] / np.square(data.y[:-1]).sum()
        found = tc.identified_set(tc.Frictions(self.AR, "error_y * y(-1) >= 0"), data, self.GRID, cutoff=0)
        np.testing.assert_allclose(found.bounds().loc["a"], [0, slope], atol=0.01)
        errors = data.y - self.AR.solve({"a": found.points.a[20]}).predict(data).mean.y
        assert found.wedges["error_y * y(-1)"][20] == pytest.approx((errors * data.y.shift()).mean())
        assert found.worst_case() == {"a": 0}

    def test_decision_wedges_solve_the_forward_equation(self):
        model = tc.DSGE("y = 0.5 * y(+1) + 0.3 * y(-1) + e", {}, shocks={"e": 1})
        root = 1 - 0.4**0.5
        found = tc.Frictions(model, "error_y <= 0").decision_wedges(persistence=0.8)
        assert found.iloc[0, 0] == pytest.approx(1 / (1 - 0.5 * root - 0.5 * 0.8))

    def test_the_rule_is_the_regulators_in_the_worst_case(self):
        data = self.POLICY.solve().simulate(300, rng=0)
        frictions, grid = tc.Frictions(self.POLICY, "error_pie * pie(-1) <= 0"), {"rho": np.linspace(0.5, 1.1, 61)}
        found = tc.identified_set(frictions, data, grid)
        assert found.worst_case() == {"rho": 1.1, "phi": 0.2, "inertia": 0}
        policy = found.optimal_rule({"phi": (0, 2)}, {"pie": 1, "r": 0.5})
        direct = optimize.minimize_scalar(
            lambda phi: 1.01 * (1 + 0.5 * phi**2) / (1 - (1.1 - phi) ** 2) + 0.005, bounds=(0.2, 2), method="bounded"
        )
        assert (policy.params["phi"], policy.loss) == pytest.approx((direct.x, direct.fun), rel=1e-4)
        assert policy.loss < policy.baseline_loss
        with pytest.warns(tc.BoundaryWarning):
            slow = found.optimal_rule({"phi": (0, 2), "inertia": (0.3, 0.9)}, {"pie": 1})
        inputs = np.append(data.r[0], slow.params["phi"] * data.pie[:-1])
        np.testing.assert_allclose(slow.path(data).rule, signal.lfilter([1], [1, -0.3], inputs), atol=1e-6)
        assert "inertia" in str(slow.summary())

    @pytest.mark.parametrize(
        ("condition", "instruments", "message"),
        [
            ("y <= 0", (), "No condition uses a prediction error"),
            ("error_z <= 0", (), "error_y"),
            ("error_y <= 0", "y^2", "not known before the error"),
            ("error_y <= 0", "y(-1)", "would not keep the sign"),
            ("error_y <= 0", "error_y(-1)^2", "data alone"),
        ],
    )
    def test_bad_input(self, condition, instruments, message):
        with pytest.raises(tc.InputError, match=message):
            tc.identified_set(
                tc.Frictions(self.AR, condition),
                self.AR.solve().simulate(50, rng=0),
                self.GRID,
                instruments=instruments,
            )


def test_a_signed_instrument_may_go_to_the_equalities_alone():
    model, data = tc.Model(["low = theta * z", "theta <= high"], {"theta": 0}), box_data()
    with pytest.raises(tc.InputError, match=r"'z' is negative .* 'theta <= high'"):
        tc.identified_set(model, data, LINE, instruments="z")
    by_text, by_place = (tc.identified_set(model, data, LINE, instruments={key: "z"}) for key in ("low = theta * z", 0))
    assert by_text.points.equals(by_place.points)
    assert by_text.points.theta.mean() == pytest.approx(np.polyfit(data.z, data.low, 1)[0], abs=0.02)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (tc.Model("theta >= low", {"theta": 0}), {}, "finite bounds"),
        (BOX, {"grid": LINE, "draws": 100}, "no effect with a grid"),
        (DISC, {"grid": {"a": [0]}}, "no values for 'b'"),
        (BOX, {"smooth": -1}, "smooth"),
        (BOX, {"wedges": "lo"}, "low"),
        (BOX, {"survey": "low"}, "must be a Survey"),
        (BOX, {"instruments": {"theta > low": "z^2"}}, "theta >= low"),
        (tc.Model("log(low) >= theta", {"theta": 0}), {"grid": LINE}, "takes the log"),
        ("theta >= low", {}, "must be a Model"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(tc.InputError, match=message):
        tc.identified_set(model, box_data().assign(x=1, x2=1, y=1, y2=1), **options)
