"""Polynomial interpolation on a cube."""

import math

import numpy as np
from numpy.polynomial import chebyshev

from tiltcore._types import Floats, Indices


class ChebyshevBasis:
    """Polynomials up to a total degree, fitted on a product grid and evaluated at fixed points.

    `points` has shape (points, dimension), with entries in [-1, 1].

    Attributes
    ----------
    grid
        The nodes at which a function must be known, ((degree + 1) ** dimension, dimension).
    """

    def __init__(self, points: Floats, degree: int) -> None:
        dimension = points.shape[1]
        nodes = chebyshev.chebpts1(degree + 1)
        combinations = np.indices((degree + 1,) * dimension).reshape(dimension, (degree + 1) ** dimension)
        self.grid: Floats = nodes[combinations].T

        powers = combinations[:, combinations.sum(axis=0) <= degree]
        terms_on_grid = _terms(self.grid, powers, degree)
        # The terms are orthogonal on the grid, so least squares takes each one by itself.
        self._fit = terms_on_grid / np.square(terms_on_grid).sum(axis=1, keepdims=True)
        self._terms = _terms(points, powers, degree)

    @staticmethod
    def size(dimension: int, degree: int) -> int:
        """Return the number of terms in such a basis."""
        return math.comb(dimension + degree, dimension)

    def interpolate(self, on_grid: Floats) -> Floats:
        """Return values at the points, (points, columns), from values on the grid, (nodes, columns)."""
        coefficients = self._fit @ on_grid
        values: Floats = (coefficients.T @ self._terms).T
        return values


def _terms(points: Floats, powers: Indices, degree: int) -> Floats:
    """Return the products of Chebyshev polynomials, (terms, points), whose orders are the columns of `powers`."""
    product: Floats = np.ones((1, len(points)))
    for coordinate, orders in zip(points.T, powers, strict=True):
        product = product * chebyshev.chebvander(coordinate, degree).T[orders]
    return product
