"""Maximum likelihood and the posterior mode."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError, InputError
from tiltcore._types import Floats
from tiltcore.estimators.dsge.canonical import Canonical
from tiltcore.estimators.dsge.observations import Observations
from tiltcore.estimators.dsge.solution import Solution
from tiltcore.estimators.dsge.statespace import StateSpace
from tiltcore.language.model import Parameters
from tiltcore.markov_chains.starting import build_density
from tiltcore.markov_chains.targets import LogPosterior, Target
from tiltcore.numerics.differences import Differences, first_steps, jacobian_in_metric
from tiltcore.numerics.minima import Starts, distinct_minima, lowest, minima_table, read_starts, search_from
from tiltcore.numerics.optimize import Minimum, Point, accept_stall, minimize
from tiltcore.numerics.rank import dependent_columns, inverse_root
from tiltcore.results.comparison import EVIDENCE
from tiltcore.results.estimates import Estimates
from tiltcore.results.fit import Fit, announce, on_bound, search_trouble
from tiltcore.runtime.checkpoints import digest
from tiltcore.runtime.executors import Executor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tiltcore.estimators.dsge.model import DSGE


class Likelihood(Target):
    description = "likelihood of a DSGE model"

    def __init__(self, model: Canonical, parameters: Parameters, data: Observations) -> None:
        self._model, self._parameters, self._data = model, parameters, data.values
        self.over(parameters, parameters.start)
        self._steps, names = first_steps(self.start), check.listing(model.observables, 12)
        code = digest(*data.values.T[np.argsort(model.observables)])[:8]
        self.facts = (
            (
                "Data",
                f"{names}; {len(data.labels):,} periods, from {data.labels[0]} to {data.labels[-1]}; digest {code}",
            ),
        )

    def by_period(self, x: Floats) -> Floats | None:
        result = np.empty(len(self._data))
        return None if self._model.system.loglike(self._parameters.complete(x), self._data, result) else result

    def value(self, x: Floats) -> float:
        return -math.inf if (parts := self.by_period(x)) is None else float(parts.sum())

    def scores(self, x: Floats) -> tuple[float, Floats] | None:
        """The log-likelihood, and each period's derivative, (parameters, periods)."""
        if (parts := self.by_period(x)) is None:
            return None
        # Far from the data the terms are huge, and a step sized by their change would be lost in rounding.
        differences = Differences(
            self.by_period, np.array([self.lower, self.upper]), 1e-4, 1 / max(1.0, float(parts.std()))
        )
        scores = np.array([differences.sized(x, parts, k, step)[0] for k, step in enumerate(self._steps)])
        return (float(parts.sum()), scores) if np.isfinite(scores).all() else None

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        return (-math.inf, x) if (found := self.scores(x)) is None else (found[0], found[1].sum(axis=1))

    def explain(self, x: Floats) -> None:
        values = self._parameters.complete(x)
        if status := self._model.system.loglike(values, self._data, np.empty(len(self._data))):
            raise StateSpace.at(self._model, values).failure(status)

    def _as_target(self, mentioned: Sequence[str]) -> Target:
        return self


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DSGEFit(Fit):
    _saved: ClassVar[tuple[str, ...]] = ("llf", "laplace", "local_minima")
    llf: float
    laplace: float | None
    """Laplace's approximation to the log marginal likelihood, if every free parameter has a prior."""
    _model: DSGE
    _likelihood: Likelihood
    _minima: pd.DataFrame
    _shares: pd.DataFrame | None

    @property
    def local_minima(self) -> pd.DataFrame:
        """Of minus the log-likelihood or log posterior, lowest first, with how many searches reached each."""
        return self._minima.copy()

    def solution(self) -> Solution:
        return Solution(self._model, self._estimates.values.copy())

    def plot(self) -> Figure:
        """The impulse responses at the estimate."""
        return self.solution().plot()

    def _as_target(self, mentioned: Sequence[str]) -> Target:
        return self._likelihood

    def _error_shares(self) -> pd.DataFrame | None:
        return self._shares


@dataclass(frozen=True, eq=False)
class _Objective:
    """Minus the log posterior, which with no priors is minus the log-likelihood."""

    likelihood: Likelihood
    density: LogPosterior

    def __call__(self, x: Floats) -> Point | None:
        priors = self.density.priors
        prior = sum(own(x[k]) if own.lower < x[k] < own.upper else -math.inf for k, own in priors.items())
        if not math.isfinite(prior) or (found := self.likelihood.scores(x)) is None:
            return None
        gradient, centred = found[1].sum(axis=1), found[1] - found[1].mean(axis=1, keepdims=True)
        metric = centred @ centred.T
        for k, own in priors.items():
            gradient[k] += own.slope(x[k])
            metric[k, k] += own.precision(x[k]) + 0.1 / (own.quartiles[2] - own.quartiles[0]) ** 2
        return Point(-found[0] - prior, -gradient, metric, found)

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """A prior has no density at the very end of its support."""
        lower, upper = self.density.lower.copy(), self.density.upper.copy()
        for k, own in self.density.priors.items():
            margin = 1e-7 * (own.quartiles[2] - own.quartiles[0])
            lower[k], upper[k] = lower[k] + margin, upper[k] - margin
        return lower, upper

    def descend(self, start: Floats) -> Minimum | None:
        if (first := self(start := np.clip(start, *self.bounds))) is None:
            return None
        found = minimize(self, start, first, self.bounds, max_iterations=500, tolerance=1e-10)
        return accept_stall(found, self.bounds, 1e-2)


