"""Structural estimation from moment conditions.

The names in `__all__`, and the documented attributes of what they return, are the public API.
Module paths are private.
"""

from importlib import metadata as _metadata

from tiltcore import datasets
from tiltcore._errors import (
    BoundaryWarning,
    ConvergenceError,
    ConvergenceWarning,
    DriftWarning,
    IdentificationError,
    InfeasibleError,
    InputError,
    IntegrationWarning,
    TiltcoreError,
    TiltcoreWarning,
)
from tiltcore.densities.var import VAR
from tiltcore.model.model import Model
from tiltcore.numerics.covariance import HAC, Cluster
from tiltcore.numerics.integration import MonteCarlo, Quadrature, Sobol
from tiltcore.numerics.projection import project
from tiltcore.runtime.instructions import apply_environment as _apply_environment
from tiltcore.tilting.estimate import tilt
from tiltcore.tilting.likelihood import TiltedLikelihood

__all__ = [
    "HAC",
    "VAR",
    "BoundaryWarning",
    "Cluster",
    "ConvergenceError",
    "ConvergenceWarning",
    "DriftWarning",
    "IdentificationError",
    "InfeasibleError",
    "InputError",
    "IntegrationWarning",
    "Model",
    "MonteCarlo",
    "Quadrature",
    "Sobol",
    "TiltcoreError",
    "TiltcoreWarning",
    "TiltedLikelihood",
    "datasets",
    "project",
    "tilt",
]
__version__ = _metadata.version("tiltcore")

_apply_environment()
