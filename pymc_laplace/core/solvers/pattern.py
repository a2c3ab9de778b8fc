"""The pattern of the sparse solver's precision, and sums of outer products of rows on it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymc_laplace.core import linalg
from pymc_laplace.core.factors.base import analyse
from pymc_laplace.core.factors.constrained import ConstrainedPattern, SumToZero
from pymc_laplace.core.indexing import RowMatrix
from pymc_laplace.core.types import Array


def pair_keys(index: Array, sparse: int) -> Iterator[Array]:
    """For each two columns of `index`, the keys of their entries below the diagonal."""
    for a in range(index.shape[1]):
        for b in range(a):
            yield entry_keys(index[:, a], index[:, b], sparse)


def entry_keys(i: Array, j: Array, sparse: int) -> Array:
    return np.maximum(i, j).astype(np.int64) * sparse + np.minimum(i, j)


class Pattern:
    """Symmetric matrices over `sparse` variables, and then `dense` ones that are tied to all.

    Their values are stored as [entries among the sparse variables, border, packed corner].
    """

    def __init__(
        self, sparse: int, dense: int, keys: Array, constraints: list[SumToZero], reorder: bool
    ) -> None:
        self.sparse, self.dense, self.size = sparse, dense, sparse + dense
        self.keys, self.constraints, self.reorder = keys, constraints, reorder
        self.corner_start = len(keys) + sparse * dense
        self.length = self.corner_start + dense * (dense + 1) // 2

    @cached_property
    def factors(self) -> ConstrainedPattern:
        q, d = self.sparse, self.dense
        j, i = np.triu_indices(d)
        rows = np.concatenate([self.keys // max(q, 1), np.tile(q + np.arange(d), q), q + i])
        cols = np.concatenate([self.keys % max(q, 1), np.repeat(np.arange(q), d), q + j])
        analysis = analyse(self.size, rows, cols, last=d, reorder=self.reorder)
        return ConstrainedPattern(analysis, rows, cols, self.constraints)

    def position(self, i: Array, j: Array) -> Array:
        q, high, low = self.sparse, np.maximum(i, j), np.minimum(i, j)
        within = np.searchsorted(self.keys, entry_keys(i, j, q))
        if not self.dense:
            return within
        border = len(self.keys) + low * self.dense + high - q
        corner = self.corner_start + linalg.packed_position(high - q, low - q, self.dense)
        return np.select([high < q, low < q], [within, border], corner)

    def border(self, values: Array) -> Array:
        """A view."""
        return values[len(self.keys) : self.corner_start].reshape(self.sparse, self.dense)

    def corner(self, values: Array) -> Array:
        """A copy."""
        return linalg.mirror(linalg.unpack(values[self.corner_start :], self.dense))

    def tail(self, values: Array) -> Array:
        """The columns of the dense variables."""
        return np.vstack([self.border(values), self.corner(values)])

    def with_tail(self, values: Array, tail: Array) -> Array:
        border, corner = tail[: self.sparse], tail[self.sparse :]
        return np.concatenate([values[: len(self.keys)], border.ravel(), linalg.pack(corner)])

    def widened(self, index: Array) -> Pattern:
        """This pattern, with every pair of variables that share a row of `index`."""
        extra = [np.unique(keys) for keys in pair_keys(index, self.sparse)]
        keys = np.unique(np.concatenate([self.keys, *extra]))
        if len(keys) == len(self.keys):
            return self
        return Pattern(self.sparse, self.dense, keys, self.constraints, reorder=True)

    def embed(self, values: Array, narrower: Pattern) -> Array:
        out = np.zeros(self.length)
        out[np.searchsorted(self.keys, narrower.keys)] = values[: len(narrower.keys)]
        out[len(self.keys) :] = values[len(narrower.keys) :]
        return out


class Rows:
    """Rows z_i with value[i] at the variables index[i], and X[i] at the last ones."""

    def __init__(self, pattern: Pattern, index: Array, X: Array) -> None:
        self.pattern, self.index, self.X, self.p = pattern, index, X, X.shape[1]
        self.pairs = [
            (a, b, pattern.position(index[:, a], index[:, b]))
            for a in range(index.shape[1])
            for b in range(a + 1)
        ]
        # Two entries of a row at one variable meet on the diagonal, in both orders.
        same = ((a, b, index[:, a] == index[:, b]) for a, b, _ in self.pairs if a != b)
        self.repeats = {(a, b): 1 + rows for a, b, rows in same if rows.any()}

    def gram(self, value: Array, A: RowMatrix, w: Array) -> Array:
        """sum_i w_i z_i z_i' on the pattern. A is the sparse matrix of `value`."""
        out = np.zeros(self.pattern.length)
        for a, b, position in self.pairs:
            own = w * self.repeats[a, b] if (a, b) in self.repeats else w
            np.add.at(out, position, own * value[:, a] * value[:, b])
        if not self.p:
            return out
        wX, tail = w[:, None] * self.X, self.pattern.tail(out)
        columns = np.vstack([A.transposed_times(wX), self.X.T @ wX])
        tail[:, -self.p :] = columns
        tail[-self.p :] = columns[self.pattern.sparse :].T
        return self.pattern.with_tail(out, tail)

    def times(self, value: Array, S: Array) -> Array:
        """(S z_i) at index[i], for S on the pattern."""
        out = np.zeros(value.shape, order="F")
        for a, b, position in self.pairs:
            entries = S[position]
            out[:, a] += entries * value[:, b]
            if a != b:
                out[:, b] += entries * value[:, a]
        if self.p:
            columns = self.pattern.tail(S)[:, -self.p :]
            for a in range(value.shape[1]):
                out[:, a] += np.einsum("ij,ij->i", columns[self.index[:, a]], self.X)
        return out

    def quadratic(self, value: Array, A: RowMatrix, S: Array) -> tuple[Array, Array]:
        """z_i' S z_i, and `times`."""
        out = np.einsum("ij,ij->i", value, product := self.times(value, S))
        if self.p:
            columns = self.pattern.tail(S)[:, -self.p :]
            partial = A.times(columns[: -self.p]) + self.X @ columns[-self.p :]
            out += np.einsum("ij,ij->i", partial, self.X)
        return out, product
