"""The result of `mcmc`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError, SamplingWarning, TiltcoreWarning, warn
from tiltcore._types import Floats
from tiltcore.markov_chains import diagnostics
from tiltcore.markov_chains.adjustment import Adjustment
from tiltcore.markov_chains.chains import ACCEPTANCE, FAULT, LOG_DENSITY
from tiltcore.markov_chains.evidence import Support, Weight
from tiltcore.markov_chains.plots import plot_densities, plot_traces
from tiltcore.results.comparison import EVIDENCE
from tiltcore.results.estimates import Estimates
from tiltcore.results.fit import Fit
from tiltcore.results.saving import Saveable
from tiltcore.results.tables import Summary, Table, number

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
    _adjustment: Adjustment | None
    _no_evidence: str | None  # why there is no marginal likelihood
    _log_prior_volume: float  # of the flat priors
    _support: Support | None  # for these very draws; None while a run is under way
    _target_warnings: tuple[str, ...]  # about the target itself
    _chains: tuple[Floats, ...]  # rows of draws; of different lengths while a run is under way
    _states: tuple[dict[str, Any], ...]  # as stored, since only a resumed run needs to understand them

    @property
    def draws(self) -> pd.DataFrame:
        """A column for each parameter, and a row for each chain and draw."""
        return pd.DataFrame(self._pooled, index=self._index(), columns=self._names, copy=True)

    @property
    def log_density(self) -> pd.Series[float]:
        """The target, adjusted if it is, plus the log priors, at each draw."""
        return pd.Series(self._rows[..., LOG_DENSITY].ravel(), index=self._index(), name="log_density", copy=True)

    @property
    def params(self) -> pd.Series[float]:
        """Posterior means."""
        return self.draws.mean()

    @property
    def bse(self) -> pd.Series[float]:
        """Posterior standard deviations."""
        return self.draws.std()

    def cov_params(self) -> pd.DataFrame:
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed intervals, in columns "lower" and "upper"."""
        tail = check.significance(alpha) / 2
        return self.draws.quantile([tail, 1 - tail]).T.set_axis(["lower", "upper"], axis=1)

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
        return (*self._target_warnings, *map(str, self._trouble()))

    def log_marginal_likelihood(self, truncation: float = 0.9) -> float:
        """Geweke's (1999) modified harmonic mean, with a normal weight cut to that probability.

        Bounded parameters are first mapped to the whole line, so that the weight stays within the bounds.
        The share of it that falls on points which the target rejects is taken out.
        """
        if self._no_evidence:
            raise InputError(f"There is no marginal likelihood: {self._no_evidence}.")
        if not 0 < check.finite_number("truncation", truncation) < 1:
            raise InputError(f"truncation must lie between 0 and 1, not {truncation}.")
        if (weight := Weight.fit(self._pooled, self._bounds)) is None:
            raise InputError("The chains are too short, or have not moved, so there is no marginal likelihood.")
        if self._support is None:
            raise InputError(
                "The run is unfinished, so the share of points that the target rejects is unknown, and there is no "
                "marginal likelihood. Call mcmc again with this checkpoint."
            )
        if not self.converged:
            warn(SamplingWarning("The chains have not converged, so neither has the marginal likelihood."))
        return (
            weight.log_integral(self._rows[..., LOG_DENSITY].ravel(), self._support, truncation)
            - self._log_prior_volume
        )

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
        facts = (
            *self._facts,
            ("Draws", f"{check.counted(chains, 'chain')} of {draws:,}, after {self._settings['warmup']:,} of warm-up"),
            ("Acceptance", f"{self.acceptance.mean():.3f}"),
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

    def _as_fit(self) -> Fit:
        """A column for `compare`."""
        known = self._no_evidence is None and self._support is not None
        return Fit(
            _title="Posterior means and standard deviations",
            _estimates=Estimates(tuple(self._names), np.asarray(self.params), np.asarray(self.cov_params())),
            _facts=self._facts,
            _figures=(("Observations", ""), (EVIDENCE, f"{self.log_marginal_likelihood():.3f}" if known else "")),
            warnings=self.warnings,
            nobs=0,
            converged=self.converged,
            at_bound=(),
        )

    def __repr__(self) -> str:
        return f"<Posterior of {check.listing(self._names)}: {len(self._pooled):,} draws>"

    @property
    def _names(self) -> list[str]:
        return list(self._settings["parameters"])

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
        if (length := self._rows.shape[1]) < diagnostics.MIN_DRAWS:
            stage = f"has only {check.counted(length, 'draw')}" if length else "is still in warm-up"
            return [f"The run is unfinished: a chain {stage}. Call mcmc again with this checkpoint."]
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

    def _trails(self, stored: dict[str, Any]) -> bool:
        pairs = list(zip(self._chains, stored["chains"], strict=True))
        same = all(np.array_equal(own[: len(other)], other[: len(own)]) for own, other in pairs)
        return same and any(len(own) < len(other) for own, other in pairs)

    def _content(self) -> dict[str, Any]:
        return {
            "settings": self._settings,
            "facts": self._facts,
            "bounds": self._bounds,
            "prior_curves": self._prior_curves,
            "adjustment": self._adjustment and self._adjustment.content(),
            "no_evidence": self._no_evidence,
            "log_prior_volume": self._log_prior_volume,
            "support": self._support and {"probes": self._support.probes, "rejected": self._support.rejected},
            "doubts": self._target_warnings,
            "chains": self._chains,
            "states": self._states,
        }

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> Posterior:
        adjustment, support = content["adjustment"], content["support"]
        return cls(
            _settings=content["settings"],
            _facts=content["facts"],
            _bounds=content["bounds"],
            _prior_curves=content["prior_curves"],
            _adjustment=adjustment and Adjustment.from_content(adjustment),
            _no_evidence=content["no_evidence"],
            _log_prior_volume=content["log_prior_volume"],
            _support=support and Support(support["probes"], support["rejected"]),
            _target_warnings=content["doubts"],
            _chains=content["chains"],
            _states=content["states"],
        )
