"""The bootstrap of a fit: choosing the resamples, and estimating again on each."""

from __future__ import annotations

import functools

import numpy as np

from tiltcore._errors import ConvergenceError, InputError, SamplingWarning
from tiltcore._types import Floats, Indices
from tiltcore.estimation.problem import Refit
from tiltcore.inference.hausman import Influence
from tiltcore.resampling.replicates import FunctionTask
from tiltcore.resampling.schemes import Plan, Scheme
from tiltcore.results.estimates import estimates_of


def plan_for(influence: Influence, scheme: Scheme | None, block: float | None) -> Plan:
    """How to resample the rows of a fit. An automatic block length is chosen for its influence functions."""
    sample = influence.sample
    groups = influence.long_run.groups
    if scheme is None:
        scheme = _default_scheme(influence, block)
    if (groups is not None) != (scheme == "cluster"):
        raise InputError('A fit made with cov=Cluster(groups) takes scheme="cluster", and no other fit does.')
    plan = Plan.make(scheme, len(sample), block, groups, lambda: influence.by_row)
    return plan.allowing_for(influence.long_run.model_overlap)


def refitting_task(refit: Refit, plan: Plan, influence: Influence) -> FunctionTask:
    """The work of one replicate, which yields estimates and their standard errors."""
    statistic = functools.partial(_refitted, refit, list(influence.names))
    return FunctionTask(statistic, plan, influence.estimate, studentized=True)


def broken_overlap(plan: Plan, overlap: int) -> list[SamplingWarning]:
    """A warning if the resamples part most rows from the neighbours whose periods they share."""
    if not overlap or (plan.block or 1) >= 2 * (overlap + 1):
        return []
    remedy = "The sample is too short for longer ones." if plan.automatic else "Leave out scheme= and block=."
    message = (
        f"The conditions span {overlap + 1} periods, so neighbouring rows are correlated. Resampling "
        f"({plan.describe()}) needs longer blocks to keep that, and its intervals are likely too narrow. {remedy}"
    )
    return [SamplingWarning(message)]


def _default_scheme(influence: Influence, block: float | None) -> Scheme:
    if influence.long_run.groups is not None:
        return "cluster"
    if influence.sample.in_time or block:
        return "stationary"
    return "iid"


def _refitted(refit: Refit, names: list[str], rows: Indices, runs: Indices) -> tuple[Floats, Floats]:
    """Those estimates and their standard errors in a replicate's fit, which must have converged."""
    fit = refit(rows, runs)
    if not fit.converged:
        raise ConvergenceError("The search did not converge.")
    estimates = estimates_of(fit)
    positions = [estimates.names.index(name) for name in names]
    return estimates.values[positions], np.sqrt(estimates.cov.diagonal()[positions])
