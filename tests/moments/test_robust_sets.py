import pickle

import numpy as np
import pytest
from cases import LINE, Z3, euler, linear_iv, macro

import tiltcore as tc

SLOPE = tc.Model("y = a + b * x", {"b": 1}, fixed={"a": 1})
GRID = {"beta": np.linspace(0.99, 1.03, 81), "alpha": np.linspace(-1, 5, 61)}
coarse_grid = pytest.mark.filterwarnings("ignore::tiltcore.SamplingWarning")


def textbook_statistics(beta, alpha, center):
    c, r = macro().to_numpy().T
    z, discounted = np.array([c[:-1] ** 0, c[:-1] - 1, r[:-1] - 1]), beta * c[1:] ** -alpha * r[1:]
    g, slopes = z * (discounted - 1), [z * discounted / beta, -z * discounted * np.log(c[1:])]
    mean, spread = g.mean(axis=1), g - center * g.mean(axis=1, keepdims=True)
    inverse = np.linalg.inv(spread @ spread.T / 201)
    d = np.column_stack([slope.mean(axis=1) - slope @ spread.T / 201 @ inverse @ mean for slope in slopes])
    score = d.T @ inverse @ mean
    return {"ar": 201 * mean @ inverse @ mean, "k": 201 * score @ np.linalg.solve(d.T @ inverse @ d, score)}


@coarse_grid
@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("test", ["ar", "k"])
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("cov", [None, tc.HAC(bandwidth=1)], ids=["kernel", "general path"])
def test_statistics(test, center, cov):
    grid = {"alpha": [0.0, 1.5, 9.0], "beta": [0.97, 1.005]}
    points = tc.robust_set(euler(), macro(), grid, instruments=["c", "R"], method=test, center=center, cov=cov).points
    expected = [textbook_statistics(*point, center)[test] for point in points.index]
    np.testing.assert_allclose(points["statistic"], expected, rtol=1e-7)


def test_a_bounded_set_is_near_the_wald_interval(pyplot):
    data = linear_iv(np.random.default_rng(0), 5000)
    fit = tc.gmm(SLOPE, data, instruments=Z3, method="cue")
    found = tc.robust_set(SLOPE, data, {"b": np.linspace(1.9, 2.1, 2001)}, instruments=Z3, method="k")
    assert (found.empty, found.unbounded, found.disjoint, found.df) == (False, False, False, 1)
    np.testing.assert_allclose(found.projection("b"), fit.conf_int().loc[["b"]], atol=1e-3)
    assert "bounded and connected" in str(pickle.loads(pickle.dumps(found)).summary())
    assert found.plot().axes[0].get_xlabel() == "b"


def test_weak_instruments_give_two_rays():
    data = linear_iv(np.random.default_rng(3), 200, strength=0.1, instruments=1, endogeneity=0.95)
    found = tc.robust_set(SLOPE, data, {"b": np.linspace(-50, 50, 10_001)}, instruments="z1", constant=False)
    # With one instrument, the set solves a quadratic inequality.
    terms = np.array([data["z1"] * (data["y"] - 1), -data["z1"] * data["x"]])
    form = 200 * np.outer(terms.mean(axis=1), terms.mean(axis=1)) - found.critical_value * np.cov(terms, ddof=0)
    low, high = np.sort(np.roots([form[1, 1], 2 * form[0, 1], form[0, 0]]))
    np.testing.assert_allclose(found.projection("b"), [(-np.inf, low), (high, np.inf)], atol=0.01)
    assert (found.unbounded, found.disjoint) == (True, True)
    assert "unbounded: it reaches the edge of the grid; disjoint" in str(found.summary())


