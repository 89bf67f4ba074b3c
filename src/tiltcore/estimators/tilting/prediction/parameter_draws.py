"""Repeating a simulation at draws of the parameters, to measure the uncertainty that comes from their estimates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from tiltcore import _checks as check
from tiltcore._errors import IdentificationError, InfeasibleError, SamplingWarning, TiltcoreError, warn
from tiltcore._types import Floats
from tiltcore.estimators.tilting.estimation.specification import covariance_root
from tiltcore.estimators.tilting.prediction.tilted_density import TiltedDensity
from tiltcore.runtime.progress import progress

T = TypeVar("T")

_FEWEST_DRAWS = 50
_MOST_DRAWS = 100_000
_MOST_FAILING_FRACTION = 0.2


class FailedDrawsWarning(SamplingWarning):
    """Some parameter draws were left out. One warning of each class is shown, so this needs a class of its own."""


def require_covariance(cov: Floats) -> None:
    """Refuse a covariance that is unknown for some parameter."""
    if not np.isfinite(cov).all():
        raise IdentificationError(
            'The fit has no covariance for some parameter. Try method="two_step", or kl_penalty=1.'
        )


class ParameterDraws:
    """Normal draws of the model's values and the base's own, jointly, around those of `density`."""

    def __init__(self, density: TiltedDensity, cov: Floats, count: int, rng: np.random.Generator) -> None:
        self.count = check.whole_number("parameter_draws", count, _FEWEST_DRAWS, _MOST_DRAWS)
        require_covariance(cov)
        factor = covariance_root(cov)
        self._density = density
        self._errors = rng.standard_normal((self.count, factor.shape[1])) @ factor.T

    def map(self, simulate: Callable[[TiltedDensity, int], T]) -> list[T]:
        """Return `simulate(density, number)` for each draw at which it works.

        The other draws are counted in a warning, and too many of them are an error.
        """
        results = []
        failures: Counter[str] = Counter()
        example = ""
        with progress(self.count, "parameter draws") as advance:
            for number, error in enumerate(self._errors):
                density = self._moved(error)
                if density is None:
                    failures["outside the bounds or where the base is not a density"] += 1
                else:
                    try:
                        results.append(simulate(density, number))
                    except TiltcoreError as failure:
                        failures["with a path that has no tilt or is not finite"] += 1
                        example = example or f" The first such path gave: {failure}"
                if failures.total() > _MOST_FAILING_FRACTION * self.count:
                    raise InfeasibleError(
                        f"{failures.total()} of the first {number + 1} parameter draws failed ({_causes(failures)}), "
                        f"which is over {_MOST_FAILING_FRACTION:.0%} of all {self.count}, so bands from the rest would "
                        f"mislead. Use fewer steps or a simpler base, or fix the imprecise parameters.{example}"
                    )
                advance(1)
        if failures:
            warn(
                FailedDrawsWarning(
                    f"{failures.total()} of {self.count} parameter draws failed ({_causes(failures)}) and were left "
                    f"out, so the bands may be too narrow. Fewer steps or a simpler base may help.{example}"
                )
            )
        return results

    def _moved(self, error: Floats) -> TiltedDensity | None:
        """Return the density at the estimates plus that error, or None if the point is not admissible."""
        moved = self._density.shifted(error)
        parameters = moved.problem.parameters
        free_values = moved.values[parameters.free]
        outside = (free_values < parameters.lower) | (free_values > parameters.upper)
        # A counterfactual may hold a parameter beyond the bounds of the search.
        drawn = error[parameters.free] != 0
        if (outside & drawn).any() or not moved.has_base():
            return None
        return moved


def _causes(failures: Counter[str]) -> str:
    """Return how many draws failed for each cause, in words."""
    return "; ".join(f"{count} {cause}" for cause, count in failures.items())
