"""Effects in two likelihoods, in zeros, or in a scale."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml
from tests.marginalizing.patterns import (
    COORDS,
    JITTER,
    SITES,
    G,
    H,
    N,
    amounts,
    counts,
    g,
    h,
    numbers,
    sd,
    shares,
    x,
)
from tests.marginalizing.test_patterns import assert_same_likelihood

AWAY = np.roll(g, 1)
PATTERNS = {}


def pattern(function):
    """It declares the shared priors, and gives the plain model's function and the GLMMs'."""
    PATTERNS[function.__name__] = function
    return function


def glmm(name, family, eta, effects, y):
    pml.GLMM(name, family, eta, effects, "laplace", observed=y)


def scale(eta, effect):
    return pml.Predictor(eta, {"v": effect}, link="log")


@pattern
def rugby():
    home, mu, s, t = pm.Normal("home"), pm.Normal("mu"), sd("s"), sd("t")

    def plain():
        raw = pm.Normal("atts_star", 0, s, dims="group"), pm.Normal("defs_star", 0, t, dims="group")
        atts = pm.Deterministic("atts", raw[0] - pt.mean(raw[0]), dims="group")
        defs = pm.Deterministic("defs", raw[1] - pt.mean(raw[1]), dims="group")
        pm.Poisson("y", pt.exp(mu + home + atts[g] + defs[AWAY]), observed=counts)
        pm.Poisson("w", pt.exp(mu + atts[AWAY] + defs[g]), observed=counts[::-1])

    def declared():
        a, d = (pml.Shared(pml.Correlated(np.arange(G), np.eye(G) - 1 / G, v)) for v in (s, t))
        glmm("y", pml.Poisson(), mu + home, {"a": a[g], "d": d[AWAY]}, counts)
        glmm("w", pml.Poisson(), mu, {"a": a[AWAY], "d": d[g]}, counts[::-1])

    return plain, declared


@pattern
def field_with_a_loading():
    s, load, ls = sd("s"), pm.Normal("load", 1), pm.LogNormal("ls")
    kernel = pm.gp.cov.Matern32(2, ls)

    def plain():
        u = pm.gp.Latent(cov_func=s**2 * kernel).prior("u", SITES)
        v = s * pm.Normal("z", shape=H)
        pm.Poisson("y", pt.exp(u[g]), observed=counts)
        pm.Normal("w", load * u[g[:40]] + v[h[:40]], 0.5, observed=numbers[:40])

    def declared():
        u = pml.Shared(pml.Field(SITES, kernel, s, JITTER))
        glmm("y", pml.Poisson(), 0, {"u": u[g]}, counts)
        effects = {"u": pml.Varying(u[g[:40]], load), "v": pml.Grouped(h[:40], s)}
        glmm("w", pml.Normal(0.5), 0, effects, numbers[:40])

    return plain, declared


@pattern
def volatility():
    step, nu = sd("step"), pm.Gamma("nu", 10, 1)

    def plain():
        walk = pm.GaussianRandomWalk("v", 0, 0.2 * step, init_dist=pm.Normal.dist(0, 3), dims="row")
        pm.StudentT("y", nu=nu, lam=np.exp(-2 * walk), observed=numbers, dims="row")

    def declared():
        K = 9 + (0.2 * step) ** 2 * np.minimum.outer(*[np.arange(N)] * 2)
        glmm("y", pml.StudentT(nu, scale(0, pml.Correlated(np.arange(N), K))), 0, {}, numbers)

    return plain, declared


@pattern
def mean_and_variance():
    mu, s, t, base = pm.Normal("mu"), sd("s"), sd("t"), pm.LogNormal("base")

    def plain():
        u, v = pm.Normal("u", mu, s, dims="group"), pm.Normal("v", 0, t, dims="rater")
        pm.Normal("y", u[g], base * pt.sqrt(pt.exp(v[h] + 0.2 * x)), observed=numbers)

    def declared():
        sigma = scale(pt.log(base) + 0.1 * x, pml.Grouped(h, t / 2))
        glmm("y", pml.Normal(sigma), mu, {"u": pml.Grouped(g, s)}, numbers)

    return plain, declared


def with_a_shape(name, observe, family, y):
    def function():
        mu, s, k = pm.Normal("mu"), sd("s"), pm.Normal("k", 1)

        def plain():
            u = s * pm.Normal("z", dims="group")
            observe(mu + u[g], pt.exp(k + 0.5 * u[AWAY]), y)

        def declared():
            u = pml.Shared(pml.Grouped(np.arange(G), s))
            glmm("y", family(scale(k, pml.Varying(u[AWAY], 0.5))), mu, {"u": u[g]}, y)

        return plain, declared

    PATTERNS[name] = function


with_a_shape(
    "negative_binomial",
    lambda f, k, y: pm.NegativeBinomial("y", pt.exp(f), k, observed=y),
    pml.NegativeBinomial,
    counts,
)
with_a_shape(
    "gamma", lambda f, k, y: pm.Gamma("y", k, k / pt.exp(f), observed=y), pml.Gamma, amounts
)
with_a_shape(
    "beta", lambda f, k, y: pm.Beta("y", mu=pt.sigmoid(f), nu=k, observed=y), pml.Beta, shares
)


def with_zeros(name, dist, family):
    def function():
        mu, s = pm.Normal("mu"), sd("s")

        def plain():
            u = pm.Normal("u", 0, s, dims="group")
            dist("y", pm.math.invlogit(1 + u[h]), pt.exp(mu + u[g]), observed=counts)

        def declared():
            u = pml.Shared(pml.Grouped(np.arange(G), s))
            glmm("y", family(pml.Poisson(), pml.Predictor(1, {"u": u[h]})), mu, {"u": u[g]}, counts)

        return plain, declared

    PATTERNS[name] = function


with_zeros("zero_inflated", pm.ZeroInflatedPoisson, pml.ZeroInflated)
with_zeros("hurdle", pm.HurdlePoisson, pml.Hurdle)


def build(name, explicit):
    with pm.Model(coords=COORDS) as model:
        PATTERNS[name]()[not explicit]()
    return model


@pytest.mark.filterwarnings("ignore:Scan return signature")  # PyMC 5's own Truncated
@pytest.mark.parametrize("name", PATTERNS)
def test_it_has_the_likelihood_of_the_declared_model(name):
    assert_same_likelihood(pml.marginalize(build(name, True), method="laplace"), build(name, False))


@pytest.mark.filterwarnings("ignore::pymc_laplace.LaplaceWarning")
@pytest.mark.parametrize("name", ["rugby", "field_with_a_loading", "mean_and_variance"])
def test_the_originals_variables_are_restored(name):
    model, quiet = pml.marginalize(build(name, True), method="laplace"), {"progressbar": False}
    idata = pml.sample(model, 150, 1, random_seed=0, cores=1, **quiet)
    pml.sample_conditional_predictive(idata, model, random_seed=0, cores=1, **quiet)
    for key, table in pml.Posterior(idata, model).effects().items():
        draws = idata["posterior"][key].stack(sample=("chain", "draw")).values
        draws = draws - (
            idata["posterior"]["mu"].values[0] if name == "mean_and_variance" and key == "u" else 0
        )
        if key != "z" and not key.endswith("_star"):
            assert np.abs((draws.mean(axis=1) - table["mean"]) / table["sd"]).max() < 0.4
    y = idata["conditional_predictive"]["y"].values[0]
    means = pml.Posterior(idata, model).predict(scale="response", var_name="y")["mean"]
    assert_allclose((y.mean(axis=0) - means) / y.std(axis=0), 0, atol=0.35)
