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
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Without their underscores, these are the keys in a file.
_STORED = (
    *("_title", "_names", "_axes", "_bounds", "_statistics", "_pvalues", "_facts"),
    *("alpha", "df", "critical_value", "warnings"),
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GridSet(Saveable):
    """A confidence set: the points of a grid that a test accepts."""

    _file_kind: ClassVar[str] = "confidence set"
    _title: str
    _names: tuple[str, ...]
    _axes: tuple[Floats, ...]  # the grid values of each parameter
    _bounds: Floats  # (2, parameters): lower, then upper
    _statistics: Floats  # an axis for each parameter; NaN where undefined
    _facts: tuple[tuple[str, str], ...]
    alpha: float
    """The size of the test, which is one less the coverage of the set."""
    _pvalues: Floats | None = None  # where each point has its own critical value
    df: int | None = None
    """The degrees of freedom, or None unless the test is the same chi-square at every point."""
    critical_value: float | None = None
    """The largest statistic that is accepted, or None if each point has its own."""
    warnings: tuple[str, ...] = ()
    """Every reason to doubt the set."""

    @property
    def points(self) -> pd.DataFrame:
        """Every grid point, in the index, with its statistic, its p-value and whether it is accepted."""
        from scipy.special import chdtrc

        statistics = self._statistics.ravel()
        pvalues = chdtrc(self.df or 0, statistics) if self._pvalues is None else self._pvalues.ravel()
        columns = {"statistic": statistics, "pvalue": pvalues, "accepted": self._accepted.ravel()}
        index = pd.MultiIndex.from_product([pd.Index(axis) for axis in self._axes], names=self._names)
        return pd.DataFrame(columns, index=index)

    @property
    def empty(self) -> bool:
        """Whether every point is rejected."""
        return not self._accepted.any()

    @property
    def unbounded(self) -> bool:
        """Whether the set reaches an edge of the grid that is not a bound, so that no end to it was found."""
        return bool(self._accepted_on_open_edges().any())

    @property
    def disjoint(self) -> bool:
        """Whether the set falls into pieces that do not touch, even at a corner."""
        return self._count_pieces() > 1

    def projection(self, name: str) -> list[tuple[float, float]]:
        """Project the set on one parameter.

        With several parameters the projections are conservative: together they cover with at least 1 - alpha.

        Parameters
        ----------
        name
            The parameter.

        Returns
        -------
        list of (float, float)
            Its accepted values, as intervals in increasing order. An end that the grid cuts off is infinite.
        """
        axis = self._names.index(check.one_of("parameter", name, self._names))
        values = self._axes[axis].tolist()
        runs = _runs(self._profile([axis]) <= self._threshold)
        if not runs:
            return []
        lower_ends = [values[first] for first, _ in runs]
        upper_ends = [values[last] for _, last in runs]

        # The set may go on past an end that is at the edge of this parameter's grid, or at that of another's.
        lowest = runs[0][0]
        highest = runs[-1][1]
        on_other_edges = np.moveaxis(self._accepted_on_open_edges(ignored_axis=axis), axis, 0)
        lower_bound, upper_bound = self._bounds[:, axis]
        varies = len(values) > 1
        if varies and values[lowest] > lower_bound and (lowest == 0 or on_other_edges[lowest].any()):
            lower_ends[0] = -math.inf
        if varies and values[highest] < upper_bound and (highest == len(values) - 1 or on_other_edges[highest].any()):
            upper_ends[-1] = math.inf
        return list(zip(lower_ends, upper_ends, strict=True))

    def summary(self) -> Summary:
        """Return a table of the test, the shape of the set and its projection on each parameter."""
        level = f"{100 * (1 - self.alpha):g}%"
        if self.df:
            level += f", chi2({self.df}) at most {self.critical_value:.4f}"
        facts = (
            *self._facts,
            ("Level", level),
            ("Grid", f"{self._accepted.sum():,} of {self._accepted.size:,} points accepted"),
            ("Set", self._describe_shape()),
        )
        projections = []
        for name in self._names:
            intervals = [f"[{lower:.6g}, {upper:.6g}]" for lower, upper in self.projection(name)]
            projections.append((name, " ∪ ".join(intervals) or "empty"))
        notes = tuple(f"Warning: {message}" for message in self.warnings)
        return Summary(self._title, (Table(facts), Table(tuple(projections))), notes)

    def plot(self, params: str | Sequence[str] | None = None) -> Figure:
        """Plot the set, projected on one or two parameters.

        Parameters
        ----------
        params
            Their names; by default the first two that vary.

        Returns
        -------
        matplotlib.figure.Figure
            For one parameter, the statistic or p-value along its grid. For two, the accepted region.
        """
        varying = [name for name, values in zip(self._names, self._axes, strict=True) if len(values) > 1]
        names = varying[:2] if params is None else check.names("params", params)
        if not 1 <= len(names) <= 2:
            raise InputError("A plot needs one or two parameters with more than one grid value.")
        chosen = [self._names.index(check.one_of("parameter", name, varying)) for name in names]
        title = f"{self._title}, {100 * (1 - self.alpha):g}%"
        if self.empty:
            title += ": empty"
        figure = new_figure(5.5, 4.0)
        panel = figure.add_subplot(title=title)
        if len(chosen) == 1:
            self._draw_profile(panel, chosen[0])
        else:
            self._draw_region(panel, chosen)
            panel.set_ylabel(plain(names[1]))
        panel.set_xlabel(plain(names[0]))
        return figure

    def __repr__(self) -> str:
        return f"<{self._title}: {self._accepted.sum():,} of {self._accepted.size:,} points accepted>"

    @property
    def _accepted(self) -> Bools:
        return self._evidence <= self._threshold

    @property
    def _evidence(self) -> Floats:
        """The evidence against each point: its statistic, or minus its p-value if it has its own critical value."""
        if self._pvalues is None:
            return self._statistics
        return -self._pvalues

    @property
    def _threshold(self) -> float:
        """The most evidence at which a point is accepted."""
        if self.critical_value is None:
            return -self.alpha - 1e-12
        return self.critical_value

    def _accepted_on_open_edges(self, ignored_axis: int | None = None) -> Bools:
        """Return which points are accepted and lie on an edge of the grid past which their parameter could go."""
        on_edge = np.zeros(self._statistics.shape, dtype=bool)
        for axis, values in enumerate(self._axes):
            if axis == ignored_axis or len(values) == 1:
                continue
            lower_bound, upper_bound = self._bounds[:, axis]
            along_axis = np.moveaxis(on_edge, axis, 0)
            along_axis[0] |= values[0] > lower_bound
            along_axis[-1] |= values[-1] < upper_bound
        return on_edge & self._accepted

    def _profile(self, kept_axes: list[int]) -> Floats:
        """Return the least evidence over the other parameters, with an axis for each of those that are kept."""
        n_kept = len(kept_axes)
        evidence = np.moveaxis(np.nan_to_num(self._evidence, nan=np.inf), kept_axes, range(n_kept))
        return np.asarray(evidence.reshape(*evidence.shape[:n_kept], -1).min(axis=-1))

    def _count_pieces(self) -> int:
        """Return the number of connected pieces. Points that touch at a corner are connected."""
        from scipy import ndimage

        accepted = np.atleast_1d(self._accepted.squeeze())
        neighbourhood = np.ones((3,) * accepted.ndim, dtype=int)
        _, n_pieces = ndimage.label(accepted, neighbourhood)
        return int(n_pieces)

    def _describe_shape(self) -> str:
        """Return in words whether the set is empty, unbounded or disjoint."""
        features = []
        if self.empty:
            features.append("empty: every point is rejected")
        if self.unbounded:
            features.append("unbounded: it reaches the edge of the grid")
        if self.disjoint:
            features.append(f"disjoint: it has {self._count_pieces()} pieces")
        return "; ".join(features) or "bounded and connected"

    def _draw_profile(self, panel: Axes, axis: int) -> None:
        """Draw the statistic or the p-value along one parameter, and shade the accepted values."""
        values = self._axes[axis]
        profile = self._profile([axis])
        accepted = profile <= self._threshold
        # The evidence may be minus a p-value.
        threshold = abs(self._threshold)
        panel.plot(values, np.abs(profile), color="C0")
        panel.axhline(threshold, color="0.45", linestyle="--", linewidth=1)
        panel.fill_between(values, 0, threshold, where=accepted.tolist(), color="C0", alpha=0.25, lw=0)
        if self.df:
            panel.set(ylabel="statistic", ylim=(0, max(4 * threshold, 2 * profile.min())))
        else:
            panel.set(ylabel="p-value", ylim=(0, 1.05))

    def _draw_region(self, panel: Axes, axes: list[int]) -> None:
        """Shade the accepted values of two parameters."""
        accepted = self._profile(axes) <= self._threshold
        shades = np.ma.masked_equal(np.where(accepted.T, 0.6, 0.0), 0)
        across, up = (self._axes[axis] for axis in axes)
        panel.pcolormesh(across, up, shades, cmap="Blues", vmin=0, vmax=1, shading="nearest")

    def _content(self) -> dict[str, Any]:
        return {name.lstrip("_"): getattr(self, name) for name in _STORED}

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> GridSet:
        return cls(**{name: content[name.lstrip("_")] for name in _STORED})


def grid_warnings(found: GridSet) -> list[TiltcoreWarning]:
    """Return warnings for points at which the statistic is undefined, and for a grid too coarse for the set."""
    warnings: list[TiltcoreWarning] = []
    n_undefined = int(np.isnan(found._statistics).sum())
    if n_undefined:
        warnings.append(
            SamplingWarning(f"The statistic is undefined at {n_undefined:,} points, which count as rejected.")
        )
    for axis, name in enumerate(found._names):
        widest = found._accepted.sum(axis=axis).max()
        if len(found._axes[axis]) > 2 and 0 < widest <= 2:
            warnings.append(
                SamplingWarning(
                    f"The set is at most two points wide in {name!r}, so parts may be missed. Use a finer grid."
                )
            )
    return warnings


def with_warnings(found: GridSet, messages: tuple[str, ...]) -> GridSet:
    """Return a copy of the set that carries those warnings."""
    return replace(found, warnings=messages)


def _runs(mask: Bools) -> list[tuple[int, int]]:
    """Return the first and last position of each unbroken run of true values."""
    changes = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return [(start, stop - 1) for start, stop in zip(changes[::2], changes[1::2], strict=True)]
