"""A density written as a Python class."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.data.sample import Sample
from tiltcore.densities.autoregression import MAX_VARIABLES, Names, require_exogenous
from tiltcore.densities.density import Density
from tiltcore.densities.family import Family
from tiltcore.densities.nodes import Points
from tiltcore.densities.outcomes import DiscreteOutcomes
from tiltcore.densities.state import DirectState
from tiltcore.evaluation.residuals import Reader, as_rows
from tiltcore.language import syntax
from tiltcore.language.model import Bounds, bound_arrays, named_values, read_bounds
from tiltcore.language.parser import MAX_SHIFT, parse_expression
from tiltcore.language.syntax import Column, Expression
from tiltcore.numerics.differences import difference, jacobian_with_steps, unit_vector

_CHECKED_ROWS = 12


class CustomDensity(Density):
    """Subclass this to write a density in Python. A parameter that the `Model` names too is shared with it.

    Set the attributes below. Define `logpdf` and `draw` if some variable is continuous, and `logpmf` if
    some is discrete. Each gets a dict of parameters, and reads vectors as ``data["x"]`` and ``data["x(-1)"]``.

    Attributes
    ----------
    variables
        The columns that it describes.
    params, bounds
        Start values and bounds by name, as for `Model`.
    lags, exog
        How many lags of the variables it reads, and any other columns, such as "z" or "z(-1)".
    discrete
        The values of each discrete variable, as in ``{"d": [0, 1]}``.
    """

    variables: Sequence[str] = ()
    params: Mapping[str, float] = {}
    bounds: Bounds = MappingProxyType({})
    lags: int = 0
    exog: Names = ()
    discrete: Mapping[str, Iterable[float]] = {}

    def logpdf(self, params: Mapping[str, float], data: Mapping[str, Floats]) -> Any:
        """Each row's log density of the continuous variables, given the discrete ones and the past."""
        raise InputError(f"{type(self).__name__} has continuous variables, so it must define logpdf.")

    def draw(self, params: Mapping[str, float], data: Mapping[str, Floats], shocks: Floats) -> Mapping[str, Any]:
        """The continuous variables by name, as smooth functions of standard normal shocks, (variables, rows)."""
        raise InputError(f"{type(self).__name__} has continuous variables, so it must define draw.")

    def logpmf(self, params: Mapping[str, float], data: Mapping[str, Floats]) -> Any:
        """Each row's log probability of the discrete variables, given the past."""
        raise InputError(f"{type(self).__name__} has discrete variables, so it must define logpmf.")

    def _exogenous(self, date: int) -> dict[str, Expression]:
        return {text: syntax.shifted(parse_expression(text), date) for text in check.names("exog", self.exog)}

    def _columns(self, date: int) -> tuple[Column, ...]:
        names, lags = check.names("variables", self.variables), check.whole_number("lags", self.lags, 0, MAX_SHIFT)
        check.whole_number("The number of variables", len(names), 1, MAX_VARIABLES)
        require_exogenous(self._exogenous(0), names)
        own = (Column(name, date - lag) for lag in range(lags + 1) for name in names)
        return tuple(dict.fromkeys([*own, *syntax.columns_in(self._exogenous(date).values())]))

    def _family(self, sample: Sample, date: int, drawn: Sequence[str]) -> CustomFamily:
        # A copy, so that a fit does not change when the user's object does.
        return CustomFamily(copy.copy(self), sample, date)


