"""A model's moments on aligned data: its residuals times its instruments."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError, InputError, TiltcoreError
from tiltcore._types import Floats, Indices
from tiltcore.conditional.dating import base_columns
from tiltcore.conditional.instruments import Chamberlain, Root
from tiltcore.conditional.problem import ConditionalProblem
from tiltcore.data.frame import Data
from tiltcore.data.sample import Sample
from tiltcore.estimators.moments.instrument_basis import (
    CommonInstruments,
    InstrumentBasis,
    MixedInstruments,
    independent_instruments,
)
from tiltcore.estimators.moments.instruments import AnyInstruments, InstrumentSet, separate_optimal
from tiltcore.evaluation.residuals import residuals_of
from tiltcore.inference.binding import BoundData
from tiltcore.inference.long_run import CovarianceChoice, LongRun
from tiltcore.language.model import Model
from tiltcore.language.syntax import Column
from tiltcore.numerics.projection import MAX_MOMENTS
from tiltcore.numerics.rank import dependent_columns, inverse_root, triangular_solve
from tiltcore.runtime.threads import thread_count

_CACHED = ("data", "chamberlain")


class RootSearch(NamedTuple):
    """How the point was found at which optimal instruments are held."""

    root: Root
    roots: Sequence[tuple[Floats, int]]  # every distinct one, best first, with the number of searches that reached it
    failure: str | None


class MomentSystem:
    """It has n rows, q moments and k free parameters. Moments are in the working basis of `instruments`.

    With optimal instruments, `problem` holds their base. They depend on the parameters, so their moments are
    present only in a system that `holding` returns.
    """

    problem: ConditionalProblem | None = None
    root_search: RootSearch | None = None
    optimal: Sequence[int] = ()  # the free parameters whose optimal moments are in use
    _chosen = False  # whether those have been chosen
    offset: Floats | None = None  # taken off every row's moments, in the stated basis
    residual_offset: Floats | None = None  # taken off the residuals, (equations, rows)

    def __init__(
        self,
        model: Model,
        data: Data,
        instruments: AnyInstruments,
        constant: bool,
        cov: CovarianceChoice,
        center: bool,
        missing: str,
        also: Iterable[Column] = (),
    ) -> None:
        bound = BoundData(data, cov, missing)
        frame = bound.frame
        self.model = model
        self.residuals = residuals_of(model, frame)
        self.parameters = self.residuals.parameters
        if self.residuals.inequality.any():
            culprit = self.residuals.descriptions[int(self.residuals.inequality.argmax())]
            raise InputError(f"Equation {culprit} is an inequality, and this method takes equalities only.")
        optimal, others = separate_optimal(instruments)
        alone = optimal is not None and not others
        stated = InstrumentSet(others, check.flag("constant", constant) or alone, model)
        frame.refuse_ambiguous(stated.expressions)
        if optimal is None:
            overlap = self._overlap()
            sample = bound.sample((*self.residuals.columns, *stated.columns, *also), overlap=overlap)
        else:
            if not self.k:
                raise InputError("Every parameter is fixed, and there is one optimal instrument for each free one.")
            self.problem = ConditionalProblem(
                model, frame, optimal.base, missing, in_time=bound.in_time, also=(*stated.columns, *also)
            )
            _refuse_shared(self.problem)
            _refuse_unknown(stated.columns, self.problem)
            overlap = self.problem.overlap
            sample = self.problem.sample
        self.instrument_labels: list[str] = []
        values = np.empty((0, len(sample)))
        if not alone:
            self.instrument_labels, values = stated.evaluate(sample)
            check.whole_number("The number of moments", self.residuals.count * len(values), 1, MAX_MOMENTS)
        self._place(sample, values, bound.long_run(sample, center=check.flag("center", center), overlap=overlap))

    def _overlap(self) -> int:
        """The order of the moving average that the moments follow if the model holds given its stated date."""
        if self.model.given is None:
            return 0
        latest = max((column.shift for column in self.residuals.columns), default=0)
        return max(latest - self.model.given - 1, 0)

    def _place(self, sample: Sample, instruments: Floats, long_run: LongRun) -> None:
        self.sample = sample
        self.long_run = long_run
        self.n = len(sample)
        self._require_rows(self.residuals.count * len(instruments))
        self.common = CommonInstruments(instruments, self.instrument_labels, self.residuals.count)
        self._use(self.common)
        for name in _CACHED:
            self.__dict__.pop(name, None)

    def _use(self, instruments: InstrumentBasis) -> None:
        self.instruments = instruments
        self.q = instruments.q
        self.restate = instruments.restate
        self.shift: Floats = np.zeros(self.q) if self.offset is None else triangular_solve(self.restate, self.offset)

    def _require_rows(self, moments: int) -> None:
        if self.n <= moments:
            raise InputError(f"Too few rows ({self.n}) for {check.counted(moments, 'moment')}.")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in _CACHED}

    @cached_property
    def data(self) -> Any:
        return self.residuals.prepare(self.sample.columns)

    @cached_property
    def chamberlain(self) -> Chamberlain:
        assert self.problem is not None
        return Chamberlain(self.problem)

    @property
    def k(self) -> int:
        return len(self.parameters.free)

    @property
    def dated(self) -> bool:
        """Whether the date of the model's information is known."""
        return self.model.given is not None or self.problem is not None

    @property
    def labels(self) -> list[str]:
        common = self.instrument_labels
        if self.residuals.count > 1:
            common = [f"{equation}:{label}" for equation in self.residuals.labels for label in common]
        return [*common, *self.optimal_labels(self.optimal)]

    def optimal_labels(self, positions: Iterable[int]) -> list[str]:
        return [f"optimal({self.parameters.free_names[position]})" for position in positions]

    def holding(self, x: Floats, instruments: Floats) -> MomentSystem:
        """The system with the optimal instruments of the point x, (k, equations, rows), less redundant ones.

        If this system holds some already, the choice is made among the same parameters.
        """
        candidates = list(self.optimal) if self._chosen else list(range(self.k))
        scales = np.linalg.norm(self.residuals_at(x), axis=1)
        independent = independent_instruments(self.common, instruments[candidates], scales) if candidates else []
        other = copy.copy(self)
        other.__dict__.update({name: self.__dict__[name] for name in _CACHED if name in self.__dict__})
        other._chosen = True
        other.optimal = [candidates[position] for position in independent]
        other._require_rows(self.common.q + len(other.optimal))
        other._use(MixedInstruments(self.common, instruments[other.optimal]) if other.optimal else self.common)
        return other

    def resampled(self, rows: Indices, runs: Indices, offset: Floats) -> MomentSystem:
        """The system on those rows, with moments recentred by `offset`. Any base is fitted again."""
        other = copy.copy(self)
        if self.problem is None:
            other.offset = offset
            sample = self.sample.take(rows)
        else:
            # Optimal instruments change with the resample, so it is the residuals that are recentred: by their
            # projection on the present instruments.
            projection = self.instruments.combine(triangular_solve(self.restate, offset)[None])[0]
            other.residual_offset = projection[:, rows]
            other.problem = self.problem.resampled(rows)
            sample = other.problem.sample
        stated = self.common.factor @ self.common.values[:, rows]
        other._place(sample, stated, self.long_run.resampled(runs))
        return other

    def residuals_at(self, x: Floats) -> Floats:
        """The residuals at those free parameters, (equations, rows)."""
        return np.asarray(self._evaluate(x, derivatives=False)[0])

    def at(self, x: Floats, derivatives: bool = True) -> Moments | None:
        """The moments at those free parameters, or None if they are not finite."""
        moments = Moments(self, x, self._evaluate(x, derivatives))
        return moments if moments.finite else None

    def at_start(self, x: Floats, derivatives: bool = True) -> Moments:
        if (moments := self.at(x, derivatives)) is not None:
            return moments
        values = self.parameters.complete(x)
        self.residuals.require_finite(values, self.sample, self._evaluate(x, derivatives), "the start values")
        raise InputError(f"The moments overflow at the start values ({self.parameters.describe(x)}).")

    def _evaluate(self, x: Floats, derivatives: bool) -> Floats:
        values = self.parameters.complete(x)
        threads = thread_count(work=self.n * self.residuals.count)
        if derivatives:
            result = self.residuals.differentiate(values, self.data, threads)
        else:
            result = self.residuals.evaluate(values, self.data, threads)[None]
        if self.residual_offset is not None:
            result[0] -= self.residual_offset
        return result

    def expand(self, residuals: Floats) -> Floats:
        """(residuals, rows) times the instruments, as (q, rows)."""
        return self.instruments.expand(residuals)

    def contract(self, direction: Floats, residuals: Floats) -> Floats:
        """direction' expand(r) for each r in (..., residuals, rows), without forming the products."""
        loads = self.instruments.combine(direction[None])[0]
        return np.einsum("mn,...mn->...n", loads, residuals)  # type: ignore[no-any-return]

    def tuned(self, moments: Moments) -> LongRun:
        return self.long_run.tuned(moments.series, self.restate)

    def efficient_root(self, moments: Moments, long_run: LongRun) -> Floats:
        """A such that A'A is the inverse covariance of the moments."""
        root = inverse_root(long_run.matrix(moments.series))
        if root is None or long_run.terms(self.n) <= self.q:
            raise self.singular_error(moments)
        return root

    def singular_error(self, moments: Moments) -> TiltcoreError:
        if (clusters := self.long_run.terms(self.n)) <= self.q:
            return InputError(
                f"Too few clusters ({clusters}) to weigh {self.q} moments. Only one-step GMM can do without."
            )
        point = self.parameters.describe(moments.x)
        residuals = moments.residuals[0] - self.long_run.center * moments.residuals[0].mean(axis=1, keepdims=True)
        if equations := dependent_columns(residuals.T, self.residuals.descriptions, tolerance=1e-6):
            return IdentificationError(f"At {point}, equation {check.listing(equations)} is constant or redundant.")
        stated = self.restate @ self.long_run.transform(moments.series)
        culprits = dependent_columns(stated.T, self.labels, tolerance=1e-6) or self.labels
        return IdentificationError(
            f"At {point}, the covariance of the moments {check.quoted(culprits)} is singular. A dummy for a single "
            "row or cluster has this effect. Remove it, or use one-step GMM."
        )

    def require_order(self) -> None:
        if not self.k:
            raise InputError("Every parameter is fixed. To test given values, use robust_set with a one-point grid.")
        if self.q >= self.k:
            return
        remedy = "Add instruments, or fix a parameter."
        if self.problem is not None:
            remedy = "Give the base more lags or exog, or fix a parameter that the equations cannot tell from others."
        raise IdentificationError(
            f"{check.counted(self.q, 'moment')} ({check.quoted(self.labels)}) cannot identify {self.k} parameters "
            f"({check.quoted(self.parameters.free_names)}). {remedy}"
        )

    def describe(self) -> list[tuple[str, str]]:
        """Lines for a summary."""
        lines = [("Equation", text) for text in self.model.equations]
        instruments = self.instrument_labels
        if self.problem is not None:
            lines.append(("Information", self.problem.information()))
            lines.append(("Base", self.problem.base.family.description))
            instruments = ["optimal", *instruments]
        elif self.model.given is not None:
            lines.append(("Information", f"period {self.model.given} and earlier"))
        lines.append(("Instruments", f"{check.listing(instruments, 12)} ({check.counted(self.q, 'moment')})"))
        if self.problem is not None and len(self.optimal) < self.k:
            dropped = self.optimal_labels(position for position in range(self.k) if position not in self.optimal)
            lines.append(("Dropped as redundant", check.listing(dropped, 12)))
        return [*lines, *self.sample.describe()]


