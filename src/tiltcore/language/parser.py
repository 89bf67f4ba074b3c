"""The grammar of equations. Text becomes a tree here, and is never evaluated as Python."""

import functools
import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore.language import syntax
from tiltcore.language.syntax import Call, Column, Expression, Number, Parameter
from tiltcore.language.tokens import RELATIONS, Statement, Token, error_at, statements

MAX_EQUATIONS = 200
MAX_SIZE = 20_000
MAX_DEPTH = 60
MAX_SHIFT = 1000

FUNCTIONS = ("exp", "log", "sqrt", "abs", "min", "max", "normcdf", "indicator")


@dataclass(frozen=True)
class Equation:
    """A condition on the mean of `residual`: that it is zero, or for an inequality at least zero."""

    text: str
    residual: Expression
    inequality: bool
    at_most: bool = False  # the residual is then the right side less the left


def parse_equations(texts: Iterable[str], parameters: Collection[str], least: int = 1) -> tuple[Equation, ...]:
    """Equations with their definitions written in. A definition may stand before or after its uses."""
    scope = _Scope(parameters)
    conditions = scope.read(texts)
    if not least <= len(conditions) <= MAX_EQUATIONS:
        raise InputError(f"A model needs from 1 to {MAX_EQUATIONS} equations, and this has {len(conditions):,}.")
    for name in scope.definitions:
        scope.expand(name)
    equations = tuple(_Parser(statement, scope).equation() for statement in conditions)
    size = sum(equation.residual.size for equation in equations if isinstance(equation.residual, Call))
    if size > MAX_SIZE:
        raise InputError(f"The equations hold {size:,} terms and operations, and the limit is {MAX_SIZE:,}.")
    return equations


@functools.lru_cache(maxsize=1024)
def parse_expression(text: str, parameters: tuple[str, ...] = (), context: tuple[str, ...] = ()) -> Expression:
    """One expression, which may use the definitions among the equations in `context`."""
    return _parser_in_context(text, parameters, context).whole_expression()


def lagged_leads(texts: Iterable[str], parameters: Collection[str]) -> set[str]:
    """The definitions that hold a lead, and that those valid equations or expressions use with a lag."""
    scope = _Scope(parameters)
    for statement in scope.read(texts):
        _Parser(statement, scope).equation()
    return scope.lagged_leads


def parse_column(key: str) -> Column:
    """A column from its name, which needs no quoting, and any date, as in "c(+1)"."""
    dated = re.fullmatch(r"`?(.+?)`?\s*\(\s*([-+]?\d{1,6})\s*\)", key)
    return Column(dated[1], int(dated[2])) if dated else Column(key)


def parse_restriction(text: str, parameters: tuple[str, ...], context: tuple[str, ...]) -> Equation:
    return _parser_in_context(text, parameters, context).equation()


def _parser_in_context(text: str, parameters: tuple[str, ...], context: tuple[str, ...]) -> "_Parser":
    found, scope = statements(text), _Scope(parameters)
    if len(found) != 1:
        raise InputError(f"Expected one expression, not {text!r}.")
    scope.read(context)
    return _Parser(found[0], scope)


class _Scope:
    def __init__(self, parameters: Collection[str]) -> None:
        self.parameters = parameters
        self.definitions: dict[str, Statement] = {}
        self.nesting = 0
        self.bare_names: set[str] = set()
        self.lagged_functions: set[str] = set()
        self.lagged_leads: set[str] = set()
        self._expanded: dict[str, Expression | None] = {}

    def read(self, texts: Iterable[str]) -> list[Statement]:
        """Note the definitions, and return the other statements."""
        others = []
        for statement in (statement for text in texts for statement in statements(text)):
            if len(statement.tokens) > 1 and statement.tokens[1].kind == ":=":
                self.define(statement)
            else:
                others.append(statement)
        return others

    def define(self, statement: Statement) -> None:
        name = statement.tokens[0]
        if name.kind not in ("name", "quoted"):
            raise error_at(statement.source, name.start, "Only a name can be defined.")
        if name.text in self.definitions or name.text in self.parameters or name.text in FUNCTIONS:
            raise error_at(statement.source, name.start, f"{name.text!r} already has a meaning; use another name.")
        self.definitions[name.text] = statement

    def expand(self, name: str) -> Expression:
        if name not in self._expanded:
            self._expanded[name] = None
            self._expanded[name] = _Parser(self.definitions[name], self, start=2).whole_expression()
        expression = self._expanded[name]
        if expression is None:
            raise InputError(f"The definition of {name!r} refers to itself. To transform a column, use a new name.")
        return expression


