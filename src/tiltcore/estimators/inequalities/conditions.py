"""Equalities, inequalities and survey bounds, times their instruments, on aligned data."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError, TiltcoreError
from tiltcore._types import Floats
from tiltcore.compiler.programs import compile_program, padded, run_along
from tiltcore.data.date_formats import find_dates
from tiltcore.data.frame import Data, Frame
from tiltcore.data.sample import align
from tiltcore.estimators.inequalities.frictions import ERROR, Frictions, PredictionErrors
from tiltcore.estimators.inequalities.survey import Survey
from tiltcore.estimators.inequalities.testing import row_plan
from tiltcore.estimators.moments.instruments import Instruments, InstrumentSet
from tiltcore.evaluation.residuals import residuals_of
from tiltcore.language import syntax
from tiltcore.language.model import Model, definition_of
from tiltcore.language.parser import parse_expression
from tiltcore.language.syntax import Call, Column, Expression, Number, Parameter
from tiltcore.numerics.projection import MAX_MOMENTS
from tiltcore.resampling.schemes import BLOCK_SCHEMES, Plan

InstrumentChoice: TypeAlias = Instruments | Mapping[int | str, Instruments]
Surveys: TypeAlias = Survey | Sequence[Survey] | None
Wedges: TypeAlias = str | Sequence[str] | Mapping[str, str] | None

_MIN_ROWS = 12


class Conditions:
    """`rows` holds the model's residuals, then the survey bounds, then any stated wedges."""

    def __init__(
        self,
        model: Model | Frictions,
        data: Data,
        instruments: InstrumentChoice,
        constant: bool,
        survey: Surveys,
        missing: str,
        scheme: str | None,
        block: float | None,
        wedges: Wedges = None,
    ) -> None:
        frame, self.frictions = Frame(data), model if isinstance(model, Frictions) else None
        dates, self._scheme, self._block = find_dates(frame.table)[0], scheme, block
        dated = scheme is None and dates is not None and dates.dropna().is_unique
        in_time = dated or scheme in BLOCK_SCHEMES or block is not None
        self._errors = None if self.frictions is None else PredictionErrors(self.frictions._dsge, frame)
        stand_ins = self._errors.stand_ins if self._errors else {}
        self.model = self.frictions._conditions if self.frictions else check.instance("model", model, Model, "a Model")
        self.surveys = _read_surveys(survey)
        frame = frame.extended(
            {**stand_ins, **{f"survey {k + 1}": x._on_rows(frame) for k, x in enumerate(self.surveys)}}
        )
        self._residuals = residuals = residuals_of(self.model, frame)
        self.parameters, self.count = residuals.parameters, residuals.count

        bounds = [(text, self._bound(x, k, text)) for k, x in enumerate(self.surveys) for text in x._errors]
        stated = self._read_wedges(() if wedges is None else wedges)
        self._extras = (*(bound for _, bound in bounds), *stated.values())
        names = [*(self.model.equations or residuals.labels), *(f"survey on {text}" for text, _ in bounds)]
        self.wedge_labels = tuple(stated) or self._labels_of(names[: self.count])
        flipped = [] if stated else [equation.at_most for equation in definition_of(self.model).equations]
        self._wedge_signs = np.where(flipped or [False], -1.0, 1.0)[:, None]
        self._wedge_rows = slice(len(names), None) if stated else slice(self.count)
        self.signed = np.append(residuals.inequality, np.ones(len(bounds), dtype=bool))

        sets = self._instrument_sets(instruments, constant, len(bounds))
        self._extra_columns = syntax.columns_in(self._extras)
        used = [*residuals.columns, *self._extra_columns]
        self._refuse_late(sets, [*(residuals.expressions or ()), *self._extras], stand_ins)
        for own in sets:
            frame.refuse_ambiguous(own.expressions)
        wanted = [*used, *(column for own in sets for column in own.columns)]
        self.sample = align(frame, wanted, missing, in_time=in_time or bool(stand_ins))
        self.n = check.whole_number("The number of complete rows", len(self.sample), _MIN_ROWS)
        self._places = {c: x.astype(np.intp) for c, x in self.sample.columns.items() if c.name in stand_ins}
        self._pair(sets, names)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_program", "_data")}

    def rows(self, x: Floats) -> Floats | None:
        """(residuals, n) at those free parameters; None if there is no solution, or something is not finite."""
        try:
            rows = self._evaluate(self.parameters.complete(x))
        except TiltcoreError:
            if self._errors is None:
                raise
            return None
        return rows if np.isfinite(rows).all() else None

    def rows_at(self, x: Floats, occasion: str) -> Floats:
        """The same, or an error that says why not."""
        rows = self._evaluate(values := self.parameters.complete(x))
        self._residuals.require_finite(values, self.sample, rows[: self.count], occasion)
        if not np.isfinite(rows).all():
            raise InputError(f"A wedge or a survey's error is not finite at {self.parameters.describe(x)}.")
        return rows

    def moments(self, rows: Floats) -> Floats:
        return np.asarray(rows[self.pairs[:, 0]] * self.instruments[self.pairs[:, 1]])

    def wedges(self, rows: Floats) -> Floats:
        return rows[self._wedge_rows] * self._wedge_signs

    def ratios(self, rows: Floats) -> Floats:
        """The root of n times each moment's mean, over its standard deviation."""
        own, (i, j) = rows[: len(self.signed)], self.pairs.T
        with np.errstate(all="ignore"):
            sums, squares = (own @ self.instruments.T)[i, j], (np.square(own) @ self._squared_instruments)[i, j]
            return np.asarray(sums / np.sqrt(np.maximum(squares - sums * sums / self.n, 1e-14 * squares + 1e-300)))

    def plan(self, series: Floats, scheme: str | None = None, block: float | None = None) -> Plan:
        """How to resample the rows: as asked now, or else as stated at first. `series` sets an automatic block."""
        if scheme is None and block is None:
            scheme, block = self._scheme, self._block
        return row_plan(scheme or ("stationary" if self.sample.in_time or block is not None else "iid"), block, series)

    def describe(self) -> list[tuple[str, str]]:
        signed = int(self.inequality.sum())
        return [
            *(("Condition", text) for text in self.model.equations),
            *(("Survey", survey._describe()) for survey in self.surveys),
            ("Instruments", check.listing(self._instrument_labels, 12)),
            ("Moments", f"{signed:,} inequalities, {len(self.pairs) - signed:,} equalities"),
            *self.sample.describe(),
        ]

    @cached_property
    def _program(self) -> Any:
        scalars = tuple(map(Parameter, self.parameters.names))
        return compile_program(self._extras, scalars=scalars, cells=self._extra_columns)

    @cached_property
    def _data(self) -> tuple[Any, Floats]:
        return self._prepared(self.sample.columns)

    def _prepared(self, columns: dict[Column, Floats]) -> tuple[Any, Floats]:
        return self._residuals.prepare(columns), padded([columns[column] for column in self._extra_columns], self.n)

    def _evaluate(self, values: Floats) -> Floats:
        if self._errors is None:
            own, extra = self._data
        else:
            errors = self._errors.at(values)
            own, extra = self._prepared(self.sample.columns | {c: errors[at] for c, at in self._places.items()})
        rows = self._residuals.evaluate(values, own)
        return np.vstack([rows, run_along(self._program, values, extra, self.n)]) if self._extras else rows

    def _parse(self, text: str) -> Expression:
        expression = parse_expression(check.instance("An expression", text, str, "text"), *self._context)
        if not syntax.columns_in([expression]):
            raise InputError(f"{text!r} must use a column of the data.")
        return expression

    @property
    def _context(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return self.parameters.names, definition_of(self.model).source

    def _bound(self, survey: Survey, position: int, text: str) -> Expression:
        """Equation 2.16, with the survey of the error's own date."""
        error = syntax.multiply(Number(survey._sign), self._parse(text))
        share = Column(f"survey {position + 1}", max(column.shift for column in syntax.columns_in([error])))
        # An indicator would hide an error that is not finite.
        event = syntax.add(Call("less_equal", (Number(0.0), error)), syntax.multiply(Number(1e-300), error))
        return syntax.add(event, syntax.multiply(Number(-survey._kappa), share))

    def _labels_of(self, conditions: list[str]) -> tuple[str, ...]:
        """The left side, for a condition that compares it with zero."""
        short = [re.sub(r"\s*[<>]?=\s*0\s*$", "", text) for text in conditions]
        return tuple(
            short if len({*short, *self.parameters.names}) == len(short) + len(self.parameters.names) else conditions
        )

    def _read_wedges(self, wedges: Any) -> dict[str, Expression]:
        if not isinstance(wedges, Mapping):
            wedges = {text: text for text in check.names("wedges", wedges)}
        if clash := set(wedges) & set(self.parameters.names):
            raise InputError(f"The wedge {check.quoted(sorted(clash))} has the name of a parameter.")
        return {str(label): self._parse(text) for label, text in wedges.items()}

    def _instrument_sets(self, given: InstrumentChoice, constant: bool, bounds: int) -> list[InstrumentSet]:
        if not isinstance(given, Mapping):
            return [InstrumentSet(given, constant, self.model)] * (self.count + bounds)
        sets = [InstrumentSet((), True, self.model)] * (self.count + bounds)
        places = {text: [k] for k, text in enumerate(self.model.equations)}
        places |= {"survey": list(range(self.count, len(sets)))} if bounds else {}
        for key, own in given.items():
            if isinstance(key, numbers.Integral):
                chosen = [check.whole_number("A position in instruments", key, 0, self.count - 1)]
            else:
                chosen = places[check.one_of("condition in instruments:", key, places)]
            for k in chosen:
                sets[k] = InstrumentSet(own, constant, self.model)
        return sets

    def _refuse_late(self, sets: list[InstrumentSet], expressions: list[Expression], errors: Mapping[str, Any]) -> None:
        """An instrument for a prediction error must be known when the prediction is made."""
        for own, expression in zip(sets, expressions, strict=False):
            dates = [column.shift for column in syntax.columns_in([expression]) if column.name in errors]
            for column in own.columns if errors else ():
                if column.name in errors:
                    raise InputError(f"The instrument {str(column)!r} is an error, and must be data alone.")
                if ERROR + column.name in errors and dates and column.shift >= max(dates):
                    lagged = Column(column.name, max(dates) - 1)
                    raise InputError(f"The instrument {str(column)!r} is not known before the error. Use {lagged}.")

    def _pair(self, sets: list[InstrumentSet], names: list[str]) -> None:
        evaluated = {id(own): own.evaluate(self.sample, spanning=False) for own in set(sets)}
        positions: dict[bytes, int] = {}
        values: list[Floats] = []
        pairs, self._instrument_labels = [], []
        for k, own in enumerate(sets):
            for label, row in zip(*evaluated[id(own)], strict=True):
                if self.signed[k] and row.min() < 0:
                    raise InputError(
                        f"The instrument {label!r} is negative at {check.listing(self.sample.index[row < 0])}, so it "
                        f"would not keep the sign of {names[k]!r}. Use a transform that is never negative, such as "
                        'Dictionary(..., "cells"); give it to the equalities only, in a dict; or, to sign a '
                        "covariance, write the product in the condition."
                    )
                if (at := positions.setdefault(row.tobytes(), len(values))) == len(values):
                    values.append(row)
                    self._instrument_labels.append(label)
                pairs.append((k, at))
            check.whole_number("The number of moments", len(pairs), 1, MAX_MOMENTS)
        self.pairs = np.array(list(dict.fromkeys(pairs)), dtype=np.intp)
        self.instruments, self.inequality = np.array(values), self.signed[self.pairs[:, 0]]
        self._squared_instruments = np.square(self.instruments).T


def _read_surveys(given: Surveys) -> tuple[Survey, ...]:
    surveys = () if given is None else given if isinstance(given, list | tuple) else (given,)
    return tuple(check.instance("survey", survey, Survey, "a Survey or a list of them") for survey in surveys)
