"""Forecasts, simulated series and impulse responses."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats, Seed
from tiltcore.runtime.streams import fixed_seed
from tiltcore.runtime.threads import serial_blas
from tiltcore.tilting import plots
from tiltcore.tilting.law import Law
from tiltcore.tilting.paths import Simulation
from tiltcore.tilting.quantities import read_probabilities
from tiltcore.tilting.rows import Projector

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HISTORY_ROWS = 24


@dataclass(frozen=True, eq=False, repr=False)
class PathAverage:
    """Means over simulated paths. Tables have a row for each period and a column for each variable."""

    _paths: Floats  # (variables, steps, paths)
    _variables: list[str]
    _index: pd.Index[Any]

    @property
    def mean(self) -> pd.DataFrame:
        return self._table(self._paths.mean(axis=2))

    @property
    def simulation_error(self) -> pd.DataFrame:
        """The standard error of `mean` that comes from the number of paths."""
        return self._table(self._paths.std(axis=2, ddof=1) / math.sqrt(self._paths.shape[2]))

    def __repr__(self) -> str:
        return f"Means of {self._paths.shape[2]:,} paths\n{self.mean}"

    def _table(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values.T, index=self._index.copy(), columns=self._variables)


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(PathAverage):
    """The predictive distribution at the given parameters, without their uncertainty."""

    _history: pd.DataFrame

    @property
    def paths(self) -> pd.DataFrame:
        """Every draw, by path and period."""
        index = pd.MultiIndex.from_product([pd.RangeIndex(self._paths.shape[2], name="path"), self._index])
        return pd.DataFrame(self._paths.T.reshape(len(index), -1), index=index, columns=self._variables, copy=True)

    def quantile(self, q: float | Sequence[float]) -> pd.DataFrame:
        """For a list of probabilities, the columns are pairs of a variable and a probability."""
        levels = read_probabilities(q)
        values = np.quantile(self._paths, levels, axis=2, method="inverted_cdf")
        if not levels.ndim:
            return self._table(values)
        columns = pd.MultiIndex.from_product([self._variables, levels.tolist()])
        return pd.DataFrame(values.transpose(2, 1, 0).reshape(len(self._index), -1), self._index.copy(), columns)

    def plot(self) -> Figure:
        """A fan chart of each variable, after its last observed values."""
        return plots.plot_fans(self._history, self._index, self._paths)


class ImpulseResponse(PathAverage):
    """The mean difference that a shock makes, by horizon. Zero is the period of the shock."""

    def plot(self) -> Figure:
        return plots.plot_responses(self.mean, self.simulation_error)


class Forecasting:
    """The methods that a fit and its counterfactuals share."""

    def _dynamics(self) -> tuple[Law, Projector]:
        raise NotImplementedError

    @serial_blas
    def forecast(
        self, steps: int, *, paths: int = 10_000, start: Hashable | None = None, exog: Any = None, rng: Seed = None
    ) -> Forecast:
        """Simulate paths of every variable of the base, tilting it anew in each period of each.

        Parameters
        ----------
        steps, paths
            How many periods ahead, and how many paths.
        start
            The label of the last row that is known; by default the last of the sample.
        exog
            Future values of the columns that the base does not draw, with a row for each period in order.
            Those that it leaves out are read from the data.
        rng
            A seed or generator.
        """
        law, projector = self._dynamics()
        simulation, sample = Simulation(law, projector, steps, start, exog), law.problem.sample
        [drawn] = simulation.run(check.whole_number("paths", paths, 2), fixed_seed(rng))
        history = pd.DataFrame({c.name: sample.columns[c] for c in law.problem.base.family.variables}, sample.index)
        recent = history.iloc[: simulation.origin + 1].tail(max(_HISTORY_ROWS, 2 * simulation.steps))
        return Forecast(drawn, simulation.variables, simulation.index, recent)

    @serial_blas
    def simulate(
        self, periods: int, *, start: Hashable | None = None, exog: Any = None, rng: Seed = None
    ) -> pd.DataFrame:
        """One path, as a table that can serve as data. The arguments are those of `forecast`."""
        simulation = Simulation(*self._dynamics(), periods, start, exog)
        return pd.DataFrame(simulation.run(1, fixed_seed(rng))[0, :, :, 0].T, simulation.index, simulation.variables)

    @serial_blas
    def impulse_response(
        self,
        variable: str,
        steps: int,
        *,
        size: float = 1.0,
        paths: int = 10_000,
        start: Hashable | None = None,
        exog: Any = None,
        rng: Seed = None,
    ) -> ImpulseResponse:
        """The generalised response, at horizons 0 to `steps`, to a surprise in the period after `start`.

        The variable moves by `size` conditional standard deviations, in logs if the base takes them, and the
        other continuous ones by their regression on it. The other arguments are those of `forecast`.
        """
        law, projector = self._dynamics()
        family, size = law.problem.base.family, check.finite_number("size", size)
        simulation = Simulation(law, projector, check.whole_number("steps", steps, 0) + 1, start, exog)
        names = simulation.variables
        position = names.index(check.one_of("variable", variable, names))
        if variable in family.discrete:
            raise InputError(f"{variable!r} is discrete, so it cannot move by standard deviations.")
        logged, discrete = np.isin(names, family.positive), np.isin(names, family.discrete)

        def modelled(values: Floats) -> Floats:
            return np.log(values, out=values.copy(), where=logged[:, None])

        def shift(values: Floats) -> Floats:
            moved = (
                modelled(values)
                + np.where(discrete, 0.0, size * cov[position] / cov[position, position] ** 0.5)[:, None]
            )
            return np.exp(moved, out=moved, where=logged[:, None])

        cov = simulation.first_covariance(modelled)
        plain, shocked = simulation.run(check.whole_number("paths", paths, 2), fixed_seed(rng), shift)
        return ImpulseResponse(shocked - plain, names, pd.RangeIndex(simulation.steps, name="horizon"))
