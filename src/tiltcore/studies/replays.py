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

Task = Callable[[Indices], list[Outcome]]

_MAX_REPLAYS, _MAX_REPLAY_SECONDS, _MAX_PROBES = 30, 5.0, 10


class Probe(NamedTuple):
    """The first replication of the whole study that succeeds, which every part runs."""

    number: int | None
    values: dict[str, Any]

    def differences(self, other: Probe) -> str:
        if self.number != other.number:
            first = min(k for k in (self.number, other.number) if k is not None)
            return f"replication {first} fails in only one of them"
        changed = [name for name in _changed(self.values, other.values) if name in self.values and name in other.values]
        return f"its replication {self.number} gives another {check.quoted(changed)}" if changed else ""


def probe(task: Task) -> Probe:
    for number in range(_MAX_PROBES):
        if not (first := _replay(task, number)).failure:
            # Text may name a host, and a value such as the time taken differs between any two calls.
            volatile = _changed(first.values, _replay(task, number).values, tolerance=0.0)
            kept = {name: x for name, x in first.values.items() if name not in volatile and not isinstance(x, str)}
            return Probe(number, kept)
    return Probe(None, {})


def objection(task: Task, outcomes: Mapping[int, Outcome]) -> str:
    """Why the stored successes cannot be taken for this function's; empty if they can."""
    succeeded = {k: outcome for k, outcome in sorted(outcomes.items()) if not outcome.failure}
    deadline, numbers = time.monotonic() + _MAX_REPLAY_SECONDS, list(succeeded)
    for number in numbers[:_MAX_REPLAYS]:
        stored, fresh = succeeded[number].values, _replay(task, number)
        if changed := _changed(stored, fresh.values):
            # A value such as the time taken differs between any two calls, and says nothing.
            volatile = _changed(fresh.values, _replay(task, number).values, tolerance=0.0)
            if lasting := [name for name in changed if name not in volatile]:
                now = f"fails with {fresh.failure}" if fresh.failure else f"gives another {check.quoted(lasting)}"
                return f"the function or its data changed, since replication {number} now {now}"
            if not fresh.drew or stored.keys() <= {*changed}:
                return (
                    f"replication {number} cannot be reproduced, since its {check.quoted(changed)} differs on every "
                    "call. All randomness must come from the generator that replicate is given"
                )
        # A continuous random value that agrees settles it. Booleans and counts may agree by chance.
        neighbour = succeeded[numbers[-1]].values
        telling = (
            isinstance(x, float) and x % 1 and x != neighbour.get(name)
            for name, x in stored.items()
            if name not in changed
        )
        if any(telling) or time.monotonic() > deadline:
            break
    return ""


def mended(task: Task, outcomes: Mapping[int, Outcome]) -> bool:
    """Whether the first failure now succeeds, as after a repair in code that a fingerprint does not reach."""
    failed = [k for k, outcome in outcomes.items() if outcome.failure]
    return bool(failed) and not _replay(task, min(failed)).failure


@serial_blas
def _replay(task: Task, number: int) -> Outcome:
    return task(np.array([number]))[0]


def _changed(old: Mapping[str, Any], new: Mapping[str, Any], tolerance: float = 1e-6) -> list[str]:
    """The names whose values differ; by default, by more than another processor's rounding would."""

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, float) and isinstance(b, float):
            return math.isclose(a, b, rel_tol=tolerance) or (math.isnan(a) and math.isnan(b))
        return bool(a == b)

    return [name for name in {**old, **new} if name not in old or name not in new or not same(old[name], new[name])]
