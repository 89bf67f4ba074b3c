"""A confidence set found by testing every point of a grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError, SamplingWarning, TiltcoreWarning
from tiltcore._types import Bools, Floats
from tiltcore.results.plots import new_figure, plain
from tiltcore.results.saving import Saveable
from tiltcore.results.tables import Summary, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Without their underscores, these are the keys in a file.
_STORED = (
    *("_title", "_names", "_axes", "_bounds", "_statistics", "_pvalues", "_facts"),
    *("alpha", "df", "critical_value", "warnings"),
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GridSet(Saveable):
    """The points that a test accepts. `df` and `critical_value` are None unless it is the same chi-square at each."""

    _file_kind: ClassVar[str] = "confidence set"
    _title: str
    _names: tuple[str, ...]
    _axes: tuple[Floats, ...]
    _bounds: Floats  # lower, then upper
    _statistics: Floats  # an axis for each parameter; NaN where undefined
    _facts: tuple[tuple[str, str], ...]
    alpha: float
    _pvalues: Floats | None = None  # where each point has its own critical value
    df: int | None = None
    critical_value: float | None = None
    warnings: tuple[str, ...] = ()

    @property
    def points(self) -> pd.DataFrame:
        """Every grid point, in the index, with its statistic, its p-value and whether it is accepted."""
        from scipy.special import chdtrc

        values = self._statistics.ravel()
        pvalues = chdtrc(self.df or 0, values) if self._pvalues is None else self._pvalues.ravel()
        columns = {"statistic": values, "pvalue": pvalues, "accepted": self._accepted.ravel()}
        return pd.DataFrame(columns, index=pd.MultiIndex.from_product([*map(pd.Index, self._axes)], names=self._names))

    @property
    def empty(self) -> bool:
        return not self._accepted.any()

    @property
    def unbounded(self) -> bool:
        """Whether the set reaches an edge of the grid that is not a bound, so that no end to it was found."""
        return bool(self._cut_off().any())

    @property
    def disjoint(self) -> bool:
        """Whether the set falls into pieces that do not touch, even at a corner."""
        return self._pieces() > 1

    def projection(self, name: str) -> list[tuple[float, float]]:
        """The accepted values of one parameter, as intervals. An end that the grid cuts off is infinite.

        With several parameters these are conservative: together they cover with at least 1 - alpha.
        """
        k = self._names.index(check.one_of("parameter", name, self._names))
        values = self._axes[k].tolist()
        (starts, stops), (first, last) = _runs(self._profile([k]) <= self._limit), self._open_edges(k)
        cut_off = np.moveaxis(self._cut_off(but=k), k, 0).reshape(len(values), -1)
        others = [len(values) > 1 and bool(row.any()) for row in cut_off]
        intervals = [[values[a], values[b - 1]] for a, b in zip(starts, stops, strict=True)]
        # Where the set leaves the grid by another parameter, it may go on in this one too.
        if intervals and ((first and starts[0] == 0) or (others[starts[0]] and values[starts[0]] > self._bounds[0, k])):
            intervals[0][0] = -math.inf
        top = stops[-1] - 1 if intervals else 0
        if intervals and ((last and top == len(values) - 1) or (others[top] and values[top] < self._bounds[1, k])):
            intervals[-1][1] = math.inf
        return [(lower, upper) for lower, upper in intervals]

    def summary(self) -> Summary:
        shape = {
            "empty: every point is rejected": self.empty,
            "unbounded: it reaches the edge of the grid": self.unbounded,
            f"disjoint: it has {self._pieces()} pieces": self.disjoint,
        }
        rule = f", chi2({self.df}) at most {self.critical_value:.4f}" if self.df else ""
        facts = (
            *self._facts,
            ("Level", f"{100 * (1 - self.alpha):g}%{rule}"),
            ("Grid", f"{self._accepted.sum():,} of {self._accepted.size:,} points accepted"),
            ("Set", "; ".join(text for text, holds in shape.items() if holds) or "bounded and connected"),
        )
        projections = tuple(
            (name, " ∪ ".join(f"[{a:.6g}, {b:.6g}]" for a, b in self.projection(name)) or "empty")
            for name in self._names
        )
        notes = tuple(f"Warning: {message}" for message in self.warnings)
        return Summary(self._title, (Table(facts), Table(projections)), notes)

    def plot(self, params: str | Sequence[str] | None = None) -> Figure:
        """The set, projected on one or two parameters; by default the first two that vary."""
        varying = [name for name, axis in zip(self._names, self._axes, strict=True) if len(axis) > 1]
        names = varying[:2] if params is None else check.names("params", params)
        if not 1 <= len(names) <= 2:
            raise InputError("A plot needs one or two parameters with more than one grid value.")
        chosen = [self._names.index(check.one_of("parameter", name, varying)) for name in names]
        figure, profile, grids = new_figure(5.5, 4.0), self._profile(chosen), [self._axes[k] for k in chosen]
        axes = figure.add_subplot(title=f"{self._title}, {100 * (1 - self.alpha):g}%{': empty' if self.empty else ''}")
        inside, limit = profile <= self._limit, abs(self._limit)
        if len(chosen) == 1:
            axes.plot(grids[0], np.abs(profile), color="C0")
            axes.axhline(limit, color="0.45", linestyle="--", linewidth=1)
            axes.fill_between(grids[0], 0, limit, where=inside.tolist(), color="C0", alpha=0.25, lw=0)
            top = max(4 * limit, 2 * profile.min()) if self.df else 1.05
            axes.set(ylabel="statistic" if self.df else "p-value", ylim=(0, top))
        else:
            axes.pcolormesh(
                *grids, np.ma.masked_equal(inside.T * 0.6, 0), cmap="Blues", vmin=0, vmax=1, shading="nearest"
            )
            axes.set(ylabel=plain(names[1]))
        axes.set_xlabel(plain(names[0]))
        return figure

    def __repr__(self) -> str:
        return f"<{self._title}: {self._accepted.sum():,} of {self._accepted.size:,} points accepted>"

    @property
    def _accepted(self) -> Bools:
        return self._evidence <= self._limit

    @property
    def _evidence(self) -> Floats:
        """Against each point."""
        return self._statistics if self._pvalues is None else -self._pvalues

    @property
    def _limit(self) -> float:
        return -self.alpha - 1e-12 if self.critical_value is None else self.critical_value

    def _open_edges(self, k: int) -> tuple[bool, bool]:
        """Whether a parameter could go below, and above, its grid."""
        axis = self._axes[k]
        return len(axis) > 1 and axis[0] > self._bounds[0, k], len(axis) > 1 and axis[-1] < self._bounds[1, k]

    def _cut_off(self, but: int | None = None) -> Bools:
        """The accepted points on an open edge of the grid."""
        edge = np.zeros(self._statistics.shape, dtype=bool)
        for k in (k for k in range(len(self._axes)) if k != but):
            for side, is_open in zip((0, -1), self._open_edges(k), strict=True):
                np.moveaxis(edge, k, 0)[side] |= is_open
        return edge & self._accepted

    def _profile(self, kept: list[int]) -> Floats:
        """The least evidence over the other parameters."""
        moved = np.moveaxis(np.nan_to_num(self._evidence, nan=np.inf), kept, range(len(kept)))
        return np.asarray(moved.reshape(*moved.shape[: len(kept)], -1).min(axis=-1))

    def _pieces(self) -> int:
        from scipy import ndimage

        accepted = np.atleast_1d(self._accepted.squeeze())
        return int(ndimage.label(accepted, np.ones((3,) * accepted.ndim, dtype=int))[1])

    def _content(self) -> dict[str, Any]:
        return {name.lstrip("_"): getattr(self, name) for name in _STORED}

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> GridSet:
        return cls(**{name: content[name.lstrip("_")] for name in _STORED})


def grid_warnings(found: GridSet) -> list[TiltcoreWarning]:
    doubts: list[TiltcoreWarning] = []
    if undefined := int(np.isnan(found._statistics).sum()):
        doubts.append(SamplingWarning(f"The statistic is undefined at {undefined:,} points, which count as rejected."))
    for k, name in enumerate(found._names):
        lines = np.moveaxis(found._accepted, k, -1).reshape(-1, len(found._axes[k]))
        if lines.shape[1] > 2 and not found.empty and lines.sum(axis=1).max() <= 2:
            doubts.append(
                SamplingWarning(
                    f"The set is at most two points wide in {name!r}, so parts may be missed. Use a finer grid."
                )
            )
    return doubts


def with_warnings(found: GridSet, messages: tuple[str, ...]) -> GridSet:
    """Return a copy of the set that carries those warnings."""
    return replace(found, warnings=messages)


def _runs(mask: Bools) -> tuple[list[int], list[int]]:
    changes = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return changes[::2], changes[1::2]
