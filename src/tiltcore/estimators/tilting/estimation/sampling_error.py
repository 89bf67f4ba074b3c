"""The influence functions of a tilted estimate, from its scores and the curvature of the likelihood.

With H minus the Hessian in the structural parameters, a row's influence is H^-1 times its score. Under two-step
estimation the score includes the row's effect through the fitted base. Under joint estimation, the base's parameters
are concentrated out of both.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError
from tiltcore._types import Bools, Floats
from tiltcore.estimators.tilting.estimation.search import Search
from tiltcore.numerics.optimize import (
    Minimum,
)
from tiltcore.numerics.whitening import whitener

# A direction of the base that keeps less than this share of its information counts as flat.
_FLAT = 1e-6


class SamplingError(NamedTuple):
    """What the standard errors are made from. It is NaN where it is unknown."""

    influence: Floats  # each row's share of the error in the free parameters and then the base's own, (all, rows)
    inverse_hessian: Floats  # in the free parameters, with any others concentrated out


class _Concentrated(NamedTuple):
    """The structural block of the problem, and under joint estimation what the base's influence needs."""

    hessian: Floats
    scores: Floats  # (rows, free)
    base_given_structure: Floats | None = None  # the base's influence if the structural parameters were known
    base_response: Floats | None = None  # minus the derivative of the base's estimate in the structural parameters


def unknown_sampling_error(search: Search) -> SamplingError:
    """That of a point which is no estimate. Only a base that was fitted first has any."""
    base = search.problem.base
    n_free = search.n_free
    influence = np.full((n_free + len(base.names), len(search.problem.sample)), np.nan)
    if not search.joint:
        influence[n_free:] = base.influence.T
    return SamplingError(influence, np.full((n_free, n_free), np.nan))


def sampling_error(search: Search, found: Minimum, curvature: Floats | None) -> tuple[Minimum, SamplingError]:
    """The end of a search, marked as failed if it is no maximum, and its sampling error.

    `curvature` is the result of `Search.curvature` there, if that has been computed.
    """
    n_free = search.n_free
    unknown = unknown_sampling_error(search)
    if not len(found.x):
        return found, unknown
    _require_identified(search, found)
    if curvature is None:
        curvature = search.curvature(found.x, found.point)
    if curvature is None:
        return replace(found, failure=found.failure or "the likelihood is undefined beside the last point"), unknown

    concentrate = _jointly if search.joint else _after_first_step
    structural = concentrate(search, found, curvature)
    axes = np.empty((0, 0))
    if n_free:
        axes = whitener(found.point.metric[:n_free, :n_free], found.x[:n_free])
    eigenvalues, eigenvectors = np.linalg.eigh(axes.T @ structural.hessian @ axes)
    if (eigenvalues <= 0).any() and found.converged and not found.at_bound[:n_free].any():
        return replace(found, failure="it stopped at a point that is not a maximum"), unknown

    axes = axes @ eigenvectors
    influence = unknown.influence
    influence[:n_free] = (axes / eigenvalues) @ (structural.scores @ axes).T
    if structural.base_given_structure is not None and structural.base_response is not None:
        influence[n_free:] = structural.base_given_structure - structural.base_response @ influence[:n_free]
    return found, SamplingError(influence, (axes / eigenvalues) @ axes.T)


def _require_identified(search: Search, found: Minimum) -> None:
    """Refuse a point at which the likelihood is flat in some direction."""
    point = search.problem.parameters.describe(found.x[: search.n_free])
    if search.n_free and search.kinked and not found.point.detail.tilts.multipliers.any():
        raise IdentificationError(
            f"At {point}, the base satisfies every inequality, so no likelihood is higher and nearby values do as "
            "well. The parameters are only set-identified."
        )
    names = search.flat(found.point)
    if names:
        subject = "does not depend on" if len(names) == 1 else "is flat along a combination of"
        raise IdentificationError(
            f"At {point}, the likelihood {subject} {check.quoted(names)}. Fix a parameter, or try other start values."
        )


def _after_first_step(search: Search, found: Minimum, curvature: Floats) -> _Concentrated:
    """Each score gains the row's influence on the base, times the base's effect on the gradient."""
    structural, through_base = np.vsplit(curvature, [search.n_free])
    scores = search.scores(found.point.detail) + search.problem.base.influence @ through_base
    return _Concentrated(-(structural + structural.T) / 2, scores)


def _jointly(search: Search, found: Minimum, curvature: Floats) -> _Concentrated:
    """The base's parameters are regressed out of the scores and the Hessian."""
    free = slice(search.n_free)
    base = slice(search.n_free, None)
    hessian = -(curvature + curvature.T) / 2
    scores = search.scores(found.point.detail)
    inverse, is_complete = _base_inverse(search, hessian[base, base], ~found.at_bound[base])
    response = inverse @ hessian[base, free]
    concentrated = _Concentrated(
        hessian[free, free] - hessian[free, base] @ response, scores[:, free] - scores[:, base] @ response
    )
    if not is_complete:
        return concentrated
    return concentrated._replace(base_given_structure=inverse @ scores[:, base].T, base_response=response)


def _base_inverse(search: Search, hessian: Floats, inside: Bools) -> tuple[Floats, bool]:
    """The inverse of the base's block, less any directions that the tilt undoes, and whether there are none."""
    axes = np.zeros((len(inside), inside.sum()))
    if inside.any():
        information = search.base_information[np.ix_(inside, inside)]
        axes[inside] = whitener(information, search.problem.base.estimate[inside])
    eigenvalues, eigenvectors = np.linalg.eigh(axes.T @ hessian @ axes)
    informative = np.abs(eigenvalues) > _FLAT
    axes = axes @ eigenvectors[:, informative]
    return (axes / eigenvalues[informative]) @ axes.T, bool((eigenvalues > _FLAT).all())
