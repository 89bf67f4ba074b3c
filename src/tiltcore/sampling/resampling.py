"""Running a bootstrap, of data or of a fit."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import ConvergenceError, InputError, SamplingWarning
from tiltcore._types import Floats, Indices, Seed
from tiltcore.model.sample import Sample
from tiltcore.reporting.fit import Fit, announce
from tiltcore.runtime.executors import Executor, run_batches
from tiltcore.runtime.progress import progress
from tiltcore.runtime.streams import fixed_seed
from tiltcore.sampling.bootstrap_result import Bootstrap
from tiltcore.sampling.replicates import FunctionTask, MeanTask, Replicates
from tiltcore.sampling.schemes import Plan, Scheme

# Fits again on a resample, given its rows and their block or cluster numbers.
Refit = Callable[[Indices, Indices], Fit]

MAX_REPLICATED_VALUES = 10**8
# The kernel takes about a nanosecond for each row and column, so smaller batches would be all overhead.
_MEAN_BATCH_VALUES = 10**8


def run_bootstrap(
    task: MeanTask | FunctionTask,
    labels: Sequence[Any],
    sample: Sample,
    *,
    errors: Floats | None = None,
    facts: Sequence[tuple[str, str]] = (),
    reps: int,
    rng: Seed,
    executor: Executor,
) -> Bootstrap:
    reps, seed = check.whole_number("reps", reps, 2, MAX_REPLICATED_VALUES // len(labels)), fixed_seed(rng)
    replicates = Replicates.blank(reps, len(labels), task.studentized)
    smallest = 1 + _MEAN_BATCH_VALUES // (task.plan.n * len(labels)) if isinstance(task, MeanTask) else 1
    with progress(reps, "bootstrap") as advance:
        for batch, part in run_batches(functools.partial(task, seed), np.arange(reps), executor, smallest):
            replicates.fill(batch, part)
            advance(len(batch))

    trouble, failed = [], len(replicates.failures)
    if failed:
        message = (
            f"{failed:,} of {reps:,} replicates failed, the first with {replicates.failures[min(replicates.failures)]}"
        )
        if failed > reps - 2:
            raise ConvergenceError(message)
        trouble.append(SamplingWarning(f"{message} The rest may not be representative."))
    count = f"{reps:,}{f', of which {failed:,} failed' if failed else ''}"
    return Bootstrap(
        _labels=tuple(labels),
        _estimate=task.estimate,
        _estimate_errors=errors,
        _replicates=replicates,
        _facts=(*facts, *sample.describe(), ("Scheme", task.plan.describe()), ("Replicates", count)),
        block=task.plan.block,
        nobs=task.plan.n,
        warnings=announce(trouble),
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResamplableFit(Fit):
    """A fit that can be repeated on resamples of its aligned rows."""

    def bootstrap(
        self,
        *,
        scheme: Scheme | None = None,
        block: float | None = None,
        reps: int = 999,
        rng: Seed = None,
        executor: Executor = None,
    ) -> Bootstrap:
        """Estimate again on resamples, drawn after leads and lags are aligned. See `tiltcore.bootstrap`.

        By default the scheme is "cluster" for a fit with clusters, "stationary" for a time series or if
        `block` is given, and otherwise "iid". Over-identified moments are recentred.
        """
        influence = self._influence
        assert influence is not None
        if not self.converged or not influence.names:
            raise InputError("Only a fit that converged, with a free parameter, can be bootstrapped.")
        sample, groups = influence.sample, influence.long_run.groups
        default = "cluster" if groups is not None else "stationary" if sample.in_time or block else "iid"
        if (groups is not None) != ((scheme or default) == "cluster"):
            raise InputError('A fit made with cov=Cluster(groups) takes scheme="cluster", and no other fit does.')
        plan = Plan.make(scheme or default, len(sample), block, groups, lambda: influence.shares)
        task = FunctionTask(
            functools.partial(_refitted, self._refitter(plan)), plan, influence.estimate, studentized=True
        )
        errors = np.sqrt(self._estimates.free_cov.diagonal())
        facts = [("Estimator", self._title)]
        return run_bootstrap(
            task, influence.names, sample, errors=errors, facts=facts, reps=reps, rng=rng, executor=executor
        )

    def _refitter(self, plan: Plan) -> Refit:
        raise NotImplementedError


def _refitted(refit: Refit, rows: Indices, runs: Indices) -> tuple[Floats, Floats]:
    """The free estimates and standard errors of a replicate's fit, which must have converged."""
    fit = refit(rows, runs)
    if not fit.converged:
        raise ConvergenceError("The search did not converge.")
    return fit._estimates.values[fit._estimates.free], np.sqrt(fit._estimates.free_cov.diagonal())
