"""Tilting a fitted base to other parameter values, equations or data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InfeasibleError, IntegrationWarning, TiltcoreWarning
from tiltcore._types import Floats
from tiltcore.conditional.problem import ConditionalProblem
from tiltcore.data.frame import Data, Frame
from tiltcore.estimators.tilting.estimation.optimum import Optimum
from tiltcore.estimators.tilting.likelihood import audit
from tiltcore.estimators.tilting.likelihood.adapted.projector import default_rule
from tiltcore.estimators.tilting.likelihood.evaluator import Evaluation, Evaluator
from tiltcore.estimators.tilting.prediction.distribution import Distribution
from tiltcore.estimators.tilting.prediction.tilted_density import TiltedDensity
from tiltcore.language.model import Model, named_values, restarted
from tiltcore.results.fit import announce

# Past this divergence, the tilt rests on under 1% of the base's draws.
_FAR_KL = -math.log(0.01)


def distribution_at(
    optimum: Optimum,
    params: Mapping[str, float] | None,
    model: Model | None,
    data: Data | None,
    inherited: tuple[str, ...],
) -> Distribution:
    fitted, source = optimum.problem, optimum.search.evaluator
    changes = named_values("params", {} if params is None else params)
    estimated = TiltedDensity(fitted, optimum.result.values, optimum.own, source.threads)
    if data is not None:
        estimated = replace(estimated, problem=fitted.restated(fitted.model, Frame(data)))
    problem, values, rule, held = estimated.problem, estimated.values, source.rule, set(changes)
    if model is not None:
        problem = problem.restated(
            _inheriting(check.instance("model", model, Model, "a Model"), estimated), problem.frame
        )
        values, held = problem.parameters.values, held | set(model.fixed)
        rule = default_rule(problem.conditions, None if optimum.automatic else rule)
    values, base = problem.point(changes, values, optimum.own)
    law, changed = (
        TiltedDensity(problem, values, base.values[fitted.base.chart.own], source.threads),
        bool(changes or model),
    )
    occasion = "the counterfactual" if changed else "the estimate"
    evaluator, result, trouble = _settle(Evaluator(problem, rule, source.threads), law, optimum.automatic, occasion)
    assert result.tilts is not None
    if changed and (far := result.tilts.kl > _FAR_KL).any():
        rows, most = check.listing(problem.sample.index[far]), result.tilts.kl.max()
        trouble.append(
            IntegrationWarning(
                f"The counterfactual rests on under 1% of the base's draws at {rows}, with a KL divergence of up "
                f"to {most:.3g}. The data say little of that tail."
            )
        )
    if model is not None and (ignored := _overridden(model, estimated, held)):
        trouble.append(
            TiltcoreWarning(
                f"The value of {check.quoted(ignored)} in the new model is only a start value, and the estimate is "
                "used instead. To impose it, pass it in params, or fix it in the model."
            )
        )
    cov, warnings = joint_covariance(optimum, problem, held), (*inherited, *announce(trouble))
    return Distribution(law, evaluator, result, cov, estimated if changed else None, warnings)


def _settle(
    evaluator: Evaluator, law: TiltedDensity, automatic: bool, occasion: str
) -> tuple[Evaluator, Evaluation, list[TiltcoreWarning]]:
    """The audited tilts of every row."""
    result = evaluator.require(evaluator.evaluate(law.values, law.base), occasion)
    if automatic:
        evaluator, error = audit.refine(evaluator, result)
        result = evaluator.require(evaluator.evaluate(law.values, law.base), occasion)
    else:
        error = audit.integration_error(evaluator, result)
    if math.isinf(error.size):
        raise InfeasibleError(
            f"No tilt reaches {occasion}: only a sliver of mass far in the base's tail meets the conditions. "
            "Try a smaller change, or a base that fits it better."
        )
    trouble: list[TiltcoreWarning] = [] if error.tolerable else [audit.integration_warning(evaluator, error, occasion)]
    return evaluator, result, [*trouble, *audit.few_draws(evaluator, result)]


def _inheriting(model: Model, estimated: TiltedDensity) -> Model:
    """The model with the estimates in place of its start values, and any parameters that the base needs."""
    wanted = {*model.params, *estimated.problem.base.shared} - set(model.fixed)
    estimates = zip(estimated.problem.parameters.names, estimated.values.tolist(), strict=True)
    values = {**model.params, **{name: value for name, value in estimates if name in wanted}}
    return restarted(model, values, default_given=estimated.problem.model.given)


def _overridden(model: Model, estimated: TiltedDensity, held: set[str]) -> list[str]:
    """The parameters whose values in the model look meant: neither the old start values nor the estimates."""
    parameters = estimated.problem.parameters
    known = zip(parameters.names, parameters.values, estimated.values, strict=True)
    return [name for name, *old in known if name not in held and model.params.get(name, old[0]) not in old]


def joint_covariance(optimum: Optimum, problem: ConditionalProblem, held: set[str]) -> Floats:
    """Of the problem's values, then the base's own. Only those that keep their estimates have any."""
    own = optimum.problem.base.names
    estimated, names = (*optimum.problem.parameters.free_names, *own), (*problem.parameters.names, *own)
    here = [k for k, name in enumerate(names) if name in estimated and name not in held]
    there, cov = [estimated.index(names[k]) for k in here], np.zeros((len(names), len(names)))
    cov[np.ix_(here, here)] = optimum.covariance[np.ix_(there, there)]
    return cov
