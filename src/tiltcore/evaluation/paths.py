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

# An array with a row for each step, and the row that holds step zero.
Wire = tuple[Floats, int]

_MAX_SHARED = 1 << 20


@functools.lru_cache(maxsize=4)
def _shared_block(thread: int, rows: int, count: int) -> Floats:
    """Return memory that every fleeting run of this size on this thread reuses."""
    return empty_padded(rows, count)


class Paths(NamedTuple):
    """Simulated series, each an array with a row for each step and a column for each path.

    Attributes
    ----------
    series
        The simulated variables by name, each with `history` rows before step zero.
    known
        The columns that are the same on every path.
    start
        The first step that has all its lags.
    kept
        The first step that counts, after the burn-in.
    steps
        The number of steps, with the burn-in.
    width
        The number of paths. The arrays are padded beyond it.
    weights
        The weight of each kept step of each path, if a simulator gives its own.
    fleeting
        Whether the next run on this thread may overwrite the series.
    """

    series: dict[str, Floats]
    known: dict[Column, Floats]
    history: int
    start: int
    kept: int
    steps: int
    width: int
    weights: Floats | None = None
    fleeting: bool = False

    def blank(self, rows: int) -> Floats:
        """Return an uninitialised array with that many rows, and a padded column for each path."""
        return empty_padded(rows, self.width)

    def blank_series(self, names: Sequence[str]) -> dict[str, Floats]:
        """Return an uninitialised array for each name.

        Fresh memory costs about as much as filling it, so fleeting paths share theirs.
        """
        shape = len(names) * (self.history + self.steps), self.width
        if self.fleeting and math.prod(shape) <= _MAX_SHARED:
            block = _shared_block(threading.get_ident(), *shape)
        else:
            block = empty_padded(*shape)
        return dict(zip(names, block.reshape(len(names), -1, block.shape[1]), strict=True))

    def wires(self, expressions: Sequence[Expression]) -> list[Wire]:
        """Return an array for each expression, with the row of its step zero. Plain columns are not copied."""
        computed = [x for x in expressions if not isinstance(x, Column)]
        arrays = {x: self.blank(self.steps) for x in computed}
        if computed:
            columns = syntax.columns_in(computed)
            wires = [*self.wires(columns), *((array, 0) for array in arrays.values())]
            run_steps(compile_program(tuple(arrays), cells=columns), np.empty(0), wires, self.start, self.steps)
        return [self._wire(x) if isinstance(x, Column) else (arrays[x], 0) for x in expressions]

    def values(self, expressions: Sequence[Expression], first: int | None = None) -> Floats:
        """Return values, (expressions, steps, paths), from step `first`, or else from the first that counts."""
        if first is None:
            first = self.kept
        wires = self.wires(expressions)
        return np.array([array[offset + first : offset + self.steps, : self.width] for array, offset in wires])

    def means(self, expressions: Sequence[Expression]) -> Floats:
        """Return the means over the steps that count, (expressions, paths)."""
        columns = syntax.columns_in(expressions)
        sums = syntax.inputs("sum", len(expressions))
        program = compile_program(tuple(map(syntax.add, sums, expressions)), cells=(*columns, *sums))
        totals = self.blank(len(sums))
        totals[:] = 0.0
        # Each total is both an input and an output of every step.
        accumulators: list[Wire] = [(row[None], 0) for row in totals]
        run_steps(program, np.empty(0), [*self.wires(columns), *accumulators, *accumulators], self.kept, self.steps)
        return totals[:, : self.width] / (self.steps - self.kept)

    def sample(self, columns: Sequence[Column], first: int) -> Sample:
        """Return the paths end to end from step `first`, with a gap in the periods after each."""
        import pandas as pd

        values = self.values(columns, first).transpose(0, 2, 1).reshape(len(columns), -1)
        length = self.steps - first
        rows = np.arange(length * self.width)
        periods = rows + rows // length
        return Sample(dict(zip(columns, values, strict=True)), pd.RangeIndex(len(rows)), periods, rows)

    def _wire(self, column: Column) -> Wire:
        if column in self.known:
            return self.known[column], 0
        return self.series[column.name], self.history + column.shift
