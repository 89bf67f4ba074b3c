"""The rank condition for local identification of Komunjer and Ng (2011).

Write the model as s = A s(-1) + B u and observables = means + C s(-1) + D u. Two minimal systems give the same spectrum
only if they differ by a change of the state's basis and a rotation of the shocks. The parameters are identified if no
change in them looks like one of those.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import ConvergenceError, InputError, TiltcoreError
from tiltcore._types import Floats
from tiltcore.estimators.dsge.canonical import Canonical
from tiltcore.estimators.dsge.statespace import StateSpace
from tiltcore.language.model import Parameters
from tiltcore.numerics.differences import Differences, first_steps

MAX_STATES = 60
# A singular value of the Hankel matrix below this belongs to no state of the minimal system.
_NO_STATE = 1e-9
# A singular value below this does not count towards a rank.
_FLAT = 1e-6


@dataclass(frozen=True, repr=False)
class Identification:
    """The outcome of the rank condition for local identification."""

    rank: int
    """How many directions among the free parameters change the distribution of the observables."""
    required: int
    """The number of free parameters."""
    unidentified: tuple[str, ...]
    """The parameters that take part in the other directions."""

    @property
    def identified(self) -> bool:
        """Whether every direction changes the distribution of the observables."""
        return self.rank == self.required

    def __repr__(self) -> str:
        verdict = "locally identified" if self.identified else f"{check.quoted(self.unidentified, 20)} not identified"
        return f"Rank {self.rank} of {self.required}: {verdict}"


def check_rank(canonical: Canonical, parameters: Parameters, values: Floats) -> Identification:
    """Check the rank condition at those values of all the parameters."""
    check.whole_number("The number of states in an identification check", len(canonical.states), 0, MAX_STATES)
    form = _MinimalForm(StateSpace.at(canonical, values).require(stationary=True))
    jacobian, steps = _jacobian(form, values, parameters)

    nearby = values.copy()
    nearby[parameters.free] += 10 * steps
    _require_no_more_states(form, StateSpace.at(canonical, nearby))

    # What remains of each parameter's effect once a change of basis or a rotation has explained all that it can.
    equivalent = form.equivalent_directions()
    remainder = jacobian
    if equivalent.size:
        remainder = jacobian - equivalent @ np.linalg.lstsq(equivalent, jacobian)[0]
    # A derivative that is only rounding error must not be scaled up to one.
    lengths = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-8 / steps)
    _, singular_values, directions = np.linalg.svd(np.linalg.qr(remainder / lengths, mode="r"))

    rank = int(np.count_nonzero(singular_values > _FLAT))
    involved = np.linalg.norm(directions[rank:], axis=0) > 1e-3
    return Identification(rank, len(lengths), tuple(itertools.compress(parameters.free_names, involved)))


class _MinimalForm:
    """Restates solutions with as few states as possible, in the basis that is balanced at one of them.

    The Hankel matrix of the impulse responses factors into an observability and a controllability matrix. Its singular
    vectors give the basis (the realisation of Ho and Kalman). The observables are in their standard deviations.
    """

    def __init__(self, reference: StateSpace) -> None:
        self.canonical = reference.canonical
        signal = reference.observation_equation.covariance(reference.state_covariance())
        variances = signal.diagonal() + reference.noise**2
        self._units = np.sqrt(np.where(variances > 0, variances, 1.0))[:, None]
        self._noisy = reference.noise > 0

        responses = self.responses(reference)
        left, singular_values, right = np.linalg.svd(_hankel(responses, 1), full_matrices=False)
        kept = singular_values > _NO_STATE
        self._left = left[:, kept]
        self._right = right[kept].T / np.sqrt(singular_values[kept])
        self.n_states = int(kept.sum())
        self._n_shocks = responses.shape[2]
        self._reference_system = self._system(reference)

    def reduced_form(self, values: Floats) -> Floats | None:
        """Return A, B, C, D and the means as one vector, or None if there is no stationary solution."""
        try:
            space = StateSpace.at(self.canonical, values).require(stationary=True)
            return np.append(self._system(space), space.means / self._units[:, 0])
        except TiltcoreError:
            return None

    def equivalent_directions(self) -> Floats:
        """Return, one to a column, the changes in `reduced_form` that leave the observables' distribution alone."""
        system = self._reference_system
        changes = np.array(list(_equivalent_changes(system, self.n_states, self._n_shocks)))
        columns = changes.reshape(-1, system.size).T
        # None of them moves the means.
        return np.pad(columns, ((0, len(self._units)), (0, 0)))

    def responses(self, space: StateSpace) -> Floats:
        """Return D, CB, CAB and so on, (horizons, observables, shocks).

        The noise counts among the shocks. If those outnumber the observables, the responses are to the observables'
        own innovations.
        """
        transition, state_impact = space.state_equation
        state_impact = np.pad(state_impact, ((0, 0), (0, self._noisy.sum())))
        loadings = space.observation_equation.on_state / self._units
        noise = np.diag(space.noise)[:, self._noisy]
        impact = np.hstack([space.observation_equation.on_shocks, noise]) / self._units
        n_observables, n_shocks = impact.shape
        if n_shocks > n_observables:
            state_impact, impact = _innovations_form(transition, state_impact, loadings, impact)

        responses = [impact]
        for _ in range(2 * len(transition) + 2):
            responses.append(loadings @ state_impact)
            state_impact = transition @ state_impact
        return np.array(responses)

    def _system(self, space: StateSpace) -> Floats:
        """Return [[A, B], [C, D]] of the minimal system."""
        responses = self.responses(space)
        hankel = _hankel(responses, 1)
        to_state = np.linalg.solve(self._left.T @ hankel @ self._right, self._left.T)
        transition = to_state @ _hankel(responses, 2) @ self._right
        state_impact = to_state @ hankel[:, : self._n_shocks]
        loadings = hankel[: len(self._units)] @ self._right
        return np.block([[transition, state_impact], [loadings, responses[0]]])


