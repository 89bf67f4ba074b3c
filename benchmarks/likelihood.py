"""The tilted likelihood of an Euler equation."""

import resource
import warnings

import numpy as np
from scipy import optimize

import tiltcore as tc

from .projection_peers import with_numpy
from .timing import median_times, speedup, unit, use_one_core

EULER = tc.Model("beta * c(+1)**(-alpha) * R(+1) = 1", {"beta": 1.005, "alpha": 1.5})
BASE = tc.VAR(["c", "R"], lags=1, log=True)


def papers_recipe(data, draws=5000):
    """The tilt's share of the log-likelihood on random draws, in NumPy, with the base's draws made beforehand."""
    logs = np.log(data[["c", "R"]].dropna().to_numpy())
    regressors = np.insert(logs[:-1], 0, 1.0, axis=1)
    fitted = regressors @ np.linalg.lstsq(regressors, logs[1:])[0]
    root = np.linalg.cholesky(np.cov(logs[1:] - fitted, rowvar=False, ddof=0))
    errors = np.random.default_rng(0).standard_normal((draws, 2)) @ root.T

    def tilt_term(beta, alpha):
        def residual(exponent):
            return beta * np.exp(exponent) - 1

        loading = np.array([-alpha, 1])
        multipliers, kl = with_numpy(residual(np.add.outer(fitted @ loading, errors @ loading))[:, None, :])
        return np.sum(multipliers[:, 0] * residual(logs[1:] @ loading) + kl)

    return tilt_term


def simulated(rows, draws):
    data = dict(zip("cR", np.random.default_rng(0).lognormal(sigma=0.01, size=(2, rows + 1)), strict=True))
    return tc.TiltedLikelihood(EULER, data, BASE, integration=tc.MonteCarlo(draws, rng=0), threads=1)


class Likelihood:
    """On the bundled data, 201 rows."""

    def setup(self):
        use_one_core()
        # The Euler equation fails its base check on these data.
        warnings.simplefilter("ignore", tc.SpecificationWarning)
        self.data = tc.datasets.us_macro()
        self.default = tc.TiltedLikelihood(EULER, self.data, BASE)
        self.recipe = papers_recipe(self.data)

    def time_fit(self):
        tc.tilt(EULER, self.data, BASE)

    def time_value_and_gradient(self):
        self.default.loglike_and_score(EULER.params)

    @unit("times NumPy")
    def track_speedup_on_the_same_draws(self):
        same = tc.TiltedLikelihood(EULER, self.data, BASE, integration=tc.MonteCarlo(5000, rng=0))
        return speedup(lambda: same.loglike(EULER.params), lambda: self.recipe(**EULER.params))

    @unit("times NumPy on 5,000 draws without a gradient")
    def track_speedup_with_default_rule_and_gradient(self):
        return speedup(self.time_value_and_gradient, lambda: self.recipe(**EULER.params))

    @unit("times the paper's recipe with SciPy's BFGS")
    def track_speedup_of_a_fit(self):
        """The recipe gives estimates only; `tilt` also fits the base, checks, audits and gives standard errors."""

        def theirs():
            # In units of about a standard error, where BFGS is at its best.
            start, units = np.array([*EULER.params.values()]), np.array([0.003, 0.5])
            return start + units * optimize.minimize(lambda z: -self.recipe(*start + units * z), [0, 0], tol=1e-3).x

        np.testing.assert_allclose(theirs(), tc.tilt(EULER, self.data, BASE).params, rtol=0.1)
        return speedup(self.time_fit, theirs, rounds=5)


class Scaling:
    """The nodes leave the second-level cache between 5,000 and 50,000 draws."""

    def setup(self):
        use_one_core()

    def growth(self, before, after):
        small, large = median_times([simulated(*before).loglike, simulated(*after).loglike], rounds=9)
        return round(large / small, 2)

    @unit("times as long")
    def track_rows_from_500_to_5000(self):
        return self.growth((500, 5000), (5000, 5000))

    @unit("times as long")
    def track_draws_from_5000_to_50000(self):
        return self.growth((200, 5000), (200, 50_000))

    @unit("times as long")
    def track_draws_from_50000_to_500000(self):
        return self.growth((50, 50_000), (50, 500_000))

    @unit("MB more at the peak")
    def track_memory_for_2000_rows_by_50000_draws(self):
        simulated(20, 100).loglike_and_score()
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        simulated(2000, 50_000).loglike_and_score()
        return round((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024, 1)
