"""Filtering a latent variable, by a regression on a long simulation that is then applied to the data."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.data.sample import Sample
from tiltcore.estimators.simulation.criterion import Criterion
from tiltcore.estimators.simulation.statistics import Scores
from tiltcore.language import syntax
from tiltcore.language.parser import parse_expression


def reproject(criterion: Criterion, sample: Sample, x: Floats, text: str, lags: int) -> pd.DataFrame:
    design, lags = criterion.design, check.whole_number("lags", lags, 0, 100)
    expression = parse_expression(check.instance("expression", text, str, "text"), criterion.parameters.names)
    values = zip(criterion.parameters.names, criterion.parameters.complete(x).tolist(), strict=True)
    expression = syntax.substitute(expression, {syntax.Parameter(name): syntax.Number(v) for name, v in values})
    if design.rule is not None:
        raise InputError("Reprojection needs simulated paths, and this fit used integration.")
    if not (columns := syntax.columns_in([expression])) or any(column.shift for column in columns):
        raise InputError("The expression must use the simulator's variables, without leads or lags.")
    if design.engine.variables is not None:
        for column in columns:
            check.one_of("variable of the simulator", column.name, design.engine.variables)
    paths = design.run(criterion.parameters.complete(x), [*(design.wanted or ()), *(c.name for c in columns)])
    current = [column for column in sample.columns if not column.shift]
    centres = np.array([sample.columns[column].mean() for column in current])[:, None]

    def regressors(rows: Sample) -> Floats:
        """The observed values and their distances from the mean, with their lags; and any variances of the score."""
        levels = np.array([rows.columns[column] for column in current]) - centres
        own, parts = np.vstack([levels, np.abs(levels)]), [np.ones((1, len(rows)))]
        for lag in range(lags + 1):
            parts.append(np.where(rows.periods - np.roll(rows.periods, lag) == lag, np.roll(own, lag, axis=1), np.nan))
        if isinstance(criterion.statistic, Scores) and (fitted := criterion.statistic.fitted).family.recursive:
            state = fitted.family.at(fitted.at_estimate.values, fitted.family.prepare(rows))
            assert state is not None
            for memory in (state.memory, state.next_memory()):
                assert memory is not None
                parts += [
                    memory.T,
                    np.cbrt(memory.T),
                    np.arcsinh(1e3 * memory.T / _typical(fitted.at_estimate.state.memory)),
                ]
        return np.vstack(parts).T

    simulated = regressors(paths.sample(tuple(sample.columns), paths.start))
    target = paths.values([expression], paths.start)[0].T.ravel()
    usable = np.isfinite(simulated).all(axis=1) & np.tile(
        np.arange(paths.start, paths.steps) >= paths.kept, paths.width
    )
    if not np.isfinite(target[usable]).all() or usable.sum() < 10 * simulated.shape[1]:
        raise InputError(f"{text!r} is not finite on the simulation, or the paths are too short for {lags} lags.")
    units = np.abs(simulated[usable]).mean(axis=0)
    weights = np.ones((paths.steps - paths.start, paths.width))
    weights[paths.kept - paths.start :] = 1.0 if paths.weights is None else paths.weights
    roots = np.sqrt(weights.T.ravel()[usable])
    simulated, target = simulated[usable] * roots[:, None], target[usable] * roots
    coefficients = np.linalg.lstsq(simulated / units, target)[0] / units
    error = np.linalg.norm(target - simulated @ coefficients) / np.linalg.norm(roots)
    filtered = regressors(sample) @ coefficients
    return pd.DataFrame({"estimate": filtered, "rmse": error + 0 * filtered}, sample.index.copy())


def _typical(memory: Floats | None) -> Floats:
    assert memory is not None
    return np.asarray(np.abs(memory).mean(axis=0)[:, None])
