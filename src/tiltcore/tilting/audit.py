"""Checking an integration rule against a finer one."""

import math

from tiltcore._errors import IntegrationWarning
from tiltcore.numerics.integration import MAX_ORDER, Quadrature
from tiltcore.tilting.evaluator import Evaluation, Evaluator

# A log-likelihood this far out shifts a likelihood-ratio statistic in its second decimal.
TOLERABLE_ERROR = 0.01
_QUADRATURE_AIM = 1e-7
_MAX_AUTOMATIC_NODES = 1 << 16
_MAX_EDGE_SHARE = 0.5


def integration_error(evaluator: Evaluator, result: Evaluation) -> float:
    """How far the log-likelihood moves under the finer rule; infinite if it finds no tilt that holds."""
    return _difference(evaluator.finer().evaluate(result.values, result.base, audited=True), result)


def refine(evaluator: Evaluator, result: Evaluation) -> tuple[Evaluator, float]:
    """The first rule, from this one on, that is accurate at that point, and its error.

    Failing that, the one with the least error. Where the integral diverges, finer rules are worse.
    """
    aim = _QUADRATURE_AIM if isinstance(evaluator.rule, Quadrature) else TOLERABLE_ERROR
    best, errors = evaluator, []
    while True:
        finer = evaluator.finer()
        check = finer.evaluate(result.values, result.base, audited=True)
        errors.append(_difference(check, result))
        if errors[-1] < min(errors[:-1], default=math.inf):
            best = evaluator
        affordable = finer.grid.count <= _MAX_AUTOMATIC_NODES and getattr(finer.rule, "order", 0) <= MAX_ORDER
        if errors[-1] <= aim:
            return best, errors[-1]
        # A wide tilt comes off the edge as the rule grows, and one that does not exist stays there.
        if not check.valid or not affordable or errors[-3:] == [math.inf] * 3:
            # Two rules may agree by luck, so every later disagreement counts against the best.
            return best, max(errors[errors.index(min(errors)) :])
        evaluator, result = finer, check


def integration_warning(evaluator: Evaluator, error: float, where: str) -> IntegrationWarning:
    effect = (
        f"moves the log-likelihood by {error:.3g}" if math.isfinite(error) else "finds no tilt away from its own edge"
    )
    return IntegrationWarning(
        f"{evaluator.rule} is not accurate at {where}: a finer rule {effect}. Use more nodes, or Sobol points if "
        "the residuals have kinks. If the error stays, the tilt rests on the far tail of the base and may not exist."
    )


def _difference(check: Evaluation, result: Evaluation) -> float:
    # Where E exp(mu'm) is infinite, a sliver of mass on the outermost node meets the conditions. Finer
    # rules then agree ever better, on the likelihood of the base itself.
    if not check.valid or check.tilts is None or check.tilts.edge_share is None:
        return math.inf
    return abs(check.loglike - result.loglike) if check.tilts.edge_share.max() < _MAX_EDGE_SHARE else math.inf
