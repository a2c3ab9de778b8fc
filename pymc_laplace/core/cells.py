"""How the rows of a model fall into cells and blocks.

Rows that share their row of the effects' design form a cell. They add their log-density
derivatives, so everything after that costs by the cell and not by the row.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_laplace.core.designs import Design
from pymc_laplace.core.effects import Structure
from pymc_laplace.core.indexing import components, distinct, summing
from pymc_laplace.core.types import Array, Arrays


class CellLayout:
    """`X` holds the columns of the coefficients that are integrated out with the effects.

    `pool` and `spread` go between cells and *entries*, which are the rows themselves unless those
    have several `predictors`.
    """

    predictors = 1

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

    def changed(self, structures: tuple[Structure, ...], X: Array | None = None) -> CellLayout:
        return CellLayout(structures, self.rows, X)

    def given(self, params: tuple[Arrays, ...]) -> tuple[tuple[Design, ...], tuple[Arrays, ...]]:
        """The designs at the effects' parameters, and the parameters that belong to the priors."""
        pairs = list(zip(self.designs, params, strict=True))
        return tuple(A.given(p) for A, p in pairs), tuple(A.of_prior(p) for A, p in pairs)

    @cached_property
    def _summing(self) -> sparse.csr_array:
        return summing(self.cell, self.cells)

    def pool(self, values: Array) -> Array:
        """Add rows into cells, along the last axis."""
        if self.cells == len(self.cell):
            return values
        if values.ndim == 1:
            return np.bincount(self.cell, values, self.cells)
        return (self._summing @ values.T).T

    def spread(self, values: Array) -> Array:
        """Give each row its cell's value, along the last axis."""
        return values if self.cells == len(self.cell) else values[..., self.cell]

    def lifted(self, change: Array) -> Array:
        """How far this change of each row's `eta` moves the entries."""
        return change

    def entries(self, values: Array) -> Array:
        """From each predictor's values in the rows, along the first axis."""
        return values[0]

    def tiled(self, values: Array) -> Array:
        """Give each entry its row's value."""
        return values

    def folded(self, eta_bar: Array, family_bar: Arrays) -> Arrays:
        """The adjoints of those two, from entries to rows."""
        return eta_bar, *family_bar

    def uncoupled(self, W: Array, transpose: bool = False) -> Array:
        """The curvatures of entries or of cells, without those between two predictors."""
        return W

    def by_predictor(self, entries: Array) -> Array:
        """Each predictor's values in the rows, along a new first axis."""
        return entries[None]

    def covariances(self, variances: Array) -> Array:
        """Of each row's predictors, along two new first axes, from the entries' variances."""
        return variances[None, None]

    def _used(self, design: Design) -> Array:
        return np.asarray(design.weights.any(axis=1))

    @cached_property
    def block(self) -> Array:
        """The block of each cell. Different blocks are independent, before and after the data."""
        if self.X.shape[1] or not self.structures:
            return np.zeros(self.cells, np.intp)
        return np.unique(self._linked[0], return_inverse=True)[1]

    @cached_property
    def _linked(self) -> tuple[Array, Array]:
        """What the cells tie together, for each of them and for each block of each prior."""
        offsets = np.cumsum([0, *(prior.block.max() + 1 for prior in self.priors)])
        effects = zip(self.priors, self.designs, offsets, strict=False)
        blocks = np.vstack([prior.block[A.index.T] + offset for prior, A, offset in effects])
        # An effect ties nothing to a cell in which it has no weight.
        used = np.vstack([np.tile(self._used(A), (A.index.shape[1], 1)) for A in self.designs])
        blocks = np.where(used, blocks, blocks[used.argmax(axis=0), np.arange(self.cells)])
        linked = components(offsets[-1], np.tile(blocks[0], len(blocks)), blocks.ravel())
        return linked[blocks[0]], linked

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

    def places_in_groups(self, variables: int) -> Array:
        """The position of each variable among those of its group."""
        return np.arange(variables) % (self.group_size or 1)
