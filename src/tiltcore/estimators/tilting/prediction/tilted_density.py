"""The tilted density of each row at one point, and sums over its nodes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from tiltcore._errors import IntegrationWarning, warn
from tiltcore._types import Floats, Indices
from tiltcore.conditional.grid import Grid
from tiltcore.conditional.problem import ConditionalProblem
from tiltcore.densities.fitting import DensityAtParameters
from tiltcore.estimators.tilting.likelihood.failures import row_failure
from tiltcore.estimators.tilting.likelihood.projection import CELLS_AT_ONCE, Projector, Task
from tiltcore.estimators.tilting.prediction.quantities import variable_labels
from tiltcore.language.syntax import Column
from tiltcore.numerics.integration import (
    MAX_NODES,
    ExactSum,
    IntegrationRule,
    Quadrature,
    Sobol,
    finer_rule,
    node_count,
)

# From some rows, their flat columns and (rows, nodes) weights: results by row, and the scale of their errors.
Statistic: TypeAlias = Callable[[Indices, dict[Column, Floats], Floats], tuple[Floats, Floats]]

# Changes under a finer rule, relative to that scale.
_QUADRATURE_AIM, _SOBOL_AIM, _TOLERABLE = 1e-7, 5e-3, 0.05
_MAX_CELLS = 1 << 25
_CLOUD_POINTS = 1 << 18


@dataclass(frozen=True, eq=False)
class TiltedDensity:
    problem: ConditionalProblem
    values: Floats
    own: Floats
    threads: int | None
    tilted: bool = True  # or else the base itself

    @cached_property
    def base(self) -> DensityAtParameters:
        base = self.problem.base_at(self.values, self.own)
        assert base is not None
        return base

    @cached_property
    def inputs(self) -> Floats:
        return self.problem.conditions.inputs(self.base.state, self.problem.sample)

    @property
    def labels(self) -> dict[Column, str]:
        """The name of each variable of the base in results."""
        return variable_labels(self.problem.base.family)

    def drawing(self, columns: Sequence[Column]) -> TiltedDensity:
        """Return the same law, with nodes for those dated variables too."""
        problem = self.problem.drawing(columns)
        return self if problem is self.problem else replace(self, problem=problem)

    def untilted(self) -> TiltedDensity:
        return replace(self, tilted=False)

    def nodes(self, rule: IntegrationRule, rows: Indices) -> Iterator[tuple[Indices, dict[Column, Floats], Floats]]:
        """Chunks of positions in `rows`, with their columns and weights. The tilt is solved on these very nodes."""
        conditions, grid, inputs = self.problem.conditions, Grid(rule, self.problem.base.family), self.inputs[rows]
        if self.tilted:
            projector = Projector(conditions, grid, self.threads)
            task = Task(self.values, self.base.state, inputs, np.zeros((self.problem.residuals.count, len(rows))))
            tilts, chunks = projector.nodes(task)
            yield from ((chunk.rows, chunk.columns, chunk.weights) for chunk in chunks)
            if tilts.status.any():
                raise row_failure(projector, task, tilts, self.problem.sample.index[rows], f"these values, on {rule}")
            return
        for part in np.array_split(np.arange(len(rows)), min(len(rows), 1 + len(rows) * grid.count // CELLS_AT_ONCE)):
            points = grid.points(np.zeros((len(part), grid.width)))
            columns, log_branch = conditions.at_points(self.base.state, inputs[part], points)
            logs = np.tile(grid.log_weights, len(part)) + (0.0 if log_branch is None else log_branch)
            weights = np.exp(logs).reshape(len(part), -1)
            yield part, columns, weights / weights.sum(axis=1, keepdims=True)

    def cloud(self, row: int) -> tuple[dict[Column, Floats], Floats]:
        """Many weighted points of one row, to plot."""
        draws = 1 << (_CLOUD_POINTS // self.problem.base.family.branches).bit_length() - 1
        rule = Sobol(draws, rng=0) if self.problem.conditions.dimension else ExactSum()
        [(_, columns, weights)] = self.nodes(rule, np.array([row]))
        return columns, weights[0]

    def compute(self, statistic: Statistic, rule: IntegrationRule, rows: Indices) -> tuple[Floats, Floats]:
        parts = [(which, *statistic(rows[which], columns, w)) for which, columns, w in self.nodes(rule, rows)]
        which, results, scales = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(which)
        return results[order], scales[order]

    def integrate(
        self, statistic: Statistic, rows: Indices, smooth: bool, label: str
    ) -> tuple[Floats, IntegrationRule]:
        """The statistic on rules that are refined until it settles, and a rule of the kind that served."""
        rule = self.problem.conditions.rule(smooth=smooth)
        results, error = self._refine(statistic, rule, rows)
        if isinstance(rule, Quadrature) and error > _SOBOL_AIM / 10:
            sobol = self.problem.conditions.rule(smooth=False)
            others, other_error = self._refine(statistic, sobol, rows)
            results, error, rule = (others, other_error, sobol) if other_error < 3 * error else (results, error, rule)
        if error > _TOLERABLE:
            warn(
                IntegrationWarning(
                    f"A finer rule moves the result for {label} by {error:.0%} of its spread. It rests on "
                    "the far tail, and may not exist."
                )
            )
        return results, rule

    def _refine(self, statistic: Statistic, rule: IntegrationRule, rows: Indices) -> tuple[Floats, float]:
        dimension, branches = self.problem.conditions.dimension, self.problem.base.family.branches
        aim, results = (
            _QUADRATURE_AIM if isinstance(rule, Quadrature) else _SOBOL_AIM,
            self.compute(statistic, rule, rows)[0],
        )
        errors = np.full(len(rows), np.inf if dimension else 0.0)
        for attempt in range(3):
            rule, unsettled = finer_rule(rule, dimension), np.flatnonzero(errors > aim)
            size = node_count(rule, dimension) * branches
            if not len(unsettled) or (attempt and (size > MAX_NODES or size * len(unsettled) > _MAX_CELLS)):
                break
            finer, scales = self.compute(statistic, rule, rows[unsettled])
            change = np.abs(finer - results[unsettled]).max(axis=1)
            errors[unsettled] = change / np.maximum(scales, 1e-6 * np.abs(finer).max(axis=1) + 1e-300)
            results[unsettled] = finer
        return results, float(errors.max())
