"""Priors on the areas of a map: CAR, ICAR and BYM2.

An island, an area with no neighbour, is an independent standard normal before scaling by sigma.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import blas

from pymc_laplace.core import linalg
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.factors.constrained import SumToZero
from pymc_laplace.core.indexing import components, members
from pymc_laplace.core.priors.base import Covariance, Precision, SparsePrior
from pymc_laplace.core.types import Array, Arrays


class Map(SparsePrior):
    """`edges` has two rows, the first above the second, and `strengths` the entries of W."""

    quick_covariance = True

    def __init__(self, edges: Array, strengths: Array, areas: int) -> None:
        self.shape, self.areas, self.edges, self.strengths = (areas,), areas, edges, strengths
        self.block = components(areas, edges[0], edges[1])
        degree = np.bincount(edges.ravel(), np.tile(strengths, 2), areas)
        self.degree = np.where(degree > 0, degree, 1.0)

    @property
    def entries(self) -> tuple[Array, Array]:
        i = np.arange(self.variables)
        return np.concatenate([i, self.edges[0]]), np.concatenate([i, self.edges[1]])

    def loading(self, params: Arrays) -> Array:
        return np.full((self.areas, 1), params[0])


class Proper(Map):
    """Q = D - alpha W."""

    def precision(self, params: Arrays) -> Precision:
        Q = np.concatenate([self.degree, -_alpha(params) * self.strengths])
        factor = self.pattern.factor(Q)

        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            Q_bar = Q_bar + logdet_bar * factor.inverse
            return loading_bar.sum(), -2 * Q_bar[self.areas :] @ self.strengths

        return Precision(Q, factor.logdet, pullback)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """(lam, U), with inv(Q) = U diag(1 / (1 - alpha lam)) U'."""
        root, W = self.degree**-0.5, np.zeros((self.areas, self.areas))
        W[self.edges[0], self.edges[1]] = self.strengths
        lam, U = np.linalg.eigh(root[:, None] * W * root)
        return np.clip(lam, -1, 1), np.asfortranarray(root[:, None] * U)

    def covariance(self, params: Arrays) -> Covariance:
        sigma, (lam, U) = params[0], self.spectrum
        variances = 1 / (1 - _alpha(params) * lam)

        def pullback(K_bar: Array) -> Arrays:
            bar = variances * np.einsum("ij,ij->j", U, blas.dsymm(1.0, K_bar, U, lower=1))
            return 2 * sigma * bar.sum(), sigma**2 * (bar * variances) @ lam

        return Covariance(blas.dsyrk(sigma**2, U * np.sqrt(variances), lower=1), pullback)


def _alpha(params: Arrays) -> float:
    if not abs(alpha := float(params[1])) < 1:
        raise NumericalError("CAR needs -1 < alpha < 1; at alpha = 1, use ICAR")
    return alpha


class Intrinsic(Map):
    """Q = D - W, with a sum of zero in each connected component."""

    singular = True

    def __init__(self, edges: Array, strengths: Array, areas: int) -> None:
        super().__init__(edges, strengths, areas)
        groups = members(self.block)
        self.constraints = tuple(SumToZero(g, self.degree[g[0]]) for g in groups if len(g) > 1)

    @cached_property
    def Q(self) -> Array:
        independent = np.ones(self.variables - self.areas)
        return np.concatenate([self.degree, independent, -self.strengths])

    @cached_property
    def logdet(self) -> float:
        return self.pattern.factor(self.Q).logdet

    def precision(self, params: Arrays) -> Precision:
        return Precision(self.Q, self.logdet, lambda bar, *_: (bar.sum(),))

    @cached_property
    def S(self) -> Array:
        """Its covariance at sigma = 1, with zeros above the diagonal."""
        inverse = self.pattern.factor(self.Q).solve(np.eye(self.variables, self.areas))
        return np.asfortranarray(np.tril(inverse[: self.areas]))

    def covariance(self, params: Arrays) -> Covariance:
        (sigma,) = params
        return Covariance(sigma**2 * self.S, lambda bar: (2 * sigma * linalg.inner(bar, self.S),))


class Convolution(Intrinsic):
    """sigma (sqrt(rho / s) ICAR + sqrt(1 - rho) noise), as by Riebler and others (2016).

    In each component, s is the geometric mean of the ICAR's variances.
    """

    def __init__(self, edges: Array, strengths: Array, areas: int) -> None:
        super().__init__(edges, strengths, areas)
        self.variables, self.singular = 2 * areas, False
        self.index = self.index + np.array([0, self.areas])

    @cached_property
    def scale(self) -> Array:
        """Of the two latent variables of each area."""
        log_variance = np.log(self.pattern.factor(self.Q).inverse[: self.areas])
        log_s = np.bincount(self.block, log_variance) / np.bincount(self.block)
        return np.column_stack([np.exp(-log_s / 2)[self.block], np.ones(self.areas)])

    def loading(self, params: Arrays) -> Array:
        rho = _rho(params)
        return params[0] * np.sqrt([rho, 1 - rho]) * self.scale

    def precision(self, params: Arrays) -> Precision:
        sigma, rho = params

        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            shares, bar = np.sqrt([rho, 1 - rho]), (loading_bar * self.scale).sum(axis=0)
            # A share of exactly zero has an adjoint of zero, which only a constant rho reaches.
            slope = bar / np.where(shares > 0, 2 * shares, 1)
            return bar @ shares, sigma * (slope[0] - slope[1])

        return Precision(self.Q, self.logdet, pullback)

    @cached_property
    def scaled(self) -> Array:
        return self.S * self.scale[:, 0] ** 2  # entries between components are zero

    def covariance(self, params: Arrays) -> Covariance:
        sigma, rho = params[0], _rho(params)

        def pullback(K_bar: Array) -> Arrays:
            spatial, noise = linalg.inner(K_bar, self.scaled), K_bar.trace()
            return 2 * sigma * (rho * spatial + (1 - rho) * noise), sigma**2 * (spatial - noise)

        K = linalg.add_diagonal(sigma**2 * rho * self.scaled, sigma**2 * (1 - rho))
        return Covariance(K, pullback)


def _rho(params: Arrays) -> float:
    if not 0 <= (rho := float(params[1])) <= 1:
        raise NumericalError("BYM2 needs 0 <= rho <= 1")
    return rho
