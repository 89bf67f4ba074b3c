"""How strongly the information in a base identifies a model's parameters."""

from __future__ import annotations

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationWarning, TiltcoreWarning
from tiltcore._types import Floats
from tiltcore.conditional.problem import ConditionalProblem
from tiltcore.densities.specification import required_columns
from tiltcore.inference.long_run import LongRun
from tiltcore.numerics.whitening import whitener

# The rule of thumb of Staiger and Stock (1997).
WEAK = 10.0


def weakness(statistic: float, names: list[str]) -> list[TiltcoreWarning]:
    """The warning for a first-stage F statistic, if it deserves one."""
    if not statistic < WEAK:
        return []
    return [
        IdentificationWarning(
            f"Identification of {check.quoted(names)} is weak: its F statistic is {statistic:.2f}, under {WEAK:g}. "
            "Standard errors and tests may mislead; robust_set, with instruments that you list, gives confidence "
            "sets that hold regardless."
        )
    ]


def first_stage_f(
    problem: ConditionalProblem, expected: Floats, observed: Floats, long_run: LongRun
) -> tuple[float, list[str]]:
    """The squared Jacobian over its sampling noise in the weakest direction, and the parameters in that direction.

    `expected` and `observed` are the derivatives of the standardised residuals under the base and in the data,
    (free, equations, rows). The base was fitted to these rows, so each column that it conditions on adds noise to
    `expected`, as an instrument does to a first stage. With one endogenous regressor and homoskedastic errors, the
    ratio is the first-stage F statistic.
    """
    n_free, _, n_rows = expected.shape
    origin = np.ones(n_free)
    flat = expected.reshape(n_free, -1)
    fitted_axes = whitener(flat @ flat.T, origin)
    orthonormal = fitted_axes.T @ flat
    # The part of the observed derivatives that the instruments explain.
    signal = orthonormal @ observed.reshape(n_free, -1).T
    axes = whitener(signal.T @ signal, origin)

    regressors = conditioning_basis(problem)
    surprises = observed - expected
    leverage = np.square(regressors).sum(axis=0)
    noise = (surprises * leverage).reshape(n_free, -1) @ surprises.reshape(n_free, -1).T
    # Only a rough measure of the noise chooses the direction, and it ignores dependence between rows.
    directions = axes @ np.linalg.eigh(axes.T @ noise @ axes)[1]
    weakest = directions[:, -1]
    surprise = np.einsum("k,kqn->qn", weakest, surprises)

    total = sum(_summed_variance(regressors * series, long_run) for series in surprise)
    # Noise along the other directions' columns cannot lower the rank, and is left out.
    others = ((signal @ directions[:, :-1]).T @ orthonormal).reshape(n_free - 1, len(surprise), n_rows)
    harmless = _summed_variance(np.einsum("kqn,qn->kn", others, surprise), long_run)
    ratio = max(total - harmless, total / len(regressors))

    involvement = np.abs(weakest) / np.linalg.norm(axes, axis=1)
    names = np.array(problem.parameters.free_names)[involvement > 0.3 * involvement.max()].tolist()
    return (1 / ratio if ratio > 1e-15 else np.inf), names


def conditioning_basis(problem: ConditionalProblem, with_known: bool = True) -> Floats:
    """Orthonormal rows that span a constant and what the base conditions on, (terms, rows).

    `with_known` adds the columns that the equations take as known.
    """
    columns = [np.ones(len(problem.sample)), *problem.base_regressors()]
    if with_known:
        described = required_columns(problem.density, problem.date)
        columns += [problem.sample.columns[c] for c in problem.conditions.given if c not in described]
    matrix = np.array(columns)
    matrix[1:] -= matrix[1:].mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(matrix, axis=1, keepdims=True)
    matrix /= np.where(sizes > 0, sizes, 1.0)
    variances, directions = np.linalg.eigh(matrix @ matrix.T)
    kept = variances > 1e-12
    basis: Floats = (directions[:, kept] / np.sqrt(variances[kept])).T @ matrix
    return basis


def _summed_variance(series: Floats, long_run: LongRun) -> float:
    """The variances of the sums of those series, (count, rows), added up."""
    if not len(series):
        return 0.0
    transformed = long_run.transform(series)
    return float(np.vdot(transformed, long_run.smooth(transformed)))
