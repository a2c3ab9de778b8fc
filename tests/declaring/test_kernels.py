"""A field's covariance is PyMC's own matrix, for every kernel, with the right gradient."""

import inspect

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.gp import cov
from pytensor.compile.mode import Mode

import pymc_laplace as pml
from pymc_laplace.estimating.problem import Objective, Problem
from pymc_laplace.model.graph import ModelGraph
from tests import naive
from tests.robustness.survey import assert_same_prediction

rng = np.random.default_rng(0)
SITES = np.column_stack([rng.uniform(0, 4, (12, 2)), np.arange(12) % 3])
SITE = np.r_[np.arange(12), 3, 3, 7]
Y = rng.poisson(3, len(SITE))
AT = {"a": 1.3, "b": 0.6}
UNCOMPILED = Mode(linker="py", optimizer=None)


class Cauchy(cov.Stationary):
    """A user's own kernel."""

    def full_from_distance(self, dist, squared=False):
        return 1 / (1 + (dist if squared else dist**2))


def plane(kind, ls, **options):
    return kind(3, ls=ls, active_dims=[0, 1], **options)


STATIONARY = {
    "ExpQuad": lambda a, b: cov.ExpQuad(3, a),
    "Matern12": lambda a, b: cov.Matern12(3, a),
    "Matern32": lambda a, b: cov.Matern32(3, ls_inv=a),
    "Matern52": lambda a, b: plane(cov.Matern52, [a, b]),
    "Exponential": lambda a, b: cov.Exponential(3, pt.stack([a, b, a * b])),
    "RatQuad": lambda a, b: cov.RatQuad(3, alpha=b, ls=a),
    "Cosine": lambda a, b: cov.Cosine(3, 4 * a, active_dims=[1]) + cov.WhiteNoise(b),
    "Periodic": lambda a, b: cov.Periodic(3, period=4 * a, ls=b),
    "WrappedPeriodic": lambda a, b: cov.WrappedPeriodic(cov.Matern52(3, b), period=4 * a),
    "Constant": lambda a, b: cov.Constant(b) + cov.Matern12(3, a),
    "Spherical": lambda a, b: pml.Spherical(3, 2 * a),
    "Matern": lambda a, b: plane(pml.Matern, [a, b], nu=0.8),
    "Add": lambda a, b: b**2 * cov.Matern32(3, a) + 0.5 * plane(cov.ExpQuad, 3 * b) + 0.2,
    "Prod": lambda a, b: plane(cov.Matern12, a) * cov.ExpQuad(3, b, active_dims=[2]),
    "Exponentiated": lambda a, b: cov.Matern12(3, a) ** b,
    "Kron": lambda a, b: cov.Kron([cov.Matern32(2, a), cov.Matern12(1, b)]),
    "Cauchy": lambda a, b: b * Cauchy(3, a),
}
OTHERS = {
    "Linear": lambda a, b: b * cov.Linear(3, c=a),
    "Polynomial": lambda a, b: 0.01 * cov.Polynomial(3, c=a, d=2, offset=b),
    "WarpedInput": lambda a, b: cov.WarpedInput(
        3, cov.Matern32(3, a), lambda x, c: pt.tanh(c * x), args=b
    ),
    "Gibbs": lambda a, b: cov.Gibbs(3, lambda x, c, d: c + d * x, (a, b), active_dims=[0]),
    "ScaledCov": lambda a, b: cov.ScaledCov(
        3, cov.Matern52(3, a), lambda x, c: pt.exp(-c * x[:, 0] / 4), args=b
    ),
    "Coregion": lambda a, b: (
        cov.Coregion(
            3, W=a * np.array([[1.0], [0.5], [-0.3]]), kappa=b * np.ones(3), active_dims=[2]
        )
        * plane(cov.Matern32, a)
    ),
    "Circular": lambda a, b: cov.Circular(3, period=4.0, tau=4 + a, active_dims=[0]),
}
KERNELS = STATIONARY | OTHERS


def model(kernel, approx=None, coords=SITES):
    with pm.Model() as model:
        a, b = pm.HalfFlat("a"), pm.HalfFlat("b")
        field = pml.Field(coords[SITE], kernel(a, b), sigma=b, nugget=0.2, approx=approx)
        pml.GLMM("y", pml.Poisson(), 1.0, {"field": field}, "laplace", observed=Y)
    return model


def matrix(kernel, *points, **options):
    return kernel(*points, **options).eval(mode=UNCOMPILED)


