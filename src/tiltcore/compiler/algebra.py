"""Folding: sums and products in a standard form, and the rules for exponentials that pay.

Like terms are collected and like factors become whole powers, so that x - x and x / x cost nothing. Other functions
are left alone, so no rule leaves the real numbers.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable

from tiltcore.compiler.graph import (
    ONE,
    ZERO,
    Node,
    base_of,
    call,
    factors_of,
    make,
    product_of,
    scaled,
    whole_power,
)

_MAX_WHOLE_POWER = 64
# A shared sum or product with more parts than this is computed once, and not merged into each of its uses.
_MAX_MERGED_TERMS = 2
_MAX_MERGED_FACTORS = 4


class Algebra:
    """Builds folded nodes for one program. The inputs in `positive` are known to have logs."""

    def __init__(self, positive: Collection[Node] = ()) -> None:
        self._positive = set(positive)
        self._shared: set[Node] = set()

    def share(self, node: Node) -> None:
        """Note that a node has several uses. Merging it into each would make a chain of them cost its square."""
        bare = node.bare()
        if bare.operation == "add" and len(bare.args) > _MAX_MERGED_TERMS:
            self._shared.add(bare)
        if bare.operation == "multiply" and len(bare.args) > _MAX_MERGED_FACTORS:
            has_exponential = any(base_of(factor).operation == "exp" for factor in bare.args)
            if not has_exponential:
                self._shared.add(bare)

    def add(self, terms: Iterable[Node]) -> Node:
        """Return the sum, with inner sums opened and like terms collected."""
        weights: dict[Node, float] = {}
        for term in terms:
            self._collect_term(weights, term, 1.0)
        self._open_overlapping_sums(weights)
        kept = sorted((term for term, weight in weights.items() if weight), key=_standard_order)
        parts = tuple(scaled(term, weights[term]) for term in kept)
        if not parts:
            return ZERO
        if len(parts) == 1:
            return parts[0]
        return make("add", parts)

    def multiply(self, factors: Iterable[Node]) -> Node:
        """Return the product, with inner products opened and like factors collected."""
        exponents: dict[Node, int] = {}
        number = 1.0
        for factor in factors:
            number *= self._collect_factor(exponents, factor, 1)
        bases = sorted((base for base, exponent in exponents.items() if exponent), key=_standard_order)
        product = scaled(product_of(whole_power(base, exponents[base]) for base in bases), number)
        if product.operation == "scale" and product.bare().operation == "add":
            return self.add([product])
        return product

    def merge_exponentials(self, product: Node) -> Node:
        """Return the product with exp(u) exp(v) as exp(u + v), which is faster and overflows later."""
        exponent, rest = self._split_exponentials(product)
        if rest is product:
            return product
        return self.multiply([_exp(exponent), rest])

    def log(self, argument: Node) -> Node:
        """Return the log, with log(exp(u) r) as u + log(r)."""
        exponent, rest = self._split_exponentials(argument)
        if rest is ONE:
            return exponent
        return self.add([exponent, call("log", rest)])

    def power(self, base: Node, power: Node) -> Node:
        """Return the power, with (exp(u) r)^a as exp(a u) r^a."""
        constant = power.factor if power.operation == "number" else math.nan
        if constant == -1 and _is_one_plus_exponential(base):
            # The derivative of 1 / (1 + exp(u)), written out, is infinity over infinity for large u.
            return call("falling_logistic", base.args[0].args[0])
        exponent, rest = self._split_exponentials(base)
        if constant.is_integer() and abs(constant) <= _MAX_WHOLE_POWER:
            raised = whole_power(rest, int(constant))
        else:
            if exponent is not ZERO:
                exponent, rest = self._absorb_positive_inputs(exponent, rest)
            raised = _real_power(rest, power)
        return self.multiply([_exp(self.multiply([power, exponent])), raised])

    def _collect_term(self, weights: dict[Node, float], term: Node, weight: float) -> None:
        """Add `weight` times a term to the weights of bare terms. The constant is the weight of ONE."""
        weight *= term.factor
        bare = term.bare()
        if bare.operation == "add" and bare not in self._shared:
            for inner in bare.args:
                self._collect_term(weights, inner, weight)
        else:
            weights[bare] = weights.get(bare, 0.0) + weight

    def _open_overlapping_sums(self, weights: dict[Node, float]) -> None:
        """Open a shared sum after all if it has a term in common with the rest, which may then cancel exactly."""
        sums = [term for term in weights if term.operation == "add"]
        if not sums:
            return
        occurrences = Counter(weights.keys())
        occurrences.update(inner.bare() for term in sums for inner in term.args)
        del occurrences[ONE]
        for term in sums:
            if any(occurrences[inner.bare()] > 1 for inner in term.args):
                weight = weights.pop(term)
                for inner in term.args:
                    self._collect_term(weights, inner, weight)

    def _collect_factor(self, exponents: dict[Node, int], factor: Node, exponent: int) -> float:
        """Add a power of a factor to the exponents of bases, and return the number that it leaves outside."""
        number = _number_to_the(factor.factor, exponent)
        bare = factor.bare()
        if bare is ONE:
            return number
        if bare.operation == "whole_power" and abs(exponent * bare.exponent) <= _MAX_WHOLE_POWER:
            return number * self._collect_factor(exponents, bare.args[0], exponent * bare.exponent)
        if bare.operation == "multiply" and self._can_open(bare, exponent):
            for inner in bare.args:
                number *= self._collect_factor(exponents, inner, exponent)
        else:
            exponents[bare] = exponents.get(bare, 0) + exponent
        return number

    def _can_open(self, product: Node, exponent: int) -> bool:
        """Tell whether to raise each factor alone. High powers of them could overflow where their product does not."""
        if product in self._shared:
            return False
        return all(abs(exponent * factor.exponent) <= _MAX_WHOLE_POWER for factor in product.args)

    def _split_exponentials(self, product: Node) -> tuple[Node, Node]:
        """Return (u, r) such that the product is exp(u) r, with no exponential left among the factors of r."""
        exponents = []
        rest = []
        for factor in factors_of(product):
            base = base_of(factor)
            if base.operation == "exp":
                exponents.append(scaled(base.args[0], factor.exponent))
            else:
                rest.append(factor)
        if not exponents:
            return ZERO, product
        return self.add(exponents), self.multiply(rest)

    def _absorb_positive_inputs(self, exponent: Node, rest: Node) -> tuple[Node, Node]:
        """Move positive inputs from r into u in exp(u) r, through their logs.

        In (c(+1) / c)^-alpha the two levels then cancel before the power can overflow.
        """
        terms = [exponent]
        others = []
        for factor in factors_of(rest):
            base = base_of(factor)
            if base in self._positive:
                terms.append(scaled(call("log", base), factor.exponent))
            else:
                others.append(factor)
        return self.add(terms), self.multiply(others)


def _standard_order(node: Node) -> tuple[int, int]:
    """Sort the deepest parts first. The derivatives of one expression have those in common, so they share a prefix."""
    return -node.depth, node.rank


def _is_one_plus_exponential(node: Node) -> bool:
    return node.operation == "add" and node.args[1:] == (ONE,) and node.args[0].operation == "exp"


def _exp(exponent: Node) -> Node:
    if exponent is ZERO:
        return ONE
    return call("exp", exponent)


def _real_power(base: Node, power: Node) -> Node:
    """Return a power that is not a small integer, with the square root as an operation of its own."""
    if base is ONE:
        return ONE
    if power.operation == "number" and power.factor == 0.5:
        return call("sqrt", base)
    return call("power", base, power)


def _number_to_the(number: float, exponent: int) -> float:
    """Return the power, or infinity where there is none. Lowering refuses a number that is not finite."""
    try:
        return number**exponent
    except (OverflowError, ZeroDivisionError):
        return math.inf
