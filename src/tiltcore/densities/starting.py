"""Start values for the densities that run on a graph."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tiltcore._types import Floats
from tiltcore.densities.blueprint import Blueprint
from tiltcore.densities.regression import RegressionFamily
from tiltcore.densities.student import DF_NAME, DF_START
from tiltcore.numerics.optimize import Point, minimize

_VARIANCE_TERMS = ((0.08, 0.9), (0.15, 0.75), (0.3, 0.3), (0.05, 0.4))
_TRIES, _ITERATIONS = 4, 40


def start(family: RegressionFamily, plan: Blueprint, coefficients: Floats, cov: Floats, data: Any) -> Floats:
    """Least squares and the best of a few variances. A polynomial or a network has many maxima, so gets a race."""
    known = {**dict(zip(family.coefficient_names, coefficients.T.ravel(), strict=True)), DF_NAME: DF_START}

    def point(values: Floats, free: Any = slice(None)) -> Point | None:
        state = family.at(values, data)
        if state is None or not np.isfinite(state.logpdf).all():
            return None
        scores = state.scores(None, by_row=True)[:, free]
        return Point(-float(state.logpdf.sum()), -scores.sum(axis=0), scores.T @ scores)

    def climb(values: Floats, free: Any) -> tuple[float, Floats]:
        def whole(x: Floats) -> Floats:
            result = values.copy()
            result[free] = x
            return result

        if (first := point(values, free)) is None:
            return math.inf, values
        bounds = family.bounds()[0][free], family.bounds()[1][free]
        found = minimize(
            lambda x: point(whole(x), free), values[free], first, bounds, max_iterations=_ITERATIONS, secant=True
        )
        return found.point.value, whole(found.x)

    named = ({**known, **_covariance(plan, cov, *terms)} for terms in _VARIANCE_TERMS[: 4 if family.recursive else 1])
    candidates = [np.array([values.get(name, 0.0) for name in family.names]) for values in named]
    states = [family.at(values, data) for values in candidates]
    values = candidates[int(np.argmax([np.nan_to_num(x.logpdf.sum(), nan=-np.inf) for x in states if x]))]
    extra = np.array([name not in {**known, **_covariance(plan, cov, 0, 0)} for name in family.names])
    if not extra.any():
        return values
    values, rng, shape = climb(values, ~extra)[1], np.random.default_rng(0), family.spec._shape
    inner = np.array([name.startswith("unit") for name in family.names]) & extra
    starts = values + extra * np.where(inner, 1.0, 0.03) * rng.standard_normal(
        (_TRIES * (1 + bool(shape.units)), len(values))
    )
    return min((climb(each, slice(None)) for each in starts), key=lambda end: round(end[0], 4))[1]


def _covariance(plan: Blueprint, cov: Floats, arch: float, garch: float) -> dict[str, float]:
    shape, values = plan.spec._shape, {}
    arch, garch = arch if shape.garch else 2 * arch, garch * shape.garch
    share = arch / (max(shape.arch, 1) + shape.leverage / 2)
    terms = {
        "arch": share,
        **{f"arch{lag}": share for lag in range(2, shape.arch + 1)},
        "leverage": share,
        "garch": garch,
    }
    for a, b in plan.pairs:
        values[plan.pair_name("cov", a, b)] = cov[a, b]
        values[plan.pair_name("cov", a, b) + ":const"] = cov[a, b] * (1 - arch - garch)
        values[plan.pair_name("corr", a, b)] = cov[a, b] / math.sqrt(cov[a, a] * cov[b, b])
    for a, name in enumerate(plan.spec.variables):
        values[f"var({name}):const"] = cov[a, a] * (1 - arch - garch)
        for kind, weight in terms.items():
            values[f"var({name}):{kind}"], values[f"root({name}):{kind}"] = weight, math.sqrt(weight)
    return values
