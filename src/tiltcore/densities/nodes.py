"""Points of integration, and the ways in which a density turns them into outcomes.

A point of integration, or node, is a vector of standard normal shocks together with a branch. A branch is a joint
outcome of the discrete variables, or a component of a mixture.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from tiltcore._types import Floats, Indices
from tiltcore.densities.student import Student
from tiltcore.language.syntax import Column, Expression, Input

MAX_BRANCHES = 4096
# A branch with a log probability below this cannot happen: it is only the floor that keeps logs finite.
IMPOSSIBLE = -600.0


class Points(NamedTuple):
    """The nodes of several rows. `extra` and `branch` may have one row, which then serves all."""

    shocks: Floats  # (shocks, rows, nodes)
    extra: Floats  # (extra shocks, rows, nodes)
    branch: Indices  # (rows, nodes)


@dataclass(frozen=True)
class NodeMap:
    """The drawn variables as expressions in the shocks, in the form that the kernel compiles.

    The kernel differentiates in the inputs, and `DensityState.scores` carries those derivatives back to the
    parameters by the chain rule.

    Attributes
    ----------
    outcomes
        The expression of each drawn variable.
    shocks
        The standard normal shocks that follow the tilt.
    scores
        The derivative of a node's log density in each input, with its outcomes held fixed.
    row_inputs, scalar_inputs
        The inputs that vary by row, such as conditional means, and those that are common to all rows.
    row_constants, scalar_constants
        Further values of those two kinds, in which nothing is differentiated.
    tables
        Values that vary by node, which `DensityState.tables` supplies.
    log_weight
        The log probability of a node's branch, or the log of its shocks' density over the normal density.
    """

    outcomes: dict[Column, Expression]
    shocks: tuple[Input, ...]
    scores: tuple[Expression, ...]
    row_inputs: tuple[Input, ...] = ()
    row_constants: tuple[Input, ...] = ()
    scalar_inputs: tuple[Input, ...] = ()
    scalar_constants: tuple[Input, ...] = ()
    tables: tuple[Input, ...] = ()
    log_weight: Expression | None = None

    @property
    def rows(self) -> tuple[Input, ...]:
        """Everything that varies by row, in the order of a state's `row_values`."""
        return (*self.row_inputs, *self.row_constants)

    @property
    def scalars(self) -> tuple[Input, ...]:
        """Everything that is common to all rows, in the order of a state's `scalar_values`."""
        return (*self.scalar_inputs, *self.scalar_constants)


class NormalForm(NamedTuple):
    """The drawn variables, in logs where they are positive, as y = mean + s L u with standard normal u.

    L is the Cholesky factor of the covariance. The scale s is one for normal errors, and random for Student-t errors.
    """

    means: Floats  # (rows, drawn)
    cholesky: Floats  # lower triangular, (rows or 1, drawn, drawn)
    student: Student | None = None
    df: float = math.inf
