"""ARCH and GARCH covariances around a VAR mean."""

from __future__ import annotations

from typing import Literal

from tiltcore.densities.regression import ErrorKind, Names, Shape
from tiltcore.densities.scaled import Scaled


class GARCH(Scaled):
    """A VAR mean, by default constant, with a conditional covariance. The other arguments are those of `VAR`.

    Parameters
    ----------
    arch, garch
        How many lags of the squared error enter each variance, and whether its own lag does (1) or not (0).
    leverage
        Add the square of the last error where that was negative.
    covariance
        For several variables: "ccc" for constant correlations, or "bekk" for the diagonal BEKK form, in which
        each covariance follows the products of two variables' errors.
    presample
        The covariance before the first row: "weighted" for a mean over the first 75 errors with declining
        weights, as in the arch package, or "variance" for that of the whole sample.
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
        self._state(variables, lags, log, exog, constant, errors, max_scale, shape)
