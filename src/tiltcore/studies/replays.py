"""Repeating replications. Only behaviour can show that neither a function nor its data have changed."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from tiltcore import _checks as check
from tiltcore._types import Indices
from tiltcore.runtime.threads import serial_blas
from tiltcore.studies.outcomes import Outcome

# Runs the replications with the given numbers.
ReplicationTask = Callable[[Indices], list[Outcome]]

_MAX_REPLAYS = 30
_MAX_REPLAY_SECONDS = 5.0
_MAX_PROBES = 10


class Probe(NamedTuple):
    """The first replication of the whole study that succeeds, which every part runs so that parts can be compared."""

    number: int | None  # None if all of the first few fail
    values: dict[str, Any]

    def differences(self, other: Probe) -> str:
        """Say how another part's probe differs from this one, or return "" if they agree."""
        if self.number != other.number:
            first = min(number for number in (self.number, other.number) if number is not None)
            return f"replication {first} fails in only one of them"
        changed = [name for name in _changed(self.values, other.values) if name in self.values and name in other.values]
        if not changed:
            return ""
        return f"its replication {self.number} gives another {check.quoted(changed)}"


def probe(task: ReplicationTask) -> Probe:
    """Find the first replication that succeeds, and keep those of its values that any machine should reproduce."""
    for number in range(_MAX_PROBES):
        outcome = _replay(task, number)
        if outcome.failure:
            continue
        volatile = _volatile(task, number, outcome)
        # Text may name a host.
        reproducible = {
            name: value for name, value in outcome.values.items() if name not in volatile and not isinstance(value, str)
        }
        return Probe(number, reproducible)
    return Probe(None, {})


def why_not_reusable(task: ReplicationTask, outcomes: Mapping[int, Outcome]) -> str:
    """Say why the stored successes cannot be taken for this function's, or return "" if they can."""
    successes = [number for number, outcome in sorted(outcomes.items()) if not outcome.failure]
    deadline = time.monotonic() + _MAX_REPLAY_SECONDS
    for number in successes[:_MAX_REPLAYS]:
        stored = outcomes[number].values
        fresh = _replay(task, number)
        changed = _changed(stored, fresh.values)
        if changed:
            reason = _explain_change(task, number, stored, fresh, changed)
            if reason:
                return reason
        agreeing = {name: value for name, value in stored.items() if name not in changed}
        if _is_conclusive(agreeing, outcomes[successes[-1]].values) or time.monotonic() > deadline:
            break
    return ""


def first_failure_is_mended(task: ReplicationTask, outcomes: Mapping[int, Outcome]) -> bool:
    """Say whether the first failure now succeeds, as after a repair in code that a fingerprint does not reach."""
    failed = [number for number, outcome in outcomes.items() if outcome.failure]
    return bool(failed) and not _replay(task, min(failed)).failure


def _explain_change(
    task: ReplicationTask, number: int, stored: Mapping[str, Any], fresh: Outcome, changed: list[str]
) -> str:
    """Say why a replication's changed values forbid resuming, or return "" if they are harmless."""
    volatile = _volatile(task, number, fresh)
    lasting = [name for name in changed if name not in volatile]
    if lasting:
        symptom = f"gives another {check.quoted(lasting)}"
        if fresh.failure:
            symptom = f"fails with {fresh.failure}"
        return f"the function or its data changed, since replication {number} now {symptom}"
    nothing_agrees = stored.keys() <= set(changed)
    if nothing_agrees or not fresh.drew:
        return (
            f"replication {number} cannot be reproduced, since its {check.quoted(changed)} differs on every "
            "call. All randomness must come from the generator that replicate is given"
        )
    return ""


def _is_conclusive(agreeing: Mapping[str, Any], other_replication: Mapping[str, Any]) -> bool:
    """Say whether a continuous random value is among those that agree. Booleans and counts may agree by chance."""
    return any(
        isinstance(value, float) and value % 1 != 0 and value != other_replication.get(name)
        for name, value in agreeing.items()
    )


def _volatile(task: ReplicationTask, number: int, outcome: Outcome) -> list[str]:
    """Run a replication once more, and list the values that differ between any two calls, such as the time taken."""
    return _changed(outcome.values, _replay(task, number).values, tolerance=0.0)


@serial_blas
def _replay(task: ReplicationTask, number: int) -> Outcome:
    return task(np.array([number]))[0]


def _changed(old: Mapping[str, Any], new: Mapping[str, Any], tolerance: float = 1e-6) -> list[str]:
    """List the names whose values differ; by default, by more than another processor's rounding would."""

    def agrees(name: str) -> bool:
        if name not in old or name not in new:
            return False
        if isinstance(old[name], float) and isinstance(new[name], float):
            both_missing = math.isnan(old[name]) and math.isnan(new[name])
            return both_missing or math.isclose(old[name], new[name], rel_tol=tolerance)
        return bool(old[name] == new[name])

    return [name for name in {**old, **new} if not agrees(name)]
