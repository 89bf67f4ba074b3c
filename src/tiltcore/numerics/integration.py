"""Rules for integrating over standard normal shocks."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats, Seed
from tiltcore.runtime.streams import fixed_seed

MAX_NODES = 1 << 20
MAX_ORDER = 100
_MAX_AUDIT_NODES = 4 * MAX_NODES
_MAX_SCALE_ORDER = 160
_DEFAULT_ORDERS = {1: 24, 2: 10, 3: 8, 4: 7, 5: 6}
_DEFAULT_DRAWS = 4096


@dataclass(frozen=True)
class Nodes:
    shocks: Floats  # (dimension, count)
    log_weights: Floats | None = None  # None if they are equal


class IntegrationRule(ABC):
    """A fixed set of nodes for each dimension."""

    @abstractmethod
    def _size(self, dimension: int) -> int: ...

    @abstractmethod
    def _nodes(self, dimension: int) -> Nodes: ...

    def _nodes_with_scale(self, dimension: int) -> Nodes:
        """Nodes whose last shock sets a random scale, in which the integrand bends sharply."""
        return self._nodes(dimension)

    @abstractmethod
    def _finer(self, dimension: int) -> IntegrationRule:
        """The rule that audits this one. It may pass the limits that a user's rule must keep."""

    @classmethod
    def _unchecked(cls, **fields: int) -> Self:
        rule = object.__new__(cls)
        rule.__dict__.update(fields)
        return rule


@dataclass(frozen=True)
class Quadrature(IntegrationRule):
    """The Gauss-Hermite product rule, with `order` nodes along each shock. Best for smooth equations."""

    order: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", check.whole_number("order", self.order, 2, MAX_ORDER))

    def _size(self, dimension: int) -> int:
        return int(self.order**dimension)

    def _nodes(self, dimension: int) -> Nodes:
        points, log_weights = _hermite(self.order)
        grid = np.indices((self.order,) * dimension, dtype=np.uint8).reshape(dimension, -1)
        return Nodes(points[grid], log_weights[grid].sum(axis=0))

    def _nodes_with_scale(self, dimension: int) -> Nodes:
        rest, (points, log_weights) = self._nodes(dimension - 1), _hermite(min(4 * self.order, _MAX_SCALE_ORDER))
        assert rest.log_weights is not None
        shocks = np.vstack([rest.shocks.repeat(len(points), axis=1), np.tile(points, len(rest.log_weights))])
        return Nodes(shocks, np.add.outer(rest.log_weights, log_weights).ravel())

    def _finer(self, dimension: int) -> IntegrationRule:
        order = min(self.order + max(2, self.order // 2), int(_MAX_AUDIT_NODES ** (1 / dimension)))
        if order > self.order:
            return Quadrature._unchecked(order=order)
        return Sobol._unchecked(draws=_MAX_AUDIT_NODES, rng=0)


@functools.cache
def _hermite(order: int) -> tuple[Floats, Floats]:
    from scipy.special import roots_hermitenorm

    points, weights = roots_hermitenorm(order)
    return points, np.log(weights / weights.sum())


@dataclass(frozen=True, init=False)
class _RandomRule(IntegrationRule):
    draws: int
    rng: int

    def __init__(self, draws: int, rng: Seed = None) -> None:
        object.__setattr__(self, "draws", check.whole_number("draws", draws, 16, MAX_NODES))
        object.__setattr__(self, "rng", fixed_seed(rng))

    def _size(self, dimension: int) -> int:
        return self.draws

    def _finer(self, dimension: int) -> IntegrationRule:
        # Sobol points audit random draws too: their own error is far smaller.
        draws = max(1 << math.ceil(math.log2(4 * self.draws)), _DEFAULT_DRAWS)
        return Sobol._unchecked(draws=draws, rng=self.rng + 1)


class Sobol(_RandomRule):
    """Scrambled Sobol points, best with a power of two of `draws`. For many shocks, kinks or jumps.

    `rng` becomes a seed at once, so the rule gives the same points at every use.
    """

    def _nodes(self, dimension: int) -> Nodes:
        from scipy.special import ndtri
        from scipy.stats import qmc

        engine = qmc.Sobol(dimension, bits=30, rng=np.random.default_rng(self.rng))
        corners = engine.random_base2(math.ceil(math.log2(self.draws)))[: self.draws]
        # The middle of a cell is never zero, whose quantile is infinite.
        shocks = ndtri(corners.T + 2.0**-31)
        if self.draws < 8 * dimension:
            return Nodes(shocks)
        # An exact mean and covariance remove most of the error, which all rows would otherwise share.
        shocks -= shocks.mean(axis=1, keepdims=True)
        return Nodes(np.linalg.solve(np.linalg.cholesky(shocks @ shocks.T / self.draws), shocks))


class MonteCarlo(_RandomRule):
    """Independent normal draws, as in the paper. Far less accurate than the other rules.

    `rng` becomes a seed at once, so the rule gives the same draws at every use.
    """

    def _nodes(self, dimension: int) -> Nodes:
        return Nodes(np.random.default_rng(self.rng).standard_normal((self.draws, dimension)).T)


@dataclass(frozen=True)
class ExactSum(IntegrationRule):
    """The rule where there are no shocks, and every outcome is discrete."""

    def _size(self, dimension: int) -> int:
        return 1

    def _nodes(self, dimension: int) -> Nodes:
        return Nodes(np.empty((0, 1)), np.zeros(1))

    def _finer(self, dimension: int) -> IntegrationRule:
        return self


def node_count(rule: IntegrationRule, dimension: int) -> int:
    """Return how many nodes the rule has for that many shocks, without making them."""
    return rule._size(dimension)


def rule_nodes(rule: IntegrationRule, dimension: int, *, random_scale: bool = False) -> Nodes:
    """Return the rule's nodes for that many shocks. With `random_scale`, the last shock sets a random scale."""
    if random_scale:
        return rule._nodes_with_scale(dimension)
    return rule._nodes(dimension)


def finer_rule(rule: IntegrationRule, dimension: int) -> IntegrationRule:
    """Return the more accurate rule against which this one is checked."""
    return rule._finer(dimension)


def choose_rule(given: IntegrationRule | None, dimension: int, smooth: bool, branches: int = 1) -> IntegrationRule:
    """A rule for that many shocks, whose nodes are repeated for each discrete outcome."""
    if given is None:
        if not dimension:
            return ExactSum()
        if smooth and dimension in _DEFAULT_ORDERS and _DEFAULT_ORDERS[dimension] ** dimension * branches <= MAX_NODES:
            return Quadrature(_DEFAULT_ORDERS[dimension])
        return Sobol(min(_DEFAULT_DRAWS, 1 << (MAX_NODES // branches).bit_length() - 1), rng=0)
    check.instance("integration", given, IntegrationRule, "Quadrature(order), Sobol(draws) or MonteCarlo(draws)")  # type: ignore[type-abstract]
    if isinstance(given, ExactSum) != (dimension == 0):
        cause = "some outcomes are continuous" if dimension else "every outcome is discrete, and is summed exactly"
        raise InputError(f"{given} does not apply, since {cause}. Leave out integration=.")
    if (size := given._size(dimension) * branches) > MAX_NODES:
        outcomes = f", with {branches:,} discrete outcomes," if branches > 1 else ""
        raise InputError(
            f"{given} in {dimension} dimensions{outcomes} has {size:,} nodes, and the limit is "
            f"{MAX_NODES:,}. Lower the order, or use Sobol."
        )
    return given
