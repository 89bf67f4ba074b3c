"""A regression with one hidden layer."""

from __future__ import annotations

from tiltcore import _checks as check
from tiltcore.densities.regression import ErrorKind, Names, Shape
from tiltcore.densities.scaled import Scaled


class NeuralNetwork(Scaled):
    """A `VAR` whose means also hold `units` hyperbolic tangents of its standardised regressors."""

    def __init__(
        self,
        variables: Names,
        lags: int = 1,
        *,
        units: int = 2,
        log: bool | Names = False,
        exog: Names | None = None,
        errors: ErrorKind = "normal",
        max_scale: float | None = None,
    ) -> None:
        shape = Shape(units=check.whole_number("units", units, 1, 20))
        self._state(variables, lags, log, exog, True, errors, max_scale, shape)
