"""ARCH and GARCH covariances around a VAR mean."""

from __future__ import annotations

from typing import Literal

from tiltcore.densities.autoregression import ErrorKind, Names, Shape
from tiltcore.densities.location_scale import LocationScale


class GARCH(LocationScale):
    """A VAR mean, by default constant, with a conditional covariance.

    With the default orders, the variance of each error e follows h[t] = ω + α e[t-1]² + β h[t-1].

    Parameters
    ----------
    variables
        The columns that it describes.
    lags
        How many lags of each variable enter each mean.
    arch, garch
        How many lags of the squared error enter each variance, and whether its own lag does (1) or not (0).
    leverage
        Whether each variance also has the square of the last error where that was negative.
    covariance
        For several variables: "ccc" for constant correlations, or "bekk" for the diagonal BEKK form, in which
        each covariance follows the products of two variables' errors.
    presample
        The covariance before the first row: "weighted" for a mean over the first 75 errors with declining
        weights, as in the arch package, or "variance" for that of the whole sample.
    log
        True to model the logarithm of every variable, or the names of those to take logs of.
        The density is always that of the variables as they are in the data.
    exog
        Further regressors, as columns or expressions. They are dated relative to the variables:
        "x" is of the same period, and "x(-1)" of the one before.
    constant
        Whether each mean has an intercept.
    errors
        "normal", or "t" for Student's t with estimated degrees of freedom.
    max_scale
        Student-t errors are normal ones times a random scale. Unless that is capped, no tilt of an unbounded
        moment exists, so a base for tilting caps it at 5 by default. `math.inf` gives the exact t.
    """

    def __init__(
        self,
        variables: Names,
        lags: int = 0,
        *,
        arch: int = 1,
        garch: int = 1,
        leverage: bool = False,
        covariance: Literal["ccc", "bekk"] = "ccc",
        presample: Literal["weighted", "variance"] = "weighted",
        log: bool | Names = False,
        exog: Names | None = None,
        constant: bool = True,
        errors: ErrorKind = "normal",
        max_scale: float | None = None,
    ) -> None:
        shape = Shape(arch, garch, leverage, covariance, presample).checked(least_arch=1)
        self._initialize(
            variables, lags, log=log, exog=exog, constant=constant, errors=errors, max_scale=max_scale, shape=shape
        )
