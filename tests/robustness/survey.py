"""One small survey of counts, which the tests spoil in many ways, and its model on both solvers."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import pymc_laplace as pml
from tests import naive

SITES, ROWS, OBSERVERS = 36, 64, 6
PARAMS = {"a": 1.2, "b": 0.4, "sigma": 0.7, "ls": 2.5, "tau": 0.4}

both_paths = pytest.mark.parametrize("path", ["dense", "sparse"])


def approx(path, sites=SITES):
    """With every earlier site as a neighbour, Vecchia's field is exact."""
    return pml.Vecchia(sites - 1) if path == "sparse" else None


@dataclass(frozen=True)
class Survey:
    coords: Any
    observer: Any
    x: Any
    offset: Any
    y: Any
    weights: Any = None

    def but(self, **changes):
        return replace(self, **changes)

    def rows(self, index):
        return Survey(*(None if v is None else v[index] for v in vars(self).values()))

    def model(self, path="dense", family=None, method="laplace", dimensions=2, sites=SITES):
        with pm.Model() as model:
            a, b = pm.Normal("a", 0, 5), pm.Normal("b", 0, 5)
            sigma, ls, tau = (pm.HalfNormal(name, 3) for name in ("sigma", "ls", "tau"))
            cov = pm.gp.cov.Matern32(dimensions, ls=ls)
            effects = {
                "field": pml.Field(self.coords, cov, sigma, approx=approx(path, sites)),
                "observer": pml.Grouped(self.observer, tau),
            }
            eta = a + b * pm.Data("x", self.x) + pm.Data("offset", self.offset)
            family = family or pml.Poisson()
            pml.GLMM("y", family, eta, effects, method, self.weights, observed=self.y)
        return model

    def covariance(self, p):
        field = p["sigma"] ** 2 * naive.matern(naive.distances(self.coords, p["ls"]), 1.5)
        return field + p["tau"] ** 2 * (self.observer[:, None] == self.observer)

    def naive(self, p, family="poisson", **options):
        eta = p["a"] + p["b"] * self.x + self.offset
        weights = 1.0 if self.weights is None else self.weights
        return naive.Model(family, self.y, eta, self.covariance(p), weights=weights, **options)


@cache
def survey(seed=3):
    """Every number is a multiple of 1/64, so that float32 holds it exactly."""
    rng = np.random.default_rng(seed)
    site = np.concatenate([np.arange(SITES), rng.integers(0, SITES, ROWS - SITES)])
    coords = (rng.integers(0, 640, (SITES, 2)) / 64)[site]
    x, offset = rng.integers(-100, 100, ROWS) / 64, rng.integers(0, 64, ROWS) / 64
    data = Survey(coords, rng.permutation(ROWS) % OBSERVERS, x, offset, None)
    g = np.linalg.cholesky(data.covariance(PARAMS) + 1e-9 * np.eye(ROWS)) @ rng.normal(size=ROWS)
    return data.but(y=rng.poisson(np.exp(PARAMS["a"] + PARAMS["b"] * x + offset + g)))


@cache
def clean_fit(reml=False):
    return pml.fit(survey().model(), reml=reml)


NEW = {"field": np.array([[1.0, 2], [5, 5], [9, 3]]), "observer": np.array([0, 3, 5])}
NEW_DATA = {"x": np.array([-1.0, 0, 1]), "offset": np.zeros(3)}


def assert_same_fit(fit, expected, unit=1.0):
    """`unit` is the length of one of the expected fit's distances in this fit's coordinates."""
    assert fit.converged
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-6)
    table = fit.summary()
    if unit != 1:
        table.loc["ls"] /= unit
    assert_allclose(table.sort_index(), expected.summary().sort_index(), rtol=1e-3, atol=1e-5)


def assert_same_prediction(found, expected):
    for name in ("mean", "sd", "lower", "upper"):
        assert_allclose(found[name], expected[name], rtol=1e-3, atol=1e-4)


def clusters(groups=30, size=5, sd=0.8, seed=0, family="poisson", mean=0.5):
    """Labels, a covariate and responses, with an intercept for each group."""
    rng = np.random.default_rng(seed)
    group, x = np.repeat(np.arange(groups), size), rng.normal(size=groups * size)
    f = mean + 0.5 * x + sd * rng.normal(size=groups)[group]
    return group, x, naive.simulate(family, f, 1, 1.0, rng)


def intercepts(group, path, sigma):
    """The same effect for the sparse solver, or as a matrix for the dense one."""
    if path == "sparse":
        return pml.Grouped(group, sigma)
    return pml.Correlated(group, sigma**2 * np.eye(group.max() + 1))


def cluster_model(group, X, y, family=None, path="sparse", names=None, method="laplace", **options):
    X = np.column_stack([np.ones(len(y)), X])
    with pm.Model(coords={"term": names or range(X.shape[1])}) as model:
        beta, sigma = pm.Normal("beta", 0, 3, dims="term"), pm.Gamma("sigma", 2, 1)
        effects = {"group": intercepts(group, path, sigma)}
        eta = pm.Data("X", X) @ beta
        pml.GLMM("y", family or pml.Poisson(), eta, effects, method, observed=y, **options)
    return model


def maximise(function, start):
    """The argument and the value at the top, by SciPy."""
    found = minimize(lambda x: -function(x), start, jac="3-point", tol=1e-7)
    return found.x, -found.fun


def solver(fit):
    """Which path a fit took."""
    return "dense" if fit._solution.problem.marginals[0].solvers.prefers_dense else "sparse"
