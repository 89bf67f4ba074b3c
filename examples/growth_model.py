"""The stochastic growth model from its Euler equation alone, beside full-information ML (Tryphonides 2017, Table 2).

Capital depreciates fully and is dated when it is chosen. Productivity is measured with mean-one noise, so
(A, H, C) is a VAR(2) in logs. Neither estimator uses K / C, which would give theta without error.
"""

import numpy as np
import pandas as pd
from options import read_options
from scipy import optimize, signal, stats

import tiltcore as tc

BETA, THETA, GAMMA, RHO, SIGMA, NOISE, ROWS = 0.96, 0.3, 0.5, 0.9, 1.0, 0.25, 200
EULER = tc.Model(
    "beta * theta * C / C(+1) * A(+1) * (H(+1) / K)^(1 - theta) = 1",
    {"theta": THETA, "beta": BETA},
    fixed=["beta"],
    bounds={"theta": (0.05, 0.95)},
)
BASE = tc.VAR(["A", "H", "C"], lags=2, log=True)


def log_hours(theta: float) -> float:
    return np.log((1 - theta) / (GAMMA * (1 - BETA * theta)))


def simulate(rng: np.random.Generator) -> pd.DataFrame:
    a, i = signal.lfilter([SIGMA], [1, -RHO], rng.normal(size=(2, ROWS + 102)))
    h = log_hours(THETA) + i
    y = signal.lfilter([1], [1, -THETA], a + (1 - THETA) * h + THETA * np.log(BETA * THETA))
    measured = a + rng.normal(-(NOISE**2) / 2, NOISE, len(a))
    logs = {"A": measured, "H": h, "C": y + np.log(1 - BETA * THETA), "K": y + np.log(BETA * THETA)}
    return np.exp(pd.DataFrame(logs))[100:]


def full_information(data: pd.DataFrame) -> tuple[float, float]:
    """The estimate of theta and its standard error, from the likelihood of the solved model."""
    measured, h, c = np.log(data[["A", "H", "C"]].to_numpy().T)

    def profile(theta: float) -> float:
        y = c - np.log(1 - BETA * theta)
        a = y[1:] - theta * (y[:-1] + np.log(BETA * theta)) - (1 - theta) * h[1:]
        variances = [np.linalg.lstsq(x[:-1, None], x[1:])[1].item() / ROWS for x in (a, h[1:] - log_hours(theta))]
        noise = measured[2:] - a[1:]
        variance = 2 * (np.sqrt(1 + np.mean(noise**2)) - 1)
        return ROWS / 2 * np.log(variances).sum() - stats.norm.logpdf(noise, -variance / 2, np.sqrt(variance)).sum()

    best = optimize.minimize_scalar(profile, bounds=(0.05, 0.95), options={"xatol": 1e-9})
    return best.x, ((profile(best.x + 1e-4) + profile(best.x - 1e-4) - 2 * best.fun) / 1e-8) ** -0.5


def replicate(rng: np.random.Generator) -> dict[str, float]:
    data = simulate(rng)
    fit = tc.tilt(EULER, data, BASE)
    row = {"warned": bool(fit.warnings)}
    for name, (theta, error) in {
        "tilted": (fit.params["theta"], fit.bse["theta"]),
        "FIML": full_information(data),
    }.items():
        row |= {f"{name} square": (theta - THETA) ** 2, f"{name} covered": abs(theta - THETA) < 1.959964 * error}
    return row


def main() -> pd.DataFrame:
    options, data = read_options(__doc__), simulate(np.random.default_rng(0))
    draws, reps = (1500, 2) if options.quick else (30_000, 500)
    fit, (theta, error) = tc.tilt(EULER, data, BASE), full_information(data)
    chain = tc.mcmc(fit, draws=draws, warmup=draws // 5, chains=1, rng=0)
    study = tc.monte_carlo(replicate, reps, rng=1, executor=options.workers).results.astype(float).mean()
    repeated = {name: [study[f"{name} square"] ** 0.5, study[f"{name} covered"]] for name in ("tilted", "FIML")}
    rows = {
        "tilted, chain": [chain.params["theta"], *chain.conf_int().loc["theta"], np.nan, np.nan, np.nan],
        "tilted, sandwich": [fit.params["theta"], *fit.conf_int().loc["theta"], *repeated["tilted"], study["warned"]],
        "full information": [theta, theta - 1.959964 * error, theta + 1.959964 * error, *repeated["FIML"], np.nan],
    }
    return pd.DataFrame(rows, index=["theta", "2.5%", "97.5%", "RMSE", "coverage", "warned"]).T


if __name__ == "__main__":
    print(main().round(4).to_string(na_rep=""))
