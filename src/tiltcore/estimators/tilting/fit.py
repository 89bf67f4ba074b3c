"""The result of `tilt`."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats, Seed
from tiltcore.data.frame import Data
from tiltcore.estimators.tilting.estimation import ratio, specification
from tiltcore.estimators.tilting.estimation.optimum import Optimum
from tiltcore.estimators.tilting.likelihood.evaluator import Evaluation
from tiltcore.estimators.tilting.likelihood.projection import Projector
from tiltcore.estimators.tilting.prediction import plots, scoring
from tiltcore.estimators.tilting.prediction.counterfactual import distribution_at, joint_covariance
from tiltcore.estimators.tilting.prediction.distribution import Distribution, RowTilts
from tiltcore.estimators.tilting.prediction.law import Law
from tiltcore.evaluation.parameter_functions import Restrictions
from tiltcore.inference.hypotheses import ChiSquareTest, WeightedChiSquareTest
from tiltcore.language.model import Model
from tiltcore.markov_chains.targets import Target
from tiltcore.numerics.integration import IntegrationRule
from tiltcore.numerics.minima import minima_table
from tiltcore.resampling.running import Refit, ResamplableFit
from tiltcore.resampling.schemes import Plan
from tiltcore.results.base_check import BaseCheck
from tiltcore.results.estimates import Inference
from tiltcore.runtime.streams import fixed_seed
from tiltcore.runtime.threads import serial_blas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TiltedFit(ResamplableFit, RowTilts):
    """Structural estimates, and for each row the density h = f exp(multipliers'm + kl)."""

    _saved: ClassVar[tuple[str, ...]] = (
        *("llf", "llf_obs", "base_params", "multipliers", "kl", "ess"),
        *("integration", "integration_error", "interpolation_error", "base_drift"),
        *("base_check", "identification_f", "local_minima"),
    )
    llf: float
    """The log-likelihood at the estimate, without any KL penalty."""
    integration: IntegrationRule
    """The rule that was used."""
    integration_error: float
    """How far `llf` moves under a finer rule."""
    interpolation_error: float
    """The summed size of the errors that interpolation made in the rows' log-likelihoods, at the estimate."""
    base_drift: float
    """The furthest that a base parameter moved from its own estimate, in standard errors."""
    identification_f: float
    """The first-stage F statistic of the optimal instruments, in the weakest direction. Under 10 is weak."""

    _base_check: BaseCheck
    _maxima: tuple[tuple[Floats, float, int], ...]
    _refit: Refit
    _target: Target
    _optimum: Optimum

    @property
    def base_params(self) -> pd.Series[float]:
        return pd.Series(self._optimum.result.base.values, list(self._optimum.problem.base.family.names), copy=True)

    @property
    def base_check(self) -> BaseCheck:
        """The estimate from the base's optimal instruments, and its distance from this one."""
        return copy.deepcopy(self._base_check)

    @property
    def local_minima(self) -> pd.DataFrame:
        """The distinct optima found, best first, and how many searches reached each.

        The criterion is minus the log-likelihood, plus any KL penalty.
        """
        return minima_table(self._optimum.problem.parameters, self._maxima)

    @property
    def llf_obs(self) -> pd.Series[float]:
        """Each row's share of `llf`."""
        return self._by_row(self._optimum.result.by_row, "llf")

    @serial_blas
    def counterfactual(
        self, params: Mapping[str, float] | None = None, *, model: Model | None = None, data: Data | None = None
    ) -> Distribution:
        """The fitted base, tilted to other parameter values or equations. With no change, the estimated distribution.

        Parameters
        ----------
        params
            New values of the model's parameters, or the base's. The others keep their estimates.
        model
            Other equations. Its parameters take the estimates of the same names, unless it fixes them.
        data
            Other rows to condition on; by default those of the fit.

        Raises
        ------
        InfeasibleError
            If in some row no tilt of the base reaches it.
        """
        return distribution_at(self._optimum, params, model, data, self.warnings)

    @serial_blas
    def score_forecasts(self, data: Data, *, rng: Seed = None) -> scoring.ForecastScores:
        """Log scores and PITs of this model and of its base alone, on the rows of `data` that the fit did not use.

        Pass the earlier rows too, for their lags. `rng` spreads the mass of discrete outcomes.
        """
        return scoring.score(self._optimum, self.counterfactual(data=data), fixed_seed(rng))

    @serial_blas
    def criterion_test(self, restrictions: Restrictions) -> ChiSquareTest:
        """The likelihood-ratio test, scaled so that it holds whenever the standard errors do.

        It takes what `wald_test` takes.
        """
        null = self.wald_test(restrictions).null
        if reason := self._irregularity():
            return ChiSquareTest._inapplicable(ratio.NAME, null, reason)
        function = self._estimates.function().of_restrictions(restrictions)
        self._estimates.propagate(function)
        return ratio.Profile(self._optimum).test(function)

    @serial_blas
    def profile_conf_int(self, alpha: float = 0.05, *, params: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The values that `criterion_test` does not reject, for those parameters or all the free ones."""
        alpha, free = check.significance(alpha), self._optimum.problem.parameters.free_names
        names = [
            check.one_of("free parameter", name, free)
            for name in check.names("params", free if params is None else params)
        ]
        if reason := self._irregularity():
            raise InputError(f"There are no profile intervals, since {reason}.")
        profile = ratio.Profile(self._optimum)
        limits = [profile.interval(free.index(name), alpha) for name in names]
        return pd.DataFrame(limits, index=names, columns=["lower", "upper"], dtype=float)

    @serial_blas
    def specification_test(self) -> WeightedChiSquareTest:
        """Test that the base satisfies the conditions as it stands, by twice the summed KL divergence."""
        return specification.specification_test(self._optimum, self._irregularity())

    @serial_blas
    def restriction_test(self) -> ChiSquareTest:
        """Test the restrictions on the base, at its own fit without them."""
        return specification.restriction_test(self._optimum)

    def base_fit(self) -> Inference:
        """The base's parameters, with their standard errors under any restrictions."""
        facts = tuple(fact for fact in self._facts if fact[0].startswith(("Base", "Shared", "Observations")))
        estimates = specification.base_estimates(self._optimum)
        return Inference(_title="Base density", _estimates=estimates, _facts=facts, warnings=self.warnings)

    @serial_blas
    def plot(self, row: Hashable | None = None) -> Figure:
        """The base and tilted densities at the row with that label, above the KL of every row.

        By default the row is the one with the largest KL.
        """
        law, kl = self._dynamics()[0], self._tilts.kl
        position = int(np.argmax(kl)) if row is None else law.problem.sample.locate(row)
        clouds = {"base": law.untilted().cloud(position), "tilted": law.cloud(position)}
        return plots.plot_tilt(clouds, law.problem.base.family, law.problem.sample, position, kl)

    def _irregularity(self) -> str | None:
        if not self.converged:
            return "the fit did not converge"
        return "an estimate is on a bound" if self.at_bound else None

    def _evaluation(self) -> Evaluation:
        return self._optimum.result

    def _dynamics(self) -> tuple[Law, Projector]:
        optimum, evaluator = self._optimum, self._optimum.search.evaluator
        return Law(optimum.problem, optimum.result.values, optimum.own, evaluator.threads), evaluator.projector

    def _joint_covariance(self) -> Floats:
        return joint_covariance(self._optimum, self._optimum.problem, set())

    def _as_target(self, mentioned: Sequence[str]) -> Target:
        return self._target

    def _refitter(self, plan: Plan) -> Refit:
        return self._refit
