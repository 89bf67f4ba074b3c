"""The bootstrap of any statistic of a table."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats, Indices, Seed
from tiltcore.model.date_formats import date_columns
from tiltcore.model.frame import Frame
from tiltcore.model.sample import Missing, align
from tiltcore.model.syntax import Column
from tiltcore.numerics.covariance import group_codes
from tiltcore.runtime.executors import Executor
from tiltcore.runtime.threads import serial_blas
from tiltcore.sampling.bootstrap_result import Bootstrap
from tiltcore.sampling.replicates import FunctionTask, MeanTask
from tiltcore.sampling.resampling import run_bootstrap
from tiltcore.sampling.schemes import BLOCK_SCHEMES, Plan, Scheme

_JACKKNIFE_GROUPS = 50


@serial_blas
def bootstrap(
    data: Any,
    statistic: Literal["mean"] | Callable[[Any], Any] = "mean",
    *,
    scheme: Scheme = "stationary",
    block: float | None = None,
    groups: Any = None,
    studentize: bool | Callable[[Any], Any] = False,
    reps: int = 999,
    missing: Missing = "raise",
    rng: Seed = None,
    executor: Executor = None,
) -> Bootstrap:
    """Resample rows, and compute a statistic on each resample.

    Parameters
    ----------
    data
        An array with observations in its rows, a Series, or a table. Rows with a missing number in any
        column are left out as for a model, so pass only the columns that matter.
    statistic
        "mean" for the mean of each column, which is far faster; or a function of a resample, which has
        the type of `data`, that returns a number, a vector, a dict or a Series.
    scheme
        "stationary", "circular" or "moving" blocks for time series; "iid"; or "cluster".
    block
        The block length, or its mean under "stationary". By default the longest that the rule of
        Politis and White gives for any column.
    groups
        Under "cluster", the name of a column, or a label for each row.
    studentize
        Keep each replicate's standard error, for studentised intervals. True takes it from a jackknife
        over the resample's own blocks; a function of a resample returns it directly.
    reps, rng, executor
        The number of replicates, the seed, and where to run. The result does not depend on the last.
    missing
        "drop" closes up gaps inside a time series instead of refusing them.
    """
    if not callable(statistic):
        check.one_of("statistic", statistic, ["mean"])
    if not callable(studentize):
        check.flag("studentize", studentize)
    frame = Frame(_as_table(data))
    skipped = {*date_columns(frame.table), *([groups] if isinstance(groups, str) else [])}
    names = [name for name in frame.names if name not in skipped]
    if callable(statistic):
        names = [name for name in names if frame.series(name).dtype.kind in "fiub"] or names
    sample = align(frame, map(Column, names), missing, in_time=scheme in BLOCK_SCHEMES)
    series = np.array(list(sample.columns.values()))
    codes = None if groups is None else group_codes(groups, frame, sample.source_rows)
    plan = Plan.make(scheme, len(sample), block, codes, lambda: series)
    run: dict[str, Any] = {"reps": reps, "rng": rng, "executor": executor}

    if not callable(statistic):
        if callable(studentize):
            raise InputError('The standard error of "mean" is built in. Pass studentize=True.')
        labels = [frame.table.columns[frame.names.index(name)] for name in names]
        return run_bootstrap(MeanTask(series, plan, studentize), labels, sample, **run)
    computed = _Statistic(statistic, studentize, data if _has_rows(data) else np.asarray(data), sample.source_rows)
    labels, estimate = computed.labelled(statistic, np.arange(len(sample)))
    if not np.isfinite(estimate).all():
        raise InputError(f"The statistic is not finite on the data themselves: {estimate}.")
    errors = computed.labelled(studentize, np.arange(len(sample)), len(labels))[1] if callable(studentize) else None
    computed.width = len(labels)
    return run_bootstrap(FunctionTask(computed, plan, estimate, bool(studentize)), labels, sample, errors=errors, **run)


class _WrongShape(ValueError):
    """A fault in the user's function, and so no mere failure of one replicate."""


@dataclass
class _Statistic:
    function: Callable[[Any], Any]
    studentize: bool | Callable[[Any], Any]
    data: Any
    usable_rows: Indices
    width: int | None = None

    def __call__(self, rows: Indices, runs: Indices) -> tuple[Floats, Floats | None]:
        values = self.labelled(self.function, rows, self.width)[1]
        if callable(self.studentize):
            return values, self.labelled(self.studentize, rows, self.width)[1]
        return values, self._jackknife(rows, runs, values) if self.studentize else None

    def labelled(
        self, function: Callable[[Any], Any], rows: Indices, width: int | None = None
    ) -> tuple[list[Any], Floats]:
        returned = function(_take(self.data, self.usable_rows[rows]))
        if hasattr(returned, "get_columns") and len(returned) == 1:
            returned = returned.row(0, named=True)
        named = dict(returned) if isinstance(returned, Mapping | pd.Series) else None
        values = check.real_array("The statistic", returned if named is None else list(named.values())).ravel()
        if not len(values) or width not in (None, len(values)):
            raise _WrongShape(f"The function returned {len(values)} values, where {width or 'some'} were expected.")
        return list(range(len(values)) if named is None else named), values

    def _jackknife(self, rows: Indices, runs: Indices, whole: Floats) -> Floats:
        """Blocks are independent within a resample, so leaving groups of them out measures its spread."""
        group = runs % _JACKKNIFE_GROUPS
        shares = np.bincount(group) / len(rows)
        if len(shares) == 1:
            return np.zeros(len(whole))
        without = np.array([self.labelled(self.function, rows[group != g], self.width)[1] for g in range(len(shares))])
        return np.asarray(np.linalg.norm((1 - shares)[:, None] * (without - whole), axis=0))


def _has_rows(data: Any) -> bool:
    return isinstance(data, np.ndarray | pd.DataFrame | pd.Series | Mapping) or hasattr(data, "get_columns")


def _as_table(data: Any) -> Any:
    if isinstance(data, pd.Series):
        return data.to_frame()
    if _has_rows(data) and not (isinstance(data, np.ndarray) and data.dtype.names is None):
        return data
    array = check.real_array("data", data)
    if array.ndim not in (1, 2):
        raise InputError(f"data must have observations in its rows and at most two axes, not shape {array.shape}.")
    return pd.DataFrame(array, copy=False)


def _take(data: Any, rows: Indices) -> Any:
    if isinstance(data, Mapping):
        return {name: _take(column if _has_rows(column) else np.asarray(column), rows) for name, column in data.items()}
    return data.iloc[rows] if isinstance(data, pd.DataFrame | pd.Series) else data[rows]
