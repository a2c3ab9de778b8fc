"""Mixtures of multivariate Student t distributions, fitted to weighted points."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pymc_laplace.core import linalg
from pymc_laplace.core.methods.importance import log_sum
from pymc_laplace.core.types import Array

NU = 12.0  # of a fitted component. The proposal adds wider ones for the tails.
SIZES = 2, 4, 7  # the numbers of components that are tried after one
EM_STEPS = 15


@dataclass(frozen=True)
class Student:
    centre: Array
    root: Array  # lower triangular
    nu: float

    def squares(self, x: Array) -> Array:
        white = (x - self.centre) @ linalg.triangular_solve(self.root, np.eye(len(self.root))).T
        return np.einsum("ij,ij->i", white, white)

    def logpdf(self, x: Array, squares: Array | None = None) -> Array:
        d, nu = len(self.centre), self.nu
        constant = math.lgamma((nu + d) / 2) - math.lgamma(nu / 2) - d / 2 * math.log(nu * math.pi)
        squares = self.squares(x) if squares is None else squares
        return (
            constant - linalg.log_determinant(self.root) / 2 - (nu + d) / 2 * np.log1p(squares / nu)
        )

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        spread = np.sqrt(self.nu / rng.chisquare(self.nu, (count, 1)))
        return self.centre + spread * rng.standard_normal((count, len(self.centre))) @ self.root.T


@dataclass(frozen=True)
class StudentMixture:
    shares: Array
    parts: tuple[Student, ...]

    def logpdf(self, x: Array) -> Array:
        return log_sum(np.log(self.shares)[:, None] + [part.logpdf(x) for part in self.parts])

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        counts = rng.multinomial(count, self.shares)
        x = np.vstack([part.draw(rng, n) for part, n in zip(self.parts, counts, strict=True)])
        return x[rng.permutation(count)]


def moments(x: Array, weights: Array) -> tuple[Array, Array]:
    """For weights that sum to one."""
    mean = weights @ x
    return mean, (x - mean).T * weights @ (x - mean)


def fit_mixture(x: Array, weights: Array, rng: np.random.Generator) -> StudentMixture:
    """With as many components as Akaike's criterion allows."""
    size, d = 1 / (weights @ weights), x.shape[1]
    mean, covariance = moments(x, weights)
    root = np.linalg.cholesky(covariance + 1e-3 * np.eye(d))
    best, top = _em(x, weights, [Student(mean, root, NU)])
    cost = (d + 1) * (d + 2) / 2 / size
    for count in (count for count in SIZES if count * cost < 0.15):
        centres = x[rng.choice(len(x), count, replace=False, p=weights)]
        parts = [Student((mean + centre) / 2, 0.8 * root, NU) for centre in centres]
        mixture, value = _em(x, weights, parts)
        if (value := value - (count - 1) * cost) > top:
            best, top = mixture, value
    return best


def _em(x: Array, weights: Array, parts: list[Student]) -> tuple[StudentMixture, float]:
    """The mixture, and the mean log-density before its last step."""
    shares, d = np.full(len(parts), 1 / len(parts)), x.shape[1]
    # As if d + 2 more points lay around each centre, with the mean spread, so that none collapses.
    mass = (d + 2) * (weights @ weights)
    for _ in range(EM_STEPS if len(parts) > 1 else 4):
        squares = [part.squares(x) for part in parts]
        logs = np.log(shares)[:, None] + [
            p.logpdf(x, s) for p, s in zip(parts, squares, strict=True)
        ]
        total = log_sum(logs)
        owned = weights * np.exp(logs - total) + 1e-300
        shares, pulls = owned.sum(axis=1), owned * (NU + d) / (NU + np.array(squares))
        fitted = [moments(x, pull / pull.sum()) for pull in pulls]
        scatters = [
            pull.sum() * covariance for pull, (_, covariance) in zip(pulls, fitted, strict=True)
        ]
        prior = mass * sum(scatters) + 1e-12 * np.eye(d)
        parts = [
            Student(mean, np.linalg.cholesky((scatter + prior) / (share + mass)), NU)
            for (mean, _), scatter, share in zip(fitted, scatters, shares, strict=True)
        ]
    return StudentMixture(shares / shares.sum(), tuple(parts)), float(weights @ total)
