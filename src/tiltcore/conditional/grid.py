"""An integration rule's nodes, crossed with a base's discrete outcomes."""

from __future__ import annotations

import functools

import numpy as np

from tiltcore._kernels import tilted_rows
from tiltcore._types import Floats
from tiltcore.compiler.programs import padded
from tiltcore.densities.family import Family
from tiltcore.densities.nodes import Points
from tiltcore.densities.state import DensityState
from tiltcore.numerics.integration import IntegrationRule, MonteCarlo, Nodes, Sobol, rule_nodes

# Centres lie on a lattice with this spacing, in standard deviations. Each move of one shifts the
# likelihood by the integration error, so the rule with the most error gets a coarser lattice.
_SPACING, _MONTE_CARLO_SPACING = 0.5, 1.0
# In a rule that reaches no further than this, the outermost nodes are not in the tail.
_TAIL = 4.0


class Grid:
    """The kernel needs a shock to move, so a base without one gets a shock that is always zero."""

    def __init__(self, rule: IntegrationRule, family: Family) -> None:
        make = functools.partial(rule_nodes, rule, random_scale=family.random_scale)
        self._moving = family.shocks
        nodes = make(family.shocks + family.extra_shocks)
        if isinstance(rule, Sobol) and not family.shocks:
            nodes = _widened(nodes)
        size, self.branching = nodes.shocks.shape[1], family.branches > 1 or bool(family.discrete) or family.weighted
        self.count, self.width = size * family.branches, max(family.shocks, 1)
        every = np.tile(nodes.shocks, family.branches) if self.branching else nodes.shocks
        self._extra, self._branch = every[family.shocks :, None], np.arange(family.branches).repeat(size)[None]
        self._shocks = padded(every[: family.shocks] if family.shocks else np.zeros((1, self.count)), self.count)

        uniform = nodes.log_weights is None and not self.branching
        logs = np.full(size, -np.log(size)) if nodes.log_weights is None else nodes.log_weights
        self.log_weights = logs = np.tile(logs, family.branches)
        weights, logs = padded([np.exp(np.maximum(logs, -600)), logs], self.count)
        shocks = self._shocks[:, : self.count]
        weighted = self._shocks if uniform else padded(shocks * weights[: self.count], self.count)
        mean = shocks @ weights[: self.count] / family.branches
        reach = np.abs(every).max(axis=0, initial=0.0)
        outermost = reach >= max(_TAIL, 0.999 * reach.max())
        if family.last_branches:
            outermost |= np.isin(self._branch[0], family.last_branches)
        spacing, edge = _MONTE_CARLO_SPACING if isinstance(rule, MonteCarlo) else _SPACING, np.flatnonzero(outermost)
        self.kernel = tilted_rows.Rule(
            self._shocks, weighted, weights, logs, mean, edge, self.count, spacing, uniform, self.branching
        )
        self._tabled: tuple[DensityState, Floats] | None = None

    def points(self, centres: Floats) -> Points:
        """The nodes of rows with those centres."""
        shocks = self._shocks[: self._moving, None, : self.count] + centres.T[: self._moving, :, None]
        return Points(shocks, self._extra, self._branch)

    def node_inputs(self, state: DensityState) -> Floats:
        """The shocks and then the state's tables, padded for the kernel."""
        tabled = self._tabled
        if tabled is None or tabled[0] is not state:
            tables = [table.ravel() for table in state.tables(self._extra, self._branch)]
            whole = padded([*self._shocks[:, : self.count], *tables], self.count) if tables else self._shocks
            self._tabled = tabled = state, whole
        return tabled[1]


def _widened(nodes: Nodes) -> Nodes:
    """Points that cannot follow the tilt are spread into the tails instead, and weighted back."""
    shocks = nodes.shocks * (1 + len(nodes.shocks) ** -0.5)
    logs = (np.square(nodes.shocks) - np.square(shocks)).sum(axis=0) / 2
    return Nodes(shocks, logs - np.logaddexp.reduce(logs))
