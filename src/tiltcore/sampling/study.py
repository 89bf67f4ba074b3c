"""The result of a Monte Carlo study."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import SamplingWarning, TiltcoreWarning
from tiltcore.model.model import named_values
from tiltcore.reporting.saving import Saveable
from tiltcore.reporting.tables import Summary, Table, number

_COMPANIONS = ("_se", "_lower", "_upper")


class Outcome(NamedTuple):
    """Of one replication."""

    values: dict[str, Any]
    failure: str | None = None
    warning: str | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Saveable):
    """Replications of a simulation. Those that failed keep their rows, and are counted."""

    _file_kind: ClassVar[str] = "study"
    _settings: dict[str, Any]
    _function: str  # a fingerprint, by which parts are matched
    _reps: int  # that were asked for, over all parts
    _outcomes: dict[int, Outcome]

    @property
    def results(self) -> pd.DataFrame:
        """A row for each replication, by number; all NaN for one that failed."""
        numbers = sorted(self._outcomes)
        return pd.DataFrame([self._outcomes[k].values for k in numbers], index=pd.Index(numbers, name="replication"))

    @property
    def failures(self) -> pd.Series[str]:
        """The error of each replication that failed."""
        return pd.Series(
            {k: found.failure for k, found in self._outcomes.items() if found.failure}, dtype=str
        ).sort_index()

    @property
    def flagged(self) -> pd.Series[str]:
        """The tiltcore warnings of each replication that gave any. These stay in `results`."""
        return pd.Series(
            {k: found.warning for k, found in self._outcomes.items() if found.warning}, dtype=str
        ).sort_index()

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(map(str, self._trouble()))

    def performance(self, truth: Mapping[str, float] | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Measures of each column, with their simulation errors and the replications behind them.

        A column named in `truth` gets its bias, standard deviation, MSE and RMSE, and its coverage if
        there are columns `name_se`, or `name_lower` and `name_upper`. A column whose name ends in
        "pvalue" gets its rejection rate at `alpha`. Any other numeric column gets its mean.
        """
        alpha, numeric = check.significance(alpha), _numeric_columns(self.results)
        truths = named_values("truth", {} if truth is None else truth)
        for name in truths:
            check.one_of("numeric column in truth:", name, list(numeric.columns))
        companions = {name + suffix for name in truths for suffix in _COMPANIONS[1:]}
        rows = {}
        for name in numeric.columns:
            if name in truths:
                rows.update({(name, measure): row for measure, row in _accuracy(numeric, name, truths[name], alpha)})
            elif name.endswith("pvalue"):
                rows[name, "rejection rate"] = _mean(numeric[name].dropna() < alpha)
            elif name not in companions:
                rows[name, "mean"] = _mean(numeric[name])
        index = pd.MultiIndex.from_tuples(list(rows), names=["column", "measure"])
        return pd.DataFrame(list(rows.values()), index=index, columns=["value", "simulation error", "replications"])

    def summary(self, truth: Mapping[str, float] | None = None, alpha: float = 0.05) -> Summary:
        """The table of `performance`, as text, HTML or LaTeX."""
        facts = (
            ("Replications", f"{len(self._outcomes):,} of {self._reps:,}"),
            ("Failed", f"{len(self.failures):,}"),
            ("With warnings", f"{len(self.flagged):,}"),
            ("Level", f"tests at {alpha:g}, intervals at {1 - alpha:g}"),
        )
        rows = tuple(
            (", ".join(label), number(value, 4), number(error, 2), f"{count:,}")
            for label, value, error, count in self.performance(truth, alpha).itertuples()
        )
        tables = (Table(facts), Table(rows, ("", "value", "simulation error", "replications")))
        return Summary("Monte Carlo study", tables, tuple(f"Warning: {message}" for message in self.warnings))

    def __repr__(self) -> str:
        return f"<Monte Carlo study: {len(self._outcomes):,} replications, {len(self.failures):,} failed>"

    def _trouble(self) -> list[TiltcoreWarning]:
        count, trouble = len(self._outcomes), []
        for what, messages in (("failed", self.failures), ("gave warnings", self.flagged)):
            if len(messages):
                first = f"The first, number {messages.index[0]}: {messages.iloc[0]}"
                trouble.append(f"{len(messages):,} of {count:,} replications {what}. {first}")
        return [SamplingWarning(message) for message in trouble]

    def _content(self) -> dict[str, Any]:
        outcomes = [[k, *self._outcomes[k]] for k in sorted(self._outcomes)]
        return {"settings": self._settings, "function": self._function, "reps": self._reps, "outcomes": outcomes}

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> Study:
        outcomes = {int(k): Outcome(dict(values), *notes) for k, values, *notes in content["outcomes"]}
        return cls(
            _settings=content["settings"], _function=content["function"], _reps=content["reps"], _outcomes=outcomes
        )


def _numeric_columns(results: pd.DataFrame) -> pd.DataFrame:
    """Booleans too, which failed rows have turned into objects."""
    text = [
        name
        for name in results
        if results[name].dtype.kind not in "fiub" and any(isinstance(x, str) for x in results[name])
    ]
    return results.drop(columns=text).astype(float)


def _mean(values: pd.Series[Any]) -> tuple[float, float, int]:
    present = values.dropna().astype(float)
    with np.errstate(all="ignore"):
        return float(present.mean()), float(present.std() / np.sqrt(len(present))), len(present)


def _accuracy(
    table: pd.DataFrame, name: str, truth: float, alpha: float
) -> Iterator[tuple[str, tuple[float, float, int]]]:
    errors = table[name] - truth
    squared, spread = _mean(errors**2), _mean((errors - errors.mean()) ** 2)
    yield "bias", _mean(errors)
    yield "standard deviation", _root(spread)
    yield "MSE", squared
    yield "RMSE", _root(squared)
    if {name + "_lower", name + "_upper"} <= set(table):
        lower, upper = table[name + "_lower"], table[name + "_upper"]
    elif name + "_se" in table:
        margin = -NormalDist().inv_cdf(alpha / 2) * table[name + "_se"]
        lower, upper = table[name] - margin, table[name] + margin
    else:
        return
    yield "coverage", _mean(((lower <= truth) & (truth <= upper))[lower.notna() & upper.notna()])


def _root(mean: tuple[float, float, int]) -> tuple[float, float, int]:
    root = mean[0] ** 0.5
    return root, mean[1] / (2 * root) if root > 0 else 0.0, mean[2]
