"""Other bases beside the Gaussian VAR, and interpolation beside exact projection."""

import numpy as np
from scipy import signal

import tiltcore as tc

from .likelihood import BASE, EULER
from .timing import speedup, unit, use_one_core

OTHERS = {
    "Student-t": tc.VAR(["c", "R"], log=True, errors="t"),
    "GARCH": tc.GARCH(["c", "R"], lags=1, log=True),
    "mixture": tc.Mixture(BASE, 2),
}


class Bases:
    """The likelihood and its gradient on the bundled data, with 4,096 nodes."""

    params, param_names = (list(OTHERS),), ("base",)

    @unit("times as long as the Gaussian")
    def track_cost(self, base):
        use_one_core()
        gaussian, other = (
            tc.TiltedLikelihood(EULER, tc.datasets.us_macro(), each, integration=tc.Sobol(4096, rng=0))
            for each in (BASE, OTHERS[base])
        )
        return speedup(gaussian.loglike_and_score, other.loglike_and_score)


class Interpolation:
    """The likelihood and its gradient on 20,000 rows with two state variables."""

    params, param_names = (["default", "Sobol"],), ("rule",)

    @unit("times exact projection")
    def track_speedup(self, rule):
        use_one_core()
        logs = signal.lfilter([0.006], [1, -0.4], np.random.default_rng(0).normal(size=(2, 20_001)))
        data, integration = (
            dict(zip("cR", np.exp(logs), strict=True)),
            tc.Sobol(4096, rng=0) if rule == "Sobol" else None,
        )
        rough, exact = (
            tc.TiltedLikelihood(EULER, data, BASE, integration=integration, interpolation=tolerance)
            for tolerance in (0.01, None)
        )
        np.testing.assert_allclose(rough.loglike(), exact.loglike(), rtol=0, atol=0.01)
        return speedup(rough.loglike_and_score, exact.loglike_and_score, rounds=5)
