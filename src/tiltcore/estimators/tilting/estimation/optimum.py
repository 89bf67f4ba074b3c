"""A maximum of the tilted likelihood, with what later questions about it need."""

from __future__ import annotations

from dataclasses import dataclass

from tiltcore._types import Floats
from tiltcore.conditional.problem import ConditionalProblem
from tiltcore.densities.fitting import FittedDensity
from tiltcore.estimators.tilting.estimation.search import Search
from tiltcore.estimators.tilting.likelihood.evaluator import Evaluation
from tiltcore.inference.long_run import LongRun


@dataclass(frozen=True, eq=False)
class Optimum:
    search: Search
    x: Floats
    result: Evaluation
    covariance: Floats  # of the free parameters, then the base's own; NaN where unknown
    long_run: LongRun  # untuned
    alone: FittedDensity  # the base's own fit, with any shared parameters at their estimates
    automatic: bool  # whether the integration rule may be refined

    @property
    def problem(self) -> ConditionalProblem:
        return self.search.problem

    @property
    def own(self) -> Floats:
        return self.result.base.values[self.problem.base.chart.own]
