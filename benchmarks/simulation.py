"""GARCH fits beside arch, and the EMM criterion beside Numba, on a stochastic volatility model."""

import math
import warnings

import numpy as np

import tiltcore as tc

from .timing import speedup, unit, use_one_core

TRUTH = {"a": -0.736, "b": 0.9, "s": 0.363}
VOLATILITY = tc.Simulator(["w = a + b * w(-1) + s * u", "y = exp(w / 2) * z"], TRUTH, shocks=["u", "z"])


class Fits:
    """On 5,030 daily returns of the S&P 500, with robust standard errors."""

    params, param_names = (["normal", "t"],), ("errors",)

    @unit("times arch")
    def track_garch(self, errors):
        from arch import arch_model
        from arch.data import sp500

        use_one_core()
        y = 100 * sp500.load()["Adj Close"].pct_change().dropna().rename("y")
        return speedup(
            lambda: tc.GARCH("y", errors=errors).fit(y.to_frame()).bse,
            lambda: arch_model(y, dist=errors).fit(disp="off").std_err,
        )


def mean_scores(a, b, s, shocks, theta, presample, degree):
    """One long path, simulated and scored in one loop. With `degree`, the errors are SNP's and the lags are tamed."""
    mean, constant, arch, garch = theta[:4]
    w, h, of_mean, of_constant, of_arch, of_garch = 0.0, presample, 0.0, 0.0, 0.0, 0.0
    total, terms, norm = np.zeros(len(theta)), np.ones(degree + 1), 1 + (theta[4:] ** 2).sum()
    roots, spread = np.sqrt(np.arange(degree + 1)), math.sqrt(presample)
    for t in range(len(shocks)):
        w = a + b * w + s * shocks[t, 0]
        e = math.exp(w / 2) * shocks[t, 1] - mean
        pull = e / h
        if degree:
            size = math.sqrt(h)
            z = terms[1] = e / size
            whole, slope = 1 + theta[4] * z, theta[4]
            for k in range(2, degree + 1):
                terms[k] = (z * terms[k - 1] - roots[k - 1] * terms[k - 2]) / roots[k]
                whole, slope = whole + theta[3 + k] * terms[k], slope + theta[3 + k] * roots[k] * terms[k - 1]
            share = 2 * 0.999 * whole / (0.999 * whole**2 + 0.001 * norm)
            pull -= share * slope / size
        by_variance = (pull * e - 1) / (2 * h)
        if t >= 500:
            total[0] += pull + by_variance * of_mean
            total[1] += by_variance * of_constant
            total[2] += by_variance * of_arch
            total[3] += by_variance * of_garch
            for k in range(1, degree + 1):
                total[3 + k] += share * (terms[k] - whole * theta[3 + k] / norm)
        if degree and abs(e) > 4 * spread:
            excess = abs(e) / spread - 4
            e -= math.copysign(spread * (excess - math.log1p(excess)) / 2, e)
        of_mean, of_constant = garch * of_mean - 2 * arch * e, 1 + garch * of_constant
        of_arch, of_garch, h = e * e + garch * of_arch, h + garch * of_garch, constant + arch * e * e + garch * h
    return total / (len(shocks) - 500)


class Criterion:
    """One evaluation on 100,000 periods, with the shocks drawn beforehand."""

    params, param_names = (["GARCH", "SNP"],), ("score",)

    def setup(self, score):
        use_one_core()
        warnings.simplefilter("ignore", tc.TiltcoreWarning)
        self.data = VOLATILITY.simulate(4000, rng=1)
        self.fit = tc.emm(VOLATILITY, self.data, score=getattr(tc, score)("y"), rng=0)

    def time_evaluation(self, score):
        self.fit._problem.criterion.residuals(self.fit.params.to_numpy())

    @unit("times Numba")
    def track_speedup(self, score):
        import numba

        compiled, shocks = (
            numba.njit(error_model="numpy")(mean_scores),
            np.random.default_rng(0).normal(size=(100_500, 2)),
        )
        own, x = self.fit.score_fit(), self.fit.params.to_numpy()
        arguments = (*x, shocks, own.params.to_numpy(), self.data.y.var(), len(own.params) - 4)
        error = 6 * own.scores().std().to_numpy() / np.sqrt(50_000)
        assert (np.abs(compiled(*arguments) - self.fit.t_ratios["mean"]) < error).all()
        return speedup(lambda: self.fit._problem.criterion.residuals(x), lambda: compiled(*arguments), rounds=101)
