"""Moment selection and the joint test, on random linear models."""

import time
import tracemalloc
import warnings

import numpy as np
from scipy import sparse

import tiltcore as tc

from .timing import median_times, unit, use_one_core


def linear_fit(moments, parameters):
    rng = np.random.default_rng(0)
    slopes, se = rng.normal(size=(moments, parameters)), rng.uniform(0.05, 0.3, moments)
    start = {f"t{k}": 0.0 for k in range(parameters)}
    fit = tc.calibrate(lambda p: slopes @ [*p.values()], se * rng.normal(size=moments), start, se=se)
    return fit, slopes, se


@unit("times statsmodels' quantile regression")
def track_selection():
    """All 10 parameters, from 200 moments."""
    from statsmodels.regression.quantile_regression import QuantReg

    use_one_core()
    warnings.simplefilter("ignore")
    fit, slopes, se = linear_fit(200, 10)
    regressors, targets = se[:, None] * np.linalg.svd(slopes)[0][:, 10:], se * np.linalg.pinv(slopes)

    start = time.perf_counter()
    theirs = [np.abs(QuantReg(target, regressors).fit(0.5).resid).sum() for target in targets]
    seconds = time.perf_counter() - start
    np.testing.assert_allclose(theirs, fit.efficient().bse, rtol=0.02)
    return round(seconds / median_times([fit.efficient], 5).item())


class JointTest:
    """10 restrictions and 120 moments. The peers get the dual problem, which is the smaller."""

    timeout = 600

    def setup(self):
        use_one_core()
        self.fit, _, se = linear_fit(120, 10)
        self.null, axes = dict.fromkeys(self.fit.params.index, 0.0), np.linalg.qr(se[:, None] * self.fit.loadings)[0]
        self.objective = axes @ axes.T / 10

    def time_test(self):
        return self.fit.joint_test(self.null)

    def against(self, solve, rows, columns):
        """Minimise the sum of y with diag(y) - objective semidefinite, in the solver's order of entries."""
        diagonal = np.flatnonzero(rows == columns)
        matrix = sparse.csc_matrix((-np.ones(120), (diagonal, np.arange(120))), (len(rows), 120))
        right = -self.objective[rows, columns] * np.where(rows == columns, 1, np.sqrt(2))
        start = time.perf_counter()
        y = np.array(solve(matrix, right))
        seconds = time.perf_counter() - start
        proven = y.sum() - 120 * min(0, np.linalg.eigvalsh(np.diag(y) - self.objective)[0])
        np.testing.assert_allclose(10 * proven, self.time_test().max_trace, rtol=1e-6)
        return round(seconds / median_times([self.time_test], 5).item(), 1)

    @unit("times Clarabel")
    def track_speedup_on_clarabel(self):
        import clarabel

        def solve(matrix, right):
            settings = clarabel.DefaultSettings()
            settings.verbose, settings.max_threads, cones = False, 1, [clarabel.PSDTriangleConeT(120)]
            empty = sparse.csc_matrix((120, 120))
            return clarabel.DefaultSolver(empty, np.ones(120), matrix, right, cones, settings).solve().x

        return self.against(solve, *np.tril_indices(120))

    @unit("times SCS")
    def track_speedup_on_scs(self):
        import scs

        def solve(matrix, right):
            problem = {"A": matrix, "b": right, "c": np.ones(120)}
            return scs.solve(problem, {"s": [120]}, eps_abs=1e-9, eps_rel=1e-9, verbose=False)["x"]

        return self.against(solve, *np.triu_indices(120))

    @unit("MB at the peak")
    def track_memory(self):
        self.time_test()
        tracemalloc.start()
        self.time_test()
        return round(tracemalloc.get_traced_memory()[1] / 2**20, 1)