def expected(kernel):
    K = AT["b"] ** 2 * matrix(kernel(*map(np.float64, AT.values())), SITES) + 0.04 * np.eye(12)
    return naive.Model("poisson", Y, 1.0, K[np.ix_(SITE, SITE)]).laplace()


def assert_value_and_gradient(declared, value):
    problem = Problem(ModelGraph(declared))
    function, z = Objective(problem), problem.graph.to_z(AT)
    found, gradient = function(z)
    assert found == pytest.approx(value, abs=1e-5)  # PyMC adds 1e-12 under the root of a distance
    differences = [function.value(z + h) - function.value(z - h) for h in 1e-4 * np.eye(2)]
    assert_allclose(gradient, np.divide(differences, 2e-4), atol=1e-6)


def test_no_kernel_of_pymc_is_left_out():
    abstract = {"Covariance", "BaseCovariance", "Combination", "Stationary"}
    names = {n for n, c in vars(cov).items() if inspect.isclass(c) and c.__module__ == cov.__name__}
    assert names - abstract - {"WhiteNoise"} <= set(KERNELS)


@pytest.mark.parametrize("name", KERNELS)
def test_against_the_matrix_of_pymc(name):
    value = expected(KERNELS[name])
    assert_value_and_gradient(model(KERNELS[name]), value)
    if name in STATIONARY:
        assert_value_and_gradient(model(KERNELS[name], pml.Vecchia(11)), value)
    elif name != "Circular":
        with pytest.raises(ValueError, match=f"stationary kernels.*{name}"):
            model(KERNELS[name], pml.Vecchia(11))


@pytest.mark.parametrize("name", ["Matern32", "Cauchy", "Periodic"])
def test_far_from_the_origin_no_digits_are_lost(name):
    near, far = (pml.loglik(model(KERNELS[name], coords=SITES + c), AT) for c in (0, 6.2e6))
    assert far == pytest.approx(near, abs=1e-7)


@pytest.mark.parametrize("nu", [0.3, 0.5, 1, 1.5, 2.5, 4.2, 9])
def test_matern_is_the_bessel_formula(nu):
    K, kernel = naive.matern(naive.distances(SITES, 1.3), nu), pml.Matern(3, 1.3, nu)
    assert_allclose(matrix(kernel, SITES[:5], SITES[5:]), K[:5, 5:], atol=1e-9)
    assert_allclose(matrix(kernel, SITES), K, atol=2e-6)
    assert_allclose(matrix(kernel, SITES, diag=True), 1)
    by_row = (0.36 * K + 0.04 * np.eye(12))[np.ix_(SITE, SITE)]
    found = pml.loglik(model(lambda a, b: pml.Matern(3, a, nu)), AT)
    assert found == pytest.approx(naive.Model("poisson", Y, 1.0, by_row).laplace(), abs=1e-9)


def test_spherical_is_its_polynomial_and_zero_beyond_its_range():
    K = naive.spherical(naive.distances(SITES, 2.5))
    assert 0.2 < (K == 0).mean() < 0.8
    assert_allclose(matrix(pml.Spherical(3, 2.5), SITES), K, atol=2e-6)


@pytest.mark.parametrize("unit", [1, 1e4])
def test_a_kernel_that_only_pymc_knows_is_fitted_in_any_unit(unit):
    rng = np.random.default_rng(2)
    xy = rng.uniform(0, 10, (40, 2))
    K = 1 / (1 + naive.distances(xy, 2) ** 2)
    y = rng.poisson(np.exp(2 + rng.multivariate_normal(np.zeros(40), 0.5 * K)))

    def fit(coords, kernel):
        with pm.Model():
            field = pml.Field(coords, kernel(pm.HalfFlat("ls")), pm.HalfFlat("sigma"))
            pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), {"field": field}, "laplace", observed=y)
            return pml.fit()

    own = fit(unit * xy, lambda ls: Cauchy(2, ls))
    known = fit(xy, lambda ls: cov.RatQuad(2, alpha=1.0, ls=ls / np.sqrt(2)))
    assert own.loglik == pytest.approx(known.loglik, abs=1e-6)
    assert_allclose(own.summary().loc["ls"] / unit, known.summary().loc["ls"], rtol=1e-3)
    new = np.array([[3.0, 3], xy[0]])
    found, wanted = own.predict({"field": unit * new}), known.predict({"field": new})
    assert_same_prediction(found, wanted)
