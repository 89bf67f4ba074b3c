"""Checking an integration rule against a finer one."""

import math
from typing import NamedTuple

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IntegrationWarning
from tiltcore.numerics.integration import MAX_ORDER, MonteCarlo, Quadrature, Sobol
from tiltcore.tilting.evaluator import Evaluation, Evaluator

# A log-likelihood this far out shifts a likelihood-ratio statistic in its second decimal.
_TOLERABLE = 0.01
# A change in the scores counts a fifth as much, so 5% is tolerable.
_SCORE_WEIGHT = 0.2
_QUADRATURE_AIM = 1e-7
# Quadrature converges more slowly along a shock that passes through a quantile function, and is costly on paths.
_QUANTILE_AIM = 1e-4
FEW_DRAWS, _EDGE_SHARE = 20, 1e-5
_MAX_AUTOMATIC_NODES = 1 << 16


class Error(NamedTuple):
    """How far a finer rule moves the log-likelihood, and the scores relative to their size.

    Both matter: near the base, every rule gives the same likelihood, but not the same standard errors.
    """

    loglike: float
    scores: float = 0.0

    @property
    def size(self) -> float:
        return max(self.loglike, _SCORE_WEIGHT * self.scores)

    @property
    def tolerable(self) -> bool:
        return self.size <= _TOLERABLE


def integration_error(evaluator: Evaluator, result: Evaluation) -> Error:
    """Infinite if the finer rule finds no tilt that holds."""
    if evaluator.interpolation is not None:
        evaluator = evaluator.exact()
        if not (result := _repeat(evaluator, result)).valid:
            return Error(math.inf)
    return _compare(_repeat(evaluator.finer(), result), result)


def refine(evaluator: Evaluator, result: Evaluation) -> tuple[Evaluator, Error]:
    """A rule that is accurate at that point, or failing that the best one found, and its error."""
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
    family = evaluator.problem.base.family
    aim = _QUANTILE_AIM if family.extra_shocks or family.simulated else _QUADRATURE_AIM
    aim = aim if isinstance(evaluator.rule, Quadrature) else _TOLERABLE
    rungs: list[tuple[Evaluator, Error]] = []
    while True:
        finer = evaluator.finer()
        repeated = _repeat(finer, result)
        rungs.append((evaluator, _compare(repeated, result)))
        sizes = [error.size for _, error in rungs]
        if sizes[-1] <= aim:
            return rungs[-1]
        affordable = finer.grid.count <= _MAX_AUTOMATIC_NODES and getattr(finer.rule, "order", 0) <= MAX_ORDER
        # A wide tilt comes off the edge as the rule grows, and one that does not exist stays there.
        if not repeated.valid or not affordable or sizes[-3:] == [math.inf] * 3:
            # Two rules may agree by luck, so every later disagreement counts against the best.
            best = sizes.index(min(sizes))
            return rungs[best][0], max((error for _, error in rungs[best:]), key=lambda error: error.size)
        evaluator, result = finer, repeated


def integration_warning(evaluator: Evaluator, error: Error, where: str) -> IntegrationWarning:
    if math.isinf(error.size):
        remedy = "a smaller max_scale" if evaluator.problem.base.family.random_scale else "other values"
        return IntegrationWarning(
            f"At {where}, the tilt rests on the far tail of the base, at the edge of the nodes, and may not exist. "
            f"The likelihood there means nothing. Try {remedy}, or a base that fits the conditions better."
        )
    scores = f" and the scores by {error.scores:.0%}" if _SCORE_WEIGHT * error.scores > _TOLERABLE else ""
    return IntegrationWarning(
        f"{evaluator.rule} is not accurate at {where}: a finer rule moves the log-likelihood by {error.loglike:.3g}"
        f"{scores}. Use more nodes, or Sobol points if the residuals have kinks."
    )


def few_draws(evaluator: Evaluator, result: Evaluation) -> list[IntegrationWarning]:
    """Or on the last outcome of a support that was cut off, which no finer rule extends."""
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
    return evaluator.evaluate(result.values, result.base, result.keep, audited=True, base_scores=False)


def _compare(repeated: Evaluation, result: Evaluation) -> Error:
    # On a tilt that does not exist, finer rules agree ever better, on the likelihood of the base itself.
    if not repeated.valid or repeated.rests_on_edge:
        return Error(math.inf)
    if result.keep is None:
        return Error(abs(repeated.loglike - result.loglike))
    coarse, fine = result.structural_scores(), repeated.structural_scores()
    changes = np.linalg.norm(fine - coarse, axis=0) / np.maximum(np.linalg.norm(fine, axis=0), 1e-300)
    return Error(abs(repeated.loglike - result.loglike), float(changes.max(initial=0.0)))
