"""Running a bootstrap, of data or of a fit."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import ConvergenceError, SamplingWarning
from tiltcore._types import Floats, Indices, Seed
from tiltcore.data.sample import Sample
from tiltcore.resampling.replicates import FunctionTask, MeanTask, Replicates
from tiltcore.resampling.result import Bootstrap
from tiltcore.results.fit import announce
from tiltcore.runtime.archive import Location
from tiltcore.runtime.checkpoints import Checkpoint, checkpointing, digest
from tiltcore.runtime.executors import Executor, run_batches
from tiltcore.runtime.progress import progress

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
