"""Saying why some rows have no tilt."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import ConvergenceError, InfeasibleError, InputError, TiltcoreError
from tiltcore._kernels.newton import Status
from tiltcore._types import Floats, Indices
from tiltcore.densities.nodes import IMPOSSIBLE
from tiltcore.estimators.tilting.likelihood.adapted.projector import CubatureProjector
from tiltcore.estimators.tilting.likelihood.projection import Projector, Task, Tilts
from tiltcore.numerics.projection import redundancy_error


def row_failure(
    projector: Projector, task: Task, tilts: Tilts, index: pd.Index[Any], point: str, noun: str = "row"
) -> TiltcoreError:
    """The error for the first kind of failure among the rows, which are labelled by `index`.

    `point` says in words at which parameter values it happened.
    """
    if isinstance(projector, CubatureProjector):
        tilts = _diagnosed(projector.plain, task, tilts)
        projector = projector.plain
    kind = Status(tilts.status[tilts.status != 0][0])
    rows = np.flatnonzero(tilts.status == kind)
    where = f"{check.counted(len(rows), noun)} ({check.listing(index[rows])})"
    if kind == Status.NOT_CONVERGED:
        return ConvergenceError(f"At {point}, the projection did not converge in {where}. Try other values.")

    # The nodes of the first such row show the cause.
    conditions = projector.conditions
    grid = projector.grid
    residuals = conditions.residuals
    first = _on_rows(task, rows[:1])
    centre = projector.project(first).layout.centres
    columns, log_branch = conditions.at_points(task.state, first.inputs, grid.points(centre))
    at_nodes = residuals.differentiate(task.values, residuals.prepare(columns))
    if log_branch is None:
        log_branch = np.zeros(grid.count)

    if kind == Status.INFEASIBLE:
        cause = _why_infeasible(residuals.descriptions, at_nodes[0][:, log_branch > IMPOSSIBLE])
        return InfeasibleError(
            f"At {point}, no tilt of the base satisfies the conditions in {where}: {cause}. "
            "Check the equations and the units, or try other values."
        )
    if kind == Status.REDUNDANT:
        root_weights = np.exp((grid.log_weights + log_branch) / 2)
        weighted = (root_weights * at_nodes[0]).T
        return redundancy_error(weighted, residuals.descriptions, f" in {where}, on the rule's nodes")
    sizes = np.nan_to_num(np.abs(at_nodes), nan=np.inf)
    _, equation, node = np.unravel_index(sizes.argmax(), sizes.shape)
    drawn = check.listing(f"{column} = {columns[column][node]:.4g}" for column in conditions.family.drawn)
    return InputError(
        f"At {point}, equation {residuals.descriptions[equation]} or its derivative is not finite where the base "
        f"draws {drawn}, in {where}. If a variable must be positive, model its logarithm with log=True. "
        "Otherwise the values may be far from any that fit."
    )


def _why_infeasible(descriptions: Sequence[str], at_nodes: Floats) -> str:
    for description, values in zip(descriptions, at_nodes, strict=True):
        if values.min() == values.max():
            return f"equation {description} does not vary with what the base draws"
    return "zero is not inside the convex hull of the residuals at the nodes"


def _diagnosed(plain: Projector, task: Task, tilts: Tilts) -> Tilts:
    """The tilts with the cause of their failure, which a rule with positive weights can tell from the first one."""
    cause = plain.project(_on_rows(task, np.flatnonzero(tilts.status)[:1])).status[0]
    if not cause:
        return tilts
    return replace(tilts, status=np.where(tilts.status != 0, cause, 0).astype(np.int8))


def _on_rows(task: Task, rows: Indices) -> Task:
    return Task(task.values, task.state, task.inputs[rows], task.observed[:, rows])
