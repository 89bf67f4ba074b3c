import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from cases import LINE, Z3, linear_iv
from scipy import stats

import tiltcore as tc


def normal_mean(rng):
    x = rng.normal(1, 2, 5)
    mean, error = x.mean(), x.std(ddof=1) / np.sqrt(5)
    limits = stats.t.interval(0.95, 4, mean, error)
    return {
        "m": mean,
        "m_se": error,
        "exact": mean + 0.5,
        "exact_lower": limits[0],
        "exact_upper": limits[1],
        "t_pvalue": 2 * stats.t.sf(abs(mean - 1) / error, 4),
        "above": mean > 1,
        "label": "text",
    }


def test_measures_against_their_exact_values():
    reps = 3000
    table = tc.monte_carlo(normal_mean, reps, rng=0).performance({"m": 1, "exact": 1})
    normal_coverage = 2 * stats.t.cdf(1.959964, 4) - 1
    exact = {
        ("m", "bias"): (0, 0.8),
        ("m", "MSE"): (0.8, 2 * 0.8**2),
        ("m", "RMSE"): (0.8**0.5, 0.4),
        ("m", "coverage"): (normal_coverage, normal_coverage * (1 - normal_coverage)),
        ("exact", "bias"): (0.5, 0.8),
        ("exact", "standard deviation"): (0.8**0.5, 0.4),
        ("exact", "coverage"): (0.95, 0.0475),
        ("t_pvalue", "rejection rate"): (0.05, 0.0475),
        ("above", "mean"): (0.5, 0.25),
    }
    for label, (value, variance) in exact.items():
        assert table.loc[label, "value"] == pytest.approx(value, abs=3.5 * np.sqrt(variance / reps))
        assert table.loc[label, "simulation error"] == pytest.approx(np.sqrt(variance / reps), rel=0.15)


def test_each_replication_has_a_spawned_stream():
    expected = [child.random() for child in np.random.default_rng(7).spawn(20)]
    assert list(tc.monte_carlo(lambda rng: {"u": rng.random()}, 20, rng=7).results["u"]) == expected


def test_failures_are_recorded_and_counted():
    def replicate(rng):
        u = rng.random()
        return {"inverse": 1 / int(u > 0.3), "high": u > 0.65}

    with pytest.warns(
        tc.SamplingWarning, match=r"of 200 replications failed.*ZeroDivisionError at line \d+ of replicate"
    ):
        study = pickle.loads(pickle.dumps(tc.monte_carlo(replicate, 200, rng=0)))
    assert len(study.results) == 200
    assert list(study.failures.index) == list(np.flatnonzero(study.results["inverse"].isna()))
    assert list(study.performance()["replications"]) == [200 - len(study.failures)] * 2
    assert f"Failed {len(study.failures)}" in " ".join(str(study.summary()).split())


def test_a_study_in_which_everything_fails_still_reports():
    with pytest.warns(tc.SamplingWarning, match="3 of 3"):
        assert "KeyError" in str(tc.monte_carlo(lambda rng: {}["absent"], 3).summary({"b": 2}))


def test_one_malformed_return_is_one_failure():
    with pytest.warns(tc.SamplingWarning, match="failed.*returned None"):
        study = tc.monte_carlo(lambda rng: {"u": u} if (u := rng.random()) > 0.3 else None, 30, rng=0)
    assert 0 < len(study.failures) == study.results["u"].isna().sum() < 30


def test_missing_values_are_counted():
    with pytest.warns(tc.SamplingWarning, match="lack values"):
        study = tc.monte_carlo(lambda rng: {"u": rng.choice([1.0, np.nan])}, 30, rng=0)
    assert list(study.incomplete.index) == list(np.flatnonzero(study.results["u"].isna()))


def test_randomness_from_elsewhere_is_noticed():
    other = np.random.default_rng(0)
    with pytest.warns(tc.SamplingWarning, match="left their generator untouched"):
        tc.monte_carlo(lambda rng: {"u": other.random()}, 5)


def test_a_fits_own_names_are_understood():
    def replicate(rng):
        fit = tc.gmm(LINE, linear_iv(rng, 300), instruments=Z3)
        return {
            "params": fit.params,
            "bse": fit.bse,
            "pvalues": fit.pvalues,
            "b": fit.params["b"],
            "b_se": fit.bse["b"],
        }

    table = tc.monte_carlo(replicate, 30, rng=0).performance({"b": 2, "params.b": 2})
    assert table.loc["params.b"].equals(table.loc["b"])
    assert table.loc[("pvalues.b", "rejection rate"), "value"] == 1


def test_warnings_are_gathered_and_the_rows_kept():
    def replicate(rng):
        return {"params": tc.gmm(LINE, linear_iv(rng, 100, strength=0.05), instruments=Z3).params}

    with pytest.warns(tc.SamplingWarning, match="5 of 5 replications gave warnings.*IdentificationWarning"):
        study = tc.monte_carlo(replicate, 5, rng=0)
    assert list(study.results.dropna().columns) == ["params.a", "params.b"]
    assert len(study.flagged) == len(study.results.dropna()) == 5


@pytest.mark.parametrize(
    ("replicate", "options", "message"),
    [
        (lambda rng: 1.0, {}, "it returned a float"),
        (lambda rng: {"x": np.ones(3)}, {}, "its 'x' is a ndarray"),
        (lambda rng: pd.DataFrame({"x": [1]}), {}, "DataFrame"),
        ("f", {}, "must be a function"),
        (normal_mean, {"reps": 10**9}, "limit"),
        (normal_mean, {"part": (2, 2), "rng": 0}, "starts at 0"),
        (normal_mean, {"part": (0, 2)}, "share one seed"),
        (normal_mean, {"executor": 0}, "executor must be"),
        (normal_mean, {"executor": ThreadPoolExecutor}, "not the class"),
        (normal_mean, {"checkpoint": True}, "path of a file"),
    ],
)
def test_bad_input(replicate, options, message):
    with pytest.raises(tc.InputError, match=message):
        tc.monte_carlo(replicate, **{"reps": 4, **options})


def test_an_unknown_name_in_truth():
    with pytest.raises(tc.InputError, match="Did you mean 'exact'"):
        tc.monte_carlo(normal_mean, 3, rng=0).summary({"exakt": 1})
