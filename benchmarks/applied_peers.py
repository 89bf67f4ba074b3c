"""The two-step tilted estimate of many Euler equations under a log-normal VAR(1), in batched NumPy.

Each residual is exp(v) - 1 for a normal index v. The nodes lie where the indices would satisfy the equations, and
so are the same in every row. Only their weights differ, which makes the Newton sums of all rows two matrix products.
"""

import numpy as np
from scipy import linalg, optimize

START = np.array([0.99, 1.0])
# About a standard error of beta and of gamma. BFGS is at its best in such units.
UNITS = np.array([0.0015, 0.6])


def quintic_rule(dimension):
    """Nodes, (count, dimension), and weights that give a standard normal's moments up to the fifth."""
    axes = np.eye(dimension)
    first, second = np.triu_indices(dimension, 1)
    diagonals = np.vstack([axes[first] + axes[second], axes[first] - axes[second]]) / np.sqrt(2)
    half = np.sqrt(dimension + 2) * np.vstack([axes, diagonals])
    half_weights = np.repeat([2 - dimension / 2, 1.0], [dimension, len(diagonals)]) / (dimension + 2) ** 2
    nodes = np.vstack([np.zeros(dimension), half, -half])
    return nodes, np.concatenate([[2 / (dimension + 2)], half_weights, half_weights])


def solve_tilts(residuals, base_weights, multipliers):
    """Newton's method in all rows at once. It returns the multipliers and the divergences."""
    count = residuals.shape[1]
    squares = np.einsum("ja,jb->jab", residuals, residuals).reshape(-1, count**2)
    for _ in range(50):
        tilted = base_weights * np.exp(multipliers @ residuals.T)
        mass = tilted.sum(axis=1)
        tilted /= mass[:, None]
        means = tilted @ residuals
        variances = (tilted @ squares).reshape(-1, count, count) - np.einsum("na,nb->nab", means, means)
        steps = np.linalg.solve(variances, means[:, :, None])[:, :, 0]
        multipliers = multipliers - steps
        if np.einsum("na,na->n", means, steps).max() < 1e-12:
            return multipliers, -np.log(mass)
    raise RuntimeError("Newton's method did not converge.")


def fit_euler_equations(logs):
    """Beta and gamma, from the logs of consumption growth, in the first column, and of the returns."""
    regressors = np.insert(logs[:-1], 0, 1.0, axis=1)
    outcomes = logs[1:]
    fitted = regressors @ np.linalg.lstsq(regressors, outcomes)[0]
    errors = outcomes - fitted
    nodes, weights = quintic_rule(logs.shape[1] - 1)

    def minus_loglike(standardized):
        beta, gamma = START + UNITS * standardized

        def indices(values):
            return values[:, 1:] - gamma * values[:, :1]

        covariance = np.cov(indices(errors), rowvar=False, ddof=0)
        root = linalg.cholesky(covariance)
        deviations = nodes @ root
        fair_means = -covariance.diagonal() / 2
        gaps = fair_means - np.log(beta) - indices(fitted)
        # The tilt that would close those gaps if the residuals were linear.
        linear = linalg.cho_solve((root, False), gaps.T).T
        density_ratios = np.exp(-linear @ deviations.T - np.einsum("na,na->n", linear, gaps)[:, None] / 2)
        multipliers, kl = solve_tilts(np.expm1(fair_means + deviations), weights * density_ratios, linear)
        observed = beta * np.exp(indices(outcomes)) - 1
        return -np.vdot(multipliers, observed) - kl.sum()

    return START + UNITS * optimize.minimize(minus_loglike, np.zeros(2), method="BFGS", tol=1e-3).x
