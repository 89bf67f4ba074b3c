"""One Markov chain: its state as a value, and its warm-up.

The state holds the generator's, and adaptation depends on the step number alone, so a chain gives the
same draws however it is cut into segments.
"""

from __future__ import annotations

import copy
import math
import time
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tiltcore._errors import InputError, collecting_warnings
from tiltcore._types import Floats
from tiltcore.markov_chains.targets import LogPosterior

# The columns that follow the parameters in a row of draws.
LOG_DENSITY, ACCEPTANCE, FAULT = -3, -2, -1


@dataclass
class ChainState:
    position: Floats  # in the sampler's own coordinates
    root: Floats  # of the posterior covariance in those, as far as it is known
    generator: dict[str, Any]
    step: int = 0
    last: Floats | None = None  # the latest row, by which a resumed run knows its target
    log_size: float = 0.0  # of a proposal or a leapfrog step, relative to `root`
    # The adaptation window so far: its draws, how many of them moved, their mean and their sum of squares.
    count: int = 0
    moves: int = 0
    mean: Floats | None = None
    squares: Floats | None = None

    def content(self) -> dict[str, Any]:
        """As a file holds it. These keys belong to the format, whatever the fields or NumPy's are called."""
        words = self.generator["state"]
        spare = self.generator["uinteger"] if self.generator["has_uint32"] else None
        return {
            "step": self.step,
            "position": self.position,
            "last_row": self.last,
            "root": self.root,
            "log_size": self.log_size,
            "generator": {"state": str(words["state"]), "increment": str(words["inc"]), "spare": spare},
            "window": {"draws": self.count, "moves": self.moves, "mean": self.mean, "squares": self.squares},
        }

    @classmethod
    def from_content(cls, content: dict[str, Any]) -> ChainState:
        stored, window = content["generator"], content["window"]
        generator = {
            "bit_generator": "PCG64",
            "state": {"state": int(stored["state"]), "inc": int(stored["increment"])},
            "has_uint32": int(stored["spare"] is not None),
            "uinteger": stored["spare"] or 0,
        }
        return cls(
            position=content["position"],
            root=content["root"],
            generator=generator,
            step=content["step"],
            last=content["last_row"],
            log_size=content["log_size"],
            count=window["draws"],
            moves=window["moves"],
            mean=window["mean"],
            squares=window["squares"],
        )


class Sampler:
    """A transition kernel. Subclasses keep what they know of the current position between steps."""

    title: ClassVar[str]
    default_warmup: ClassVar[int]
    acceptance_aim: float
    natural_size: float  # that suits a normal posterior whose root is known

    def __init__(self, density: LogPosterior) -> None:
        self.density = density

    def enter(self, x: Floats, root: Floats) -> tuple[Floats, Floats]:
        """A point and the root of a covariance there, in the sampler's coordinates."""
        return x, root

    def begin(self, position: Floats) -> None:
        raise NotImplementedError

    def move(self, state: ChainState, rng: np.random.Generator, row: Floats) -> bool:
        """Take one step, fill a row of draws, and say whether the position changed."""
        raise NotImplementedError

    def refuse_infinite(self, value: float, x: Floats) -> None:
        if value == math.inf:
            raise InputError(f"The log density is infinite at {self.density.describe(x)}, so there is no posterior.")


def window_ends(warmup: int) -> list[int]:
    """The steps after which the covariance is estimated afresh. The last tenth tunes the size alone."""
    ends, length, last = [0], 25, int(0.9 * warmup)
    while ends[-1] + length <= last:
        ends.append(ends[-1] + length if ends[-1] + 2.4 * length <= last else last)
        length = int(1.4 * length)
    return ends[1:]


def advance(sampler: Sampler, state: ChainState, warmup: int, until: int, seconds: float) -> tuple[ChainState, Floats]:
    """Run towards step `until` for about that long. Returns the new state, and the rows drawn after warm-up."""
    state, rng = copy.deepcopy(state), np.random.default_rng(0)
    rng.bit_generator.state = state.generator
    first, ends, deadline = state.step, window_ends(warmup), time.monotonic() + seconds
    rows = np.empty((min(until - first, 100_000), len(state.position) + 3))
    with np.errstate(all="ignore"), collecting_warnings():
        sampler.begin(state.position)
        for row in rows:
            moved = sampler.move(state, rng, row)
            state.step += 1
            if state.step <= warmup:
                _adapt(sampler, state, row[ACCEPTANCE], moved, state.step in ends)
            if time.monotonic() > deadline:
                break
    state.generator, state.last = dict(rng.bit_generator.state), rows[state.step - first - 1].copy()
    return state, rows[max(0, warmup - first) : state.step - first].copy()


def _adapt(sampler: Sampler, state: ChainState, acceptance: float, moved: bool, window_over: bool) -> None:
    state.count, state.moves = state.count + 1, state.moves + moved
    state.log_size += 2 * (float(acceptance) - sampler.acceptance_aim) / (state.count + 1) ** 0.75
    if state.mean is None or state.squares is None:
        state.mean, state.squares = state.position.copy(), np.zeros(state.root.shape)
    gap = state.position - state.mean
    state.mean += gap / state.count
    state.squares += (1 - 1 / state.count) * gap * gap[:, None]
    if not window_over:
        return
    # Until the chain has moved often, lean on the covariance that its step size implies.
    implied = state.root * math.exp(state.log_size) / sampler.natural_size
    weight = state.moves / (state.moves + 3 * len(gap))
    covariance = weight * state.squares / state.count + (1 - weight) * implied @ implied.T
    try:
        state.root = np.asarray(np.linalg.cholesky(covariance), dtype=float)
        state.log_size = math.log(sampler.natural_size)
    except np.linalg.LinAlgError:
        pass
    state.count, state.moves, state.mean, state.squares = 0, 0, None, None
