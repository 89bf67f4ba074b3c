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
    values: Floats  # of all the model's parameters
    base: DensityAtParameters
    kl_share: float | None  # in the objective whose scores were computed, or None if there are none
    observed: Floats  # the residuals in the data and then any derivatives, (1 + free, equations, rows)
    tilts: Tilts | None = None
    by_row: Floats | None = None  # each row's log-likelihood
    loglike: float = math.nan
    held: bool = False  # whether the nodes were placed for another point

    @property
    def valid(self) -> bool:
        return math.isfinite(self.loglike)

    @property
    def rests_on_edge(self) -> bool:
        """Whether mass on the outermost nodes meets the conditions, as it does where E exp(μ'm) is infinite."""
        assert self.tilts is not None
        if self.tilts.edge_share is None:
            return False
        return bool(np.maximum.reduce(self.tilts.edge_share) > 0.5)

    @property
    def has_base_scores(self) -> bool:
        return bool(self._score_sums.shape[1] > self._n_free)

    def structural_scores(self) -> Floats:
        """Each row's derivative in the model's free parameters, (rows, free)."""
        scores = self._through_equations()
        in_model, in_base = self.problem.free_shared.T
        if len(in_model):
            n_own = len(self.problem.base.names)
            scores[:, in_model] += self._through_base(by_row=True)[:, n_own + in_base]
        return scores

    def base_scores(self) -> Floats:
        """Each row's derivative in the parameters that belong to the base alone, (rows, own)."""
        return self._through_base(by_row=True)[:, : len(self.problem.base.names)]

    def gradient(self) -> Floats:
        """The derivative of the sum in the free parameters, and then in the base's own."""
        structural = np.add.reduce(self._through_equations())
        base = self._through_base(by_row=False)
        n_own = len(self.problem.base.names)
        if len(self.problem.free_shared):
            in_model, in_base = self.problem.free_shared.T
            structural[in_model] += base[n_own + in_base]
        return np.concatenate([structural, base[:n_own]])

    @property
    def _n_free(self) -> int:
        return len(self.observed) - 1

    @property
    def _score_sums(self) -> Floats:
        assert self.tilts is not None
        assert self.tilts.score_sums is not None
        return self.tilts.score_sums

    def _through_equations(self) -> Floats:
        assert self.tilts is not None
        direct: Floats = np.einsum("nq,kqn->nk", self.tilts.multipliers, self.observed[1:])
        return direct - self._score_sums[:, : self._n_free]

    def _through_base(self, by_row: bool) -> Floats:
        return self.base.scores(-self._score_sums[:, self._n_free :], by_row)


class Evaluator:
    """Computes a problem's likelihood on one integration rule.

    `interpolation` is the error that interpolating may add to the log-likelihood, or None to project every state.
    """

    def __init__(
        self,
        problem: ConditionalProblem,
        rule: IntegrationRule,
        threads: int | None,
        interpolation: float | None = None,
    ) -> None:
        self.problem = problem
        self.rule = rule
        self.threads = threads
        self.interpolation = interpolation
        self.projector: Projector
        if isinstance(rule, Cubature):
            self.projector = CubatureProjector(problem.conditions, rule, threads)
        else:
            self.projector = projector_for(problem.conditions, Grid(rule, problem.base.family), threads)

        shortcut: DistinctStates | Interpolation | None = DistinctStates.if_few(problem, self.projector)
        if shortcut is None and interpolation is not None:
            shortcut = Interpolation(problem, self.projector, interpolation)
        self._project = (shortcut or self.projector).project
        # A bad count is refused now, and not in the middle of a search.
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
        """The evaluator on the same rule that does not interpolate."""
        if self.interpolation is None:
            return self
        return Evaluator(self.problem, self.rule, self.threads)

    def evaluate(
        self,
        values: Floats,
        base: DensityAtParameters,
        kl_share: float | None = None,
        held: Layout | None = None,
        audited: bool = False,
        base_scores: bool = True,
    ) -> Evaluation:
        """The likelihood at those values of the model's parameters, and that base.

        Given a `kl_share`, also the scores of the objective that keeps that share of the KL; 1 is the likelihood.
        """
        problem = self.problem
        if kl_share is None:
            observed = problem.residuals.evaluate(values, problem.observed)[None]
        else:
            observed = problem.residuals.differentiate(values, problem.observed)
        result = Evaluation(problem, values, base, kl_share, observed, held=held is not None)
        if not np.isfinite(observed).all():
            return result

        inputs = problem.conditions.inputs(base.state, problem.sample)
        base_sums = base_scores or len(problem.free_shared) > 0
        tilts = self._project(Task(values, base.state, inputs, observed[0], kl_share, held, audited, base_sums))
        result.tilts = tilts
        if tilts.status.any():
            return result
        if tilts.score_sums is not None and not np.isfinite(tilts.score_sums).all():
            tilts.status[~np.isfinite(tilts.score_sums).all(axis=1)] = Status.NOT_FINITE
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
