"""What a user waits for before the first result: imports, and the compiling of equations."""

import subprocess
import sys
import time

import numpy as np

import tiltcore as tc
from tiltcore.compiler.programs import compile_program
from tiltcore.language import syntax
from tiltcore.language.model import definition_of

from .timing import unit, use_one_core

FIRST_FIT = """
import time
import pandas, scipy.linalg

started = time.process_time()
import tiltcore as tc

data = tc.datasets.us_macro()
euler = tc.Model("beta * c(+1)**(-alpha) * R(+1) = 1", params={{"beta": 0.99, "alpha": 1.0}})
{call}
print(time.process_time() - started)
"""
CALLS = {
    "tilt": 'tc.tilt(euler, data, base=tc.VAR(["c", "R"], lags=1, log=True))',
    "gmm": 'tc.gmm(euler, data, instruments=["c", "R"], method="cue")',
}

INDEX = " + ".join(f"b{k} * x{k}" for k in range(200))
EQUATIONS = {
    "linear": f"y = {INDEX}",
    "exponential": f"y = exp({INDEX})",
    "logit": f"y = 1 / (1 + exp({INDEX}))",
    "100 Euler equations": [f"b{2 * k} * c(+1)^(-b{2 * k + 1}) * R{k}(+1) = 1" for k in range(100)],
}


class FirstFit:
    """The README's fits in a new process. The aim is 0.3 s beyond the import of pandas and scipy.linalg."""

    params = tuple(CALLS)
    param_names = ("estimator",)

    def setup(self, estimator):
        use_one_core()

    @unit("CPU seconds")
    def track_time_beyond_imports(self, estimator):
        command = [sys.executable, "-W", "ignore", "-c", FIRST_FIT.format(call=CALLS[estimator])]
        times = [float(subprocess.check_output(command)) for _ in range(7)]
        return round(float(np.median(times)), 3)


class Compiling:
    """From text to a program for the residuals and their Jacobian. The aim is 0.3 s for 200 parameters."""

    params = tuple(EQUATIONS)
    param_names = ("model",)

    @unit("CPU seconds")
    def track_200_parameters(self, model):
        times = [self._compile(EQUATIONS[model]) for _ in range(5)]
        return round(float(np.median(times)), 3)

    @staticmethod
    def _compile(equations):
        compile_program.cache_clear()
        started = time.process_time()
        model = tc.Model(equations, {f"b{k}": 0.0 for k in range(200)})
        residuals = tuple(equation.residual for equation in definition_of(model).equations)
        parameters = tuple(map(syntax.Parameter, model.params))
        jacobian = [syntax.derivative(residual, parameter) for parameter in parameters for residual in residuals]
        compile_program((*residuals, *jacobian), scalars=parameters, cells=syntax.columns_in(residuals))
        return time.process_time() - started
