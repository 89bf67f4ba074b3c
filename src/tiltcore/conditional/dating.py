"""Which dates a base must draw, and which columns are known when the conditions are formed."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from tiltcore import _checks as check
from tiltcore._errors import InputError, SpecificationWarning, TiltcoreWarning
from tiltcore.conditional.blocks import MAX_BLOCK_VALUES
from tiltcore.densities.density import Density
from tiltcore.densities.specification import required_columns
from tiltcore.evaluation.residuals import Residuals
from tiltcore.language import syntax
from tiltcore.language.syntax import Column


class Dates(NamedTuple):
    """The base draws the dates from `first` to `last`, given the one before. `stated` says that the user chose it."""

    first: int
    last: int
    stated: bool = False

    @property
    def periods(self) -> int:
        return self.last - self.first + 1

    def __contains__(self, date: object) -> bool:
        return date in range(self.first, self.last + 1)


def dates_of_draws(residuals: Residuals, base: Density, given: int | None) -> Dates:
    """Return the dates from the one after the information to the last at which the equations use the base."""
    variables = [
        column.name for column in required_columns(base, 0) if column.name in base.variables and not column.shift
    ]
    used = [column.shift for column in residuals.columns if column.name in variables]
    if not used:
        raise InputError(f"The equations use none of the base's variables ({check.quoted(variables)}).")
    last = max(used)
    if given is not None and given >= last:
        raise InputError(
            f"With given={given}, every variable of the base that the equations use is already known, so nothing is "
            f"left to expect. Use given={last - 1} or earlier."
        )
    dates = Dates(min(last, 1), last)
    if given is not None:
        dates = Dates(given + 1, last, stated=True)
    if dates.periods > 1:
        size = dates.periods * len(variables)
        check.whole_number("The number of the base's variables times the periods ahead", size, 1, MAX_BLOCK_VALUES)
    require_known(residuals.columns, base, dates)
    for description, expression in zip(residuals.descriptions, residuals.expressions or (), strict=False):
        if not any(column.name in variables and column.shift in dates for column in syntax.columns_in([expression])):
            drawn = check.listing(Column(name, date) for date in range(dates.first, last + 1) for name in variables)
            raise InputError(
                f"Equation {description} uses none of {drawn}, which the base draws, so no tilt can change it. "
                "Shift it to that date, or add its variables to the base. An equation with a shock of its own "
                "holds given last period: Model(..., given=-1)."
            )
    return dates


def base_columns(base: Density, dates: Dates) -> tuple[Column, ...]:
    """Every column that the base reads in order to describe those dates."""
    columns = (column for date in range(dates.first, dates.last + 1) for column in required_columns(base, date))
    return tuple(dict.fromkeys(columns))


def require_known(columns: Iterable[Column], base: Density, dates: Dates) -> None:
    """Refuse a column that is neither drawn nor known before the draws."""
    described = base_columns(base, dates)
    if dates.stated:
        unknown_from = dates.first
    elif any(column.shift < dates.last for column in described):
        unknown_from = dates.last
    else:
        # In a cross-section the other columns are the conditioning information, and the summary lists them.
        unknown_from = max(dates.last, 1)
    for column in columns:
        if column.shift > dates.last and column.name in base.variables:
            latest = Column(column.name, dates.last)
            raise InputError(f"{column} is later than {latest}, which the base draws. Use forecast.")
        if column.shift >= unknown_from and column not in described:
            raise InputError(
                f"{column} is no earlier than the draws, but the base omits it. Add {column.name!r} to its "
                "variables, or to its exog if it is known in advance."
            )


def foresight(columns: Iterable[Column], base: Density, dates: Dates) -> list[TiltcoreWarning]:
    """Warn of columns inside a block that are taken as known, though the user never declared them known in advance."""
    in_advance = {column.name for column in required_columns(base, 0) if column.shift >= 0}
    foreseen = [
        column
        for column in dict.fromkeys([*columns, *base_columns(base, dates)])
        if dates.first <= column.shift < dates.last and column.name not in in_advance
    ]
    if not foreseen:
        return []
    names = check.quoted(dict.fromkeys(column.name for column in foreseen))
    message = (
        f"{check.listing(foreseen)} is later than period {dates.first - 1}, on which the conditions hold, but the "
        f"base does not draw it, so it is taken as known. Unless it is, add {names} to the base's variables."
    )
    return [SpecificationWarning(message)]
