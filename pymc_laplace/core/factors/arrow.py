"""The factor of P = [[D, B], [B', E]], with D diagonal and the rest dense.

With V = inv(D) B and S = E - B' V, the inverse is [[inv(D) + V inv(S) V', -V inv(S)], [., inv(S)]].
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pymc_laplace.core import linalg
from pymc_laplace.core.linalg import matmul
from pymc_laplace.core.types import Array, Arrays


def _rowwise(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)


class Arrow:
    def __init__(self, size: int, rows: Array, cols: Array, last: int) -> None:
        self.rows, self.cols = rows, cols
        # D takes the variables with fewer neighbours than any of their neighbours.
        i, j = rows[rows != cols], cols[rows != cols]
        degree = np.bincount(i, minlength=size) + np.bincount(j, minlength=size)
        degree[size - last :] = size
        self.leads = np.arange(size) < size - last
        self.leads[np.where(degree[i] >= degree[j], i, j)] = False
        self.lead, self.rest = np.flatnonzero(self.leads), np.flatnonzero(~self.leads)
        a, b = len(self.lead), len(self.rest)
        self.flops, self.nonzeros = a * b * b + b**3 / 3, a + a * b + b * b

    @cached_property
    def _position(self) -> Array:
        """Where each entry lies in [D, B, E], flattened."""
        a, b = len(self.lead), len(self.rest)
        rank = np.where(self.leads, np.cumsum(self.leads), np.cumsum(~self.leads)) - 1
        i, j = rank[self.rows], rank[self.cols]
        lead_i, lead_j = self.leads[self.rows], self.leads[self.cols]
        cases = [lead_i & lead_j, lead_i, lead_j]
        return np.select(cases, [i, a + i * b + j, a + j * b + i], a + a * b + j * b + i)

    def split(self, values: Array) -> Arrays:
        a, b = len(self.lead), len(self.rest)
        flat = np.zeros(self.nonzeros)
        flat[self._position] = values
        return flat[:a], flat[a : a + a * b].reshape(a, b), flat[a + a * b :].reshape(b, b).T

    def join(self, D: Array, B: Array, E: Array) -> Array:
        return np.concatenate([D, B.ravel(), E.ravel(order="F")])[self._position]

    def factor(self, values: Array) -> ArrowFactor:
        return ArrowFactor(self, values)

    def outer(self, left: Array, right: Array) -> Array:
        l1, l2, r1, r2 = left[self.lead], left[self.rest], right[self.lead], right[self.rest]
        E = matmul(l2, r2.T)
        return self.join(_rowwise(l1, r1), (matmul(l1, r2.T) + matmul(r1, l2.T)) / 2, (E + E.T) / 2)


class ArrowFactor:
    def __init__(self, arrow: Arrow, values: Array) -> None:
        self.arrow = arrow
        self.D, self.B, E = arrow.split(values)
        if not np.all((self.D > 0) & (np.inf > self.D)):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self.V = self.B / self.D[:, None]
        self.L = linalg.cholesky(E - matmul(self.B.T, self.V))
        self.logdet = float(np.log(self.D).sum()) + linalg.log_determinant(self.L)

    def _assemble(self, x1: Array, x2: Array) -> Array:
        x = np.empty((len(x1) + len(x2), *x1.shape[1:]))
        x[self.arrow.lead], x[self.arrow.rest] = x1 - matmul(self.V, x2), x2
        return x

    def solve(self, b: Array) -> Array:
        b1 = b[self.arrow.lead]
        x2 = linalg.cholesky_solve(self.L, b[self.arrow.rest] - matmul(self.V.T, b1))
        return self._assemble((b1.T / self.D).T, x2)

    @cached_property
    def _inverse(self) -> Arrays:
        corner = linalg.mirror(linalg.cholesky_inverse(self.L))
        border = -matmul(self.V, corner)
        return 1 / self.D - _rowwise(border, self.V), border, corner

    def inverse(self) -> Array:
        return self.arrow.join(*self._inverse)

    def sandwich(self, s: Array) -> Array:
        # Minus the derivative of the inverse along S.
        dD, dB, dE = self.arrow.split(s)
        _, border, corner = self._inverse
        dV = (dB - dD[:, None] * self.V) / self.D[:, None]
        dS = linalg.mirror(dE) - matmul(dB.T, self.V) - matmul(self.B.T, dV)
        E = matmul(corner, matmul(dS, corner))
        B = matmul(dV, corner) - matmul(self.V, E)
        return self.arrow.join(dD / self.D**2 - _rowwise(B, self.V) + _rowwise(border, dV), B, E)

    def root(self, z: Array) -> Array:
        x2 = linalg.triangular_solve(self.L, z[self.arrow.rest], transpose=True)
        return self._assemble(z[self.arrow.lead] / np.sqrt(self.D)[:, None], x2)

    def root_adjoint(self) -> ArrowRootAdjoint:
        return ArrowRootAdjoint(self)


class ArrowRootAdjoint:
    def __init__(self, factor: ArrowFactor) -> None:
        self.factor = factor
        self.D_bar, self.V_bar = np.zeros(factor.D.shape), np.zeros(factor.V.shape)
        self.product = np.zeros(factor.L.shape)  # x2 x2_bar'

    def add(self, x: Array, x_bar: Array) -> None:
        f, arrow = self.factor, self.factor.arrow
        x2, x1_bar = x[arrow.rest], x_bar[arrow.lead]
        self.D_bar -= _rowwise(x1_bar, x[arrow.lead] + matmul(f.V, x2)) / (2 * f.D)
        self.V_bar -= matmul(x1_bar, x2.T)
        self.product += matmul(x2, (x_bar[arrow.rest] - matmul(f.V.T, x1_bar)).T)

    def result(self) -> Array:
        f = self.factor
        S_bar = inverse_root_pullback(f.L, self.product)
        VS, scaled = matmul(f.V, S_bar), self.V_bar / f.D[:, None]
        return f.arrow.join(self.D_bar + _rowwise(VS - scaled, f.V), scaled / 2 - VS, S_bar)


def inverse_root_pullback(L: Array, product: Array) -> Array:
    """The adjoint of L L' through x = inv(L') z, given product = x x_bar'."""
    L_bar = -linalg.triangular_solve(L, product.T).T
    return linalg.cholesky_pullback(L, matmul(np.tril(L).T, L_bar))
