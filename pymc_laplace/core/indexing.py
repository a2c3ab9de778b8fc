"""Numbering the distinct rows of an array."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_laplace.core.types import Array


def _ranks(values: Array) -> tuple[Array, int]:
    """The rank of each value among the distinct ones, and their number."""
    if values.dtype.kind == "i" and values.min() >= 0 and values.max() < 20 * len(values):
        seen = np.zeros(values.max() + 1, bool)  # a table spares the sort
        seen[values] = True
        rank = np.cumsum(seen, dtype=np.intp)
        return rank[values] - 1, int(rank[-1])
    unique, rank = np.unique(values, return_inverse=True)
    return rank, len(unique)


def distinct(columns: Iterable[Array], rows: int) -> tuple[Array, Array]:
    """The number of each row's combination, in order of appearance, and each one's first row."""
    code, first = np.zeros(rows, np.intp), np.zeros(min(rows, 1), np.intp)
    for column in columns:
        if len(first) == rows:
            break
        ranks, count = _ranks(column)
        code, count = _ranks(code * count + ranks) if len(first) > 1 else (ranks, count)
        first = np.full(count, rows)
        np.minimum.at(first, code, np.arange(rows))
    order = np.argsort(first)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return rank[code], first[order]


def distinct_rows(table: Array) -> tuple[Array, Array]:
    """The number of each row among the distinct ones, and those rows, in order of appearance."""
    number, first = distinct(table.T, len(table))
    return number, table[first]


def sorted_rows(table: Array) -> tuple[Array, Array]:
    """The same, in ascending order, with the first column as the most significant."""
    number, rows = distinct_rows(table)
    order = np.lexsort(rows.T[::-1])
    return np.argsort(order)[number], rows[order]


def members(group: Array) -> list[Array]:
    """The rows of each group."""
    return np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])


def compress(index: Array) -> tuple[Array, Array]:
    """The distinct entries of each row, padded with its first, and the slot of each entry."""
    order = np.argsort(index, axis=1, kind="stable")
    ordered = np.take_along_axis(index, order, axis=1)
    rank: Array = np.cumsum(np.diff(ordered, axis=1, prepend=ordered[:, :1]) > 0, axis=1)
    entries, slot = ordered[:, :1].repeat(rank.max() + 1, axis=1), np.empty_like(rank)
    np.put_along_axis(entries, rank, ordered, axis=1)
    np.put_along_axis(slot, order, rank, axis=1)
    return entries, slot


def sorted_unique(keys: Iterable[Array]) -> Array:
    """Of whole numbers that are not negative. NumPy's own hashes them, which is slower."""
    ordered = np.sort(np.concatenate([np.zeros(0, np.int64), *keys]))
    return ordered[np.diff(ordered, prepend=-1) > 0]


def components(size: int, first: Array, second: Array) -> Array:
    """The connected component of each node, given the edges."""
    graph = sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)[1].astype(np.intp)


def summing(group: Array, groups: int) -> sparse.csr_array:
    """The matrix that adds up rows by group."""
    rows = len(group)
    return sparse.csr_array((np.ones(rows), (group, np.arange(rows))), shape=(groups, rows))


def sparse_rows(index: Array, value: Array, columns: int) -> sparse.csr_array:
    """The matrix whose row i holds value[i] in the columns index[i]."""
    rows, k = index.shape
    starts = k * np.arange(rows + 1)
    return sparse.csr_array((value.ravel(), index.ravel(), starts), shape=(rows, columns))


class RowMatrix:
    """The matrix of `sparse_rows`. SciPy takes longer to set up a small product than to do it."""

    SMALL = 3000  # multiplications

    def __init__(self, index: Array, value: Array, columns: int) -> None:
        self.index, self.value, self.columns = index, value, columns
        self._single = (index[:, 0], value[:, 0]) if index.shape[1] == 1 else None

    @cached_property
    def _sparse(self) -> tuple[sparse.csr_array, sparse.csc_array]:
        matrix = sparse_rows(self.index, self.value, self.columns)
        return matrix, matrix.T

    def times(self, u: Array) -> Array:
        if self.index.size * u.size > self.SMALL * self.columns:
            return self._sparse[0] @ u
        if self._single is not None and u.ndim == 1:
            return self._single[1] * u[self._single[0]]
        return np.einsum("ij,ij...->i...", self.value, u[self.index])

    def transposed_times(self, r: Array) -> Array:
        if not 0 < self.index.size <= self.SMALL or r.size != len(r):
            return self._sparse[1] @ r
        terms = self.value * r.reshape(-1, 1)
        total = np.bincount(self.index.ravel(), terms.ravel(), self.columns)
        return total.reshape(-1, *r.shape[1:])
