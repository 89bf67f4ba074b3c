import numpy as np
from numpy.typing import NDArray

def inverse_cholesky(matrix: NDArray[np.float64], floor: float, out: NDArray[np.float64]) -> bool: ...
