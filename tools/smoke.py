"""One estimator of each family, against the sample mean, in an environment with the core dependencies only."""

import tempfile
from pathlib import Path

import numpy as np

import tiltcore as tc

y = np.random.default_rng(0).normal(1, 1, 400)
data, mean = {"y": y}, tc.Model("y = m", {"m": 0.5})
fit = tc.gmm(mean, data)
blocks = {"cov": {("a", "b"): 0.005}, "se": [0.1, 0.1, 0.1]}
calibrated = tc.calibrate(["a = m", "b = m", "c = m"], dict.fromkeys("abc", y.mean()), {"m": 0.5}, **blocks)
posterior = tc.mcmc(fit, rng=0)
between = tc.Model(["m >= y - 1", "m <= y + 1"], {"m": 1})
with tempfile.TemporaryDirectory() as folder:
    fit.save(Path(folder, "fit"))
    loaded = tc.load(Path(folder, "fit"))

estimates = {
    "tilt": tc.tilt(mean, data, tc.VAR("y", 0)).params["m"],
    "gmm": loaded.params["m"],
    "gel": tc.gel(mean, data).params["m"],
    "bootstrap": tc.bootstrap(y, rng=0).replicates.to_numpy().mean(),
    "mcmc": posterior.params["m"],
    "calibrate": calibrated.params["m"],
    "emm": tc.emm(tc.Simulator("y = m + e", {"m": 0.5}, shocks="e"), data, score=tc.VAR("y", 0), rng=0).params["m"],
    "dsge": tc.DSGE("y = m + e", {"m": 0.5}, shocks={"e": 1}).fit(data).params["m"],
    "identified_set": tc.identified_set(between, data, {"m": np.linspace(-1, 3, 401)}).points["m"].mean(),
}
for name, estimate in estimates.items():
    np.testing.assert_allclose(estimate, y.mean(), atol=0.01, err_msg=name)

for extra, call in {"plot": fit.plot, "bayes": posterior.to_arviz, "conic": calibrated.efficient}.items():
    try:
        call()
    except ImportError as error:
        message = str(error)
    else:
        message = "It worked, so this environment has more than the core dependencies."
    assert f"'{extra}' extra" in message, message
print(f"{', '.join(estimates)}: all agree, and each missing extra is named")
