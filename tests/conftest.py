import os

import pytest
from hypothesis import HealthCheck, settings

from tiltcore._kernels import simd

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(params=simd.supported())
def instruction_set(request):
    """Runs a test on each build of the vector routines that this processor has."""
    before = simd.active()
    simd.select(request.param)
    yield request.param
    simd.select(before)


@pytest.fixture
def pyplot():
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")
