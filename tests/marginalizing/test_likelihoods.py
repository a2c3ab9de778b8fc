"""Likelihoods of every kind, against a quadrature of PyMC's own density."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace.tensors.interpreter import Interpreter
from tests.bayes.models import fixed

pytestmark = pytest.mark.filterwarnings("ignore:Scan return signature")  # PyMC 5's own Truncated

_rng, GROUPS, SIZE = np.random.default_rng(1), 6, 4
GROUP = np.repeat(np.arange(GROUPS), SIZE)
COUNTS = _rng.poisson(np.exp(np.linspace(-0.5, 1.5, GROUPS))[GROUP])
AMOUNTS = np.exp(np.linspace(-0.7, 0.7, GROUPS)[GROUP] + _rng.normal(0, 0.3, len(GROUP)))
SHARES, AT = AMOUNTS / (1 + AMOUNTS), {"mu": 0.2, "sigma": 0.6, "a": 1.3}
exp, expit, probit = pt.exp, pm.math.invlogit, pm.math.invprobit
truncated, censored = pm.Truncated.dist, pm.Censored.dist

# Each has its responses, and its distribution given the predictor and a parameter.
CASES = {
    "truncated Poisson": (COUNTS + 1, lambda f, a: truncated(pm.Poisson.dist(a * exp(f)), 1)),
    "truncated negative binomial": (
        COUNTS + 1,
        lambda f, a: truncated(pm.NegativeBinomial.dist(exp(f), a), 1, 15),
    ),
    "truncated binomial": (
        COUNTS + 1,
        lambda f, a: truncated(pm.Binomial.dist(12, expit(a * f)), 1),
    ),
    "truncated normal": (AMOUNTS, lambda f, a: pm.TruncatedNormal.dist(f, a, lower=0)),
    "normal between limits": (AMOUNTS, lambda f, a: truncated(pm.Normal.dist(f, a), 0, 5)),
    "truncated log-normal": (AMOUNTS, lambda f, a: truncated(pm.LogNormal.dist(f, a), upper=5)),
    "truncated gamma": (AMOUNTS, lambda f, a: truncated(pm.Gamma.dist(a, a / exp(f)), 0.1)),
    "censored normal": (AMOUNTS.clip(0.7), lambda f, a: censored(pm.Normal.dist(f, a), 0.7, None)),
    "censored and truncated": (
        AMOUNTS.clip(0, 1.5),
        lambda f, a: censored(pm.TruncatedNormal.dist(f, a, lower=0), None, 1.5),
    ),
    "mixture of scales": (
        AMOUNTS,
        lambda f, a: pm.NormalMixture.dist([0.9, 0.1], f[..., None], a * np.array([1, 3])),
    ),
    "mixture of shifts": (
        AMOUNTS,
        lambda f, a: pm.NormalMixture.dist([0.7, 0.3], pt.stack([f, f + a], -1), 1),
    ),
    "Weibull": (AMOUNTS, lambda f, a: pm.Weibull.dist(a, exp(f))),
    "beta by probit": (SHARES, lambda f, a: pm.Beta.dist(mu=probit(f / 2), nu=5 * a)),
    "imperfect test by probit": (COUNTS % 2, lambda f, a: pm.Bernoulli.dist(0.1 + probit(f) / a)),
    "softplus with a factor": (COUNTS, lambda f, a: pm.Poisson.dist(a * pt.softplus(f))),
    "zero-inflated binomial": (
        COUNTS,
        lambda f, a: pm.ZeroInflatedBinomial.dist(1 / a, 12, expit(f)),
    ),
    "zero-inflated softplus": (
        COUNTS,
        lambda f, a: pm.ZeroInflatedPoisson.dist(1 / a, pt.softplus(f)),
    ),
    "hurdle Poisson": (COUNTS, lambda f, a: pm.HurdlePoisson.dist(1 / a, exp(f))),
    "hurdle log-normal": (AMOUNTS * (COUNTS > 0), lambda f, a: pm.HurdleLogNormal.dist(0.7, f, a)),
    "ordered logistic": (COUNTS % 3, lambda f, a: pm.OrderedLogistic.dist(f, pt.stack([-a, a]))),
    "ordered probit": (COUNTS % 3, lambda f, a: pm.OrderedProbit.dist(f / 2, pt.stack([-a, a]))),
}
MATRICES = [
    *("truncated Poisson", "censored normal", "mixture of scales", "Weibull"),
    *("zero-inflated binomial", "hurdle Poisson", "ordered logistic"),
]


def explicit(dist, y):
    with pm.Model() as model:
        u = pm.Normal("u", pm.Normal("mu"), pm.HalfNormal("sigma"), shape=GROUPS)
        f = u[GROUP] if y.ndim == 1 else u[:, None] + np.zeros(SIZE)
        model.register_rv(dist(f, pm.Uniform("a", 1.2, 2)), "y", observed=y)
    return model


def quadrature(dist, y):
    z = np.linspace(-6, 6, 49)
    f = pt.constant(np.repeat(AT["mu"] + AT["sigma"] * z, len(y)))
    logp = pm.logp(dist(f, pt.constant(AT["a"], dtype="float64")), np.tile(y, len(z)))
    by_group = Interpreter([], [logp])()[0].reshape(len(z), GROUPS, SIZE).sum(axis=2)
    return special.logsumexp(by_group.T + stats.norm.logpdf(z) + np.log(0.25), axis=1).sum()


@pytest.mark.parametrize(
    ("name", "shape"),
    [*((name, -1) for name in CASES), *((name, (GROUPS, SIZE)) for name in MATRICES)],
)
def test_it_is_the_integral_of_pymcs_density(name, shape):
    y, dist = CASES[name]
    marginal = pml.marginalize(explicit(dist, y.reshape(shape)), method="quadrature")
    assert pml.loglik(marginal, AT) == pytest.approx(quadrature(dist, y), abs=1e-4)


@pytest.mark.parametrize("name", ["truncated Poisson", "truncated normal"])
def test_truncated_responses_are_fitted_predicted_and_drawn(name):
    y = CASES[name][0]
    with pm.Model(coords={"row": range(len(y))}) as model:
        f = pm.Normal("u", pm.Normal("mu"), pm.HalfNormal("sigma"), shape=GROUPS)[
            pm.Data("g", GROUP)
        ]
        dist, lower = (
            (pm.Poisson.dist(exp(f)), 1) if "Poisson" in name else (pm.Normal.dist(f, 0.5), 0)
        )
        pm.Truncated("y", dist, lower, observed=y, dims="row")
    marginal = pml.marginalize(model)
    fit = pml.fit(marginal)
    link = fit.predict(data={"g": [0, 5]}, plug_in=True)
    f = link["mean"].values + link["sd"].values * stats.norm.ppf(np.arange(0.5, 400) / 400)[:, None]
    if "Poisson" in name:
        mean = np.exp(f) / -np.expm1(-np.exp(f))
    else:
        mean = stats.truncnorm.mean(-f / 0.5, np.inf, f, 0.5)
    response = fit.predict(data={"g": [0, 5]}, scale="response", plug_in=True)
    assert_allclose(response["mean"], mean.mean(axis=0), rtol=0.01)
    idata = pml.sample_conditional_predictive(fixed(60, **fit.params), marginal, random_seed=1)
    new = idata["posterior_predictive"]["y"][0].to_numpy()
    assert new.min() >= lower
    assert_allclose([new[:, :SIZE].mean(), new[:, -SIZE:].mean()], mean.mean(axis=0), rtol=0.15)


@pytest.mark.parametrize(
    ("message", "shape", "dist"),
    [
        (
            "incomplete gamma or beta",
            -1,
            lambda f, a: truncated(pm.Beta.dist(mu=expit(f), nu=a), 0.01),
        ),
        (
            "no finite derivatives",
            -1,
            lambda f, a: pm.TruncatedNormal.dist(f, a, lower=0, upper=np.where(GROUP, 1, np.inf)),
        ),
        ("pml.Custom with", -1, lambda f, a: pm.TruncatedNormal.dist(a, exp(f), lower=0)),
        (
            "pml.Custom with",
            -1,
            lambda f, a: pm.NormalMixture.dist([0.5, 0.5], a, exp(f)[:, None] * [1, 2]),
        ),
        (
            "must be a vector",
            (GROUPS, SIZE),
            partial(
                pm.CustomDist.dist, dist=lambda f, a, size: exp(pm.Normal.dist(f, a, size=size))
            ),
        ),
    ],
)
def test_the_rest_are_refused_with_the_cause(message, shape, dist):
    with pytest.raises(ValueError, match=message):
        pml.marginalize(explicit(dist, SHARES.reshape(shape)))


@pytest.mark.parametrize("prior", [pm.ZeroSumNormal, partial(pm.Dirichlet, a=np.ones(3))])
def test_a_constrained_variable_may_set_the_scales(prior):
    basis, y = _rng.normal(size=(8, 5)), _rng.normal(size=(8, 3))
    with pm.Model(coords={"curve": range(3), "column": range(5)}) as model:
        scale = exp(prior("shift", dims="curve"))
        pm.Normal("y", basis @ (pm.Normal("z", dims=("column", "curve")) * scale), 0.7, observed=y)
    shift = np.array([-0.5, 0.1, 0.4] if prior is pm.ZeroSumNormal else [0.5, 0.1, 0.4])
    covariances = (np.exp(2 * s) * basis @ basis.T + 0.49 * np.eye(8) for s in shift)
    exact = sum(map(stats.multivariate_normal.logpdf, y.T, [None] * 3, covariances))
    assert pml.loglik(pml.marginalize(model, ["z"]), {"shift": shift}) == pytest.approx(exact)
