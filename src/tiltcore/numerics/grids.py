"""A grid over some of a model's free parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Bools, Floats, Indices
from tiltcore.language.model import Parameters

MAX_GRID_POINTS = 10**7


@dataclass(frozen=True, eq=False)
class ParameterGrid:
    """A product of axes, whose points are numbered in C order.

    Attributes
    ----------
    axes
        The sorted values of each parameter that has an axis.
    gridded
        Whether each free parameter has an axis.
    start
        The start values of all the free parameters.
    """

    axes: tuple[Floats, ...]
    gridded: Bools
    start: Floats

    @classmethod
    def read(cls, grid: Mapping[str, ArrayLike], parameters: Parameters, whole: bool = False) -> ParameterGrid:
        """Check a user's `grid`. With `whole`, every free parameter must have an axis."""
        if not isinstance(grid, Mapping) or not grid:
            raise InputError('grid must map parameters to values, as in {"alpha": np.linspace(0, 5, 101)}.')
        for name in grid:
            check.one_of("free parameter in grid:", name, parameters.free_names)
        absent = [name for name in parameters.free_names if name not in grid]
        if whole and absent:
            raise InputError(f"grid has no values for {check.quoted(absent)}. Give some, or fix the parameter.")
        axes = []
        for name, lower, upper in zip(parameters.free_names, parameters.lower, parameters.upper, strict=True):
            if name in grid:
                axis = np.unique(check.real_array(f"grid[{name!r}]", grid[name]))
                if not len(axis) or not np.isfinite(axis).all() or axis[0] < lower or axis[-1] > upper:
                    raise InputError(f"grid[{name!r}] must hold finite values within the bounds of the parameter.")
                axes.append(axis)
        check.whole_number("The number of grid points", math.prod(map(len, axes)), 1, MAX_GRID_POINTS)
        gridded = np.array([name in grid for name in parameters.free_names])
        return cls(tuple(axes), gridded, parameters.start)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def points(self, indices: Indices) -> Floats:
        """Return the free parameters at those points, (points, free), with start values where there is no axis."""
        positions = np.unravel_index(indices, self.shape)
        points = np.tile(self.start, (len(indices), 1))
        points[:, self.gridded] = np.column_stack([axis[at] for axis, at in zip(self.axes, positions, strict=True)])
        return points
