"""Residuals m = α + β(v) z, in which one function β multiplies every linear term.

That is a discount factor times returns, less their prices. The notation is that of `conditional.index_model`, with
one index v. The linear terms are z = b + p s u + s N ε, where u is the shock that moves the index.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tiltcore._types import Floats
from tiltcore.conditional.index_model import Loadings


class FactorSlopes(NamedTuple):
    """The derivatives of β at some nodes, each (rows, nodes)."""

    in_index: Floats
    in_parameters: list[tuple[int, Floats]]  # with the position of each free parameter that has any


class DiscountFactor:
    """The parts of such residuals in some rows."""

    def __init__(self, loadings: Loadings) -> None:
        self.loadings = loadings
        self.intercepts = loadings.model.known_intercepts.evaluate(loadings.values, loadings.known)[:, :, 0]  # α
        self.term_means = loadings.means[:, 1:]  # b, (rows, equations)
        self.term_loadings = loadings.on_directions[:, 1:, 0]  # p, (rows or 1, equations)
        self.index_loading = loadings.on_directions[:, 0]  # (rows or 1, 1)

    def at(self, scaled_shocks: Floats) -> Floats:
        """β where s u takes those values, (rows, nodes)."""
        loadings = self.loadings
        return loadings.model.common_slope.evaluate(loadings.values, loadings.known, self._index(scaled_shocks))[:, 0]

    def slopes_at(self, scaled_shocks: Floats) -> FactorSlopes:
        """Return the derivatives of β where s u takes those values."""
        loadings = self.loadings
        derivatives = loadings.model.common_slope.differentiate(
            loadings.values, loadings.known, self._index(scaled_shocks)
        )
        in_index = next(values for _, variable, values in derivatives if variable == 0)
        return FactorSlopes(in_index, [(variable - 1, values) for _, variable, values in derivatives if variable])

    def intercept_slopes(self) -> list[tuple[int, int, Floats]]:
        """For each derivative of α that need not be zero: the equation, the free parameter, and its values."""
        derivatives = self.loadings.model.known_intercepts.differentiate(self.loadings.values, self.loadings.known)
        return [(equation, parameter, values[:, 0]) for equation, parameter, values in derivatives]

    def _index(self, scaled_shocks: Floats) -> Floats:
        """Return the index v where s u takes those values, (rows, 1, nodes)."""
        return np.asarray(self.loadings.means[:, :1] + self.index_loading * scaled_shocks)[:, None]
