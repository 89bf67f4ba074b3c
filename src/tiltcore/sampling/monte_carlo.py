"""Running a simulation many times."""

from __future__ import annotations

import functools
import math
import numbers
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError, collecting_warnings
from tiltcore._types import Indices, Seed
from tiltcore.reporting.fit import announce
from tiltcore.runtime import archive
from tiltcore.runtime.archive import Location
from tiltcore.runtime.checkpoints import Checkpoint, checkpointing, differences
from tiltcore.runtime.executors import Executor, check_executor, run_batches
from tiltcore.runtime.fingerprints import fingerprint
from tiltcore.runtime.progress import progress
from tiltcore.runtime.streams import stream
from tiltcore.runtime.threads import serial_blas
from tiltcore.sampling.study import Outcome, Study

Replicate = Callable[[np.random.Generator], Mapping[str, Any]]

MAX_REPLICATIONS = 10**7
_MAX_REPLAYS, _MAX_REPLAY_SECONDS = 30, 5.0


def monte_carlo(
    replicate: Replicate,
    reps: int,
    *,
    rng: Seed = None,
    executor: Executor = None,
    checkpoint: Location | None = None,
    part: tuple[int, int] | None = None,
) -> Study:
    """Call `replicate(rng)` many times, each with its own generator.

    Parameters
    ----------
    replicate
        Returns a dict or Series of numbers, booleans or strings. A nested one gives columns such as
        "params.alpha". If it raises, the replication is recorded as failed and the study goes on.
    reps
        The number of replications. A longer study starts with a shorter one.
    rng
        The seed. All randomness must come from the generator that `replicate` is given.
    executor
        None to run here; a number of local processes, or -1 for all cores; a dask Client; or any
        concurrent.futures executor. The results do not depend on it.
    checkpoint
        A file that keeps the progress. Call again with it to resume, or with more `reps` to extend.
    part
        (k, count) runs only every count-th replication from number k, for one task of a job array.
        `merge` joins the parts.
    """
    if not callable(replicate):
        raise InputError("replicate must be a function of a NumPy generator.")
    reps = check.whole_number("reps", reps, 1, MAX_REPLICATIONS)
    first, step = _read_part(part, reps, rng)
    check_executor(executor)
    with checkpointing(checkpoint, Study._file_kind) as store:
        settings: dict[str, Any] = {"rng": store.seed(rng), "part": (first, step)}
        store.require_same(settings)
        study = Study(_settings=settings, _function=fingerprint(replicate), _reps=reps, _outcomes={})
        task = functools.partial(_run, replicate, settings["rng"])
        if store.stored is not None:
            with store.reading():
                earlier = Study._from_content(store.stored)
            _require_same_function(task, earlier, store)
            study = replace(study, _reps=max(reps, earlier._reps), _outcomes=earlier._outcomes)
        wanted = range(first, reps, step)
        missing = np.array([k for k in wanted if k not in study._outcomes], dtype=np.intp)
        with progress(len(wanted), "replications", done=len(wanted) - len(missing)) as advance:
            for batch, outcomes in run_batches(task, missing, executor):
                study._outcomes.update(zip(batch.tolist(), outcomes, strict=True))
                store.progressed(study._content)
                advance(len(batch))
    study = replace(study, _reps=reps, _outcomes={k: study._outcomes[k] for k in wanted})
    announce(study._trouble())
    return study


def merge(paths: Iterable[Location]) -> Study:
    """Join the checkpoints of all the parts of a study, as if it had run in one piece."""
    if isinstance(paths, str) or not isinstance(paths, Iterable):
        raise InputError('merge needs a list of paths, such as Path("out").glob("part-*").')
    parts: dict[int, Study] = {}
    expected: dict[str, Any] = {}
    for path in map(archive.as_path, paths):
        kind, content = archive.read(path)
        if kind != Study._file_kind:
            raise InputError(f"{path} holds a {kind}, not a part of a study.")
        with archive.refusing_damage(path):
            study = Study._from_content(content)
            position, count = study._settings["part"]
            shared = {
                "rng": study._settings["rng"],
                "number of parts": count,
                "reps": study._reps,
                "function": study._function,
            }
        expected = expected or shared
        if reason := differences(shared, expected).replace("and is now", "and the first file's") or (
            f"part {position} was given twice" if position in parts else ""
        ):
            raise InputError(f"{path} does not belong with the others: {reason}.")
        parts[position] = study
    if not parts:
        raise InputError("merge was given no files.")
    outcomes = {k: outcome for study in parts.values() for k, outcome in study._outcomes.items()}
    if unfinished := sorted({k % count for k in range(study._reps) if k not in outcomes}):
        raise InputError(
            f"Part {check.listing(unfinished)} of {count} is missing or unfinished. Run it again to resume."
        )
    whole = replace(study, _settings={**study._settings, "part": (0, 1)}, _outcomes=outcomes)
    announce(whole._trouble())
    return whole


