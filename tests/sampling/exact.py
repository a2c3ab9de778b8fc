"""Models with normal responses, whose posterior a grid over two parameters gives exactly."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import special, stats
from scipy.spatial.distance import cdist

import pymc_laplace as pml
from tests import naive

NOISE, PRIOR = 0.3, 3.0  # the standard deviations of the responses and of each coefficient


@dataclass
class Exact:
    model: pm.Model
    X: np.ndarray
    y: np.ndarray
    correlation: object  # of the effects, from the second parameter
    second: object  # its prior, or None

    def posterior(self):
        """The log evidence, and the means and standard deviations of beta, sigma and `second`."""
        logs = np.linspace(-9, 3, 150)
        sigma = np.exp(logs)
        log_prior = stats.halfnorm.logpdf(sigma, 0, 2) + logs + np.log(logs[1] - logs[0])
        probits = np.linspace(-5, 5, 60) if self.second else np.zeros(1)
        values = self.second.ppf(special.ndtr(probits)) if self.second else probits
        shares = special.log_softmax(-(probits**2) / 2)
        rows, p = [], self.X.shape[1]
        for value, share in zip(values, shares, strict=True):
            lam, U = np.linalg.eigh(self.correlation(value))
            X, y = U.T @ self.X, U.T @ self.y
            for s, own in zip(sigma, log_prior, strict=True):
                v = s * s * lam + NOISE**2
                V = np.linalg.inv(X.T / v @ X + np.eye(p) / PRIOR**2)
                mean = V @ (b := X.T @ (y / v))
                logdet = np.log(2 * np.pi * v).sum() - np.linalg.slogdet(V / PRIOR**2)[1]
                logp = own + share - (logdet + y @ (y / v) - b @ mean) / 2
                rows.append([logp, *mean, s, value, *(mean**2 + V.diagonal()), s * s, value**2])
        logp, moments = np.array(rows)[:, 0], np.array(rows)[:, 1:]
        mean, square = np.split(special.softmax(logp) @ moments, 2)
        count = p + 1 + bool(self.second)
        return special.logsumexp(logp), mean[:count], np.sqrt(square - mean**2)[:count]


def _exact(X, signal, effect, correlation, second=None):
    y = X[:, :3].sum(axis=1) + signal + np.random.default_rng(7).normal(0, NOISE, len(X))
    with pm.Model() as model:
        eta, sigma = X @ pm.Normal("beta", 0, PRIOR, shape=X.shape[1]), pm.HalfNormal("sigma", 2)
        pml.GLMM("y", pml.Normal(NOISE), eta, {"u": effect(sigma)}, observed=y)
    return Exact(model, X, y, correlation, second)


def groups(columns=1, rows=30, sd=0.0):
    rng, group = np.random.default_rng(1), np.arange(rows) % 6
    X = np.column_stack([np.ones(rows), rng.normal(size=(rows, columns - 1))])
    same, signal = 1.0 * (group[:, None] == group), rng.normal(0, sd, 6)[group]
    return _exact(X, signal, lambda sigma: pml.Grouped(group, sigma), lambda _: same)


def rho_near_one():
    W, areas = np.eye(40, k=1) + np.eye(40, k=-1), np.arange(40)
    return _exact(
        np.ones((40, 1)),
        2 * np.sin(areas / 5),
        lambda sigma: pml.BYM2(areas, W, sigma, pm.Beta("second", 0.5, 0.5)),
        lambda rho: naive.bym2(W, rho),
        stats.beta(0.5, 0.5),
    )


def ridge():
    xy = np.random.default_rng(2).random((40, 2))
    return _exact(
        np.ones((40, 1)),
        3 * xy[:, 0] + np.sin(4 * xy[:, 1]),
        lambda sigma: pml.Field(xy, pml.Matern(2, pm.LogNormal("second", 0, 2), 0.5), sigma),
        lambda ls: np.exp(-cdist(xy, xy) / ls),
        stats.lognorm(2),
    )


CASES = {
    "a variance near zero": groups,
    "rho near one": rho_near_one,
    "a ridge": ridge,
    "fifty coefficients": lambda: groups(50, 120, 0.5),
}


def two_scales():
    """A slow and a fast wave. The long range, which leaves the fast one as noise, is a low peak."""
    rng = np.random.default_rng(3)
    t = np.sort(rng.uniform(0, 10, 60))
    y = 2 * np.sin(t / 2) + 0.35 * np.sin(7 * t) + 0.1 * rng.normal(size=60)
    with pm.Model() as model:
        family = pml.Normal(pm.LogNormal("noise", -1, 1))
        field = pml.Field(t[:, None], pm.gp.cov.ExpQuad(1, pm.LogNormal("ls", 0, 1.5)), 1.5)
        pml.GLMM("y", family, 0.0, {"u": field}, "laplace", observed=y)
    ranges, noises, grid = np.linspace(-3, 4.5, 300), np.linspace(-5, 0.5, 150), []
    for ls in np.exp(ranges):
        lam, U = np.linalg.eigh(2.25 * np.exp(-(((t[:, None] - t) / ls) ** 2) / 2))
        grid.append(
            stats.norm.logpdf(U.T @ y, 0, np.sqrt(lam + np.exp(2 * noises)[:, None])).sum(1)
        )
    priors = stats.norm.logpdf(ranges, 0, 1.5)[:, None] + stats.norm.logpdf(noises, -1, 1)
    cell = np.log((ranges[1] - ranges[0]) * (noises[1] - noises[0]))
    return model, np.max(grid), special.logsumexp(grid + priors) + cell
