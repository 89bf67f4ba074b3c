"""The steps that every estimator here shares: aligning, weighting, searching and reporting."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError, InputError
from tiltcore._types import Floats, Seed
from tiltcore.data.frame import Data
from tiltcore.data.sample import Sample
from tiltcore.densities.density_fit import DensityFit, fitted_density
from tiltcore.estimators.simulation.criterion import Binding, Criterion
from tiltcore.estimators.simulation.design import Design
from tiltcore.estimators.simulation.diagnosis import Linearized
from tiltcore.estimators.simulation.fit import SimulatedFit
from tiltcore.estimators.simulation.simulator import Simulator, as_simulator
from tiltcore.estimators.simulation.statistics import Scores, Statistic
from tiltcore.inference.binding import BoundData
from tiltcore.inference.hypotheses import ChiSquareTest, inapplicable, outcome
from tiltcore.inference.long_run import CovarianceChoice, LongRun
from tiltcore.language.syntax import Column
from tiltcore.numerics.differences import read_step
from tiltcore.numerics.integration import IntegrationRule
from tiltcore.numerics.minima import Starts, distinct_minima, lowest, minima_table, read_starts, search_from
from tiltcore.numerics.optimize import Minimum
from tiltcore.numerics.rank import dependent_columns, inverse_root
from tiltcore.results.estimates import Estimates
from tiltcore.results.fit import announce, on_bound, search_trouble
from tiltcore.runtime.executors import Executor, check_executor
from tiltcore.runtime.streams import fixed_seed

# Each triples the burn-in.
_MAX_EXTENSIONS = 4
LENGTH = 100_000


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords that `emm` documents."""

    length: int = LENGTH
    paths: int | None = None
    burn_in: int | None = None
    antithetic: bool = False
    conditional: bool | None = None
    integration: IntegrationRule | None = None
    cov: CovarianceChoice = None
    recenter: bool | None = None
    step: float | None = None
    starts: Starts = None
    missing: str = "raise"
    rng: Seed = None
    executor: Executor = None


