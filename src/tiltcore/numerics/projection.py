"""Reweighting draws so that their moments have mean zero."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tiltcore import _checks as check
from tiltcore._errors import ConvergenceError, IdentificationError, InfeasibleError, InputError, TiltcoreError
from tiltcore._kernels.newton import Status
from tiltcore._kernels.projection import Batch
from tiltcore._kernels.simd import DIVERGENCES
from tiltcore._types import Bools, Floats
from tiltcore.numerics.rank import dependent_columns
from tiltcore.runtime.threads import thread_count

Divergence: TypeAlias = Literal["kl", "el", "euclidean", "chi_square"] | float
MAX_MOMENTS = 1000
_STATUS_NAMES = np.array([status.name.lower() for status in Status])
_WEIGHTS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class _ProjectionProblem:
    """The checked arguments of `project`.

    `moments` has shape (states, draws, q), and `log_prior` (states, draws) or (1, draws). `nonnegative` marks the
    multipliers of inequalities. `divergence` is a name that the kernel knows, or a Cressie-Read index.
    """

    moments: Floats
    log_prior: Floats | None
    nonnegative: Bools
    divergence: str | float
    ridge: float
    threads: int | None

    def batch(self) -> Batch:
        """Return the kernel that solves this problem."""
        threads = thread_count(self.threads, self.moments.size)
        signs = self.nonnegative.view(np.uint8)
        if isinstance(self.divergence, str):
            kind = DIVERGENCES[self.divergence]
            power = 0.0
        else:
            kind = DIVERGENCES["power"]
            power = self.divergence
        return Batch(self.moments, self.log_prior, signs, kind, power, self.ridge, threads)

    def prior_of(self, states: slice) -> Floats:
        """Return log prior weights that broadcast against those states."""
        if self.log_prior is None:
            draws = self.moments.shape[1]
            return np.full((1, draws), -np.log(draws))
        if len(self.log_prior) == 1:
            return self.log_prior
        return self.log_prior[states]


@dataclass(frozen=True, eq=False, repr=False)
class Projection:
    """The weights that `project` found, and their multipliers.

    Each attribute has a leading axis of states if the moments had one. States without a solution hold NaN.
    """

    _problem: _ProjectionProblem
    _multipliers: Floats
    _minimum: Floats
    _status: NDArray[np.int8]
    _batched: bool = field(kw_only=True)

    @property
    def multipliers(self) -> Floats:
        """The multipliers μ, one per moment."""
        return self._shaped(self._multipliers)  # type: ignore[no-any-return]

    @cached_property
    def kl(self) -> Any:
        """The Kullback-Leibler divergence of the weights from the prior; NaN if a weight is negative."""
        if self._problem.divergence == "kl":
            ridge_penalty = self._problem.ridge * np.square(self._multipliers).sum(axis=1)
            return self._shaped(0.0 - self._minimum - ridge_penalty)
        parts = []
        with np.errstate(divide="ignore", invalid="ignore"):
            for states, weights in self._weigh():
                terms = weights * (np.log(weights) - self._problem.prior_of(states))
                parts.append(np.where(weights == 0, 0.0, terms).sum(axis=1))
        return self._shaped(np.concatenate(parts))

    @cached_property
    def weights(self) -> Floats:
        """The weight of each draw; they sum to one. Computed from the moments when first asked for."""
        result = np.empty(self._problem.moments.shape[:2])
        for states, weights in self._weigh():
            result[states] = weights
        return self._shaped(result)  # type: ignore[no-any-return]

    @cached_property
    def ess(self) -> Any:
        """The effective number of draws, one over the sum of squared weights."""
        squares = [np.einsum("ij,ij->i", weights, weights) for _, weights in self._weigh()]
        return self._shaped(1 / np.concatenate(squares))

    @property
    def converged(self) -> Any:
        """Whether there is a solution."""
        return self._shaped(self._status == Status.CONVERGED)

    @property
    def status(self) -> Any:
        """One of "converged", "infeasible", "redundant" and "not_converged"."""
        return self._shaped(_STATUS_NAMES[self._status])

    def __repr__(self) -> str:
        states, draws, q = self._problem.moments.shape
        solved = np.count_nonzero(self._status == Status.CONVERGED)
        return f"<Projection of {draws} draws on {check.counted(q, 'moment')}: {solved} of {states} converged>"

    def _shaped(self, values: NDArray[Any]) -> Any:
        """Return the values read-only, and without the axis of states if the moments had none."""
        values.flags.writeable = False
        if self._batched:
            return values
        return values[0] if values.ndim > 1 else values.item()

    def _weigh(self) -> Iterator[tuple[slice, Floats]]:
        """Yield a few states at a time with their weights, (states, draws), so that memory stays small."""
        total, draws, _ = self._problem.moments.shape
        batch = self._problem.batch()
        step = max(1, _WEIGHTS_AT_ONCE // draws)
        for first in range(0, total, step):
            states = slice(first, min(total, first + step))
            weights = np.empty((states.stop - first, draws))
            objective = np.empty(states.stop - first)
            batch.weigh(first, np.nan_to_num(self._multipliers[states]), weights, objective)
            solved = self._status[states] == Status.CONVERGED
            if not np.allclose(objective[solved], self._minimum[states][solved], rtol=1e-7, atol=1e-9):
                raise InputError("The moments were changed after `project` ran. Project again, or pass it a copy.")
            # The kernel floors weights just above zero.
            weights[np.abs(weights) < 1e-250] = 0.0
            weights[~solved] = np.nan
            yield states, weights


def project(
    moments: ArrayLike,
    *,
    log_weights: ArrayLike | None = None,
    inequalities: ArrayLike | None = None,
    divergence: Divergence = "kl",
    ridge: float = 0.0,
    on_failure: Literal["raise", "flag"] = "raise",
    threads: int | None = None,
) -> Projection:
    """Find the weights nearest the prior under which the moments have mean zero.

    Parameters
    ----------
    moments
        Shape (draws, q), or (states, draws, q) for one projection per state. A vector is one moment.
        The fastest layout is a transposed view of a C-ordered (states, q, draws) array.
    log_weights
        Log prior weights up to a constant, (draws,) or (states, draws). Equal by default.
    inequalities
        The moments whose mean need only be at least zero, as a boolean mask or a list of positions.
        Their multipliers are never negative.
    divergence
        With v = μ'm, weights are proportional to the prior times exp(v) for "kl", 1 / (1 - v) for
        "el" (empirical likelihood), and 1 + v for "euclidean", whose weights may be negative.
        "chi_square" is that without negative weights. A number g from -2 to 2 is a Cressie-Read index,
        with max(1 + g v, 0) ** (1 / g): -1 is "el", 0 is "kl" and 1 is "chi_square".
    ridge
        Adds ``ridge * |μ|²`` to the objective. A solution then always exists, and the means miss zero.
    on_failure
        "flag" reports a state without a solution in `status` instead of raising.
    threads
        By default, as many as this job was given. The result does not depend on it.

    Returns
    -------
    Projection
        The multipliers μ, the weights, their divergence from the prior, and the status of each state.

    Raises
    ------
    InfeasibleError
        If zero is not inside the convex hull of a state's draws.
    IdentificationError
        If some moments are linear combinations of others.
    """
    check.one_of("on_failure", on_failure, ("raise", "flag"))
    array = check.real_array("moments", moments)
    if not 1 <= array.ndim <= 3 or array.size == 0:
        raise InputError(f"moments must have shape (draws, q) or (states, draws, q), none zero, not {array.shape}.")
    stack = array if array.ndim == 3 else array.reshape(1, len(array), -1)
    states, draws, q = stack.shape
    problem = _ProjectionProblem(
        stack,
        None if log_weights is None else _log_prior(log_weights, states, draws),
        check.selection("inequalities", inequalities, q),
        _read_divergence(divergence),
        check.finite_number("ridge", ridge, least=0),
        threads,
    )
    if q > MAX_MOMENTS or (draws <= q - problem.nonnegative.sum() and not ridge):
        raise InputError(
            f"moments has {check.counted(draws, 'draw')} of {check.counted(q, 'moment')}. There must be more draws "
            f"than moments, and at most {MAX_MOMENTS:,} moments. Are the last two axes swapped?"
        )
    multipliers, minimum, status = _solve(problem.batch(), states, q)
    if status.any():
        if on_failure == "raise" or Status.NOT_FINITE in status:
            raise _failure(problem, status)
        multipliers[status != 0] = np.nan
        minimum[status != 0] = np.nan
    return Projection(problem, multipliers, minimum, status, _batched=array.ndim == 3)


def project_rows(moments: Floats, divergence: str) -> tuple[Floats, float, Floats] | None:
    """Project moments of shape (q, draws) for an estimator, without checks.

    The result holds the multipliers, the minimum and the weights. It is None if there is no solution.
    """
    q, draws = moments.shape
    batch = _ProjectionProblem(moments.T[None], None, np.zeros(q, dtype=bool), divergence, 0.0, None).batch()
    multipliers, minimum, status = _solve(batch, 1, q)
    if status[0] != Status.CONVERGED:
        return None
    weights = np.empty((1, draws))
    batch.weigh(0, multipliers, weights, minimum)
    return multipliers[0], float(minimum[0]), weights[0]


def _solve(batch: Batch, states: int, n_moments: int) -> tuple[Floats, Floats, NDArray[np.int8]]:
    """Return the multipliers, the minimum of the dual objective and the status of each state."""
    multipliers = np.zeros((states, n_moments))
    minimum = np.empty(states)
    status = np.empty(states, dtype=np.int8)
    batch.solve(multipliers, minimum, status)
    return multipliers, minimum, status


def _read_divergence(divergence: object) -> str | float:
    """Return the kernel's name for a divergence, or else its Cressie-Read index."""
    if isinstance(divergence, str):
        name = check.one_of("divergence", divergence, ("kl", "el", "euclidean", "chi_square"))
        return 1.0 if name == "chi_square" else name
    power = check.finite_number("divergence", divergence)
    if abs(power) > 2:
        raise InputError(f"A Cressie-Read index must be from -2 to 2, not {divergence!r}.")
    # Nearer than this, the general formula loses more digits than the limit is away.
    if abs(power) < 1e-5:
        return "kl"
    if abs(power + 1) < 1e-5:
        return "el"
    return power


