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
from tiltcore.data.sample import Sample
from tiltcore.resampling.replicates import FunctionTask, MeanTask, Replicates
from tiltcore.resampling.result import Bootstrap
from tiltcore.resampling.schemes import Plan, Scheme
from tiltcore.results.fit import Fit, announce
from tiltcore.runtime.archive import Location
from tiltcore.runtime.checkpoints import Checkpoint, checkpointing, digest
from tiltcore.runtime.executors import Executor, run_batches
from tiltcore.runtime.progress import progress
from tiltcore.runtime.threads import serial_blas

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
    inherited: tuple[str, ...] = (),
    reps: int,
    rng: Seed,
    executor: Executor,
    checkpoint: Location | None,
) -> Bootstrap:
    reps, plan = check.whole_number("reps", reps, 2, MAX_REPLICATED_VALUES // len(labels)), task.plan
    with checkpointing(checkpoint, Bootstrap._file_kind) as store:
        settings: dict[str, Any] = {
            "rng": store.seed(rng),
            "scheme": plan.scheme,
            "block": plan.block and float(f"{plan.block:.6g}"),
            "groups": None if plan.order is None else digest(plan.order, plan.edges),
            "data": digest(*sample.columns.values()),
            "studentize": task.studentized,
        }
        store.require_same(settings)
        run = functools.partial(task, settings["rng"])
        earlier = None if store.stored is None else _resume(run, task.estimate, store)
        size = reps if earlier is None else max(reps, int(earlier._numbers[-1]) + 1)
        table, done = Replicates.blank(size, len(labels), task.studentized), np.zeros(size, dtype=bool)
        if earlier is not None:
            table.fill(earlier._numbers, earlier._replicates)
            done[earlier._numbers] = True

        def result(numbers: Indices) -> Bootstrap:
            return Bootstrap(
                _settings=settings,
                _labels=tuple(labels),
                _estimate=task.estimate,
                _estimate_errors=errors,
                _numbers=numbers,
                _replicates=table.take(numbers),
                _facts=(*facts, *sample.describe(), ("Scheme", plan.describe())),
                _inherited=inherited,
                block=plan.block,
                nobs=plan.n,
            )

        smallest = 1 + _MEAN_BATCH_VALUES // (plan.n * len(labels)) if isinstance(task, MeanTask) else 1
        with progress(reps, "bootstrap", done=int(done[:reps].sum())) as advance:
            for batch, part in run_batches(run, np.flatnonzero(~done[:reps]), executor, smallest):
                with store.recording(lambda: result(np.flatnonzero(done))._content()):
                    table.fill(batch, part)
                    done[batch] = True
                advance(len(batch))

    finished = result(np.arange(reps))
    if len(finished._replicates.failures) > reps - 2:
        raise ConvergenceError(finished._failure_messages()[0])
    announce(map(SamplingWarning, finished._failure_messages()))
    return finished


def _resume(run: Callable[[Indices], Replicates], estimate: Floats, store: Checkpoint) -> Bootstrap:
    """The stored replicates, if the statistic still gives the same on the data and on one resample."""
    assert store.stored is not None
    with store.reading():
        earlier = Bootstrap._from_content(store.stored)
        number, stored = earlier._numbers[:1], earlier._replicates.take(np.arange(1))
    fresh, slack = run(number), 1e-6 * np.nan_to_num(earlier.bse.to_numpy())
    for old, new in ((earlier._estimate, estimate), (stored.values, fresh.values), (stored.errors, fresh.errors)):
        if old is None or new is None:
            continue
        if old.shape != new.shape or not np.isclose(old, new, rtol=1e-7, atol=slack, equal_nan=True).all():
            raise store.refusal("the statistic changed, since it no longer gives the stored values")
    return earlier


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResamplableFit(Fit):
    """A fit that can be repeated on resamples of its aligned rows."""

    @serial_blas
    def bootstrap(
        self,
        *,
        scheme: Scheme | None = None,
        block: float | None = None,
        reps: int = 999,
        rng: Seed = None,
        executor: Executor = None,
        checkpoint: Location | None = None,
    ) -> Bootstrap:
        """Estimate again on resamples, drawn after leads and lags are aligned. See `tiltcore.bootstrap`.

        By default the scheme is "cluster" for a fit with clusters, "stationary" for a time series or if
        `block` is given, and otherwise "iid". Over-identified moments are recentred. If the model's
        conditions span several periods, the default block is at least four times that span.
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
        overlap = influence.long_run.model_overlap
        plan = plan.allowing_for(overlap)
        task = FunctionTask(
            functools.partial(_refitted, self._refitter(plan)), plan, influence.estimate, studentized=True
        )
        errors = np.sqrt(self._estimates.free_cov.diagonal())
        facts = [("Estimator", self._title)]
        return run_bootstrap(
            task,
            influence.names,
            sample,
            errors=errors,
            facts=facts,
            inherited=(*self.warnings, *announce(_broken_overlap(plan, overlap))),
            reps=reps,
            rng=rng,
            executor=executor,
            checkpoint=checkpoint,
        )

    def _refitter(self, plan: Plan) -> Refit:
        raise NotImplementedError


def _broken_overlap(plan: Plan, overlap: int) -> list[SamplingWarning]:
    """A warning if the resamples part most rows from the neighbours whose periods they share."""
    if not overlap or (plan.block or 1) >= 2 * (overlap + 1):
        return []
    remedy = "The sample is too short for longer ones." if plan.automatic else "Leave out scheme= and block=."
    message = (
        f"The conditions span {overlap + 1} periods, so neighbouring rows are correlated. Resampling "
        f"({plan.describe()}) needs longer blocks to keep that, and its intervals are likely too narrow. {remedy}"
    )
    return [SamplingWarning(message)]


def _refitted(refit: Refit, rows: Indices, runs: Indices) -> tuple[Floats, Floats]:
    """The free estimates and standard errors of a replicate's fit, which must have converged."""
    fit = refit(rows, runs)
    if not fit.converged:
        raise ConvergenceError("The search did not converge.")
    return fit._estimates.values[fit._estimates.free], np.sqrt(fit._estimates.free_cov.diagonal())
