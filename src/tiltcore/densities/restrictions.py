"""Equalities on a density's parameters, and coordinates for the values that meet them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats, Indices
from tiltcore.evaluation.parameter_functions import ParameterFunction, Restrictions
from tiltcore.language.model import named_values

_NEWTON_STEPS = 30


class Equalities:
    """The user's restrictions, sorted into fixed values and equations."""

    def __init__(self, given: Sequence[Restrictions], names: tuple[str, ...]) -> None:
        self._given, self.names = given, names
        self.fixed: dict[int, float] = {}
        self._functions = []
        for restrictions in given:
            if not hasattr(restrictions, "items"):
                self._functions.append(ParameterFunction(names, names).of_restrictions(restrictions))
                continue
            for name, value in named_values("restrictions", restrictions).items():
                position = names.index(check.one_of("parameter of the base", name, names))
                if self.fixed.setdefault(position, value) != value:
                    raise InputError(f"{name!r} is fixed at both {self.fixed[position]:g} and {value:g}.")
        self.has_equations = bool(self._functions)

    def __reduce__(self) -> tuple[Any, ...]:
        return Equalities, (self._given, self.names)

    def __bool__(self) -> bool:
        return bool(self.fixed or self._functions)

    def linearize(self, values: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """The residuals of the equations, and their Jacobian."""
        parts = [function.linearize(values, scales) for function in self._functions]
        residuals, jacobians = zip((np.empty(0), np.empty((0, len(values)))), *parts, strict=True)
        return np.concatenate(residuals), np.vstack(jacobians)

    def describe(self, most: int = 6) -> str:
        fixed = (f"{self.names[k]} = {value:g}" for k, value in self.fixed.items())
        return check.listing([*fixed, *(label for function in self._functions for label in function.labels)], most)


class Chart:
    """Some parameters serve as coordinates. The fixed ones stay as in `anchor`, and the equations give the rest.

    The `shared` ones come last among the coordinates. `target` is what the equations' residuals must equal.
    """

    def __init__(
        self, equalities: Equalities, anchor: Floats, scales: Floats, shared: Indices, target: Floats | float = 0.0
    ) -> None:
        self._equalities, self._anchor, self._scales, self._target = equalities, anchor, scales, target
        taken = {*equalities.fixed, *shared.tolist()}
        own = np.array([k for k in range(len(anchor)) if k not in taken], dtype=np.intp)
        self.dependent = self._choose(own) if equalities.has_equations else own[:0]
        self.own = own[~np.isin(own, self.dependent)] if len(self.dependent) else own
        self.coordinates = np.concatenate([self.own, shared])

    def expand(self, coordinates: Floats) -> tuple[Floats, Floats | None] | None:
        """All the parameters, and the derivative of the dependent ones in the coordinates; None if there are none."""
        values, dependent = self._anchor.copy(), self.dependent
        values[self.coordinates] = coordinates
        if not len(dependent):
            return values, None
        settled = False
        for _ in range(_NEWTON_STEPS):
            residuals, jacobian = self._equalities.linearize(values, self._scales)
            right = np.column_stack([residuals - self._target, jacobian[:, self.coordinates]])
            try:
                solution = np.linalg.solve(jacobian[:, dependent], right)
            except np.linalg.LinAlgError:
                return None
            if not np.isfinite(solution).all():
                return None
            values[dependent] -= solution[:, 0]
            if settled:
                return values, -solution[:, 1:].astype(float)
            settled = bool((np.abs(solution[:, 0]) < 1e-7 * self._scales[dependent]).all())
        return None

    def _choose(self, candidates: Indices) -> Indices:
        """The parameters for which the equations are best solved."""
        from scipy.linalg import qr

        jacobian = self._equalities.linearize(self._anchor, self._scales)[1] * self._scales
        sizes = np.linalg.norm(jacobian, axis=1, keepdims=True)
        if len(jacobian) <= len(candidates) and np.isfinite(sizes).all() and sizes.all():
            triangle, order = qr(jacobian[:, candidates] / sizes, mode="r", pivoting=True)
            if abs(triangle[len(jacobian) - 1, len(jacobian) - 1]) > 1e-8:
                return np.array(candidates[order[: len(jacobian)]], dtype=np.intp)
        raise InputError(
            f"The restrictions on the base ({self._equalities.describe()}) repeat or contradict each other, or one "
            "does not vary with any parameter that is free and the base's alone."
        )
