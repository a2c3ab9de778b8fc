"""The core's kernels against PyMC's and against closed forms."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.core.designs import Design
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.kernels import profiles
from pymc_laplace.core.linalg import mirror
from pymc_laplace.tensors.interpreter import Interpreter
from tests import naive
from tests.core.models import KERNELS, POINTS, THETA, build, evaluate

gp = pm.gp.cov
COVARIANCES = {name: kernel(THETA) for name, (kernel, _) in KERNELS.items()} | {
    "cosine": gp.Cosine(2, np.float64(3), active_dims=[1]),  # PyMC 5 takes 3.0 as float32
    "inverse-range": gp.Matern32(2, ls_inv=2.0),
    "constant": gp.Constant(0.3) + 2 * gp.ExpQuad(2, 0.5),
    "kronecker": gp.Kron([gp.Matern12(1, 0.5), gp.ExpQuad(1, 2.0)]),
    "polynomial": gp.Polynomial(2, np.array([0.5, 1.0]), 2, 1.0),
    "smooth-bessel": pml.Matern(2, 0.7, 3.3),
}
Y = np.arange(len(POINTS)) % 4


@pytest.mark.parametrize("name", COVARIANCES)
def test_covariances_match_pymc(name):
    """PyMC adds 1e-12 under the root, which moves a rough kernel's diagonal by about 1e-6."""
    cov, new = COVARIANCES[name], POINTS[:5] + 0.1
    marginal, params = build("poisson", Y, 0, [pml.Field(POINTS, cov, 1.5, nugget=0.5)])
    (field,), (own,) = marginal.layout.priors, params.effects
    K, cross, diagonal = Interpreter([], [cov(POINTS), cov(new, POINTS), cov(new).diagonal()])()
    assert_allclose(mirror(field.covariance(own).K), 2.25 * K + 0.25 * np.eye(len(K)), atol=1e-5)
    found = field.cross(own, Design.at(new))
    assert_allclose(found[0], 2.25 * cross, atol=1e-9)
    assert_allclose(found[1], 2.25 * diagonal + 0.25, atol=1e-5)


@given(nu=st.sampled_from([0.5, 1.0, 1.5, 2.0, 2.5]) | st.floats(0.1, 8))
def test_matern_at_any_smoothness(nu):
    r = np.array([0.0, 1e-9, 1e-4, 0.1, 1.0, 5.0, 60.0, 1e4])
    k, slope = profiles.matern(r.copy(), nu)
    assert_allclose(k, naive.matern(r, nu), rtol=1e-10, atol=1e-200)
    assert_allclose(slope(), naive.difference(lambda t: naive.matern(r / np.exp(t), nu)), atol=1e-9)


@pytest.mark.parametrize("nu", [30.0, 150.0, 1000.0])
def test_matern_tends_to_the_squared_exponential(nu):
    """Here the Bessel function overflows. The series in 1 / nu has this first term."""
    r = np.array([0.0, 1e-12, 1e-3, 0.1, 0.5, 1.0, 2.0, 3.0, 5.0, 1e3])
    k, slope = profiles.matern(r.copy(), nu)

    def limit(r):
        return np.exp(-(r**2) / 2) * (1 + (r**4 / 8 - r**2 / 2) / nu)

    assert_allclose(k, limit(r), atol=1 / nu**2)
    assert_allclose(slope(), naive.difference(lambda t: limit(r / np.exp(t))), atol=2 / nu**2)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("exponential", 0),
        ("squared_exponential", 0),
        ("spherical", 0),
        ("cosine", 0),
        ("rational_quadratic", 0.7),
    ],
)
def test_slopes_in_the_log_range(name, shape):
    profile, r = getattr(profiles, name), np.array([0.0, 0.01, 0.5, 0.9, 1.1, 3.0])
    expected = naive.difference(lambda t: profile(r / np.exp(t), shape)[0], 2e-4)
    assert_allclose(profile(r.copy(), shape)[1](), expected, atol=1e-9)


@pytest.mark.parametrize("approx", [None, pml.Vecchia(4)])
def test_large_coordinates_lose_no_digits(approx):
    def value(coords, ls):
        field = pml.Field(coords, gp.Matern32(2, ls), approx=approx)
        return evaluate("poisson", Y, 0.2, [field]).value

    assert value(1e3 * POINTS + [5e5, 6.2e6], 600.0) == pytest.approx(value(POINTS, 0.6), abs=1e-9)


@pytest.mark.parametrize("ls", [1e-9, 1e12])
@pytest.mark.parametrize("kernel", [gp.Matern12, gp.Matern52, gp.ExpQuad, pml.Spherical])
def test_extreme_ranges_give_independent_or_equal_values(kernel, ls):
    labels = np.arange(len(Y)) * (ls < 1)
    field = evaluate("poisson", Y, 0.2, [pml.Field(POINTS, kernel(2, ls), 0.8)])
    groups = evaluate("poisson", Y, 0.2, [pml.Grouped(labels, 0.8)])
    assert field.value == pytest.approx(groups.value, abs=1e-8)
    assert field.gradient.effects[0][0] == pytest.approx(groups.gradient.effects[0][0].item())


@pytest.mark.parametrize("ls", [0.0, -1.0, np.nan])
def test_a_range_that_is_not_positive_has_no_likelihood(ls):
    marginal, params = build("poisson", Y, 0, [pml.Field(POINTS, gp.Matern32(2, 1.0))])
    params = type(params)(params.eta, params.family, ((*params.effects[0][:2], np.array(ls)),))
    with pytest.raises(NumericalError, match=r"not (positive|finite)"):
        marginal.evaluate(params)
