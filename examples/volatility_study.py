"""EMM beside the simulated method of moments, on 4,000 periods of a stochastic volatility model."""

import numpy as np
import pandas as pd
from options import read_options

import tiltcore as tc

TRUTH = {"a": -0.736, "b": 0.9, "s": 0.363}
MODEL = tc.Simulator(
    ["w = a + b * w(-1) + s * u", "y = exp(w / 2) * z"], TRUTH, shocks=["u", "z"], bounds={"b": (-1, 1), "s": (0, 2)}
)
MOMENTS = [
    *(f"abs(y)^{power}" for power in (1, 2, 3, 4)),
    *(f"abs(y * y(-{lag}))" for lag in (2, 4, 6, 8, 10)),
    *(f"y^2 * y(-{lag})^2" for lag in (1, 3, 5, 7, 9)),
]


def replicate(rng: np.random.Generator) -> dict:
    data = MODEL.simulate(4000, rng=rng)
    fits = {
        "EMM": tc.emm(MODEL, data, score=tc.GARCH("y", errors="t"), rng=rng),
        "SMM": tc.smm(MODEL, data, moments=MOMENTS, rng=rng),
    }
    return {name: {"params": fit.params, "bse": fit.bse, "pvalue": fit.j_test.pvalue} for name, fit in fits.items()}


def main() -> pd.DataFrame:
    options, names = read_options(__doc__), ("EMM", "SMM")
    study = tc.monte_carlo(replicate, 2 if options.quick else 500, rng=0, executor=options.workers)
    found = study.performance({f"{name}.params.{x}": value for name in names for x, value in TRUTH.items()})["value"]
    rows = {
        (measure, name): {x: found[f"{name}.params.{x}", measure] for x in TRUTH}
        for measure in ("bias", "RMSE", "coverage")
        for name in names
    }
    rows |= {("J rejects", name): {"a": found[f"{name}.pvalue", "rejection rate"]} for name in names}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    print(main().round(4).to_string(na_rep=""))
