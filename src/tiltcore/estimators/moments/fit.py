"""What GMM and GEL fits share."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import IdentificationWarning, TiltcoreWarning
from tiltcore._types import Floats
from tiltcore.conditional.identification import weakness
from tiltcore.estimators.moments.identification import require_rank, strength
from tiltcore.estimators.moments.system import Moments, MomentSystem
from tiltcore.inference.hausman import Influence
from tiltcore.inference.hypotheses import ChiSquareTest, inapplicable, outcome
from tiltcore.inference.long_run import LongRun
from tiltcore.markov_chains.targets import ObjectiveTarget, Target
from tiltcore.numerics.minima import distinct_minima, minima_table
from tiltcore.numerics.optimize import Minimum, Objective
from tiltcore.numerics.whitening import whitener
from tiltcore.resampling.running import ResamplableFit
from tiltcore.resampling.schemes import Plan
from tiltcore.results.estimates import Estimates
from tiltcore.results.fit import announce, on_bound, search_trouble
from tiltcore.results.tables import number


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MomentFit(ResamplableFit):
    _saved: ClassVar[tuple[str, ...]] = ("j_test", "identification_f", "local_minima", "bandwidth")
    j_test: ChiSquareTest
    """The test of the over-identifying restrictions."""
    identification_f: float
    """A first-stage F statistic for the weakest direction. Under 10 gives a warning."""

    _system: MomentSystem
    _objective: Objective
    _efficient: bool  # whether the objective's inverse Hessian is the covariance
    _minima: Floats  # a row for each: the free parameters, the criterion, the searches that ended there

    @property
    def local_minima(self) -> pd.DataFrame:
        """The distinct minima found, lowest first, with the criterion and how many searches reached each."""
        return minima_table(self._system.parameters, [(row[:-2], row[-2], row[-1]) for row in self._minima])

    @property
    def _x(self) -> Floats:
        return self._estimates.values[self._system.parameters.free]

    def _as_target(self, mentioned: Sequence[str]) -> Target:
        target = ObjectiveTarget(f"criterion of {self._title}", self._objective, self._system.parameters, self._x)
        target.sandwich = None if self._efficient else self._estimates.free_cov
        return target

    def _recentring(self, plan: Plan) -> Floats:
        """The mean of the stated moments under resampling, which a replicate must take off to satisfy the model."""
        return self._system.restate @ self._system.at_start(self._x, False).series @ plan.expected_weights()


def loadings(root: Floats, jacobian: Floats, moments: Moments) -> Floats:
    """The response of the estimate to the mean moments under the weight root'root, (k, q)."""
    slopes = root @ jacobian
    require_rank(slopes, moments)
    axes = whitener(slopes.T @ slopes, moments.x)
    # A second round restores the digits that forming the product lost.
    axes = axes @ whitener((slopes @ axes).T @ (slopes @ axes), np.ones(len(axes)))
    return -axes @ (slopes @ axes).T @ root


def _shares_elsewhere(system: MomentSystem, x: Floats, response: Floats, values: dict[str, float]) -> Floats | None:
    moved = np.array([values.get(name, own) for name, own in zip(system.parameters.free_names, x, strict=True)])
    moments = system.at(moved, derivatives=False)
    return None if moments is None else response @ moments.series / system.n


def overidentification(name: str, statistic: float, system: MomentSystem) -> ChiSquareTest:
    if system.q == system.k:
        return inapplicable(name, "the moments", "there are only as many moments as parameters")
    return ChiSquareTest(name, "the moments", float(statistic), system.q - system.k)


def _identity(system: MomentSystem) -> tuple[object, ...]:
    """What tells one set of moments from another."""
    fitted_base = None
    if system.problem is not None and system.optimal:
        fitted_base = system.problem.base.at_estimate.values.tolist()
    return system.model.equations or system.model, system.model.fixed, sorted(system.labels), fitted_base


def _optimal_instrument_warnings(system: MomentSystem) -> list[TiltcoreWarning]:
    if system.problem is None or system.root_search is None:
        return []
    warnings = [*system.problem.warnings(), *system.problem.base.warnings()]
    roots = system.root_search.roots
    if len(roots) > 1:
        warnings.append(
            IdentificationWarning(
                f"The optimal-instrument equations have {check.counted(len(roots), 'root')}. The one used best meets "
                f"the moments of them all; the next is {system.parameters.describe(roots[1][0])}. Bound the "
                "parameters, or list further instruments beside the optimal ones."
            )
        )
    return warnings


def shared_fields(
    moments: Moments,
    best: Minimum,
    ends: Sequence[Minimum | None],
    scale: float,
    *,
    cov: Floats,
    response: Floats,
    influence: Floats,
    weighting: tuple[Floats, LongRun],
    efficient: bool,
    facts: Sequence[tuple[str, str]],
    tests: Sequence[ChiSquareTest],
) -> dict[str, Any]:
    """Warn of any trouble, and return the fields of a `MomentFit`. The last of `tests` is the J test."""
    system = moments.system
    parameters = system.parameters
    statistic, weakest = strength(moments, *weighting)
    minima = distinct_minima(ends)
    searches = len(ends)
    if (search := system.root_search) is not None:
        best = replace(best, failure=search.failure or best.failure)
        if not system.common.q:
            minima = [(replace(best, x=x), count) for x, count in search.roots]
            searches = sum(count for _, count in minima)
    at_bound = on_bound(best, parameters)
    trouble: list[TiltcoreWarning] = [*search_trouble(best.failure, at_bound), *weakness(statistic, weakest)]
    trouble += weighting[1].warnings(system.n, system.q if efficient else 1)
    trouble += _optimal_instrument_warnings(system)
    if minima and minima[0][0].point.value < best.point.value - 1e-6:
        lower = minima[0][0]
        trouble.append(
            IdentificationWarning(
                f"The criterion is lower at {parameters.describe(lower.x)} ({scale * lower.point.value:.6g} against "
                f"{scale * best.point.value:.6g}). See local_minima; start there, or pass starts=."
            )
        )
    others = [("Local minima", f"{len(minima)} from {searches} searches")] if len(minima) > 1 else []
    j_test = tests[-1]
    return {
        "_estimates": Estimates.of(parameters, best.x, cov),
        "_facts": (*system.describe(), *facts, ("Converged", "yes" if best.converged else "NO")),
        "_diagnostics": (*((t.name, outcome(t)) for t in tests), ("Identification", f"F = {statistic:.4g}"), *others),
        "_figures": ()
        if j_test.reason
        else (("J", number(j_test.statistic, 5)), ("p-value of J", f"{j_test.pvalue:.4f}")),
        "_influence": Influence(
            parameters.free_names,
            best.x,
            influence,
            system.sample,
            system.long_run,
            elsewhere=functools.partial(_shares_elsewhere, system, best.x, response),
            efficient_for=_identity(system) if efficient else None,
        ),
        "_system": system,
        "_minima": np.array([[*end.x, scale * end.point.value, count] for end, count in minima]).reshape(
            -1, system.k + 2
        ),
        "warnings": announce(trouble),
        "nobs": system.n,
        "converged": best.converged,
        "at_bound": at_bound,
        "j_test": j_test,
        "identification_f": statistic,
    }
