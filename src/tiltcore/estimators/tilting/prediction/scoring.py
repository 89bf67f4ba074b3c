"""Density forecasts of the tilted model and of its base, on rows that neither was fitted to."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tiltcore._errors import InputError
from tiltcore._types import Bools, Floats, Indices
from tiltcore.conditional.problem import ConditionalProblem
from tiltcore.data.dates import dates_like, read_calendar
from tiltcore.data.sample import Sample
from tiltcore.estimators.tilting.estimation.optimum import Optimum
from tiltcore.estimators.tilting.prediction import plots
from tiltcore.estimators.tilting.prediction.distribution import Distribution
from tiltcore.estimators.tilting.prediction.summaries import transforms
from tiltcore.estimators.tilting.prediction.tilted_density import TiltedDensity
from tiltcore.inference.binding import BoundData
from tiltcore.inference.hypotheses import ChiSquareTest, inapplicable, outcome
from tiltcore.inference.long_run import HAC, LongRun
from tiltcore.language.syntax import Column
from tiltcore.results.tables import Summary, Table, number
from tiltcore.runtime.streams import stream

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MODELS = ["tilted", "base"]
_FEWEST_ROWS = 10
# Overlapping rows are worth about one observation for each block that fits into them.
_FEWEST_BLOCKS = 5


@dataclass(frozen=True, eq=False, repr=False)
class ForecastScores:
    _index: pd.Index[Any]
    _variables: list[str]
    _log_scores: Floats  # (rows, models)
    _pit: Floats  # (rows, models * variables)
    test: ChiSquareTest
    """That the two models have the same mean log score (Amisano and Giacomini 2007)."""
    warnings: tuple[str, ...]
    _periods: int = 1  # that each row forecasts together

    @property
    def log_scores(self) -> pd.DataFrame:
        """The log density of each outcome, in columns "tilted" and "base". Higher is better."""
        return pd.DataFrame(self._log_scores, self._index.copy(), _MODELS, copy=True)

    @property
    def pit(self) -> pd.DataFrame:
        """Probability integral transforms, by model and variable. They are uniform under a correct model."""
        columns = pd.MultiIndex.from_product([_MODELS, self._variables])
        return pd.DataFrame(self._pit, self._index.copy(), columns, copy=True)

    def summary(self) -> Summary:
        inside = ((self._pit > 0.05) & (self._pit < 0.95)).mean(axis=0).reshape(2, -1).T
        rows = [("Mean log score", *map(number, self._log_scores.mean(axis=0)))]
        rows += [
            (f"{name} in its 90% interval", *(f"{x:.1%}" for x in pair))
            for name, pair in zip(self._variables, inside, strict=True)
        ]
        facts = (
            ("Rows", f"{len(self._index):,}, from {self._index[0]} to {self._index[-1]}"),
            ("Equal scores", outcome(self.test)),
        )
        notes = tuple(f"Warning: {message}" for message in self.warnings)
        subject = "One-step forecasts" if self._periods == 1 else f"Joint forecasts of {self._periods} periods"
        return Summary(f"{subject} out of sample", (Table(tuple(rows), ("", *_MODELS)), Table(facts)), notes)

    def plot(self) -> Figure:
        """Histograms of the transforms, and the running sum of the gain in log score."""
        return plots.plot_scores(self.pit, self.log_scores)

    def __repr__(self) -> str:
        return self.summary().as_text()


def score(optimum: Optimum, tilted: Distribution, seed: int) -> ForecastScores:
    law, sample = tilted._law, tilted._law.problem.sample
    rows = _new_rows(law.problem, optimum.problem)
    alone = TiltedDensity(
        law.problem, law.values, optimum.base_alone.at_estimate.values[law.problem.base.chart.own], law.threads
    ).untilted()
    uniforms = stream(seed).random((len(rows), len(tilted._names)))
    pit = np.hstack([transforms(each, rows, uniforms) for each in (law, alone)])
    log_scores = np.column_stack([tilted.logpdf(), alone.base.state.logpdf])[rows]
    test = _equal_scores(log_scores[:, 0] - log_scores[:, 1], law.problem, rows)
    periods = law.problem.dates.periods
    return ForecastScores(sample.index[rows], tilted._names, log_scores, pit, test, tilted.warnings, periods)


def _new_rows(problem: ConditionalProblem, fitted: ConditionalProblem) -> Indices:
    """Return the rows that have no outcome in common with those of the fit."""
    used = _seen(problem.sample, fitted.sample)
    if used.all():
        raise InputError("Every row of data was used in the fit. Fit on an earlier part, and pass the whole here.")
    if problem.overlap:
        outcomes, positions = _by_period(problem)
        used = used | _seen(outcomes, _by_period(fitted)[0])[positions].any(axis=1)
    if used.all():
        raise InputError(
            f"Every block of {problem.dates.periods} periods in data overlaps the sample of the fit. The data must go "
            f"on for at least {problem.dates.periods} periods after it."
        )
    return np.flatnonzero(~used)


def _by_period(problem: ConditionalProblem) -> tuple[Sample, Indices]:
    """Return the outcomes with a row for each period in some block, and the (blocks, periods) positions in those."""
    sample = problem.sample
    assert sample.timeline is not None
    shifts = np.arange(problem.date, problem.last + 1) - min(column.shift for column in sample.columns)
    periods, positions = np.unique(np.add.outer(sample.periods, shifts), return_inverse=True)
    source_rows = sample.timeline[periods]
    labels = read_calendar(problem.frame.table, True).labels[source_rows]
    columns = {Column(c.name): problem.frame.column(c.name)[source_rows] for c in problem.base.family.variables}
    return Sample(columns, labels, periods, source_rows), positions.reshape(len(sample), -1)


def _seen(sample: Sample, fitted: Sample) -> Bools:
    """Return which rows the fit had: by date if both have dates, which allows for revised data."""
    new, old = sample.index, fitted.index
    if all(isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) for index in (new, old)):
        used = dates_like(new, old).isin(dates_like(old, new))
    else:
        now, before = (np.column_stack([rows.columns[c] for c in fitted.columns]) for rows in (sample, fitted))
        used, positions = (
            np.zeros(len(new), dtype=bool),
            old.get_indexer(new) if old.is_unique else np.full(len(new), -1),
        )
        shared = positions >= 0
        # Row numbers name the same rows only if most of those agree; and values only if none repeats.
        alike: Any = (np.abs(now[shared] - before[positions[shared]]) <= 0.01 * before.std(axis=0)).all(axis=1)
        if 2 * alike.sum() > len(alike):
            used = shared
        elif len(np.unique(before, axis=0)) == len(before):
            from scipy.spatial import KDTree

            units = np.where(before.std(axis=0) > 0, before.std(axis=0), 1.0)
            distances: Any = KDTree(before / units).query(now / units, p=np.inf)[0]
            near = distances < 1e-3
            used = near if 2 * near.sum() > min(len(now), len(before)) and now.shape[1] > 1 else distances == 0
    return used


def _equal_scores(gains: Floats, problem: ConditionalProblem, rows: Indices) -> ChiSquareTest:
    name, null = "Amisano-Giacomini test", "equal log scores"
    sample = problem.sample
    fewest = max(_FEWEST_ROWS, _FEWEST_BLOCKS * problem.dates.periods)
    if len(gains) < fewest:
        return inapplicable(name, null, f"there are under {fewest} rows")
    if np.ptp(gains) < 1e-9:
        return inapplicable(name, null, "the scores do not differ")
    estimators = [LongRun(hac=HAC() if sample.in_time else None)]
    if problem.overlap:
        # A kernel discounts the lags at which blocks overlap, and equal weights on those miss any longer memory.
        scored = replace(sample.take(rows), periods=sample.periods[rows])
        estimators.append(BoundData(problem.frame).long_run(scored, overlap=problem.overlap))
    variance = max(estimator.tuned(gains[None]).matrix(gains[None]).item() for estimator in estimators)
    return ChiSquareTest(name, null, float(len(gains) * gains.mean() ** 2 / variance), 1)
