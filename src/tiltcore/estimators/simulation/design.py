"""The paths behind an expectation: their number, their length, their fixed shocks, and what they are conditional on."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.compiler.programs import empty_padded, padded
from tiltcore.data.sample import Sample
from tiltcore.evaluation.paths import Paths
from tiltcore.language.syntax import Column
from tiltcore.numerics.integration import IntegrationRule, choose_rule, rule_nodes
from tiltcore.runtime.streams import stream

MAX_SIMULATED = 2 * 10**8
_BURN_IN, _PATHS, _GROUPS = 100, 128, 16

# Values before the first period: one for all paths, or one for each.
Presample: TypeAlias = Mapping[Column, float | Floats]


class Engine:
    """What turns shocks into series."""

    description: str
    shocks: tuple[str, ...]
    variables: tuple[str, ...] | None  # None if only a run can tell
    exog: tuple[Column, ...]
    history: int  # its longest lag of a variable or a shock
    recursive: bool  # whether it uses a lag of a variable
    unused: tuple[str, ...] = ()  # parameters

    def lags_in(self, names: Collection[str]) -> tuple[Column, ...]:
        """The lags that it needs of those of its variables."""
        return ()

    def latent(self, given: Collection[Column]) -> tuple[Column, ...]:
        """The lags that it needs, and that neither `given` nor the user supplies."""
        return ()

    def run(self, values: Floats, shocks: Paths, before: Presample, wanted: Collection[str] | None) -> Paths:
        """The same paths with the `wanted` series, or all, in place of the shocks. `before` holds presample values."""
        raise NotImplementedError


class Design:
    """With a `sample`, each path runs over its rows. Without, the paths are stretches of the stationary process."""

    def __init__(
        self,
        engine: Engine,
        columns: Sequence[Column],
        sample: Sample | None,
        length: int,
        paths: int | None,
        burn_in: int | None,
        antithetic: bool,
        rule: IntegrationRule | None,
        seed: int,
        everything: bool = False,
    ) -> None:
        self.engine, self.sample, self.seed = engine, sample, seed
        self.antithetic = check.flag("antithetic", antithetic)
        given = engine.exog if sample else ()
        if sample and engine.variables is not None:
            given += tuple(column for column in columns if column.name not in engine.variables)
        self._known = dict.fromkeys([*given, *(c for c in columns if c.name in {x.name for x in given})])
        simulated = [column for column in columns if column not in self._known]
        self.wanted = None if everything else tuple(dict.fromkeys(column.name for column in simulated))
        lags = max((-column.shift for column in simulated), default=0)
        self._history = max(lags, engine.history)
        self._before = {c: float(x[0]) for c, x in sample.columns.items() if c.shift < 0} if sample else {}
        if sample and self._history and np.ptp(sample.periods) >= len(sample):
            raise InputError("A simulation with lags cannot run across a gap in the data. Fill it, or use one stretch.")
        self._latent = engine.latent(self._before) if sample else ()
        if burn_in is not None and (sample or rule) and not self._latent:
            raise InputError("burn_in has no effect here: the data or the nodes fix where the paths start.")
        burn_in = _BURN_IN if burn_in is None else check.whole_number("burn_in", burn_in, 0)
        self._prelude: Paths | None = None
        self.rule = rule
        self._weights: Floats | None = None
        if rule is not None:
            if paths is not None or antithetic:
                raise InputError("With integration, the nodes are the paths, so paths and antithetic have no effect.")
            self._shocks = self._nodes(rule, lags)
            return
        count = None if paths is None else check.whole_number("paths", paths, 1)
        if sample:
            count, start, kept, steps = count or max(2, -(-length // len(sample))), 0, 0, len(sample)
        else:
            count, start = count or min(_PATHS, max(4, length // 400)), lags
            kept = lags + burn_in
            steps = kept - (-length // count)
        if antithetic and count % 2:
            if paths:
                raise InputError("Antithetic paths come in pairs, so paths must be even.")
            count += 1
        self._shocks = self._frame(start, kept, steps, count)
        for k, name in enumerate(engine.shocks):
            self._shocks.series[name] = self._drawn(self._history + steps, count, k)
        if self._latent and burn_in:
            self._prelude = self._prelude_of(burn_in)

    @property
    def count(self) -> int:
        return self._shocks.width

    @property
    def length(self) -> int:
        return (self._shocks.steps - self._shocks.kept) * self.count

    def run(self, values: Floats, wanted: Collection[str] | None = None, fleeting: bool = False) -> Paths:
        before: Presample = self._before
        if self._prelude is not None:
            ends = self.engine.run(values, self._prelude, before, {column.name for column in self._latent}).series
            before = {**before, **{column: ends[column.name][column.shift] for column in self._latent}}
        return self.engine.run(values, self._shocks._replace(fleeting=fleeting), before, wanted or self.wanted)

    def average(self, by_path: Floats) -> Floats:
        return np.asarray(by_path.mean(axis=-1) if self._weights is None else by_path @ self._weights)

    def groups(self, by_path: Floats) -> Floats | None:
        """Means over independent groups of paths, or None if there are too few."""
        units = by_path.reshape(len(by_path), -1, 2).mean(axis=2) if self.antithetic else by_path
        if self.rule is not None or units.shape[1] < 4:
            return None
        return np.array([part.mean(axis=1) for part in np.array_split(units, min(_GROUPS, units.shape[1]), axis=1)])

    def inflation(self, rows: int) -> float:
        """1 + n / N. An antithetic pair may be no better than one path, so it counts as one."""
        return 1.0 if self.rule is not None else 1 + rows * (1 + self.antithetic) / self.length

    def earlier(self) -> Design | None:
        """The same paths after a longer burn-in, if they have one."""
        if self._prelude is not None:
            longer = copy.copy(self)
            longer._prelude = self._prelude_of(max(3 * self._prelude.steps, _BURN_IN))
            return longer
        if self.sample or self.rule:
            return None
        other, own, extra = copy.copy(self), self._shocks, max(2 * self._shocks.kept, _BURN_IN)
        other._shocks = self._frame(own.start, own.kept + extra, own.steps + extra, own.width)
        for k, name in enumerate(self.engine.shocks):
            other._shocks.series[name] = np.vstack([self._drawn(extra, own.width, k, own.kept + 1), own.series[name]])
        return other

    def describe(self) -> str:
        shocks, given = self._shocks, "conditional on the data" if self.sample else "stationary"
        if self.rule is not None:
            return f"{self.rule}, {given}"
        burn = self._prelude.steps if self._prelude else shocks.kept - shocks.start
        paths = check.counted(self.count, "antithetic path" if self.antithetic else "path")
        return f"{paths} of {shocks.steps - shocks.kept:,}{f' after {burn:,}' * bool(burn or not self.sample)}, {given}"

    def _prelude_of(self, steps: int) -> Paths:
        """The periods before the data, in which latent variables settle. Covariates stay at their first row."""
        own = self._shocks
        check.whole_number("The number of simulated values", steps * own.width * len(own.series), 0, MAX_SIMULATED)
        width = own.width
        known = {column: padded(array[[0] * steps, :width], width) for column, array in own.known.items()}
        series = {}
        for k, (name, array) in enumerate(own.series.items()):
            # Drawn backwards in time, so that a longer prelude ends as a shorter one does.
            rows = np.vstack([self._drawn(steps, width, k, 0)[::-1], array[: own.history]])
            series[name] = padded(rows[:, :width], width)
        return own._replace(series=series, known=known, steps=steps)

    def _frame(self, start: int, kept: int, steps: int, count: int) -> Paths:
        arrays = len(self.engine.shocks) + len(self._known) + len(self.wanted or self.engine.variables or ())
        check.whole_number(
            "The number of simulated values", (steps + self._history) * (count + 7) * arrays, 1, MAX_SIMULATED
        )
        known = {column: empty_padded(steps, count) for column in self._known}
        for column, array in known.items():
            assert self.sample is not None
            array[:] = self.sample.columns[column][:, None]
        return Paths({}, known, self._history, start, kept, steps, count)

    def _drawn(self, rows: int, count: int, *key: int) -> Floats:
        draws = stream(self.seed, *key).standard_normal((rows, count // (1 + self.antithetic)))
        array = empty_padded(rows, count)
        array[:, :count] = np.stack([draws, -draws], axis=2).reshape(rows, count) if self.antithetic else draws
        array[:, count:] = array[:, :1]
        return array

    def _nodes(self, rule: IntegrationRule, lags: int) -> Paths:
        """Each node is a path over the few shocks that one row depends on."""
        engine, window = self.engine, 1 + self.engine.history + lags
        if engine.recursive or (self.sample and window > 1):
            raise InputError(
                "integration needs each row to depend on a few shocks only: no lag of a simulated variable in the "
                "equations, nor any in the scores if the model is conditional on the data."
            )
        dimension = window * len(engine.shocks)
        nodes = rule_nodes(choose_rule(rule, dimension, smooth=True), dimension)
        count = nodes.shocks.shape[1]
        self._weights = None if nodes.log_weights is None else np.exp(nodes.log_weights)
        frame = (
            self._frame(0, 0, len(self.sample), count)
            if self.sample
            else self._frame(window - 1, window - 1, window, count)
        )
        for name, own in zip(engine.shocks, nodes.shocks.reshape(len(engine.shocks), window, count), strict=True):
            frame.series[name] = padded(own[(np.arange(self._history + frame.steps) - self._history) % window], count)
        return frame
