"""The `tiltcore` command."""

import argparse
import platform
from collections.abc import Sequence

import tiltcore as tc
from tiltcore._errors import collecting_warnings
from tiltcore._kernels import simd
from tiltcore.runtime.threads import thread_count


def demo() -> None:
    """Estimate a consumption Euler equation on US data, three ways."""
    data = tc.datasets.us_macro()
    euler = tc.Model("beta * c(+1)**(-alpha) * R(+1) = 1", params={"beta": 0.99, "alpha": 1.0})
    # The tables list any warnings.
    with collecting_warnings():
        tilted = tc.tilt(euler, data, base=tc.VAR(["c", "R"], lags=1, log=True))
        two_step = tc.gmm(euler, data, instruments=["c", "R"], method="two_step")
        cue = tc.gmm(euler, data, instruments=["c", "R"], method="cue")
    print(tilted.summary(), tc.compare({"tilted": tilted, "GMM": two_step, "CUE": cue}), sep="\n\n")
    print(
        "\nThe warning about the tilted estimate is expected. These data reject the Euler equation, as the",
        "J tests show, so the estimators disagree. See docs/tilting.md, under 'The base check'.",
        sep="\n",
    )


def info() -> None:
    """Show the version, the vector instruction set and the threads."""
    print(f"tiltcore {tc.__version__} on Python {platform.python_version()}, {platform.machine()}")
    print(f"vector instructions: {simd.active()} (this processor runs {', '.join(simd.supported())})")
    print(f"threads: {thread_count()} ({'OpenMP' if simd.OPENMP else 'built without OpenMP'})")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the subcommand that the arguments name. By default they are the command line's."""
    parser = argparse.ArgumentParser(prog="tiltcore", description="Structural estimation from moment conditions.")
    commands = parser.add_subparsers(required=True)
    for command in (demo, info):
        commands.add_parser(command.__name__, help=command.__doc__).set_defaults(run=command)
    parser.parse_args(arguments).run()
