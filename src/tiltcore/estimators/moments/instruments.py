"""Instruments: expressions, dictionaries of series terms, and optimal ones from a base density."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.data.sample import Sample
from tiltcore.densities.density import BaseLike, Density, require_base
from tiltcore.language import syntax
from tiltcore.language.model import Model, definition_of
from tiltcore.language.parser import parse_expression
from tiltcore.language.syntax import Column, Expression
from tiltcore.numerics.projection import MAX_MOMENTS
from tiltcore.numerics.rank import triangular_factor

_TERM_NAMES = {"polynomial": "power", "cosine": "cos", "spline": "spline", "cells": "cell"}


@dataclass(frozen=True, init=False)
class Dictionary:
    """Series terms in some variables, to use as instruments. Each variable z is first scaled to [0, 1].

    Parameters
    ----------
    variables
        Columns or expressions.
    kind
        "polynomial" for z, z², ...; "cosine" for cos(πz), cos(2πz), ...; "spline" for z and then
        max(z - knot, 0), with knots at evenly spaced quantiles; "cells" for indicators of the intervals between
        such quantiles. All but cosines are never negative, so they keep the sign of an inequality.
    order
        The number of terms in each variable. The constant is not among them.
    interactions
        Add products of terms in different variables, whose orders sum to at most `order`, or to two. Cells
        are instead replaced by all their intersections.
    """

    variables: tuple[str, ...]
    kind: str
    order: int
    interactions: bool

    def __init__(
        self,
        variables: str | Sequence[str],
        kind: Literal["polynomial", "cosine", "spline", "cells"] = "polynomial",
        order: int = 2,
        *,
        interactions: bool = False,
    ) -> None:
        self.__dict__.update(
            variables=check.names("variables", variables),
            kind=check.one_of("kind", kind, _TERM_NAMES),
            order=check.whole_number("order", order, 1),
            interactions=check.flag("interactions", interactions),
        )
        count = check.whole_number("The number of variables", len(self.variables), 2 if interactions else 1)
        size = count * self.order
        if interactions and size <= MAX_MOMENTS:
            size = math.comb(count + self.order, count) - 1 if self.order > 1 else math.comb(count + 1, 2)
            size = self.order**count if self.kind == "cells" else size
        check.whole_number("The number of terms", size, 1, MAX_MOMENTS)

    def _products(self) -> Iterator[list[tuple[int, int]]]:
        """Each term as its (variable, order) factors, by total order, and within that the pure terms first."""
        if self.kind == "cells" and self.interactions:
            cells = itertools.product(range(1, self.order + 1), repeat=len(self.variables))
            yield from (list(enumerate(cell)) for cell in cells)
            return
        for total in range(1, max(self.order, 2) + 1):
            if total <= self.order:
                yield from ([(variable, total)] for variable in range(len(self.variables)))
            mixtures = itertools.combinations_with_replacement(range(len(self.variables)), total)
            for mixture in mixtures if self.interactions else ():
                if mixture[0] != mixture[-1]:
                    yield [(variable, mixture.count(variable)) for variable in sorted(set(mixture))]

    def _terms(self, values: Floats, spanning: bool) -> Iterator[tuple[str, Floats]]:
        """With `spanning`, only the span matters, so a cell that the constant and the others imply is left out."""
        spans = np.ptp(values, axis=1, keepdims=True)
        scaled = (values - values.min(axis=1, keepdims=True)) / np.where(spans > 0, spans, 1.0)
        products = list(self._products())
        terms = np.array([np.prod([self._term(scaled[k], order) for k, order in term], axis=0) for term in products])
        # The square of a dummy, or a knot on a mass point, adds nothing, and the user cannot remove it alone.
        stacked = np.vstack([np.ones(values.shape[1]), terms])
        novelty, gram, rank = np.abs(triangular_factor(stacked.T).diagonal()[1:]), stacked @ stacked.T, 1
        for k, (factors, term) in enumerate(zip(products, terms, strict=True)):
            if self.kind == "cells":
                kept = term.any() and (not spanning or np.linalg.matrix_rank(gram[: k + 2, : k + 2]) > rank)
                rank += bool(kept)
            else:
                kept = k < len(values) or k >= len(novelty) or novelty[k] > 1e-11 * np.linalg.norm(term)
            if kept:
                yield " * ".join(f"{_TERM_NAMES[self.kind]}{order}({self.variables[j]})" for j, order in factors), term

    def _term(self, z: Floats, order: int) -> Floats:
        if self.kind == "polynomial":
            return z**order
        if self.kind == "cosine":
            return np.cos(np.pi * order * z)
        if self.kind == "cells":
            edges = np.quantile(z, np.arange(1, self.order) / self.order)
            # A dummy that is mostly one would otherwise fall in a single cell.
            edges = np.minimum(edges, np.max(z[z < 1], initial=0))
            return np.asarray(np.searchsorted(edges, z) == order - 1, dtype=float)
        return np.maximum(z - np.quantile(z, (order - 1) / self.order), 0.0)


@dataclass(frozen=True)
class OptimalInstruments:
    """Chamberlain's (1987) instruments, computed under a base density, for `gmm`, `gel` and `robust_set`.

    For residuals m and information z they are A(z, θ) = E[∂m/∂θ | z]' Var(m | z)⁻¹, with both moments taken
    under the base as it is fitted to the data. The estimate solves Σ A(zᵢ, θ) mᵢ(θ) = 0. It is consistent even
    if the base is wrong, and efficient if the base is right.

    Alone, they give one moment for each free parameter, and no constant is added. In a list, the other
    instruments and their constant multiply each residual, and optimal moments that add nothing are dropped.

    Parameters
    ----------
    base
        A density for the variables that are not yet known, such as ``VAR(["c", "R"], log=True)``.

    Examples
    --------
    >>> import tiltcore as tc
    >>> euler = tc.Model("beta * c(+1)^-alpha * R(+1) = 1", {"beta": 0.99, "alpha": 1.0})
    >>> optimal = tc.OptimalInstruments(tc.VAR(["c", "R"], log=True))
    >>> fit = tc.gmm(euler, tc.datasets.us_macro(), instruments=optimal)
    >>> print(f"{fit.params['alpha']:.3f}")
    0.733
    """

    base: BaseLike

    def __post_init__(self) -> None:
        require_base(self.base)


Instruments: TypeAlias = str | Dictionary | Sequence[str | Dictionary]
AnyInstruments: TypeAlias = Instruments | OptimalInstruments | Sequence[str | Dictionary | OptimalInstruments]


def separate_optimal(instruments: AnyInstruments) -> tuple[OptimalInstruments | None, list[Any]]:
    """The optimal instruments among these, if there are any, and a list of the others."""
    items = _listed(instruments)
    optimal = [item for item in items if isinstance(item, OptimalInstruments)]
    if len(optimal) > 1:
        raise InputError("instruments may hold only one OptimalInstruments. To compare two bases, fit with each.")
    others = [item for item in items if not isinstance(item, OptimalInstruments)]
    return (optimal[0] if optimal else None), others


def ordinary_instruments(instruments: AnyInstruments) -> list[Any]:
    """The instruments as a list, for a method that cannot use optimal ones."""
    optimal, others = separate_optimal(instruments)
    if optimal is not None:
        raise InputError(
            "OptimalInstruments works only in gmm, gel and robust_set. Here, list the base's regressors as "
            "instruments; or for a chain, pass the fit from gmm to mcmc."
        )
    return others


def _listed(instruments: Any) -> list[Any]:
    single = isinstance(instruments, str) or not isinstance(instruments, Iterable)
    items = [instruments] if single else list(instruments)
    if any(isinstance(item, Density) for item in items):
        raise InputError("A density is not an instrument. Pass OptimalInstruments(base).")
    known = all(isinstance(item, str | Dictionary | OptimalInstruments) for item in items)
    if not known or hasattr(instruments, "columns"):
        raise InputError(
            'instruments must be column names, expressions such as "c(-1)^2", Dictionary objects, or '
            "OptimalInstruments(base)."
        )
    return items


class InstrumentSet:
    """Instruments that are functions of the data alone."""

    def __init__(self, instruments: Instruments, constant: bool, model: Model) -> None:
        self._items = ordinary_instruments(instruments)
        self._constant = check.flag("constant", constant)
        if not self._items and not constant:
            raise InputError("There are no instruments, not even the constant.")
        self.expressions = data_expressions("instrument", (t for item in self._items for t in _texts(item)), model)
        self.columns: tuple[Column, ...] = syntax.columns_in(self.expressions.values())
        if model.given is not None:
            _require_known(self.expressions, model.given)

    def evaluate(self, sample: Sample, spanning: bool = True) -> tuple[list[str], Floats]:
        """The labels, and the values as (instruments, rows)."""
        values = dict(zip(self.expressions, sample.evaluate_finite("instrument", self.expressions), strict=True))
        terms = [("const", np.ones(len(sample)))] if self._constant else []
        for item in self._items:
            stated = [(text, values[text]) for text in _texts(item)]
            terms += (
                item._terms(np.array([row for _, row in stated]), spanning and self._constant)
                if isinstance(item, Dictionary)
                else stated
            )
        return [label for label, _ in terms], np.array([row for _, row in terms])


def data_expressions(kind: str, texts: Iterable[str], model: Model) -> dict[str, Expression]:
    """Parse expressions of the data alone. They may use the model's definitions."""
    expressions = {text: parse_expression(text, tuple(model.params), definition_of(model).source) for text in texts}
    for text, expression in expressions.items():
        if used := syntax.parameters_in([expression]):
            raise InputError(
                f"The {kind} {text!r} uses the parameter {check.quoted(sorted(used))}, and must be data alone. "
                "If a column has that name too, rename one of them."
            )
    return expressions


def _require_known(instruments: dict[str, Expression], given: int) -> None:
    """Refuse an instrument that is dated after the information on which the conditions hold."""
    for text, expression in instruments.items():
        for column in syntax.columns_in([expression]):
            if column.shift > given:
                raise InputError(
                    f"The instrument {text!r} is dated {column.shift}, but the model holds given period {given}, "
                    f"when {column} is not yet known. Use {Column(column.name, given)}, or change `given`."
                )


def _texts(item: object) -> tuple[str, ...]:
    return item.variables if isinstance(item, Dictionary) else (str(item),)
