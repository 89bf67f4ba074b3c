"""Running a density that is given as a graph: along the rows of the data, or along many simulated paths.

Each memory, such as a variance, follows m(+1) = drive + persistence m, and so does its derivative in a parameter.
The drive does not depend on the memory, so on data everything but that one filter runs on whole vectors.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tiltcore._kernels.program import Program
from tiltcore._kernels.recursion import carry, run_steps
from tiltcore._types import Floats, Indices
from tiltcore.compiler.derivatives import gradient
from tiltcore.compiler.graph import Node, Term, total
from tiltcore.compiler.programs import compile_graph, empty_padded, padded, run_along
from tiltcore.evaluation.paths import Paths, Wire
from tiltcore.language.syntax import Expression

# A memory is warmed up until this share of its initial value is left.
_FORGOTTEN = 1e-8
_NO_CELLS = padded([], 1)


class Memory(NamedTuple):
    """An input `value` of the graph that starts at `initial`, and then follows drive + persistence * value."""

    value: Node
    drive: Node
    persistence: Node
    initial: Node


class _MemoryDerivative(NamedTuple):
    """The derivative of one memory in one parameter, both by position, with the recursion that it follows."""

    memory: int
    parameter: int
    recursion: Memory


class _WarmUp(NamedTuple):
    """How the memories begin on a simulated path, at the scalars with those bytes."""

    scalars: bytes
    initial: Floats  # (memories and derivatives, 1, 1)
    steps: int | None  # how long they take to forget that, or None if they never do


class Recursion:
    """A log density with memories, and the programs that evaluate it and its scores.

    In its methods, `scalars` holds the values of the parameters and then of the constants. `inputs` is a padded array
    with a row for each cell, then for each memory, and then for each derivative of a memory.

    Parameters
    ----------
    logpdf
        The log density of one row.
    parameters, constants
        The inputs that are common to all rows. Only the parameters are differentiated in.
    cells
        The input that holds each expression in the data, dated at zero.
    memories
        The inputs that a row inherits from the one before.
    """

    def __init__(
        self,
        logpdf: Node,
        parameters: Sequence[Node],
        constants: Sequence[Node],
        cells: dict[Expression, Node],
        memories: Sequence[Memory],
    ) -> None:
        self.logpdf = logpdf
        self.expressions = tuple(cells)
        self.memories = list(memories)
        self._parameters = parameters
        self._scalars = (*parameters, *constants)
        self._cells = list(cells.values())
        self._memory_derivatives = _differentiate_memories(memories, parameters)
        self._carried = [*memories, *(derivative.recursion for derivative in self._memory_derivatives)]
        self._inputs = [*self._cells, *(memory.value for memory in self._carried)]

        self._programs: dict[tuple[tuple[Node, ...], int], Program] = {}
        self._chain_rule_programs: dict[tuple[Node, ...], Program] = {}
        self._latest_warm_up: _WarmUp | None = None

    @cached_property
    def scores(self) -> tuple[Node, ...]:
        """The derivative of `logpdf` in each parameter, directly and through the memories."""
        return tuple(self._total_derivatives([(self.logpdf, 1.0)]))

    @cached_property
    def current(self) -> tuple[Node, ...]:
        """The value of each memory, and then of each derivative."""
        return tuple(memory.value for memory in self._carried)

    @cached_property
    def following(self) -> tuple[Node, ...]:
        """The next value of each memory, and then of each derivative."""
        return tuple(map(_next_value, self._carried))

    def _total_derivatives(self, weighted: list[tuple[Node, Term]]) -> list[Node]:
        """Return the derivative of a weighted sum of nodes in each parameter, including that through the memories."""
        n_parameters = len(self._parameters)
        partials = gradient(weighted, [*self._parameters, *(memory.value for memory in self.memories)])
        in_memories = partials[n_parameters:]
        terms = [[direct] for direct in partials[:n_parameters]]
        for derivative in self._memory_derivatives:
            terms[derivative.parameter].append(in_memories[derivative.memory] * derivative.recursion.value)
        return [total(own) for own in terms]

    # Along the rows of the data.

    def filtered(self, scalars: Floats, cells: Floats, edges: Indices, given: Floats | None) -> Floats:
        """Return the inputs: the padded cells, with the memories and their derivatives below them.

        The filter starts afresh at each of the `edges` of a stretch without gaps, the last of which is the number of
        rows. It is not run if the memories are `given`, (rows, memories). Derivatives that are not given are zero.
        """
        if not self.memories:
            return cells
        n_rows = edges[-1]
        n_cells = len(cells)
        inputs = empty_padded(len(self._inputs), n_rows)
        inputs[:n_cells] = cells
        carried = inputs[n_cells:]
        carried[:, n_rows:] = 1.0
        if given is not None:
            n_given = given.shape[1]
            carried[:n_given, :n_rows] = given.T
            carried[:n_given, n_rows:] = given[-1, :, None]
            carried[n_given:] = 0.0
            return inputs

        initial, persistence = self._initial_and_persistence(scalars)
        # The memories come first, because the drives of their derivatives depend on them.
        n_done = 0
        for program in self._drive_programs:
            own = slice(n_done, n_done + program.outputs)
            drive = np.empty((program.outputs, inputs.shape[1]))
            program.evaluate(scalars, inputs[: n_cells + n_done], drive, 1)
            carry(drive, persistence[own], initial[own], edges, carried[own])
            n_done += program.outputs
        return inputs

    def evaluate(self, nodes: tuple[Node, ...], scalars: Floats, inputs: Floats, n_rows: int) -> Floats:
        """Return the nodes, (nodes, rows). `inputs` may omit the memories' derivatives if the nodes do not use them."""
        key = (nodes, len(inputs))
        if key not in self._programs:
            self._programs[key] = compile_graph(nodes, self._scalars, self._inputs[: len(inputs)])
        return run_along(self._programs[key], scalars, inputs, n_rows)

    def chain_rule(self, nodes: tuple[Node, ...], weights: Floats, scalars: Floats, inputs: Floats) -> Floats:
        """Turn each row's derivatives in the nodes, (nodes, rows), into those in the parameters, (parameters, rows)."""
        if nodes not in self._chain_rule_programs:
            weight_inputs = [Node() for _ in nodes]
            outputs = self._total_derivatives(list(zip(nodes, weight_inputs, strict=True)))
            self._chain_rule_programs[nodes] = compile_graph(outputs, self._scalars, [*self._inputs, *weight_inputs])
        n_rows = weights.shape[1]
        cells = np.vstack([inputs, padded(weights, n_rows)])
        return run_along(self._chain_rule_programs[nodes], scalars, cells, n_rows)

    def _initial_and_persistence(self, scalars: Floats) -> Floats:
        """Return the initial values and the persistences, (2, memories and derivatives)."""
        values = run_along(self._initial_and_persistence_program, scalars, _NO_CELLS, 1)
        return np.ascontiguousarray(values.reshape(2, -1))

    @cached_property
    def _initial_and_persistence_program(self) -> Program:
        initial = [memory.initial for memory in self._carried]
        persistence = [memory.persistence for memory in self._carried]
        return compile_graph([*initial, *persistence], self._scalars, [])

    @cached_property
    def _drive_programs(self) -> tuple[Program, Program]:
        """The programs for the drives of the memories, and for those of their derivatives."""
        of_memories = [memory.drive for memory in self.memories]
        of_derivatives = [derivative.recursion.drive for derivative in self._memory_derivatives]
        cells_and_memories = self._inputs[: len(self._cells) + len(self.memories)]
        return (
            compile_graph(of_memories, self._scalars, self._cells),
            compile_graph(of_derivatives, self._scalars, cells_and_memories),
        )

    # Along simulated paths.

    def mean_scores(self, scalars: Floats, paths: Paths) -> Floats:
        """Return the mean score over the kept steps of each path, (parameters, paths)."""
        n_carried = len(self._carried)
        storage = paths.blank(2 * n_carried + len(self._parameters))
        # Each memory has a ring of two rows, which take turns to hold its present value and its next one.
        rings = storage[: 2 * n_carried].reshape(n_carried, 2, storage.shape[1])
        totals = storage[2 * n_carried :]
        inputs = [*paths.wires(self.expressions), *[(ring, 0) for ring in rings]]
        outputs = [(ring, 1) for ring in rings]

        if n_carried:
            warm_up = self._warm_up(scalars)
            rings[:] = warm_up.initial
            first_step = paths.start
            if warm_up.steps is not None:
                first_step = max(first_step, paths.kept - warm_up.steps)
            run_steps(self._warm_up_program, scalars, [*inputs, *outputs], first_step, paths.kept)

        totals[:] = 0.0
        sums: list[Wire] = [(row, 0) for row in totals[:, None]]
        run_steps(self._summing_program, scalars, [*inputs, *sums, *outputs, *sums], paths.kept, paths.steps)
        return totals[:, : paths.width] * (self._score_factors / (paths.steps - paths.kept))

    def _warm_up(self, scalars: Floats) -> _WarmUp:
        """Return how the memories begin. A search changes the paths but not the scalars, so the last answer is kept."""
        latest = self._latest_warm_up
        if latest is not None and latest.scalars == scalars.tobytes():
            return latest
        initial, persistence = self._initial_and_persistence(scalars)
        slowest = float(np.abs(persistence).max())
        steps = None
        if slowest < 1:
            steps = math.ceil(math.log(_FORGOTTEN) / math.log(max(slowest, 0.1)))
        latest = _WarmUp(scalars.tobytes(), initial[:, None, None], steps)
        self._latest_warm_up = latest
        return latest

    @cached_property
    def _warm_up_program(self) -> Program:
        return compile_graph(self.following, self._scalars, self._inputs)

    @cached_property
    def _summing_program(self) -> Program:
        """The program that advances the memories, and adds each score to a running sum."""
        sums = [Node() for _ in self._parameters]
        next_sums = [running + score.bare() for running, score in zip(sums, self.scores, strict=True)]
        return compile_graph([*self.following, *next_sums], self._scalars, [*self._inputs, *sums])

    @cached_property
    def _score_factors(self) -> Floats:
        """The number that multiplies each score, (parameters, 1). It is applied once, to the sum."""
        return np.array([[score.factor] for score in self.scores])


def _next_value(memory: Memory) -> Node:
    return memory.drive + memory.persistence * memory.value


def _differentiate_memories(memories: Sequence[Memory], parameters: Sequence[Node]) -> list[_MemoryDerivative]:
    """Return the derivatives of the memories in the parameters, leaving out those that are always zero.

    The derivative d of a memory m follows d(+1) = ∂(drive + persistence m)/∂θ + persistence d, with m held fixed.
    """
    derivatives = []
    for position, memory in enumerate(memories):
        drives = gradient([(_next_value(memory), 1.0)], parameters)
        initials = gradient([(memory.initial, 1.0)], parameters)
        for parameter, (drive, initial) in enumerate(zip(drives, initials, strict=True)):
            # Only the number zero has a factor of zero.
            if drive.factor or initial.factor:
                recursion = Memory(Node(), drive, memory.persistence, initial)
                derivatives.append(_MemoryDerivative(position, parameter, recursion))
    return derivatives
