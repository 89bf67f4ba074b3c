"""Projecting fewer states than there are rows: each distinct one once, or a grid to interpolate over.

A row's slopes are affine in its observed residuals, so a state is projected 1 + q times: with none, and
with each residual alone.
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
    """Rows that condition on the same values share one projection."""

    def __init__(self, projector: Projector, first: Indices, state_of: Indices) -> None:
        self._projector, self._first, self._state_of = projector, first, state_of

    @classmethod
    def if_few(cls, problem: ConditionalProblem, projector: Projector) -> DistinctStates | None:
        family, sample = problem.base.family, problem.sample
        if family.recursive:
            return None
        first, state_of = np.zeros(1, dtype=np.intp), np.zeros(len(sample), dtype=np.intp)
        for column, values in sample.columns.items():
            if column not in family.variables:
                codes = state_of * len(sample) + np.unique(values, return_inverse=True)[1]
                _, first, state_of = np.unique(codes, return_index=True, return_inverse=True)
            if len(first) * (1 + problem.residuals.count) > len(sample) / 2:
                return None
        return cls(projector, first, state_of)

    def project(self, task: Task) -> Tilts:
        tilts, units = _project_states(self._projector, task, task.inputs[self._first])
        rows = _spread(tilts, task, units, len(self._first), lambda table: table[self._state_of])
        rows.status = tilts.status[self._state_of]
        return rows


class Interpolation:
    """Chebyshev interpolation over a box around the rows' inputs, checked on some rows at every call.

    The degree rises until the worst error on those rows, times the number of rows, is within the
    tolerance. If no degree does, every row is projected.
    """

    def __init__(self, problem: ConditionalProblem, projector: Projector, tolerance: float) -> None:
        self._projector, self._tolerance, conditions = projector, tolerance, problem.conditions
        state, family = problem.base.at_estimate.state, conditions.family
        positive = family.positive_row_values()
        positive = np.zeros(state.row_values.shape[1], dtype=bool) if positive is None else positive
        self._positive = np.append(positive, [c.name in family.positive for c in conditions.given]).astype(bool)
        self._box = state, _Box(conditions.inputs(state, problem.sample), self._positive)
        if (count := self._box[1].dimension) > MAX_STATE_VARIABLES:
            raise InputError(
                f"Interpolation takes up to {MAX_STATE_VARIABLES} state variables, and each row's tilt depends on "
                f"{count}. Leave out interpolation=."
            )

    def project(self, task: Task) -> Tilts:
        box = self._box_for(task.state, task.inputs)
        for degree in _DEGREES if task.held is None else [task.held.degree]:
            states = (degree + 1) ** box.dimension
            affordable = states * (1 + len(task.observed)) <= len(task.inputs) / 2
            if (
                not degree
                or not affordable
                or ChebyshevBasis.size(box.dimension, degree) * len(task.inputs) > _MAX_BASIS_VALUES
            ):
                break
            basis = box.basis(degree)
            at_grid, units = _project_states(self._projector, task, box.inputs_at(basis.grid))
            if at_grid.status.any():
                break
            tilts = _spread(at_grid, task, units, states, basis.interpolate)
            tilts.layout = Layout(at_grid.layout.centres, degree)
            if task.held is not None or self._error(task, tilts, box.checked) <= self._tolerance:
                return tilts
        return self._projector.project(task if task.held is None or not task.held.degree else task._replace(held=None))

    def _box_for(self, state: DensityState, inputs: Floats) -> _Box:
        cached = self._box
        if cached[0] is not state:
            self._box = cached = state, _Box(inputs, self._positive, cached[1].dimension)
        return cached[1]

    def _error(self, task: Task, tilts: Tilts, rows: Indices) -> float:
        observed = task.observed[:, rows]
        exact = self._projector.project(Task(task.values, task.state, task.inputs[rows], observed))
        if exact.status.any():
            return np.inf
        sizes = np.maximum(np.abs(observed.T), np.abs(observed).mean(axis=1))
        errors = (np.abs(tilts.multipliers[rows] - exact.multipliers) * sizes).sum(axis=1)
        return len(task.inputs) * float((errors + np.abs(tilts.kl[rows] - exact.kl)).max())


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
        scores = points @ axes
        low, high = scores.min(axis=0), scores.max(axis=0)
        middle, half = (high + low) / 2, np.maximum((high - low) / 2, 1e-300)
        loadings = (axes * np.where(np.isfinite(sizes), sizes, 0.0)[:, None]).T
        self._origin, self._edges = mean + middle @ loadings, half[:, None] * loadings
        coordinates = (scores - middle) / half
        farthest = np.argsort(np.square(coordinates).sum(axis=1))[-8:]
        spaced = np.linspace(0, len(inputs) - 1, _CHECKED_ROWS).astype(np.intp)
        self.checked = np.concatenate([spaced, farthest, scores.argmin(axis=0), scores.argmax(axis=0)])
        self.basis = functools.cache(functools.partial(ChebyshevBasis, coordinates))

    def inputs_at(self, coordinates: Floats) -> Floats:
        inputs: Floats = self._origin + coordinates @ self._edges
        inputs[:, self._logged] = np.exp(inputs[:, self._logged])
        return inputs


def _project_states(projector: Projector, task: Task, inputs: Floats) -> tuple[Tilts, Floats]:
    """The tilts of those states, each with no residual and then with each alone, at the size that is returned."""
    q, count = len(task.observed), len(inputs)
    units, copies = np.ones(q), 1
    if task.keep is not None:
        units, copies = np.maximum(np.abs(task.observed).mean(axis=1), 1e-150), 1 + q
    observed = (np.eye(q, copies, 1) * units[:, None]).repeat(count, axis=1)
    held = task.held and Layout(np.resize(task.held.centres, (copies * count, task.held.centres.shape[1])))
    return projector.project(task._replace(inputs=np.tile(inputs, (copies, 1)), observed=observed, held=held)), units


def _spread(tilts: Tilts, task: Task, units: Floats, count: int, to_rows: Callable[[Floats], Floats]) -> Tilts:
    """The tilts of the rows, from those of `count` states."""
    q, n = task.observed.shape
    plain = to_rows(np.column_stack([tilts.multipliers[:count], tilts.kl[:count], tilts.ess[:count]]))
    rows = Tilts(tilts.layout, plain[:, :q], plain[:, q], plain[:, q + 1], np.zeros(n, dtype=np.int8))
    if tilts.edge_share is not None:
        rows.edge_share = to_rows(tilts.edge_share[:count, None])[:, 0]
    if tilts.slopes is not None:
        constant, *others = tilts.slopes.reshape(1 + q, count, -1)
        rows.slopes = to_rows(constant)
        for other, residual, unit in zip(others, task.observed, units, strict=True):
            part = to_rows((other - constant) / unit)
            part *= residual[:, None]
            rows.slopes += part
    return rows
