"""Generalised empirical likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InfeasibleError, InputError
from tiltcore._types import Floats
from tiltcore.data.frame import Data
from tiltcore.data.sample import Missing
from tiltcore.estimators.moments.criteria import UpdatedWeight
from tiltcore.estimators.moments.fit import MomentFit, loadings, overidentification, shared_fields
from tiltcore.estimators.moments.gel_criterion import GELCriterion, Reweighting
from tiltcore.estimators.moments.gmm_steps import solve
from tiltcore.estimators.moments.instruments import AnyInstruments
from tiltcore.estimators.moments.optimal import hold_at_root
from tiltcore.estimators.moments.plots import plot_probabilities
from tiltcore.estimators.moments.smoothing import Smoother
from tiltcore.estimators.moments.system import MomentSystem
from tiltcore.estimators.moments.weights import FirstWeight
from tiltcore.inference.hypotheses import ChiSquareTest
from tiltcore.inference.long_run import HAC, LongRun
from tiltcore.language.model import Model, require_estimable
from tiltcore.numerics.minima import Descent, Starts, lowest, read_starts, search_from
from tiltcore.numerics.optimize import Minimum
from tiltcore.numerics.rank import inverse_root
from tiltcore.resampling.running import Refit
from tiltcore.resampling.schemes import Plan
from tiltcore.runtime.executors import Executor
from tiltcore.runtime.threads import serial_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS = {
    "el": "Empirical likelihood",
    "et": "Exponential tilting",
    "etel": "Exponentially tilted empirical likelihood",
    "cue": "Euclidean empirical likelihood",
}


@serial_blas
def gel(
    model: Model,
    data: Data,
    *,
    instruments: AnyInstruments = (),
    constant: bool = True,
    kind: Literal["el", "et", "etel", "cue"] = "el",
    cov: HAC | None = None,
    starts: Starts = None,
    missing: Missing = "raise",
    executor: Executor = None,
) -> GELFit:
    """Estimate a model by reweighting the rows as little as possible so that its moments hold exactly.

    The search starts from the two-step and the continuously updated GMM estimates, and from any
    `starts`, and returns the lowest minimum. Arguments not listed here are as for `gmm`.

    Parameters
    ----------
    kind
        "el" for empirical likelihood, "et" for exponential tilting, "etel" for the empirical likelihood
        of the tilted weights, "cue" for the Euclidean distance.
    cov
        A `HAC` object smooths the moments over time, with the window that implies its kernel. An
        automatic bandwidth is chosen at the two-step estimate. If the model states `given`, or with
        optimal instruments, None allows for overlapping periods, and a just-identified model is not smoothed.
    """
    check.one_of("kind", kind, _KINDS)
    if cov is not None and (not isinstance(cov, HAC) or cov.prewhiten):
        raise InputError("gel takes cov=None, or HAC(...) without prewhitening. For other covariances use gmm.")
    if executor is not None and starts is None:
        raise InputError("executor has no effect without starts.")
    system = MomentSystem(model, data, instruments, constant, cov, True, missing)
    require_estimable(model)
    if system.problem is None:
        system.require_order()
    starts_given = [system.parameters.start, *read_starts(starts, system.parameters)]
    system, (start, *further) = hold_at_root(system, starts_given, executor)
    pilot = solve(system, "two_step", FirstWeight("2sls"), [start]).moments
    system.long_run = system.tuned(pilot)
    updated = Descent(UpdatedWeight(system, system.long_run), system.parameters)(start)
    return _estimate(system, kind, [pilot.x, updated.x if updated and updated.converged else start, *further], executor)


def _estimate(system: MomentSystem, kind: str, starts: Sequence[Floats], executor: Executor = None) -> GELFit:
    # Smoothing gives the first and last rows less weight, which would move an estimate off the root of the moments.
    unsmoothed = system.dated and system.q == system.k
    smooth = Smoother(LongRun() if unsmoothed else system.long_run, system.n)
    criterion = GELCriterion(system, kind, smooth)
    ends = [_with_ratio(end, criterion) for end in search_from(Descent(criterion, system.parameters), starts, executor)]
    best = lowest(ends)
    point = None if best is None else criterion(best.x)
    if best is None or point is None:
        raise InfeasibleError(
            f"At {system.parameters.describe(starts[0])}, and at every other start, no weights on the rows satisfy the "
            "moments: zero is outside their convex hull. The model fits too badly; try gmm, or fewer instruments."
        )
    found: Reweighting = point.detail
    moments, probabilities, size = found.moments, found.probabilities, system.n * smooth.variance_ratio
    if (deficit := -probabilities.min()) > 0:
        # Euclidean weights can be negative, and are shrunk towards equal ones until they are not.
        probabilities = (probabilities + deficit) / (1 + system.n * deficit)
    root = inverse_root((probabilities * found.series) @ found.series.T)
    if root is None:
        raise system.singular_error(moments)
    jacobian = moments.weighted_jacobian(smooth(probabilities[None])[0])
    response, factor = loadings(root, jacobian, moments), np.linalg.inv(root)
    long_run = system.long_run
    cov = (response @ factor) @ (response @ factor).T / size
    covariance_note = f"{long_run.describe_dependence()}; under the implied probabilities"
    # Here the smoothed moments understate the long-run covariance, which is therefore estimated on its own.
    sandwich = long_run.hac is not None and (unsmoothed or long_run.overlap > 0)
    understatement = 1.0
    unexplained = np.eye(system.q) + root @ jacobian @ response @ factor
    if sandwich:
        long_run = system.tuned(moments)
        covariance = long_run.matrix(moments.series)
        cov = response @ covariance @ response.T / system.n
        covariance_note = long_run.describe()
        if not unsmoothed:
            # The statistics are scaled to have the mean of their chi-square distribution (Rao and Scott 1981).
            variance = np.vdot(unexplained @ root @ covariance, unexplained @ root)
            understatement = smooth.variance_ratio * float(variance) / (system.q - system.k)
    size /= understatement
    multiplier_loadings = np.linalg.solve(system.restate.T, root.T @ unexplained)
    tests = [
        overidentification("LR test", found.ratio / understatement, system),
        overidentification("LM test", size * np.sum(np.square(found.multipliers @ factor)), system),
        overidentification("J test", size * np.sum(np.square(root @ found.series.mean(axis=1))), system),
    ]
    return GELFit(
        **shared_fields(
            moments, best, ends, 2.0 / understatement,
            cov=cov,
            influence=response @ moments.series / system.n,
            response=response, efficient=True,
            weighting=(system.efficient_root(moments, long_run), long_run),
            facts=[("Covariance", covariance_note)],
            tests=tests,
        ),
        _title=_KINDS[kind],
        _kind=kind,
        _objective=criterion,
        _efficient=not sandwich,
        _probabilities=probabilities,
        _multipliers=np.asarray(np.linalg.solve(system.restate.T, found.multipliers), dtype=float),
        _multiplier_errors=np.linalg.norm(multiplier_loadings, axis=1) / np.sqrt(size),
        lr_test=tests[0],
        lm_test=tests[1],
        bandwidth=long_run.bandwidth,
    )  # fmt: skip


def _with_ratio(end: Minimum | None, criterion: GELCriterion) -> Minimum | None:
    """The end of a search, valued at half its LR statistic."""
    if end is None or criterion.kind != "et":
        return end
    size = criterion.system.n * criterion.smooth.variance_ratio
    return replace(end, point=end.point._replace(value=-size * np.expm1(-end.point.value / size)))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GELFit(MomentFit):
    """The result of `gel`."""

    _saved: ClassVar[tuple[str, ...]] = (
        *MomentFit._saved,
        *("lr_test", "lm_test", "probabilities", "multipliers", "multipliers_bse"),
    )
    lr_test: ChiSquareTest
    lm_test: ChiSquareTest
    bandwidth: float | None
    """The HAC bandwidth that the smoothing implies."""

    _kind: str
    _probabilities: Floats
    _multipliers: Floats
    _multiplier_errors: Floats

    @property
    def probabilities(self) -> pd.Series[float]:
        """The implied probability of each row."""
        return pd.Series(self._probabilities, index=self._system.sample.index.copy(), name="probability", copy=True)

    @property
    def multipliers(self) -> pd.Series[float]:
        """λ for each moment, with the signs of `project`."""
        return pd.Series(self._multipliers, index=self._system.labels, copy=True)

    @property
    def multipliers_bse(self) -> pd.Series[float]:
        return pd.Series(self._multiplier_errors, index=self._system.labels, copy=True)

    def plot(self) -> Figure:
        """The implied probabilities, relative to equal ones."""
        return plot_probabilities(self.probabilities)

    def _refitter(self, plan: Plan) -> Refit:
        system, kind, start, offset = self._system, self._kind, self._x, self._recentring(plan)

        def refit(rows: Any, runs: Any) -> GELFit:
            resampled, starts = hold_at_root(system.resampled(rows, runs, offset), [start])
            resampled.long_run = resampled.tuned(resampled.at_start(starts[0]))
            return _estimate(resampled, kind, starts)

        return refit
