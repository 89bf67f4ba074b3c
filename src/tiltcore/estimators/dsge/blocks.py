"""A block of a solved DSGE model, which is normal given the filtered state before it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from tiltcore._types import Bools, Floats, Indices
from tiltcore.conditional.blocks import BlockFamily, redated
from tiltcore.data.sample import Sample
from tiltcore.densities.elliptical import ErrorTerms, lower_triangles
from tiltcore.densities.family import Family
from tiltcore.densities.nodes import NodeMap, NormalForm
from tiltcore.densities.state import DensityState
from tiltcore.estimators.dsge.statespace import StateSpace
from tiltcore.language import syntax
from tiltcore.language.syntax import Column

if TYPE_CHECKING:
    from tiltcore.estimators.dsge.base import Rows, SolvedFamily


class SolvedBlockFamily(BlockFamily):
    """It has no parameters. The row values are the means of the drawn columns, and their Cholesky factor."""

    one_step: SolvedFamily
    elliptical = True

    def __init__(self, one_step: SolvedFamily, periods: int, drawn: Sequence[Column]) -> None:
        super().__init__(one_step, periods)
        self.loadings, self.news_covariance = _stacked(one_step.space, periods)
        self._draw(drawn)

    def drawing_columns(self, columns: Sequence[Column]) -> Family:
        other = copy.copy(self)
        other._draw(list(dict.fromkeys([*self.drawn, *columns])))
        return other

    def prepare(self, sample: Sample, memory: Floats | None = None) -> list[Rows]:
        dates = [self.one_step.prepare(sample, memory)]
        for step in range(1, self.periods):
            inherited = self.one_step.at(np.empty(0), dates[-1]).next_memory()
            dates.append(self.one_step.prepare(redated(sample, step), inherited))
        return dates

    def resample(self, data: list[Rows], taken: Sample, rows: Indices) -> list[Rows]:
        return [self.one_step.resample(date, taken, rows) for date in data]

    def at(self, values: Floats, data: list[Rows]) -> SolvedBlockState:
        return SolvedBlockState(self, data)

    def normal_form(self, state: SolvedBlockState, row_values: Floats) -> NormalForm:
        means, entries = np.hsplit(row_values, [self.shocks])
        return NormalForm(means, lower_triangles(entries, self.shocks))

    def positive_row_values(self) -> Bools:
        first, second = np.tril_indices(self.shocks)
        return np.append(np.zeros(self.shocks, dtype=bool), first == second)

    def _draw(self, columns: Sequence[Column]) -> None:
        self.drawn = tuple(columns)
        self.shocks = len(columns)
        self.positions = [self.variables.index(column) for column in columns]
        terms = ErrorTerms(self.shocks, student=False, by_row=True)
        means = syntax.inputs("mean", self.shocks)
        outcomes = dict(zip(self.drawn, map(syntax.add, means, terms.errors), strict=True))
        self.node_map = NodeMap(outcomes, terms.shocks, (), row_constants=(*means, *terms.inputs))


class SolvedBlockState(DensityState):
    def __init__(self, family: SolvedBlockFamily, data: list[Rows]) -> None:
        self.scalar_values = np.empty(0)
        self._steps = [family.one_step.at(self.scalar_values, date) for date in data]
        self.logpdf = np.sum([step.logpdf for step in self._steps], axis=0)
        self.memory = data[0].memory

        drawn = family.positions
        loadings = family.loadings[drawn]
        n_states = loadings.shape[1]
        state_means, state_covariances = np.hsplit(self.memory, [n_states])
        means = state_means @ loadings.T + np.tile(family.one_step.space.means, family.periods)[drawn]
        inherited = loadings @ state_covariances.reshape(len(means), n_states, n_states) @ loadings.T
        roots = np.linalg.cholesky(inherited + family.news_covariance[np.ix_(drawn, drawn)])
        self.row_values = np.ascontiguousarray(np.hstack([means, roots[:, *np.tril_indices(len(drawn))]]))

    def scores(self, input_slopes: Floats | None, by_row: bool) -> Floats:
        return np.empty((len(self.logpdf), 0) if by_row else 0)

    def next_memory(self) -> Floats:
        return self._steps[-1].next_memory()


def _stacked(space: StateSpace, periods: int) -> tuple[Floats, Floats]:
    """The loadings of the block's observables on the state before it, and their covariance given that state."""
    transition, impact = space.joint
    n_observed = len(space.means)
    n_states = transition.shape[1]
    n_shocks = impact.shape[1]
    # The columns are the state before the block, and then the shocks of each date.
    state = np.eye(n_states, n_states + periods * n_shocks)
    observed = []
    for step in range(periods):
        following = transition @ state
        first = n_states + step * n_shocks
        following[:, first : first + n_shocks] = impact
        observed.append(following[:n_observed])
        state = following[n_observed:]
    loadings, responses = np.hsplit(np.vstack(observed), [n_states])
    return loadings, responses @ responses.T + np.diag(np.tile(space.noise**2, periods))
