"""The tilted log-likelihood and its scores, on vectors of parameters and one integration rule."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tiltcore._errors import InputError
from tiltcore._kernels.newton import Status
from tiltcore._types import Floats
from tiltcore.conditional.grid import Grid
from tiltcore.conditional.problem import ConditionalProblem
from tiltcore.densities.fitting import DensityAtParameters
from tiltcore.estimators.tilting.likelihood.adapted.projector import CubatureProjector
from tiltcore.estimators.tilting.likelihood.failures import row_failure
from tiltcore.estimators.tilting.likelihood.projection import Layout, Projector, Task, Tilts, projector_for
from tiltcore.estimators.tilting.likelihood.states import DistinctStates, Interpolation
from tiltcore.numerics.cubature import Cubature, is_product
from tiltcore.numerics.integration import IntegrationRule, finer_rule
from tiltcore.runtime.threads import thread_count


@dataclass
class Evaluation:
    """The likelihood at one point. `loglike` is NaN if some row has no tilt."""

    problem: ConditionalProblem
    values: Floats
    base: DensityAtParameters
    keep: float | None
    observed: Floats  # the residuals in the data, then any derivatives
    tilts: Tilts | None = None
    by_row: Floats | None = None
    loglike: float = math.nan
    held: bool = False  # whether the nodes were placed for another point

    @property
    def valid(self) -> bool:
        return math.isfinite(self.loglike)

    @property
    def rests_on_edge(self) -> bool:
        """Where E exp(mu'm) is infinite, a sliver of mass on the outermost node meets the conditions."""
        assert self.tilts is not None
        return self.tilts.edge_share is not None and bool(np.maximum.reduce(self.tilts.edge_share) > 0.5)

    @property
    def has_base_slopes(self) -> bool:
        assert self.tilts is not None
        return self.tilts.slopes is not None and self.tilts.slopes.shape[1] >= len(self.observed)

    def structural_scores(self) -> Floats:
        """(rows, free parameters)"""
        scores, shared = self._through_equations(), self.problem.free_shared
        if len(shared):
            scores[:, shared[:, 0]] += self._through_base(True)[:, len(self.problem.base.names) + shared[:, 1]]
        return scores

    def base_scores(self) -> Floats:
        """(rows, the base's own parameters)"""
        return self._through_base(True)[:, : len(self.problem.base.names)]

    def gradient(self) -> Floats:
        """In the free parameters, then the base's own."""
        structural, base = np.add.reduce(self._through_equations()), self._through_base(False)
        own, shared = len(self.problem.base.names), self.problem.free_shared
        if len(shared):
            structural[shared[:, 0]] += base[own + shared[:, 1]]
        return np.concatenate([structural, base[:own]])

    def _through_equations(self) -> Floats:
        assert self.tilts is not None
        assert self.tilts.slopes is not None
        direct: Floats = np.einsum("nq,kqn->nk", self.tilts.multipliers, self.observed[1:])
        return direct - self.tilts.slopes[:, : direct.shape[1]]

    def _through_base(self, by_row: bool) -> Floats:
        assert self.tilts is not None
        assert self.tilts.slopes is not None
        return self.base.scores(-self.tilts.slopes[:, len(self.observed) - 1 :], by_row)


class Evaluator:
    """`interpolation` is the error that interpolating may add to the log-likelihood, or None to project every state."""

    def __init__(
        self,
        problem: ConditionalProblem,
        rule: IntegrationRule,
        threads: int | None,
        interpolation: float | None = None,
    ) -> None:
        self.problem, self.rule, self.threads, self.interpolation = problem, rule, threads, interpolation
        self.projector: Projector
        if isinstance(rule, Cubature):
            self.projector = CubatureProjector(problem.conditions, rule, threads)
        else:
            self.projector = projector_for(problem.conditions, Grid(rule, problem.base.family), threads)
        fewer: DistinctStates | Interpolation | None = DistinctStates.if_few(problem, self.projector)
        if fewer is None and interpolation is not None:
            fewer = Interpolation(problem, self.projector, interpolation)
        self._project = (fewer or self.projector).project
        thread_count(threads)

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, (self.problem, self.rule, self.threads, self.interpolation)

    @property
    def cost(self) -> int:
        """How many residuals one pass over the nodes of every row computes."""
        return self.projector.node_count * len(self.problem.sample) * self.problem.residuals.count

    @property
    def is_closed_form(self) -> bool:
        return isinstance(self.projector, CubatureProjector) and self.projector.is_closed_form

    @property
    def has_many_directions(self) -> bool:
        """Whether the rule is adapted, along too many directions for a product rule."""
        return isinstance(self.projector, CubatureProjector) and not is_product(self.projector.directions)

    def with_rule(self, rule: IntegrationRule) -> Evaluator:
        return Evaluator(self.problem, rule, self.threads, self.interpolation)

    def finer(self) -> Evaluator:
        return self.with_rule(finer_rule(self.rule, self.problem.conditions.dimension))

    def cheaper(self) -> Evaluator:
        """The evaluator to search with, which is this one unless a far smaller rule will do."""
        return self.with_rule(Cubature(-1)) if self.has_many_directions else self

    def exact(self) -> Evaluator:
        return self if self.interpolation is None else Evaluator(self.problem, self.rule, self.threads)

    def evaluate(
        self,
        values: Floats,
        base: DensityAtParameters,
        keep: float | None = None,
        held: Layout | None = None,
        audited: bool = False,
        base_scores: bool = True,
    ) -> Evaluation:
        """With `keep`, also the scores of the objective that keeps that share of the KL; 1 is the likelihood."""
        problem, residuals = self.problem, self.problem.residuals
        if keep is None:
            observed = residuals.evaluate(values, problem.observed)[None]
        else:
            observed = residuals.differentiate(values, problem.observed)
        result = Evaluation(problem, values, base, keep, observed, held=held is not None)
        if not np.isfinite(observed).all():
            return result
        inputs = problem.conditions.inputs(base.state, problem.sample)
        base_slopes = base_scores or len(problem.free_shared) > 0
        task = Task(values, base.state, inputs, observed[0], keep, held, audited, base_slopes)
        result.tilts = tilts = self._project(task)
        if tilts.status.any():
            return result
        if tilts.slopes is not None and not (defined := np.isfinite(tilts.slopes)).all():
            tilts.status[~defined.all(axis=1)] = Status.NOT_FINITE
            return result
        result.by_row = base.state.logpdf + np.einsum("nq,qn->n", tilts.multipliers, observed[0]) + tilts.kl
        result.loglike = float(np.add.reduce(result.by_row))
        return result

    def require(self, result: Evaluation, occasion: str) -> Evaluation:
        """Return a valid evaluation, or raise an error that says why it is not."""
        if result.valid:
            return result
        problem = self.problem
        problem.residuals.require_finite(result.values, problem.sample, result.observed, occasion)
        assert result.tilts is not None
        point = f"{occasion} ({problem.parameters.describe(result.values[problem.parameters.free])})"
        if not result.tilts.status.any():
            raise InputError(f"The likelihood overflows at {point}.")
        inputs = problem.conditions.inputs(result.base.state, problem.sample)
        task = Task(result.values, result.base.state, inputs, result.observed[0])
        raise row_failure(self.projector, task, result.tilts, problem.sample.index, point)
