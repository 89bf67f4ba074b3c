"""Frictions in a business-cycle economy (Tryphonides' thesis, chapter 2, Examples 1 to 6).

Capital depreciates fully, productivity is independent over time, and k is the log of the capital chosen this period.
"""

import numpy as np
import pandas as pd
from options import read_options

import tiltcore as tc

ALPHA, BETA, SHOCK = 0.36, 0.95, 0.01


def economy(cost: float = 0.0) -> tc.DSGE:
    """With a quadratic cost of changing the capital stock."""
    equations = [
        "y = z + alpha * k(-1)",
        "y = (1 - alpha * beta) * c + alpha * beta * k",
        "cost * (k - k(-1)) = omega * (c - c(+1)) + y(+1) - k + beta * cost * (k(+1) - k)",
    ]
    params = {"omega": 2, "alpha": ALPHA, "beta": BETA, "cost": cost}
    return tc.DSGE(
        equations,
        params,
        shocks={"z": SHOCK},
        observables={"k": "k"},
        bounds={"omega": (0.5, 10)},
        fixed=["alpha", "beta", "cost"],
    )


def signed_frictions(periods: int) -> pd.DataFrame:
    """Examples 1 to 3: each friction signs the covariance of the error with capital, which bounds risk aversion."""
    rule = economy().solve()
    values = {"p": rule.transition.loc["k", "k"], "q": SHOCK * rule.impact.loc["k", "z"]}

    def following(equation: str, shocks: list[str]) -> pd.DataFrame:
        return tc.Simulator(["best = p * k(-1) + q * z", equation], values, shocks=shocks).simulate(periods, rng=0)

    histories = {
        "adjustment costs": (economy(0.5).solve().simulate(periods, rng=0), ">="),
        # In bad times investment is held at its limit, which falls with the capital in place.
        "irreversibility": (following("k = best - indicator(u < -1.5) * (best + k(-1))", ["z", "u"]), "<="),
        # Agents take output as a sign of future productivity.
        "non-rational expectations": (following(f"k = best + 0.2 * ({ALPHA} * k(-1) + {SHOCK} * z)", ["z"]), ">="),
    }
    grid, rows = {"omega": np.linspace(0.5, 10, 96)}, {}
    for name, (data, sign) in histories.items():
        found = tc.identified_set(tc.Frictions(economy(), f"error_k * k(-1) {sign} 0"), data[["k"]], grid, rng=0)
        rows[name] = {"sign": sign, **found.bounds().loc["omega"]}
    return pd.DataFrame(rows).T


def with_a_survey(periods: int, points: int) -> tuple[dict, dict]:
    """Examples 5 and 6, with log utility. Most firms lose some capital to adjustment, and a few lose much."""
    rng = np.random.default_rng(0)
    share = 0.8 + rng.uniform(-0.1, 0.1, periods)
    loss = (rng.random(periods) < share) * SHOCK * rng.lognormal(np.log(0.1), 2.3, periods)
    law, truth = "k = log(alpha * beta) + alpha * k(-1)", {"beta": BETA, "alpha": ALPHA}
    start = {"k": np.log(ALPHA * BETA) / (1 - ALPHA)}
    distorted = tc.Simulator(f"{law} + {SHOCK} * z - loss", truth, shocks="z", initial=start)
    data = distorted.simulate(data={"loss": loss}, rng=rng).assign(balance=100 * (2 * share - 1))

    options = {"shocks": {"z": SHOCK}, "bounds": {"beta": (0.9, 0.96)}, "fixed": ["alpha"]}
    frictionless = tc.DSGE(f"{law} + z", truth, **options)
    frictions, grid = tc.Frictions(frictionless, "error_k <= 0"), {"beta": np.linspace(0.9, 0.96, points)}
    surveys = {"without the survey": None, "with the survey": tc.Survey("balance", "error_k", sign=-1)}
    sets = {name: tc.identified_set(frictions, data, grid, survey=x, rng=0) for name, x in surveys.items()}
    # A financing friction with the same reduced form, in which nothing is lost on average.
    rival = tc.gmm(tc.Model(law, truth, fixed=["alpha"]), data)
    rivals = {"true model": {"beta": BETA}, "financing friction": rival}
    return sets, {(x, name): sets[name].wald_test(fit, rng=0).pvalue for x, fit in rivals.items() for name in sets}


def main() -> dict[str, pd.DataFrame]:
    options = read_options(__doc__)
    sets, pvalues = with_a_survey(2000, 61 if options.quick else 601)
    if options.figure:
        sets["with the survey"].plot("error_k", beside=sets["without the survey"]).savefig(options.figure, dpi=130)
    return {
        "Risk aversion, which is 2": signed_frictions(1000 if options.quick else 20_000),
        "Example 4: responses to a wedge in the Euler equation": tc.Frictions(economy(), "error_k <= 0")
        .decision_wedges(persistence=0.5)
        .iloc[:, -1]
        .to_frame("wedge"),
        "The discount factor, which is 0.95": pd.DataFrame({x: own.bounds().loc["beta"] for x, own in sets.items()}).T,
        "Wald p-values": pd.Series(pvalues).unstack(),
    }


if __name__ == "__main__":
    for title, table in main().items():
        print(title, table.round(4).to_string(), "", sep="\n")
