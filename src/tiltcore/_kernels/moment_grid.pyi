import numpy as np
from numpy.typing import NDArray

from tiltcore._kernels.program import Program

def fill(
    program: Program,
    scalars: NDArray[np.float64],
    points: NDArray[np.float64],
    columns: NDArray[np.float64],
    n: int,
    q: int,
    center: bool,
    out: NDArray[np.float64],
    threads: int,
) -> None: ...
