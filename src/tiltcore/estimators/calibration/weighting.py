"""The weight matrix W of the distance e'We, and the search for its minimum."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError, InputError
from tiltcore._types import Bools, Floats
from tiltcore.estimators.calibration.labels import Labels
from tiltcore.estimators.calibration.system import Linearization, System
from tiltcore.numerics.constrained import Penalty, minimize_subject_to
from tiltcore.numerics.minima import Descent
from tiltcore.numerics.optimize import Minimum, Point, accept_stall
from tiltcore.numerics.rank import dependent_columns


@dataclass(frozen=True, eq=False)
class Weighting:
    """`matrix` is W. The `held` conditions must hold exactly, as under an infinite weight."""

    matrix: Floats
    held: Bools

    @classmethod
    def default(cls, linear: Linearization, targeted: Bools) -> Weighting:
        return cls(np.diag((targeted & ~linear.exact) / linear.units**2), targeted & linear.exact)

    @classmethod
    def read(cls, given: Any, labels: Labels, targeted: Bools) -> Weighting:
        if isinstance(given, str):
            raise InputError("weight must be a matrix or its diagonal. For efficient weights, call fit.efficient().")
        shape = (
            () if hasattr(given, "keys") and not hasattr(given, "columns") else check.real_array("weight", given).shape
        )
        if len(shape) == 2 and shape[0] == shape[1]:
            matrix, (positions, values) = np.zeros((len(labels),) * 2), labels.square("weight", given)
            matrix[np.ix_(positions, positions)] = values
        else:
            matrix = np.diag(np.where(targeted, labels.vector("weight", given, np.nan), 0.0))
        sizes = np.sqrt(np.abs(matrix.diagonal()))
        sizes = np.outer(sizes, sizes)
        if not np.isfinite(matrix).all() or (np.abs(matrix - matrix.T) > 1e-6 * sizes).any():
            raise InputError("weight must be finite and symmetric, and cover every targeted moment.")
        if np.linalg.eigvalsh(matrix / np.where(sizes > 0, sizes, 1.0))[0] < -1e-8:
            raise InputError("weight must be positive semidefinite.")
        return cls((matrix + matrix.T) / 2 * np.outer(targeted, targeted), np.zeros(len(labels), dtype=bool))

    @property
    def targeted(self) -> Bools:
        return self.held | (self.matrix.diagonal() > 0)

    def without(self, k: int) -> Weighting:
        kept = np.arange(len(self.held)) != k
        return Weighting(self.matrix * np.outer(kept, kept), self.held & kept)

    def root(self) -> Floats:
        """R with R'R = W, and independent rows."""
        sizes = np.sqrt(self.matrix.diagonal())
        if np.count_nonzero(self.matrix) == np.count_nonzero(sizes):
            return np.diag(sizes)[sizes > 0]
        units = np.where(sizes > 0, sizes, 1.0)
        values, directions = np.linalg.eigh(self.matrix / np.outer(units, units))
        return (directions[:, values > 1e-13] * np.sqrt(values[values > 1e-13])).T * sizes  # type: ignore[no-any-return]

    def standard_root(self, linear: Linearization) -> Floats:
        """A root with the same minimum, on the scale of standard errors."""
        root, targeted = self.root(), self.matrix.diagonal() > 0
        if len(root) == targeted.sum() == len(linear.x) - self.held.sum():
            # The conditions can all be met, so their weights do not matter.
            return np.diag(1 / linear.units)[targeted]
        return root / np.exp(np.log(np.linalg.norm(root * linear.units, axis=1)).mean())  # type: ignore[no-any-return]

    def require_order(self, parameters: int) -> None:
        if (count := len(self.root()) + int(self.held.sum())) < parameters:
            moments = check.counted(count, "targeted moment")
            raise IdentificationError(f"{moments} cannot identify {check.counted(parameters, 'free parameter')}.")

    def require_identification(self, linear: Linearization, system: System, where: str) -> None:
        names, labels = system.parameters.free_names, system.conditions.labels
        held, root = linear.standard_slopes[self.held], self.root()
        self.require_order(len(names))
        # Each row at the same length, so that only the directions count and not the weights.
        rows = np.vstack([root / np.linalg.norm(root * linear.units, axis=1)[:, None] @ linear.slopes, held])
        if flat := dependent_columns(rows, names, 1e-7 if system.conditions.numerical else 1e-10):
            raise IdentificationError(
                f"At {where}, the targeted moments do not move with {check.quoted(flat)}, or with some combination of "
                "them. Fix one, add a moment, or try other start values."
            )
        exact = np.array(labels.names)[self.held].tolist()
        if exact and (clash := dependent_columns((held / np.linalg.norm(rows, axis=0)).T, exact, 1e-7)):
            raise IdentificationError(
                f"The parameters cannot match {check.quoted(clash)} exactly, since those do not move independently. "
                "Give a standard error, or leave one untargeted."
            )

    def response(self, linear: Linearization) -> tuple[Floats, Floats]:
        """Z, (conditions, parameters), such that the estimate moves by Z'e; and the inverse of slopes'W slopes."""
        sizes, root, count = np.linalg.norm(linear.standard_slopes, axis=0), self.root(), int(self.held.sum())
        slopes, picked = linear.slopes / sizes, np.diag(1 / linear.units)[self.held]
        axes, triangle = np.linalg.qr((picked @ slopes).T, mode="complete")
        forced, free = axes[:, :count] @ np.linalg.solve(triangle[:count].T, picked), axes[:, count:]
        # Heavy rows go first, which keeps the factorisation accurate under very unequal weights.
        root = root[np.argsort(-np.linalg.norm(root @ slopes, axis=1))]
        columns, triangle = np.linalg.qr(root @ slopes @ free)
        spread = free @ np.linalg.inv(triangle)
        response = forced + spread @ columns.T @ (root - root @ slopes @ forced)
        return response.T / sizes, spread @ spread.T / np.outer(sizes, sizes)


