"""The result of `calibrate`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import BoundaryWarning, InputError
from tiltcore._types import Bools, Floats
from tiltcore.estimators.calibration import plots
from tiltcore.estimators.calibration.estimator import Estimator
from tiltcore.estimators.calibration.hypotheses import WorstCaseTest
from tiltcore.estimators.calibration.results import EfficientFit, LinearFit
from tiltcore.estimators.calibration.sensitivity import Kind, sensitivity
from tiltcore.evaluation.parameter_functions import ParameterFunction, Quantities
from tiltcore.inference.hypotheses import ChiSquareTest, inapplicable
from tiltcore.results.fit import announce
from tiltcore.runtime.threads import serial_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OVERID = "Over-identification test"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration(LinearFit):
    """A minimum-distance estimate. `bse` holds the worst-case standard errors, and `nobs` the number of moments."""

    _saved: ClassVar[tuple[str, ...]] = (*LinearFit._saved, "criterion", "moment_fit", "local_minima")
    criterion: float
    """The weighted distance e'We at the estimate."""
    _estimator: Estimator
    _minima: pd.DataFrame

    @property
    def local_minima(self) -> pd.DataFrame:
        """The distinct minima found, lowest first, with the criterion and how many searches reached each."""
        return self._minima.copy()

    @property
    def moment_fit(self) -> pd.DataFrame:
        """Each moment's "data", "model" and "error", with the error's worst-case "bse", "tvalue" and "pvalue".

        A moment that the estimator always matches has no test.
        """
        return self._moment_fit.copy()

    @serial_blas
    def efficient(
        self, r: Quantities | None = None, *, method: Literal["one_step", "reoptimize"] = "one_step"
    ) -> EfficientFit:
        """The estimates with the least worst-case standard errors, of the parameters or of functions of them.

        Each has its own choice among all the moments, the untargeted too. "one_step" corrects this fit's estimate
        by a linear step. "reoptimize" solves the selected moments, which respects the bounds.
        """
        one_step = check.one_of("method", method, ("one_step", "reoptimize")) == "one_step"
        estimator, parameters = self._estimator, self._estimator.system.parameters
        function = None if r is None else self._function().of_quantities(r)
        values, gradients = self._quantities(function, estimator.linear.x)
        names = parameters.names if function is None else function.labels
        combinations = estimator.efficient(gradients)
        loadings, used = estimator.loadings(combinations, gradients), estimator.uses(combinations)
        outside: list[str] = []
        values = values + estimator.linear.errors @ combinations
        if one_step:
            if function is None:
                beyond = (values[parameters.free] < parameters.lower) | (values[parameters.free] > parameters.upper)
                outside = np.array(parameters.free_names)[beyond].tolist()
        else:
            for k in np.flatnonzero(gradients[parameters.free].any(axis=0)):
                found = estimator.reoptimized(combinations[:, k], gradients[:, k], names[k])
                values[k] = self._quantities(function, found.x)[0][k]
                outside += [names[k]] * bool(found.at_bound.any())
        if self._knowledge.complete and (moved := self._after_efficient_step()) is not None:
            # One weight matrix serves every parameter, so the derivatives can be taken at the better estimate.
            gradients = self._quantities(function, moved.linear.x)[1]
            loadings = moved.loadings(moved.efficient(gradients), gradients)

        doubt = f"The efficient estimate of {check.quoted(outside)} "
        doubt += (
            'is outside its bounds. Try method="reoptimize".'
            if one_step
            else "rests on a bound, where its standard error does not hold."
        )
        title, labels = (
            f"Efficient minimum distance, {'one step' if one_step else 're-optimised'}",
            estimator.system.conditions.labels,
        )
        chosen = tuple(
            (f"Moments for {name}", "all" if mask.all() else check.listing(np.array(labels.names)[mask], 20))
            for name, mask in zip(names, used.T, strict=True)
            if mask.any()
        )
        fields = self._derived(title, names, values, loadings)
        fields["warnings"] += announce([BoundaryWarning(doubt)] * bool(outside))
        fields["_diagnostics"] += chosen
        return EfficientFit(**fields, _conditions=labels, _selected=used)

    @serial_blas
    def overid_test(self, moments: Any = None) -> WorstCaseTest | ChiSquareTest:
        """Test that the model matches all the moments, targeted or not; or only those named.

        If the whole covariance is known the test is chi-square. `moment_fit` tests them one by one.
        """
        estimator, knowledge = self._estimator, self._knowledge
        linear, labels, loadings = estimator.linear, estimator.system.conditions.labels, estimator.error_loadings
        which = np.arange(len(labels)) if moments is None else labels.locate("overid_test", moments)
        null, spreads = "all the moments" if moments is None else labels.quoted(which), knowledge.independent(loadings)
        if not len(which):
            raise InputError("Name at least one moment.")
        reason = None if len(which := which[spreads[which] > 0]) else "the estimator always matches them"
        if self.at_bound or not self.converged:
            reason = "an estimate is on a bound" if self.at_bound else "the fit did not converge"
        elif (missed := estimator.unmatched()).any():
            reason = f"the model misses {labels.quoted(missed)}, whose error has no variance"
        if reason and knowledge.complete:
            return inapplicable(_OVERID, null, reason)
        if reason:
            return WorstCaseTest(_OVERID, null, math.nan, 0, math.nan, math.nan, reason)
        if knowledge.complete:
            _, sizes, axes = np.linalg.svd(knowledge.whiten(loadings[:, which] / spreads[which]), full_matrices=False)
            errors, kept = axes @ (linear.errors / np.where(spreads > 0, spreads, 1.0))[which], sizes > 1e-7
            if not kept.any():
                return inapplicable(_OVERID, null, "their errors have no variance")
            return ChiSquareTest(_OVERID, null, float(np.square(errors[kept] / sizes[kept]).sum()), int(kept.sum()))
        root = estimator.weighting.root()
        if moments is not None or len(root) + estimator.weighting.held.sum() < len(labels):
            root = np.diag(1 / np.where(linear.exact & (spreads > 0), spreads, linear.units))[which]
        return WorstCaseTest._of(_OVERID, null, root @ linear.errors, loadings @ root.T, knowledge)

    @serial_blas
    def sensitivity(self, kind: Kind = "bias") -> pd.DataFrame:
        """How each free parameter, in the rows, depends on each moment.

        "bias" is minus the derivative of the estimate. The others describe its variance: the elasticity in the
        moment's variance ("noise") or weight ("weighting"), and the relative rise without the moment ("removal").
        With "_fundamental", they describe the efficient estimate instead.
        """
        return sensitivity(self._estimator, kind)

    def plot(self, groups: Mapping[Any, Any] | None = None, *, alpha: float = 0.05) -> Figure:
        """The fit of each moment, with a worst-case interval for its error.

        `groups` maps the title of a panel to a list of moments, or to a dict of their positions, such as horizons.
        Each panel then shows the data beside the model, with the intervals drawn around the model.
        """
        reach, system = -NormalDist().inv_cdf(check.significance(alpha) / 2), self._estimator.system
        if groups is None:
            return plots.plot_errors(self._moment_fit, system.conditions.labels, self._estimator.linear.units, reach)
        if not system.conditions.explicit or not isinstance(groups, Mapping) or not groups:
            raise InputError("groups must be a dict of lists of moments, and needs a model value for each moment.")
        return plots.plot_groups(self._moment_fit, system.conditions.labels, groups, reach)

    @cached_property
    @serial_blas
    def _moment_fit(self) -> pd.DataFrame:
        estimator, system = self._estimator, self._estimator.system
        errors, spreads = estimator.linear.errors, self._knowledge.worst(estimator.error_loadings)
        data = system.moments if system.conditions.explicit else np.full(len(errors), np.nan)
        ratios = errors / np.where(spreads > 0, spreads, np.nan)
        columns = {"data": data, "model": data - errors, "error": errors, "bse": spreads, "tvalue": ratios}
        pvalues = [math.erfc(abs(t) / math.sqrt(2)) for t in ratios]
        return pd.DataFrame(
            {**columns, "pvalue": pvalues, "targeted": estimator.weighting.targeted}, system.conditions.labels.index
        )

    def _varying(self) -> Bools:
        system = self._estimator.system
        return np.isin(np.arange(len(system.parameters.names)), [*system.parameters.free, *system.external])

    def _quantities(self, function: ParameterFunction | None, x: Floats) -> tuple[Floats, Floats]:
        at = self._estimator.system.parameters.complete(x)
        return (at, np.eye(len(at))) if function is None else self._linearize(function, at)

    def _after_efficient_step(self) -> Estimator | None:
        estimator, parameters = self._estimator, self._estimator.system.parameters
        combinations = estimator.efficient(np.eye(len(parameters.names))[:, parameters.free])
        x = estimator.linear.x + estimator.linear.errors @ combinations
        linear = estimator.system.linearize(x) if ((parameters.lower <= x) & (x <= parameters.upper)).all() else None
        return None if linear is None or not linear.slopes.any(axis=0).all() else replace(estimator, linear=linear)
