"""What outside information says about the US policy rule, 1981Q1 to 2006Q1 (Tryphonides' thesis, chapter 4).

The folder holds us_fredqd.csv (FRED-QD), us_spf.csv (the Survey of Professional Forecasters) and, optionally,
us_mich_pmi_restricted.csv. Without one, the bundled series are used, with unemployment as the only proxy.

Rates are in percent a quarter and demeaned, and the gap is 100 log GDP less a line. The thesis gives neither its units
nor kappa, so the priors of the shocks and the noise are this script's.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from options import read_options, read_table
from scipy import signal

import tiltcore as tc

EQUATIONS = [
    "kappa := (1 - xi) * (1 - beta * xi) * (sigma + theta) / xi",
    "x = x(+1) - (r - pie(+1)) / sigma + demand",
    "pie = beta * pie(+1) + kappa * x + supply",
    "r = rho_i * r(-1) + phi_pi * pie(-1) + phi_y * x(-1) + phi_pie * pie(+1) + phi_ye * x(+1) + e3",
    "demand = rho_1 * demand(-1) + e1",
    "supply = rho_2 * supply(-1) + e2",
]
PERSISTENCE, SIZE = tc.prior("beta", 0.75, 0.144), tc.prior("gamma", 0.4, 0.28)
PRIORS = {
    **{name: tc.prior("normal", 2.7, 0.35) for name in ("phi_pi", "phi_pie")},
    **{name: tc.prior("normal", 1, 0.15) for name in ("phi_y", "phi_ye")},
    **dict.fromkeys(["rho_i", "rho_1", "rho_2"], PERSISTENCE),
    **dict.fromkeys(["s1", "s2", "s3"], SIZE),
    "sigma": tc.prior("normal", 2, 0.75),
    "theta": tc.prior("normal", 4, 1.25),
    "beta": tc.prior("beta", 0.98, 0.014),
    "xi": tc.prior("beta", 2 / 3, 0.178),
}
RULE = ["phi_pi", "phi_pie", "phi_y", "phi_ye", "rho_i", "s3"]
PRICES = dict.fromkeys(["ppi", "pce", "deflator"], "pie")
SURVEYS = {
    name: " + ".join(f"{x}(+{h}) / 4" for h in range(1, 5))
    for name, x in {"spf": "pie", "sentiment": "x", "pmi": "x", "michigan": "pie"}.items()
}


def read_data(folder: Path | None) -> tuple[pd.DataFrame, dict[str, dict[str, str]]]:
    """The series, and the further observables of each experiment."""
    if folder is None:
        raw = tc.datasets.us_macro()
        levels, rest = {"gap": raw.realgdp, "infl": raw.cpi}, {"rate": raw.tbilrate / 4, "jobs": -raw.unemp}
        experiments = {"baseline": {}, "unemployment": {"jobs": "x"}}
    else:
        names = {"GDPC1": "gap", "CPIAUCSL": "infl", "PPIACO": "ppi", "PCECTPI": "pce", "GDPCTPI": "deflator"}
        raw = read_table(folder / "us_fredqd.csv", "Q", [*names, "TB3MS", "UMCSENTx"])
        levels = raw[list(names)].rename(columns=names)
        rest = {
            "rate": raw.TB3MS / 4,
            "spf": read_table(folder / "us_spf.csv", "Q", ["spf_cpi_1y"]).spf_cpi_1y / 4,
            "sentiment": raw.UMCSENTx / 10,
        }
        if (restricted := folder / "us_mich_pmi_restricted.csv").exists():
            more = read_table(restricted, "Q", ["PMI", "MICH"])
            rest |= {"pmi": more.PMI / 5, "michigan": more.MICH / 4}
        surveys = {name: concept for name, concept in SURVEYS.items() if name in rest}
        expected = {name: concept for name, concept in surveys.items() if name != "michigan"}
        experiments = {"baseline": {}, "inflation measures": PRICES, "expectations": expected, "all": PRICES | surveys}
    logs = 100 * np.log(pd.DataFrame(levels))
    data = logs.diff().assign(gap=logs.gap, **rest)["1981Q1":"2006Q1"]
    return (data - data.mean()).assign(gap=signal.detrend(data.gap)), experiments


def posterior(data: pd.DataFrame, extra: dict[str, str], start: dict, draws: int, workers: int | None):
    """As in the thesis, a variable that gets another indicator is itself measured with noise."""
    noisy = [*extra, *(name for name, x in {"gap": "x", "infl": "pie"}.items() if x in extra.values())]
    priors = PRIORS | {f"load_{x}": tc.prior("normal", 1, 3**0.5) for x in extra} | {f"noise_{x}": SIZE for x in noisy}
    model = tc.DSGE(
        EQUATIONS,
        {name: start.get(name, prior.mean()) for name, prior in priors.items()},
        shocks={"e1": "s1", "e2": "s2", "e3": "s3"},
        observables={"gap": "x", "infl": "pie", "rate": "r"} | {x: f"load_{x} * ({extra[x]})" for x in extra},
        noise={name: f"noise_{name}" for name in noisy},
        bounds={"sigma": (0.05, None), "theta": (0, None)},
    )
    return tc.mcmc(model.fit(data, priors=priors), draws=draws, warmup=draws // 2, rng=0, executor=workers)


def plot(posteriors: dict):
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(2, 3, figsize=(10, 5.5), layout="constrained")
    for panel, name in zip(axes.flat, RULE, strict=True):
        for label, each in posteriors.items():
            heights, edges = np.histogram(each.draws[name], bins=30, density=True)
            panel.plot((edges[1:] + edges[:-1]) / 2, heights, label=label)
        panel.set(title=name, yticks=[])
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def main() -> pd.DataFrame:
    options = read_options(__doc__, data="the folder of CSV files")
    (data, experiments), draws = read_data(options.data), 300 if options.quick else 60_000
    posteriors, start = {}, {}
    for name, extra in experiments.items():
        posteriors[name] = posterior(data, extra, start, draws, options.workers)
        # From the priors' means, the search in the largest model ends at the edge of determinacy.
        start |= posteriors[name].params.to_dict()
    if options.figure:
        plot(posteriors).savefig(options.figure, dpi=100)
    tables = {name: pd.DataFrame({"mean": each.params, "sd": each.bse}).loc[RULE] for name, each in posteriors.items()}
    return pd.concat(tables, axis=1)


if __name__ == "__main__":
    print(main().round(3).to_string())
