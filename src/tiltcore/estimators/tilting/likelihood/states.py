"""Projecting fewer states than there are rows: each distinct one once, or a grid to interpolate over.

A row's score sums are affine in its observed residuals, so a state is projected 1 + q times: with none, and with
each of the q residuals alone.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from tiltcore._errors import InputError
from tiltcore._types import Bools, Floats, Indices
from tiltcore.conditional.problem import ConditionalProblem
from tiltcore.densities.state import DensityState
from tiltcore.estimators.tilting.likelihood.projection import Layout, Projector, Task, Tilts
from tiltcore.numerics.chebyshev import ChebyshevBasis

MAX_STATE_VARIABLES = 4
_DEGREES = (4, 6, 8, 11, 15, 20)
_CHECKED_ROWS = 48
_MAX_BASIS_VALUES = 1 << 25


class DistinctStates:
    """Lets the rows that condition on the same values share one projection."""

    def __init__(self, projector: Projector, first_rows: Indices, state_of_row: Indices) -> None:
        self._projector = projector
        self._first_rows = first_rows
        self._state_of_row = state_of_row

    @classmethod
    def if_few(cls, problem: ConditionalProblem, projector: Projector) -> DistinctStates | None:
        """The problem's distinct states, or None unless they at least halve the work."""
        family = problem.base.family
        sample = problem.sample
        if family.recursive:
            return None
        first_rows = np.zeros(1, dtype=np.intp)
        state_of_row = np.zeros(len(sample), dtype=np.intp)
        for column, values in sample.columns.items():
            if column not in family.variables:
                codes = state_of_row * len(sample) + np.unique(values, return_inverse=True)[1]
                _, first_rows, state_of_row = np.unique(codes, return_index=True, return_inverse=True)
            if not _saves_work(len(first_rows), problem.residuals.count, len(sample)):
                return None
        return cls(projector, first_rows, state_of_row)

    def project(self, task: Task) -> Tilts:
        """The tilt of every row, copied from that of its state."""
        states = _ProjectedStates(self._projector, task, task.inputs[self._first_rows])
        tilts = states.spread(lambda table: table[self._state_of_row])
        tilts.status = states.tilts.status[self._state_of_row]
        return tilts


class Interpolation:
    """Chebyshev interpolation over a box around the rows' inputs, checked on some rows at every call.

    The degree rises until the worst error on those rows, times the number of rows, is within the tolerance. If no
    degree does, every row is projected.
    """

    def __init__(self, problem: ConditionalProblem, projector: Projector, tolerance: float) -> None:
        self._projector = projector
        self._tolerance = tolerance
        conditions = problem.conditions
        family = conditions.family
        state = problem.base.at_estimate.state

        positive = family.positive_row_values()
        if positive is None:
            positive = np.zeros(state.row_values.shape[1], dtype=bool)
        given_positive = [column.name in family.positive for column in conditions.given]
        self._positive = np.append(positive, given_positive).astype(bool)
        box = _Box(conditions.inputs(state, problem.sample), self._positive)
        self._latest = (state, box)
        if box.dimension > MAX_STATE_VARIABLES:
            raise InputError(
                f"Interpolation takes up to {MAX_STATE_VARIABLES} state variables, and each row's tilt depends on "
                f"{box.dimension}. Leave out interpolation=."
            )

    def project(self, task: Task) -> Tilts:
        """The tilt of every row, interpolated at the lowest degree that is accurate."""
        box = self._box_for(task.state, task.inputs)
        degrees = _DEGREES if task.held is None else (task.held.degree,)
        for degree in degrees:
            if not degree or not self._is_affordable(task, box.dimension, degree):
                break
            basis = box.basis(degree)
            states = _ProjectedStates(self._projector, task, box.inputs_at(basis.grid))
            if states.tilts.status.any():
                break
            tilts = states.spread(basis.interpolate)
            tilts.layout = Layout(states.tilts.layout.centres, degree)
            if task.held is not None or self._error(task, tilts, box.checked) <= self._tolerance:
                return tilts
        if task.held is not None and task.held.degree:
            # Those centres belong to the points of a grid, and not to the rows.
            task = task._replace(held=None)
        return self._projector.project(task)

    @staticmethod
    def _is_affordable(task: Task, dimension: int, degree: int) -> bool:
        n_equations, n_rows = task.observed.shape
        fits_in_memory = ChebyshevBasis.size(dimension, degree) * n_rows <= _MAX_BASIS_VALUES
        return fits_in_memory and _saves_work((degree + 1) ** dimension, n_equations, n_rows)

    def _box_for(self, state: DensityState, inputs: Floats) -> _Box:
        """The box around those inputs, which change only when the base does."""
        latest_state, box = self._latest
        if latest_state is not state:
            box = _Box(inputs, self._positive, box.dimension)
            self._latest = (state, box)
        return box

    def _error(self, task: Task, tilts: Tilts, rows: Indices) -> float:
        """A bound on the error in the log-likelihood, if no row is worse than the worst of these."""
        observed = task.observed[:, rows]
        exact = self._projector.project(Task(task.values, task.state, task.inputs[rows], observed))
        if exact.status.any():
            return np.inf
        sizes = np.maximum(np.abs(observed.T), np.abs(observed).mean(axis=1))
        through_multipliers = (np.abs(tilts.multipliers[rows] - exact.multipliers) * sizes).sum(axis=1)
        through_kl = np.abs(tilts.kl[rows] - exact.kl)
        return len(task.inputs) * float((through_multipliers + through_kl).max())


