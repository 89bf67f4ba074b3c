"""The seminonparametric density of Gallant and Tauchen."""

from __future__ import annotations

from typing import Literal

from tiltcore.densities.autoregression import Names, Shape
from tiltcore.densities.location_scale import LocationScale


class SNP(LocationScale):
    """A VAR mean and a GARCH covariance, with standardised errors z whose density is proportional to P(z, x)² φ(z).

    P is a polynomial, x holds lags and exogenous columns, and φ is the standard normal density.

    Parameters
    ----------
    variables
        The columns that it describes.
    lags
        How many lags of each variable enter each mean.
    arch
        How many lags of the squared error enter each variance. Zero gives a constant covariance.
    garch
        Whether each variance's own lag enters it (1) or not (0). By default it does, unless `arch` is zero.
    leverage
        Whether each variance also has the square of the last error where that was negative.
    covariance
        For several variables: "ccc" for constant correlations, or "bekk" for the diagonal BEKK form, in which
        each covariance follows the products of two variables' errors.
    degree
        The degree of P in z. Zero leaves the normal density.
    interactions
        Whether P holds products of the errors of different variables.
    state_degree, state_lags
        The coefficients of P are polynomials of this degree in each of that many lags, and in each of `exog`.
    tame
        Lags beyond this many standard deviations are pulled in, which keeps extreme values from dominating the
        scores. None leaves them.
    log
        True to model the logarithm of every variable, or the names of those to take logs of.
        The density is always that of the variables as they are in the data.
    exog
        Further regressors, as columns or expressions. They are dated relative to the variables:
        "x" is of the same period, and "x(-1)" of the one before.
    """

    def __init__(
        self,
        variables: Names,
        lags: int = 0,
        *,
        arch: int = 1,
        garch: int | None = None,
        leverage: bool = False,
        covariance: Literal["ccc", "bekk"] = "ccc",
        degree: int = 4,
        interactions: bool = False,
        state_degree: int = 0,
        state_lags: int = 1,
        tame: float | None = 4.0,
        log: bool | Names = False,
        exog: Names | None = None,
    ) -> None:
        if garch is None:
            garch = 1 if arch else 0
        shape = Shape(
            arch=arch,
            garch=garch,
            leverage=leverage,
            covariance=covariance,
            degree=degree,
            interactions=interactions,
            state_degree=state_degree,
            state_lags=state_lags,
            tame=tame,
        )
        self._initialize(variables, lags, log=log, exog=exog, shape=shape.checked())
