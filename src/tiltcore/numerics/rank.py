"""Factoring matrices, and finding by name what makes one singular."""

from collections.abc import Sequence

import numpy as np

from tiltcore._kernels.dense import inverse_cholesky
from tiltcore._types import Floats


def triangular_factor(matrix: Floats) -> Floats:
    """R of the QR decomposition, so that R'R = matrix'matrix without that product's loss of digits."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def triangular_solve(lower: Floats, right: Floats) -> Floats:
    """Solve lower x = right by substitution, which unlike pivoting does not depend on the rows' units."""
    solution = np.empty(right.shape)
    for a in range(len(lower)):
        solution[a] = (right[a] - lower[a, :a] @ solution[:a]) / lower[a, a]
    return solution


def inverse_root(covariance: Floats) -> Floats | None:
    """The lower triangular A with A'A the inverse of `covariance`, or None if that is singular."""
    root = np.zeros(covariance.shape)
    return None if inverse_cholesky(covariance, 1e-13, root) else root


def dependent_columns(matrix: Floats, labels: Sequence[str], tolerance: float = 1e-10) -> list[str]:
    """The labels of columns that take part in a linear dependence, whatever their units."""
    if matrix.shape[0] > matrix.shape[1]:
        matrix = triangular_factor(matrix)
    norms = np.linalg.norm(matrix, axis=0)
    _, sizes, directions = np.linalg.svd(matrix / np.where(norms > 0, norms, 1.0))
    if len(sizes) == len(labels) and (sizes > tolerance).all():
        return []
    null = directions[np.count_nonzero(sizes > tolerance) :]
    involved = np.linalg.norm(null, axis=0) > 1e-4
    return [label for label, used in zip(labels, involved, strict=True) if used]
