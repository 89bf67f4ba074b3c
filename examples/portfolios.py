"""The consumption Euler equation for 25 portfolios of US stocks at once, on monthly data.

Usage: python examples/portfolios.py path/to/monthly.csv

The base is a VAR in the logs of consumption growth and all 25 returns. The file needs these columns:

    month    as in 1960-01
    c        gross growth of real nondurable consumption per adult, from PCEND, its price index and CNP16OV at
             fred.stlouisfed.org
    NoDur, Durbl, Manuf, Enrgy, Chems, BusEq, Telcm, Utils, Shops, Hlth, Money, Other
             the 12 industry portfolios
    S1V1, S1V3, S1V5, S3V1, S3V3, S3V5, S5V1, S5V3, S5V5
             portfolios by quintile of size and of book-to-market value
    S1M1, S1M3, S1M5, S3M1
             portfolios by quintile of size and of momentum

The portfolios are from Kenneth French's data library, and come under these names in `linearmodels.datasets.french`.
Each is a gross real return, such as 1.01, deflated by the price index of consumption.
"""

import warnings

import pandas as pd
from options import read_path, read_table

import tiltcore as tc

INDUSTRIES = ["NoDur", "Durbl", "Manuf", "Enrgy", "Chems", "BusEq", "Telcm", "Utils", "Shops", "Hlth", "Money", "Other"]
SIZE_AND_VALUE = [f"S{size}V{value}" for size in (1, 3, 5) for value in (1, 3, 5)]
SIZE_AND_MOMENTUM = ["S1M1", "S1M3", "S1M5", "S3M1"]
RETURNS = [*INDUSTRIES, *SIZE_AND_VALUE, *SIZE_AND_MOMENTUM]
EULER = tc.Model([f"beta * c(+1)^(-gamma) * {name}(+1) = 1" for name in RETURNS], params={"beta": 0.99, "gamma": 1.0})
BASE = tc.VAR(["c", *RETURNS], log=True)


def estimate(data: pd.DataFrame) -> dict:
    return {
        "tilted": tc.tilt(EULER, data, BASE),
        "optimal instruments": tc.gmm(EULER, data, instruments=tc.OptimalInstruments(BASE)),
        # All that the base conditions on would make 675 moments, more than 55 years have months. These make 50.
        "plain instruments": tc.gmm(EULER, data, instruments=["c"]),
    }


def main() -> dict:
    data = read_table(read_path(__doc__), "M", ["c", *RETURNS], dates="month")
    # The table prints every warning.
    with warnings.catch_warnings(action="ignore", category=tc.TiltcoreWarning):
        fits = estimate(data)
    print(tc.compare(fits))
    print(f"\nA finer rule moves the tilted log-likelihood by {fits['tilted'].integration_error:.2g}.")
    return fits


if __name__ == "__main__":
    main()
