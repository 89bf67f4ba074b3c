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
class Grid:
    """`gridded` marks the free parameters that have an axis."""

    axes: tuple[Floats, ...]
    gridded: Bools
    start: Floats

    @classmethod
    def read(cls, grid: Mapping[str, ArrayLike], parameters: Parameters, whole: bool = False) -> Grid:
        if not isinstance(grid, Mapping) or not grid:
            raise InputError('grid must map parameters to values, as in {"alpha": np.linspace(0, 5, 101)}.')
        for name in grid:
            check.one_of("free parameter in grid:", name, parameters.free_names)
        if whole and (absent := [name for name in parameters.free_names if name not in grid]):
            raise InputError(f"grid has no values for {check.quoted(absent)}. Give some, or fix the parameter.")
        axes = []
        for name, lower, upper in zip(parameters.free_names, parameters.lower, parameters.upper, strict=True):
            if name in grid:
                axis = np.unique(check.real_array(f"grid[{name!r}]", grid[name]))
                if not len(axis) or not np.isfinite(axis).all() or axis[0] < lower or axis[-1] > upper:
                    raise InputError(f"grid[{name!r}] must hold finite values within the bounds of the parameter.")
                axes.append(axis)
        check.whole_number("The number of grid points", math.prod(map(len, axes)), 1, MAX_GRID_POINTS)
        return cls(tuple(axes), np.array([name in grid for name in parameters.free_names]), parameters.start)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def points(self, indices: Indices) -> Floats:
        """The free parameters at those points, with start values for any that have no axis."""
        positions, points = np.unravel_index(indices, self.shape), np.tile(self.start, (len(indices), 1))
        points[:, self.gridded] = np.column_stack([axis[at] for axis, at in zip(self.axes, positions, strict=True)])
        return points
