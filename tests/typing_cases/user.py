"""A user's program, for test_typing.py. It is checked, and never run.

A type checker must report every line that ends in "# mistake", and no other.
"""

from typing import assert_type

import numpy as np
import pandas as pd

import tiltcore as tc

data = tc.datasets.us_macro()
model = tc.Model("beta * c(+1)**(-alpha) * R(+1) = 1", params={"beta": 0.99, "alpha": 1.0})
base = tc.VAR(["c", "R"], lags=1, log=True)
economy = tc.DSGE("y = rho * y(-1) + e", {"rho": 0.5}, shocks={"e": 1}, observables={"y": "y"})
simulator = tc.Simulator("y = mu + e", {"mu": 0.0}, shocks="e")

# Results have classes that can be named.
tilted = assert_type(tc.tilt(model, data, base), tc.TiltedFit)
cue = assert_type(tc.gmm(model, data, instruments=["c", "R"], method="cue"), tc.GMMFit)
posterior = assert_type(tc.mcmc(tilted), tc.Posterior)
distribution = assert_type(tilted.counterfactual({"alpha": 3}), tc.Distribution)
assert_type(tc.gel(model, data, instruments=["c", "R"]), tc.GELFit)
assert_type(tc.smm(simulator, data, moments="y", length=500), tc.SimulatedFit)
assert_type(economy.fit(data), tc.DSGEFit)
assert_type(economy.solve(), tc.DSGESolution)
assert_type(base.fit(data), tc.DensityFit)
assert_type(cue.bootstrap(reps=99), tc.Bootstrap)
assert_type(cue.transform("1 / alpha"), tc.NormalEstimates)
assert_type(cue.wald_test({"alpha": 1}), tc.ChiSquareTest)
assert_type(tilted.forecast(4), tc.Forecast)
assert_type(tc.compare({"tilted": tilted, "CUE": cue, "posterior": posterior}), tc.Summary)
assert_type(tilted.params, "pd.Series[float]")
assert_type(distribution.quantile("c(+1)", 0.5), "pd.Series[float]")
assert_type(distribution.quantile("c(+1)", [0.1, 0.9]), pd.DataFrame)


def report(fit: tc.Fit, test: tc.HypothesisTest) -> str:
    return f"{fit.summary().as_text()}\n{test.pvalue:.3f}"


def tilt_to(density: tc.Density | tc.ImpliesDensity, rule: tc.IntegrationRule) -> tc.TiltedFit:
    return tc.tilt(model, data, density, integration=rule)


def match_scores(source: tc.SimulatorSource) -> tc.SimulatedFit:
    return tc.emm(source, data, score=tc.VAR("y"))


def sample(source: tc.MCMCSource) -> tc.Posterior:
    return tc.mcmc(source, draws=100)


def tabulate(columns: list[tc.ComparableResult]) -> tc.Summary:
    return tc.compare(columns)


report(tilted, tilted.specification_test())
report(cue, cue.hausman_test(tilted))
tilt_to(base, tc.Quadrature(7))
tilt_to(economy.solve(), tc.Sobol(256))
match_scores(simulator)
match_scores(economy)
sample(cue)
sample(tc.TiltedLikelihood(model, data, base))
tabulate([tilted, posterior])

# A Series serves wherever parameters are asked for.
tc.Model("y = alpha", cue.params)
tc.Simulator("y = alpha + e", cue.params, shocks="e").simulate(10, params=cue.params)
tc.EquationDensity("y = alpha + e", cue.params, shocks="e")
tc.TiltedLikelihood(model, data, base).loglike(cue.params)
tc.GMMCriterion(model, data, instruments="c").loglike(cue.params)
tc.tilt_draws(model, data, params=cue.params)
tilted.counterfactual(cue.params)
economy.solve(economy.fit(data).params)

# Tables come in several forms.
tc.gmm(model, {"c": np.ones(9), "R": np.ones(9)})
tc.bootstrap([1.0, 2.0, 4.0])
tc.select_snp("c", data, leverage=True)
distribution.logpdf(data.tail(3))

# What a file holds is known once the program says what it expects.
loaded = tc.load("euler.tilt")
loaded.save("copy.tilt")
if isinstance(loaded, tc.SavedFit):
    assert_type(loaded.params, "pd.Series[float]")
    print(loaded.llf)

print(tilted.parms)  # mistake
print(tc.load("euler.tilt").parms)  # mistake
tc.gmm(model, data, method="CUE")  # mistake
tc.gmm(model, 42)  # mistake
tc.bootstrap(None)  # mistake
tc.tilt(model, data, "VAR")  # mistake
tc.tilt(model, data, economy)  # mistake
tc.mcmc("fit")  # mistake
tc.compare([1, 2])  # mistake
tc.emm(model, data, score=base)  # mistake
tc.smm(simulator, data, moments="y", lenght=500)  # mistake
tc.select_snp("c", data, levrage=True)  # mistake
tilted.counterfactual([0.99, 3.0])  # mistake
tilted.forecast(4, exog=1.0)  # mistake
distribution.logpdf(1.0)  # mistake
report(posterior, cue.wald_test("alpha = 1"))  # mistake
