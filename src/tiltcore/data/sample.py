"""The rows on which every lead and lag of a model is known."""

from __future__ import annotations

import operator
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, SupportsIndex, TypeAlias

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Bools, Floats, Indices
from tiltcore.compiler.programs import compile_program, padded, run_along
from tiltcore.data.dates import Calendar, read_calendar
from tiltcore.data.frame import Frame
from tiltcore.language.syntax import Call, Column, Expression, Parameter, columns_in, walk

Missing: TypeAlias = Literal["raise", "drop"]


@dataclass(frozen=True)
class Sample:
    """Aligned copies of the data. A row is labelled by the date of its latest value."""

    columns: dict[Column, Floats]
    index: pd.Index[Any]
    periods: Indices  # of each row; they skip where rows were dropped
    source_rows: Indices  # of the user's table, at the latest date of each row
    lost_to_shifts: int = 0
    lost_to_missing: int = 0
    calendar_note: str | None = None
    in_time: bool = False  # whether the order of the rows means anything
    timeline: Indices | None = None  # the row of the user's table in each period, or -1; None after resampling

    def __len__(self) -> int:
        return len(self.index)

    def label(self, row: SupportsIndex) -> str:
        return _brief(self.index[operator.index(row)])

    def locate(self, label: Hashable) -> int:
        try:
            rows = np.arange(len(self))[self.index.get_loc(label)].ravel()
        except (KeyError, TypeError, pd.errors.InvalidIndexError):
            rows = np.empty(0, dtype=np.intp)
        if len(rows) != 1:
            raise InputError(f"{label!r} must label one row; they run from {self.label(0)} to {self.label(-1)}.")
        return int(rows[0])

    def stack(self, columns: Sequence[Column]) -> Floats:
        """Those columns as the padded rows of one array, for a program to run along."""
        return padded([self.columns[column] for column in columns], len(self))

    def take(self, rows: Indices) -> Sample:
        """Those rows, as if they were consecutive."""
        columns = {column: values[rows] for column, values in self.columns.items()}
        periods, source_rows = np.arange(len(rows)), self.source_rows[rows]
        return replace(
            self, columns=columns, index=self.index[rows], periods=periods, source_rows=source_rows, timeline=None
        )

    def read(self, frame: Frame, name: str, shifts: Indices | int, rows: Indices | int | slice = slice(None)) -> Floats:
        """A column of the frame behind this sample, at those shifts from those rows. NaN where it has no value."""
        assert self.timeline is not None
        periods = np.asarray(self.periods[rows] + shifts - min(column.shift for column in self.columns))
        sources = np.where(
            (periods >= 0) & (periods < len(self.timeline)), self.timeline.take(periods, mode="clip"), -1
        )
        return np.where(sources >= 0, frame.column(name)[sources], np.nan)

    def evaluate(self, expressions: Sequence[Expression], params: dict[str, float] | None = None) -> Floats:
        """The value of each expression on each row, (expressions, rows)."""
        if all(isinstance(expression, Column) for expression in expressions):
            return np.array([self.columns[column] for column in expressions]).reshape(-1, len(self))  # type: ignore[index]
        values, columns = params or {}, columns_in(expressions)
        program = compile_program(tuple(expressions), scalars=tuple(map(Parameter, values)), cells=columns)
        return run_along(program, np.array(list(values.values()), dtype=float), self.stack(columns), len(self))

    def evaluate_finite(self, kind: str, expressions: dict[str, Expression]) -> Floats:
        """As `evaluate`, refusing an expression that is undefined on some row."""
        values = self.evaluate(list(expressions.values()))
        for (text, expression), row in zip(expressions.items(), values, strict=True):
            if not np.isfinite(row).all():
                raise InputError(f"The {kind} {text!r} is not finite {self.explain(expression, {}, ~np.isfinite(row))}")
        return values

    def explain(self, expression: Expression | None, params: dict[str, float], bad: Bools) -> str:
        """Where an expression is undefined, and the operation to blame if one can be found."""
        where, row = f"at {check.listing(self.index[bad])}", self.take(np.flatnonzero(bad)[:1])
        for node in walk([] if expression is None else [expression]):
            if not isinstance(node, Call) or np.isfinite(row.evaluate([node], params)).all():
                continue
            argument = row.evaluate(node.args[:1], params).item()
            culprit = " and ".join(f"{c} is {row.columns[c][0]:.6g}" for c in columns_in([node])[:4])
            if node.operation in ("log", "sqrt", "power") and argument <= 0:
                cause = f"it takes the {node.operation} of {argument:.6g}"
                if node.operation == "power":
                    cause = f"it raises {argument:.6g} to a power" if argument else "it divides by zero"
            else:
                cause = "it overflows"
            return f"{where}: {cause}{', where ' if culprit else ''}{culprit}."
        return f"{where}."

    def describe(self) -> list[tuple[str, str]]:
        """Lines for a summary."""
        losses = {"to leads and lags": self.lost_to_shifts, "to missing values": self.lost_to_missing}
        lines = [("Observations", f"{len(self):,}, from {self.label(0)} to {self.label(-1)}")]
        if any(losses.values()):
            lines.append(("Rows lost", ", ".join(f"{count:,} {why}" for why, count in losses.items() if count)))
        if self.calendar_note:
            lines.append(("Calendar", self.calendar_note))
        return lines


