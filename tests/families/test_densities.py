"""The densities against SciPy's and exact sums, their derivatives, and their distributions."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from pymc_laplace.core.families.beta import BetaFamily
from pymc_laplace.core.families.beta_binomial import BetaBinomialFamily
from pymc_laplace.core.families.binomial import BinomialFamily
from pymc_laplace.core.families.gamma import GammaFamily
from pymc_laplace.core.families.generalized_poisson import GeneralizedPoissonFamily
from pymc_laplace.core.families.hurdle import PositiveFamily, TruncatedFamily
from pymc_laplace.core.families.log_normal import LogNormalFamily
from pymc_laplace.core.families.negative_binomial import NegativeBinomialFamily
from pymc_laplace.core.families.negative_binomial1 import NegativeBinomial1Family
from pymc_laplace.core.families.normal import NormalFamily
from pymc_laplace.core.families.ordered_beta import OrderedBetaFamily
from pymc_laplace.core.families.ordered_logistic import OrderedLogisticFamily
from pymc_laplace.core.families.poisson import PoissonFamily
from pymc_laplace.core.families.student_t import StudentTFamily
from pymc_laplace.core.families.tweedie import TweedieFamily
from pymc_laplace.core.families.zero_inflated import ZeroInflatedFamily
from tests import naive
from tests.families.models import GenPois, of, ordered_beta, ranked, tweedie_logpdf, with_zeros

F, N = np.linspace(-2.5, 3, 23), np.arange(23.0) * 4 + 2


def shapes(f, nu):
    return nu * special.expit(f), nu * special.expit(-f)


# name: (the family, its parameters, SciPy's distribution)
PLAIN = {
    "poisson": (PoissonFamily(), (), lambda f: stats.poisson(np.exp(f))),
    "probit": (BinomialFamily("probit", N), (), lambda f: stats.binom(N, special.ndtr(f))),
    "nb": (NegativeBinomialFamily(), (2.0,), lambda f, a: stats.nbinom(a, a / (a + np.exp(f)))),
    "nb1": (
        NegativeBinomial1Family(),
        (0.3,),
        lambda f, phi: stats.nbinom(np.exp(f) / phi, 1 / (1 + phi)),
    ),
    "betabinomial": (
        BetaBinomialFamily("logit", N),
        (40.0,),
        lambda f, nu: stats.betabinom(N.astype(int), *shapes(f, nu)),
    ),
    "betabinomial-probit": (
        BetaBinomialFamily("probit", N),
        (40.0,),
        lambda f, nu: stats.betabinom(N.astype(int), nu * special.ndtr(f), nu * special.ndtr(-f)),
    ),
    "genpois": (GeneralizedPoissonFamily(), (2.0,), GenPois),
    "gamma": (GammaFamily(), (2.0,), lambda f, a: stats.gamma(a, scale=np.exp(f) / a)),
    "beta": (BetaFamily(), (30.0,), lambda f, nu: stats.beta(*shapes(f, nu))),
    "lognormal": (LogNormalFamily(), (0.6,), lambda f, s: stats.lognorm(s, scale=np.exp(f))),
    "t": (StudentTFamily(), (5.0, 0.7), lambda f, nu, s: stats.t(nu, f, s)),
}


def _zeros(name, hurdle):
    inner, params, frozen = PLAIN[name]
    if hurdle:
        inner = (TruncatedFamily if inner.whole else PositiveFamily)(inner)
    return (
        ZeroInflatedFamily(inner),
        (*params, 0.8),
        lambda f, *p: with_zeros(frozen(f, *p[:-1]), p[-1], hurdle).logp,
    )


FAMILIES = {
    **{
        name: (*PLAIN[name][:2], lambda *x, name=name: of(PLAIN[name][2](*x)).logp)
        for name in ("nb1", "betabinomial", "betabinomial-probit", "genpois", "lognormal", "t")
    },
    **{f"zi-{name}": _zeros(name, False) for name in PLAIN if PLAIN[name][0].whole},
    **{f"hurdle-{name}": _zeros(name, True) for name in PLAIN if name != "t"},
    "tweedie": (
        TweedieFamily(),
        (1.3, 1.4),
        lambda f, phi, p: lambda y: tweedie_logpdf(y, np.exp(f), phi, p),
    ),
    "ordinal": (
        OrderedLogisticFamily((None,) * 3),
        (-1.0, 0.2, 2.0),
        lambda f, *cuts: ranked(f, cuts).logp,
    ),
    "ordinal-probit": (
        OrderedLogisticFamily((None,) * 3, link_name="probit"),
        (-1.0, 0.2, 2.0),
        lambda f, *cuts: ranked(f, cuts, stats.norm.cdf).logp,
    ),
    "ordinal-cloglog": (
        OrderedLogisticFamily((None,) * 3, link_name="cloglog"),
        (-1.0, 0.2, 2.0),
        lambda f, *cuts: ranked(f, cuts, stats.gumbel_l.cdf).logp,
    ),
    "ordered-beta": (
        OrderedBetaFamily(),
        (60.0, -1.0, 1.5),
        lambda f, nu, *cuts: ordered_beta(f, nu, cuts).logp,
    ),
    "normal-log": (
        NormalFamily(link_name="log"),
        (2.0,),
        lambda f, sigma: stats.norm(np.exp(f), sigma).logpdf,
    ),
}
families = pytest.mark.parametrize("name", FAMILIES)


def at(name, params=None):
    return FAMILIES[name][0].at(map(np.asarray, params or FAMILIES[name][1]))


def terms(family, y, f, order=0):
    density = family.density(y)
    first, *others = density.derivatives(f, order)
    return np.array([density.constant + first, *others])


def drawn(family, seed=0):
    return 1.0 * family.draw(F, np.random.default_rng(seed))


@families
@settings(max_examples=12)
@given(seed=st.integers(0, 1000), change=st.floats(-2.5, 5))
def test_densities_match_the_references(name, seed, change):
    first, *others = FAMILIES[name][1]
    change = min(change, 2) if "lognormal" in name else change  # its variance would overflow
    change = abs(change) if "genpois" in name else change  # small means need a phi above 1
    moved = first * np.exp(change) if at(name).roles[0].is_size else first - abs(change)
    y = drawn(family := at(name, params := (moved, *others)), seed)
    y = np.where(y > 0, y.clip(1e-200), y)
    assert_allclose(terms(family, y, F)[0], FAMILIES[name][2](F, *params)(y), rtol=1e-9, atol=1e-9)


@families
def test_every_derivative(name):
    y, params = drawn(family := at(name)), FAMILIES[name][1]
    f = F + 0.3 * np.sin(7 * F)
    expected = naive.difference(lambda t: terms(family, y, f + t, 4))
    for order in range(1, 6):
        assert_allclose(terms(family, y, f, order)[1:], expected[:order], rtol=1e-6, atol=1e-7)
    for k in range(len(params)):
        step = np.eye(len(params))[k]
        expected = naive.difference(
            lambda t, step=step: terms(at(name, list(params + t * step)), y, f, 4), 5e-4
        )
        for order in (0, 2, 4):
            found = family.density(y).slopes(f, order)[k]
            assert_allclose(found, expected[: order + 1], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("f", [-200.0, -36.0, -12.0, 12.0, 36.0, 200.0])
@families
def test_derivatives_far_in_the_tails(name, f):
    y, f = drawn(family := at(name)), np.full(len(F), f)
    with np.errstate(all="ignore"):
        found = terms(family, y, f, 2)
        expected = naive.difference(lambda t: terms(family, y, f + t, 1), 2e-3)
    assert np.isfinite(found).all()
    assert_allclose(found[1:], expected, rtol=1e-6, atol=1e-5)
    assert not family.log_concave or (found[2] < 1e-9).all()


@families
def test_draws_follow_the_distribution(name):
    family, rng = at(name), np.random.default_rng(0)
    y = 1.0 * family.draw(f := F + np.zeros((400, 1)), rng)
    before = y - 1 if family.whole else np.nextafter(y, -np.inf)
    share = rng.random(y.shape)
    u = share * family.cdf(before, f) + (1 - share) * family.cdf(y, f)
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3
    z = (y - family.mean(F)) / np.sqrt(family.variance(F))
    assert_allclose([z.mean(), z.var()], [0, 1], atol=0.1)
    y, f, before = y[:5], f[:5], before[:5]
    assert_allclose(family.cdf(y, f) + family.sf(y, f), 1, atol=1e-9)
    atoms, h = family.atoms(y), 1e-6 * np.abs(y) + 1e-300
    slope = (family.cdf(y + h, f) - family.cdf(y - h, f)) / (2 * h)
    found = np.where(atoms, family.cdf(y, f) - family.cdf(before, f), slope)
    assert_allclose(found, [np.exp(terms(family, own, F)[0]) for own in y], rtol=1e-4)


@pytest.mark.parametrize("nu", [0.5, 30.0, 3e4])
def test_the_beta_binomial_of_many_trials(nu):
    y, frozen = np.arange(0.0, 901, 50), stats.betabinom(900, *shapes(-0.4, nu))
    family = BetaBinomialFamily("logit", np.asarray(900.0), np.asarray(nu))
    assert_allclose(family.cdf(y, np.asarray(-0.4)), frozen.cdf(y), atol=1e-8)


@pytest.mark.parametrize(
    ("family", "limit", "y"),
    [
        (NegativeBinomial1Family(np.asarray(1e-13)), stats.poisson(np.exp(F)).logpmf, N),
        (
            BetaBinomialFamily("logit", N, np.asarray(1e13)),
            stats.binom(N, special.expit(F)).logpmf,
            N / 2,
        ),
        (StudentTFamily(np.asarray(1e13), np.asarray(2.0)), stats.norm(F, 2).logpdf, -F),
    ],
)
def test_limits_keep_their_digits(family, limit, y):
    assert_allclose(terms(family, y, F)[0], limit(y), atol=1e-8)


POSITIVE = {
    "normal-inverse": (NormalFamily(link_name="inverse"), lambda f, s: stats.norm(1 / f, s)),
    "gamma-inverse": (GammaFamily(link_name="inverse"), lambda f, a: stats.gamma(a, 0, 1 / f / a)),
    "gamma-identity": (GammaFamily(link_name="identity"), lambda f, a: stats.gamma(a, 0, f / a)),
    "underdispersed": (GeneralizedPoissonFamily(), GenPois),
}


@pytest.mark.parametrize("name", POSITIVE)
def test_densities_that_a_low_predictor_rules_out(name):
    (form, frozen), f = POSITIVE[name], np.linspace(1.5, 4, len(F))
    family = form.at([np.asarray(0.6)])
    y = 1.0 * family.draw(f, np.random.default_rng(0))
    assert_allclose(terms(family, y, f)[0], of(frozen(f, 0.6)).logp(y), rtol=1e-10)
    in_f = naive.difference(lambda t: terms(family, y, f + t, 4))
    in_parameter = naive.difference(lambda t: terms(form.at([0.6 + np.asarray(t)]), y, f, 4), 5e-4)
    for order in range(5):
        assert_allclose(terms(family, y, f, order + 1)[1:], in_f[: order + 1], 1e-6, 1e-7)
        (found,) = family.density(y).slopes(f, order)
        assert_allclose(found, in_parameter[: order + 1], 1e-6, 1e-7)
    assert_allclose(family.mean(f), frozen(f, 0.6).mean())
    assert not family.log_concave or (terms(family, y, f, 2)[2] < 0).all()
    value, *others = terms(family, y + 2, -f, 5)
    assert (value == -np.inf).all()
    assert not np.any(others)


@pytest.mark.parametrize("phi", [0.05, 0.3, 0.8, 1.0, 1.5, 10.0, 300.0])
def test_the_tails_of_the_generalized_poisson(phi):
    y, family = np.arange(40_000.0), GeneralizedPoissonFamily(np.asarray(phi))
    for mu in (1e-20, 0.4, 3.0, 20.0, 45.0, 90.0, 250.0, 3000.0):
        p, f = GenPois(np.log(mu), phi).pmf(y), np.log(np.asarray(mu))
        p /= p.sum()
        some = np.unique(np.r_[0:80:3, np.linspace(0.5, 1.6, 40) * mu].astype(int))
        assert_allclose(family.cdf(y[some], f), p.cumsum()[some], rtol=1e-5, atol=1e-7)
        above = p[::-1].cumsum()[::-1][some + 1]
        assert_allclose(family.sf(y[some], f), above, rtol=1e-5, atol=1e-12 * (phi < 1) + 1e-250)
        if mu >= 20 and phi * mu > 4:  # so that enough counts are possible
            assert_allclose([p @ y, p @ (y - mu) ** 2], [mu, family.variance(f)], rtol=1e-6)


@pytest.mark.parametrize("phi", [0.3, 7.0])
@pytest.mark.parametrize("mu", [4.0, 200.0, 1e11])
def test_draws_of_the_generalized_poisson(mu, phi):
    family, f = GeneralizedPoissonFamily(np.asarray(phi)), np.full(500, np.log(mu))
    y = family.draw(f, rng := np.random.default_rng(0))
    share = rng.random(len(y))
    u = share * family.cdf(y - 1, f) + (1 - share) * family.cdf(y, f)
    assert stats.kstest(u, "uniform").pvalue > 1e-3
    assert abs(y.mean() - mu) < 4 * np.sqrt(phi * mu / len(y))


def test_the_beta_binomial_under_the_complementary_log_log():
    family, f = BetaBinomialFamily("cloglog", N, np.asarray(8.0)), F / 2 - 0.5
    frozen = stats.betabinom(N.astype(int), 8 * stats.gumbel_l.cdf(f), 8 * stats.gumbel_l.sf(f))
    y = 1.0 * family.draw(f, np.random.default_rng(0))
    found = [terms(family, y, f)[0], family.cdf(y, f), family.sf(y, f), family.variance(f)]
    assert_allclose(found, [frozen.logpmf(y), frozen.cdf(y), frozen.sf(y), frozen.var()], atol=1e-8)
    in_f = naive.difference(lambda t: terms(family, y, f + t, 4))
    assert_allclose(terms(family, y, f, 5)[1:], in_f, rtol=1e-6, atol=1e-7)
    in_nu = naive.difference(lambda t: terms(family.at([8.0 + np.asarray(t)]), y, f, 4))
    assert_allclose(family.density(y).slopes(f, 4)[0], in_nu, rtol=1e-6, atol=1e-7)


def test_a_truncated_count_keeps_its_digits_where_it_is_rare():
    y, f = np.array([1.0, 2.0, 5.0]), np.full(3, -40.0)
    found = terms(TruncatedFamily(PoissonFamily()), y, f)[0]
    assert_allclose(found, (y - 1) * f - special.gammaln(y + 1), atol=1e-12)
    # The logarithmic series, which a negative binomial becomes with neither size nor mean
    found = terms(TruncatedFamily(NegativeBinomialFamily(np.exp(f))), y, f)[0]
    assert_allclose(found, stats.logser(0.5).logpmf(y), atol=1e-12)
    assert (TruncatedFamily(PoissonFamily()).draw(f, np.random.default_rng(0)) == 1).all()


def exact_tweedie(y, mu, phi, p):
    """In 60 digits. Many terms are summed as the integral that they equal."""
    number, shape = mu ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1)
    x, centre = y / (phi * (p - 1) * mu ** (p - 1)), y ** (2 - p) / (phi * (2 - p))
    sd = mpmath.sqrt(centre * (p - 1))
    if sd > 8:
        step, counts = sd / 2, [centre + k * sd / 2 for k in range(-15, 25)]
    else:
        step, counts = 1, range(max(int(centre - 12 * sd), 1), int(centre + 12 * sd) + 30)
    logs = (
        j * (mpmath.log(number) + shape * mpmath.log(x))
        - mpmath.loggamma(j + 1)
        - mpmath.loggamma(j * shape)
        for j in counts
    )
    return mpmath.log(step * sum(map(mpmath.exp, logs)) / y) - number - x


@pytest.mark.parametrize("phi", [0.01, 1.0, 100.0])
@pytest.mark.parametrize("p", [1.01, 1.2, 1.5, 1.9, 1.99])
def test_the_tweedie_series_and_its_slopes(p, phi):
    y = 10.0 ** np.arange(-6, 7, 2)
    density, f = TweedieFamily(np.asarray(phi), np.asarray(p)).density(y), np.log(y) + 0.001
    found = [density.constant + density.derivatives(f, 0)[0], *(d for (d,) in density.slopes(f, 0))]
    with mpmath.workdps(60):
        h, (phi, p) = mpmath.mpf(10) ** -20, map(mpmath.mpf, (phi, p))
        value, in_phi, in_p = (
            np.array(
                [exact_tweedie(mpmath.mpf(a), mpmath.exp(b), *x) for a, b in zip(y, f, strict=True)]
            )
            for x in ((phi, p), (phi + h, p), (phi, p + h))
        )
        expected = np.array([value, (in_phi - value) / h, (in_p - value) / h], float)
    assert_allclose(found, expected, rtol=1e-7, atol=2e-7)


@pytest.mark.parametrize(("phi", "p"), [(2.0, 1.05), (0.002, 1.5), (5.0, 1.8)])
def test_the_tweedie_distribution_function_is_the_integral(phi, p):
    family, f = TweedieFamily(np.asarray(phi), np.asarray(p)), np.ones(1)
    y = np.linspace(2.0, 3.0, 2001)
    area = integrate.simpson(np.exp(terms(family, y, f)[0]), x=y)
    assert np.diff(family.cdf(y[[0, -1]], f))[0] == pytest.approx(area, rel=1e-8)
