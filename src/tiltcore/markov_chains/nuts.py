"""The no-U-turn sampler (Hoffman and Gelman 2014), choosing among its points by their weights.

No one step size suits a curvature that grows without limit, as a normal tail's does in the log of a bounded
parameter. So a step that would lose its energy is taken in smaller pieces, provided that the way back would be too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tiltcore._types import Floats
from tiltcore.markov_chains.chains import ACCEPTANCE, FAULT, LOG_DENSITY, ChainState, Sampler
from tiltcore.markov_chains.targets import LogPosterior
from tiltcore.markov_chains.unbounded import Unbounded

_MAX_DOUBLINGS = 10
_MAX_HALVINGS = 4
_TOLERABLE_ENERGY, _DIVERGENT_ENERGY = 2.0, 1000.0


class _Site(NamedTuple):
    position: Floats  # unbounded
    x: Floats
    value: float  # the log density of x
    height: float  # that of the position
    gradient: Floats


class _Path(NamedTuple):
    """Consecutive leapfrog steps. Each end is a site and its momentum, which is in whitened units."""

    near: tuple[_Site, Floats]
    far: tuple[_Site, Floats]
    momentum: Floats  # summed
    log_weight: float
    chosen: _Site


class NoUTurn(Sampler):
    """A fault is a divergent path."""

    title, default_warmup = "no-U-turn", 1000
    acceptance_aim = 0.9

    def __init__(self, density: LogPosterior) -> None:
        super().__init__(density)
        self._coordinates = Unbounded(density.lower, density.upper)
        self.natural_size = len(density.lower) ** -0.25

    def enter(self, x: Floats, root: Floats) -> tuple[Floats, Floats]:
        position = self._coordinates.free(x)
        slope, spread = np.abs(self._coordinates.bounded(position)[1]), np.linalg.norm(root, axis=1)
        # Close to a bound the change of coordinates is too curved for its slope to be a guide.
        bounded = np.isfinite(self.density.lower) | np.isfinite(self.density.upper)
        return position, root / np.where(bounded, np.maximum(slope, spread), slope)[:, None]

    def begin(self, position: Floats) -> None:
        self._site = self._visit(position)

    def move(self, state: ChainState, rng: np.random.Generator, row: Floats) -> bool:
        start, momentum = self._site, rng.standard_normal(len(state.position))
        self._root, self._rng, self._energy = state.root, rng, float(momentum @ momentum) / 2 - start.height
        self._steps, self._acceptance, self._diverged = 0, 0.0, False
        path, size = _Path((start, momentum), (start, momentum), momentum, 0.0, start), math.exp(state.log_size)
        for depth in range(_MAX_DOUBLINGS):
            if rng.random() < 0.5:
                path, size = path._replace(near=path.far, far=path.near), -size
            further = self._extend(path.far, size, depth)
            if further is None:
                break
            # Favouring the new half moves the chain further, and leaves the posterior invariant.
            takes_over = rng.random() < math.exp(min(0.0, further.log_weight - path.log_weight))
            turned, path = _turns(path, further), _join(path, further, takes_over)
            if turned:
                break
        self._site, state.position = path.chosen, path.chosen.position
        row[:LOG_DENSITY], row[LOG_DENSITY] = path.chosen.x, path.chosen.value
        row[ACCEPTANCE], row[FAULT] = self._acceptance / self._steps, self._diverged
        return path.chosen is not start

    def _visit(self, position: Floats) -> _Site:
        x, slope, bend = self._coordinates.bounded(position)
        value, gradient = self.density.value_and_gradient(x)
        self.refuse_infinite(value, x)
        return _Site(position, x, value, value + float(np.add.reduce(np.log(np.abs(slope)))), gradient * slope + bend)

    def _extend(self, end: tuple[_Site, Floats], size: float, depth: int) -> _Path | None:
        """2^depth more steps from that end, or None if they diverge or turn back on themselves."""
        if depth == 0:
            return self._step(*end, size)
        first = self._extend(end, size, depth - 1)
        second = None if first is None else self._extend(first.far, size, depth - 1)
        if first is None or second is None or _turns(first, second):
            return None
        share = math.exp(second.log_weight - np.logaddexp(first.log_weight, second.log_weight))
        return _join(first, second, self._rng.random() < share)

    def _step(self, start: _Site, push: Floats, size: float) -> _Path | None:
        for halvings in range(_MAX_HALVINGS + 1):
            site, momentum, rough = self._leapfrog(start, push, size, halvings)
            if not rough:
                break
        log_weight = self._energy + site.height - float(momentum @ momentum) / 2
        self._steps += 1
        if not log_weight > -_DIVERGENT_ENERGY:
            self._diverged = True
            return None
        if halvings == 0:
            # A step that had to be cut counts as refused, so that warm-up makes such steps rare.
            self._acceptance += math.exp(min(0.0, log_weight))
        elif not all(self._leapfrog(site, momentum, -size, fewer)[2] for fewer in range(halvings)):
            return None
        return _Path((site, momentum), (site, momentum), momentum, log_weight, site)

    def _leapfrog(self, site: _Site, momentum: Floats, size: float, halvings: int) -> tuple[_Site, Floats, bool]:
        """One step in 2^halvings pieces, and whether it needs more. None would help at a rejected point."""
        before, piece = site.height - float(momentum @ momentum) / 2, size / 2**halvings
        for _ in range(2**halvings):
            momentum = momentum + piece / 2 * site.gradient.dot(self._root)
            site = self._visit(site.position + piece * self._root.dot(momentum))
            if not math.isfinite(site.height):
                return site, momentum, False
            momentum = momentum + piece / 2 * site.gradient.dot(self._root)
        return site, momentum, abs(site.height - float(momentum @ momentum) / 2 - before) > _TOLERABLE_ENERGY


def _join(first: _Path, second: _Path, choose_second: bool) -> _Path:
    log_weight = float(np.logaddexp(first.log_weight, second.log_weight))
    return _Path(
        first.near,
        second.far,
        first.momentum + second.momentum,
        log_weight,
        (second if choose_second else first).chosen,
    )


def _turns(first: _Path, second: _Path) -> bool:
    """Whether the joined path doubles back, as a whole or across the join."""
    spans = (
        (first.near[1], second.far[1], first.momentum + second.momentum),
        (first.near[1], second.near[1], first.momentum + second.near[1]),
        (first.far[1], second.far[1], first.far[1] + second.momentum),
    )
    return any(one.dot(total) <= 0 or other.dot(total) <= 0 for one, other, total in spans)
