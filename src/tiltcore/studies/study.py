"""The result of a Monte Carlo study."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import SamplingWarning, TiltcoreWarning
from tiltcore._types import ParameterValues
from tiltcore.language.model import named_values
from tiltcore.results.saving import Saveable
from tiltcore.results.tables import Summary, Table, number
from tiltcore.studies.measures import numeric_columns, performance_table
from tiltcore.studies.outcomes import Outcome
from tiltcore.studies.replays import Probe


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Saveable):
    """Replications of a simulation, as `monte_carlo` and `merge` return them.

    Those that failed keep their rows, and are counted.
    """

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
        rows = [self._outcomes[replication].values for replication in numbers]
        return pd.DataFrame(rows, index=pd.Index(numbers, name="replication"))

    @property
    def failures(self) -> pd.Series[str]:
        """The error of each replication that failed."""
        messages = {replication: outcome.failure for replication, outcome in self._outcomes.items() if outcome.failure}
        return pd.Series(messages, dtype=str).sort_index()

    @property
    def flagged(self) -> pd.Series[str]:
        """The tiltcore warnings of each replication that gave any. These stay in `results`."""
        messages = {replication: outcome.warning for replication, outcome in self._outcomes.items() if outcome.warning}
        return pd.Series(messages, dtype=str).sort_index()

    @property
    def incomplete(self) -> pd.Series[str]:
        """The numeric columns that are NaN or absent, in each replication that succeeded without some."""
        gaps = numeric_columns(self.results).drop(index=self.failures.index).isna()
        gaps = gaps[gaps.any(axis=1)]
        return pd.Series([check.quoted(gaps.columns[row]) for row in gaps.to_numpy()], index=gaps.index, dtype=str)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The message of each reason to distrust the study's measures."""
        return tuple(map(str, self._sampling_warnings()))

    def performance(self, truth: ParameterValues | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Measure each column, with the simulation error of each measure and the replications behind it.

        A column named in `truth` gets its bias, standard deviation, MSE and RMSE, and its coverage if
        there are columns `name_se`, or `name_lower` and `name_upper`. A column whose name ends in
        "pvalue" gets its rejection rate at `alpha`. Any other numeric column gets its mean. A fit's
        `params`, `bse` and `pvalues`, nested under those names, are read in the same way.

        Parameters
        ----------
        truth
            The true value of each estimate, by the name of its column.
        alpha
            The level of the tests, and one less the level of the intervals made from standard errors.

        Returns
        -------
        DataFrame
            A row for each column and measure, with its "value", "simulation error" and "replications".
        """
        alpha = check.significance(alpha)
        true_values: dict[str, float] = {}
        if truth is not None:
            true_values = named_values("truth", truth)
        if len(self.failures) == len(self._outcomes):
            true_values = {}  # no columns to check the names against
        return performance_table(numeric_columns(self.results), true_values, alpha)

    def summary(self, truth: ParameterValues | None = None, alpha: float = 0.05) -> Summary:
        """Tabulate the measures of `performance`, with the counts of failed and flagged replications.

        Parameters
        ----------
        truth
            The true value of each estimate, by the name of its column.
        alpha
            The level of the tests, and one less the level of the intervals made from standard errors.

        Returns
        -------
        Summary
            Print it, show it in a notebook, or call its `as_text`, `as_html` or `as_latex`.
        """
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

    def _sampling_warnings(self) -> list[TiltcoreWarning]:
        """Warn of replications that failed, gave warnings, lack values, or did not use their generator."""
        count = len(self._outcomes)
        messages = []
        for what_happened, details in (
            ("failed", self.failures),
            ("gave warnings", self.flagged),
            ("lack values, which the measures leave out", self.incomplete),
        ):
            if len(details):
                first = f"The first, number {details.index[0]}: {details.iloc[0]}"
                messages.append(f"{len(details):,} of {count:,} replications {what_happened}. {first}")

        without_draws = [repr(outcome.values) for outcome in self._outcomes.values() if not outcome.drew]
        if len(without_draws) > 1:
            effect = "cannot be reproduced, and may repeat one another"
            if len(set(without_draws)) == 1:
                effect = "are all the same"
            messages.append(
                f"{len(without_draws):,} of {count:,} replications left their generator untouched, so they {effect}. "
                "Take all randomness from it, as in rng.normal() or rvs(random_state=rng)."
            )
        return [SamplingWarning(message) for message in messages]

    def _trails(self, stored: dict[str, Any]) -> bool:
        """Say whether the stored study has replications that this one lacks, and comes from the same function."""
        other = self._from_content(stored)
        if other._outcomes.keys() <= self._outcomes.keys():
            return False
        if other._function == self._function:
            return True
        # An edit changes the fingerprint, but one outcome in common shows that the study is the same.
        shared = self._outcomes.keys() & other._outcomes.keys()
        return any(repr(other._outcomes[replication]) == repr(self._outcomes[replication]) for replication in shared)

    def _content(self) -> dict[str, Any]:
        """Return the study as a file holds it."""
        probe = None
        if self._probe is not None:
            probe = {"number": self._probe.number, "values": self._probe.values}
        outcomes = [
            [replication, outcome.values, outcome.failure, outcome.warning, outcome.drew]
            for replication, outcome in sorted(self._outcomes.items())
        ]
        return {
            "settings": self._settings,
            "function": self._function,
            "probe": probe,
            "reps": self._reps,
            "outcomes": outcomes,
        }

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> Study:
        """Rebuild a study from what `_content` gave."""
        probe = None
        if content["probe"] is not None:
            probe = Probe(content["probe"]["number"], dict(content["probe"]["values"]))
        outcomes = {
            int(replication): Outcome(dict(values), failure, warning, drew)
            for replication, values, failure, warning, drew in content["outcomes"]
        }
        return cls(
            _settings=content["settings"],
            _function=content["function"],
            _probe=probe,
            _reps=content["reps"],
            _outcomes=outcomes,
        )
