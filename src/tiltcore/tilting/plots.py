"""The picture of a tilt."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tiltcore._types import Floats
from tiltcore.densities.interface import DensityState
from tiltcore.model.sample import Sample
from tiltcore.model.syntax import Column
from tiltcore.numerics.integration import Sobol
from tiltcore.reporting.plots import new_figure, plain, time_axis
from tiltcore.tilting.problem import TiltingProblem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS, _BINS, _PANELS_ACROSS = 1 << 18, 60, 4


class Curve(NamedTuple):
    x: Floats
    density: Floats


def marginal_densities(
    problem: TiltingProblem, base: DensityState, values: Floats, row: int, centre: Floats, multipliers: Floats
) -> dict[Column, tuple[Curve, Curve]]:
    """The base and the tilted density of each drawn variable, as fine histograms of Sobol points."""
    shocks, rows = Sobol(_DRAWS, rng=0)._nodes(problem.dimension).shocks, np.array([row])
    untilted = problem.columns_at_nodes(base, rows, shocks[:, None])
    moved = problem.columns_at_nodes(base, rows, (shocks + centre[:, None])[:, None])
    exponent = multipliers @ problem.residuals.evaluate(values, problem.residuals.prepare(moved)) - centre @ shocks
    weights = np.nan_to_num(np.exp(exponent - np.nanmax(exponent)))
    return {
        column: (_histogram(untilted[column], np.ones(_DRAWS)), _histogram(moved[column], weights))
        for column in problem.node_map.outcomes
    }


def _histogram(draws: Floats, weights: Floats) -> Curve:
    low, high = np.quantile(draws, [2e-4, 1 - 2e-4], weights=weights, method="inverted_cdf")
    mass, edges = np.histogram(draws, _BINS, (low, high), weights=weights)
    return Curve((edges[1:] + edges[:-1]) / 2, mass / weights.sum() / np.diff(edges))


def plot_tilt(sample: Sample, row: int, densities: dict[Column, tuple[Curve, Curve]], kl: Floats) -> Figure:
    across = min(len(densities), _PANELS_ACROSS)
    down = -(-len(densities) // across)
    figure = new_figure(max(7.5, 3.0 * across), 2.7 * down + 2.3)
    layout = figure.add_gridspec(down + 1, across)
    figure.suptitle(f"Conditional densities at {plain(sample.label(row))}")
    for k, (column, (base, tilted)) in enumerate(densities.items()):
        axes = figure.add_subplot(layout[k // across, k % across])
        axes.plot(*base, color="0.45", linestyle="--", label="base")
        axes.plot(*tilted, color="C0", label="tilted")
        axes.axvline(sample.columns[column][row], color="C3", linewidth=1, label="observed")
        axes.set(xlabel=plain(column.name), ylabel="density" if k % across == 0 else "", ylim=(0, None))
        axes.locator_params(axis="x", nbins=5)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    axes, times = figure.add_subplot(layout[down, :]), time_axis(sample.index)
    axes.plot(times, kl, color="C0", linewidth=1)
    axes.plot(times[row], kl[row], "o", color="C0")
    axes.set(ylabel="KL divergence", ylim=(0, None))
    return figure
