"""The stable solution of a model, and what follows from it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats, Seed
from tiltcore.data.dates import future_labels
from tiltcore.data.frame import Data, Frame
from tiltcore.densities.density import ImpliesDensity
from tiltcore.estimators.dsge.base import SolvedDensity
from tiltcore.estimators.dsge.definition import DSGEDefinition
from tiltcore.estimators.dsge.filtering import Filtered, Gaussian
from tiltcore.estimators.dsge.observations import read_observations
from tiltcore.estimators.dsge.statespace import StateSpace
from tiltcore.language.syntax import Column
from tiltcore.results.plots import panels, plain
from tiltcore.runtime.streams import fixed_seed, stream
from tiltcore.runtime.threads import serial_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_STEPS = 10**6


class DSGESolution(ImpliesDensity):
    """y = transition y(-1) + impact shocks, around the steady state. As a base, it describes the observables.

    Tables hold the variables, and then the observables that are not simply a variable of the same name.
    """

    def __init__(self, model: DSGEDefinition, values: Floats) -> None:
        self._model, self._values = model, values
        self._space = space = StateSpace.at(model.canonical, values).require(stationary=False)
        observables, own = space.model.observables, len(space.model.variables)
        unit, names = np.eye(len(space.steady)), space.model.variables
        # An observable that shares a variable's name, but is not that variable, is told apart.
        labels = {
            k: f"{name} (observed)" if name in names else name
            for k, name in enumerate(observables)
            if not model.is_plain_variable(name)
        }
        rows = list(labels)
        self._names, self._select = (*names, *labels.values()), np.vstack([unit[:own], space.observed[rows]])
        self._means, self._noise = (
            np.append(space.steady[:own], space.means[rows]),
            np.append(np.zeros(own), space.noise[rows]),
        )
        self._past, self._fresh = self._select @ space.transition, self._select @ space.impact * space.sizes
        self._dynamics, self._entry = (matrix[len(observables) :] for matrix in space.joint)

    @property
    def params(self) -> dict[str, float]:
        return dict(zip(self._model.parameters.names, self._values.tolist(), strict=True))

    @property
    def roots(self) -> Floats:
        """The moduli of the roots that are finite and not zero."""
        return self._space.roots.copy()

    @property
    def transition(self) -> pd.DataFrame:
        """P. A row such as "x(-1)" carries a longer lag."""
        labels, whole = list(self._space.model.labels), np.zeros((len(self._space.steady),) * 2)
        whole[:, self._space.model.states] = self._space.transition
        return pd.DataFrame(whole, labels, labels)

    @property
    def impact(self) -> pd.DataFrame:
        """Q, for shocks of one unit."""
        return pd.DataFrame(
            self._space.impact, list(self._space.model.labels), list(self._space.model.shocks), copy=True
        )

    @property
    def steady_state(self) -> pd.Series[float]:
        return pd.Series(self._means, list(self._names), copy=True)

    def impulse_response(self, steps: int = 20) -> pd.DataFrame:
        """To each shock of one standard deviation, at horizons 0 to `steps`. Columns are by shock, then series."""
        responses = np.array(list(self._responses(check.whole_number("steps", steps, 0, MAX_STEPS) + 1)))
        columns = pd.MultiIndex.from_product([self._space.model.shocks, self._names], names=["shock", "variable"])
        return pd.DataFrame(responses.swapaxes(1, 2).reshape(steps + 1, -1), columns=columns).rename_axis("horizon")

    @serial_blas
    def covariance(self, lag: int = 0) -> pd.DataFrame:
        """Of each series, in the rows, with each `lag` periods before."""
        state = self._space.state_covariance()
        if check.whole_number("lag", lag, 0):
            link = self._dynamics @ state @ self._past.T + self._entry @ self._fresh.T
            cov = self._past @ np.linalg.matrix_power(self._dynamics, lag - 1) @ link
        else:
            cov = self._past @ state @ self._past.T + self._fresh @ self._fresh.T + np.diag(self._noise**2)
        return pd.DataFrame(cov, list(self._names), list(self._names))

    def autocorrelation(self, lags: int = 5) -> pd.DataFrame:
        every = [np.diag(self.covariance(lag)) for lag in range(check.whole_number("lags", lags, 1, 1000) + 1)]
        table = pd.DataFrame(every, columns=list(self._names)).rename_axis("lag")
        return table[1:] / table.iloc[0]

    @serial_blas
    def variance_decomposition(self, steps: int | None = None) -> pd.DataFrame:
        """Each shock's share of the variance of each series, or of the error in a forecast that many steps ahead."""
        if steps is None:
            states = map(self._space.state_covariance, range(self._fresh.shape[1]))
            parts = self._fresh**2 + np.column_stack(
                [np.einsum("am,am->a", self._past @ x, self._past) for x in states]
            )
        else:
            parts = np.sum([x**2 for x in self._responses(check.whole_number("steps", steps, 1, MAX_STEPS))], axis=0)
        table = pd.DataFrame(parts, list(self._names), list(self._space.model.shocks))
        if self._noise.any():
            table["(noise)"] = self._noise**2
        return table.div(table.sum(axis=1), axis=0)

    @serial_blas
    def simulate(self, periods: int, *, rng: Seed = None) -> pd.DataFrame:
        """One path, which serves as data. It starts in the stationary distribution, or else at the steady state.

        An observable takes the place of a variable of the same name.
        """
        if np.isnan(self._means).any():
            raise InputError("With a unit root and constants, there is no single steady state to start from.")
        generator, state = stream(fixed_seed(rng)), np.zeros(len(self._dynamics))
        shocks = generator.standard_normal((check.whole_number("periods", periods, 1, MAX_STEPS), self._fresh.shape[1]))
        if not self._space.status:
            sizes, axes = np.linalg.eigh(self._space.state_covariance())
            state = axes @ (np.sqrt(np.maximum(sizes, 0)) * generator.standard_normal(len(state)))
        states = np.empty((periods, len(state)))
        for row, entering in zip(states, shocks @ self._entry.T, strict=True):
            row[:], state = state, self._dynamics @ state + entering
        values = self._means + states @ self._past.T + shocks @ self._fresh.T
        values += self._noise * generator.standard_normal(values.shape)
        return pd.DataFrame(
            {name.removesuffix(" (observed)"): x for name, x in zip(self._names, values.T, strict=True)}
        )

    def predict(self, data: Data) -> Gaussian:
        """Each series in each period, given the data of the periods before."""
        found, index = self._filtered(data)
        means, variances = found.predicted(self._past, self._fresh)
        return Gaussian(self._means + means, variances + self._noise**2, index, self._names)

    def filter(self, data: Data) -> Gaussian:
        """Each variable and shock in each period, given the data so far. Shocks are in their own units."""
        return self._update(data, smooth=False)

    def smooth(self, data: Data) -> Gaussian:
        """Each variable and shock in each period, given all the data."""
        return self._update(data, smooth=True)

    def forecast(self, data: Data, steps: int) -> Gaussian:
        """Each series in the periods after the data."""
        found, index = self._filtered(data, check.whole_number("steps", steps, 1, 10_000))
        means, variances = (x[-steps:] for x in found.predicted(self._past, self._fresh))
        return Gaussian(
            self._means + means, variances + self._noise**2, future_labels(index, len(index) - 1, steps), self._names
        )

    def plot(self, steps: int = 20, variables: str | Sequence[str] | None = None) -> Figure:
        """The impulse responses, with a panel for each variable."""
        responses, names = self.impulse_response(steps), self._space.model.variables
        names = check.names("variables", names if variables is None else variables)
        figure, axes = panels(len(names))
        for panel, name in zip(axes, names, strict=True):
            panel.axhline(0, color="0.7", linewidth=0.8)
            for shock in self._space.model.shocks:
                panel.plot(responses[shock, check.one_of("variable", name, self._names)], label=plain(shock))
            panel.set_title(plain(name))
        axes[0].legend(frameon=False)
        return figure

    def __repr__(self) -> str:
        return f"<DSGESolution of a DSGE model at {self.params}>"

    def _responses(self, count: int) -> Iterator[Floats]:
        state = self._entry
        yield self._fresh
        for _ in range(count - 1):
            yield self._past @ state
            state = self._dynamics @ state

    @serial_blas
    def _filtered(self, data: Data, blank: int = 0) -> tuple[Filtered, pd.Index[Any]]:
        frame = Frame(data)
        space = StateSpace.at(self._model.observing(frame.names), self._values)
        observed = read_observations(frame, space.model.observables)
        return Filtered(space, np.pad(observed.values, ((0, blank), (0, 0)), constant_values=np.nan)), observed.labels

    @serial_blas
    def _update(self, data: Data, smooth: bool) -> Gaussian:
        (found, index), model, own = self._filtered(data), self._space.model, len(self._space.model.variables)
        past = np.vstack([self._past[:own], np.zeros((len(model.shocks), len(model.states)))])
        means, variances = found.updated(past, np.vstack([self._fresh[:own], np.diag(self._space.sizes)]), smooth)
        means[:, :own] += self._means[:own]
        return Gaussian(means, variances, index, (*model.variables, *model.shocks))

    @serial_blas
    def _history(self, data: Data, columns: Sequence[Column]) -> dict[Column, pd.Series[float]]:
        """Smoothed values of dated variables. A lead is that period's expectation, and a lag begins with NaN."""
        (found, index), model = self._filtered(data), self._space.model
        places, moves = [model.variables.index(column.name) for column in columns], self.transition.to_numpy()
        rows = np.array(
            [np.linalg.matrix_power(moves, max(c.shift, 0))[k] for c, k in zip(columns, places, strict=True)]
        )
        past, fresh = rows @ self._space.transition, rows @ self._space.impact * self._space.sizes
        means = found.updated(past, fresh, smooth=True)[0] + self._space.steady[places]
        return {c: pd.Series(x, index).shift(max(-c.shift, 0)) for c, x in zip(columns, means.T, strict=True)}

    def _as_density(self) -> SolvedDensity:
        return SolvedDensity(self._space)
