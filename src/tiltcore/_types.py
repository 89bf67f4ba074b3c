"""Type names used throughout."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

Floats: TypeAlias = NDArray[np.float64]
Bools: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None
# Values by the names of parameters. A fit's `params` is a Series, which is not a Mapping to a type checker.
ParameterValues: TypeAlias = "Mapping[str, float] | pd.Series[float]"
