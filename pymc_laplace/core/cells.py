"""How the rows of a model fall into cells and blocks.

Rows that share their row of the effects' design form a cell. They add their log-density
derivatives, so everything after that costs by the cell and not by the row.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_laplace.core.designs import Design
from pymc_laplace.core.effects import Structure
from pymc_laplace.core.indexing import components, distinct, summing
from pymc_laplace.core.types import Array, Arrays


class CellLayout:
    """`X` holds the columns of the coefficients that are integrated out with the effects."""

    def __init__(
        self, structures: tuple[Structure, ...], rows: int, X: Array | None = None
    ) -> None:
        X = np.zeros((rows, 0)) if X is None else X
        self.structures, self.rows = structures, rows
        self.cell, first = distinct([*(s.design.unit for s in structures), *X.T], rows)
        self.cells = len(first)
        self.X = X[first]
        self.priors = tuple(s.prior for s in structures)
        self.designs = tuple(s.design.take(first) for s in structures)  # with a row for each cell

    def given(self, params: tuple[Arrays, ...]) -> tuple[tuple[Design, ...], tuple[Arrays, ...]]:
        """The designs at the effects' parameters, and the parameters that belong to the priors."""
        pairs = list(zip(self.designs, params, strict=True))
        return tuple(A.given(p) for A, p in pairs), tuple(A.of_prior(p) for A, p in pairs)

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
        offsets = np.cumsum([0, *(prior.block.max() + 1 for prior in self.priors)])
        effects = zip(self.priors, self.designs, offsets, strict=False)
        blocks = np.vstack([prior.block[A.index.T] + offset for prior, A, offset in effects])
        linked = components(offsets[-1], np.tile(blocks[0], len(blocks)), blocks.ravel())
        return np.unique(linked[blocks[0]], return_inverse=True)[1]

    @cached_property
    def block_sizes(self) -> Array:
        return np.bincount(self.block)

    @cached_property
    def group_size(self) -> int | None:
        """The variables in each group, if the one effect has groups that no row ties together."""
        if len(self.priors) != 1 or self.priors[0].group_size is None:
            return None
        group = self.designs[0].index // (self.priors[0].size // self.priors[0].shape[0])
        return self.priors[0].group_size if (group == group[:, :1]).all() else None
