"""Reading what is known of the moments' covariance, as standard errors and limits on each correlation."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from tiltcore import _checks as check
from tiltcore._errors import InputError
from tiltcore._types import Floats
from tiltcore.estimators.calibration.knowledge import Knowledge
from tiltcore.estimators.calibration.labels import Labels, split

_ROUNDING = 1e-6


def se_from_interval(lower: Any, upper: Any, alpha: float = 0.05) -> Any:
    """The standard errors behind reported normal intervals that cover with probability 1 - alpha.

    The limits are numbers, vectors, dicts or Series. Labelled ones give a Series.
    """
    if check.significance(alpha) > 0.5:
        raise InputError(f"alpha is what an interval leaves out: for {alpha:.0%} intervals, pass {1 - alpha:g}.")
    reach = -NormalDist().inv_cdf(alpha / 2)
    given, below = split("lower", lower)
    labels = Labels(range(len(below)) if given is None else given)
    widths = labels.vector("upper", upper) - below
    if (wrong := ~((widths >= 0) & (widths < np.inf))).any():
        raise InputError(f"The interval of {labels.quoted(wrong)} is reversed, missing or infinite.")
    errors = widths / (2 * reach)
    return pd.Series(errors, labels.index) if given is not None else errors if np.ndim(lower) else errors.item()


def read_knowledge(
    labels: Labels, moments: int, se: Floats, cov: Any, corr: Any, simulation_se: Any, simulation_cov: Any
) -> Knowledge:
    """`labels` are those of the moments, and then of the fixed parameters that have errors."""
    se, limits = _read(labels, moments, ("se", "cov"), se, cov, corr, absent=None)
    if simulation_se is not None or simulation_cov is not None:
        noise = np.full(len(labels), np.nan)
        if simulation_se is not None:
            noise[:moments] = Labels(labels.given[:moments]).vector("simulation_se", simulation_se, np.nan)
        noise, its = _read(
            labels, moments, ("simulation_se", "simulation_cov"), noise, simulation_cov, None, absent=0.0
        )
        # The noise is independent of the data. An unknown covariance stays unknown, which errs on the safe side.
        unknown, total = (limits[0] == -1) & (limits[1] == 1), np.hypot(se, noise)
        if (wrong := ~unknown & (its[0] < its[1]) & (np.outer(se * noise, se * noise) > 0)).any():
            raise InputError(
                f"The covariance of {_pair(labels, wrong)} is known in the data, so give it for the simulation too, "
                "in simulation_cov. Repeating the simulation with other seeds estimates it."
            )
        own, added = (np.divide(part, total, out=np.zeros(len(se)), where=total > 0) for part in (se, noise))
        se, limits = total, limits * np.outer(own, own) + its * np.outer(added, added)
        limits[:, unknown & (np.outer(own, own) > 0)] = [[-1.0], [1.0]]
        limits[:, np.eye(len(se), dtype=bool)] = 1.0
    return Knowledge(labels, se, *limits)


def _read(
    labels: Labels, moments: int, names: tuple[str, str], se: Floats, cov: Any, corr: Any, absent: float | None
) -> tuple[Floats, Floats]:
    if (wrong := (se < 0) | np.isinf(se)).any():
        raise InputError(f"The standard error of {labels.quoted(wrong)} is negative or infinite.")
    covariances, correlations = (list(_parts(labels, moments, *pair)) for pair in ((names[1], cov), ("corr", corr)))
    for part in covariances:
        se = _with_variances(labels, se, part.diagonal(axis1=1, axis2=2), names[1])
    if absent is None and np.isnan(se).any():
        raise InputError(
            f"There is no standard error for {labels.quoted(np.isnan(se))}. Give se or cov; zero means known exactly."
        )
    se = np.nan_to_num(se)
    products, limits = np.outer(se, se), np.ones((2, len(se), len(se))) * [[[-1.0]], [[1.0]]]
    for part in covariances:
        if (wrong := (products == 0) & ((part[0] > 0) | (part[1] < 0))).any():
            raise InputError(f"{_pair(labels, wrong)} have a covariance, though one has no variance.")
        correlations.append(np.divide(part, products, out=np.full(part.shape, np.nan), where=products > 0))
    np.fill_diagonal(limits[0], 1.0)
    for part in correlations:
        for side in (part, part.swapaxes(1, 2)):
            limits = np.array([np.fmax(limits[0], side[0]), np.fmin(limits[1], side[1])])
    if (wrong := limits[0] > limits[1] + _ROUNDING).any():
        raise InputError(
            f"No covariance matrix has the entry given for {_pair(labels, wrong)}: its correlation is beyond 1 in "
            "size, or it was given twice, or in the two triangles, with different values."
        )
    return se, np.where(limits[1] - limits[0] < 1e-12, limits.mean(axis=0), limits).clip(-1, 1)


def _with_variances(labels: Labels, se: Floats, limits: Floats, what: str) -> Floats:
    if (wrong := (limits[0] < 0) | (limits[0] < limits[1])).any():
        raise InputError(f"The variance of {labels.quoted(wrong)} in {what} is negative, or is a range.")
    found = np.sqrt(limits[0])
    if (wrong := np.abs(found - se) > _ROUNDING * se).any():
        raise InputError(f"The standard error of {labels.quoted(wrong)} was given twice, and differs in {what}.")
    return np.where(np.isnan(found), se, found)


def _parts(labels: Labels, moments: int, what: str, given: Any) -> Iterator[Floats]:
    """Each statement, as lower and upper limits on every entry; NaN where it says nothing."""
    if given is None:
        return
    listed = isinstance(given, list | tuple) and any(hasattr(x, "items") or hasattr(x, "cov_params") for x in given)
    for part in given if listed else [given]:
        limits = np.full((2, len(labels), len(labels)), np.nan)
        if isinstance(part, Mapping):
            for pair, value in part.items():
                if not isinstance(pair, tuple) or len(pair) != 2:
                    raise InputError(f'The keys of {what} must be pairs of moments, as in ("a", "b"), not {pair!r}.')
                row, column = (labels.locate(what, [label]).item() for label in pair)
                limits[:, row, column] = _range(f"{what}[{pair!r}]", value)
        elif what == "corr" and isinstance(part, numbers.Real):
            limits[:, ~np.eye(len(labels), dtype=bool)] = check.finite_number(what, part)
        else:
            table = part.cov_params() if what != "corr" and hasattr(part, "cov_params") else part
            positions, values = labels.square(what, table, [moments])
            if np.isinf(values).any():
                raise InputError(f"{what} holds an infinity. Write NaN for an entry that is unknown.")
            limits[:, positions[:, None], positions] = values
        yield limits


def _range(what: str, value: Any) -> tuple[float, float]:
    if not isinstance(value, tuple | list):
        value = (value, value)
    ends = check.real_array(what, value)
    if ends.shape != (2,) or ends[0] > ends[1] or np.inf in (ends[0], -ends[1]):
        raise InputError(f"{what} must be a number or a pair (lower, upper), with None for no limit.")
    return ends[0], ends[1]


def _pair(labels: Labels, wrong: Any) -> str:
    return " and ".join(repr(labels.names[k]) for k in np.argwhere(wrong)[0])
