"""A block of any base, drawn one date after another.

Each node is a path through the block, with its own shocks for every date. Where the base has discrete outcomes or a
mixture's components, their sequences are summed exactly if they are few. Otherwise one more shock picks one at
each date.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tiltcore._errors import InputError
from tiltcore._types import Floats, Indices
from tiltcore.conditional.blocks import BlockFamily, redated
from tiltcore.conditional.path_store import PathStore
from tiltcore.data.sample import Sample
from tiltcore.densities.family import Family
from tiltcore.densities.nodes import MAX_BRANCHES, Points
from tiltcore.densities.state import DensityState, DirectState
from tiltcore.language.syntax import Column

# Each sequence that is summed repeats every node of the continuous shocks.
_MAX_SEQUENCES_WITH_SHOCKS = 9
_OUTCOMES_AT_ONCE = 1 << 18
# A far node of a variable modelled in logs must not round to zero or infinity, since the next date takes its log.
_POSITIVE_RANGE = (1e-300, 1e300)
_STORE = PathStore()


class BlockData(NamedTuple):
    """The rows of a block. Its later dates are prepared only at parameter values, since they inherit memories."""

    sample: Sample
    first_date: Any  # as the one-step family prepared it


class SimulatedBlockFamily(BlockFamily):
    """The joint density of several dates, whose nodes are paths of the one-step base.

    The inputs are the parameters. The row values are the known columns, and then any memory with its derivatives.
    """

    node_map = None
    simulated = True

    def __init__(self, one_step: Family, periods: int, sample: Sample, columns: Sequence[Column]) -> None:
        """`columns` are all those that the base reads in the block, and `one_step` draws all its variables."""
        super().__init__(one_step, periods)
        self.drawn = self.variables
        self.known = tuple(column for column in columns if column not in self.variables)
        self.weighted = one_step.weighted
        self.shocks = periods * one_step.shocks

        sequences = one_step.branches**periods
        continuous = one_step.shocks + one_step.extra_shocks > 0
        self._picks = sequences > (_MAX_SEQUENCES_WITH_SHOCKS if continuous else MAX_BRANCHES)
        self.jumps = one_step.jumps or self._picks
        self.extra_shocks = periods * (one_step.extra_shocks + self._picks)
        self.branches = 1 if self._picks else sequences
        if not self._picks:
            cut_off = np.isin(self._branches_by_date(np.arange(sequences)), one_step.last_branches)
            self.last_branches = tuple(np.flatnonzero(cut_off.any(axis=0)).tolist())

        # A date's density does not depend on its own outcomes, but they must be admissible until they are drawn.
        self._placeholders = {column: float(sample.columns[column][0]) for column in self.variables}

    def require_smooth(self) -> None:
        """Refuse to search over the base's parameters if branches are picked at random."""
        if self._picks and self.names:
            raise InputError(
                f"Over {self.periods} periods the base has too many sequences of discrete outcomes or components to "
                "sum, so they are drawn, and the likelihood jumps with the base's parameters. They cannot be "
                'estimated jointly. Use method="two_step", with no parameter shared with the base.'
            )

    def prepare(self, sample: Sample, memory: Floats | None = None) -> BlockData:
        return BlockData(sample, self.one_step.prepare(sample, memory))

    def resample(self, data: BlockData, taken: Sample, rows: Indices) -> BlockData:
        return BlockData(taken, self.one_step.resample(data.first_date, taken, rows))

    def at(self, values: Floats, data: BlockData) -> SimulatedBlockState | None:
        """Evaluate the one-step density at each date in turn, handing each date's memory to the next."""
        steps: list[DensityState] = []
        prepared = data.first_date
        for step in range(self.periods):
            if step:
                prepared = self.one_step.prepare(redated(data.sample, step), steps[-1].next_memory_and_derivatives())
            state = self.one_step.at(values, prepared)
            if state is None:
                return None
            steps.append(state)
        known = [data.sample.columns[column] for column in self.known]
        return SimulatedBlockState(values, steps, known)

    def draw(
        self, state: SimulatedBlockState, row_values: Floats, points: Points
    ) -> tuple[dict[Column, Floats], Floats | None]:
        """Return the variables on each path, and the paths' log weights if the base has any."""
        *outcomes, log_weights = self._paths(state, row_values, points, _fingerprint(row_values, points))
        columns = dict(zip(self.variables, outcomes, strict=True))
        if self.weighted or self.discrete or self.branches > 1:
            return columns, log_weights
        return columns, None

    def node_scores(self, state: SimulatedBlockState, row_values: Floats, points: Points) -> Floats:
        """Return the derivative of each path's log density in the parameters, (parameters, rows * nodes)."""
        if not self.names:
            return np.empty((0, len(row_values) * points.branch.shape[1]))
        key = _fingerprint(row_values, points)

        def compute() -> Floats:
            outcomes = self._paths(state, row_values, points, key)[:-1]
            with np.errstate(all="ignore"):
                return self._path_scores(state.scalar_values, row_values, outcomes, points.branch)

        return _STORE.fetch(state, ("scores", key), compute)

    def _paths(self, state: SimulatedBlockState, row_values: Floats, points: Points, key: Hashable) -> Floats:
        """Each variable and then the log weight, flattened over rows and nodes."""

        def compute() -> Floats:
            with np.errstate(all="ignore"):
                return self._simulate(state.scalar_values, row_values, points)

        return _STORE.fetch(state, ("paths", key), compute)

    def _simulate(self, values: Floats, row_values: Floats, points: Points) -> Floats:
        """Draw every path date by date. The result holds each variable and then the log weight, by path."""
        nodes = points.branch.shape[1]
        shape = (len(row_values), nodes)
        paths = np.zeros((len(self.variables) + 1, math.prod(shape)))
        paths[:-1] = np.array(list(self._placeholders.values()))[:, None]
        # These are views of `paths`, which is filled in date by date.
        columns = self._known_columns(row_values, nodes) | dict(zip(self.variables, paths[:-1], strict=True))
        memory = self._first_memory(row_values, nodes, self.one_step.memory_size)
        for step, at_date in enumerate(self._points_by_date(points, shape)):
            state = self._state(values, columns, step, memory)
            if self._picks:
                outcomes = self._pick(state, at_date)
            else:
                outcomes, log_weights = self.one_step.draw(state, state.row_values, at_date)
                if log_weights is not None:
                    paths[-1] += log_weights
            for own, column in zip(self.one_step.variables, self.variables_at(step), strict=True):
                columns[column][:] = outcomes[own]
                if column.name in self.positive:
                    columns[column].clip(*_POSITIVE_RANGE, out=columns[column])
            if memory is not None and step < self.periods - 1:
                memory = self._state(values, columns, step, memory).next_memory()
        return paths

    def _pick(self, state: DensityState, points: Points) -> dict[Column, Floats]:
        """The outcomes on each path, in the branch that its last extra shock picks."""
        from scipy.special import ndtr

        family = self.one_step
        count = len(state.row_values)
        at_once = max(1, _OUTCOMES_AT_ONCE // family.branches)
        picked = {column: np.empty(count) for column in family.variables}
        for first in range(0, count, at_once):
            part = slice(first, first + at_once)
            every = Points(
                points.shocks[:, part].repeat(family.branches, axis=2),
                points.extra[:-1, part].repeat(family.branches, axis=2),
                np.arange(family.branches)[None],
            )
            outcomes, log_weights = family.draw(state, state.row_values[part], every)
            assert log_weights is not None
            cumulative = np.exp(log_weights).reshape(-1, family.branches).cumsum(axis=1)
            branch = (cumulative < ndtr(points.extra[-1, part]) * cumulative[:, -1:]).sum(axis=1)
            positions = np.arange(len(branch)) * family.branches + branch
            for column, values in picked.items():
                values[part] = outcomes[column][positions]
        return picked

    def _path_scores(self, values: Floats, row_values: Floats, outcomes: Floats, sequences: Indices) -> Floats:
        """The derivative of each path's log density in the parameters, (parameters, paths)."""
        nodes = sequences.shape[1]
        branches = self._branches_by_date(np.broadcast_to(sequences, (len(row_values), nodes)).ravel())
        columns = self._known_columns(row_values, nodes) | dict(zip(self.variables, outcomes, strict=True))
        memory = self._first_memory(row_values, nodes, None)
        total = np.zeros((len(self.names), outcomes.shape[1]))
        for step in range(self.periods):
            state = self._state(values, columns, step, memory)
            if self._picks:
                total += state.scores(None, by_row=True).T
            else:
                # Within one component of a mixture the scores are polynomials, which quadrature integrates well.
                total += state.scores_in_branch(branches[step]).T
            if step < self.periods - 1:
                memory = state.next_memory_and_derivatives()
        return total

    def _branches_by_date(self, sequences: Indices) -> Indices:
        """The one-step branch of those sequences at each date, (periods, sequences)."""
        if self.branches == 1:
            return np.zeros((self.periods, len(sequences)), dtype=np.intp)
        return np.array(np.unravel_index(sequences, (self.one_step.branches,) * self.periods))

    def _points_by_date(self, points: Points, shape: tuple[int, int]) -> list[Points]:
        """The points of each date, in which every path is a row with one node."""

        def by_date(shocks: Floats) -> list[Floats]:
            by_path = np.broadcast_to(shocks, (len(shocks), *shape)).reshape(len(shocks), math.prod(shape), 1)
            return np.split(by_path, self.periods)

        branches = self._branches_by_date(np.broadcast_to(points.branch, shape).ravel())
        return list(map(Points, by_date(points.shocks), by_date(points.extra), branches[:, :, None]))

    def _known_columns(self, row_values: Floats, nodes: int) -> dict[Column, Floats]:
        """Repeat each row's known columns for each of its nodes."""
        return {column: np.repeat(row_values[:, k], nodes) for k, column in enumerate(self.known)}

    def _first_memory(self, row_values: Floats, nodes: int, size: int | None) -> Floats | None:
        """That many columns of what each path inherits, or all of them."""
        if not self.recursive:
            return None
        inherited = row_values[:, len(self.known) :]
        return np.repeat(inherited[:, :size].T, nodes, axis=1).T

    def _state(self, values: Floats, columns: dict[Column, Floats], step: int, memory: Floats | None) -> DensityState:
        """The one-step density on every path, at one date of the block."""
        paths = np.arange(len(columns[self.variables[0]]))
        sample = Sample(columns, pd.RangeIndex(len(paths)), paths, paths)
        try:
            prepared = self.one_step.prepare(redated(sample, step), memory)
        except InputError as error:
            raise self._undefined() from error
        state = self.one_step.at(values, prepared)
        if state is None:
            raise self._undefined()
        return state

    def _undefined(self) -> InputError:
        """Return the error for paths that leave the base's domain."""
        return InputError(
            f"The base ({self.description}) is iterated over {self.periods} periods, and some paths reach values at "
            "which it is undefined. It must accept as lags all that it can draw: model a positive variable in logs, "
            "and keep odds positive."
        )


class SimulatedBlockState(DirectState):
    """A block at parameter values. Its log density is the sum of the one-step log densities of its dates."""

    def __init__(self, values: Floats, steps: list[DensityState], known: list[Floats]) -> None:
        self._steps = steps
        self.logpdf = np.sum([step.logpdf for step in steps], axis=0)
        self.scalar_values = values
        self.memory = steps[0].memory
        inherited = steps[0].memory_and_derivatives()
        if inherited is None:
            inherited = np.empty((len(self.logpdf), 0))
        self.row_values = np.ascontiguousarray(np.column_stack([*known, inherited]))

    @cached_property
    def own_scores(self) -> Floats:
        scores: Floats = np.sum([step.scores(None, by_row=True) for step in self._steps], axis=0)
        return scores

    def next_memory(self) -> Floats | None:
        return self._steps[-1].next_memory()


def untilted_weights(weights: Floats, exponents: Floats) -> Floats:
    """The base's own weights on the nodes, (rows, nodes), from the tilted ones and the exponents of the tilt.

    A path's score has mean zero under the base, so its mean under these weights is integration error, and serves as a
    control variate. They are zero in a row whose nodes have followed the tilt too far to describe the base.
    """
    with np.errstate(all="ignore"):
        untilted = np.where(weights > 0, weights * np.exp(-exponents), 0.0)
        untilted /= untilted.sum(axis=1, keepdims=True)
        spread_well = np.square(untilted).sum(axis=1) < 2 * np.square(weights).sum(axis=1)
    return np.where(spread_well[:, None], untilted, 0.0)


def _fingerprint(row_values: Floats, points: Points) -> Hashable:
    """The rows in full, and a hash of each shock at the nodes."""
    parts = (*points.shocks, *points.extra, points.branch)
    hashes = tuple(hash(part.tobytes()) for part in parts)
    return row_values.shape, row_values.tobytes(), points.branch.shape, hashes