def _nudges(x: Floats, bounds: tuple[Floats, Floats]) -> Floats:
    """A tiny step each way in each parameter, within the bounds."""
    steps = np.diag(1e-6 * np.abs(x))
    return np.clip(x + np.vstack([steps, -steps]), *bounds) - x


def estimate(
    model: DSGE,
    canonical: Canonical,
    data: Observations,
    priors: Mapping[str, Any] | None,
    starts: Starts,
    executor: Executor,
) -> DSGEFit:
    parameters, likelihood = model._parameters, Likelihood(canonical, model._parameters, data)
    points = [parameters.start, *read_starts(starts, parameters)]
    if (zero := model._is_size & (parameters.start == 0)).any():
        raise InputError(
            f"The likelihood has no slope in {check.quoted(np.array(parameters.free_names)[zero])} at zero. Start a "
            "standard deviation above zero, or fix it."
        )
    likelihood.start = next((x for x in points if math.isfinite(likelihood.value(x))), points[0])
    density, start = build_density(likelihood, priors, None, None, None)
    objective, names, periods = (
        _Objective(likelihood, density),
        parameters.free_names,
        int(np.isfinite(data.values).any(axis=1).sum()),
    )
    if periods <= len(names) - len(density.priors):
        raise InputError(f"Too few periods ({periods}) for {check.counted(len(names), 'parameter')}.")
    ends = search_from(objective.descend, [start, *points[1:]], executor)
    if (best := lowest(ends)) is None:
        raise InputError("The model has no stationary solution beside the start values. Start further inside.")
    llf, scores = cast("tuple[float, Floats]", likelihood.scores(best.x))
    flat = [k for k in range(len(names)) if k not in density.priors]
    edge = any(likelihood.value(best.x + step) == -math.inf for step in _nudges(best.x, objective.bounds))
    for k in flat:
        # The slope vanishes at zero, so the search can only creep towards it.
        if model._is_size[k] and likelihood.value(np.where(np.arange(len(names)) == k, 0.0, best.x)) > llf - 1e-7:
            best.at_bound[k] = True
    tested = [] if edge or best.failure else [k for k in flat if not best.at_bound[k]]
    if tested and (culprits := dependent_columns(scores[tested].T, [names[k] for k in tested], 1e-6)):
        raise IdentificationError(
            f"At {parameters.describe(best.x)}, the likelihood does not move with {check.quoted(culprits)}, or with "
            "some combination of them. Fix one, or give it a prior; check_identification may say more."
        )

    def gradient(x: Floats) -> Floats | None:
        return None if (point := objective(x)) is None else point.gradient

    hessian = jacobian_in_metric(
        gradient, best.x, best.point.gradient, best.point.metric, objective.bounds, length=1e-2
    )
    root = None if hessian is None else inverse_root((hessian + hessian.T) / 2)
    at_bound, cov, laplace = on_bound(best, parameters), np.full((len(names),) * 2, np.nan), None
    failure = best.failure or ("the last point is no regular maximum" if root is None and not at_bound else None)
    shares = None
    if root is not None:
        cov = root.T @ root
        if not density.priors:
            shares = pd.DataFrame(scores.T @ cov, data.labels, list(names))
            cov = cov @ scores @ scores.T @ cov
        elif not (flat or failure or at_bound):
            laplace = float(np.log(root.diagonal()).sum() + len(names) * math.log(2 * math.pi) / 2 - best.point.value)
    if edge:
        failure, laplace = "it ended at the edge of the region with one stationary solution", None
    minima = distinct_minima(ends)
    figures = (("Log-likelihood", f"{llf:.4f}"), *[(EVIDENCE, f"{laplace or 0:.3f}")] * (laplace is not None))
    facts = (
        *likelihood.facts,
        *[("Calendar", data.note or "")] * bool(data.note),
        ("Missing values", f"{np.isnan(data.values).sum():,}"),
        *figures,
        ("Standard errors", "from the posterior's curvature" if density.priors else "sandwich"),
        ("Converged", "NO" if failure else "yes"),
        *[("Local minima", f"{len(minima)} from {len(ends)} searches")] * (len(minima) > 1),
    )
    likelihood.start, likelihood.estimate, likelihood.priors = best.x, best.x, dict(priors or {})
    return DSGEFit(
        _title=f"DSGE model, {'posterior mode' if density.priors else 'maximum likelihood'}",
        _estimates=Estimates.of(parameters, best.x, cov),
        _facts=facts,
        _figures=figures,
        _model=model,
        _likelihood=likelihood,
        _shares=shares,
        _minima=minima_table(parameters, [(end.x, end.point.value, count) for end, count in minima]),
        warnings=announce(search_trouble(failure, at_bound)),
        nobs=periods,
        converged=not failure,
        at_bound=at_bound,
        llf=llf,
        laplace=laplace,
    )
