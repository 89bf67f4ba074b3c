"""Saying why some rows have no tilt."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import ConvergenceError, InfeasibleError, InputError, TiltcoreError
from tiltcore._kernels.newton import Status
from tiltcore.densities.nodes import IMPOSSIBLE
from tiltcore.estimators.tilting.likelihood.adapted.projector import CubatureProjector
from tiltcore.estimators.tilting.likelihood.projection import Projector, Task, Tilts
from tiltcore.numerics.projection import redundancy_error


def row_failure(
    projector: Projector, task: Task, tilts: Tilts, index: pd.Index[Any], point: str, noun: str = "row"
) -> TiltcoreError:
    if isinstance(projector, CubatureProjector):
        tilts = _diagnosed(projector.plain, task, tilts)
        projector = projector.plain
    conditions, grid, residuals = projector.conditions, projector.grid, projector.conditions.residuals
    kind = Status(tilts.status[tilts.status != 0][0])
    rows = np.flatnonzero(tilts.status == kind)
    where = f"{check.counted(len(rows), noun)} ({check.listing(index[rows])})"
    if kind == Status.NOT_CONVERGED:
        return ConvergenceError(f"At {point}, the projection did not converge in {where}. Try other values.")
    first = Task(task.values, task.state, task.inputs[rows[:1]], task.observed[:, rows[:1]])
    centre = projector.project(first).layout.centres
    columns, log_branch = conditions.at_points(task.state, first.inputs, grid.points(centre))
    at_nodes = residuals.differentiate(task.values, residuals.prepare(columns))
    log_branch = np.zeros(grid.count) if log_branch is None else log_branch
    if kind == Status.INFEASIBLE:
        possible = zip(residuals.descriptions, at_nodes[0][:, log_branch > IMPOSSIBLE], strict=True)
        constant = [text for text, m in possible if m.min() == m.max()]
        cause = "zero is not inside the convex hull of the residuals at the nodes"
        if constant:
            cause = f"equation {constant[0]} does not vary with what the base draws"
        return InfeasibleError(
            f"At {point}, no tilt of the base satisfies the conditions in {where}: {cause}. "
            "Check the equations and the units, or try other values."
        )
    if kind == Status.REDUNDANT:
        roots = np.exp((grid.log_weights + log_branch) / 2)
        return redundancy_error((roots * at_nodes[0]).T, residuals.descriptions, f" in {where}, on the rule's nodes")
    _, equation, node = np.unravel_index(np.argmax(np.nan_to_num(np.abs(at_nodes), nan=np.inf)), at_nodes.shape)
    drawn = check.listing(f"{column} = {columns[column][node]:.4g}" for column in conditions.family.drawn)
    return InputError(
        f"At {point}, equation {residuals.descriptions[equation]} or its derivative is not finite where the base "
        f"draws {drawn}, in {where}. If a variable must be positive, model its logarithm with log=True. "
        "Otherwise the values may be far from any that fit."
    )


def _diagnosed(plain: Projector, task: Task, tilts: Tilts) -> Tilts:
    """The tilts with the cause of their failure, which a rule with positive weights can tell from the first one."""
    first = np.flatnonzero(tilts.status)[:1]
    cause = plain.project(Task(task.values, task.state, task.inputs[first], task.observed[:, first])).status[0]
    if not cause:
        return tilts
    return replace(tilts, status=np.where(tilts.status != 0, cause, 0).astype(np.int8))