class _Box:
    """The inputs in principal axes, which drop those that are linear in the others, scaled to [-1, 1]."""

    def __init__(self, inputs: Floats, positive: Bools, dimension: int | None = None) -> None:
        self._logged = positive & (inputs.min(axis=0, initial=np.inf) > 0)
        points = inputs.copy()
        points[:, self._logged] = np.log(points[:, self._logged])
        mean = points.mean(axis=0)
        points -= mean
        sizes = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), np.inf)
        points /= sizes

        variances, axes = np.linalg.eigh(points.T @ points / len(points))
        self.dimension = int((variances > 1e-12).sum()) if dimension is None else dimension
        axes = axes[:, len(axes) - self.dimension :]
        components = points @ axes
        lowest = components.min(axis=0)
        highest = components.max(axis=0)
        middle = (highest + lowest) / 2
        half_widths = np.maximum((highest - lowest) / 2, 1e-300)
        loadings = (axes * np.where(np.isfinite(sizes), sizes, 0.0)[:, None]).T
        self._origin = mean + middle @ loadings
        self._edges = half_widths[:, None] * loadings

        coordinates = (components - middle) / half_widths
        farthest = np.argsort(np.square(coordinates).sum(axis=1))[-8:]
        spaced = np.linspace(0, len(inputs) - 1, _CHECKED_ROWS).astype(np.intp)
        self.checked = np.concatenate([spaced, farthest, components.argmin(axis=0), components.argmax(axis=0)])
        self.basis = functools.cache(functools.partial(ChebyshevBasis, coordinates))

    def inputs_at(self, coordinates: Floats) -> Floats:
        """The inputs at those points of the box."""
        inputs: Floats = self._origin + coordinates @ self._edges
        inputs[:, self._logged] = np.exp(inputs[:, self._logged])
        return inputs


class _ProjectedStates:
    """The tilts of some states, each with no observed residual and then with each residual alone."""

    def __init__(self, projector: Projector, task: Task, inputs: Floats) -> None:
        n_equations = len(task.observed)
        self._task = task
        self._n_states = len(inputs)
        # The size that each residual is given when it stands alone.
        self._units = np.ones(n_equations)
        copies = 1
        if task.kl_share is not None:
            self._units = np.maximum(np.abs(task.observed).mean(axis=1), 1e-150)
            copies = 1 + n_equations
        observed = (np.eye(n_equations, copies, 1) * self._units[:, None]).repeat(len(inputs), axis=1)
        held = None
        if task.held is not None:
            centres = task.held.centres
            held = Layout(np.resize(centres, (copies * len(inputs), centres.shape[1])))
        self.tilts = projector.project(task._replace(inputs=np.tile(inputs, (copies, 1)), observed=observed, held=held))

    def spread(self, to_rows: Callable[[Floats], Floats]) -> Tilts:
        """The tilts of the task's rows, given how a table over the states becomes one over the rows."""
        n_equations, n_rows = self._task.observed.shape
        states = self.tilts
        once = slice(self._n_states)
        table = to_rows(np.column_stack([states.multipliers[once], states.kl[once], states.ess[once]]))
        status = np.zeros(n_rows, dtype=np.int8)
        rows = Tilts(states.layout, table[:, :n_equations], table[:, -2], table[:, -1], status)
        if states.edge_share is not None:
            rows.edge_share = to_rows(states.edge_share[once, None])[:, 0]
        if states.score_sums is not None:
            constant, *with_one_residual = states.score_sums.reshape(1 + n_equations, self._n_states, -1)
            rows.score_sums = to_rows(constant)
            for sums, residual, unit in zip(with_one_residual, self._task.observed, self._units, strict=True):
                part = to_rows((sums - constant) / unit)
                part *= residual[:, None]
                rows.score_sums += part
        return rows


def _saves_work(n_states: int, n_equations: int, n_rows: int) -> bool:
    return n_states * (1 + n_equations) <= n_rows / 2
