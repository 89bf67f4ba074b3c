"""Against figures from closed forms and general solvers, at the tolerances that come with them."""

import numpy as np
import pytest
from cases import reference

import tiltcore as tc

FIGURES = reference("calibration")
CLOSED, CONIC = {"rtol": 1e-9, "atol": 1e-11}, {"rtol": 1e-6}


def vector(params):
    return np.array(list(params.values()))


def named(values):
    return {f"t{k}": value for k, value in enumerate(values)}


def assert_test(test, exact):
    np.testing.assert_allclose(test.statistic, exact["stat"], rtol=1e-9)
    found = [test.max_trace, test.critical_value(0.1), test.critical_value(0.05)]
    np.testing.assert_allclose(found, [exact[key] for key in ("max_trace", "cv_10pct", "cv_5pct")], **CONIC)
    assert test.pvalue == pytest.approx(exact["pvalue_raw"] if exact["pvalue_raw"] <= 0.215 else 1, rel=1e-5)
    assert test.max_trace >= exact["max_trace_primal"] * (1 - 1e-9)
    assert test.duality_gap < 1e-7 * test.max_trace


def assert_all(fit, r, exact, tolerance):
    quantities, efficient, best = fit if r is None else fit.transform(r), fit.efficient(r), exact["efficient"]
    np.testing.assert_allclose(quantities.params, exact["estimate"], **CLOSED)
    np.testing.assert_allclose(quantities.loadings, exact["loadings"], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(quantities.bse, exact["worst_se"], **tolerance)
    np.testing.assert_allclose(quantities.standard_errors["independent"], exact["independence_se"], **CLOSED)
    np.testing.assert_allclose(fit.moment_fit["error"], exact["moment_error"], **CLOSED)
    np.testing.assert_allclose(fit.moment_fit["bse"], exact["moment_error_worst_se"], **tolerance)
    assert_test(fit.overid_test(), exact["overid_test"])
    np.testing.assert_allclose(efficient.bse, best["se"], **tolerance)
    if tolerance is CLOSED:
        np.testing.assert_allclose(efficient.params, best["estimate"], **CLOSED)
        np.testing.assert_allclose(efficient.loadings, best["loadings"], rtol=1e-9, atol=1e-9)
        assert [list(np.flatnonzero(column)) for column in efficient.selected.to_numpy().T] == best["selected"]
    else:
        np.testing.assert_allclose((efficient.params - best["estimate"]) / efficient.bse, 0, atol=1e-3)
        np.testing.assert_allclose(efficient.loadings, best["loadings"], atol=1e-3)


@pytest.mark.parametrize("case", FIGURES["synthetic"], ids=lambda case: case["name"])
def test_synthetic(case):
    given, exact = case["inputs"], case["exact"]
    a, b, linear, square = (np.array(given[key]) for key in "ABLQ")

    def h(p):
        return a @ vector(p) + b @ vector(p) ** 2 / 2

    def r(p):
        return linear @ vector(p) + square @ vector(p) ** 2 / 2 - given["c"]

    options = {"cov": given["V"], "weight": given["W"]}
    searched = tc.calibrate(h, given["mu"], named(given["theta_start"]), **options)
    np.testing.assert_allclose((searched.params - exact["theta_hat"]) / searched.bse, 0, atol=1e-6)
    np.testing.assert_allclose(searched.bse, exact["theta_worst_se"], rtol=1e-6)
    fit = tc.calibrate(
        h, given["mu"], named(exact["theta_hat"]), jacobian=lambda p: a + b * vector(p), estimate=False, **options
    )
    assert_all(fit, r, exact, CLOSED if "selected" in exact["efficient"] else CONIC)
    assert_test(fit.joint_test(r), exact["joint_test"])


@pytest.mark.parametrize("units", [1, 1e-3])
@pytest.mark.parametrize("version", ["as_published", "price_level_corrected"])
def test_hank_from_its_jacobian(version, units):
    hank = FIGURES["hank"]
    mu, se, h, slopes = (units * np.array(x) for x in (hank["mu"], hank["se"], hank[version]["h"], hank[version]["G"]))
    fit = tc.calibrate(
        lambda p: h + slopes @ (vector(p) - hank[version]["theta_hat"]),
        mu,
        named(hank[version]["theta_hat"]),
        se=se,
        jacobian=lambda p: slopes,
        estimate=False,
    )
    assert_test(fit.overid_test(), hank[version]["exact"]["overid_test"])
    if units == 1:
        assert_all(fit, None, hank[version]["exact"], CLOSED)


def test_menu_cost():
    from scipy import special

    def h(p):
        n, s, m = p.values()
        y = m * s * np.sqrt(2 * (n + 2))
        return [
            n * s**2 / y,
            y / n,
            3 * y**2 / (n * (n + 2)),
            2 * np.sqrt(y) / (n - 1) / special.beta((n - 1) / 2, 0.5),
        ]

    case = FIGURES["menu_cost"]
    known = {"full": {"cov": case["V"]}, "indep": {"cov": np.diag(np.square(case["se"]))}, "worst": {"se": case["se"]}}
    for name, how in known.items():
        fit = tc.calibrate(h, case["mu"], named([2, 0.1, 0.2]), weight=case["W_just_identified"], **how)
        efficient, last = fit.efficient(), fit.moment_fit.loc[3]
        found = [*fit.params, last["error"], *efficient.params, *fit.bse, last["bse"], *efficient.bse]
        np.testing.assert_allclose(found, case["exact"][name], rtol=1e-7)
        assert list(np.round(found, 3)) == case["paper_table1"][name]
    np.testing.assert_allclose(efficient.loadings, case["worst_efficient_loadings"], rtol=1e-7, atol=1e-7)
    assert fit.joint_test(named([3, 0.09, 0.29])).max_trace == pytest.approx(3, rel=1e-8)


@pytest.mark.parametrize("kind", FIGURES["sensitivity"]["exact"])
def test_sensitivity(kind):
    given = FIGURES["sensitivity"]["inputs"]
    slopes = np.array(given["G"])
    fit = tc.calibrate(
        lambda p: slopes @ vector(p),
        given["mu"],
        named([0, 0]),
        cov=given["V"],
        weight=given["W"],
        jacobian=lambda p: slopes,
    )
    np.testing.assert_allclose(fit.sensitivity(kind), FIGURES["sensitivity"]["exact"][kind], **CLOSED)
