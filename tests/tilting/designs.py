"""Simulated cross-sections and series on which a tilted fit should, or should not, warn."""

import warnings

import numpy as np
from scipy import signal

import tiltcore as tc

SQUARED = tc.Model("y = a + b * x^2", {"a": 1.0, "b": 0.5})
CONTROLLED = tc.Model("y = a + b * x + c * w", {"a": 1.0, "b": 0.5, "c": 1.0})
SUBSTITUTION = tc.Model("growth(+1) = a + b * r(+1)", {"a": 0.0, "b": 0.5})

# A phrase from each warning.
PARTED = "the estimate from optimal instruments"
DECISIVE = "A few rows decide"
IGNORED = "which the base ignores"
WEAK = "is weak: its F statistic"


def first_stage(*exog):
    return tc.VAR(["y", "x"], lags=0, exog=list(exog))


def weak_predictor(rng, rows):
    """SUBSTITUTION holds with b = 0.5, but the one variable that predicts r barely does."""
    news, surprise, noise = rng.normal(size=(3, rows + 1))
    predictor = signal.lfilter([1], [1, -0.8], news)
    r = 0.03 * predictor[:-1] + surprise[1:]
    return {"growth": 0.5 + 0.5 * r + 0.7 * (noise[1:] - surprise[1:]), "r": r, "z": predictor[1:]}


def quiet_fit(*arguments, **options):
    """For tests that go on to read `fit.warnings`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tc.TiltcoreWarning)
        return tc.tilt(*arguments, **options)


def warns_that(fit, phrase):
    return any(phrase in warning for warning in fit.warnings)


def heteroskedastic_first_stage(rng, rows):
    """SQUARED holds, and a base with a constant variance is wrong."""
    z, u, v = rng.normal(size=(3, rows))
    x = 0.7 * z + (0.3 * u + 0.4 * v) * np.exp(z / 2)
    return {"y": 1 + 0.5 * x**2 + u, "x": x, "z": z}


def controlled_regression(rng, rows):
    """CONTROLLED holds given z1, z2 and w."""
    z1, z2, w, u, v = rng.normal(size=(5, rows))
    x = 0.5 * z1 + 0.7 * w + 0.6 * u + 0.8 * v
    return {"y": 1 + 0.5 * x + w + u, "x": x, "z1": z1, "z2": z2, "w": w}
