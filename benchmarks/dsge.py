"""Solving a model and filtering, beside statsmodels' filter alone on the solved one."""

import numpy as np

import tiltcore as tc

from .timing import speedup, unit, use_one_core


def linked_economies(count):
    """New Keynesian economies of five variables each, whose demand spills over to the next."""
    equations = [
        text
        for k in range(count)
        for text in (
            f"x{k} = x{k}(+1) - (r{k} - p{k}(+1)) / 2 + d{k}",
            f"p{k} = 0.99 * p{k}(+1) + kappa * x{k} + s{k}",
            f"r{k} = 0.65 * r{k}(-1) + 0.2 * p{k}(-1) + 0.05 * x{k}(-1) + 0.5 * p{k}(+1) + m{k}",
            f"d{k} = 0.7 * d{k}(-1) + 0.1 * d{(k + 1) % count}(-1) + e{k}",
            f"s{k} = 0.5 * s{k}(-1) + u{k}",
        )
    ]
    observed = {f"{name}{k}": f"{name}{k}" for k in range(min(count, 3)) for name in "xpr"}
    shocks = {f"{name}{k}": 0.25 for k in range(count) for name in "eum"}
    return tc.DSGE(equations, {"kappa": 0.1}, shocks=shocks, observables=observed), list(observed)


class Likelihood:
    """On 200 periods of up to 9 observables."""

    params, param_names = ([5, 40],), ("states",)

    def setup(self, states):
        use_one_core()
        self.model, observed = linked_economies(states // 5)
        self.data = self.model.solve().simulate(200, rng=0)[observed]

    def time_likelihood(self, states):
        return self.model.loglike(self.data)

    @unit("times statsmodels")
    def track_speedup(self, states):
        from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

        solution = self.model.solve()
        peer = KalmanFilter(k_endog=self.data.shape[1], k_states=states, k_posdef=solution.impact.shape[1])
        peer.bind(np.ascontiguousarray(self.data))
        peer["design"] = np.eye(states)[solution.transition.index.get_indexer(self.data.columns)]
        peer["transition"], peer["selection"] = solution.transition.to_numpy(), solution.impact.to_numpy()
        peer["state_cov"] = np.eye(solution.impact.shape[1]) / 16
        peer.initialize_stationary()
        np.testing.assert_allclose(peer.loglike(), self.time_likelihood(states), atol=1e-5)
        return speedup(lambda: self.time_likelihood(states), peer.loglike, rounds=51)
