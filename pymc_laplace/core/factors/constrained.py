"""A Gaussian with precision P, restricted to sum to zero over some groups of its variables.

An intrinsic precision is singular along each group's sum, so it is factorised with a pin,
P + E E', where E picks one variable of each group. Two low-rank terms then give the exact
covariance. With N the groups' unit indicator vectors and F = inv(P + E E'):

    constrain:  S1 = F - U inv(N' U) U',            U = F N
    unpin:      S  = S1 + V inv(I - E' V) V',       V = S1 E
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_laplace.core import linalg
from pymc_laplace.core.factors.arrow import inverse_root_pullback
from pymc_laplace.core.factors.base import Analysis
from pymc_laplace.core.types import Array


@dataclass(frozen=True)
class SumToZero:
    """One constraint. Its first member is pinned, with this precision.

    Constraints that share members have orthogonal `weights`, and different first members.
    """

    members: Array
    pin: float
    weights: Array | float = 1.0

    def shifted(self, by: int) -> SumToZero:
        return replace(self, members=self.members + by)


class ConstrainedPattern:
    def __init__(
        self, analysis: Analysis, rows: Array, cols: Array, constraints: list[SumToZero]
    ) -> None:
        self.analysis, self.rows, self.cols, self.count = analysis, rows, cols, len(constraints)
        diagonal = np.flatnonzero(rows == cols)
        self.size = len(diagonal)
        self.diagonal = diagonal[np.argsort(rows[diagonal])]
        self.N, self.E = np.zeros((2, self.size, self.count))
        for k, constraint in enumerate(constraints):
            weights = np.broadcast_to(constraint.weights, len(constraint.members))
            self.N[constraint.members, k] = weights / np.linalg.norm(weights)
            self.E[constraint.members[0], k] = constraint.pin**0.5

    def factor(self, values: Array) -> ConstrainedFactor:
        return ConstrainedFactor(self, values)

    def project(self, x: Array) -> Array:
        """x less its mean in each group."""
        return x - self.N @ (self.N.T @ x) if self.count else x

    def times(self, s: Array, x: Array) -> Array:
        """S x, for S on the pattern."""
        lower = sparse.csr_array((s, (self.rows, self.cols)), shape=(self.size, self.size))
        return lower @ x + lower.T @ x - s[self.diagonal, None] * x


class ConstrainedFactor:
    """The operations of a `Factor`, for the covariance S above."""

    def __init__(self, pattern: ConstrainedPattern, values: Array) -> None:
        self.pattern, self.outer = pattern, pattern.analysis.outer
        self.dimension = pattern.size + pattern.count  # of the noise that a draw takes
        N, E = pattern.N, pattern.E
        if pattern.count:
            values = values.copy()
            values[pattern.diagonal] += (E * E).sum(axis=1)
        self.plain = pattern.analysis.factor(values)
        self.logdet = self.plain.logdet  # on the constrained subspace
        if not pattern.count:
            return
        self.U, FE = np.hsplit(self.plain.solve(np.hstack([N, E])), 2)
        G = linalg.cholesky(N.T @ self.U)
        self.UG = linalg.cholesky_solve(G, self.U.T).T
        self.V = FE - self.UG @ (self.U.T @ E)
        self.H = linalg.cholesky(np.eye(pattern.count) - E.T @ self.V)
        self.logdet += linalg.log_determinant(G) + linalg.log_determinant(self.H)
        # S = F + left right'
        self.left = np.hstack([-self.UG, linalg.cholesky_solve(self.H, self.V.T).T])
        self.right = np.hstack([self.U, self.V])

    def solve(self, b: Array) -> Array:
        x = self.plain.solve(b)
        return x + self.left @ (self.right.T @ b) if self.pattern.count else x

    @cached_property
    def inverse(self) -> Array:
        values = self.plain.inverse()
        return values + self.outer(self.left, self.right) if self.pattern.count else values

    def sandwich(self, s: Array) -> Array:
        values = self.plain.sandwich(s)
        if not self.pattern.count:
            return values
        spread = self.pattern.times(s, self.left)
        both = self.plain.solve(spread) + self.solve(spread)
        return values + self.outer(both, self.right)

    def root(self, z: Array) -> Array:
        """Draws with covariance S, from `dimension` rows of standard normal noise."""
        if not self.pattern.count:
            return self.plain.root(z)
        x0, along, t = self.root_terms(z)
        return x0 - along + self.V @ t

    def root_terms(self, z: Array) -> tuple[Array, Array, Array]:
        x0 = self.plain.root(z[: self.pattern.size])
        t = linalg.triangular_solve(self.H, z[self.pattern.size :], transpose=True)
        return x0, self.UG @ (self.pattern.N.T @ x0), t


class ConstrainedRootAdjoint:
    """As a `RootAdjoint`, but it needs the noise z of each x = root(z) too."""

    def __init__(self, factor: ConstrainedFactor) -> None:
        self.factor, self.plain = factor, factor.plain.root_adjoint()
        self.low_rank = np.zeros(len(factor.pattern.rows))

    def add(self, z: Array, x: Array, x_bar: Array) -> None:
        f = self.factor
        if not f.pattern.count:
            self.plain.add(x, x_bar)
            return
        x0, along, t = f.root_terms(z)
        x0_bar = x_bar - f.pattern.N @ (f.UG.T @ x_bar)
        self.plain.add(x0, x0_bar)
        H_bar = inverse_root_pullback(f.H, t @ (x_bar.T @ f.V))
        self.low_rank += f.outer(f.plain.solve(x0_bar), along - f.V @ t)
        self.low_rank += f.outer(f.V @ H_bar, f.V)

    def result(self) -> Array:
        return self.plain.result() + self.low_rank
