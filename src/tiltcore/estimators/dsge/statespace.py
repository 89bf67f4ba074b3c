"""A model's solution as matrices, and why there may be none."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import ConvergenceError, ExplosiveError, IndeterminateError, InputError, TiltcoreError
from tiltcore._types import Floats
from tiltcore.estimators.dsge.canonical import Canonical


@dataclass(frozen=True, eq=False)
class StateSpace:
    """y = steady + transition s(-1) + impact shocks, and the observables are means + observed (y - steady) + noise."""

    model: Canonical
    status: int
    roots: Floats
    transition: Floats
    impact: Floats
    steady: Floats
    observed: Floats
    means: Floats
    noise: Floats
    sizes: Floats

    @classmethod
    def at(cls, model: Canonical, values: Floats) -> StateSpace:
        n, m, e, p = len(model.labels), len(model.states), len(model.shocks), len(model.observables)
        arrays = [np.zeros(shape) for shape in (m + len(model.forward), (n, m), (n, e), n, (p, n), p, p, e)]
        status = model.system.solve(values, [array.reshape(-1) for array in arrays])
        roots = np.sort(arrays[0][(arrays[0] > 1e-9) & (arrays[0] < 1e9)])
        _, transition, impact, steady, observed, means, noise, sizes = arrays
        return cls(model, status, roots, transition, impact, steady, observed, means, np.abs(noise), np.abs(sizes))

    @cached_property
    def joint(self) -> tuple[Floats, Floats]:
        """The loadings of the observables and then the state, on the last state and on standardised shocks."""
        rows = np.vstack([self.observed, np.eye(len(self.steady))[self.model.states]])
        return rows @ self.transition, rows @ self.impact * self.sizes

    def state_covariance(self, shock: int | slice = slice(None)) -> Floats:
        """Stationary, from all the shocks or from one."""
        self.require(stationary=True)
        power, impact = (matrix[len(self.means) :] for matrix in self.joint)
        own = impact[:, [shock] if isinstance(shock, int) else shock]
        # Doubling the horizon does not depend on the units, as SciPy's Lyapunov solver does.
        covariance = own @ own.T
        for _ in range(64):
            added = power @ covariance @ power.T
            covariance, power = covariance + added, power @ power
            if (added.diagonal() <= 1e-17 * covariance.diagonal()).all():
                break
        return np.asarray((covariance + covariance.T) / 2)

    def require(self, stationary: bool) -> StateSpace:
        if self.status > (not stationary):
            raise self.failure(self.status)
        return self

    def failure(self, status: int) -> TiltcoreError:
        from tiltcore._kernels.expectations import Status

        model, roots = self.model, f"The roots have moduli {check.listing((f'{x:.6g}' for x in self.roots), 20)}."
        if status >= Status.PREDICTED:
            return InputError(
                f"The model is stochastically singular: the past and the other observables predict "
                f"{model.observables[status - Status.PREDICTED]!r} exactly. Give it noise, add a shock, or omit it."
            )
        return {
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
        }[Status(status)]
