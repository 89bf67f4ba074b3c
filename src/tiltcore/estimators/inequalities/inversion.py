"""A confidence set, from a test of the inequalities at every point of a grid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tiltcore import _checks as check
from tiltcore._errors import SamplingWarning
from tiltcore._types import Floats, Indices, Seed
from tiltcore.data.frame import Data
from tiltcore.data.sample import Missing
from tiltcore.estimators.inequalities import testing
from tiltcore.estimators.inequalities.conditions import Conditions, InstrumentChoice, Surveys
from tiltcore.estimators.inequalities.frictions import Frictions
from tiltcore.language.model import Model
from tiltcore.numerics.grids import Grid
from tiltcore.resampling.schemes import Plan
from tiltcore.results.fit import announce
from tiltcore.results.grid_set import GridSet, grid_warnings, with_warnings
from tiltcore.runtime.executors import Executor, run_batches
from tiltcore.runtime.progress import progress
from tiltcore.runtime.streams import fixed_seed
from tiltcore.runtime.threads import serial_blas, thread_count

MAX_RESAMPLED_ROWS = 2 * 10**8
_GROUP_VALUES, _CALL_VALUES = 2**20, 2**21


@serial_blas
def inequality_set(
    model: Model | Frictions,
    data: Data,
    grid: Mapping[str, ArrayLike],
    *,
    instruments: InstrumentChoice = (),
    constant: bool = True,
    survey: Surveys = None,
    method: testing.Method = "gms",
    alpha: float = 0.05,
    scheme: testing.RowScheme | None = None,
    block: float | None = None,
    reps: int = testing.REPS,
    missing: Missing = "raise",
    rng: Seed = None,
    executor: Executor = None,
) -> GridSet:
    """The values on a grid that `inequality_test` does not reject. It covers the truth with probability 1 - alpha.

    Arguments not listed here are as for `identified_set` and `inequality_test`.

    Parameters
    ----------
    grid
        The values to try for every free parameter. All points share the same resamples.
    """
    resampling = testing.uses_bootstrap(method, scheme, block, reps)
    testing.resolved_rank(alpha, reps) if resampling else testing.self_normalized_level(alpha)
    conditions = Conditions(model, data, instruments, constant, survey, missing, scheme, block)
    points, n = Grid.read(grid, conditions.parameters, whole=True), conditions.n
    series = conditions.moments(_typical_rows(conditions, points))
    plan = conditions.plan(series) if resampling else None
    if plan:
        check.whole_number("The number of rows times reps", n * reps, 1, MAX_RESAMPLED_ROWS)
    task = _GridTests.of(conditions, points, plan, reps, fixed_seed(rng))

    statistics, counts = np.empty(points.size), np.empty(points.size, dtype=np.intp)
    groups = np.arange(-(-points.size // task.group))
    with progress(points.size, "grid") as advance:
        for _, (rows, found, counted) in run_batches(task, groups, executor, task.groups_at_once):
            statistics[rows], counts[rows] = found, counted
            advance(len(rows))
    to_pvalues = testing.bootstrap_pvalues if plan else testing.self_normalized_pvalues
    pvalues = np.where(np.isnan(statistics), np.nan, to_pvalues(statistics, counts, reps if plan else n))
    result = GridSet(
        _title=f"{testing.METHODS[method]} confidence set",
        _names=conditions.parameters.free_names,
        _axes=points.axes,
        _bounds=np.array([conditions.parameters.lower, conditions.parameters.upper]),
        _statistics=statistics.reshape(points.shape),
        _pvalues=pvalues.reshape(points.shape),
        _facts=(*conditions.describe(), *([("Bootstrap", f"{reps:,} replicates; {plan.describe()}")] if plan else [])),
        alpha=float(alpha),
    )
    doubts = [*grid_warnings(result), *(() if plan and plan.block else testing.dependence_doubts(series))]
    if result.empty and points.size > 1:
        doubts.append(SamplingWarning("The set is empty: the data reject the model, or the grid misses the set."))
    return with_warnings(result, announce(doubts))


def _typical_rows(conditions: Conditions, grid: Grid) -> Floats:
    """At the middle of the grid, or else at any point where they exist."""
    middle = np.array([axis[len(axis) // 2] for axis in grid.axes])
    others = (grid.points(np.array([k]))[0] for k in range(grid.size))
    if (rows := conditions.rows(middle)) is None:
        rows = next((rows for rows in map(conditions.rows, others) if rows is not None), None)
    return conditions.rows_at(middle, "the grid") if rows is None else rows


@dataclass(frozen=True, eq=False)
class _GridTests:
    """It takes the numbers of whole groups of points, so that batches cannot change the arithmetic."""

    conditions: Conditions
    grid: Grid
    pairs: Indices
    instruments: Floats
    window: int
    threshold: float
    deviations: NDArray[np.float32]
    group: int
    groups_at_once: int

    @classmethod
    def of(cls, conditions: Conditions, grid: Grid, plan: Plan | None, reps: int, seed: int) -> _GridTests:
        n, count = conditions.n, len(conditions.instruments)
        pairs = np.vstack([conditions.pairs, conditions.pairs[~conditions.inequality] + (0, count)])
        instruments = np.vstack([conditions.instruments, -conditions.instruments])
        if plan is None:
            window, threshold, deviations = 1, testing.self_normalized_threshold(len(pairs), n), np.empty((n, 0))
        else:
            window, threshold = testing.window_of(plan), testing.selection_threshold(n)
            deviations = (plan.expected_weights() - plan.counts(seed, reps) / n).T
        group = int(np.clip(_GROUP_VALUES // (len(pairs) * (n + deviations.shape[1])), 1, 32))
        at_once = 2 + _CALL_VALUES // (group * n * len(conditions.signed))
        single = np.ascontiguousarray(deviations, np.float32)
        return cls(conditions, grid, pairs, instruments, window, threshold, single, group, at_once)

    def __call__(self, groups: Indices) -> tuple[Indices, Floats, Indices]:
        """The points, their statistics, and the replicates that reach those or else the moments selected."""
        parts = np.array_split(groups, -(-len(groups) // self.groups_at_once))
        rows, statistics, counts = map(np.concatenate, zip(*map(self._test, parts), strict=True))
        return rows, statistics, counts

    def _test(self, groups: Indices) -> tuple[Indices, Floats, Indices]:
        from tiltcore._kernels import max_statistic

        numbers = (self.group * groups[:, None] + np.arange(self.group)).ravel()
        numbers, conditions = numbers[numbers < self.grid.size], self.conditions
        residuals = np.empty((len(numbers), len(conditions.signed), conditions.n))
        for own, x in zip(residuals, self.grid.points(numbers), strict=True):
            own[:] = np.nan if (rows := conditions.rows(x)) is None else rows[: len(own)]
        statistics, (selected, exceeded) = np.empty(len(numbers)), np.empty((2, len(numbers)), dtype=np.intp)
        threads = min(len(groups), thread_count(work=len(numbers) * len(self.pairs) * conditions.n))
        test = (self.pairs, self.window, self.threshold, self.deviations, testing.TIE, self.group)
        max_statistic.fill(residuals, self.instruments, *test, statistics, selected, exceeded, threads)
        return numbers, statistics, exceeded if self.deviations.size else selected
