"""Finding columns that the equations take as known, and that would predict what the base draws if it used them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import SpecificationWarning, TiltcoreWarning
from tiltcore._types import Floats
from tiltcore.conditional.dating import base_columns
from tiltcore.conditional.identification import conditioning_basis
from tiltcore.conditional.problem import ConditionalProblem
from tiltcore.inference.long_run import LongRun
from tiltcore.language.syntax import Column

# The chance of a warning about columns that predict nothing.
_SIZE = 0.01


def ignored_columns(problem: ConditionalProblem, surprises: Floats, long_run: LongRun) -> list[TiltcoreWarning]:
    """Warn of known columns that the base leaves out, if they predict its errors.

    `surprises` holds functions of the drawn variables less their means under the base, (series, rows).
    """
    described = base_columns(problem.density, problem.dates)
    candidates = [column for column in problem.conditions.given if column not in described]
    surprises = surprises[np.isfinite(surprises).all(axis=1)]
    if not candidates or not len(surprises):
        return []
    from scipy.special import ndtri

    basis = conditioning_basis(problem, with_known=False)
    surprises = surprises - surprises @ basis.T @ basis
    # Bonferroni's bound, over every pair of a column and a series.
    critical = -ndtri(_SIZE / (2 * len(candidates) * len(surprises)))
    ignored = []
    for column in candidates:
        values = problem.sample.columns[column] - problem.sample.columns[column].mean()
        news = values - values @ basis.T @ basis
        if news @ news > 1e-10 * (values @ values) and _largest_t_ratio(surprises * news, long_run) > critical:
            ignored.append(column)
    return [_warning(problem, ignored)] if ignored else []


def _largest_t_ratio(products: Floats, long_run: LongRun) -> float:
    """Return the largest t ratio among the tests that each of those series has mean zero."""
    ratios = [0.0]
    for series in products[:, None]:
        if np.ptp(series) > 0:
            variance = replace(long_run, filter=None).tuned(series).matrix(series).item()
            ratios.append(abs(series.mean()) * np.sqrt(series.size / max(variance, 1e-300)))
    return max(ratios)


def _warning(problem: ConditionalProblem, ignored: list[Column]) -> SpecificationWarning:
    """Return the warning about those columns, with the remedies that apply to them."""
    remedies = []
    if any(column.name in problem.density.variables for column in ignored):
        remedies.append("give the base more lags")
    others = [column for column in ignored if column.name not in problem.density.variables]
    if others:
        remedies.append(f"add {check.quoted(dict.fromkeys(column.name for column in others))} to its exog or variables")
    return SpecificationWarning(
        f"The equations condition on {check.listing(ignored)}, which the base ignores though it predicts what the "
        f"base draws. That biases the estimate: {', and '.join(remedies)}."
    )