def align(frame: Frame, wanted: Iterable[Column], missing: str = "raise", *, in_time: bool = False) -> Sample:
    """Pair each row with its leads and lags. `in_time` asks for a valid calendar even if there are none."""
    repair = check.one_of("value of missing:", missing, ("raise", "drop")) == "drop"
    columns = list(dict.fromkeys(wanted))
    if not columns:
        raise InputError("The model uses no column of the data.")
    stored = {column.name: frame.column(column.name) for column in columns}
    first, last = min(column.shift for column in columns), max(column.shift for column in columns)
    in_time = in_time or first < last
    calendar = read_calendar(frame.table, repair) if in_time else Calendar(frame.table.index, np.arange(len(frame)))

    span = int(calendar.periods.max()) + 1
    row_at = np.full(span, -1)
    dated = calendar.periods >= 0
    row_at[calendar.periods[dated]] = np.flatnonzero(dated)
    # Blank rows and footnotes have no date, and no numbers either.
    if not dated.all() and (stray := ~dated & ~np.isnan(list(stored.values())).all(axis=0)).any():
        raise InputError(f"Row {check.listing(np.flatnonzero(stray))} has data but no date.")
    count = max(0, span - (last - first))
    timelines = {name: np.where(row_at >= 0, values[row_at], np.nan) for name, values in stored.items()}
    shifted = {column: timelines[column.name][column.shift - first :][:count] for column in columns}
    complete = np.ones(count, dtype=bool)
    for values in shifted.values():
        complete &= ~np.isnan(values)

    periods = np.flatnonzero(complete)
    if not len(periods):
        empty = [name for name, values in stored.items() if np.isnan(values).all()]
        cause = f"column {check.quoted(empty)} is empty" if empty else f"the model spans {last - first + 1} periods"
        raise InputError(f"Too few rows: none of the {len(frame):,} is complete, and {cause}.")
    if in_time and not repair:
        _refuse_holes(timelines, calendar.labels, row_at, last - first)
    source_rows, lost = row_at[periods + last - first], last - first
    aligned = {column: values if complete.all() else values[periods] for column, values in shifted.items()}
    others = max(0, len(frame) - len(periods) - lost)
    labels = calendar.labels[source_rows]
    return Sample(aligned, labels, periods, source_rows, lost, others, calendar.note, in_time, row_at)


def _refuse_holes(timelines: dict[str, Floats], labels: pd.Index[Any], row_at: Indices, reach: int) -> None:
    """Refuse missing values inside a column, within `reach` of the stretch that all columns cover."""
    present = {name: np.flatnonzero(~np.isnan(values)) for name, values in timelines.items()}
    start = max(rows[0] for rows in present.values()) - reach
    stop = min(rows[-1] for rows in present.values()) + reach
    for name, rows in present.items():
        first = max(start, rows[0])
        holes = first + np.flatnonzero(np.isnan(timelines[name][first : min(stop, rows[-1]) + 1]))
        if len(holes):
            dates = check.listing(map(_brief, labels[row_at[holes]]))
            raise InputError(
                f"Column {name!r} is missing inside the sample, at {dates}. "
                'Fill it, or pass missing="drop" to leave out every row that needs those values.'
            )


def _brief(label: object) -> str:
    return str(label).removesuffix(" 00:00:00")
