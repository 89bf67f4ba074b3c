"""Long jobs in miniature. Each returns an array that must not depend on how it was run.

As a script: jobs.py NAME CHECKPOINT PAUSE runs one slowly enough to be killed; jobs.py mpi OUT runs all on MPI.
"""

import sys
import time
import warnings

import numpy as np
from scipy import stats

import tiltcore as tc
from tiltcore.markov_chains import mcmc
from tiltcore.runtime import checkpoints, executors

DATA = tc.datasets.us_macro()[["c", "R"]]
EULER = tc.Model("beta * c(+1)**(-alpha) * R(+1) = 1", {"beta": 0.99, "alpha": 1.0})


def study(size=120, pause=0.0, rng=0, shift=0.0, **options):
    def replicate(rng):
        time.sleep(pause)
        return {"mean": shift + rng.normal(size=10).mean(), "count": int(rng.integers(9))}

    return tc.monte_carlo(replicate, size, rng=rng, **options).results.to_numpy()


def bootstrap(size=120, pause=0.0, rng=0, shift=0.0, data=DATA, **options):
    def statistic(rows):
        time.sleep(pause)
        return shift + np.median(rows, axis=0)

    return tc.bootstrap(data.to_numpy(), statistic, reps=size, rng=rng, **options).replicates.to_numpy()


def chains(size=120, pause=0.0, rng=0, shift=0.0, **options):
    def density(p):
        time.sleep(pause / 8)
        return -((p["x"] - shift) ** 2) / 2 - (p["y"] - p["x"]) ** 2

    options = {"start": {"x": 0.0}, "priors": {"y": stats.gamma(2)}, "warmup": 200, "chains": 3, **options}
    return tc.mcmc(density, draws=size, rng=rng, **options).draws.to_numpy()


def on_executor(executor):
    """Everything that takes an executor, on the package's own estimators."""

    def replicate(rng):
        noisy = DATA * rng.lognormal(sigma=0.001, size=DATA.shape)
        return tc.tilt(EULER, noisy, tc.VAR(["c", "R"], log=True)).bse

    options = {"instruments": ["c", "R"], "executor": executor}
    fit, run = tc.tilt(EULER, DATA, tc.VAR(["c", "R"], log=True)), {"rng": 0, "executor": executor}
    grid = {"beta": np.linspace(0.99, 1.02, 9), "alpha": np.linspace(0, 3, 7)}
    results = {
        "study": tc.monte_carlo(replicate, 6, **run).results,
        "means": tc.bootstrap(DATA, reps=300_000, **run).replicates,
        "fit bootstrap": tc.gmm(EULER, DATA, instruments=["c", "R"]).bootstrap(reps=12, **run).replicates,
        "metropolis": tc.mcmc(fit, draws=50, warmup=60, chains=3, **run).draws,
        "nuts": tc.mcmc(fit, sampler="nuts", draws=10, warmup=10, chains=2, **run).draws,
        "grid": tc.robust_set(EULER, DATA, grid, cov=tc.HAC(), **options).points["statistic"],
        "starts": tc.gmm(EULER, DATA, method="cue", starts=[{"alpha": a} for a in (-9, 0, 3)], **options).local_minima,
    }
    return {name: table.to_numpy() for name, table in results.items()}


RESUMABLE = {job.__name__: job for job in (study, bootstrap, chains)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", tc.TiltcoreWarning)
    if sys.argv[1] == "mpi":
        from mpi4py.futures import MPIPoolExecutor

        with MPIPoolExecutor() as pool:
            np.savez(sys.argv[2], **on_executor(pool))
    else:
        # Write at every chance, so that kills land inside writes too.
        checkpoints._MIN_SECONDS_BETWEEN_WRITES, checkpoints._MAX_SHARE_OF_TIME_WRITING = 0, 1e9
        executors._BATCH_SECONDS = mcmc._SECONDS_HERE = 1e-4
        RESUMABLE[sys.argv[1]](checkpoint=sys.argv[2], pause=float(sys.argv[3]))
