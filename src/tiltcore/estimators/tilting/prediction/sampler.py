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

# The wide component of the proposal has this probability, and this many times the standard deviation.
_WIDE_PROBABILITY = 0.125
_WIDE_SCALE = 2.0
# In standard deviations of the proposal. Past this no integration rule has nodes, and the tilt is not checked.
_MAX_DISTANCE = 8.0

# A chain takes the fewest of these steps that bring it within this total variation of its target.
_CHAIN_LENGTHS = np.array([4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024])
_TOTAL_VARIATION = 1e-4
# The pilot stops adapting the proposal once chains are this short.
_SHORT_CHAIN = 16
_PILOT_ROUNDS = 3
_PILOT_NARROW_POINTS = 896
_PILOT_WIDE_POINTS = 128

_CELLS_AT_ONCE = 1 << 16
# A long block has hundreds of shocks in each cell.
_SHOCKS_AT_ONCE = 1 << 21


class Proposal(NamedTuple):
    """What a pilot run chooses. Samplers that have the same one use their random numbers alike."""

    scales: Floats  # of every shock
    extra_means: Floats  # of the shocks that do not follow the tilt
    steps: int


class TiltedSampler:
    """Draws from the tilted density of any row of a task.

    `tilts` may come from conditions that draw fewer variables, since the further shocks are not tilted. Without a
    `proposal`, a pilot run chooses one.
    """

    def __init__(
        self, conditions: ConditionalMoments, task: Task, tilts: Tilts, proposal: Proposal | None = None
    ) -> None:
        assert tilts.means is not None
        self._conditions = conditions
        self._family = conditions.family
        self._task = task
        self._tilts = tilts
        self._means = np.zeros((conditions.dimension, len(task.inputs)))  # (shocks, rows)
        n_tilted = min(self._family.shocks, tilts.means.shape[1])
        self._means[:n_tilted] = tilts.means.T[:n_tilted]
        if proposal is None:
            self._scales = np.ones(conditions.dimension)
            self._steps = self._run_pilot() if conditions.dimension else 1
        else:
            self._scales = proposal.scales
            self._means[self._family.shocks :] = proposal.extra_means[:, None]
            self._steps = proposal.steps

    @property
    def proposal(self) -> Proposal:
        """The proposal in use."""
        return Proposal(self._scales, self._means[self._family.shocks :, 0].copy(), self._steps)

    def draw(self, rows: Indices, rng: np.random.Generator) -> dict[Column, Floats]:
        """Return a draw of each variable for each entry of `rows`, which is (copies, count).

        The copies use the same random numbers.
        """
        copies, count = rows.shape
        branches = self._family.branches
        cells = min(_CELLS_AT_ONCE, _SHOCKS_AT_ONCE // max(1, len(self._scales)))
        chunk_size = max(1, cells // (copies * branches))
        chunks = []
        for first in range(0, count, chunk_size):
            chunk = rows[:, first : first + chunk_size]
            steps_at_once = max(1, chunk_size // chunk.shape[1])
            shocks = self._run_chains(chunk, rng, steps_at_once)
            columns, log_tilts = self._log_tilts(chunk.ravel(), shocks[:, :, None])
            uniforms = np.tile(rng.random(chunk.shape[1]), copies)
            chosen = np.arange(chunk.size) * branches + _choose_branches(log_tilts[:, 0], uniforms)
            chunks.append([columns[column][chosen].reshape(chunk.shape) for column in self._family.drawn])
        return dict(zip(self._family.drawn, np.concatenate(chunks, axis=2), strict=True))

    def _run_chains(self, rows: Indices, rng: np.random.Generator, steps_at_once: int) -> Floats:
        """Return the last state of a chain for each entry of the (copies, count) rows, as (shocks, entries)."""
        copies, count = rows.shape
        flat_rows = rows.ravel()
        dimension = len(self._scales)
        current = self._means[:, flat_rows]
        if not dimension:
            return current

        current_log_ratio = np.full(rows.size, -np.inf)
        for done in range(0, self._steps, steps_at_once):
            n_steps = min(steps_at_once, self._steps - done)
            normals = rng.standard_normal((dimension, count, n_steps))
            is_wide = rng.random((count, n_steps)) < _WIDE_PROBABILITY
            standardised = normals * np.where(is_wide, _WIDE_SCALE, 1.0)
            candidates, log_ratios = self._propose(flat_rows, np.tile(standardised, (1, copies, 1)))
            # Minus the log of a uniform is exponential, so this is the usual rule of acceptance.
            exponentials = np.tile(rng.standard_exponential((count, n_steps)), (copies, 1))
            for step in range(n_steps):
                accepted = log_ratios[:, step] + exponentials[:, step] > current_log_ratio
                current = np.where(accepted, candidates[:, :, step], current)
                current_log_ratio = np.where(accepted, log_ratios[:, step], current_log_ratio)
        return current

    def _propose(self, rows: Indices, standardised: Floats) -> tuple[Floats, Floats]:
        """Return the shocks at those standardised proposals, and the log of the tilted density over the proposal's.

        The proposals and the shocks are (shocks, rows, candidates), and the log ratios are (rows, candidates).
        """
        shocks = self._means[:, rows, None] + self._scales[:, None, None] * standardised
        squares = np.square(standardised).sum(axis=0)
        log_narrow = math.log(1 - _WIDE_PROBABILITY) - squares / 2
        wide_constant = math.log(_WIDE_PROBABILITY) - len(standardised) * math.log(_WIDE_SCALE)
        log_wide = wide_constant - squares / (2 * _WIDE_SCALE**2)
        log_proposal = np.logaddexp(log_narrow, log_wide) - np.log(self._scales).sum()

        _, log_tilts = self._log_tilts(rows, shocks)
        log_target = np.logaddexp.reduce(log_tilts, axis=2) - np.square(shocks).sum(axis=0) / 2
        within_reach = np.abs(standardised).max(axis=0) < _MAX_DISTANCE
        return shocks, np.where(within_reach, log_target - log_proposal, -np.inf)

    def _log_tilts(self, rows: Indices, shocks: Floats) -> tuple[dict[Column, Floats], Floats]:
        """Return the variables at those shocks, and the log of the tilt times the probability of each branch.

        `shocks` is (shocks, rows, candidates), and the logs are (rows, candidates, branches).
        """
        family = self._family
        residuals = self._conditions.residuals
        task = self._task
        repeated = shocks.repeat(family.branches, axis=2)
        branch = np.tile(np.arange(family.branches), shocks.shape[2])
        points = Points(repeated[: family.shocks], repeated[family.shocks :], branch[None])
        columns, log_branch = self._conditions.at_points(task.state, task.inputs[rows], points)

        moments = residuals.evaluate(task.values, residuals.prepare(columns)).reshape(residuals.count, len(rows), -1)
        log_tilts = np.einsum("rq,qrj->rj", self._tilts.multipliers[rows], moments) + self._tilts.kl[rows, None]
        possible = np.isfinite(log_tilts)
        if log_branch is not None:
            log_branch = log_branch.reshape(log_tilts.shape)
            possible &= log_branch > IMPOSSIBLE
            log_tilts = np.where(possible, log_tilts, 0.0) + log_branch
        return columns, np.where(possible, log_tilts, -np.inf).reshape(len(rows), -1, family.branches)

    def _run_pilot(self) -> int:
        """Fit the proposal to the most tilted rows and some others, and return the number of steps that they need."""
        rows = self._pilot_rows()
        standardised = np.repeat(_pilot_points(len(self._scales))[:, None], len(rows), axis=1)
        steps = None
        for attempt in range(1, _PILOT_ROUNDS + 1):
            shocks, log_ratios = self._propose(rows, standardised)
            weights = np.exp(log_ratios - log_ratios.max(axis=1, keepdims=True))
            weights /= weights.mean(axis=1, keepdims=True)
            steps = _steps_needed(weights)
            if attempt == _PILOT_ROUNDS or (steps is not None and steps <= _SHORT_CHAIN):
                break
            self._match_moments(rows, shocks, weights)
        if steps is not None:
            return steps
        warn(
            SamplingWarning("The tilted density is far from normal in the base's shocks, so draws may miss part of it.")
        )
        return int(_CHAIN_LENGTHS[-1])

    def _pilot_rows(self) -> Indices:
        """Return the rows with the largest divergence, and as many that are evenly spaced."""
        kl = self._tilts.kl
        cells_per_row = (_PILOT_NARROW_POINTS + _PILOT_WIDE_POINTS) * self._family.branches
        count = max(1, min(4, _CELLS_AT_ONCE // cells_per_row))
        most_tilted = np.argsort(kl)[-count:]
        evenly_spaced = np.linspace(0, len(kl) - 1, count).astype(np.intp)
        return np.unique(np.append(most_tilted, evenly_spaced))

    def _match_moments(self, rows: Indices, shocks: Floats, weights: Floats) -> None:
        """Give the proposal the means and the largest variances of the importance-weighted pilot points."""
        extra = slice(self._family.shocks, None)
        self._means[extra] = (weights * shocks[extra]).mean(axis=(1, 2))[:, None]
        variances = (weights * np.square(shocks - self._means[:, rows, None])).mean(axis=2)
        self._scales = np.sqrt(variances.max(axis=1).clip(0.01, None))


def _steps_needed(weights: Floats) -> int | None:
    """Return the shortest adequate chain, given (rows, points) importance weights of mean one, or None if none is."""
    # A point whose weight is w is still short of its mass by a fraction of about (1 - 1 / w)^steps.
    rejection = 1 - 1 / np.maximum(weights, 1.0)
    for steps in _CHAIN_LENGTHS:
        if (weights * rejection**steps).mean(axis=1).max() < _TOTAL_VARIATION:
            return int(steps)
    return None


def _choose_branches(log_masses: Floats, uniforms: Floats) -> Indices:
    """Return a branch for each row of the (rows, branches) unnormalised log masses, by inverting their sums."""
    cumulative = np.exp(log_masses - log_masses.max(axis=1, keepdims=True)).cumsum(axis=1)
    chosen: Indices = (cumulative < uniforms[:, None] * cumulative[:, -1:]).sum(axis=1)
    return chosen


@functools.cache
def _pilot_points(dimension: int) -> Floats:
    """Return fixed (shocks, points) that are spread as the standardised proposal is."""
    narrow = rule_nodes(Sobol(_PILOT_NARROW_POINTS, rng=0), dimension).shocks
    wide = rule_nodes(Sobol(_PILOT_WIDE_POINTS, rng=1), dimension).shocks
    return np.hstack([narrow, _WIDE_SCALE * wide])
