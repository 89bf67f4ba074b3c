"""Properties that hold for any pattern of knowledge, on random linear models."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tiltcore as tc

KINDS = ("diagonal", "blocks", "pattern", "bounds", "groups", "singular", "all")
designs = given(st.integers(0, 10**6), st.sampled_from(KINDS))
NULL = {"a": 0.1, "b": -0.1}


class Design:
    def __init__(self, seed, kind, size=6):
        self.rng = rng = np.random.default_rng(seed)
        root, owners = rng.normal(size=(size, size + 1)), rng.integers(3, size=size)
        if kind == "singular":
            root[1], root[4] = -2 * root[0], root[2] + root[3]
        self.cov, same = root @ root.T / 100, owners[:, None] == owners
        scattered = np.triu(rng.random((size, size)) < 0.35)
        known = {"diagonal": False, "blocks": same, "groups": ~same, "all": True}.get(kind, scattered | scattered.T)
        self.known = known | np.eye(size, dtype=bool)
        if kind == "singular":
            self.known[:2, :2] = self.known[2:5, 2:5] = True
        if kind == "groups":
            self.cov *= same
        self.se, self.slopes = np.sqrt(self.cov.diagonal()), rng.normal(size=(size, 2))
        self.moments, corr = rng.multivariate_normal(np.zeros(size), self.cov), self.cov / np.outer(self.se, self.se)
        pairs = np.argwhere(np.triu(~self.known))[::2] if kind == "bounds" else []
        self.limits = {(i, j): (corr[i, j] - 0.2, None if i % 2 else corr[i, j] + 0.1) for i, j in pairs}

    def fit(self, units=1.0, order=slice(None)):
        units, names = np.ones(len(self.se)) * units, np.arange(len(self.se))[order]
        return tc.calibrate(
            lambda p: (units * (self.slopes @ [p["a"], p["b"]]))[order],
            {f"m{k}": (units * self.moments)[k] for k in names},
            {"a": 0.0, "b": 1.0},
            cov=np.where(self.known, self.cov * np.outer(units, units), np.nan)[order][:, order],
            corr={(f"m{i}", f"m{j}"): limits for (i, j), limits in self.limits.items()},
        )

    def conic_extreme(self, objective):
        """The largest tr(objective V), from Clarabel."""
        import clarabel
        from scipy import sparse

        columns, rows = np.tril_indices(len(self.se))
        scale, unit = np.where(rows == columns, 1, np.sqrt(2)), np.eye(len(rows))
        fixed, place = self.known[rows, columns], {pair: k for k, pair in enumerate(zip(rows, columns, strict=True))}
        sides = [
            (sign * unit[place[i, j]], sign * end * self.se[i] * self.se[j])
            for (i, j), ends in self.limits.items()
            for sign, end in zip((-1, 1), ends, strict=True)
            if end is not None
        ]
        options = clarabel.DefaultSettings()
        options.verbose = False
        found = clarabel.DefaultSolver(
            sparse.csc_matrix(0 * unit),
            -objective[rows, columns] * scale**2,
            sparse.csc_matrix(np.vstack([unit[fixed], *(row for row, _ in sides), -unit * scale])),
            np.concatenate([self.cov[rows, columns][fixed], [end for _, end in sides], 0 * scale]),
            [
                clarabel.ZeroConeT(fixed.sum()),
                clarabel.NonnegativeConeT(len(sides)),
                clarabel.PSDTriangleConeT(len(self.se)),
            ],
            options,
        ).solve()
        return -found.obj_val


def figures(fit):
    efficient = fit.efficient()
    tests = [fit.overid_test(), fit.joint_test(NULL)]
    limits = [[test.statistic, test.critical_value()] for test in tests]
    return np.concatenate([fit.params, fit.bse, efficient.bse, *limits])


@designs
@settings(max_examples=20)
def test_units_and_order_change_nothing(seed, kind):
    design = Design(seed, kind)
    units, order = (
        10 ** design.rng.uniform(-6, 6, 6) * design.rng.choice([-1, 1], 6) ** (kind != "bounds"),
        design.rng.permutation(6),
    )
    np.testing.assert_allclose(figures(design.fit(units, order)), figures(design.fit()), rtol=1e-5, atol=1e-7)


@designs
@settings(max_examples=25)
def test_the_true_covariance_lies_between_the_cases(seed, kind):
    design = Design(seed, kind)
    fit = design.fit()
    efficient = fit.efficient()
    for each in (fit, efficient, fit.transform("a - 2 * b")):
        x, errors = each.loadings.to_numpy(), each.standard_errors.fillna(0)
        true = np.sqrt(np.abs(np.diag(x.T @ design.cov @ x)))
        assert (errors["best"] - 1e-7 <= true).all()
        assert (true <= errors["worst"] + 1e-7).all()
    assert (efficient.bse.fillna(0) <= fit.bse * (1 + 1e-6)).all()
    np.testing.assert_allclose(design.slopes.T @ efficient.loadings, np.eye(2), atol=1e-7)
    np.testing.assert_allclose(fit.efficient(method="reoptimize").params, efficient.params, atol=1e-6)


@given(st.integers(0, 10**6), st.sampled_from(KINDS[:5]))
@settings(max_examples=30)
def test_the_extremes_are_a_general_solvers(seed, kind):
    design = Design(seed, kind)
    fit = design.fit()
    x, errors = fit.loadings.to_numpy(), fit.standard_errors.loc["a"]
    own = np.outer(x[:, 0], x[:, 0])
    np.testing.assert_allclose(
        errors[["worst", "best"]] ** 2, [design.conic_extreme(own), -design.conic_extreme(-own)], atol=1e-7
    )
    if not design.known.all():
        wald = x @ np.linalg.solve(x.T * design.se**2 @ x, x.T)
        assert fit.joint_test(NULL).max_trace == pytest.approx(design.conic_extreme(wald), rel=1e-6)


@given(st.integers(0, 10**6), st.sampled_from(KINDS[:5]))
@settings(max_examples=15)
def test_no_nearby_combination_beats_the_efficient_one(seed, kind):
    design = Design(seed, kind)
    efficient, free = design.fit().efficient("a"), np.linalg.svd(design.slopes)[0][:, 2:]
    for _ in range(4):
        x = efficient.loadings["a"].to_numpy() + 0.02 * free @ design.rng.normal(size=4)
        assert design.conic_extreme(np.outer(x, x)) > efficient.bse["a"] ** 2 - 1e-7


def repeated(values, **options):
    return tc.calibrate(lambda p: [p["a"]] * len(values), values, {"a": 0.0}, **options)


def test_repeated_measurements():
    fit = repeated([1.0, 2.0], se=[3.0, 1.0], weight=[1, 1])
    np.testing.assert_allclose(fit.standard_errors.loc["a"], [2, np.sqrt(10) / 2, 1])
    assert (fit.efficient().params["a"], fit.efficient().bse["a"]) == pytest.approx((2, 1))
    bounded = repeated([1.0, 2.0], se=[3.0, 1.0], weight=[1, 1], corr={(0, 1): (0, 0.5)})
    np.testing.assert_allclose(bounded.standard_errors.loc["a", ["worst", "best"]], np.sqrt([13, 10]) / 2, rtol=1e-8)


def test_perfectly_correlated_moments_cost_no_accuracy():
    """The first two are one moment, which is uncorrelated with the third."""
    fit = repeated([1.0] * 4, se=[1.0] * 4, corr={(0, 1): 1, (1, 2): 0})
    assert fit.bse["a"] == pytest.approx((np.sqrt(5) + 1) / 4, rel=1e-8)


def test_large_blocks_need_no_large_program():
    rng, size = np.random.default_rng(0), 153
    cov, slopes = np.diag(np.ones(size)), rng.normal(size=size)
    cov[150:], cov[:, 150:] = np.nan, np.nan
    fit = tc.calibrate(lambda p: slopes * p["a"], rng.normal(size=size), {"a": 0}, cov=cov, se=np.ones(size))
    assert size - 1 <= fit.overid_test().max_trace <= size


def test_the_tests_hold_their_size_under_the_worst_correlation():
    """With one common error, the bounds are reached."""
    slopes, rejected = np.array([[1, 0], [1, 1], [0, 1], [2, -1.0]]), []
    for shock in np.random.default_rng(0).normal(size=40):
        fit = tc.calibrate(
            lambda p: slopes @ [p["a"], p["b"]], shock * np.array([1, 1, 1, 1.0]), {"a": 0, "b": 0}, se=np.ones(4)
        )
        null = {"a": 0, "b": 0}
        tests = (fit.joint_test(null), fit.joint_test(null, method="bonferroni"), fit.overid_test())
        assert fit.tvalues["a"] == pytest.approx(shock)
        rejected += [abs(shock) for test in tests if test.pvalue < 0.2]
        assert all((test.pvalue < 0.2) == (test.statistic > test.critical_value(0.2)) for test in tests)
    assert 1.2815 < min(rejected) < 1.6


@pytest.mark.parametrize("solver", ["scipy.optimize.linprog", "clarabel.DefaultSolver", "iterations"])
def test_a_solver_that_fails_gives_no_number(solver, monkeypatch):
    from types import SimpleNamespace

    fit = Design(3, "blocks" if "clarabel" in solver else "diagonal").fit()
    failed = SimpleNamespace(success=False, message="no", status="MaxIterations", solve=lambda: failed)
    if solver == "iterations":
        monkeypatch.setattr("tiltcore.numerics.semidefinite._MAX_ITERATIONS", 3)
    else:
        monkeypatch.setattr(solver, lambda *_, **__: failed)
    with pytest.raises(tc.ConvergenceError):
        fit.overid_test() if solver == "iterations" else fit.efficient()
