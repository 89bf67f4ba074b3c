"""The tilted estimator against continuously updated GMM (Tryphonides 2017, Figures 5.1 to 5.3).

The paper's VAR does not satisfy its Euler equation, so the data here follow
log C' = 0.95 log C + e1 and log R' = r0 + 0.05 log C + e2, with its beta and covariance.
"""

import functools

import numpy as np
import pandas as pd
from options import read_options

import tiltcore as tc

BETA, COV = 0.75, np.array([[0.05, 0.002], [0.002, 0.05]])
R0 = -np.log(BETA) - COV.sum() / 2
EULER = tc.Model("beta * C(+1) * R(+1) / C = 1", {"beta": BETA}, bounds={"beta": (0.45, 1.2)})
VAR = tc.VAR(["C", "R"], log=True)
MEAN = {"C:const": 0, "C:C(-1)": 0.95, "C:R(-1)": 0, "R:const": R0, "R:C(-1)": 0.05, "R:R(-1)": 0}
TRUTH = {**MEAN, "cov(C,C)": COV[0, 0], "cov(C,R)": COV[0, 1], "cov(R,R)": COV[1, 1]}
# Like the paper's fixed draws, a fixed rule cuts off the log-normal tail, where a tilt that raises the mean diverges.
RULE = tc.Quadrature(8)


def simulate(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    logs = rng.multivariate_normal([0, R0], COV, n + 1)
    logs[0, 0] /= np.sqrt(1 - 0.95**2)
    for t in range(n):
        logs[t + 1] += np.array([0.95, 0.05]) * logs[t, 0]
    return dict(zip("CR", np.exp(logs.T), strict=True))


def known_but(*free: str, **wrong: float) -> object:
    return VAR.restricted({name: value for name, value in {**TRUTH, **wrong}.items() if name not in free})


def bases(n: int) -> dict[str, object]:
    miss = 0.01 / np.sqrt(n)
    return {
        "known": known_but(),
        "covariance estimated": known_but("cov(C,R)"),
        "covariance set to zero": known_but(**{"cov(C,R)": 0}),
        "three estimated": known_but("C:C(-1)", "C:R(-1)", "R:C(-1)", "cov(C,R)").restricted(
            "`C:C(-1)` + `R:C(-1)` = 1"
        ),
        "locally wrong": known_but("cov(C,R)", **{"C:C(-1)": 0.95 + miss, "R:C(-1)": 0.05 - miss, "C:R(-1)": miss}),
        "all estimated": VAR,
    }


def wrong_bases() -> dict[str, object]:
    return {
        "variances halved": known_but(**{"cov(C,C)": 0.025, "cov(R,R)": 0.025}),
        "persistence 0.8": VAR.restricted({"C:C(-1)": 0.8}),
        "no lags": tc.VAR(["C", "R"], lags=0, log=True),
    }


def study(estimator, n: int, reps: int, workers: int | None) -> dict[str, float]:
    """Every estimator sees the same samples."""

    def replicate(rng: np.random.Generator) -> dict[str, float]:
        fit = estimator(simulate(rng, n))
        error = fit.params["beta"] - BETA
        return {
            "square": n * error**2,
            "covered": abs(error) < 1.959964 * fit.bse["beta"],
            "warned": bool(fit.warnings),
        }

    results = tc.monte_carlo(replicate, reps, rng=n, executor=workers).results.astype(float)
    return {
        "n x MSE": results.square.mean(),
        "its error": results.square.sem(),
        "coverage": results.covered.mean(),
        "warned": results.warned.mean(),
        "failed": results.square.isna().mean(),
    }


def estimators(n: int) -> dict[str, object]:
    chosen = {**bases(n), **(wrong_bases() if n == 200 else {})}
    return {
        "CUE": functools.partial(tc.gmm, EULER, instruments=["log(C)", "log(R)"], method="cue"),
        "GMM, constant only": functools.partial(tc.gmm, EULER),
        **{name: functools.partial(tc.tilt, EULER, base=base, integration=RULE) for name, base in chosen.items()},
    }


def plot(mse: pd.DataFrame):
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, 3, figsize=(10.5, 3.4), layout="constrained")
    panels = (
        ["CUE", "known", "covariance estimated", "all estimated"],
        ["covariance estimated", "covariance set to zero"],
        ["three estimated", "locally wrong"],
    )
    for panel, names in zip(axes, panels, strict=True):
        mse[names].plot(ax=panel, style=["o-", "s-", "x--", "^-"][: len(names)], ylim=(0.05, 0.13))
        panel.legend(frameon=False)
    axes[0].set_ylabel("n × MSE of β")
    return figure


def main() -> pd.DataFrame:
    options = read_options(__doc__)
    sizes, reps = ((200,), 3) if options.quick else ((20, 50, 100, 200, 210), 1000)
    rows = {(n, name): study(each, n, reps, options.workers) for n in sizes for name, each in estimators(n).items()}
    table = pd.DataFrame(rows).T.rename_axis(["n", "estimator"])
    if options.figure:
        plot(table["n x MSE"].unstack()).savefig(options.figure, dpi=100)
    return table


if __name__ == "__main__":
    print(main().round(4).to_string())
