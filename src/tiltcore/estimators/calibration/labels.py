"""Matching what the user supplies to the moments, by label or by position."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats, Indices


def text(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def split(what: str, given: Any) -> tuple[list[Any] | None, Floats]:
    """The labels of a vector, if it has any, and its values."""
    if isinstance(given, pd.DataFrame) and 1 in given.shape:
        given = given.iloc[:, 0] if given.shape[1] == 1 else given.iloc[0]
    labelled = hasattr(given, "items") and not isinstance(given, pd.DataFrame)
    values = check.real_array(what, [value for _, value in given.items()] if labelled else given)
    if sum(length > 1 for length in values.shape) > 1 or (labelled and values.size != len(given)):
        raise InputError(f"{what} must be a vector, or a dict or Series of numbers, and its shape is {values.shape}.")
    return (list(given.keys()) if labelled else None), values.ravel()


class Labels:
    def __init__(self, labels: Iterable[Any]) -> None:
        self.given = list(labels)
        self.names = tuple(map(text, self.given))
        self._positions = {name: k for k, name in enumerate(self.names)}
        if len(self._positions) < len(self.names):
            repeated = {name for k, name in enumerate(self.names) if self._positions[name] != k}
            raise InputError(f"The label {check.quoted(sorted(repeated))} is used more than once.")

    def __len__(self) -> int:
        return len(self.names)

    @property
    def index(self) -> pd.Index[Any]:
        index: pd.Index[Any] = pd.Index(self.given)
        return index

    def quoted(self, which: Any) -> str:
        return check.quoted(np.array(self.names, dtype=object)[which])

    def locate(self, what: str, labels: Any) -> Indices:
        """Of one label or several."""
        if labels is None:
            return np.empty(0, dtype=int)
        single = not isinstance(labels, Iterable) or isinstance(labels, str) or text(labels) in self._positions
        wanted = Labels([labels] if single else labels).names
        return np.array(
            [self._positions[check.one_of(f"moment in {what}:", name, self._positions)] for name in wanted], int
        )

    def vector(self, what: str, given: Any, absent: float | None = None) -> Floats:
        """In this order. Without a value for `absent`, every label must be there."""
        labels, values = split(what, given)
        if absent is not None and labels is None and np.ndim(given) == 0:
            return np.full(len(self), values.item())
        # A Series with the default index has no labels, unless the moments are numbered too.
        if labels is None or (labels == list(range(len(self))) and not set(self.given) & set(labels)):
            if len(values) != len(self):
                raise InputError(
                    f"{what} has {len(values)} entries, and there are {check.counted(len(self), 'moment')}."
                )
            return values
        if labels == self.given:
            return values
        positions, result = self.locate(what, labels), np.full(len(self), np.nan if absent is None else absent)
        if absent is None and len(positions) < len(self):
            raise InputError(f"{what} lacks {self.quoted(np.setdiff1d(np.arange(len(self)), positions))}.")
        result[positions] = values
        return result

    def square(self, what: str, given: Any, sizes: Sequence[int] = ()) -> tuple[Indices, Floats]:
        """The positions that a matrix covers, and its values. Without labels it covers all, or a leading size."""
        values = check.real_array(what, given)
        if isinstance(given, pd.DataFrame) and (not _unlabelled(given) or set(self.given) & set(given.index)):
            rows, columns = self.locate(what, list(given.index)), self.locate(what, list(given.columns))
            if set(rows) != set(columns):
                raise InputError(f"The rows and columns of {what} differ in {self.quoted(np.setxor1d(rows, columns))}.")
            return np.sort(rows), values[np.ix_(np.argsort(rows), np.argsort(columns))]
        if values.shape not in [(size, size) for size in (len(self), *sizes)]:
            raise InputError(f"{what} must be labelled or {len(self)} by {len(self)}, and its shape is {values.shape}.")
        return np.arange(len(values)), values


def _unlabelled(table: pd.DataFrame) -> bool:
    return all(isinstance(axis, pd.RangeIndex) and axis.equals(pd.RangeIndex(len(axis))) for axis in table.axes)
