"""A density at parameter values, on rows of data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

from tiltcore._types import Floats, Indices


class DensityState(ABC):
    """One member of the family, on some rows."""

    logpdf: Floats  # of each row
    row_values: Floats  # (rows, row inputs and constants): all that a row's density depends on
    scalar_values: Floats
    memory: Floats | None = None  # what each row inherits from all earlier ones, such as a variance

    @abstractmethod
    def scores(self, input_slopes: Floats | None, by_row: bool) -> Floats:
        """The derivative in the parameters of logpdf plus another term, by row or summed.

        `input_slopes` holds each row's derivative of that term in the row inputs, then the scalar ones.
        """

    def scores_in_branch(self, branch: Indices) -> Floats:
        """Each row's derivative of the log density of its outcomes together with that branch."""
        return self.scores(None, by_row=True)

    def tables(self, extra: Floats, branch: Indices) -> Sequence[Floats]:
        """The value of each table at those nodes."""
        return ()

    def next_memory(self) -> Floats | None:
        """What each row hands to the period after it."""
        return None

    def memory_and_derivatives(self) -> Floats | None:
        """The memory followed by its derivatives in the parameters. Given these, a state's scores are complete."""
        return self.memory

    def next_memory_and_derivatives(self) -> Floats | None:
        """What each row hands to the period after it, followed by its derivatives in the parameters."""
        return self.next_memory()


class DirectState(DensityState):
    """A state with one scalar input for each parameter, and no row inputs."""

    @property
    @abstractmethod
    def own_scores(self) -> Floats:
        """Each row's derivative of logpdf."""

    def scores(self, input_slopes: Floats | None, by_row: bool) -> Floats:
        scores = self.own_scores if input_slopes is None else self.own_scores + input_slopes
        return scores if by_row else scores.sum(axis=0)
