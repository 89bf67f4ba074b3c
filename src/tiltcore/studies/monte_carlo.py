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

    Returns
    -------
    Study
        A row of results for each replication, with measures such as bias and coverage from `performance`.

    Examples
    --------
    >>> import tiltcore as tc
    >>> study = tc.monte_carlo(lambda rng: {"mean": rng.normal(size=50).mean()}, 200, rng=0)
    >>> study.results.shape
    (200, 1)
    """
    if not callable(replicate):
        raise InputError("replicate must be a function of a NumPy generator.")
    reps = check.whole_number("reps", reps, 1, MAX_REPLICATIONS)
    position, n_parts = _read_part(part, reps, rng)
    check_executor(executor)
    with checkpointing(checkpoint, Study._file_kind) as store:
        settings: dict[str, Any] = {"rng": store.seed(rng), "part": (position, n_parts)}
        store.require_same(settings)
        study = Study(_settings=settings, _function=fingerprint(replicate), _probe=None, _reps=reps, _outcomes={})
        task = functools.partial(run_replications, replicate, settings["rng"])
        if store.stored is not None:
            study = _resume(study, task, store)
        elif n_parts > 1:
            study = replace(study, _probe=replays.probe(task))
        wanted = range(position, reps, n_parts)
        _complete(study, wanted, task, executor, store)
    study = replace(study, _reps=reps, _outcomes={number: study._outcomes[number] for number in wanted})
    announce(study._sampling_warnings())
    return study


def merge(paths: Iterable[Location]) -> Study:
    """Join the checkpoints of all the parts of a study, as if it had run in one piece.

    Parameters
    ----------
    paths
        The checkpoint of each call to `monte_carlo` with `part=(k, count)`, in any order. The parts must share
        their function, seed and number of replications, and all must have finished.

    Returns
    -------
    Study
        The whole study.
    """
    if isinstance(paths, str) or not isinstance(paths, Iterable):
        raise InputError('merge needs a list of paths, such as Path("out").glob("part-*").')
    parts: dict[int, Study] = {}
    for path in map(archive.as_path, paths):
        kind, content = archive.read(path)
        if kind != Study._file_kind:
            raise InputError(f"{path} holds a {kind}, not a part of a study.")
        with archive.refusing_damage(path):
            study = Study._from_content(content)
            position, n_parts = study._settings["part"]
            shared = _shared_by_parts(study)
        reason = _why_not_a_further_part(study, shared, parts)
        if reason:
            raise InputError(f"{path} does not belong with the others: {reason}.")
        parts[position] = study
    if not parts:
        raise InputError("merge was given no files.")

    outcomes: dict[int, Outcome] = {}
    for part in parts.values():
        outcomes.update(part._outcomes)
    unfinished = sorted({number % n_parts for number in range(study._reps) if number not in outcomes})
    if unfinished:
        raise InputError(
            f"Part {check.listing(unfinished)} of {n_parts} is missing or unfinished. Run it again to resume."
        )
    whole = replace(study, _settings={**study._settings, "part": (0, 1)}, _probe=None, _outcomes=outcomes)
    announce(whole._sampling_warnings())
    return whole


def _shared_by_parts(study: Study) -> dict[str, Any]:
    """Return what all the parts of one study have in common, under the names that a message uses."""
    _, n_parts = study._settings["part"]
    return {"rng": study._settings["rng"], "number of parts": n_parts, "reps": study._reps, "function": study._function}


def _why_not_a_further_part(study: Study, shared: dict[str, Any], parts: dict[int, Study]) -> str:
    """Say why a study does not belong with the parts that have been read, or return "" if it does."""
    if not parts:
        return ""
    first_part = next(iter(parts.values()))
    reason = differences(shared, _shared_by_parts(first_part))
    if reason:
        return reason.replace("and is now", "and the first file's")
    position, _ = study._settings["part"]
    if position in parts:
        return f"part {position} was given twice"
    for part in parts.values():
        if study._probe is not None and part._probe is not None:
            reason = study._probe.differences(part._probe)
            if reason:
                return reason
    return ""


def _read_part(part: Any, reps: int, rng: Seed) -> tuple[int, int]:
    """Return the position of this part and the number of parts. A whole study is part 0 of 1."""
    if part is None:
        return 0, 1
    if not isinstance(part, tuple | list) or len(part) != 2:
        raise InputError(f"part must be a pair (k, count), not {part!r}.")
    if rng is None:
        raise InputError("The parts of a study must share one seed. Pass rng.")
    count = check.whole_number("The count in part", part[1], 1, reps)
    position = check.whole_number("The position in part, which starts at 0,", part[0], 0, count - 1)
    return position, count


def _resume(study: Study, task: replays.ReplicationTask, store: Checkpoint) -> Study:
    """Return the study with the checkpoint's outcomes, if the function still reproduces them."""
    assert store.stored is not None
    with store.reading():
        earlier = Study._from_content(store.stored)
    reason = replays.why_not_reusable(task, earlier._outcomes)
    if reason:
        raise store.refusal(reason)
    study = replace(study, _probe=earlier._probe, _reps=max(study._reps, earlier._reps), _outcomes=earlier._outcomes)
    if study._function != earlier._function or replays.first_failure_is_mended(task, earlier._outcomes):
        # The successes still hold, but the failures were those of other code.
        successes = {number: outcome for number, outcome in earlier._outcomes.items() if not outcome.failure}
        study = replace(study, _outcomes=successes)
        if earlier._probe is not None:
            study = replace(study, _probe=replays.probe(task))
        store.progressed(study._content)
    return study


def _complete(
    study: Study, wanted: range, task: replays.ReplicationTask, executor: Executor, store: Checkpoint
) -> None:
    """Add the outcomes that are missing. Malformed ones are held back until some replication has succeeded."""
    missing = np.array([number for number in wanted if number not in study._outcomes], dtype=np.intp)
    probe_succeeded = study._probe is not None and study._probe.number is not None
    has_succeeded = probe_succeeded or _any_success(study._outcomes.values())
    held_back: dict[int, Outcome] = {}
    with progress(len(wanted), "replications", done=len(wanted) - len(missing)) as advance:
        for batch, outcomes in run_batches(task, missing, executor):
            has_succeeded = has_succeeded or _any_success(outcomes)
            held_back.update(zip(batch.tolist(), outcomes, strict=True))
            ready = [number for number, outcome in held_back.items() if has_succeeded or not outcome.malformed]
            if ready:
                with store.recording(study._content):
                    study._outcomes.update({number: held_back.pop(number) for number in ready})
            if len(held_back) >= _MAX_MALFORMED:
                break
            advance(len(batch))
    if held_back:
        first = min(held_back)
        raise InputError(f"In replication {first}: {held_back[first].failure}")


def _any_success(outcomes: Iterable[Outcome]) -> bool:
    return any(not outcome.failure for outcome in outcomes)
