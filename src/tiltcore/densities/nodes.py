"""Points of integration, and the ways in which a density turns them into outcomes."""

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
    """Nodes for several rows. `extra` and `branch` may have one row, which then serves all."""

    shocks: Floats  # (shocks, rows, nodes)
    extra: Floats  # (extra shocks, rows, nodes)
    branch: Indices  # (rows, nodes)


@dataclass(frozen=True)
class NodeMap:
    """The drawn variables as expressions, for the kernel.

    It differentiates in the inputs, and the state carries those derivatives back to the parameters.
    Constants are not differentiated. Tables vary by node, as `DensityState.tables` says.
    """

    outcomes: dict[Column, Expression]
    shocks: tuple[Input, ...]
    scores: tuple[Expression, ...]  # of a node's log density in each input, with its outcomes held
    row_inputs: tuple[Input, ...] = ()
    row_constants: tuple[Input, ...] = ()
    scalar_inputs: tuple[Input, ...] = ()
    scalar_constants: tuple[Input, ...] = ()
    tables: tuple[Input, ...] = ()
    log_weight: Expression | None = None  # the log probability of a node's branch, or the log of its shocks' weight

    @property
    def rows(self) -> tuple[Input, ...]:
        return (*self.row_inputs, *self.row_constants)

    @property
    def scalars(self) -> tuple[Input, ...]:
        return (*self.scalar_inputs, *self.scalar_constants)


class NormalForm(NamedTuple):
    """The drawn variables, in logs where they are positive, as mean + scale * root * shocks.

    The scale is one for normal errors, and random for Student-t errors.
    """

    means: Floats  # (rows, drawn)
    roots: Floats  # lower triangular, (rows or 1, drawn, drawn)
    student: Student | None = None
    df: float = math.inf
