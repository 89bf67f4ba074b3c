"""Engine replacement in the style of Rust (1987), without solving the Bellman equation (Tryphonides 2017, section 7.4).

An engine with mileage x costs `wear` * x to run and `cost` to replace (d = 1), with logit shocks. Mileage then rises
by j = 0, 1 or 2. The base is a flexible logit P(x). Since replacing renews the state, the Bellman equation says
that the log odds of replacing are -cost + wear * x + beta * E[log P(x + j) - log P(j)] (Hotz and Miller 1993).
The base is tilted to those odds, and the KL penalty asks that P be their fixed point.
"""

import numpy as np
import pandas as pd
from options import read_options
from scipy import optimize, special

import tiltcore as tc

BETA, TRUTH, STEPS, STATES, ROWS = 0.9, {"cost": 4.0, "wear": 0.15}, np.array([0.3, 0.5, 0.2]), 60, 5000
SHARED = {"a": -4.0, "b": 0.5, "e": 0.0, "u": 0.0, "v": 0.0}


def odds_at(x: str) -> str:
    return f"exp(a + b * ({x}) + e * log(1 + {x}))"


BASE = tc.EquationDensity([], SHARED, discrete={"d": {0: 1, 1: odds_at("x")}, "j": {0: 1, 1: "exp(u)", 2: "exp(v)"}})
MODEL = tc.Model(
    [
        *(f"gain{j} := log(1 + 1 / {odds_at(f'{j}')}) - log(1 + 1 / {odds_at(f'x + {j}')})" for j in range(3)),
        "future := (gain0 + exp(u) * gain1 + exp(v) * gain2) / (1 + exp(u) + exp(v))",
        f"d = 1 / (1 + exp(cost - wear * x - {BETA} * future))",
    ],
    {"cost": 3.0, "wear": 0.1, **SHARED},
)


def log_odds(cost: float, wear: float, steps: np.ndarray) -> np.ndarray:
    """Of replacing at each mileage, by iterating on the Bellman equation."""
    x, value = np.arange(STATES), np.zeros(STATES)
    for _ in range(250):
        ahead = BETA * value[np.minimum(x[:, None] + np.arange(3), STATES - 1)] @ steps
        value = np.logaddexp(ahead - wear * x, ahead[0] - cost)
    return ahead[0] - cost - ahead + wear * x


def simulate(rng: np.random.Generator) -> pd.DataFrame:
    chance, rows, x = special.expit(log_odds(*TRUTH.values(), STEPS)), [], 0
    for uniform, j in zip(rng.random(ROWS), rng.choice(3, ROWS, p=STEPS), strict=True):
        rows.append((x, d := int(uniform < chance[x]), j))
        x = (1 - d) * x + j
    return pd.DataFrame(rows, columns=["x", "d", "j"])


def nested_fixed_point(data: pd.DataFrame) -> np.ndarray:
    steps, x, signs = np.bincount(data.j) / len(data), data.x.to_numpy(), 2 * data.d.to_numpy() - 1
    return optimize.minimize(lambda p: -special.log_expit(signs * log_odds(*p, steps)[x]).mean(), [3, 0.1], tol=1e-7).x


def replicate(rng: np.random.Generator) -> dict[str, float]:
    data = simulate(rng)
    fit = tc.tilt(MODEL, data, BASE, method="joint", kl_penalty=1)
    if not fit.converged:
        # The study then counts this sample as failed, and does not average values that are no estimates.
        raise tc.ConvergenceError(fit.warnings[0])
    row = {}
    for (name, truth), solved in zip(TRUTH.items(), nested_fixed_point(data), strict=True):
        covered = abs(fit.params[name] - truth) < 1.959964 * fit.bse[name]
        row |= {f"tilted {name}": fit.params[name], f"solved {name}": solved, f"covered {name}": covered}
    return row


def main() -> pd.DataFrame:
    options = read_options(__doc__)
    results = tc.monte_carlo(replicate, 2 if options.quick else 200, rng=0, executor=options.workers).results.astype(
        float
    )
    rows = {
        name: [
            truth,
            *results[[f"tilted {name}", f"solved {name}"]].agg(["mean", "std"]).T.stack(),
            results[f"covered {name}"].mean(),
        ]
        for name, truth in TRUTH.items()
    }
    return pd.DataFrame(
        rows, index=["truth", "tilted", "its sd", "nested fixed point", "and its sd", "tilted coverage"]
    ).T


if __name__ == "__main__":
    print(main().round(4).to_string())
