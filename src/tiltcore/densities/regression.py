"""The conditional mean that VARs, mixtures and GARCH share: each variable regressed on lags and `exog`."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError, InputError
from tiltcore._types import Floats
from tiltcore.data.sample import Sample
from tiltcore.densities.density import Density
from tiltcore.densities.elliptical import inverse_triangle
from tiltcore.densities.family import Family
from tiltcore.densities.nodes import NodeMap
from tiltcore.densities.student import DEFAULT_MAX_SCALE, Student
from tiltcore.language import syntax
from tiltcore.language.parser import MAX_SHIFT, parse_expression
from tiltcore.language.syntax import Call, Column, Expression
from tiltcore.numerics.rank import dependent_columns, triangular_factor

MAX_VARIABLES = 30
MAX_COEFFICIENTS = 5000
MAX_HERMITE = 250

Names: TypeAlias = str | Sequence[str]
ErrorKind: TypeAlias = Literal["normal", "t"]


class Shape(NamedTuple):
    """What a density has beyond a VAR. `GARCH`, `SNP` and `NeuralNetwork` explain the fields."""

    arch: int = 0
    garch: int = 0
    leverage: bool = False
    covariance: str = "ccc"
    presample: str = "weighted"
    degree: int = 0
    interactions: bool = False
    state_degree: int = 0
    state_lags: int = 1
    tame: float | None = None
    units: int = 0

    def checked(self, least_arch: int = 0) -> Shape:
        limits = {
            "arch": (least_arch, 50),
            "garch": (0, 1),
            "degree": (0, 12),
            "state_degree": (0, 4),
            "state_lags": (0, 50),
        }
        fields: dict[str, Any] = {x: check.whole_number(x, getattr(self, x), *pair) for x, pair in limits.items()}
        fields |= {name: check.flag(name, getattr(self, name)) for name in ("leverage", "interactions")}
        check.one_of("covariance", self.covariance, ("ccc", "bekk"))
        check.one_of("presample", self.presample, ("weighted", "variance"))
        if not self.arch and (self.garch or self.leverage or self.covariance != "ccc"):
            raise InputError("garch, leverage and covariance need arch to be at least 1.")
        if self.state_degree and not self.degree:
            raise InputError("state_degree has no effect unless degree is at least 1.")
        return self._replace(**fields, tame=self.tame and check.finite_number("tame", self.tame, least=0.5))


@dataclass(frozen=True, init=False, repr=False)
class Autoregression(Density):
    variables: tuple[str, ...]
    lags: int
    log: tuple[str, ...]
    exog: tuple[str, ...]
    constant: bool
    errors: str
    max_scale: float | None
    _shape: Shape

    def _state(
        self,
        variables: Names,
        lags: int,
        log: bool | Names,
        exog: Names | None,
        constant: bool,
        errors: str,
        max_scale: float | None,
        shape: Shape = Shape(),  # noqa: B008
    ) -> None:
        names = check.names("variables", variables)
        check.whole_number("The number of variables", len(names), 1, MAX_VARIABLES)
        logged = names * bool(log) if isinstance(log, bool | np.bool_) else check.names("log", log)
        if check.one_of("kind of errors", errors, ("normal", "t")) == "normal" and max_scale is not None:
            raise InputError('max_scale applies only with errors="t".')
        uncapped = max_scale is None or max_scale == math.inf
        self.__dict__.update(
            variables=names,
            lags=check.whole_number("lags", lags, 0, MAX_SHIFT),
            log=tuple(check.one_of("variable in log:", name, names) for name in logged),
            exog=check.names("exog", () if exog is None else exog),
            constant=check.flag("constant", constant),
            errors=errors,
            _shape=shape._replace(covariance="ccc") if len(names) == 1 else shape,
            max_scale=max_scale if uncapped else check.finite_number("max_scale", max_scale, least=2),
        )
        count = len(names) * (len(names) * self.lags + len(self.exog) + self.constant)
        check.whole_number("The number of coefficients", count, 0, MAX_COEFFICIENTS)
        require_exogenous(self._exogenous(0), names)
        terms = math.comb(len(names) + shape.degree, shape.degree) if shape.interactions else len(names) * shape.degree
        inputs = 1 + shape.state_degree * (len(names) * shape.state_lags + len(self.exog))
        check.whole_number("The number of Hermite coefficients", terms * inputs, 0, MAX_HERMITE)

    def __repr__(self) -> str:
        fields = {**vars(self), **self._shape._asdict()}
        taken = (name for name in inspect.signature(type(self)).parameters)
        return f"{type(self).__name__}({', '.join(f'{name}={fields[name]!r}' for name in taken)})"

    def _title(self) -> str:
        shape = self._shape
        scale = f"GARCH({shape.arch},1)" if shape.garch else f"ARCH({shape.arch})"
        title = "-".join([f"VAR({self.lags})"] * bool(self.lags or not shape.arch) + [scale] * bool(shape.arch))
        extras = {
            "leverage": shape.leverage,
            "diagonal BEKK covariances": shape.covariance == "bekk",
            f"Hermite terms to degree {shape.degree}": shape.degree,
            f"state terms to degree {shape.state_degree}": shape.state_degree,
            check.counted(shape.units, "hidden unit"): shape.units,
        }
        return title + f" with {', '.join(filter(extras.get, extras))}," * any(extras.values())

    def _untilted(self) -> Density:
        """Without a tilt, Student's t needs no cap."""
        other = copy.copy(self)
        if self.errors == "t" and self.max_scale is None:
            vars(other)["max_scale"] = math.inf
        return other

    def _has_memory(self) -> bool:
        return bool(self._shape.arch)

    def _exogenous(self, date: int) -> dict[str, Expression]:
        return {text: syntax.shifted(parse_expression(text), date) for text in self.exog}

    def _columns(self, date: int) -> tuple[Column, ...]:
        shape = self._shape
        earlier = max(shape.arch - 1, 0)  # the rows whose errors enter the next variance
        reach = max(self.lags + earlier, shape.state_lags * bool(shape.state_degree))
        own = (Column(name, date - lag) for lag in range(reach + 1) for name in self.variables)
        given = (x for lag in range(earlier + 1) for x in self._exogenous(date - lag).values())
        return (*own, *syntax.columns_in(given))


