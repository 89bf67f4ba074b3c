"""Estimating the set of parameters that moment inequalities allow."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tiltcore import _checks as check
from tiltcore._errors import IdentificationWarning, InputError, SamplingWarning, TiltcoreWarning
from tiltcore._types import Floats, Indices, Seed
from tiltcore.data.frame import Data
from tiltcore.data.sample import Missing
from tiltcore.estimators.inequalities import testing
from tiltcore.estimators.inequalities.conditions import Conditions, InstrumentChoice, Surveys, Wedges
from tiltcore.estimators.inequalities.frictions import Frictions
from tiltcore.estimators.inequalities.result import IdentifiedSet
from tiltcore.language.model import Model
from tiltcore.markov_chains.mcmc import mcmc
from tiltcore.markov_chains.targets import Target
from tiltcore.numerics.grids import Grid
from tiltcore.resampling.schemes import Plan
from tiltcore.results.fit import announce
from tiltcore.runtime.archive import Location
from tiltcore.runtime.executors import Executor, run_batches
from tiltcore.runtime.progress import progress
from tiltcore.runtime.streams import fixed_seed
from tiltcore.runtime.threads import serial_blas

_TESTED_POINTS, _MIN_DRAWS_INSIDE = 50, 200


@serial_blas
def identified_set(
    model: Model | Frictions,
    data: Data,
    grid: Mapping[str, ArrayLike] | None = None,
    *,
    instruments: InstrumentChoice = (),
    constant: bool = True,
    survey: Surveys = None,
    wedges: Wedges = None,
    smooth: float | None = None,
    cutoff: float | None = None,
    alpha: float | None = 0.05,
    scheme: testing.RowScheme | None = None,
    block: float | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    chains: int | None = None,
    missing: Missing = "raise",
    rng: Seed = None,
    executor: Executor = None,
    checkpoint: Location | None = None,
) -> IdentifiedSet:
    """The parameters at which the conditions hold, or nearly as well as anywhere. `inequality_set` adds confidence.

    The criterion is n times the sum of the squared violations of the mean moments, each over its standard deviation.

    Parameters
    ----------
    model, data
        A `Model` with equalities and inequalities, or `Frictions`; and a table.
    grid
        The values to try for every free parameter. Without it, chains explore exp(-criterion / 2) between the
        model's bounds, which must be finite.
    instruments, constant
        As for `gmm`, but those of an inequality must never be negative. A dict gives each condition its own, by its
        text or position, with "survey" for the survey's; the others are then unconditional.
    survey
        A `Survey`, or a list of them.
    wedges
        Expressions whose means measure the frictions, as a list or a dict by label. By default each condition's left
        side less its right.
    smooth
        Replace the inequalities by a smooth maximum of their violations, with weights exp(smooth × violation). This
        widens the set, and less so for a larger value.
    cutoff
        The set holds the points whose criterion is within this of the least; by default log(log(n)).
    alpha
        The set is empty if `inequality_test` rejects all the best points at this level. None keeps them anyway.
    scheme, block
        For that test and for `wald_test`. By default "stationary" if the rows have dates, leads or lags, or if
        `block` is given; and otherwise "iid".
    draws, warmup, chains, checkpoint
        As for `mcmc`.
    missing, rng, executor
        As for `bootstrap`.
    """
    conditions = Conditions(model, data, instruments, constant, survey, missing, scheme, block, wedges)
    criterion, parameters = _Criterion(conditions, smooth), conditions.parameters
    cutoff = math.log(math.log(conditions.n)) if cutoff is None else check.finite_number("cutoff", cutoff, 0)
    if alpha is not None:
        testing.resolved_rank(alpha, testing.REPS)
    sampling = {"draws": draws, "warmup": warmup, "chains": chains, "checkpoint": checkpoint}
    sampling = {name: value for name, value in sampling.items() if value is not None}
    if grid is None:
        found = _by_chains(criterion, rng, executor, sampling)
    elif sampling:
        raise InputError(f"{check.quoted(sampling)} has no effect with a grid.")
    else:
        found = _on_grid(criterion, Grid.read(grid, parameters, whole=True), executor)

    order = np.argsort(found.values, kind="stable")[: np.count_nonzero(np.isfinite(found.values))]
    least, best = float(found.values[order[0]]), found.points[order[:_TESTED_POINTS]]
    plan = conditions.plan(series := _both_sides(conditions, best[0]))
    pvalue = _best_pvalue(conditions, best, plan, fixed_seed(rng))
    doubts = [] if plan.block else testing.dependence_doubts(series)
    rejected = alpha is not None and pvalue <= alpha
    inside = np.flatnonzero((found.values <= least + cutoff) & (not rejected))
    points = found.points[inside]
    means = [conditions.wedges(conditions.rows_at(x, "the set")).mean(axis=1) for x in points]
    facts = (
        *conditions.describe(),
        ("Search", f"{found.description}; {len(inside):,} in the set"),
        ("Criterion", f"at most {least:.4f} + {cutoff:.4f}{f', smooth maximum at {smooth:g}' if smooth else ''}"),
        ("Test of the model", f"p = {pvalue:.3f}{', REJECTED' * rejected}; {plan.describe()}"),
    )
    return IdentifiedSet(
        _names=parameters.free_names,
        _all_values=dict(conditions.model.params),
        _points=points,
        _criteria=found.values[inside],
        _wedge_labels=conditions.wedge_labels,
        _wedges=np.array(means).reshape(len(points), len(conditions.wedge_labels)),
        _surveyed=bool(conditions.surveys),
        _facts=facts,
        _conditions=conditions,
        nobs=conditions.n,
        pvalue=pvalue,
        warnings=(*found.warnings, *announce([*_doubts(conditions, found, points, pvalue), *doubts])),
    )


class _Criterion(Target):
    description, is_likelihood, has_gradient = "criterion of moment inequalities", False, False

    def __init__(self, conditions: Conditions, smooth: float | None) -> None:
        if smooth is not None and (check.finite_number("smooth", smooth) <= 0 or not conditions.inequality.any()):
            raise InputError("smooth must be positive, and applies only to a model with inequalities.")
        self.conditions, self._sharpness = conditions, smooth and smooth / math.sqrt(conditions.n)
        self.over(conditions.parameters, conditions.parameters.start)

    def __call__(self, x: Floats) -> float:
        """Infinite where the conditions have no value."""
        if (rows := self.conditions.rows(x)) is None:
            return math.inf
        ratios, signed = self.conditions.ratios(rows), self.conditions.inequality
        misses, violations = ratios[~signed], -ratios[signed]
        if self._sharpness:
            weights = np.exp(self._sharpness * (violations - violations.max()))
            violations = np.array([weights @ violations / weights.sum()])
        value = float(misses @ misses + np.square(np.maximum(violations, 0)).sum())
        return math.inf if math.isnan(value) else value

    def value(self, x: Floats) -> float:
        return -self(x) / 2

    def explain(self, x: Floats) -> None:
        self.conditions.rows_at(x, "the start values")


@dataclass(frozen=True, eq=False)
class _Search:
    points: Floats
    values: Floats
    description: str
    grid: Grid | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Sampled:
    """What `mcmc` takes; it would treat the criterion itself as a user's function."""

    target: Target

    def _as_target(self, mentioned: Sequence[str]) -> Target:
        return self.target


