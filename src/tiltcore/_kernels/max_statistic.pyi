import numpy as np
from numpy.typing import NDArray

def studentize(
    moments: NDArray[np.float64], window: int, ratios: NDArray[np.float64], kept: NDArray[np.float64]
) -> None: ...
def fill(
    residuals: NDArray[np.float64],
    instruments: NDArray[np.float64],
    pairs: NDArray[np.intp],
    window: int,
    threshold: float,
    deviations: NDArray[np.float32],
    tie: float,
    group: int,
    statistics: NDArray[np.float64],
    selected: NDArray[np.intp],
    exceeded: NDArray[np.intp],
    threads: int,
) -> None: ...
