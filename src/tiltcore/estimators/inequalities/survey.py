"""Qualitative surveys, as bounds on the probability of a distortion."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats, Indices
from tiltcore.data.date_formats import find_dates
from tiltcore.data.frame import Data, Frame

_ANSWER_WEIGHTS = {2: (-1, 1), 3: (-1, 0, 1), 5: (-1, -0.5, 0, 0.5, 1)}
# Published shares are rounded.
_MAX_TOTAL = 1.025


class Survey:
    """The condition that an error has a given sign with probability at least kappa (1 + balance) / 2.

    Parameters
    ----------
    answers
        Balances, as a dated Series or the name of a column of the data; or a dated DataFrame of the shares of two,
        three or five answers, in order. The balance must rise with the friction, so negate one of "better" less
        "worse". A finer frequency than the data's is averaged by month, and then over each complete period.
    errors
        One expression or several, each an outcome less its frictionless prediction.
    sign
        1 if the friction raises the errors, and -1 if it lowers them.
    kappa
        The probability that the shocks alone give an error of that sign; one half if they are symmetric.
    percent
        Whether the answers are in percent, or else fractions.
    """

    def __init__(
        self,
        answers: str | pd.Series[float] | pd.DataFrame,
        errors: str | Sequence[str],
        *,
        sign: Literal[1, -1],
        kappa: float = 0.5,
        percent: bool = True,
    ) -> None:
        self._errors, self._percent = check.names("errors", errors), check.flag("percent", percent)
        check.whole_number("The number of errors", len(self._errors), 1)
        self._sign, self._kappa = check.finite_number("sign", sign), check.finite_number("kappa", kappa)
        if abs(self._sign) != 1 or not 0 < self._kappa <= 1:
            raise InputError(f"sign must be 1 or -1, and kappa above 0 and at most 1, not {sign!r} and {kappa!r}.")
        self._source = answers if isinstance(answers, str) else self._read(answers)

    def probability(self, data: Data) -> pd.Series[float]:
        """(1 + balance) / 2 on each row of the data; NaN where the survey does not cover the whole period."""
        frame = Frame(data)
        return pd.Series(self._on_rows(frame), frame.table.index.copy(), name="probability")

    def __repr__(self) -> str:
        return f"<Survey: {self._describe()}>"

    def _describe(self) -> str:
        event = "error >= 0" if self._sign > 0 else "error <= 0"
        return f"P({event}) >= {self._kappa:g} (1 + balance) / 2, for {check.listing(self._errors)}"

    def _read(self, answers: Any) -> pd.Series[float]:
        if not isinstance(answers, pd.Series | pd.DataFrame):
            raise InputError("answers must be a Series of balances, a DataFrame of shares, or the name of a column.")
        if isinstance(answers.index, pd.MultiIndex):
            raise InputError("The survey's index has several levels. Give it one of dates.")
        frame = Frame(answers.to_frame("balance") if isinstance(answers, pd.Series) else answers)
        dates, column = find_dates(frame.table)
        values = np.array([frame.column(name) for name in frame.names if name != column]).reshape(-1, len(frame)).T
        labels = frame.table.index if dates is None else dates
        converted = self._converted(values, labels)
        kept = ~np.isnan(converted) | np.asarray(labels.notna())
        found: pd.Series[float] = pd.Series(converted[kept], labels[kept])
        if found.isna().all() or found.index.has_duplicates or found.index.hasnans:
            raise InputError("The survey must have some answers, a date for each, and no date twice.")
        return found

    def _converted(self, values: Floats, labels: pd.Index[Any]) -> Floats:
        whole, shares = 100 if self._percent else 1, values.shape[1] != 1
        if shares and values.shape[1] not in _ANSWER_WEIGHTS:
            raise InputError(f"Shares need a column for each of two, three or five answers, not {values.shape[1]}.")
        outside = np.abs(values[:, 0]) > whole
        if shares:
            outside = (values < 0).any(axis=1) | (values.sum(axis=1) > _MAX_TOTAL * whole)
        if outside.any():
            rule = "Shares must not be negative, or sum to over" if shares else f"A balance must be from {-whole} to"
            raise InputError(f"The survey is out of range at {check.listing(labels[outside])}. {rule} {whole}.")
        if self._percent and 0 < np.nanmax(np.abs(values), initial=0) <= 1:
            raise InputError("No answer is above 1, so the survey is hardly in percent. Pass percent=False.")
        balances = values @ _ANSWER_WEIGHTS[values.shape[1]] if shares else values[:, 0]
        return np.asarray(np.clip((1 + balances / whole) / 2, 0, 1))

    def _on_rows(self, frame: Frame) -> Floats:
        if isinstance(self._source, str):
            return self._converted(frame.column(self._source)[:, None], frame.table.index)
        source, dates = self._source, find_dates(frame.table)[0]
        labels = frame.table.index if dates is None else dates
        own, wanted = _in_months(source.index), _in_months(labels.dropna())
        values = np.full(len(labels), np.nan)
        if own is None and wanted is not None and isinstance(source.index, pd.PeriodIndex | pd.DatetimeIndex):
            days = source.index.tz_localize(None) if isinstance(source.index, pd.DatetimeIndex) else source.index
            source = source.groupby(pd.PeriodIndex(days, freq="M")).mean()
            own = _in_months(source.index)
        if own is None or wanted is None:
            if isinstance(source.index, pd.RangeIndex) and dates is None and len(source) != len(labels):
                raise InputError(f"The survey has {len(source):,} undated rows, and the data have {len(labels):,}.")
            values[:] = source.reindex(labels)
        elif wanted[1] % own[1]:
            raise InputError(f"The survey's periods of {own[1]} months do not divide the data's of {wanted[1]}.")
        else:
            months = wanted[0][:, None] + np.arange(0, wanted[1], own[1])
            found = source.set_axis(own[0]).reindex(months.ravel()).to_numpy()
            values[labels.notna()] = found.reshape(months.shape).mean(axis=1)
        if np.isnan(values).all():
            raise InputError(
                f"The dates do not overlap: the survey runs from {source.index.min()} to {source.index.max()}, and "
                f"the data from {labels[0]} to {labels[-1]}."
            )
        return values


def _in_months(labels: pd.Index[Any]) -> tuple[Indices, int] | None:
    """The first month of each period and the months in one, if periods are whole months."""
    if isinstance(labels, pd.PeriodIndex):
        first, last = labels.asfreq("M", "S").asi8, labels.asfreq("M", "E").asi8
        span = int(last[0] - first[0]) + 1
    elif isinstance(labels, pd.DatetimeIndex):
        first = labels.tz_localize(None).to_numpy().astype("datetime64[M]").astype(np.int64)
        span = math.gcd(12, *np.diff(first).tolist())
        if labels.is_month_end.all():
            first = first - span + 1
        elif not isinstance(labels.freq, pd.offsets.QuarterBegin | pd.offsets.YearBegin):
            first = first - first % span
    else:
        return None
    return (first, span) if len(np.unique(first)) == len(first) else None
