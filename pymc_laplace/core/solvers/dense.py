"""The covariance form, with one row of K for each cell. It never factorises or inverts K.

The state is (a, beta), with g = K a + X beta. With V = inv(W),

    R = inv(K + V),      C = V - V R V.

Flat coefficients are the limit of K + t X X' for large t: R loses U inv(X' U) U', with U = R X.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, reduce
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import blas, lapack

from pymc_laplace.core import linalg
from pymc_laplace.core.cells import CellLayout
from pymc_laplace.core.solvers.base import (
    CG_TOLERANCE,
    Adjoint,
    Covariances,
    Hessian,
    Moves,
    Penalty,
)
from pymc_laplace.core.types import Array, Arrays

NO_DATA = 1e-100  # stands for the W = 0 of a cell without data, so that V exists


class DenseJointPrior(Penalty["DenseHessian"]):
    def __init__(self, layout: CellLayout, params: tuple[Arrays, ...]) -> None:
        self.layout, self.params, self.X, self.m = layout, params, layout.X, layout.cells
        self.designs, self._of_priors = layout.given(params)
        self.size = self.m + self.X.shape[1]
        effects = zip(layout.priors, self._of_priors, self.designs, strict=True)
        self.terms = [prior.covariance_of(p, A) for prior, p, A in effects]
        terms = [term.K for term in self.terms] or [np.zeros((self.m, self.m))]
        self.K = np.asfortranarray(sum(terms[1:], terms[0]))

    def matrix(self, e: int) -> Array:
        """The covariance of one effect's own values, with both of its triangles."""
        if self.designs[e].is_identity:
            return linalg.mirror(self.terms[e].K)
        return self.layout.priors[e].matrix(self._of_priors[e])

    def times(self, a: Array) -> Array:
        return blas.dsymv(1.0, self.K, a, lower=1)

    def predictor(self, x: Array) -> Array:
        if self.size == self.m:
            return self.times(x)
        return self.times(x[: self.m]) + self.X @ x[self.m :]

    def penalty(self, x: Array, g: Array) -> float:
        if self.size == self.m:
            return x.dot(g) / 2
        return x[: self.m].dot(g - self.X @ x[self.m :]) / 2

    def factor(self, W: Array) -> DenseHessian:
        return DenseHessian(self, W)

    def iterate(self, x: Array, d1: Array, W: Array, earlier: DenseHessian) -> Array | None:
        """On B = I + s K s, with s = sqrt(W), in which all cells' residuals count alike."""
        if self.m < 280 or self.size > self.m or W.min() < 0 or earlier.pivots is not None:
            return None
        s, r = np.sqrt(np.maximum(W, NO_DATA)), d1 - x
        diagonal = 1 + W * self.K.diagonal()
        # inv(I + W K) r = weak + s inv(B) b, where no small s divides.
        weak = np.where(diagonal > 2, 0.0, r)
        b = (r - weak) / s - s * self.times(weak)
        rescale = np.sqrt((earlier.prior.K.diagonal() + earlier.V) / diagonal)
        y = linalg.conjugate_gradients(
            lambda v: v + s * self.times(s * v),
            lambda v: rescale * earlier.plain_solve(rescale * v),
            b,
            CG_TOLERANCE,
            budget=self.m // 35,
        )
        return None if y is None else weak + s * y

    def pullback(self, K_bar: Array) -> tuple[Arrays, ...]:
        """The parameters' adjoints from that of K, a lower matrix."""
        out = []
        for e, (term, A) in enumerate(zip(self.terms, self.designs, strict=True)):
            out.append(term.pullback(np.asfortranarray(K_bar)))
            if (design := self.layout.designs[e]).factors:
                half, K = (A.matrix.T @ linalg.mirror(K_bar)).T, self.matrix(e)
                bar = [2 * np.einsum("ij,ij->i", half, K[column]) for column in A.index.T]
                out[-1] += design.pullback(self.params[e], np.column_stack(bar))
        return tuple(out)