def _log_prior(log_weights: ArrayLike, states: int, draws: int) -> Floats:
    """Return normalised log weights, (1, draws) or (states, draws)."""
    values = check.real_array("log_weights", log_weights)
    if values.shape not in ((draws,), (1, draws), (states, draws)):
        raise InputError(f"log_weights must have shape ({draws},) or ({states}, {draws}), not {values.shape}.")
    values = values.reshape(-1, draws)
    largest = values.max(axis=1, keepdims=True)
    if not np.isfinite(largest).all():
        raise InputError("log_weights must be finite, or -inf for draws without weight, and some draw needs weight.")
    values = np.ascontiguousarray(values - largest)
    values -= np.log(np.exp(values).sum(axis=1, keepdims=True))
    return values


def _failure(problem: _ProjectionProblem, status: NDArray[np.int8]) -> TiltcoreError:
    """Return the error for the first kind of failure among the states. Bad input comes before any other."""
    kind = Status.NOT_FINITE if Status.NOT_FINITE in status else Status(status[status != 0][0])
    failed = np.flatnonzero(status == kind)
    where = ""
    if len(status) > 1:
        noun = "states" if len(failed) > 1 else "state"
        where = f" in {noun} {check.listing(failed)}"
    moments = problem.moments[failed[0]]
    if kind == Status.NOT_FINITE:
        bad = np.argwhere(~np.isfinite(moments))
        if not len(bad):
            return InputError(f"The moments{where} are too large to square. Rescale them.")
        draw, moment = bad[0]
        return InputError(f"Moment {moment} is {moments[draw, moment]} at draw {draw}{where}. Drop such draws.")
    if kind == Status.REDUNDANT:
        sqrt_prior = np.exp(problem.prior_of(slice(failed[0], failed[0] + 1)).T / 2)
        labels = [str(position) for position in range(moments.shape[1])]
        return redundancy_error(sqrt_prior * moments, labels, where)
    if kind == Status.INFEASIBLE:
        return InfeasibleError(
            f"No weights satisfy the conditions{where}: zero is not inside the convex hull of the draws. "
            'Use more or wider draws, a ridge, or on_failure="flag".'
        )
    return ConvergenceError(f"The projection did not converge{where}; the moments may be nearly redundant.")


def redundancy_error(moments: Floats, labels: Sequence[str], where: str) -> IdentificationError:
    """Return the error for a (draws, q) array of moments that the solver found singular."""
    culprits = dependent_columns(moments, labels, tolerance=3e-6) or labels
    if len(culprits) == 1:
        return IdentificationError(f"Moment {culprits[0]} is zero at every draw{where}. Remove it.")
    return IdentificationError(
        f"Moments {check.listing(culprits)} are redundant{where}: one is a linear combination of the others. Remove it."
    )
