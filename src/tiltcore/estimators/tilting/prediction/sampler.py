"""One draw from each of many tilted densities, by independence Metropolis-Hastings in the shocks.

Proposals are normal around the row's tilted mean, with a wider component for the tails. The density ratio
is known with its constant, so a pilot can choose the number of steps. Discrete outcomes are summed out, and
drawn exactly at the end.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from tiltcore._errors import SamplingWarning, warn
from tiltcore._types import Floats, Indices
from tiltcore.conditional.conditions import ConditionalMoments
from tiltcore.densities.nodes import IMPOSSIBLE, Points
from tiltcore.estimators.tilting.likelihood.projection import Task, Tilts
from tiltcore.language.syntax import Column
from tiltcore.numerics.integration import Sobol, rule_nodes

_WIDE_SHARE, _WIDE = 0.125, 2.0
# In standard deviations of the proposal. Past this no integration rule has nodes, and the tilt is not checked.
_REACH = 8.0
_TOTAL_VARIATION = 1e-4
_STEPS = np.array([4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024])
_CELLS_AT_ONCE = 1 << 16
# A long block has hundreds of shocks in each cell.
_SHOCKS_AT_ONCE = 1 << 21


class Proposal(NamedTuple):
    """What a pilot run chooses. Samplers that share it use their random numbers alike."""

    scales: Floats  # of every shock
    extra_means: Floats  # of the shocks that do not follow the tilt
    steps: int


class Sampler:
    """`tilts` may come from conditions that draw fewer variables, since the further shocks are not tilted."""

    def __init__(
        self, conditions: ConditionalMoments, task: Task, tilts: Tilts, proposal: Proposal | None = None
    ) -> None:
        assert tilts.means is not None
        self._conditions = conditions
        self._family = conditions.family
        self._task = task
        self._tilts = tilts
        self._means = np.zeros((conditions.dimension, len(task.inputs)))
        moved = min(self._family.shocks, tilts.means.shape[1])
        self._means[:moved] = tilts.means.T[:moved]
        if proposal is None:
            self._scales = np.ones(conditions.dimension)
            self._steps = self._adapt() if conditions.dimension else 1
        else:
            self._scales = proposal.scales
            self._means[self._family.shocks :] = proposal.extra_means[:, None]
            self._steps = proposal.steps

    @property
    def proposal(self) -> Proposal:
        return Proposal(self._scales, self._means[self._family.shocks :, 0].copy(), self._steps)

    def draw(self, rows: Indices, rng: np.random.Generator) -> dict[Column, Floats]:
        """A draw for each entry of `rows`, (copies, count). Copies use the same random numbers."""
        copies, count = rows.shape
        cells = min(_CELLS_AT_ONCE, _SHOCKS_AT_ONCE // max(1, len(self._scales)))
        most = max(1, cells // (copies * self._family.branches))
        parts = []
        for first in range(0, count, most):
            which = rows[:, first : first + most]
            shocks = self._chain(which, rng, max(1, most // which.shape[1]))
            columns, logs = self._at(which.ravel(), shocks[:, :, None])
            shares = np.exp(logs[:, 0] - logs[:, 0].max(axis=1, keepdims=True)).cumsum(axis=1)
            branch = (shares < np.tile(rng.random(which.shape[1]), copies)[:, None] * shares[:, -1:]).sum(axis=1)
            chosen = np.arange(which.size) * self._family.branches + branch
            parts.append([columns[column][chosen].reshape(which.shape) for column in self._family.drawn])
        return dict(zip(self._family.drawn, np.concatenate(parts, axis=2), strict=True))

    def _chain(self, rows: Indices, rng: np.random.Generator, at_once: int) -> Floats:
        (copies, count), flat, dimension = rows.shape, rows.ravel(), len(self._scales)
        current, level = self._means[:, flat], np.full(rows.size, -np.inf)
        for done in range(0, self._steps if dimension else 0, at_once):
            shape = (count, min(at_once, self._steps - done))
            standard = rng.standard_normal((dimension, *shape)) * np.where(rng.random(shape) < _WIDE_SHARE, _WIDE, 1.0)
            shocks, ratios = self._propose(flat, np.tile(standard, (1, copies, 1)))
            for k, hurdle in enumerate(np.tile(rng.standard_exponential(shape), (copies, 1)).T):
                accepted = ratios[:, k] + hurdle > level
                current, level = np.where(accepted, shocks[:, :, k], current), np.where(accepted, ratios[:, k], level)
        return current

    def _propose(self, rows: Indices, standard: Floats) -> tuple[Floats, Floats]:
        """The shocks at those standardised proposals, and the log of the tilted density over the proposal's."""
        shocks = self._means[:, rows, None] + self._scales[:, None, None] * standard
        squares = np.square(standard).sum(axis=0)
        wide = math.log(_WIDE_SHARE) - len(standard) * math.log(_WIDE) - squares / (2 * _WIDE**2)
        proposal = np.logaddexp(math.log(1 - _WIDE_SHARE) - squares / 2, wide) - np.log(self._scales).sum()
        target = np.logaddexp.reduce(self._at(rows, shocks)[1], axis=2) - np.square(shocks).sum(axis=0) / 2
        return shocks, np.where(np.abs(standard).max(axis=0) < _REACH, target - proposal, -np.inf)

    def _at(self, rows: Indices, shocks: Floats) -> tuple[dict[Column, Floats], Floats]:
        """The columns, and the log of the tilt times the branch's probability: (rows, candidates, branches)."""
        family, residuals, task = self._family, self._conditions.residuals, self._task
        every, branch = shocks.repeat(family.branches, axis=2), np.tile(np.arange(family.branches), shocks.shape[2])
        points = Points(every[: family.shocks], every[family.shocks :], branch[None])
        columns, log_branch = self._conditions.at_points(task.state, task.inputs[rows], points)
        moments = residuals.evaluate(task.values, residuals.prepare(columns)).reshape(residuals.count, len(rows), -1)
        logs = np.einsum("rq,qrj->rj", self._tilts.multipliers[rows], moments) + self._tilts.kl[rows, None]
        usable = np.isfinite(logs)
        if log_branch is not None:
            log_branch = log_branch.reshape(logs.shape)
            usable &= log_branch > IMPOSSIBLE
            logs = np.where(usable, logs, 0.0) + log_branch
        return columns, np.where(usable, logs, -np.inf).reshape(len(rows), -1, family.branches)

    def _adapt(self) -> int:
        """Fit the proposal to the most tilted rows and some others, and return the number of steps that they need."""
        kl, moving = self._tilts.kl, self._family.shocks
        count = max(1, min(4, _CELLS_AT_ONCE // (1024 * self._family.branches)))
        rows = np.unique(np.append(np.argsort(kl)[-count:], np.linspace(0, len(kl) - 1, count).astype(np.intp)))
        standard = np.repeat(_pilot(len(self._scales))[:, None], len(rows), axis=1)
        for attempt in range(3):
            shocks, ratios = self._propose(rows, standard)
            weights = np.exp(ratios - ratios.max(axis=1, keepdims=True))
            weights /= weights.mean(axis=1, keepdims=True)
            # A point whose ratio is w is still short of its mass by a share of about (1 - 1 / w)^steps.
            stay = 1 - 1 / np.maximum(weights, 1.0)
            steps = next((k for k in _STEPS if (weights * stay**k).mean(axis=1).max() < _TOTAL_VARIATION), None)
            if (steps is not None and steps <= 16) or attempt == 2:
                break
            self._means[moving:] = (weights * shocks[moving:]).mean(axis=(1, 2))[:, None]
            variances = (weights * np.square(shocks - self._means[:, rows, None])).mean(axis=2)
            self._scales = np.sqrt(variances.max(axis=1).clip(0.01, None))
        if steps is None:
            warn(
                SamplingWarning(
                    "The tilted density is far from normal in the base's shocks, so draws may miss part of it."
                )
            )
        return int(steps or _STEPS[-1])


@functools.cache
def _pilot(dimension: int) -> Floats:
    narrow, wide = (rule_nodes(Sobol(draws, rng=seed), dimension).shocks for seed, draws in enumerate((896, 128)))
    return np.hstack([narrow, _WIDE * wide])
