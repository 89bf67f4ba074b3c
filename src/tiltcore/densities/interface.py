"""What tilting needs of a base density.

A base writes each variable that it draws as a smooth function of standard normal shocks, of inputs
that vary by row, and of inputs that do not. The kernel differentiates in those inputs, and the base
carries the derivatives back to its own parameters.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from tiltcore._types import Floats
from tiltcore.model.sample import Sample
from tiltcore.model.syntax import Column, Expression, Input


@dataclass(frozen=True)
class NodeMap:
    """Each drawn variable as an expression in `shocks`, `row_inputs` and `scalar_inputs`."""

    outcomes: dict[Column, Expression]
    shocks: tuple[Input, ...]
    row_inputs: tuple[Input, ...]
    scalar_inputs: tuple[Input, ...]
    positive: tuple[str, ...] = ()  # variables that are positive at every date


class Density(ABC):
    """A family of conditional densities, as the user states it."""

    variables: tuple[str, ...]

    def _exogenous(self, date: int) -> dict[str, Expression]:
        """The expressions that the user gave as text, dated for variables at `date`."""
        return {}

    @abstractmethod
    def _columns(self, date: int) -> tuple[Column, ...]:
        """The data that it needs in order to describe its variables at `date`."""

    @abstractmethod
    def _fit(self, sample: Sample, date: int, drawn: Sequence[str]) -> FittedDensity:
        """Fit by quasi-maximum likelihood. Only the variables in `drawn` need nodes."""


class FittedDensity(ABC):
    """The family on a sample."""

    description: str
    names: tuple[str, ...]
    estimate: Floats
    node_map: NodeMap

    @abstractmethod
    def at(self, values: Floats) -> DensityState | None:
        """The density at those parameter values, or None if they are not admissible."""

    @abstractmethod
    def influence(self) -> Floats:
        """Each row's share of the error in `estimate`, (rows, parameters)."""

    @abstractmethod
    def information(self) -> Floats:
        """The negative Hessian of the log-likelihood at `estimate`."""


class DensityState(ABC):
    """One member of the family."""

    logpdf: Floats  # of each row
    row_inputs: Floats  # (rows, inputs)
    scalar_inputs: Floats

    @abstractmethod
    def scores(self, input_slopes: Floats, by_row: bool) -> Floats:
        """The derivative in the parameters of logpdf plus another term, by row or summed.

        `input_slopes` holds each row's derivative of that term in the row inputs, then the scalar ones.
        """

    @abstractmethod
    def input_scores(self, first: Floats, second: Floats) -> Floats:
        """Weighted sums over nodes of the derivative of their log density in the inputs.

        `first` and `second` are each row's weighted sums of e and of e e' - I, for the shocks e.
        """
