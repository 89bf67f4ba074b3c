"""What running a chain or a study costs beyond the work itself."""

import subprocess
import sys
import time
import warnings

from scipy import stats

import tiltcore as tc

from .likelihood import BASE, EULER
from .timing import median_times, speedup, unit, use_one_core


@unit("percent of a chain spent outside the likelihood")
def track_sampler_overhead():
    """A whole call of `mcmc` on the bundled tilted likelihood, with priors, warm-up and diagnostics."""
    use_one_core()
    warnings.simplefilter("ignore", tc.SamplingWarning)
    warnings.simplefilter("ignore", tc.SpecificationWarning)
    fit = tc.tilt(EULER, tc.datasets.us_macro(), BASE)
    priors, inside = {"beta": stats.norm(1, 0.02), "alpha": stats.gamma(4, scale=0.5)}, [0.0]
    tc.mcmc(fit, priors=priors, draws=10, warmup=10, chains=1, rng=0)
    likelihood = fit._problem._target.value

    def timed(x):
        start = time.perf_counter()
        value = likelihood(x)
        inside[0] += time.perf_counter() - start
        return value

    fit._problem._target.value = timed
    start = time.perf_counter()
    tc.mcmc(fit, priors=priors, draws=30_000, chains=1, rng=0)
    return round(100 * (1 - inside[0] / (time.perf_counter() - start)), 1)


@unit("times one")
def track_two_workers():
    """200 tilted fits, on workers that have already started."""
    # Each fit fails its base check, and the study says so.
    warnings.simplefilter("ignore", tc.SamplingWarning)
    data = tc.datasets.us_macro()[["c", "R"]]

    def replicate(rng):
        return tc.tilt(EULER, data * rng.lognormal(sigma=0.001, size=data.shape), BASE).params

    return speedup(
        lambda: tc.monte_carlo(replicate, 200, rng=0, executor=2),
        lambda: tc.monte_carlo(replicate, 200, rng=0),
        rounds=5,
    )


@unit("times as long as importing pandas")
def track_import():
    def importing(code):
        return lambda: subprocess.run([sys.executable, "-c", code], check=True)

    own, peer = median_times([importing("import tiltcore; tiltcore.gmm"), importing("import pandas")], 5)
    return round(own / peer, 2)
