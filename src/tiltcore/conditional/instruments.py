"""Chamberlain's (1987) optimal instruments, taken from a base density.

The instruments of a row are A(θ) = E[∂m/∂θ]' Var(m)^-1, with both moments under the untilted base, and the estimate
solves Σ A(θ) m(θ) = 0. It is consistent under any base, since A depends only on what is known, and efficient under
the right one. Its sandwich needs no correction for the estimated base, or for θ in A.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tiltcore._types import Bools, Floats
from tiltcore.conditional.base_moments import BaseMoments, ResidualMoments
from tiltcore.conditional.identification import first_stage_f
from tiltcore.conditional.problem import ConditionalProblem
from tiltcore.inference.long_run import LongRun
from tiltcore.numerics.optimize import Minimum, Point, minimize, newton_step, take_step
from tiltcore.numerics.rank import inverse_root
from tiltcore.numerics.stacks import inverse_roots, transposed
from tiltcore.numerics.whitening import whitener

_MAX_ROUNDS = 60
# The squared distance from the root, in standard errors, at which the search stops.
_TOLERANCE = 1e-15
# Start values at which the instruments are degenerate, such as a coefficient of zero, are moved by these shares.
_NUDGES = (0.0, 0.1, -0.1, 0.5)


@dataclass(frozen=True, eq=False)
class Instruments:
    """The optimal instruments at one point."""

    moments: ResidualMoments
    whitening: Floats  # W with W'W = Var(m)^-1, (rows, equations, equations)
    standardized: Floats  # W E[∂m/∂θ], (rows, free, equations)
    information_root: Floats  # of the inverse of Σ E[∂m/∂θ]' Var(m)^-1 E[∂m/∂θ]; zero if that is singular

    @cached_property
    def values(self) -> Floats:
        """A, (free, equations, rows)."""
        return np.ascontiguousarray((self.standardized @ self.whitening).transpose(1, 2, 0))


@dataclass(frozen=True, eq=False)
class Root:
    """Where the search for a solution ended. `instruments` is None if there were none at any start."""

    x: Floats
    instruments: Instruments | None
    failure: str | None
    at_bound: Bools


class Chamberlain:
    """The estimator that uses the optimal instruments of a problem's fitted base."""

    def __init__(self, problem: ConditionalProblem) -> None:
        self.problem = problem
        self._bounds = (problem.parameters.lower, problem.parameters.upper)
        state = problem.base.at_estimate.state
        self._moments = BaseMoments(problem.conditions, state, problem.conditions.inputs(state, problem.sample))

    def __reduce__(self) -> tuple[Any, ...]:
        return Chamberlain, (self.problem,)

    def at(self, x: Floats) -> Instruments | None:
        """The instruments at those free parameters, or None if some row's residuals have no variance to invert."""
        moments = self._moments(self.problem.parameters.complete(x))
        whitening, positive = inverse_roots(moments.variance)
        if not positive.all() or not np.isfinite(moments.jacobian).all():
            return None
        standardized = moments.jacobian @ transposed(whitening)
        flat = standardized.transpose(1, 0, 2).reshape(len(x), -1)
        root = inverse_root(flat @ flat.T)
        return Instruments(moments, whitening, standardized, np.zeros((len(x), len(x))) if root is None else root)

    def solve(self, start: Floats, tolerance: float = _TOLERANCE, patience: int = _MAX_ROUNDS) -> Root:
        """Search for the root from `start`, by solving with the instruments held and then updating them.

        The search is given up after `patience` rounds that bring it no nearer.
        """
        distances: list[float] = []
        x, instruments = self._first_instruments(start)
        history: list[tuple[Floats, Floats]] = []
        failure: str | None = "the optimal instruments are undefined or redundant at the start values"
        for _ in range(_MAX_ROUNDS if instruments is not None else 0):
            assert instruments is not None
            target, distance = self._with_instruments_held(instruments, x)
            if distance < tolerance:
                failure = None
                break
            failure = "no values were found at which the optimal instruments are orthogonal to the residuals"
            distances.append(distance)
            if target is None or len(distances) - np.argmin(distances) > patience:
                break
            history = [*history[-len(x) :], (x, target)]
            candidate = np.clip(_extrapolated(history, instruments), *self._bounds)
            updated = self._usable(candidate)
            if updated is None:
                history = []
                candidate = target
                updated = self._usable(candidate)
            if updated is None:
                break
            x = candidate
            instruments = updated
        root = Root(x, instruments, failure, (x <= self._bounds[0]) | (x >= self._bounds[1]))
        if failure is None and not root.at_bound.any() and not self._solves(root):
            return replace(root, failure="the optimal instruments' moments have no root; they only have a minimum")
        return root

    def influence(self, root: Root) -> Floats:
        """Return each row's influence on the estimate, (free, rows). It is NaN if the Jacobian is singular."""
        assert root.instruments is not None
        scaled = np.einsum("jk,kqn->jqn", root.instruments.information_root, root.instruments.values)
        residuals = self._residuals(root.x)
        jacobian = scaled.reshape(len(scaled), -1) @ residuals[1:].reshape(len(scaled), -1).T
        scores = np.einsum("kqn,qn->kn", scaled, residuals[0])
        try:
            return -np.asarray(np.linalg.solve(jacobian, scores), dtype=float)
        except np.linalg.LinAlgError:
            return np.full(scores.shape, np.nan)

    def strength(self, root: Root, long_run: LongRun) -> tuple[float, list[str]]:
        """The first-stage F statistic in the weakest direction, and the parameters in that direction."""
        instruments = root.instruments
        assert instruments is not None
        residuals = self._residuals(root.x)
        observed = residuals[1:].transpose(2, 0, 1) @ transposed(instruments.whitening)
        scores = instruments.information_root @ np.einsum("kqn,qn->kn", instruments.values, residuals[0])
        # A prewhitening filter belongs to the series that it was fitted to, so only the lag weights carry over.
        tuned = replace(replace(long_run, filter=None).tuned(scores), filter=None)
        expected = instruments.standardized.transpose(1, 2, 0)
        return first_stage_f(self.problem, expected, observed.transpose(1, 2, 0), tuned)

    def _residuals(self, x: Floats) -> Floats:
        """The residuals in the data and their derivatives, (1 + free, equations, rows)."""
        return self.problem.residuals.differentiate(self.problem.parameters.complete(x), self.problem.observed)

    def _usable(self, x: Floats) -> Instruments | None:
        """Return the instruments at x, unless they are undefined or redundant."""
        instruments = self.at(x)
        return instruments if instruments is not None and instruments.information_root.any() else None

    def _first_instruments(self, start: Floats) -> tuple[Floats, Instruments | None]:
        """Return the start, or a point near it, at which the instruments exist, together with them."""
        sizes = np.where(start == 0, 1.0, np.abs(start))
        # Unequal moves also break ties, such as two coefficients that add up to one.
        pattern = np.linspace(1.0, 0.5, len(start))
        for nudge in _NUDGES:
            x = np.clip(start + nudge * pattern * sizes, *self._bounds)
            instruments = self._usable(x)
            if instruments is not None and np.isfinite(self._residuals(x)).all():
                return x, instruments
        return start, None

    def _criterion(self, instruments: Instruments, x: Floats) -> Point | None:
        """Half the squared length of the moments, in units of their standard deviation under the base."""
        residuals = self._residuals(x)
        with np.errstate(all="ignore"):
            sums = instruments.values.reshape(len(x), -1) @ residuals.reshape(len(residuals), -1).T
            standardized = instruments.information_root @ sums
            moments = standardized[:, 0]
            jacobian = standardized[:, 1:]
            point = Point(float(moments @ moments) / 2, moments @ jacobian, jacobian.T @ jacobian)
        return point if np.isfinite(point.value + point.metric.sum()) else None

    def _with_instruments_held(self, instruments: Instruments, x: Floats) -> tuple[Floats | None, float]:
        """The estimate under those instruments, and its squared distance from x in standard errors."""
        point = self._criterion(instruments, x)
        if point is None:
            return None, np.inf
        step = newton_step(whitener(point.metric, x), point.gradient, x, self._bounds)
        distance = float(-point.gradient @ step)
        if distance < 0.1:
            return take_step(x, step, self._bounds), distance
        found: Minimum = minimize(
            lambda trial: self._criterion(instruments, trial), x, point, self._bounds, max_iterations=30, tolerance=1e-3
        )
        return (found.x if (found.x != x).any() else None), distance

    def _solves(self, root: Root) -> bool:
        """Say whether the moments are zero where the search ended, and not merely at a minimum."""
        assert root.instruments is not None
        point = self._criterion(root.instruments, root.x)
        return point is not None and point.value < 1e-4


def _extrapolated(history: list[tuple[Floats, Floats]], instruments: Instruments) -> Floats:
    """Anderson's acceleration of a fixed-point iteration, from its last pairs of a point and its image."""
    points = np.array([point for point, _ in history])
    images = np.array([image for _, image in history])
    moves = np.linalg.solve(instruments.information_root.T, (images - points).T)
    lengths = np.linalg.norm(moves, axis=0)
    # The first moves from distant start values say nothing of the map near its fixed point.
    recent = lengths < max(3.0, 2 * lengths[-1])
    if recent.sum() < 2:
        return history[-1][1]
    weights = np.linalg.lstsq(np.diff(moves[:, recent]), moves[:, -1], rcond=1e-8)[0]
    extrapolated: Floats = images[-1] - weights @ np.diff(images[recent], axis=0)
    return extrapolated
