"""Straight-line code: each value is computed once, in the earliest stage that can, and given a register."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiltcore._kernels.program import Program
from tiltcore._kernels.simd import OPERATIONS

# What a value varies with, as bits. The numbers are also the stages of a program, in order.
CONSTANT, NODE, ROW, CELL, SUMMED = 0, 1, 2, 3, 4


@dataclass(frozen=True, eq=False)
class Value:
    level: int
    operation: str | None = None  # None for inputs and numbers
    args: tuple[Value, ...] = ()
    number: float = 0.0

    @property
    def is_vector(self) -> bool:
        return self.level in (NODE, CELL)

    @property
    def stage(self) -> int:
        return CELL if self.operation == "dot" else self.level


class Assembler:
    def __init__(self, scalars: int, rows: int, nodes: int, cells: int) -> None:
        counts = {CONSTANT: scalars, ROW: rows, NODE: nodes, CELL: cells}
        self.inputs = {level: [Value(level) for _ in range(count)] for level, count in counts.items()}
        self._numbers: dict[float, Value] = {}
        self._computed: dict[tuple[str, tuple[Value, ...], int], Value] = {}

    def number(self, number: float) -> Value:
        return self._numbers.setdefault(number, Value(CONSTANT, number=number))

    def apply(self, operation: str, *args: Value, level: int = CONSTANT) -> Value:
        """The result of an operation, at the level of its arguments unless a later one is given."""
        for arg in args:
            level |= arg.level
        level = min(level, SUMMED)
        return self._computed.setdefault((operation, args, level), Value(level, operation, args))

    def dot(self, a: Value, b: Value) -> Value:
        a, b = (x if x.is_vector else self.apply("copy", x, level=x.level | NODE) for x in (a, b))
        return self.apply("dot", a, b, level=SUMMED)

    def assemble(self, outputs: Sequence[Value], sums: Sequence[Value]) -> Program:
        """A program that fills an array for each output and a scalar for each sum."""
        steps = list(self._computed.values())
        outputs = _in_own_registers(outputs, CELL, steps)
        sums = _in_own_registers(sums, SUMMED, steps)
        steps = sorted(_needed(steps, [*outputs, *sums]), key=lambda step: step.stage)

        scalars = [*self.inputs[CONSTANT], *self.inputs[ROW], *sums, self.number(0.0)]
        scalars += [*self._numbers.values(), *(step for step in steps if not step.is_vector)]
        registers = {value: ~index for index, value in enumerate(dict.fromkeys(scalars))}
        first_values = np.array([value.number for value in registers])

        used_by_cells = (arg for step in steps if step.stage == CELL for arg in step.args)
        hoisted = list(dict.fromkeys(arg for arg in used_by_cells if arg.level == NODE and arg.operation))
        arrays = [*self.inputs[NODE], *self.inputs[CELL], *outputs, *hoisted]
        registers.update({value: index for index, value in enumerate(arrays)})
        temporaries = _share_temporaries(steps, registers, first=len(arrays))

        unused = [~0] * 3
        code = [
            [OPERATIONS[str(step.operation)], registers[step], *(registers[arg] for arg in step.args), *unused][:5]
            for step in steps
        ]
        return Program(
            np.array(code or [[0] * 5], dtype=np.intc),
            [sum(step.stage < stage for step in steps) for stage in range(SUMMED + 2)],
            first_values,
            scalar_inputs=len(self.inputs[CONSTANT]),
            row_inputs=len(self.inputs[ROW]),
            sums=len(sums),
            node_inputs=len(self.inputs[NODE]),
            cell_inputs=len(self.inputs[CELL]),
            outputs=len(outputs),
            hoisted=len(hoisted),
            temporaries=temporaries,
        )


def _in_own_registers(results: Sequence[Value], level: int, steps: list[Value]) -> list[Value]:
    """Copy each result that is an input, a repeat, or computed in another stage."""
    own: dict[Value, None] = {}
    for value in results:
        if value.level != level or value.operation is None or value in own:
            value = Value(level, "copy", (value,))
            steps.append(value)
        own[value] = None
    return list(own)


def _needed(steps: list[Value], results: list[Value]) -> list[Value]:
    live = set(results)
    for step in reversed(steps):
        if step in live:
            live.update(step.args)
    return [step for step in steps if step in live]


def _share_temporaries(steps: list[Value], registers: dict[Value, int], first: int) -> int:
    """Give the remaining vectors as few blocks as their lifetimes allow, and return the count."""
    last_use = {arg: step for step in steps for arg in step.args}
    free: list[int] = []
    count = 0
    for step in steps:
        for arg in dict.fromkeys(step.args):
            if registers[arg] >= first and last_use[arg] is step:
                free.append(registers[arg])
        if step not in registers:
            if not free:
                free.append(first + count)
                count += 1
            registers[step] = free.pop()
    return count
