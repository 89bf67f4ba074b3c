"""A bootstrap confidence set: 205 rows, 40 moments, 1,000 replicates and 1,401 grid points."""

import functools
import os

import numpy as np

import tiltcore as tc

from .timing import median_times, speedup, unit, use_one_core

ROWS, MOMENTS, REPS, GRID = 205, 40, 1000, np.arange(-400, 1001) / 10


class BootstrapSet:
    """An entry model: each product's profit bounds a sunk cost from one side where it is sold, and else the other."""

    def setup(self):
        rng = np.random.default_rng(0)
        sold = (rng.random((ROWS, MOMENTS // 2)) < 0.85).astype(float)
        profit = rng.normal(np.linspace(-10, 60, MOMENTS // 2), 100, sold.shape)
        self.intercepts = np.hstack([50 * sold + profit * (1 - sold), 50 * (1 - sold) + profit * sold])
        self.slopes = np.hstack([1 - sold, -sold])
        data = {
            f"{x}{k}": table[:, k] for x, table in [("a", self.intercepts), ("b", self.slopes)] for k in range(MOMENTS)
        }
        model = tc.Model([f"a{k} + b{k} * theta >= 0" for k in range(MOMENTS)], {"theta": 0})
        self.ours = lambda: tc.inequality_set(model, data, {"theta": GRID}, reps=REPS, rng=0)

    def by_numpy(self, shared):
        """It too bootstraps only the selected moments, and only where some are violated."""
        rng, accepted = np.random.default_rng(0), np.ones(len(GRID), dtype=bool)

        def resample():
            rows = rng.integers(ROWS, size=(REPS, ROWS)) + ROWS * np.arange(REPS)[:, None]
            return (1 - np.bincount(rows.ravel(), minlength=REPS * ROWS).reshape(REPS, ROWS)).T / ROWS

        deviations = resample()
        for k, theta in enumerate(GRID):
            moments = self.intercepts + theta * self.slopes
            errors = moments.std(axis=0) / ROWS**0.5
            ratios = moments.mean(axis=0) / errors
            if ratios.min() < 0:
                near = ratios < np.log(ROWS) ** 0.5
                draws = (moments[:, near] / errors[near]).T @ (deviations if shared else resample())
                accepted[k] = np.mean(draws.max(axis=0) >= -ratios.min()) > 0.05
        return accepted

    def compare(self, shared, rounds):
        use_one_core()
        assert np.mean(self.ours().points.accepted.to_numpy() != self.by_numpy(True)) < 0.02
        return speedup(self.ours, functools.partial(self.by_numpy, shared), rounds=rounds)

    @unit("times NumPy")
    def track_against_resampling_at_each_point(self):
        return self.compare(False, 3)

    @unit("times NumPy")
    def track_against_one_shared_matrix(self):
        return self.compare(True, 7)

    @unit("times one thread")
    def track_two_threads(self):
        def on(threads):
            os.environ["OMP_NUM_THREADS"] = threads
            self.ours()

        one, two = median_times([functools.partial(on, count) for count in "12"], 7)
        return round(one / two, 2)
