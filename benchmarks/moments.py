"""GMM, GEL and robust confidence sets on the bundled Euler equation, beside SciPy and NumPy code."""

import tracemalloc

import numpy as np
from scipy import optimize

import tiltcore as tc

from .timing import speedup, unit, use_one_core

EULER = tc.Model("beta * c(+1)**(-alpha) * R(+1) = 1", {"beta": 0.99, "alpha": 1.0})
GRID = {"beta": np.linspace(0.98, 1.04, 200), "alpha": np.linspace(-2, 6, 200)}


class Euler:
    """The peers return estimates only; tiltcore also aligns the data and gives standard errors and tests."""

    def setup(self):
        use_one_core()
        self.data = tc.datasets.us_macro()
        series = self.data[["c", "R"]].dropna().to_numpy()
        self.log_growth, self.returns = np.log(series[1:, 0]), series[1:, 1]
        self.instruments = np.linalg.qr(np.insert(series[:-1], 0, 1.0, axis=1))[0]

    def moments(self, theta):
        return (theta[0] * np.exp(-theta[1] * self.log_growth) * self.returns - 1)[:, None] * self.instruments

    def fit(self, estimator, **options):
        return estimator(EULER, self.data, instruments=["c", "R"], **options).params

    def against(self, ours, theirs):
        np.testing.assert_allclose(theirs(), ours(), rtol=1e-3)
        return speedup(ours, theirs, rounds=9)

    @unit("times statsmodels")
    def track_iterated(self):
        from statsmodels.sandbox.regression.gmm import GMM

        peer = type("Peer", (GMM,), {"momcond": lambda _, theta: self.moments(theta)})

        def theirs():
            model = peer(self.returns, self.returns, self.instruments, k_moms=3, k_params=2)
            return model.fit(np.array([0.99, 1.0]), maxiter=100, optim_args={"disp": 0}).params

        return self.against(lambda: self.fit(tc.gmm, method="iterated"), theirs)

    @unit("times NumPy with SciPy's BFGS")
    def track_cue(self):
        def criterion(theta):
            moments = self.moments(theta)
            mean = moments.mean(axis=0)
            return (
                len(moments) * mean @ np.linalg.solve(moments.T @ moments / len(moments) - np.outer(mean, mean), mean)
            )

        return self.against(lambda: self.fit(tc.gmm, method="cue"), lambda: optimize.minimize(criterion, [0.99, 1]).x)

    @unit("times NumPy with SciPy's BFGS")
    def track_exponential_tilting(self):
        def criterion(theta):
            moments, multipliers = self.moments(theta), np.zeros(3)
            for _ in range(50):
                weights = np.exp(moments @ multipliers)
                change = np.linalg.solve((weights * moments.T) @ moments, weights @ moments)
                multipliers -= change
                if change @ (weights @ moments) < 1e-14 * weights.sum():
                    break
            return -len(moments) * np.log(weights.mean())

        # From the two-step estimate, which the peer is given for nothing.
        start = self.fit(tc.gmm).to_numpy()
        return self.against(lambda: self.fit(tc.gel, kind="et"), lambda: optimize.minimize(criterion, start).x)

    @unit("times vectorised NumPy")
    def track_anderson_rubin_on_200_by_200_points(self):
        z, n = self.instruments, len(self.returns)
        products = np.einsum("na,nb->nab", z, z).reshape(n, 9)

        def theirs():
            priced = np.exp(-np.outer(GRID["alpha"], self.log_growth)) * self.returns
            residuals = (GRID["beta"][:, None, None] * priced - 1).reshape(-1, n)
            mean = residuals @ z / n
            variance = (residuals**2 @ products / n).reshape(-1, 3, 3) - mean[:, :, None] * mean[:, None]
            return n * np.einsum("pa,pa->p", mean, np.linalg.solve(variance, mean[..., None])[..., 0])

        return self.against(
            lambda: tc.robust_set(EULER, self.data, GRID, instruments=["c", "R"], alpha=0.001).points["statistic"],
            theirs,
        )


class ManyRows:
    """Two-step GMM with a quadratic spectral HAC covariance, on 5 columns."""

    params, param_names = ([100_000, 1_000_000],), ("rows",)

    def setup(self, rows):
        use_one_core()
        *z, u, v = np.random.default_rng(0).normal(size=(5, rows))
        x = sum(z) + u + v
        self.data = {"y": np.exp(0.1 * x) + u, "x": x, "z1": z[0], "z2": z[1], "z3": z[2]}
        self.model = tc.Model("y = a * exp(b * x)", {"a": 1, "b": 0})

    def time_fit(self, rows):
        tc.gmm(self.model, self.data, instruments=["z1", "z2", "z3"], cov=tc.HAC("qs"))

    @unit("times the size of the data")
    def track_peak_memory(self, rows):
        self.time_fit(rows)
        tracemalloc.start()
        self.time_fit(rows)
        return round(tracemalloc.get_traced_memory()[1] / (5 * 8 * rows), 1)
