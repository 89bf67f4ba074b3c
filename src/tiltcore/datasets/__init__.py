"""Data to try the package on."""

from importlib import resources as _resources

import pandas as _pd

__all__ = ["us_macro"]


def us_macro() -> _pd.DataFrame:
    """Return US quarterly series from 1959Q1 to 2009Q3, on a PeriodIndex.

    Public domain. Compiled by Skipper Seabold for statsmodels (``macrodata``) from FRED, of the Federal
    Reserve Bank of St. Louis, and the Bureau of Labor Statistics, in December 2009.

    ==================================  ==============================================================
    c                                   gross growth of real consumption per head; missing in 1959Q1
    R                                   gross real return on last quarter's bill; missing in 1959Q1
    realgdp, realcons, realinv,         output, consumption, private investment, federal spending and
    realgovt, realdpi                   disposable income, in billions of 2005 dollars a year
    cpi, m1, pop                        consumer prices; money stock; population in millions
    tbilrate, unemp, infl, realint      bill rate, unemployment, inflation and real rate, in percent
    ==================================  ==============================================================

    Returns
    -------
    pandas.DataFrame
        A new copy of the 203 quarters, with the columns above.
    """
    with _resources.files(__name__).joinpath("us_macro.csv").open("rb") as file:
        data = _pd.read_csv(file, comment="#", index_col="period")
    data.index = _pd.PeriodIndex(data.index, freq="Q")
    consumption = data["realcons"] / data["pop"]
    data["c"] = consumption / consumption.shift()
    data["R"] = (1 + data["tbilrate"].shift() / 400) * data["cpi"].shift() / data["cpi"]
    return data
