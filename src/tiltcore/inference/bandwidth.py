"""Lag kernels and their automatic bandwidths (Andrews 1991; Newey and West 1994)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tiltcore._types import Floats


def _bartlett(x: Floats) -> Floats:
    return 1 - x


def _parzen(x: Floats) -> Floats:
    return np.where(x <= 0.5, 1 - 6 * x**2 * (1 - x), 2 * (1 - x) ** 3)


def _quadratic_spectral(x: Floats) -> Floats:
    y: Floats = np.maximum(1.2 * np.pi * x, 1e-30)
    # The closed form cancels near zero.
    return np.asarray(np.where(y < 0.02, 1 - y**2 / 10 + y**4 / 280, 3 * (np.sin(y) / y - np.cos(y)) / y**2))


class Kernel(NamedTuple):
    title: str
    shape: Callable[[Floats], Floats]
    truncated: bool  # zero from x = 1 on
    order: int
    constant: float
    pilot_rate: float

    def weights(self, bandwidth: float, length: int) -> Floats:
        """The weight of each lag from zero on that counts, in a series of that length."""
        if bandwidth < 1e-8:
            return np.ones(1)
        lags = int(min(length, np.ceil(bandwidth))) if self.truncated else length
        return self.shape(np.arange(lags) / bandwidth)

    def bandwidth(self, ratio: float, length: int) -> float:
        return float(np.minimum(self.constant * (length * ratio) ** (1 / (2 * self.order + 1)), length))


KERNELS = {
    "bartlett": Kernel("Bartlett", _bartlett, True, 1, 1.1447, 2 / 9),
    "parzen": Kernel("Parzen", _parzen, True, 2, 2.6614, 4 / 25),
    "qs": Kernel("quadratic spectral", _quadratic_spectral, False, 2, 1.3221, 2 / 25),
}


def andrews(series: Floats, kernel: Kernel) -> float:
    """From an AR(1) with an intercept for each row of `series`, all with weight one."""
    past, present = (part - part.mean(axis=1, keepdims=True) for part in (series[:, :-1], series[:, 1:]))
    spread = np.einsum("at,at->a", past, past)
    slope = np.einsum("at,at->a", past, present) / np.where(spread > 0, spread, 1.0)
    present -= slope[:, None] * past
    variance = np.einsum("at,at->a", present, present)
    spectrum = (variance / variance.max()) ** 2 / (1 - slope) ** 4
    bias = 4 * slope**2 / ((1 - slope**2) ** 2 if kernel.order == 1 else (1 - slope) ** 4)
    return kernel.bandwidth(spectrum @ bias / spectrum.sum(), series.shape[1])


def newey_west(series: Floats, kernel: Kernel) -> float:
    """From the first autocovariances of the sum of the rows of `series`."""
    total = series.sum(axis=0)
    lags = np.arange(1, min(len(total) - 1, int(4 * (len(total) / 100) ** kernel.pilot_rate)) + 1)
    covariances = np.array([total[lag:] @ total[:-lag] for lag in lags])
    ratio = 2 * (lags**kernel.order @ covariances) / (total @ total + 2 * covariances.sum())
    return kernel.bandwidth(ratio**2, len(total))


RULES = {"andrews": andrews, "newey_west": newey_west}
