"""Simulated economies whose equations hold given a known date."""

import numpy as np
import pandas as pd

import tiltcore as tc

TRANSITION = np.array([[0.8, 0.15], [-0.1, 0.8]])
FOUR_LEADS = "i = a + b * (pi(+1) + pi(+2) + pi(+3) + pi(+4)) / 4 + g * x(+1)"
ONE_LEAD = "i = a + b * pi(+1) + g * x"


def rule(equation, **options):
    return tc.Model(equation, {"a": 1.0, "b": 1.5, "g": 0.5}, **options)


def inflation_and_gap(rng, rows):
    state = rng.normal(size=(rows + 50, 2))
    for t in range(1, len(state)):
        state[t] += TRANSITION @ state[t - 1]
    return state[50:]


def four_lead_economy(rng, rows):
    """FOUR_LEADS holds given period 0, at its start values."""
    state = inflation_and_gap(rng, rows)
    year_ahead = sum(np.linalg.matrix_power(TRANSITION, lead) for lead in (1, 2, 3, 4)) / 4
    rate = 1 + 1.5 * state @ year_ahead[0] + 0.5 * state @ TRANSITION[1]
    return pd.DataFrame({"pi": state[:, 0], "x": state[:, 1], "i": rate})


def policy_shock_economy(rng, rows):
    """ONE_LEAD holds given period -1, at its start values."""
    state = inflation_and_gap(rng, rows)
    rate = 1 + 1.5 * state @ TRANSITION[0] + 0.5 * state[:, 1] + rng.normal(size=rows)
    return pd.DataFrame({"pi": state[:, 0], "x": state[:, 1], "i": rate})
