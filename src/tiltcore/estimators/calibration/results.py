"""Estimates that are linear in the moments to first order, and the inference that follows from their loadings."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Bools, Floats
from tiltcore.estimators.calibration.hypotheses import BonferroniTest, WorstCaseTest
from tiltcore.estimators.calibration.knowledge import Knowledge
from tiltcore.estimators.calibration.labels import Labels
from tiltcore.evaluation.parameter_functions import ParameterFunction, Quantities, Restrictions
from tiltcore.inference.hypotheses import ChiSquareTest, quadratic_form
from tiltcore.results.estimates import Estimates
from tiltcore.results.fit import Fit


def estimates_from(
    names: tuple[str, ...], values: Floats, loadings: Floats, knowledge: Knowledge, context: tuple[str, ...] = ()
) -> Estimates:
    """Whatever has no error is shown as fixed."""
    cov = knowledge.covariance(loadings)
    certain = cov.diagonal() == 0
    cov[certain], cov[:, certain] = np.nan, np.nan
    return Estimates(names, values, cov, tuple(np.array(names, dtype=object)[certain]), context)


def describe_cases(estimates: Estimates, loadings: Floats, knowledge: Knowledge) -> tuple[tuple[str, str], ...]:
    if knowledge.complete:
        return ()
    return tuple(
        (f"Std err of {name}", f"{worst:.4g} at worst, {independent:.4g} if independent, {best:.4g} at best")
        for name, worst, independent, best in _cases(estimates, loadings, knowledge).dropna().itertuples()
    )


def _cases(estimates: Estimates, loadings: Floats, knowledge: Knowledge) -> pd.DataFrame:
    worst = np.sqrt(estimates.cov.diagonal())
    best = worst if knowledge.complete else np.minimum(knowledge.best(loadings), worst)
    columns = {"worst": worst, "independent": knowledge.independent(loadings) + 0 * worst, "best": best}
    return pd.DataFrame(columns, list(estimates.names))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearFit(Fit):
    """`bse` holds the worst-case standard errors, and `nobs` the number of moments."""

    _saved: ClassVar[tuple[str, ...]] = ("standard_errors", "loadings")
    _knowledge: Knowledge
    _loadings: Floats  # (moments, estimates)

    @property
    def standard_errors(self) -> pd.DataFrame:
        """In the "worst" and "best" cases that the known entries allow, and with "independent" moments."""
        return self._standard_errors.copy()

    @property
    def loadings(self) -> pd.DataFrame:
        """The derivative of each estimate, in the columns, in each moment."""
        return pd.DataFrame(self._loadings, self._knowledge.labels.index, list(self._estimates.names), copy=True)

    def transform(self, r: Quantities) -> LinearFit:
        """Functions of the parameters, with worst-case standard errors.

        `r` is an expression, a list or dict of them, or a Python function of a dict of parameters.
        """
        function = self._function().of_quantities(r)
        values, gradients = self._linearize(function, self._estimates.values)
        loadings = _without_rounding(self._loadings, gradients)
        return LinearFit(**self._derived(f"Delta method on {self._title}", function.labels, values, loadings))

    def joint_test(
        self, r: Restrictions, *, method: Literal["trace", "bonferroni"] = "trace"
    ) -> WorstCaseTest | BonferroniTest | ChiSquareTest:
        """Test that `r` is zero: equations, a dict of values, or a Python function of a dict of parameters.

        "trace" takes the Wald statistic for uncorrelated moments, with a worst-case critical value; if the whole
        covariance is known, it is Wald's test. "bonferroni" takes the largest worst-case t-ratio.
        """
        check.one_of("method", method, ("trace", "bonferroni"))
        function, knowledge = self._function().of_restrictions(r), self._knowledge
        values, gradients = self._linearize(function, self._estimates.values)
        loadings, null = _without_rounding(self._loadings, gradients), ", ".join(function.labels)
        if method == "bonferroni":
            if (errors := knowledge.worst(loadings)).all():
                return BonferroniTest._of(null, values, errors)
        elif knowledge.complete:
            if (statistic := quadratic_form(values, knowledge.covariance(loadings))) is not None:
                return ChiSquareTest("Wald test", null, statistic, len(values))
        elif (sizes := knowledge.independent(loadings)).all():
            _, spreads, axes = np.linalg.svd(knowledge.standardize(loadings) / sizes, full_matrices=False)
            if np.count_nonzero(spreads > 1e-8) == len(values):
                whiten = axes.T / spreads / sizes[:, None]
                return WorstCaseTest._of("Joint test", null, values @ whiten, loadings @ whiten, knowledge)
        raise InputError(
            f"The restrictions {check.quoted(function.labels)} repeat each other, or some combination of them has no "
            "sampling error."
        )

    def wald_test(self, restrictions: Restrictions) -> Any:
        """The same as `joint_test`."""
        return self.joint_test(restrictions)

    @cached_property
    def _standard_errors(self) -> pd.DataFrame:
        return _cases(self._estimates, self._loadings, self._knowledge)

    def _varying(self) -> Bools:
        """The estimates in which functions are differentiated."""
        return self._loadings.any(axis=0)  # type: ignore[return-value]

    def _function(self) -> ParameterFunction:
        names = self._estimates.names
        return ParameterFunction(
            names, np.array(names, dtype=object)[self._varying()].tolist(), self._estimates.context
        )

    def _linearize(self, function: ParameterFunction, at: Floats) -> tuple[Floats, Floats]:
        """Its values, and its gradients as columns with a row for every estimate."""
        varying, errors = self._varying(), self._knowledge.independent(self._loadings)
        scales = np.where(errors > 0, errors, 0.1 * np.where(at == 0, 1.0, np.abs(at)))
        values, jacobian = function.finite_linearization(at, scales[varying])
        return values, np.eye(len(at))[:, varying] @ jacobian.T

    def _derived(self, title: str, names: tuple[str, ...], values: Floats, loadings: Floats) -> dict[str, Any]:
        context = self._estimates.context if names == self._estimates.names else ()
        estimates = estimates_from(names, values, loadings, self._knowledge, context)
        return {
            "_title": title,
            "_estimates": estimates,
            "_diagnostics": describe_cases(estimates, loadings, self._knowledge),
            "_facts": tuple(fact for fact in self._facts if fact[0] in ("Moments", "Covariance", "Standard errors")),
            "_figures": self._figures[:2],
            "_knowledge": self._knowledge,
            "_loadings": loadings,
            **{name: getattr(self, name) for name in ("warnings", "nobs", "converged", "at_bound")},
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EfficientFit(LinearFit):
    _saved: ClassVar[tuple[str, ...]] = (*LinearFit._saved, "selected")
    _conditions: Labels
    _selected: Bools

    @property
    def selected(self) -> pd.DataFrame:
        """Whether each estimate, in the columns, uses each moment."""
        return pd.DataFrame(self._selected, self._conditions.index, list(self._estimates.names), copy=True)


def _without_rounding(loadings: Floats, gradients: Floats) -> Floats:
    """Their product, with zeros where terms cancel, as for a function that an exact moment pins down."""
    product = loadings @ gradients
    return np.where(np.abs(product) > 1e-9 * (np.abs(loadings) @ np.abs(gradients)), product, 0.0)
