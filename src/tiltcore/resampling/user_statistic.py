"""Calling a user's statistic on resamples of their own kind of table."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats, Indices
from tiltcore.data.frame import Frame
from tiltcore.data.sample import Sample
from tiltcore.resampling.replicates import WrongShape

_JACKKNIFE_GROUPS = 50


class UserStatistic:
    """`group_column`, if any, is renumbered in each resample, so that a cluster drawn twice counts as two."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        studentize: bool | Callable[[Any], Any],
        data: Any,
        group_column: str | None,
    ) -> None:
        self._function, self._studentize, self._group_column = function, studentize, group_column
        self._data = data if has_rows(data) else np.asarray(data)

    def place(self, complete: Sample, frame: Frame) -> Sample:
        """Compute the estimate, and return the rows to resample: the complete ones, unless it needs the others."""
        sample, every = complete, np.arange(len(frame))
        self.labels, self.estimate = _labelled(self._function(_take(self._data, complete.source_rows)))
        if len(complete) < len(frame) and (np.diff(complete.source_rows) > 0).all():
            try:
                with np.errstate(all="ignore"):
                    labels, estimate = _labelled(self._function(self._data))
            except Exception:
                # It cannot take missing values.
                labels, estimate = self.labels, self.estimate
            same = labels == self.labels and np.allclose(estimate, self.estimate, rtol=1e-10, atol=0)
            if np.isfinite(estimate).all() and not same:
                self.labels, self.estimate = labels, estimate
                columns = {column: frame.column(column.name) for column in complete.columns}
                sample = replace(
                    complete,
                    columns=columns,
                    index=frame.table.index,
                    periods=every,
                    source_rows=every,
                    lost_to_missing=0,
                )
        if not np.isfinite(self.estimate).all():
            raise InputError(f"The statistic is not finite on the data themselves: {self.estimate}.")
        self._rows = sample.source_rows
        self.errors = self._apply(self._studentize, np.arange(len(sample))) if callable(self._studentize) else None
        return sample

    def __call__(self, rows: Indices, runs: Indices) -> tuple[Floats, Floats | None]:
        values = self._apply(self._function, rows, runs)
        if callable(self._studentize):
            return values, self._apply(self._studentize, rows, runs)
        return values, self._jackknife(rows, runs, values) if self._studentize else None

    def _apply(self, function: Callable[[Any], Any], rows: Indices, runs: Indices | None = None) -> Floats:
        """Its values in the order of the estimate's labels; NaN for a label that this resample lacks."""
        resample = _take(self._data, self._rows[rows])
        if runs is not None and self._group_column is not None:
            resample = _with_column(resample, self._group_column, runs)
        returned = function(resample)
        labels, values = _labelled(returned)
        if labels == self.labels:
            return values
        if isinstance(returned, Mapping | pd.Series) and set(labels) <= set(self.labels):
            found = dict(zip(labels, values, strict=True))
            return np.array([found.get(label, np.nan) for label in self.labels])
        if len(labels) != len(self.labels):
            raise WrongShape(f"The function returned {len(labels)} values, where {len(self.labels)} were expected.")
        if isinstance(returned, Mapping | pd.Series):
            raise WrongShape(f"The function returned {check.quoted(labels)}, not {check.quoted(self.labels)}.")
        return values

    def _jackknife(self, rows: Indices, runs: Indices, whole: Floats) -> Floats:
        """Blocks are independent within a resample, so leaving groups of them out measures its spread."""
        group = runs % _JACKKNIFE_GROUPS
        shares = np.bincount(group) / len(rows)
        if len(shares) == 1:
            return np.zeros(len(whole))
        without = np.array(
            [self._apply(self._function, rows[group != g], runs[group != g]) for g in range(len(shares))]
        )
        return np.asarray(np.linalg.norm((1 - shares)[:, None] * (without - whole), axis=0))


def has_rows(data: Any) -> bool:
    return isinstance(data, np.ndarray | pd.DataFrame | pd.Series | Mapping) or hasattr(data, "get_columns")


def _labelled(returned: Any) -> tuple[list[Any], Floats]:
    if hasattr(returned, "get_columns") and len(returned) == 1:
        returned = returned.row(0, named=True)
    named = dict(returned.items()) if isinstance(returned, Mapping | pd.Series) else None
    values = check.real_array("The statistic", returned if named is None else list(named.values())).ravel()
    if not len(values) or (named is not None and not len(named) == len(returned) == len(values)):
        raise WrongShape("The function must return a number, a vector, or one number under each of distinct labels.")
    return list(range(len(values)) if named is None else named), values


def _take(data: Any, rows: Indices) -> Any:
    if isinstance(data, Mapping):
        return {name: _take(column if has_rows(column) else np.asarray(column), rows) for name, column in data.items()}
    return data.iloc[rows] if isinstance(data, pd.DataFrame | pd.Series) else data[rows]


def _with_column(table: Any, name: str, values: Indices) -> Any:
    if isinstance(table, Mapping):
        return {**table, name: values}
    if isinstance(table, pd.DataFrame) and name in table:
        return table.assign(**{name: values})
    return table.with_columns(**{name: values}) if hasattr(table, "with_columns") else table