class DenseHessian(Hessian):
    prior: DenseJointPrior
    pivots: Array | None = None
    border: Array | None = None  # R X inv(chol(X' R X))', before R loses its square

    def __init__(self, prior: DenseJointPrior, W: Array) -> None:
        self.prior, self.W, least = prior, W, W.min()
        self.V = 1 / (W if least > NO_DATA else np.where(np.abs(W) > NO_DATA, W, NO_DATA))
        M = linalg.add_diagonal(prior.K.copy(order="F"), self.V)
        if least >= -NO_DATA:
            self.L = linalg.cholesky(M)
        else:
            self._factor_indefinite(M)
        if prior.size > prior.m:
            U = self.plain_solve(prior.X)
            self.schur = linalg.cholesky(prior.X.T @ U)
            self.border = linalg.triangular_solve(self.schur, U.T).T

    def _factor_indefinite(self, M: Array) -> None:
        """inv(K) + W is positive definite when K + V has as many negative eigenvalues as W."""
        self.L, self.pivots, info = lapack.dsytrf(M, lower=1, lwork=64 * len(M), overwrite_a=1)
        # Each 2 by 2 pivot of Bunch and Kaufman has one eigenvalue of each sign.
        if info or (self._determinants() < 0).sum() != (self.V < 0).sum():
            raise np.linalg.LinAlgError("the posterior's precision is not positive definite")

    def _determinants(self) -> Array:
        """Of the pivots."""
        d = self.L.diagonal()
        if self.pivots is None:
            return d * d
        pairs = np.flatnonzero(self.pivots < 0)[::2]
        double = d[pairs] * d[pairs + 1] - self.L[pairs + 1, pairs] ** 2
        return np.concatenate([d[self.pivots > 0], double])

    @cached_property
    def logdet(self) -> float:  # type: ignore[override]
        total = np.log(np.abs(self._determinants())).sum() - np.log(np.abs(self.V)).sum()
        if self.border is not None:
            total += linalg.log_determinant(self.schur) - len(self.schur) * np.log(2 * np.pi)
        return float(total)

    def plain_solve(self, b: Array) -> Array:
        """inv(K + V) b."""
        if self.pivots is None:
            return linalg.cholesky_solve(self.L, b)
        solved = lapack.dsytrs(self.L, self.pivots, b.reshape(len(b), -1), lower=1)[0]
        return solved.reshape(b.shape)

    def _state(self, r: Array, a: Array | float) -> Array:
        da = self.plain_solve(self.V * r)
        if self.border is None:
            return da
        t = linalg.triangular_solve(self.schur, (self.prior.X.T @ (da + a))[:, None])
        beta = linalg.triangular_solve(self.schur, t, transpose=True)
        return np.concatenate([da - self.border @ t[:, 0], beta[:, 0]])

    def step(self, x: Array, d1: Array) -> Array:
        a = x[: self.prior.m]
        return self._state(d1 - a, a)

    def solve(self, r: Array) -> Array:
        return self._state(r, 0.0)

    @cached_property
    def R(self) -> Array:
        """A lower matrix."""
        if self.pivots is None:
            R = linalg.cholesky_inverse(self.L)
        else:
            R = lapack.dsytri(self.L, self.pivots, lower=1)[0]
        if self.border is not None:
            R = blas.dsyrk(-1.0, self.border, 1.0, R, lower=1, overwrite_c=1)
        return R

    @cached_property
    def variance(self) -> Array:
        share = 1 - self.V * self.R.diagonal()  # W c
        c = self.V * share
        # That cancels where W c is tiny. There C = V R K is exact to rounding.
        weak = (np.abs(share) < 1e-5).nonzero()[0]
        if len(weak):
            plain, V, flat = _columns(self.R, weak), self.V[weak], 0.0
            if self.border is not None:
                plain += self.border @ self.border[weak].T
                flat = ((self.border[weak] * V[:, None]) ** 2).sum(axis=1)
            c[weak] = V * np.einsum("ij,ij->j", plain, _columns(self.prior.K, weak)) + flat
        return c

    @cached_property
    def C(self) -> Array:
        C = self.R * -self.V
        C *= self.V[:, None]
        np.fill_diagonal(C, self.variance)
        return linalg.mirror(C)

    def products(self, x: Array, g: Array) -> Array:
        return x[:, : self.prior.m] @ (g - x[:, self.prior.m :] @ self.prior.X.T).T

    def squared(self, r: Array) -> Array:
        return np.einsum("ij,ij,j->i", self.C, self.C, r)

    def covariances(self, partners: int | None = None) -> Iterator[Covariances]:
        yield Covariances(np.arange(self.prior.m)[None, :], self.C)

    def adjoint(self, logdet: bool = True) -> DenseAdjoint:
        return DenseAdjoint(self, logdet)

    def moves(self) -> DenseMoves:
        return DenseMoves(self)


