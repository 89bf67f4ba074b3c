"""A density written as a Python class."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.data.sample import Sample
from tiltcore.densities.autoregression import MAX_VARIABLES, Names, dated_expressions, require_exogenous
from tiltcore.densities.density import Density
from tiltcore.densities.family import Family
from tiltcore.densities.nodes import Points
from tiltcore.densities.outcomes import DiscreteOutcomes
from tiltcore.densities.state import DirectState
from tiltcore.evaluation.residuals import Reader, as_rows
from tiltcore.language import syntax
from tiltcore.language.model import Bounds, bound_arrays, named_values, read_bounds
from tiltcore.language.parser import MAX_SHIFT
from tiltcore.language.syntax import Column, Expression
from tiltcore.numerics.differences import difference, jacobian_with_steps, unit_vector

_CHECKED_ROWS = 12

_Columns: TypeAlias = dict[Column, Floats]


class CustomDensity(Density):
    """Subclass this to write a density in Python. A parameter that the `Model` names too is shared with it.

    Set the attributes below. Define `logpdf` and `draw` if some variable is continuous, and `logpmf` if
    some is discrete. Each gets a dict of parameters, and reads vectors as ``data["x"]`` and ``data["x(-1)"]``.

    Attributes
    ----------
    variables
        The columns that it describes.
    params
        The start value of each parameter, by name.
    bounds
        A pair of lower and upper bounds for any parameter, by name. None leaves a side open.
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
        """Return each row's log density of the continuous variables, given the discrete ones and the past."""
        raise InputError(f"{type(self).__name__} has continuous variables, so it must define logpdf.")

    def draw(self, params: Mapping[str, float], data: Mapping[str, Floats], shocks: Floats) -> Mapping[str, Any]:
        """Return the continuous variables by name, as smooth functions of standard normal shocks, (variables, rows)."""
        raise InputError(f"{type(self).__name__} has continuous variables, so it must define draw.")

    def logpmf(self, params: Mapping[str, float], data: Mapping[str, Floats]) -> Any:
        """Return each row's log probability of the discrete variables, given the past."""
        raise InputError(f"{type(self).__name__} has discrete variables, so it must define logpmf.")

    def _exogenous(self, date: int) -> dict[str, Expression]:
        return dated_expressions(check.names("exog", self.exog), date)

    def _columns(self, date: int) -> tuple[Column, ...]:
        """Return the variables, their lags and the columns in `exog`. With no constructor, this checks them too."""
        names = check.names("variables", self.variables)
        lags = check.whole_number("lags", self.lags, 0, MAX_SHIFT)
        check.whole_number("The number of variables", len(names), 1, MAX_VARIABLES)
        require_exogenous(self._exogenous(0), names)
        own = [Column(name, date - lag) for lag in range(lags + 1) for name in names]
        exogenous = syntax.columns_in(self._exogenous(date).values())
        return tuple(dict.fromkeys([*own, *exogenous]))

    def _family(self, sample: Sample, date: int, drawn: Sequence[str]) -> CustomFamily:
        # A copy, so that a fit does not change when the user's object does.
        return CustomFamily(copy.copy(self), sample, date)


