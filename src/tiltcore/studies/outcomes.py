"""Running single replications of a study, and what each leaves behind."""

from __future__ import annotations

import numbers
import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from tiltcore._errors import InputError, collecting_warnings
from tiltcore._types import Indices
from tiltcore.runtime.streams import stream

Replicate = Callable[[np.random.Generator], Mapping[str, Any]]

_MALFORMED = "replicate must return a dict of numbers, booleans or strings"


class Outcome(NamedTuple):
    """What one replication returned, or why it failed."""

    values: dict[str, Any]
    failure: str | None = None
    warning: str | None = None
    drew: bool = True  # whether it used the generator that it was given

    @property
    def malformed(self) -> bool:
        """Whether the function ran, and returned something that cannot be a row of results."""
        return self.failure is not None and self.failure.startswith(_MALFORMED)


def run_replications(replicate: Replicate, seed: int, batch: Indices) -> list[Outcome]:
    """Run the replications with those numbers, each on the stream that its number picks."""
    return [_outcome(replicate, stream(seed, number)) for number in batch.tolist()]


def _outcome(replicate: Replicate, rng: np.random.Generator) -> Outcome:
    """Call the user's function once, and record what it returns, raises and warns of."""
    before = _usage(rng)
    with collecting_warnings() as raised:
        try:
            returned = replicate(rng)
        except Exception as error:
            # The first frame is this one, and the second is the user's function.
            frame = traceback.extract_tb(error.__traceback__)[:2][-1]
            return Outcome({}, f"{type(error).__name__} at line {frame.lineno} of {frame.name}: {error}")
    try:
        values = dict(_flatten(returned, ""))
    except InputError as error:
        return Outcome({}, str(error))
    messages = " ".join(f"{type(warning).__name__}: {warning}" for warning in raised)
    return Outcome(values, warning=messages or None, drew=_usage(rng) != before)


def _usage(rng: np.random.Generator) -> tuple[object, ...]:
    """Return what changes when a generator is used. Spawning uses it too, and leaves its state as it was."""
    return rng.bit_generator.state, getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0)


def _flatten(returned: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield the name and value of each scalar in nested dicts or Series, with the names joined by dots."""
    if not hasattr(returned, "items") or getattr(returned, "ndim", 1) != 1:
        subject = f"its {prefix[:-1]!r} is" if prefix else "it returned"
        found = "None" if returned is None else f"a {type(returned).__name__}"
        raise InputError(f"{_MALFORMED}, but {subject} {found}.")
    for name, value in returned.items():
        if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
            value = value.item()
        if isinstance(value, str | int | float | None):
            yield f"{prefix}{name}", value
        elif isinstance(value, numbers.Real):
            yield f"{prefix}{name}", float(value)
        else:
            yield from _flatten(value, f"{prefix}{name}.")
