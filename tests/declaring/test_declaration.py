"""What a user declares is the model that the naive implementation computes."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_laplace as pml
from tests import naive

ROWS = 24
rng = np.random.default_rng(0)
X, WEIGHTS, TRIALS = rng.normal(size=ROWS), rng.uniform(0.3, 2, ROWS), rng.integers(1, 9, ROWS)
A, B, XY = np.arange(ROWS) % 4, np.arange(ROWS) // 8, rng.random((8, 2))[np.arange(ROWS) % 8]
DESIGN, ETA, PHI = np.column_stack([np.ones(ROWS), X]), 0.2 + 0.4 * X, rng.uniform(3, 5, ROWS)
COUNTS = rng.poisson(np.exp(ETA + 0.5))
MU, P = np.exp(ETA), special.expit(ETA)

# Our family, and SciPy's distribution with PyMC's meaning of each parameter
FAMILIES = {
    "poisson": (pml.Poisson(), stats.poisson(MU)),
    "negative_binomial": (pml.NegativeBinomial(PHI), stats.nbinom(PHI, PHI / (PHI + MU))),
    "gamma": (pml.Gamma(PHI), stats.gamma(PHI, scale=MU / PHI)),
    "beta": (pml.Beta(PHI), stats.beta(PHI * P, PHI * (1 - P))),
    "normal": (pml.Normal(PHI), stats.norm(ETA, PHI)),
    "logit": (pml.Binomial(TRIALS), stats.binom(TRIALS, P)),
    "probit": (pml.Binomial(TRIALS, "probit"), stats.binom(TRIALS, special.ndtr(ETA))),
    "cloglog": (pml.Binomial(TRIALS, link="cloglog"), stats.binom(TRIALS, -np.expm1(-MU))),
}


def same(labels):
    return 1.0 * (labels[:, None] == labels)


def loglik(effects, family=None, y=COUNTS, eta=ETA, method="laplace", **options):
    with pm.Model() as model:
        pml.GLMM("y", family or pml.Poisson(), eta, effects, method, observed=y, **options)
    return pml.loglik(model, {})


@pytest.mark.parametrize("name", FAMILIES)
def test_families_with_weights(name):
    family, plain = FAMILIES[name]
    y = plain.rvs(random_state=1)
    by_row = plain.logpdf(y) if hasattr(plain, "logpdf") else plain.logpmf(y)
    assert loglik({}, family, y, weights=WEIGHTS) == pytest.approx(WEIGHTS @ by_row, abs=1e-10)

    mixed = naive.Model(name, y, ETA, 0.25 * same(A), TRIALS, PHI, WEIGHTS)
    for method in ("laplace", "laplace2"):
        found = loglik({"a": pml.Grouped(A, 0.5)}, family, y, weights=WEIGHTS, method=method)
        assert found == pytest.approx(getattr(mixed, method)(), abs=1e-8)


def test_fractional_counts():
    y = COUNTS / 3
    found = loglik({"a": pml.Grouped(A, 0.5)}, pml.Poisson(fractional=True), y)
    assert found == pytest.approx(naive.Model("poisson", y, ETA, 0.25 * same(A)).laplace())


CHOL, SINGULAR = np.array([[0.6, 0], [-0.3, 0.4]]), np.array([[0.6, 0], [-0.3, 0]])
KINSHIP = 0.5 ** naive.distances(np.arange(6.0)[:, None])
FIELD = 0.49 * np.exp(-naive.distances(XY, 0.4))
EFFECTS = {
    "crossed": ([pml.Grouped(A, 0.5), pml.Grouped(B, 0.3)], 0.25 * same(A) + 0.09 * same(B)),
    "nested": (
        [pml.Grouped(B, 0.3), pml.Grouped(pd.DataFrame({"school": B, "class": A}), 0.5)],
        0.09 * same(B) + 0.25 * same(A) * same(B),
    ),
    "a slope alone": ([pml.Grouped(A, 0.5, design=X)], 0.25 * same(A) * np.outer(X, X)),
    "independent coefficients": (
        [pml.Grouped(A, [0.5, 0.2], DESIGN)],
        same(A) * (DESIGN * [0.25, 0.04] @ DESIGN.T),
    ),
    "correlated coefficients": (
        [pml.Grouped(A, design=DESIGN, chol=CHOL)],
        same(A) * (DESIGN @ CHOL @ CHOL.T @ DESIGN.T),
    ),
    "a singular covariance": (
        [pml.Grouped(A, design=DESIGN, chol=SINGULAR)],
        same(A) * np.outer(DESIGN @ SINGULAR[:, 0], DESIGN @ SINGULAR[:, 0]),
    ),
    "a matrix with unused rows": ([pml.Correlated(A + 1, KINSHIP)], KINSHIP[1:, 1:][A][:, A]),
    "a matrix of rank one": ([pml.Correlated(A, np.ones((4, 4)))], np.ones((ROWS, ROWS))),
    "repeated sites share a nugget": (
        [pml.Field(XY, pm.gp.cov.Matern12(2, 0.4), 0.7, nugget=0.3)],
        FIELD + 0.09 * same(XY[:, 0]),
    ),
    "all kinds": (
        [
            pml.Field(XY, pm.gp.cov.Matern12(2, 0.4), 0.7),
            pml.Correlated(A, KINSHIP),
            pml.Grouped(B, 0.3),
            pml.ICAR(B, 1 - np.eye(3), 0.5),
        ],
        FIELD + KINSHIP[A][:, A] + 0.09 * same(B) + 0.25 * naive.icar(1 - np.eye(3))[B][:, B],
    ),
}


@pytest.mark.parametrize(("effects", "K"), EFFECTS.values(), ids=EFFECTS)
def test_effects(effects, K):
    found = loglik(dict(zip("abcd", effects, strict=False)))
    assert found == pytest.approx(naive.Model("poisson", COUNTS, ETA, K).laplace(), abs=1e-8)


def test_scalars_serve_every_row():
    found = loglik({"a": pml.Grouped(A, 0.5)}, pml.Binomial(20), eta=-2, weights=2)
    expected = naive.Model("logit", COUNTS, -2.0, 0.25 * same(A), 20, weights=2).laplace()
    assert found == pytest.approx(expected)


def test_it_is_a_variable_of_the_model():
    with pm.Model("survey", coords={"visit": range(ROWS)}) as model:
        mu, sigma = pm.Normal("mu"), pm.HalfNormal("sigma")
        effects = {"herd": pml.Grouped(A, sigma)}
        y = pml.GLMM("y", pml.Poisson(), mu, effects, "laplace", observed=COUNTS, dims="visit")
    assert model.observed_RVs == [y]
    assert [rv.name for rv in model.free_RVs] == ["survey::mu", "survey::sigma"]
    assert (y.dtype, tuple(model.named_vars_to_dims["survey::y"])) == ("int64", ("visit",))
    assert "GLMM(" in model.str_repr()
    found = pml.loglik(model, {"survey::mu": 0.3, "survey::sigma": 0.5})
    assert found == pytest.approx(naive.Model("poisson", COUNTS, 0.3, 0.25 * same(A)).laplace())


def test_the_distribution_outside_a_model():
    dists = [pml.GLMM.dist(pml.Poisson(), ETA, {"a": pml.Grouped(g, 0.5)}) for g in (A, B)]
    both = pm.math.stack([pm.logp(dist, COUNTS) for dist in dists]).eval(mode="FAST_COMPILE")
    assert_allclose(
        both, [naive.Model("poisson", COUNTS, ETA, same(g) / 4).laplace() for g in (A, B)]
    )
    with pytest.raises(ValueError, match="Pass `shape`"):
        pml.GLMM.dist(pml.Poisson(), 0.0, {})
