"""Former names, until their last callers have moved."""

from tiltcore.numerics.differences import jacobian_in_metric as slopes
from tiltcore.numerics.whitening import whitener

__all__ = ["slopes", "whitener"]
