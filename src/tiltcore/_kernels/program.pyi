import numpy as np
from numpy.typing import NDArray

class Program:
    outputs: int
    hoisted: int
    sums: int
    def __init__(
        self,
        code: NDArray[np.intc],
        starts: list[int],
        scalars: NDArray[np.float64],
        *,
        scalar_inputs: int,
        row_inputs: int,
        sums: int,
        node_inputs: int,
        cell_inputs: int,
        outputs: int,
        hoisted: int,
        temporaries: int,
    ) -> None: ...
    def evaluate(
        self, inputs: NDArray[np.float64], columns: NDArray[np.float64], out: NDArray[np.float64], threads: int
    ) -> None: ...
