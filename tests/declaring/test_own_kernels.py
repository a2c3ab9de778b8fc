"""Users' own kernels: nothing is taken from their class, and every input is live."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.gp import cov
from pytensor.compile.mode import Mode
from scipy.stats import multivariate_normal

import pymc_laplace as pml

rng = np.random.default_rng(0)
LONLAT = rng.uniform([20, 55], [23, 58], (30, 2))
OLD, NEW = LONLAT[:24], LONLAT[24:]
Y, NOISE = np.sin(3 * OLD[:, 0]) + np.cos(2 * OLD[:, 1]) + rng.normal(0, 0.2, 24), 0.2


class GreatCircle(cov.Matern12):
    """It takes degrees, and its `ls` is in kilometres."""

    def square_dist(self, X, Xs):
        A, B = (np.pi / 180 * P for P in (X, X if Xs is None else Xs))
        lon, lat = (pt.sin((A[:, None, k] - B[None, :, k]) / 2) ** 2 for k in (0, 1))
        haversine = lat + pt.cos(A[:, None, 1]) * pt.cos(B[None, :, 1]) * lon
        return haversine * (2 * 6371 / self.ls) ** 2


class Tall(cov.Stationary):
    """Its inherited `diag` is one, and its variance is not."""

    def full(self, X, Xs=None):
        return 3 * pt.exp(-self.euclidean_dist(X, Xs))


class Noisy(cov.Matern32):
    def full(self, X, Xs=None):
        return super().full(X, Xs) + (0.3 * pt.eye(X.shape[0]) if Xs is None else 0)


class Sheet(cov.Covariance):
    """It has no `diag`."""

    def full(self, X, Xs=None):
        Xs = X if Xs is None else Xs
        return pt.minimum(X[:, None], Xs[None]).prod(axis=-1) / 1000


class Barrier(cov.Matern32):
    """It is stationary on each side of a line."""

    def full(self, X, Xs=None):
        east = X[:, 0] > 22, (X if Xs is None else Xs)[:, 0] > 22
        return super().full(X, Xs) * pt.eq(east[0][:, None], east[1])


KERNELS = {
    "great circle": lambda s: GreatCircle(2, 100 * s),
    "tall": lambda s: Tall(2, s),
    "noisy": lambda s: Noisy(2, s),
    "sheet": lambda s: s * Sheet(2),
    "barrier": lambda s: Barrier(2, s),
    "warped barrier": lambda s: cov.WarpedInput(2, Barrier(2, s), lambda x: x + 0.5),
    "periodic of tall": lambda s: Tall(2, s) * cov.Periodic(2, 9.0, 1.0),
}


def declare(kernel, approx=None, coords=OLD, y=Y):
    with pm.Model() as model:
        field = pml.Field(coords, kernel(), approx=approx)
        pml.GLMM("y", pml.Normal(NOISE), 0.0, {"f": field}, observed=y)
    return model


def matrix(kernel, points):
    return kernel(pt.constant(points)).eval(mode=Mode("py", None))


def density(K):
    return multivariate_normal(cov=K[:24, :24] + NOISE**2 * np.eye(24)).logpdf(Y)


@pytest.mark.parametrize("name", KERNELS)
def test_likelihood_and_kriging_follow_from_full_alone(name):
    model = declare(lambda: KERNELS[name](pm.HalfFlat("s")))
    fit = pml.fit(model)
    K = matrix(KERNELS[name](np.float64(fit.params["s"])), LONLAT)
    assert fit.loglik == pytest.approx(density(K), abs=1e-3)  # PyMC's own digits, at 55 degrees
    weights = np.linalg.solve(K[:24, :24] + NOISE**2 * np.eye(24), K[:24, 24:])
    found = fit.predict({"f": NEW}, plug_in=True)
    assert_allclose(found["mean"], Y @ weights, atol=1e-4)
    assert_allclose(found["sd"] ** 2, np.diag(K[24:, 24:] - K[24:, :24] @ weights), atol=1e-4)


@pytest.mark.parametrize("name", KERNELS)
def test_vecchia_takes_those_that_are_stationary(name):
    def kernel():
        return KERNELS[name](pm.HalfFlat("s"))

    if name in ("tall", "noisy", "periodic of tall"):
        found, exact = (pml.loglik(declare(kernel, a), {"s": 1.2}) for a in (pml.Vecchia(23), None))
        assert found == pytest.approx(exact, abs=1e-4)
    else:
        with pytest.raises(ValueError, match="stationary"):
            declare(kernel, pml.Vecchia())


def test_a_range_in_another_unit_than_the_coordinates_is_found():
    metres = pml.fit(declare(lambda: GreatCircle(2, pm.HalfFlat("ls")), coords=OLD))
    grid = np.geomspace(20, 2000, 25)
    assert metres.loglik >= max(density(matrix(GreatCircle(2, ls), OLD)) for ls in grid) - 1e-6


def test_a_kernel_that_standardises_its_points_is_fitted_but_not_extended():
    def kernel(ls):
        return cov.WarpedInput(2, cov.Matern32(2, ls), lambda x: x / x.std(axis=0))

    fit = pml.fit(declare(lambda: kernel(pm.HalfFlat("ls"))))
    assert fit.loglik == pytest.approx(density(matrix(kernel(fit.params["ls"]), OLD)), abs=1e-3)
    with pytest.raises(ValueError, match="depends on the other points"):
        fit.predict({"f": NEW})


def test_a_kernel_without_full_is_named():
    with pytest.raises(TypeError, match="Stationary needs a method `full"):
        pml.Field(OLD, cov.Stationary(2, 1.0))


WITH_WHOLE_NUMBERS = {
    "period": lambda k: cov.Periodic(2, period=k, ls=1.0),
    "range": lambda k: Tall(2, k),
    "native range": lambda k: cov.Matern32(2, k),
    "degree": lambda k: 1e-2 * cov.Polynomial(2, c=[21.0, 56.0], d=k, offset=1.0),
    "index": lambda k: cov.Periodic(2, period=pt.constant([9.0, 1, 4, 6])[k], ls=1.0),
    "slice": lambda k: cov.WarpedInput(
        2, cov.Matern32(2, 1.0), lambda x: x[:, : k - 1][:, [0, -1]]
    ),
    "flag": lambda k: cov.WarpedInput(2, cov.Matern32(2, 1.0), lambda x: pt.where(k > 2, x, x / 3)),
}


@pytest.mark.parametrize("name", WITH_WHOLE_NUMBERS)
def test_whole_numbers_are_live(name):
    kernel = WITH_WHOLE_NUMBERS[name]
    swapped = declare(lambda: kernel(pm.Data("k", np.int64(2))))
    for k in (2, 3):
        pm.set_data({"k": np.int64(k)}, swapped)
        expected = density(matrix(kernel(pt.constant(k, dtype="int64")), OLD))
        assert pml.loglik(swapped, {}) == pytest.approx(expected, abs=1e-3)


def test_a_discrete_variable_is_live_for_a_sampler():
    def kernel(k, ls):
        return cov.Periodic(2, period=k, ls=ls)

    model = declare(lambda: kernel(pm.DiscreteUniform("k", 2, 9), pm.Flat("ls")))
    logp = model.compile_logp([model["y"]], mode="FAST_COMPILE")
    slope = model.compile_dlogp([model["ls"]], mode="FAST_COMPILE")
    for k in (3, 7):
        values = [density(matrix(kernel(k, np.float64(1 + h)), OLD)) for h in (-1e-4, 0, 1e-4)]
        point = {"k": np.array(k), "ls": np.array(1.0)}
        assert logp(point) == pytest.approx(values[1], abs=1e-6)
        assert slope(point)[0] == pytest.approx((values[2] - values[0]) / 2e-4, rel=1e-5)
