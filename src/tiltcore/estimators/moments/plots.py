"""Pictures of GMM and GEL fits."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tiltcore.estimators.moments.system import Moments
from tiltcore.results.plots import new_figure, plain, time_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_moments(moments: Moments) -> Figure:
    system = moments.system
    # The working moments: raw instruments near one would all just repeat the constant's bar.
    ratios = moments.mean * np.sqrt(system.n_rows / system.tuned(moments).matrix(moments.series).diagonal())
    ratios *= np.sign(system.to_stated.diagonal())
    figure = new_figure(9.0, min(max(3.0, 0.25 * system.n_moments + 1), 40))
    left, right = (figure.add_subplot(1, 2, k) for k in (1, 2))
    left.barh(np.arange(system.n_moments), ratios, color="C0")
    left.set_yticks(np.arange(system.n_moments), [plain(label) for label in system.labels])
    left.invert_yaxis()
    for level in (-1.96, 1.96):
        left.axvline(level, color="0.45", linestyle="--", linewidth=1)
    left.set_xlabel("t-ratio, with each instrument net of those above it")
    for label, residual in zip(system.residuals.labels, moments.residuals, strict=True):
        right.plot(time_axis(system.sample.index), residual, "-" if system.sample.in_time else ".", lw=0.8, label=label)
    right.set_ylabel("residual")
    if system.residuals.count > 1:
        figure.legend(loc="outside right upper", frameon=False)
    return figure


def plot_probabilities(probabilities: pd.Series[float]) -> Figure:
    figure = new_figure(7.5, 3.0)
    axes = figure.add_subplot()
    axes.plot(time_axis(probabilities.index), len(probabilities) * probabilities.to_numpy(), ".", color="C0")
    axes.axhline(1, color="0.45", linestyle="--", linewidth=1)
    axes.set(ylabel="implied probability × rows", ylim=(0, None))
    return figure
