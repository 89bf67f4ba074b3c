"""Projecting every row: fused in the kernel for equations, and in chunks of rows for Python functions.

With w the tilted weights, a = Var(m)^-1 m(x) and a share `keep` of the KL left in the objective, a row's
score is the derivative of log f(x) + mu'm(x), less the sum over nodes of w (a + (keep + a'm) mu)' dm.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiltcore._kernels import tilted_rows
from tiltcore._kernels.program import Program
from tiltcore._types import Floats
from tiltcore.densities.interface import DensityState
from tiltcore.model import syntax
from tiltcore.model.compiler import compile_program, padded
from tiltcore.model.syntax import Call, Expression, Input, Leaf, Parameter, add, multiply
from tiltcore.numerics.integration import IntegrationRule, MonteCarlo
from tiltcore.tilting.problem import TiltingProblem

# Centres lie on a lattice with this spacing, in standard deviations. Each move of one shifts the
# likelihood by the integration error, so the rule with the most error gets a coarser lattice.
_SPACING, _MONTE_CARLO_SPACING = 0.5, 1.0
# In a rule that reaches no further than this, the outermost nodes are not in the tail.
_TAIL = 4.0
_CELLS_AT_ONCE = 1 << 15

_KEEP, _WEIGHT = Input("keep"), Input("weight")


class Grid:
    """A rule's nodes in the form that the kernel takes."""

    def __init__(self, rule: IntegrationRule, dimension: int) -> None:
        nodes = rule._nodes(dimension)
        self.count = nodes.shocks.shape[1]
        uniform = nodes.log_weights is None
        log_weights = np.full(self.count, -np.log(self.count)) if nodes.log_weights is None else nodes.log_weights
        shocks = padded(nodes.shocks, self.count)
        weights, self.log_weights = padded([np.exp(np.maximum(log_weights, -600)), log_weights], self.count)
        weighted = shocks if uniform else padded(nodes.shocks * weights[: self.count], self.count)
        spacing = _MONTE_CARLO_SPACING if isinstance(rule, MonteCarlo) else _SPACING
        self.shocks, mean = shocks[:, : self.count], nodes.shocks @ weights[: self.count]
        reach = np.abs(self.shocks).max(axis=0)
        edge = np.flatnonzero(reach >= max(_TAIL, 0.999 * reach.max()))
        self.kernel = tilted_rows.Rule(
            shocks, weighted, weights, self.log_weights, mean, edge, self.count, spacing, uniform
        )


@dataclass
class Tilts:
    """Every row's projection. The slopes are the node sums above, by row, if they were asked for."""

    centres: Floats
    multipliers: Floats
    kl: Floats
    ess: Floats
    edge_share: Floats | None
    status: NDArray[np.int8]
    parameter_slopes: Floats | None = None
    input_slopes: Floats | None = None


def start_rows(
    problem: TiltingProblem, grid: Grid, observed: Floats, centres: Floats | None, audited: bool, threads: int
) -> tuple[Tilts, tilted_rows.Rows]:
    q, n = observed.shape
    rounds = np.zeros(n, dtype=np.int8) if centres is None else np.full(n, tilted_rows.FROZEN, dtype=np.int8)
    centres = np.zeros((n, problem.dimension)) if centres is None else centres
    results = np.empty((n, q)), np.empty(n), np.empty(n), np.zeros(n) if audited else None, np.empty(n, dtype=np.int8)
    signs = problem.residuals.inequality.view(np.uint8)
    return Tilts(centres, *results), tilted_rows.Rows(grid.kernel, signs, observed, centres, rounds, *results, threads)


