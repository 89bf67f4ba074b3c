"""Confidence sets that hold however weak the identification (Stock and Wright 2000; Kleibergen 2005)."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tiltcore import _checks as check
from tiltcore._errors import InputError, SamplingWarning, TiltcoreError, TiltcoreWarning
from tiltcore._kernels import moment_grid
from tiltcore._types import Floats, Indices
from tiltcore.model import syntax
from tiltcore.model.compiler import compile_program, padded
from tiltcore.model.model import Model, Parameters, require_differentiable
from tiltcore.model.sample import Missing
from tiltcore.moments.criteria import UpdatedWeight
from tiltcore.moments.instruments import Instruments
from tiltcore.moments.system import MomentSystem
from tiltcore.numerics.covariance import CovarianceChoice
from tiltcore.numerics.optimize import minimize
from tiltcore.reporting.fit import announce
from tiltcore.reporting.grid_set import GridSet
from tiltcore.reporting.hypotheses import ChiSquareTest
from tiltcore.runtime.executors import Executor, run_batches
from tiltcore.runtime.progress import progress
from tiltcore.runtime.threads import serial_blas, thread_count

MAX_GRID_POINTS = 10**7
_TESTS = {"ar": "Anderson-Rubin", "k": "Kleibergen"}
# Past this many terms, compiling takes longer than it saves.
_MAX_COMPILED_OUTPUTS = 400


@serial_blas
def robust_set(
    model: Model,
    data: Any,
    grid: Mapping[str, ArrayLike],
    *,
    instruments: Instruments = (),
    constant: bool = True,
    test: Literal["ar", "k"] = "ar",
    alpha: float = 0.05,
    cov: CovarianceChoice = None,
    center: bool = True,
    missing: Missing = "raise",
    executor: Executor = None,
) -> GridSet:
    """The parameter values on a grid that a test does not reject, whatever the strength of the instruments.

    Arguments not listed here are as for `gmm`.

    Parameters
    ----------
    grid
        The values to try for each free parameter.
    test
        "ar" is the Anderson-Rubin (Stock-Wright) statistic, which also rejects a wrong model, so its
        set can be empty. "k" is Kleibergen's, which gives smaller sets when there are many moments,
        but also accepts any stationary point of the criterion.
    alpha
        The set covers the true value with probability 1 - alpha.
    """
    scored, alpha = check.one_of("test", test, _TESTS) == "k", check.significance(alpha)
    system = MomentSystem(model, data, instruments, constant, cov, center, missing)
    axes = _read_grid(grid, system.parameters)
    if scored:
        require_differentiable(model)
        system.require_order()
    statistics = np.empty(math.prod(map(len, axes)))
    task = functools.partial(_statistics, system, axes, scored)
    with progress(len(statistics), "grid") as advance:
        smallest = 1 + 10**7 // (system.n * system.q) if _compiles(system, scored) else 1
        for batch, values in run_batches(task, np.arange(len(statistics)), executor, smallest):
            statistics[batch] = values
            advance(len(batch))
    if np.isnan(statistics).all():
        raise system.singular_error(system.at_start(_points(axes, np.array([len(statistics) // 2]))[0], scored))

    df = system.k if scored else system.q
    critical = ChiSquareTest("", "", 0.0, df).critical_value(alpha)
    covariance = system.long_run.describe() if not system.long_run.hac else _describe_hac(system)
    found = GridSet(
        _title=f"{_TESTS[test]} confidence set",
        _names=system.parameters.free_names,
        _axes=axes,
        _bounds=np.array([system.parameters.lower, system.parameters.upper]),
        _statistics=statistics.reshape([len(axis) for axis in axes]),
        _facts=(*system.describe(), ("Covariance", covariance)),
        alpha=alpha,
        df=df,
        critical_value=critical,
    )
    return found._with_warnings(
        announce([*found._doubts(), *_missed_by_grid(system, axes, statistics, critical, scored)])
    )


def _describe_hac(system: MomentSystem) -> str:
    return f"{system.long_run.hac}, at each point, {'centred' if system.long_run.center else 'uncentred'}"


def _read_grid(grid: Mapping[str, ArrayLike], parameters: Parameters) -> tuple[Floats, ...]:
    if not isinstance(grid, Mapping) or not grid:
        raise InputError('grid must map each free parameter to its values, as in {"alpha": np.linspace(0, 5, 101)}.')
    for name in grid:
        check.one_of("free parameter in grid:", name, parameters.free_names)
    if absent := [name for name in parameters.free_names if name not in grid]:
        raise InputError(f"grid has no values for {check.quoted(absent)}. Give some, or fix the parameter.")
    axes = tuple(np.unique(check.real_array(f"grid[{name!r}]", grid[name])) for name in parameters.free_names)
    for name, axis, lower, upper in zip(parameters.free_names, axes, parameters.lower, parameters.upper, strict=True):
        if not len(axis) or not np.isfinite(axis).all() or axis[0] < lower or axis[-1] > upper:
            raise InputError(f"grid[{name!r}] must hold finite values within the bounds of the parameter.")
    check.whole_number("The number of grid points", math.prod(map(len, axes)), 1, MAX_GRID_POINTS)
    return axes


def _points(axes: tuple[Floats, ...], indices: Indices) -> Floats:
    positions = np.unravel_index(indices, [len(axis) for axis in axes])
    return np.column_stack([axis[position] for axis, position in zip(axes, positions, strict=True)])


def _compiles(system: MomentSystem, scored: bool) -> bool:
    independent = system.long_run.hac is None and system.long_run.groups is None
    return independent and bool(system.model.equations) and system.q * (1 + scored * system.k) <= _MAX_COMPILED_OUTPUTS


def _statistics(system: MomentSystem, axes: tuple[Floats, ...], scored: bool, indices: Indices) -> Floats:
    points = _points(axes, indices)
    if not _compiles(system, scored):
        return np.array([_statistic(system, x, scored) for x in points])
    parameters, residuals = system.parameters, system.residuals.expressions or ()
    free, instruments = tuple(map(syntax.Parameter, parameters.free_names)), syntax.inputs("z", len(system.instruments))
    slopes = [syntax.derivative(residual, leaf) for leaf in free for residual in residuals] if scored else []
    fixed = system.model.fixed
    program = compile_program(
        tuple(syntax.multiply(syntax.Call("hold", (term,)), z) for term in (*residuals, *slopes) for z in instruments),
        scalars=tuple(map(syntax.Parameter, fixed)),
        rows=free,
        nodes=(*system.residuals.columns, *instruments),
    )
    columns = padded([*(system.sample.columns[c] for c in system.residuals.columns), *system.instruments], system.n)
    out, threads = np.empty(len(points)), thread_count(work=len(points) * system.n * system.q)
    scalars = np.array(list(fixed.values()), dtype=float)
    moment_grid.fill(program, scalars, points, columns, system.n, system.q, system.long_run.center, out, threads)
    return out


def _statistic(system: MomentSystem, x: Floats, scored: bool) -> float:
    moments = system.at(x, derivatives=scored)
    try:
        parts = None if moments is None else UpdatedWeight(system, system.tuned(moments)).decompose(moments)
    except TiltcoreError:
        return math.nan
    if not parts:
        return math.nan
    errors, slopes = parts
    if scored:
        slopes = slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
        errors = slopes @ np.linalg.lstsq(slopes, errors, rcond=1e-7)[0]
    return system.n * float(errors @ errors)


def _missed_by_grid(
    system: MomentSystem, axes: tuple[Floats, ...], statistics: Floats, critical: float, scored: bool
) -> list[TiltcoreWarning]:
    """An empty set may only have slipped between the points, or lie beyond them. Look, from the best one."""
    if np.nanmin(statistics) <= critical or len(statistics) == 1:
        return []
    x = _points(axes, np.array([np.nanargmin(statistics)]))[0]
    moments = system.at(x)
    criterion = None if moments is None else UpdatedWeight(system, system.tuned(moments))
    if criterion is None or (first := criterion(x)) is None:
        return []
    x = minimize(criterion, x, first, (system.parameters.lower, system.parameters.upper)).x
    if not _statistic(system, x, scored) <= critical:
        return []
    point = system.parameters.describe(x)
    return [SamplingWarning(f"The set is not really empty: it holds {point}. Use a finer grid around there.")]
