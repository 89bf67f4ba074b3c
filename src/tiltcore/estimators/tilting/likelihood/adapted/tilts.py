"""What each way of integrating finds for some rows."""

from __future__ import annotations

from abc import ABC, abstractmethod

from tiltcore._types import Bools, Floats
from tiltcore.estimators.tilting.likelihood.adapted.newton import NewtonTilts
from tiltcore.estimators.tilting.likelihood.projection import Adaptation


class AdaptedTilts(ABC):
    """The tilts of some rows, on nodes that were moved to meet them."""

    solution: NewtonTilts
    multipliers: Floats  # in the units of the residuals, (rows, equations)
    adaptation: Adaptation
    outermost: Bools  # which nodes lie in the far tail of the rule

    @abstractmethod
    def score_sums(self, observed: Floats, kl_share: float, base_sums: bool) -> Floats:
        """The score sums, in the free parameters and then, if asked for, in the base's inputs.

        `likelihood.projection` defines them. `observed` holds the residuals in the data, (rows, equations).
        """

    @abstractmethod
    def shock_means(self) -> Floats:
        """The mean of the base's shocks under each tilt, (rows, drawn)."""
