"""The finite sum for a chi-square tail, against SciPy."""

import numpy as np
import pytest
from scipy.special import chdtrc

from tiltcore.inference.chi_square import chi_square_tail


@pytest.mark.parametrize("df", [0, 1, 2, 3, 10, 51, 100, 101])
def test_it_matches_scipy(df):
    statistics = [np.nan, -1.0, 0.0, *np.geomspace(1e-12, 1200, 60), 1e300, np.inf]
    computed = [chi_square_tail(statistic, df) for statistic in statistics]
    np.testing.assert_allclose(computed, chdtrc(df, statistics), rtol=1e-12)
