import numpy as np
from numpy.typing import NDArray

SCHEMES: dict[str, int]

class Resampler:
    def __init__(self, scheme: int, n: int, block: float, edges: NDArray[np.intp] | None) -> None: ...
    def runs(self, seed: NDArray[np.uint64], out: NDArray[np.intp]) -> int: ...
    def means(
        self,
        seeds: NDArray[np.uint64],
        totals: NDArray[np.float64],
        means: NDArray[np.float64],
        errors: NDArray[np.float64] | None,
    ) -> None: ...
