"""The tilted log-likelihood and its scores, on vectors of parameters and one integration rule."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import ConvergenceError, InfeasibleError, InputError, TiltcoreError
from tiltcore._kernels.newton import Status
from tiltcore._types import Floats
from tiltcore.densities.interface import DensityState
from tiltcore.numerics.integration import IntegrationRule
from tiltcore.numerics.projection import redundancy_error
from tiltcore.runtime.threads import thread_count
from tiltcore.tilting.problem import TiltingProblem
from tiltcore.tilting.rows import ChunkedProjector, FusedProjector, Grid, Tilts, start_rows


@dataclass
class Evaluation:
    """The likelihood at one point. `loglike` is NaN if some row has no tilt."""

    values: Floats
    base: DensityState
    keep: float | None
    observed: Floats  # the residuals in the data, then any derivatives
    tilts: Tilts | None = None
    by_row: Floats | None = None
    loglike: float = math.nan

    @property
    def valid(self) -> bool:
        return math.isfinite(self.loglike)

    @property
    def rests_on_edge(self) -> bool:
        """Where E exp(mu'm) is infinite, a sliver of mass on the outermost node meets the conditions."""
        assert self.tilts is not None
        return self.tilts.edge_share is not None and bool(np.maximum.reduce(self.tilts.edge_share) > 0.5)

    def structural_scores(self) -> Floats:
        """(rows, free parameters)"""
        assert self.tilts is not None
        return np.einsum("nq,kqn->nk", self.tilts.multipliers, self.observed[1:]) - self.tilts.parameter_slopes  # type: ignore[no-any-return]

    def base_scores(self, by_row: bool) -> Floats:
        assert self.tilts is not None
        assert self.tilts.input_slopes is not None
        return self.base.scores(-self.tilts.input_slopes, by_row)


class Evaluator:
    def __init__(self, problem: TiltingProblem, rule: IntegrationRule, threads: int | None) -> None:
        self.problem, self.rule, self.threads = problem, rule, threads
        self.grid = Grid(rule, problem.dimension)
        self._work = len(problem.sample) * self.grid.count * problem.residuals.count
        expressions = problem.residuals.expressions
        self._projector = FusedProjector(problem, expressions) if expressions else ChunkedProjector(problem)
        thread_count(threads)

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, (self.problem, self.rule, self.threads)

    def finer(self) -> Evaluator:
        return Evaluator(self.problem, self.rule._finer(self.problem.dimension), self.threads)

    def evaluate(
        self,
        values: Floats,
        base: DensityState,
        keep: float | None = None,
        centres: Floats | None = None,
        audited: bool = False,
    ) -> Evaluation:
        """With `keep`, also the scores of the objective that keeps that share of the KL; 1 is the likelihood.

        Given `centres` are held, which makes the result smooth in the parameters under any rule.
        """
        problem, residuals = self.problem, self.problem.residuals
        if keep is None:
            observed = residuals.evaluate(values, problem.observed)[None]
        else:
            observed = residuals.differentiate(values, problem.observed)
        result = Evaluation(values, base, keep, observed)
        if not np.isfinite(observed).all():
            return result
        threads = thread_count(self.threads, self._work)
        result.tilts, rows = start_rows(problem, self.grid, observed[0], centres, audited, threads)
        tilts = result.tilts
        self._projector.project(rows, tilts, self.grid, values, base, keep)
        if tilts.status.any():
            return result
        if tilts.parameter_slopes is not None and tilts.input_slopes is not None:
            defined = np.isfinite(tilts.parameter_slopes), np.isfinite(tilts.input_slopes)
            if not (defined[0].all() and defined[1].all()):
                tilts.status[~np.hstack(defined).all(axis=1)] = Status.NOT_FINITE
                return result
        result.by_row = base.logpdf + np.einsum("nq,qn->n", tilts.multipliers, observed[0]) + tilts.kl
        result.loglike = float(np.add.reduce(result.by_row))
        return result

    def require(self, result: Evaluation, occasion: str) -> Evaluation:
        """Return a valid evaluation, or raise an error that says why it is not."""
        if result.valid:
            return result
        problem = self.problem
        problem.residuals.require_finite(result.values, problem.sample, result.observed, occasion)
        raise self._row_failure(result, occasion)

    def _row_failure(self, result: Evaluation, occasion: str) -> TiltcoreError:
        problem, residuals, tilts = self.problem, self.problem.residuals, result.tilts
        assert tilts is not None
        point = f"{occasion} ({problem.parameters.describe(result.values[problem.parameters.free])})"
        if not tilts.status.any():
            return InputError(f"The likelihood overflows at {point}.")
        kind = Status(tilts.status[tilts.status != 0][0])
        rows = np.flatnonzero(tilts.status == kind)
        where = f"{check.counted(len(rows), 'row')} ({check.listing(problem.sample.index[rows])})"
        if kind == Status.NOT_CONVERGED:
            return ConvergenceError(f"At {point}, the projection did not converge in {where}. Try other values.")
        shocks = (self.grid.shocks + tilts.centres[rows[0], :, None])[:, None]
        columns = problem.columns_at_nodes(result.base, rows[:1], shocks)
        at_nodes = residuals.differentiate(result.values, residuals.prepare(columns))
        if kind == Status.INFEASIBLE:
            constant = [text for text, m in zip(residuals.descriptions, at_nodes[0], strict=True) if m.min() == m.max()]
            cause = "zero is not inside the convex hull of the residuals at the nodes"
            if constant:
                cause = f"equation {constant[0]} does not vary with what the base draws"
            return InfeasibleError(
                f"At {point}, no tilt of the base satisfies the conditions in {where}: {cause}. "
                "Check the equations and the units, or try other values."
            )
        if kind == Status.REDUNDANT:
            roots = np.exp(self.grid.log_weights[: self.grid.count] / 2)
            return redundancy_error((roots * at_nodes[0]).T, residuals.descriptions, f" in {where}, on {self.rule}")
        _, equation, node = np.unravel_index(np.argmax(np.nan_to_num(np.abs(at_nodes), nan=np.inf)), at_nodes.shape)
        drawn = check.listing(f"{column} = {columns[column][node]:.4g}" for column in problem.node_map.outcomes)
        return InputError(
            f"At {point}, equation {residuals.descriptions[equation]} or its derivative is not finite where the base "
            f"draws {drawn}, in {where}. If a variable must be positive, model its logarithm with log=True. "
            "Otherwise the values may be far from any that fit."
        )
