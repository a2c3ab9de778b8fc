"""A posterior in which a series may vanish, against a grid over its three variance parameters."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_laplace as pml

YEAR = np.arange(20).repeat(3)
Y = np.random.default_rng(3).normal(size=60) + np.sin((2000 + YEAR) / 3)


def exact():
    """The probability that rho is negative, and the standard deviation of rho."""
    rhos = np.linspace(-1, 1, 201)[1::2]
    sd, noise = np.exp(np.linspace(-7, 3, 60))[:, None], np.exp(np.linspace(-1, 1, 40))
    priors = sum(stats.halfnorm.logpdf(x, 0, 3) + np.log(x) for x in (sd, noise))
    logs = []
    for rho in rhos:
        values, vectors = np.linalg.eigh(rho ** np.abs(YEAR[:, None] - YEAR))
        variances = sd[..., None] ** 2 * values.clip(0) + noise[:, None] ** 2
        each = stats.norm.logpdf(Y @ vectors, 0, np.sqrt(variances))
        logs.append(special.logsumexp(each.sum(axis=-1) + priors))
    mass = special.softmax(logs)
    return mass[rhos < 0].sum(), np.sqrt(mass @ rhos**2 - (mass @ rhos) ** 2)


def test_integration_follows_the_arm():
    with pm.Model() as model:
        series = pml.AR1(YEAR, rho=pm.Uniform("rho", -1, 1), sigma=pm.HalfNormal("sd", 3))
        pml.GLMM("y", pml.Normal(pm.HalfNormal("noise", 3)), 0.0, {"u": series}, observed=Y)
    idata = pml.sample(model, 5000, random_seed=0, algorithm="integration", cores=1)
    rho, (negative, sd) = idata["posterior"]["rho"].to_numpy(), exact()
    assert (rho < 0).mean() == pytest.approx(negative, rel=0.25)
    assert rho.std() == pytest.approx(sd, rel=0.05)
