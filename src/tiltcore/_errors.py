"""Everything that tiltcore raises or warns."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class TiltcoreError(Exception):
    """Base class of tiltcore's errors."""


class InputError(TiltcoreError, ValueError):
    """The data, an equation or an option cannot be used as given."""


class InfeasibleError(TiltcoreError):
    """No reweighting of the draws satisfies the conditions."""


class IdentificationError(TiltcoreError):
    """Moments or regressors are redundant, or the data cannot tell some parameters apart."""


class ConvergenceError(TiltcoreError):
    """A solver stopped without an answer."""


class SolutionError(TiltcoreError):
    """A model does not have exactly one stable solution. `roots` holds the moduli of its roots."""

    def __init__(self, message: str, roots: Iterable[float] = ()) -> None:
        super().__init__(message)
        self.roots = tuple(map(float, roots))


class IndeterminateError(SolutionError):
    """The model has more than one stable solution."""


class ExplosiveError(SolutionError):
    """The model has no stable solution."""


class StorageError(TiltcoreError, OSError):
    """A file cannot be read or written, or another run holds it."""


class TiltcoreWarning(UserWarning):
    """Base class of tiltcore's warnings."""


class ConvergenceWarning(TiltcoreWarning):
    """The search did not reach an optimum."""


class BoundaryWarning(TiltcoreWarning):
    """An estimate lies on a bound, where the usual standard errors do not hold."""


class IntegrationWarning(TiltcoreWarning):
    """The result depends on the integration rule."""


class DriftWarning(TiltcoreWarning):
    """Joint estimation moved the base density far from its own fit to the data."""


class IdentificationWarning(TiltcoreWarning):
    """The parameters are weakly identified, or the criterion has a better minimum elsewhere."""


class SpecificationWarning(TiltcoreWarning):
    """The result may rest on a wrong base, or on a few unusual rows."""


class SamplingWarning(TiltcoreWarning):
    """Replicates failed, chains did not mix, or a grid is too coarse."""


_collector: ContextVar[list[TiltcoreWarning] | None] = ContextVar("collector", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[TiltcoreWarning]]:
    """Gather tiltcore's warnings instead of issuing them, in this thread only."""
    found: list[TiltcoreWarning] = []
    token = _collector.set(found)
    try:
        yield found
    finally:
        _collector.reset(token)


def warn(warning: TiltcoreWarning) -> None:
    """Issue a warning, pointing at the user's line."""
    found = _collector.get()
    if found is not None:
        found.append(warning)
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "tiltcore":
        frame = frame.f_back
        level += 1
    warnings.warn(warning, stacklevel=level)
