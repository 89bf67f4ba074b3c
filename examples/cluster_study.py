"""A Monte Carlo study of the tilted estimator, on a laptop or a cluster. See docs/cluster.md."""

import argparse
import contextlib
from pathlib import Path

import numpy as np

import tiltcore as tc

TRUTH = {"beta": 0.97, "alpha": 2.0}
EULER = tc.Model("beta * c(+1)**(-alpha) * R(+1) = 1", params=TRUTH)


def simulate(rng, periods=400, volatility=0.02):
    """Log-normal consumption growth, and a return that satisfies the Euler equation exactly."""
    shocks, expected, growth = volatility * rng.normal(size=(periods, 2)), np.empty(periods), 0.0
    for t in range(periods):
        expected[t] = 0.7 * growth
        growth = expected[t] + shocks[t, 0]
    premium = (TRUTH["alpha"] ** 2 + 1) * volatility**2 / 2
    log_return = TRUTH["alpha"] * expected - np.log(TRUTH["beta"]) - premium + shocks[:, 1]
    return {"c": np.exp(expected + shocks[:, 0]), "R": np.exp(log_return)}


def replicate(rng):
    fit = tc.tilt(EULER, simulate(rng), tc.VAR(["c", "R"], log=True))
    return {**fit.params, **fit.bse.add_suffix("_se")}


def slurm_cluster():
    from dask_jobqueue import SLURMCluster

    return SLURMCluster(cores=4, processes=4, memory="4GB", walltime="02:00:00")


def choose_executor(options, stack):
    if options.mpi:
        from mpi4py.futures import MPIPoolExecutor

        return stack.enter_context(MPIPoolExecutor())
    if options.dask_jobs:
        cluster = stack.enter_context(slurm_cluster())
        cluster.scale(jobs=options.dask_jobs)
        return stack.enter_context(cluster.get_client())
    return options.processes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for checkpoints")
    parser.add_argument("--part", type=int, nargs=2, default=(0, 1), metavar=("K", "COUNT"))
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--processes", type=int)
    where.add_argument("--dask-jobs", type=int)
    where.add_argument("--mpi", action="store_true")
    where.add_argument("--merge", action="store_true", help="join the parts in the folder")
    options = parser.parse_args()

    if options.merge:
        study = tc.merge(options.out.glob("part-*.tilt"))
    else:
        options.out.mkdir(parents=True, exist_ok=True)
        checkpoint = options.out / f"part-{options.part[0]}.tilt"
        with contextlib.ExitStack() as stack:
            executor = choose_executor(options, stack)
            study = tc.monte_carlo(
                replicate, options.reps, rng=0, part=options.part, executor=executor, checkpoint=checkpoint
            )
    print(study.summary(TRUTH))


if __name__ == "__main__":
    main()
