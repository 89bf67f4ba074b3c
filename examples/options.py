"""The command line that the examples share."""

import argparse
from pathlib import Path


def read_options(description: str | None, data: str | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a few seconds' run, too small to learn from")
    parser.add_argument("--workers", type=int, help="local processes for the replications")
    parser.add_argument("--figure", type=Path, help="where to save the figure, if there is one")
    if data:
        parser.add_argument("data", type=Path, nargs="?", help=data)
    return parser.parse_args()
