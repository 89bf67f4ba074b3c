"""The result of fitting a DSGE model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from tiltcore.estimation.fit import EstimatedFit
from tiltcore.estimation.problem import UnavailableError
from tiltcore.estimators.dsge.definition import DSGEDefinition
from tiltcore.estimators.dsge.solution import DSGESolution
from tiltcore.inference.criterion_test import Profile

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DSGEFit(EstimatedFit):
    """The maximum-likelihood estimate of a DSGE model, or its posterior mode.

    Its `residuals` are the one-step prediction errors of the observables.
    """

    _saved: ClassVar[tuple[str, ...]] = (*EstimatedFit._saved, "llf", "laplace")
    llf: float
    """The log-likelihood at the estimate, without any prior."""
    laplace: float | None
    """Laplace's approximation to the log marginal likelihood, if every free parameter has a prior."""
    _definition: DSGEDefinition

    def solution(self) -> DSGESolution:
        """Solve the model at the estimate.

        Returns
        -------
        DSGESolution
            The decision rules, with the impulse responses, moments, filters and forecasts that follow from them.
        """
        return DSGESolution(self._definition, self._estimates.values.copy())

    def plot(self) -> Figure:
        """Plot the impulse responses at the estimate.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each variable, with a line for each shock.
        """
        return self.solution().plot()

    def _profile(self) -> Profile:
        if self.at_bound:
            raise UnavailableError("profile", "an estimate is on a bound")
        return super()._profile()
