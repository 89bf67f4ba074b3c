"""Four wrong bases for an unconditional restriction (Tryphonides 2017, section 9.1, Table 1).

The paper's E[y^-beta - 2 beta y x] = 0 is undefined for its negative y, and it gives no coefficients. Here
w = e + x + x^2 / 2 and y = 1 + 2 Phi(w / 4). The wrong base takes w to be N(0, 4) and independent of x.
"""

import numpy as np
import pandas as pd
from options import read_options
from scipy import optimize, stats

import tiltcore as tc

GAMMA, UNIFORM, NORMAL = stats.gamma(2, scale=1 / 5), stats.uniform(), stats.norm(0, 2)
CASES = {
    "t(7), gamma": (stats.t(7), GAMMA),
    "normal, gamma": (NORMAL, GAMMA),
    "t(7), uniform": (stats.t(7), UNIFORM),
    "normal, uniform": (NORMAL, UNIFORM),
}
CONDITION = ["y := 1 + 2 * normcdf(w / 4)", "y^(-beta) = 2 * beta * y * x"]
OBSERVED = tc.Model(CONDITION, {"beta": 0.4}, bounds={"beta": (0.05, 2)})
# In terms of e and x, the true joint density is one of independent variables too.
STRUCTURAL = tc.Model(["w := e + x + x^2 / 2", *CONDITION], OBSERVED.params, bounds=OBSERVED.bounds)


def true_beta(errors, regressor) -> float:
    middles = (np.arange(2000) + 0.5) / 2000
    x = regressor.ppf(middles)
    y = 1 + 2 * stats.norm.cdf((errors.ppf(middles)[:, None] + x + x**2 / 2) / 4)
    return optimize.brentq(lambda beta: np.mean(y**-beta - 2 * beta * y * x), 0.05, 2)


def study(errors, regressor, n: int, reps: int, workers: int | None) -> dict:
    beta, true, wrong = true_beta(errors, regressor), {"e": errors, "x": regressor}, {"w": NORMAL, "x": regressor}

    def replicate(rng: np.random.Generator) -> dict[str, float]:
        e, x = errors.rvs(n, random_state=rng), regressor.rvs(n, random_state=rng)
        data = {"e": e, "x": x, "w": e + x + x**2 / 2}
        fits = {
            "GMM": tc.gmm(OBSERVED, data),
            "true base": tc.tilt(STRUCTURAL, data, tc.Marginals(true)),
            "wrong base": tc.tilt(OBSERVED, data, tc.Marginals(wrong)),
        }
        misses = {name: fit.params["beta"] - beta for name, fit in fits.items()}
        return {
            **{name: n * miss**2 for name, miss in misses.items()},
            "its bias": misses["wrong base"],
            "its coverage": abs(misses["wrong base"]) < 1.959964 * fits["wrong base"].bse["beta"],
            "warned": any(fit.warnings for fit in fits.values()),
        }

    return {"beta": beta, **tc.monte_carlo(replicate, reps, rng=n, executor=workers).results.astype(float).mean()}


def main() -> pd.DataFrame:
    options = read_options(__doc__)
    sizes, reps = ((200,), 2) if options.quick else ((20, 200, 2000), 400)
    rows = {(name, n): study(*case, n, reps, options.workers) for name, case in CASES.items() for n in sizes}
    return pd.DataFrame(rows).T.rename_axis(["e, x", "n"])


if __name__ == "__main__":
    print("n x MSE of beta", main().round(4).to_string(), sep="\n")
