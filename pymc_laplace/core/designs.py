"""The design A of an effect, which gives each row a weighted sum of the effect's values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pymc_laplace.core.indexing import RowMatrix, distinct, sparse_rows
from pymc_laplace.core.types import Array


@dataclass(frozen=True, eq=False)
class Design:
    """Row i is sum(weight[i] * values[index[i]]), of `size` values. No `weight` stands for ones.

    A row with fewer entries than others repeats one of its indices, with a weight of zero.
    The new rows of a field have `places`: the coordinates of the values that they take.
    """

    index: Array
    size: int
    weight: Array | None = None
    places: Array | None = None

    @classmethod
    def lookup(cls, position: Array, size: int) -> Design:
        return cls(position[:, None], size)

    @classmethod
    def at(cls, places: Array) -> Design:
        return cls(np.arange(len(places))[:, None], len(places), places=places)

    @property
    def is_lookup(self) -> bool:
        """Whether each row is one value as it is, which most computations do by indexing."""
        return self.weight is None and self.index.shape[1] == 1

    @cached_property
    def is_identity(self) -> bool:
        return self.is_lookup and np.array_equal(self.index[:, 0], np.arange(self.size))

    @property
    def weights(self) -> Array:
        return np.ones(self.index.shape) if self.weight is None else self.weight

    @cached_property
    def unit(self) -> Array:
        """A number for each row, which equal rows share."""
        if self.is_lookup:
            return self.index[:, 0]
        return distinct([*self.index.T, *self.weights.T], len(self.index))[0]

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return sparse_rows(self.index, self.weights, self.size)

    def take(self, rows: Array) -> Design:
        return Design(
            self.index[rows], self.size, None if self.weight is None else self.weight[rows]
        )

    def apply(self, values: Any) -> Any:
        """A @ values, for a vector that is an array or a tensor."""
        if self.is_lookup:
            return values[self.index[:, 0]]
        return (values[self.index] * self.weights).sum(axis=1)

    def congruent(self, K: Array) -> Array:
        """A K A', for a symmetric K."""
        return (
            K[np.ix_(self.unit, self.unit)] if self.is_lookup else self.matrix @ (self.matrix @ K).T
        )

    def variances(self, K: Array) -> Array:
        """The diagonal of A K A'."""
        among = K[self.index[:, :, None], self.index[:, None]]
        return np.einsum("ia,iab,ib->i", self.weights, among, self.weights)


class DesignProduct:
    """A L, where row j of L has its entries in the columns `index[j]`, whatever their values.

    Its own `index` is that of its rows, in which a column may occur twice.
    """

    def __init__(self, design: Design, index: Array) -> None:
        own = index[design.index]
        self.width = index.shape[1]
        if (own == own[:, :1]).all():  # as for one entry, or for the coefficients of one group
            self.index, self.matrix = (
                own[:, 0],
                RowMatrix(design.index, design.weights, design.size),
            )
        else:
            self.index = own.reshape(len(own), -1)
            entries, weights = design.index.reshape(-1, 1), design.weights.reshape(-1, 1)
            self.matrix = RowMatrix(entries, weights, design.size)

    def values(self, loading: Array) -> Array:
        return self.matrix.times(loading).reshape(self.index.shape)

    def adjoint(self, bar: Array) -> Array:
        """That of the loading, from that of the values."""
        return self.matrix.transposed_times(bar.reshape(-1, self.width))
