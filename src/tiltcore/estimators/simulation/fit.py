"""The result of an estimator that simulates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.data.sample import Sample
from tiltcore.densities.density_fit import DensityFit
from tiltcore.estimators.simulation.criterion import Criterion, CriterionTarget
from tiltcore.estimators.simulation.reprojection import reproject
from tiltcore.evaluation.parameter_functions import Restrictions
from tiltcore.inference.hypotheses import ChiSquareTest, inapplicable
from tiltcore.inference.profiles import ProfileLimits, standard_constraints
from tiltcore.markov_chains.targets import Target
from tiltcore.results.fit import Fit
from tiltcore.results.plots import panels, plain
from tiltcore.runtime.threads import serial_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAME, _NOISE = "Criterion test", 0.01


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SimulatedFit(Fit):
    _saved: ClassVar[tuple[str, ...]] = ("j_test", "t_ratios", "local_minima")
    j_test: ChiSquareTest
    """The chi-square test that the model matches all the scores or moments."""
    _criterion: Criterion
    _sample: Sample
    _t_ratios: pd.DataFrame
    _minima: pd.DataFrame
    _least: float
    _score_fit: DensityFit | None

    @property
    def t_ratios(self) -> pd.DataFrame:
        """For each score or moment, the simulated "mean" less the data's, and that over two standard errors.

        "t" takes the parameters as known, and so is too small. "quasi_t" allows for their estimation.
        """
        return self._t_ratios.copy()

    @property
    def local_minima(self) -> pd.DataFrame:
        """The distinct minima found, lowest first, with the criterion and how many searches reached each."""
        return self._minima.copy()

    def score_fit(self) -> DensityFit:
        """The score generator's own fit to the data."""
        if self._score_fit is None:
            raise InputError("This fit matches moments, and has no score generator.")
        return self._score_fit

    @serial_blas
    def criterion_test(self, restrictions: Restrictions) -> ChiSquareTest:
        """The rise in the criterion under the restrictions, which are given as for `wald_test`."""
        null, df = (wald := self.wald_test(restrictions)).null, wald.df
        if not self.converged:
            return inapplicable(_NAME, null, "the fit did not converge")
        function = self._estimates.function().of_restrictions(restrictions)
        self._estimates.propagate(function)
        constraints = standard_constraints(function, self._criterion.parameters, self._x, self._estimates.free_cov)
        if (found := self._criterion.restricted(constraints, self._x)) is None:
            return inapplicable(_NAME, null, "no minimum was found that meets the restrictions")
        if (rise := found.point.value - self._least) < -_NOISE:
            return inapplicable(_NAME, null, "the fit is only a local minimum; try `starts`")
        return ChiSquareTest(_NAME, null, 2 * max(rise, 0.0), df)

    @serial_blas
    def profile_conf_int(self, alpha: float = 0.05, *, params: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The values that `criterion_test` does not reject, for those parameters or all the free ones."""
        alpha, criterion, free = check.significance(alpha), self._criterion, self._criterion.parameters.free_names
        names = [
            check.one_of("free parameter", x, free) for x in check.names("params", free if params is None else params)
        ]
        if not self.converged or not np.isfinite(self._estimates.free_cov).all():
            raise InputError("There are no profile intervals, since the fit has no regular minimum.")
        limits = ProfileLimits(criterion.restricted, criterion.parameters, self._x, self._least, _NOISE)
        rows = [limits.interval(free.index(name), self.bse[name], alpha) for name in names]
        return pd.DataFrame(rows, index=names, columns=["lower", "upper"], dtype=float)

    @serial_blas
    def reproject(self, expression: str, *, lags: int = 5) -> pd.DataFrame:
        """Filter a latent variable: its "estimate" given the data up to each row, and the "rmse" of that.

        On the simulation, the expression is regressed on the observed variables, their distances from the mean,
        `lags` lags of both, and the score generator's variances if it has any.
        """
        return reproject(self._criterion, self._sample, self._x, expression, lags)

    def plot(self) -> Figure:
        """The t-ratios, which show what the model fails to match."""
        table = self._t_ratios
        figure, (panel,) = panels(1, width=6.5, height=1.2 + 0.3 * len(table))
        rows = np.arange(len(table))
        panel.axvspan(-1.96, 1.96, color="0.92")
        panel.barh(rows - 0.2, table["quasi_t"], 0.4, label="quasi t-ratio")
        panel.barh(rows + 0.2, table["t"], 0.4, label="t-ratio")
        panel.set_yticks(rows, list(map(plain, table.index)))
        panel.invert_yaxis()
        panel.legend(frameon=False)
        return figure

    @property
    def _x(self) -> Floats:
        return self._estimates.values[self._criterion.parameters.free]

    def _as_target(self, mentioned: Sequence[str]) -> Target:
        return CriterionTarget(f"criterion of {self._title}", self._criterion, self._x)
