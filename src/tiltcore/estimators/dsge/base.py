"""A solved model as a base: the one-step predictive density of its observables."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tiltcore._errors import InputError
from tiltcore._types import Bools, Floats, Indices
from tiltcore.data.sample import Sample
from tiltcore.densities.density import Density
from tiltcore.densities.elliptical import ErrorTerms, lower_triangles
from tiltcore.densities.family import Family
from tiltcore.densities.nodes import NodeMap, NormalForm
from tiltcore.densities.state import DensityState
from tiltcore.estimators.dsge.blocks import SolvedBlockFamily
from tiltcore.estimators.dsge.filtering import Filtered
from tiltcore.estimators.dsge.statespace import StateSpace
from tiltcore.language import syntax
from tiltcore.language.syntax import Column, add


class Rows(NamedTuple):
    observed: Floats
    memory: Floats  # the mean of the last state, and its covariance flattened


class SolvedDensity(Density):
    def __init__(self, space: StateSpace) -> None:
        if not space.model.observables:
            raise InputError("A model needs observables in order to serve as a base.")
        self._space, self.variables = space, space.model.observables

    def __repr__(self) -> str:
        return "<Predictive density of a solved DSGE model>"

    def _has_memory(self) -> bool:
        return True

    def _columns(self, date: int) -> tuple[Column, ...]:
        return tuple(Column(name, date - lag) for lag in (0, 1) for name in self.variables)

    def _family(self, sample: Sample, date: int, drawn: Sequence[str]) -> SolvedFamily:
        return SolvedFamily(self._space, date, drawn)


class SolvedFamily(Family):
    """It has no parameters of its own. The row values are the means of the drawn observables, and their root."""

    description, names, recursive = "a solved DSGE model", (), True
    elliptical = True

    def __init__(self, space: StateSpace, date: int, drawn: Sequence[str]) -> None:
        self.space, self._date = space, date
        self.variables = tuple(Column(name, date) for name in space.model.observables)
        self._draw(drawn)

    def drawing(self, names: Sequence[str]) -> Family:
        other = copy.copy(self)
        other._draw(list(dict.fromkeys([*(column.name for column in self.drawn), *names])))
        return other

    def exact_block(self, periods: int, drawn: Sequence[Column]) -> Family:
        return SolvedBlockFamily(self, periods, drawn)

    def prepare(self, sample: Sample, memory: Floats | None = None) -> Rows:
        observed = np.column_stack([sample.columns[column] for column in self.variables])
        if memory is None:
            periods = sample.periods - sample.periods[0] + 1
            timeline = np.full((periods[-1] + 1, len(self.variables)), np.nan)
            # The row that a lag took from the sample still informs the filter.
            for k, column in enumerate(self.variables):
                timeline[periods - 1, k] = sample.columns.get(Column(column.name, self._date - 1), np.nan)
            timeline[periods] = observed
            found = Filtered(self.space, timeline)
            memory = np.hstack([found.states, found.covariances.reshape(len(found.states), -1)])[periods]
        return Rows(observed, memory)

    def resample(self, data: Rows, taken: Sample, rows: Indices) -> Rows:
        return Rows(data.observed[rows], data.memory[rows])

    def start(self, data: Rows) -> Floats:
        return np.empty(0)

    def at(self, values: Floats, data: Rows) -> SolvedState:
        return SolvedState(self, data)

    def normal_form(self, state: SolvedState, row_values: Floats) -> NormalForm:
        means, entries = np.hsplit(row_values, [self.shocks])
        return NormalForm(means, lower_triangles(entries, self.shocks))

    def positive_row_values(self) -> Bools:
        a, b = np.tril_indices(self.shocks)
        return np.append(np.zeros(self.shocks, dtype=bool), a == b)

    def _draw(self, names: Sequence[str]) -> None:
        self.drawn, self.shocks = tuple(Column(name, self._date) for name in names), len(names)
        terms, means = ErrorTerms(self.shocks, False, by_row=True), syntax.inputs("mean", self.shocks)
        outcomes = dict(zip(self.drawn, map(add, means, terms.errors), strict=True))
        self.node_map = NodeMap(outcomes, terms.shocks, (), row_constants=(*means, *terms.inputs))


class SolvedState(DensityState):
    def __init__(self, family: SolvedFamily, data: Rows) -> None:
        space, self.memory, self.scalar_values = family.space, data.memory, np.empty(0)
        (loadings, impact), p, m = space.joint, len(space.means), len(space.model.states)
        self._means = data.memory[:, :m] @ loadings.T
        self._joint = loadings @ data.memory[:, m:].reshape(len(data.memory), m, m) @ loadings.T + impact @ impact.T
        self._cov, means = self._joint[:, :p, :p] + np.diag(space.noise**2), self._means[:, :p] + space.means
        self._errors, drawn = data.observed - means, [family.variables.index(column) for column in family.drawn]
        squares = np.einsum("tp,tp->t", self._errors, np.linalg.solve(self._cov, self._errors[:, :, None])[:, :, 0])
        self.logpdf = -(np.linalg.slogdet(2 * np.pi * self._cov)[1] + squares) / 2
        roots = np.linalg.cholesky(self._cov[:, drawn][:, :, drawn])[:, *np.tril_indices(len(drawn))]
        self.row_values = np.ascontiguousarray(np.hstack([means[:, drawn], roots]))

    def scores(self, input_slopes: Floats | None, by_row: bool) -> Floats:
        return np.empty((len(self.logpdf), 0) if by_row else 0)

    def next_memory(self) -> Floats:
        return self._following

    @cached_property
    def _following(self) -> Floats:
        p = self._errors.shape[1]
        gains = np.linalg.solve(self._cov, self._joint[:, :p, p:])
        left = self._joint[:, p:, p:] - self._joint[:, p:, :p] @ gains
        return np.hstack(
            [self._means[:, p:] + np.einsum("tp,tpm->tm", self._errors, gains), left.reshape(len(left), -1)]
        )