def require_exogenous(exog: dict[str, Expression], variables: Sequence[str]) -> None:
    for text, expression in exog.items():
        if any(column.name in variables and column.shift >= 0 for column in syntax.columns_in([expression])):
            raise InputError(f"exog {text!r} uses a variable that the base describes. Only its lags can be given.")


class Regression(NamedTuple):
    y: Floats
    z: Floats
    log_jacobian: Floats  # from the variables as modelled to those in the data


class RegressionFamily(Family):
    """Its parameters begin with the coefficients, an equation at a time."""

    def __init__(self, spec: Autoregression, date: int, drawn: Sequence[str]) -> None:
        self.spec, self._date, self.positive = spec, date, spec.log
        self.variables = tuple(Column(name, date) for name in spec.variables)
        lagged = [str(Column(name, -lag)) for lag in range(1, spec.lags + 1) for name in spec.variables]
        self.regressors = ["const"] * spec.constant + lagged + list(spec.exog)
        if len(set(self.regressors)) < len(self.regressors):
            raise IdentificationError("exog repeats the constant or a lag that the base already has. Remove it.")
        self.coefficient_names = tuple(f"{name}:{z}" for name in spec.variables for z in self.regressors)
        self.student = Student(spec.max_scale or DEFAULT_MAX_SCALE) if spec.errors == "t" else None
        self.extra_shocks, self.random_scale = int(self.student is not None), self.student is not None
        self._draw(drawn)

    def drawing(self, names: Sequence[str]) -> Family:
        other = copy.copy(self)
        other._draw(list(dict.fromkeys([*(column.name for column in self.drawn), *names])))
        return other

    def prepare(self, sample: Sample, memory: Floats | None = None) -> Any:
        def modelled(lag: int) -> Floats:
            columns = (Column(name, self._date - lag) for name in spec.variables)
            return np.array([logarithm(sample, c) if c.name in spec.log else sample.columns[c] for c in columns])

        spec = self.spec
        exogenous = sample.evaluate_finite("regressor", spec._exogenous(self._date))
        y, constant = modelled(0).T, np.ones((int(spec.constant), len(sample)))
        z = np.vstack([constant, *map(modelled, range(1, spec.lags + 1)), exogenous]).T
        return Regression(y, z, -y[:, [name in spec.log for name in spec.variables]].sum(axis=1))

    def least_squares(self, data: Regression) -> tuple[Floats, Floats]:
        """The coefficients, (regressors, variables), and the covariance of the errors."""
        (rows, k), variables = data.z.shape, self.spec.variables
        if rows < (needed := k + len(variables) + 1):
            raise InputError(f"Too few rows: this VAR needs {needed} and has {rows}. Use fewer lags or variables.")
        triangle = triangular_factor(np.hstack([data.z, data.y]))
        if culprits := dependent_columns(triangle, [*self.regressors, *variables], tolerance=1e-12):
            raise IdentificationError(
                f"The VAR is singular: {check.quoted(culprits)} are constant or exactly related. Remove one of them."
            )
        rest = triangle[k:, k:]
        return inverse_triangle(triangle[:k, :k].T).T @ triangle[:k, k:], rest.T @ rest / rows

    def means(self, values: Floats, data: Regression) -> Floats:
        return data.z @ values[: len(self.coefficient_names)].reshape(data.y.shape[1], -1).T

    def pair_names(self, kind: str, diagonal: bool) -> tuple[str, ...]:
        names = self.spec.variables
        return tuple(f"{kind}({names[b]},{names[a]})" for a in range(len(names)) for b in range(a + diagonal))

    def describe(self, kind: str) -> str:
        spec = self.spec
        shown = ", ".join(f"log {name}" if name in spec.log else name for name in spec.variables)
        given = f", given {', '.join(spec.exog)}" if spec.exog else ""
        errors, cap = ("Student-t", self.student.describe()) if self.student else ("Gaussian", "")
        errors = "SNP" if spec._shape.degree else errors
        return f"{errors} {kind} in {shown}{given}{'' if spec.constant else ', no constant'}{cap}"

    def outcomes(self, modelled: Sequence[Expression]) -> dict[Column, Expression]:
        return in_levels(self.drawn, self.positive, modelled)

    def _draw(self, names: Sequence[str]) -> None:
        self.drawn, self.shocks = tuple(Column(name, self._date) for name in names), len(names)
        self.positions = [self.spec.variables.index(name) for name in names]
        self.node_map = self._node_map()

    def _node_map(self) -> NodeMap:
        raise NotImplementedError


def in_levels(
    columns: Sequence[Column], positive: Sequence[str], modelled: Sequence[Expression]
) -> dict[Column, Expression]:
    """Each column as it is in the data, from its value as modelled, which is a log if its name is in `positive`."""
    pairs = zip(columns, modelled, strict=True)
    return {column: Call("exp", (value,)) if column.name in positive else value for column, value in pairs}


def logarithm(sample: Sample, column: Column) -> Floats:
    values = sample.columns[column]
    if (values <= 0).any():
        latest = max(other.shift for other in sample.columns)
        raise InputError(
            f"The base takes the log of {column.name!r}, but {Column(column.name, column.shift - latest)} is "
            f"{values[values <= 0][0]:g} at {check.listing(sample.index[values <= 0])}. "
            "Use gross rates (1.02, not 0.02), or take logs of the positive variables only."
        )
    return np.log(values)


def row_products(left: Floats, right: Floats) -> Floats:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