class _Parser:
    """Recursive descent, a method for each level of precedence."""

    def __init__(self, statement: Statement, scope: _Scope, start: int = 0) -> None:
        end = statement.tokens[-1].stop
        self.statement, self.scope, self.position = statement, scope, start
        self.tokens = (*statement.tokens, Token("end", "", end, end))

    def equation(self) -> Equation:
        residual, relation = self.sum(), self.accept(*RELATIONS)
        if relation is not None:
            left, right = residual, self.sum()
            if relation.kind == "<=":
                left, right = right, left
            residual = self.checked(syntax.add(left, syntax.negate(right)))
        self.expect("end")
        kind = "=" if relation is None else relation.kind
        return Equation(self.statement.text, residual, kind != "=", kind == "<=")

    def whole_expression(self) -> Expression:
        expression = self.sum()
        self.expect("end")
        return expression

    def sum(self) -> Expression:
        terms = [self.product()]
        while sign := self.accept("+", "-"):
            terms.append(self.product() if sign.kind == "+" else syntax.negate(self.product()))
        return self.checked(syntax.add(*terms))

    def product(self) -> Expression:
        factors = [self.signed()]
        while sign := self.accept("*", "/"):
            factors.append(self.signed() if sign.kind == "*" else syntax.reciprocal(self.signed()))
        return syntax.multiply(*factors)

    def signed(self) -> Expression:
        self.scope.nesting += 1
        if self.scope.nesting > MAX_DEPTH:
            raise self.error(f"This is nested too deeply; the limit is {MAX_DEPTH} levels.")
        if sign := self.accept("+", "-"):
            result = self.signed() if sign.kind == "+" else syntax.negate(self.signed())
        else:
            result = self.atom()
            if self.accept("^"):
                result = Call("power", (result, self.signed()))
        self.scope.nesting -= 1
        return self.checked(result)

    def atom(self) -> Expression:
        if token := self.accept("number"):
            if not math.isfinite(float(token.text)):
                raise self.error("This number is too large.", token)
            return Number(float(token.text))
        if self.accept("("):
            inner = self.sum()
            self.expect(")")
            return inner
        token = self.accept("name", "quoted")
        if token is None:
            raise self.error("Expected a number, a name or an opening bracket.")
        if token.kind == "name" and token.text in FUNCTIONS:
            self.refuse_function_as_column(token)
            if self.accept("("):
                return self.call(token)
        return self.variable(token)

    def variable(self, token: Token) -> Expression:
        name = token.text
        if name in self.scope.parameters:
            if self.next.kind == "(":
                raise self.error(f"{name!r} is a parameter, so it has no leads or lags. To multiply, write *.")
            return Parameter(name)
        shift = self.shift(token) if self.next.kind == "(" else 0
        if name not in self.scope.definitions:
            return Column(name, shift)
        expanded = self.scope.expand(name)
        if shift and not syntax.columns_in([expanded]):
            raise self.error(f"{name!r} holds no data, so it has no leads or lags. To multiply, write *.", token)
        if shift < 0 and any(column.shift > 0 for column in syntax.columns_in([expanded])):
            self.scope.lagged_leads.add(name)
        return syntax.shifted(expanded, shift)

    def shift(self, name: Token) -> int:
        written = self.written_shift()
        if written is None:
            raise self.error(
                f"{name.text!r} is not a function. {check.suggestion(name.text, FUNCTIONS)} "
                "A lead or lag is a whole number, as in x(+1), and a product needs *.",
                name,
            )
        if abs(float(written)) > MAX_SHIFT:
            raise self.error(f"Leads and lags are limited to {MAX_SHIFT:,} periods.", name)
        self.position += 3 + (written[0] in "+-")
        return int(float(written))

    def written_shift(self) -> str | None:
        """The "+1" of a "(+1)" that comes next."""
        ahead = self.tokens[self.position : self.position + 4]
        kinds = [token.kind for token in ahead]
        if kinds[:3] == ["(", "number", ")"] and ahead[1].text.isdecimal():
            return ahead[1].text
        if kinds in (["(", "+", "number", ")"], ["(", "-", "number", ")"]) and ahead[2].text.isdecimal():
            return ahead[1].text + ahead[2].text
        return None

    def refuse_function_as_column(self, token: Token) -> None:
        """A column may be called `exp`, but then exp(-1) has two readings."""
        written = self.written_shift() or " "
        if self.next.kind != "(":
            self.scope.bare_names.add(token.text)
        elif written[0] == "-":
            self.scope.lagged_functions.add(token.text)
        if written[0] == "+" or token.text in self.scope.bare_names & self.scope.lagged_functions:
            raise self.error(f"{token.text} is also a function. Write the column as `{token.text}`.", token)

    def call(self, name: Token) -> Expression:
        if name.text == "indicator":
            return self.indicator()
        args = [self.sum()]
        while self.accept(","):
            args.append(self.sum())
        self.expect(")")
        if name.text not in ("min", "max"):
            if len(args) != 1:
                raise self.error(f"{name.text} takes one argument.", name)
            return Call(name.text, (args[0],))
        if len(args) < 2:
            raise self.error(f"{name.text} takes two or more arguments.", name)
        return functools.reduce(lambda a, b: self.checked(Call(name.text, (a, b))), args)

    def indicator(self) -> Expression:
        left, relation = self.sum(), self.accept("<", ">", *RELATIONS)
        if relation is None:
            raise self.error("indicator needs a comparison, as in indicator(x > 0).")
        right = self.sum()
        self.expect(")")
        if relation.kind == "=":
            return syntax.multiply(Call("less_equal", (left, right)), Call("less_equal", (right, left)))
        operation = "less_equal" if "=" in relation.kind else "less"
        return Call(operation, (left, right) if "<" in relation.kind else (right, left))

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def accept(self, *kinds: str) -> Token | None:
        if self.next.kind not in kinds:
            return None
        self.position += 1
        return self.tokens[self.position - 1]

    def expect(self, kind: str) -> None:
        if self.accept(kind):
            return
        if self.next.kind in ("name", "quoted", "number", "("):
            raise self.error("Expected an operator here. To multiply, write *. A name with spaces needs `backticks`.")
        if self.next.kind in ("<", ">"):
            raise self.error("State an inequality with >= or <=. For a 0-1 variable, write indicator(x > 0).")
        raise self.error("Expected a closing bracket." if kind == ")" else f"Unexpected {self.next.text!r}.")

    def checked(self, expression: Expression) -> Expression:
        if isinstance(expression, Call) and (expression.size > MAX_SIZE or expression.depth > MAX_DEPTH):
            raise self.error(
                f"With its definitions written out, this passes the limit of {MAX_SIZE:,} terms or {MAX_DEPTH} levels."
            )
        return expression

    def error(self, message: str, token: Token | None = None) -> InputError:
        return error_at(self.statement.source, (token or self.next).start, message)
