"""The Anderson-Rubin and Kleibergen statistics at points of a grid."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from tiltcore._errors import TiltcoreError
from tiltcore._kernels import moment_grid
from tiltcore._types import Bools, Floats, Indices
from tiltcore.compiler.programs import compile_program, padded
from tiltcore.estimators.moments.criteria import FixedWeight, UpdatedWeight
from tiltcore.estimators.moments.system import MomentSystem
from tiltcore.language import syntax
from tiltcore.numerics.grids import Grid
from tiltcore.numerics.optimize import Objective, Point, minimize
from tiltcore.runtime.threads import thread_count

# Past this many terms, compiling takes longer than it saves.
_MAX_COMPILED_OUTPUTS = 400
# Optimal instruments follow the profiled parameters until the statistic changes by less than this, or for so many
# rounds. The statistic has its chi-square limit after the second.
_SETTLED = 1e-7
_MAX_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class GridStatistics:
    """The free parameters that have no axis are estimated at each point."""

    system: MomentSystem
    grid: Grid
    scored: bool  # Kleibergen's, not Anderson and Rubin's

    @property
    def compiled(self) -> bool:
        system, long_run = self.system, self.system.long_run
        simple = (
            system.problem is None
            and long_run.hac is None
            and long_run.groups is None
            and bool(system.model.equations and self.grid.gridded.all())
        )
        return simple and system.n_moments * (1 + self.scored * system.n_free) <= _MAX_COMPILED_OUTPUTS

    def __call__(self, indices: Indices) -> Floats:
        if self.compiled:
            return self._in_kernel(self.grid.points(indices))
        return np.array([self.at(x) for x in self.grid.points(indices)])

    def at(self, x: Floats) -> float:
        """The statistic at a point of the grid, or NaN if it has none."""
        try:
            return self.lowest(x, ~self.grid.gridded)[1]
        except TiltcoreError:
            return math.nan

    def lowest(self, x: Floats, moving: Bools) -> tuple[Floats, float]:
        """The point at which some parameters minimise the criterion, and the statistic there; NaN if none is found."""
        if self.system.problem is None:
            return self._lowest_as_held(x, moving)
        statistic = math.inf
        for _ in range(_MAX_ROUNDS):
            instruments = self.system.chamberlain.at(x)
            if instruments is None:
                return x, math.nan
            held = replace(self, system=self.system.holding(x, instruments.values))
            if not held.system.n_moments:
                return x, math.nan
            previous = statistic
            x, statistic = held._lowest_as_held(x, moving)
            if not moving.any() or math.isnan(statistic) or abs(statistic - previous) < _SETTLED * (1 + statistic):
                break
        return x, statistic

    def _lowest_as_held(self, x: Floats, moving: Bools) -> tuple[Floats, float]:
        found = self._minimum(x, moving) if moving.any() else x
        if found is None:
            return x, math.nan
        return found, self._statistic(found)

    def _statistic(self, x: Floats) -> float:
        system = self.system
        moments = system.at(x, derivatives=self.scored)
        if moments is None:
            return math.nan
        parts = UpdatedWeight(system, system.tuned(moments)).whiten(moments)
        if parts is None:
            return math.nan
        errors, slopes = parts
        if self.scored:
            slopes = slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
            errors = slopes @ np.linalg.lstsq(slopes, errors, rcond=1e-7)[0]
        return system.n_rows * float(errors @ errors)

    def _minimum(self, x: Floats, moving: Bools) -> Floats | None:
        """The minimum of the continuously updated criterion over some parameters, reached by way of a GMM step."""
        system, found = self.system, None
        for updated in (False, True):
            if (moments := system.at(x)) is None:
                return None
            long_run = system.tuned(moments)
            spread = np.linalg.norm(moments.series, axis=1) / math.sqrt(system.n_rows)
            objective = (
                UpdatedWeight(system, long_run) if updated else FixedWeight(system, np.diag(1 / spread.clip(1e-150)))
            )
            partial, start = _along(objective, x, moving), x[moving]
            if (first := partial(start)) is None:
                return None
            found = minimize(partial, start, first, (system.parameters.lower[moving], system.parameters.upper[moving]))
            x = _with(x, moving, found.x)
        return x if found is not None and found.converged else None

    def _in_kernel(self, points: Floats) -> Floats:
        system, scored = self.system, self.scored
        parameters, residuals = system.parameters, system.residuals.expressions or ()
        free, instruments = (
            tuple(map(syntax.Parameter, parameters.free_names)),
            syntax.inputs("z", len(system.common.values)),
        )
        slopes = [syntax.derivative(residual, leaf) for leaf in free for residual in residuals] if scored else []
        fixed = system.model.fixed
        program = compile_program(
            tuple(
                syntax.multiply(syntax.Call("hold", (term,)), z) for term in (*residuals, *slopes) for z in instruments
            ),
            scalars=tuple(map(syntax.Parameter, fixed)),
            rows=free,
            nodes=(*system.residuals.columns, *instruments),
        )
        data = [system.sample.columns[column] for column in system.residuals.columns]
        columns = padded([*data, *system.common.values], system.n_rows)
        out, threads = np.empty(len(points)), thread_count(work=len(points) * system.n_rows * system.n_moments)
        scalars = np.array(list(fixed.values()), dtype=float)
        moment_grid.fill(
            program, scalars, points, columns, system.n_rows, system.n_moments, system.long_run.center, out, threads
        )
        return out


def _with(x: Floats, moving: Bools, values: Floats) -> Floats:
    x = x.copy()
    x[moving] = values
    return x


def _along(objective: Objective, x: Floats, moving: Bools) -> Objective:
    def partial(values: Floats) -> Point | None:
        point = objective(_with(x, moving, values))
        return point and Point(point.value, point.gradient[moving], point.metric[np.ix_(moving, moving)])

    return partial
