"""The consumption CAPM on monthly US data, 1959-2015.

Usage: python examples/consumption_capm.py path/to/ccapm-long.csv

Reproduces Table 1 of Chernozhukov and Fernández-Val (2017), lecture notes on nonlinear GMM for MIT
course 14.382. Then estimates the Epstein-Zin model of their problem 7, and the first model by tilted
likelihood. The data file is the course's, and is not distributed with tiltcore.
"""

import argparse
import csv
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import tiltcore as tc

ASSETS = ("Rb", "Rm")
LAGS = ["c", *ASSETS]
COLUMNS = ["PCEND", "PPCEND", "CNP16OV", "GS1", "SP500"]
POWER_UTILITY = tc.Model(
    [f"beta * c(+1)^-alpha * {asset}(+1) = 1" for asset in ASSETS], params={"beta": 0.99, "alpha": 1.0}
)


def read_returns(path):
    """Gross monthly consumption growth per head, and gross real returns on one-year bonds and on shares."""
    try:
        encoding = "utf-16" if Path(path).read_bytes()[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        raw = pd.read_csv(path, sep=None, engine="python", encoding=encoding)
        raw = raw.rename(columns=lambda name: name.strip().upper())[COLUMNS].dropna(how="all").astype(float)
    except (OSError, KeyError, ValueError, csv.Error) as error:
        raise SystemExit(f"Cannot read {path} ({error}). It must be a CSV file with numbers in {COLUMNS}.") from None
    for row, column in np.argwhere(~np.isfinite(raw))[:1]:
        raise SystemExit(f"{path} has no finite {COLUMNS[column]} in data row {row + 1}.")
    if len(raw) != 673 or not raw["CNP16OV"].iloc[0] < raw["CNP16OV"].iloc[-1]:
        raise SystemExit(f"{path} has {len(raw)} rows. It must hold the 673 months from 1959-01 to 2015-01, in order.")
    raw.index = pd.period_range("1959-01", periods=len(raw), freq="M")
    prices = raw["PPCEND"]
    consumption, shares = raw["PCEND"] / (prices * raw["CNP16OV"]), raw["SP500"] / prices
    bonds = (2 + raw["GS1"] / 100 - prices / prices.shift(12)) ** (1 / 12)
    return pd.DataFrame({"c": consumption / consumption.shift(), "Rb": bonds, "Rm": shares / shares.shift()})[12:]


def table_1(data):
    instrument_sets = {1: LAGS, 2: tc.Dictionary(LAGS, order=2, interactions=True)}
    return {
        f"{label}-{number}": tc.gmm(POWER_UTILITY, data, instruments=instruments, method=method)
        for number, instruments in instrument_sets.items()
        for label, method in (("GMM", "iterated"), ("CUE", "cue"))
    }


def epstein_zin(data):
    """Shares stand in for the optimal portfolio. Power utility is the case lambda = 1.

    At lambda = 0 the share equation holds in every row, so a criterion with fixed weights can fall
    by merely shrinking that residual. The continuously updated one does not depend on the moments' scale.
    """
    model = tc.Model(
        ["m := beta^lambda * c^(-alpha * lambda) * Rm^(lambda - 1)", *(f"m(+1) * {r}(+1) = 1" for r in ASSETS)],
        params={"beta": 1.0, "alpha": 4.0, "lambda": 1.0},
    )
    return tc.gmm(model, data, instruments=LAGS, method="cue")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path")
    data = read_returns(parser.parse_args().path)
    # The tables print every warning.
    warnings.simplefilter("ignore", tc.TiltcoreWarning)
    fits, recursive = table_1(data), epstein_zin(data)
    tilted = tc.tilt(POWER_UTILITY, data, tc.VAR(LAGS, log=True))
    print(tc.compare({**fits, "tilted": tilted}), recursive.summary(), sep="\n\n")
    print(recursive.transform({"risk aversion": "1 - lambda * (1 - alpha)", "substitution": "1 / alpha"}).params)
    print(recursive.wald_test("lambda = 1"))


if __name__ == "__main__":
    main()
