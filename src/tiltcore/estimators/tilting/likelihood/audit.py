"""Checking an integration rule against a finer one."""

import math
from typing import NamedTuple

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IntegrationWarning
from tiltcore.estimators.tilting.likelihood.evaluator import Evaluation, Evaluator
from tiltcore.numerics.cubature import MAX_LEVEL, Cubature
from tiltcore.numerics.integration import MAX_ORDER, MonteCarlo, Quadrature, Sobol
from tiltcore.numerics.whitening import whitener

# A log-likelihood this far out shifts a likelihood-ratio statistic in its second decimal.
TOLERABLE = 0.01
# Changes in the scores and in the estimate count a fifth as much, so 5%, or 0.05 standard errors, is tolerable.
_SCORE_WEIGHT = 0.2
# In standard errors.
_SHIFT_AIM = 0.01
_LOST = 2.0
# Product rules are cheap enough to get the level of the log-likelihood right too.
_QUADRATURE_AIM = 1e-7
# Quadrature converges more slowly along a shock that passes through a quantile function.
_QUANTILE_AIM = 1e-4
FEW_DRAWS = 20
_EDGE_SHARE = 1e-5
_MAX_AUTOMATIC_NODES = 1 << 16
# The most residuals that one evaluation on a refined adapted rule may compute.
_MAX_ADAPTED_VALUES = 1 << 26


class Error(NamedTuple):
    """How far a finer rule moves the log-likelihood, the scores relative to their size, and the estimate.

    The scores matter since near the base, every rule gives the same likelihood, but not the same standard errors.
    `shift` is in standard errors. Where it is known, the level of the log-likelihood does not count.
    """

    loglike: float
    scores: float = 0.0
    shift: float | None = None

    @property
    def size(self) -> float:
        if self.shift is None:
            return max(self.loglike, _SCORE_WEIGHT * self.scores)
        return _SCORE_WEIGHT * max(self.shift, self.scores)

    @property
    def tolerable(self) -> bool:
        return self.size <= TOLERABLE

    @property
    def is_lost(self) -> bool:
        """Whether the tilt has gone so far into the tail that the likelihood says nothing."""
        return math.isinf(self.loglike) or (self.shift or 0.0) > _LOST

    @property
    def small(self) -> bool:
        """Whether a finer rule is not worth its cost."""
        return self.tolerable and (self.shift or 0.0) <= _SHIFT_AIM


def integration_error(evaluator: Evaluator, result: Evaluation) -> Error:
    """The error of that result, which is infinite if a finer rule finds no tilt that holds."""
    if evaluator.is_closed_form:
        return Error(0.0)
    if evaluator.interpolation is not None:
        evaluator = evaluator.exact()
        if not (result := _repeat(evaluator, result)).valid:
            return Error(math.inf)
    return _compare(evaluator, _repeat(evaluator.finer(), result), result)


def refine(evaluator: Evaluator, result: Evaluation) -> tuple[Evaluator, Error]:
    """A rule that is accurate at that point, or failing that the best one found, and its error."""
    if evaluator.is_closed_form:
        return evaluator, Error(0.0)
    if evaluator.interpolation is not None:
        exact = evaluator.exact()
        best, error = refine(exact, _repeat(exact, result))
        return evaluator if best is exact else evaluator.with_rule(best.rule), error
    best, error = _climb(evaluator, result)
    if error.tolerable or math.isinf(error.size) or not isinstance(best.rule, Quadrature):
        return best, error
    # Quadrature does not settle on a kink, a jump or a sharp bend.
    sobol = evaluator.with_rule(evaluator.problem.conditions.rule(smooth=False))
    start = _repeat(sobol, result)
    other, other_error = _climb(sobol, start) if start.valid else (best, error)
    return (other, other_error) if other_error.size < error.size else (best, error)


def _climb(evaluator: Evaluator, result: Evaluation) -> tuple[Evaluator, Error]:
    """Go to finer rules until one agrees with the next."""
    rungs: list[tuple[Evaluator, Error]] = []
    while True:
        finer = evaluator.finer()
        repeated = _repeat(finer, result)
        error = _compare(evaluator, repeated, result)
        if _meets_aim(evaluator, error):
            return evaluator, error
        if rungs and _is_plateau(rungs[-1][1], error):
            return rungs[-1]
        rungs.append((evaluator, error))
        sizes = [error.size for _, error in rungs]
        # A wide tilt comes off the edge as the rule grows, and one that does not exist stays there.
        hopeless = sizes[-3:] == [math.inf] * 3 or (isinstance(finer.rule, Cubature) and _diverges(sizes))
        if not repeated.valid or not _affordable(finer) or hopeless:
            # Two rules may agree by luck, so every later disagreement counts against the best.
            best = sizes.index(min(sizes))
            return rungs[best][0], max((error for _, error in rungs[best:]), key=lambda error: error.size)
        evaluator = finer
        result = repeated


def _meets_aim(evaluator: Evaluator, error: Error) -> bool:
    """Whether the rule needs no refinement. The cheaper that is, the higher the aim."""
    if evaluator.has_many_directions:
        # The next rules are Sobol points, which take thousands of nodes to do as well.
        return error.tolerable
    if not isinstance(evaluator.rule, Quadrature | Cubature):
        return error.small
    if isinstance(evaluator.rule, Cubature) and error.shift is not None:
        return error.small and error.loglike <= TOLERABLE
    family = evaluator.problem.base.family
    aim = _QUANTILE_AIM if family.extra_shocks or family.simulated else _QUADRATURE_AIM
    return max(error.loglike, _SCORE_WEIGHT * error.scores) <= aim