class DenseMoves(Moves):
    """A step (a, u) adds K_e A_e' a + u_e to effect e. It needs W >= 0 and no flat coefficients."""

    def __init__(self, hessian: DenseHessian) -> None:
        self.hessian, self.prior, m = hessian, hessian.prior, hessian.prior.m
        edges = list(accumulate((A.size for A in self.prior.designs), initial=m))
        self.spans = [slice(*ends) for ends in pairwise(edges)]
        self.block, self.cell_block = np.zeros(edges[-1], np.intp), np.zeros(m, np.intp)

    @cached_property
    def _matrices(self) -> list[Array]:
        return [np.asfortranarray(self.prior.matrix(e)) for e in range(len(self.spans))]

    @cached_property
    def _roots(self) -> list[Array]:
        return [linalg.pivoted_root(K.copy(order="F")) for K in self._matrices]

    def _added(self, step: Array) -> Array:
        pairs = zip(self.prior.designs, self.spans, strict=True)
        parts = (step[..., s] if A.is_identity else (A.matrix @ step[..., s].T).T for A, s in pairs)
        return reduce(np.add, parts)

    def noise(self, rng: np.random.Generator, count: int) -> Array:
        """A draw from the prior, conditioned on data of zero with the noise V (Matheron's rule)."""
        steps = np.zeros((count, len(self.block)))
        for root, span in zip(self._roots, self.spans, strict=True):
            steps[:, span] = linalg.matmul(root, rng.standard_normal((root.shape[1], count))).T
        data = np.sqrt(self.hessian.V) * rng.standard_normal((count, self.prior.m))
        steps[:, : self.prior.m] = -self._solve(data + self._added(steps))
        return steps

    def _solve(self, b: Array) -> Array:
        one = b.size == self.prior.m  # which is quicker as a vector
        return self.hessian.plain_solve(b.ravel() if one else b.T).T.reshape(b.shape)

    def kick(self, r: Array) -> tuple[Array, Array]:
        step = np.zeros((*r.shape[:-1], len(self.block)))
        step[..., : self.prior.m] = a = self._solve(self.hessian.V * r)
        return step, _times(self.prior.K, a)

    def predictor(self, step: Array) -> Array:
        return _times(self.prior.K, step[..., : self.prior.m]) + self._added(step)

    def values(self, x: Array, step: Array) -> Arrays:
        a, values = x + step[..., : self.prior.m], []
        for K, A, span in zip(self._matrices, self.prior.designs, self.spans, strict=True):
            gathered = a if A.is_identity else (A.matrix.T @ a.T).T
            values.append(step[..., span] + _times(K, gathered))
        return tuple(values)


def _times(lower: Array, x: Array) -> Array:
    """The symmetric matrix times a vector, or times each row."""
    if x.size == len(lower):
        return blas.dsymv(1.0, lower, x.ravel(), lower=1).reshape(x.shape)
    return blas.dsymm(1.0, lower, x.T, lower=1).T


def _columns(lower: Array, which: Array) -> Array:
    below = np.arange(len(lower))[:, None] >= which
    return np.where(below, lower[:, which], lower[which].T)


class DenseAdjoint(Adjoint):
    """From dC = M dK M' - C dW C, with M = I - C W."""

    def __init__(self, hessian: DenseHessian, logdet: bool) -> None:
        self.hessian, self.m = hessian, hessian.prior.m
        self.W_bar = -hessian.variance / 2 if logdet else np.zeros(self.m)
        self.K_bar = -0.5 * hessian.R if logdet else np.zeros((self.m, self.m), order="F")
        self.C_bar: Array | None = None

    def add_variance(self, c_bar: Array) -> None:
        if self.C_bar is None:
            self.C_bar = np.zeros((self.m, self.m), order="F")
        np.fill_diagonal(self.C_bar, self.C_bar.diagonal() + c_bar)

    def add_quadratic(self, weight: float, r: Array, solved: Array) -> None:
        self.W_bar -= weight * self.hessian.prior.predictor(solved) ** 2
        self.K_bar = blas.dsyr(weight, solved[: self.m], lower=1, a=self.K_bar, overwrite_a=1)

    def add_covariances(self, piece: Covariances, C_bar: Array) -> None:
        self.C_bar = C_bar if self.C_bar is None else self.C_bar + C_bar

    def curvature(self) -> Array:
        if self.C_bar is not None:
            post = self.hessian
            product = linalg.matmul(self.C_bar, post.C)
            self.W_bar -= np.einsum("ij,ij->j", post.C, product)
            product *= -post.W
            product += self.C_bar  # C_bar M
            product *= post.V[:, None]  # M' = R V, which does not cancel where W is large
            self.K_bar = blas.dsymm(1.0, post.R, product, 1.0, self.K_bar, lower=1, overwrite_c=1)
            self.C_bar = None
        return self.W_bar

    def finish(self, x: Array, d1: Array, g_bar: Array, solved: Array) -> tuple[Arrays, ...]:
        a, moved = x[: self.m], solved[: self.m]
        K_bar = blas.dsyr2(0.5, a, a / 2 + moved, lower=1, a=self.K_bar, overwrite_a=1)
        return self.hessian.prior.pullback(K_bar)
