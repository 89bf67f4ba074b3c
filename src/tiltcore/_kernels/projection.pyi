import numpy as np
from numpy.typing import NDArray

class Batch:
    def __init__(
        self,
        moments: NDArray[np.float64],
        log_prior: NDArray[np.float64] | None,
        nonnegative: NDArray[np.uint8],
        divergence: int,
        power: float,
        ridge: float,
        threads: int,
    ) -> None: ...
    def solve(
        self, multipliers: NDArray[np.float64], minimum: NDArray[np.float64], status: NDArray[np.int8]
    ) -> None: ...
    def weigh(
        self, first: int, multipliers: NDArray[np.float64], weights: NDArray[np.float64], objective: NDArray[np.float64]
    ) -> None: ...