@pytest.mark.parametrize("test", ["ar", "k"])
def test_parameters_without_a_grid_are_profiled_out(test):
    data, grid = linear_iv(np.random.default_rng(0), 300), np.linspace(1.7, 2.3, 13)
    found = tc.robust_set(LINE, data, {"b": grid}, instruments=Z3, method=test)
    given = tc.gmm(tc.Model("y = a + b * x", {"a": 0}, fixed={"b": grid[4]}), data, instruments=Z3, method="cue")
    whole = tc.robust_set(LINE, data, dict(given.params), instruments=Z3, method=test)
    assert found.points["statistic"].iloc[4] == pytest.approx(whole.points["statistic"].item())
    assert found.df == whole.df - 1


def test_an_end_cut_off_by_another_parameters_grid_is_open():
    grid = {"beta": np.linspace(0.99, 1.05, 200), "alpha": np.linspace(-1, 2, 100)}
    ((lower, upper),) = tc.robust_set(euler(), macro(), grid, instruments=["c", "R"], alpha=0.001).projection("beta")
    assert (lower, upper) == (pytest.approx(1.0003, abs=5e-4), np.inf)


def test_a_bound_ends_the_set():
    data = linear_iv(np.random.default_rng(0), 200, strength=0.0)
    model = tc.Model("y = 1 + b * x", {"b": 2}, bounds={"b": (1.5, 2.5)})
    found = tc.robust_set(model, data, {"b": np.linspace(1.5, 2.5, 11)}, instruments=Z3)
    assert (found.projection("b"), found.unbounded) == ([(1.5, 2.5)], False)


def test_a_rejected_model_has_an_empty_set(pyplot):
    found = tc.robust_set(euler(), macro(), GRID, instruments=["c", "R"])
    assert (found.empty, found.projection("alpha"), found.warnings) == (True, [], ())
    assert "empty: every point is rejected" in str(found.summary())
    assert "empty" in found.plot().axes[0].get_title()


def test_a_grid_that_is_too_coarse_is_noticed():
    data = linear_iv(np.random.default_rng(0), 5000)
    with pytest.warns(tc.SamplingWarning, match="not really empty"):
        tc.robust_set(SLOPE, data, {"b": [0.5, 1.5, 2.5]}, instruments=Z3)
    with pytest.warns(tc.SamplingWarning, match="two points wide in 'b'"):
        tc.robust_set(SLOPE, data, {"b": [1, 2, 3]}, instruments=Z3)


def test_undefined_points_are_counted():
    data, model = linear_iv(np.random.default_rng(0), 100), tc.Model("y = 1 + sqrt(b) * x", {"b": 1})
    with pytest.warns(tc.SamplingWarning, match="undefined at 10 points"):
        tc.robust_set(model, data, {"b": np.arange(-10, 80) / 10}, instruments=Z3)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"beta": [1], "alfa": [1]}, "Did you mean 'alpha'"),
        ({"beta": [1], "alpha": [np.nan]}, "finite"),
        ({"beta": np.arange(10**5), "alpha": np.arange(10**5)}, "limit"),
        ([1, 2], "must map"),
    ],
)
def test_bad_grids(grid, message):
    with pytest.raises(tc.InputError, match=message):
        tc.robust_set(euler(), macro(), grid, instruments="c")


@pytest.mark.filterwarnings("ignore::tiltcore.TiltcoreWarning")
@pytest.mark.parametrize("reps", [300, pytest.param(5000, marks=pytest.mark.slow)])
def test_coverage_under_weak_instruments(reps):
    rng, truth, covered = np.random.default_rng(0), {"a": 1, "b": 2}, []
    for _ in range(reps):
        data = linear_iv(rng, 1000, strength=0.02, endogeneity=0.95)
        sets = [tc.robust_set(LINE, data, truth, instruments=Z3, method=test) for test in ("ar", "k")]
        covered.append(
            [*(not found.empty for found in sets), tc.gmm(LINE, data, instruments=Z3).wald_test(truth).pvalue > 0.05]
        )
    rates = np.mean(covered, axis=0)
    print(rates)
    np.testing.assert_allclose(rates[:2], 0.95, atol=3 * np.sqrt(0.05 * 0.95 / reps))
    assert rates[2] < 0.8
