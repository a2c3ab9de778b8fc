"""The covariance form, with one row of K for each cell. It never factorises or inverts K.

The state is (a, beta), with g = K a + X beta. With s = sqrt|W| and B = sign(W) + s K s,

    R = inv(inv(W) + K) = s inv(B) s,      C = inv(W) - inv(W) R inv(W).

Flat coefficients are the limit of K + t X X' for large t: R loses U inv(X' U) U', with U = R X.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from pymc_laplace.core import linalg
from pymc_laplace.core.cells import CellLayout
from pymc_laplace.core.solvers.base import (
    CG_TOLERANCE,
    Adjoint,
    Covariances,
    Penalty,
    Posterior,
)
from pymc_laplace.core.types import Array, Arrays


class DenseJointPrior(Penalty["DensePosterior"]):
    def __init__(self, layout: CellLayout, params: tuple[Arrays, ...]) -> None:
        self.designs, self.X, self.m = layout.designs, layout.X, layout.cells
        self.size = self.m + self.X.shape[1]
        self.parts = [
            prior.covariance(own) for prior, own in zip(layout.priors, params, strict=True)
        ]
        terms = [
            part.K if A.is_identity else A.congruent(linalg.mirror(part.K)).T
            for part, A in zip(self.parts, self.designs, strict=True)
        ] or [np.zeros((self.m, self.m))]
        self.K = np.asfortranarray(sum(terms[1:], terms[0]))
        self.diagonal = self.K.diagonal().copy()

    def times(self, a: Array) -> Array:
        return blas.dsymv(1.0, self.K, a, lower=1)

    def predictor(self, x: Array) -> Array:
        return self.times(x[: self.m]) + self.X @ x[self.m :]

    def penalty(self, x: Array, g: Array) -> float:
        return float(x[: self.m] @ (g - self.X @ x[self.m :])) / 2

    def factor(self, W: Array) -> DensePosterior:
        return DensePosterior(self, W)

    def split(self, r: Array, s: Array, sign: Array | float) -> tuple[Array, Array]:
        """(weak, b) with inv(I + W K) r = weak + s inv(B) b.

        Of the two ways to write that, one cancels where W is large and one divides by a small W.
        """
        strong = s * s * self.diagonal > 1
        weak = np.where(strong, 0.0, r)
        return weak, np.where(strong, sign * r / s, 0.0) - s * self.times(weak)

    def iterate(self, x: Array, d1: Array, W: Array, earlier: DensePosterior) -> Array | None:
        if self.m < 280 or self.size > self.m or W.min() < 0 or earlier.pivots is not None:
            return None
        s = _root(W)
        weak, b = self.split(d1 - x, s, 1.0)
        rescale = np.sqrt(earlier.diagonal / (1 + W * self.diagonal))
        y = linalg.conjugate_gradients(
            lambda v: v + s * self.times(s * v),
            lambda v: rescale * earlier.solve_scaled(rescale * v),
            b,
            CG_TOLERANCE,
            budget=self.m // 35,
        )
        return None if y is None else weak + s * y

    def pullback(self, K_bar: Array) -> tuple[Arrays, ...]:
        """The parameters' adjoints from that of K, a lower matrix."""
        out = []
        for part, A in zip(self.parts, self.designs, strict=True):
            own = K_bar if A.is_identity else A.matrix.T @ (A.matrix.T @ linalg.mirror(K_bar)).T
            out.append(part.pullback(np.asfortranarray(own)))
        return tuple(out)


def _root(W: Array) -> Array:
    # A cell without data has W = 0. Next to the 1 in B, 1e-100 is the same, and can divide.
    return np.sqrt(np.maximum(np.abs(W), 1e-100))


