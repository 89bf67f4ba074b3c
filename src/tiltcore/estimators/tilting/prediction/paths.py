"""Simulating the tilted model forward, with a new projection for every block of every path.

A block is the stretch of periods that the base draws together, which is one period unless the equations reach
further. Each block is tilted given the path so far, and the next one begins where it ends.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError, IntegrationWarning, warn
from tiltcore._types import Floats, Indices
from tiltcore.conditional.blocks import BlockFamily, redated
from tiltcore.conditional.grid import Grid
from tiltcore.data.dates import dates_like, future_labels
from tiltcore.data.frame import Frame
from tiltcore.data.sample import Sample
from tiltcore.densities.family import Family
from tiltcore.densities.state import DensityState
from tiltcore.estimators.tilting.likelihood.failures import row_failure
from tiltcore.estimators.tilting.likelihood.projection import Projector, Task, Tilts
from tiltcore.estimators.tilting.prediction.explosions import explosion_warning
from tiltcore.estimators.tilting.prediction.sampler import Proposal, Sampler
from tiltcore.estimators.tilting.prediction.shocks import Shock
from tiltcore.estimators.tilting.prediction.tilted_density import TiltedDensity
from tiltcore.language.syntax import Column
from tiltcore.numerics.integration import finer_rule
from tiltcore.runtime.progress import progress
from tiltcore.runtime.streams import stream

MAX_SIMULATED_VALUES = 10**8


class Batch(NamedTuple):
    """Some paths, and the key of the random streams that they use."""

    paths: int
    key: tuple[int, ...] = ()


class Simulation:
    """Period 0 is the last period of the row `start`, and later ones are drawn.

    Other columns come from `exog`, or else the data. If the paths are to be `shocked`, only one period of the first
    block is kept, so that the conditions of the second hold given the shock.
    """

    def __init__(
        self,
        law: TiltedDensity,
        projector: Projector,
        steps: int,
        start: Hashable | None,
        exog: Any,
        *,
        shocked: bool = False,
    ) -> None:
        problem = law.problem
        sample = problem.sample
        family = problem.base.family
        self._law = law
        self._projector = projector
        self.steps = check.whole_number("steps", steps, 1, 10**6)
        self._one_step = family.one_step if isinstance(family, BlockFamily) else family
        self.variables = [column.name for column in self._one_step.variables]
        self._wide = problem.drawing(family.variables).conditions
        self.origin = len(sample) - 1 if start is None else sample.locate(start)
        self.index = future_labels(sample.index, self.origin, self.steps)

        # How many periods have been drawn when each block begins.
        self._starts = np.arange(0, self.steps, problem.dates.periods)
        if shocked:
            self._starts = np.append(0, np.arange(1, self.steps, problem.dates.periods))
        self._offsets = {column: column.shift - problem.date for column in sample.columns}
        self._earliest = min(min(self._offsets.values()) + 1, 0)
        self._latest = int(self._starts[-1]) + 1 + max(self._offsets.values())
        shifts = problem.last + np.arange(self._earliest, self._latest + 1)
        self._known = {c.name: sample.read(problem.frame, c.name, shifts, self.origin) for c in sample.columns}
        self._take_exog(exog)
        # The first run chooses each block's proposal. Later runs keep it, so that their random numbers stay common.
        self._proposals: dict[int, Proposal] = {}
        self._covariance_projectors: dict[bool, Projector] = {}

    @property
    def observed(self) -> pd.DataFrame:
        """The base's variables in every row of the sample."""
        problem = self._law.problem
        columns = {name: problem.sample.columns[Column(name, problem.last)] for name in self.variables}
        return pd.DataFrame(columns, problem.sample.index)

    def at(self, law: TiltedDensity) -> Simulation:
        """Return the same simulation at other values of the parameters."""
        other = copy.copy(self)
        other._law = law
        return other

    def run(self, batches: Sequence[Batch], seed: int, shock: Shock | None = None, *, fine: bool = True) -> Floats:
        """Return the paths of all the batches, as a (copies, variables, steps, paths) array.

        With a shock there is a second copy, which has the same random numbers and a moved first period.
        `fine` says whether to measure the shock on a refined integration rule.
        """
        copies = 1 if shock is None else 2
        paths = sum(batch.paths for batch in batches)
        count = len(self.variables)
        check.whole_number("paths × steps × variables", copies * paths * self.steps * count, 1, MAX_SIMULATED_VALUES)
        impact = None if shock is None else shock.impact(self._first_covariance(shock.modelled, fine))
        drawn = np.empty((count, self.steps, copies * paths))
        memory = self._first_memory(copies * paths)
        ends = np.append(self._starts[1:], self.steps)
        rows = np.arange(copies * paths).reshape(copies, paths)
        rows_of_batches = np.split(rows, np.cumsum([batch.paths for batch in batches])[:-1], axis=1)
        with progress(self.steps, "simulate") as advance:
            for step, end in zip(self._starts.tolist(), ends.tolist(), strict=True):
                sample = self._sample(drawn, step)
                sampler = self._sampler(sample, memory, step)
                kept = self._wide.family.variables[: (end - step) * count]
                for batch, own_rows in zip(batches, rows_of_batches, strict=True):
                    columns = sampler.draw(own_rows, stream(seed, step, *batch.key))
                    for position, column in enumerate(kept):
                        drawn[position % count, step + position // count, own_rows] = columns[column]
                if shock is not None and impact is not None and step == 0:
                    drawn[:, 0, paths:] = shock.apply(drawn[:, 0, :paths], impact)
                finite = np.isfinite(drawn[:, step:end]).all(axis=(0, 2))
                if not finite.all():
                    raise InputError(
                        f"The paths explode at step {step + 1 + finite.argmin()}. Use fewer steps, or a stable base."
                    )
                if memory is not None:
                    memory = self._memory_after(drawn[:, step:end], sample, memory)
                advance(end - step)
        return drawn.reshape(count, self.steps, copies, paths).transpose(2, 0, 1, 3)

    def warn_of_explosion(self, paths: Floats) -> None:
        """Warn if those (variables, steps, paths) explode."""
        observed = self.observed.to_numpy().T
        logged = self._wide.family.positive
        warning = explosion_warning(paths, observed, observed[:, self.origin], self.variables, logged)
        if warning is not None:
            warn(warning)

    def _first_covariance(self, transform: Callable[[Floats], Floats], fine: bool) -> Floats:
        """Return the covariance in period 1 of a function of the (variables, nodes) array, by integration."""
        first_date = self._one_step.variables
        wide = self._law.problem.drawing(first_date).conditions
        sample = self._sample(np.empty((len(self.variables), 0, 1)), 0)
        state = self._state(wide.family, sample, self._first_memory(1))
        if fine not in self._covariance_projectors:
            rule = finer_rule(wide.rule(), wide.dimension) if fine else wide.rule()
            self._covariance_projectors[fine] = Projector(wide, Grid(rule, wide.family), 1)
        projector = self._covariance_projectors[fine]
        task = Task(self._law.values, state, wide.inputs(state, sample), np.zeros((wide.residuals.count, 1)))
        tilts, chunks = projector.nodes(task)
        for chunk in chunks:
            values = transform(np.array([chunk.columns[column] for column in first_date]))
            return np.atleast_2d(np.cov(values, aweights=chunk.weights[0], ddof=0))
        raise row_failure(projector, task, tilts, sample.index, "step 1", "path")

    def _first_memory(self, paths: int) -> Floats | None:
        memory = self._law.base.state.next_memory()
        return None if memory is None else np.tile(memory[self.origin], (paths, 1))

    def _memory_after(self, outcomes: Floats, sample: Sample, memory: Floats | None) -> Floats | None:
        """Return the base's memory once the (variables, periods, paths) outcomes of a block are known."""
        for period in range(outcomes.shape[1]):
            sample.columns.update(
                (Column(column.name, column.shift + period), values)
                for column, values in zip(self._one_step.variables, outcomes[:, period], strict=True)
            )
            memory = self._state(self._one_step, redated(sample, period), memory).next_memory()
        return memory

    def _take_exog(self, exog: Any) -> None:
        outside = [column for column in self._offsets if column.name not in self.variables]
        if exog is not None:
            frame = Frame(exog)
            if not (names := {column.name for column in outside} & set(frame.names)):
                needed = check.quoted(dict.fromkeys(column.name for column in outside)) or "none"
                raise InputError(f"exog has none of the columns that the model takes as known ({needed}).")
            rows = self._exog_rows(frame)
            for name in names:
                self._known[name][1 - self._earliest :] = np.append(frame.column(name), np.nan)[rows]
        for name in self._known:
            self._require_known(name)

    def _require_known(self, name: str) -> None:
        """Refuse a gap in the values of that column which some block reads."""
        offsets = [offset for column, offset in self._offsets.items() if column.name == name]
        periods = np.unique(np.add.outer(self._starts + 1, offsets))
        if name in self.variables:
            periods = periods[periods <= 0]
        gaps = periods[np.isnan(self._known[name][periods - self._earliest])]
        if not len(gaps):
            return
        remedy = "Choose another start."
        if gaps[0] > 0:
            remedy = f"Give exog= a row for each of the next {periods[-1]} periods."
        if gaps[0] > 0 and periods[-1] > self.steps and self._law.problem.overlap:
            remedy += f" The last block of {self._law.problem.dates.periods} periods is tilted as a whole."
        raise InputError(f"{name!r} is not known in period {gaps[0]:+d}, and the base does not draw it. {remedy}")

    def _exog_rows(self, frame: Frame) -> Indices:
        """The row of each future period, or -1: by label if the table has dates or goes on from the data's."""
        own, given = self._law.problem.sample.index, frame.table.index
        count = self._latest
        future, dated = future_labels(own, self.origin, count), isinstance(given, pd.PeriodIndex | pd.DatetimeIndex)
        if dated and isinstance(future, pd.PeriodIndex | pd.DatetimeIndex) and given.is_unique:
            return dates_like(given, future).get_indexer(dates_like(future, given))
        if not dated and future.name != "horizon" and given.is_unique and future[0] in given and len(given) > count:
            return given.get_indexer(future)
        if dated and len(given) > count:
            raise InputError(f"The dates of exog cannot be matched to the data's. Give just the next {count} rows.")
        if drawn := [name for name in self.variables if name in frame.names and not dated]:
            raise InputError(f"The base draws {check.quoted(drawn)}, so exog cannot set it. Leave it out.")
        return np.where(np.arange(count) < len(frame), np.arange(count), -1)

    def _sample(self, drawn: Floats, step: int) -> Sample:
        """One row for each path. Until they are drawn, the variables repeat their last values."""

        def read(column: Column, period: int) -> Floats:
            if column.name in self.variables and (period := min(period, step)) > 0:
                return drawn[self.variables.index(column.name), period - 1]  # type: ignore[no-any-return]
            return np.full(drawn.shape[2], self._known[column.name][period - self._earliest])

        rows = np.arange(drawn.shape[2])
        columns = {column: read(column, step + 1 + offset) for column, offset in self._offsets.items()}
        return Sample(columns, pd.RangeIndex(len(rows)), rows, rows)

    def _state(self, family: Family, sample: Sample, memory: Floats | None) -> DensityState:
        with np.errstate(all="ignore"):
            state = family.at(self._law.base.values, family.prepare(sample, memory))
        if state is None:
            raise InputError("A path reached values at which the base is not a density.")
        return state

    def _sampler(self, sample: Sample, memory: Floats | None, step: int) -> Sampler:
        narrow, observed = self._projector.conditions, np.zeros((self._wide.residuals.count, len(sample)))
        state = self._state(narrow.family, sample, memory)
        task = Task(self._law.values, state, narrow.inputs(state, sample), observed, audited=True)
        tilts = self._projector.project(task) if step else self._shared_tilts(task)
        if tilts.status.any():
            raise row_failure(self._projector, task, tilts, sample.index, f"step {step + 1}", "path")
        assert tilts.edge_share is not None
        if far := int((tilts.edge_share > 0.5).sum()):
            warn(
                IntegrationWarning(
                    f"At step {step + 1}, the tilt of {check.counted(far, 'path')} rests on the far tail of the "
                    "base, and may not exist. Use fewer steps."
                )
            )
        if self._wide.family is not narrow.family:
            state = self._state(self._wide.family, sample, memory)
            task = task._replace(state=state, inputs=self._wide.inputs(state, sample))
        sampler = Sampler(self._wide, task, tilts, self._proposals.get(step))
        self._proposals[step] = sampler.proposal
        return sampler

    def _shared_tilts(self, task: Task) -> Tilts:
        """Return the tilts of the first block, where all paths have the same past and one projection serves."""
        first = self._projector.project(
            task._replace(inputs=task.inputs[:1], observed=np.zeros((len(task.observed), 1)))
        )
        assert first.edge_share is not None
        assert first.means is not None
        every = np.zeros(len(task.inputs), dtype=np.intp)
        return replace(
            first,
            multipliers=first.multipliers[every],
            kl=first.kl[every],
            ess=first.ess[every],
            status=first.status[every],
            edge_share=first.edge_share[every],
            means=first.means[every],
        )
