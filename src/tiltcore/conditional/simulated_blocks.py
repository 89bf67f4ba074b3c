"""A block of any base, drawn one date after another.

Each node is a path through the block. It has its own shocks for every date, and one more for every date at which a
discrete outcome or a mixture's component is picked.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tiltcore._errors import InputError
from tiltcore._types import Floats, Indices
from tiltcore.conditional.blocks import BlockFamily, redated
from tiltcore.densities.interface import DensityState, DirectState, Family, Points
from tiltcore.model.sample import Sample
from tiltcore.model.syntax import Column

# A search asks for the same paths at every value of the structural parameters, so a state keeps this many numbers.
_MAX_KEPT_VALUES = 1 << 24


class BlockData(NamedTuple):
    sample: Sample
    first_date: Any  # as the one-step family prepared it


class Paths(NamedTuple):
    """Every variable of the block and every known column, flattened over rows and nodes."""

    columns: dict[Column, Floats]
    log_weights: Floats


class SimulatedBlockFamily(BlockFamily):
    """The inputs are the parameters. The row values are the known columns, and then any memory with its slopes."""

    node_map = None
    simulated = True

    def __init__(self, one_step: Family, periods: int, sample: Sample, columns: Sequence[Column]) -> None:
        """`columns` are all those that the base reads in the block, and `one_step` draws all its variables."""
        super().__init__(one_step, periods)
        self.drawn = self.variables
        self.known = tuple(column for column in columns if column not in self.variables)
        self.weighted = one_step.weighted
        self.jumps = one_step.jumps or one_step.branches > 1
        self.shocks = periods * one_step.shocks
        self.extra_shocks = periods * (one_step.extra_shocks + (one_step.branches > 1))
        # A date's density does not depend on its own outcomes, but they must be admissible until they are drawn.
        self._placeholders = {column: float(sample.columns[column][0]) for column in self.variables}

    def prepare(self, sample: Sample, memory: Floats | None = None) -> BlockData:
        return BlockData(sample, self.one_step.prepare(sample, memory))

    def resample(self, data: BlockData, taken: Sample, rows: Indices) -> BlockData:
        return BlockData(taken, self.one_step.resample(data.first_date, taken, rows))

    def at(self, values: Floats, data: BlockData) -> SimulatedBlockState | None:
        steps: list[DensityState] = []
        prepared = data.first_date
        for step in range(self.periods):
            if step:
                prepared = self.one_step.prepare(redated(data.sample, step), steps[-1].next_memory_and_slopes())
            state = self.one_step.at(values, prepared)
            if state is None:
                return None
            steps.append(state)
        known = [data.sample.columns[column] for column in self.known]
        return SimulatedBlockState(values, steps, known)

    def draw(
        self, state: SimulatedBlockState, row_values: Floats, points: Points
    ) -> tuple[dict[Column, Floats], Floats | None]:
        paths = self._paths(state, row_values, points)
        columns = {column: paths.columns[column] for column in self.variables}
        return columns, paths.log_weights if self.weighted or self.discrete else None

    def node_scores(self, state: SimulatedBlockState, row_values: Floats, points: Points) -> Floats:
        columns = self._paths(state, row_values, points).columns
        memory = self._first_memory(row_values, points)
        total = np.zeros((len(row_values) * points.branch.shape[1], len(self.names)))
        for step in range(self.periods):
            at_nodes = self._state(state.scalar_values, columns, step, memory)
            total += at_nodes.scores(None, by_row=True)
            memory = at_nodes.next_memory_and_slopes()
        return total.T

    def _paths(self, state: SimulatedBlockState, row_values: Floats, points: Points) -> Paths:
        key = hash((row_values.tobytes(), points.shocks.tobytes(), points.extra.tobytes(), points.branch.shape))
        if key in state.kept_paths:
            return state.kept_paths[key]
        with np.errstate(all="ignore"):
            paths = self._simulate(state.scalar_values, row_values, points)
        size = len(paths.log_weights) * len(paths.columns)
        if state.kept_values + size <= _MAX_KEPT_VALUES:
            state.kept_paths[key] = paths
            state.kept_values += size
        return paths

    def _simulate(self, values: Floats, row_values: Floats, points: Points) -> Paths:
        shape = (len(row_values), points.branch.shape[1])
        count = math.prod(shape)
        columns = {column: np.repeat(row_values[:, k], shape[1]) for k, column in enumerate(self.known)}
        columns |= {column: np.full(count, value) for column, value in self._placeholders.items()}
        memory = self._first_memory(row_values, points)
        if memory is not None:
            memory = memory[:, : self.one_step.memory_size]
        log_weights = np.zeros(count)
        shocks = zip(self._by_date(points.shocks, shape), self._by_date(points.extra, shape), strict=True)
        for step, (moving, extra) in enumerate(shocks):
            outcomes, log_weight = self._draw_date(self._state(values, columns, step, memory), moving, extra)
            columns.update(zip(self.variables_at(step), outcomes, strict=True))
            log_weights += log_weight
            if memory is not None and step < self.periods - 1:
                memory = self._state(values, columns, step, memory).next_memory()
        return Paths(columns, log_weights)

    def _draw_date(self, state: DensityState, shocks: Floats, extra: Floats) -> tuple[list[Floats], Floats | float]:
        """One outcome of each variable on each path, and the log weight that its shocks carry."""
        from scipy.special import ndtr

        family = self.one_step
        branches = np.arange(family.branches)[None]
        points = Points(
            shocks[:, :, None].repeat(family.branches, axis=2),
            extra[: family.extra_shocks, :, None].repeat(family.branches, axis=2),
            branches,
        )
        outcomes, log_weights = family.draw(state, state.row_values, points)
        if family.branches == 1:
            return [outcomes[column] for column in family.variables], 0.0 if log_weights is None else log_weights
        assert log_weights is not None
        cumulative = np.exp(log_weights).reshape(-1, family.branches).cumsum(axis=1)
        branch = (cumulative < ndtr(extra[-1])[:, None] * cumulative[:, -1:]).sum(axis=1)
        picked = np.arange(len(branch)) * family.branches + branch
        return [outcomes[column][picked] for column in family.variables], 0.0

    def _by_date(self, shocks: Floats, shape: tuple[int, int]) -> Iterator[Floats]:
        """The shocks of each date in turn, (shocks, paths)."""
        flat = np.broadcast_to(shocks, (len(shocks), *shape)).reshape(len(shocks), math.prod(shape))
        return iter(np.split(flat, self.periods))

    def _first_memory(self, row_values: Floats, points: Points) -> Floats | None:
        if not self.recursive:
            return None
        return np.repeat(row_values[:, len(self.known) :], points.branch.shape[1], axis=0)

    def _state(self, values: Floats, columns: dict[Column, Floats], step: int, memory: Floats | None) -> DensityState:
        """The one-step density on every path, at one date of the block."""
        paths = np.arange(len(columns[self.variables[0]]))
        sample = Sample(columns, pd.RangeIndex(len(paths)), paths, paths)
        state = self.one_step.at(values, self.one_step.prepare(redated(sample, step), memory))
        if state is None:
            raise InputError(f"After {step} periods, a path of the base reaches values at which it is not a density.")
        return state


class SimulatedBlockState(DirectState):
    def __init__(self, values: Floats, steps: list[DensityState], known: list[Floats]) -> None:
        self._steps = steps
        self.logpdf = np.sum([step.logpdf for step in steps], axis=0)
        self.scalar_values = values
        self.memory = steps[0].memory
        inherited = steps[0].memory_and_slopes()
        if inherited is None:
            inherited = np.empty((len(self.logpdf), 0))
        self.row_values = np.ascontiguousarray(np.column_stack([*known, inherited]))
        self.kept_paths: dict[int, Paths] = {}
        self.kept_values = 0

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "kept_paths": {}, "kept_values": 0}

    @cached_property
    def own_scores(self) -> Floats:
        scores: Floats = np.sum([step.scores(None, by_row=True) for step in self._steps], axis=0)
        return scores

    def next_memory(self) -> Floats | None:
        return self._steps[-1].next_memory()