class Matching:
    def __init__(self, simulator: Simulator, data: Data, columns: Sequence[Column], options: Options) -> None:
        simulator = as_simulator(simulator)
        engine = simulator._engine
        self.parameters = simulator._parameters
        self.options = options
        self._data = BoundData(data, options.cov, options.missing)
        self.frame = self._data.frame
        check_executor(options.executor)
        check.whole_number("The number of free parameters", len(self.parameters.free), 1)
        if unused := [name for name in engine.unused if name in self.parameters.free_names]:
            raise IdentificationError(f"No equation uses {check.quoted(unused)}. Remove it from params, or fix it.")
        outside = [c.name for c in columns if engine.variables is not None and c.name not in engine.variables]
        given = list(dict.fromkeys([*(column.name for column in engine.exog), *outside]))
        if len(outside) == len(columns):
            raise InputError(
                f"The simulator has no {check.quoted(given)}. {check.suggestion(outside[0], engine.variables or ())}"
            )
        for name in given:
            if name in self.parameters.names:
                raise InputError(f"What is matched must be observable, so it cannot use the parameter {name!r}.")
            if name not in self.frame.names:
                known = [*self.frame.names, *self.parameters.names, *engine.shocks, *(engine.variables or ())]
                raise InputError(
                    f"{name!r} is no parameter, shock, variable or column. {check.suggestion(name, known)}"
                )
        conditional = bool(given) if options.conditional is None else check.flag("conditional", options.conditional)
        if given and not conditional:
            raise InputError(f"The simulator does not produce {check.quoted(given)}, so it is conditional on the data.")
        self.recenter = conditional if options.recenter is None else check.flag("recenter", options.recenter)
        if options.length != LENGTH and (options.integration is not None or (conditional and options.paths)):
            raise InputError("length has no effect with integration, or with paths that run over the data.")
        if self.recenter and not conditional:
            raise InputError("recenter applies only to a model that is conditional on the data.")
        wanted = [*columns, *engine.exog, *engine.lags_in({column.name for column in columns} if conditional else ())]
        in_time = engine.history > 0 or not conditional
        self.sample: Sample = self._data.sample(wanted, in_time=in_time)
        self.design = Design(
            engine,
            columns,
            self.sample if conditional else None,
            check.whole_number("length", options.length, 100),
            options.paths,
            options.burn_in,
            options.antithetic,
            options.integration,
            fixed_seed(options.rng),
        )

    def fit(
        self, title: str, statistic: Statistic, score_fit: DensityFit | None, binding: bool = False
    ) -> SimulatedFit:
        parameters, options, count = self.parameters, self.options, len(statistic.labels)
        if count < len(parameters.free):
            raise IdentificationError(
                f"{check.counted(count, statistic.noun)} cannot identify {len(parameters.free)} parameters. "
                f"{'Use a larger score generator' if score_fit else 'Add moments'}, or fix some."
            )
        points = [parameters.start, *read_starts(options.starts, parameters)]
        root, long_run = self._weight(statistic, statistic.observed, center=True)
        criterion = Criterion(self.design, parameters, statistic, self.sample, root, read_step(options.step))
        best, ends = self._search(criterion, points)
        for _ in range(_MAX_EXTENSIONS if options.burn_in is None else 0):
            if (longer := criterion.after_longer_burn_in(best.x)) is None or longer(best.x) is None:
                break
            criterion, self.design = longer, longer.design
            best, ends = self._search(criterion, [best.x, *points[1:]])
        if self.recenter:
            root, long_run = self._weight(statistic, criterion.surprises(best.x), center=False)
            criterion = criterion.changed(root=root)
            best, ends = self._search(criterion, [best.x, *points[1:]])
        if binding:
            assert isinstance(statistic, Scores)
            criterion = Binding.of(criterion)
            best, ends = self._search(criterion, [best.x, *points[1:]])
        return self._report(title, criterion, long_run, best, ends, score_fit)

    def _weight(self, statistic: Statistic, rows: Floats, center: bool) -> tuple[Floats, LongRun]:
        """The root of n times the inverse covariance, with the simulation's share added to that."""
        long_run, n = self._data.long_run(self.sample, center=center), len(self.sample)
        if long_run.terms(n) <= len(rows):
            raise InputError(
                f"Too few rows or clusters ({long_run.terms(n)}) for {check.counted(len(rows), statistic.noun)}."
            )
        centred = rows - rows.mean(axis=1, keepdims=True)
        redundant, root = dependent_columns(centred.T, statistic.labels, 1e-6), None
        if not redundant:
            long_run = long_run.tuned(rows, np.diag(1 / centred.std(axis=1)))
            root = inverse_root(long_run.matrix(rows) * self.design.inflation(n) / n)
        if root is None:
            names = check.quoted(redundant or statistic.labels)
            raise IdentificationError(f"The {statistic.noun}s {names} are constant or redundant on the data.")
        return root, long_run

    def _search(self, criterion: Criterion, points: list[Floats]) -> tuple[Minimum, Sequence[Minimum | None]]:
        ends = search_from(criterion.descend, points, self.options.executor)
        if (best := lowest(ends)) is None:
            raise InputError(
                f"The criterion has no derivative at {self.parameters.describe(points[0])}: the simulation fails "
                "beside it, or the score generator cannot be fitted to that simulation."
            )
        return best, ends

    def _report(
        self,
        title: str,
        criterion: Criterion,
        long_run: LongRun,
        best: Minimum,
        ends: Sequence[Minimum | None],
        score_fit: DensityFit | None,
    ) -> SimulatedFit:
        parameters, statistic, linear = self.parameters, criterion.statistic, Linearized(criterion, best.x)
        at_bound, distance = on_bound(best, parameters), float(linear.residuals @ linear.residuals)
        spare, failure, null = len(statistic.labels) - len(best.x), best.failure, f"all the {statistic.noun}s"
        if not spare and not at_bound and distance > 0.05:
            failure = failure or f"no nearby parameters match the {statistic.noun}s"
        test = ChiSquareTest("J test", null, distance, spare)
        if not spare:
            test = inapplicable("J test", null, "the model is just identified")
        trouble = [
            *linear.doubts(),
            *search_trouble(failure, at_bound),
            *long_run.warnings(len(self.sample), len(statistic.labels)),
        ]
        minima = distinct_minima(ends)
        facts = {
            "Score generator": "" if score_fit is None else fitted_density(score_fit).family.description,
            f"{statistic.noun.capitalize()}s": check.listing(statistic.labels, 12),
            **dict(self.sample.describe()),
            "Simulation": self.design.describe(),
            "Covariance": f"{long_run.describe()}{', recentred' * self.recenter}, "
            f"times {self.design.inflation(len(self.sample)):.4g} for the simulation",
            "Converged": "NO" if failure else "yes",
        }
        others = [("Local minima", f"{len(minima)} from {len(ends)} searches")] * (len(minima) > 1)
        return SimulatedFit(
            _title=title,
            _estimates=Estimates.of(parameters, best.x, linear.covariance()),
            _facts=tuple((label, text) for label, text in facts.items() if text),
            _diagnostics=(("J test", outcome(test)), *others),
            _figures=(("J", f"{distance:.3f}"), ("p-value of J", f"{test.pvalue:.3f}")) if spare else (),
            _criterion=criterion,
            _sample=self.sample,
            _t_ratios=_t_ratios(criterion, linear),
            _minima=minima_table(parameters, [(end.x, 2 * end.point.value, count) for end, count in minima]),
            _least=distance / 2,
            _score_fit=score_fit,
            warnings=(*(score_fit.warnings if score_fit else ()), *announce(trouble)),
            nobs=len(self.sample),
            converged=not failure,
            at_bound=at_bound,
            j_test=test,
        )


def _t_ratios(criterion: Criterion, linear: Linearized) -> pd.DataFrame:
    factor = np.linalg.inv(criterion.root)
    means, known = factor @ linear.residuals, np.linalg.norm(factor, axis=1)
    left = np.linalg.norm(factor - factor @ linear.axes @ linear.axes.T, axis=1)
    columns = {"mean": means, "t": means / known, "quasi_t": means / np.where(left > 1e-6 * known, left, math.nan)}
    return pd.DataFrame(columns, index=list(criterion.statistic.labels))
