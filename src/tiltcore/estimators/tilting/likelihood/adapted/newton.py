"""Newton's method on the cumulant function of every row at once, on nodes whose weights may be negative.

At a node, the residuals are normal with mean m and covariance (g g') ∘ Ω, where g holds the slopes of any linear
terms. With t = g ∘ μ, the cumulant function is

    K(μ) = log Σ weight exp(μ'm + t'Ω t / 2).

The multipliers minimise it, and the KL divergence is minus the minimum.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from tiltcore._kernels.newton_rows import NewtonRows
from tiltcore._types import Bools, Floats, Indices
from tiltcore.numerics.stacks import inverse_roots, transposed

_MAX_PASSES = 60


class Cumulants(NamedTuple):
    """K and its first two derivatives, which are the tilted mean and variance of the residuals."""

    value: Floats  # (rows,)
    mean: Floats  # (rows, equations)
    variance: Floats  # (rows, equations, equations)
    weights: Floats  # of the nodes under the tilt, (rows, nodes)


class Integrand(ABC):
    """The residuals at the nodes of some rows."""

    @abstractmethod
    def cumulants(self, multipliers: Floats) -> Cumulants: ...

    @abstractmethod
    def take(self, rows: Indices) -> Self: ...


@dataclass(frozen=True, eq=False)
class RowIntegrand(Integrand):
    """Each row has residuals of its own."""

    rule_weights: Floats  # (nodes,)
    log_ratios: Floats  # of the base's density to the density that the nodes stand for, (rows, nodes)
    residuals: Floats  # m, (rows, equations, nodes)
    slopes: Floats | None = None  # g, (rows or 1, equations, nodes)
    remaining_covariance: Floats | None = None  # Ω, (rows or 1, equations, equations)

    def cumulants(self, multipliers: Floats) -> Cumulants:
        exponents = self.log_ratios + self.exponents(multipliers)
        residuals = self.residuals
        if self.slopes is not None:
            assert self.remaining_covariance is not None
            shifts = self.slopes * (self.remaining_covariance @ (self.slopes * multipliers[:, :, None]))
            exponents += np.einsum("nq,nqj->nj", multipliers / 2, shifts)
            residuals = residuals + shifts
        value, weights = _normalized(exponents, self.rule_weights)
        mean = np.einsum("nqj,nj->nq", residuals, weights)
        variance = _weighted_products(residuals, weights) - mean[:, :, None] * mean[:, None, :]
        if self.slopes is not None:
            assert self.remaining_covariance is not None
            variance += _weighted_products(self.slopes, weights) * self.remaining_covariance
        return Cumulants(value, mean, variance, weights)

    def second_moments(self, weights: Floats) -> Floats:
        """Σ weight m m' in each row."""
        return _weighted_products(self.residuals, weights)

    def exponents(self, multipliers: Floats) -> Floats:
        """μ'm at each node, (rows, nodes)."""
        return np.asarray(np.einsum("nq,nqj->nj", multipliers, self.residuals))

    def take(self, rows: Indices) -> Self:
        return replace(
            self,
            log_ratios=self.log_ratios[rows],
            residuals=self.residuals[rows],
            slopes=_some_rows(self.slopes, rows),
            remaining_covariance=_some_rows(self.remaining_covariance, rows),
        )


@dataclass(frozen=True, eq=False)
class SharedIntegrand(Integrand):
    """All rows have the same residuals and differ in their weights, so each sum is one matrix product."""

    rule_weights: Floats  # (nodes,)
    log_ratios: Floats  # (rows, nodes)
    residuals: Floats  # (equations, nodes)
    products: Floats  # of each pair of residuals, (pairs, nodes)
    pair_of: Indices  # the position of each entry of a symmetric matrix among the pairs

    @classmethod
    def of(cls, rule_weights: Floats, log_ratios: Floats, residuals: Floats) -> Self:
        first, second = np.tril_indices(len(residuals))
        pair_of = np.empty((len(residuals),) * 2, dtype=np.intp)
        pair_of[first, second] = pair_of[second, first] = np.arange(len(first))
        return cls(rule_weights, log_ratios, residuals, residuals[first] * residuals[second], pair_of)

    def cumulants(self, multipliers: Floats) -> Cumulants:
        exponents = self.exponents(multipliers)
        exponents += self.log_ratios
        value, weights = _normalized(exponents, self.rule_weights)
        mean = weights @ self.residuals.T
        variance = self.second_moments(weights)
        variance -= mean[:, :, None] * mean[:, None, :]
        return Cumulants(value, mean, variance, weights)

    def second_moments(self, weights: Floats) -> Floats:
        return np.asarray((weights @ self.products.T).take(self.pair_of, axis=1))

    def exponents(self, multipliers: Floats) -> Floats:
        return multipliers @ self.residuals

    def take(self, rows: Indices) -> Self:
        return replace(self, log_ratios=self.log_ratios[rows])


class NewtonTilts(NamedTuple):
    """The tilt of each row. Only the rows that are `solved` mean anything."""

    multipliers: Floats
    kl: Floats
    weights: Floats
    variance: Floats
    inverse_roots: Floats  # of the variance
    solved: Bools


def solve(integrand: Integrand, start: Floats) -> NewtonTilts:
    """Minimise K in each row, from `start`."""
    search = NewtonRows(start)
    active = np.arange(len(start))
    kept: list[Floats] = []
    for _ in range(_MAX_PASSES):
        found = integrand.cumulants(search.trials.take(active, axis=0))
        roots, convex = inverse_roots(found.variance)
        latest = [found.weights, found.variance, roots]
        if len(active) == len(start):
            kept = latest
        else:
            for whole, part in zip(kept, latest, strict=True):
                whole[active] = part
        going = search.advance(active, found.value, np.ascontiguousarray(found.mean), roots, convex.view(np.uint8))
        if not len(going):
            break
        if len(going) < len(active):
            integrand = integrand.take(going)
            active = active[going]
    weights, variance, roots = kept
    # The last step is too short to need another pass, and the quadratic model gives the fall that it brings.
    kl = search.decrements / 2 - search.values
    return NewtonTilts(search.trials, kl, weights, variance, roots, search.solved.view(bool))


def _normalized(exponents: Floats, rule_weights: Floats) -> tuple[Floats, Floats]:
    """log Σ weight exp(exponent) in each row, and each node's share of that sum. It overwrites `exponents`."""
    largest = exponents.max(axis=1)
    exponents -= largest[:, None]
    weights = np.exp(exponents, out=exponents)
    weights *= rule_weights
    totals = weights.sum(axis=1)
    weights *= 1 / totals[:, None]
    return largest + np.log(totals), weights


def _weighted_products(values: Floats, weights: Floats) -> Floats:
    weighted = values * weights[:, None]
    if values.shape[1] == 1 or values.shape[2] == 1:
        return np.asarray(np.einsum("naj,nbj->nab", weighted, values))
    return weighted @ transposed(values)


def _some_rows(values: Floats | None, rows: Indices) -> Floats | None:
    return values if values is None or len(values) == 1 else values[rows]
