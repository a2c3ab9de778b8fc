"""Typical kinds of data, simulated, each with its model both in PyMC and as plain matrices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import linalg, special
from scipy.spatial.distance import cdist

import pymc_laplace as pml


@dataclass(frozen=True)
class Sample:
    """Binomial responses, or Poisson without `trials`, on an intercept and one covariate."""

    X: np.ndarray
    y: np.ndarray
    trials: int | None
    effects: Callable[[], dict]
    covariance: Callable[..., np.ndarray]  # of the rows, given the effects' parameters by name

    def model(self):
        with pm.Model() as model:
            effects = self.effects()
            family = pml.Binomial(self.trials) if self.trials else pml.Poisson()
            pml.GLMM(
                "y", family, self.X @ pm.Flat("beta", shape=2), effects, "laplace", observed=self.y
            )
        return model

    def moments(self, beta, **scales):
        return self.X @ beta, self.covariance(**scales)


def _observe(rng, g, intercept, trials, effects, covariance):
    X = np.column_stack([np.ones(len(g)), rng.standard_normal(len(g))])
    f = X @ [intercept, 0.5] + g
    y = rng.binomial(trials, special.expit(f)) if trials else rng.poisson(np.exp(f))
    return Sample(X, y, trials, effects, covariance)


def clusters(rng, groups, size, sigma, intercept, trials=None):
    group = np.repeat(np.arange(groups), size)

    def effects():
        return {"group": pml.Grouped(group, pm.HalfFlat("sigma"))}

    def covariance(sigma):
        return sigma**2 * np.equal.outer(group, group)

    g = rng.normal(0, sigma, groups)[group]
    return _observe(rng, g, intercept, trials, effects, covariance)


def crossed(rng, levels, size, sigma):
    a = np.repeat(np.arange(levels), size)
    b = rng.permutation(a)

    def effects():
        return {"a": pml.Grouped(a, pm.HalfFlat("sigma")), "b": pml.Grouped(b, pm.HalfFlat("tau"))}

    def covariance(sigma, tau):
        return sigma**2 * np.equal.outer(a, a) + tau**2 * np.equal.outer(b, b)

    g = sum(rng.normal(0, sigma, levels)[k] for k in (a, b))
    return _observe(rng, g, 0.0, 1, effects, covariance)


def field(rng, sites, sigma, intercept, trials=None):
    xy = rng.random((sites, 2))

    def effects():
        kernel = pm.gp.cov.Matern12(2, pm.HalfFlat("ls"))
        return {"field": pml.Field(xy, kernel, pm.HalfFlat("sigma"))}

    def covariance(sigma, ls):
        return sigma**2 * np.exp(-cdist(xy, xy) / ls)

    g = np.linalg.cholesky(covariance(sigma, 0.15)) @ rng.standard_normal(sites)
    return _observe(rng, g, intercept, trials, effects, covariance)


def disease_map(rng, side, sigma, intercept):
    path, areas = np.eye(side, k=1) + np.eye(side, k=-1), np.arange(side**2)
    W = np.kron(path, np.eye(side)) + np.kron(np.eye(side), path)
    K = linalg.pinvh(np.diag(W.sum(axis=1)) - W)
    K /= np.exp(np.log(K.diagonal()).mean())

    def effects():
        return {"map": pml.BYM2(areas, W, pm.HalfFlat("sigma"), pm.Uniform("rho"))}

    def covariance(sigma, rho):
        return sigma**2 * (rho * K + (1 - rho) * np.eye(len(K)))

    g = np.linalg.cholesky(covariance(sigma, 0.6)) @ rng.standard_normal(len(K))
    return _observe(rng, g, intercept, None, effects, covariance)


KINDS = {
    "binary pairs": lambda rng: clusters(rng, 300, 2, 2.0, 0.0, trials=1),
    "binary clusters": lambda rng: clusters(rng, 60, 10, 1.0, -0.5, trials=1),
    "clustered counts": lambda rng: clusters(rng, 200, 2, 1.0, -1.0),
    "crossed binary": lambda rng: crossed(rng, 60, 6, 1.2),
    "binary field": lambda rng: field(rng, 200, 1.5, 0.0, trials=1),
    "strong binary field": lambda rng: field(rng, 200, 4.0, 0.0, trials=1),
    "large binary field": lambda rng: field(rng, 600, 2.5, 0.0, trials=1),
    "prevalence field": lambda rng: field(rng, 120, 1.0, -1.0, trials=20),
    "small-count field": lambda rng: field(rng, 150, 1.0, 0.0),
    "large-count field": lambda rng: field(rng, 120, 0.6, 4.0),
    "disease map": lambda rng: disease_map(rng, 12, 0.7, 0.7),
}
