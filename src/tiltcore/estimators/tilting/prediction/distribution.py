"""The conditional distribution that a model implies, at its estimates or in a counterfactual."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats, Indices, Seed
from tiltcore.data.frame import Frame
from tiltcore.data.sample import Sample
from tiltcore.estimators.tilting.estimation.specification import covariance_root
from tiltcore.estimators.tilting.likelihood.evaluator import Evaluation, Evaluator
from tiltcore.estimators.tilting.likelihood.projection import Projector, Task, Tilts
from tiltcore.estimators.tilting.prediction import plots
from tiltcore.estimators.tilting.prediction.forecasts import Forecasting
from tiltcore.estimators.tilting.prediction.parameter_draws import require_covariance
from tiltcore.estimators.tilting.prediction.paths import MAX_SIMULATED_VALUES
from tiltcore.estimators.tilting.prediction.quantities import QuantityLike, read_probabilities
from tiltcore.estimators.tilting.prediction.sampler import Sampler
from tiltcore.estimators.tilting.prediction.summaries import RowSummary, transforms
from tiltcore.estimators.tilting.prediction.tilted_density import TiltedDensity
from tiltcore.language.syntax import Column
from tiltcore.runtime.streams import fixed_seed, stream
from tiltcore.runtime.threads import serial_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class RowTilts(Forecasting):
    """Each row's density is h = f exp(multipliers'm + kl)."""

    def _evaluation(self) -> Evaluation:
        raise NotImplementedError

    @property
    def multipliers(self) -> pd.DataFrame:
        """For each row and equation, the multiplier on the residual."""
        problem = self._evaluation().problem
        return pd.DataFrame(self._tilts.multipliers, problem.sample.index.copy(), problem.residuals.labels, copy=True)

    @property
    def kl(self) -> pd.Series[float]:
        """For each row, the Kullback-Leibler divergence of the tilted density from the base."""
        return self._by_row(self._tilts.kl, "kl")

    @property
    def ess(self) -> pd.Series[float]:
        """For each row, the effective number of nodes: one over the sum of their squared tilted weights."""
        return self._by_row(self._tilts.ess, "ess")

    @property
    def _tilts(self) -> Tilts:
        tilts = self._evaluation().tilts
        assert tilts is not None
        return tilts

    def _by_row(self, values: Floats | None, name: str) -> pd.Series[float]:
        return pd.Series(values, index=self._evaluation().problem.sample.index.copy(), name=name, copy=True)


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(RowTilts):
    """For each row, the distribution of the base's variables given the past.

    Expressions are dated as in the model, and may use its parameters and definitions and any known column.
    A Python function, as `Model` takes, can stand for one. `row` is a label, and by default the last.

    If the base draws several periods together, a row holds their joint distribution and has the label of the last.
    Its variables then go by dated names, such as "pi(+2)".
    """

    _law: TiltedDensity
    _evaluator: Evaluator
    _result: Evaluation
    _cov: Floats  # of the model's values, then the base's own
    _estimated: TiltedDensity | None  # what it is a counterfactual to, on the same rows
    warnings: tuple[str, ...]
    """Every reason to doubt it, the fit's included."""

    @property
    def params(self) -> pd.Series[float]:
        return pd.Series(self._law.values, index=list(self._law.problem.parameters.names), copy=True)

    @serial_blas
    def expect(self, expression: QuantityLike) -> pd.Series[float]:
        """The conditional mean, such as of "c(+1)", or a probability, as with "indicator(c(+1) < 1)"."""
        summary = RowSummary(self._law, expression)
        return self._by_row(summary.values[:, 0], summary.label)

    @serial_blas
    def quantile(self, expression: QuantityLike, q: float | Sequence[float]) -> Any:
        """Conditional quantiles: a Series, or for a list of probabilities a table with a column for each."""
        levels = read_probabilities(q)
        summary = RowSummary(self._law, expression, levels.ravel())
        if not levels.ndim:
            return self._by_row(summary.values[:, 0], summary.label)
        return pd.DataFrame(summary.values, self._sample.index.copy(), levels.tolist())

    @serial_blas
    def bands(self, expression: QuantityLike, q: float | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, or the quantile `q`, with its uncertainty from the estimates of both the model and the base.

        The columns are "estimate", "bse", "lower" and "upper". Intervals are pointwise, by the delta method. For an
        indicator they are formed in the log odds, so they are NaN where no node falls on one side.
        """
        reach = -NormalDist().inv_cdf(check.significance(alpha) / 2)
        require_covariance(self._cov)
        summary = RowSummary(
            self._law, expression, None if q is None else read_probabilities([check.finite_number("q", q)])
        )
        values, errors = summary.values[:, 0], summary.standard_errors(covariance_root(self._cov))[:, 0]
        lower, upper = values - reach * errors, values + reach * errors
        if summary.probability:
            with np.errstate(all="ignore"):
                odds, factor = (1 - values) / values, np.exp(reach * errors / (values * (1 - values)))
                lower, upper = 1 / (1 + odds * factor), 1 / (1 + odds / factor)
        columns = {"estimate": values, "bse": errors, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, self._sample.index.copy())

    @serial_blas
    def logpdf(self, values: Any = None, *, row: Hashable | None = None) -> pd.Series[float]:
        """The log density of each row's observed outcome; or, at one row, of each row of the table `values`."""
        if values is None:
            if row is not None:
                raise InputError("row applies only with values. Without them, every row's own outcome is used.")
            return self._by_row(self._result.by_row, "logpdf")
        frame, position, family = Frame(values), self._locate(row), self._law.problem.base.family
        names = {c: str(c) if str(c) in frame.names else label for c, label in self._law.labels.items()}
        if self._law.problem.overlap and (absent := [name for name in names.values() if name not in frame.names]):
            raise InputError(
                f"The density is that of {self._law.problem.dates.periods} periods together, so values needs a "
                f"column for each variable at each date. Add {check.quoted(absent)}."
            )
        outcomes = {column: frame.column(name) for column, name in names.items()}
        known, inside = ~np.isnan(list(outcomes.values())).any(axis=0), family.admits(outcomes)
        logpdf = np.where(known, -np.inf, np.nan)
        if (inside := inside & known).any():
            sample = self._sample.take(np.full(inside.sum(), position))
            sample.columns.update({column: x[inside] for column, x in outcomes.items()})
            logpdf[inside] = self._log_density(sample, position)
        return pd.Series(logpdf, index=frame.table.index.copy(), name="logpdf")

    @serial_blas
    def pit(self, *, rng: Seed = None) -> pd.DataFrame:
        """Each variable's distribution function at its observed value. `rng` spreads the mass of a discrete one."""
        names, rows = self._names, np.arange(len(self._sample))
        uniforms = stream(fixed_seed(rng)).random((len(rows), len(names)))
        return pd.DataFrame(transforms(self._law, rows, uniforms), self._sample.index.copy(), names)

    @serial_blas
    def sample(self, size: int, *, row: Hashable | None = None, rng: Seed = None) -> pd.DataFrame:
        """Independent draws of the base's variables at one row."""
        size = check.whole_number("size", size, 1, MAX_SIMULATED_VALUES // len(self._names))
        rows = np.array([self._locate(row)])
        wide = self._law.drawing(self._law.problem.base.family.variables)
        tilts = self._evaluator.projector.project(_task(self._law, rows))
        sampler = Sampler(wide.problem.conditions, _task(wide, rows), tilts)
        columns = sampler.draw(np.zeros((1, size), dtype=np.intp), stream(fixed_seed(rng)))
        return pd.DataFrame({label: columns[column][0] for column, label in wide.labels.items()})

    @serial_blas
    def plot(self, variables: str | Sequence[str] | None = None, *, row: Hashable | None = None) -> Figure:
        """Its densities beside the estimated ones, with contours if there are two continuous variables.

        By default the variables are the first two, beginning with those that the equations use.
        """
        family = self._law.problem.base.family
        position = self._locate(row)
        columns = self._plotted(variables)
        estimated, label = self._estimated, self._sample.index[position]
        clouds = {"base": self._law.untilted().drawing(columns).cloud(position)}
        if estimated is not None and estimated.problem.sample.index.equals(self._sample.index):
            clouds = {"estimated": estimated.drawing(columns).cloud(position)}
        elif estimated is not None and label in estimated.problem.sample.index:
            clouds = {"estimated": estimated.drawing(columns).cloud(estimated.problem.sample.locate(label))}
        clouds["estimated" if estimated is None else "counterfactual"] = self._law.drawing(columns).cloud(position)
        return plots.plot_distributions(clouds, columns, family, self._sample.label(position))

    def __repr__(self) -> str:
        values = check.listing(f"{name} = {value:.6g}" for name, value in self.params.items())
        doubts, rows = "; see .warnings" if self.warnings else "", check.counted(len(self._sample), "row")
        return f"<Distribution of {check.listing(self._names)} in {rows}: {values}{doubts}>"

    @property
    def _sample(self) -> Sample:
        return self._law.problem.sample

    @property
    def _names(self) -> list[str]:
        return list(self._law.labels.values())

    def _plotted(self, variables: str | Sequence[str] | None) -> list[Column]:
        """Return the dated variables that those names mean, or by default the first two."""
        problem = self._law.problem
        family = problem.base.family
        if variables is None:
            used = [column for column in family.drawn if column in problem.residuals.columns]
            return list(dict.fromkeys([*used, *family.drawn, *family.variables]))[:2]
        names = check.names("variables", variables)
        check.whole_number("The number of variables to plot", len(names), 1, 2)
        labels = {str(column): label for column, label in self._law.labels.items()}
        chosen = [check.one_of("variable", labels.get(name, name), self._names) for name in names]
        return [family.variables[self._names.index(name)] for name in chosen]

    def _evaluation(self) -> Evaluation:
        return self._result

    def _dynamics(self) -> tuple[TiltedDensity, Projector]:
        return self._law, self._evaluator.projector

    def _joint_covariance(self) -> Floats:
        return self._cov

    def _locate(self, row: Hashable | None) -> int:
        return len(self._sample) - 1 if row is None else self._sample.locate(row)

    def _log_density(self, sample: Sample, position: int) -> Floats:
        law, family, residuals = self._law, self._law.problem.base.family, self._law.problem.residuals
        memory = law.base.state.memory
        state = family.at(
            law.base.values, family.prepare(sample, None if memory is None else memory[[position] * len(sample)])
        )
        assert state is not None
        moments = residuals.evaluate(law.values, residuals.prepare(sample.columns))
        with np.errstate(invalid="ignore"):
            tilted = state.logpdf + self._tilts.multipliers[position] @ moments + self._tilts.kl[position]
        return np.where(state.logpdf == -np.inf, -np.inf, tilted)


def _task(law: TiltedDensity, rows: Indices) -> Task:
    return Task(
        law.values, law.base.state, law.inputs[rows], np.zeros((law.problem.residuals.count, len(rows))), audited=True
    )
