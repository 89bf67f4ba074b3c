"""Consumption and asset returns in a production economy (Gallant and Tauchen 1996, section 4.1).

The budget is c + k' = k + A k^alpha v1, and marginal utility is u = v2 c^-gamma. So the Euler equation is
u = beta E[u' (1 + alpha A k'^(alpha - 1) v1')]; the paper's leaves out both shocks and the undepreciated capital.
log v1 is an AR(1), and log v2 is independent over time. The data are simulated.
"""

import itertools

import numpy as np
from options import read_options
from scipy import signal

import tiltcore as tc

ALPHA, BETA = 0.33, 0.95
A = (1 / BETA - 1) / ALPHA  # so that capital is 1 in the steady state
TRUTH = {"gamma": 2.0, "persistence": 0.6, "technology": 0.05, "taste": 0.02}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
WEIGHTS = np.outer(WEIGHTS, WEIGHTS).ravel() / WEIGHTS.sum() ** 2
POWERS = [powers for powers in itertools.product(range(4), repeat=3) if sum(powers) <= 3]


def cubic(*variables: np.ndarray) -> np.ndarray:
    """Every product of two or three variables up to the third degree, along a last axis."""
    powers = [[1.0, x, x * x, x * x * x] for x in np.broadcast_arrays(*variables, 0.0)[:3]]
    terms = [powers[0][a] * powers[1][b] * powers[2][c] for a, b, c in POWERS if len(variables) == 3 or not c]
    return np.stack(np.broadcast_arrays(*terms), axis=-1)


def solve(p: dict[str, float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Coefficients of log consumption, by iterating on the policy; and of the bond rate and the share price."""
    spread = p["technology"] / np.sqrt(1 - p["persistence"] ** 2)
    k, z = (x.reshape(-1, 1) for x in np.meshgrid(np.linspace(0.8, 1.25, 5), spread * np.linspace(-3, 3, 5)))
    ahead, taste = p["persistence"] * z + p["technology"] * NODES.repeat(5), p["taste"] * np.tile(NODES, 5)
    output = A * k**ALPHA * np.exp(ahead)
    following, policy = cubic(np.log(k + output), ahead, taste), np.log(A) * (np.array(POWERS).sum(axis=1) == 0)
    for _ in range(1000):
        marginal = np.exp(taste - p["gamma"] * (following @ policy))
        today = BETA * (marginal * (1 + ALPHA * output / k)) @ WEIGHTS
        # Each choice of capital implies today's consumption, and so the wealth from which it was chosen.
        logs = (taste[:5] - np.log(today)[:, None]) / p["gamma"]
        terms = cubic(np.log(k + np.exp(logs)), z, taste[:5]).reshape(-1, len(POWERS))
        policy, before = np.linalg.solve(terms.T @ terms, logs.ravel() @ terms), policy
        if np.abs(terms @ (policy - before)).max() < 1e-9:
            break
    rate, here = today / (BETA * marginal @ WEIGHTS) - 1, cubic(np.log(k[:, 0]), z[:, 0])
    later = np.einsum("sjt,j->st", cubic(np.log(k + output - np.exp(following @ policy)), ahead), WEIGHTS)
    value = np.linalg.lstsq(here - BETA * later, BETA * (marginal * (output - rate[:, None] * k)) @ WEIGHTS)[0]
    return policy, np.linalg.lstsq(here, rate)[0], value


def simulate(p: dict[str, float], shocks: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    policy, bond, value = solve(p)
    z, taste = signal.lfilter([p["technology"]], [1, -p["persistence"]], shocks["e"], axis=0), p["taste"] * shocks["u"]
    k, logs = np.ones((len(z) + 1, z.shape[1])), np.empty(z.shape)
    for t in range(len(z)):
        wealth = k[t] + A * k[t] ** ALPHA * np.exp(z[t])
        logs[t] = cubic(np.log(wealth), z[t], taste[t]) @ policy
        k[t + 1] = wealth - np.exp(logs[t])
    chosen, marginal = cubic(np.log(k[1:]), z), np.exp(taste - p["gamma"] * logs)
    price, output = chosen @ value / marginal, A * k[:-1] ** ALPHA * np.exp(z)
    rate, paid, before = (np.vstack([x[:1], x[:-1]]) for x in (chosen @ bond, price, marginal))
    excess, discount = (price + output - rate * k[:-1]) / paid - 1 - rate, BETA * marginal / before
    checks = {"euler": discount * (1 + ALPHA * output / k[:-1]) - 1, "priced": discount * excess}
    return {"c": logs, "excess": excess, **checks}


BOUNDS = {"gamma": (0.5, 8), "persistence": (0, 0.9), "technology": (0.005, 0.1), "taste": (0.002, 0.06)}
ECONOMY = tc.Simulator(simulate, TRUTH, shocks=["e", "u"], bounds=BOUNDS)


def main():
    quick, data = read_options(__doc__).quick, ECONOMY.simulate(1000, burn_in=200, rng=0)[["excess", "c"]]
    start = {"technology": 0.04} if quick else {"gamma": 3, "persistence": 0.5, "technology": 0.04, "taste": 0.03}
    model = tc.Simulator(simulate, TRUTH | start, shocks=["e", "u"], bounds=BOUNDS, fixed=TRUTH.keys() - start)
    score = tc.GARCH(["excess", "c"], lags=1 if quick else 2, garch=0)
    return tc.emm(model, data, score=score, length=4000 if quick else 30_000, paths=64, burn_in=150, rng=1)


if __name__ == "__main__":
    print(main().summary(), f"The truth is {TRUTH}.", sep="\n")
