"""A heterogeneous-agent model, matched to impulse responses (Cocci and Plagborg-Møller 2024, section 5.2).

It needs the `hank` extra. The responses in hank_moments.csv are those that the authors derive from Chang, Chen and
Schorfheide, for the TFP shock, and from Miranda-Agrippino and Ricco, for the monetary shock.

The published tables sum inflation over the matched quarters only, so their price level at 8 quarters leaves out
quarters 3 to 7. Both that version and the corrected one are estimated.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import sequence_jacobian as sj
from options import read_options
from scipy import signal

import tiltcore as tc

DATA = pd.read_csv(Path(__file__).with_name("hank_moments.csv"), index_col=[0, 1, 2])
PERIODS, QUARTERS, DEBT, WAGE, RATE = 300, [0, 1, 2, 8], 5.6, 1 / 1.2, 0.005
START = {"taylor": 1.1, "phillips": 0.01, "tfp_ar1": 0.0, "tfp_ar2": 0.0, "tfp_sd": 0.006, "mp_ar1": 0.5, "mp_ar2": 0.0}
BOUNDS = {"taylor": (0, None), "phillips": (1e-6, None), "tfp_sd": (0, None)}
BOUNDS |= {f"{shock}_ar{lag}": (-2 / lag, 2 / lag) for shock in ("tfp", "mp") for lag in (1, 2)}


# sequence-jacobian reads the names of inputs and outputs from these functions.
def income(w, Div, Tax, skill):
    we, T = w * skill, (Div - Tax) * skill
    return we, T


def outcomes(n, w, skill):
    ne = skill[:, None] * n
    low = 1.0 * (w * ne <= 2 / 3)
    return ne, low


def household_jacobians() -> dict[str, dict[str, np.ndarray]]:
    """At the steady state, in which the discount factor and the disutility of work clear both markets."""
    skill, _, chain = sj.grids.markov_rouwenhorst(0.966, 0.5, 7)
    block = sj.hetblocks.hh_labor.hh.add_hetinputs([income]).add_hetoutputs([outcomes])
    prices = {"r": RATE, "w": WAGE, "Div": 1 - WAGE, "Tax": RATE * DEBT}
    tastes = {"beta": 0.98224355378, "vphi": 0.78643342216, "eis": 0.5, "frisch": 0.5}
    steady = block.steady_state({**prices, **tastes, "skill": skill, "Pi": chain, "a_grid": sj.grids.agrid(150, 500)})
    np.testing.assert_allclose([steady["A"], steady["NE"]], [DEBT, 1], rtol=1e-5)
    return block.jacobian(steady, list(prices), ["A", "NE", "LOW"], T=PERIODS)


class Economy:
    """Paths are deviations from the steady state. Only the last step depends on the parameters."""

    def __init__(self) -> None:
        unit, households = np.eye(PERIODS), household_jacobians()
        # Each outcome's response to the wage and output, and to the real rate and productivity.
        inner, outer = {}, {}
        for name in ("A", "NE", "LOW"):
            to = households[name]
            inner[name] = np.hstack([to["w"] - to["Div"], (1 - WAGE) * to["Div"] - (name == "NE") * unit])
            outer[name] = np.hstack([to["r"] + DEBT * to["Tax"], WAGE * to["Div"] + (name == "NE") * unit])
        cleared = -np.linalg.solve(np.vstack([inner["A"], inner["NE"]]), np.vstack([outer["A"], outer["NE"]]))
        self.wage, self.output = np.split(cleared, 2)
        self.low = inner["LOW"] @ cleared + outer["LOW"]

    def responses(self, p: dict[str, float], published: bool) -> np.ndarray:
        unit, lag = np.eye(PERIODS), np.eye(PERIODS, k=-1)
        tfp = signal.lfilter([p["tfp_sd"]], [1, -p["tfp_ar1"], -p["tfp_ar2"]], unit[0]).cumsum()
        policy = signal.lfilter([1], [1, -p["mp_ar1"], -p["mp_ar2"]], unit[0])
        # A column for each shock, holding the real rate and then productivity.
        paths = np.column_stack([np.append(0 * tfp, tfp), np.append(lag @ policy, 0 * tfp)])
        to_rate, of_rate = p["taylor"] * lag - (1 + RATE) * unit, self.wage[:, :PERIODS]
        feedback = p["taylor"] * np.pad(of_rate[:, 1:], ((0, 0), (0, 1))) - (1 + RATE) * of_rate
        pressure = p["phillips"] * (self.wage @ paths - WAGE * paths[PERIODS:])
        inflation = np.linalg.solve(unit - lag.T / (1 + RATE) - p["phillips"] * feedback, pressure)
        paths[:PERIODS] += to_rate @ inflation
        output, low = self.output[QUARTERS] @ paths, self.low[QUARTERS] @ paths
        bond = 4 * (p["taylor"] * inflation[:, 1] + policy)[QUARTERS]
        prices = inflation[QUARTERS, 1].cumsum() if published else inflation[:, 1].cumsum()[QUARTERS]
        to_tfp = 100 * np.concatenate([tfp[QUARTERS], output[:, 0], low[:, 0]])
        return np.append(to_tfp, np.concatenate([output[:, 1], prices, bond[1:]]) / bond[0])


def estimate(economy: Economy) -> dict:
    """The corrected model has several local minima, so its search starts from the published estimate."""

    def fit(published: bool, start: dict[str, float]):
        return tc.calibrate(lambda p: economy.responses(p, published), DATA.estimate, start, se=DATA.se, bounds=BOUNDS)

    first = fit(True, START)
    return {"As published": first, "With the price level corrected": fit(False, first.params)}


def marks(efficient) -> pd.DataFrame:
    """Table 5, which leaves out loadings under 1e-4."""
    return (efficient.loadings.abs() >= 1e-4).map(lambda used: "x" * used)


def figure(fit):
    groups: dict[str, dict] = {}
    for response, shock, quarter in DATA.index:
        groups.setdefault(f"{response}, to the {shock} shock", {})[response, shock, quarter] = quarter
    return fit.plot(groups, alpha=0.1)


if __name__ == "__main__":
    options, fits = read_options(__doc__), estimate(Economy())
    for title, fit in fits.items():
        efficient, test = fit.efficient(), fit.overid_test()
        print(f"\n{title}\n", tc.compare({"diagonal weights": fit, "efficient": efficient}), marks(efficient), sep="\n")
        print(f"Over-identification: {test.statistic:.2f}, against {test.critical_value(0.1):.2f} at 10%")
    if options.figure:
        figure(fits["As published"]).savefig(options.figure, dpi=100)
