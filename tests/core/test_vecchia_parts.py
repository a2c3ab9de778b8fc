"""Vecchia's order, neighbours and regressions, against naive versions and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from pymc_laplace.core.priors.neighbors import earlier_neighbors, maxmin_order
from pymc_laplace.core.priors.regressions import (
    FLOOR,
    clique_pairs,
    precision,
    precision_pullback,
    regress,
    regress_pullback,
)


def scattered(m, d=2):
    return np.random.default_rng(m).random((m, d))


def grid(*shape):
    return np.indices(shape, float).reshape(len(shape), -1).T


SITES = {
    "one": scattered(1),
    "two": scattered(2),
    "line": scattered(70, 1),
    "plane": scattered(400),
    "space": scattered(150, 3),
    "clusters": np.vstack([scattered(90), 5 + 1e-3 * scattered(80)]),
    "grid": grid(16, 14),
    "cube": grid(5, 6, 5),
}


def naive_order(sites):
    radius = np.linalg.norm(sites - sites.mean(axis=0), axis=1)
    order, distance = [np.argmax(radius <= radius.min() * (1 + 1e-9))], cdist(sites, sites)
    while len(order) < len(sites):
        order.append(np.argmax(distance[order].min(axis=0)))
    return order


@pytest.mark.parametrize("name", SITES)
def test_order_is_exact(name):
    assert_array_equal(maxmin_order(SITES[name]), naive_order(SITES[name]))


@pytest.mark.parametrize("count", [0, 1, 6, 20])
@pytest.mark.parametrize("name", SITES)
def test_neighbors_are_exact(name, count):
    for sites in [SITES[name], SITES[name][maxmin_order(SITES[name])]]:
        expected = np.full((len(sites), count), -1)
        for i, distance in enumerate(cdist(sites, sites)):
            expected[i, : min(i, count)] = np.argsort(distance[:i], kind="stable")[:count]
        assert_array_equal(earlier_neighbors(sites, count), expected)


@pytest.mark.parametrize(("scale", "shift"), [(0.1, 0), (1 / 3, -7.7), (977.7, 4.1e6), (1e-7, 0)])
@pytest.mark.parametrize("shape", [(16, 14), (15, 15)])
def test_grids_do_not_depend_on_units(shape, scale, shift):
    sites = grid(*shape)
    moved, order = scale * sites + shift, maxmin_order(sites)
    assert_array_equal(maxmin_order(moved), order)
    assert_array_equal(earlier_neighbors(moved[order], 9), earlier_neighbors(sites[order], 9))


def cliques(m, count, kernel=lambda d: np.exp(-3 * d)):
    sites = scattered(m)
    neighbors = earlier_neighbors(sites, count)
    first, second, position = clique_pairs(neighbors)
    cov = kernel(cdist(sites, sites))
    return neighbors, first, second, position, cov, cov[first, second]


def slope(function, step=1e-6):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.parametrize(("m", "count"), [(1, 3), (5, 0), (4, 9), (60, 7)])
def test_matches_dense_algebra(m, count):
    neighbors, first, second, position, cov, k = cliques(m, count)
    assert position.dtype == np.int32
    assert len(set(zip(first, second, strict=True))) == first.size
    assert_array_equal(np.unique(position[position >= 0]), np.arange(first.size))

    b, v = regress(k, position)
    rows, cols = np.tril_indices(count + 1)
    residual = np.eye(m)
    for i, padded in enumerate(neighbors):
        clique, near = np.append(padded, i), padded[padded >= 0]
        low, high = np.sort([clique[rows], clique[cols]], axis=0)
        assert_array_equal(position[i, low < 0], -1)
        assert_array_equal(first[position[i, low >= 0]], high[low >= 0])
        assert_array_equal(second[position[i, low >= 0]], low[low >= 0])
        weights = np.linalg.solve(cov[np.ix_(near, near)], cov[near, i])
        assert_allclose(b[i], np.pad(weights, (0, count - near.size)), atol=1e-12)
        assert_allclose(v[i], cov[i, i] - cov[i, near] @ weights, atol=1e-12)
        residual[i, near] = -weights
    expected = residual.T @ (residual / v[:, None])
    assert_allclose(precision(b, v, position, k.size), expected[first, second], atol=1e-10)


def test_all_neighbors_give_the_exact_precision():
    _, first, second, position, cov, k = cliques(25, 24)
    q = precision(*regress(k, position), position, k.size)
    assert_allclose(q, np.linalg.inv(cov)[first, second], atol=1e-10)


@pytest.mark.parametrize("count", [0, 1, 7])
def test_pullbacks_match_finite_differences(count):
    _, first, second, position, _, k = cliques(40, count)
    rng = np.random.default_rng(0)
    b, v = regress(k, position)
    db, dv, (dk, s) = (
        rng.normal(size=b.shape),
        v * rng.normal(size=40),
        rng.normal(size=(2, k.size)),
    )

    def regressed(h):
        b, v = regress(k + h * dk, position)
        return np.sum(db * b) + dv @ v

    assert_allclose(regress_pullback(k, position, b, v, db, dv) @ dk, slope(regressed), rtol=1e-6)

    def trace(h):
        q = precision(b + h * db, v + h * dv, position, k.size)
        return np.where(first == second, s, 2 * s) @ q

    b_bar, v_bar = precision_pullback(b, v, position, s)
    assert_allclose(np.sum(b_bar * db) + v_bar @ dv, slope(trace), rtol=1e-6)


@pytest.mark.parametrize("ls", [0.3, 3, 100, 1e5, 1e10])
def test_smooth_kernels_never_fail(ls):
    *_, position, _, k = cliques(300, 20, lambda d: 4 * np.exp(-((d / ls) ** 2)))
    b, v = regress(k, position)
    assert np.all((v >= 4 * FLOOR) & (v <= 4))
    assert np.isfinite(precision(b, v, position, k.size)).all()
    assert np.isfinite(regress_pullback(k, position, b, v, np.ones_like(b), 1 / v)).all()


def test_prediction_skips_a_repeated_neighbor():
    k, position = np.array([2.0, 1.0, 3.0]), np.array([[0, 0, 0, 1, 1, 2]])
    b, v = regress(k, position)
    assert_allclose(b, [[0.5, 0]])
    assert_allclose(v, [2.5])
    # b = k1 / k0 and v = k2 - k1^2 / k0
    assert_allclose(regress_pullback(k, position, b, v, np.ones((1, 2)), 0 * v), [-0.25, 0.5, 0])
    assert_allclose(regress_pullback(k, position, b, v, 0 * b, np.ones(1)), [0.25, -1, 1])


def test_floored_variance_depends_on_its_own_variance_only():
    k, position = np.full(3, 2.0), np.array([[0, 1, 2]])
    b, v = regress(k, position)
    assert_array_equal(v, 2 * FLOOR)
    assert_array_equal(regress_pullback(k, position, b, v, 0 * b, np.ones(1)), [0, 0, FLOOR])


def test_nan_covariance_is_not_hidden():
    for k in np.where(np.eye(3), np.nan, [2.0, 1.0, 2.0]):
        assert np.isnan(regress(k, np.array([[0, 1, 2]]))[1]).all()
