"""The searches of one-step, two-step, iterated and continuously updated GMM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiltcore._errors import InfeasibleError, InputError
from tiltcore._types import Floats
from tiltcore.estimators.moments.criteria import FixedWeight, UpdatedWeight
from tiltcore.estimators.moments.system import Moments, MomentSystem
from tiltcore.estimators.moments.weights import FirstWeight
from tiltcore.inference.long_run import LongRun
from tiltcore.numerics.minima import Descent, lowest, search_from
from tiltcore.numerics.optimize import Minimum, newton_step, take_step
from tiltcore.numerics.rank import dependent_columns, inverse_root
from tiltcore.numerics.whitening import whitener
from tiltcore.runtime.executors import Executor

_MAX_ROUNDS = 1000
# After this many rounds, a covariance for overlapping periods that falls back on its kernel stays with it.
_FREE_ROUNDS = 20
# The squared move, in standard errors, at which iterating on the weights stops.
_SETTLED = 1e-16


@dataclass(frozen=True, eq=False)
class Solution:
    best: Minimum
    ends: Sequence[Minimum | None]  # of every search in the last step
    moments: Moments  # at the estimate
    root: Floats  # of the weight in the last criterion
    weighting: LongRun | None  # behind that weight, if it is an efficient one
    first: Moments  # at the first-step estimate
    first_root: Floats
    scale: float = 1.0  # the criterion is this times the objective


def solve(
    system: MomentSystem, method: str, weight: FirstWeight, starts: Sequence[Floats], executor: Executor = None
) -> Solution:
    """The lowest minimum reached from `starts`, of which the first must be admissible."""
    first_root = weight.root(system)
    ends, scale = _first_step(system, first_root, starts, executor)
    best = _lowest(ends)
    first = system.at_start(best.x)
    _require_noise_and_root(first, best)
    if method == "one_step":
        return Solution(best, ends, first, first_root, None, first, first_root, 2 * scale)

    weighting = system.tuned(first)
    root = system.efficient_root(first, weighting)
    if method == "cue":
        criterion = UpdatedWeight(system, weighting)
        if criterion(starts[0]) is None:
            if not weighting.truncated:
                raise system.singular_error(system.at_start(starts[0]))
            # Equal weights on the lags are known to give a positive covariance only near the first step.
            starts = [first.x, *starts[1:]]
        # The search from the first step only scouts for other minima, unless several starts were asked for
        # or the one given led nowhere.
        ends = search_from(Descent(criterion, system.parameters), [*starts, first.x], executor)
        ends = [end if _regular(end) else None for end in ends] if any(map(_regular, ends)) else ends
        last = ends[0] if len(starts) == 1 and ends[0] is not None and ends[0].converged else _lowest(ends)
    else:
        search = _Iteration(system) if method == "iterated" else Descent(FixedWeight(system, root), system.parameters)
        ends = search_from(search, [first.x, *(starts if len(starts) > 1 else ())], executor)
        last = _lowest(ends)
    if best.failure and (method == "two_step" or not last.converged):
        last = replace(last, failure=last.failure or f"in the first step, {best.failure}")
    moments = system.at_start(last.x)
    if method != "two_step":
        weighting = weighting if method == "cue" else system.tuned(moments)
        root = system.efficient_root(moments, weighting)
    return Solution(last, ends, moments, root, weighting, first, first_root, 2.0)


def _regular(end: Minimum | None) -> bool:
    """False for a search that ran off to where the criterion is flat."""
    return end is not None and end.converged and inverse_root(end.point.metric) is not None


def _require_noise_and_root(moments: Moments, found: Minimum) -> None:
    system, sizes = moments.system, np.linalg.norm(moments.residuals, axis=2)
    point = system.parameters.describe(moments.x)
    if (exact := sizes[0] < 1e-11 * (np.abs(moments.x) @ sizes[1:])).any():
        raise InputError(
            f"At {point}, equation {system.residuals.descriptions[int(exact.argmax())]} holds exactly in every row, "
            "so there is no sampling error to estimate. Is it an identity of the data?"
        )
    if system.q > system.k or found.at_bound.any():
        return
    if (
        system.n * np.square(moments.mean)
        > 1e-6 * np.mean(np.square(moments.series), axis=1) + 1e-20 * sizes[0].min() ** 2
    ).any():
        # A flat direction is the better explanation, if it holds at the start values too.
        if dependent_columns(system.at_start(system.parameters.start).jacobian, system.parameters.free_names, 1e-12):
            return
        raise InfeasibleError(
            "There are as many moments as parameters, but no values were found that solve them; the nearest are "
            f"{point}. The model cannot match these data, or needs other start values."
        )


def _lowest(ends: Sequence[Minimum | None]) -> Minimum:
    best = lowest(ends)
    assert best is not None
    return best


def _first_step(
    system: MomentSystem, root: Floats, starts: Sequence[Floats], executor: Executor
) -> tuple[list[Minimum | None], float]:
    """An arbitrary weight has arbitrary units, so the criterion is scaled until they are standard errors."""
    scale = _criterion_scale(system.at_start(starts[0]), root)
    for _ in range(4):
        descent = Descent(FixedWeight(system, root / np.sqrt(scale)), system.parameters)
        ends = search_from(descent, starts, executor)
        closer = _criterion_scale(system.at_start(_lowest(ends).x), root)
        # A scale from poor start values can be far too lenient. An exact fit has none at all.
        if not 1e-25 * scale < closer < 0.01 * scale:
            break
        scale, starts = closer, [start if end is None else end.x for start, end in zip(starts, ends, strict=True)]
    return ends, scale


def _criterion_scale(moments: Moments, root: Floats) -> float:
    """The variance of the weighted moments along the direction that the data pin down best."""
    slopes = root @ moments.jacobian
    axes = whitener(slopes.T @ slopes, moments.x)
    scores = ((slopes @ axes).T @ root) @ moments.series
    variances = np.einsum("kn,kn->k", scores, scores) / moments.system.n
    usable = variances[variances > 1e-12 * variances.max()]
    return float(usable.min()) if len(usable) else 1.0


@dataclass(frozen=True, eq=False)
class _Iteration:
    """Update the weights and minimise, until the estimate stops moving."""

    system: MomentSystem

    def __call__(self, x: Floats) -> Minimum | None:
        system, moments = self.system, self.system.at(x)
        bounds = (system.parameters.lower, system.parameters.upper)
        previous, hasty, failure = np.inf, True, None
        if moments is None:
            return None
        long_run = system.long_run
        for rounds in range(_MAX_ROUNDS):
            weighting = long_run.tuned(moments.series, system.restate)
            if rounds >= _FREE_ROUNDS and weighting.overlap and not weighting.truncated:
                # Switching between equal and declining weights on the lags could go on for ever.
                long_run = replace(long_run, overlap=0)
            criterion = FixedWeight(system, system.efficient_root(moments, weighting))
            point = criterion.point(moments)
            step = newton_step(whitener(point.metric, x), point.gradient, x, bounds)
            distance = float(-point.gradient @ step)
            if distance < _SETTLED or 1e-11 > distance > previous:
                return Minimum(x, point, rounds, None, (x <= bounds[0]) | (x >= bounds[1]))
            # Near the limit one Gauss-Newton step for each weight has the same fixed point, and costs far less.
            hasty = hasty and not previous < min(distance, 1.0)
            ahead = system.at(take_step(x, step, bounds)) if hasty and distance < 1 else None
            if ahead is None:
                found = Descent(criterion, system.parameters)(x)
                assert found is not None
                if not found.iterations:
                    return replace(found, iterations=rounds)
                ahead, failure = found.point.detail, found.failure
            if failure:
                break
            x, moments, previous = ahead.x, ahead, distance
        failure = failure or f"the weights were still changing after {_MAX_ROUNDS} rounds"
        return Minimum(x, point, rounds, failure, (x <= bounds[0]) | (x >= bounds[1]))
