"""Projecting each row's base density onto the conditions, on a grid of nodes for all the base's shocks.

A row adds log f(x) + μ'm(x) + κ KL to the objective, where κ is one for the likelihood and less under a KL penalty.
With w the tilted weights of the nodes and a = Var(m)^-1 m(x), its score is

    ∂ log f(x) + μ'∂m(x) - Σ w [(a + (κ + a'm) μ)' ∂m + (κ + a'm) ∂ log weight].

The sums over the nodes are called the score sums, and κ + a'm is a node's emphasis.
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
_KL_SHARE = Input("KL share")
_WEIGHT = Input("weight")


class Adaptation(NamedTuple):
    """Where an adapted rule put its nodes, along the directions that the equations see."""

    centres: Floats  # (rows, directions)
    multipliers: Floats  # from which to solve on those nodes, in the coordinates of the solver
    spreads: Floats | None = None  # Cholesky factors of the nodes' covariances, (rows, directions, directions)

    def take(self, rows: slice) -> Adaptation:
        spreads = None if self.spreads is None else self.spreads[rows]
        return Adaptation(self.centres[rows], self.multipliers[rows], spreads)

    @classmethod
    def joined(cls, parts: list[Adaptation]) -> Adaptation:
        """The adaptation of successive chunks of rows, as one."""
        spreads = [part.spreads for part in parts if part.spreads is not None]
        return cls(
            np.concatenate([part.centres for part in parts]),
            np.concatenate([part.multipliers for part in parts]),
            np.concatenate(spreads) if spreads else None,
        )


class Layout(NamedTuple):
    """Where the nodes of each row lay. While it is held, the likelihood is a smooth function of the parameters."""

    centres: Floats  # (rows, shocks)
    degree: int = 0  # of any interpolation
    adaptation: Adaptation | None = None


class Task(NamedTuple):
    """Some rows to project, at one value of the parameters."""

    values: Floats  # of all the model's parameters
    state: DensityState
    inputs: Floats  # all that a row's tilt depends on, (rows, inputs)
    observed: Floats  # the residuals in the data, on which only the score sums depend, (equations, rows)
    kl_share: float | None = None  # κ, or None if the score sums are not wanted
    held: Layout | None = None
    audited: bool = False  # whether `edge_share` and `means` are wanted
    base_sums: bool = True  # if not, a projector may leave out the score sums in the base's inputs


@dataclass
class Tilts:
    """The projection of every row. Only the rows whose `status` is zero mean anything."""

    layout: Layout
    multipliers: Floats  # (rows, equations)
    kl: Floats
    ess: Floats  # the effective number of nodes
    status: NDArray[np.int8]
    edge_share: Floats | None = None  # the tilted weight on the outermost nodes
    means: Floats | None = None  # of the shocks under the tilt, (rows, shocks)
    score_sums: Floats | None = None  # (rows, free parameters and then the base's inputs)


class Settled(NamedTuple):
    """Some rows whose tilts are found, with their nodes."""

    rows: Indices
    points: Points
    columns: dict[Column, Floats]  # flattened over rows and nodes
    weights: Floats  # (rows, nodes)
    response: Floats  # a, (rows, equations)


class Projector:
    """Projects a few rows at a time, by calling the residuals on their nodes and then the kernel.

    It works for any residuals and any base, Python functions included.
    """

    def __init__(self, conditions: ConditionalMoments, grid: Grid, threads: int | None) -> None:
        self.conditions = conditions
        self.grid = grid
        self._threads = threads
        self._is_inequality = conditions.residuals.inequality.view(np.uint8)

    @property
    def node_count(self) -> int:
        """How many nodes `project` uses in each row."""
        return int(self.grid.count)

    def project(self, task: Task) -> Tilts:
        """The tilt of every row, with the score sums if the task asks for them."""
        tilts, solver = self._start(task)
        for chunk in self._settle(task, tilts, solver):
            if task.kl_share is None:
                continue
            sums = self._score_sums(task, task.kl_share, chunk, tilts.multipliers[chunk.rows])
            if tilts.score_sums is None:
                tilts.score_sums = np.zeros((len(task.inputs), sums.shape[1]))
            tilts.score_sums[chunk.rows] = sums
        return tilts

    def nodes(self, task: Task) -> tuple[Tilts, Iterator[Settled]]:
        """The weighted nodes of every row that has a tilt. The tilts are complete once those have been read."""
        tilts, solver = self._start(task)
        return tilts, self._settle(task, tilts, solver)

    def _start(self, task: Task) -> tuple[Tilts, tilted_rows.Rows]:
        """Empty tilts, and the kernel's solver that fills them."""
        n_equations, n_rows = task.observed.shape
        grid = self.grid
        if task.held is None:
            centres = np.zeros((n_rows, grid.width))
            # The first round moves to the linearised tilt, which takes the shocks to be normal.
            first_round = tilted_rows.PAST_LINEAR if self.conditions.family.weighted else 0
        else:
            centres = task.held.centres
            first_round = tilted_rows.FROZEN
        tilts = Tilts(
            Layout(centres),
            multipliers=np.empty((n_rows, n_equations)),
            kl=np.empty(n_rows),
            ess=np.empty(n_rows),
            status=np.empty(n_rows, dtype=np.int8),
        )
        if task.audited:
            tilts.edge_share = np.zeros(n_rows)
            tilts.means = np.zeros((n_rows, grid.width))
        solver = tilted_rows.Rows(
            grid.kernel,
            self._is_inequality,
            task.observed,
            centres,
            np.full(n_rows, first_round, dtype=np.int8),
            tilts.multipliers,
            tilts.kl,
            tilts.ess,
            tilts.status,
            tilts.edge_share,
            tilts.means,
            thread_count(self._threads, n_rows * n_equations * grid.count),
        )
        return tilts, solver

    def _settle(self, task: Task, tilts: Tilts, solver: tilted_rows.Rows) -> Iterator[Settled]:
        """Solve chunks of rows. A row whose nodes the solver moves goes back into the queue."""
        n_rows, n_equations = tilts.multipliers.shape
        n_nodes = self.grid.count
        chunk_size = max(1, CELLS_AT_ONCE // n_nodes)
        waiting = np.arange(n_rows)
        while len(waiting):
            rows = waiting[:chunk_size]
            points = self.grid.points(tilts.layout.centres[rows])
            columns, log_branch = self.conditions.at_points(task.state, task.inputs[rows], points)
            at_nodes = self._residuals_at(task, columns, log_branch).reshape(-1, len(rows), n_nodes)
            weights = np.zeros((len(rows), n_nodes))
            response = np.zeros((len(rows), n_equations))
            solver.run_round(rows, at_nodes, weights, response)

            moved = rows[tilts.status[rows] == tilted_rows.UNSETTLED]
            waiting = np.concatenate([moved, waiting[chunk_size:]])
            done = tilts.status[rows] == 0
            if done.all():
                yield Settled(rows, points, columns, weights, response)
            elif done.any():
                columns = {column: x.reshape(len(rows), n_nodes)[done].ravel() for column, x in columns.items()}
                points = points._replace(shocks=points.shocks[:, done])
                yield Settled(rows[done], points, columns, weights[done], response[done])

    def _residuals_at(self, task: Task, columns: dict[Column, Floats], log_branch: Floats | None) -> Floats:
        """The residuals at the nodes, followed by the log probabilities of their branches if there are any."""
        residuals = self.conditions.residuals
        values = residuals.evaluate(task.values, residuals.prepare(columns))
        if log_branch is not None:
            values = np.vstack([np.where(log_branch < IMPOSSIBLE, 0.0, values), log_branch])
        return np.ascontiguousarray(values)

    def _score_sums(self, task: Task, kl_share: float, chunk: Settled, multipliers: Floats) -> Floats:
        """The score sums of a chunk. Those in the base differentiate its density, not its draws."""
        conditions = self.conditions
        residuals = conditions.residuals
        derivatives = residuals.differentiate(task.values, residuals.prepare(chunk.columns))
        base_scores = np.empty((0, chunk.weights.size))
        if task.base_sums:
            row_values = conditions.row_values(task.inputs[chunk.rows])
            base_scores = conditions.family.node_scores(task.state, row_values, chunk.points)
        if self.grid.branching:
            possible = chunk.weights.ravel() > np.exp(IMPOSSIBLE)
            derivatives = np.where(possible, derivatives, 0.0)
            base_scores = np.where(possible, base_scores, 0.0)
        derivatives = derivatives.reshape(-1, residuals.count, *chunk.weights.shape)
        base_scores = base_scores.reshape(len(base_scores), *chunk.weights.shape)
        at_nodes = derivatives[0]

        emphasis = chunk.weights * (kl_share + np.einsum("rq,qrj->rj", chunk.response, at_nodes))
        loads = chunk.response.T[:, :, None] * chunk.weights + multipliers.T[:, :, None] * emphasis
        of_parameters = np.einsum("qrj,kqrj->rk", loads, derivatives[1:])
        if conditions.family.simulated and len(base_scores):
            # The scores have mean zero under the base, so taking off their simulated mean removes only noise.
            exponents = np.einsum("rq,qrj->rj", multipliers, at_nodes)
            emphasis -= kl_share * untilted_weights(chunk.weights, exponents)
        return np.hstack([of_parameters, np.einsum("rj,krj->rk", emphasis, base_scores)])


class FusedProjector(Projector):
    """Compiles the base's draws into the equations, so that the kernel does all of one row's work in cache."""

    def __init__(self, conditions: ConditionalMoments, grid: Grid, threads: int | None) -> None:
        super().__init__(conditions, grid, threads)
        node_map = conditions.family.node_map
        expressions = conditions.residuals.expressions
        assert node_map is not None
        assert expressions is not None
        self._node_map: NodeMap = node_map

        centres = syntax.inputs("centre", grid.width)
        self._centred: dict[Leaf, Expression] = {
            shock: add(shock, centre) for shock, centre in zip(node_map.shocks, centres, strict=False)
        }
        outcomes: dict[Leaf, Expression] = {
            column: syntax.substitute(outcome, self._centred) for column, outcome in node_map.outcomes.items()
        }
        self._residuals = tuple(syntax.substitute(expression, outcomes) for expression in expressions)
        self._log_weights: tuple[Expression, ...] = ()
        if node_map.log_weight is not None:
            self._log_weights = (syntax.substitute(node_map.log_weight, self._centred),)

        self._compile = functools.partial(
            compile_program,
            scalars=(*map(Parameter, conditions.residuals.parameters.names), *node_map.scalars, _KL_SHARE),
            nodes=(*(node_map.shocks or [Input("shock")]), *node_map.tables),
            positive=tuple(column for column in conditions.given if column.name in conditions.family.positive),
        )
        self._row_inputs = (*node_map.rows, *conditions.given, *centres)
        self._residual_program = self._compile((*self._residuals, *self._log_weights), rows=self._row_inputs)

    def project(self, task: Task) -> Tilts:
        """The tilt of every row, with the score sums if the task asks for them."""
        tilts, solver = self._start(task)
        scalars = np.concatenate([task.values, task.state.scalar_values, [task.kl_share or 0.0]])
        score_program = None
        if task.kl_share is not None:
            score_program = self._score_program
            tilts.score_sums = np.zeros((len(task.inputs), score_program.sums))
        nodes = self.grid.node_inputs(task.state)
        solver.run_fused(self._residual_program, score_program, scalars, nodes, task.inputs, tilts.score_sums)
        return tilts

    @functools.cached_property
    def _score_program(self) -> Program:
        """The program of the score sums. It gets each row's μ and a, and each node's weight and residuals."""
        node_map = self._node_map
        n_equations = len(self._residuals)
        multipliers = syntax.inputs("multiplier", n_equations)
        responses = syntax.inputs("response", n_equations)
        at_nodes = syntax.inputs("moment", n_equations)

        emphasis = _held(add(_KL_SHARE, *map(multiply, responses, at_nodes)))
        weighted_emphasis = _held(multiply(_WEIGHT, emphasis))
        terms: list[tuple[Expression, Expression]] = []
        for response, multiplier, residual in zip(responses, multipliers, self._residuals, strict=True):
            load = _held(multiply(_WEIGHT, add(response, multiply(multiplier, emphasis))))
            terms.append((load, residual))
        terms += [(weighted_emphasis, log_weight) for log_weight in self._log_weights]

        def along_draws(leaf: Leaf) -> Expression:
            return add(*(multiply(load, syntax.derivative(term, leaf)) for load, term in terms))

        sums = [along_draws(Parameter(name)) for name in self.conditions.residuals.parameters.free_names]
        if self.conditions.jumps:
            # The residuals have no derivative along the draws, so the base's density is differentiated instead.
            sums += [multiply(weighted_emphasis, syntax.substitute(score, self._centred)) for score in node_map.scores]
        else:
            sums += map(along_draws, (*node_map.row_inputs, *node_map.scalar_inputs))
        row_inputs = (*self._row_inputs, *multipliers, *responses)
        return self._compile(sums=tuple(sums), rows=row_inputs, cells=(_WEIGHT, *at_nodes))


def projector_for(conditions: ConditionalMoments, grid: Grid, threads: int | None) -> Projector:
    """The fused projector if both the equations and the base are expressions, and otherwise the general one."""
    if conditions.residuals.expressions is not None and conditions.family.node_map is not None:
        return FusedProjector(conditions, grid, threads)
    return Projector(conditions, grid, threads)


def _held(expression: Expression) -> Expression:
    """The expression as one value, which the compiler computes once and does not multiply out."""
    return Call("hold", (expression,))
