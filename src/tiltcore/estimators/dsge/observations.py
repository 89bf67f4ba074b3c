"""The observed series, a row for each period, with NaN for whatever is missing."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.data.dates import read_calendar
from tiltcore.data.frame import Frame


class Observations(NamedTuple):
    values: Floats
    labels: pd.Index[Any]
    note: str | None


def read_observations(frame: Frame, names: tuple[str, ...]) -> Observations:
    """Dates that skip or run backwards are refused; a missing value needs its row."""
    table = frame.table
    if isinstance(table.index, pd.RangeIndex) and table.index.step == 1 and frame.names == list(names):
        # Nothing here can be a date, and reading the columns one by one would take longer than the filter.
        values = table.to_numpy()
        if values.dtype == np.float64 and (
            math.isfinite(np.add.reduce(values, axis=None))
            or not (np.isinf(values).any() or np.isnan(values).all(axis=0).any())
        ):
            return Observations(np.array(values, order="C"), table.index, None)
    values = np.column_stack([frame.column(name) for name in names])
    if (empty := np.isnan(values).all(axis=0)).any():
        raise InputError(f"Column {check.quoted(np.array(names)[empty])} is empty.")
    try:
        calendar = read_calendar(table, repair=False)
    except InputError as error:
        advice = "A DSGE model needs a row for every period, in order; leave NaN where a value is missing."
        raise InputError(f"{str(error).partition('. ')[0]}. {advice}") from None
    dated = calendar.periods >= 0
    if not np.isnan(values[~dated]).all():
        raise InputError(f"Row {check.listing(np.flatnonzero(~dated))} has data but no date.")
    return Observations(values[dated], calendar.labels[dated], calendar.note)
