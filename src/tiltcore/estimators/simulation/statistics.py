"""What is matched: the scores of a fitted density, or the means of chosen expressions."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence

import numpy as np

from tiltcore._types import Floats
from tiltcore.data.sample import Sample
from tiltcore.densities.fitting import DensityAtParameters, FittedDensity
from tiltcore.evaluation.paths import Paths
from tiltcore.language.syntax import Column, Expression


class Statistic:
    noun: str
    labels: tuple[str, ...]
    observed: Floats  # (statistics, rows)

    def by_step(self, paths: Paths) -> Floats:
        """(statistics, steps, paths)"""
        raise NotImplementedError

    def by_path(self, paths: Paths) -> Floats:
        """Means, (statistics, paths). Under the simulator's own weights, the mean of these is the weighted one."""
        steps = self.by_step(paths)
        if paths.weights is None:
            return np.asarray(steps.mean(axis=1))
        return np.asarray(np.einsum("qtp,tp->qp", steps, paths.weights) * (paths.width / paths.weights.sum()))


class Scores(Statistic):
    """Those of parameters on a bound are left out, since they are not zero on the data."""

    noun = "score"

    def __init__(self, fitted: FittedDensity, columns: Sequence[Column]) -> None:
        self.fitted, self._columns, self.inside = fitted, tuple(dict.fromkeys(columns)), fitted.inside()
        self.labels = tuple(np.array(fitted.names, dtype=object)[self.inside])
        self.observed = fitted.at_estimate.scores(None, by_row=True).T[self.inside]
        self._values, self._jacobian = fitted.at_estimate.values, fitted.at_estimate.jacobian()[:, self.inside].T

    def at(self, member: DensityAtParameters) -> Scores:
        """At other values of the density's parameters, for use on paths."""
        other = copy.copy(self)
        other._values, other._jacobian = member.values, member.jacobian()[:, self.inside].T
        return other

    def by_step(self, paths: Paths) -> Floats:
        family = self.fitted.family
        first = paths.start if family.recursive else paths.kept
        with np.errstate(all="ignore"):
            state = family.at(self._values, family.prepare(paths.sample(self._columns, first)))
            if state is None or not np.isfinite(state.logpdf).all():
                return np.full((len(self.labels), paths.steps - paths.kept, paths.width), np.nan)
            scores = (self._jacobian @ state.scores(None, by_row=True).T).reshape(len(self.labels), paths.width, -1)
        return scores[:, :, paths.kept - first :].transpose(0, 2, 1)

    def by_path(self, paths: Paths) -> Floats:
        means = None if paths.weights is not None else self.fitted.family.mean_scores(self._values, paths)
        return super().by_path(paths) if means is None else self._jacobian @ means


class Means(Statistic):
    noun = "moment"

    def __init__(self, expressions: Mapping[str, Expression], sample: Sample) -> None:
        self.labels, self._expressions = tuple(expressions), list(expressions.values())
        self.observed = sample.evaluate_finite("moment", dict(expressions))

    def by_step(self, paths: Paths) -> Floats:
        return paths.values(self._expressions)

    def by_path(self, paths: Paths) -> Floats:
        return paths.means(self._expressions) if paths.weights is None else super().by_path(paths)
