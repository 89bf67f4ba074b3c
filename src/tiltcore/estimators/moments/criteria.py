"""GMM criteria, each as half a chi-square statistic, which is the optimiser's scale."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tiltcore._types import Floats
from tiltcore.estimators.moments.system import Moments, MomentSystem
from tiltcore.inference.long_run import LongRun
from tiltcore.numerics.optimize import Point
from tiltcore.numerics.rank import inverse_root


class Whitened(NamedTuple):
    """The mean moments and a Jacobian, each multiplied by a matrix A for which A'A is the weight matrix."""

    mean: Floats  # (moments,)
    jacobian: Floats  # (moments, free)

    def point(self, moments: Moments) -> Point:
        """The criterion n g'Wg / 2, with its gradient and its Gauss-Newton Hessian."""
        n_rows = moments.system.n_rows
        value = n_rows * float(self.mean @ self.mean) / 2
        gradient = n_rows * (self.mean @ self.jacobian)
        hessian = n_rows * (self.jacobian.T @ self.jacobian)
        return Point(value, gradient, hessian, moments)


@dataclass(frozen=True, eq=False)
class FixedWeight:
    """The criterion n g'Wg / 2 for the constant weight matrix W = A'A, where A is `whitening`."""

    system: MomentSystem
    whitening: Floats

    def __call__(self, x: Floats) -> Point | None:
        moments = self.system.at(x)
        if moments is None:
            return None
        return self.point(moments)

    def point(self, moments: Moments) -> Point:
        """The criterion at moments that have been evaluated already."""
        whitened = Whitened(self.whitening @ moments.mean, self.whitening @ moments.jacobian)
        return whitened.point(moments)


@dataclass(frozen=True, eq=False)
class UpdatedWeight:
    """The continuously updated criterion n g' S^-1 g / 2, with the covariance S taken at the same point as g.

    The bandwidth and the prewhitening filter of `long_run` are held.
    """

    system: MomentSystem
    long_run: LongRun

    def __call__(self, x: Floats) -> Point | None:
        moments = self.system.at(x)
        if moments is None:
            return None
        whitened = self.whiten(moments)
        if whitened is None:
            return None
        return whitened.point(moments)

    def whiten(self, moments: Moments) -> Whitened | None:
        """The mean moments, and their Jacobian less its regression on them; or None if S is singular.

        Column j of that Jacobian is G_j - Cov(dg/dθ_j, g) S^-1 g. It gives the exact gradient of this criterion,
        and Kleibergen's statistic.
        """
        system = self.system
        long_run = self.long_run
        series = long_run.transform(moments.series)
        smoothed = long_run.smooth(series)
        whitening = inverse_root(series @ smoothed.T / system.n_rows)
        if whitening is None:
            return None
        mean = whitening @ moments.mean
        if not len(moments.derivatives):
            return Whitened(mean, moments.jacobian)

        row_weights = (mean @ whitening) @ smoothed / system.n_rows
        if long_run.hac is None and long_run.groups is None:
            regression = moments.weighted_jacobian(row_weights)
        else:
            columns = [long_run.transform(system.expand(each)) @ row_weights for each in moments.derivatives]
            regression = np.array(columns).reshape(-1, system.n_moments).T
        return Whitened(mean, whitening @ (moments.jacobian - regression))
