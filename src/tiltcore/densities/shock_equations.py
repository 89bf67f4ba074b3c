"""Reading equations that give each variable as a function of one new standard normal shock."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore.language import syntax
from tiltcore.language.parser import Equation
from tiltcore.language.syntax import Call, Column, Expression, Leaf, Number, add, multiply, negate, reciprocal


class ShockEquation(NamedTuple):
    """An equation `variable = right`, or `log(variable) = right`, dated so that the variable is this period's.

    The right side is linear in the one `shock` that no earlier equation has, and `loading` is its coefficient.
    """

    variable: Column
    logged: bool
    right: Expression
    shock: Column
    loading: Expression


def read_shock_equations(equations: Sequence[Equation], shocks: tuple[str, ...]) -> list[ShockEquation]:
    """Check that the equations form a recursive system in the shocks with those names, and return it."""
    system: list[ShockEquation] = []
    earlier_shocks: list[Column] = []
    dates = set()
    for equation in equations:
        variable, logged, right = _split_sides(equation, shocks)
        dates.add(variable.shift)
        right = syntax.shifted(right, -variable.shift)

        used = [column for column in syntax.columns_in([right]) if column.name in shocks]
        undated = [Column(column.name) for column in used]
        # A shock may be written without a date, or with that of the variable.
        misdated = any(column.shift not in (0, -variable.shift) for column in used)
        if len(dates) > 1 or len(set(undated)) < len(undated) or misdated:
            raise InputError(
                f"In {equation.text!r}, date the variable as in the other equations, and give shocks no lags."
            )
        right = syntax.substitute(right, dict(zip(used, undated, strict=True)))

        new_shocks = [shock for shock in undated if shock not in earlier_shocks]
        if len(new_shocks) != 1:
            raise InputError(
                f"{equation.text!r} must bring in exactly one new shock, and has {len(new_shocks)}. The shocks are "
                f"those named in shocks=: {check.quoted(shocks) or 'none so far'}."
            )
        (shock,) = new_shocks
        loading = syntax.linear_coefficient(right, shock)
        if loading is None:
            raise InputError(f"{equation.text!r} must be linear in {shock.name!r}. For more, subclass CustomDensity.")
        system.append(ShockEquation(Column(variable.name), logged, right, shock, loading))
        earlier_shocks.append(shock)

    unused = [name for name in shocks if Column(name) not in earlier_shocks]
    if unused:
        raise InputError(f"No equation uses the shock {check.quoted(unused)}.")
    return system


def _split_sides(equation: Equation, shocks: tuple[str, ...]) -> tuple[Column, bool, Expression]:
    """Return the variable on the left, whether it is inside a log, and the right side."""
    residual = equation.residual
    # The residual is the left side less the right, so the left side is its first term.
    terms: Sequence[Expression] = (residual,)
    if isinstance(residual, Call) and residual.operation == "add":
        terms = residual.args
    variable, *rest = terms
    logged = False
    if isinstance(variable, Call) and variable.operation == "log":
        logged = True
        variable = variable.args[0]
    if equation.inequality or not rest or not isinstance(variable, Column) or variable.name in shocks:
        raise InputError(f"{equation.text!r} must have the form x = ... or log(x) = ..., for one column x.")
    return variable, logged, negate(add(*rest))


def log_density(system: Sequence[ShockEquation]) -> Expression:
    """Return the joint log density of the system's variables, by solving for each shock in turn.

    An equation y = mean + loading u contributes -(log 2π + log loading² + u²) / 2. If y is the log of the variable,
    the Jacobian adds -y.
    """
    solved_shocks: dict[Leaf, Expression] = {}
    terms: list[Expression] = [Number(-len(system) * math.log(2 * math.pi) / 2)]
    for equation in system:
        left = Call("log", (equation.variable,)) if equation.logged else equation.variable
        loading = syntax.substitute(equation.loading, solved_shocks)
        mean = syntax.substitute(equation.right, {**solved_shocks, equation.shock: Number(0.0)})
        shock = multiply(add(left, negate(mean)), reciprocal(loading))
        solved_shocks[equation.shock] = shock
        log_variance = Call("log", (multiply(loading, loading),))
        terms.append(multiply(Number(-0.5), add(log_variance, multiply(shock, shock))))
        if equation.logged:
            terms.append(negate(left))
    return add(*terms)
