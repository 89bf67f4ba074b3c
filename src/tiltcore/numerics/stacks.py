"""Linear algebra on a stack of small matrices, one for each row of a sample."""

import numpy as np

from tiltcore._kernels.stacks import inverse_choleskys
from tiltcore._types import Bools, Floats

# A pivot below this share of its diagonal entry is rounding error.
_SINGULAR = 1e-12


def inverse_roots(matrices: Floats) -> tuple[Floats, Bools]:
    """For each symmetric matrix S, the lower triangular A with A'A = S^-1, and whether S is positive definite.

    A is zero where S is not.
    """
    roots = np.zeros(matrices.shape)
    positive = np.empty(len(matrices), dtype=np.uint8)
    inverse_choleskys(np.ascontiguousarray(matrices), _SINGULAR, roots, positive)
    return roots, positive.view(bool)


def transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def dots(left: Floats, right: Floats) -> Floats:
    """The inner product of each pair of vectors. A stack of one vector serves every row."""
    if len(right) == 1:
        return np.asarray(left @ right[0])
    return np.asarray(np.einsum("na,na->n", left, right))


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix times its vector. A stack of one matrix serves every vector."""
    if len(matrices) == 1:
        return np.asarray(vectors @ matrices[0].T)
    product: Floats = np.einsum("nab,nb->na", matrices, vectors)
    return product


def stacked_product(left: Floats, right: Floats) -> Floats:
    """left @ right, as one large product if `right` serves every row."""
    if len(right) > 1:
        return left @ right
    product: Floats = left.reshape(len(left) * left.shape[1], -1) @ right[0] if left.size else left @ right
    return product.reshape(*left.shape[:2], right.shape[2])


def solve_with_roots(roots: Floats, vectors: Floats) -> Floats:
    """S^-1 times each vector, given the result of `inverse_roots`."""
    return times(transposed(roots), times(roots, vectors))