def _by_chains(criterion: _Criterion, rng: Seed, executor: Executor, options: dict[str, Any]) -> _Search:
    if (unbounded := ~np.isfinite(criterion.upper - criterion.lower)).any():
        names = check.quoted(np.array(criterion.names)[unbounded])
        raise InputError(f"A set can reach any distance, so {names} needs finite bounds. Give some, or a grid.")
    posterior = mcmc(_Sampled(criterion), rng=rng, executor=executor, **options)
    draws = posterior.draws.to_numpy()
    points, first = np.unique(draws, axis=0, return_index=True)
    values = np.abs(2 * posterior.log_density.to_numpy()[first])
    description = f"{len(points):,} distinct points among {len(draws):,} draws"
    return _Search(points, values, description, warnings=posterior.warnings)


def _on_grid(criterion: _Criterion, grid: Grid, executor: Executor) -> _Search:
    numbers, values = np.arange(grid.size), np.empty(grid.size)
    with progress(grid.size, "grid") as advance:
        for batch, part in run_batches(functools.partial(_evaluate, criterion, grid), numbers, executor):
            values[batch] = part
            advance(len(batch))
    if np.isinf(values).all():
        criterion.conditions.rows_at(grid.points(numbers[:1])[0], "the grid")
        raise InputError("The moments are too large to square at every point. Rescale them.")
    return _Search(grid.points(numbers), values, f"a grid of {grid.size:,} points", grid)


def _evaluate(criterion: _Criterion, grid: Grid, numbers: Indices) -> list[float]:
    return [criterion(x) for x in grid.points(numbers)]


def _both_sides(conditions: Conditions, x: Floats) -> Any:
    return testing.both_sides(conditions.moments(conditions.rows_at(x, "the set")), conditions.inequality)


def _best_pvalue(conditions: Conditions, points: Floats, plan: Plan, seed: int) -> float:
    best = 0.0
    for x in points:
        if (
            best := max(best, testing.selection_test(_both_sides(conditions, x), plan, testing.REPS, seed).pvalue)
        ) == 1:
            break
    return best


def _doubts(conditions: Conditions, found: _Search, inside: Floats, pvalue: float) -> list[TiltcoreWarning]:
    parameters = conditions.parameters
    if not len(inside):
        search = "the grid is too coarse or narrow" if found.grid else "the chains missed a better region"
        return [
            IdentificationWarning(
                f"The set is empty: the data reject the model (p = {pvalue:.3f}), unless {search}. alpha=None keeps "
                "the points that fit best."
            )
        ]
    if found.grid is None:
        message = f"Only {len(inside)} draws are in the set, so its bounds are too narrow. Raise draws, or cutoff."
        return [SamplingWarning(message)] * (len(inside) < _MIN_DRAWS_INSIDE)
    cut = [
        name
        for name, axis, own, lower, upper in zip(
            parameters.free_names, found.grid.axes, inside.T, parameters.lower, parameters.upper, strict=True
        )
        if len(axis) > 1 and (own.min() == axis[0] > lower or own.max() == axis[-1] < upper)
    ]
    message = f"The set reaches the edge of the grid in {check.quoted(cut)}, and may go on. Widen it, or set bounds."
    return [SamplingWarning(message)] * bool(cut)
