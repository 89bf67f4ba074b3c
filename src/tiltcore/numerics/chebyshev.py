"""Polynomial interpolation on a cube."""

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev

from tiltcore._types import Floats


class ChebyshevBasis:
    """Polynomials up to a total degree, fitted on a product `grid` and evaluated at fixed points in [-1, 1]."""

    def __init__(self, points: Floats, degree: int) -> None:
        dimension, roots = points.shape[1], chebyshev.chebpts1(degree + 1)
        powers = np.indices((degree + 1,) * dimension).reshape(dimension, (degree + 1) ** dimension)
        self.grid: Floats = roots[powers].T
        powers = powers[:, powers.sum(axis=0) <= degree]

        def terms(at: Floats) -> Floats:
            factors = (chebyshev.chebvander(x, degree).T[own] for x, own in zip(at.T, powers, strict=True))
            return functools.reduce(np.multiply, factors, np.ones((1, len(at))))

        on_grid, self._terms = terms(self.grid), terms(points)
        # The terms are orthogonal on the grid.
        self._fit = on_grid / np.square(on_grid).sum(axis=1, keepdims=True)

    @staticmethod
    def size(dimension: int, degree: int) -> int:
        return math.comb(dimension + degree, dimension)

    def interpolate(self, on_grid: Floats) -> Floats:
        """Values (points, columns) from values (grid, columns)."""
        values: Floats = ((self._fit @ on_grid).T @ self._terms).T
        return values
