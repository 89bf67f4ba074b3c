"""Newton's method for the KL multipliers of (states, q, draws) moments, as a careful user would write it.

None of these damps its steps or guards against overflow, which flatters them.
"""

import numpy as np

TOLERANCE = 1e-11


def with_numpy(moments):
    multipliers, decrement = np.zeros(moments.shape[:2]), np.inf
    while decrement > TOLERANCE:
        weights = np.matmul(multipliers[:, None, :], moments)
        np.exp(weights, out=weights)
        mass, weighted = weights.sum(axis=2), moments * weights
        mean = weighted.sum(axis=2) / mass
        variance = weighted @ moments.swapaxes(1, 2) / mass[:, None] - np.einsum("sa,sb->sab", mean, mean)
        change = np.linalg.solve(variance, mean[:, :, None])[:, :, 0]
        multipliers -= change
        decrement = np.einsum("sa,sa->s", mean, change).max()
    return multipliers, np.log(moments.shape[2] / mass[:, 0])


def compile_numba():
    import numba

    @numba.njit(fastmath=True)
    def mean_of(weights, first, second):
        total = 0.0
        for j in range(len(weights)):
            total += weights[j] * first[j] * second[j]
        return total

    @numba.njit(fastmath=True)
    def solve(moments):
        states, q, draws = moments.shape
        multipliers, weights, variance = np.zeros((states, q)), np.empty(draws), np.empty((q, q))
        for state in range(states):
            m, mu, decrement = moments[state], multipliers[state], np.inf
            while decrement > TOLERANCE:
                np.exp(mu @ m, weights)
                mass = weights.sum()
                mean = m @ weights / mass
                for a in range(q):
                    for b in range(a, q):
                        variance[a, b] = variance[b, a] = mean_of(weights, m[a], m[b]) / mass - mean[a] * mean[b]
                change = np.linalg.solve(variance, mean)
                mu -= change
                decrement = mean @ change
        return multipliers

    return solve


def compile_jax():
    """Two versions: a loop over the states, and all states at once."""
    import jax

    jax.config.update("jax_enable_x64", True)
    jnp = jax.numpy

    def solve(m):
        def iterate(state):
            weights = jnp.exp(state["mu"] @ m)
            mass = weights.sum()
            mean = m @ weights / mass
            change = jnp.linalg.solve((weights * m) @ m.T / mass - mean[:, None] * mean, mean)
            return {"mu": state["mu"] - change, "decrement": mean @ change}

        start = {"mu": jnp.zeros(m.shape[0]), "decrement": jnp.inf}
        return jax.lax.while_loop(lambda state: state["decrement"] > TOLERANCE, iterate, start)["mu"]

    return jax.jit(lambda moments: jax.lax.map(solve, moments)), jax.jit(jax.vmap(solve)), jnp.asarray
