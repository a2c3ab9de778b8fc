"""Binomial counts that are not whole."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln

import pymc_laplace as pml

_rng = np.random.default_rng(0)
AREAS = pd.DataFrame({"area": np.arange(60) // 2, "n": _rng.uniform(4, 40, 60)})
AREAS["share"] = _rng.beta(3, 6, 30)[AREAS["area"]] * _rng.uniform(0.8, 1.2, 60)
AREAS["y"] = AREAS["share"] * AREAS["n"]


def fitted(response, **options):
    return pml.fit(pml.from_formula(f"{response} ~ (1 | area)", AREAS, "binomial", **options))


def test_they_are_weighted_successes_and_failures():
    y, n = AREAS["y"].to_numpy(), AREAS["n"].to_numpy()
    both = pd.DataFrame({"area": np.tile(AREAS["area"], 2), "yes": np.repeat([1, 0], 60)})
    both["w"] = np.append(y, n - y)
    plain = pml.fit(pml.from_formula("yes ~ (1 | area)", both, "bernoulli", weights="w"))
    ways = np.sum(gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1))
    for fit in (fitted("cbind(y, n - y)"), fitted("share", weights="n")):
        assert fit.loglik == pytest.approx(plain.loglik + ways, abs=1e-5)
        assert_allclose(fit.summary()["estimate"], plain.summary()["estimate"], atol=1e-3)


def test_what_follows_a_fit(uncompiled):
    fit = fitted("prop(y, n)")
    shares = fit.simulate(400, conditional=True, random_seed=0).values / AREAS["n"].to_numpy()
    assert_allclose(shares.mean(axis=0), fit.predict(scale="response")["mean"], atol=0.05)
    assert shares.max() <= 1 and abs(fit.residuals("quantile", random_seed=0).mean()) < 0.3
    assert np.isfinite(pml.cross_validate(fit, 3, random_seed=0).scores).all()
    model = pml.from_formula("prop(y, n) ~ 1 + (1 | area)", AREAS, "binomial")
    latent = pml.latent_model(model, centered=False)
    point = latent.initial_point()
    y, n, odds = AREAS["y"], AREAS["n"], point["Intercept"]
    logs = (
        gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1) + y * odds - n * np.logaddexp(0, odds)
    )
    assert latent.compile_logp(latent.observed_RVs)(point) == pytest.approx(logs.sum())


def test_whole_trials_keep_the_guard_against_proportions():
    with pytest.raises(ValueError, match="fractional counts"):
        pml.from_formula("prop(share, n) ~ 1", AREAS.assign(n=20), "binomial")
    with pm.Model(), pytest.raises(ValueError, match="fractional=True"):
        pml.GLMM("y", pml.Binomial(AREAS["n"]), 0, {}, observed=AREAS["y"])
