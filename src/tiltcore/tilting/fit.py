"""The result of `tilt`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from tiltcore._types import Floats
from tiltcore.numerics.integration import IntegrationRule
from tiltcore.sampling.resampling import Refit, ResamplableFit
from tiltcore.sampling.schemes import Plan
from tiltcore.sampling.targets import Target
from tiltcore.tilting.plots import marginal_densities, plot_tilt
from tiltcore.tilting.problem import TiltingProblem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TiltedFit(ResamplableFit):
    """Structural estimates, and for each row the density h = f exp(multipliers'm + kl)."""

    _saved: ClassVar[tuple[str, ...]] = (
        *("llf", "llf_obs", "base_params", "multipliers", "kl", "ess"),
        *("integration", "integration_error", "base_drift"),
    )
    llf: float
    """The log-likelihood at the estimate, without any KL penalty."""
    integration: IntegrationRule
    """The rule that was used."""
    integration_error: float
    """How far `llf` moves under a finer rule."""
    base_drift: float
    """The furthest that a base parameter moved from its own estimate, in standard errors."""

    _refit: Refit
    _target: Target
    _problem: TiltingProblem
    _base_values: Floats
    _centres: Floats
    _multipliers: Floats
    _kl: Floats
    _ess: Floats
    _llf_obs: Floats

    @property
    def base_params(self) -> pd.Series[float]:
        return pd.Series(self._base_values, index=list(self._problem.base.names), copy=True)

    @property
    def multipliers(self) -> pd.DataFrame:
        """For each row and equation, the multiplier on the residual."""
        index, labels = self._problem.sample.index.copy(), self._problem.residuals.labels
        return pd.DataFrame(self._multipliers, index=index, columns=labels, copy=True)

    @property
    def kl(self) -> pd.Series[float]:
        """For each row, the Kullback-Leibler divergence of the tilted density from the base."""
        return self._by_row(self._kl, "kl")

    @property
    def ess(self) -> pd.Series[float]:
        """For each row, the effective number of nodes: one over the sum of their squared tilted weights."""
        return self._by_row(self._ess, "ess")

    @property
    def llf_obs(self) -> pd.Series[float]:
        """Each row's share of `llf`."""
        return self._by_row(self._llf_obs, "llf")

    def plot(self, row: Hashable | None = None) -> Figure:
        """The base and tilted densities at the row with that label, above the KL of every row.

        By default the row is the one with the largest KL.
        """
        position = int(np.argmax(self._kl)) if row is None else self._problem.sample.locate(row)
        base = self._problem.base.at(self._base_values)
        assert base is not None
        densities = marginal_densities(
            self._problem, base, self._estimates.values, position, self._centres[position], self._multipliers[position]
        )
        return plot_tilt(self._problem.sample, position, densities, self._kl)

    def _as_target(self, mentioned: Sequence[str]) -> Target:
        return self._target

    def _refitter(self, plan: Plan) -> Refit:
        return self._refit

    def _by_row(self, values: Floats, name: str) -> pd.Series[float]:
        return pd.Series(values, index=self._problem.sample.index.copy(), name=name, copy=True)
