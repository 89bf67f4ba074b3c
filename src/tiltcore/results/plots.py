"""What all plots share. Matplotlib is an optional dependency, loaded on first use."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of that size in inches, or say how to install Matplotlib."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it, or tiltcore with its 'plot' extra.") from error
    return pyplot.figure(figsize=(width, height), layout="constrained")


def plain(text: object) -> str:
    """Return a label that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def panels(count: int, width: float = 3.2, height: float = 2.6, across: int = 3) -> tuple[Figure, list[Axes]]:
    """Return a figure with `count` panels of that size, at most `across` to a row, and the panels."""
    across = max(1, min(count, across))
    down = max(1, math.ceil(count / across))
    figure = new_figure(width * across, height * down)
    return figure, [figure.add_subplot(down, across, position + 1) for position in range(count)]


def plot_intervals(values: pd.Series[float], limits: pd.DataFrame) -> Figure:
    """Draw a line for each estimate, each on its own scale."""
    figure, axes = panels(len(values), width=6.5, height=0.7, across=1)
    for panel, (name, value), interval in zip(axes, values.items(), limits.to_numpy(), strict=True):
        panel.plot(interval, [0, 0], color="C0")
        panel.plot(value, 0, "o", color="C0")
        panel.set_yticks([0], [plain(name)])
    return figure


def time_axis(index: pd.Index[Any]) -> Any:
    """Return positions along an axis for those row labels."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp().to_numpy()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    if index.dtype.kind in "iuf" and index.is_monotonic_increasing:
        return index.to_numpy()
    return np.arange(len(index))
