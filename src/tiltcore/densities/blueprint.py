"""The graph of y = mean + R z, for every mean, covariance and distribution of z that has a compiled score."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

from tiltcore.compiler.graph import Node, as_node, call, tanh, total, with_slope
from tiltcore.densities import hermite
from tiltcore.densities.autoregression import Autoregression
from tiltcore.densities.recursions import Memory, Recursion
from tiltcore.densities.student import DF_BOUNDS, DF_NAME
from tiltcore.language import syntax
from tiltcore.language.syntax import Call, Column, Expression

# Of a neural network's weights, in standard units. Without limits its likelihood often has no maximum.
_MAX_WEIGHT = 10.0

Matrix = dict[tuple[int, int], Node]  # a lower triangle


@functools.lru_cache(maxsize=64)
def blueprint(spec: Autoregression) -> Blueprint:
    return Blueprint(spec)


class Blueprint:
    """The constants are the presample covariance, each series' mean and spread, and the t's constant and its slope.

    The series are the variables as modelled and then the regressors in `exog`. Under a capped t, the graph leaves
    out the part of the density that depends on `squares`.
    """

    def __init__(self, spec: Autoregression) -> None:
        self.spec, self._shape, count = spec, spec._shape, len(spec.variables)
        self.limits: dict[str, tuple[float, float]] = {}
        self.names: list[str] = []
        self._parameters: dict[str, Node] = {}
        self._cells: dict[Expression, Node] = {}
        self._memories: list[Memory] = []
        self.pairs = [(a, b) for a in range(count) for b in range(a + 1)]
        modelled = [Call("log", (Column(name),)) if name in spec.log else Column(name) for name in spec.variables]
        self.series: list[Expression] = [*modelled, *spec._exogenous(0).values()]
        self._presample = {pair: Node() for pair in self.pairs}
        self._centres, self._spreads = ([Node() for _ in self.series] for _ in range(2))
        self._normalizer = Node(), Node()
        self.powers = hermite.term_powers(count, self._shape.degree, self._shape.interactions)

        self.means = self._means(0)
        self._covariance = self._recursive_covariance() if self._shape.arch else self._constant_covariance()
        unit, variances = _factor(self._covariance, range(count))
        errors: list[Node] = []
        for a in range(count):
            errors.append(self._cell(a, 0) - self.means[a] - total(unit[a, b] * errors[b] for b in range(a)))
        self.squares = total(error * error / variance for error, variance in zip(errors, variances, strict=True))
        self.coefficients = [self._coefficient(term) for term in self.powers]
        logpdf = total(call("log", variance) for variance in variances) * -0.5 + self._radial(count)
        if self.powers:
            logpdf += self._log_weight([e / call("sqrt", v) for e, v in zip(errors, variances, strict=True)])
        constants = [*self._presample.values(), *self._centres, *self._spreads, *self._normalizer]
        self.recursion = Recursion(logpdf, list(self._parameters.values()), constants, self._cells, self._memories)
        self._row_values: dict[tuple[int, ...], tuple[Node, ...]] = {}

    def row_values(self, drawn: tuple[int, ...]) -> tuple[Node, ...]:
        """Of those variables: the means, the Cholesky factor, and any Hermite coefficients."""
        if drawn not in self._row_values:
            unit, variances = _factor(self._covariance, drawn)
            roots = [call("sqrt", variance) for variance in variances]
            factor = (roots[b] * unit.get((a, b), 1.0) for a in range(len(drawn)) for b in range(a + 1))
            self._row_values[drawn] = (*(self.means[a] for a in drawn), *factor, *self.coefficients)
        return self._row_values[drawn]

    def _parameter(self, name: str, lower: float = -math.inf, upper: float = math.inf, again: bool = False) -> Node:
        if not (again and name in self._parameters):
            self.names.append(name)
            self._parameters[name], self.limits[name] = Node(), (lower, upper)
        return self._parameters[name]

    def _cell(self, k: int, lag: int) -> Node:
        return self._cells.setdefault(syntax.shifted(self.series[k], -lag), Node())

    def _standardized(self, k: int, lag: int) -> Node:
        """Past `tame` standard deviations, the excess gives way to its mean with its log (Gallant and Tauchen)."""
        standard, reach = (self._cell(k, lag) - self._centres[k]) / self._spreads[k], self._shape.tame
        if reach is None or k >= len(self.spec.variables):
            return standard
        inside = call("max", call("min", standard, reach), -reach)
        excess = standard - inside
        return standard - (excess - inside / reach * call("log", call("abs", excess) + 1)) / 2

    def _tamed(self, k: int, lag: int) -> Node:
        if self._shape.tame is None:
            return self._cell(k, lag)
        return self._centres[k] + self._spreads[k] * self._standardized(k, lag)

    def _inputs(self, lags: int, at: int = 0) -> dict[str, tuple[int, int]]:
        """The series and the lag of each regressor, by name."""
        spec = self.spec
        own = {str(Column(x, -lag)): (k, at + lag) for lag in range(1, lags + 1) for k, x in enumerate(spec.variables)}
        return {**own, **{text: (len(spec.variables) + k, at) for k, text in enumerate(spec.exog)}}

    def _means(self, at: int) -> list[Node]:
        """For the row `at` periods ago."""
        spec, inputs, again = self.spec, self._inputs(self.spec.lags, at), at > 0
        regressors = {"const": as_node(1.0)} if spec.constant else {}
        regressors |= {name: self._tamed(*place) for name, place in inputs.items()}
        means = [
            total(self._parameter(f"{variable}:{name}", again=again) * x for name, x in regressors.items())
            for variable in spec.variables
        ]

        def weight(name: str) -> Node:
            return self._parameter(name, -_MAX_WEIGHT, _MAX_WEIGHT, again)

        for unit in (f"unit{k + 1}" for k in range(self._shape.units)):
            bias = weight(f"{unit}:const")
            signal = tanh(total([bias, *(weight(f"{unit}:{x}") * self._standardized(*inputs[x]) for x in inputs)]))
            for k, variable in enumerate(spec.variables):
                means[k] += weight(f"{variable}:{unit}") * self._spreads[k] * signal
        return means

    def pair_name(self, kind: str, a: int, b: int) -> str:
        return f"{kind}({self.spec.variables[b]},{self.spec.variables[a]})"

    def _constant_covariance(self) -> Matrix:
        return {pair: self._parameter(self.pair_name("cov", *pair)) for pair in self.pairs}

    def _recursive_covariance(self) -> Matrix:
        shape, variables, bekk = self._shape, self.spec.variables, self._shape.covariance == "bekk"
        means = [self.means, *(self._means(lag) for lag in range(1, shape.arch))]
        errors = [[self._tamed(k, lag) - mean for k, mean in enumerate(own)] for lag, own in enumerate(means)]
        news = {"arch" if lag == 0 else f"arch{lag + 1}": own for lag, own in enumerate(errors)}
        if shape.leverage:
            news["leverage"] = [call("min", error, 0.0) for error in errors[0]]
        constants: Matrix = {}
        terms: list[dict[str, Node]] = []
        for a, name in enumerate(variables):
            for b in range(0 if bekk else a, a + 1):
                label = self.pair_name("cov", a, b) if bekk else f"var({name})"
                constants[a, b] = self._parameter(f"{label}:const", 0.0 if a == b else -math.inf)
            prefix, kinds = f"root({name})" if bekk else f"var({name})", [*news, *["garch"] * shape.garch]
            terms.append({x: self._parameter(f"{prefix}:{x}", 0.0, 2.0 if x == "leverage" else 1.0) for x in kinds})
        covariance: Matrix = {}
        for (a, b), constant in constants.items():
            weights = {kind: own * terms[b][kind] if bekk else own for kind, own in terms[a].items()}
            drive = total([constant, *(weights[kind] * (own[a] * own[b]) for kind, own in news.items())])
            inherited = total(weight * (0.5 if kind == "leverage" else 1.0) for kind, weight in weights.items())
            covariance[a, b], initial = Node(), constant + inherited * self._presample[a, b]
            self._memories.append(Memory(covariance[a, b], drive, weights.get("garch", as_node(0.0)), initial))
        for a, b in (pair for pair in self.pairs if pair not in constants):
            sizes = call("sqrt", covariance[a, a] * covariance[b, b])
            covariance[a, b] = self._parameter(self.pair_name("corr", a, b)) * sizes
        return covariance

    def _coefficient(self, term: hermite.Powers) -> Node:
        label, shape = f"hermite({','.join(map(str, term))})", self._shape
        coefficient = self._parameter(f"{label}:const")
        for name, place in self._inputs(shape.state_lags).items():
            power = as_node(1.0)
            for degree in range(1, shape.state_degree + 1):
                power *= self._standardized(*place)
                coefficient += self._parameter(f"{label}:{name}" + f"^{degree}" * (degree > 1)) * power
        return coefficient

    def _log_weight(self, standard: list[Node]) -> Node:
        whole = 1 + total(a * x for a, x in zip(self.coefficients, hermite.terms(standard, self.powers), strict=True))
        share = whole * whole * (as_node(1 - hermite.FLOOR) / (1 + total(a * a for a in self.coefficients)))
        return call("log", share + hermite.FLOOR)

    def _radial(self, count: int) -> Node:
        if self.spec.errors == "normal":
            return self.squares * -0.5 - count / 2 * math.log(2 * math.pi)
        df = self._parameter(DF_NAME, *DF_BOUNDS)
        if self.spec.max_scale != math.inf:
            return as_node(0.0)
        constant = with_slope(self._normalizer[0], df, self._normalizer[1])
        return constant - (df + count) * 0.5 * call("log", self.squares / (df - 2) + 1)


def _factor(covariance: Matrix, which: Sequence[int]) -> tuple[Matrix, list[Node]]:
    """L below its unit diagonal, and D, where L D L' is that block. Square roots would be slower."""
    unit: Matrix = {}
    variances: list[Node] = []
    for a, row in enumerate(which):
        for b, column in enumerate(which[: a + 1]):
            explained = total(unit[a, k] * unit[b, k] * variances[k] for k in range(b))
            rest = covariance[max(row, column), min(row, column)] - explained
            if b < a:
                unit[a, b] = rest / variances[b]
            else:
                variances.append(rest)
    return unit, variances
