"""A model's solution as matrices, and why there may be none."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import ConvergenceError, ExplosiveError, IndeterminateError, InputError, TiltcoreError
from tiltcore._types import Floats
from tiltcore.estimators.dsge.canonical import Canonical

# The kernel's `Status.UNIT_ROOT`. Zero is success, and any greater status leaves no solution at all.
_UNIT_ROOT = 1
_MAX_DOUBLINGS = 64


class SeriesLoadings(NamedTuple):
    """Some series as on_state s(-1) + on_shocks u, where u holds this period's shocks with unit variance."""

    on_state: Floats  # (series, states)
    on_shocks: Floats  # (series, shocks)

    def covariance(self, state_covariance: Floats) -> Floats:
        """Return the covariance of the series, given that of s(-1), or a stack of them given a stack."""
        return self.on_state @ state_covariance @ self.on_state.T + self.on_shocks @ self.on_shocks.T

    def rows(self, which: slice) -> SeriesLoadings:
        """Return the loadings of some of the series."""
        return SeriesLoadings(self.on_state[which], self.on_shocks[which])


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The solution at some parameter values, in which the state s holds those variables y that appear with a lag:

        y = steady + transition s(-1) + impact shocks
        observables = means + measurement (y - steady) + noise

    The state is measured from its steady value. The matrices mean nothing unless `require` passes.
    """

    canonical: Canonical
    status: int  # the kernel's, which is zero for one stationary solution
    roots: Floats  # the moduli of those that are finite and not zero, ascending
    transition: Floats  # (variables, states)
    impact: Floats  # (variables, shocks), for shocks of one unit
    steady: Floats  # (variables,)
    measurement: Floats  # (observables, variables)
    means: Floats  # (observables,)
    noise: Floats  # standard deviations, (observables,)
    shock_deviations: Floats  # (shocks,)

    @classmethod
    def at(cls, canonical: Canonical, values: Floats) -> StateSpace:
        """Solve the system at those values of all its parameters."""
        n_variables = len(canonical.labels)
        n_states = len(canonical.states)
        n_shocks = len(canonical.shocks)
        n_observables = len(canonical.observables)
        roots = np.zeros(n_states + len(canonical.forward))
        transition = np.zeros((n_variables, n_states))
        impact = np.zeros((n_variables, n_shocks))
        steady = np.zeros(n_variables)
        measurement = np.zeros((n_observables, n_variables))
        means = np.zeros(n_observables)
        noise = np.zeros(n_observables)
        deviations = np.zeros(n_shocks)

        outputs = (roots, transition, impact, steady, measurement, means, noise, deviations)
        status = canonical.system.solve(values, [output.reshape(-1) for output in outputs])
        proper_roots = np.sort(roots[(roots > 1e-9) & (roots < 1e9)])
        return cls(
            canonical, status, proper_roots, transition, impact, steady, measurement, means, abs(noise), abs(deviations)
        )

    def loadings_of(self, combinations: Floats) -> SeriesLoadings:
        """Return the loadings of linear combinations of y, which are given as (series, variables)."""
        return SeriesLoadings(combinations @ self.transition, combinations @ self.impact * self.shock_deviations)

    @cached_property
    def joint(self) -> SeriesLoadings:
        """The loadings of the observables, without their noise, and then of the new state."""
        selects_state = np.eye(len(self.steady))[self.canonical.states]
        return self.loadings_of(np.vstack([self.measurement, selects_state]))

    @property
    def observation_equation(self) -> SeriesLoadings:
        """The loadings of the observables, without their noise."""
        return self.joint.rows(slice(len(self.means)))

    @property
    def state_equation(self) -> SeriesLoadings:
        """The loadings of the new state."""
        return self.joint.rows(slice(len(self.means), None))

    def state_covariance(self, shock: int | None = None) -> Floats:
        """Return the stationary covariance V = T V T' + R R' of the state, from all the shocks or from one."""
        self.require(stationary=True)
        power, impact = self.state_equation
        if shock is not None:
            impact = impact[:, [shock]]
        # Doubling the horizon does not depend on the units, as SciPy's Lyapunov solver does.
        covariance = impact @ impact.T
        for _ in range(_MAX_DOUBLINGS):
            added = power @ covariance @ power.T
            covariance = covariance + added
            power = power @ power
            if (added.diagonal() <= 1e-17 * covariance.diagonal()).all():
                break
        return np.asarray((covariance + covariance.T) / 2)

    def require(self, stationary: bool) -> StateSpace:
        """Return this solution, or raise the reason that there is none. Unless `stationary`, a unit root passes."""
        worst_allowed = 0 if stationary else _UNIT_ROOT
        if self.status > worst_allowed:
            raise self.failure(self.status)
        return self

    def failure(self, status: int) -> TiltcoreError:
        """Return the error that explains a status of the solver or of the filter."""
        from tiltcore._kernels.expectations import Status

        if status >= Status.PREDICTED:
            predicted = self.canonical.observables[status - Status.PREDICTED]
            return InputError(
                f"The model is stochastically singular: the past and the other observables predict "
                f"{predicted!r} exactly. Give it noise, add a shock, or omit it."
            )
        roots = f"The roots have moduli {check.listing((f'{modulus:.6g}' for modulus in self.roots), 20)}."
        errors = {
            Status.INDETERMINATE: IndeterminateError(
                f"The model is indeterminate: too few roots are above one, so it has many stable solutions. {roots}",
                self.roots,
            ),
            Status.EXPLOSIVE: ExplosiveError(
                f"The model is explosive: its forward-looking variables cannot offset the roots above one. {roots}",
                self.roots,
            ),
            Status.UNIT_ROOT: InputError(
                f"The solution has a unit root, so it has no stationary distribution. Write the model in differences "
                f"or around its trend. {roots}"
            ),
            Status.NOT_FINITE: InputError("A coefficient of the model is not finite at these parameter values."),
            Status.SINGULAR: InputError("The equations do not determine the variables: one of them repeats others."),
            Status.QZ_FAILED: ConvergenceError("The QZ decomposition failed at these parameter values."),
        }
        return errors[Status(status)]
