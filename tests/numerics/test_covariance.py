import numpy as np
import pytest
import twins
from arch.covariance import kernel as arch
from cases import euler, macro, reference
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from statsmodels.stats.sandwich_covariance import S_crosssection

import tiltcore as tc
from tiltcore.inference.bandwidth import KERNELS
from tiltcore.inference.long_run import LongRun


def estimate(series, hac=None, **options):
    return LongRun(hac=hac, **options).tuned(series).matrix(series)


@pytest.mark.parametrize("case", reference("gmm")["covariances"], ids=lambda case: str(case["weight"]))
def test_reference(case):
    (beta, alpha), (c, r), weight = case["theta"], macro().to_numpy().T, case["weight"]
    series = (beta * c[1:] ** -alpha * r[1:] - 1) * np.array([c[:-1] ** 0, c[:-1], r[:-1]])
    hac = weight["kernel"] and tc.HAC(
        weight["kernel"], "newey_west" if weight["bandwidth"] == "nw" else weight["bandwidth"]
    )
    np.testing.assert_allclose(estimate(series, hac, center=weight["centred"]), case["S"], rtol=1e-9)


@pytest.mark.usefixtures("instruction_set")
@given(st.sampled_from(list(KERNELS)), st.floats(0, 300), st.sampled_from([2, 9, 150, 2500]))
def test_direct_sums_and_transforms_agree_with_the_twin(kernel, bandwidth, rows):
    series = np.random.default_rng(rows).normal(size=(2, rows))
    expected = twins.long_run(series, KERNELS[kernel].weights(bandwidth, rows))
    np.testing.assert_allclose(estimate(series, tc.HAC(kernel, bandwidth), center=False), expected, atol=1e-11)


def test_against_arch():
    series = lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(3, 500)))
    peer = arch.QuadraticSpectral(series.T, bandwidth=6.5).cov.long_run
    np.testing.assert_allclose(estimate(series, tc.HAC("qs", 6.5)), peer, rtol=1e-9)


def test_clusters_against_statsmodels():
    rng = np.random.default_rng(0)
    series, groups = rng.normal(size=(3, 200)), rng.integers(0, 17, 200)
    np.testing.assert_allclose(estimate(series, groups=groups, center=False), S_crosssection(series.T, groups) / 200)


def test_prewhitening_recovers_a_persistent_spectrum():
    shocks = np.random.default_rng(0).normal(size=(2, 200_000)) * [[1e-6], [1e5]]
    series = lfilter([1], [1, -0.9], shocks)
    np.testing.assert_allclose(estimate(series, tc.HAC(prewhiten=True)).diagonal(), [1e-10, 1e12], rtol=0.06)
    assert estimate(series, tc.HAC(bandwidth=5))[0, 0] < 0.3e-10


def test_a_unit_root_does_not_blow_up_the_recolouring():
    series = np.cumsum(np.random.default_rng(0).normal(size=(1, 5000)), axis=1)
    assert LongRun(hac=tc.HAC(prewhiten=True)).tuned(series).filter.item() == pytest.approx(0.97)


def test_a_bandwidth_beyond_the_sample_is_refused():
    with pytest.raises(tc.InputError, match="exceeds the 201 periods"):
        tc.gmm(euler(), macro(), instruments="c", cov=tc.HAC(bandwidth=1e4))


def test_lags_do_not_reach_across_a_gap():
    series, periods = np.array([[1.0, 2.0, 3.0, 4.0]]), np.array([0, 1, 5, 6])
    assert estimate(series, tc.HAC(bandwidth=2), center=False, periods=periods).item() == (30 + 2 + 12) / 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("bartlet",), "Did you mean 'bartlett'"), (("qs", "neweywest"), "'newey_west'"), (("qs", -1), "at least 0")],
)
def test_bad_options(arguments, message):
    with pytest.raises(tc.InputError, match=message):
        tc.HAC(*arguments)
