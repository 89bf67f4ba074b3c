"""Raising risk aversion from 1 to 5 on US data, without solving a model (Tryphonides 2017, Figure 7.1)."""

import pandas as pd
from options import read_options

import tiltcore as tc

EULER = tc.Model("beta * c(+1)**(-alpha) * R(+1) = 1", {"beta": 0.99, "alpha": 1.0}, fixed=["alpha"])
ROW = "2006Q4"


def describe(distribution) -> dict[str, float]:
    """Quarterly rates in percent."""
    growth, rate = "100 * log(c(+1))", "100 * log(R(+1))"
    means = [distribution.bands(x).loc[ROW] for x in (growth, rate)]
    c, r = (f"({x} - {mean.estimate})" for x, mean in zip((growth, rate), means, strict=True))
    cc, rr, cr = (distribution.expect(x)[ROW] for x in (f"{c}^2", f"{r}^2", f"{c} * {r}"))
    return {
        "growth": means[0].estimate,
        "its error": means[0].bse,
        "real rate": means[1].estimate,
        "and its error": means[1].bse,
        "correlation": cr / (cc * rr) ** 0.5,
        "KL": distribution.kl[ROW],
    }


def main() -> pd.DataFrame:
    options, data = read_options(__doc__), tc.datasets.us_macro()
    fit = tc.tilt(EULER, data, tc.VAR(["c", "R"], log=True))
    distributions = {alpha: fit.counterfactual({"alpha": alpha}, data=data["2006Q1":ROW]) for alpha in (1, 5)}
    if options.figure:
        distributions[5].plot().savefig(options.figure, dpi=100)
    return pd.DataFrame({f"alpha = {alpha}": describe(each) for alpha, each in distributions.items()}).T


if __name__ == "__main__":
    print(main().round(3).to_string())