@dataclass(frozen=True, eq=False)
class Search:
    """Minimises |root e|^2 / 2 from any start, subject to `exact` e = 0. None if the model fails there."""

    system: System
    root: Floats
    exact: Floats

    def __call__(self, start: Floats) -> Minimum | None:
        if not len(self.exact):
            parameters = self.system.parameters
            found = Descent(lambda x: self._point(self.system.at(x)), parameters)(start)
            noise = min(self.system.step, 0.2) * self.system.conditions.numerical
            return found and accept_stall(found, (parameters.lower, parameters.upper), noise)
        latest: dict[bytes, tuple[Floats, Floats] | None] = {}

        def at(x: Floats) -> tuple[Floats, Floats] | None:
            if (key := x.tobytes()) not in latest:
                latest.clear()
                latest[key] = self.system.at(x)
            return latest[key]

        def constraints(x: Floats) -> tuple[Floats, Floats]:
            errors, slopes = at(x) or (np.full(self.exact.shape[1], np.nan), np.zeros((self.exact.shape[1], len(x))))
            return self.exact @ errors, -self.exact @ slopes

        def descend(penalize: Penalty, x: Floats) -> Minimum | None:
            return Descent(lambda x: penalize(x, self._point(at(x))), self.system.parameters)(x)

        found = minimize_subject_to(descend, constraints, start)
        plain = found and self._point(at(found.x))
        return found and plain and replace(found, point=found.point._replace(value=plain.value))

    def _point(self, found: tuple[Floats, Floats] | None) -> Point | None:
        if found is None:
            return None
        with np.errstate(all="ignore"):
            errors, slopes = self.root @ found[0], self.root @ found[1]
            point = Point(float(errors @ errors) / 2, -errors @ slopes, slopes.T @ slopes)
        return point if np.isfinite(point.value) and np.isfinite(point.metric).all() else None
