"""An integration rule's nodes, crossed with a base's discrete outcomes."""

from __future__ import annotations

import numpy as np

from tiltcore._kernels import tilted_rows
from tiltcore._types import Floats, Indices
from tiltcore.compiler.programs import padded
from tiltcore.densities.family import Family
from tiltcore.densities.nodes import Points
from tiltcore.densities.state import DensityState
from tiltcore.numerics.integration import IntegrationRule, MonteCarlo, Nodes, Sobol, rule_nodes

# Centres lie on a lattice with this spacing, in standard deviations. Each move of one shifts the
# likelihood by the integration error, so the rule with the most error gets a coarser lattice.
_SPACING = 0.5
_MONTE_CARLO_SPACING = 1.0
# In a rule that reaches no further than this, the outermost nodes are not in the tail.
_TAIL = 4.0


class Grid:
    """Every pair of a rule's node and a base's branch, in the form that the kernel reads.

    The kernel needs a shock to move, so a base without one gets a shock that is always zero.

    Attributes
    ----------
    count, width
        The number of pairs, and the number of shocks that the kernel moves.
    log_weights
        The rule's log weight for each pair, without the probability of its branch.
    branching
        Whether the base adds a log weight of its own to each pair.
    """

    def __init__(self, rule: IntegrationRule, family: Family) -> None:
        nodes = rule_nodes(rule, family.shocks + family.extra_shocks, random_scale=family.random_scale)
        if isinstance(rule, Sobol) and not family.shocks:
            nodes = _widened(nodes)
        n_nodes = nodes.shocks.shape[1]
        self.count = n_nodes * family.branches
        self.width = max(family.shocks, 1)
        self.branching = family.branches > 1 or bool(family.discrete) or family.weighted

        all_shocks = np.tile(nodes.shocks, family.branches) if self.branching else nodes.shocks
        moving = all_shocks[: family.shocks] if family.shocks else np.zeros((1, self.count))
        self._n_moving = family.shocks
        self._shocks = padded(moving, self.count)
        self._extra = all_shocks[family.shocks :, None]
        self._branch = np.arange(family.branches).repeat(n_nodes)[None]

        log_weights = nodes.log_weights
        if log_weights is None:
            log_weights = np.full(n_nodes, -np.log(n_nodes))
        self.log_weights = np.tile(log_weights, family.branches)
        self.kernel = self._kernel_rule(
            edge=self._edge(all_shocks, family),
            spacing=_MONTE_CARLO_SPACING if isinstance(rule, MonteCarlo) else _SPACING,
            uniform=nodes.log_weights is None and not self.branching,
            n_branches=family.branches,
        )
        self._latest_inputs: tuple[DensityState, Floats] | None = None

    def points(self, centres: Floats) -> Points:
        """Return the nodes of rows whose shocks have those centres, (rows, width)."""
        shocks = self._shocks[: self._n_moving, None, : self.count] + centres.T[: self._n_moving, :, None]
        return Points(shocks, self._extra, self._branch)

    def node_inputs(self, state: DensityState) -> Floats:
        """Return the shocks and then the state's tables, padded for the kernel. The last answer is kept."""
        latest = self._latest_inputs
        if latest is not None and latest[0] is state:
            return latest[1]
        inputs = self._shocks
        tables = [table.ravel() for table in state.tables(self._extra, self._branch)]
        if tables:
            inputs = padded([*self._shocks[:, : self.count], *tables], self.count)
        self._latest_inputs = (state, inputs)
        return inputs

    def _edge(self, all_shocks: Floats, family: Family) -> Indices:
        """Return the positions of the outermost nodes. A tilt that rests on them is not integrated well."""
        reach = np.abs(all_shocks).max(axis=0, initial=0.0)
        outermost = reach >= max(_TAIL, 0.999 * reach.max())
        if family.last_branches:
            outermost |= np.isin(self._branch[0], family.last_branches)
        return np.flatnonzero(outermost)

    def _kernel_rule(self, edge: Indices, spacing: float, uniform: bool, n_branches: int) -> tilted_rows.Rule:
        """Return the nodes for the kernel, with their weights and the products of the two."""
        weights, log_weights = padded([np.exp(np.maximum(self.log_weights, -600)), self.log_weights], self.count)
        shocks = self._shocks[:, : self.count]
        weighted = self._shocks if uniform else padded(shocks * weights[: self.count], self.count)
        mean = shocks @ weights[: self.count] / n_branches
        return tilted_rows.Rule(
            self._shocks, weighted, weights, log_weights, mean, edge, self.count, spacing, uniform, self.branching
        )


def _widened(nodes: Nodes) -> Nodes:
    """Spread points that cannot follow the tilt into the tails instead, and weight them back to the normal density."""
    shocks = nodes.shocks * (1 + len(nodes.shocks) ** -0.5)
    log_weights = (np.square(nodes.shocks) - np.square(shocks)).sum(axis=0) / 2
    return Nodes(shocks, log_weights - np.logaddexp.reduce(log_weights))
