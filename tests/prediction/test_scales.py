"""The response and the observation scale, against sums over a fine grid of the predictor."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pymc_laplace as pml
from tests.prediction import reference as ref

Z = np.linspace(-9, 9, 20_001)[:, None]
WEIGHTS = stats.norm.pdf(Z[:, 0]) * (Z[1, 0] - Z[0, 0])

# The family, its inverse link, the law of a response with that mean, and the intercept
FAMILIES = {
    "poisson": (pml.Poisson, np.exp, stats.poisson, 0.5),
    "large counts": (pml.Poisson, np.exp, stats.poisson, 9.0),
    "negative binomial": (
        lambda: pml.NegativeBinomial(3.0),
        np.exp,
        lambda m: stats.nbinom(3, 3 / (3 + m)),
        2.0,
    ),
    "gamma": (lambda: pml.Gamma(4.0), np.exp, lambda m: stats.gamma(4, scale=m / 4), 0.0),
    "logit": (lambda: pml.Binomial(30), special.expit, lambda m: stats.binom(30, m), -1.0),
    "probit": (lambda: pml.Bernoulli("probit"), special.ndtr, stats.bernoulli, 0.0),
    "cloglog": (
        lambda: pml.Binomial(8, "cloglog"),
        lambda f: -np.expm1(-np.exp(f)),
        lambda m: stats.binom(8, m),
        -1.0,
    ),
    "beta": (lambda: pml.Beta(9.0), special.expit, lambda m: stats.beta(9 * m, 9 - 9 * m), 0.3),
    "normal": (lambda: pml.Normal(0.5), lambda f: f, lambda m: stats.norm(m, 0.5), 1.0),
}


@pytest.mark.filterwarnings("ignore:.*has unseen labels")
@pytest.mark.parametrize("name", FAMILIES)
def test_moments_quantiles_and_exceedance(name):
    family, inverse_link, law, intercept = FAMILIES[name]
    rng, group = np.random.default_rng(0), np.arange(40) % 8
    y = law(inverse_link(intercept + rng.normal(0, 0.8, 8)[group])).rvs(random_state=rng)
    with pm.Model() as model:
        pml.GLMM("y", family(), pm.Flat("b"), {"g": pml.Grouped(group, 0.8)}, "laplace", observed=y)
    fit, at = pml.fit(model), {"g": [0, 3, 99]}
    link = fit.predict(at)
    means = inverse_link(link["mean"].values + link["sd"].values * Z)

    level = float(inverse_link(intercept))
    found = fit.predict(at, scale="response", threshold=level)
    assert_allclose(found["mean"], WEIGHTS @ means, rtol=1e-7)
    assert_allclose(found["sd"] ** 2, WEIGHTS @ (means - WEIGHTS @ means) ** 2, rtol=1e-6)
    assert_allclose(found["lower"], inverse_link(link["lower"]))
    assert_allclose(found["exceedance"], stats.norm.sf(intercept, link["mean"], link["sd"]))

    given, levels = law(means), np.quantile(y, [0.3, 0.8]) - 0.01
    found = fit.predict(at, scale="observation", prob=0.9, threshold=levels)
    centre = WEIGHTS @ given.mean()
    assert_allclose(found["mean"], centre, rtol=1e-6)
    assert_allclose(found["sd"] ** 2, WEIGHTS @ (given.var() + (given.mean() - centre) ** 2), 1e-6)
    assert_allclose(found["exceedance"].T, [WEIGHTS @ given.sf(x) for x in levels], atol=2e-5)
    whole = y.dtype.kind == "i"
    for end, p in {"lower": 0.05, "upper": 0.95}.items():
        assert (WEIGHTS @ given.cdf(found[end].values) > p - 2e-5).all()
        assert (WEIGHTS @ given.cdf(found[end].values - whole) < p + 2e-5).all()

    draws = fit.predict_draws(at, scale="observation", draws=20_000, random_seed=0)
    assert_allclose((draws.mean("draw") - centre) / found["sd"], 0, atol=0.03)
    assert_allclose((draws > levels[1]).mean("draw"), found["exceedance"][:, 1], atol=0.015)


def test_a_total_has_the_lognormal_sum_s_moments():
    c = ref.case("nugget")
    mode, correction, C = ref.laplace(c.K, c.fit.params["beta"])
    rates = np.exp(ref.X @ c.fit.params["beta"] + mode + correction + C.diagonal() / 2)[ref.OLD :]
    variance = rates @ np.expm1(C[ref.OLD :, ref.OLD :]) @ rates
    options = {"draws": 40_000, "plug_in": True, "random_seed": 5}
    draws = c.fit.predict_draws(c.at, ref.DATA, "response", **options)
    assert draws.sum("point").mean() == pytest.approx(rates.sum(), rel=0.005)
    assert draws.sum("point").var() == pytest.approx(variance, rel=0.04)
    assert_array_equal(draws, c.fit.predict_draws(c.at, ref.DATA, "response", **options))


def test_thresholds_outside_the_support():
    c = ref.case("nugget")
    for scale in ("response", "observation"):
        found = c.fit.predict(c.at, ref.DATA, scale, threshold=[-1, np.inf])["exceedance"]
        assert_allclose(found, np.tile([1, 0], (ref.NEW, 1)), atol=1e-12)
