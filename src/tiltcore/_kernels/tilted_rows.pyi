import numpy as np
from numpy.typing import NDArray

from tiltcore._kernels.program import Program

UNSETTLED: int
FROZEN: int
PAST_LINEAR: int

class Rule:
    def __init__(
        self,
        shocks: NDArray[np.float64],
        weighted_shocks: NDArray[np.float64],
        weights: NDArray[np.float64],
        log_weights: NDArray[np.float64],
        mean: NDArray[np.float64],
        edge: NDArray[np.intp],
        count: int,
        spacing: float,
        uniform: bool,
        branching: bool,
    ) -> None: ...

class Rows:
    def __init__(
        self,
        rule: Rule,
        nonnegative: NDArray[np.uint8],
        observed: NDArray[np.float64],
        centres: NDArray[np.float64],
        rounds: NDArray[np.int8],
        multipliers: NDArray[np.float64],
        kl: NDArray[np.float64],
        ess: NDArray[np.float64],
        status: NDArray[np.int8],
        edge_share: NDArray[np.float64] | None,
        means: NDArray[np.float64] | None,
        threads: int,
    ) -> None: ...
    def run_fused(
        self,
        moments: Program,
        gradient: Program | None,
        scalars: NDArray[np.float64],
        nodes: NDArray[np.float64],
        inputs: NDArray[np.float64],
        sums: NDArray[np.float64] | None,
    ) -> None: ...
    def run_round(
        self,
        which: NDArray[np.intp],
        moments: NDArray[np.float64],
        weights: NDArray[np.float64],
        response: NDArray[np.float64],
    ) -> None: ...
