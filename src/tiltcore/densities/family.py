"""A density with its variables dated and its parameters named."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tiltcore._types import Bools, Floats, Indices
from tiltcore.compiler.programs import compile_program, padded, run_along
from tiltcore.data.sample import Sample
from tiltcore.densities.nodes import NodeMap, NormalForm, Points
from tiltcore.densities.state import DensityState
from tiltcore.densities.student import Student
from tiltcore.evaluation.paths import Paths
from tiltcore.language.syntax import Column, Expression

_MAX_COMPILED_SHOCKS = 4


class ClosedForm(NamedTuple):
    influence: Floats  # each row's share of the error in the estimate, (rows, parameters)
    information: Floats  # the negative Hessian of the log-likelihood


class Family(ABC):
    """A density with its variables dated. It holds no rows of data."""

    description: str
    names: tuple[str, ...]
    variables: tuple[Column, ...]
    drawn: tuple[Column, ...]
    node_map: NodeMap | None  # without one, `draw` and `node_scores` are overridden
    shocks: int  # these follow the tilt
    extra_shocks = 0  # these stay in place, and reach the outcomes through tables
    student: Student | None = None  # the distribution of the errors, if it is not normal
    random_scale = False  # whether the last extra shock scales the others
    branches = 1
    weighted = False  # whether the shocks have a weight beside their normal density
    last_branches: tuple[int, ...] = ()  # where an infinite support was cut off
    positive: tuple[str, ...] = ()
    discrete: tuple[str, ...] = ()
    recursive = False  # whether a row depends on all earlier ones, through the state's memory
    jumps = False  # whether the outcomes jump with the shocks
    kinked = False  # whether the log density may have kinks in the parameters, as Laplace's has
    shareable = False  # whether the user named the parameters, so that a model may share them
    elliptical = False  # whether it has a `normal_form`, with the means and then the root as its first inputs
    simulated = False  # whether each node is a simulated path of several periods
    memory_size: int | None = None  # how many leading columns of a memory are not slopes, if some may be
    solved = False  # whether `start` is the maximum, and `closed_form` its inference

    def bounds(self) -> tuple[Floats, Floats]:
        return np.full(len(self.names), -math.inf), np.full(len(self.names), math.inf)

    def require_smooth(self) -> None:
        """Refuse a search over the parameters if the nodes jump with them."""
        return

    def drawing(self, names: Sequence[str]) -> Family:
        """The family that draws those variables too, from further shocks after the present ones."""
        return self

    def drawing_columns(self, columns: Sequence[Column]) -> Family:
        """The family that draws those of its dated variables too."""
        return self.drawing([column.name for column in columns])

    def exact_block(self, periods: int, drawn: Sequence[Column]) -> Family | None:
        """The family of that many successive periods, if this one knows it without simulating paths."""
        return None

    def normal_form(self, state: Any, row_values: Floats) -> NormalForm:
        """The density of the drawn variables in those rows, if the family is elliptical."""
        raise NotImplementedError

    @abstractmethod
    def prepare(self, sample: Sample, memory: Floats | None = None) -> Any:
        """The data in the form that `at` takes. Given `memory`, the rows are separate, not a series."""

    def resample(self, data: Any, taken: Sample, rows: Indices) -> Any:
        """The prepared data of `taken`, which holds those rows of the sample behind `data`."""
        return self.prepare(taken)

    @abstractmethod
    def start(self, data: Any) -> Floats:
        """Admissible values from which to search."""

    def closed_form(self, state: Any) -> ClosedForm:
        raise NotImplementedError

    @abstractmethod
    def at(self, values: Floats, data: Any) -> DensityState | None:
        """The density at those parameter values, or None if they are not admissible."""

    def degeneracy(self, values: Floats, start: Floats) -> str | None:
        """A reason to give up a search from `start` that has reached `values`."""
        return None

    def listed_values(self) -> Mapping[str, Sequence[float]]:
        """The only values that `prepare` accepts for some discrete variables."""
        return {}

    def admits(self, outcomes: Mapping[Column, Floats]) -> Bools:
        """Which of those outcomes `prepare` accepts. The density of any other is zero."""
        listed = self.listed_values()
        tests = [
            np.isin(x, listed[c.name]) if c.name in listed else (x > 0) | (c.name not in self.positive)
            for c, x in outcomes.items()
        ]
        return np.logical_and.reduce(tests)  # type: ignore[no-any-return]

    def mean_scores(self, values: Floats, paths: Paths) -> Floats | None:
        """On each path, (parameters, paths), if there is a faster way than through `at`."""
        return None

    def draw_shocks(self, row_values: Floats, rng: np.random.Generator) -> Floats:
        """One draw for each row, (shocks and extra shocks, rows)."""
        return rng.standard_normal((self.shocks + self.extra_shocks, len(row_values)))

    def positive_row_values(self) -> Bools | None:
        """Which of a state's row values are positive by nature."""
        return None

    def draw(self, state: Any, row_values: Floats, points: Points) -> tuple[dict[Column, Floats], Floats | None]:
        """The drawn variables, and the log probability of each branch, flattened over rows and nodes."""
        if self.elliptical and self.shocks > _MAX_COMPILED_SHOCKS:
            return self._draw_elliptical(state, row_values, points), None
        assert self.node_map is not None
        outcomes, log_weight = self.node_map.outcomes, self.node_map.log_weight
        wanted = (*outcomes.values(), *([] if log_weight is None else [log_weight]))
        values = self._run(wanted, state, row_values, points)
        return dict(zip(outcomes, values, strict=False)), None if log_weight is None else values[-1]

    def node_scores(self, state: Any, row_values: Floats, points: Points) -> Floats:
        """The derivative of each node's log density in each input, (inputs, rows * nodes)."""
        assert self.node_map is not None
        if not self.node_map.scores:
            return np.empty((0, len(row_values) * points.branch.shape[1]))
        return self._run(self.node_map.scores, state, row_values, points)

    def _draw_elliptical(self, state: DensityState, row_values: Floats, points: Points) -> dict[Column, Floats]:
        """The drawn variables by one matrix product, which needs no compiling."""
        form = self.normal_form(state, row_values)
        errors = (form.roots @ points.shocks.transpose(1, 0, 2)).transpose(1, 0, 2)
        if form.student is not None:
            errors = errors * state.tables(points.extra, points.branch)[0]
        modelled = (form.means.T[:, :, None] + errors).reshape(self.shocks, -1)
        with np.errstate(over="ignore"):
            return {
                column: np.exp(values) if column.name in self.positive else values
                for column, values in zip(self.drawn, modelled, strict=True)
            }

    def _run(self, wanted: tuple[Expression, ...], state: DensityState, row_values: Floats, points: Points) -> Floats:
        node_map, shape = self.node_map, (len(row_values), points.branch.shape[1])
        assert node_map is not None
        program = compile_program(
            wanted, scalars=node_map.scalars, cells=(*node_map.shocks, *node_map.tables, *node_map.rows)
        )
        parts = (*points.shocks, *state.tables(points.extra, points.branch), *row_values.T[:, :, None])
        cells = padded([np.broadcast_to(part, shape).ravel() for part in parts], math.prod(shape))
        return run_along(program, state.scalar_values, cells, math.prod(shape))
