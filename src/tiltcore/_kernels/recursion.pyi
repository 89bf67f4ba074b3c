import numpy as np
from numpy.typing import NDArray

from tiltcore._kernels.program import Program

def run_steps(
    program: Program, inputs: NDArray[np.float64], wires: list[tuple[NDArray[np.float64], int]], first: int, last: int
) -> None: ...
def carry(
    drive: NDArray[np.float64],
    persistence: NDArray[np.float64],
    initial: NDArray[np.float64],
    edges: NDArray[np.intp],
    out: NDArray[np.float64],
) -> None: ...
