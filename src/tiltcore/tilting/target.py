"""The tilted likelihood as a target for `mcmc`."""

from __future__ import annotations

import math

import numpy as np

from tiltcore._errors import TiltcoreWarning
from tiltcore._types import Floats, Indices
from tiltcore.model.model import is_differentiable
from tiltcore.sampling.targets import Target
from tiltcore.tilting import audit
from tiltcore.tilting.evaluator import Evaluation, Evaluator


class TiltedTarget(Target):
    """Over the free structural parameters, then the base's at positions `sampled`. The rest keep their estimates."""

    def __init__(self, evaluator: Evaluator, sampled: Indices, start: Floats, penalty: float = 0.0) -> None:
        self._evaluator, self._sampled, self._penalty = evaluator, sampled, penalty
        problem, unbounded = evaluator.problem, np.full(len(sampled), np.inf)
        self.description = f"tilted likelihood on a {problem.base.description}"
        self.names = (*problem.parameters.free_names, *(problem.base.names[k] for k in sampled))
        self.lower, self.upper = (
            np.append(problem.parameters.lower, -unbounded),
            np.append(problem.parameters.upper, unbounded),
        )
        self.start, self.is_likelihood, self.has_gradient = start, penalty == 0, is_differentiable(problem.model)

    def value(self, x: Floats) -> float:
        return self._value(self._evaluate(x, None))

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        result = self._evaluate(x, 1 - self._penalty)
        if result is None or (value := self._value(result)) == -math.inf:
            return -math.inf, x
        gradient = np.add.reduce(result.structural_scores())
        return value, np.append(gradient, result.base_scores(by_row=False)[self._sampled]) if len(
            self._sampled
        ) else gradient

    def explain(self, x: Floats) -> None:
        if (result := self._evaluate(x, None)) is not None:
            self._evaluator.require(result, "the start values")

    def doubts(self, draws: Floats) -> list[TiltcoreWarning]:
        results = (self._evaluate(x, None) for x in draws)
        error = max(audit.integration_error(self._evaluator, result) for result in results if result is not None)
        return [] if error.tolerable else [audit.integration_warning(self._evaluator, error, "some draws")]

    def _evaluate(self, x: Floats, keep: float | None) -> Evaluation | None:
        problem, split = self._evaluator.problem, len(x) - len(self._sampled)
        base = problem.fitted_base
        if len(self._sampled):
            values = problem.base.estimate.copy()
            values[self._sampled] = x[split:]
            if (moved := problem.base.at(values)) is None:
                return None
            base = moved
        return self._evaluator.evaluate(problem.parameters.complete(x[:split]), base, keep, audited=True)

    def _value(self, result: Evaluation | None) -> float:
        if result is None or result.tilts is None or not result.valid or result.rests_on_edge:
            return -math.inf
        return result.loglike - (self._penalty * float(result.tilts.kl.sum()) if self._penalty else 0.0)
