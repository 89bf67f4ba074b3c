"""Rules for a few directions of normal shocks, whose nodes are then centred on each row's tilted density."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiltcore import _checks as check
from tiltcore._types import Floats
from tiltcore.numerics.integration import IntegrationRule, Nodes, Quadrature, Sobol, choose_rule

MAX_LEVEL = 4
# Up to three directions a product rule is cheap, and exact to many digits.
_PRODUCT_ORDERS = {1: 10, 2: 8, 3: 6}
_FIRST_SOBOL_POINTS = 1024


class SignedNodes(NamedTuple):
    """Nodes for standard normal shocks, (directions, count), whose weights add up to one but may be negative."""

    shocks: Floats
    weights: Floats
    description: str


@dataclass(frozen=True)
class Cubature(IntegrationRule):
    """The default rule under a normal or Student-t base. It integrates only over what the equations see.

    Directions in which the residuals are linear have a closed form. The others get a product rule if there are up to
    three, and otherwise a symmetric rule of degree five. Each `level` above zero is a finer rule, and -1 is a
    cheaper one for searching.
    """

    level: int = 0

    def __post_init__(self) -> None:
        check.whole_number("level", self.level, -1, MAX_LEVEL + 1)

    def nodes(self, directions: int) -> SignedNodes:
        return _nodes(directions, self.level)

    def scale_order(self, directions: int) -> int:
        """The number of nodes for a Student-t scale. Each one repeats all the other nodes."""
        first = 12 if directions <= 1 else 5
        return round(first * 1.5 ** max(self.level, 0))

    def has_cheaper(self, directions: int) -> bool:
        return self.level >= 0 and not is_product(directions)

    def _finer(self, dimension: int) -> Cubature:
        return Cubature(self.level + 1)

    # Questions about the whole distribution need every shock, and get the default rule for those.
    def _size(self, dimension: int) -> int:
        return choose_rule(None, dimension, smooth=True)._size(dimension)

    def _nodes(self, dimension: int) -> Nodes:
        return choose_rule(None, dimension, smooth=True)._nodes(dimension)

    def _nodes_with_scale(self, dimension: int) -> Nodes:
        return choose_rule(None, dimension, smooth=True)._nodes_with_scale(dimension)


def is_product(directions: int) -> bool:
    return directions <= max(_PRODUCT_ORDERS)


@functools.lru_cache(maxsize=64)
def _nodes(directions: int, level: int) -> SignedNodes:
    if not directions:
        return SignedNodes(np.empty((0, 1)), np.ones(1), "closed form")
    if is_product(directions):
        order = round(_PRODUCT_ORDERS[directions] * 1.5 ** max(level, 0))
        product = Quadrature(order)._nodes(directions)
        assert product.log_weights is not None
        return SignedNodes(product.shocks, np.exp(product.log_weights), f"Gauss-Hermite rule of order {order}")
    if level < 0:
        return degree_three(directions)
    if level == 0:
        return degree_five(directions)
    return _symmetric_sobol(directions, _FIRST_SOBOL_POINTS * 4 ** (level - 1))


@functools.cache
def degree_three(directions: int) -> SignedNodes:
    """Two nodes on each axis, which integrate every cubic exactly."""
    axes = math.sqrt(directions) * np.eye(directions)
    weights = np.full(2 * directions, 1 / (2 * directions))
    return SignedNodes(np.hstack([axes, -axes]), weights, "cubature of degree 3")


def degree_five(directions: int) -> SignedNodes:
    """The origin, two nodes on each axis and four in each plane, which integrate every quintic exactly.

    Past four directions, the weights on the axes are negative.
    """
    axes = math.sqrt(3) * np.eye(directions)
    pairs = list(itertools.combinations(axes, 2))
    in_planes = np.array([*(first + second for first, second in pairs), *(first - second for first, second in pairs)])
    shocks = np.vstack([np.zeros(directions), axes, -axes, in_planes, -in_planes]).T
    weights = np.concatenate(
        [
            [1 + (directions**2 - 7 * directions) / 18],
            np.full(2 * directions, (4 - directions) / 18),
            np.full(2 * len(in_planes), 1 / 36),
        ]
    )
    used = weights != 0
    return SignedNodes(np.ascontiguousarray(shocks[:, used]), weights[used], "cubature of degree 5")


def _symmetric_sobol(directions: int, count: int) -> SignedNodes:
    """Sobol points with their mirror images, so that these too integrate every cubic exactly."""
    half = Sobol(count // 2, rng=0)._nodes(directions).shocks
    return SignedNodes(np.hstack([half, -half]), np.full(count, 1 / count), f"{count:,} Sobol points")
