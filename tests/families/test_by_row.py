"""Rows with different families, against a GLMM for each family."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_laplace as pml

rng = np.random.default_rng(0)
WHICH, GROUP, N = np.arange(120) % 3, np.arange(120) % 24, rng.integers(2, 9, 120)
F = 0.5 + 0.7 * rng.normal(size=24)[GROUP]
Y = np.choose(
    WHICH, [rng.binomial(N, 1 / (1 + np.exp(-F))), rng.normal(F, 0.5), rng.gamma(4, np.exp(F) / 4)]
)


@cache
def model(joint):
    with pm.Model() as declared:
        mu, sd = pm.Normal("mu"), pm.HalfNormal("sd")
        own = [pml.Normal(pm.HalfNormal("sigma")), pml.Gamma(pm.HalfNormal("alpha", 5))]
        if joint:
            family = pml.ByRow(dict(enumerate([pml.Binomial(N), *own])), WHICH)
            pml.GLMM("y", family, mu, {"u": pml.Grouped(GROUP, sd)}, "laplace", observed=Y)
        else:
            for k, family in enumerate([pml.Binomial(N[WHICH == 0]), *own]):
                effects = {f"u{k}": pml.Grouped(GROUP[k == WHICH], sd)}
                pml.GLMM(f"y{k}", family, mu, effects, "laplace", observed=Y[k == WHICH])
    return declared


@cache
def fitted(joint):
    return pml.fit(model(joint), small_sample=False)


@pytest.mark.parametrize("method", ["laplace", "laplace2", "quadrature"])
def test_the_fit(method):
    joint, apart = (pml.fit(model(own), method) for own in (True, False))
    assert joint.loglik == pytest.approx(apart.loglik, abs=1e-6)
    assert_allclose(joint.summary(), apart.summary(), rtol=1e-3)


@pytest.mark.parametrize(
    "result",
    [
        lambda fit, **name: fit.residuals("pearson", **name),
        lambda fit, **name: fit.residuals("deviance", **name),
        lambda fit, **name: fit.predict(scale="response", **name).to_dataarray().values.T,
        lambda fit, **name: (
            fit.predict(scale="observation", threshold=1.5, **name).to_dataarray().values.T
        ),
        lambda fit, **name: pml.cross_validate(fit, "loo", refit=False, **name).pointwise.values[
            :, 1:
        ],
    ],
)
def test_each_row_is_treated_by_its_own_family(result):
    joint, apart = result(fitted(True)), fitted(False)
    for k in range(3):
        assert_allclose(joint[k == WHICH], result(apart, var_name=f"y{k}"), rtol=1e-3, atol=1e-3)


def test_draws_and_the_latent_model():
    fit = fitted(True)
    y = fit.simulate(50, random_seed=0).values
    assert np.all(y[:, WHICH == 0] % 1 == 0) and y[:, WHICH == 1].min() < 0 < y[:, WHICH == 2].min()
    assert stats.kstest(fit.residuals("quantile", random_seed=0), "norm").pvalue > 0.01
    latents = [pml.latent_model(model(own), centered=False) for own in (True, False)]
    assert_allclose(*(m.compile_logp(mode="FAST_COMPILE")(m.initial_point()) for m in latents))


def test_a_response_is_checked_by_its_own_family():
    with (
        pytest.raises(ValueError, match="must be positive for the Gamma family: row 2"),
        pm.Model(),
    ):
        family = pml.ByRow({"a": pml.Normal(1), "b": pml.Gamma(1)}, ["a", "b", "b"])
        pml.GLMM("y", family, 0, {}, observed=[-1, 1, -1])
