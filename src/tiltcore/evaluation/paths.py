"""Simulated series, a column for each path, and expressions along them."""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tiltcore._kernels.recursion import run_steps
from tiltcore._types import Floats
from tiltcore.compiler.programs import compile_program, empty_padded
from tiltcore.data.sample import Sample
from tiltcore.language import syntax
from tiltcore.language.syntax import Column, Expression

Wire = tuple[Floats, int]

_MAX_SHARED = 1 << 20


@functools.lru_cache(maxsize=4)
def _shared_block(thread: int, rows: int, count: int) -> Floats:
    return empty_padded(rows, count)


class Paths(NamedTuple):
    """Steps from `start` on have all their lags, and those from `kept` on count."""

    series: dict[str, Floats]  # with `history` rows before step zero
    known: dict[Column, Floats]  # the same on every path
    history: int
    start: int
    kept: int
    steps: int
    width: int  # how many paths; the arrays are padded
    weights: Floats | None = None  # of each kept step of each path, if a simulator gives its own
    fleeting: bool = False  # whether the next run on this thread may overwrite the series

    def blank(self, rows: int) -> Floats:
        return empty_padded(rows, self.width)

    def blank_series(self, names: Sequence[str]) -> dict[str, Floats]:
        """Fresh memory costs about as much as filling it, so fleeting paths share theirs."""
        shape = len(names) * (self.history + self.steps), self.width
        shared = self.fleeting and math.prod(shape) <= _MAX_SHARED
        block = _shared_block(threading.get_ident(), *shape) if shared else empty_padded(*shape)
        return dict(zip(names, block.reshape(len(names), -1, block.shape[1]), strict=True))

    def wires(self, expressions: Sequence[Expression]) -> list[Wire]:
        """An array for each, and the row of its step zero."""
        computed = [x for x in expressions if not isinstance(x, Column)]
        arrays = {x: self.blank(self.steps) for x in computed}
        if computed:
            columns = syntax.columns_in(computed)
            wires = [*self.wires(columns), *((array, 0) for array in arrays.values())]
            run_steps(compile_program(tuple(arrays), cells=columns), np.empty(0), wires, self.start, self.steps)
        return [self._wire(x) if isinstance(x, Column) else (arrays[x], 0) for x in expressions]

    def values(self, expressions: Sequence[Expression], first: int | None = None) -> Floats:
        """(expressions, steps, paths), from step `first`, which by default is the first that counts."""
        first, wires = self.kept if first is None else first, self.wires(expressions)
        return np.array([array[offset + first : offset + self.steps, : self.width] for array, offset in wires])

    def means(self, expressions: Sequence[Expression]) -> Floats:
        """Over the steps that count, (expressions, paths)."""
        columns, sums = syntax.columns_in(expressions), syntax.inputs("sum", len(expressions))
        program = compile_program(tuple(map(syntax.add, sums, expressions)), cells=(*columns, *sums))
        totals = self.blank(len(sums))
        totals[:] = 0.0
        own: list[Wire] = [(row[None], 0) for row in totals]
        run_steps(program, np.empty(0), [*self.wires(columns), *own, *own], self.kept, self.steps)
        return totals[:, : self.width] / (self.steps - self.kept)

    def sample(self, columns: Sequence[Column], first: int) -> Sample:
        """The paths end to end, with a gap after each."""
        import pandas as pd

        values, length = self.values(columns, first).transpose(0, 2, 1).reshape(len(columns), -1), self.steps - first
        rows = np.arange(length * self.width)
        return Sample(dict(zip(columns, values, strict=True)), pd.RangeIndex(len(rows)), rows + rows // length, rows)

    def _wire(self, column: Column) -> Wire:
        if column in self.known:
            return self.known[column], 0
        return self.series[column.name], self.history + column.shift
