"""The lines that the summary of a tilted fit shows above and below its table."""

from __future__ import annotations

import math

import numpy as np

from tiltcore import _checks as check
from tiltcore.conditional.problem import ConditionalProblem
from tiltcore.estimation.building import Line
from tiltcore.estimators.tilting.likelihood import audit
from tiltcore.estimators.tilting.likelihood.adapted.projector import CubatureProjector
from tiltcore.estimators.tilting.likelihood.evaluator import Evaluator
from tiltcore.estimators.tilting.likelihood.projection import Tilts
from tiltcore.results.base_check import BaseCheck


def statement(problem: ConditionalProblem) -> list[Line]:
    """The equations, the information, the base and the sample."""
    lines = [("Equation", text) for text in problem.model.equations]
    lines.append(("Information", problem.information()))
    lines += about_base(problem)
    lines.append(("Taken as known", check.listing(problem.conditions.given, 12)))
    return lines + problem.sample.describe()


def about_base(problem: ConditionalProblem) -> list[Line]:
    """The base, with any restrictions on it and any parameters that it shares with the model."""
    base = problem.base
    lines = {
        "Base": base.family.description,
        "Base restrictions": base.equalities.describe(),
        "Shared with the base": check.listing(base.shared, 12),
    }
    return [(label, text) for label, text in lines.items() if text]


def checks(base_check: BaseCheck, identification_f: float) -> list[Line]:
    """How the fit compares with the optimal instruments, and how well those identify it."""
    outcome = f"{base_check.distance:.2f} standard errors from the optimal instruments"
    if base_check.reason is not None:
        outcome = f"none, since {base_check.reason}"
    lines = [("Base check", outcome)]
    if not math.isnan(identification_f):
        lines.append(("Identification F", f"{identification_f:.4g}"))
    return lines


def accuracy(evaluator: Evaluator, tilts: Tilts, error: audit.Error) -> list[Line]:
    """The size of the tilts, and the integration rule with its error."""
    worst = evaluator.problem.sample.label(tilts.kl.argmax())
    lines = [("KL divergence", f"mean {tilts.kl.mean():.4g}, largest {tilts.kl.max():.4g} at {worst}")]
    projector = evaluator.projector
    if isinstance(projector, CubatureProjector):
        rule = projector.describe()
        if projector.is_closed_form:
            return [*lines, ("Integration", rule)]
    else:
        spread = f"median {np.median(tilts.ess):.1f}, fewest {tilts.ess.min():.1f}, of {projector.node_count:,}"
        lines.append(("Effective nodes", spread))
        rule = str(evaluator.rule)
        if evaluator.problem.base.family.shocks:
            rule += ", recentred"
    errors = f"error {error.loglike:.2g} in the log-likelihood"
    if error.shift is not None:
        errors += f", {error.shift:.2g} standard errors in the estimate"
    return [*lines, ("Integration", f"{rule}; {errors}")]


def interpolation(degree: int, missed: float) -> Line:
    if not degree:
        return "Interpolation", "not used at the estimate, where it is inaccurate or saves nothing"
    return "Interpolation", f"degree {degree}; error {missed:.2g}"
