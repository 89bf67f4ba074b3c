"""The New Keynesian model of the reference figures."""

import numpy as np
import pandas as pd
from cases import reference

import tiltcore as tc

FIGURES = reference("dsge")
SPEC, SOLVED = FIGURES["model"], FIGURES["solution"]
VARIABLES, PLAIN = SPEC["variables"], {"gap": "x", "infl": "pie", "rate": "r"}


def us_data():
    columns = {name: np.array(x, dtype=float) for name, x in FIGURES["data"].items() if name != "period"}
    return pd.DataFrame(columns, pd.PeriodIndex(FIGURES["data"]["period"], freq="Q"))


def keynesian(params=None, free=None, **options):
    params = {**SOLVED["parameters"], **(params or {})}
    fixed = None if free is None else [name for name in params if name not in free]
    options = {"shocks": SPEC["shock_sd"], "observables": PLAIN, "fixed": fixed, **options}
    return tc.DSGE(SPEC["equations"], params, **options)
