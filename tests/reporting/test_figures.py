"""The figures that results show, against statsmodels and against sets worked out by hand."""

import math

import numpy as np
import pandas as pd
import pytest
from cases import euler, macro
from scipy import stats

import tiltcore as tc
from tiltcore.results.grid_set import grid_warnings

sm = pytest.importorskip("statsmodels.api")

INF = math.inf


def regression_data():
    x, w, error = np.random.default_rng(0).normal(size=(3, 80))
    return pd.DataFrame({"y": 0.15 - 0.7 * x + error, "x": x, "w": w})


@pytest.fixture(scope="module")
def fit():
    model = tc.Model("y = a + c * w + b * x", {"a": 0.0, "c": 0.0, "b": 0.0}, fixed=["c"])
    return tc.gmm(model, regression_data(), instruments="x")


@pytest.fixture(scope="module")
def peer():
    data = regression_data()
    return sm.OLS(data.y.to_numpy(), sm.add_constant(data.x.to_numpy())).fit(cov_type="HC0")


def words(summary):
    return [line.split() for line in str(summary).splitlines()]


class TestEstimates:
    def test_the_attributes(self, fit, peer):
        for name in ("params", "bse", "tvalues", "pvalues"):
            np.testing.assert_allclose(getattr(fit, name)[["a", "b"]], getattr(peer, name), rtol=1e-6)
        np.testing.assert_allclose(fit.cov_params().loc[["a", "b"], ["a", "b"]], peer.cov_params())
        np.testing.assert_allclose(fit.conf_int().loc[["a", "b"]], peer.conf_int())

    @pytest.mark.parametrize(("options", "heads"), [({}, ["[0.025", "0.975]"]), ({"alpha": 0.2}, ["[0.1", "0.9]"])])
    def test_the_summary(self, fit, peer, options, heads):
        lines = words(fit.summary(**options))
        lower, upper = peer.conf_int(**options)[0]
        figures = [f"{peer.params[0]:#.6g}", f"{peer.bse[0]:#.4g}", f"{peer.tvalues[0]:.2f}", f"{peer.pvalues[0]:.3f}"]
        assert ["estimate", "std", "err", "z", "P>|z|", *heads] in lines
        assert ["a", *figures, f"{lower:#.6g}", f"{upper:#.6g}"] in lines
        assert ["c", "0.00000", "fixed"] in lines
        assert ["Converged", "yes"] in lines

    def test_the_comparison(self, fit, peer):
        lines = words(tc.compare([fit, fit]))
        position = lines.index(["b", *2 * [f"{peer.params[1]:#.6g}"]])
        assert lines[position + 1] == 2 * [f"({peer.bse[1]:#.4g})"]
        assert ["(1)", "(2)"] in lines
        assert ["Converged", "yes", "yes"] in lines

    def test_a_constant_transform_is_fixed(self, fit, peer):
        result = fit.transform({"sum": "a + b", "constant": "c + 2"})
        np.testing.assert_allclose(result.cov_params(), [[peer.cov_params().sum(), np.nan], [np.nan, np.nan]])
        assert ["constant", "2.00000", "fixed"] in words(result.summary())

    def test_changing_what_a_fit_returns_leaves_the_fit_alone(self, fit, peer):
        params = fit.params
        params["a"] = 9.0
        covariance = fit.cov_params()
        covariance.iloc[0, 0] = 9.0
        assert fit.params["a"] == pytest.approx(peer.params[0])
        assert fit.bse["a"] == pytest.approx(peer.bse[0])

    def test_a_file_keeps_the_tables(self, fit, tmp_path):
        fit.save(tmp_path / "fit")
        loaded = tc.load(tmp_path / "fit")
        assert str(loaded.summary()) == str(fit.summary())
        assert str(tc.compare([loaded])) == str(tc.compare([fit]))


