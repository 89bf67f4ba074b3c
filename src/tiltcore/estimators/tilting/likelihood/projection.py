"""Projecting rows: fused in the kernel for equations, and in chunks of rows for Python functions.

With w the tilted weights, a = Var(m)^-1 m(x) and a share `keep` of the KL left in the objective, a row's
score is the derivative of log f(x) + mu'm(x), less the sum over nodes of w (a + (keep + a'm) mu)' dm, and
of w (keep + a'm) times the derivative of the node's log weight.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tiltcore._kernels import tilted_rows
from tiltcore._kernels.program import Program
from tiltcore._types import Floats, Indices
from tiltcore.compiler.programs import compile_program
from tiltcore.conditional.conditions import ConditionalMoments
from tiltcore.conditional.grid import Grid
from tiltcore.conditional.simulated_blocks import untilted_weights
from tiltcore.densities.nodes import IMPOSSIBLE, NodeMap, Points
from tiltcore.densities.state import DensityState
from tiltcore.language import syntax
from tiltcore.language.syntax import Call, Column, Expression, Input, Leaf, Parameter, add, multiply
from tiltcore.runtime.threads import thread_count

CELLS_AT_ONCE = 1 << 15
_KEEP, _WEIGHT = Input("keep"), Input("weight")


class Adaptation(NamedTuple):
    """Where an adapted rule put its nodes, along the directions that the equations see."""

    centres: Floats  # (rows, directions)
    multipliers: Floats  # from which to solve on those nodes, in the coordinates of the solver
    spreads: Floats | None = None  # roots of the nodes' covariances, (rows, directions, directions)

    def take(self, rows: slice) -> Adaptation:
        return Adaptation(
            self.centres[rows], self.multipliers[rows], None if self.spreads is None else self.spreads[rows]
        )

    @classmethod
    def joined(cls, parts: list[Adaptation]) -> Adaptation:
        spreads = [part.spreads for part in parts if part.spreads is not None]
        return cls(
            np.concatenate([part.centres for part in parts]),
            np.concatenate([part.multipliers for part in parts]),
            np.concatenate(spreads) if spreads else None,
        )


class Layout(NamedTuple):
    """Where the nodes of each projection lay, and the degree of any interpolation. Held, it makes all smooth."""

    centres: Floats
    degree: int = 0
    adaptation: Adaptation | None = None


class Task(NamedTuple):
    """Rows to project. The slopes are wanted unless `keep` is None, and only they depend on `observed`."""

    values: Floats
    state: DensityState
    inputs: Floats
    observed: Floats  # (q, rows)
    keep: float | None = None
    held: Layout | None = None
    audited: bool = False
    base_slopes: bool = True  # if not, a projector may leave them out


@dataclass
class Tilts:
    """Every row's projection. The slopes are the node sums above: in the free parameters, then the base's inputs."""

    layout: Layout
    multipliers: Floats
    kl: Floats
    ess: Floats
    status: NDArray[np.int8]
    edge_share: Floats | None = None
    means: Floats | None = None  # of the shocks
    slopes: Floats | None = None


class Settled(NamedTuple):
    """Some rows whose tilts are found, with their nodes."""

    rows: Indices
    points: Points
    columns: dict[Column, Floats]  # flattened over rows and nodes
    weights: Floats  # (rows, nodes)
    response: Floats


class Projector:
    def __init__(self, conditions: ConditionalMoments, grid: Grid, threads: int | None) -> None:
        self.conditions, self.grid, self._threads = conditions, grid, threads
        self._signs = conditions.residuals.inequality.view(np.uint8)

    @property
    def node_count(self) -> int:
        """How many nodes `project` uses in each row."""
        return int(self.grid.count)

    def project(self, task: Task) -> Tilts:
        """Calls the residuals on a few rows' nodes at a time, and the kernel between calls."""
        tilts, rows = self._start(task)
        for chunk in self._settle(task, tilts, rows):
            if task.keep is not None:
                slopes = self._slopes(task, task.keep, chunk, tilts.multipliers[chunk.rows])
                if tilts.slopes is None:
                    tilts.slopes = np.zeros((len(task.inputs), slopes.shape[1]))
                tilts.slopes[chunk.rows] = slopes
        return tilts

    def nodes(self, task: Task) -> tuple[Tilts, Iterator[Settled]]:
        """The weighted nodes of every row that has a tilt. The tilts are complete once those have been read."""
        tilts, rows = self._start(task)
        return tilts, self._settle(task, tilts, rows)

    def _start(self, task: Task) -> tuple[Tilts, tilted_rows.Rows]:
        (q, n), held, grid = task.observed.shape, task.held, self.grid
        # The linearised tilt takes the shocks to be normal.
        first = tilted_rows.PAST_LINEAR * self.conditions.family.weighted
        rounds = np.full(n, first if held is None else tilted_rows.FROZEN, dtype=np.int8)
        centres = np.zeros((n, grid.width)) if held is None else held.centres
        results = np.empty((n, q)), np.empty(n), np.empty(n), np.empty(n, dtype=np.int8)
        edge, means = (np.zeros(n), np.zeros((n, grid.width))) if task.audited else (None, None)
        threads = thread_count(self._threads, n * q * grid.count)
        rows = tilted_rows.Rows(
            grid.kernel, self._signs, task.observed, centres, rounds, *results, edge, means, threads
        )
        return Tilts(Layout(centres), *results, edge, means), rows

    def _settle(self, task: Task, tilts: Tilts, rows: tilted_rows.Rows) -> Iterator[Settled]:
        residuals, count, (n, q) = self.conditions.residuals, self.grid.count, tilts.multipliers.shape
        waiting, most = np.arange(n), max(1, CELLS_AT_ONCE // count)
        while len(waiting):
            which = waiting[:most]
            points = self.grid.points(tilts.layout.centres[which])
            columns, log_branch = self.conditions.at_points(task.state, task.inputs[which], points)
            moments = residuals.evaluate(task.values, residuals.prepare(columns))
            if log_branch is not None:
                moments = np.vstack([np.where(log_branch < IMPOSSIBLE, 0.0, moments), log_branch])
            weights, response = np.zeros((len(which), count)), np.zeros((len(which), q))
            rows.run_round(which, np.ascontiguousarray(moments).reshape(-1, len(which), count), weights, response)
            waiting = np.concatenate([which[tilts.status[which] == tilted_rows.UNSETTLED], waiting[most:]])
            done = tilts.status[which] == 0
            if done.all():
                yield Settled(which, points, columns, weights, response)
            elif done.any():
                columns = {column: x.reshape(len(which), count)[done].ravel() for column, x in columns.items()}
                points = points._replace(shocks=points.shocks[:, done])
                yield Settled(which[done], points, columns, weights[done], response[done])

    def _slopes(self, task: Task, keep: float, chunk: Settled, multipliers: Floats) -> Floats:
        """The part in the base differentiates its density, not its draws."""
        conditions, shape, q = self.conditions, chunk.weights.shape, multipliers.shape[1]
        derivatives = conditions.residuals.differentiate(task.values, conditions.residuals.prepare(chunk.columns))
        scores = np.empty((0, chunk.weights.size))
        if task.base_slopes:
            row_values = conditions.row_values(task.inputs[chunk.rows])
            scores = conditions.family.node_scores(task.state, row_values, chunk.points)
        if self.grid.branching:
            possible = chunk.weights.ravel() > np.exp(IMPOSSIBLE)
            derivatives, scores = np.where(possible, derivatives, 0.0), np.where(possible, scores, 0.0)
        derivatives = derivatives.reshape(-1, q, *shape)
        emphasis = chunk.weights * (keep + np.einsum("rq,qrj->rj", chunk.response, derivatives[0]))
        loads = chunk.response.T[:, :, None] * chunk.weights + multipliers.T[:, :, None] * emphasis
        of_parameters = np.einsum("qrj,kqrj->rk", loads, derivatives[1:])
        if conditions.family.simulated and len(scores):
            emphasis -= keep * untilted_weights(chunk.weights, np.einsum("rq,qrj->rj", multipliers, derivatives[0]))
        return np.hstack([of_parameters, np.einsum("rj,krj->rk", emphasis, scores.reshape(len(scores), *shape))])


class FusedProjector(Projector):
    """Draws, moments and Newton steps for one row at a time, in cache."""

    def __init__(self, conditions: ConditionalMoments, grid: Grid, threads: int | None) -> None:
        super().__init__(conditions, grid, threads)
        node_map, expressions = conditions.family.node_map, conditions.residuals.expressions
        assert node_map is not None
        assert expressions is not None
        self._node_map: NodeMap = node_map
        centre = syntax.inputs("centre", grid.width)
        self._moved: dict[Leaf, Expression] = {e: add(e, c) for e, c in zip(node_map.shocks, centre, strict=False)}
        outcomes: dict[Leaf, Expression] = {
            column: syntax.substitute(outcome, self._moved) for column, outcome in node_map.outcomes.items()
        }
        self._moments = tuple(syntax.substitute(expression, outcomes) for expression in expressions)
        self._log_weight = node_map.log_weight and syntax.substitute(node_map.log_weight, self._moved)
        self._compile = functools.partial(
            compile_program,
            scalars=(*map(Parameter, conditions.residuals.parameters.names), *node_map.scalars, _KEEP),
            nodes=(*(node_map.shocks or [Input("shock")]), *node_map.tables),
            positive=tuple(column for column in conditions.given if column.name in conditions.family.positive),
        )
        self._rows = (*node_map.rows, *conditions.given, *centre)
        log_branch = [] if self._log_weight is None else [self._log_weight]
        self._moment_program = self._compile((*self._moments, *log_branch), rows=self._rows)

    def project(self, task: Task) -> Tilts:
        tilts, rows = self._start(task)
        scalars = np.concatenate([task.values, task.state.scalar_values, [task.keep or 0.0]])
        gradient = None if task.keep is None else self._gradient_program
        if gradient is not None:
            tilts.slopes = np.zeros((len(task.inputs), gradient.sums))
        nodes = self.grid.node_inputs(task.state)
        rows.run_fused(self._moment_program, gradient, scalars, nodes, task.inputs, tilts.slopes)
        return tilts

    @functools.cached_property
    def _gradient_program(self) -> Program:
        node_map, q = self._node_map, len(self._moments)
        mu, response, moments = (syntax.inputs(kind, q) for kind in ("multiplier", "response", "moment"))
        emphasis = Call("hold", (add(_KEEP, *map(multiply, response, moments)),))
        loads = [
            Call("hold", (multiply(_WEIGHT, add(a, multiply(multiplier, emphasis))),))
            for a, multiplier in zip(response, mu, strict=True)
        ]
        pairs = list(zip(loads, self._moments, strict=True))
        weighted = Call("hold", (multiply(_WEIGHT, emphasis),))
        if self._log_weight is not None:
            pairs.append((weighted, self._log_weight))

        def along_draws(leaf: Leaf) -> Expression:
            return add(*(multiply(load, syntax.derivative(term, leaf)) for load, term in pairs))

        sums = [along_draws(Parameter(name)) for name in self.conditions.residuals.parameters.free_names]
        if self.conditions.jumps:
            sums += [multiply(weighted, syntax.substitute(score, self._moved)) for score in node_map.scores]
        else:
            sums += map(along_draws, (*node_map.row_inputs, *node_map.scalar_inputs))
        return self._compile(sums=tuple(sums), rows=(*self._rows, *mu, *response), cells=(_WEIGHT, *moments))


def projector_for(conditions: ConditionalMoments, grid: Grid, threads: int | None) -> Projector:
    compiled = conditions.residuals.expressions is not None and conditions.family.node_map is not None
    return (FusedProjector if compiled else Projector)(conditions, grid, threads)
