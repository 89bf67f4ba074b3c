import numpy as np
from numpy.typing import NDArray

from tiltcore._types import Floats

def inverse_choleskys(matrices: Floats, floor: float, out: Floats, positive: NDArray[np.uint8]) -> None: ...
