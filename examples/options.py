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


def read_table(path: Path, frequency: str, columns: list[str], dates: str = "period") -> pd.DataFrame:
    """Those numeric columns of a CSV file, by the dates in the column named `dates`."""
    try:
        table = pd.read_csv(path, sep=None, engine="python", skipinitialspace=True, encoding="utf-8-sig")
        table = table.rename(columns=str.strip).set_index(dates).dropna(how="all")[columns].astype(float)
        table = table.set_axis(pd.PeriodIndex(table.index, freq=frequency)).sort_index()
    except (OSError, ValueError, KeyError, csv.Error) as error:
        sys.exit(f"{path} must be a CSV file with the columns {', '.join([dates, *columns])}: {error}")
    if table.empty or table.index.has_duplicates:
        sys.exit(f"{path} must have one row for each period.")
    return table


def read_path(description: str | None, required: bool = True) -> Path | None:
    """The command line of an example that takes a data file and nothing else."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, nargs=None if required else "?", help="the CSV file described above")
    return parser.parse_args().data


def between(table: pd.DataFrame, first: str, last: str) -> pd.DataFrame:
    """The rows from one period to another, all of which must be there."""
    periods = pd.period_range(first, last, freq=table.index.freq)
    complete = table.reindex(periods).notna().all(axis=1)
    if not complete.all():
        sys.exit(f"The data must cover {first} to {last}, but have no complete row for {complete.idxmin()}.")
    return table.loc[periods]
