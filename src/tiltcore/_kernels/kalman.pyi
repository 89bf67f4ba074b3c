import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

def forward(
    loadings: _Floats,
    impact: _Floats,
    noise: _Floats,
    means: _Floats,
    data: _Floats,
    by_period: _Floats,
    states: _Floats,
    covariances: _Floats,
    gains: _Floats,
    errors: _Floats,
    variances: _Floats,
) -> int: ...
def backward(
    loadings: _Floats,
    gains: _Floats,
    errors: _Floats,
    variances: _Floats,
    smooth: bool,
    pulls: _Floats,
    precisions: _Floats,
) -> None: ...
