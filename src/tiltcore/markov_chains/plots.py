"""Pictures of Markov chains."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from tiltcore._types import Floats
from tiltcore.results.plots import panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_traces(names: Sequence[str], draws: Floats) -> Figure:
    """Draw the path of every chain, in a panel for each parameter. `draws` is (chains, draws, parameters)."""
    figure, axes = panels(len(names), width=8.0, height=1.7, across=1)
    for position, (panel, name) in enumerate(zip(axes, names, strict=True)):
        panel.plot(draws[..., position].T, linewidth=0.4, alpha=0.7)
        panel.set(ylabel=plain(name), xlim=(0, max(1, draws.shape[1])))
    axes[-1].set_xlabel("draw")
    return figure


def plot_densities(names: Sequence[str], draws: Floats, priors: Mapping[str, Floats]) -> Figure:
    """Draw a histogram of each column of `draws`, with the curve of its prior if it has one."""
    figure, axes = panels(len(names), width=3.6, height=2.9)
    for panel, name, values in zip(axes, names, draws.T, strict=True):
        low, high = np.quantile(values, [0.001, 0.999])
        panel.hist(values, bins=40, range=(low, high), density=True, color="C0", alpha=0.8, label="posterior")
        if name in priors:
            # The posterior sets the scale, since a prior may be far wider or far taller.
            vertical_limits = panel.get_ylim()
            margin = (high - low) / 2
            panel.plot(*priors[name], color="0.3", linestyle="--", label="prior")
            panel.set(xlim=(low - margin, high + margin), ylim=vertical_limits)
            panel.legend(frameon=False, fontsize="small")
        panel.set(xlabel=plain(name), yticks=[])
        panel.locator_params(axis="x", nbins=4)
    return figure