def _jacobian(form: _MinimalForm, values: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
    """Return the derivative of the reduced form in the free parameters, and the step that was taken in each."""
    centre = form.reduced_form(values)
    assert centre is not None
    no_bounds = np.full((2, len(values)), [[-np.inf], [np.inf]])
    differences = Differences(form.reduced_form, no_bounds, 1e-4)
    trial_steps = first_steps(values)
    derivatives = []
    steps = []
    for position in parameters.free:
        rough, step = differences.sized(values, centre, position, trial_steps[position])
        derivatives.append(differences.extrapolated(values, centre, position, rough, step)[0])
        steps.append(step)
    jacobian = np.column_stack(derivatives)
    if not np.isfinite(jacobian).all():
        raise ConvergenceError("The model has no stationary solution on either side of these values.")
    return jacobian, np.array(steps)


def _require_no_more_states(form: _MinimalForm, nearby: StateSpace) -> None:
    """Refuse values at which the minimal system is smaller than it is nearby."""
    if nearby.status:
        return
    singular_values = np.linalg.svdvals(_hankel(form.responses(nearby), 1))
    if (singular_values > _FLAT).sum() > form.n_states:
        raise InputError(
            "At these values the model has fewer states than at those nearby, as when a persistence is zero, so the "
            "rank condition does not apply. Check at other values."
        )


def _innovations_form(
    transition: Floats, state_impact: Floats, loadings: Floats, impact: Floats
) -> tuple[Floats, Floats]:
    """Given A, B, C and D, return the B and D for which the shocks are the standardised prediction errors.

    With P from the filter's Riccati equation and L L' = C P C' + D D', those are (A P C' + B D') L'^-1 and L.
    """
    from scipy.linalg import solve_discrete_are

    try:
        state_covariance: Any = np.empty((0, 0))
        if len(transition):
            state_covariance = solve_discrete_are(
                transition.T, loadings.T, state_impact @ state_impact.T, impact @ impact.T, s=state_impact @ impact.T
            )
        cholesky = np.linalg.cholesky(loadings @ state_covariance @ loadings.T + impact @ impact.T)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise ConvergenceError("The observables have no regular innovations, so the check does not apply.") from error
    with_new_state = loadings @ state_covariance @ transition.T + impact @ state_impact.T
    return np.asarray(np.linalg.solve(cholesky, with_new_state).T), np.asarray(cholesky)


def _hankel(responses: Floats, first: int) -> Floats:
    """Return the matrix whose block (i, j) is the response at horizon first + i + j."""
    blocks = range(len(responses) // 2)
    return np.block([[responses[first + i + j] for j in blocks] for i in blocks])


def _equivalent_changes(system: Floats, n_states: int, n_shocks: int) -> Iterator[Floats]:
    """Yield the derivative of [[A, B], [C, D]] in each change of the state's basis, then in each rotation of shocks."""
    for i, j in itertools.product(range(n_states), repeat=2):
        change = np.zeros(system.shape)
        change[i] += system[j]
        change[:, j] -= system[:, i]
        yield change
    for i, j in itertools.combinations(range(n_states, n_states + n_shocks), 2):
        change = np.zeros(system.shape)
        change[:, i] = system[:, j]
        change[:, j] = -system[:, i]
        yield change
