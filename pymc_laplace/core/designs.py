"""The design A of an effect, which gives each row a weighted sum of the effect's values."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from pymc_laplace.core.indexing import RowMatrix, compress, distinct, distinct_rows, sparse_rows
from pymc_laplace.core.types import Array, Arrays

Between = Callable[[Array, Array], Array]  # a symmetric matrix's entries, at rows and columns
UNPICKED = -1  # among the picks of a factor, for an entry that it does not multiply
PAIRS = 1_000_000  # entries that are asked for at once


@dataclass(frozen=True, eq=False)
class Design:
    """Row i is sum(weight[i] * values[index[i]]), of `size` values. No `weight` stands for ones.

    A row with fewer entries than others repeats one of its indices, with a weight of zero.
    Each of the `factors` picks from one of the effect's last parameters, which multiply `weight`.
    New rows may have `places`: the coordinates of the values that they take, with or without a
    field's `nugget`.
    """

    index: Array
    size: int
    weight: Array | None = None
    places: Array | None = None
    factors: Arrays = ()
    nugget: bool = True

    @classmethod
    def lookup(cls, position: Array, size: int) -> Design:
        return cls(position[:, None], size)

    @classmethod
    def at(cls, places: Array, nugget: bool = True) -> Design:
        return cls(np.arange(len(places))[:, None], len(places), places=places, nugget=nugget)

    @property
    def is_lookup(self) -> bool:
        """Whether each row is one value as it is, which most computations do by indexing."""
        return self.weight is None and self.index.shape[1] == 1 and not self.factors

    @cached_property
    def is_identity(self) -> bool:
        return self.is_lookup and np.array_equal(self.index[:, 0], np.arange(self.size))

    @property
    def weights(self) -> Array:
        return np.ones(self.index.shape) if self.weight is None else self.weight

    @cached_property
    def unit(self) -> Array:
        """A number for each row, which rows share if they are equal for all parameters."""
        if self.is_lookup:
            return self.index[:, 0]
        if self.factors:
            return np.arange(len(self.index))
        return distinct([*self.index.T, *self.weights.T], len(self.index))[0]

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return sparse_rows(self.index, self.weights, self.size)

    @cached_property
    def array(self) -> Array:
        return self.matrix.toarray()

    def take(self, rows: Array) -> Design:
        weight = None if self.weight is None else self.weight[rows]
        factors = tuple(picks[rows] for picks in self.factors)
        return Design(self.index[rows], self.size, weight, factors=factors)

    def of_prior(self, params: Any) -> Any:
        """Of the effect's parameters, those that are not the design's."""
        return params[: len(params) - len(self.factors)]

    def _picked(self, params: Any) -> list[Any]:
        loadings = params[len(params) - len(self.factors) :]
        pairs = zip(loadings, self.factors, strict=True)
        return [x.ravel()[at % x.size] * (at != UNPICKED) + (at == UNPICKED) for x, at in pairs]

    def given(self, params: Any) -> Design:
        """At these parameters of the effect, which may be tensors."""
        if not self.factors:
            return self
        return replace(self, weight=prod(self._picked(params), start=self.weights), factors=())

    def pullback(self, params: Arrays, weight_bar: Array) -> Arrays:
        """The adjoints of its own parameters, from that of the weights that they give."""
        picked, bars = self._picked(params), []
        for k, (x, at) in enumerate(zip(params[-len(picked) :], self.factors, strict=True)):
            bar = prod(
                picked[:k] + picked[k + 1 :], start=weight_bar * self.weights * (at != UNPICKED)
            )
            bars.append(np.bincount(at.ravel() % x.size, bar.ravel(), x.size))
        return tuple(bars)

    def apply(self, values: Any) -> Any:
        """A @ values, for a vector that is an array or a tensor."""
        if self.is_lookup:
            return values[self.index[:, 0]]
        return (values[self.index] * self.weights).sum(axis=1)

    def congruent(self, K: Array) -> Array:
        """A K A', for a symmetric K."""
        if self.is_lookup:
            return K[np.ix_(self.unit, self.unit)]
        return self.matrix @ (self.matrix @ K).T

    def variances(self, between: Between, live: Array | None = None) -> Array:
        """The diagonal of A K A'. K is zero outside the values that are `live`."""
        weights = self.weights if live is None else self.weights * live[self.index]
        total, rows = np.zeros(len(weights)), np.flatnonzero(weights.any(axis=1))
        a, b = np.tril_indices(self.index.shape[1])
        for first in range(0, len(rows), step := max(PAIRS // len(a), 1)):
            batch = rows[first : first + step]
            products = weights[batch][:, a] * weights[batch][:, b] * (2 - (a == b))
            row, pair = np.nonzero(products)
            entries = between(self.index[batch[row], a[pair]], self.index[batch[row], b[pair]])
            total[batch] = np.bincount(row, products[row, pair] * entries, len(batch))
        return total


def row_products(first: Array, second: Array) -> Array:
    """In each row, of every entry of the first with every entry of the second."""
    products = first[:, :, None] * second[:, None]
    return products.reshape(len(first), first.shape[1] * second.shape[1])


def in_each_copy(variables: Array, size: int, copies: int) -> Array:
    """These among the `size` variables of one copy, for all the copies in turn."""
    return np.add.outer(size * np.arange(copies), variables).reshape(-1, *variables.shape[1:])


def on_common_values(designs: Sequence[Design]) -> list[Design]:
    """Designs of one effect at new rows, such that equal places are one value in all of them."""
    if len(designs) == 1 or designs[0].places is None:
        return [replace(design, size=max(d.size for d in designs)) for design in designs]
    index, places = distinct_rows(np.vstack([np.asarray(design.places) for design in designs]))
    parts = np.split(index, np.cumsum([design.size for design in designs]))
    return [
        replace(design, index=part[design.index], size=len(places), places=places)
        for design, part in zip(designs, parts, strict=False)
    ]


def summed(designs: Sequence[Design]) -> Design:
    """Of the sum of several uses of one effect at the same new rows."""
    if len(designs) == 1:
        return designs[0]
    designs = on_common_values(designs)
    index, weight = np.hstack([d.index for d in designs]), np.hstack([d.weights for d in designs])
    return replace(designs[0], index=index, weight=weight)


class DesignProduct:
    """A L, where row j of L has its entries in the columns `index[j]`, whatever their values.

    Its own `index` is that of its rows, in which a column may occur twice.
    """

    def __init__(self, design: Design, index: Array) -> None:
        reached, self.width = index[design.index], index.shape[1]
        # As for one entry, or for the coefficients of one group
        if (reached == reached[:, :1]).all():
            self.index, self.slot = reached[:, 0], None
        else:
            self.index, slot = compress(reached.reshape(len(reached), -1))
            starts = self.index.shape[1] * np.arange(len(reached))
            self.slot = (starts[:, None] + slot).reshape(reached.shape)
        self._weigh(design)

    def _weigh(self, design: Design) -> None:
        self.design = design
        if self.slot is None:
            self.matrix = RowMatrix(design.index, design.weights, design.size)
        else:
            entries = self.width * design.index[:, :, None] + np.arange(self.width)
            weights = np.repeat(design.weights.ravel(), self.width)
            shape = self.index.size, self.width * design.size
            self.flat = sparse.coo_array((weights, (self.slot.ravel(), entries.ravel())), shape)

    def given(self, design: Design) -> DesignProduct:
        """For the same design with other weights."""
        if design is self.design:
            return self
        other = copy.copy(self)
        other._weigh(design)
        return other

    def values(self, loading: Array) -> Array:
        product = self.matrix.times(loading) if self.slot is None else self.flat @ loading.ravel()
        return product.reshape(self.index.shape)

    def adjoint(self, bar: Array) -> Array:
        """That of the loading, from that of the values."""
        if self.slot is None:
            return self.matrix.transposed_times(bar)
        return (self.flat.T @ bar.ravel()).reshape(-1, self.width)

    def weight_adjoint(self, bar: Array, loading: Array) -> Array:
        spread = bar[:, None] if self.slot is None else bar.ravel()[self.slot]
        return (spread * loading[self.design.index]).sum(axis=2)
