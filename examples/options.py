"""The command line and the table reader that the examples share."""

import argparse
import csv
import sys
from pathlib import Path

import pandas as pd


def read_options(description: str | None, data: str | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a few seconds' run, too small to learn from")
    parser.add_argument("--workers", type=int, help="local processes for the replications")
    parser.add_argument("--figure", type=Path, help="where to save the figure, if there is one")
    if data:
        parser.add_argument("data", type=Path, nargs="?", help=data)
    return parser.parse_args()


def read_table(path: Path, frequency: str, columns: list[str]) -> pd.DataFrame:
    """Those numeric columns of a CSV file, by the dates in its column "period"."""
    try:
        table = pd.read_csv(path, sep=None, engine="python", skipinitialspace=True, encoding="utf-8-sig")
        table = table.rename(columns=str.strip).set_index("period").dropna(how="all")[columns].astype(float)
        table = table.set_axis(pd.PeriodIndex(table.index, freq=frequency)).sort_index()
    except (OSError, ValueError, KeyError, csv.Error) as error:
        sys.exit(f"{path} must be a CSV file with the columns {', '.join(['period', *columns])}: {error}")
    if table.empty or table.index.has_duplicates:
        sys.exit(f"{path} must have one row for each period.")
    return table
