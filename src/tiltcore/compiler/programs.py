"""Compiling trees to programs, and running those programs along columns of data."""

import functools
from collections.abc import Sequence

import numpy as np

from tiltcore._kernels.program import Program
from tiltcore._kernels.simd import PADDING
from tiltcore._types import Floats
from tiltcore.compiler.assembler import CELL, CONSTANT, NODE, ROW, Assembler
from tiltcore.language.syntax import Expression, Leaf


@functools.lru_cache(maxsize=256)
def compile_program(
    outputs: tuple[Expression, ...] = (),
    *,
    sums: tuple[Expression, ...] = (),
    scalars: tuple[Leaf, ...] = (),
    rows: tuple[Leaf, ...] = (),
    nodes: tuple[Leaf, ...] = (),
    cells: tuple[Leaf, ...] = (),
    positive: tuple[Leaf, ...] = (),
) -> Program:
    """A program that fills `outputs` and adds up `sums` along its vector axis.

    Leaves are listed by what they vary with: nothing, the row, the node, or both. The vector axis is
    the nodes; a program that runs along data takes its columns as `cells`.
    """
    from tiltcore.compiler.algebra import Converter
    from tiltcore.compiler.lowering import Lowering

    assembler = Assembler(len(scalars), len(rows), len(nodes), len(cells))
    convert = Converter((*scalars, *rows, *nodes, *cells), positive)
    inputs = (value for level in (CONSTANT, ROW, NODE, CELL) for value in assembler.inputs[level])
    lowering = Lowering(assembler, dict(zip(convert.symbols.values(), inputs, strict=True)))
    return assembler.assemble(
        [lowering.value(convert(output)) for output in outputs],
        [lowering.sum_over_nodes(convert(summand)) for summand in sums],
    )


def padded(rows: Sequence[Floats] | Floats, length: int) -> Floats:
    """Vectors of that length as the rows of an aligned array, extended with their last values."""
    result = empty_padded(len(rows), length)
    for target, source in zip(result, rows, strict=True):
        target[:length], target[length:] = source, source[-1]
    return result


def empty_padded(count: int, length: int) -> Floats:
    width = -(-length // PADDING) * PADDING
    # Loads that straddle cache lines run at half speed.
    buffer = np.empty(count * width + PADDING)
    start = -buffer.__array_interface__["data"][0] % 64 // 8
    return buffer[start : start + count * width].reshape(count, width)


def run_along(program: Program, scalars: Floats, columns: Floats, length: int, threads: int = 1) -> Floats:
    """The outputs, (outputs, length), of a program whose cell inputs are the padded `columns`."""
    out = np.empty((program.outputs, columns.shape[1]))
    program.evaluate(scalars, columns, out, threads)
    return out[:, :length]
