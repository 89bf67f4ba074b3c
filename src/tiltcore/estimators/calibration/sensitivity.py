"""How the estimates and their precision depend on each moment.

The measures are those of Andrews, Gentzkow and Shapiro (2017) and of Honoré, Jørgensen and de Paula (2020). Where
the covariance is not fully known, each variance in them is the worst-case one.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError, InputError
from tiltcore._types import Floats
from tiltcore.estimators.calibration.estimator import Estimator
from tiltcore.numerics.differences import difference
from tiltcore.numerics.rank import dependent_columns

Kind: TypeAlias = Literal["bias", "noise", "noise_fundamental", "removal", "removal_fundamental", "weighting"]


def sensitivity(estimator: Estimator, kind: Kind) -> pd.DataFrame:
    check.one_of("kind", kind, get_args(Kind))
    system, measures = estimator.system, _Measures(estimator)
    by_moment = kind == "bias" or kind.startswith("noise")
    labels = system.knowledge.labels if by_moment else system.conditions.labels
    with np.errstate(invalid="ignore", divide="ignore"):
        table = getattr(measures, kind)()
    return pd.DataFrame(table.T, index=list(system.parameters.free_names), columns=labels.index)


class _Measures:
    """Each is (moments, free parameters)."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._knowledge, parameters = (
            estimator,
            estimator.system.knowledge,
            estimator.system.parameters,
        )
        self._gradients, self._count = np.eye(len(parameters.names))[:, parameters.free], len(estimator.linear.errors)

    def bias(self) -> Floats:
        return -self._estimator.loadings(self._estimator.response, self._gradients)

    def noise(self) -> Floats:
        return self._noise(self._estimator.response)

    def noise_fundamental(self) -> Floats:
        return self._noise(self._estimator.efficient(self._gradients))

    def removal(self) -> Floats:
        estimator, table = self._estimator, np.full((self._count, self._gradients.shape[1]), np.inf)
        for k in range(self._count):
            weighting = estimator.weighting.without(k)
            try:
                weighting.require_identification(estimator.linear, estimator.system, "the estimate")
            except IdentificationError:
                continue
            table[k] = self._variances(replace(estimator, weighting=weighting).response)
        return np.asarray(table / self._variances(estimator.response) - 1)

    def removal_fundamental(self) -> Floats:
        estimator, table = self._estimator, np.full((self._count, self._gradients.shape[1]), np.inf)
        for k, others in enumerate(~np.eye(self._count, dtype=bool)):
            slopes = estimator.linear.standard_slopes[others]
            if len(slopes) and not dependent_columns(slopes, estimator.system.parameters.free_names, 1e-7):
                table[k] = self._variances(estimator.efficient(self._gradients, others))
        return np.asarray(table / self._variances(estimator.efficient(self._gradients)) - 1)

    def weighting(self) -> Floats:
        estimator, table = self._estimator, np.empty((self._count, self._gradients.shape[1]))
        slopes, (response, inverse) = estimator.linear.slopes, estimator.weighting.response(estimator.linear)
        # A known variance is quadratic in the combinations, so a central difference of any length is exact.
        step, left = 1.0 if self._knowledge.complete else 1e-4, np.eye(self._count) - response @ slopes.T
        for k, weight in enumerate(estimator.weighting.matrix.diagonal()):
            direction = weight * np.outer(left[:, k], slopes[k] @ inverse)
            table[k] = difference(self._variances, response, step, direction)
        return table / self._variances(response)

    def _noise(self, combinations: Floats) -> Floats:
        knowledge = self._knowledge
        if not (knowledge.complete or knowledge.variances_only):
            raise InputError("The noise measures need either the whole covariance, or the variances alone.")
        loadings = self._estimator.loadings(combinations, self._gradients)
        shares: Floats = np.abs(loadings) * knowledge.se[:, None] / knowledge.worst(loadings)
        return shares**2 if knowledge.complete else shares

    def _variances(self, combinations: Floats) -> Floats:
        return self._knowledge.worst(self._estimator.loadings(combinations, self._gradients)) ** 2
