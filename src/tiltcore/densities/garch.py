"""GARCH(1,1) variances around a VAR mean, with constant correlations (Bollerslev 1986, 1990)."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tiltcore._types import Bools, Floats, Indices
from tiltcore.densities.elliptical import Errors, ErrorTerms
from tiltcore.densities.interface import DensityState, NodeMap
from tiltcore.densities.regression import Autoregression, ErrorKind, Names, Regression, RegressionFamily, row_products
from tiltcore.densities.student import DF_BOUNDS, DF_NAME, DF_START
from tiltcore.model import syntax
from tiltcore.model.sample import Sample
from tiltcore.model.syntax import Number, add, multiply, reciprocal

# The variance before the first row is a weighted mean of early squared errors, as in the arch package.
_BACKCAST_ROWS, _BACKCAST_DECAY = 75, 0.94
_STARTS = ((0.05, 0.9), (0.15, 0.75), (0.3, 0.3), (0.05, 0.4))


class GARCH(Autoregression):
    """A VAR mean, a GARCH(1,1) variance for each variable, and constant correlations.

    The arguments are those of `VAR`, but by default the mean is constant.
    """

    def __init__(
        self,
        variables: Names,
        lags: int = 0,
        *,
        log: bool | Names = False,
        exog: Names | None = None,
        constant: bool = True,
        errors: ErrorKind = "normal",
        max_scale: float | None = None,
    ) -> None:
        self._state(variables, lags, log, exog, constant, errors, max_scale)

    def _family(self, sample: Sample, date: int, drawn: Sequence[str]) -> GARCHFamily:
        return GARCHFamily(self, sample, date, drawn)


class Series(NamedTuple):
    regression: Regression
    breaks: list[int]  # the edges of the stretches without a gap
    variances: Floats | None = None  # if they are given, and not to be filtered
    rows: Indices | slice = slice(None)  # a resample picks rows, whose variances still come from the whole series


class GARCHFamily(RegressionFamily):
    """After the coefficients come three parameters for each variance, the correlations, and any degrees of freedom."""

    recursive = True

    def __init__(self, spec: GARCH, sample: Sample, date: int, drawn: Sequence[str]) -> None:
        super().__init__(spec, date, drawn)
        terms = (f"var({name}):{term}" for name in spec.variables for term in ("const", "arch", "garch"))
        self.names = (*self.coefficient_names, *terms, *self.pair_names("corr", False), *[DF_NAME] * bool(self.student))
        self.description = self.describe(f"VAR({spec.lags})-GARCH(1,1)" if spec.lags else "GARCH(1,1)")
        self.variance_terms = slice(len(self.coefficient_names), len(self.coefficient_names) + 3 * len(spec.variables))
        regression = super().prepare(sample)
        early = (regression.y - regression.z @ self.least_squares(regression)[0])[:_BACKCAST_ROWS]
        self.backcast = np.average(early**2, axis=0, weights=_BACKCAST_DECAY ** np.arange(len(early)))
        a, b = np.tril_indices(len(spec.variables))
        # The correlation matrix's unit diagonal is no parameter.
        self.estimated = np.append(a != b, np.ones(self.extra_shocks, dtype=bool))

    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = super().bounds()
        lower[self.variance_terms], upper[self.variance_terms] = 0.0, np.tile([np.inf, 1.0, 1.0], len(self.variables))
        if self.student:
            lower[-1], upper[-1] = DF_BOUNDS
        return lower, upper

    def prepare(self, sample: Sample, memory: Floats | None = None) -> Series:
        gaps = 1 + np.flatnonzero(np.diff(sample.periods) != 1)
        return Series(super().prepare(sample), [0, *gaps.tolist(), len(sample)], memory)

    def resample(self, data: Series, taken: Sample, rows: Indices) -> Series:
        return data._replace(rows=rows)

    def start(self, data: Series) -> Floats:
        coefficients, cov = self.least_squares(data.regression)
        variances = cov.diagonal()
        correlations = (cov / np.sqrt(np.outer(variances, variances)))[np.tril_indices(len(cov), -1)]

        def candidate(arch: float, garch: float) -> Floats:
            terms = [(variance * (1 - arch - garch), arch, garch) for variance in variances]
            return np.concatenate([coefficients.T.ravel(), *terms, correlations, [DF_START] * bool(self.student)])

        return max(
            itertools.starmap(candidate, _STARTS), key=lambda values: GARCHState(self, values, data).logpdf.sum()
        )

    def at(self, values: Floats, data: Series) -> GARCHState | None:
        try:
            with np.errstate(all="ignore"):
                return GARCHState(self, values, data)
        except np.linalg.LinAlgError:
            return None

    def positive_row_values(self) -> Bools:
        return np.repeat([False, True], self.shocks)

    def _node_map(self) -> NodeMap:
        terms = ErrorTerms(self.shocks, bool(self.student))
        means, sizes = syntax.inputs("mean", self.shocks), syntax.inputs("size", self.shocks)
        of_sizes = (add(multiply(pull, e), Number(-1.0)) for pull, e in zip(terms.pulls, terms.errors, strict=True))
        standard = zip((*terms.pulls, *of_sizes), sizes * 2, strict=True)
        return NodeMap(
            self.outcomes(list(map(add, means, map(multiply, sizes, terms.errors)))),
            terms.shocks,
            (*(multiply(score, reciprocal(size)) for score, size in standard), *terms.scores),
            row_inputs=(*means, *sizes),
            scalar_inputs=terms.inputs,
            scalar_constants=terms.constants,
            tables=terms.tables,
        )


class GARCHState(DensityState):
    """The row inputs are the means of the drawn variables, then their standard deviations."""

    memory: Floats

    def __init__(self, family: GARCHFamily, values: Floats, data: Series) -> None:
        self._family, self._data, self._terms = family, data, values[family.variance_terms].reshape(-1, 3)
        means, rows, drawn = family.means(values, data.regression), data.rows, family.positions
        self._errors = data.regression.y - means
        self._variances = self._filter_variances() if data.variances is None else data.variances
        self.memory = self._variances[rows]
        self._sizes, parameters = np.sqrt(self.memory), np.ones(len(family.estimated))
        parameters[family.estimated] = values[family.variance_terms.stop :]
        self._standard = Errors(self._errors[rows] / self._sizes, parameters, drawn, family.student)
        self.logpdf = self._standard.logpdf - np.log(self._sizes).sum(axis=1) + data.regression.log_jacobian[rows]
        self.row_values = np.ascontiguousarray(np.hstack([means[rows][:, drawn], self._sizes[:, drawn]]))
        self.scalar_values = np.concatenate([self._standard.inputs, self._standard.constants])

    def tables(self, extra: Floats, branch: Indices) -> Sequence[Floats]:
        return self._standard.tables(extra)

    def next_memory(self) -> Floats:
        constant, arch, garch = self._terms.T
        return constant + arch * self._errors[self._data.rows] ** 2 + garch * self.memory

    def scores(self, input_slopes: Floats | None, by_row: bool) -> Floats:
        standard, drawn, z = self._standard, self._family.positions, self._data.regression.z[self._data.rows]
        of_means, of_sizes = standard.pull / self._sizes, (standard.pull * standard.errors - 1) / self._sizes
        rest = standard.own_scores
        if input_slopes is not None:
            of_means[:, drawn] += input_slopes[:, : len(drawn)]
            of_sizes[:, drawn] += input_slopes[:, len(drawn) : 2 * len(drawn)]
            rest = rest + input_slopes[:, 2 * len(drawn) :] @ standard.input_jacobian
        through = (of_sizes / (2 * self._sizes))[:, :, None] * self._variance_slopes
        of_coefficients = row_products(of_means, z) + through[:, :, 3:].reshape(len(z), -1)
        scores = np.hstack([of_coefficients, through[:, :, :3].reshape(len(z), -1), rest[:, self._family.estimated]])
        return scores if by_row else scores.sum(axis=0)

    def _filter_variances(self) -> Floats:
        (constant, arch, garch), backcast = self._terms.T, self._family.backcast
        drive = constant + arch * self._lagged(self._errors**2, backcast)
        drive[self._data.breaks[:-1]] += garch * backcast
        return self._accumulate(drive)

    @cached_property
    def _variance_slopes(self) -> Floats:
        """Of each variance in its three terms and its equation's coefficients, (rows, variables, 3 + regressors)."""
        backcast, z = self._family.backcast, self._data.regression.z
        squares, variances = self._lagged(self._errors**2, backcast), self._lagged(self._variances, backcast)
        by_mean = self._lagged(-2 * (self._terms[:, 1] * self._errors)[:, :, None] * z[:, None, :], 0.0)
        return self._accumulate(np.dstack([np.ones_like(squares), squares, variances, by_mean]))[self._data.rows]

    def _lagged(self, values: Floats, first: Floats | float) -> Floats:
        lagged = np.roll(values, 1, axis=0)
        lagged[self._data.breaks[:-1]] = first
        return lagged

    def _accumulate(self, drive: Floats) -> Floats:
        """x = drive + garch * x(-1) for each variable, starting afresh after each gap."""
        from scipy.signal import lfilter

        for k, garch in enumerate(self._terms[:, 2]):
            for start, stop in itertools.pairwise(self._data.breaks):
                drive[start:stop, k] = lfilter([1.0], [1.0, -garch], drive[start:stop, k], axis=0)
        return drive