def test_the_tables_state_the_covariance_and_the_j_test(tmp_path):
    groups = tc.Cluster(np.arange(80) // 2)
    model = tc.Model("y = a + b * x", {"a": 0.0, "b": 0.0})
    fit = tc.gmm(model, regression_data(), instruments=["x", "w"], cov=groups, center=False)
    fit.save(tmp_path / "fit")
    for result in (fit, tc.load(tmp_path / "fit")):
        assert f"{fit.j_test.statistic:.4f}" in str(result.summary())
        assert "Local minima" not in str(result.summary())
        assert any(line[0] == "J" for line in words(tc.compare([result])) if line)
        for table in (result.summary(), tc.compare([result])):
            assert "40 clusters, uncentred" in " ".join(str(table).split())


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_a_file_keeps_the_dates(zone, tmp_path):
    dates = pd.date_range("2020-01-01", periods=80, tz=zone)
    tc.gmm(tc.Model("y = mu", {"mu": 0.0}), regression_data().set_axis(dates)).save(tmp_path / "fit")
    loaded = tc.load(tmp_path / "fit").residuals.index
    assert loaded.equals(dates)
    assert str(loaded.tz) == str(zone)


class TestWarningsTravel:
    @pytest.fixture
    def bounded(self):
        model = tc.Model("y = a + b * x", {"a": 0.0, "b": 0.5}, bounds={"b": (0, 1)})
        with pytest.warns(tc.BoundaryWarning, match="'b' is on a bound"):
            return tc.gmm(model, regression_data(), instruments="x")

    @pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex"])
    def test_to_every_table(self, bounded, form):
        for summary in (bounded.summary(), bounded.transform("2 * a").summary(), tc.compare([bounded])):
            assert "is on a bound" in getattr(summary, form)()

    def test_to_a_file(self, bounded, tmp_path):
        bounded.save(tmp_path / "fit")
        loaded = tc.load(tmp_path / "fit")
        assert loaded.at_bound == ("b",)
        assert "is on a bound" in loaded.warnings[0]
        assert "see .warnings" in repr(loaded)

    def test_to_the_summary_of_a_set(self):
        with pytest.warns(tc.SamplingWarning, match="finer grid"):
            found = tc.robust_set(tc.Model("y = mu", {"mu": 0.0}), regression_data(), {"mu": [-5.0, 0.1, 5.0]})
        assert "finer grid" in found.warnings[0]
        assert "Warning: The set" in str(found.summary())

    def test_a_failed_search_is_marked(self, monkeypatch):
        monkeypatch.setattr("tiltcore.estimators.moments.gmm_steps._MAX_ROUNDS", 2)
        with pytest.warns(tc.ConvergenceWarning):
            failed = tc.gmm(euler(), macro(), instruments=["c", "R"], method="iterated")
        assert not failed.converged
        assert ["Converged", "NO"] in words(failed.summary())
        assert ["Converged", "NO"] in words(tc.compare([failed]))


def drawn_set(picture, bounds=((-INF, -INF), (INF, INF)), **more):
    """The set that accepts each # and is undefined at each ?. Rows are a = 0, 1, ... and columns b = 10, 11, ..."""
    statistics = np.array([[{"#": 1.0, ".": 9.0, "?": np.nan}[sign] for sign in row] for row in picture.split()])
    n_rows, n_columns = statistics.shape
    test = more or {"df": 2, "critical_value": stats.chi2.isf(0.05, 2)}
    return tc.GridSet(
        _title="Set",
        _names=("a", "b"),
        _axes=(np.arange(n_rows, dtype=float), 10.0 + np.arange(n_columns)),
        _bounds=np.array(bounds, dtype=float),
        _statistics=statistics,
        _facts=(),
        alpha=0.05,
        **test,
    )


class TestGridSets:
    @pytest.mark.parametrize(
        ("picture", "of_a", "of_b", "unbounded", "disjoint"),
        [
            ("... ... ...", [], [], False, False),
            ("..... .##?. ..?#. .....", [(1, 2)], [(11, 13)], False, False),
            ("...... .#.##. ......", [(1, 1)], [(11, 11), (13, 14)], False, True),
            ("#.#.#..", [(0, 0)], [(-INF, 10), (12, 12), (14, 14)], True, True),
            ("..#.#.#", [(0, 0)], [(12, 12), (14, 14), (16, INF)], True, True),
            ("?.... ..#.. ....?", [(1, 1)], [(12, 12)], False, False),
            (". # # .", [(1, 2)], [(10, 10)], False, False),
            ("# .", [(-INF, 0)], [(10, 10)], True, False),
            (". #", [(1, INF)], [(10, 10)], True, False),
            # A set that leaves through the edge of one parameter's grid may go on in the other parameter too.
            (".#... ..##. .....", [(-INF, 1)], [(-INF, 13)], True, False),
            ("..... .##.. ...#.", [(1, INF)], [(11, INF)], True, False),
            ("..... ##... ..#.. .....", [(-INF, 2)], [(-INF, 12)], True, False),
            ("..#.. .###. .....", [(-INF, 1)], [(11, 13)], True, False),
        ],
    )
    def test_projections(self, picture, of_a, of_b, unbounded, disjoint):
        found = drawn_set(picture)
        assert found.projection("a") == of_a
        assert found.projection("b") == of_b
        assert found.unbounded == unbounded
        assert found.disjoint == disjoint
        assert found.empty == (not of_a)
        assert ("unbounded" in str(found.summary())) == unbounded
        assert ("disjoint" in str(found.summary())) == disjoint

    @pytest.mark.parametrize(
        ("bounds", "of_b", "unbounded"),
        [
            ([(0, 10), (1, 12)], (10, 12), False),
            ([(0, 9), (1, 12)], (-INF, 12), True),
            ([(0, 10), (1, 13)], (10, INF), True),
            ([(0, 10), (2, 12)], (10, 12), True),
            ([(-1, 10), (1, 12)], (10, 12), True),
        ],
    )
    def test_a_bound_closes_an_edge(self, bounds, of_b, unbounded):
        found = drawn_set("### ###", bounds)
        assert found.projection("b") == [of_b]
        assert found.unbounded == unbounded

    @pytest.mark.parametrize("picture", ["#.. ...", "..# ..."])
    def test_a_corner_is_open_if_either_of_its_edges_is(self, picture):
        assert drawn_set(picture, [(-1, 10), (1, 12)]).unbounded

    def test_the_points_and_the_level(self):
        found = drawn_set("#. ..")
        np.testing.assert_allclose(found.points["pvalue"], stats.chi2.sf([1, 9, 9, 9], 2))
        assert found.points["accepted"].tolist() == [True, False, False, False]
        assert ["Level", "95%,", "chi2(2)", "at", "most", "5.9915"] in words(found.summary())
        assert ["b", "[11,", "12]"] in words(drawn_set(".##.").summary())
        assert found.points.index.names == ["a", "b"]

    @pytest.mark.usefixtures("pyplot")
    def test_the_plots(self):
        found = drawn_set(".##. ..#.")
        [panel] = found.plot("b").axes
        profile, threshold = panel.lines
        assert panel.get_title() == "Set, 95%"
        np.testing.assert_allclose(profile.get_xydata(), [[10, 9], [11, 1], [12, 1], [13, 9]])
        np.testing.assert_allclose(threshold.get_ydata(), stats.chi2.isf(0.05, 2))
        shaded = panel.collections[0].get_paths()[0].get_extents()
        np.testing.assert_allclose(shaded.extents, [11, 0, 12, stats.chi2.isf(0.05, 2)])

        [panel] = found.plot().axes
        assert (panel.get_xlabel(), panel.get_ylabel()) == ("a", "b")
        np.testing.assert_array_equal(~panel.collections[0].get_array().mask.T, [[0, 1, 1, 0], [0, 0, 1, 0]])

    def test_a_statistic_at_the_critical_value_is_accepted(self):
        found = drawn_set(".#.", df=1, critical_value=1.0)
        assert found.projection("b") == [(11, 11)]
        assert not found.empty

    def test_a_pvalue_at_the_level_is_rejected(self):
        found = drawn_set("####", _pvalues=np.array([[0.05, 0.051, 0.9, 0.01]]))
        assert found.projection("b") == [(11, 12)]
        assert found.points["pvalue"].tolist() == [0.05, 0.051, 0.9, 0.01]

    @pytest.mark.parametrize(
        ("picture", "phrases"),
        [
            (".###.", []),
            (".....", []),
            ("#.", []),
            (".#.", ["two points wide in 'b'"]),
            (".##. .##. .##.", ["two points wide in 'b'"]),
            ("### ### ...", ["two points wide in 'a'"]),
            ("?###?", ["undefined at 2 points"]),
        ],
    )
    def test_warnings(self, picture, phrases):
        warnings = grid_warnings(drawn_set(picture))
        for phrase, warning in zip(phrases, warnings, strict=True):
            assert phrase in str(warning)
