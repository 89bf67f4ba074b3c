"""The public names. `__init__.py` reads this file, and imports each name when it is first used."""

from tiltcore import datasets
from tiltcore._errors import (
    BoundaryWarning,
    ConvergenceError,
    ConvergenceWarning,
    DriftWarning,
    ExplosiveError,
    IdentificationError,
    IdentificationWarning,
    IndeterminateError,
    InfeasibleError,
    InputError,
    IntegrationWarning,
    SamplingWarning,
    SolutionError,
    SpecificationWarning,
    StorageError,
    TiltcoreError,
    TiltcoreWarning,
)
from tiltcore._loading import load
from tiltcore.calibration.estimate import calibrate
from tiltcore.calibration.uncertainty import se_from_interval
from tiltcore.densities.custom import CustomDensity
from tiltcore.densities.equations import EquationDensity
from tiltcore.densities.garch import GARCH
from tiltcore.densities.marginals import Marginals
from tiltcore.densities.mixture import Mixture
from tiltcore.densities.neural import NeuralNetwork
from tiltcore.densities.snp import SNP, select_snp
from tiltcore.densities.var import VAR
from tiltcore.dsge.model import DSGE
from tiltcore.inequalities.estimate import identified_set
from tiltcore.inequalities.frictions import Frictions
from tiltcore.inequalities.inversion import inequality_set
from tiltcore.inequalities.survey import Survey
from tiltcore.inequalities.testing import inequality_test
from tiltcore.model.model import Model
from tiltcore.moments.gel import gel
from tiltcore.moments.gmm import gmm
from tiltcore.moments.instruments import Dictionary, OptimalInstruments
from tiltcore.moments.quasi_likelihood import GMMCriterion
from tiltcore.moments.robust import robust_set
from tiltcore.numerics.covariance import HAC, Cluster
from tiltcore.numerics.integration import MonteCarlo, Quadrature, Sobol
from tiltcore.numerics.projection import project
from tiltcore.reporting.comparison import compare
from tiltcore.sampling.bootstrap import bootstrap
from tiltcore.sampling.mcmc import mcmc
from tiltcore.sampling.monte_carlo import merge, monte_carlo
from tiltcore.sampling.priors import prior
from tiltcore.score_matching.estimators import emm, indirect_inference, smm
from tiltcore.score_matching.simulator import Simulator
from tiltcore.tilting.draws import tilt_draws
from tiltcore.tilting.estimate import tilt
from tiltcore.tilting.likelihood import TiltedLikelihood

__all__ = [
    "DSGE",
    "GARCH",
    "HAC",
    "SNP",
    "VAR",
    "BoundaryWarning",
    "Cluster",
    "ConvergenceError",
    "ConvergenceWarning",
    "CustomDensity",
    "Dictionary",
    "DriftWarning",
    "EquationDensity",
    "ExplosiveError",
    "Frictions",
    "GMMCriterion",
    "IdentificationError",
    "IdentificationWarning",
    "IndeterminateError",
    "InfeasibleError",
    "InputError",
    "IntegrationWarning",
    "Marginals",
    "Mixture",
    "Model",
    "MonteCarlo",
    "NeuralNetwork",
    "OptimalInstruments",
    "Quadrature",
    "SamplingWarning",
    "Simulator",
    "Sobol",
    "SolutionError",
    "SpecificationWarning",
    "StorageError",
    "Survey",
    "TiltcoreError",
    "TiltcoreWarning",
    "TiltedLikelihood",
    "bootstrap",
    "calibrate",
    "compare",
    "datasets",
    "emm",
    "gel",
    "gmm",
    "identified_set",
    "indirect_inference",
    "inequality_set",
    "inequality_test",
    "load",
    "mcmc",
    "merge",
    "monte_carlo",
    "prior",
    "project",
    "robust_set",
    "se_from_interval",
    "select_snp",
    "smm",
    "tilt",
    "tilt_draws",
]
__version__: str
