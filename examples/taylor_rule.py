"""A forward-looking Taylor rule for 1979Q3 to 1996Q4, after Clarida, Galí and Gertler (2000).

Usage: python examples/taylor_rule.py [path/to/quarterly.csv]

The interest rate responds to inflation over the next year and to next quarter's output gap. The rule has a shock of
its own, so it holds given last quarter. The file needs these columns, made from series at fred.stlouisfed.org:

    quarter  as in 1979Q3
    i        the federal funds rate (FEDFUNDS), averaged over the quarter
    pi       400 times the change in the log of the GDP price index (GDPCTPI)
    x        100 times the log of real GDP (GDPC1), less a quadratic trend fitted to the quarters up to 1996Q4

Without a file it uses the bundled data, where the rate is the Treasury bill's and inflation is that of consumer prices.
"""

import warnings

import numpy as np
import pandas as pd
from options import between, read_path, read_table

import tiltcore as tc

FIRST = "1979Q3"
LAST = "1996Q4"
VARIABLES = ["i", "pi", "x"]
RULE = tc.Model(
    "i = a + rho * i(-1) + b * (pi(+1) + pi(+2) + pi(+3) + pi(+4)) / 4 + g * x(+1)",
    params={"a": 0.0, "rho": 0.8, "b": 0.3, "g": 0.1},
    given=-1,
)
BASE = tc.VAR(VARIABLES, lags=2)
# Plain GMM gets the same information as the base.
LAGS = [f"{name}(-{lag})" for name in VARIABLES for lag in (1, 2)]
LONG_RUN = {"inflation": "b / (1 - rho)", "output gap": "g / (1 - rho)"}


def bundled_data() -> pd.DataFrame:
    macro = tc.datasets.us_macro().loc[:LAST]
    output = 100 * np.log(macro["realgdp"])
    quarters = np.arange(len(output))
    trend = np.polynomial.Polynomial.fit(quarters, output, deg=2)
    return pd.DataFrame({"i": macro["tbilrate"], "pi": macro["infl"], "x": output - trend(quarters)})


def estimate(data: pd.DataFrame) -> dict:
    return {
        "tilted": tc.tilt(RULE, data, BASE),
        "optimal instruments": tc.gmm(RULE, data, instruments=tc.OptimalInstruments(BASE)),
        "plain instruments": tc.gmm(RULE, data, instruments=LAGS),
    }


def long_run_responses(fits: dict) -> pd.DataFrame:
    """How far the rate moves in the end, with standard errors by the delta method."""
    tables = {}
    for name, fit in fits.items():
        responses = fit.transform(LONG_RUN)
        tables[name] = pd.DataFrame({"estimate": responses.params, "std err": responses.bse})
    return pd.concat(tables)


def main() -> dict:
    path = read_path(__doc__, required=False)
    data = bundled_data() if path is None else read_table(path, "Q", VARIABLES, dates="quarter")
    # The table prints every warning.
    with warnings.catch_warnings(action="ignore", category=tc.TiltcoreWarning):
        fits = estimate(between(data, FIRST, LAST))
    print(tc.compare(fits))
    print("\nLong-run responses", long_run_responses(fits).round(3), sep="\n")
    return fits


if __name__ == "__main__":
    main()
