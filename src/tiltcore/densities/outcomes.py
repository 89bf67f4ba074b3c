"""The joint outcomes of discrete variables whose values the user lists."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.data.sample import Sample
from tiltcore.densities.nodes import MAX_BRANCHES
from tiltcore.language.syntax import Column


class DiscreteOutcomes:
    """Every combination of the listed values of some discrete variables. Each combination is a branch.

    Attributes
    ----------
    supports
        The values of each variable.
    count
        The number of branches.
    table
        The value of each variable in each branch, (variables, branches).
    """

    def __init__(self, supports: Mapping[str, Iterable[Any]]) -> None:
        names = check.names("The discrete variables", list(supports))
        self.supports = {name: _read_support(name, supports[name]) for name in names}
        count = math.prod(map(len, self.supports.values()))
        self.count = check.whole_number("The number of discrete outcomes", count, 1, MAX_BRANCHES)
        combinations = list(itertools.product(*self.supports.values()))
        self.table: Floats = np.array(combinations).T

    def require_listed(self, sample: Sample, date: int) -> None:
        """Refuse a sample in which a variable takes a value at that date that is not listed."""
        for name, support in self.supports.items():
            values = sample.columns[Column(name, date)]
            unlisted = ~np.isin(values, support)
            if unlisted.any():
                raise InputError(
                    f"{name!r} is {values[unlisted][0]:g} at {check.listing(sample.index[unlisted])}, and the base "
                    f"lists only {check.listing(f'{value:g}' for value in support)}."
                )


def _read_support(name: str, given: Iterable[Any]) -> list[float]:
    """Return the values that the user lists for one variable, as distinct numbers."""
    if not isinstance(given, Iterable) or isinstance(given, str):
        raise InputError(f"The values of {name!r} must be listed, as in [0, 1], not {given!r}.")
    values = []
    # The limit stops an endless iterator.
    for value in itertools.islice(given, MAX_BRANCHES + 1):
        number = int(value) if isinstance(value, bool) else value
        values.append(check.finite_number(f"A value of {name!r}", number))
    if len(values) < 2 or len(set(values)) < len(values):
        raise InputError(f"{name!r} needs two or more distinct values, each listed once.")
    return values