class CustomFamily(Family):
    """The family of a `CustomDensity`, which calls the user's methods and differentiates them numerically.

    The inputs are the parameters, and the row values are the `known` columns on which the density is conditioned.
    """

    shareable = True
    node_map = None

    def __init__(self, spec: CustomDensity, sample: Sample, date: int) -> None:
        self._spec = spec
        self._date = date
        self.description = type(spec).__name__

        start = named_values("params", spec.params)
        self.names = tuple(start)
        self._start = np.array(list(start.values()))
        self._bounds = bound_arrays(read_bounds(spec.bounds, start), self.names)

        names = check.names("variables", spec.variables)
        check.instance("discrete", spec.discrete, Mapping, "a dict of lists")  # type: ignore[type-abstract]
        self._outcomes = DiscreteOutcomes(spec.discrete)
        self.discrete = tuple(check.one_of("variable in discrete:", name, names) for name in self._outcomes.supports)
        self.branches = self._outcomes.count
        self._continuous = [Column(name, date) for name in names if name not in self.discrete]
        self.shocks = len(self._continuous)
        self._columns = spec._columns(date)
        self.variables = self._columns[: len(names)]
        self.drawn = self.variables
        self.known = self._columns[len(names) :]

        data = self.prepare(sample)
        if np.isfinite(self.log_density(self._start, data)).all():
            self._require_coherent(data)
        self._steps = self._choose_steps(data)

    def bounds(self) -> tuple[Floats, Floats]:
        return self._bounds

    def prepare(self, sample: Sample, memory: Floats | None = None) -> _Columns:
        self._outcomes.require_listed(sample, self._date)
        return {column: sample.columns[column] for column in self._columns}

    def start(self, data: _Columns) -> Floats:
        return self._start.copy()

    def at(self, values: Floats, data: _Columns) -> CustomState:
        return CustomState(self, values, data)

    def listed_values(self) -> Mapping[str, Sequence[float]]:
        return self._outcomes.supports

    def draw(self, state: Any, row_values: Floats, points: Points) -> tuple[_Columns, Floats | None]:
        columns, log_weights = self._at_points(state.scalar_values, row_values, points)
        return {column: columns[column] for column in self.variables}, log_weights

    def node_scores(self, state: Any, row_values: Floats, points: Points) -> Floats:
        columns, _ = self._at_points(state.scalar_values, row_values, points)
        return self.scores(state.scalar_values, columns)

    def log_density(self, values: Floats, columns: _Columns) -> Floats:
        """Return each row's joint log density of the continuous and the discrete variables."""
        total: Floats | float = 0.0
        if self._continuous:
            total = total + self._call_for_vector("logpdf", values, columns)
        if self.discrete:
            total = total + self._log_probability(values, columns)
        return np.asarray(total)

    def scores(self, values: Floats, columns: _Columns) -> Floats:
        """Return the derivative of the log density in each parameter, (parameters, rows)."""
        return self._differences(values, columns, self._steps)

    # Numerical derivatives.

    def _differences(self, values: Floats, columns: _Columns, steps: Floats) -> Floats:
        """Return the scores by differences with about those steps, which stay inside the bounds."""
        log_density = partial(self.log_density, columns=columns)
        centre = log_density(values)
        lower, upper = self._bounds
        # Adding and subtracting the values leaves steps that floating point represents exactly.
        steps = (values + np.minimum(steps, (upper - lower) / 4)) - values
        scores = np.full((len(values), len(centre)), np.nan)
        for position, step in enumerate(steps):
            direction = unit_vector(len(values), position)
            with np.errstate(invalid="ignore"):
                derivative = difference(
                    log_density, values, step, direction, value=centre, bounds=self._bounds, scheme="central"
                )
            if derivative is not None:
                scores[position] = derivative
        # Where the density is zero, so is the weight that the score gets.
        return np.where(np.isfinite(scores) | (centre > -np.inf), scores, 0.0)

    def _choose_steps(self, data: _Columns) -> Floats:
        """Return steps that move a row's log density by about 1e-5, whatever the units."""
        trial_steps = 1e-6 * np.where(self._start == 0, 1.0, np.abs(self._start))
        scores = self._differences(self._start, data, trial_steps)
        typical_scores = np.sqrt(np.mean(np.square(scores), axis=1))
        usable = (typical_scores > 0) & np.isfinite(typical_scores)
        steps = trial_steps.copy()
        steps[usable] = np.minimum(1e-5 / typical_scores[usable], 1e4 * trial_steps[usable])
        return steps

    # Calling the user's methods.

    def _at_points(self, values: Floats, row_values: Floats, points: Points) -> tuple[_Columns, Floats | None]:
        """Return every column and the log probability of any discrete outcome, flattened over rows and nodes."""
        n_nodes = points.branch.shape[1]
        shape = (len(row_values), n_nodes)
        columns = dict(zip(self.known, np.repeat(row_values.T, n_nodes, axis=1), strict=True))
        log_weights = None
        if self.discrete:
            branches = np.broadcast_to(points.branch, shape).ravel()
            for name, outcomes in zip(self.discrete, self._outcomes.table[:, branches], strict=True):
                columns[Column(name, self._date)] = outcomes
            log_weights = self._log_probability(values, columns)
        if self._continuous:
            shocks = np.broadcast_to(points.shocks, (self.shocks, *shape)).reshape(self.shocks, -1)
            columns.update(self._draw_continuous(values, columns, shocks))
        return columns, log_weights

    def _draw_continuous(self, values: Floats, columns: _Columns, shocks: Floats) -> _Columns:
        """Call the user's `draw`, and check what it returns."""
        drawn = self._call(self._spec.draw, values, columns, shocks.copy())
        names = [column.name for column in self._continuous]
        if not isinstance(drawn, Mapping) or set(drawn) != set(names):
            raise InputError(f"draw must return a dict of {check.quoted(names)}.")
        n_rows = shocks.shape[1]
        return {
            column: as_rows(f"draw[{column.name!r}]", drawn[column.name], n_rows, 1)[0] for column in self._continuous
        }

    def _log_probability(self, values: Floats, columns: _Columns) -> Floats:
        """Call the user's `logpmf`, which may not read the continuous variables, since they are drawn later."""
        readable = {column: vector for column, vector in columns.items() if column not in self._continuous}
        return self._call_for_vector("logpmf", values, readable)

    def _call_for_vector(self, method: str, values: Floats, columns: _Columns) -> Floats:
        """Call the user's method of that name, and check that it gives one number for each row."""
        returned = self._call(getattr(self._spec, method), values, columns)
        n_rows = len(next(iter(columns.values())))
        vector: Floats = as_rows(method, returned, n_rows, 1, constants=True)[0]
        return vector

    def _call(self, method: Callable[..., Any], values: Floats, columns: _Columns, *more: Floats) -> Any:
        """Call one of the user's methods, with the columns dated relative to the variables."""

        def fetch(column: Column) -> Floats:
            """Return the column that the user asks for, or say which ones can be read."""
            dated = Column(column.name, column.shift + self._date)
            if dated not in columns:
                known = check.listing(Column(other.name, other.shift - self._date) for other in columns) or "nothing"
                raise InputError(f"{method.__name__} read {column}, and can read {known}. Raise lags, or add to exog.")
            return columns[dated]

        params = dict(zip(self.names, values.tolist(), strict=True))
        reader = Reader(fetch, [column.name for column in columns if column.shift == self._date])
        with np.errstate(all="ignore"):
            return method(params, reader, *more)

    # Checking the user's methods against each other.

    def _require_coherent(self, data: _Columns) -> None:
        """Check a few rows. If the methods described different densities, results would be wrong with no sign."""
        n_rows = len(data[self.variables[0]])
        rows = np.linspace(0, n_rows - 1, _CHECKED_ROWS).astype(int)
        columns = {column: data[column][rows] for column in self._columns if column not in self._continuous}
        if self.discrete:
            self._require_unit_probability(columns)
        if self._continuous:
            self._require_draws_follow_logpdf(columns)

    def _require_unit_probability(self, columns: _Columns) -> None:
        """Refuse a `logpmf` whose probabilities do not add up to one over the listed outcomes."""
        row_values = np.array([columns[column] for column in self.known]).reshape(-1, _CHECKED_ROWS).T
        every_branch = Points(np.zeros((self.shocks, 1, 1)), np.empty((0, 1, 1)), np.arange(self.branches)[None])
        _, log_probabilities = self._at_points(self._start, row_values, every_branch)
        assert log_probabilities is not None
        totals = np.exp(log_probabilities).reshape(_CHECKED_ROWS, -1).sum(axis=1)
        if not np.allclose(totals, 1, rtol=0, atol=1e-8):
            worst = totals[np.abs(totals - 1).argmax()]
            raise InputError(f"The probabilities from logpmf add up to {worst:.9g}, not 1.")

    def _require_draws_follow_logpdf(self, columns: _Columns) -> None:
        """Refuse a `logpdf` that differs from log φ(u) - log |det ∂y/∂u|, where y is what `draw` makes of u."""
        shocks = np.random.default_rng(0).standard_normal((self.shocks, _CHECKED_ROWS))

        def drawn_after(move: Floats) -> Floats:
            drawn = self._draw_continuous(self._start, columns, shocks + move[:, None])
            return np.array(list(drawn.values()))

        jacobians = jacobian_with_steps(drawn_after, np.zeros(self.shocks), np.full(self.shocks, 1e-4)).T
        of_shocks = -(np.square(shocks).sum(axis=0) + self.shocks * math.log(2 * math.pi)) / 2
        implied = of_shocks - np.linalg.slogdet(jacobians)[1]
        at_draws = columns | self._draw_continuous(self._start, columns, shocks)
        stated = self._call_for_vector("logpdf", self._start, at_draws)
        if not np.allclose(stated, implied, rtol=0, atol=1e-3):
            row = np.nan_to_num(np.abs(stated - implied), nan=np.inf).argmax()
            raise InputError(
                f"logpdf and draw describe different densities: at one draw logpdf is {stated[row]:.5g}, and draw "
                f"implies {implied[row]:.5g}. logpdf needs all its constants, and the Jacobian of any logarithm."
            )


class CustomState(DirectState):
    """A `CustomDensity` at parameter values. It calls the user's methods only when their results are needed."""

    def __init__(self, family: CustomFamily, values: Floats, data: _Columns) -> None:
        self._family = family
        self._data = data
        self.scalar_values = values
        n_rows = len(data[family.variables[0]])
        known = np.array([data[column] for column in family.known]).reshape(len(family.known), n_rows)
        self.row_values = np.ascontiguousarray(known.T)

    @cached_property
    def logpdf(self) -> Floats:  # type: ignore[override]
        return self._family.log_density(self.scalar_values, self._data)

    @cached_property
    def own_scores(self) -> Floats:
        return self._family.scores(self.scalar_values, self._data).T
