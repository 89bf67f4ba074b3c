"""A model's residuals and their derivatives on aligned data, from equations or from a Python function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Bools, Floats
from tiltcore.compiler.programs import compile_program, padded, run_along
from tiltcore.data.frame import Frame
from tiltcore.data.sample import Sample
from tiltcore.language import syntax
from tiltcore.language.model import Model, MomentFunction, Parameters, definition_of
from tiltcore.language.parser import parse_expression
from tiltcore.language.syntax import Column, Expression, Parameter
from tiltcore.numerics.differences import derivative_by_relative_effect

_PROBE_ROWS = 211


class Residuals(ABC):
    """`values` are those of all the parameters; derivatives are in the free ones."""

    columns: tuple[Column, ...]
    inequality: Bools
    descriptions: tuple[str, ...]
    expressions: tuple[Expression, ...] | None = None

    def __init__(self, model: Model) -> None:
        self.parameters = Parameters(model)

    @property
    def count(self) -> int:
        return len(self.inequality)

    @property
    def labels(self) -> list[str]:
        return [f"eq{k + 1}" for k in range(self.count)]

    @abstractmethod
    def prepare(self, columns: Mapping[Column, Floats]) -> Any:
        """The data in the form that `evaluate` and `differentiate` take."""

    @abstractmethod
    def evaluate(self, values: Floats, data: Any, threads: int = 1) -> Floats:
        """The residuals, (q, rows)."""

    @abstractmethod
    def differentiate(self, values: Floats, data: Any, threads: int = 1) -> Floats:
        """The residuals, then their derivative in each free parameter: (1 + k, q, rows)."""

    def require_finite(self, values: Floats, sample: Sample, result: Floats, occasion: str) -> None:
        """Name the equation, rows and cause if `result`, from either method, is not finite."""
        if np.isfinite(result).all():
            return
        bad = ~np.isfinite(result.reshape(-1, self.count, len(sample)))
        order, equation = np.argwhere(bad.any(axis=2))[0]
        subject, expression = f"Equation {self.descriptions[equation]}", None
        if order:
            subject = f"The derivative in {self.parameters.free_names[order - 1]!r} of e{subject[1:]}"
        elif self.expressions:
            expression = self.expressions[equation]
        named = dict(zip(self.parameters.names, values.tolist(), strict=True))
        raise InputError(
            f"{subject} is not finite {sample.explain(expression, named, bad[order, equation])} "
            f"Check the data, and {occasion} ({self.parameters.describe(values[self.parameters.free])})."
        )


def residuals_of(model: Model, frame: Frame) -> Residuals:
    check.instance("model", model, Model, "a Model")
    function = definition_of(model).function
    if function is not None:
        return FunctionResiduals(model, function, frame)
    residuals = EquationResiduals(model)
    for column in residuals.columns:
        if column.name not in frame.names:
            known = [*model.params, *frame.names]
            raise InputError(
                f"{column.name!r} is neither a parameter nor a column. {check.suggestion(column.name, known)}"
            )
    return residuals


class EquationResiduals(Residuals):
    expressions: tuple[Expression, ...]

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.expressions = tuple(equation.residual for equation in definition_of(model).equations)
        self.columns = syntax.columns_in(self.expressions)
        self.inequality = np.array([equation.inequality for equation in definition_of(model).equations])
        self.descriptions = tuple(f"{k + 1} ({text})" for k, text in enumerate(model.equations))
        self._programs: dict[bool, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_programs": {}}

    def prepare(self, columns: Mapping[Column, Floats]) -> tuple[Floats, int]:
        length = len(next(iter(columns.values())))
        return padded([columns[column] for column in self.columns], length), length

    def evaluate(self, values: Floats, data: tuple[Floats, int], threads: int = 1) -> Floats:
        return run_along(self._program(False), values, *data, threads)

    def differentiate(self, values: Floats, data: tuple[Floats, int], threads: int = 1) -> Floats:
        return run_along(self._program(True), values, *data, threads).reshape(-1, len(self.expressions), data[1])

    def _program(self, derivatives: bool) -> Any:
        if derivatives not in self._programs:
            free = self.parameters.free_names if derivatives else ()
            slopes = (syntax.derivative(residual, Parameter(name)) for name in free for residual in self.expressions)
            scalars = tuple(map(Parameter, self.parameters.names))
            self._programs[derivatives] = compile_program(
                (*self.expressions, *slopes), scalars=scalars, cells=self.columns
            )
        return self._programs[derivatives]


class Reader(Mapping[str, Floats]):
    """What a user's function sees as `data`: read-only vectors under keys such as "c(+1)"."""

    def __init__(self, fetch: Callable[[Column], Floats], names: list[str]) -> None:
        self._fetch, self._names = fetch, names

    def __getitem__(self, key: str) -> Floats:
        name, bracket, shift = str(key).rpartition("(")
        column: Expression = Column(str(key))
        if bracket and key not in self._names:
            column = parse_expression(f"`{name.strip().strip('`')}`({shift}")
        if not isinstance(column, Column):
            raise InputError(f'data[{key!r}] must name one column, as in data["c(+1)"].')
        view = self._fetch(column).view()
        view.flags.writeable = False
        return view

    def __contains__(self, key: object) -> bool:
        return key in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class FunctionResiduals(Residuals):
    """Finds the columns that a function reads by calling it once, on a few rows."""

    def __init__(self, model: Model, function: MomentFunction, frame: Frame) -> None:
        super().__init__(model)
        self._function, self._jacobian, self._names = function, definition_of(model).jacobian, frame.names
        read: dict[Column, Floats] = {}

        def probe(column: Column) -> Floats:
            values = frame.column(column.name)
            return read.setdefault(column, np.roll(np.resize(values[~np.isnan(values)], _PROBE_ROWS), -column.shift))

        for user_function in filter(None, (self._jacobian, function)):
            returned = self._call(user_function, self.parameters.values, Reader(probe, self._names))
        whole = as_rows("The model's function", returned, _PROBE_ROWS)
        count, self.columns = len(whole), tuple(read)
        self.inequality = check.selection("inequalities", definition_of(model).inequalities, count)
        self.descriptions = tuple(f"{k + 1} of {getattr(function, '__name__', 'the function')}" for k in range(count))
        if read:
            self._require_rowwise(read, whole)

    def _require_rowwise(self, columns: dict[Column, Floats], whole: Floats) -> None:
        """Rows are resampled and replaced by draws, so a function that mixes them would go wrong quietly."""
        rows = np.arange(_PROBE_ROWS // 2)[::-3]
        part = self.evaluate(self.parameters.values, self.prepare({c: values[rows] for c, values in columns.items()}))
        size = np.abs(np.nan_to_num(whole, posinf=0, neginf=0)).max(axis=1, keepdims=True)
        if not np.isclose(part, whole[:, rows], rtol=1e-6, atol=1e-6 * size, equal_nan=True).all():
            raise InputError(
                "The model's function must treat each row on its own, but its results change with the other rows "
                'or between calls. Read lags as data["x(-1)"], and make means or sums columns of the data.'
            )

    def prepare(self, columns: Mapping[Column, Floats]) -> tuple[Reader, int]:
        def fetch(column: Column) -> Floats:
            if column not in self.columns:
                raise InputError(f"The function read {column} now, but not at the start values. Read it in every call.")
            return columns[column]

        return Reader(fetch, self._names), len(next(iter(columns.values())))

    def evaluate(self, values: Floats, data: tuple[Reader, int], threads: int = 1) -> Floats:
        return as_rows("The model's function", self._call(self._function, values, data[0]), data[1], self.count)

    def differentiate(self, values: Floats, data: tuple[Reader, int], threads: int = 1) -> Floats:
        result = np.empty((1 + len(self.parameters.free), self.count, data[1]))
        result[0] = self.evaluate(values, data)
        if self._jacobian is None:
            with np.errstate(all="ignore"):
                for k in range(len(self.parameters.free)):
                    result[1 + k] = self._difference(values, k, data, result[0])
            return result
        slopes = self._call(self._jacobian, values, data[0])
        for k, name in enumerate(self.parameters.free_names):
            if not isinstance(slopes, Mapping) or name not in slopes:
                raise InputError(
                    f"jacobian must return a dict with an entry for each free parameter, and lacks {name!r}."
                )
            result[1 + k] = as_rows(f"jacobian[{name!r}]", slopes[name], data[1], self.count, constants=True)
        return result

    def _difference(self, values: Floats, k: int, data: tuple[Reader, int], centre: Floats) -> Floats:
        """Differentiate the residuals, which are `centre` at `values`, in the k-th free parameter."""
        position = self.parameters.free[k]

        def residuals_at(entry: float) -> Floats:
            moved = values.copy()
            moved[position] = entry
            return self.evaluate(moved, data)

        bounds = (self.parameters.lower[k], self.parameters.upper[k])
        return derivative_by_relative_effect(residuals_at, values[position], centre, *bounds)

    def _call(self, function: MomentFunction, values: Floats, reader: Reader) -> Any:
        # Trial points may be outside the function's domain; those are rejected, not reported.
        with np.errstate(all="ignore"):
            return function(dict(zip(self.parameters.names, values, strict=True)), reader)


def as_rows(subject: str, returned: Any, length: int, count: int | None = None, constants: bool = False) -> Floats:
    """What a user's function returned, as (q, rows)."""
    if returned is None:
        raise InputError(f"{subject} returned None.")
    listed = isinstance(returned, list | tuple)
    parts = [check.real_array(subject, part) for part in (returned if listed else [returned])]
    shapes = [part.shape for part in parts]
    if constants:
        parts = [np.broadcast_to(part, length) if part.ndim == 0 else part for part in parts]
    if not listed and parts[0].ndim == 2 and len(parts[0]) == length:
        parts = list(parts[0].T)
    if not parts or any(part.shape != (length,) for part in parts) or count not in (None, len(parts)):
        expected = f"({length},)" if count == 1 else f"({length}, {count or 'q'}), or a list of ({length},) vectors"
        actual = f"a list of {check.listing(shapes)}" if listed else shapes[0]
        raise InputError(f"{subject} was given {length} rows, so its shape should be {expected}, but it is {actual}.")
    return np.array(parts)
