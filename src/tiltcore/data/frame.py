"""Reading the tables that users hold, without changing them."""

import copy
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.language.syntax import Column, Expression


@runtime_checkable
class PolarsFrame(Protocol):
    """What is read of a Polars frame, stated here so that Polars need not be installed."""

    def get_columns(self) -> Iterable[Any]:
        """Return the columns, each with a `name` and a method `to_numpy`."""


if TYPE_CHECKING:
    _Series: TypeAlias = pd.Series[Any]
else:
    _Series = pd.Series

# What a user may pass as `data`. A Series must have a name, and an array must have named fields.
Data: TypeAlias = pd.DataFrame | _Series | PolarsFrame | Mapping[Any, Any] | NDArray[np.void]


class Frame:
    """Numeric columns by name, from a pandas or Polars frame, a dict of arrays or a structured array."""

    def __init__(self, data: Data) -> None:
        self.table, self._faults = _as_pandas(data)
        self._labels = self.table.columns.tolist()
        self.names = [str(name) for name in self._labels]
        self._read: dict[str, Floats] = {}
        if not len(self.table):
            raise InputError("The data have no rows.")

    def __len__(self) -> int:
        return len(self.table)

    def snapshot(self) -> "Frame":
        """A copy that later changes to the user's table do not reach."""
        other = copy.copy(self)
        other.table, other._read = self.table.copy(), {}
        return other

    def extended(self, columns: Mapping[str, Floats]) -> "Frame":
        """A copy with further columns, which only `column` reads."""
        if clash := set(columns) & set(self.names):
            raise InputError(f"The name {check.quoted(sorted(clash))} has a meaning here. Rename that column.")
        other = copy.copy(self)
        other.names, other._read = [*self.names, *columns], {**self._read, **columns}
        return other

    def series(self, name: str) -> "pd.Series[Any]":
        """The column as it is stored."""
        if name in self._faults:
            raise InputError(self._faults[name])
        if name not in self.names:
            raise InputError(f"{name!r} is neither a parameter nor a column. {check.suggestion(name, self.names)}")
        if self.names.count(name) > 1:
            raise InputError(f"The data have {self.names.count(name)} columns named {name!r}. Drop or rename one.")
        return self.table[self._labels[self.names.index(name)]]

    def refuse_ambiguous(self, expressions: Mapping[str, Expression]) -> None:
        """Text such as "m1-cpi" must not be both the name of a column and an expression."""
        for text, expression in expressions.items():
            if text in self.names and not (isinstance(expression, Column) and expression.name == text):
                raise InputError(f"{text!r} is both a column and an expression. Write `{text}` for one, or ({text}).")

    def column(self, name: str) -> Floats:
        """The column as float64, with NaN where it is missing."""
        if name not in self._read:
            values = check.real_array(f"Column {name!r}", self.series(name).to_numpy())
            if np.isinf(values).any():
                rows = check.listing(self.table.index[np.isinf(values)])
                raise InputError(f"Column {name!r} is infinite at {rows}. Correct it, or set it to NaN.")
            self._read[name] = values
        return self._read[name]


def _as_pandas(data: Any) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table, and what is wrong with any entry that cannot be a column, to say if it is used."""
    if isinstance(data, pd.DataFrame):
        if isinstance(data.columns, pd.MultiIndex):
            raise InputError("The columns have several levels of names. Flatten them to one.")
        return data, {}
    if isinstance(data, pd.Series) and data.name is not None:
        return data.to_frame(), {}
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    elif isinstance(data, PolarsFrame):
        # Polars; its own to_pandas would need pyarrow.
        data = {series.name: series.to_numpy() for series in data.get_columns()}
    if not isinstance(data, Mapping):
        raise InputError(f"data must be a DataFrame or a dict of named columns, not {type(data).__name__}.")
    columns = {name: _as_array(name, values) for name, values in data.items()}
    lengths = [len(values) for values in columns.values() if values.ndim == 1]
    rows, faults = max(lengths, key=lengths.count, default=0), {}
    for name, values in columns.items():
        if not isinstance(values, pd.Series) and values.shape != (rows,):
            faults[str(name)] = f"Column {name!r} has shape {values.shape}, where the others have {rows:,} rows."
            columns[name] = np.full(rows, np.nan)
    labelled = [values for values in columns.values() if isinstance(values, pd.Series)]
    aligned_by_label = len(labelled) == len(columns)
    same_labels = all(values.index.equals(labelled[0].index) for values in labelled)
    same_labels = same_labels and all(len(values) == rows for values in labelled)
    if not same_labels and not (aligned_by_label and all(values.index.is_unique for values in labelled)):
        raise InputError("The Series in data have different indexes, and cannot be aligned. Build a DataFrame first.")
    return pd.DataFrame(columns, copy=False), faults


def _as_array(name: object, values: Any) -> Any:
    if isinstance(values, pd.Series):
        return values
    try:
        array = check.real_array(f"Column {name!r}", values) if np.ma.isMaskedArray(values) else np.asarray(values)
    except ValueError:
        array = np.fromiter(values, dtype=object)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
