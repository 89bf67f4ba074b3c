"""The weight matrix of the first, or only, step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError, InputError
from tiltcore._types import Floats
from tiltcore.estimators.moments.system import MomentSystem
from tiltcore.language.syntax import Expression
from tiltcore.numerics.rank import dependent_columns, inverse_root


@dataclass(frozen=True, eq=False)
class FirstWeight:
    """One of "2sls", "identity", "given" with a `matrix`, and "Hansen-Jagannathan" with `payoffs`."""

    kind: str
    matrix: Any = None
    payoffs: dict[str, Expression] | None = None

    def root(self, system: MomentSystem) -> Floats:
        """A such that A'A is the weight on the working moments."""
        if self.kind == "2sls":
            return np.eye(system.q)
        if self.kind == "identity":
            return system.restate
        if self.kind == "given":
            return _square_root(self.matrix, system.labels) @ system.restate
        (factors,) = self.factors(system)
        root = inverse_root(factors @ factors.T / system.n)
        if root is None:
            culprits = dependent_columns((system.restate @ factors).T, system.labels, tolerance=1e-6)
            raise IdentificationError(f"The payoffs behind the moments {check.quoted(culprits)} are redundant.")
        return root

    def factors(self, system: MomentSystem) -> list[Floats]:
        """Arrays F, each (q, rows), such that an estimated weight is the inverse of the sum of F F' / n."""
        count = system.residuals.count
        if self.kind == "2sls":
            return [system.expand(unit[:, None]) for unit in np.eye(count)]
        if self.payoffs is None:
            return []
        if len(self.payoffs) != count:
            raise InputError(f"payoffs must hold one expression for each of the {count} equations.")
        return [system.expand(system.sample.evaluate_finite("payoff", self.payoffs))]


def _square_root(weight: Any, labels: list[str]) -> Floats:
    if isinstance(weight, pd.DataFrame) and not isinstance(weight.index, pd.RangeIndex):
        if not set(weight.index) == set(weight.columns) == set(labels):
            raise InputError(f"The rows and columns of weight must be the moments {check.quoted(labels, 12)}.")
        weight = weight.loc[labels, labels]
    matrix, q = check.real_array("weight", weight), len(labels)
    if matrix.shape != (q, q) or not np.isfinite(matrix).all():
        raise InputError(f"weight must be a finite {q} by {q} matrix, and its shape is {matrix.shape}.")
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    standard = matrix / scale / scale[:, None]
    sizes, directions = np.linalg.eigh((standard + standard.T) / 2)
    if (
        np.abs(standard - standard.T).max() > 1e-6
        or sizes[0] < -1e-10
        or matrix.diagonal().min() < 0
        or not matrix.any()
    ):
        raise InputError("weight must be symmetric and positive semidefinite.")
    return (directions * np.sqrt(np.maximum(sizes, 0))).T * scale  # type: ignore[no-any-return]
