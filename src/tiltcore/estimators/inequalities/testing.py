"""Tests that the means of moments are at least zero."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError, SamplingWarning, TiltcoreWarning
from tiltcore._types import Bools, Floats, Seed
from tiltcore.data.dates import read_calendar
from tiltcore.resampling.replicates import MeanTask
from tiltcore.resampling.running import MAX_REPLICATED_VALUES
from tiltcore.resampling.schemes import BLOCK_SCHEMES, Plan
from tiltcore.results.fit import announce
from tiltcore.runtime.streams import fixed_seed

Method: TypeAlias = Literal["gms", "self_normalized"]
RowScheme: TypeAlias = Literal["stationary", "circular", "moving", "iid"]
METHODS = {"gms": "Moment selection", "self_normalized": "Self-normalised"}
REPS, _NULL = 999, "the moment inequalities"
# The level at which the self-normalised test sets slack moments aside.
_BETA = 0.001
# Discrete data give replicates that equal the statistic, and rounding must not decide whether they reach it.
TIE = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapTest:
    """A statistic that is large under the alternative. Zero or less is no evidence against the null."""

    name: str
    null: str
    statistic: float
    _replicates: Floats

    @property
    def pvalue(self) -> float:
        exceeded = np.count_nonzero(self._replicates >= self.statistic - TIE)
        return float(bootstrap_pvalues(self.statistic, exceeded, len(self._replicates)))

    def critical_value(self, alpha: float = 0.05) -> float:
        rank = resolved_rank(alpha, len(self._replicates))
        return max(0.0, float(np.sort(self._replicates)[-rank]))

    def __repr__(self) -> str:
        return f"{self.name} of {self.null}: statistic = {self.statistic:.4f}, p = {self.pvalue:.4g}"


@dataclass(frozen=True, repr=False)
class SelfNormalizedTest:
    """The two-step test of Chernozhukov, Chetverikov and Kato (2019)."""

    name: str
    null: str
    statistic: float
    _selected: int
    _rows: int

    @property
    def pvalue(self) -> float:
        return float(self_normalized_pvalues(self.statistic, self._selected, self._rows))

    def critical_value(self, alpha: float = 0.05) -> float:
        level = self_normalized_level(alpha)
        return _self_normalized_bound(self._selected, level, self._rows) if self._selected else 0.0

    def __repr__(self) -> str:
        return f"{self.name} of {self.null}: statistic = {self.statistic:.4f}, p = {self.pvalue:.4g}"


def inequality_test(
    moments: Any,
    *,
    method: Method = "gms",
    equalities: Sequence[int] | Sequence[bool] | Sequence[str] | None = None,
    scheme: RowScheme | None = None,
    block: float | None = None,
    reps: int = REPS,
    rng: Seed = None,
) -> BootstrapTest | SelfNormalizedTest:
    """Test that the mean of every column is at least zero. The statistic is minus the least t-ratio.

    Parameters
    ----------
    moments
        An array or table of shape (rows, moments). Rows with missing values at either end are dropped.
    method
        "gms" bootstraps the moments that are nearly binding (Andrews and Soares 2010). "self_normalized" needs no
        bootstrap, but is conservative, and its rows must be independent.
    equalities
        The columns whose mean must be exactly zero, as names, positions or a mask.
    scheme, block, reps, rng
        As for `bootstrap`, under "gms". The default is stationary blocks of automatic length.
    """
    series = _read_moments(moments, in_time=method == "gms" and scheme != "iid")
    if isinstance(moments, pd.DataFrame) and equalities is not None and all(isinstance(x, str) for x in equalities):
        columns = list(map(str, moments.columns))
        equalities = [columns.index(check.one_of("column", x, columns)) for x in check.names("equalities", equalities)]
    series = both_sides(series, ~check.selection("equalities", equalities, len(series)))
    if not uses_bootstrap(method, scheme, block, reps):
        ratios, n = studentized(series, 1)[1], series.shape[1]
        announce(dependence_doubts(series))
        selected = int(np.count_nonzero(ratios < self_normalized_threshold(len(series), n)))
        return SelfNormalizedTest(f"{METHODS[method]} test", _NULL, float(-ratios.min()), selected, n)
    return selection_test(series, row_plan(scheme or "stationary", block, series), reps, fixed_seed(rng))


def selection_test(series: Floats, plan: Plan, reps: int, seed: int) -> BootstrapTest:
    scaled, ratios, _ = studentized(series, window_of(plan))
    chosen = scaled[np.isfinite(ratios) & (ratios < selection_threshold(plan.n))]
    draws = -bootstrap_errors(chosen, plan, reps, seed) if len(chosen) else np.zeros((reps, 1))
    return BootstrapTest(f"{METHODS['gms']} test", _NULL, float(-ratios.min()), draws.max(axis=1))


def bootstrap_errors(series: Floats, plan: Plan, reps: int, seed: int) -> Floats:
    """Each replicate's means less their expectation under the scheme, (reps, series)."""
    check.whole_number("reps", reps, 2, MAX_REPLICATED_VALUES // len(series))
    return MeanTask(series, plan, False)(seed, np.arange(reps)).values - series @ plan.expected_weights()


def studentized(series: Floats, window: int) -> tuple[Floats, Floats, Floats]:
    """The centred series over their block standard errors; t-ratios; and the share of each true error that is kept."""
    from tiltcore._kernels.max_statistic import studentize

    scaled, (ratios, kept) = np.array(series, order="C"), np.empty((2, len(series)))
    studentize(scaled, window, ratios, kept)
    if np.isnan(ratios).any():
        raise InputError("The moments are too large to square. Rescale them.")
    return scaled, ratios, kept


def both_sides(values: Any, inequality: Bools) -> Any:
    """An equality is two inequalities."""
    return np.concatenate([values, -values[~inequality]])


def uses_bootstrap(method: str, scheme: str | None, block: float | None, reps: int) -> bool:
    if check.one_of("method", method, METHODS) != "gms" and (scheme, block, reps) != (None, None, REPS):
        raise InputError('scheme, block and reps have no effect unless method="gms".')
    check.whole_number("reps", reps, 2, MAX_REPLICATED_VALUES)
    return method == "gms"


def row_plan(scheme: str, block: float | None, series: Floats) -> Plan:
    check.one_of("scheme", scheme, (*BLOCK_SCHEMES, "iid"))
    return Plan.make(scheme, series.shape[1], block, None, lambda: series)


def window_of(plan: Plan) -> int:
    return round(plan.block or 1)


def selection_threshold(n: int) -> float:
    return math.sqrt(math.log(n))


def resolved_rank(alpha: float, reps: int) -> int:
    """How many replicates lie at or above the critical value."""
    if not (rank := int(check.significance(alpha) * (reps + 1) + 1e-9)):
        raise InputError(f"{reps:,} replicates are too few for alpha = {alpha:g}. Raise reps.")
    return min(rank, reps)


def bootstrap_pvalues(statistics: Any, exceeded: Any, reps: int) -> Floats:
    return np.where(statistics <= 0, 1.0, (1 + exceeded) / (1 + reps))


def self_normalized_level(alpha: float) -> float:
    if (level := check.significance(alpha) - 2 * _BETA) <= 0:
        raise InputError(f"The self-normalised test needs alpha above {2 * _BETA:g}.")
    return level


def self_normalized_threshold(count: int, n: int) -> float:
    if math.isinf(bound := _self_normalized_bound(count, _BETA, n)):
        raise InputError(f"Too few rows ({n}) for a self-normalised test of {check.counted(count, 'moment')}.")
    return 2 * bound


def self_normalized_pvalues(statistics: Any, selected: Any, n: int) -> Floats:
    from scipy.special import ndtr

    finite = np.clip(statistics, -1e100, 1e100)
    tails = selected * ndtr(-finite / np.sqrt(1 + finite**2 / n))
    return np.where(selected > 0, np.minimum(tails + 2 * _BETA, 1.0), 1.0)


def dependence_doubts(series: Floats) -> list[TiltcoreWarning]:
    centred = series - series.mean(axis=1, keepdims=True)
    lagged, squares = np.einsum("kt,kt->k", centred[:, 1:], centred[:, :-1]), np.square(centred).sum(axis=1)
    varying = np.ptp(series, axis=1) > 0
    if (highest := np.max(lagged[varying] / squares[varying], initial=0)) < max(0.1, 5 / math.sqrt(series.shape[1])):
        return []
    return [
        SamplingWarning(
            f"A moment has an autocorrelation of {highest:.2f}, but the rows are taken as independent, so the test "
            'may reject too often. Use scheme="stationary", with method="gms".'
        )
    ]


def _self_normalized_bound(count: int, level: float, n: int) -> float:
    from scipy.special import ndtri

    z = -float(ndtri(level / count))
    return z / math.sqrt(1 - z * z / n) if z * z < n else math.inf


def _read_moments(moments: Any, in_time: bool) -> Floats:
    if in_time and isinstance(moments, pd.Series | pd.DataFrame):
        read_calendar(pd.DataFrame(index=moments.index), repair=False)
    array = check.real_array("moments", moments)
    if not 1 <= array.ndim <= 2 or not array.size:
        raise InputError(f"moments must have shape (rows, moments), not {array.shape}.")
    array = array.reshape(len(array), -1)
    complete = np.flatnonzero(~np.isnan(array).any(axis=1))
    first, last = (complete[0], complete[-1]) if len(complete) else (0, len(array))
    if len(bad := np.argwhere(~np.isfinite(array := array[first : last + 1]))):
        raise InputError(f"Moment {bad[0, 1]} is {array[tuple(bad[0])]} at row {first + bad[0, 0]}. Correct it.")
    check.whole_number("The number of rows", len(array), 3)
    return np.ascontiguousarray(array.T)
