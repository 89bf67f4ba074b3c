"""The kernels of adapted cubature, against their NumPy twins."""

import functools

import numpy as np
import pytest
import twins
from scipy import special

from tiltcore._kernels.factor_tilt import factor_cumulants, place_exact_nodes
from tiltcore._kernels.newton_rows import NewtonRows
from tiltcore.numerics.stacks import inverse_roots


@pytest.mark.parametrize("size", [1, 2, 7, 25])
@pytest.mark.parametrize("count", [0, 1, 16, 37])
def test_inverse_choleskys(count, size):
    rng = np.random.default_rng(size)
    factors = rng.normal(size=(count, size, size + 3)) * 10.0 ** rng.integers(-30, 30, (count, 1, 1))
    matrices = factors @ factors.swapaxes(1, 2)
    matrices.flags.writeable = False
    roots, positive = inverse_roots(matrices)
    assert positive.tolist() == [True] * count
    for matrix, root in zip(matrices, roots, strict=True):
        expected = twins.inverse_cholesky(matrix, 1e-12)
        np.testing.assert_allclose(root, expected, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize(
    "bad",
    [[[1, 2], [2, 1]], [[1, 1], [1, 1 + 1e-14]], [[0, 0], [0, 1]], [[1, np.nan], [np.nan, 1]], [[np.inf, 0], [0, 1]]],
    ids=["indefinite", "rounding", "zero", "nan", "infinite"],
)
def test_a_matrix_that_is_not_positive_leaves_its_neighbours_alone(bad):
    matrices = np.tile([[2.0, 0.5], [0.5, 1.0]], (20, 1, 1))
    matrices[[3, 19]] = bad
    roots, positive = inverse_roots(matrices)
    assert twins.inverse_cholesky(matrices[3], 1e-12) is None
    assert np.flatnonzero(~positive).tolist() == [3, 19]
    assert not roots[~positive].any()
    np.testing.assert_allclose(roots[positive] - twins.inverse_cholesky(matrices[0], 1e-12), 0, atol=1e-15)


@pytest.mark.parametrize("offset", [0, 900])
def test_factor_cumulants(offset):
    """The offset would overflow, were the largest exponent not taken out."""
    rng = np.random.default_rng(0)
    rows = 6
    nodes = 9
    rule_weights = rng.dirichlet(np.ones(nodes))
    log_ratios = offset + rng.normal(size=(rows, nodes))
    terms = rng.normal(size=(rows, 3, nodes))
    coordinates = rng.normal(size=(rows, 3, 3))
    multipliers = rng.normal(size=(rows, 3)) / 2
    outputs = [np.empty((rows, *shape)) for shape in ((), (3,), (3, 3), (nodes,))]
    factor_cumulants(rule_weights, log_ratios, terms, coordinates, multipliers, *outputs)
    for row in range(rows):
        expected = twins.factor_cumulants(rule_weights, log_ratios[row], terms[row], coordinates[row], multipliers[row])
        for output, value in zip(outputs, expected, strict=True):
            np.testing.assert_allclose(output[row], value, rtol=1e-9, atol=1e-12)


def test_exact_nodes():
    rng = np.random.default_rng(0)
    rows = 40
    standard_nodes = np.array([-(3**0.5), 0, 3**0.5])
    factor = rng.normal(size=(rows, 2))
    coordinates = rng.normal(size=(rows, 3, 3)) / 2
    multipliers = rng.normal(size=(rows, 3))
    outputs = [np.empty((rows, *shape)) for shape in ((3,), (3,), (3, 3))]
    place_exact_nodes(standard_nodes, factor, coordinates, multipliers, *outputs)
    assert 0 < np.isnan(outputs[0][:, 0]).sum() < rows, "Some rows, but not all, should have no tilt."
    for row in range(rows):
        expected = twins.exact_nodes(standard_nodes, factor[row], coordinates[row], multipliers[row])
        for output, value in zip(outputs, expected, strict=True):
            np.testing.assert_allclose(output[row], value, rtol=1e-9, atol=1e-12)


def cumulants_of(moments, mu):
    exponents = moments @ mu
    weights = special.softmax(exponents)
    mean = weights @ moments
    deviations = moments - mean
    return special.logsumexp(exponents, b=1 / len(moments)), mean, (weights * deviations.T) @ deviations


def test_newton_rows_try_the_points_that_the_twin_does():
    rng = np.random.default_rng(0)
    moments = rng.normal(size=(12, 200, 3)) + rng.uniform(-0.7, 0.7, (12, 1, 3))
    # The last row has redundant residuals, and so no step. The later starts are far in the tail.
    moments[-1, :, 2] = moments[-1, :, 0]
    starts = rng.normal(size=(12, 3)) * np.geomspace(0.01, 50, 12)[:, None]

    search = NewtonRows(starts)
    tried = [[] for _ in starts]
    rows = np.arange(len(starts))
    while len(rows):
        for row in rows:
            tried[row].append(search.trials[row].copy())
        found = [cumulants_of(moments[row], search.trials[row]) for row in rows]
        value, mean, variance = map(np.array, zip(*found, strict=True))
        roots, convex = inverse_roots(variance)
        rows = rows[search.advance(rows, value, mean, roots, convex.view(np.uint8))]

    assert search.solved.tolist() == [True] * 11 + [False]
    for row, start in enumerate(starts):
        expected, solved = twins.newton_trials(functools.partial(cumulants_of, moments[row]), start)
        assert search.solved[row] == solved
        np.testing.assert_allclose(tried[row], expected, atol=1e-9)
        if solved:
            np.testing.assert_allclose(search.trials[row], twins.project(moments[row])[0], atol=1e-9)
