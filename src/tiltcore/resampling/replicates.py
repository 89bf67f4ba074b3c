"""Computing a statistic on resamples, a batch of replicates at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from tiltcore._errors import InputError, TiltcoreError, collecting_warnings
from tiltcore._types import Floats, Indices
from tiltcore.compiler.programs import empty_padded
from tiltcore.resampling.schemes import Plan, seed_words

# From a resample's rows and their block or cluster numbers, to values and standard errors.
Statistic = Callable[[Indices, Indices], tuple[Floats, Floats | None]]


class WrongShape(InputError):
    """A fault in the user's function, and so no mere failure of one replicate."""


@dataclass
class Replicates:
    """A row for each replicate; NaN for those that failed, whose reasons are kept by number."""

    values: Floats
    errors: Floats | None = None
    failures: dict[int, str] = field(default_factory=dict)

    @classmethod
    def blank(cls, count: int, width: int, studentized: bool) -> Replicates:
        return cls(np.full((count, width), np.nan), np.full((count, width), np.nan) if studentized else None)

    def take(self, rows: Indices) -> Replicates:
        """Those rows, of a table that is numbered from zero."""
        failures = {k: self.failures[k] for k in sorted(self.failures.keys() & rows.tolist())} if self.failures else {}
        return Replicates(self.values[rows], None if self.errors is None else self.errors[rows], failures)

    def fill(self, rows: Indices, part: Replicates) -> None:
        self.values[rows] = part.values
        if self.errors is not None:
            self.errors[rows] = part.errors
        self.failures.update(part.failures)


class MeanTask:
    """Means from running sums, without building a resample."""

    def __init__(self, series: Floats, plan: Plan, studentized: bool) -> None:
        self.plan, self.studentized = plan, studentized
        self.estimate: Floats = series.mean(axis=1)
        centred = (series if plan.order is None else series[:, plan.order]).T - self.estimate
        self._totals = empty_padded(plan.n + 1, len(series))
        self._totals[:] = 0.0
        np.cumsum(centred - centred.mean(axis=0), axis=0, out=self._totals[1:, : len(series)])

    def __call__(self, seed: int, replicates: Indices) -> Replicates:
        shape = (len(replicates), len(self.estimate))
        result = Replicates(np.empty(shape), np.empty(shape) if self.studentized else None)
        self.plan.resampler().means(seed_words(seed, replicates), self._totals, result.values, result.errors)
        result.values += self.estimate
        return result


@dataclass
class FunctionTask:
    """Any statistic. A resample on which it has no value is a failed replicate; other errors are the user's."""

    statistic: Statistic
    plan: Plan
    estimate: Floats
    studentized: bool

    def __call__(self, seed: int, replicates: Indices) -> Replicates:
        result = Replicates.blank(len(replicates), len(self.estimate), self.studentized)
        for k, (rows, runs) in enumerate(self.plan.resamples(seed, replicates)):
            number = int(replicates[k])
            try:
                with collecting_warnings():
                    values, errors = self.statistic(rows, runs)
            except WrongShape:
                raise
            except (TiltcoreError, np.linalg.LinAlgError, ArithmeticError) as error:
                result.failures[number] = f"{type(error).__name__}: {error}"
                continue
            if not np.isfinite(values).all() or not (errors is None or ((errors >= 0) & (errors < np.inf)).all()):
                result.failures[number] = "The statistic or its standard error is missing, or is not finite."
                continue
            result.values[k] = values
            if result.errors is not None:
                result.errors[k] = errors
        return result
