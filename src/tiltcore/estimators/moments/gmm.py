"""The generalised method of moments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.data.frame import Data
from tiltcore.data.sample import Missing
from tiltcore.estimators.moments import comparisons
from tiltcore.estimators.moments.criteria import FixedWeight, UpdatedWeight
from tiltcore.estimators.moments.fit import MomentFit, loadings, overidentification, shared_fields
from tiltcore.estimators.moments.gmm_steps import solve
from tiltcore.estimators.moments.instruments import AnyInstruments, data_expressions, separate_optimal
from tiltcore.estimators.moments.misspecification import robust_influence
from tiltcore.estimators.moments.optimal import hold_at_root
from tiltcore.estimators.moments.plots import plot_moments
from tiltcore.estimators.moments.system import Moments, MomentSystem
from tiltcore.estimators.moments.weights import FirstWeight
from tiltcore.evaluation.parameter_functions import Restrictions
from tiltcore.inference.hypotheses import ChiSquareTest, inapplicable
from tiltcore.inference.long_run import HAC, CovarianceChoice
from tiltcore.language import syntax
from tiltcore.language.model import Model, require_estimable
from tiltcore.numerics.minima import Starts, read_starts
from tiltcore.numerics.rank import inverse_root
from tiltcore.resampling.running import Refit
from tiltcore.resampling.schemes import Plan
from tiltcore.runtime.executors import Executor
from tiltcore.runtime.threads import serial_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SINGULAR = "the covariance of the moments is singular"
_METHODS = {"one_step": "one-step", "two_step": "two-step", "iterated": "iterated", "cue": "continuously updated"}


@serial_blas
def gmm(
    model: Model,
    data: Data,
    *,
    instruments: AnyInstruments = (),
    constant: bool = True,
    method: Literal["one_step", "two_step", "iterated", "cue"] = "two_step",
    first_step: Literal["2sls", "identity"] = "2sls",
    weight: ArrayLike | None = None,
    payoffs: str | Sequence[str] | None = None,
    cov: CovarianceChoice = None,
    center: bool = True,
    misspecification_robust: bool = False,
    starts: Starts = None,
    missing: Missing = "raise",
    executor: Executor = None,
) -> GMMFit:
    """Estimate a model from the moments: each residual times each instrument.

    Parameters
    ----------
    model, data, missing
        As for `tilt`.
    instruments, constant
        Columns, expressions or `Dictionary` objects, dated as in the equations; and whether to add a one.
        `OptimalInstruments` may stand alone, with no constant, or in a list with others.
    method
        "one_step" keeps the first weight matrix; "two_step" updates it once; "iterated" until it
        settles; "cue" within the criterion.
    first_step
        The first weight matrix: "2sls" is the inverse of the instruments' second moments.
    weight
        The first weight matrix itself, for moments ordered by equation and then by instrument.
    payoffs
        The payoff that each equation prices. The first weight matrix is then Hansen and Jagannathan's,
        the inverse second moments of the payoffs times the instruments.
    cov, center
        The covariance of the moments (None, `HAC` or `Cluster`), and whether to demean them first.
        If the model states `given`, or with optimal instruments, None allows for overlapping periods.
    misspecification_robust
        Standard errors that hold even if no parameter value satisfies the moments.
    starts, executor
        Further start values, as a list of dicts or as a number to spread over the bounds; and where to
        run those searches. The lowest minimum is returned, and all are in `local_minima`.
    """
    check.one_of("method", method, _METHODS)
    check.instance("model", model, Model, "a Model")
    first = _first_weight(model, first_step, weight, payoffs)
    if check.flag("misspecification_robust", misspecification_robust) and isinstance(cov, HAC) and method != "one_step":
        raise InputError(
            "Under misspecification, a HAC weight matrix converges too slowly for any such standard errors. "
            'Use method="one_step", or blocks of time as clusters.'
        )
    if executor is not None and starts is None:
        raise InputError("executor has no effect without starts.")
    optimal, others = separate_optimal(instruments)
    if optimal is not None and (weight is not None or payoffs is not None):
        raise InputError(
            "weight and payoffs have no meaning with OptimalInstruments, whose moments weigh the equations "
            "themselves. Leave them out, or use other instruments."
        )
    instruments = others if optimal is None else [optimal, *others]
    priced = syntax.columns_in((first.payoffs or {}).values())
    system = MomentSystem(model, data, instruments, constant, cov, center, missing, priced)
    require_estimable(model)
    if system.problem is None:
        system.require_order()
    estimator = _Estimator(method, first, misspecification_robust)
    return estimator(system, [system.parameters.start, *read_starts(starts, system.parameters)], executor)


def _first_weight(model: Model, first_step: str, weight: ArrayLike | None, payoffs: Any) -> FirstWeight:
    check.one_of("first_step", first_step, ("2sls", "identity"))
    if (first_step != "2sls") + (weight is not None) + (payoffs is not None) > 1:
        raise InputError("first_step, weight and payoffs each set the first weight matrix. Give only one.")
    if payoffs is not None:
        return FirstWeight(
            "Hansen-Jagannathan", payoffs=data_expressions("payoff", check.names("payoffs", payoffs), model)
        )
    return FirstWeight(first_step) if weight is None else FirstWeight("given", matrix=weight)


@dataclass(frozen=True, eq=False)
class _Estimator:
    method: str
    weight: FirstWeight
    robust: bool

    def __call__(self, system: MomentSystem, starts: Sequence[Floats], executor: Executor = None) -> GMMFit:
        system, starts = hold_at_root(system, starts, executor)
        solution = solve(system, self.method, self.weight, starts, executor)
        moments, one_step, n = solution.moments, self.method == "one_step", system.n
        long_run = solution.weighting
        efficient: Floats | None = solution.root
        if long_run is None or self.method == "two_step":
            long_run = system.tuned(moments)
            efficient = None if one_step else system.efficient_root(moments, long_run)
        covariance = long_run.matrix(moments.series)
        if one_step and long_run.terms(n) > system.q:
            # One step needs no inverse for its standard errors, only for its tests.
            efficient = inverse_root(covariance)

        root = solution.root if one_step or efficient is None else efficient
        response = loadings(root, moments.jacobian, moments)
        influence, cov = response @ moments.series / n, response @ covariance @ response.T / n
        if self.robust:
            influence = robust_influence(solution, self.method, self.weight)
            cov = n * system.long_run.tuned(influence, np.diag(1 / np.linalg.norm(influence, axis=1))).matrix(influence)

        criterion = n * float(np.sum(np.square(solution.root @ moments.mean)))
        j_test = _one_step_j_test(moments, efficient) if one_step else overidentification("J test", criterion, system)
        facts = [("Weight" if one_step else "First step", f"{self.weight.kind} weights")]
        if one_step and self.weight.payoffs:
            facts.append(("HJ distance", f"{np.sqrt(criterion / n):.6g}"))
        if solution.weighting is not None and solution.weighting.bandwidth != long_run.bandwidth:
            facts.append(("Second step", solution.weighting.describe()))
        facts.append(("Covariance", long_run.describe()))
        if self.robust:
            caveat = ", taking the optimal instruments as given" if system.optimal else ""
            facts.append(("Standard errors", f"valid under misspecification{caveat}"))
        fixed = FixedWeight(system, solution.root * np.sqrt(2 / solution.scale))
        return GMMFit(
            **shared_fields(
                moments, solution.best, solution.ends, solution.scale,
                cov=cov, response=response, influence=influence, facts=facts, tests=[j_test],
                weighting=(root if efficient is None else efficient, long_run), efficient=not one_step,
            ),
            _title=f"GMM, {_METHODS[self.method]}",
            _estimator=self,
            _objective=UpdatedWeight(system, long_run) if self.method == "cue" else fixed,
            _efficient=not (one_step or self.robust),
            _test_root=efficient if one_step else solution.root,
            criterion=criterion,
            bandwidth=long_run.bandwidth,
        )  # fmt: skip


def _one_step_j_test(moments: Moments, efficient: Floats | None) -> ChiSquareTest:
    """What the efficient step would leave of the moments is chi-square, whatever the weight was."""
    if efficient is None:
        return inapplicable("J test", "the moments", _SINGULAR)
    left = moments.mean + moments.jacobian @ loadings(efficient, moments.jacobian, moments) @ moments.mean
    return overidentification("J test", moments.system.n * np.sum(np.square(efficient @ left)), moments.system)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GMMFit(MomentFit):
    """The result of `gmm`."""

    _saved: ClassVar[tuple[str, ...]] = (*MomentFit._saved, "criterion")
    criterion: float
    """n g'Wg at the estimate, for the weight matrix W of the last step."""
    bandwidth: float | None
    """The HAC bandwidth behind the standard errors."""

    _estimator: _Estimator
    _test_root: Floats | None  # of the one efficient weight that the tests share

    @serial_blas
    def criterion_test(self, restrictions: Restrictions) -> ChiSquareTest:
        """Test equalities by how far they raise the criterion, under one shared weight matrix.

        It takes what `wald_test` takes, and does not depend on how the restrictions are written.
        """
        null = self.wald_test(restrictions).null
        if not self._efficient or self._test_root is None:
            reason = "it needs efficient weights and a correct model; use wald_test"
            return inapplicable("Criterion test", null, reason)
        function = self._estimates.function().of_restrictions(restrictions)
        self._estimates.propagate(function)
        criterion = FixedWeight(self._system, self._test_root)
        return comparisons.criterion_test(criterion, self._x, function, self._estimates.free_cov)

    @serial_blas
    def subset_test(self, moments: str | Sequence[str]) -> ChiSquareTest:
        """Test some moments, given that the others hold. Name instruments, equations ("eq2") or both ("eq2:c")."""
        if self._test_root is None:
            return inapplicable("Subset test", "the moments", _SINGULAR)
        return comparisons.subset_test(FixedWeight(self._system, self._test_root), self._x, moments)

    def plot(self) -> Figure:
        """Each mean moment over its standard deviation, beside the residuals."""
        return plot_moments(self._system.at_start(self._x, derivatives=False))

    def _refitter(self, plan: Plan) -> Refit:
        system, estimator, start, offset = self._system, self._estimator, self._x, self._recentring(plan)
        if estimator.robust:
            # Recentring would impose the very model that these standard errors do not trust.
            offset = np.zeros(system.q)
        return lambda rows, runs: estimator(system.resampled(rows, runs, offset), [start])
