"""The penalised-complexity priors, and how a model prints any prior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pymc_laplace as pml
from pymc_laplace.tensors.interpreter import Interpreter
from tests import naive
from tests.core.models import W

pytestmark = pytest.mark.usefixtures("uncompiled")


def function(method, prior):
    value = pt.vector()
    run = Interpreter([value], [method(prior, value)], {})
    return lambda x: run(np.atleast_1d(x).astype(float))[0]


def slope(prior, value):
    return pt.grad(pm.logp(prior, value).sum(), value)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_range_is_frechet(dim):
    prior, x = pml.PCRange.dist(30, 0.05, dim), np.array([5, 30, 400.0])
    law = stats.invweibull(dim / 2, scale=30 * np.log(20) ** (2 / dim))
    assert law.cdf(30) == pytest.approx(0.05)
    assert_allclose(function(pm.logp, prior)([*x, -1]), [*law.logpdf(x), -np.inf])
    assert_allclose(function(pm.logcdf, prior)(x), law.logcdf(x))
    assert_allclose(function(pm.icdf, prior)(law.cdf(x)), x)
    draws = pm.draw(pml.PCRange.dist(30, 0.05, dim, shape=5000), random_seed=0)
    assert stats.kstest(draws, law.cdf).pvalue > 0.01


@pytest.mark.parametrize(("below", "prob"), [(0.5, 2 / 3), (0.1, 0.9), (0.5, 0.1)])
def test_a_share_is_exponential_in_the_divergence(below, prob):
    """The map has several components and an island."""
    prior = pml.PCShare.dist(below, prob, W)
    logp, logcdf = function(pm.logp, prior), function(pm.logcdf, prior)
    for end, mass in ((below, prob), (1, 1)):
        assert integrate.quad(lambda x: np.exp(logp(x)[0]), 0, end)[0] == pytest.approx(mass)
        assert np.exp(logcdf(end)) == pytest.approx(mass)
    values, vectors = np.linalg.eigh(naive.bym2(W, 1.0))
    basis = vectors[:, values > 1e-9]

    def distance(share):
        K = basis.T @ naive.bym2(W, share) @ basis
        return np.sqrt(np.trace(K) - len(K) - np.linalg.slogdet(K)[1])

    x = np.array([0.02, 0.3, 0.6, 0.95])
    d, rise = map(
        np.array,
        zip(
            *((distance(s), naive.difference(lambda h, s=s: distance(s + h))) for s in x),
            strict=True,
        ),
    )
    rates = np.diff(logp(x) - np.log(rise)) / np.diff(d)
    assert_allclose(rates, rates[0], rtol=1e-4)
    x[0] = 1e-4  # within the series
    assert_allclose(function(slope, prior)(x), (logp(x + 1e-6) - logp(x - 1e-6)) / 2e-6, rtol=1e-5)
    draws = pm.draw(pml.PCShare.dist(below, prob, W, shape=5000), random_seed=0)
    assert stats.kstest(draws, lambda x: np.exp(logcdf(x))).pvalue > 0.01


def test_a_posterior_without_information_is_the_prior():
    data = pd.DataFrame({"a": range(len(W)), "x": np.arange(len(W)) * 10.0, "n": 3})
    priors = {
        "bym2_a_share": pml.PCShare.dist(0.5, 0.75, W),
        "field_ls": pml.PCRange.dist(20, 0.25, dim=1),
        **dict.fromkeys(["bym2_a_sd", "field_sd"], 1e-4),
    }
    model = pml.from_formula("n ~ bym2(a, W) + field(x)", data, "poisson", priors, context={"W": W})
    assert "PCShare(below=0.5, prob=0.75)" in repr(model)
    assert "PCRange(below=20, prob=0.25, dim=1)" in repr(model)
    draws = pml.sample(model, 1000, random_seed=0, cores=1, progressbar=False).posterior
    assert (draws["bym2_a_share"] < 0.5).mean() == pytest.approx(0.75, abs=0.03)
    assert (draws["field_ls"] < 20).mean() == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize(
    ("prior", "text"),
    [
        (lambda: pm.Exponential.dist(4), "Exponential(lam=4)"),
        (lambda: pm.Gamma.dist(2, 0.5), "Gamma(alpha=2, beta=0.5)"),
        (lambda: pm.HalfNormal.dist(tau=4), "HalfNormal(sigma=0.5)"),
        (
            lambda: pm.Truncated.dist(pm.Cauchy.dist(0, 2), lower=0),
            "Truncated(Cauchy(alpha=0, beta=2), lower=0, upper=inf)",
        ),
    ],
)
def test_a_model_prints_the_numbers_of_a_prior(prior, text):
    data = pd.DataFrame({"y": [1.0, 2, 4, 3], "g": list("aabb")})
    assert text in repr(pml.from_formula("y ~ (1 | g)", data, priors={"g_sd": prior()}))


def test_and_those_behind_a_family():
    with pm.Model():
        alpha = pm.Gamma("alpha", 2, 1 / pm.HalfNormal("scale", 3))
        model = pml.from_formula("y ~ 1", {"y": [1, 2, 4]}, pml.NegativeBinomial(alpha))
    assert "HalfNormal(sigma=3)" in repr(model)
    assert "Gamma(alpha=2, beta=a function of scale)" in repr(model)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pml.PCRange.dist(-1, 0.5), "`below` must be a positive"),
        (lambda: pml.PCRange.dist(1, 5), "`prob` must be"),
        (lambda: pml.PCRange.dist(1, 0.5, 4), "`dim`"),
        (lambda: pml.PCShare.dist(1, 0.5, W), "`below` must be a number strictly"),
        (lambda: pml.PCShare.dist(0.5, 0.5, np.zeros((3, 3))), "no neighbours"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
