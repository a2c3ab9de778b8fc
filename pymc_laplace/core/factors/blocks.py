"""The factor of a matrix with small blocks on its diagonal, as slopes in one factor give."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from pymc_laplace.core.types import Array


class BlockAnalysis:
    """The pattern lists the lower triangle of each block in turn, row by row."""

    def __init__(self, count: int, k: int) -> None:
        self.count, self.k, (self.i, self.j) = count, k, np.tril_indices(k)
        self.flops, self.nonzeros = count * k**3 / 3, count * k * k

    @classmethod
    def of(cls, size: int, rows: Array, cols: Array) -> BlockAnalysis | None:
        """If the pattern has that form."""
        k = int((rows - cols).max()) + 1
        if size % k or 2 * len(rows) != size * (k + 1):
            return None
        blocks, first = cls(size // k, k), np.arange(0, size, k)[:, None]
        pairs = (rows, blocks.i), (cols, blocks.j)
        return blocks if all(np.array_equal(a, (first + b).ravel()) for a, b in pairs) else None

    def unpacked(self, values: Array) -> Array:
        blocks = np.empty((self.count, self.k, self.k))
        blocks[:, self.i, self.j] = blocks[:, self.j, self.i] = values.reshape(self.count, -1)
        return blocks

    def packed(self, blocks: Array) -> Array:
        """Their symmetric parts."""
        return (blocks[:, self.i, self.j] + blocks[:, self.j, self.i]).ravel() / 2

    def by_block(self, x: Array) -> Array:
        return x.reshape(self.count, self.k, x.size // (self.count * self.k))

    def factor(self, values: Array) -> BlockFactor:
        return BlockFactor(self, values)

    def outer(self, left: Array, right: Array) -> Array:
        return self.packed(self.by_block(left) @ self.by_block(right).mT)


class BlockFactor:
    """`U` holds inv(L') for each block."""

    def __init__(self, blocks: BlockAnalysis, values: Array) -> None:
        self.blocks, self.L = blocks, np.linalg.cholesky(blocks.unpacked(values))
        diagonal = self.L.diagonal(0, 1, 2)
        self.logdet = 2 * float(np.log(diagonal).sum())
        if not math.isfinite(self.logdet):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self.U = np.zeros(self.L.shape)
        for j in range(blocks.k):
            self.U[:, j, j] = 1
            self.U[:, :j, j] = -np.einsum("gab,gb->ga", self.U[:, :j, :j], self.L[:, j, :j])
            self.U[:, : j + 1, j] /= diagonal[:, j, None]

    def solve(self, b: Array) -> Array:
        return (self.U @ (self.U.mT @ self.blocks.by_block(b))).reshape(b.shape)

    @cached_property
    def _inverse(self) -> Array:
        return self.U @ self.U.mT

    def inverse(self) -> Array:
        return self.blocks.packed(self._inverse)

    def sandwich(self, s: Array) -> Array:
        return self.blocks.packed(self._inverse @ self.blocks.unpacked(s) @ self._inverse)

    def root(self, z: Array) -> Array:
        return (self.U @ self.blocks.by_block(z)).reshape(z.shape)

    def root_adjoint(self) -> BlockRootAdjoint:
        return BlockRootAdjoint(self)


class BlockRootAdjoint:
    def __init__(self, factor: BlockFactor) -> None:
        self.factor, self.product = factor, np.zeros(factor.L.shape)  # x x_bar'

    def add(self, x: Array, x_bar: Array) -> None:
        by_block = self.factor.blocks.by_block
        self.product += by_block(x) @ by_block(x_bar).mT

    def result(self) -> Array:
        """L has the adjoint -x x_bar' U, which the rule for a Cholesky factor takes back to P."""
        L, U = self.factor.L, self.factor.U
        inner = np.tril(L.mT @ np.tril(-self.product @ U))
        return self.factor.blocks.packed(U @ (inner - inner * np.eye(L.shape[1]) / 2) @ U.mT)
