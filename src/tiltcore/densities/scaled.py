"""Densities that run on a compiled graph: GARCH, SNP and neural networks, and the score of a VAR on paths."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tiltcore._errors import InputError
from tiltcore._types import Bools, Floats, Indices
from tiltcore.compiler.graph import Node
from tiltcore.compiler.programs import padded
from tiltcore.data.sample import Sample
from tiltcore.densities import hermite, starting
from tiltcore.densities.autoregression import Autoregression
from tiltcore.densities.blueprint import Blueprint, blueprint
from tiltcore.densities.elliptical import ErrorTerms, lower_triangles
from tiltcore.densities.family import Family
from tiltcore.densities.nodes import NodeMap, NormalForm
from tiltcore.densities.regression import Regression, RegressionFamily
from tiltcore.densities.state import DensityState
from tiltcore.evaluation.paths import Paths
from tiltcore.language import syntax
from tiltcore.language.syntax import add

# The covariance before the first row is a weighted mean over early errors, as in the arch package.
_PRESAMPLE_ROWS, _PRESAMPLE_DECAY = 75, 0.94


class Series(NamedTuple):
    regression: Regression
    cells: Floats
    edges: Indices  # of the stretches without a gap
    memory: Floats | None = None  # if it is given, and not to be filtered
    rows: Indices | slice = slice(None)  # a resample picks rows, whose memories still come from the whole series


class ScaledFamily(RegressionFamily):
    """The row inputs are the means of the drawn variables, their Cholesky factor, and any Hermite coefficients."""

    def __init__(self, spec: Autoregression, sample: Sample, date: int, drawn: Sequence[str]) -> None:
        self.spec, self.weighted = spec, bool(spec._shape.degree)
        super().__init__(spec, date, drawn)
        self.elliptical = not self.weighted
        self.memory_size = len(self.plan.recursion.memories)
        self.names, self.recursive = tuple(self.plan.names), bool(spec._shape.arch)
        self.description = self.describe(spec._title())
        regression = super().prepare(sample)
        errors = regression.y - regression.z @ self.least_squares(regression)[0]
        early = errors[: _PRESAMPLE_ROWS if spec._shape.presample == "weighted" else None]
        weights = (_PRESAMPLE_DECAY if spec._shape.presample == "weighted" else 1.0) ** np.arange(len(early))
        presample = (early.T * weights @ early / weights.sum())[np.tril_indices(errors.shape[1])]
        series = np.hstack([regression.y, regression.z[:, regression.z.shape[1] - len(spec.exog) :]])
        spreads = series.std(axis=0)
        self._constants = np.concatenate([presample, series.mean(axis=0), np.where(spreads > 0, spreads, 1.0)])

    @property
    def plan(self) -> Blueprint:
        return blueprint(self.spec)

    @property
    def capped(self) -> bool:
        return self.student is not None and math.isfinite(self.student.max_scale)

    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = np.array([self.plan.limits[name] for name in self.names]).T
        return lower, upper

    def prepare(self, sample: Sample, memory: Floats | None = None) -> Series:
        regression, gaps = super().prepare(sample), 1 + np.flatnonzero(np.diff(sample.periods) != 1)
        cells = sample.evaluate([syntax.shifted(x, self._date) for x in self.plan.recursion.expressions])
        return Series(regression, padded(cells, len(sample)), np.array([0, *gaps, len(sample)], np.intp), memory)

    def resample(self, data: Series, taken: Sample, rows: Indices) -> Series:
        return data._replace(rows=rows)

    def start(self, data: Series) -> Floats:
        return starting.start(self, self.plan, *self.least_squares(data.regression), data)

    def at(self, values: Floats, data: Series) -> ScaledState:
        return ScaledState(self, values, data)

    def normal_form(self, state: ScaledState, row_values: Floats) -> NormalForm:
        means, entries = np.hsplit(row_values, [self.shocks])
        return NormalForm(means, lower_triangles(entries, self.shocks), self.student, state.df)

    def scalars(self, values: Floats) -> Floats:
        constant = self.student.constant(len(self.variables), values[-1]) if self.student else (0.0, 0.0)
        return np.concatenate([values, self._constants, constant])

    def mean_scores(self, values: Floats, paths: Paths) -> Floats | None:
        return None if self.capped else self.plan.recursion.mean_scores(self.scalars(values), paths)

    def positive_row_values(self) -> Bools:
        a, b = np.tril_indices(self.shocks)
        return np.concatenate([np.zeros(self.shocks, bool), a == b, np.zeros(len(self.plan.powers), bool)])

    def draw_shocks(self, row_values: Floats, rng: np.random.Generator) -> Floats:
        powers = self.plan.powers
        return (
            hermite.draw(row_values[:, -len(powers) :], powers, rng) if powers else super().draw_shocks(row_values, rng)
        )

    def _set_drawn(self, names: Sequence[str]) -> None:
        # The polynomial ties all the errors together.
        super()._set_drawn(self.spec.variables if self.weighted else names)

    def _node_map(self) -> NodeMap:
        means, coefficients = syntax.inputs("mean", self.shocks), syntax.inputs("hermite", len(self.plan.powers))
        shocks = syntax.inputs("shock", self.shocks)
        weight, leaning = hermite.log_weight(shocks, coefficients, self.plan.powers) if self.weighted else (None, [])
        terms, split = (
            ErrorTerms(self.shocks, bool(self.student), by_row=True, log_weight_gradient=leaning),
            self.extra_shocks,
        )
        roots, change = terms.inputs[: len(terms.inputs) - split], terms.inputs[len(terms.inputs) - split :]
        own = [syntax.derivative(weight, a) for a in coefficients] if weight else []
        return NodeMap(
            self.outcomes(list(map(add, means, terms.errors))),
            shocks,
            (*terms.location_scores, *terms.scores, *own),
            row_inputs=(*means, *roots, *coefficients),
            scalar_inputs=change,
            tables=terms.tables,
            log_weight=weight,
        )


class ScaledState(DensityState):
    def __init__(self, family: ScaledFamily, values: Floats, data: Series) -> None:
        self._family, self._data, self._plan, self.df = family, data, family.plan, float(values[-1])
        self._recursion, self._scalars = self._plan.recursion, family.scalars(values)
        self.scalar_values = np.zeros(family.extra_shocks)

    @cached_property
    def logpdf(self) -> Floats:  # type: ignore[override]
        family = self._family
        logpdf: Floats = self._logpdf_and_scores[0] + self._data.regression.log_jacobian[self._data.rows]
        if family.capped and family.student:
            with np.errstate(all="ignore"):
                logpdf += family.student.logpdf(self._squares, len(family.variables), self.df)
        return logpdf

    @cached_property
    def row_values(self) -> Floats:  # type: ignore[override]
        return np.ascontiguousarray(self._evaluate(self._row_nodes, self._levels).T)

    @cached_property
    def memory(self) -> Floats | None:  # type: ignore[override]
        nodes = tuple(each.value for each in self._recursion.memories)
        return self._evaluate(nodes).T if nodes else None

    def next_memory(self) -> Floats | None:
        count = len(self._recursion.memories)
        return self._evaluate(self._recursion.following[:count], self._levels).T if count else None

    def memory_and_derivatives(self) -> Floats | None:
        return self._evaluate(self._recursion.current).T if self._recursion.memories else None

    def next_memory_and_derivatives(self) -> Floats | None:
        return self._evaluate(self._recursion.following).T if self._recursion.memories else None

    def tables(self, extra: Floats, branch: Indices) -> Sequence[Floats]:
        return self._family.student.scales(extra[0], self.df) if self._family.student else ()

    def scores(self, input_slopes: Floats | None, by_row: bool) -> Floats:
        scores, count = self._own_scores, len(self._row_nodes)
        if input_slopes is not None:
            scores = scores + self._pull_back(self._row_nodes, input_slopes[:, :count].T)
            if self._family.student:
                scores[-1] += input_slopes[:, count]
        return scores.T if by_row else scores.sum(axis=1)

    @cached_property
    def _own_scores(self) -> Floats:
        student, count = self._family.student, len(self._family.variables)
        if not self._family.capped or not student:
            return self._logpdf_and_scores[1:]
        pull = -student.precision(self._squares, count, self.df)[None] / 2
        scores: Floats = self._logpdf_and_scores[1:] + self._pull_back((self._plan.squares,), pull)
        scores[-1] += student.df_score(self._squares, count, self.df)
        return scores

    @cached_property
    def _logpdf_and_scores(self) -> Floats:
        return self._evaluate((self._recursion.logpdf, *self._recursion.scores))

    @cached_property
    def _squares(self) -> Floats:
        return np.asarray(self._evaluate((self._plan.squares,))[0])

    @cached_property
    def _work(self) -> Floats:
        """The data, the memories and their slopes."""
        return self._recursion.filtered(self._scalars, self._data.cells, self._data.edges, self._data.memory)

    @cached_property
    def _levels(self) -> Floats:
        """The data and the memories. On simulated paths it saves much time to leave out the slopes."""
        data = self._data
        if data.memory is None or data.memory.shape[1] > len(self._recursion.memories):
            return self._work
        return padded([*data.cells[:, : data.edges[-1]], *data.memory.T], data.edges[-1])

    @property
    def _row_nodes(self) -> tuple[Node, ...]:
        return self._plan.row_values(tuple(self._family.positions))

    def _evaluate(self, nodes: tuple[Node, ...], work: Floats | None = None) -> Floats:
        if work is None:
            work = self._work
        return self._recursion.evaluate(nodes, self._scalars, work, self._data.edges[-1])[:, self._data.rows]

    def _pull_back(self, nodes: tuple[Node, ...], weights: Floats) -> Floats:
        rows = self._data.rows
        work = self._work if isinstance(rows, slice) else padded(self._work[:, rows], len(rows))
        return self._recursion.pull_back(nodes, weights, self._scalars, work)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_plan", "_recursion")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._plan = self._family.plan
        self._recursion = self._plan.recursion


class LocationScale(Autoregression):
    def _family(self, sample: Sample, date: int, drawn: Sequence[str]) -> Family:
        if self._shape.units and not (self.lags or self.exog):
            raise InputError("A neural network needs inputs. Give it lags or exog.")
        return ScaledFamily(self, sample, date, drawn)