def _is_plateau(coarser: Error, finer: Error) -> bool:
    """Whether the coarser rule was accurate, and the finer one only reaches a tail that is too far to matter."""
    return coarser.small and coarser.loglike <= TOLERABLE / 10 and finer.loglike > coarser.loglike


def _diverges(sizes: list[float]) -> bool:
    """Whether the last refinement of an adapted rule, which should cut its error many times over, left it large.

    While the error is tolerable the climb goes on, since a tail that is still too far to matter may come to.
    """
    return len(sizes) > 1 and sizes[-1] > max(sizes[-2] / 2, TOLERABLE)


def _affordable(evaluator: Evaluator) -> bool:
    nodes = evaluator.projector.node_count
    rule = evaluator.rule
    if isinstance(rule, Cubature):
        # The rule that would audit it has up to four times as many.
        return rule.level < MAX_LEVEL and 4 * evaluator.cost <= _MAX_ADAPTED_VALUES
    return nodes <= _MAX_AUTOMATIC_NODES and getattr(rule, "order", 0) <= MAX_ORDER


def integration_warning(evaluator: Evaluator, error: Error, where: str) -> IntegrationWarning:
    """The warning for an error that is not tolerable, with what to try. `where` names the parameter values."""
    family = evaluator.problem.base.family
    lighter_tails = []
    if family.random_scale:
        lighter_tails.append("a smaller max_scale")
    if family.positive:
        lighter_tails.append(f"{check.listing(family.positive, 3)} in levels instead of logs")
    if math.isinf(error.size):
        remedies = ", ".join([*lighter_tails, "other values"])
        return IntegrationWarning(
            f"At {where}, the tilt rests on the far tail of the base, at the edge of the nodes, and may not exist. "
            f"The likelihood there means nothing. Try {remedies}, or a base that fits the conditions better."
        )
    moves = [f"the log-likelihood by {error.loglike:.3g}"]
    if _SCORE_WEIGHT * error.scores > TOLERABLE:
        moves.append(f"the scores by {error.scores:.0%}")
    if _SCORE_WEIGHT * (error.shift or 0.0) > TOLERABLE:
        moves.append(f"the estimate by {error.shift:.2g} standard errors")
    rule = str(evaluator.rule)
    remedy = "Use more nodes, or Sobol points if the residuals have kinks."
    if isinstance(evaluator.rule, Cubature):
        rule = "Adapted cubature"
        remedies = " or ".join([*lighter_tails, "a base that fits the conditions better"])
        remedy = f"The tilt leans on the tails of the base. Try {remedies}."
    return IntegrationWarning(f"{rule} is not accurate at {where}: a finer rule moves {' and '.join(moves)}. {remedy}")


def few_draws(evaluator: Evaluator, result: Evaluation) -> list[IntegrationWarning]:
    """A warning if some tilt rests on few random draws, or on the last outcome of a support that was cut off."""
    assert result.tilts is not None
    if evaluator.problem.base.family.last_branches:
        tilts = _repeat(evaluator.exact(), result).tilts
        if tilts is not None and tilts.edge_share is not None and (share := tilts.edge_share.max()) > _EDGE_SHARE:
            return [
                IntegrationWarning(
                    f"The tilt puts {share:.2g} of its weight on the last outcomes that are summed, so its tail is "
                    "cut short and the figures are not accurate. Use a base that is nearer to it."
                )
            ]
    few = result.tilts.ess < FEW_DRAWS
    if not isinstance(evaluator.rule, Sobol | MonteCarlo) or not few.any():
        return []
    rows = check.listing(evaluator.problem.sample.index[few])
    return [IntegrationWarning(f"The tilt rests on fewer than {FEW_DRAWS} draws at {rows}. Use more draws.")]


def _repeat(evaluator: Evaluator, result: Evaluation) -> Evaluation:
    """The same point on that evaluator's rule."""
    # Adapted nodes would be placed in the same way again, and the multipliers are a good start.
    held = None
    if isinstance(evaluator.rule, Cubature) and result.tilts is not None and result.tilts.layout.adaptation:
        held = result.tilts.layout
    return evaluator.evaluate(result.values, result.base, result.kl_share, held, audited=True, base_scores=False)


def _compare(evaluator: Evaluator, repeated: Evaluation, result: Evaluation) -> Error:
    """The error of `result`, which is from that evaluator, judged by the same point `repeated` on a finer rule."""
    # On a tilt that does not exist, finer rules agree ever better, on the likelihood of the base itself.
    if not repeated.valid or repeated.rests_on_edge:
        return Error(math.inf)
    change = abs(repeated.loglike - result.loglike)
    if result.kl_share is None or not len(evaluator.problem.parameters.free):
        if evaluator.has_many_directions:
            # With many equations the tilt is large, so the yardstick is the standard error of its own log-likelihood.
            assert result.by_row is not None
            log_ratios = result.by_row - result.base.state.logpdf
            return Error(change, shift=change / max(math.sqrt(len(log_ratios)) * log_ratios.std(), 1.0))
        return Error(change)
    coarse = result.structural_scores()
    fine = repeated.structural_scores()
    changes = np.linalg.norm(fine - coarse, axis=0) / np.maximum(np.linalg.norm(fine, axis=0), 1e-300)
    # Under the sandwich, the Hessian cancels from the move of the estimate over its standard error.
    axes = whitener(fine.T @ fine, np.ones(fine.shape[1]), floor=1e-10)
    shift = np.linalg.norm((fine - coarse).sum(axis=0) @ axes)
    return Error(change, float(changes.max()), float(shift))
