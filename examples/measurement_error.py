"""The Wald test of a model of measurement error against the bounds from least squares (thesis, Example 7).

A regressor of variance 0.1 is measured twice, with errors of standard deviation 0.2 and 0.3, so least squares gives two
lower bounds on its coefficient. A rival corrects the second regression for an error that it takes as known. A variance
of 0.09 is right, and 0.05 puts it on the edge of the set. The thesis's 0.25 exceeds that regressor's whole variance.
"""

import numpy as np
import pandas as pd
from options import read_options
from scipy import stats

import tiltcore as tc

BOUNDS = tc.Model([f"{x} * (y - 0.2 - beta * {x}) <= 0" for x in ("x1", "x2")], {"beta": 1}, bounds={"beta": (-6, 6)})
ASSUMED = {"inside": 0.09, "on the edge": 0.05, "outside": 0.03, "the thesis's": 0.25}


def tests(rng: np.random.Generator, reps: int) -> dict:
    x, first, second, noise = rng.normal(0, [0.1**0.5, 0.2, 0.3, 0.1**0.5], (1000, 4)).T
    data = {"y": 0.2 + x + noise, "x1": x + first, "x2": x + second}
    found = tc.identified_set(BOUNDS, data, {"beta": np.linspace(-6, 6, 61)}, wedges="x1 * (y - 0.2 - beta * x1)")
    results = {}
    for name, variance in ASSUMED.items():
        rival = tc.Model(f"x2 * (y - 0.2 - beta * x2) + beta * {variance}", {"beta": 1})
        results[name] = found.wald_test(tc.gmm(rival, data), reps=reps, rng=rng)
    return results


def replicate(rng: np.random.Generator) -> dict:
    found = tests(rng, 199)
    return {"statistic": found["on the edge"].statistic, **{name: x.pvalue <= 0.05 for name, x in found.items()}}


def main() -> pd.Series:
    options = read_options(__doc__)
    results = tc.monte_carlo(replicate, 10 if options.quick else 2000, rng=0, executor=options.workers).results
    if options.figure:
        from matplotlib import pyplot

        levels = np.linspace(0.5, 0.99, 50)
        test = tests(np.random.default_rng(0), 9999)["on the edge"]
        # The limit is a multiple of a chi-square that is cut to zero half the time.
        limit = stats.norm.ppf(levels) ** 2 * 2 * results.statistic.mean()
        figure, axes = pyplot.subplots(figsize=(4.5, 4.2), layout="constrained")
        axes.plot(limit, limit, color="0.7", linewidth=1)
        axes.plot(limit, [test.critical_value(1 - level) for level in levels], ".", label="bootstrap, one sample")
        axes.plot(limit, results.statistic.quantile(levels), "+", label="simulated statistic")
        axes.set(xlabel="limiting quantile", ylabel="quantile", title="Wald statistic on the edge of the set")
        axes.legend(frameon=False)
        figure.savefig(options.figure, dpi=130)
    return results[list(ASSUMED)].mean().rename("rejection rate")


if __name__ == "__main__":
    print(main().to_string())