class CustomFamily(Family):
    """The inputs are the parameters, and the row values are the columns conditioned on."""

    shareable, node_map = True, None

    def __init__(self, spec: CustomDensity, sample: Sample, date: int) -> None:
        self._spec, self._date, self.description = spec, date, type(spec).__name__
        values, names = named_values("params", spec.params), check.names("variables", spec.variables)
        self.names, self._start = tuple(values), np.array(list(values.values()))
        self._bounds = bound_arrays(read_bounds(spec.bounds, values), self.names)
        self._outcomes = DiscreteOutcomes(check.instance("discrete", spec.discrete, Mapping, "a dict of lists"))  # type: ignore[type-abstract]
        self.discrete = tuple(check.one_of("variable in discrete:", name, names) for name in self._outcomes.supports)
        self._continuous = [Column(name, date) for name in names if name not in self.discrete]
        self._columns, self.shocks, self.branches = spec._columns(date), len(self._continuous), self._outcomes.count
        self.variables = self.drawn = self._columns[: len(names)]
        self.known = self._columns[len(names) :]
        data = self.prepare(sample)
        if np.isfinite(self.log_density(self._start, data)).all():
            self._require_coherent(data)
        self._steps = self._size_steps(data)

    def bounds(self) -> tuple[Floats, Floats]:
        return self._bounds

    def prepare(self, sample: Sample, memory: Floats | None = None) -> dict[Column, Floats]:
        self._outcomes.require_listed(sample, self._date)
        return {column: sample.columns[column] for column in self._columns}

    def start(self, data: dict[Column, Floats]) -> Floats:
        return self._start.copy()

    def at(self, values: Floats, data: dict[Column, Floats]) -> CustomState:
        return CustomState(self, values, data)

    def listed_values(self) -> Mapping[str, Sequence[float]]:
        return self._outcomes.supports

    def draw(self, state: Any, row_values: Floats, points: Points) -> tuple[dict[Column, Floats], Floats | None]:
        columns, log_weights = self._at_points(state.scalar_values, row_values, points)
        return {column: columns[column] for column in self.variables}, log_weights

    def node_scores(self, state: Any, row_values: Floats, points: Points) -> Floats:
        return self.slopes(state.scalar_values, self._at_points(state.scalar_values, row_values, points)[0])

    def log_density(self, values: Floats, columns: dict[Column, Floats]) -> Floats:
        total = self._vector("logpdf", values, columns) if self._continuous else 0.0
        return np.asarray(total + (self._log_probability(values, columns) if self.discrete else 0.0))

    def slopes(self, values: Floats, columns: dict[Column, Floats]) -> Floats:
        """Of the log density in each parameter, (parameters, rows), by differences that stay inside the bounds."""
        result = np.empty((len(values), len(columns[self.variables[0]])))
        log_density = partial(self.log_density, columns=columns)
        centre = log_density(values)
        lower, upper = self._bounds
        steps = (values + np.minimum(self._steps, (upper - lower) / 4)) - values
        for k, step in enumerate(steps):
            direction = unit_vector(len(values), k)
            with np.errstate(invalid="ignore"):
                slope = difference(
                    log_density, values, step, direction, value=centre, bounds=self._bounds, scheme="central"
                )
            result[k] = np.nan if slope is None else slope
        # Where the density is zero, so is the weight that the slope gets.
        return np.where(np.isfinite(result) | (centre > -np.inf), result, 0.0)

    def _at_points(self, values: Floats, rows: Floats, points: Points) -> tuple[dict[Column, Floats], Floats | None]:
        shape = len(rows), points.branch.shape[1]
        columns = dict(zip(self.known, np.repeat(rows.T, shape[1], axis=1), strict=True))
        outcomes = self._outcomes.table[:, np.broadcast_to(points.branch, shape).ravel()]
        columns.update(zip((Column(name, self._date) for name in self.discrete), outcomes, strict=True))
        log_weights = self._log_probability(values, columns) if self.discrete else None
        if self._continuous:
            shocks = np.broadcast_to(points.shocks, (self.shocks, *shape)).reshape(self.shocks, -1)
            columns.update(self._drawn(values, columns, shocks))
        return columns, log_weights

    def _drawn(self, values: Floats, columns: dict[Column, Floats], shocks: Floats) -> dict[Column, Floats]:
        drawn = self._call(self._spec.draw, values, columns, shocks.copy())
        if not isinstance(drawn, Mapping) or set(drawn) != {column.name for column in self._continuous}:
            raise InputError(f"draw must return a dict of {check.quoted(c.name for c in self._continuous)}.")
        return {c: as_rows(f"draw[{c.name!r}]", drawn[c.name], shocks.shape[1], 1)[0] for c in self._continuous}

    def _log_probability(self, values: Floats, columns: dict[Column, Floats]) -> Floats:
        return self._vector("logpmf", values, {c: x for c, x in columns.items() if c not in self._continuous})

    def _vector(self, method: str, values: Floats, columns: dict[Column, Floats]) -> Floats:
        returned = self._call(getattr(self._spec, method), values, columns)
        return as_rows(method, returned, len(next(iter(columns.values()))), 1, constants=True)[0]  # type: ignore[no-any-return]

    def _call(self, method: Callable[..., Any], values: Floats, columns: dict[Column, Floats], *more: Floats) -> Any:
        def fetch(column: Column) -> Floats:
            if (dated := Column(column.name, column.shift + self._date)) not in columns:
                known = check.listing(Column(c.name, c.shift - self._date) for c in columns) or "nothing"
                raise InputError(f"{method.__name__} read {column}, and can read {known}. Raise lags, or add to exog.")
            return columns[dated]

        reader = Reader(fetch, [column.name for column in columns if column.shift == self._date])
        with np.errstate(all="ignore"):
            return method(dict(zip(self.names, values.tolist(), strict=True)), reader, *more)

    def _size_steps(self, data: dict[Column, Floats]) -> Floats:
        """Steps that move a row's log density by about 1e-5, whatever the units."""
        self._steps = 1e-6 * np.where(self._start == 0, 1.0, np.abs(self._start))
        sizes = np.sqrt(np.mean(np.square(self.slopes(self._start, data)), axis=1))
        usable = (sizes > 0) & np.isfinite(sizes)
        return np.where(usable, np.minimum(1e-5 / np.where(usable, sizes, 1.0), 1e4 * self._steps), self._steps)

    def _require_coherent(self, data: dict[Column, Floats]) -> None:
        """If the methods described different densities, every result would be wrong without a sign of it."""
        values, rows = self._start, np.linspace(0, len(data[self.variables[0]]) - 1, _CHECKED_ROWS).astype(int)
        columns = {column: data[column][rows] for column in self._columns if column not in self._continuous}
        if self.discrete:
            known = np.array([columns[column] for column in self.known]).reshape(-1, len(rows)).T
            points = Points(np.zeros((self.shocks, 1, 1)), np.empty((0, 1, 1)), np.arange(self.branches)[None])
            totals = np.exp(self._at_points(values, known, points)[1]).reshape(len(rows), -1).sum(axis=1)  # type: ignore[arg-type]
            if not np.allclose(totals, 1, rtol=0, atol=1e-8):
                raise InputError(
                    f"The probabilities from logpmf add up to {totals[np.abs(totals - 1).argmax()]:.9g}, not 1."
                )
        if not self._continuous:
            return
        shocks, step = np.random.default_rng(0).standard_normal((self.shocks, len(rows))), 1e-4

        def drawn(move: Floats) -> Floats:
            return np.array(list(self._drawn(values, columns, shocks + move[:, None]).values()))

        jacobian = jacobian_with_steps(drawn, np.zeros(self.shocks), np.full(self.shocks, step)).T
        implied = -(np.square(shocks).sum(axis=0) + self.shocks * math.log(2 * math.pi)) / 2
        implied -= np.linalg.slogdet(jacobian)[1]
        stated = self._vector("logpdf", values, {**columns, **self._drawn(values, columns, shocks)})
        if not np.allclose(stated, implied, rtol=0, atol=1e-3):
            row = np.nan_to_num(np.abs(stated - implied), nan=np.inf).argmax()
            raise InputError(
                f"logpdf and draw describe different densities: at one draw logpdf is {stated[row]:.5g}, and draw "
                f"implies {implied[row]:.5g}. logpdf needs all its constants, and the Jacobian of any logarithm."
            )


class CustomState(DirectState):
    def __init__(self, family: CustomFamily, values: Floats, data: dict[Column, Floats]) -> None:
        self._family, self._data, self.scalar_values = family, data, values
        rows = len(data[family.variables[0]])
        known = np.array([data[column] for column in family.known]).reshape(len(family.known), rows)
        self.row_values = np.ascontiguousarray(known.T)

    @cached_property
    def logpdf(self) -> Floats:  # type: ignore[override]
        return self._family.log_density(self.scalar_values, self._data)

    @cached_property
    def own_scores(self) -> Floats:
        return self._family.slopes(self.scalar_values, self._data).T
