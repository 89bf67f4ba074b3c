"""Simulating the tilted model forward, with a new projection in every period of every path."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError, IntegrationWarning, warn
from tiltcore._types import Floats, Indices
from tiltcore.conditional.grid import Grid
from tiltcore.densities.interface import DensityState, Family
from tiltcore.model.dates import dates_like, future_labels
from tiltcore.model.frame import Frame
from tiltcore.model.sample import Sample
from tiltcore.model.syntax import Column
from tiltcore.runtime.progress import progress
from tiltcore.runtime.streams import stream
from tiltcore.tilting.explosions import explosion_warning
from tiltcore.tilting.failures import row_failure
from tiltcore.tilting.law import Law
from tiltcore.tilting.rows import Projector, Task
from tiltcore.tilting.sampler import Proposal, Sampler
from tiltcore.tilting.shocks import Shock

MAX_SIMULATED_VALUES = 10**8


class Batch(NamedTuple):
    """Some paths, and the key of the random streams that they use."""

    paths: int
    key: tuple[int, ...] = ()


class Simulation:
    """Period 0 is the row `start`, and later ones are drawn. Other columns come from `exog`, or else the data."""

    def __init__(self, law: Law, projector: Projector, steps: int, start: Hashable | None, exog: Any) -> None:
        problem = law.problem
        sample = problem.sample
        self._law = law
        self._projector = projector
        self.steps = check.whole_number("steps", steps, 1, 10**6)
        self.variables = [column.name for column in problem.base.family.variables]
        self._wide = problem.drawing(problem.base.family.variables).conditions
        self.origin = len(sample) - 1 if start is None else sample.locate(start)
        self.index = future_labels(sample.index, self.origin, self.steps)
        self._offsets = {column: column.shift - problem.date for column in sample.columns}
        self._earliest = min(min(self._offsets.values()) + 1, 0)
        periods = np.arange(self._earliest, self.steps + max(self._offsets.values()) + 1)
        self._known = {
            c.name: sample.read(problem.frame, c.name, periods + problem.date, self.origin) for c in sample.columns
        }
        self._take_exog(exog)
        # The first run chooses each step's proposal. Later runs keep it, so that their random numbers stay common.
        self._proposals: dict[int, Proposal] = {}
        self._covariance_projectors: dict[bool, Projector] = {}

    @property
    def observed(self) -> pd.DataFrame:
        """The base's variables in every row of the sample."""
        problem = self._law.problem
        columns = {name: problem.sample.columns[Column(name, problem.date)] for name in self.variables}
        return pd.DataFrame(columns, problem.sample.index)

    def at(self, law: Law) -> Simulation:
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
        family = self._projector.conditions.family
        rows = np.arange(copies * paths).reshape(copies, paths)
        rows_of_batches = np.split(rows, np.cumsum([batch.paths for batch in batches])[:-1], axis=1)
        with progress(self.steps, "simulate") as advance:
            for step in range(self.steps):
                sample = self._sample(drawn, step)
                sampler = self._sampler(sample, memory, step)
                for batch, own_rows in zip(batches, rows_of_batches, strict=True):
                    columns = sampler.draw(own_rows, stream(seed, step, *batch.key))
                    drawn[:, step, own_rows] = [columns[column] for column in family.variables]
                if shock is not None and impact is not None and step == 0:
                    drawn[:, 0, paths:] = shock.apply(drawn[:, 0, :paths], impact)
                if not np.isfinite(drawn[:, step]).all():
                    raise InputError(f"The paths explode at step {step + 1}. Use fewer steps, or a stable base.")
                if memory is not None:
                    sample.columns.update(zip(family.variables, drawn[:, step], strict=True))
                    memory = self._state(family, sample, memory).next_memory()
                advance(1)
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
        wide = self._wide
        sample = self._sample(np.empty((len(self.variables), 0, 1)), 0)
        state = self._state(wide.family, sample, self._first_memory(1))
        if fine not in self._covariance_projectors:
            rule = wide.rule()._finer(wide.dimension) if fine else wide.rule()
            self._covariance_projectors[fine] = Projector(wide, Grid(rule, wide.family), 1)
        projector = self._covariance_projectors[fine]
        task = Task(self._law.values, state, wide.inputs(state, sample), np.zeros((wide.residuals.count, 1)))
        tilts, chunks = projector.nodes(task)
        for chunk in chunks:
            values = transform(np.array([chunk.columns[column] for column in wide.family.variables]))
            return np.atleast_2d(np.cov(values, aweights=chunk.weights[0], ddof=0))
        raise row_failure(projector, task, tilts, sample.index, "step 1", "path")

    def _first_memory(self, paths: int) -> Floats | None:
        memory = self._law.base.state.next_memory()
        return None if memory is None else np.tile(memory[self.origin], (paths, 1))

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
        for column, offset in self._offsets.items():
            last = min(self.steps + offset, 0) if column.name in self.variables else self.steps + offset
            values = self._known[column.name][1 + offset - self._earliest : last + 1 - self._earliest]
            if np.isnan(values).any():
                period = 1 + offset + int(np.isnan(values).argmax())
                remedy = (
                    f"Give exog= a row for each of the next {last} periods." if period > 0 else "Choose another start."
                )
                raise InputError(
                    f"{column.name!r} is not known in period {period:+d}, and the base does not draw it. {remedy}"
                )

    def _exog_rows(self, frame: Frame) -> Indices:
        """The row of each future period, or -1: by label if the table has dates or goes on from the data's."""
        own, given = self._law.problem.sample.index, frame.table.index
        count = self.steps + max(self._offsets.values())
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
        tilts = self._projector.project(task)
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
