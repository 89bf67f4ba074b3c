"""A hybrid Phillips curve for 1960Q1 to 1997Q4, after Galí and Gertler (1999), under two dates of the information.

Usage: python examples/phillips_curve.py path/to/quarterly.csv

The curve has a shock of its own, so it holds given last quarter. Given this quarter, inflation is taken as known and
the fit is a reverse regression, which overstates the weight on the future. The file needs these columns, made from
series at fred.stlouisfed.org:

    quarter  as in 1960Q1
    pi       400 times the change in the log of the GDP price index (GDPCTPI)
    s        100 times the log of the business sector's unit labour cost (ULCBS) over its deflator (IPDBS), less its
             mean up to 1997Q4
    x        100 times the log of real GDP (GDPC1), less a quadratic trend fitted to the quarters up to 1996Q4
    i        the federal funds rate (FEDFUNDS), averaged over the quarter
"""

import warnings

import pandas as pd
from options import between, read_path, read_table

import tiltcore as tc

FIRST = "1960Q1"
LAST = "1997Q4"
VARIABLES = ["pi", "s", "x", "i"]
CURVE = "pi = k + lam * s + gf * pi(+1) + gb * pi(-1)"
START = {"k": 0.0, "lam": 0.0, "gf": 0.6, "gb": 0.4}
BASE = tc.VAR(VARIABLES, lags=2)


def estimate(data: pd.DataFrame, given: int) -> dict:
    model = tc.Model(CURVE, START, given=given)
    # Plain GMM gets the same information as the base: the last two quarters that are known.
    known = [f"{name}({date})" for name in VARIABLES for date in (given, given - 1)]
    return {
        "tilted": tc.tilt(model, data, BASE),
        "optimal instruments": tc.gmm(model, data, instruments=tc.OptimalInstruments(BASE)),
        "plain instruments": tc.gmm(model, data, instruments=known),
    }


def main() -> dict:
    data = between(read_table(read_path(__doc__), "Q", VARIABLES, dates="quarter"), FIRST, LAST)
    # The tables print every warning.
    with warnings.catch_warnings(action="ignore", category=tc.TiltcoreWarning):
        fits = {given: estimate(data, given) for given in (-1, 0)}
    for given, each in fits.items():
        print(f"Given period {given}", tc.compare(each), sep="\n", end="\n\n")
    return fits


if __name__ == "__main__":
    main()
