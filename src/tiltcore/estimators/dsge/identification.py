"""The rank condition for local identification of Komunjer and Ng (2011).

Two minimal state-space systems give the same spectrum only if they differ by a change of the state's basis and a
rotation of the shocks. The parameters are identified if no change in them looks like one of those.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import ConvergenceError, InputError, TiltcoreError
from tiltcore._types import Bools, Floats
from tiltcore.estimators.dsge.canonical import Canonical
from tiltcore.estimators.dsge.statespace import StateSpace
from tiltcore.language.model import Parameters
from tiltcore.numerics.differences import Differences, first_steps

MAX_STATES = 60
_NO_STATE, _FLAT = 1e-9, 1e-6


@dataclass(frozen=True, repr=False)
class Identification:
    rank: int
    """How many directions among the free parameters change the distribution of the observables."""
    required: int
    unidentified: tuple[str, ...]
    """The parameters that take part in the other directions."""

    @property
    def identified(self) -> bool:
        return self.rank == self.required

    def __repr__(self) -> str:
        verdict = "locally identified" if self.identified else f"{check.quoted(self.unidentified, 20)} not identified"
        return f"Rank {self.rank} of {self.required}: {verdict}"


def check_rank(model: Canonical, parameters: Parameters, values: Floats) -> Identification:
    check.whole_number("The number of states in an identification check", len(model.states), 0, MAX_STATES)
    first = StateSpace.at(model, values).require(stationary=True)
    p, (loadings, impact), noisy = len(first.means), first.joint, first.noise > 0
    variances = np.diag(loadings @ first.state_covariance() @ loadings.T + impact @ impact.T)[:p] + first.noise**2
    units = np.sqrt(np.where(variances > 0, variances, 1.0))[:, None]
    left, sizes, right = np.linalg.svd(_hankel(_responses(first, units, noisy), 1), full_matrices=False)
    left, right = left[:, sizes > _NO_STATE], right[sizes > _NO_STATE].T / np.sqrt(sizes[sizes > _NO_STATE])
    m, e = left.shape[1], len(right) // (len(model.states) + 1)

    def minimal(space: StateSpace) -> Floats:
        """[[A, B], [C, D]], in the basis that is balanced at these values."""
        responses = _responses(space, units, noisy)
        hankel = _hankel(responses, 1)
        back = np.linalg.solve(left.T @ hankel @ right, left.T)
        return np.block(
            [[back @ _hankel(responses, 2) @ right, back @ hankel[:, :e]], [hankel[:p] @ right, responses[0]]]
        )

    def described(at: Floats) -> Floats | None:
        try:
            space = StateSpace.at(model, at).require(stationary=True)
            return np.append(minimal(space), space.means / units[:, 0])
        except TiltcoreError:
            return None

    system, centre, limits = minimal(first), described(values), np.full((2, len(values)), [[-np.inf], [np.inf]])
    assert centre is not None
    differences, steps = Differences(described, limits, 1e-4), first_steps(values)
    sized = [(k, *differences.sized(values, centre, k, steps[k])) for k in parameters.free]
    slopes = np.column_stack([differences.extrapolated(values, centre, *each)[0] for each in sized])
    if not np.isfinite(slopes).all():
        raise ConvergenceError("The model has no stationary solution on either side of these values.")
    nearby = StateSpace.at(model, values + np.bincount(parameters.free, [10 * s for *_, s in sized], len(values)))
    if not nearby.status and (np.linalg.svdvals(_hankel(_responses(nearby, units, noisy), 1)) > _FLAT).sum() > m:
        raise InputError(
            "At these values the model has fewer states than at those nearby, as when a persistence is zero, so the "
            "rank condition does not apply. Check at other values."
        )
    equivalent = np.pad(np.array(list(_equivalent_moves(system, m, e))).reshape(-1, system.size).T, ((0, p), (0, 0)))
    # A slope that is only rounding error must not be scaled up to one.
    lengths = np.maximum(np.linalg.norm(slopes, axis=0), [1e-8 / step for *_, step in sized])
    rest = slopes - equivalent @ np.linalg.lstsq(equivalent, slopes)[0] if equivalent.size else slopes
    _, sizes, directions = np.linalg.svd(np.linalg.qr(rest / lengths, mode="r"))
    rank = int(np.count_nonzero(sizes > _FLAT))
    involved = np.linalg.norm(directions[rank:], axis=0) > 1e-3
    return Identification(rank, len(lengths), tuple(np.array(parameters.free_names, dtype=object)[involved]))


def _responses(space: StateSpace, units: Floats, noisy: Bools) -> Floats:
    """Of the observables to the shocks and the noise; if those outnumber them, to their own innovations."""
    from scipy.linalg import solve_discrete_are

    (loadings, impact), p = space.joint, len(units)
    a, c = loadings[p:], loadings[:p] / units
    b, d = (
        np.pad(impact[p:], ((0, 0), (0, noisy.sum()))),
        np.hstack([impact[:p], np.diag(space.noise)[:, noisy]]) / units,
    )
    if d.shape[1] > p:
        try:
            left = solve_discrete_are(a.T, c.T, b @ b.T, d @ d.T, s=b @ d.T) if len(a) else a
            root = np.linalg.cholesky(c @ left @ c.T + d @ d.T)
        except (np.linalg.LinAlgError, ValueError) as error:
            raise ConvergenceError(
                "The observables have no regular innovations, so the check does not apply."
            ) from error
        b, d = np.asarray(np.linalg.solve(root, c @ left @ a.T + d @ b.T).T), np.asarray(root)
    responses = [d]
    for _ in range(2 * len(a) + 2):
        responses.append(c @ b)
        b = a @ b
    return np.array(responses)


def _hankel(responses: Floats, first: int) -> Floats:
    blocks = range(len(responses) // 2)
    return np.block([[responses[first + i + j] for j in blocks] for i in blocks])


def _equivalent_moves(system: Floats, m: int, e: int) -> Iterator[Floats]:
    for i, j in itertools.product(range(m), repeat=2):
        move = np.zeros(system.shape)
        move[i] += system[j]
        move[:, j] -= system[:, i]
        yield move
    for i, j in itertools.combinations(range(m, m + e), 2):
        move = np.zeros(system.shape)
        move[:, i], move[:, j] = system[:, j], -system[:, i]
        yield move
