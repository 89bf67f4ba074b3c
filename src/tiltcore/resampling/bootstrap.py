"""The bootstrap of any statistic of a table."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Seed
from tiltcore.data.date_formats import date_columns
from tiltcore.data.frame import Frame, TableLike
from tiltcore.data.sample import Missing, Sample, align
from tiltcore.inference.long_run import group_codes
from tiltcore.language.syntax import Column
from tiltcore.resampling.replicates import FunctionTask, MeanTask
from tiltcore.resampling.result import Bootstrap
from tiltcore.resampling.running import run_bootstrap
from tiltcore.resampling.schemes import BLOCK_SCHEMES, Plan, Scheme
from tiltcore.resampling.user_statistic import UserStatistic, has_rows
from tiltcore.runtime.archive import Location
from tiltcore.runtime.executors import Executor
from tiltcore.runtime.threads import serial_blas


@serial_blas
def bootstrap(
    data: TableLike | ArrayLike,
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
    checkpoint: Location | None = None,
) -> Bootstrap:
    """Resample rows, and compute a statistic on each resample.

    Parameters
    ----------
    data
        An array with observations in its rows, a Series, or a table. Rows with a missing number are
        left out as for a model, unless a function makes use of them.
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
    reps
        The number of resamples. A longer run starts with the resamples of a shorter one.
    missing
        "drop" closes up gaps inside a time series instead of refusing them.
    rng
        The seed, from which each resample gets a stream of its own.
    executor
        None to run here; a number of local processes, or -1 for all cores; a dask Client; or any
        concurrent.futures executor. The results do not depend on it.
    checkpoint
        A file that keeps the progress. Call again with it to resume, or with more `reps` to extend.

    Returns
    -------
    Bootstrap
        The statistic on the data and on every resample, with standard errors and intervals.

    Examples
    --------
    >>> import tiltcore as tc
    >>> result = tc.bootstrap({"x": [1.0, 2.0, 4.0, 9.0]}, scheme="iid", reps=99, rng=0)
    >>> result.replicates.shape
    (99, 1)
    """
    if not callable(statistic):
        check.one_of("statistic", statistic, ["mean"])
    if not callable(studentize):
        check.flag("studentize", studentize)
    frame = Frame(_as_table(data))
    group_column = groups if isinstance(groups, str) else None
    names = _resampled_columns(frame, group_column, numeric_only=callable(statistic))
    sample = align(frame, map(Column, names), missing, in_time=scheme in BLOCK_SCHEMES)
    series = np.array(list(sample.columns.values()))
    run_options: dict[str, Any] = {"reps": reps, "rng": rng, "executor": executor, "checkpoint": checkpoint}

    def plan_for(sample: Sample) -> Plan:
        codes = None
        if groups is not None:
            codes = group_codes(groups, frame, sample.source_rows)
        return Plan.make(scheme, len(sample), block, codes, lambda: series)

    if not callable(statistic):
        if callable(studentize):
            raise InputError('The standard error of "mean" is built in. Pass studentize=True.')
        labels = [frame.table.columns[frame.names.index(name)] for name in names]
        return run_bootstrap(MeanTask(series, plan_for(sample), studentize), labels, sample, **run_options)

    user_statistic = UserStatistic(statistic, studentize, data, group_column)
    sample = user_statistic.estimate_on(sample, frame)
    task = FunctionTask(user_statistic, plan_for(sample), user_statistic.estimate, bool(studentize))
    return run_bootstrap(task, user_statistic.labels, sample, errors=user_statistic.errors, **run_options)


def _resampled_columns(frame: Frame, group_column: str | None, numeric_only: bool) -> list[str]:
    """List the columns that decide which rows are complete and how long a block is: all but dates and groups."""
    skipped = {*date_columns(frame.table), group_column}
    names = [name for name in frame.names if name not in skipped]
    if not numeric_only:
        return names
    numeric = [name for name in names if frame.series(name).dtype.kind in "fiub"]
    return numeric or names


def _as_table(data: Any) -> Any:
    """Turn a Series, a plain array or a list into a table. A table of any kind stays as it is."""
    if isinstance(data, pd.Series):
        return data.to_frame()
    is_plain_array = isinstance(data, np.ndarray) and data.dtype.names is None
    if has_rows(data) and not is_plain_array:
        return data
    array = check.real_array("data", data)
    if array.ndim not in (1, 2):
        raise InputError(f"data must have observations in its rows and at most two axes, not shape {array.shape}.")
    return pd.DataFrame(array, copy=False)
