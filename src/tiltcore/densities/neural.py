"""A regression with one hidden layer."""

from __future__ import annotations

from tiltcore import _checks as check
from tiltcore.densities.autoregression import ErrorKind, Names, Shape
from tiltcore.densities.location_scale import LocationScale


class NeuralNetwork(LocationScale):
    """A VAR whose means also hold hyperbolic tangents of its standardised regressors.

    With regressors z and their standardised values x, each mean is b'z + Σ_k c[k] tanh(a[k] + w[k]'x). The
    covariance of the errors is constant.

    Parameters
    ----------
    variables
        The columns that it describes.
    lags
        How many lags of each variable enter each mean.
    units
        The number of hyperbolic tangents, which all the means share.
    log
        True to model the logarithm of every variable, or the names of those to take logs of.
        The density is always that of the variables as they are in the data.
    exog
        Further regressors, as columns or expressions. They are dated relative to the variables:
        "x" is of the same period, and "x(-1)" of the one before.
    errors
        "normal", or "t" for Student's t with estimated degrees of freedom.
    max_scale
        Student-t errors are normal ones times a random scale. Unless that is capped, no tilt of an unbounded
        moment exists, so a base for tilting caps it at 5 by default. `math.inf` gives the exact t.
    """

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
        self._initialize(variables, lags, log=log, exog=exog, errors=errors, max_scale=max_scale, shape=shape)
