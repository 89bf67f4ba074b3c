"""Straight-line code: each value is computed once, in the earliest stage that can, and given a register."""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiltcore._kernels.program import Program
from tiltcore._kernels.simd import OPERATIONS

# The level of a value is what it varies with, as bits. The levels are also the stages of a program, in order.
CONSTANT = 0
NODE = 1  # the point of an integration rule
ROW = 2
CELL = NODE | ROW
SUMMED = 4  # a row's sum over the nodes, or anything computed from one

# An instruction is an operation, the register of its result, and those of three operands.
_INSTRUCTION_LENGTH = 5
_UNUSED_OPERAND = ~0
_COMMUTATIVE = ("add", "multiply")


@dataclass(eq=False, slots=True)
class Value:
    """An input, a number, or the result of one instruction."""

    level: int
    operation: str | None = None  # None for inputs and numbers
    args: tuple[Value, ...] = ()
    number: float = 0.0

    @property
    def is_vector(self) -> bool:
        """Whether it has an element for each point along the vector axis."""
        return self.level in (NODE, CELL)

    @property
    def stage(self) -> int:
        """The stage that computes it. A dot product is accumulated while the cells are at hand."""
        if self.operation == "dot":
            return CELL
        return self.level


class Assembler:
    """Collects the instructions of one program, given how many inputs it has at each level."""

    def __init__(self, scalars: int, rows: int, nodes: int, cells: int) -> None:
        counts = {CONSTANT: scalars, ROW: rows, NODE: nodes, CELL: cells}
        self.inputs = {level: [Value(level) for _ in range(count)] for level, count in counts.items()}
        self._numbers: dict[float, Value] = {}
        self._computed: dict[tuple[str, tuple[Value, ...], int], Value] = {}

    def number(self, number: float) -> Value:
        """Return the value that holds a constant."""
        if number not in self._numbers:
            self._numbers[number] = Value(CONSTANT, number=number)
        return self._numbers[number]

    def apply(self, operation: str, *args: Value, level: int = CONSTANT) -> Value:
        """Return the result of an operation, at the level of its arguments unless a later one is given."""
        for arg in args:
            level |= arg.level
        level = min(level, SUMMED)
        value = self._computed.get((operation, args, level))
        if value is None and operation in _COMMUTATIVE:
            value = self._computed.get((operation, args[::-1], level))
        if value is None:
            value = Value(level, operation, args)
            self._computed[operation, args, level] = value
        return value

    def dot(self, left: Value, right: Value) -> Value:
        """Return the sum of the products along the vector axis."""
        return self.apply("dot", self._as_vector(left), self._as_vector(right), level=SUMMED)

    def assemble(self, outputs: Sequence[Value], sums: Sequence[Value]) -> Program:
        """Return a program that fills an array for each output and a scalar for each sum."""
        steps = list(self._computed.values())
        outputs = _in_own_registers(outputs, CELL, steps)
        sums = _in_own_registers(sums, SUMMED, steps)
        steps = sorted(_needed(steps, [*outputs, *sums]), key=lambda step: step.stage)

        # Scalar registers have negative numbers, and vector registers the others.
        scalars = [*self.inputs[CONSTANT], *self.inputs[ROW], *sums, self.number(0.0), *self._numbers.values()]
        scalars += [step for step in steps if not step.is_vector]
        registers = {value: ~index for index, value in enumerate(dict.fromkeys(scalars))}
        first_values = np.array([value.number for value in registers])

        hoisted = _hoisted(steps)
        arrays = [*self.inputs[NODE], *self.inputs[CELL], *outputs, *hoisted]
        registers.update({value: index for index, value in enumerate(arrays)})
        temporaries = _share_temporaries(steps, registers, first=len(arrays))

        # The kernel takes the address of the first instruction, so there must be one.
        code = [_instruction(step, registers) for step in steps] or [[0] * _INSTRUCTION_LENGTH]
        stages = [step.stage for step in steps]
        stage_starts = [bisect.bisect_left(stages, stage) for stage in range(SUMMED + 2)]
        return Program(
            np.array(code, dtype=np.intc),
            stage_starts,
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

    def _as_vector(self, value: Value) -> Value:
        if value.is_vector:
            return value
        return self.apply("copy", value, level=value.level | NODE)


def _instruction(step: Value, registers: dict[Value, int]) -> list[int]:
    fields = [OPERATIONS[str(step.operation)], registers[step], *[registers[arg] for arg in step.args]]
    return fields + [_UNUSED_OPERAND] * (_INSTRUCTION_LENGTH - len(fields))


def _in_own_registers(results: Sequence[Value], level: int, steps: list[Value]) -> list[Value]:
    """Copy each result that is an input, a repeat, or computed in another stage. The copies are added to `steps`."""
    distinct: dict[Value, None] = {}
    for value in results:
        if value.level != level or value.operation is None or value in distinct:
            value = Value(level, "copy", (value,))
            steps.append(value)
        distinct[value] = None
    return list(distinct)


def _needed(steps: list[Value], results: list[Value]) -> list[Value]:
    """Return the steps on which some result depends."""
    live = set(results)
    for step in reversed(steps):
        if step in live:
            live.update(step.args)
    return [step for step in steps if step in live]


def _hoisted(steps: list[Value]) -> list[Value]:
    """Return the vectors that are computed once for the nodes and read for every row. They need whole arrays."""
    read_by_cells = (arg for step in steps if step.stage == CELL for arg in step.args)
    return list(dict.fromkeys(arg for arg in read_by_cells if arg.level == NODE and arg.operation))


def _share_temporaries(steps: list[Value], registers: dict[Value, int], first: int) -> int:
    """Give the remaining vectors as few blocks as their lifetimes allow, numbered from `first`; return the count."""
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
