"""Placing rows in time, so that leads and lags pair the right ones."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Indices

# A market may close for this many weekdays in a row, and on this share of all weekdays.
_LONGEST_HOLIDAY = 5
_HOLIDAY_SHARE = 0.1

_QUARTER = re.compile(r"(\d{4})[-: ]?[Qq]([1-4])")
_MONTH = re.compile(r"(\d{4})(?:-|:?[Mm])(0?[1-9]|1[0-2])")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ][\d:.]+)?")
_DATE_NAMES = ("date", "dates", "time", "period", "quarter", "month", "observation_date")
_AS_THEY_STAND = "If the rows are consecutive periods as they stand, pass data.reset_index(drop=True)."


@dataclass(frozen=True)
class Calendar:
    """The label of each row, and its period as a count from the earliest."""

    labels: pd.Index[Any]
    periods: Indices
    holidays: int = 0


def read_calendar(table: pd.DataFrame, repair: bool) -> Calendar:
    """Date the rows by the index, or by a column of dates. Gaps and disorder are refused unless `repair`."""
    labels, remedy = _labels(table)
    if isinstance(labels, pd.MultiIndex):
        raise InputError(
            "The index has several levels, so leads and lags could pair different units of a panel. Pass one "
            "unit on a date index, or build the shifted columns yourself with groupby and shift."
        )
    dated = isinstance(labels, pd.PeriodIndex | pd.DatetimeIndex)
    if not dated and labels.dtype.kind not in "iuf":
        if labels.has_duplicates:
            raise InputError(f"The row labels repeat, at {check.listing(labels[labels.duplicated()])}. {remedy}")
        return Calendar(labels, np.arange(len(labels)))
    if labels.hasnans:
        raise InputError(f"Row {check.listing(np.flatnonzero(labels.isna()))} has no date. Date it or drop it.")
    periods, holidays = _count_periods(labels, remedy)
    steps = np.diff(periods)
    if (steps == 1).all():
        return Calendar(labels, periods, holidays)
    if labels.has_duplicates:
        raise InputError(
            f"The dates repeat, at {check.listing(labels[labels.duplicated()].unique())}, so leads and lags are "
            f"undefined. Keep one row for each date. {remedy}"
        )
    if (steps < 0).any() and not (repair and dated):
        at = int(np.argmax(steps < 0))
        raise InputError(f"The rows run backwards, from {labels[at]} to {labels[at + 1]}. Sort them by date. {remedy}")
    if not repair:
        at = int(np.argmax(steps > 1))
        raise InputError(
            f"The rows skip from {labels[at]} to {labels[at + 1]}, and leads and lags must not pair across a gap. "
            f'Pass missing="drop" to leave out the pairs that would. {remedy}'
        )
    return Calendar(labels, periods, holidays)


def _labels(table: pd.DataFrame) -> tuple[pd.Index[Any], str]:
    dates = _as_dates(table.index)
    if dates is not None:
        return dates, _AS_THEY_STAND
    candidates = {}
    for position, (name, dtype) in enumerate(table.dtypes.items()):
        if dtype.kind in "MO" and (dates := _as_dates(pd.Index(table.iloc[:, position]))) is not None:
            candidates[str(name)] = dates
    if len(candidates) > 1:
        candidates = {name: dates for name, dates in candidates.items() if name.lower() in _DATE_NAMES} or candidates
    if not candidates or isinstance(table.index, pd.MultiIndex):
        return table.index, _AS_THEY_STAND
    name = next(iter(candidates))
    return candidates[name], f"The dates come from column {name!r}; drop it if the rows are consecutive as they stand."


def _as_dates(labels: pd.Index[Any]) -> pd.Index[Any] | None:
    """The labels as dates, if they are dates or text that can be read in only one way."""
    if isinstance(labels, pd.PeriodIndex | pd.DatetimeIndex):
        return labels
    if labels.dtype.kind not in "OM" or isinstance(labels, pd.MultiIndex) or labels.isna().all():
        return None
    first = labels.dropna()[0]
    try:
        if isinstance(first, datetime.date) or (isinstance(first, str) and _ISO_DATE.fullmatch(first)):
            return pd.DatetimeIndex(pd.to_datetime(labels.astype(object), format="ISO8601"))
        for pattern, frequency, form in ((_QUARTER, "Q", r"\1Q\2"), (_MONTH, "M", r"\1-\2")):
            if isinstance(first, str) and pattern.fullmatch(first.strip()):
                return pd.PeriodIndex(labels.astype(object).str.replace(pattern, form, regex=True), freq=frequency)
    except (TypeError, ValueError):
        pass
    return None


def _count_periods(labels: pd.Index[Any], remedy: str) -> tuple[Indices, int]:
    if isinstance(labels, pd.PeriodIndex) and labels.freqstr == "D":
        labels = labels.to_timestamp()
    if isinstance(labels, pd.PeriodIndex):
        return _in_steps(labels.asi8, remedy, labels.freq.n), 0  # type: ignore[union-attr]
    if not isinstance(labels, pd.DatetimeIndex):
        return _in_steps(labels.to_numpy(dtype=float if labels.dtype.kind == "f" else np.int64), remedy), 0

    local = labels.tz_localize(None).to_numpy()
    distinct = len(labels.unique())
    days, months = local.astype("datetime64[D]"), local.astype("datetime64[M]")
    if len(np.unique(days)) < distinct:
        return _in_steps(labels.asi8, remedy), 0
    gaps = np.diff(np.unique(days)).astype(int)
    if len(np.unique(months)) == distinct and (gaps >= 24).all():
        return _in_steps(months.astype(np.int64), remedy), 0
    if 5 <= np.median(gaps) <= 9 and gaps.min() >= 4:
        # Weekly, perhaps moved by a holiday.
        return np.rint((days - days.min()).astype(int) / 7).astype(np.intp), 0
    if np.median(gaps) > 1 or not np.is_busday(days).all():
        return _in_steps(days.astype(np.int64), remedy), 0
    return _trading_days(np.busday_count(days.min(), days))


def _trading_days(weekdays: Indices) -> tuple[Indices, int]:
    """Close up the short absences in weekday data, which are holidays, and count them."""
    distinct, position = np.unique(weekdays, return_inverse=True)
    absences = np.diff(distinct) - 1
    holidays = np.where(absences <= _LONGEST_HOLIDAY, absences, 0)
    if holidays.sum() > _HOLIDAY_SHARE * len(distinct) + 1:
        return weekdays, 0
    return weekdays - np.concatenate([[0], np.cumsum(holidays)])[position], int(holidays.sum())


def _in_steps(times: Any, remedy: str, step: float | None = None) -> Indices:
    """Times as counts of the smallest step between them."""
    distinct = np.unique(times)
    if len(distinct) == 1:
        return np.zeros(len(times), dtype=np.intp)
    gaps = np.diff(distinct)
    ratios = gaps / (gaps.min() if step is None else step)
    # Years with a fraction, such as 1959.08, are rounded.
    slack = 0.2 if times.dtype.kind == "f" else 1e-9
    if times.dtype.kind == "i" and step is None and (gaps % gaps.min()).any():
        ratios = gaps / np.gcd.reduce(gaps)
    counts = np.rint(ratios)
    if (np.abs(ratios - counts) > slack * counts).any() or counts.sum() > 1000 * len(times):
        raise InputError(f"The dates are not evenly spaced, so leads and lags are undefined. {remedy}")
    periods: Indices = np.concatenate([[0], np.cumsum(counts)]).astype(np.intp)[np.searchsorted(distinct, times)]
    return periods
