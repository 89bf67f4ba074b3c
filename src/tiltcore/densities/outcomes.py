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
    def __init__(self, supports: Mapping[str, Iterable[Any]]) -> None:
        self.supports: dict[str, list[float]] = {}
        for name in check.names("The discrete variables", list(supports)):
            if not isinstance(supports[name], Iterable) or isinstance(supports[name], str):
                raise InputError(f"The values of {name!r} must be listed, as in [0, 1], not {supports[name]!r}.")
            listed = itertools.islice(supports[name], MAX_BRANCHES + 1)
            values = [check.finite_number(f"A value of {name!r}", int(x) if isinstance(x, bool) else x) for x in listed]
            if len(set(values)) < max(2, len(values)):
                raise InputError(f"{name!r} needs two or more distinct values, each listed once.")
            self.supports[name] = values
        count = math.prod(map(len, self.supports.values()))
        self.count = check.whole_number("The number of discrete outcomes", count, 1, MAX_BRANCHES)
        self.table: Floats = np.array(list(itertools.product(*self.supports.values()))).T  # (variables, branches)

    def require_listed(self, sample: Sample, date: int) -> None:
        for name, support in self.supports.items():
            values = sample.columns[Column(name, date)]
            if (stray := ~np.isin(values, support)).any():
                raise InputError(
                    f"{name!r} is {values[stray][0]:g} at {check.listing(sample.index[stray])}, and the base lists "
                    f"only {check.listing(f'{x:g}' for x in support)}."
                )
