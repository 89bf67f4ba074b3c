"""GMM criteria, each as half a chi-square statistic, which is the optimiser's scale."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tiltcore._types import Floats
from tiltcore.estimators.moments.system import Moments, MomentSystem
from tiltcore.inference.long_run import LongRun
from tiltcore.numerics.optimize import Point
from tiltcore.numerics.rank import inverse_root


@dataclass(frozen=True, eq=False)
class FixedWeight:
    """n |root g|² / 2"""

    system: MomentSystem
    root: Floats

    def __call__(self, x: Floats) -> Point | None:
        moments = self.system.at(x)
        return None if moments is None else self.point(moments)

    def point(self, moments: Moments) -> Point:
        n, errors, slopes = self.system.n, self.root @ moments.mean, self.root @ moments.jacobian
        return Point(n * float(errors @ errors) / 2, n * (errors @ slopes), n * (slopes.T @ slopes), moments)


@dataclass(frozen=True, eq=False)
class UpdatedWeight:
    """n g' S^-1 g / 2 with S at the same point. The bandwidth and the filter of `long_run` are held."""

    system: MomentSystem
    long_run: LongRun

    def __call__(self, x: Floats) -> Point | None:
        moments = self.system.at(x)
        if moments is None or (parts := self.decompose(moments)) is None:
            return None
        n, (errors, slopes) = self.system.n, parts
        return Point(n * float(errors @ errors) / 2, n * (errors @ slopes), n * (slopes.T @ slopes), moments)

    def decompose(self, moments: Moments) -> tuple[Floats, Floats] | None:
        """The mean moments, and their Jacobian less its regression on them, both whitened by S.

        That Jacobian gives the exact gradient here, and Kleibergen's statistic.
        """
        system, long_run = self.system, self.long_run
        series = long_run.transform(moments.series)
        smoothed = long_run.smooth(series)
        root = inverse_root(series @ smoothed.T / system.n)
        if root is None:
            return None
        errors = root @ moments.mean
        if len(moments.residuals) == 1:
            return errors, moments.jacobian
        along = (errors @ root) @ smoothed / system.n
        if long_run.hac is None and long_run.groups is None:
            regression = moments.weighted_jacobian(along)
        else:
            columns = [long_run.transform(system.expand(slope)) @ along for slope in moments.residuals[1:]]
            regression = np.array(columns).reshape(-1, system.q).T
        return errors, root @ (moments.jacobian - regression)