def _refuse_shared(problem: ConditionalProblem) -> None:
    if len(problem.free_shared):
        shared = [problem.parameters.free_names[position] for position in problem.free_shared[:, 0]]
        raise InputError(
            f"The model and the base share {check.quoted(shared)}, but the base of OptimalInstruments is fitted on "
            "its own. Rename the parameter in one of them, or use tilt."
        )


def _refuse_unknown(columns: Iterable[Column], problem: ConditionalProblem) -> None:
    """Refuse a further instrument that the base draws, or a lead that it does not take as known in advance."""
    described = base_columns(problem.density, problem.dates)
    for column in columns:
        drawn = column.name in problem.density.variables and column.shift >= problem.date
        unforeseen = column.shift >= max(problem.date, 1) and column not in described
        if drawn or unforeseen:
            raise InputError(
                f"{column} cannot be an instrument, since it is not known when the conditions are formed. "
                f"The information is: {problem.information()}."
            )


class Moments:
    """At one point: the residuals and their derivatives by row, and the means of both times the instruments."""

    def __init__(self, system: MomentSystem, x: Floats, residuals: Floats) -> None:
        self.system, self.x, self.residuals = system, x, residuals
        with np.errstate(all="ignore"):
            means = system.instruments.sums(residuals) / system.n
        # Their squares must be finite too.
        self.finite = bool(np.maximum.reduce(np.abs(means), axis=None, initial=0.0) < 1e140)
        self.mean: Floats = means[0] - system.shift
        self.jacobian: Floats = means[1:].T

    @cached_property
    def series(self) -> Floats:
        """(q, rows)"""
        series = self.system.expand(self.residuals[0])
        return series if self.system.offset is None else series - self.system.shift[:, None]

    def weighted_jacobian(self, weights: Floats) -> Floats:
        """The sum over rows of the moments' derivatives times those weights, (q, k)."""
        return self.system.instruments.sums(self.residuals[1:], weights).T
