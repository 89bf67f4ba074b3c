"""Running a simulation many times."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Seed
from tiltcore.results.fit import announce
from tiltcore.runtime import archive
from tiltcore.runtime.archive import Location
from tiltcore.runtime.checkpoints import Checkpoint, checkpointing, differences
from tiltcore.runtime.executors import Executor, check_executor, run_batches
from tiltcore.runtime.fingerprints import fingerprint
from tiltcore.runtime.progress import progress
from tiltcore.studies import replays
from tiltcore.studies.outcomes import Outcome, Replicate, run_replications
from tiltcore.studies.study import Study

MAX_REPLICATIONS = 10**7
# So many malformed returns before any success are a fault of the function, and not of some samples.
_MAX_MALFORMED = 20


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
        study = Study(_settings=settings, _function=fingerprint(replicate), _probe=None, _reps=reps, _outcomes={})
        task = functools.partial(run_replications, replicate, settings["rng"])
        if store.stored is not None:
            study = _resume(study, task, store)
        elif step > 1:
            study = replace(study, _probe=replays.probe(task))
        wanted = range(first, reps, step)
        _complete(study, wanted, task, executor, store)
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
        reason = differences(shared, expected).replace("and is now", "and the first file's")
        if not reason and position in parts:
            reason = f"part {position} was given twice"
        if not reason and study._probe is not None:
            reason = next(
                filter(None, (study._probe.differences(part._probe) for part in parts.values() if part._probe)), ""
            )
        if reason:
            raise InputError(f"{path} does not belong with the others: {reason}.")
        parts[position] = study
    if not parts:
        raise InputError("merge was given no files.")
    outcomes = {k: outcome for study in parts.values() for k, outcome in study._outcomes.items()}
    if unfinished := sorted({k % count for k in range(study._reps) if k not in outcomes}):
        raise InputError(
            f"Part {check.listing(unfinished)} of {count} is missing or unfinished. Run it again to resume."
        )
    whole = replace(study, _settings={**study._settings, "part": (0, 1)}, _probe=None, _outcomes=outcomes)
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


def _resume(study: Study, task: replays.Task, store: Checkpoint) -> Study:
    assert store.stored is not None
    with store.reading():
        earlier = Study._from_content(store.stored)
    if reason := replays.objection(task, earlier._outcomes):
        raise store.refusal(reason)
    study = replace(study, _probe=earlier._probe, _reps=max(study._reps, earlier._reps), _outcomes=earlier._outcomes)
    if study._function != earlier._function or replays.mended(task, earlier._outcomes):
        # The successes still hold, but the failures were those of other code.
        kept = {k: outcome for k, outcome in earlier._outcomes.items() if not outcome.failure}
        study = replace(study, _probe=earlier._probe and replays.probe(task), _outcomes=kept)
        store.progressed(study._content)
    return study


def _complete(study: Study, wanted: range, task: replays.Task, executor: Executor, store: Checkpoint) -> None:
    """Add the outcomes that are missing. Malformed ones are held back until some replication has succeeded."""
    missing = np.array([k for k in wanted if k not in study._outcomes], dtype=np.intp)
    works = any(not outcome.failure for outcome in study._outcomes.values())
    works |= study._probe is not None and study._probe.number is not None
    held: dict[int, Outcome] = {}
    with progress(len(wanted), "replications", done=len(wanted) - len(missing)) as advance:
        for batch, outcomes in run_batches(task, missing, executor):
            works = works or any(not outcome.failure for outcome in outcomes)
            held.update(zip(batch.tolist(), outcomes, strict=True))
            if ready := [k for k, outcome in held.items() if works or not outcome.malformed]:
                with store.recording(study._content):
                    study._outcomes.update({k: held.pop(k) for k in ready})
            if len(held) >= _MAX_MALFORMED:
                break
            advance(len(batch))
    if held:
        raise InputError(f"In replication {min(held)}: {held[min(held)].failure}")
