"""The result of a bootstrap."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeAlias

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError, SamplingWarning, warn
from tiltcore._types import Floats, Indices
from tiltcore.resampling.replicates import Replicates
from tiltcore.results.plots import panels, plain
from tiltcore.results.saving import Saveable, plain_labels
from tiltcore.results.tables import Summary, Table, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Interval: TypeAlias = Literal["percentile", "basic", "studentized"]
_INTERVALS = ("percentile", "basic", "studentized")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bootstrap(Saveable):
    """Replicates of a statistic. Failed ones are NaN in `replicates`, and left out of everything else."""

    _file_kind: ClassVar[str] = "bootstrap"
    _settings: dict[str, Any]
    _numbers: Indices  # of the replicates held; they skip only in an unfinished run
    _labels: tuple[Any, ...]
    _estimate: Floats
    _estimate_errors: Floats | None  # for studentised intervals; None to use `bse`
    _replicates: Replicates
    _facts: tuple[tuple[str, str], ...]
    _inherited: tuple[str, ...]  # the warnings of the fit that was resampled
    block: float | None
    """The block length, or its mean under the stationary scheme."""
    nobs: int

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self._inherited, *self._trouble())

    def _trouble(self) -> tuple[str, ...]:
        failures = self._replicates.failures
        if not failures:
            return ()
        count = f"{len(failures):,} of {len(self._numbers):,}"
        return (
            f"{count} replicates failed, so the rest may not be representative. The first: {failures[min(failures)]}",
        )

    @property
    def params(self) -> pd.Series[float]:
        """The statistic on the data themselves."""
        return pd.Series(self._estimate, index=list(self._labels), copy=True)

    @property
    def replicates(self) -> pd.DataFrame:
        return pd.DataFrame(self._replicates.values, index=self._numbers, columns=list(self._labels), copy=True)

    @property
    def failures(self) -> pd.Series[str]:
        """Why each failed replicate failed."""
        return pd.Series(self._replicates.failures, dtype=str).sort_index()

    @property
    def bse(self) -> pd.Series[float]:
        return self.replicates.std()

    def cov_params(self) -> pd.DataFrame:
        return self.replicates.dropna().cov()

    def conf_int(self, alpha: float = 0.05, method: Interval = "percentile") -> pd.DataFrame:
        """Equal-tailed intervals that cover with probability 1 - alpha, in columns "lower" and "upper"."""
        tails = np.array([0, 1]) + np.array([0.5, -0.5]) * check.significance(alpha)
        draws, errors, usable = self._replicates.values, self._replicates.errors, self._replicates.values.shape[0]
        if (usable - len(self._replicates.failures) + 1) * tails[0] < 1 - 1e-9:
            warn(
                SamplingWarning(
                    f"{usable:,} replicates are too few for alpha = {alpha:g}; the intervals are too short."
                )
            )
        if check.one_of("method", method, _INTERVALS) == "percentile":
            limits = _quantiles(draws, tails)
        elif method == "basic":
            limits = 2 * self._estimate - _quantiles(draws, tails[::-1])
        elif errors is None:
            raise InputError("Studentised intervals need each replicate's standard error. Pass studentize=True.")
        else:
            scale = self.bse.to_numpy() if self._estimate_errors is None else self._estimate_errors
            # A replicate without any spread is as far out as can be, unless it did not move at all.
            with np.errstate(all="ignore"):
                ratios = np.where(
                    draws == self._estimate, 0.0, np.clip((draws - self._estimate) / errors, -1e150, 1e150)
                )
            limits = self._estimate - scale * _quantiles(ratios, tails[::-1])
        return pd.DataFrame(limits.T, index=list(self._labels), columns=["lower", "upper"])

    def summary(self, alpha: float = 0.05, method: Interval = "percentile") -> Summary:
        limits, bias = self.conf_int(alpha, method), self.replicates.mean() - self.params
        figures = zip(self._labels, self._estimate, bias, self.bse, limits["lower"], limits["upper"], strict=True)
        rows = tuple(
            (str(label), number(value), number(shift, 4), number(error, 4), number(lower), number(upper))
            for label, value, shift, error, lower, upper in figures
        )
        header = ("", "estimate", "bias", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]")
        failed = len(self._replicates.failures)
        count = f"{len(self._numbers):,}{f', of which {failed:,} failed' if failed else ''}"
        tables = (Table((*self._facts, ("Replicates", count), ("Intervals", method))), Table(rows, header))
        return Summary("Bootstrap", tables, tuple(f"Warning: {message}" for message in self.warnings))

    def plot(self) -> Figure:
        """A histogram of the replicates of each statistic, with the estimate."""
        figure, axes = panels(len(self._labels))
        for panel, label, value, draws in zip(
            axes, self._labels, self._estimate, self._replicates.values.T, strict=True
        ):
            panel.hist(draws[np.isfinite(draws)], bins=40, density=True, color="C0")
            panel.axvline(value, color="C3")
            panel.set(xlabel=plain(label), yticks=[])
            panel.locator_params(axis="x", nbins=4)
        return figure

    def __repr__(self) -> str:
        return f"<Bootstrap of {check.listing(self._labels)}: {len(self._replicates.values):,} replicates>"

    def _trails(self, stored: dict[str, Any]) -> bool:
        other = self._from_content(stored)
        return np.array_equal(other._estimate, self._estimate) and not np.isin(other._numbers, self._numbers).all()

    def _content(self) -> dict[str, Any]:
        return {
            "settings": self._settings,
            "labels": plain_labels(self._labels),
            "estimate": self._estimate,
            "estimate_errors": self._estimate_errors,
            "numbers": self._numbers,
            "values": self._replicates.values,
            "errors": self._replicates.errors,
            "failures": list(self._replicates.failures.items()),
            "facts": self._facts,
            "warnings": self._inherited,
            "block": self.block,
            "nobs": self.nobs,
        }

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> Bootstrap:
        values = content["values"].reshape(len(content["numbers"]), len(content["labels"]))
        return cls(
            _settings=content["settings"],
            _labels=content["labels"],
            _estimate=content["estimate"],
            _estimate_errors=content["estimate_errors"],
            _numbers=content["numbers"],
            _replicates=Replicates(values, content["errors"], dict(content["failures"])),
            _facts=content["facts"],
            _inherited=content["warnings"],
            block=content["block"],
            nobs=content["nobs"],
        )


def _quantiles(draws: Floats, levels: Floats) -> Floats:
    # Order statistic (reps + 1) p, which is exact for a pivot.
    return np.asarray(np.nanquantile(draws, levels, axis=0, method="weibull"))