class FusedProjector:
    """Draws, moments and Newton steps for one row at a time, in cache."""

    def __init__(self, problem: TiltingProblem, expressions: tuple[Expression, ...]) -> None:
        self._problem, node_map = problem, problem.node_map
        self._centre = syntax.inputs("centre", problem.dimension)
        self._shocks = [add(shock, centre) for shock, centre in zip(node_map.shocks, self._centre, strict=True)]
        moved: dict[Leaf, Expression] = dict(zip(node_map.shocks, self._shocks, strict=True))
        outcomes: dict[Leaf, Expression] = {
            column: syntax.substitute(outcome, moved) for column, outcome in node_map.outcomes.items()
        }
        self._moments = tuple(syntax.substitute(expression, outcomes) for expression in expressions)
        self._given = np.array([problem.sample.columns[column] for column in problem.given]).T
        # A jump has no derivative along the draws, so there the base's density is differentiated instead.
        self._jumps = problem.draws_enter(syntax.COMPARISONS)
        self._compile = functools.partial(
            compile_program,
            scalars=(*map(Parameter, problem.parameters.names), *node_map.scalar_inputs, _KEEP),
            nodes=node_map.shocks,
            positive=tuple(column for column in problem.given if column.name in node_map.positive),
        )
        self._rows = (*node_map.row_inputs, *problem.given, *self._centre)
        self._moment_program = self._compile(self._moments, rows=self._rows)

    @functools.cached_property
    def _gradient_program(self) -> Program:
        problem, q = self._problem, len(self._moments)
        mu, response, moments = (syntax.inputs(kind, q) for kind in ("multiplier", "response", "moment"))
        emphasis = Call("hold", (add(_KEEP, *map(multiply, response, moments)),))
        loads = [
            Call("hold", (multiply(_WEIGHT, add(a, multiply(multiplier, emphasis))),))
            for a, multiplier in zip(response, mu, strict=True)
        ]
        leaves: list[Leaf] = [*map(Parameter, problem.parameters.free_names)]
        if not self._jumps:
            leaves += [*problem.node_map.row_inputs, *problem.node_map.scalar_inputs]
        sums = [
            add(*(multiply(load, syntax.derivative(m, leaf)) for load, m in zip(loads, self._moments, strict=True)))
            for leaf in leaves
        ]
        if self._jumps:
            products = [multiply(a, b) for a in self._shocks for b in self._shocks]
            sums += [multiply(_WEIGHT, emphasis, term) for term in (*self._shocks, *products)]
        return self._compile(sums=tuple(sums), rows=(*self._rows, *mu, *response), cells=(_WEIGHT, *moments))

    def project(
        self, rows: tilted_rows.Rows, tilts: Tilts, grid: Grid, values: Floats, base: DensityState, keep: float | None
    ) -> None:
        """Fill `tilts`, with the slopes unless `keep` is None."""
        scalars = np.concatenate([values, base.scalar_inputs, [keep or 0.0]])
        inputs = (
            np.ascontiguousarray(np.hstack([base.row_inputs, self._given])) if self._given.size else base.row_inputs
        )
        if keep is None:
            rows.run_fused(self._moment_program, None, scalars, inputs, None)
            return
        sums = np.zeros((len(inputs), self._gradient_program.sums))
        rows.run_fused(self._moment_program, self._gradient_program, scalars, inputs, sums)
        k, d = len(self._problem.parameters.free), self._problem.dimension
        tilts.parameter_slopes, tilts.input_slopes = sums[:, :k], sums[:, k:]
        if self._jumps:
            second = sums[:, k + d :].reshape(-1, d, d) - keep * np.eye(d)
            tilts.input_slopes = base.input_scores(sums[:, k : k + d], second)


class ChunkedProjector:
    """Calls the residuals on a few rows' nodes at a time, and the same kernel between calls."""

    def __init__(self, problem: TiltingProblem) -> None:
        self._problem = problem

    def project(
        self, rows: tilted_rows.Rows, tilts: Tilts, grid: Grid, values: Floats, base: DensityState, keep: float | None
    ) -> None:
        problem, (n, q), d = self._problem, tilts.multipliers.shape, self._problem.dimension
        slopes, first, second = np.zeros((n, len(problem.parameters.free))), np.zeros((n, d)), np.zeros((n, d, d))
        waiting, most = np.arange(n), max(1, _CELLS_AT_ONCE // grid.count)
        while len(waiting):
            which = waiting[:most]
            shocks = grid.shocks[:, None, :] + tilts.centres[which].T[:, :, None]
            data = problem.residuals.prepare(problem.columns_at_nodes(base, which, shocks))
            moments = np.ascontiguousarray(problem.residuals.evaluate(values, data)).reshape(q, len(which), -1)
            weights, response = np.zeros((len(which), grid.count)), np.zeros((len(which), q))
            rows.run_round(which, moments, weights, response)
            waiting = np.concatenate([waiting[most:], which[tilts.status[which] == tilted_rows.UNSETTLED]])
            done = tilts.status[which] == 0
            if keep is None or not done.any():
                continue
            which, shocks, weights, response = which[done], shocks[:, done], weights[done], response[done]
            data = problem.residuals.prepare(problem.columns_at_nodes(base, which, shocks))
            derivatives = problem.residuals.differentiate(values, data).reshape(-1, q, len(which), grid.count)
            emphasis = weights * (keep + np.einsum("rq,qrj->rj", response, derivatives[0]))
            loads = response.T[:, :, None] * weights + tilts.multipliers[which].T[:, :, None] * emphasis
            slopes[which] = np.einsum("qrj,kqrj->rk", loads, derivatives[1:])
            first[which] = np.einsum("rj,arj->ra", emphasis, shocks)
            second[which] = np.einsum("arj,brj->rab", emphasis * shocks, shocks) - keep * np.eye(d)
        if keep is not None:
            tilts.parameter_slopes, tilts.input_slopes = slopes, base.input_scores(first, second)