class DensePosterior(Posterior):
    prior: DenseJointPrior

    def __init__(self, prior: DenseJointPrior, W: Array) -> None:
        self.prior, self.W = prior, W
        self.s, self.sign = _root(W), np.where(W < 0, -1.0, 1.0)
        B = linalg.scaled(prior.K, self.s)
        self.diagonal = B.diagonal() + self.sign
        np.fill_diagonal(B, self.diagonal)
        self.pivots: Array | None = None
        if W.min() >= 0:
            self.L = linalg.cholesky(B)
            self.logdet = linalg.log_determinant(self.L)
        else:
            self._factor_indefinite(B)
        self.border = np.zeros((prior.m, 0))  # inv(B) s X inv(chol(X' R X))'
        if p := prior.X.shape[1]:
            sX = self.s[:, None] * prior.X
            solved = self.solve_scaled(sX)
            self.schur = linalg.cholesky(sX.T @ solved)
            self.border = linalg.triangular_solve(self.schur, solved.T).T
            self.logdet += linalg.log_determinant(self.schur) - p * np.log(2 * np.pi)

    def _factor_indefinite(self, B: Array) -> None:
        """inv(K) + W is positive definite when B has as many negative eigenvalues as W."""
        self.L, pivots, info = lapack.dsytrf(B, lower=1, lwork=64 * len(B), overwrite_a=1)
        d, pairs = self.L.diagonal(), np.flatnonzero(pivots < 0)[::2]
        # Each 2 by 2 pivot of Bunch and Kaufman has one eigenvalue of each sign.
        single, double = d[pivots > 0], d[pairs] * d[pairs + 1] - self.L[pairs + 1, pairs] ** 2
        if info or (single < 0).sum() + len(pairs) != (self.W < 0).sum():
            raise np.linalg.LinAlgError("the posterior's precision is not positive definite")
        self.pivots = pivots
        self.logdet = float(np.log(np.abs(single)).sum() + np.log(np.abs(double)).sum())

    def solve_scaled(self, b: Array) -> Array:
        """inv(B) b."""
        if self.pivots is None:
            return linalg.cholesky_solve(self.L, b)
        return lapack.dsytrs(self.L, self.pivots, b.reshape(len(b), -1), lower=1)[0].reshape(
            b.shape
        )

    def _state(self, r: Array, a: Array | float) -> Array:
        weak, b = self.prior.split(r, self.s, self.sign)
        da = weak + self.s * self.solve_scaled(b)
        if not self.border.shape[1]:
            return da
        t = linalg.triangular_solve(self.schur, (self.prior.X.T @ (da + a))[:, None])
        beta = linalg.triangular_solve(self.schur, t, transpose=True)
        return np.concatenate([da - self.s * (self.border @ t[:, 0]), beta[:, 0]])

    def step(self, x: Array, d1: Array) -> Array:
        a = x[: self.prior.m]
        return self._state(d1 - a, a)

    def solve(self, r: Array) -> Array:
        return self._state(r, 0.0)

    @cached_property
    def inverse(self) -> Array:
        """R / (s s'), a lower matrix."""
        if self.pivots is None:
            inverse = linalg.cholesky_inverse(self.L)
        else:
            inverse = lapack.dsytri(self.L, self.pivots, lower=1)[0]
        if self.border.shape[1]:
            inverse = blas.dsyrk(-1.0, self.border, 1.0, inverse, lower=1, overwrite_c=1)
        return inverse

    @cached_property
    def variance(self) -> Array:
        s, prior = self.s, self.prior
        c = (self.sign - self.inverse.diagonal()) / (s * s)
        # That cancels where W c is tiny. There C = inv(I + K W) K is exact to rounding.
        weak = np.flatnonzero(np.abs(c * self.W) < 1e-5)
        if len(weak):
            columns = [_columns(A, weak) for A in (self.inverse, prior.K)]
            plain = columns[0] + self.border @ self.border[weak].T
            own = self.sign[weak] * np.einsum("ij,i,ij->j", plain, s, columns[1]) / s[weak]
            c[weak] = own + ((self.border[weak] / s[weak, None]) ** 2).sum(axis=1)
        return c

    @cached_property
    def C(self) -> Array:
        C = linalg.mirror(linalg.scaled(self.inverse, self.sign / self.s, -1.0))
        np.fill_diagonal(C, self.variance)
        return C

    def covariances(self) -> Iterator[Covariances]:
        yield Covariances(np.arange(self.prior.m)[None, :], self.C)

    def adjoint(self) -> DenseAdjoint:
        return DenseAdjoint(self)


def _columns(lower: Array, which: Array) -> Array:
    below = np.arange(len(lower))[:, None] >= which
    return np.where(below, lower[:, which], lower[which].T)


class DenseAdjoint(Adjoint):
    """From dC = M dK M' - C dW C, with M = I - C W."""

    def __init__(self, posterior: DensePosterior) -> None:
        self.posterior, self.m = posterior, posterior.prior.m
        self.W_bar = -posterior.variance / 2
        self.K_bar = linalg.scaled(posterior.inverse, posterior.s, -0.5)  # -R / 2
        self.C_bar: Array | None = None

    def add_variance(self, c_bar: Array) -> None:
        if self.C_bar is None:
            self.C_bar = np.zeros((self.m, self.m), order="F")
        np.fill_diagonal(self.C_bar, self.C_bar.diagonal() + c_bar)

    def add_quadratic(self, weight: float, r: Array, solved: Array) -> None:
        self.W_bar -= weight * self.posterior.prior.predictor(solved) ** 2
        self.K_bar = blas.dsyr(weight, solved[: self.m], lower=1, a=self.K_bar, overwrite_a=1)

    def add_covariances(self, piece: Covariances, C_bar: Array) -> None:
        self.C_bar = C_bar if self.C_bar is None else self.C_bar + C_bar

    def curvature(self) -> Array:
        if self.C_bar is not None:
            post = self.posterior
            product = linalg.matmul(self.C_bar, post.C)
            self.W_bar -= np.einsum("ij,ij->j", post.C, product)
            product *= -post.W
            product += self.C_bar  # C_bar M
            # M' = s inverse sign / s, which does not cancel where W is large
            product *= (post.sign / post.s)[:, None]
            product = blas.dsymm(1.0, post.inverse, product, lower=1)
            product *= post.s[:, None]
            self.K_bar += product
        return self.W_bar

    def finish(self, x: Array, d1: Array, g_bar: Array, solved: Array) -> tuple[Arrays, ...]:
        a, moved = x[: self.m], solved[: self.m]
        K_bar = blas.dsyr2(0.5, a, a / 2 + moved, lower=1, a=self.K_bar, overwrite_a=1)
        return self.posterior.prior.pullback(K_bar)
