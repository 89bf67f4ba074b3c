"""What every estimator returns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from tiltcore import _checks as check
from tiltcore._errors import BoundaryWarning, ConvergenceWarning, InputError, TiltcoreWarning, warn
from tiltcore.model.model import Parameters
from tiltcore.numerics.optimize import Minimum
from tiltcore.reporting.hausman import Influence, hausman_test
from tiltcore.reporting.hypotheses import ChiSquareTest
from tiltcore.reporting.inference import Inference


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Inference):
    """The result of an estimator: immutable and picklable."""

    nobs: int
    converged: bool
    at_bound: tuple[str, ...]
    """The parameters whose estimates lie on a bound."""
    _influence: Influence | None = None
    _figures: tuple[tuple[str, str], ...] = ()  # the lines that `compare` shows under the estimates

    def hausman_test(self, other: Fit, params: str | Sequence[str] | None = None) -> ChiSquareTest:
        """Test that two fits on the same data estimate the same values; by default of all that they share.

        The two estimators are stacked, so neither need be efficient.
        """
        check.instance("other", other, Fit, "a fit")
        if self._influence is None or other._influence is None:
            raise InputError("The Hausman test needs the data, which a loaded fit does not hold.")
        return hausman_test(self._influence, other._influence, params)


def on_bound(minimum: Minimum, parameters: Parameters) -> tuple[str, ...]:
    return tuple(name for name, held in zip(parameters.free_names, minimum.at_bound, strict=False) if held)


def search_trouble(failure: str | None, at_bound: tuple[str, ...]) -> list[TiltcoreWarning]:
    trouble: list[TiltcoreWarning] = []
    if failure:
        trouble.append(
            ConvergenceWarning(
                f"The search did not converge: {failure}. These are not estimates. Try other start values, or bounds."
            )
        )
    if at_bound:
        trouble.append(
            BoundaryWarning(
                f"The estimate of {check.quoted(at_bound)} is on a bound, where normal standard errors and tests "
                "do not hold. Widen the bound, or fix the parameter."
            )
        )
    return trouble


def announce(trouble: Iterable[TiltcoreWarning]) -> tuple[str, ...]:
    """Issue the warnings, and return their messages for the result to keep."""
    messages = []
    for warning in trouble:
        warn(warning)
        messages.append(str(warning))
    return tuple(messages)
