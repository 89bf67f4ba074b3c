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
    value: Node  # an input
    drive: Node
    persistence: Node
    initial: Node


class WarmUp(NamedTuple):
    scalars: bytes
    initial: Floats  # (memories and slopes, 1, 1)
    steps: int | None  # None if the memories never forget


class Recursion:
    """Scalars are the parameters and then other constants. `cells` are the data, as expressions dated at zero."""

    def __init__(
        self,
        logpdf: Node,
        parameters: Sequence[Node],
        constants: Sequence[Node],
        cells: dict[Expression, Node],
        memories: Sequence[Memory],
    ) -> None:
        self.logpdf, self.expressions, self.memories = logpdf, tuple(cells), list(memories)
        self._parameters, self._scalars, self._cells = parameters, (*parameters, *constants), list(cells.values())
        self._slopes: list[Memory] = []
        self._links: list[tuple[int, int]] = []  # the memory and the parameter of each slope
        for m, memory in enumerate(memories):
            following = gradient([(memory.drive + memory.persistence * memory.value, 1.0)], parameters)
            for k, pair in enumerate(zip(following, gradient([(memory.initial, 1.0)], parameters), strict=True)):
                if any(part.factor for part in pair):
                    self._slopes.append(Memory(Node(), pair[0], memory.persistence, pair[1]))
                    self._links.append((m, k))
        self._carried = [*memories, *self._slopes]
        self._inputs = [*self._cells, *(each.value for each in self._carried)]
        self._programs: dict[tuple[tuple[Node, ...], int], Program] = {}
        self._pull_backs: dict[tuple[Node, ...], Program] = {}
        self._latest_warm_up: WarmUp | None = None

    def filtered(self, scalars: Floats, cells: Floats, edges: Indices, given: Floats | None) -> Floats:
        """The padded cells with the memories and their slopes below them. Given memories may lack their slopes."""
        if not self.memories:
            return cells
        work, rows = empty_padded(len(self._inputs), edges[-1]), len(cells)
        work[:rows], work[rows:, edges[-1] :] = cells, 1.0
        if given is not None:
            supplied = rows + given.shape[1]
            work[rows:supplied, : edges[-1]] = given.T
            work[rows:supplied, edges[-1] :] = given[-1, :, None]
            work[supplied:] = 0.0
            return work
        initial, persistence = self._openings(scalars)
        for program in self._drives:
            own = slice(rows - len(cells), rows - len(cells) + program.outputs)
            drive = np.empty((program.outputs, work.shape[1]))
            program.evaluate(scalars, work[:rows], drive, 1)
            carry(drive, persistence[own], initial[own], edges, work[rows : rows + program.outputs])
            rows += program.outputs
        return work

    def evaluate(self, nodes: tuple[Node, ...], scalars: Floats, work: Floats, length: int) -> Floats:
        """`work` may stop short of the memories' slopes, if the nodes do not need them."""
        key = (nodes, len(work))
        if key not in self._programs:
            self._programs[key] = compile_graph(nodes, self._scalars, self._inputs[: len(work)])
        return run_along(self._programs[key], scalars, work, length)

    def pull_back(self, nodes: tuple[Node, ...], weights: Floats, scalars: Floats, work: Floats) -> Floats:
        """Each row's derivative of the nodes times `weights`, which is (nodes, rows): (parameters, rows)."""
        if nodes not in self._pull_backs:
            seeds = [Node() for _ in nodes]
            outputs = self._derivatives(list(zip(nodes, seeds, strict=True)))
            self._pull_backs[nodes] = compile_graph(outputs, self._scalars, [*self._inputs, *seeds])
        cells = np.vstack([work, padded(weights, weights.shape[1])])
        return run_along(self._pull_backs[nodes], scalars, cells, weights.shape[1])

    @cached_property
    def scores(self) -> tuple[Node, ...]:
        return tuple(self._derivatives([(self.logpdf, 1.0)]))

    @cached_property
    def current(self) -> tuple[Node, ...]:
        """The value of each memory, and then of each slope."""
        return tuple(each.value for each in self._carried)

    @cached_property
    def following(self) -> tuple[Node, ...]:
        """The next value of each memory, and then of each slope."""
        return tuple(each.drive + each.persistence * each.value for each in self._carried)

    def mean_scores(self, scalars: Floats, paths: Paths) -> Floats:
        """(parameters, paths)"""
        carried = len(self._carried)
        block = paths.blank(2 * carried + len(self._parameters))
        rings, totals = block[: 2 * carried].reshape(carried, 2, block.shape[1]), block[2 * carried :]
        inputs, outputs = [*paths.wires(self.expressions), *[(r, 0) for r in rings]], [(r, 1) for r in rings]
        if carried:
            _, rings[:], needed = self._warm_up(scalars)
            first = paths.start if needed is None else max(paths.start, paths.kept - needed)
            run_steps(self._stepping, scalars, [*inputs, *outputs], first, paths.kept)
        totals[:] = 0.0
        sums: list[Wire] = [(row, 0) for row in totals[:, None]]
        run_steps(self._summing, scalars, [*inputs, *sums, *outputs, *sums], paths.kept, paths.steps)
        return totals[:, : paths.width] * (self._factors / (paths.steps - paths.kept))

    def _warm_up(self, scalars: Floats) -> WarmUp:
        """A search changes the paths but not the scalars, so the last answer is kept."""
        latest = self._latest_warm_up
        if latest is None or latest.scalars != scalars.tobytes():
            initial, persistence = self._openings(scalars)
            slowest = float(np.abs(persistence).max())
            steps = math.ceil(math.log(_FORGOTTEN) / math.log(max(slowest, 0.1))) if slowest < 1 else None
            latest = self._latest_warm_up = WarmUp(scalars.tobytes(), initial[:, None, None], steps)
        return latest

    def _derivatives(self, seeds: list[tuple[Node, Term]]) -> list[Node]:
        count = len(self._parameters)
        direct = gradient(seeds, [*self._parameters, *(memory.value for memory in self.memories)])
        through: list[list[Node]] = [[] for _ in range(count)]
        for (m, k), slope in zip(self._links, self._slopes, strict=True):
            through[k].append(direct[count + m] * slope.value)
        return [total([own, *terms]) for own, terms in zip(direct, through, strict=False)]

    def _openings(self, scalars: Floats) -> Floats:
        """The initial values, then the persistences."""
        return np.ascontiguousarray(run_along(self._opening, scalars, _NO_CELLS, 1).reshape(2, -1))

    @cached_property
    def _opening(self) -> Program:
        nodes = [*(each.initial for each in self._carried), *(each.persistence for each in self._carried)]
        return compile_graph(nodes, self._scalars, [])

    @cached_property
    def _drives(self) -> tuple[Program, Program]:
        known = self._inputs[: len(self._cells) + len(self.memories)]
        return (
            compile_graph([each.drive for each in self.memories], self._scalars, self._cells),
            compile_graph([each.drive for each in self._slopes], self._scalars, known),
        )

    @cached_property
    def _factors(self) -> Floats:
        return np.array([[score.factor] for score in self.scores])

    @cached_property
    def _stepping(self) -> Program:
        return compile_graph(self.following, self._scalars, self._inputs)

    @cached_property
    def _summing(self) -> Program:
        sums = [Node() for _ in self._parameters]
        added = [own + score.bare() for own, score in zip(sums, self.scores, strict=True)]
        return compile_graph([*self.following, *added], self._scalars, [*self._inputs, *sums])
