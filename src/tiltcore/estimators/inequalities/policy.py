"""The simple rule that minimises a loss in variances, and the path that it would have set (thesis, section 2.7)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import BoundaryWarning, ConvergenceWarning, InputError, TiltcoreWarning
from tiltcore._types import Floats
from tiltcore.compiler.programs import compile_program, empty_padded, run_along
from tiltcore.data.frame import Data
from tiltcore.estimators.dsge.canonical import Canonical, linear_terms
from tiltcore.estimators.dsge.model import DSGE, dsge_definition
from tiltcore.estimators.dsge.solution import Solution
from tiltcore.estimators.dsge.statespace import StateSpace
from tiltcore.language import syntax
from tiltcore.language.model import named_values, read_limits
from tiltcore.language.syntax import Number, Parameter
from tiltcore.results.fit import announce
from tiltcore.results.tables import Summary, Table, number

_RESTARTS = 3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Policy:
    _model: DSGE
    _before: dict[str, float]
    _coefficients: dict[str, float]
    loss: float
    baseline_loss: float
    """Under the model's own rule."""
    converged: bool
    at_bound: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def params(self) -> pd.Series[float]:
        """The rule's coefficients."""
        return pd.Series(self._coefficients)

    def solution(self) -> Solution:
        """The economy under the rule."""
        return self._model.solve(self._before | self._coefficients)

    def path(self, data: Data) -> pd.DataFrame:
        """The first variable of the rule's equation: as it was, and as the rule would have set it.

        The rule reads its own past, and the smoothed history of the other variables, which it does not change. Its
        shock is left out.
        """
        model = self._model
        definition = dsge_definition(model)
        names = definition.parameters.names
        rules = [x for x in definition.equations if syntax.parameters_in([x.residual]) & set(self._coefficients)]
        if len(rules) != 1:
            raise InputError(f"A path needs the coefficients in one equation, and they are in {len(rules)}.")
        terms = {
            key: x for key, x in linear_terms(rules[0].residual, "").items() if not key or key.name in model.variables
        }
        instrument = next(key for key in terms if key)
        if instrument.shift or any(key.name == instrument.name and key.shift > 0 for key in terms if key):
            raise InputError(f"{rules[0].text!r} must begin with this period's instrument, and hold no lead of it.")
        program = compile_program(tuple(terms.values()), scalars=tuple(map(Parameter, names)))
        values = definition.values(self._before | self._coefficients)
        weights = dict(zip(terms, run_along(program, values, empty_padded(0, 1), 1)[:, 0], strict=True))
        history = model.solve(self._before)._history(data, [key for key in terms if key])

        own = {-key.shift: x for key, x in weights.items() if key and key.name == instrument.name}
        others = (weights[key] * x.to_numpy() for key, x in history.items() if key.name != instrument.name)
        pressure = sum(others, np.full(len(history[instrument]), weights.get(None, 0.0)))
        path, current = history[instrument].to_numpy(copy=True), own.pop(0)
        for t in range(max(-key.shift for key in history), len(path)):
            path[t] = -(pressure[t] + sum(x * path[t - lag] for lag, x in own.items())) / current
        return pd.DataFrame({"actual": history[instrument], "rule": path})

    def summary(self) -> Summary:
        rows = [(name, number(self._before[name]), number(value)) for name, value in self._coefficients.items()]
        table = Table((*rows, ("Loss", number(self.baseline_loss), number(self.loss))), ("", "model", "optimal"))
        return Summary("Optimal simple rule", (table,), tuple(f"Warning: {message}" for message in self.warnings))

    def __repr__(self) -> str:
        return f"<Optimal rule: {check.listing(f'{name} = {x:.6g}' for name, x in self._coefficients.items())}>"


def optimize_rule(
    model: DSGE, params: dict[str, float], coefficients: Mapping[str, tuple[float, float]], loss: Mapping[str, float]
) -> Policy:
    from scipy.optimize import minimize

    if not isinstance(coefficients, Mapping) or not coefficients:
        raise InputError('coefficients must map parameters to their bounds, as in {"phi": (1, 5)}.')
    names = [check.one_of("parameter", name, params) for name in coefficients]
    lower, upper = np.array([read_limits(name, coefficients[name]) for name in names]).T
    weights = named_values("loss", loss)
    if not np.isfinite(upper - lower).all() or not weights or min(weights.values()) < 0:
        raise InputError("The coefficients need finite bounds, and the loss needs weights that are not negative.")
    definition = dsge_definition(model)
    targets = {text: (definition.parse(text), Number(0.0)) for text in weights}
    canonical = Canonical(definition.equations, definition.parameters.names, definition.shocks, targets)

    def loss_at(changes: Mapping[str, float]) -> float:
        space = StateSpace.at(canonical, definition.values(params | dict(changes)))
        if space.status:
            return math.inf
        past, fresh = (matrix[: len(weights)] for matrix in space.joint)
        return float(np.diag(past @ space.state_covariance() @ past.T + fresh @ fresh.T) @ list(weights.values()))

    def named(angles: Floats) -> dict[str, float]:
        """Angles keep the simplex from collapsing against a bound."""
        return dict(zip(names, (lower + (upper - lower) * (1 + np.sin(angles)) / 2).tolist(), strict=True))

    def objective(angles: Floats) -> float:
        return min(math.log(max(loss_at(named(angles)), 1e-300)), 1e3)

    shares = (np.array([params[name] for name in names]) - lower) / (upper - lower)
    angles = min(np.arcsin(np.clip(2 * shares - 1, -1, 1)), np.zeros(len(names)), key=objective)
    StateSpace.at(canonical, definition.values(params | named(angles))).require(stationary=True)
    for _ in range(_RESTARTS):
        simplex = angles + np.vstack([np.zeros(len(names)), 0.3 * np.eye(len(names))])
        options: Any = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-11, "maxfev": 1000 * len(names)}
        angles = (found := minimize(objective, angles, method="Nelder-Mead", options=options)).x
    at_bound = tuple(name for name, angle in zip(names, angles, strict=True) if abs(math.sin(angle)) > 1 - 1e-8)
    trouble: list[TiltcoreWarning] = []
    if not found.success:
        trouble.append(ConvergenceWarning("The search for the rule did not converge. Narrow the bounds."))
    if at_bound:
        trouble.append(BoundaryWarning(f"The best {check.quoted(at_bound)} is on a bound; a wider may do better."))
    return Policy(
        _model=model,
        _before=params,
        _coefficients=named(angles),
        loss=loss_at(named(angles)),
        baseline_loss=loss_at({}),
        converged=bool(found.success),
        at_bound=at_bound,
        warnings=announce(trouble),
    )
