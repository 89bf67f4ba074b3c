"""A density at parameter values, on rows of data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

from tiltcore._types import Floats, Indices


class DensityState(ABC):
    """A family of densities evaluated at one vector of parameters, on some rows.

    Attributes
    ----------
    logpdf
        The log density of each row's outcomes, (rows,).
    row_values
        All that a row's conditional density depends on, (rows, row inputs and row constants).
    scalar_values
        The scalar inputs and scalar constants of the family's node map.
    memory
        What each row inherits from all earlier ones, such as a GARCH variance, (rows, memories).
    """

    logpdf: Floats
    row_values: Floats
    scalar_values: Floats
    memory: Floats | None = None

    @abstractmethod
    def scores(self, input_derivatives: Floats | None, /, by_row: bool) -> Floats:
        """Return the derivative in the parameters of `logpdf` plus another term, such as the log of a tilt.

        `input_derivatives`, (rows, inputs), holds each row's derivative of that term in the row inputs and then in
        the scalar inputs. None means that there is no such term. The result is (rows, parameters) if `by_row`, and
        otherwise the sum over rows.
        """

    def scores_in_branch(self, branch: Indices) -> Floats:
        """Return each row's derivative of the joint log density of its outcomes and that branch."""
        return self.scores(None, by_row=True)

    def tables(self, extra: Floats, branch: Indices) -> Sequence[Floats]:
        """Return the value of each of the node map's tables, at those extra shocks and branches."""
        return ()

    def next_memory(self) -> Floats | None:
        """Return the memory that each row hands to the period after it."""
        return None

    def memory_and_derivatives(self) -> Floats | None:
        """Return the memory followed by its derivatives in the parameters, which a row's score also depends on."""
        return self.memory

    def next_memory_and_derivatives(self) -> Floats | None:
        """Return the memory of the period after each row, followed by its derivatives in the parameters."""
        return self.next_memory()


class DirectState(DensityState):
    """A state with one scalar input for each parameter and no row inputs, so that it needs no chain rule."""

    @property
    @abstractmethod
    def own_scores(self) -> Floats:
        """Each row's derivative of `logpdf` in the parameters, (rows, parameters)."""

    def scores(self, input_derivatives: Floats | None, by_row: bool) -> Floats:
        """Add the other term's derivatives, which are already in the parameters, to those of `logpdf`."""
        scores = self.own_scores
        if input_derivatives is not None:
            scores = scores + input_derivatives
        if by_row:
            return scores
        total: Floats = scores.sum(axis=0)
        return total
