"""Predictions from a posterior, against the mixture of each draw's kriging formulas."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_laplace as pml
from pymc_laplace.compat import new_idata
from pymc_laplace.prediction import sources as posterior
from tests.prediction import reference as ref
from tests.prediction.reference import DATA, OLD, X

rng = np.random.default_rng(0)
BETA, SIGMA, LS = rng.normal([1, 0.4], 0.2, (60, 2)), *rng.lognormal([[0], [1]], 0.4, (2, 60))


def idata(**others):
    draws = {"beta": BETA, "sigma": SIGMA, "ls": LS} | others
    dims = "chain", "draw", "k"
    variables = {k: (dims[: v.ndim + 1], v.reshape(2, 30, *v.shape[1:])) for k, v in draws.items()}
    return new_idata(posterior=xr.Dataset(variables, {"chain": [0, 1], "draw": np.arange(30)}))


def covariances():
    return [sigma**2 * ref.matern32(ls) for sigma, ls in zip(SIGMA, LS, strict=True)]


def test_normal_responses_give_the_exact_mixture(monkeypatch):
    c = ref.free_field(normal=True)
    means, C = map(np.array, zip(*map(ref.kriging, covariances(), BETA), strict=True))
    sds, total = np.sqrt(C.diagonal(0, 1, 2)), C.mean(axis=0) + np.cov(means.T, ddof=0)
    monkeypatch.setattr(posterior, "HELD", 60 * 9)  # two passes, of several chunks
    monkeypatch.setattr(posterior, "SUMMARISED", 60 * 4)
    found = pml.predict(idata(), c.model, c.at, DATA, prob=0.8, threshold=1.5)
    assert_allclose(found["mean"], means.mean(axis=0), atol=1e-8)
    assert_allclose(found["sd"] ** 2, total.diagonal(), atol=1e-8)
    assert_allclose(stats.norm.cdf(found["lower"], means, sds).mean(axis=0), 0.1, atol=1e-8)
    assert_allclose(found["exceedance"], stats.norm.sf(1.5, means, sds).mean(axis=0), atol=1e-8)

    with c.model:
        thinned = pml.predict(idata(), at=c.at, data=DATA, draws=6)
        draws = pml.predict_draws(idata(), at=c.at, data=DATA, draws=30_000, random_seed=0)
    assert_allclose(thinned["mean"], means[5::10].mean(axis=0), atol=1e-8)
    sd = found["sd"].values
    assert_allclose((np.cov(draws.T) - total) / np.outer(sd, sd), 0, atol=0.04)


def test_counts_on_the_response_and_the_observation_scale():
    c, means, sds = ref.free_field(), [], []
    for K, beta in zip(covariances(), BETA, strict=True):
        mode, correction, C = ref.laplace(K, beta)
        means.append((X @ beta + mode + correction)[OLD:])
        sds.append(np.sqrt(C.diagonal()[OLD:]))
    rates = pml.predict(idata(), c.model, c.at, DATA, "response")
    assert_allclose(rates["mean"], np.exp(means + np.square(sds) / 2).mean(axis=0))

    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    law = stats.poisson(np.exp(means + np.multiply.outer(nodes, sds)))
    counts = pml.predict(idata(), c.model, c.at, DATA, "observation", threshold=4)
    assert_allclose(counts["mean"], rates["mean"])
    assert_allclose(counts["exceedance"], weights @ law.sf(4).mean(1) / weights.sum(), atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*has unseen labels")
@pytest.mark.parametrize("names", ref.MIXTURES)
def test_a_posterior_at_one_point_is_the_plug_in_prediction(names):
    c = ref.case(names)
    constant = idata(beta=np.tile(c.fit.params["beta"], (60, 1)))
    found = pml.predict(constant, c.model, c.at, DATA, "response", draws=3)
    expected = c.fit.predict(c.at, DATA, "response", plug_in=True)
    assert_allclose(found.to_dataarray(), expected.to_dataarray(), rtol=1e-7)


def test_refusals():
    c = ref.free_field()
    with pytest.raises(TypeError, match="call its own method"):
        pml.predict(c.fit, c.model)
    with pytest.raises(TypeError, match="order of the arguments"):
        pml.predict(idata(), c.at)
    with pytest.raises(ValueError, match="`draws` must be a whole number"):
        pml.predict_draws(idata(), c.model, draws=0)
    with pytest.raises(ValueError, match="`var_name` must name"):
        pml.predict(idata(), c.model, var_name="z")
    with pm.Model() as other:
        pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), {}, observed=ref.COUNTS)
    with pytest.raises(ValueError, match="no draws of 'mu'"):
        pml.predict(idata(), other)
