"""The asset-pricing example of Tryphonides (2017, section 2.1), against its closed form.

Consumption and the return are independent AR(1)s with unit variances, and E[beta R(+1) C(+1)] = C.
"""

import numpy as np
import pandas as pd
from options import read_options
from scipy.optimize import brentq

import tiltcore as tc

BETA, RHO_C, RHO_R = 0.96, 0.9, 0.5
STATE = {"C": [1.0] * 3, "R": [1.0] * 3}
MEANS = np.array([RHO_C, RHO_R])
COVARIANCE = 1 / BETA - MEANS.prod()


def tilted(equation: str) -> list[float]:
    base = tc.EquationDensity([f"C = {RHO_C} * C(-1) + e", f"R = {RHO_R} * R(-1) + u"], {}, shocks=["e", "u"])
    distribution = tc.tilt(tc.Model(equation, {}), STATE, base).counterfactual()
    c, r, square, product = (distribution.expect(x).iloc[0] for x in ("C(+1)", "R(+1)", "C(+1)^2", "C(+1) * R(+1)"))
    return [c, r, square - c**2, product - c * r]


def closed_form(means_move: bool) -> list[float]:
    """The tilt puts -mu off the diagonal of the precision matrix."""

    def moments(mu: float) -> list[float]:
        cov = np.linalg.inv([[1, -mu], [-mu, 1]])
        return [*(cov @ MEANS if means_move else MEANS), *cov[0]]

    def excess(mu: float) -> float:
        c, r, _, covariance = moments(mu)
        return BETA * (c * r + covariance) - 1

    return moments(brentq(excess, 0, 0.99))


def main() -> pd.DataFrame:
    read_options(__doc__)
    rows = {
        "the paper": [*MEANS, 1.0, COVARIANCE],
        "covariance imposed": tilted(f"(C(+1) - {RHO_C} * C) * (R(+1) - {RHO_R} * R) = {COVARIANCE}"),
        "  closed form": closed_form(means_move=False),
        "Euler equation imposed": tilted(f"{BETA} * R(+1) * C(+1) = C"),
        "  its closed form": closed_form(means_move=True),
    }
    return pd.DataFrame(rows, index=["E C", "E R", "var C", "cov"]).T


if __name__ == "__main__":
    print(main().round(6))
