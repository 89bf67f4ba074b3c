"""The projector of the `Cubature` rule, and the choice of that rule."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from tiltcore._errors import InputError
from tiltcore._kernels.newton import Status
from tiltcore.conditional.conditions import ConditionalMoments
from tiltcore.conditional.grid import Grid
from tiltcore.conditional.index_model import IndexModel
from tiltcore.conditional.indices import Affine
from tiltcore.estimators.tilting.likelihood.adapted.adaptation import adapt
from tiltcore.estimators.tilting.likelihood.adapted.discount_factor import DiscountFactorTilts, is_exact
from tiltcore.estimators.tilting.likelihood.adapted.general import GeneralTilts
from tiltcore.estimators.tilting.likelihood.adapted.lognormal import LognormalTilts
from tiltcore.estimators.tilting.likelihood.adapted.tilts import AdaptedTilts
from tiltcore.estimators.tilting.likelihood.projection import (
    Adaptation,
    Layout,
    Projector,
    Settled,
    Task,
    Tilts,
    projector_for,
)
from tiltcore.numerics.cubature import Cubature
from tiltcore.numerics.integration import IntegrationRule

# The largest arrays of a chunk of rows hold about this many values, which keeps them in the processor's cache.
_VALUES_AT_ONCE = 1 << 18
# On a product rule in this many shocks, the compiled kernel is faster than any rotation.
_FEW_SHOCKS = 2


def default_rule(conditions: ConditionalMoments, given: IntegrationRule | None = None) -> IntegrationRule:
    """The given rule once it is checked; or `Cubature` where it applies and saves work; or a rule for every shock."""
    model = _index_model(conditions)
    if isinstance(given, Cubature):
        if model is None:
            raise InputError(
                f"{given} needs smooth equations, written as text, on a normal or Student-t base. "
                "Leave out integration=."
            )
        return given
    if given is None and model is not None and (model.has_linear_terms or conditions.dimension > _FEW_SHOCKS):
        return Cubature()
    return conditions.rule(given)


def _index_model(conditions: ConditionalMoments) -> IndexModel | None:
    """The conditions in terms of their indices, unless a tilt could not be found that way."""
    model = conditions.index_model
    if model is None or conditions.residuals.inequality.any():
        return None
    # More equations than sources of variation restrict higher moments, which a rule of low degree cannot see.
    linear_terms = sum(term != Affine() for term in model.structure.linear_terms)
    sources = min(model.structure.directions + linear_terms, conditions.family.shocks)
    return model if model.n_equations <= sources else None


class CubatureProjector(Projector):
    """Projects by adapted cubature. Whoever needs nodes for every shock gets those of `plain`."""

    def __init__(self, conditions: ConditionalMoments, rule: Cubature, threads: int | None) -> None:
        assert conditions.index_model is not None
        self.conditions = conditions
        self._model = conditions.index_model
        self._rule = rule
        self._threads = threads
        self.directions = self._model.structure.directions
        self._nodes = rule.nodes(self.directions)
        self._scale_order = rule.scale_order(self.directions) if conditions.family.random_scale else 1
        self._is_lognormal = bool(self._model.structure.lognormal_scales) and self._scale_order == 1

    @cached_property
    def plain(self) -> Projector:
        return projector_for(self.conditions, Grid(self.conditions.rule(), self.conditions.family), self._threads)

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        return self.plain.grid

    @property
    def node_count(self) -> int:
        return len(self._nodes.weights) * self._scale_order

    @property
    def is_closed_form(self) -> bool:
        return self.node_count == 1 or is_exact(self._model)

    def describe(self) -> str:
        """The rule in words, for a summary."""
        if self.is_closed_form:
            return "closed form"
        words = self._nodes.description
        if self.directions:
            shocks = self.conditions.family.shocks
            words = f"adapted {words} along {self.directions} of {shocks} shocks"
        if self.directions and self._model.has_linear_terms:
            words += ", closed form along the rest"
        if self._scale_order > 1:
            words += f", at {self._scale_order} scales"
        return words

    def nodes(self, task: Task) -> tuple[Tilts, Iterator[Settled]]:
        return self.plain.nodes(task._replace(held=None))

    def project(self, task: Task) -> Tilts:
        held = None if task.held is None else task.held.adaptation
        size = self._rows_at_once(task)
        chunks = []
        with np.errstate(all="ignore"):
            for first in range(0, len(task.inputs), size):
                rows = slice(first, first + size)
                part = task._replace(inputs=task.inputs[rows], observed=task.observed[:, rows])
                chunks.append(self._project_chunk(part, None if held is None else held.take(rows)))
        return chunks[0] if len(chunks) == 1 else _joined(chunks)

    def _rows_at_once(self, task: Task) -> int:
        equations = self._model.n_equations
        constant_covariance = task.state.row_values.shape[1] == self.conditions.family.shocks
        if self._is_lognormal and constant_covariance and not self._model.coefficients.varies_by_row:
            # The residuals at the nodes are shared, and are worked out again for each chunk.
            return max(_VALUES_AT_ONCE // max(self.node_count, equations**2), equations**2 // 2)
        return 1 + _VALUES_AT_ONCE // (max(self.node_count, self.conditions.family.shocks) * equations)

    def _project_chunk(self, task: Task, held: Adaptation | None) -> Tilts:
        loadings = self._model.at(task.values, task.state, task.inputs)
        mixing = loadings.scale_nodes(self._scale_order)
        found: AdaptedTilts
        if self._is_lognormal:
            found = LognormalTilts(loadings, self._nodes, held)
        elif self._model.structure.has_discount_factor:
            found = DiscountFactorTilts(loadings, self._nodes, mixing, held)
        else:
            adaptation = held or adapt(loadings, mixing, with_spread=self._rule.level >= 0)
            found = GeneralTilts(loadings, self._nodes, mixing, adaptation)

        weights = found.solution.weights
        # With negative weights, this counts the nodes that matter by the sizes of their weights.
        ess = np.square(np.abs(weights).sum(axis=1)) / np.einsum("nj,nj->n", weights, weights)
        status = np.where(found.solution.solved, Status.CONVERGED, Status.NOT_CONVERGED).astype(np.int8)
        layout = Layout(found.adaptation.centres, adaptation=found.adaptation)
        tilts = Tilts(layout, found.multipliers, found.solution.kl, ess, status)
        if task.audited:
            tilts.means = found.shock_means()
            tilts.edge_share = weights[:, found.outermost].sum(axis=1)
        if task.kl_share is not None and not status.any():
            tilts.score_sums = found.score_sums(task.observed.T, task.kl_share, task.base_sums)
        return tilts


def _joined(chunks: list[Tilts]) -> Tilts:
    fields = {}
    for name in ("multipliers", "kl", "ess", "status", "edge_share", "means", "score_sums"):
        parts = [getattr(chunk, name) for chunk in chunks]
        if all(part is not None for part in parts):
            fields[name] = np.concatenate(parts)
    adaptation = Adaptation.joined([chunk.layout.adaptation for chunk in chunks if chunk.layout.adaptation])
    return Tilts(Layout(adaptation.centres, adaptation=adaptation), **fields)
