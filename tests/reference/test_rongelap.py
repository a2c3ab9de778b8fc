"""Bonat and Ribeiro (2016), Tables 2 and 3; Han and Lee, Table 4."""

import numpy as np
import pytest

import pymc_laplace as pml
from paper_models import rongelap, rongelap_rates
from tests.reference.agreement import agrees

NEGATIVE_BINOMIAL = pytest.mark.parametrize(
    ("nu", "beta", "sill", "phi", "alpha", "loglik"),
    [
        (0.5, 1.9822, 0.0260, 663.8, 7.243, -1310.080),
        (1.5, 1.9745, 0.0271, 269.4, 7.231, -1309.714),
        (2.5, 1.9739, 0.0269, 198.8, 7.213, -1309.658),
        ("spherical", 1.9746, 0.0265, 1265, 7.264, -1309.834),
    ],
)


@pytest.fixture(scope="module")
def data(dataset):
    return dataset("rongelap")


@pytest.mark.parametrize(
    ("nu", "beta", "sill", "phi", "loglik"),
    [
        (0.5, 1.8306, 0.2964, 103.27, -1317.989),
        # For these two the paper prints -1337.25, which is the plateau at a range of zero.
        (1.5, 1.8515, 0.2726, 27.67, -1323.542),
        (2.5, 1.8603, 0.2614, 17.69, -1325.625),
        ("spherical", 1.8402, 0.3272, 212.41, -1318.021),
    ],
)
def test_poisson(data, nu, beta, sill, phi, loglik):
    agrees(pml.fit(rongelap(data, nu)), loglik, beta=beta, sill=sill, phi=phi)


@pytest.mark.parametrize(
    ("nu", "beta", "sill", "phi", "nugget", "loglik"),
    [
        (0.5, 1.8215, 0.2649, 151.86, 0.0353, -1317.195),
        (1.5, 1.8226, 0.2402, 75.48, 0.0688, -1315.752),
        (2.5, 1.8251, 0.2391, 53.58, 0.0711, -1315.079),
        ("spherical", 1.8395, 0.2422, 252.12, 0.0377, -1315.913),
    ],
)
def test_poisson_with_nugget(data, nu, beta, sill, phi, nugget, loglik):
    fit = pml.fit(rongelap(data, nu, nugget=True))
    agrees(fit, loglik, beta=beta, sill=sill, phi=phi, nugget=nugget)


def test_the_printed_value_is_a_plateau(data):
    model = rongelap(data, 2.5)
    for phi in (0.01, 1.0):
        value = pml.loglik(model, {"beta": 1.94, "sigma": np.sqrt(0.223), "phi": phi})
        assert value == pytest.approx(-1337.25, abs=0.02)


@NEGATIVE_BINOMIAL
def test_negative_binomial(data, nu, beta, sill, phi, alpha, loglik):
    fit = pml.fit(rongelap(data, nu, negative_binomial=True))
    agrees(fit, loglik, beta=beta, sill=sill, phi=phi, alpha=alpha)


@NEGATIVE_BINOMIAL
def test_negative_binomial_needs_no_nugget(data, nu, beta, sill, phi, alpha, loglik):
    with pytest.warns(pml.LaplaceWarning, match="boundary.*tau"):
        fit = pml.fit(rongelap(data, nu, nugget=True, negative_binomial=True))
    agrees(fit, loglik, beta=beta, sill=sill, phi=phi, alpha=alpha)
    assert fit.params["nugget"] < 1e-5


@pytest.mark.parametrize("method", ["laplace", "laplace2"])
def test_rates_by_reml(data, method):
    """The paper's ELA row is near. Its first-order row (1.966, -3.051, -2.708) is not."""
    fit = pml.fit(rongelap_rates(data), method, reml=True)
    agrees(fit, -372.616, beta=1.980, log_sill=-3.425, log_decay=-2.560)
    np.testing.assert_allclose([fit.se["log_sill"], fit.se["log_decay"]], [0.98, 1.64], rtol=0.01)
    for name, printed in {"beta": 1.983, "log_sill": -3.325, "log_decay": -2.489}.items():
        assert abs(fit.params[name] - printed) < 0.11 * fit.se[name]