def _read_part(part: Any, reps: int, rng: Seed) -> tuple[int, int]:
    if part is None:
        return 0, 1
    if not isinstance(part, tuple | list) or len(part) != 2:
        raise InputError(f"part must be a pair (k, count), not {part!r}.")
    if rng is None:
        raise InputError("The parts of a study must share one seed. Pass rng.")
    count = check.whole_number("The count in part", part[1], 1, reps)
    return check.whole_number("The position in part, which starts at 0,", part[0], 0, count - 1), count


def _run(replicate: Replicate, seed: int, batch: Indices) -> list[Outcome]:
    outcomes = []
    for number in batch.tolist():
        with collecting_warnings() as raised:
            try:
                returned = replicate(stream(seed, number))
            except Exception as error:
                frame = traceback.extract_tb(error.__traceback__)[:2][-1]
                outcomes.append(Outcome({}, f"{type(error).__name__} at line {frame.lineno} of {frame.name}: {error}"))
                continue
        warning = " ".join(f"{type(found).__name__}: {found}" for found in raised)
        outcomes.append(Outcome(dict(_flatten(returned, "")), None, warning or None))
    return outcomes


def _flatten(returned: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    if not hasattr(returned, "items") or getattr(returned, "ndim", 1) != 1:
        subject = f"its {prefix[:-1]!r} is" if prefix else "it returned"
        raise InputError(
            f"replicate must return a dict of numbers, booleans or strings, but {subject} a {type(returned).__name__}."
        )
    for name, value in returned.items():
        if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
            value = value.item()
        if isinstance(value, str | int | float | None):
            yield f"{prefix}{name}", value
        elif isinstance(value, numbers.Real):
            yield f"{prefix}{name}", float(value)
        else:
            yield from _flatten(value, f"{prefix}{name}.")


@serial_blas
def _require_same_function(task: Callable[[Indices], list[Outcome]], earlier: Study, store: Checkpoint) -> None:
    """Repeat a stored replication. Only behaviour can show that neither the code nor its data have changed."""
    succeeded = {k: outcome.values for k, outcome in sorted(earlier._outcomes.items()) if not outcome.failure}
    deadline, numbers = time.monotonic() + _MAX_REPLAY_SECONDS, list(succeeded or earlier._outcomes)
    for number in numbers[:_MAX_REPLAYS]:
        stored, fresh = earlier._outcomes[number].values, task(np.array([number]))[0]
        changed = _changed(stored, fresh.values)
        if changed:
            # A value such as the time taken differs between any two calls, and says nothing.
            volatile = _changed(fresh.values, task(np.array([number]))[0].values, tolerance=0.0)
            if lasting := [name for name in changed if name not in volatile]:
                now = f"fails with {fresh.failure}" if fresh.failure else f"gives another {check.quoted(lasting)}"
                raise store.refusal(f"the function or its data changed, since replication {number} now {now}")
        # A continuous random value that agrees settles it. Booleans and counts may agree by chance.
        neighbour = succeeded.get(numbers[-1], {})
        telling = (
            isinstance(x, float) and x % 1 and x != neighbour.get(name)
            for name, x in stored.items()
            if name not in changed
        )
        if any(telling) or time.monotonic() > deadline:
            return


def _changed(old: Mapping[str, Any], new: Mapping[str, Any], tolerance: float = 1e-6) -> list[str]:
    """The names whose values differ; by default, by more than another processor's rounding would."""

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, float) and isinstance(b, float):
            return math.isclose(a, b, rel_tol=tolerance) or (math.isnan(a) and math.isnan(b))
        return bool(a == b)

    return [name for name in {**old, **new} if name not in old or name not in new or not same(old[name], new[name])]
