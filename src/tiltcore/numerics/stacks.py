"""Linear algebra on a stack of small matrices, one for each row of a sample."""

import numpy as np

from tiltcore._kernels.stacks import inverse_choleskys
from tiltcore._types import Bools, Floats

# A pivot below this share of its diagonal entry is rounding error.
_SINGULAR = 1e-12


def inverse_roots(matrices: Floats) -> tuple[Floats, Bools]:
    """Return the lower triangular A with A'A = S^-1 for each symmetric S, and whether S is positive definite.

    The matrices have shape (rows, a, a). A is zero where S is not positive definite.
    """
    whitening = np.zeros(matrices.shape)
    positive = np.empty(len(matrices), dtype=np.uint8)
    inverse_choleskys(np.ascontiguousarray(matrices), _SINGULAR, whitening, positive)
    return whitening, positive.view(bool)


def transposed(matrices: Floats) -> Floats:
    """Return a view in which each matrix is transposed."""
    return matrices.swapaxes(-1, -2)


def dots(left: Floats, right: Floats) -> Floats:
    """Return the inner product of each pair of vectors, (rows, a). A stack of one vector serves every row."""
    if len(right) == 1:
        return np.asarray(left @ right[0])
    return np.asarray(np.einsum("na,na->n", left, right))


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Return each matrix, (rows, a, b), times its vector, (rows, b). A stack of one matrix serves every vector."""
    if len(matrices) == 1:
        return np.asarray(vectors @ matrices[0].T)
    product: Floats = np.einsum("nab,nb->na", matrices, vectors)
    return product


def stacked_product(left: Floats, right: Floats) -> Floats:
    """Return left @ right, as one large product if `right` is a stack of one that serves every row."""
    if len(right) > 1:
        return left @ right
    if not left.size:
        return np.zeros((*left.shape[:2], right.shape[2]))
    product: Floats = left.reshape(len(left) * left.shape[1], -1) @ right[0]
    return product.reshape(*left.shape[:2], right.shape[2])


def solve_with_roots(whitening: Floats, vectors: Floats) -> Floats:
    """Return S^-1 times each vector, given the matrices A from `inverse_roots`."""
    return times(transposed(whitening), times(whitening, vectors))
