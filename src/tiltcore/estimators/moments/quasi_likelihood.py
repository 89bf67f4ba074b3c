"""The GMM criterion as a quasi-likelihood, for moments that no search by derivatives can handle."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.data.frame import Data
from tiltcore.data.sample import Missing
from tiltcore.estimators.moments.criteria import UpdatedWeight
from tiltcore.estimators.moments.instruments import Instruments, ordinary_instruments
from tiltcore.estimators.moments.system import MomentSystem
from tiltcore.inference.long_run import CovarianceChoice
from tiltcore.language.model import Model, is_differentiable, named_values
from tiltcore.markov_chains.targets import ObjectiveTarget, Target


class GMMCriterion:
    """The continuously updated criterion, as a target for `mcmc`. The arguments are those of `gmm`.

    It needs no derivative, so parameters may stand inside an indicator, as in quantile models. An
    automatic bandwidth and a prewhitening filter are chosen at the model's start values, and held.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        *,
        instruments: Instruments = (),
        constant: bool = True,
        cov: CovarianceChoice = None,
        center: bool = True,
        missing: Missing = "raise",
    ) -> None:
        system = MomentSystem(model, data, ordinary_instruments(instruments), constant, cov, center, missing)
        start = system.at_start(system.parameters.start, derivatives=False)
        self._target = _CriterionTarget(UpdatedWeight(system, system.tuned(start)))

    def loglike(self, params: Mapping[str, float] | None = None) -> float:
        """Minus half the J statistic. Free parameters left out keep the model's values."""
        target, x = self._target, self._target.start.copy()
        for name, value in named_values("params", {} if params is None else params).items():
            x[target.names.index(check.one_of("free parameter", name, target.names))] = value
        if (value := target.value(x)) == -math.inf:
            target.explain(x)
            raise InputError("The criterion is not finite at these parameter values.")
        return value

    def _as_target(self, mentioned: Sequence[str]) -> Target:
        return self._target


class _CriterionTarget(ObjectiveTarget):
    def __init__(self, criterion: UpdatedWeight) -> None:
        self._criterion, parameters = criterion, criterion.system.parameters
        super().__init__("continuously updated GMM criterion", criterion, parameters, parameters.start)
        self.estimate, self.has_gradient = None, is_differentiable(criterion.system.model)

    def value(self, x: Floats) -> float:
        moments = self._criterion.system.at(x, derivatives=False)
        parts = None if moments is None else self._criterion.whiten(moments)
        return -math.inf if parts is None else -self._criterion.system.n_rows * float(parts[0] @ parts[0]) / 2

    def explain(self, x: Floats) -> None:
        raise self._criterion.system.singular_error(self._criterion.system.at_start(x, derivatives=False))
