"""Draws follow the model: each family's distribution, and each effect's covariance."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_laplace as pml
from tests import naive
from tests.declaring.test_declaration import EFFECTS, ETA, FAMILIES, ROWS, XY, A, same

W = np.eye(4, k=1) + np.eye(4, k=-1)
W[2, 3] = W[3, 2] = 0  # an island
MORE = {
    "CAR": ([pml.CAR(A, W, 0.8, 0.7)], 0.64 * naive.car(W, 0.7)[A][:, A]),
    "BYM2": ([pml.BYM2(A, W, 0.8, 0.6)], 0.64 * naive.bym2(W, 0.6)[A][:, A]),
    "Vecchia": (
        [pml.Field(XY, pm.gp.cov.Matern32(2, 0.5), 0.7, 0.3, pml.Vecchia(7))],
        0.49 * naive.matern(naive.distances(XY, 0.5), 1.5) + 0.09 * same(XY[:, 0]),
    ),
}


def draw(*args, seed=0, **options):
    """Without a compiler, which the tests of sampling cover."""
    return pm.draw(pml.GLMM.dist(*args, **options), random_seed=seed, mode="FAST_COMPILE")


@pytest.mark.parametrize(("family", "plain"), FAMILIES.values(), ids=FAMILIES)
def test_responses(family, plain):
    y = draw(family, ETA, {}, size=100)
    discrete = not hasattr(plain, "logpdf")
    assert (y.shape, y.dtype) == ((100, ROWS), "int64" if discrete else "float64")
    share = np.random.default_rng(1).random(y.shape)
    uniform = plain.cdf(y) - (share * plain.pmf(y) if discrete else 0)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 0.001


@pytest.mark.parametrize(("effects", "K"), (EFFECTS | MORE).values(), ids=EFFECTS | MORE)
def test_effects(effects, K):
    """Nothing is drawn outside the range of K, and within it the draws are standard normal."""
    named, size = dict(zip("abcd", effects, strict=False)), 250
    g = draw(pml.Normal(1e-9), ETA, named, size=size) - ETA
    values, vectors = np.linalg.eigh(K)
    kept = values > 1e-10
    assert_allclose(g @ vectors[:, ~kept], 0, atol=1e-6)
    z, k = g @ vectors[:, kept] / np.sqrt(values[kept]), kept.sum()
    S = z.T @ z / size
    ratio = size * (np.trace(S) - np.linalg.slogdet(S)[1] - k)
    assert stats.chi2.sf(ratio, k * (k + 1) / 2) > 0.001


def test_seeds_shapes_and_weights():
    args = pml.Poisson(), 2.0, {"a": pml.Grouped(A, 0.5)}
    first = draw(*args, shape=(2, 3, ROWS))
    assert first.shape == (2, 3, ROWS)
    assert_array_equal(first, draw(*args, weights=3, size=(2, 3)))
    assert (first != draw(*args, size=(2, 3), seed=1)).mean() > 0.7
    assert draw(pml.Poisson(), 0.0, {}, shape=7).shape == (7,)
