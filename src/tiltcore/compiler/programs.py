"""Compiling expressions to programs, and running those programs along columns of data."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from tiltcore._kernels.program import Program
from tiltcore._kernels.simd import PADDING
from tiltcore._types import Floats
from tiltcore.compiler.algebra import Algebra
from tiltcore.compiler.assembler import CELL, CONSTANT, NODE, ROW, Assembler, Value
from tiltcore.compiler.graph import Node
from tiltcore.compiler.lowering import Lowering
from tiltcore.compiler.translation import translate
from tiltcore.language.syntax import Expression, Leaf

_CACHE_LINE_BYTES = 64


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
    """Return a program that fills `outputs` and adds up `sums` along its vector axis.

    Leaves are listed by what they vary with: nothing, the row, the node, or both. The vector axis is the nodes;
    a program that runs along data takes its columns as `cells`. Those in `positive` may be replaced by the
    exponentials of their logs.
    """
    leaves = (*scalars, *rows, *nodes, *cells)
    inputs = [Node(position) for position in range(len(leaves))]
    input_of = dict(zip(leaves, inputs, strict=True))
    algebra = Algebra([input_of[leaf] for leaf in positive])
    roots = translate((*outputs, *sums), input_of, algebra)

    assembler = Assembler(len(scalars), len(rows), len(nodes), len(cells))
    lowering = Lowering(assembler, _input_values(inputs, assembler), roots, algebra)
    output_values = [lowering.value(root) for root in roots[: len(outputs)]]
    sum_values = [lowering.sum_over_nodes(root) for root in roots[len(outputs) :]]
    return assembler.assemble(output_values, sum_values)


def compile_graph(outputs: Sequence[Node], scalars: Sequence[Node], cells: Sequence[Node]) -> Program:
    """Return a program that runs along data, for outputs that were built directly on the graph from those inputs."""
    assembler = Assembler(len(scalars), 0, 0, len(cells))
    inputs = _input_values([*scalars, *cells], assembler)
    lowering = Lowering(assembler, inputs, outputs, Algebra(), fast_arithmetic=True)
    return assembler.assemble([lowering.value(output) for output in outputs], [])


def _input_values(inputs: Sequence[Node], assembler: Assembler) -> dict[Node, Value]:
    values = itertools.chain.from_iterable(assembler.inputs[level] for level in (CONSTANT, ROW, NODE, CELL))
    return dict(zip(inputs, values, strict=True))


def padded(rows: Sequence[Floats] | Floats, length: int) -> Floats:
    """Return vectors of that length as the rows of an aligned array, extended with their last values."""
    result = empty_padded(len(rows), length)
    for target, source in zip(result, rows, strict=True):
        target[:length] = source
        target[length:] = source[-1]
    return result


def empty_padded(count: int, length: int) -> Floats:
    """Return an aligned array of shape (count, width), where the width is `length` rounded up to whole vectors."""
    width = (length + PADDING - 1) // PADDING * PADDING
    # Loads that straddle cache lines run at half speed.
    buffer = np.empty(count * width + PADDING)
    address = buffer.__array_interface__["data"][0]
    start = -address % _CACHE_LINE_BYTES // buffer.itemsize
    return buffer[start : start + count * width].reshape(count, width)


def run_along(program: Program, scalars: Floats, columns: Floats, length: int, threads: int = 1) -> Floats:
    """Return the outputs, of shape (outputs, length), of a program whose cell inputs are the padded `columns`."""
    out = np.empty((program.outputs, columns.shape[1]))
    program.evaluate(scalars, columns, out, threads)
    return out[:, :length]
