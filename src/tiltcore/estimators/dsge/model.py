"""The user's statement of a linear rational-expectations model."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError, SolutionError
from tiltcore._types import Floats
from tiltcore.data.frame import Data, Frame
from tiltcore.estimators.dsge.canonical import Canonical
from tiltcore.estimators.dsge.estimation import DSGEFit, estimate
from tiltcore.estimators.dsge.identification import Identification, check_rank
from tiltcore.estimators.dsge.observations import read_observations
from tiltcore.estimators.dsge.simulation import Paths
from tiltcore.estimators.dsge.solution import Solution
from tiltcore.estimators.dsge.statespace import StateSpace
from tiltcore.estimators.simulation.simulator import Simulator
from tiltcore.language import syntax
from tiltcore.language.model import Bounds, Parameters, named_values
from tiltcore.language.parser import lagged_leads, parse_equations, parse_expression
from tiltcore.language.syntax import Column, Expression, Number, Parameter
from tiltcore.numerics.minima import Starts
from tiltcore.runtime.executors import Executor, check_executor
from tiltcore.runtime.threads import serial_blas

_NO_NOISE = Number(0.0)


class DSGE:
    """A linear model in which x(+1) is the expectation, this period, of next period's x.

    Parameters
    ----------
    equations
        One for each variable, with any leads, lags, constants and definitions. Every name that is neither a
        parameter nor a shock is a variable.
    params, bounds, fixed
        As for `Model`.
    shocks
        The standard deviation of each independent normal shock, as a number or an expression in the parameters.
    observables
        For each column of the data, a linear expression such as "mean + load * pie" or "(pie(+1) + pie(+2)) / 2".
        By default, the variables that have a column of their name are observed.
    noise
        For any of those columns, the standard deviation of its measurement error. A parameter that is by itself a
        standard deviation, here or in `shocks`, is bounded at zero.
    """

    def __init__(
        self,
        equations: str | Sequence[str],
        params: Mapping[str, float],
        *,
        shocks: Mapping[str, float | str],
        observables: Mapping[str, str] | None = None,
        noise: Mapping[str, float | str] | None = None,
        bounds: Bounds | None = None,
        fixed: Mapping[str, float] | Iterable[str] | None = None,
    ) -> None:
        self._source = check.names("equations", equations)
        self._parameters = Parameters.stated(params, bounds, fixed, self._source)
        self._equations = parse_equations(self._source, self._parameters.names)
        self._positions = {name: k for k, name in enumerate(self._parameters.names)}
        self._shocks, self._noise = self._sizes("shocks", shocks), self._sizes("noise", {} if noise is None else noise)
        if not self._shocks or (set(self._shocks) & set(self._positions)):
            raise InputError("shocks must name at least one shock, and no parameter.")
        texts = {} if observables is None else check.instance("observables", observables, Mapping, "a dict")  # type: ignore[type-abstract]
        names = check.names("observables", list(texts))
        self._readings = {x: self._parse(check.instance(f"observables[{x!r}]", texts[x], str, "text")) for x in names}
        self._canonical = self._form(self._readings)
        self._by_columns: dict[tuple[str, ...], Canonical] = {}
        if self._noise and not names:
            raise InputError('noise needs observables, as in observables={"x": "x"}.')
        for name in self._noise:
            check.one_of("observable in noise:", name, names)
        if past := lagged_leads([*self._source, *texts.values()], self._parameters.names):
            raise InputError(
                f"A lag of the definition {check.quoted(sorted(past))} would turn an expectation into its outcome. "
                "For a past expectation, make it a variable: write = in place of :=."
            )
        self._bound_sizes()

    @property
    def variables(self) -> tuple[str, ...]:
        return self._canonical.variables

    @property
    def params(self) -> dict[str, float]:
        """The value of every parameter, fixed ones included."""
        return dict(zip(self._parameters.names, self._parameters.values.tolist(), strict=True))

    def solve(self, params: Mapping[str, float] | None = None) -> Solution:
        """The one stable solution, at the model's values changed by `params`.

        Raises
        ------
        IndeterminateError, ExplosiveError
            If there are many, or none.
        """
        return Solution(self, self._values(params))

    def loglike(self, data: Data, params: Mapping[str, float] | None = None) -> float:
        """The exact log-likelihood, from a stationary start. It is -inf where there is not one stable solution."""
        frame, values = Frame(data), self._values(params)
        model = self._observing(frame)
        observed = read_observations(frame, model.observables).values
        if not (status := model.system.loglike(values, observed, by_period := np.empty(len(observed)))):
            return float(np.add.reduce(by_period))
        if isinstance(error := StateSpace.at(model, values).failure(status), SolutionError):
            return -math.inf
        raise error

    @serial_blas
    def fit(
        self, data: Data, *, priors: Mapping[str, Any] | None = None, starts: Starts = None, executor: Executor = None
    ) -> DSGEFit:
        """Maximum likelihood; or with `priors`, as for `mcmc`, the posterior mode. `mcmc(fit)` samples from there.

        `starts` and `executor` are as for `gmm`.
        """
        check_executor(executor)
        model = self._observing(frame := Frame(data))
        return estimate(self, model, read_observations(frame, model.observables), priors, starts, executor)

    @serial_blas
    def check_identification(self, params: Mapping[str, float] | None = None) -> Identification:
        """Whether the observables' means and spectrum tell the free parameters from all values nearby."""
        check.whole_number("The number of free parameters", len(self._parameters.free), 1)
        if not self._readings:
            raise InputError("The identification check needs observables.")
        return check_rank(self._canonical, self._parameters, self._values(params))

    def __repr__(self) -> str:
        return f"<DSGE model of {check.listing(self.variables, 12)}, with shocks {check.listing(self._shocks, 12)}>"

    def _bound_sizes(self) -> None:
        """The likelihood cannot tell a standard deviation from its negative."""
        parameters, sizes = self._parameters, (*self._shocks.values(), *self._noise.values())
        self._is_size = np.array([Parameter(name) in sizes for name in parameters.free_names], dtype=bool)
        if negative := list(itertools.compress(parameters.free_names, self._is_size & (parameters.start < 0))):
            raise InputError(f"The standard deviation {check.quoted(negative)} is negative.")
        parameters.lower[self._is_size] = np.maximum(parameters.lower[self._is_size], 0.0)

    def _parse(self, text: str) -> Expression:
        return parse_expression(text, self._parameters.names, self._source)

    def _sizes(self, label: str, given: Any) -> dict[str, Expression]:
        if not hasattr(given, "items"):
            raise InputError(f'{label} must map names to standard deviations, as in {{"e": 0.1, "u": "sigma"}}.')
        sizes: dict[str, Expression] = {}
        for name in check.names(label, list(given.keys())):
            size = given[name]
            sizes[name] = (
                self._parse(size)
                if isinstance(size, str)
                else Number(check.finite_number(f"{label}[{name!r}]", size, 0))
            )
            for column in syntax.columns_in([sizes[name]]):
                check.one_of(f"parameter in {label}:", str(column), self._parameters.names)
        return sizes

    def _form(self, readings: Mapping[str, Expression]) -> Canonical:
        observables = {name: (reading, self._noise.get(name, _NO_NOISE)) for name, reading in readings.items()}
        return Canonical(self._equations, self._parameters.names, self._shocks, observables)

    def _observing(self, frame: Frame) -> Canonical:
        return self._canonical if self._readings else self._by_name(frame.names)

    def _by_name(self, columns: Sequence[str]) -> Canonical:
        if not (names := tuple(name for name in self.variables if name in columns)):
            raise InputError(
                f"The data have none of the variables ({check.listing(self.variables)}). Give observables."
            )
        if names not in self._by_columns:
            self._by_columns[names] = self._form({name: Column(name) for name in names})
        return self._by_columns[names]

    def _is_plain(self, observable: str) -> bool:
        return self._readings[observable] == Column(observable) and observable not in self._noise

    def _values(self, params: Mapping[str, float] | None) -> Floats:
        values = self._parameters.values.copy()
        for name, value in named_values("params", {} if params is None else params).items():
            values[self._positions[check.one_of("parameter", name, self._positions)]] = value
        return values

    def _as_simulator(self) -> Simulator:
        paths = Paths(self._canonical if self._readings else self._by_name(self.variables), tuple(self._noise))
        simulator = Simulator(paths, self.params, shocks=paths.shocks)
        simulator._parameters = self._parameters
        return simulator
