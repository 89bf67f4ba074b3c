"""How instruments turn residuals into moments: g[j, i] = sum over equations a of Z[j, a, i] m[a, i].

All work is done with instruments made orthonormal in the sample, since raw ones (powers of a gross
return, say) can leave the covariance of the moments with no correct digit. The moments as the user
stated them are the lower triangular matrix `to_stated` times these working ones.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError
from tiltcore._types import Floats
from tiltcore.numerics.rank import dependent_columns, triangular_factor, triangular_solve

# An instrument is redundant if the others leave less than this share of it. Computed ones are not exact.
_LEAST_NOVELTY = 1e-7


class InstrumentBasis(ABC):
    """Orthonormal instruments for a set of moments."""

    n_moments: int
    to_stated: Floats

    @abstractmethod
    def expand(self, residuals: Floats) -> Floats:
        """Each row's moments, (moments, rows), from residuals of shape (equations, rows)."""

    @abstractmethod
    def sums(self, residuals: Floats, weights: Floats | None = None) -> Floats:
        """The weighted sum over rows of the moments, (sets, moments), for residuals (sets, equations, rows)."""

    @abstractmethod
    def combine(self, coefficients: Floats) -> Floats:
        """Linear combinations of the instruments, (sets, equations, rows), for coefficients (sets, moments)."""

    def weighted_products(self, whitening: Floats, residuals: Floats) -> Floats:
        """The sum over rows of (A g)'(A h), (sets, sets), for the whitening A and the moments g, h of two sets."""
        weighted = np.array([(whitening @ self.expand(each)).ravel() for each in residuals])
        return np.asarray(weighted @ weighted.T)


class CommonInstruments(InstrumentBasis):
    """Instruments that multiply each residual in turn. `stated` has shape (instruments, rows), and may be empty."""

    def __init__(self, stated: Floats, labels: list[str], equations: int) -> None:
        self.equations = equations
        self.n_moments = equations * len(stated)
        # The lower triangular factor of the instruments' second moments.
        self.cholesky: Floats = triangular_factor(stated.T).T / np.sqrt(stated.shape[1])
        if labels:
            self._require_independent(labels)
        self.values: Floats = triangular_solve(self.cholesky, stated)
        self.to_stated = self.cholesky
        if equations > 1:
            self.to_stated = np.kron(np.eye(equations), self.cholesky)

    def _require_independent(self, labels: list[str]) -> None:
        culprits = dependent_columns(self.cholesky.T, labels, tolerance=1e-11)
        if culprits:
            raise IdentificationError(f"The instruments {check.quoted(culprits)} are zero or redundant. Remove one.")

    def expand(self, residuals: Floats) -> Floats:
        return (residuals[:, None, :] * self.values).reshape(self.n_moments, self.values.shape[1])

    def sums(self, residuals: Floats, weights: Floats | None = None) -> Floats:
        values = self.values if weights is None else weights * self.values
        return (residuals @ values.T).reshape(len(residuals), self.n_moments)

    def combine(self, coefficients: Floats) -> Floats:
        return coefficients.reshape(len(coefficients), self.equations, len(self.values)) @ self.values

    def weighted_products(self, whitening: Floats, residuals: Floats) -> Floats:
        """The same sum, taken by pairs of equations so that its cost barely grows with the number of sets."""
        by_equation = whitening.reshape(self.n_moments, self.equations, -1)
        products = np.zeros((len(residuals), len(residuals)))
        for first, second in itertools.product(range(self.equations), repeat=2):
            weight = by_equation[:, first].T @ by_equation[:, second]
            leverage = np.einsum("rn,rn->n", weight @ self.values, self.values)
            products += (residuals[:, first] * leverage) @ residuals[:, second].T
        return products

    def net_of(self, stated: Floats) -> tuple[Floats, Floats]:
        """Regress an array of shape (sets, equations, rows) on these instruments, equation by equation.

        The result is the coefficients, (sets, moments), and what they leave unexplained.
        """
        rows = stated.shape[2]
        coefficients = self.sums(stated) / rows
        # A second round restores the digits that are lost when little is left.
        coefficients += self.sums(stated - self.combine(coefficients)) / rows
        return coefficients, stated - self.combine(coefficients)


class MixedInstruments(InstrumentBasis):
    """Common instruments, followed by others that each give one moment and have a value for each equation.

    `stated` has shape (moments, equations, rows). An optimal instrument weighs all the equations; an
    instrument for one equation alone is zero in the others.
    """

    def __init__(self, common: CommonInstruments, stated: Floats) -> None:
        self.common = common
        self.n_moments = common.n_moments + len(stated)
        coefficients, remainder = common.net_of(stated)
        stacked = remainder.reshape(len(stated), -1)
        cholesky = triangular_factor(stacked.T).T / np.sqrt(stated.shape[2])
        self.values: Floats = triangular_solve(cholesky, stacked).reshape(stated.shape)
        upper_right = np.zeros((common.n_moments, len(stated)))
        self.to_stated = np.block([[common.to_stated, upper_right], [coefficients, cholesky]])

    def expand(self, residuals: Floats) -> Floats:
        # An array with one column stands for the same residuals in every row.
        on_rows = np.broadcast_to(residuals, self.values.shape[1:])
        mixed = np.einsum("jan,an->jn", self.values, on_rows)
        return np.vstack([self.common.expand(residuals), mixed])

    def sums(self, residuals: Floats, weights: Floats | None = None) -> Floats:
        values = self.values if weights is None else weights * self.values
        mixed = np.tensordot(residuals, values, axes=([1, 2], [1, 2]))
        return np.hstack([self.common.sums(residuals, weights), mixed])

    def combine(self, coefficients: Floats) -> Floats:
        common, mixed = np.split(coefficients, [self.common.n_moments], axis=1)
        return np.asarray(self.common.combine(common) + np.tensordot(mixed, self.values, axes=1))


def independent_instruments(common: CommonInstruments, stated: Floats, scales: Floats) -> list[int]:
    """The positions in `stated`, (moments, equations, rows), that add to the common instruments and to earlier ones.

    `scales` holds the size of each equation's residual, so that the answer does not depend on its units.
    """
    scaled = stated * scales[:, None]
    remainders = common.net_of(scaled)[1].reshape(len(stated), -1)
    positions = []
    for position, remainder in enumerate(remainders):
        length = np.linalg.norm(remainder)
        if length > _LEAST_NOVELTY * np.linalg.norm(scaled[position]):
            positions.append(position)
            direction = remainder / length
            later = remainders[position + 1 :]
            later -= np.outer(later @ direction, direction)
    return positions
