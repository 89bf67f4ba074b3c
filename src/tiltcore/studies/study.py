"""The result of a Monte Carlo study."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import SamplingWarning, TiltcoreWarning
from tiltcore.language.model import named_values
from tiltcore.results.saving import Saveable
from tiltcore.results.tables import Summary, Table, number
from tiltcore.studies.outcomes import Outcome
from tiltcore.studies.replays import Probe

# A fit's own names, as they stand in a column such as "params.b" or "cue.pvalues.b".
_ESTIMATE, _PVALUE = re.compile(r"(^|\.)params\."), re.compile(r"pvalue$|(^|\.)pvalues\.")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Saveable):
    """Replications of a simulation. Those that failed keep their rows, and are counted."""

    _file_kind: ClassVar[str] = "study"
    _settings: dict[str, Any]
    _function: str  # a fingerprint, by which parts are matched
    _probe: Probe | None  # of a part, for what the fingerprint cannot see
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
    def incomplete(self) -> pd.Series[str]:
        """The numeric columns that are NaN or absent, in each replication that succeeded without some."""
        gaps = _numeric_columns(self.results).drop(index=self.failures.index).isna()
        gaps = gaps[gaps.any(axis=1)]
        return pd.Series([check.quoted(gaps.columns[row]) for row in gaps.to_numpy()], index=gaps.index, dtype=str)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(map(str, self._trouble()))

    def performance(self, truth: Mapping[str, float] | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Measures of each column, with their simulation errors and the replications behind them.

        A column named in `truth` gets its bias, standard deviation, MSE and RMSE, and its coverage if
        there are columns `name_se`, or `name_lower` and `name_upper`. A column whose name ends in
        "pvalue" gets its rejection rate at `alpha`. Any other numeric column gets its mean. A fit's
        `params`, `bse` and `pvalues`, nested under those names, are read in the same way.
        """
        alpha, numeric = check.significance(alpha), _numeric_columns(self.results)
        truths = named_values("truth", {} if truth is None else truth)
        if len(self.failures) == len(self._outcomes):
            truths = {}  # no columns to check the names against
        truths = {
            f"params.{name}" if name not in numeric and f"params.{name}" in numeric else name: value
            for name, value in truths.items()
        }
        for name in truths:
            check.one_of("numeric column in truth:", name, list(numeric.columns))
        companions = {name + suffix for name in truths for suffix in ("_lower", "_upper")}
        rows = {}
        for name in numeric.columns:
            if name in truths:
                rows.update({(name, measure): row for measure, row in _accuracy(numeric, name, truths[name], alpha)})
            elif _PVALUE.search(name):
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
            ("With missing values", f"{len(self.incomplete):,}"),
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
        for what, messages in (
            ("failed", self.failures),
            ("gave warnings", self.flagged),
            ("lack values, which the measures leave out", self.incomplete),
        ):
            if len(messages):
                first = f"The first, number {messages.index[0]}: {messages.iloc[0]}"
                trouble.append(f"{len(messages):,} of {count:,} replications {what}. {first}")
        idle = [repr(found.values) for found in self._outcomes.values() if not found.drew]
        if len(idle) > 1:
            effect = "are all the same" if len(set(idle)) == 1 else "cannot be reproduced, and may repeat one another"
            trouble.append(
                f"{len(idle):,} of {count:,} replications left their generator untouched, so they {effect}. "
                "Take all randomness from it, as in rng.normal() or rvs(random_state=rng)."
            )
        return [SamplingWarning(message) for message in trouble]

    def _trails(self, stored: dict[str, Any]) -> bool:
        other = self._from_content(stored)
        shared = (repr(other._outcomes[k]) == repr(own) for k, own in self._outcomes.items() if k in other._outcomes)
        return bool(other._outcomes.keys() - self._outcomes.keys()) and (
            other._function == self._function or any(shared)
        )

    def _content(self) -> dict[str, Any]:
        return {
            "settings": self._settings,
            "function": self._function,
            "probe": self._probe and {"number": self._probe.number, "values": self._probe.values},
            "reps": self._reps,
            "outcomes": [
                [k, one.values, one.failure, one.warning, one.drew] for k, one in sorted(self._outcomes.items())
            ],
        }

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> Study:
        probe = content["probe"]
        return cls(
            _settings=content["settings"],
            _function=content["function"],
            _probe=probe and Probe(probe["number"], dict(probe["values"])),
            _reps=content["reps"],
            _outcomes={
                int(k): Outcome(dict(values), failure, warning, drew)
                for k, values, failure, warning, drew in content["outcomes"]
            },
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
    candidates = (name + "_se", _ESTIMATE.sub(r"\1bse.", name, count=1))
    spreads = [table[column] for column in candidates if column != name and column in table]
    if {name + "_lower", name + "_upper"} <= set(table):
        lower, upper = table[name + "_lower"], table[name + "_upper"]
    elif spreads:
        margin = -NormalDist().inv_cdf(alpha / 2) * spreads[0]
        lower, upper = table[name] - margin, table[name] + margin
    else:
        return
    yield "coverage", _mean(((lower <= truth) & (truth <= upper))[lower.notna() & upper.notna()])


def _root(mean: tuple[float, float, int]) -> tuple[float, float, int]:
    root = mean[0] ** 0.5
    return root, mean[1] / (2 * root) if root > 0 else 0.0, mean[2]
