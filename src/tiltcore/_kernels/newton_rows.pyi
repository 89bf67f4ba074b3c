import numpy as np
from numpy.typing import NDArray

from tiltcore._types import Floats, Indices

class NewtonRows:
    trials: Floats
    values: Floats
    decrements: Floats
    solved: NDArray[np.uint8]
    def __init__(self, start: Floats) -> None: ...
    def advance(
        self, rows: Indices, value: Floats, mean: Floats, inverse_roots: Floats, convex: NDArray[np.uint8]
    ) -> Indices: ...
