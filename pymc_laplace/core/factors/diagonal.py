"""The factor of a diagonal matrix, as one grouping factor gives."""

from __future__ import annotations

import math

import numpy as np

from pymc_laplace.core.types import Array


class DiagonalAnalysis:
    """Entry k of the pattern belongs to variable k."""

    def __init__(self, size: int) -> None:
        self.flops, self.nonzeros = float(size), size

    def factor(self, values: Array) -> DiagonalFactor:
        return DiagonalFactor(values)

    def outer(self, left: Array, right: Array) -> Array:
        return np.einsum("ij,ij->i", left, right)


class DiagonalFactor:
    def __init__(self, D: Array) -> None:
        with np.errstate(all="ignore"):
            self.D, self.logdet = D, float(np.log(D).sum())
        if not math.isfinite(self.logdet):
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def solve(self, b: Array) -> Array:
        return b / (self.D if b.ndim == 1 else self.D[:, None])

    def inverse(self) -> Array:
        return 1 / self.D

    def sandwich(self, s: Array) -> Array:
        return s / self.D**2

    def root(self, z: Array) -> Array:
        return z / np.sqrt(self.D)[:, None]

    def root_adjoint(self) -> DiagonalRootAdjoint:
        return DiagonalRootAdjoint(self.D)


class DiagonalRootAdjoint:
    def __init__(self, D: Array) -> None:
        self.D, self.total = D, np.zeros(len(D))

    def add(self, x: Array, x_bar: Array) -> None:
        self.total += np.einsum("ij,ij->i", x, x_bar)

    def result(self) -> Array:
        return -self.total / (2 * self.D)
