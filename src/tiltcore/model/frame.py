"""Reading the tables that users hold, without changing them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats


class Frame:
    """Numeric columns by name, from a pandas or Polars frame, a dict of arrays or a structured array."""

    def __init__(self, data: Any) -> None:
        self.table = _as_pandas(data)
        self.names = [str(name) for name in self.table.columns]
        self._read: dict[str, Floats] = {}
        if not len(self.table):
            raise InputError("The data have no rows.")

    def __len__(self) -> int:
        return len(self.table)

    def series(self, name: str) -> "pd.Series[Any]":
        """The column as it is stored."""
        if name not in self.names:
            raise InputError(f"{name!r} is neither a parameter nor a column. {check.suggestion(name, self.names)}")
        if self.names.count(name) > 1:
            raise InputError(f"The data have {self.names.count(name)} columns named {name!r}. Drop or rename one.")
        return self.table[self.table.columns[self.names.index(name)]]

    def column(self, name: str) -> Floats:
        """The column as float64, with NaN where it is missing."""
        if name not in self._read:
            values = check.real_array(f"Column {name!r}", self.series(name).to_numpy())
            if np.isinf(values).any():
                rows = check.listing(self.table.index[np.isinf(values)])
                raise InputError(f"Column {name!r} is infinite at {rows}. Correct it, or set it to NaN.")
            self._read[name] = values
        return self._read[name]


def _as_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        if isinstance(data.columns, pd.MultiIndex):
            raise InputError("The columns have several levels of names. Flatten them to one.")
        return data
    if isinstance(data, pd.Series) and data.name is not None:
        return data.to_frame()
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    elif hasattr(data, "get_columns"):
        # Polars; its own to_pandas would need pyarrow.
        data = {series.name: series.to_numpy() for series in data.get_columns()}
    if not isinstance(data, Mapping):
        raise InputError(f"data must be a DataFrame or a dict of named columns, not {type(data).__name__}.")
    columns = {name: _as_column(name, values) for name, values in data.items()}
    labelled = [values for values in columns.values() if isinstance(values, pd.Series)]
    aligned_by_label = len(labelled) == len(columns)
    if not aligned_by_label and len({len(values) for values in columns.values()}) > 1:
        lengths = check.listing(f"{name} has {len(values)}" for name, values in columns.items())
        raise InputError(f"The columns differ in length: {lengths}.")
    same_labels = all(values.index.equals(labelled[0].index) for values in labelled)
    if not same_labels and not (aligned_by_label and all(values.index.is_unique for values in labelled)):
        raise InputError("The Series in data have different indexes, and cannot be aligned. Build a DataFrame first.")
    return pd.DataFrame(columns, copy=False)


def _as_column(name: object, values: Any) -> Any:
    if isinstance(values, pd.Series):
        return values
    array = check.real_array(f"Column {name!r}", values) if np.ma.isMaskedArray(values) else np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"Column {name!r} must be a vector, and has shape {array.shape}.")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
