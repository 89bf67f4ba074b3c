"""The SNP density of standardised errors: the square of a sum of Hermite polynomials, times the normal density.

The polynomials are orthonormal under that density, so the constant is the sum of the squared coefficients.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tiltcore._types import Floats
from tiltcore.language.syntax import Call, Expression, Number, add, multiply, reciprocal

# The share of the plain normal density. Without it a score would be infinite wherever the polynomial is zero.
FLOOR = 1e-3
_GRID = np.linspace(-12, 12, 24_001)

Powers = tuple[int, ...]


def term_powers(count: int, degree: int, interactions: bool) -> list[Powers]:
    """The degree in each variable of every term but the constant."""
    if interactions:
        picks = (
            x for size in range(1, degree + 1) for x in itertools.combinations_with_replacement(range(count), size)
        )
    else:
        picks = ((k,) * size for size in range(1, degree + 1) for k in range(count))
    return [tuple(map(pick.count, range(count))) for pick in picks]


def terms(errors: Sequence[Any], powers: Sequence[Powers]) -> list[Any]:
    """For arrays, or for nodes of a graph."""
    orders = []
    for x, most in zip(errors, map(max, zip(*powers, strict=True)), strict=True):
        own = [1.0, x]
        for k in range(1, most):
            own.append((x * own[k] - math.sqrt(k) * own[k - 1]) / math.sqrt(k + 1))
        orders.append(own)
    return [math.prod(own[k] for own, k in zip(orders, term, strict=True)) for term in powers]


def log_weight(
    shocks: Sequence[Expression], coefficients: Sequence[Expression], powers: Sequence[Powers]
) -> tuple[Expression, list[Expression]]:
    """The log of the density over the normal one, and its derivative in each shock."""

    def polynomial(shock: Expression, degree: int) -> Expression:
        weights = np.polynomial.hermite_e.herme2poly(np.eye(degree + 1)[degree]) / math.sqrt(math.factorial(degree))
        return add(*(multiply(Number(float(w)), *[shock] * k) for k, w in enumerate(weights) if w))

    def slope(k: int) -> Expression:
        lowered = ((a, term[k], (*term[:k], term[k] - 1, *term[k + 1 :])) for a, term in pairs if term[k])
        return add(*(multiply(Number(math.sqrt(n)), a, *map(polynomial, shocks, term)) for a, n, term in lowered))

    pairs, norm = (
        list(zip(coefficients, powers, strict=True)),
        add(Number(1.0), *(multiply(a, a) for a in coefficients)),
    )
    whole = add(Number(1.0), *(multiply(a, *map(polynomial, shocks, term)) for a, term in pairs))
    scaled = multiply(Number(1 - FLOOR), whole, reciprocal(norm))
    weight = add(multiply(scaled, whole), Number(FLOOR))
    return Call("log", (weight,)), [
        multiply(Number(2.0), scaled, slope(k), reciprocal(weight)) for k in range(len(shocks))
    ]


def draw(coefficients: Floats, powers: Sequence[Powers], rng: np.random.Generator) -> Floats:
    """A draw for each row of coefficients, (variables, rows), by rejection.

    The density is at most the sum of the squared terms, and each of those is a product of densities.
    """
    every, waiting = np.array([(0,) * len(powers[0]), *powers]), np.arange(len(coefficients))
    result, norms = np.empty((every.shape[1], len(coefficients))), 1 + np.square(coefficients).sum(axis=1)
    while len(waiting):
        rows = waiting.repeat(max(1, 4 * len(every) // len(waiting)))
        degrees, trial = every[rng.integers(len(every), size=len(rows))].T, rng.random((every.shape[1], len(rows)))
        for degree in np.unique(degrees):
            trial[degrees == degree] = np.interp(trial[degrees == degree], _distribution(int(degree)), _GRID)
        values = np.array(terms(list(trial), powers))
        density = (1 - FLOOR) * np.square(1 + np.einsum("kr,rk->r", values, coefficients[rows])) / norms[rows] + FLOOR
        kept = rng.random(len(rows)) * (1 + np.square(values).sum(axis=0)) < density
        result[:, rows[kept]] = trial[:, kept]
        waiting = np.setdiff1d(waiting, rows[kept])
    return result


@functools.cache
def _distribution(degree: int) -> Floats:
    heights = np.exp(-(_GRID**2) / 2) * np.square(terms([_GRID], [(degree,)])[0])
    areas = np.append(0.0, np.cumsum(heights[1:] + heights[:-1]))
    return np.asarray(areas / areas[-1])
