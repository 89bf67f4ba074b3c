"""The multi-product menu-cost model of Alvarez and Lippi (Cocci and Plagborg-Møller 2024, Tables 1 and 4).

The paper prints its moments to three decimals, which is too few. These are reconstructed: they are values at which
every figure of its Tables 1 and 3 rounds correctly. So Table 1 matches by construction, and Table 4 is the check.
"""

import numpy as np
import pandas as pd
from options import read_options
from scipy import special

import tiltcore as tc

WEEKS, NAMES = 37_916, ["frequency", "square", "fourth", "size"]
MOMENTS = pd.Series([0.2932251019, 0.0274419663, 0.001357675888, 0.1453419543], NAMES)
ERRORS = np.array([0.002337952057, 0.0002331583063, 1.917178381e-05, 0.0007539151499])
CORRELATIONS = [[1, 0, 0, 0], [0, 1, 0.939201299, 0.965821919], [0, 0, 1, 0.83101497], [0, 0, 0, 1]]
COV = np.outer(ERRORS, ERRORS) * (np.triu(CORRELATIONS, 1).T + CORRELATIONS)


def threshold(p: dict[str, float]) -> float:
    return p["cost"] * p["volatility"] * np.sqrt(2 * (p["products"] + 2))


def model(p: dict[str, float]) -> list[float]:
    n, y = p["products"], threshold(p)
    size = 2 * np.sqrt(y) / ((n - 1) * special.beta((n - 1) / 2, 0.5))
    return [n * p["volatility"] ** 2 / y, y / n, 3 * y**2 / (n * (n + 2)), size]


def fits(moments: pd.Series, cov: np.ndarray) -> dict:
    """The just-identified estimate, under three views of what is known. It has a closed form."""
    frequency, square, fourth, _ = moments
    n, volatility = 2 * fourth / (3 * square**2 - fourth), np.sqrt(frequency * square)
    params = {"products": n, "volatility": volatility, "cost": n * square / (volatility * np.sqrt(2 * (n + 2)))}
    known = {
        "full information": {"cov": cov},
        "independence": {"cov": np.diag(cov.diagonal())},
        "worst case": {"se": np.sqrt(cov.diagonal())},
    }
    return {
        name: tc.calibrate(model, moments, params, untargeted="size", estimate=False, **how)
        for name, how in known.items()
    }


def table_1() -> pd.DataFrame:
    rows = {}
    for name, fit in fits(MOMENTS, COV).items():
        efficient, size = fit.efficient(), fit.moment_fit.loc["size"]
        rows[name, "estimate"] = [*fit.params, size["error"], *efficient.params]
        rows[name, "std err"] = [*fit.bse, size["bse"], *efficient.bse]
    labels = list(fit.params.index)
    return pd.DataFrame(rows, index=[*labels, "error in size", *(f"efficient {label}" for label in labels)]).T


def simulate(rng: np.random.Generator, truth: dict[str, float]) -> tuple[pd.Series, np.ndarray]:
    """The moments and their covariance. A price change is a shifted beta variable."""
    count, shape = rng.binomial(WEEKS, model(truth)[0]), (truth["products"] - 1) / 2
    changes = np.sqrt(threshold(truth)) * (2 * rng.beta(shape, shape, count) - 1)
    powers, cov = np.array([changes**2, np.square(changes**2), np.abs(changes)]), np.zeros((4, 4))
    cov[0, 0], cov[1:, 1:] = count * (WEEKS - count) / WEEKS**3, np.cov(powers) / count
    return pd.Series([count / WEEKS, *powers.mean(axis=1)], NAMES), cov


def table_4(reps: int, workers: int | None) -> pd.DataFrame:
    truth = fits(MOMENTS, COV)["worst case"].params.to_dict()
    target = np.tile(list(truth.values()), 2)
    columns = [f"{prefix}{label}" for prefix in ("", "efficient ") for label in truth]

    def replicate(rng: np.random.Generator) -> dict:
        row = {}
        for name, fit in fits(*simulate(rng, truth)).items():
            efficient = fit.efficient()
            miss, reach = np.append(fit.params, efficient.params) - target, 1.959964 * np.append(fit.bse, efficient.bse)
            measures = {
                "coverage": 100 * (np.abs(miss) < reach),
                "length": 2 * reach,
                "RMSE": (100 * miss / target) ** 2,
            }
            row |= {f"{measure}.{name}": dict(zip(columns, x, strict=True)) for measure, x in measures.items()}
            tests = {"over-identification": fit.overid_test("size"), "joint": fit.joint_test(truth)}
            row |= {f"{label} rejects.{name}": {columns[0]: 100 * (x.pvalue < 0.05)} for label, x in tests.items()}
        return row

    means = tc.monte_carlo(replicate, reps, rng=0, executor=workers).results.mean()
    table = means.set_axis(means.index.str.split(".", expand=True)).unstack()[columns]
    table.loc[["RMSE"]] **= 0.5
    return table


def main() -> tuple[pd.DataFrame, pd.DataFrame]:
    options = read_options(__doc__)
    return table_1(), table_4(20 if options.quick else 10_000, options.workers)


if __name__ == "__main__":
    print(*(table.round(3).to_string(na_rep="") for table in main()), sep="\n\n")
