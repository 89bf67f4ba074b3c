"""Stochastic volatility in daily S&P 500 returns, 1999 to 2018 (after Gallant and Tauchen 1996, section 4.2).

The returns are read from the arch package. Each variant must match the scores of one SNP density.
"""

import pandas as pd
from arch.data import sp500
from options import read_options

import tiltcore as tc

EQUATIONS = [
    "w = level + b * (w(-1) - level) + s * (rho * z(-1) + sqrt(1 - rho^2) * u)",
    "y = m + exp(w / 2) * (z + skew * (z^2 - 1) + tail * (z^3 - 3 * z))",
]
START = {"m": 0.03, "level": -0.3, "b": 0.97, "s": 0.2, "rho": 0.0, "skew": 0.0, "tail": 0.0}
BOUNDS = {"b": (0, 0.998), "s": (0.01, 1), "rho": (-0.99, 0.99), "skew": (-0.5, 0.5), "tail": (-0.1, 0.3)}
FIXED = {"basic": ["rho", "skew", "tail"], "leverage": ["skew", "tail"], "fat tails": ["rho"], "both": []}


def main() -> pd.DataFrame:
    options, data = read_options(__doc__), (100 * sp500.load()["Adj Close"].pct_change()).to_frame("y")
    score, rows, fits = tc.SNP("y", leverage=True, degree=4), {}, {}
    for name, fixed in list(FIXED.items())[: 2 if options.quick else None]:
        model = tc.Simulator(EQUATIONS, START, shocks=["u", "z"], bounds=BOUNDS, fixed=fixed)
        fits[name] = fit = tc.emm(model, data, score=score, length=10_000 if options.quick else 200_000, rng=0)
        test, worst = fit.j_test, fit.t_ratios["quasi_t"].abs().idxmax()
        rows[name] = {**fit.params.drop(fixed), "J": test.statistic, "df": test.df, "p": test.pvalue, "worst": worst}
    if options.figure:
        fits["basic"].plot().savefig(options.figure, dpi=100)
    return pd.DataFrame.from_dict(rows, orient="index").reindex(columns=[*START, "J", "df", "p", "worst"])


if __name__ == "__main__":
    print(main().round(4).to_string(na_rep=""))
