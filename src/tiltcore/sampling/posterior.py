"""The result of `mcmc`."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError, SamplingWarning, TiltcoreWarning, warn
from tiltcore._types import Floats
from tiltcore.numerics.rank import inverse_root
from tiltcore.reporting.saving import Saveable
from tiltcore.reporting.tables import Summary, Table, number
from tiltcore.sampling import diagnostics
from tiltcore.sampling.chains import ACCEPTANCE, FAULT, LOG_DENSITY, ChainState
from tiltcore.sampling.plots import plot_densities, plot_traces
from tiltcore.sampling.unbounded import Unbounded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_RHAT, _MIN_ESS = 1.01, 400


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Saveable):
    """Draws from a posterior or a quasi-posterior, after warm-up."""

    _file_kind: ClassVar[str] = "posterior"
    _settings: dict[str, Any]
    _facts: tuple[tuple[str, str], ...]
    _bounds: Floats  # lower, then upper
    _prior_curves: dict[str, Floats]
    _correction: Floats | None  # by which each parameter's spread is multiplied to match the sandwich
    _no_evidence: str | None  # why there is no marginal likelihood
    _log_prior_volume: float  # of the flat priors
    _doubts: tuple[str, ...]  # about the target itself
    _chains: tuple[Floats, ...]  # rows of draws; of different lengths while a run is under way
    _states: tuple[ChainState, ...]

    @property
    def draws(self) -> pd.DataFrame:
        """A column for each parameter, and a row for each chain and draw."""
        return pd.DataFrame(self._pooled, index=self._index(), columns=self._names, copy=True)

    @property
    def log_density(self) -> pd.Series[float]:
        """The target plus the log priors, at each draw."""
        return pd.Series(self._rows[..., LOG_DENSITY].ravel(), index=self._index(), name="log_density", copy=True)

    @property
    def params(self) -> pd.Series[float]:
        """Posterior means."""
        return self.draws.mean()

    @property
    def bse(self) -> pd.Series[float]:
        """Posterior standard deviations, with the sandwich correction if there is one."""
        return self.draws.std() * self._scales

    def cov_params(self) -> pd.DataFrame:
        return self.draws.cov() * np.outer(self._scales, self._scales)

    def conf_int(self, alpha: float = 0.05, corrected: bool = True) -> pd.DataFrame:
        """Equal-tailed intervals, in columns "lower" and "upper".

        Where the target is no true likelihood they are stretched about the median to match the sandwich
        covariance, unless `corrected` is False.
        """
        tail = check.significance(alpha) / 2
        lower, median, upper = self.draws.quantile([tail, 0.5, 1 - tail]).to_numpy()
        limits = np.array([lower, upper])
        if check.flag("corrected", corrected) and self._correction is not None:
            limits = np.clip(median + self._correction * (limits - median), *self._bounds)
        return pd.DataFrame(limits.T, index=self._names, columns=["lower", "upper"])

    @property
    def rhat(self) -> pd.Series[float]:
        """The rank-normalised split R-hat."""
        return pd.Series(self._diagnostics[0], index=self._names, copy=True)

    @property
    def ess(self) -> pd.Series[float]:
        """The effective number of draws, for the bulk of the distribution."""
        return pd.Series(self._diagnostics[1], index=self._names, copy=True)

    @property
    def ess_tail(self) -> pd.Series[float]:
        return pd.Series(self._diagnostics[2], index=self._names, copy=True)

    @property
    def acceptance(self) -> pd.Series[float]:
        """The mean acceptance probability of each chain."""
        return pd.DataFrame(self._rows[..., ACCEPTANCE]).mean(axis=1).rename_axis("chain")

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.01, and every effective size at least 400."""
        return not self._mixing_trouble()

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self._doubts, *map(str, self._trouble()))

    def log_marginal_likelihood(self, coverage: float = 0.9) -> float:
        """Geweke's (1999) modified harmonic mean, with a normal weight cut to that probability.

        Bounded parameters are first mapped to the whole line, so that the weight stays in their support.
        """
        from scipy.special import chdtri, logsumexp

        if self._no_evidence:
            raise InputError(f"There is no marginal likelihood: {self._no_evidence}.")
        if not 0 < check.finite_number("coverage", coverage) < 1:
            raise InputError(f"coverage must lie between 0 and 1, not {coverage}.")
        coordinates, k = Unbounded(*self._bounds), len(self._names)
        free = coordinates.free(self._pooled)
        root = inverse_root(np.atleast_2d(np.cov(free.T))) if len(free) > 10 * k else None
        if root is None:
            raise InputError("The chains are too short, or have not moved, so there is no marginal likelihood.")
        if not self.converged:
            warn(SamplingWarning("The chains have not converged, so neither has the marginal likelihood."))
        distances = np.square((free - free.mean(axis=0)) @ root.T).sum(axis=1)
        weights = np.log(root.diagonal()).sum() - (distances + k * math.log(2 * math.pi)) / 2 - math.log(coverage)
        heights = self._rows[..., LOG_DENSITY].ravel() + np.log(np.abs(coordinates.bounded(free)[1])).sum(axis=-1)
        inside = distances <= chdtri(k, 1 - coverage)
        return float(math.log(len(free)) - logsumexp((weights - heights)[inside]) - self._log_prior_volume)

    def summary(self, alpha: float = 0.05) -> Summary:
        (chains, draws, _), limits = self._rows.shape, self.conf_int(alpha)
        columns = (self.params, self.bse, limits["lower"], limits["upper"], *self._diagnostics)
        rows = tuple(
            (
                name,
                number(mean),
                number(spread, 4),
                number(lower),
                number(upper),
                f"{r:.3f}",
                f"{bulk:.0f}",
                f"{tail:.0f}",
            )
            for name, mean, spread, lower, upper, r, bulk, tail in zip(self._names, *columns, strict=True)
        )
        header = ("", "mean", "std dev", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "R-hat", "ESS", "tail ESS")
        stretch = "" if self._correction is None else check.listing(f"{scale:.3g}" for scale in self._correction)
        facts = (
            *self._facts,
            ("Draws", f"{check.counted(chains, 'chain')} of {draws:,}, after {self._settings['warmup']:,} of warm-up"),
            ("Acceptance", f"{self.acceptance.mean():.3f}"),
            ("Spreads", f"sandwich-corrected, by factors of {stretch}" if stretch else "of the posterior itself"),
            ("Converged", "yes" if self.converged else "NO"),
        )
        notes = tuple(f"Warning: {message}" for message in self.warnings)
        return Summary("Markov chain Monte Carlo", (Table(facts), Table(rows, header)), notes)

    def plot(self, kind: Literal["density", "trace"] = "density") -> Figure:
        """Each posterior beside its prior, or the path of each chain."""
        if check.one_of("kind", kind, ("density", "trace")) == "trace":
            return plot_traces(self._names, self._rows[..., :LOG_DENSITY])
        return plot_densities(self._names, self._pooled, self._prior_curves)

    def to_arviz(self) -> Any:
        """The draws in the container of the installed ArviZ: InferenceData before 1.0, a DataTree from then on."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("This needs ArviZ. Install it, or tiltcore with its 'bayes' extra.") from error
        rows = self._rows.copy()
        statistics: dict[str, Any] = {"lp": rows[..., LOG_DENSITY], "acceptance_rate": rows[..., ACCEPTANCE]}
        if self._settings["sampler"] == "nuts":
            statistics["diverging"] = rows[..., FAULT] > 0
        groups = {"posterior": {name: rows[..., k] for k, name in enumerate(self._names)}, "sample_stats": statistics}
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def __repr__(self) -> str:
        return f"<Posterior of {check.listing(self._names)}: {len(self._pooled):,} draws>"

    @property
    def _names(self) -> list[str]:
        return list(self._settings["parameters"])

    @property
    def _scales(self) -> Floats:
        return np.ones(len(self._names)) if self._correction is None else self._correction

    @cached_property
    def _rows(self) -> Floats:
        """(chains, draws, columns), as far as every chain has got."""
        length = min(map(len, self._chains))
        return np.array([chain[:length] for chain in self._chains])

    @property
    def _pooled(self) -> Floats:
        return self._rows[..., :LOG_DENSITY].reshape(-1, len(self._names))

    def _index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product([range(size) for size in self._rows.shape[:2]], names=["chain", "draw"])

    @cached_property
    def _diagnostics(self) -> Floats:
        measures = (diagnostics.rhat, diagnostics.bulk_ess, diagnostics.tail_ess)
        return np.array([[measure(self._rows[..., k]) for k in range(len(self._names))] for measure in measures])

    def _mixing_trouble(self) -> list[str]:
        names, ratios, trouble = np.array(self._names), self._diagnostics[0], []
        apart, few = ~(ratios <= _MAX_RHAT), ~(self._diagnostics[1:].min(axis=0) >= _MIN_ESS)
        if apart.any():
            trouble.append(
                f"The chains disagree on {check.quoted(names[apart])}: R-hat is up to {ratios.max():.3f}. Run longer, "
                "with more warm-up; if it stays, the posterior may have several modes or be improper."
            )
        if few.any():
            trouble.append(f"There are under {_MIN_ESS} effective draws of {check.quoted(names[few])}. Run longer.")
        return trouble

    def _trouble(self) -> list[TiltcoreWarning]:
        trouble = self._mixing_trouble()
        if faults := int(self._rows[..., FAULT].sum()):
            if self._settings["sampler"] == "nuts":
                trouble.append(f"{faults:,} paths diverged, so part of the posterior may be missed. Try Metropolis.")
            else:
                trouble.append(f"The log density was NaN at {faults:,} proposals, which were rejected. Give bounds.")
        return [SamplingWarning(message) for message in trouble]

    def _content(self) -> dict[str, Any]:
        return {
            "settings": self._settings,
            "facts": self._facts,
            "bounds": self._bounds,
            "prior_curves": self._prior_curves,
            "correction": self._correction,
            "no_evidence": self._no_evidence,
            "log_prior_volume": self._log_prior_volume,
            "doubts": self._doubts,
            "chains": self._chains,
            "states": [asdict(state) for state in self._states],
        }

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> Posterior:
        return cls(
            _settings=content["settings"],
            _facts=content["facts"],
            _bounds=content["bounds"],
            _prior_curves=content["prior_curves"],
            _correction=content["correction"],
            _no_evidence=content["no_evidence"],
            _log_prior_volume=content["log_prior_volume"],
            _doubts=content["doubts"],
            _chains=content["chains"],
            _states=tuple(ChainState(**state) for state in content["states"]),
        )
