"""How the rows of a model fall into cells and blocks.

Rows that share their row of the effects' design form a cell. They add their log-density
derivatives, so everything after that costs by the cell and not by the row.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_laplace.core.indexing import components, distinct, summing
from pymc_laplace.core.structures.base import Structure
from pymc_laplace.core.types import Array


class Layout:
    """`X` holds the columns of the coefficients that are integrated out with the effects."""

    def __init__(
        self, structures: tuple[Structure, ...], rows: int, X: Array | None = None
    ) -> None:
        X = np.zeros((rows, 0)) if X is None else X
        self.structures, self.rows = structures, rows
        self.cell, first = distinct([*(s.unit for s in structures), *X.T], rows)
        self.cells = len(first)
        self.X = X[first]
        self.units = [s.unit[first] for s in structures]  # of each cell, in each effect

    @cached_property
    def _summing(self) -> sparse.csr_array:
        return summing(self.cell, self.cells)

    def pool(self, values: Array) -> Array:
        """Add rows into cells, along the last axis."""
        if self.cells == self.rows:
            return values
        if values.ndim == 1:
            return np.bincount(self.cell, values, self.cells)
        return (self._summing @ values.T).T

    def spread(self, values: Array) -> Array:
        """Give each row its cell's value, along the last axis."""
        return values if self.cells == self.rows else values[..., self.cell]

    @cached_property
    def block(self) -> Array:
        """The block of each cell. Different blocks are independent, before and after the data."""
        if self.X.shape[1] or not self.structures:
            return np.zeros(self.cells, np.intp)
        own = [s.block[unit] for s, unit in zip(self.structures, self.units, strict=True)]
        offsets = np.cumsum([0, *(b.max() + 1 for b in own)])
        nodes = np.concatenate([b + offset for b, offset in zip(own, offsets, strict=False)])
        linked = components(offsets[-1], np.tile(own[0], len(own)), nodes)
        return np.unique(linked[own[0]], return_inverse=True)[1]

    @cached_property
    def block_sizes(self) -> Array:
        return np.bincount(self.block)
