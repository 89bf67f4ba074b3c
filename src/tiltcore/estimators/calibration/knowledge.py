"""What is known of the covariance V of the moments, and what follows for linear combinations x of them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from tiltcore._types import Floats, Indices
from tiltcore.estimators.calibration.correlations import Blocks, Bound, Pattern, components, correlation_set
from tiltcore.estimators.calibration.labels import Labels


class Knowledge:
    """Standard errors, and limits on each correlation. Loadings are (moments, combinations)."""

    def __init__(self, labels: Labels, se: Floats, lower: Floats, upper: Floats) -> None:
        self.labels, self.se, self._random = labels, se, np.flatnonzero(se > 0)
        self._lower, self._upper = (limit[np.ix_(self._random, self._random)] for limit in (lower, upper))
        self.complete = np.array_equal(self._lower, self._upper)
        related = (self._lower != 0) | (self._upper != 0) | self.complete
        # Groups that are known to be uncorrelated have their extremes separately.
        self._groups = [(group, self._correlations(group)) for group in components(related)]
        for _, correlations in self._groups:
            if isinstance(correlations, Pattern):
                correlations.require_possible()

    @cached_property
    def correlations(self) -> Blocks | Pattern:
        """Of all the moments that have errors."""
        return self._groups[0][1] if len(self._groups) == 1 else self._correlations(np.arange(len(self._random)))

    @property
    def variances_only(self) -> bool:
        return bool(((self._lower > -1) | (self._upper < 1)).sum() == len(self._random))

    def describe(self) -> str:
        if self.complete or self.variances_only:
            return "known" if self.complete else "only the variances are known"
        known, limited = self._lower == self._upper, (self._lower > -1) | (self._upper < 1)
        size = len(known)
        bounded = f", and {(limited & ~known).sum() // 2:,} bounded" * bool((limited & ~known).any())
        return f"{(known.sum() - size) // 2:,} of {size * (size - 1) // 2:,} correlations are known{bounded}"

    def standardize(self, loadings: Floats) -> Floats:
        return (self.se[:, None] * loadings)[self._random]

    def worst(self, loadings: Floats) -> Floats:
        y = self.standardize(loadings)
        return np.sqrt(sum((each.largest_variances(y[group]) for group, each in self._groups), np.zeros(y.shape[1])))

    def best(self, loadings: Floats) -> Floats:
        y = self.standardize(loadings)
        return np.sqrt(sum((each.least_variances(y[group]) for group, each in self._groups), np.zeros(y.shape[1])))

    def independent(self, loadings: Floats) -> Floats:
        """The standard errors if every correlation were zero, the known ones too."""
        return np.linalg.norm(self.standardize(loadings), axis=0)  # type: ignore[no-any-return]

    def covariance(self, loadings: Floats) -> Floats:
        """x'Vx. Unless V is known, it holds the worst-case variances, and NaN elsewhere."""
        if self.complete:
            return (whitened := self.whiten(loadings)).T @ whitened
        return np.where(np.eye(loadings.shape[1], dtype=bool), self.worst(loadings) ** 2, np.nan)

    def whiten(self, loadings: Floats) -> Floats:
        """For a known V, the loadings on uncorrelated errors of unit variance."""
        assert isinstance(self.correlations, Blocks)
        return np.vstack(self.correlations.whiten(self.standardize(loadings)))

    def max_trace(self, loadings: Floats) -> Bound:
        y = self.standardize(loadings)
        return Bound(*np.sum([each.max_trace(y[group]) for group, each in self._groups], axis=0).tolist())

    def _correlations(self, group: Indices) -> Blocks | Pattern:
        labels, cell = Labels(self.labels.given[k] for k in self._random[group]), np.ix_(group, group)
        return correlation_set(labels, self._lower[cell], self._upper[cell])
