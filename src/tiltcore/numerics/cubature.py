"""Rules for a few directions of normal shocks, whose nodes are then centred on each row's tilted density."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiltcore import _checks as check
from tiltcore._types import Bools, Floats
from tiltcore.numerics.integration import IntegrationRule, Nodes, Quadrature, Sobol, choose_rule

MAX_LEVEL = 4
# Up to three directions a product rule is cheap, and exact to many digits.
_PRODUCT_ORDERS = {1: 10, 2: 8, 3: 6}
_FIRST_SOBOL_POINTS = 4096
_TAIL = 4.0


class SignedNodes(NamedTuple):
    """Nodes for standard normal shocks, (directions, count), whose weights add up to one but may be negative."""

    shocks: Floats
    weights: Floats
    description: str

    @property
    def outermost(self) -> Bools:
        """The nodes that reach furthest along some direction, if that is far enough to be in the tail."""
        reach = np.abs(self.shocks).max(axis=0, initial=0.0)
        return np.asarray(reach >= max(_TAIL, 0.999 * reach.max()))


@dataclass(frozen=True)
class Cubature(IntegrationRule):
    """The default rule under a normal or Student-t base. It integrates only over what the equations see.

    Directions in which the residuals are linear have a closed form. The others get a product rule if there are up to
    three, and otherwise a symmetric rule of degree five. The rule of each `level` checks that of the level
    below, and -1 is a cheap one for searching.
    """

    level: int = 0

    def __post_init__(self) -> None:
        check.whole_number("level", self.level, -1, MAX_LEVEL + 1)

    def nodes(self, directions: int) -> SignedNodes:
        """Return the nodes for that many directions, in which the residuals are not linear."""
        return _signed_nodes(directions, self.level)

    def scale_order(self, directions: int) -> int:
        """Return the number of nodes for a Student-t scale. Each one repeats all the other nodes."""
        base_order = 12 if directions <= 1 else 5
        return round(base_order * 1.5 ** max(self.level, 0))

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
    """Return whether that many directions are few enough for a Gauss-Hermite product rule."""
    return directions <= max(_PRODUCT_ORDERS)


@functools.lru_cache(maxsize=64)
def _signed_nodes(directions: int, level: int) -> SignedNodes:
    """Return the rule of that level. Rules are cached, since every evaluation asks for one."""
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
    if level == 1:
        return _second_degree_five(directions)
    return _symmetric_sobol(directions, _FIRST_SOBOL_POINTS * 4 ** (level - 2))


@functools.cache
def degree_three(directions: int) -> SignedNodes:
    """Return two nodes on each axis, which integrate every cubic exactly."""
    axes = math.sqrt(directions) * np.eye(directions)
    weights = np.full(2 * directions, 1 / (2 * directions))
    return SignedNodes(np.hstack([axes, -axes]), weights, "cubature of degree 3")


@functools.cache
def degree_five(directions: int) -> SignedNodes:
    """Return the origin, and on one sphere two nodes for each axis and four for each plane.

    The rule is exact for every quintic. Past four directions, the weights on the axes are negative.
    """
    radius = math.sqrt(directions + 2)
    shocks, weights = _axes_and_planes(directions, on_axes=radius, in_planes=radius / math.sqrt(2))
    # Off the axes, no single shock takes the whole radius.
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((directions, directions)))[0]
    return SignedNodes(rotation @ shocks, weights, "cubature of degree 5")


def _second_degree_five(directions: int) -> SignedNodes:
    """Return another rule of that degree. It errs in other ways, so the gap between the two measures their error.

    Thousands of Sobol points are less accurate than either, and would make a poor judge.
    """
    shocks, weights = _axes_and_planes(directions, on_axes=math.sqrt(3), in_planes=math.sqrt(3))
    return SignedNodes(shocks, weights, "second cubature of degree 5")


def _axes_and_planes(directions: int, on_axes: float, in_planes: float) -> tuple[Floats, Floats]:
    """Return symmetric nodes whose nonzero coordinates have those sizes, weighted for the normal's fourth moments."""
    axes = np.eye(directions)
    pairs = list(itertools.combinations(axes, 2))
    diagonals = [first + second for first, second in pairs]
    diagonals += [first - second for first, second in pairs]
    outer = np.vstack([on_axes * axes, in_planes * np.array(diagonals).reshape(-1, directions)])
    axis_weights = np.full(directions, (4 - directions) / (2 * on_axes**4))
    plane_weights = np.full(len(diagonals), 1 / (4 * in_planes**4))
    outer_weights = np.concatenate([axis_weights, plane_weights])

    shocks = np.vstack([np.zeros(directions), outer, -outer]).T
    weights = np.concatenate([[1 - 2 * outer_weights.sum()], outer_weights, outer_weights])
    used = weights != 0
    return np.ascontiguousarray(shocks[:, used]), weights[used]


def _symmetric_sobol(directions: int, count: int) -> SignedNodes:
    """Return Sobol points with their mirror images, so that these too integrate every cubic exactly."""
    half = Sobol(count // 2, rng=0)._nodes(directions).shocks
    return SignedNodes(np.hstack([half, -half]), np.full(count, 1 / count), f"{count:,} Sobol points")
