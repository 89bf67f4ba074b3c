"""Trees as SymPy expressions: folded, and differentiated. Import this lazily; SymPy is slow to load.

SymPy owns sums, products and whole powers. Every other function is opaque to it, so that it neither
leaves the real numbers nor spends time on proofs; the few folds that pay are made here.
"""

from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import sympy

from tiltcore.language.syntax import Call, Expression, Leaf, Number

Symbolic: TypeAlias = Any

_MAX_WHOLE_POWER = 64
# A root is infinitely steep at zero. A finite slope lets an exact zero in the chain rule win, as in (b x)^0.5 at x = 0.
_STEEPEST = sympy.Float(1e150)
_ZERO, _ONE = sympy.S.Zero, sympy.S.One


def _function(name: str, *partials: Callable[..., Symbolic]) -> Any:
    """A function named after the kernel's operation, with its derivative in each argument."""

    def fdiff(self: Symbolic, argindex: int = 1) -> Symbolic:
        return partials[argindex - 1](*self.args)

    return type(f"tiltcore_{name}", (sympy.Function,), {"fdiff": fdiff, "operation": name, "is_number": False})


def _flat(*_: Symbolic) -> Symbolic:
    return _ZERO


Exp: Any = _function("exp", lambda x: Exp(x))
Log = _function("log", lambda x: 1 / x)
# x^y log(x) tends to zero with x.
LogOrZero = _function("log_or_zero", lambda x: 1 / x)
Sqrt: Any = _function("sqrt", lambda x: Min(0.5 / Sqrt(x), _STEEPEST))
Power: Any = _function(
    "power", lambda x, y: y * Min(Power(x, y - 1), _STEEPEST), lambda x, y: Power(x, y) * LogOrZero(x)
)
Less = _function("less", _flat, _flat)
LessEqual = _function("less_equal", _flat, _flat)
Abs = _function("abs", lambda x: Less(_ZERO, x) - Less(x, _ZERO))
Min: Any = _function("min", lambda x, y: LessEqual(x, y), lambda x, y: Less(y, x))
Max = _function("max", lambda x, y: LessEqual(y, x), lambda x, y: Less(x, y))
NormCdf = _function("normcdf", lambda x: 0.3989422804014327 * Exp(-0.5 * x**2))
# 1 / (1 + exp(x)), whose derivative written out is infinity over infinity for large x.
Falling: Any = _function("falling", lambda x: -Falling(x) * Falling(-x))
# Keeps its argument whole, to be computed once and not multiplied out.
Hold = _function("hold", lambda _: _ONE)

_PLAIN = {f.operation: f for f in (Exp, Sqrt, Less, LessEqual, Abs, Min, Max, NormCdf, Hold)}


class Converter:
    """Converts trees over the given leaves. Symbols are named by position, never by a user's text."""

    def __init__(self, leaves: Collection[Leaf], positive: Collection[Leaf]) -> None:
        self.symbols = {leaf: sympy.Symbol(f"s{position:05d}") for position, leaf in enumerate(leaves)}
        self._positive = {self.symbols[leaf] for leaf in positive}
        self._converted: dict[int, Symbolic] = {}

    def __call__(self, node: Expression) -> Symbolic:
        if isinstance(node, Number):
            return sympy.Integer(int(node.value)) if node.value in (-1, 0, 1) else sympy.Float(node.value)
        if not isinstance(node, Call):
            return self.symbols[node]
        if id(node) not in self._converted:
            self._converted[id(node)] = self._call(node.operation, [self(arg) for arg in node.args])
        return self._converted[id(node)]

    def _call(self, operation: str, args: list[Symbolic]) -> Symbolic:
        if operation == "add":
            return sympy.Add(*args)
        if operation == "multiply":
            exponent, rest = _split_exponentials(sympy.Mul(*args))
            return _exp(exponent) * rest
        if operation == "power":
            return self._power(*args)
        if operation == "log":
            exponent, rest = _split_exponentials(args[0])
            return exponent if rest is _ONE else exponent + Log(rest)
        if operation == "derivative":
            terms = sympy.Add.make_args(args[0])
            return sympy.Add(*(term.diff(args[1]) for term in terms if term.has_free(args[1])))
        return _PLAIN[operation](*args)

    def _power(self, base: Symbolic, power: Symbolic) -> Symbolic:
        exponent, rest = _split_exponentials(base)
        constant = float(power) if power.is_Number else None
        if constant == -1 and base.is_Add and isinstance(base - 1, Exp):
            return Falling((base - 1).args[0])
        if constant is not None and constant.is_integer() and abs(constant) <= _MAX_WHOLE_POWER:
            scale, rest = rest.as_coeff_Mul()
            # A float, since repeated powers of an exact integer grow without limit.
            scale = scale if scale in (_ONE, -_ONE, _ZERO) else sympy.Float(scale, 15)
            return _exp(power * exponent) * scale ** int(constant) * rest ** int(constant)
        if exponent is not _ZERO:
            # In (c(+1) / c)^-alpha the two levels then cancel before the power can overflow.
            for factor in sympy.Mul.make_args(rest):
                symbol, times = factor.as_base_exp()
                if symbol in self._positive:
                    exponent, rest = exponent + times * Log(symbol), rest / factor
        if rest is _ONE:
            return _exp(power * exponent)
        return _exp(power * exponent) * (Sqrt(rest) if constant == 0.5 else Power(rest, power))


def _exp(exponent: Symbolic) -> Symbolic:
    return _ONE if exponent is _ZERO else Exp(exponent)


def _split_exponentials(product: Symbolic) -> tuple[Symbolic, Symbolic]:
    """(u, r) such that the product is exp(u) r, with no exponential left among the factors of r."""
    exponents, rest = [], []
    for factor in sympy.Mul.make_args(product):
        base, times = factor.args if factor.is_Pow else (factor, _ONE)
        if isinstance(base, Exp):
            exponents.append(times * base.args[0])
        else:
            rest.append(factor)
    return sympy.Add(*exponents), sympy.Mul(*rest)
