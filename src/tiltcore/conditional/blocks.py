"""The density of several periods ahead, made by iterating a one-step base.

A condition with leads up to date H that holds given date g restricts the joint density of all the dates from g + 1
to H. That stretch is a block. The base is still fitted one step ahead, at the first date of the block.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from tiltcore._types import Floats, Indices
from tiltcore.data.sample import Sample
from tiltcore.densities.family import Family
from tiltcore.densities.fitting import FittedDensity
from tiltcore.language.syntax import Column

MAX_BLOCK_VALUES = 600


class BlockFamily(Family):
    """The joint density of `periods` consecutive dates, with the parameters of the one-step family.

    Its variables are those of the one-step family at each date, ordered by date.
    """

    def __init__(self, one_step: Family, periods: int) -> None:
        self.one_step = one_step
        self.periods = periods
        self.description = one_step.description
        self.names = one_step.names
        self.positive = one_step.positive
        self.discrete = one_step.discrete
        self.recursive = one_step.recursive
        self.kinked = one_step.kinked
        self.shareable = one_step.shareable
        self.variables = tuple(column for step in range(periods) for column in self.variables_at(step))

    def variables_at(self, step: int) -> list[Column]:
        """The variables at one date of the block, counted from zero."""
        return [Column(column.name, column.shift + step) for column in self.one_step.variables]

    def bounds(self) -> tuple[Floats, Floats]:
        return self.one_step.bounds()

    def listed_values(self) -> Mapping[str, Sequence[float]]:
        return self.one_step.listed_values()

    def start(self, data: Any) -> Floats:
        raise NotImplementedError("A block takes its parameters from the fit of its one-step family.")


def redated(sample: Sample, step: int) -> Sample:
    """The sample with its columns renamed, so that the one-step family reads that date of the block."""
    columns = {Column(column.name, column.shift - step): values for column, values in sample.columns.items()}
    return replace(sample, columns=columns)


class FittedBlock(FittedDensity):
    """A block's density at the estimate of the one-step base, whose inference it keeps."""

    def __init__(self, one_step: FittedDensity, family: Family, data: Any) -> None:
        vars(self).update(vars(one_step))
        self.one_step = one_step
        self.family = family
        self.data = data
        self.at_estimate = self._require(self.chart, one_step.at_estimate.values)

    def resampled(self, taken: Sample, rows: Indices) -> FittedBlock:
        """Return the block at the one-step fit to those rows."""
        data = self.family.resample(self.data, taken, rows)
        return FittedBlock(self.one_step.resampled(taken, rows), self.family, data)

    def refitted(self, start: Floats) -> FittedBlock:
        return FittedBlock(self.one_step.refitted(start), self.family, self.data)

    @property
    def influence(self) -> Floats:
        return self.one_step.influence

    @property
    def information(self) -> Floats:
        return self.one_step.information
