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
    """The search that ended at the estimate, the likelihood there, and the covariance of all the estimates."""

    search: Search
    x: Floats  # the free parameters, then under joint estimation the base's own
    result: Evaluation
    covariance: Floats  # of the free parameters, then the base's own; NaN where unknown
    long_run: LongRun  # untuned
    base_alone: FittedDensity  # the base's own fit, with any shared parameters at their estimates
    automatic: bool  # whether the integration rule may be refined

    @property
    def problem(self) -> ConditionalProblem:
        return self.search.problem

    @property
    def at_bound(self) -> list[str]:
        """The structural parameters whose estimates lie on a bound."""
        parameters = self.problem.parameters
        estimates = zip(parameters.free_names, self.x, parameters.lower, parameters.upper, strict=False)
        return [name for name, value, lower, upper in estimates if not lower < value < upper]

    @property
    def own(self) -> Floats:
        """The estimates of the parameters that belong to the base alone."""
        return self.result.base.values[self.problem.base.chart.own]
