"""What the data say about the variables and the shocks, period by period."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tiltcore._types import Floats
from tiltcore.estimators.dsge.statespace import StateSpace
from tiltcore.results.plots import panels, plain, time_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Gaussian:
    """Normal distributions, with a row for each period and a column for each series."""

    _mean: Floats
    _variance: Floats
    _index: pd.Index[Any]
    _names: tuple[str, ...]

    @property
    def mean(self) -> pd.DataFrame:
        return pd.DataFrame(self._mean, self._index.copy(), list(self._names), copy=True)

    @property
    def std(self) -> pd.DataFrame:
        return pd.DataFrame(np.sqrt(np.maximum(self._variance, 0)), self._index.copy(), list(self._names))

    def plot(self) -> Figure:
        """Each mean, within its 90% band."""
        (figure, axes), times, mean, reach = (
            panels(len(self._names)),
            time_axis(self._index),
            self.mean,
            1.645 * self.std,
        )
        for panel, name in zip(axes, self._names, strict=True):
            panel.fill_between(times, mean[name] - reach[name], mean[name] + reach[name], alpha=0.3, linewidth=0)
            panel.plot(times, mean[name], linewidth=1)
            panel.set_title(plain(name))
            panel.tick_params(axis="x", labelrotation=30)
        return figure

    def __repr__(self) -> str:
        return f"<Normal distributions, with these means:\n{self.mean}>"


class Filtered:
    """`states[t]` and `covariances[t]` describe the state before period t, given the data until then."""

    def __init__(self, space: StateSpace, data: Floats) -> None:
        from tiltcore._kernels import expectations, kalman

        (n, p), m, self._space = data.shape, len(space.model.states), space.require(stationary=True)
        self.by_period, self.states, self.covariances = np.empty(n), np.empty((n + 1, m)), np.empty((n + 1, m, m))
        self._record = np.empty((n, p, p + m)), np.empty((n, p)), np.empty((n, p))
        arrays = (*space.joint, space.noise, space.means, data, self.by_period, self.states, self.covariances)
        if (culprit := kalman.forward(*arrays, *self._record)) >= 0:
            raise space.failure(expectations.Status.PREDICTED + culprit)

    def predicted(self, past: Floats, fresh: Floats) -> tuple[Floats, Floats]:
        """The means and variances of past s(-1) + fresh shocks, before each period's data."""
        variances = np.einsum("tam,am->ta", past @ self.covariances[:-1], past) + np.square(fresh).sum(axis=1)
        return self.states[:-1] @ past.T, variances

    def updated(self, past: Floats, fresh: Floats, smooth: bool) -> tuple[Floats, Floats]:
        """The same after that period's data, or after all the data."""
        from tiltcore._kernels import kalman

        (loadings, impact), n = self._space.joint, len(self.by_period)
        pulls, precisions = np.empty((n, len(loadings))), np.empty((n, len(loadings), len(loadings)))
        kalman.backward(loadings, *self._record, smooth, pulls, precisions)
        links, (means, variances) = (
            past @ self.covariances[:-1] @ loadings.T + fresh @ impact.T,
            self.predicted(past, fresh),
        )
        left = variances - np.einsum("taw,taw->ta", links @ precisions, links)
        return means + np.einsum("taw,tw->ta", links, pulls), np.where(left > 1e-12 * variances, left, 0.0)


def prediction_errors(space: StateSpace, observed: Floats) -> Floats:
    """Return each observable less its prediction from the periods before, (periods, observables)."""
    states = Filtered(space, observed).states[:-1]
    loadings = space.joint[0][: len(space.means)]
    errors: Floats = observed - space.means - states @ loadings.T
    return errors
