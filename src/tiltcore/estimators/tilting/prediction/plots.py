"""Pictures of tilts, counterfactuals and forecasts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from tiltcore._types import Floats
from tiltcore.data.sample import Sample
from tiltcore.densities.family import Family
from tiltcore.estimators.tilting.prediction.quantities import variable_labels
from tiltcore.language.syntax import Column
from tiltcore.results.plots import new_figure, panels, plain, time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Weighted points of two distributions by name: the reference, then the one of interest.
Clouds: TypeAlias = Mapping[str, tuple[dict[Column, Floats], Floats]]

_BINS, _PANELS_ACROSS = 60, 4
_STYLES: tuple[dict[str, Any], ...] = ({"color": "0.45", "linestyle": "--"}, {"color": "C0", "linestyle": "-"})
_CONTOUR_MASSES, _FAN_MASSES = (0.95, 0.75, 0.5, 0.25), (0.9, 0.7, 0.5)


def plot_tilt(clouds: Clouds, family: Family, sample: Sample, row: int, kl: Floats) -> Figure:
    across = min(len(family.drawn), _PANELS_ACROSS)
    down = -(-len(family.drawn) // across)
    figure = new_figure(max(7.5, 3.0 * across), 2.7 * down + 2.3)
    layout = figure.add_gridspec(down + 1, across)
    figure.suptitle(f"Conditional densities at {plain(sample.label(row))}")
    for k, column in enumerate(family.drawn):
        axes = figure.add_subplot(layout[k // across, k % across])
        _marginals(axes, clouds, column, family)
        axes.axvline(sample.columns[column][row], color="C3", linewidth=1, label="observed")
    _legend(figure, axes)
    axes, times = figure.add_subplot(layout[down, :]), time_axis(sample.index)
    axes.plot(times, kl, color="C0", linewidth=1)
    axes.plot(times[row], kl[row], "o", color="C0")
    axes.set(ylabel="KL divergence", ylim=(0, None))
    return figure


def plot_distributions(clouds: Clouds, columns: Sequence[Column], family: Family, label: str) -> Figure:
    joint = len(columns) == 2 and not any(column.name in family.discrete for column in columns)
    figure, axes = panels(len(columns) + joint, width=3.4 if len(columns) > 1 else 5.0, height=3.4)
    figure.suptitle(f"Conditional distribution at {plain(label)}")
    for panel, column in zip(axes[joint:], columns, strict=True):
        _marginals(panel, clouds, column, family)
    if joint:
        for (values, weights), style in zip(clouds.values(), _STYLES, strict=True):
            _contours(axes[0], [values[column] for column in columns], weights, style)
        labels = variable_labels(family)
        axes[0].set(xlabel=plain(labels[columns[0]]), ylabel=plain(labels[columns[1]]))
        axes[0].set_title("25, 50, 75 and 95% of the mass", fontsize="medium")
        axes[0].locator_params(nbins=5)
    _legend(figure, axes[-1])
    return figure


def plot_fans(history: pd.DataFrame, index: pd.Index[Any], paths: Floats, bands: pd.DataFrame | None) -> Figure:
    """Draw quantiles of the (variables, steps, paths) array, and the limits in `bands` for its mean."""
    width = 4.2
    if bands is not None and len(paths) == 1:
        width = 7.0  # for the longer legend
    figure, axes = panels(len(paths), width=width, height=3.0)
    dated = index.name != "horizon"
    past = time_axis(history.index) if dated else np.arange(1 - len(history), 1)
    future = np.append(past[-1:], time_axis(index))
    for panel, (name, observed), own in zip(axes, history.items(), paths, strict=True):
        draws = np.vstack([np.full(own.shape[1], observed.iloc[-1]), own])
        panel.plot(past, observed.to_numpy(), color="0.2", linewidth=1, label="observed")
        panel.plot(future, np.median(draws, axis=1), color="navy", linewidth=1.2, label="median")
        for mass, shade in zip(_FAN_MASSES, ("#c6dbef", "#9ecae1", "#6baed6"), strict=True):
            lower, upper = np.quantile(draws, [(1 - mass) / 2, (1 + mass) / 2], axis=1)
            panel.fill_between(future, lower, upper, color=shade, linewidth=0, label=f"{mass:.0%}")
        if bands is not None:
            for limit, label in (("lower", "95% band for the mean"), ("upper", None)):
                line = np.append(observed.iloc[-1], bands[name, limit])
                panel.plot(future, line, color="C3", linestyle="--", linewidth=1, label=label)
        panel.set_title(plain(name))
        panel.tick_params(axis="x", labelrotation=30 * (future.dtype.kind == "M"))
    _legend(figure, axes[0])
    return figure


def plot_responses(means: pd.DataFrame, errors: pd.DataFrame, bands: pd.DataFrame | None) -> Figure:
    """Draw each mean response with its simulation error, and the limits in `bands`."""
    width = 3.8
    if bands is not None and means.shape[1] == 1:
        width = 7.0  # for the longer legend
    figure, axes = panels(means.shape[1], width=width, height=2.9)
    for panel, (name, mean), error in zip(axes, means.items(), errors.to_numpy().T, strict=True):
        panel.axhline(0, color="0.7", linewidth=0.8)
        panel.plot(means.index, mean, color="C0", marker=".", label="response")
        band = mean - 1.96 * error, mean + 1.96 * error
        panel.fill_between(means.index, *band, color="C0", alpha=0.2, linewidth=0, label="simulation error, 95%")
        if bands is not None:
            for limit, label in (("lower", "parameter uncertainty, 95%"), ("upper", None)):
                panel.plot(means.index, bands[name, limit], color="C3", linestyle="--", linewidth=1, label=label)
        panel.set(title=plain(name), xlabel="horizon")
        panel.locator_params(axis="x", integer=True)
    _legend(figure, axes[0])
    return figure


def plot_scores(pit: pd.DataFrame, log_scores: pd.DataFrame) -> Figure:
    names = list(pit["tilted"].columns)
    figure, axes = panels(len(names) + 1, width=3.4, height=3.0)
    for panel, name in zip(axes, names, strict=False):
        for model, style in zip(("base", "tilted"), _STYLES, strict=True):
            panel.hist(pit[model][name], bins=10, range=(0, 1), density=True, histtype="step", label=model, **style)
        panel.axhline(1, color="0.8", linewidth=0.8, zorder=0)
        panel.set(xlabel=f"PIT of {plain(name)}")
    axes[-1].plot(time_axis(log_scores.index), (log_scores["tilted"] - log_scores["base"]).cumsum(), color="C0")
    axes[-1].set(ylabel="summed log score, tilted less base")
    axes[-1].tick_params(axis="x", labelrotation=30)
    _legend(figure, axes[0])
    return figure


def _marginals(axes: Axes, clouds: Clouds, column: Column, family: Family) -> None:
    discrete = column.name in family.discrete
    for (name, (values, weights)), style in zip(clouds.items(), _STYLES, strict=True):
        x, limits = values[column], _limits(values[column], weights)
        if discrete:
            outcomes, positions = np.unique(x, return_inverse=True)
            shown = (limits[0] <= outcomes) & (outcomes <= limits[1])
            axes.plot(outcomes[shown], np.bincount(positions, weights)[shown], marker="o", label=name, **style)
        else:
            mass, edges = np.histogram(x, _BINS, limits, weights=weights)
            axes.plot((edges[1:] + edges[:-1]) / 2, mass / np.diff(edges), label=name, **style)
    label = variable_labels(family)[column]
    axes.set(xlabel=plain(label), ylabel="probability" if discrete else "density", ylim=(0, None))
    axes.locator_params(axis="x", nbins=5)


def _contours(axes: Axes, values: Sequence[Floats], weights: Floats, style: Mapping[str, Any]) -> None:
    """The smallest regions that hold each mass, from a histogram along the principal axes."""
    from scipy.ndimage import gaussian_filter

    mean, root = np.average(values, axis=1, weights=weights), np.linalg.cholesky(np.cov(values, aweights=weights))
    standard = np.linalg.solve(root, np.array(values) - mean[:, None])
    mass, edges = np.histogramdd(standard.T, bins=80, range=[_limits(x, weights) for x in standard], weights=weights)
    mass = gaussian_filter(mass, 1.0, mode="nearest")
    heights = np.sort(mass, axis=None)[::-1]
    levels = np.unique(heights[np.minimum(heights.cumsum().searchsorted(_CONTOUR_MASSES), len(heights) - 1)])
    middles = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij")
    x, y = np.einsum("ab,bij->aij", root, np.array(middles)) + mean[:, None, None]
    axes.contour(x, y, mass, levels, colors=style["color"], linestyles=style["linestyle"], linewidths=1.1)


def _limits(values: Floats, weights: Floats) -> tuple[float, float]:
    low, high = np.quantile(values, [2e-4, 1 - 2e-4], weights=weights, method="inverted_cdf")
    return low, high


def _legend(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
