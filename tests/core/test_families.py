"""Each family's density against SciPy's, and its derivatives against Cauchy's formula."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pymc_laplace as pml
from pymc_laplace.core.families.poisson import PoissonFamily
from tests import naive
from tests.core.models import FAMILIES, evaluate, own_inputs

# name: the distribution of y, given the predictor, the trials and the dispersion
SCIPY = {
    "poisson": lambda f, n, phi: stats.poisson(np.exp(f)),
    "logit": lambda f, n, phi: stats.binom(n, special.expit(f)),
    "probit": lambda f, n, phi: stats.binom(n, stats.norm.cdf(f)),
    "cloglog": lambda f, n, phi: stats.binom(n, stats.gumbel_l.cdf(f)),
    "negative_binomial": lambda f, n, phi: stats.nbinom(phi, phi / (phi + np.exp(f))),
    "gamma": lambda f, n, phi: stats.gamma(phi, scale=np.exp(f) / phi),
    "beta": lambda f, n, phi: stats.beta(phi * special.expit(f), phi * special.expit(-f)),
    "normal": lambda f, n, phi: stats.norm(f, phi),
}
LINKS = ("logit", "probit", "cloglog")
DISPERSED = [name for name, (family, _) in FAMILIES.items() if family.roles]
families = pytest.mark.parametrize("name", FAMILIES)


def family_of(name, n, phi):
    return FAMILIES[name][0].given(sum(own_inputs(name, n, phi), ()))


def density(name, y, n, phi):
    y, n, phi = np.broadcast_arrays(*np.atleast_1d(1.0 * y, 1.0 * n, phi))
    return family_of(name, n, phi).density(y)


def log_density(name, y, f, n=1, phi=1.0):
    own = density(name, y, n, phi)
    return own.constant + own.derivatives(np.atleast_1d(f), 0)[0]


def sample(name, seed=0, phi=None):
    rng = np.random.default_rng(seed)
    f, n = np.linspace(-4, 2, 25), rng.integers(1, 30, 25) if name in LINKS else 1
    phi = (phi or FAMILIES[name][1]) * rng.uniform(0.9, 1.1, 25)
    return np.maximum(naive.simulate(name, f, n, phi, rng), 1e-9 * (name == "gamma")), f, n, phi


def scipy_log_density(name, y, f, n=1, phi=1.0):
    distribution = SCIPY[name](f, n, phi)
    return distribution.logpmf(y) if FAMILIES[name][0].whole else distribution.logpdf(y)


@families
@given(seed=st.integers(0, 1000), log_phi=st.floats(-3, 9))
def test_densities_match_scipy(name, seed, log_phi):
    y, f, n, phi = sample(name, seed, np.exp(log_phi))
    expected = scipy_log_density(name, y, f, n, phi)
    assert_allclose(log_density(name, y, f, n, phi), expected, rtol=1e-9, atol=1e-9)


@families
def test_derivatives_in_the_predictor(name):
    y, f, n, phi = sample(name)
    expected = naive.derivatives(lambda f: naive.log_density(name, y, f, n, phi), f, 5)
    for order in range(1, 6):
        found = density(name, y, n, phi).derivatives(f, order)
        assert_allclose(found[1:], expected[1 : order + 1], rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("phi", [0.3, 5.0, 1000.0])  # the last straddles the switch to Stirling
@pytest.mark.parametrize("name", DISPERSED)
def test_derivatives_in_the_dispersion(name, phi):
    y, f, n, phi = sample(name, phi=phi)

    def at(t):
        own = density(name, y, n, phi * np.exp(t))
        d = own.derivatives(f, 4)
        return np.array([d[0] + own.constant, *d[1:]])

    found = phi * np.array(density(name, y, n, phi).slopes(f, 4)[0])
    assert_allclose(found, naive.difference(at, 2e-3), rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("f", [-300.0, -36.0, -30.0, -12.0, 6.0, 12.0, 36.0, 300.0])
@families
def test_derivatives_far_in_the_tails(name, f):
    """Up to the second, which the search for the mode needs wherever it goes."""
    y, _, n, phi = sample(name)
    own, f = density(name, y, n, phi), np.full(len(y), f)
    found = np.array(own.derivatives(f, 5))
    assert np.isfinite(found).all()
    orders = 2 if abs(f[0]) > 12 else 5
    expected = naive.difference(lambda t: np.array(own.derivatives(f + t, orders - 1)), 2e-3)
    assert_allclose(found[1 : orders + 1], expected, rtol=1e-6, atol=1e-6)
    if FAMILIES[name][0].log_concave:
        assert (found[2] < 1e-12).all()


@pytest.mark.parametrize(
    ("name", "y", "f", "expected"),
    [
        ("logit", 1, -800.0, -800.0),
        ("logit", 0, 800.0, -800.0),
        ("probit", 1, -60.0, stats.norm.logcdf(-60)),
        ("probit", 0, 60.0, stats.norm.logsf(60)),
        ("cloglog", 1, -800.0, -800.0),
        ("cloglog", 1, 800.0, 0.0),
        ("cloglog", 0, 20.0, -np.exp(20)),
        ("poisson", 0, -800.0, 0.0),
        ("poisson", 3, -800.0, -2400 - np.log(6)),
        ("negative_binomial", 3, 800.0, -800.0),
        ("beta", 0.5, -800.0, -800 + np.log(2)),
    ],
)
def test_densities_where_the_mean_underflows_or_overflows(name, y, f, expected):
    assert log_density(name, y, f) == pytest.approx(expected, rel=1e-12, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "f", "n", "phi"),
    [
        ("poisson", np.log(1e7), 1, 1.0),
        ("negative_binomial", np.log(1e7), 1, 5.0),
        ("negative_binomial", np.log(1e7), 1, 1e6),
        *((link, -0.5, 30_000_000, 1.0) for link in LINKS),
    ],
)
def test_counts_of_ten_million(name, f, n, phi):
    y = SCIPY[name](f, n, phi).ppf([0.01, 0.5, 0.9])
    assert_allclose(
        log_density(name, y, f, n, phi), np.log(SCIPY[name](f, n, phi).pmf(y)), atol=2e-7
    )


@pytest.mark.parametrize("alpha", [1e8, 1e12, 1e15])
def test_the_negative_binomial_tends_to_the_poisson(alpha):
    y, f, n, _ = sample("poisson")
    excess = ((y - np.exp(f)) ** 2 - y) / 2  # the first term of the series in 1 / alpha
    expected = stats.poisson(np.exp(f)).logpmf(y) + excess / alpha
    assert_allclose(log_density("negative_binomial", y, f, n, alpha), expected, atol=1e-11)
    slope = density("negative_binomial", y, n, alpha).slopes(f, 0)[0][0]
    assert_allclose(alpha * slope, -excess / alpha, atol=1e-12)


def test_the_gamma_tends_to_the_normal():
    alpha = 1e14
    y = 1 + np.array([-2, 0, 1]) / np.sqrt(alpha)
    expected = stats.norm(1, alpha**-0.5).logpdf(y)
    assert_allclose(log_density("gamma", y, 0.0, 1, alpha), expected, atol=2e-6)


def test_fractional_counts_take_the_gamma_function():
    y, f = np.array([0.0, 0.25, 7.5]), np.array([0.3, -1.0, 2.0])
    own = PoissonFamily(fractional=True).density(y)
    assert_allclose(own.constant + own.derivatives(f, 0)[0], naive.log_density("poisson", y, f))


@families
def test_moments_and_links(name):
    _, f, n, phi = sample(name)
    family = family_of(name, n, phi)
    expected, own = SCIPY[name](f, n, phi), family.distribution(f)
    assert_allclose([family.mean(f), own.mean()], [expected.mean()] * 2)
    assert_allclose([family.variance(f), own.var()], [expected.var()] * 2)
    assert_allclose(family.link(family.inverse_link(f)), f, atol=1e-10)


@pytest.mark.parametrize("sd", [0.0, 0.4, 2.0])
@families
def test_the_mean_response_of_a_normal_predictor(name, sd):
    family = FAMILIES[name][0]

    def moment(k):
        return integrate.quad(
            lambda z: family.inverse_link(0.4 + sd * z) ** k * np.exp(-z * z / 2), -14, 14
        )[0] / np.sqrt(2 * np.pi)

    found = family.expectation(np.array(0.4), np.array(sd**2))
    assert_allclose(found, [moment(1), moment(2) - moment(1) ** 2], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("method", [None, pml.Laplace2(), pml.ELA(50), pml.Quadrature()], ids=str)
@pytest.mark.parametrize("name", ["poisson", "negative_binomial", *LINKS])
def test_huge_counts_beside_a_group_of_zeros(name, method):
    y, group = [0, 0, 0, 1e7, 1.001e7, 3, 5], [0, 0, 0, 1, 1, 2, 2]
    n = [4, 4, 4, 3e7, 3e7, 9, 9] if name in LINKS else 1

    def at(t):
        effects = [pml.Grouped(group, 2.0 + t)]
        return evaluate(name, y, 0.5 - t, effects, method, n, phi=3.0)

    bar = at(0.0).gradient
    expected = naive.difference(lambda t: at(t).value, 0.02)
    assert bar.effects[0][0].item() - bar.eta == pytest.approx(expected, rel=2e-6, abs=2e-6)
