"""The search ends at the maximum that users want, and says so truly."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy.special import expit

import pymc_laplace as pml
from benchmarks import sweep


def quiet_fit(model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pml.LaplaceWarning)
        return pml.fit(model, **options), " ".join(str(w.message) for w in caught)


def test_a_false_maximum_of_the_first_order_is_not_chosen():
    rng = np.random.default_rng(3)
    xy = rng.random((80, 2))
    K = np.exp(-np.linalg.norm(xy[:, None] - xy, axis=2) / 0.3)
    y = rng.random(80) < expit(-1 + 1.5 * np.linalg.cholesky(K) @ rng.normal(size=80))
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern12(2, pm.HalfFlat("ls"))
        field = pml.Field(xy, kernel, pm.HalfFlat("sigma"), pm.HalfFlat("tau"))
        pml.GLMM("y", pml.Bernoulli(), pm.Flat("a"), {"u": field}, "laplace", observed=y)
    fit, _ = quiet_fit(model, start={"a": -8, "sigma": 1, "ls": 0.3, "tau": 40})
    false = {"a": -9.5, "sigma": 0.01, "ls": 0.3, "tau": 50}
    assert pml.loglik(model, false) > fit.loglik + 1  # by the first order alone
    assert fit.params["tau"] < 3


def test_ela_converges_on_a_boundary():
    rng = np.random.default_rng(4)
    row, column = np.divmod(np.arange(120), 10)
    # Each row's counts are spread evenly, so the columns differ by less than chance.
    y = np.floor(np.exp(1 + rng.normal(0, 0.7, 12)[row]) + rng.random(120))

    def model(crossed):
        with pm.Model() as model:
            effects = {"u": pml.Grouped(row, pm.HalfFlat("s1"))}
            if crossed:
                effects["v"] = pml.Grouped(column, pm.HalfFlat("s2"))
            pml.GLMM("y", pml.Poisson(), pm.Flat("a"), effects, "laplace", observed=y)
        return model

    fit, said = quiet_fit(model(True), method=pml.ELA(200))
    exact = pml.fit(model(False), method="quadrature")
    assert fit.converged
    assert "boundary for s2" in said
    assert fit.params["s1"] == pytest.approx(exact.params["s1"], rel=0.01)


@pytest.mark.parametrize("term", ["potential", "flat prior"])
def test_separation_is_found_beside_other_terms(term):
    rng = np.random.default_rng(0)
    group, last = np.repeat(np.arange(20), 6), np.arange(120) % 6 == 5
    y = np.where(last, 0, rng.poisson(np.exp(1 + rng.normal(0, 0.5, 20)[group])))

    def model(rows):
        with pm.Model() as model:
            a, sigma = pm.Normal("a"), pm.HalfNormal("sigma")
            eta = a + pm.Flat("b") * last if rows.all() else a
            effects = {"u": pml.Grouped(group[rows], sigma)}
            pml.GLMM("y", pml.Poisson(), eta, effects, "laplace", observed=y[rows])
            if term == "potential":
                pm.Potential("penalty", -(a**2))
        return model

    fit, said = quiet_fit(model(np.ones(120, bool)), priors=term == "flat prior")
    rest = pml.fit(model(~last), priors=term == "flat prior")
    assert "separation in b" in said
    assert fit.se["b"] == np.inf
    for name in ("a", "sigma"):
        assert fit.params[name] == pytest.approx(rest.params[name], rel=1e-3)
        assert fit.se[name] == pytest.approx(rest.se[name], rel=1e-2)


def test_an_unbounded_likelihood_is_not_called_converged():
    """An ICAR sums to zero, so the intercept fits the mean exactly as the noise vanishes."""
    W, y = np.eye(8, k=1) + np.eye(8, k=-1), np.cumsum(np.random.default_rng(0).normal(size=8))
    with pm.Model() as model:
        effects = {"u": pml.ICAR(np.arange(8), W, pm.HalfFlat("sigma"))}
        pml.GLMM("y", pml.Normal(pm.HalfFlat("noise")), pm.Flat("a"), effects, observed=y)
    fit, said = quiet_fit(model, start={"noise": 1e-2})
    assert not fit.converged
    assert "grows without limit" in said


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 6, 69, 81])
def test_default_fit_is_as_good_as_climbs_from_the_truth(seed):
    outcome = sweep.run(seed)
    assert outcome.gap <= sweep.TOLERANCE, outcome
