"""The comparison of a tilted fit with the estimate from its base's optimal instruments."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class BaseCheck:
    """The estimate that uses the base only for instruments, and so is consistent even if the base is wrong.

    Under a right base, it agrees with the tilted estimate to first order. Every figure is NaN if the check could not
    be made.
    """

    params: pd.Series[float]
    """The estimate from the optimal instruments. Fixed parameters keep their values."""
    bse: pd.Series[float]
    """Its standard errors, under the covariance option of the fit."""
    distance: float
    """The largest gap between the two estimates, in those standard errors."""
    reason: str | None = None
    """Why the check could not be made, or None if it was."""

    def __repr__(self) -> str:
        if self.reason is not None:
            return f"<No base check, since {self.reason}>"
        table = pd.DataFrame({"params": self.params, "bse": self.bse})
        return f"Optimal instruments, {self.distance:.2f} standard errors from the tilted estimate\n{table}"
