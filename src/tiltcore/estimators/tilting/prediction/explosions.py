"""Recognising simulated paths that explode while they are still finite."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tiltcore._errors import SpecificationWarning
from tiltcore._types import Floats

# When the horizon doubles, the distance grows by 1.41 for a random walk, 2 for a trend, and 2.83 with two unit roots.
_GROWTH = 3.0


def explosion_warning(
    paths: Floats, observed: Floats, origin: Floats, names: Sequence[str], logged: Sequence[str]
) -> SpecificationWarning | None:
    """Return a warning that names the first variable whose paths explode, or None if none does.

    `paths` is (variables, steps, paths), `observed` is (variables, rows), and `origin` holds each variable's
    last known value. The variables in `logged` are judged in logs, so steady growth is only a trend.
    """
    onsets = {}
    for position, name in enumerate(names):
        series = [paths[position], observed[position], origin[position]]
        if name in logged:
            with np.errstate(divide="ignore"):
                series = [np.log(values) for values in series]
        step = _onset(*series)
        if step is not None:
            onsets[position] = step
    if not onsets:
        return None

    position = min(onsets, key=onsets.__getitem__)
    final = paths[position, -1]
    return SpecificationWarning(
        f"The simulated paths of {names[position]!r} explode from step {onsets[position]}. At step "
        f"{paths.shape[1]} their mean size is {np.abs(final).mean():.3g}, where the data lie between "
        f"{observed[position].min():.3g} and {observed[position].max():.3g}. The base is unstable, or the "
        "equations are when they are run forward. Use fewer steps, other parameter values or a base with fewer "
        "lags; if an equation has its own shock, as a policy rule does, try Model(given=-1)."
    )


def _onset(paths: Floats, observed: Floats, origin: Floats) -> int | None:
    """Return the first step at which the (steps, paths) array is both far from the data and accelerating."""
    data_range = np.ptp(observed)
    if not data_range:
        return None
    steps = np.arange(1, len(paths) + 1)
    # The running maximum follows the envelope of an explosive cycle.
    distance = np.maximum.accumulate(np.abs(paths - origin).mean(axis=1))
    # A few paths may stray by chance, further than the mean of many does.
    typical_change = np.abs(np.diff(observed)).mean()
    chance = (2 * data_range + steps * typical_change) / np.sqrt(paths.shape[1])
    far = distance > data_range + chance
    # A counterfactual may settle far from the data, which is no explosion.
    accelerating = distance > _GROWTH * distance[(steps - 1) // 2]
    exploding = steps[far & accelerating]
    if not len(exploding):
        return None
    return int(exploding[0])
