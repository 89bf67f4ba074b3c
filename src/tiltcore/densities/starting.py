"""Start values for the densities that run on a graph."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from tiltcore._types import Bools, Floats
from tiltcore.densities.density_graph import DensityGraph
from tiltcore.densities.regression import RegressionFamily
from tiltcore.densities.student import DF_NAME, DF_START
from tiltcore.numerics.optimize import Point, minimize

# Pairs of ARCH and GARCH weights, from very persistent variances to short-lived ones.
_GARCH_WEIGHTS = ((0.08, 0.9), (0.15, 0.75), (0.3, 0.3), (0.05, 0.4))
_RANDOM_STARTS = 4
_ITERATIONS = 40


class _SearchEnd(NamedTuple):
    """Where a short search stopped."""

    negative_log_likelihood: float
    values: Floats


def start_values(family: RegressionFamily, graph: DensityGraph, coefficients: Floats, cov: Floats, data: Any) -> Floats:
    """Return values from which to maximise the likelihood, given the least-squares coefficients and covariance.

    The mean starts from least squares, and the variances from the best of a few GARCH weights. A polynomial or a
    network has many maxima, so it starts from the best of several short searches.
    """
    common: dict[str, float] = dict(zip(family.coefficient_names, coefficients.T.ravel(), strict=True))
    common[DF_NAME] = DF_START
    weights = _GARCH_WEIGHTS if family.recursive else _GARCH_WEIGHTS[:1]
    guesses = [common | _covariance_values(graph, cov, arch, garch) for arch, garch in weights]
    candidates = [np.array([guess.get(name, 0.0) for name in family.names]) for guess in guesses]
    values = max(candidates, key=lambda candidate: _log_likelihood(family, data, candidate))

    # What has no guess is a Hermite coefficient or a weight of the network.
    flexible = np.array([name not in guesses[0] for name in family.names])
    if not flexible.any():
        return values
    values = _short_search(family, data, values, free=~flexible).values
    starts = _random_starts(family, values, flexible)
    ends = [_short_search(family, data, start, free=slice(None)) for start in starts]
    # Rounding keeps the choice among equivalent maxima from depending on the last digits.
    return min(ends, key=lambda end: round(end.negative_log_likelihood, 4)).values


def _covariance_values(graph: DensityGraph, cov: Floats, arch: float, garch: float) -> dict[str, float]:
    """Return values with those ARCH and GARCH weights, under which the errors' long-run covariance is `cov`.

    The result names the parameters of every form of covariance, and a density takes those that it has.
    """
    shape = graph.spec._shape
    if not shape.garch:
        arch = 2 * arch
        garch = 0.0
    # The leverage term acts half of the time.
    each_arch = arch / (max(shape.arch, 1) + shape.leverage / 2)
    weights = {"arch": each_arch, "leverage": each_arch, "garch": garch}
    weights |= {f"arch{lag}": each_arch for lag in range(2, shape.arch + 1)}
    intercepts = cov * (1 - arch - garch)

    values = {}
    for i, j in graph.pairs:
        values[graph.pair_name("cov", i, j)] = cov[i, j]
        values[graph.pair_name("cov", i, j) + ":const"] = intercepts[i, j]
        values[graph.pair_name("corr", i, j)] = cov[i, j] / math.sqrt(cov[i, i] * cov[j, j])
    for i, name in enumerate(graph.spec.variables):
        values[f"var({name}):const"] = intercepts[i, i]
        for kind, weight in weights.items():
            values[f"var({name}):{kind}"] = weight
            values[f"root({name}):{kind}"] = math.sqrt(weight)
    return values


def _log_likelihood(family: RegressionFamily, data: Any, values: Floats) -> float:
    """Return the log-likelihood, or minus infinity where it is undefined."""
    state = family.at(values, data)
    if state is None:
        return -math.inf
    return float(np.nan_to_num(state.logpdf.sum(), nan=-np.inf))


def _random_starts(family: RegressionFamily, values: Floats, flexible: Bools) -> Floats:
    """Return copies of the values with the flexible ones perturbed, (starts, parameters). The seed is fixed."""
    n_starts = _RANDOM_STARTS
    if family.spec._shape.units:
        n_starts *= 2
    # The weights inside a hidden unit must be large for it to bend. All others start near the plain model.
    inside_unit = np.array([name.startswith("unit") for name in family.names])
    deviations = flexible * np.where(inside_unit, 1.0, 0.03)
    starts: Floats = values + deviations * np.random.default_rng(0).standard_normal((n_starts, len(values)))
    return starts


def _short_search(family: RegressionFamily, data: Any, start: Floats, free: Bools | slice) -> _SearchEnd:
    """Take a few steps towards a maximum in the `free` parameters, with the others held at their start."""

    def all_values(x: Floats) -> Floats:
        values = start.copy()
        values[free] = x
        return values

    def objective(x: Floats) -> Point | None:
        """Return the negative log-likelihood, its gradient and the outer product of the scores."""
        state = family.at(all_values(x), data)
        if state is None or not np.isfinite(state.logpdf).all():
            return None
        scores = state.scores(None, by_row=True)[:, free]
        return Point(-float(state.logpdf.sum()), -scores.sum(axis=0), scores.T @ scores)

    first = objective(start[free])
    if first is None:
        return _SearchEnd(math.inf, start)
    lower, upper = family.bounds()
    found = minimize(objective, start[free], first, (lower[free], upper[free]), max_iterations=_ITERATIONS, secant=True)
    return _SearchEnd(found.point.value, all_values(found.x))
