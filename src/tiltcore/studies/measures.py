"""Measures of how an estimator or a test performed over the replications of a study."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tiltcore import _checks as check

# A fit's own names, as they stand in a column such as "params.b" or "cue.pvalues.b".
_ESTIMATE = re.compile(r"(^|\.)params\.")
_PVALUE = re.compile(r"pvalue$|(^|\.)pvalues\.")


class _Measure(NamedTuple):
    """One row of the table of performance."""

    value: float
    simulation_error: float
    replications: int


def numeric_columns(results: pd.DataFrame) -> pd.DataFrame:
    """Return the columns without text, as floats. They include booleans, which failed rows have turned into objects."""

    def holds_text(column: pd.Series[Any]) -> bool:
        return column.dtype.kind not in "fiub" and any(isinstance(value, str) for value in column)

    text_columns = [name for name in results if holds_text(results[name])]
    return results.drop(columns=text_columns).astype(float)


def performance_table(table: pd.DataFrame, truth: Mapping[str, float], alpha: float) -> pd.DataFrame:
    """Measure each column of a table of numbers: as an estimate if it has a true value, as a test, or by its mean."""
    true_values = {_column_for(name, table): value for name, value in truth.items()}
    for name in true_values:
        check.one_of("numeric column in truth:", name, list(table.columns))
    interval_columns = {name + suffix for name in true_values for suffix in ("_lower", "_upper")}

    rows = {}
    for name in table.columns:
        if name in true_values:
            for label, measure in _accuracy(table, name, true_values[name], alpha):
                rows[name, label] = measure
        elif _PVALUE.search(name):
            rows[name, "rejection rate"] = _mean(table[name].dropna() < alpha)
        elif name not in interval_columns:
            rows[name, "mean"] = _mean(table[name])
    index = pd.MultiIndex.from_tuples(list(rows), names=["column", "measure"])
    return pd.DataFrame(list(rows.values()), index=index, columns=["value", "simulation error", "replications"])


def _column_for(name: str, table: pd.DataFrame) -> str:
    """Return the column that a name in `truth` means, which may be nested under "params"."""
    if name not in table and f"params.{name}" in table:
        return f"params.{name}"
    return name


def _accuracy(table: pd.DataFrame, name: str, truth: float, alpha: float) -> Iterator[tuple[str, _Measure]]:
    """Yield the measures of a column of estimates, with its coverage if the table gives intervals for it."""
    errors = table[name] - truth
    mean_square = _mean(errors**2)
    variance = _mean((errors - errors.mean()) ** 2)
    yield "bias", _mean(errors)
    yield "standard deviation", _square_root(variance)
    yield "MSE", mean_square
    yield "RMSE", _square_root(mean_square)

    intervals = _intervals(table, name, alpha)
    if intervals is not None:
        lower, upper = intervals
        covers = (lower <= truth) & (truth <= upper)
        yield "coverage", _mean(covers[lower.notna() & upper.notna()])


def _intervals(table: pd.DataFrame, name: str, alpha: float) -> tuple[pd.Series[float], pd.Series[float]] | None:
    """Return each replication's limits: those that it gave, or else normal ones from its standard error."""
    if f"{name}_lower" in table and f"{name}_upper" in table:
        return table[f"{name}_lower"], table[f"{name}_upper"]
    for error_column in (f"{name}_se", _ESTIMATE.sub(r"\1bse.", name, count=1)):
        if error_column != name and error_column in table:
            margin = -NormalDist().inv_cdf(alpha / 2) * table[error_column]
            return table[name] - margin, table[name] + margin
    return None


def _mean(values: pd.Series[Any]) -> _Measure:
    """Return the mean of the values that are present, with its standard error."""
    present = values.dropna().astype(float)
    with np.errstate(all="ignore"):
        simulation_error = float(present.std() / np.sqrt(len(present)))
        return _Measure(float(present.mean()), simulation_error, len(present))


def _square_root(measure: _Measure) -> _Measure:
    """Return the square root of a measure, with its simulation error by the delta method."""
    value = measure.value**0.5
    simulation_error = 0.0
    if value > 0:
        simulation_error = measure.simulation_error / (2 * value)
    return _Measure(value, simulation_error, measure.replications)
