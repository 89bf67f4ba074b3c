"""The seminonparametric density of Gallant and Tauchen, and the search for its size."""

from __future__ import annotations

import inspect
import math
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import ConvergenceError, IdentificationError, collecting_warnings
from tiltcore.data.frame import Data
from tiltcore.data.sample import Missing
from tiltcore.densities.density_fit import DensityFit, SearchedFit, fit_density
from tiltcore.densities.regression import Names, Shape
from tiltcore.densities.scaled import Scaled
from tiltcore.inference.binding import BoundData
from tiltcore.results.fit import announce
from tiltcore.runtime.threads import serial_blas


class SNP(Scaled):
    """A `GARCH` whose standardised errors z have the density P(z, x)^2 phi(z), scaled to integrate to one.

    Parameters
    ----------
    variables, lags, leverage, covariance, log, exog
        As for `GARCH`.
    arch, garch
        As for `GARCH`, but `arch=0` gives a constant covariance. By default `garch` is 1 if `arch` is not zero.
    degree
        Of the polynomial P in z. Zero leaves the normal density.
    interactions
        Whether P holds products of the errors of different variables.
    state_degree, state_lags
        The coefficients of P are polynomials of this degree in each of that many lags, and in each of `exog`.
    tame
        Lags beyond this many standard deviations are pulled in, which keeps extreme values from dominating the
        scores. None leaves them.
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
        garch, hermite = int(bool(arch)) if garch is None else garch, (degree, interactions, state_degree, state_lags)
        shape = Shape(arch, garch, leverage, covariance, "weighted", *hermite, tame).checked()
        self._state(variables, lags, log, exog, True, "normal", None, shape)


@serial_blas
def select_snp(
    variables: Names,
    data: Data,
    *,
    max_lags: int = 4,
    max_degree: int = 8,
    missing: Missing = "raise",
    **options: Any,
) -> SearchedFit:
    """Grow an `SNP` from a normal density, a step at a time, for as long as that lowers the BIC.

    All candidates are fitted to the same rows. `options` are arguments of `SNP`, and are held as given. The result
    is the best one's fit, with its `density()` and a table of the `candidates`.
    """
    check.whole_number("max_lags", max_lags, 0, 50)
    check.whole_number("max_degree", max_degree, 0)
    for name in options:
        check.one_of("option", name, inspect.signature(SNP).parameters)
    bound = BoundData(data, missing=missing)
    best = {"lags": 0, "arch": 0, "leverage": False, "degree": 0, "state_degree": 0}
    held = {name: options.pop(name) for name in list(options) if name in best}
    needs_arch = held.get("leverage") or options.get("garch") or options.get("covariance") == "bekk"
    best |= {"arch": int(bool(needs_arch)), "degree": 4 * bool(held.get("state_degree")), **held}
    widest = {**best, "lags": max(max_lags, best["lags"]), "arch": max(best["arch"], 1), "degree": 4, "state_degree": 1}
    sample = bound.sample(SNP(variables, **widest, **options)._columns(0), in_time=True)  # type: ignore[arg-type]
    tried: dict[tuple[Any, ...], tuple[DensityFit | None, list[Any]]] = {}

    def bic(sizes: dict[str, Any]) -> float:
        if (key := tuple(sizes.values())) not in tried:
            with collecting_warnings() as trouble:
                try:
                    tried[key] = fit_density(SNP(variables, **sizes, **options), bound, sample), trouble
                except (ConvergenceError, IdentificationError):
                    if not tried:
                        raise
                    tried[key] = None, []
        fit = tried[key][0]
        return math.inf if fit is None else fit.bic

    while True:
        steps = {
            "lags": min(best["lags"] + 1, max(max_lags, best["lags"])),
            "arch": max(best["arch"], 1),
            "leverage": bool(best["arch"]),
            "degree": max(best["degree"], min(max(4, best["degree"] + 2), max_degree)),
            "state_degree": max(best["state_degree"], int(best["degree"] > 0)),
        }
        following = min([best, *({**best, name: x} for name, x in steps.items() if name not in held)], key=bic)
        if following is best:
            break
        best = following
    rows = [(*key, *((len(x.params), x.llf, x.bic) if x else (0, math.nan, math.nan))) for key, (x, _) in tried.items()]
    fit, trouble = tried[tuple(best.values())]
    assert fit is not None
    table = pd.DataFrame(rows, columns=[*best, "parameters", "llf", "bic"]).sort_values("bic", ignore_index=True)
    return SearchedFit(**vars(replace(fit, warnings=announce(trouble))), _candidates=table)
